"""Likelihoods that are sums of alternatives, each of which can be climbed alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from benchmarks import limits
from imisjax.strategies import Branches
from tests import known

D = 12
CENTRES = np.random.default_rng(0).normal(0, 1, (3, D))
WIDTHS = np.array([[0.5], [0.01], [0.002]])
PRIOR = {"x": dist.Normal(np.zeros(D), 1)}


def terms(p):
    return dist.Normal(CENTRES, WIDTHS).log_prob(p["x"]).sum(1)


def mixture(p):
    parts = dist.Normal(CENTRES, WIDTHS).to_event(1)
    return dist.MixtureSameFamily(dist.Categorical(np.ones(3) / 3), parts).log_prob(p["x"])


SPELLINGS = {
    "logsumexp": lambda p: jax.nn.logsumexp(terms(p), b=np.ones(3) / 3),
    "chain": lambda p: functools.reduce(jnp.logaddexp, terms(p)),
    "max": lambda p: terms(p).max(),
    "jit, twice negated": lambda p: -jax.jit(lambda p: -2 * jax.nn.logsumexp(terms(p)))(p) / 2,
    "mixture": mixture,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_alternative_is_climbed_however_the_sum_is_written(spelling):
    table = imis.shotgun(imis.Model(PRIOR, SPELLINGS[spelling]), [Branches()], n_starts=24)
    found = table[[f"x[{i}]" for i in range(D)]].to_numpy()
    for centre, width in zip(CENTRES, WIDTHS, strict=True):
        assert abs(found - centre / (1 + width**2)).max(1).min() < width


def test_a_spike_on_a_flat_background_is_found_in_a_numpyro_model():
    centre = np.linspace(-1, 1, D)
    log_mass = stats.norm.logpdf(centre, 0, np.hypot(1, 0.01)).sum()

    def model():
        x = numpyro.sample("x", PRIOR["x"].to_event(1))
        numpyro.factor("seen", jnp.logaddexp(log_mass, dist.Normal(centre, 0.01).log_prob(x).sum()))

    known.assert_evidence(imis.sample(imis.from_numpyro(model)), log_mass + np.log(2))


def test_four_scattered_modes_in_sixteen_dimensions():
    model, truth = limits.scattered(16, 0)
    result = imis.sample(model)
    known.assert_evidence(result, truth)
    assert [mode.mass for mode in result.modes] == pytest.approx([0.25] * 4, abs=0.03)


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
