"""The reference's network: its density, draws and gradient, and what epochs teach it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks import limits
from imisjax.evaluation.target import Target
from imisjax.numerics.network import Network
from imisjax.numerics.soap import Soap
from imisjax.numerics.weights import effective_sample_size
from imisjax.running import schema
from imisjax.sampling import training
from imisjax.sampling.landmarks import View

WALLS = np.array([[0, -np.inf], [1, np.inf]])


def crooked(seed):
    """Over a strip, with weights far from where they start."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([u := rng.random(200), 3 * u + rng.normal(size=200)])
    network = Network.about(x, WALLS, rng.permutation(2), rng)
    weights = [own + rng.normal(0, 0.07, own.shape).astype(np.float32) for own in network.weights]
    weights[0] *= np.array(
        [[[0, 0, 1]], [[1, 0, 1]]], np.float32
    )  # Each sees only those before it.
    return replace(network, weights=tuple(weights)), rng


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_density_sums_to_one_between_the_walls_and_is_that_of_the_draws(seed):
    network, rng = crooked(seed)
    grids = (np.arange(150) + 0.5) / 150, np.linspace(-20, 23, 861)
    points = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
    mass = np.exp(network.log_density(points)) * 0.05 / 150
    assert mass.sum() == pytest.approx(1, abs=0.01)
    x = network.place(rng.random((2, 2, 40_000)))
    for f in (lambda x: x[:, 0], lambda x: np.tanh(x[:, 1] - 1), lambda x: np.sin(x.prod(1))):
        assert f(x).mean() == pytest.approx(mass @ f(points) / mass.sum(), abs=4 * stats.sem(f(x)))
    assert network.log_density(np.array([[1.01, 0.0]]))[0] == -np.inf


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_draws_quantiles_are_uniform_and_lead_back_to_it(seed):
    network, rng = crooked(seed)
    x = network.place(rng.random((2, 2, 2000)))
    uniforms = network.locate(x, rng)
    assert np.quantile(abs(network.place(uniforms) - x), 0.99) < 1e-3
    assert stats.kstest(uniforms.reshape(4, -1), "uniform", axis=1).pvalue.min() > 1e-4


def alike(given, log_densities):
    return 1 + 0 * log_densities


def test_points_that_all_pull_alike_teach_their_own_density():
    rng = np.random.default_rng(0)
    u = rng.beta(2, 1, (1001, 256))
    x = np.stack([u, np.sin(6 * u) + rng.normal(0, 0.05, u.shape)], -1)
    network = Network.about(x[0], WALLS, np.arange(2), rng)
    exact = np.log(2 * u[0]) + stats.norm.logpdf(x[0, :, 1], np.sin(6 * u[0]), 0.05)
    trained, optimisers = network, tuple(map(Soap.like, network.weights))
    for steps, rates in zip(
        *(np.split(own, 40) for own in (x[1:], np.linspace(0.01, 0, 1000))), strict=True
    ):
        trained, optimisers = trained.trained(optimisers, steps, rates, alike, None)
        optimisers = tuple(map(Soap.realigned, optimisers))
    assert (exact - network.log_density(x[0])).mean() > 1
    assert abs((exact - trained.log_density(x[0])).mean()) < 0.1


def test_training_in_many_dimensions_brings_the_draws_nearer():
    """At the rate that suits 20 dimensions, the lowest tenth of the weights fell instead."""
    model, truth = limits.skewed(60)
    target = Target(model)
    rng = np.random.default_rng(0)
    x = np.log(rng.exponential(size=(4000, 60))) / 10  # Nearly the posterior.
    before, optimisers = training.untrained(target, x, rng)
    view = View(target, before.boxed)
    after = training.trained(before, optimisers, view, view.at(x), 0, rng)[0]

    def lowest_tenth(flow):
        x = flow.draw(4000, rng)
        return np.quantile(target.log_posterior(x) - flow.log_density(x), 0.1) - truth

    assert lowest_tenth(after) > lowest_tenth(before) / 2


def test_epochs_learn_a_bent_sheet_from_a_few_points_and_survive_a_checkpoint():
    model, truth = limits.bent_sheet(2)
    target, rng = Target(model), np.random.default_rng(0)
    x = target.draw_prior(rng, 3000)
    x = x[np.argsort(-target.assess(x).log_likelihood)[:30]]
    state = training.untrained(target, x, rng)
    view = View(target, state[0].boxed)
    known = view.at(x)

    def log_weights(bent):
        x = bent.draw(20_000, rng)
        return target.log_posterior(x) - bent.log_density(x)

    with np.errstate(all="ignore"):
        before = log_weights(state[0])
        state = training.trained(*state, view, known, 3 * training.least_work(target), rng)
        after = log_weights(state[0])
        arrays = {}
        stored = schema.decode(json.loads(json.dumps(schema.encode(state, arrays))), arrays)
        one, other = (
            training.trained(*own, view, known, 0, np.random.default_rng(1))[0]
            for own in (state, stored)
        )
    assert effective_sample_size(before) < 2000 < 10_000 < effective_sample_size(after)
    assert special.logsumexp(after) - np.log(20_000) == pytest.approx(truth, abs=0.03)
    np.testing.assert_array_equal(one.log_density(x), other.log_density(x))
