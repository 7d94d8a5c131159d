"""Likelihoods that are sums of alternatives, each of which can be climbed alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from benchmarks import limits
from imisjax.strategies import Branches
from tests import known
from tests.tracing.test_branches import PRIOR, D

CENTRES = np.random.default_rng(0).normal(0, 1, (3, D))


WIDTHS = np.array([[0.5], [0.01], [0.002]])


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
