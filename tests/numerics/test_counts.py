import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

import imisjax as imis
from imisjax.numerics import counts
from tests.numerics.test_numerics import seeds


@pytest.mark.parametrize(
    ("n", "mean", "x64"), [(1e15, 30, True), (1e12, 3e11, True), (1e6, 50, False)]
)
def test_a_binomial_of_many_trials(n, mean, x64):
    with jax.enable_x64(x64):
        draws = np.asarray(
            imis.random.binomial(jax.random.key(0), jnp.full(20_000, n), mean / n), float
        )
    sd = stats.binom.std(int(n), mean / n)
    assert abs(draws.mean() - mean) < 4 * sd / 20_000**0.5
    assert draws.std() == pytest.approx(sd, rel=0.03)


def test_uniform_is_threefry():
    key = jax.random.key(5)
    words = threefry_2x32(
        jax.random.key_data(key), np.r_[np.zeros(8), np.arange(8)].astype("uint32")
    )
    np.testing.assert_array_equal(
        imis.random.uniform(key, (8,)), ((words[:8] ^ words[8:]) + 0.5) / 2**32
    )


@pytest.mark.parametrize("rate", [0.01, 1.0, 15.99, 16.0, 40.0, 900.0])
def test_poisson_steps_where_the_exact_distribution_does(rate):
    k = np.arange(2000)
    k = k[stats.poisson.pmf([k, k + 1], rate).min(0) > 4e-6]  # Steps wider than the bound.
    u = np.resize(stats.poisson.cdf(k, rate), 300)
    below, above = jax.jit(counts.poisson_quantile)(np.array([u - 2e-6, u + 2e-6]), rate)
    np.testing.assert_array_equal([below, above], [np.resize(k, 300), np.resize(k, 300) + 1])


@given(st.integers(0, 3000), st.floats(0, 1), seeds)
def test_binomial_is_the_quantile_within_its_stated_error(n, p, seed):
    u, p = np.random.default_rng(seed).random(50), round(p, 6)
    found = jax.jit(counts.binomial_quantile)(u, np.full(50, float(n)), np.full(50, p))
    below, up_to = (stats.binom.cdf(np.asarray(found) - k, n, p) for k in (1, 0))
    assert (below < u + 5e-6).all() and (up_to > u - 5e-6).all()


def test_draws_follow_their_distributions():
    key = jax.random.key(0)
    normal, poisson = jax.jit(
        lambda: (imis.random.normal(key, (50_000,)), imis.random.poisson(key, 30.0, (50_000,)))
    )()
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    k = np.arange(60)
    gap = abs((np.asarray(poisson)[:, None] <= k).mean(0) - stats.poisson.cdf(k, 30)).max()
    assert gap < stats.kstwo.isf(1e-3, 50_000)


def test_an_invalid_rate_gives_no_count():
    drawn = jax.jit(imis.random.poisson)(jax.random.key(0), jnp.array([-1, jnp.nan, jnp.inf, 0]))
    assert not np.isfinite(drawn[:3]).any() and drawn[3] == 0
