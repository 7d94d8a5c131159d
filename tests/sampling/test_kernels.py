"""Each kernel starts from exact draws of a tempered target, and must leave them exact."""

import itertools
from dataclasses import replace

import diffrax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imisjax as imis
from imisjax.evaluation.target import Target
from imisjax.numerics import chains as statistics
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import effective_sample_size, resample
from imisjax.sampling.kernels import IntegerSteps, Scene, kernels_for
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.multiple_try import MultipleTry
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import run_round

N = 3000


PRIOR = {"a": dist.Uniform(0, 2), "b": dist.Uniform(0, 2), "n": dist.DiscreteUniform(1, 6)}


def bent():
    def log_likelihood(p):
        return -0.5 * ((p["a"] * p["b"] - 0.2 * p["n"]) / 0.2) ** 2 - 0.3 * p["n"]

    return imis.Model(PRIOR, log_likelihood)


def bent_ode(last=0.35):
    return imis.ODEModel(
        {"a": PRIOR["a"], "b": PRIOR["b"], "sd": dist.LogUniform(0.04, 0.3)},
        lambda t, y, p: {"y": -p["a"] * p["b"] * y["y"]},
        lambda p: {"y": 1.0},
        lambda t, y, p: {"y": dist.Normal(y["y"], p["sd"])},
        {"time": np.array([0.5, 1.0, 2.0]), "y": np.array([0.75, 0.65, last])},
        t0=0.0,
    )


def scene_of(model, rng):
    """With a poor reference of two components."""
    target = Target(model)
    pool = target.draw_prior(rng, 1000)
    factors = np.tile(np.diag(target.scale) @ [[1, 0, 0], [0.3, 0.8, 0], [0, -0.4, 0.7]], (2, 1, 1))
    mixture = Mixture(np.array([0.7, 0.3]), pool[:2] * 0.3, factors, target.n_integers, 0.1)
    mixture = replace(mixture, means=mixture.means + 0.7 * target.centre)
    return Scene(target, Reference.of(mixture), pool, rng)


def exact_draws(scene, beta, n):
    """By importance sampling from the prior, which shares nothing with the kernels."""
    x = scene.target.draw_prior(scene.rng, 60 * n)
    found = scene.target.assess(x)
    log_w = scene.place(x, found.log_posterior).log_tempered(beta) - found.log_prior
    assert effective_sample_size(log_w) > 3 * n
    return x[resample(log_w, n, scene.rng)]


def test_a_path_that_follows_a_wrong_solver_still_keeps_the_true_target():
    scene = scene_of(bent_ode(), np.random.default_rng(0))
    scene.rough = Target(bent_ode(last=0.28), is_rough=True)
    start, other = exact_draws(scene, 1.0, N), exact_draws(scene, 1.0, N)
    chains = scene.evaluate(start.copy())
    with np.errstate(all="ignore"):
        for _ in range(2):
            kernels_for(scene.target)["manifold"](scene, chains, np.ones(N), np.ones(N))
    assert_moved_and_exact(scene, chains, start, other)


def test_a_stray_in_the_pool_does_not_set_the_manifolds_units():
    scene = scene_of(bent_ode(), np.random.default_rng(0))
    spoilt = replace(scene, pool=np.r_[scene.pool, np.full((1, 3), 50.0)])
    np.testing.assert_allclose(spoilt.straight_spread, scene.straight_spread, rtol=0.02)


def test_a_rough_solver_is_used_only_where_it_agrees_and_never_gives_the_best_fit():
    def target_of(noise):
        times = np.arange(1.0, 9)
        return Target(
            imis.ODEModel(
                {"w": dist.Uniform(4.99, 5.01)},
                lambda t, y, p: {"y": p["w"] * y["v"], "v": -p["w"] * y["y"]},
                lambda p: {"y": 1.0, "v": 0.0},
                lambda t, y, p: {"y": dist.Normal(y["y"], noise)},
                {"time": times, "y": np.cos(5 * times)},
                solver=diffrax.Tsit5(),
                t0=0.0,
            )
        )

    x, forgiving, exacting = np.linspace(-1, 1, 16)[:, None], target_of(0.5), target_of(1e-4)
    assert exacting.roughly(x) is exacting
    rough = forgiving.roughly(x[:4])
    assert rough.model.settings()["rtol"] == pytest.approx(1e-4)
    assert rough.assess(x).log_likelihood.max() > forgiving.budget.best[0]


