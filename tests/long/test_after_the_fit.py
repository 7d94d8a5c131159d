"""After the first fit: derived quantities, checks, refits, predictions, and other libraries."""

from concurrent.futures import ThreadPoolExecutor

import arviz
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from scipy import stats

import imisjax as imis
from imisjax.examples import lynx_hare
from tests import known


def program(y):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.deterministic("twice", 2 * mu)
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


@pytest.fixture(scope="module")
def dated():
    data = pd.DataFrame(known.DECAY | {"time": pd.date_range("2024-03-01", periods=6)})
    model = known.decay(data, derived=lambda p: {"half life": jnp.log(2) / p["rate"]})
    return model, imis.sample(model)


def test_a_derived_quantity_is_everywhere(dated, tmp_path):
    _, result = dated
    result.save(tmp_path / "fit.nc")
    exact = np.log(2) / result.draws["rate"]
    np.testing.assert_allclose(imis.load(tmp_path / "fit.nc").derived["half life"], exact)
    np.testing.assert_allclose(result.to_arviz().posterior["half life"][0], exact)
    assert result.summary().loc["half life", "mean"] == pytest.approx(exact.mean(), rel=0.01)
    assert len(imis.plot.marginals(result).axes) >= 2


def test_loo_agrees_with_refits_that_leave_a_row_out(dated):
    model, result = dated
    rates = np.linspace(0.1, 1.2, 4001)
    terms = stats.norm.logpdf(known.DECAY["x"], 2 * np.exp(-np.outer(rates, range(6))), 0.1)
    joint = np.exp(terms.sum(1)) * stats.lognorm.pdf(rates, 1)
    exact = np.log(joint.sum() / (joint[:, None] / np.exp(terms)).sum(0)).sum()
    loo = arviz.loo(result.to_arviz(model))
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)


def test_arviz_gets_replicates_priors_and_deterministic_sites():
    model = imis.from_numpyro(program, known.Y)
    result = imis.sample(model)
    data, mu = result.to_arviz(model), result.draws["mu"]
    np.testing.assert_allclose(result.derived["twice"], 2 * mu)
    np.testing.assert_allclose(data.log_prior["mu"][0], stats.norm.logpdf(mu, 0, 2))
    np.testing.assert_allclose(data.log_likelihood["y"][0], stats.norm.logpdf(known.Y, mu[:, None]))
    assert data.posterior_predictive["y"].var() == pytest.approx(1 + known.VARIANCE, rel=0.05)
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(data, num_pp_samples=5)
        assert np.isfinite(arviz.psens(data, component="prior")["mu"])
    else:
        arviz.plot_ppc_dist(data, num_samples=5)
        assert np.isfinite(arviz.psense(data, group="prior")["mu"])


def test_predictions_from_the_prior_under_a_new_dose_and_with_dates(dated):
    model, result = dated
    before = imis.predict(model, None, [1.0]).states["x"][:, 0]
    assert stats.kstest(-np.log(before / 2), stats.lognorm(1).cdf).pvalue > 1e-3

    other = imis.Experiment({"time": [0.0, 3.0]}, doses={"x": {1.0: 5.0}})
    rate = result.draws["rate"]
    found = imis.predict(model, result, [3.0], experiment=other).states["x"][:, 0]
    np.testing.assert_allclose(found, 2 * np.exp(-3 * rate) + 5 * np.exp(-2 * rate), rtol=1e-4)

    ahead = imis.predict(model, result, ["2024-03-09"])
    assert (ahead.to_pandas()["time"] == pd.Timestamp("2024-03-09")).all()
    np.testing.assert_allclose(ahead.to_xarray()["x state"][:, 0], 2 * np.exp(-8 * rate), rtol=1e-3)
    for plot in (imis.plot.fit, imis.plot.residuals):
        low, high = plot(model, result).axes[0].get_xlim()  # Matplotlib counts days from 1970.
        assert low <= 19783 < 19788 <= high < 19800


def test_a_refit_after_one_more_row_is_cheap_and_right(shared):
    table = imis.read_table(shared / "lynx_hare.csv")
    earlier = imis.sample(lynx_hare.model(table[:-1]))
    model = lynx_hare.model(table)
    shares = []
    for seed in range(3):
        fresh, refit = (imis.sample(model, start=start, seed=seed) for start in (None, earlier))
        assert refit.converged
        known.assert_evidence(refit, fresh.log_evidence, slack=4 * fresh.log_evidence_se)
        shares.append(refit.n_evaluations / fresh.n_evaluations)
    assert np.median(shares) <= 0.6


def test_a_start_from_the_wrong_mode_gives_the_right_answer():
    def model(heights):
        peaks = dist.Normal(jnp.array([-4.0, 4.0]), 0.1)
        return imis.Model(
            {"x": dist.Normal(0, 3)},
            lambda p: jnp.logaddexp.reduce(peaks.log_prob(p["x"]) + np.array(heights)),
        )

    result = imis.sample(model([-30.0, 0]), start=imis.sample(model([0, -1e4])))
    known.assert_evidence(result, stats.norm.logpdf(4, 0, np.hypot(3, 0.1)))


def test_a_plain_simulator_is_right_and_the_same_on_any_workers():
    model = imis.BlackBoxSimulator(
        {"mu": dist.Normal(0, 2)},
        lambda rng, p: rng.normal(p["mu"], 1, 5),
        np.sum,
        known.Y,
        n_simulations=30,
    )
    result = imis.sample(model, n_draws=500)
    assert result.converged
    known.assert_evidence(result, stats.norm.logpdf(known.Y.sum(), 0, 105**0.5), slack=0.01)
    with ThreadPoolExecutor(3) as pool:
        short = (imis.sample(model, max_evaluations=600, executor=own) for own in (None, pool))
        known.assert_same(*short)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_climbs_to_the_mode(optimizer):
    ends = imis.shotgun(known.conjugate(), [imis.strategies.Optax(optimizer)], n_starts=2)
    np.testing.assert_allclose(ends["mu"], known.MEAN, atol=0.01)


def test_an_ordered_prior_keeps_the_evidence_and_leaves_one_mode():
    def log_likelihood(p):
        one_way = dist.Normal(jnp.array([[-1.0, 2.0], [2.0, -1.0]]), 0.3).log_prob(p["x"]).sum(1)
        return jnp.logaddexp.reduce(one_way)

    result = imis.sample(imis.Model({"x": imis.Ordered(dist.Normal(0, 2), 2)}, log_likelihood))
    known.assert_evidence(result, np.log(2) + stats.norm.logpdf([-1, 2], 0, np.hypot(2, 0.3)).sum())
    assert sum(mode.mass > 0.01 for mode in result.modes) == 1
