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


@pytest.mark.once
def test_normal_summaries_approach_the_closed_form():
    exact, points = known.plain_log_likelihood({"mu": 1.0}), {"mu": np.ones(200)}
    errors = [
        np.sqrt(np.mean((imis.evaluate(normal_summaries(n_simulations=n), points) - exact) ** 2))
        for n in (20, 500)
    ]
    assert errors[1] < errors[0] / 3  # The error goes with n^(-1/2), which would give 5.

    model = normal_summaries(n_simulations=500)
    result = imis.sample(model, n_draws=2000)
    assert result.converged and sum(mode.mass > 0.01 for mode in result.modes) == 1
    known.assert_evidence(result, known.LOG_EVIDENCE, slack=5**2 / 500)  # The estimator's bias.
    known.assert_moments(result, "mu", known.MEAN, known.VARIANCE**0.5)

    prediction = imis.predict(model, result)
    assert abs(prediction.data[:, 0].std() / np.sqrt(1 + known.VARIANCE) - 1) < 4 / np.sqrt(2000)
    assert len(imis.plot.fit(model, result).axes) == 5


@pytest.mark.parametrize(
    "summarize",
    [lambda y: jnp.array([y.mean(), 0.0, 7.1]), lambda y: jnp.array([y.mean(), 2 * y.mean()])],
    ids=["constant", "singular"],
)
def test_a_degenerate_covariance_is_finite(summarize):
    assert np.isfinite(
        imis.evaluate(normal_summaries(summarize), {"mu": np.linspace(-9, 9, 50)})
    ).all()


def test_an_overflow_has_zero_weight_and_each_point_its_own_noise():
    values = imis.evaluate(normal_summaries(jnp.exp), {"mu": [1.0, 1e4, 1.0]})
    assert values[1] == -np.inf and np.isfinite(values[[0, 2]]).all() and values[0] != values[2]


def test_too_few_simulations_are_named():
    with pytest.raises(ValueError, match="Raise n_simulations to 15"):
        normal_summaries(n_simulations=5)
    result = imis.sample(normal_summaries(n_simulations=7), imis.Resampling(2000))
    assert any("Raise n_simulations" in warning for warning in result.warnings)
