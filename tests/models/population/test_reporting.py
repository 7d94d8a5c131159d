"""Occasions, goodness of fit and trials, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import imisjax as imis
from imisjax.tables.tabulation import with_correlations

RNG = np.random.default_rng(0)
LIMIT = 1.2


def records(n=6):
    """A dose of 10 on each of two occasions. The second begins with a reset."""
    rows = []
    for i in range(n):
        for occasion, start in ((1, 0), (2, 10)):
            known = {"ID": i, "OCC": occasion, "SEX": "FM"[i % 2], "ASSAY": 0.1 * occasion}
            rows.append(known | {"TIME": start, "AMT": 10, "EVID": 1 if occasion == 1 else 4})
            for after in (1, 4):
                level = 10 * np.exp(-0.5 * after + 0.3 * RNG.normal())
                rows.append(known | {"TIME": start + after, "DV": level, "EVID": 0})
    return pd.DataFrame(rows)


TABLE = records()
SEEN = TABLE.dropna(subset="DV")
POINT = {"k": [0.5], "between": [0.1], "within": [0.05]}


def crossover(table=TABLE):
    """The log level is linear in normal effects, so all is known exactly."""
    subjects = imis.Experiment.from_nonmem(
        table, compartments=["body"], observed="level", covariates=["OCC", "SEX"], by_row=["ASSAY"]
    )
    return imis.ODEModel(
        {name: dist.LogNormal(np.log(value[0]), 0.3) for name, value in POINT.items()},
        lambda t, y, p: {"body": -p["k_ij"] * y["body"]},
        lambda p: {"body": 0.0},
        lambda t, y, p: {"level": dist.LogNormal(jnp.log(y["body"]), p["ASSAY"])},
        subjects,
        effects=lambda p: {"k_i": dist.Normal(p["k"] + 0.1 * p["SEX=F"], p["between"])},
        occasion_effects=lambda p: {"k_ij": dist.Normal(p["k_i"], p["within"])},
        trajectory=lambda t, y, p: {"peak": y["body"].max()},
    )


AFTER = np.array([1.0, 4, 1, 4])
COVARIANCE = np.outer(AFTER, AFTER) * (0.1**2 + 0.05**2 * np.kron(np.eye(2), np.ones((2, 2))))
COVARIANCE += np.diag([0.1, 0.1, 0.2, 0.2]) ** 2
TYPICAL = np.log(10) - np.outer(0.5 + 0.1 * (np.arange(6) % 2 == 0), AFTER)
MISSES = np.log(SEEN["DV"].to_numpy()).reshape(6, 4) - TYPICAL


@pytest.fixture(scope="module")
def model():
    return crossover()


def test_occasions_are_a_level_of_their_own(model):
    exact = (
        stats.multivariate_normal.logpdf(MISSES, cov=COVARIANCE).sum() - np.log(SEEN["DV"]).sum()
    )
    assert imis.evaluate(model, POINT)[0] == pytest.approx(exact, abs=0.1)


def test_each_record_has_its_predictions_and_residuals(model):
    own = 0.4 + np.arange(12).reshape(1, 6, 2) / 50
    table = imis.goodness_of_fit(model, POINT | {"k_i": own[..., 0], "k_ij": own}, n_draws=4000)
    individual = 10 * np.exp(-own.repeat(2, 2) * AFTER).ravel()
    np.testing.assert_allclose(table["PRED"], np.exp(TYPICAL).ravel(), 1e-6)
    np.testing.assert_allclose(table["IPRED"], individual, 1e-6)
    np.testing.assert_allclose(
        table["IWRES"], np.log(SEEN["DV"] / individual) / SEEN["ASSAY"], 1e-5
    )
    np.testing.assert_array_equal(table["after_dose"], np.tile(AFTER, 6))
    # A subject's first row is not decorrelated, so its NPDE is its normal score.
    first = MISSES[:, 0] / np.sqrt(COVARIANCE[0, 0])
    is_resolved = abs(first) < 2.5
    np.testing.assert_allclose(table["NPDE"][::4][is_resolved], first[is_resolved], atol=0.15)


def test_a_censored_row_has_no_iwres_and_is_never_drawn_as_measured():
    is_low = TABLE["DV"] < LIMIT
    model = crossover(TABLE.assign(DV=TABLE["DV"].mask(is_low, LIMIT), CENS=is_low.astype(int)))
    table = imis.goodness_of_fit(model, POINT)
    assert table["IWRES"].isna().sum() == table["CENS"].sum() == is_low.sum() > 0
    figures = [
        imis.plot.vpc(model, POINT, by="SEX", after_dose=True, log=True),
        imis.plot.goodness_of_fit(model, POINT),
        imis.plot.individuals(model, POINT),
        imis.plot.fit(model, POINT),
    ]
    for figure in figures:
        lines = [line for ax in figure.axes for line in ax.lines if LIMIT in line.get_ydata()]
        assert lines and {line.get_marker() for line in lines} == {"v"}
    women = SEEN[SEEN["SEX"] == "F"]
    share = (women["DV"] < LIMIT).mean()
    np.testing.assert_allclose(figures[0].axes[2].lines[0].get_ydata(), share)


def test_a_trial_has_new_subjects_with_the_fitted_covariates(model):
    arms = {
        name: imis.Experiment({"time": [2.0, 3]}, doses={"body": {0: dose}}, covariates={"OCC": 1})
        for name, dose in (("low", 5), ("high", 20))
    }
    table = imis.trial(model, POINT, arms, n_subjects=24, n_trials=100)
    assert len(table) == 2 * 100 * 24 * 2
    late = table[table["time"] == 3]
    dose = late["arm"].map({"low": 5, "high": 20})
    rates = np.log(dose / late["level without noise"]) / 3 - 0.1 * late["SEX=F"]
    assert stats.kstest(rates, stats.norm(0.5, np.hypot(0.1, 0.05)).cdf).pvalue > 1e-3
    assert rates.round(10).nunique() == len(rates) and late["SEX=F"].mean() == 0.5
    np.testing.assert_allclose(late["peak"], dose, 0.01)


def test_text_in_two_letter_cases_is_refused():
    with pytest.raises(ValueError, match="another letter case"):
        crossover(TABLE.assign(SEX=TABLE["SEX"].mask(TABLE["ID"] == 2, "f")))


def test_a_cholesky_factor_is_summarised_as_correlations():
    matrix = np.array([[1, 0.3, -0.5], [0.3, 1, 0.2], [-0.5, 0.2, 1]])
    found = with_correlations({"root": np.linalg.cholesky(matrix)[None], "other": matrix[None]})
    assert found["root corr[2, 1]"] == pytest.approx(0.2) and "other" in found and len(found) == 4
