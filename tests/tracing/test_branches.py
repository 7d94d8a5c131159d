"""Likelihoods that are sums of alternatives, each of which can be climbed alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import imisjax as imis
from imisjax.strategies import Branches
from tests import known

D = 12


PRIOR = {"x": dist.Normal(np.zeros(D), 1)}


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda p: dist.Normal(0, jax.nn.softplus(p["x"][0])).log_prob(1.0),
        lambda p: jax.nn.log_softmax(p["x"]).sum(),
        lambda p: -(jnp.maximum(p["x"][0], p["x"][1]) ** 2),
        lambda p: jnp.logaddexp(p["x"][0] * np.arange(99), p["x"][1] * np.arange(99)).sum(),
    ],
    ids=["a scale", "a normaliser", "a kink", "one for each datum"],
)
def test_other_maxima_are_not_taken_for_alternatives(log_likelihood):
    with pytest.raises(ValueError, match="Branches does not fit"):
        imis.shotgun(imis.Model(PRIOR, log_likelihood), [Branches()])


def test_a_fork_inside_a_rule_that_hides_a_loop_does_no_harm():
    @jax.custom_jvp
    def positive_part(a):
        return jax.lax.while_loop(lambda b: b < a, lambda _: a, jnp.maximum(a, 0.0))

    positive_part.defjvps(lambda slope, _, a: slope * (a > 0))

    def log_likelihood(p):
        return jnp.logaddexp(-(p["x"] ** 2), -(positive_part(p["x"]) ** 2))

    result = imis.sample(imis.Model({"x": dist.Normal(0, 1)}, log_likelihood))
    known.assert_evidence(result, special.logsumexp([-np.log(3) / 2, 0], b=[1.5, 0.5]))
