"""The particle filter and its random numbers, against Kalman's filter and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imisjax as imis
from benchmarks.state_spaces import kalman, linear_normal, series
from imisjax.models.state_space.bootstrap import systematic
from imisjax.numerics.keys import fused_key

Y = series(20, np.random.default_rng(0))


Y[[4, 5]] = np.nan


def test_an_estimate_is_unbiased_even_with_few_particles():
    points = {"a": np.full(20_000, 0.6), "b": np.full(20_000, 0.3)}
    estimates = imis.evaluate(linear_normal(Y[:8], n_particles=4), points)
    ratios = np.exp(estimates - kalman(Y[:8], np.array(0.6), 0.3)[0])
    assert (
        estimates.std() > 1
        and abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.1
    )


def test_dates_uneven_steps_forcing_covariates_incidence_and_several_experiments():
    """With no noise in the dynamics, the filter must give the likelihood itself."""
    dates = pd.to_datetime(["2024-01-04", "2024-01-02", "2024-01-04", "2024-01-09"])
    one = imis.Experiment(
        {"time": dates, "new": [9, 3, 7, 50.0]},
        t0=pd.Timestamp("2024-01-01"),
        covariates={"size": 2.0},
        changes={pd.Timestamp("2024-01-04"): {"size": 4.0}},
        forcing={"time": [-1, 11], "push": [1, 7]},
    )
    other = imis.Experiment(
        {"time": [2.5], "new": [1.0]}, t0=0, covariates={"size": 1.0, "push": 1.0}
    )
    model = imis.StateSpaceModel(
        {"rate": dist.Normal(0, 1)},
        lambda key, p: {"total": 100 * p["size"], "steps": 0},
        lambda key, t, y, p, dt: {
            "total": y["total"] + dt * p["rate"] * p["size"] * p["push"],
            "steps": y["steps"] + 1,
        },
        lambda t, y, p: {"new": dist.Normal(y["total"], 1)},
        [one, other],
        dt=2,
        incidence=["total"],
        n_particles=3,
    )
    last = 4 * 5 / 3 * (2.5 + (2.5 + 5 / 6) + (2.5 + 10 / 6))
    expected = stats.norm.logpdf([9, 3, 7, 50, 1], [6, 2, 6, last, 2.5]).sum()
    assert imis.evaluate(model, {"rate": [1.0]})[0] == pytest.approx(expected)
    assert imis.predict(model, {"rate": [1.0]}).states["steps"].tolist() == [[2, 1, 2, 5]]
    with pytest.raises(ValueError, match="uneven intervals"):
        imis.predict(model, {"rate": [1.0]}, [4.0, 11])


def test_jaxs_own_poisson_can_be_a_step():
    model = imis.StateSpaceModel(
        {"rate": dist.Gamma(2, 1)},
        lambda key, p: {"n": 0},
        lambda key, t, y, p, dt: {"n": jax.random.poisson(key, p["rate"])},
        lambda t, y, p: {"seen": dist.Binomial(y["n"], 0.5)},
        {"time": [1, 2], "seen": [1, 3]},
        t0=0,
    )
    ratios = (
        np.exp(imis.evaluate(model, {"rate": np.full(50, 4.0)}))
        / stats.poisson.pmf([1, 3], 2).prod()
    )
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(50)


@given(st.lists(st.floats(0, 1), min_size=9, max_size=9), st.floats(1e-9, 1 - 1e-9))
def test_each_particle_gets_its_share_of_children(weights, u):
    weights = np.array([*weights, 1.0])[np.random.default_rng(0).permutation(10)]
    children = np.bincount(jax.jit(systematic)(weights, u), minlength=10)
    assert (abs(children - 10 * weights / weights.sum()) < 1 + 1e-9).all() and not children[
        weights == 0
    ].any()


def test_euler_multinomial_and_gamma_noise_follow_their_distributions():
    n, key = 40_000, jax.random.key(0)
    routes = np.asarray(imis.random.euler_multinomial(key, np.full(n, 200), [0.5, 0.0, 2.0], 0.4))
    chances = -np.expm1(-2.5 * 0.4) * np.array([0.2, 0, 0.8])
    covariance = 200 * (np.diag(chances) - np.outer(chances, chances))
    assert (abs(routes.mean(1) - 200 * chances) <= 4 * np.sqrt(np.diag(covariance) / n)).all()
    np.testing.assert_allclose(np.cov(routes), covariance, atol=5 * covariance.max() / np.sqrt(n))
    for sigma in (0.1, 2.0):
        noise = jax.jit(imis.random.gamma_noise)(key, np.full(n, sigma), 0.3)
        assert stats.kstest(noise, stats.gamma(0.3 / sigma**2, scale=sigma**2).cdf).pvalue > 1e-3
    assert imis.random.gamma_noise(key, 0.0, 0.3) == 0.3


def test_keys_that_are_split_from_consecutive_ones_are_independent():
    def draws(data):
        keys = [key := fused_key(data), *jax.random.split(key), jax.random.fold_in(key, 0)]
        return jnp.stack([jax.random.normal(key) for key in keys])

    n = 50_000
    z = np.asarray(
        jax.jit(jax.vmap(draws))(np.column_stack([np.arange(n), np.full(n, 7)]).astype("uint32"))
    )
    both = np.hstack([z[1:], z[:-1]])
    assert abs(np.corrcoef(np.hstack([both, both**2]).T) - np.eye(16)).max() < 5 / np.sqrt(n)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"step": lambda key, t, y, p, dt: {"z": y["x"]}}, "just the keys x"),
        ({"incidence": ["z"]}, 'incidence names "z"'),
        ({"data": imis.Experiment({"time": [1], "x": [1]}, doses={"x": {1: 1}})}, "takes no doses"),
    ],
)
def test_bad_models_name_the_cause(change, message):
    arguments = {
        "prior": {"a": dist.Normal(0, 1)},
        "initial_state": lambda key, p: {"x": p["a"]},
        "step": lambda key, t, y, p, dt: y,
        "observe": lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        "data": {"time": [1, 2], "x": [1, 2]},
    }
    with pytest.raises(ValueError, match=message):
        imis.StateSpaceModel(**arguments | change)
