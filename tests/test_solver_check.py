"""Michaelis-Menten with a tiny K: the substrate falls in a line, and a step can pass zero."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from imisjax.diagnostics.solver import solver_error
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.results.weights import resample

TIMES = np.linspace(0.5, 6, 12)


def substrate(speed, k):
    return k * special.wrightomega(np.log(1 / k) + (1 - speed * TIMES) / k).real


SEEN = substrate(0.35, 1e-4) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))


def saturated(least_k):
    return imis.ODEModel(
        {"speed": dist.Uniform(0.1, 1), "k": dist.LogUniform(least_k, 1e2)},
        lambda t, y, p: {"s": -p["speed"] * y["s"] / (p["k"] + y["s"])},
        lambda p: {"s": 1.0},
        lambda t, y, p: {"s": dist.Normal(y["s"], 0.05)},
        {"time": TIMES, "s": SEEN},
        t0=0.0,
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_step_over_the_pole_of_a_saturated_rate_does_not_cut_the_posterior(seed):
    middles = (np.arange(400) + 0.5) / 400
    paths = substrate((0.1 + 0.9 * middles)[:, None, None], 10 ** (11 * middles - 9)[:, None])
    truth = np.log(stats.norm.pdf(SEEN, paths, 0.05).prod(-1).mean())
    result = imis.sample(saturated(1e-9), seed=seed)
    assert result.converged
    assert result.log_evidence == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize(("least_k", "is_cut"), [(1e-9, True), (1e-5, False)])
def test_a_cut_is_seen_from_a_sample_with_no_point_beyond_it(least_k, is_cut):
    """A bridge leaves such a sample: equal weights, and only where the solver was right."""
    target, rng = Target(saturated(least_k)), np.random.default_rng(0)
    x = target.draw_prior(rng, 50_000)
    weighted = Particles.from_prior(x, target.assess(x))
    for _ in range(5):
        draws = weighted[resample(weighted.log_weights, 2000, rng)]
        draws = Particles(
            draws.x, draws.log_prior, draws.log_likelihood, draws.status, draws.log_posterior
        )
        assert (solver_error(target, draws, rng) is not None) == is_cut
