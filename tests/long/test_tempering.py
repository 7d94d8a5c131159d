"""Posteriors that a mixture does not fit, walls and seams, and what a search could have missed."""

import shutil
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from benchmarks import limits
from imisjax.evaluation.target import Target
from imisjax.methods.advancing import advance
from imisjax.methods.island import Island, Orders, Plan
from tests import known
from tests.methods.test_islands import CHARTER, in_a_funnel


@pytest.fixture(scope="module")
def tempered():
    model, truth = limits.sums_of_rates(4)
    return model, truth, imis.sample(model, n_draws=1000)


def test_tempering_gets_an_exact_evidence_and_weighs_thin_arms_alike(tempered):
    _, truth, result = tempered
    assert result.converged and result.history["stage"].iloc[-1] == "temper"
    known.assert_evidence(result, truth)
    first, second = result.draws["k"].reshape(-1, 2, 2).T
    np.testing.assert_allclose((first > second).mean(1), 0.5, atol=0.06)


def test_arviz_gets_the_real_chains(tempered, tmp_path):
    model, _, result = tempered
    result.save(tmp_path / "fit.nc")
    found = imis.load(tmp_path / "fit.nc").to_arviz(model)
    assert found.posterior["k"].shape == (result.n_chains, 1000 // result.n_chains, 4)
    np.testing.assert_array_equal(found.posterior["k"][3], result.draws["k"][3 :: result.n_chains])
    assert found.log_likelihood.sizes["chain"] == result.n_chains > 1 and result.r_hat < 1.01


def test_a_run_stopped_while_tempering_says_why_and_resumes_to_the_same_draws(tempered, tmp_path):
    (model, _, whole), path = tempered, tmp_path / "run"
    limit = int(whole.history["n_evaluations"].iloc[-2]) + 100
    short = imis.sample(model, n_draws=1000, max_evaluations=limit, checkpoint=path)
    assert not short.converged and short.n_evaluations <= limit and short.ess > 100
    assert "islands have not settled" in short.warnings[1]
    known.assert_same(imis.sample(model, n_draws=1000, checkpoint=path), whole)


@pytest.mark.parametrize("name", ["2-bridge", "3-temper"])
def test_a_stored_checkpoint_goes_on_by_tempering(tmp_path, name):
    model, truth = limits.integer_ridge(3)
    path = shutil.copy(known.STORED / f"checkpoint-{name}.npz", tmp_path)
    result = imis.sample(model, n_draws=2000, checkpoint=path)
    assert result.converged and result.history["stage"].iloc[-1] == "temper"
    known.assert_evidence(result, truth)


def test_heavy_weights_on_a_bent_ridge_call_for_tempering():
    """Pilots can stay near the peak, and final draws from them miss half of the mass."""
    model, truth = limits.curved(11)
    result = imis.sample(model, n_draws=1000, seed=126)
    assert result.converged
    known.assert_evidence(result, truth)


def test_a_basin_of_the_stated_size_is_found_nineteen_times_in_twenty():
    def model(centre, radius):
        def log_likelihood(p):  # Nothing outside the ball hints at the peak, which is no normal.
            distance = ((p["x"] - centre) ** 2).sum() / radius**2
            decoy = -20 * ((p["x"] - 0.2) ** 2).sum()
            return jnp.where(distance < 1, 30 - 30 * jnp.sqrt(distance + 0.01), decoy)

        return imis.Model({"x": dist.Uniform(np.zeros(3), 1)}, log_likelihood)

    def run(centre, radius, seed, **options):
        return imis.sample(
            model(centre, np.array(radius)), imis.Auto(**options), seed=seed, n_draws=100
        )

    share = run(np.full(3, 9.0), 0.01, 0, effort=0.1).smallest_basin
    assert run(np.full(3, 9.0), 0.01, 0).smallest_basin < share / 4
    radius, centres = (
        (share * 3 / 4 / np.pi) ** (1 / 3),
        np.random.default_rng(0).uniform(0.5, 0.7, (20, 3)),
    )
    found = [
        run(centre, radius, seed, effort=0.1).log_evidence > 0
        for seed, centre in enumerate(centres)
    ]
    assert sum(found) >= stats.binom.ppf(0.002, 20, 0.95)


def test_a_far_higher_peak_without_mass_does_not_void_what_an_island_has_learnt():
    """A funnel's density has no top, so each new search finds a higher peak in its neck."""
    (model, truth), rng = limits.funnel(10), np.random.default_rng(0)
    target = Target(model)
    with np.errstate(all="ignore"):
        own = advance(target, CHARTER, Island(in_a_funnel(target, 0.5)), Orders(Plan.REFIT), rng)
        assert (neck := in_a_funnel(target, 1e-12)).peaks.top > own.top + 100
        later = advance(target, CHARTER, replace(own, search=neck), Orders(Plan.EXPLORE), rng)
    assert later.rounds[-1].log_evidences.mean() == pytest.approx(truth, abs=0.5)
    assert np.isin(own.pool.x[:, 0], later.pool.x[:, 0]).any()
