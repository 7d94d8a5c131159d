"""Posteriors that a mixture does not fit, walls and seams, and what a search could have missed."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from benchmarks import limits
from imisjax.evaluation.particles import Particles
from imisjax.methods.bridge import Bridge
from imisjax.sampling.annealing import Schedule
from tests import known

pytestmark = pytest.mark.once


def used_the_bridge(result):
    return "bridge" in set(result.history["stage"])


@pytest.mark.parametrize(("study", "d"), [(limits.skewed, 40), (limits.integer_ridge, 3)])
def test_the_bridge_gets_an_exact_evidence(study, d):
    model, truth = study(d)
    result = imis.sample(model, n_draws=2000)
    assert result.converged and used_the_bridge(result)
    known.assert_evidence(result, truth)


def test_a_run_stopped_on_the_bridge_says_so_and_resumes_to_the_same_draws(tmp_path):
    model, path = limits.integer_ridge(3)[0], tmp_path / "run"
    whole = imis.sample(model, n_draws=2000)
    limit = whole.n_evaluations * 9 // 10
    short = imis.sample(model, n_draws=2000, max_evaluations=limit, checkpoint=path)
    assert not short.converged and short.n_evaluations <= limit
    assert short.history["stage"].iloc[-1] == "bridge"
    known.assert_same(imis.sample(model, n_draws=2000, checkpoint=path), whole)


@pytest.mark.parametrize(("first_pilot", "is_trusted"), [(-0.5, True), (-12.0, False)])
def test_a_small_sample_is_not_trusted_after_pilots_that_crept(first_pilot, is_trusted):
    x, zeros = np.random.default_rng(0).normal(size=(4096, 1)), np.zeros(4096)
    bridge = Bridge(
        mixture=None,
        schedule=Schedule(None, np.ones((1, 3)), x, memory=0.0),
        pilots=(-15.0, first_pilot, -0.2, 0.0),
        sample=Particles(x, zeros, zeros, zeros, zeros),
        log_evidences=np.zeros(64),
        drifts=np.zeros(64),
    )
    assert bridge.is_enough(2000) == (not bridge.doubts()) == is_trusted


def test_a_flat_direction_and_a_wall_make_one_mode():
    prior = {"fast": dist.LogUniform(1e-4, 1e4), "idle": dist.LogUniform(1e-4, 1e4)}
    result = imis.sample(imis.Model(prior, lambda p: -1 / p["fast"]))
    assert result.converged and sum(mode.mass > 0.01 for mode in result.modes) == 1
    known.assert_evidence(result, np.log(special.exp1(1e-4) / np.log(1e8)))
    assert set(result.unbounded) == {"fast", "idle"}
    assert result.unbounded["fast"] != result.unbounded["idle"]


def test_a_mode_across_the_seam_of_an_angle_is_one_mode():
    model = imis.Model({"angle": dist.Uniform(0, 2 * np.pi)}, lambda p: 20 * jnp.cos(p["angle"]))
    result = imis.sample(model)
    known.assert_evidence(result, np.log(special.i0(20)))
    assert sum(mode.mass > 0.01 for mode in result.modes) == 1


def test_a_basin_of_the_stated_size_is_found_nineteen_times_in_twenty():
    def model(centre, radius):
        def log_likelihood(p):  # Nothing outside the ball hints at the peak within.
            distance = ((p["x"] - centre) ** 2).sum() / radius**2
            decoy = -20 * ((p["x"] - 0.2) ** 2).sum()
            return jnp.where(distance < 1, 30 - 30 * distance, decoy)

        return imis.Model({"x": dist.Uniform(np.zeros(3), 1)}, log_likelihood)

    def run(centre, radius, seed, **options):
        return imis.sample(
            model(centre, np.array(radius)), imis.Auto(**options), seed=seed, n_draws=100
        )

    share = run(np.full(3, 9.0), 0.01, 0, effort=0.1).smallest_basin
    assert run(np.full(3, 9.0), 0.01, 0).smallest_basin < share / 4
    radius, centres = (
        (share * 3 / 4 / np.pi) ** (1 / 3),
        np.random.default_rng(0).uniform(0.5, 0.9, (20, 3)),
    )
    found = [
        run(centre, radius, seed, effort=0.1).log_evidence > 0
        for seed, centre in enumerate(centres)
    ]
    assert sum(found) >= stats.binom.ppf(0.002, 20, 0.95)
