"""A flow that sees scalings and noise as offsets from their fit leaves the posterior as it is."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from benchmarks.emulation import emulated
from imisjax.climbing.climbs import fill_in
from imisjax.diagnostics.failures import failures
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.numerics.weights import resample
from imisjax.sampling import training
from imisjax.sampling.kernels import Scene, kernels_for
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import run_round
from imisjax.sampling.whitening import Whitening
from tests.sampling.test_kernels import N, assert_moved_and_exact

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TIMES = np.linspace(1, 1.3, 12)
SEEN = 3 / (1 + TIMES) + np.random.default_rng(0).normal(0, 0.1, 12)
PRIOR = {
    "rate": dist.Uniform(0.05, 6),
    "scale": dist.LogUniform(1, 20),
    "sd": dist.LogUniform(0.03, 0.3),
}


def model(observe=lambda y, p: p["scale"] * y, prior=PRIOR, **options):
    """The state is 1 / (1 + rate t)."""
    return imis.ODEModel(
        prior,
        lambda t, y, p: {"y": -p["rate"] * y["y"] ** 2},
        lambda p: {"y": 1.0},
        lambda t, y, p: {"y": dist.Normal(observe(y["y"], p), p["sd"])},
        {"time": TIMES, "y": SEEN},
        t0=0.0,
        **options,
    )


def weighted_prior(target, n, rng):
    """By the closed form, with no solver."""
    x = rng.standard_normal((n, 3))
    p = {name: own[:, None] for name, own in target.to_points(x).items()}
    return x, stats.norm.logpdf(SEEN, p["scale"] / (1 + p["rate"] * TIMES), p["sd"]).sum(1)


@pytest.fixture(scope="module")
def posterior():
    """The target, exact draws and the log evidence."""
    target = Target(model())
    rng = np.random.default_rng(0)
    x, log_w = weighted_prior(target, 1_500_000, rng)
    draws = rng.permutation(x[resample(log_w, 3 * N, rng)])
    return target, draws, special.logsumexp(log_w) - np.log(len(x))


def scene_of(target, pool):
    rng = np.random.default_rng(1)
    flow, _ = training.untrained(target, pool, rng)
    assert flow.is_whitened
    return Scene(target, replace(Reference.normal(pool, target), flow=flow), pool, rng)


def test_the_map_has_an_inverse_and_the_volume_that_it_reports(posterior):
    target, draws, _ = posterior
    whitening = Whitening.of(target, draws)
    x = np.r_[draws[:40], np.random.default_rng(0).standard_normal((40, 3))]
    spent = target.budget.spent
    there = whitening(target, x)
    assert target.budget.spent == spent + len(x)
    np.testing.assert_allclose(there.assessed.log_posterior, target.log_posterior(x), rtol=1e-10)
    np.testing.assert_allclose(whitening(target, there.y, are_white=True).x, x, atol=1e-7)
    np.testing.assert_array_equal(there.y[:, 0], x[:, 0])
    columns = [whitening(target, x + step).y[:, 1:] - there.y[:, 1:] for step in np.eye(3)[1:]]
    log_volume = np.linalg.slogdet(np.stack(columns, 2))[1]
    np.testing.assert_allclose(there.log_volume, log_volume, atol=1e-6)


def test_the_posterior_of_what_is_whitened_is_nearly_standard(posterior):
    target, draws, _ = posterior
    z = Whitening.of(target, draws)(target, draws[:N]).y[:, 1:]
    assert abs(z.mean(0)).max() < 0.5
    np.testing.assert_allclose(z.std(0), 1, atol=0.25)


def test_points_that_fail_or_are_refused_keep_their_status(posterior):
    explosive = Target(model(prior=PRIOR | {"rate": dist.Uniform(-3, 3)}), Budget(3))
    x = np.array([[1, 0, 0], [-2, 0, 0], [np.nan, 0, 0], [0.5, 1, 0], [1, 1, 1]])
    whitening = Whitening.of(explosive, posterior[1])
    found = whitening(explosive, x).assessed
    plain = Target(explosive.model, Budget(3)).assess(x)
    assert found.status.tolist() == plain.status.tolist()
    assert found.status[2:].tolist() == [Status.OUTSIDE_PRIOR, Status.OK, Status.OVER_BUDGET]
    np.testing.assert_allclose(found.log_posterior, plain.log_posterior)
    assert explosive.budget.n_failed == 1
    assert whitening(explosive, x[:0]).y.shape == (0, 3)


def test_failed_solves_near_the_posterior_are_seen_whatever_their_scalings(posterior):
    target, draws, _ = posterior
    x = draws[:1000].copy()
    x[:20, 1:] = 40
    status = np.where(np.arange(1000) < 20, Status.OUT_OF_STEPS, Status.OK)
    tried = Particles.of(target, x, np.zeros(1000), status)
    mixture = Reference.normal(draws, target).mixture
    doubts, _ = failures(target, tried, draws, tried[20:], mixture)
    assert "ran out of steps at 2.0%" in doubts[0]


def test_a_round_gets_the_evidence(posterior):
    target, draws, truth = posterior
    scene = scene_of(target, draws[:N])
    ladder = Ladder.at(draws[-100:], target.log_posterior(draws[-100:])).with_betas((0.5, 1.0))
    found = run_round(scene, ladder, 1e9, 10, np.ones(3))[1].log_evidences
    error = np.hypot(stats.sem(found), 0.01)  # The second is that of the truth.
    assert error < 0.02 and abs(found.mean() - truth) < 3.5 * error


def test_moves_in_the_flows_quantiles_keep_the_posterior(posterior):
    target, draws, _ = posterior
    pool, start, other = np.split(draws, 3)
    scene = scene_of(target, pool + [0.1, 0.1, 0.3])
    chains = scene.evaluate(start.copy())
    for _ in range(10):
        kernels_for(target, True)["quantiles"](scene, chains, np.ones(N), np.full(N, 0.6))
    assert_moved_and_exact(scene, chains, start, other)


def test_many_scalings_are_whitened_though_the_chains_hold_fewer_draws_than_that():
    """A normal that is fitted to those draws is singular, and would seem to fit best of all."""
    n = 60
    times = np.linspace(1, 1.3, 4 * n)
    rng = np.random.default_rng(0)
    seen = 3 / (1 + times) + rng.normal(0, 0.1, 4 * n)

    def row_at(t):
        return jnp.round((t - times[0]) / (times[1] - times[0])).astype(int)

    many = imis.ODEModel(
        {"rate": dist.Uniform(0.9, 1.1), "scale": dist.Normal(np.full(n, 3.0), 1)},
        lambda t, y, p: {"y": -p["rate"] * y["y"] ** 2},
        lambda p: {"y": 1.0},
        lambda t, y, p: {"y": dist.Normal(p["scale"][row_at(t) % n] * y["y"], 0.1)},
        {"time": times, "y": seen},
        t0=0.0,
    )
    target = Target(many)
    rate = rng.uniform(0.9, 1.1, (140, 1))
    states = (1 / (1 + rate * times)).reshape(-1, 4, n)
    precision = 1 + (states**2).sum(1) / 0.01
    mean = (3 + (states * seen.reshape(4, n)).sum(1) / 0.01) / precision
    scale = rng.normal(mean, precision**-0.5)
    draws = target.from_points({"rate": rate[:, 0], "scale": scale})
    pool = draws[:40].repeat(20, 0) + rng.normal(0, 1e-3, (800, n + 1))

    flow = training.untrained(target, pool, rng)[0]
    scene = Scene(target, replace(Reference.normal(pool, target), flow=flow), pool, rng)
    held_out = scene.evaluate(draws[40:])
    assert np.std(held_out.log_posterior - held_out.log_flow) < 5


def test_noise_is_filled_in_at_its_own_priors_optimum():
    """The mode of log sd, under an inverse gamma prior, solves a quadratic."""
    target = Target(model(prior=PRIOR | {"sd": dist.InverseGamma(3.0, 3.0)}))
    x = target.from_points({"rate": np.ones(1), "scale": np.full(1, 3.0), "sd": np.ones(1)})
    is_noise = np.array(target.layout.free_labels) == "sd"
    filled = fill_in(target, x, is_noise, np.random.default_rng(0))
    squares = ((SEEN - 3 / (1 + TIMES)) ** 2).sum()
    mode = np.roots([len(SEEN) + 3, -3, -squares]).max()
    assert target.to_points(filled)["sd"][0] == pytest.approx(mode, rel=0.01)


def test_a_corner_between_a_scaling_and_an_offset_is_not_whitened():
    wide = dist.LogUniform(1e-4, 1e2)
    prior = PRIOR | {"rate": dist.Uniform(0.01, 0.02), "scale": wide, "offset": wide}
    target = Target(model(lambda y, p: p["scale"] * y + p["offset"], prior))
    rng = np.random.default_rng(0)
    x = target.draw_prior(rng, 200_000)
    pool = x[resample(target.assess(x).log_likelihood, 2000, rng)]
    assert not training.untrained(target, pool, rng)[0].is_whitened


def test_a_card_solves_for_it_with_the_same_digits(posterior):
    target, draws, _ = posterior
    whitening = Whitening.of(target, draws)
    with emulated() as card:
        on_a_card = Target(model(engine="cuda"))
        found = whitening(on_a_card, draws[:70])
    assert card.driver.n_launches and on_a_card.model.settings()["engine"] == "cuda"
    np.testing.assert_array_equal(found.y, whitening(target, draws[:70]).y)
