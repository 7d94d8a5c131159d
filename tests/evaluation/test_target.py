"""What a model tells the samplers, and what they may rely on in a target."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import imisjax as imis
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Program, RandomLikelihood
from imisjax.models.priors.prior import Prior
from imisjax.tracing.traced import KEY_DATA, array_shape, as_key
from tests import known


def test_a_second_fit_has_its_own_shares_of_what_is_left():
    budget = Budget(max_evaluations=1000)
    budget.spend(400)
    assert budget.begin_again()
    with budget.up_to(0.25):
        assert budget.spend(1000) == 150
    assert not budget.begin_again()


def noisy_log_likelihood(y, values, seed):
    noise = 0.5 * jax.random.normal(as_key(seed)) - 0.125
    return dist.Normal(values[0], 1).log_prob(y).sum() + noise, False


class Estimated(AbstractModel):
    """A new kind of model, whose likelihood is random and has no summaries."""

    cost, random_likelihood = 100, RandomLikelihood("use more particles")

    def __init__(self):
        self._set_prior(Prior.of({"mu": dist.Normal(0, 2)}), None)

    def likelihood(self):
        return Program(noisy_log_likelihood, (known.Y,), (array_shape(1), KEY_DATA), 256)


def test_a_random_likelihood_needs_no_summaries():
    assert np.ptp(imis.evaluate(Estimated(), {"mu": np.zeros(9)})) > 0.1
    known.assert_conjugate(imis.sample(Estimated()))


def test_a_target_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Target(known.conjugate()).noisy = True


def subjects(**options):
    table = {"id": [1, 2, 2, 3], "time": [1.0, 1, 2, 3], "c": [0.5, 0.4, 0.2, 0.1]}
    return imis.ODEModel(
        {"k": dist.Normal(np.ones(3), 1), "start": dist.Normal(1, 1), "sd": dist.LogNormal()},
        lambda t, y, p: {"x": -p["k"][p["id"]] * y["x"]},
        lambda p: {"x": p["start"]},
        lambda t, y, p: {"c": dist.Normal(y["x"], p["sd"])},
        imis.Experiment.from_long(table, subject="id"),
        t0=0,
        **options,
    )


def test_a_model_says_which_parameters_reach_which_solve():
    assert subjects()._solver.reach().tolist() == [
        [1, 0, 0, 1, 0],
        [0, 1, 0, 1, 0],
        [0, 0, 1, 1, 0],
    ]
    assert subjects(engine="jax")._solver.reach().tolist() == [[1, 1, 1, 1, 0]] * 3


def test_residuals_and_their_jacobian_match_the_closed_form():
    def miss(x):
        return x[3] * jnp.exp(-x[jnp.array([0, 1, 1, 2])] * np.array([1, 1, 2, 3])) - seen

    seen, x = np.array([0.5, 0.4, 0.2, 0.1]), np.array([0.3, 0.7, 1.1, 0.9, -1.0])
    target = Target(subjects(rtol=1e-9))
    found = target.run(target.least_squares.linearisation, x[None])
    np.testing.assert_allclose(found.residuals.standardised[0], miss(x) * np.e, atol=1e-7)
    np.testing.assert_allclose(found.miss_jacobian[0], jax.jacfwd(miss)(x), atol=1e-7)
    np.testing.assert_allclose(found.log_spread_jacobian[0], [[0, 0, 0, 0, 1]] * 4)


def test_rounding_in_a_vast_log_prior_is_not_taken_for_the_best_fit():
    model = imis.Model({"x": dist.Normal(0, 1e-12)}, lambda p: -50 - p["x"] ** 2)
    target = Target(model)
    target.gradient(target.from_points({"x": np.array([0.0, 1.0])}))
    assert target.budget.best[0] == pytest.approx(-50)
