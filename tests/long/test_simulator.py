import jax.numpy as jnp
import numpy as np
import pytest

import imisjax as imis
from tests import known
from tests.models.test_simulator import normal_summaries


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


def test_too_few_simulations_are_named():
    with pytest.raises(ValueError, match="Raise n_simulations to 20"):
        normal_summaries(n_simulations=5)
    result = imis.sample(normal_summaries(n_simulations=7), imis.Resampling(2000))
    assert any("Raise n_simulations" in warning for warning in result.warnings)