@pytest.mark.parametrize("n_tries", [1, 6])
def test_the_choice_among_fresh_draws_keeps_its_target(n_tries):
    scene = scene_of(bent(), np.random.default_rng(0))
    start, other = exact_draws(scene, 0.7, N), exact_draws(scene, 0.7, N)
    chains, feed = scene.evaluate(start.copy()), MultipleTry(scene, N, np.array([0.7]))
    feed.n_tries = n_tries
    with np.errstate(all="ignore"):
        for _ in range(24 // n_tries):
            feed.offer(feed.next(), chains)
    assert_moved_and_exact(scene, chains, start, other)


def assert_moved_and_exact(scene, chains, start, other):
    assert (chains.x != start).any(1).mean() > 0.5
    fresh = scene.evaluate(chains.x.copy())
    np.testing.assert_allclose(chains.log_posterior, fresh.log_posterior, atol=1e-3)
    np.testing.assert_allclose(chains.log_q, fresh.log_q)
    after, before = (
        np.column_stack([x, abs(x), scene.target.log_posterior(x)]) for x in (chains.x, other)
    )
    # 77 tests in all, of draws whose resampling adds up to a third to their variance.
    assert stats.ks_2samp(after, before).statistic.max() < 2.3 * np.sqrt(2 * 1.33 / N)


def test_a_round_from_a_poor_reference_gets_the_evidence():
    scene = scene_of(bent(), np.random.default_rng(1))
    grid = (np.arange(500) + 0.5) / 250
    n, product = np.arange(1, 7)[:, None, None], np.outer(grid, grid)
    truth = np.log(np.exp(-0.5 * ((product - 0.2 * n) / 0.2) ** 2 - 0.3 * n).mean())
    x = exact_draws(scene, 1.0, 200)
    ladder = Ladder.at(x, scene.target.log_posterior(x)).with_betas()
    with np.errstate(all="ignore"):
        found = run_round(scene, ladder, scene.work + 1e9, 10, np.ones(3))[1].log_evidences
    assert (error := stats.sem(found)) < 0.02 and abs(found.mean() - truth) < 3.5 * error


def test_a_round_has_an_evidence_although_one_call_of_a_kernel_outlasts_it(monkeypatch):
    scene, calls = scene_of(bent(), np.random.default_rng(1)), itertools.count()

    def costly(self, scene, chains, beta, size):
        scene.work += 1e12 * (next(calls) == 40)
        return np.zeros(len(beta))

    monkeypatch.setattr(IntegerSteps, "__call__", costly)
    monkeypatch.setattr("imisjax.sampling.explorer.kernels_for", lambda *_: {"": IntegerSteps()})
    x = exact_draws(scene, 1.0, 20)
    ladder = Ladder.at(x, scene.target.log_posterior(x)).with_betas((1.0,))
    with np.errstate(all="ignore"):
        found = run_round(scene, ladder, 1e12, 10, np.ones(3))
    assert found is not None and np.isfinite(found[1].log_evidences).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.1, 2.5), st.floats(-300, 300), st.integers(1, 20))
def test_bennett_gives_the_ratio_of_two_normals_within_its_error(gap, log_ratio, lean):
    rng = np.random.default_rng(0)
    low, high = rng.normal(size=(100 * lean, 60)), rng.normal(gap, size=(100, 60))
    found = statistics.bennett(*(log_ratio + gap * x - gap**2 / 2 for x in (low, high)), lean)
    assert abs(found.mean() - log_ratio) < 4 * stats.sem(found) < 0.15


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_effective_size_of_an_autoregression(memory):
    paths = np.random.default_rng(0).normal(size=(500, 200, 4))
    for t in range(1, len(paths)):
        paths[t] = memory * paths[t - 1] + np.sqrt(1 - memory**2) * paths[t]
    sizes = statistics.effective_sizes(statistics.normal_scores(np.exp(3 * paths)))
    assert sizes.mean() == pytest.approx(1e5 * (1 - memory) / (1 + memory), rel=0.15)
