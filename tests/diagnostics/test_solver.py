"""Michaelis-Menten with a tiny K: the substrate falls in a line, and a step can pass zero."""

from dataclasses import replace

import diffrax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import imisjax as imis
from imisjax.diagnostics.solver import cut_by_max_steps, solver_error
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.numerics.weights import resample

TIMES = np.linspace(0.5, 6, 12)


def substrate(speed, k):
    return k * special.wrightomega(np.log(1 / k) + (1 - speed * TIMES) / k).real


SEEN = substrate(0.35, 1e-4) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))


def saturated(least_k, **options):
    return imis.ODEModel(
        {"speed": dist.Uniform(0.1, 1), "k": dist.LogUniform(least_k, 1e2)},
        lambda t, y, p: {"s": -p["speed"] * y["s"] / (p["k"] + y["s"])},
        lambda p: {"s": 1.0},
        lambda t, y, p: {"s": dist.Normal(y["s"], 0.05)},
        {"time": TIMES, "s": SEEN},
        t0=0.0,
        **options,
    )


def as_from_tempering(target, rng):
    """Equal weights, and points only where the solver was right."""
    x = target.draw_prior(rng, 50_000)
    weighted = Particles.from_prior(x, target.assess(x))
    for _ in range(5):
        draws = weighted[resample(weighted.log_weights, 2000, rng)]
        yield replace(draws, log_cover=draws.log_posterior)


@pytest.mark.parametrize(("least_k", "is_cut"), [(1e-9, True), (1e-5, False)])
def test_a_cut_is_seen_from_a_sample_with_no_point_beyond_it(least_k, is_cut):
    target, rng = Target(saturated(least_k)), np.random.default_rng(0)
    for draws in as_from_tempering(target, rng):
        assert (solver_error(target, draws, rng) is not None) == is_cut


@pytest.mark.parametrize(("least_k", "is_cut"), [(1e-5, True), (2e-3, False)])
def test_a_cut_from_too_few_steps_is_seen_and_is_not_blamed_on_the_tolerance(least_k, is_cut):
    """An explicit solver's steps grow as speed / K. With the larger K, only poor fits run out."""
    model = saturated(least_k, solver=diffrax.Tsit5(), max_steps=400)
    target, rng = Target(model), np.random.default_rng(0)
    for draws in as_from_tempering(target, rng):
        assert target.budget.n_failed
        assert bool(cut_by_max_steps(target, draws, rng)) == is_cut
        assert solver_error(target, draws, rng) is None


def test_a_cut_that_the_count_of_failures_misses_is_not_convergence(monkeypatch):
    """The count misses it only on the odd tempered run, so here it is made to."""
    monkeypatch.setattr("imisjax.diagnostics.review.failures", lambda *_: ([], []))
    result = imis.sample(saturated(1e-5, solver=diffrax.Tsit5(), max_steps=400))
    assert not result.converged
    assert any("edge of the sample" in text and "max_steps" in text for text in result.warnings)
