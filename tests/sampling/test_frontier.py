"""Landmarks carry a flow along a sheet, beyond where any chain has been."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import imisjax as imis
from imisjax.evaluation.target import Target
from imisjax.sampling import training
from imisjax.sampling.frontier import Frontier
from imisjax.sampling.kernels import Scene
from imisjax.sampling.landmarks import View
from imisjax.sampling.reference import Reference

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

NOISE = 1e-3
WIDE = dist.LogUniform(1e-5, 10)


def test_a_flow_that_is_shown_only_a_corner_comes_to_cover_both_arms():
    """The data fix a + b at 1, so either may be tiny."""
    target = Target(
        imis.ODEModel(
            {"a": WIDE, "b": WIDE},
            lambda t, y, p: {"y": p["a"] + p["b"]},
            lambda p: {"y": 0.0},
            lambda t, y, p: {"y": dist.Normal(y["y"], NOISE)},
            {"time": [1.0], "y": [1.0]},
            t0=0.0,
        )
    )
    rng = np.random.default_rng(0)
    a = special.expit(rng.uniform(-3, 3, 30))
    pool = target.from_points({"a": a, "b": 1 - a + NOISE * rng.standard_normal(30)})
    flow, optimisers = training.untrained(target, pool, rng)
    scene = Scene(target, Reference.normal(pool, target), pool, rng)
    view = View(target, flow.boxed)
    known = view.at(pool)
    frontier = Frontier(scene, view, 1.0, known[:0])
    work = 3 * training.least_work(target)

    def log_evidence(frontier):
        trained, _ = training.trained(flow, optimisers, view, known, work, rng, frontier)
        x = trained.draw(50_000, rng)
        log_w = np.nan_to_num(target.log_posterior(x) - trained.log_density(x), nan=-np.inf)
        return special.logsumexp(log_w) - np.log(len(x))

    # The integral of 1 / (a (1 - a)), over the square of the prior's range.
    truth = np.log(2 * special.logit(1 - 1e-5) / np.log(1e6) ** 2)
    assert log_evidence(None) < truth - 0.2
    assert log_evidence(frontier) == pytest.approx(truth, abs=0.2)
    found = target.to_points(frontier.kept().x)
    assert np.quantile(abs(found["a"] + found["b"] - 1), 0.99) < 6 * NOISE
