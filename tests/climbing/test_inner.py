"""Scalings, offsets and noise are fitted from one solve."""

import numpy as np
import numpyro.distributions as dist
import pytest

import imisjax as imis
from imisjax.climbing.climbs import fill_in, with_scalings_fitted
from imisjax.climbing.inner import inner_of
from imisjax.climbing.inner_fit import fitted
from imisjax.evaluation.solves import StoredSolves
from imisjax.evaluation.target import Target
from imisjax.search.objective import Objective

TIMES = np.arange(8.0)
SEEN = 40 * np.exp(-0.5 * TIMES) + 3 + np.random.default_rng(0).normal(0, 0.5, 8)
WIDE = dist.LogUniform(1e-3, 1e3)


def model(**prior):
    return imis.ODEModel(
        {"scale": WIDE, "offset": WIDE, "sd": WIDE, "rate": WIDE} | prior,
        lambda t, y, p: {"x": -p["rate"] * y["x"]},
        lambda p: {"x": 1.0},
        lambda t, y, p: {"x": dist.Normal(p["scale"] * y["x"] + p["offset"], p["sd"])},
        {"time": TIMES, "x": SEEN},
    )


@pytest.fixture(scope="module")
def target():
    return Objective.of(Target(model()), "likelihood").exact


def start_of(target, rates):
    ones = np.ones(len(rates))
    return target.from_points({"scale": 9 * ones, "offset": ones, "sd": 2 * ones, "rate": rates})


def test_they_are_those_of_a_linear_regression_and_cost_one_call(target):
    rates = np.array([0.4, 0.5, 0.7])
    spent = target.budget.spent
    x = fill_in(target, start_of(target, rates), inner_of(target).coordinates, None)
    assert target.budget.spent == spent + len(rates)
    found = target.to_points(x)
    np.testing.assert_allclose(found["rate"], rates)
    for i, rate in enumerate(rates):
        line, (squares,), *_ = np.polyfit(np.exp(-rate * TIMES), SEEN, 1, full=True)
        own = [found[name][i] for name in ("scale", "offset", "sd")]
        np.testing.assert_allclose(own, [*line, np.sqrt(squares / 8)], rtol=0.02)


def test_a_start_keeps_its_noise_and_one_that_cannot_be_solved_stays(target):
    x = start_of(target, np.array([0.5, 0.5]))
    x[1, -1] = np.nan
    filled = with_scalings_fitted(target, x)
    np.testing.assert_array_equal(filled[:, 2:], x[:, 2:])
    np.testing.assert_array_equal(filled[1], x[1])
    assert target.to_points(filled[:1])["scale"] == pytest.approx(40, rel=0.05)


def test_a_scaling_that_neither_data_nor_prior_hold_does_not_stop_the_others():
    plain = Target(model(scale=dist.Normal(0, 10), rate=dist.LogUniform(1, 1e4)))
    target = Objective.of(plain, "likelihood").exact
    solves = StoredSolves.at(target, x := start_of(target, np.array([5e3])))
    solves.solved.states[:] = 0
    found = target.to_points(fitted(solves, x, inner_of(target).coordinates)[0])
    assert np.isfinite(found["scale"])
    assert found["offset"] == pytest.approx(SEEN.mean(), rel=0.05)


def test_a_parameter_that_another_prior_reads_is_not_inner_if_it_moves_that_one():
    inner = inner_of(Target(model(rate=lambda p: dist.Uniform(0, p["offset"]))))
    assert inner.coordinates.tolist() == [True, False, True, False]
    assert inner.scalings.tolist() == [True, False, False, False]
