"""`optimize`, profiles and what is done with a fit, against closed forms and SciPy."""

import json
import shutil
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import imisjax as imis
from imisjax.cli import app
from tests import known

DESIGN = np.column_stack([np.ones(12), np.linspace(1, 3, 12)])


RESPONSE = DESIGN @ [1.0, -2.0] + 0.5 * np.random.default_rng(0).normal(size=12)


ESTIMATE, COVARIANCE = np.linalg.lstsq(DESIGN, RESPONSE)[0], np.linalg.inv(DESIGN.T @ DESIGN) / 4


ENZYME = files("imisjax.examples") / "data" / "enzyme"


def linear(kind):
    """Its prior is narrow and far off, which must not move a maximum of the likelihood."""
    prior, derived = {"b": dist.Normal(np.full(2, 5.0), 0.5)}, lambda p: {"sum": p["b"].sum()}
    if kind == "ODE":
        return imis.ODEModel(
            prior,
            lambda t, y, p: {"x": p["b"][1]},
            lambda p: {"x": p["b"][0]},
            lambda t, y, p: {"x": dist.Normal(y["x"], 0.5)},
            {"time": DESIGN[:, 1], "x": RESPONSE},
            t0=0,
            derived=derived,
        )

    def log_likelihood(p):
        return -2 * ((DESIGN @ p["b"] - RESPONSE) ** 2).sum() - 6 * np.log(np.pi / 2)

    return kind(prior, log_likelihood, derived=derived)


@pytest.mark.parametrize("kind", ["ODE", imis.Model, imis.BlackBoxModel])
def test_a_linear_models_fit_and_intervals_are_the_closed_forms(kind):
    fit = imis.optimize(model := linear(kind), n_starts=6, n_observations=12)
    best = stats.norm.logpdf(RESPONSE, DESIGN @ ESTIMATE, 0.5).sum()
    np.testing.assert_allclose(fit.point["b"], ESTIMATE, atol=0.01)
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * best, 2 * np.log(12) - 2 * best), abs=1e-3)
    assert len(fit.starts) == 6 and fit.starts["log_likelihood"].is_monotonic_decreasing

    found = imis.profile_likelihood(model, fit, ["b", "sum"], level=0.9)
    contrasts = np.array([[1, 0], [0, 1], [1, 1]])
    sd = np.sqrt(np.diag(contrasts @ COVARIANCE @ contrasts.T))
    expected = np.transpose(stats.norm.interval(0.9, contrasts @ ESTIMATE, sd))
    assert list(found.intervals.index) == ["b[0]", "b[1]", "sum"] and found.better is None
    np.testing.assert_allclose(found.intervals[["low", "high"]], expected, atol=0.01 * sd.min())


def test_the_posterior_objective_is_the_mode_on_the_users_scale():
    model = imis.Model({"rate": dist.Gamma(3, 2)}, lambda p: dist.Poisson(p["rate"]).log_prob(4))
    fit = imis.optimize(model, objective="posterior", n_starts=4)
    assert fit.point["rate"] == pytest.approx((3 + 4 - 1) / (2 + 1), rel=0.01)
    density = stats.gamma.logpdf(2, 3, scale=0.5) + stats.poisson.logpmf(4, 2)
    assert fit.starts["log_posterior"][0] == pytest.approx(density, abs=1e-3)


def test_sides_that_the_data_leave_open_are_infinite():
    prior = {"a": dist.LogUniform(1e-3, 1e3), "b": dist.LogNormal(0, 1), "c": dist.Uniform(0, 1)}
    model = imis.Model(prior, lambda p: -50 * (p["a"] * p["b"] - 1) ** 2 - 20 * (p["c"] + 0.1) ** 2)
    fit = imis.optimize(model, n_starts=6)
    assert fit.at_bounds == {"c": "lower"} and fit.log_likelihood == pytest.approx(-0.2, abs=2e-3)
    ends, fall = imis.profile_likelihood(model, fit).intervals, stats.chi2.ppf(0.95, 1) / 2
    assert list(ends.loc["a", ["low", "high"]]) == [-np.inf, np.inf]
    reach = np.sqrt(fall / 50)  # b is bounded only because a is.
    np.testing.assert_allclose(
        ends.loc["b", ["low", "high"]], [(1 - reach) / 1e3, (1 + reach) * 1e3], 0.02
    )
    np.testing.assert_allclose(
        ends.loc["c", ["low", "high"]], [-np.inf, np.sqrt(0.01 + fall / 20) - 0.1], 0.01
    )


