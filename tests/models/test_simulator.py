import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imisjax as imis
from imisjax.models.simulator import synthetic_log_likelihood
from tests import known


def normal_summaries(summarize=lambda y: y, **options):
    def simulate(key, p):
        return p["mu"] + imis.random.normal(key, (5,))

    return imis.SimulatorModel({"mu": dist.Normal(0, 2.0)}, simulate, summarize, known.Y, **options)


@given(st.integers(0, 1000), st.lists(st.booleans(), min_size=4, max_size=4).filter(any))
def test_the_density_of_any_subset_matches_scipy(seed, subset):
    rng, subset = np.random.default_rng(seed), np.array(subset)
    simulated, observed = rng.normal(size=(12, 4)) * [1, 10, 100, 0.1], rng.normal(size=4)
    kept = simulated[:, subset]
    covariance = np.atleast_2d(np.cov(kept.T)) + 1e-3 * np.eye(subset.sum())
    expected = stats.multivariate_normal.logpdf(observed[subset], kept.mean(0), covariance)
    assert jax.jit(synthetic_log_likelihood)(observed, simulated, 1e-3, subset) == pytest.approx(
        expected
    )


def test_an_overflow_has_zero_weight_and_each_point_its_own_noise():
    values = imis.evaluate(normal_summaries(jnp.exp), {"mu": [1.0, 1e4, 1.0]})
    assert values[1] == -np.inf and np.isfinite(values[[0, 2]]).all() and values[0] != values[2]
