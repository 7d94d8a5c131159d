"""Experiments that share a steady state, against its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import imisjax as imis
from benchmarks.emulation import EmulatedCard, emulated
from imisjax.evaluation.target import Target

BEFORE = [1.0, 1.0, 2.0, None, 1.0]
AFTER = [3.0, 0.5, 3.0, 1.0, 0.0]
TIMES = np.array([0.0, 0.5, 2.0])


def fed(engine="native"):
    """The feed steps from one level to another. One experiment starts from the initial state."""
    experiments = [
        imis.Experiment(
            {"time": TIMES * (1 + i), "x": [1.0, 1.5, 2.0]},
            covariates={"feed": after},
            steady_state=before is not None and {"feed": before},
        )
        for i, (before, after) in enumerate(zip(BEFORE, AFTER, strict=True))
    ]
    return imis.ODEModel(
        {"gain": dist.Normal(1, 1), "loss": dist.Normal(1, 1)},
        lambda t, y, p: {"x": p["gain"] * p["feed"] - p["loss"] * y["x"]},
        lambda p: {"x": 0.3},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1.0)},
        experiments,
        engine=engine,
    )


def log_posterior(x):
    gain, loss = x
    total = dist.Normal(1, 1).log_prob(x).sum()
    for i, (before, after) in enumerate(zip(BEFORE, AFTER, strict=True)):
        start = 0.3 if before is None else gain * before / loss
        end = gain * after / loss
        level = end + (start - end) * jnp.exp(-loss * TIMES * (1 + i))
        total += dist.Normal(level, 1.0).log_prob(jnp.array([1.0, 1.5, 2.0])).sum()
    return total


def test_a_shared_steady_state_is_found_once_and_gives_the_same_values_and_slopes():
    target = Target(fed())
    x = np.random.default_rng(0).uniform(0.2, 3, (20, 2))
    value, slope = jax.vmap(jax.value_and_grad(log_posterior))(x)
    np.testing.assert_allclose(target.log_posterior(x), value, rtol=1e-5)
    np.testing.assert_allclose(target.gradient(x).gradient, slope, rtol=1e-4, atol=1e-4)
    group = target.model.likelihood().host.job(None).settling.group
    assert group[0] == group[1] == group[4] != group[2] and group[3] == -1


def test_a_point_with_no_steady_state_fails_and_leaves_the_others_alone():
    x = np.array([[1.0, 2.0], [1.0, -1.0], [2.0, 0.5]])
    found = Target(fed()).log_posterior(x)
    assert found[1] == -np.inf
    np.testing.assert_allclose(found[::2], jax.vmap(log_posterior)(x[::2]), rtol=1e-5)


def test_a_card_shares_it_too_without_changing_a_digit():
    x = np.random.default_rng(0).uniform(0.2, 3, (40, 2))
    with emulated(EmulatedCard()):
        found = Target(model := fed("cuda")).log_posterior(x)
    assert model.settings()["engine"] == "cuda"
    np.testing.assert_array_equal(found, Target(fed()).log_posterior(x))