def test_integers_are_profiled_and_maximised_over():
    counts, sizes = np.array([19, 20, 21, 20, 22, 18, 20, 21]), np.arange(22, 201)
    model = imis.Model(
        {"size": dist.DiscreteUniform(22, 200), "chance": dist.Beta(2, 2)},
        lambda p: dist.Binomial(p["size"], p["chance"]).log_prob(jnp.array(counts)).sum(),
    )
    by_size = stats.binom.logpmf(counts[:, None], sizes, counts.mean() / sizes).sum(0)
    fit = imis.optimize(model, n_starts=8)
    assert fit.point["size"] == sizes[by_size.argmax()]
    found = imis.profile_likelihood(model, fit)
    assert found.intervals.loc["size", "high"] == sizes[by_size > found.threshold].max()
    lowest = found.intervals.loc["chance", "low"]
    at_the_end = stats.binom.logpmf(counts[:, None], sizes, lowest).sum(0).max()
    assert at_the_end == pytest.approx(found.threshold, abs=0.02)


def test_one_start_earns_a_warning_and_limits_are_kept():
    with pytest.warns(UserWarning, match="Only one start"):
        assert len(imis.optimize(known.decay(), n_starts=1).starts) == 1
    assert imis.optimize(known.decay(), max_evaluations=3000).n_evaluations <= 3000
    one, other = (imis.optimize(known.decay(), n_starts=12, seed=3) for _ in range(2))
    pd.testing.assert_frame_equal(one.starts, other.starts)


def test_a_petab_fit_goes_back_into_its_tables_and_a_report(tmp_path):
    folder = shutil.copytree(ENZYME, tmp_path / "enzyme")
    path = next(folder.glob("param*.tsv"))
    table = pd.read_csv(path, sep="\t").assign(parameterName="=1+1")
    is_narrow = table["parameterId"] == "k_cat"
    table["initializationPriorType"] = np.where(is_narrow, "uniform", "")
    table["initializationPriorParameters"] = np.where(is_narrow, "2;2.5", "")
    table.to_csv(path, sep="\t", index=False)
    outputs = {"--petab": "back", "--out": "fit.nc", "--report": "fit.html"}
    options = [str(word) for flag, name in outputs.items() for word in (flag, tmp_path / name)]
    arguments = ["optimize", str(folder / "problem.yaml"), "--n-starts=24", "--profile", "--json"]
    printed = json.loads(
        CliRunner().invoke(app, arguments + options, catch_exceptions=False).stdout
    )

    starts = imis.load(tmp_path / "fit.nc").starts
    assert starts[starts["strategy"] == "prior"]["start k_cat"].between(2, 2.5).all()
    assert (starts["strategy"] == "prior").any()
    assert all(word in (tmp_path / "fit.html").read_text() for word in ("Waterfall", "Profiles"))
    written = pd.read_csv(tmp_path / "back" / "fitted_parameters.tsv", sep="\t")
    assert set(written["parameterName"]) == {"'=1+1"}
    shutil.copy(tmp_path / "back" / "fitted_parameters.tsv", path)
    again = imis.from_petab(folder / "problem.yaml")
    assert again.nominal == printed["parameters"]
    at_nominal = imis.evaluate(again, {name: [value] for name, value in again.nominal.items()})
    assert at_nominal[0] == pytest.approx(printed["log_likelihood"])
    measured = pd.read_csv(next(folder.glob("meas*.tsv")), sep="\t")["measurement"]
    simulated = pd.read_csv(tmp_path / "back" / "simulations.tsv", sep="\t")["simulation"]
    assert np.corrcoef(measured, simulated)[0, 1] > 0.99


@pytest.mark.parametrize(("onset", "best"), [(0, -1), (-9, 1)])
def test_an_end_that_rests_on_the_solvers_error_gives_way(onset, best):
    """Two optima, of which a = 1 is higher but for a pulse that the solver steps over."""

    def vector_field(t, y, p):
        return {"x": jnp.where(p["a"] > onset, jnp.exp(-(((t - 4.321) / 0.01) ** 2)), 0.0)}

    def observe(t, y, p):
        means = {"x": 200 * y["x"], "square": 100 * p["a"] ** 2, "sign": p["a"]}
        return {name: dist.Normal(mean, 1) for name, mean in means.items()}

    data = {"time": [10], "x": [0], "square": [100], "sign": [1]}
    prior = {"a": dist.Uniform(-2, 2)}
    model = imis.ODEModel(prior, vector_field, lambda p: {"x": 0.0}, observe, data, t0=0)
    fit = imis.optimize(model, n_starts=20)
    assert fit.point["a"] == pytest.approx(best, abs=0.01)
    pulse = 200 * 0.01 * np.sqrt(np.pi) * (best > onset)
    right = float(dist.Normal().log_prob(np.array([pulse, 0, 1 - best])).sum())
    assert fit.converged and fit.log_likelihood == pytest.approx(right, abs=0.01)
    assert fit.starts["log_likelihood"].is_monotonic_decreasing
