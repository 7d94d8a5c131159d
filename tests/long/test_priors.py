import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from tests import known


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (dist.TruncatedNormal(0, 1, low=20, high=21), stats.truncnorm(20, 21)),
        (stats.truncnorm([-np.inf, 1], [-9, np.inf]), None),
        (stats.exp(stats.truncate(2 * stats.Normal() + 1, ub=0)), None),
        (abs(stats.Normal(sigma=2)), stats.halfnorm(0, 2)),
    ],
    ids=["deep", "mixed", "composed", "folded"],
)
def test_a_prior_is_the_distribution_that_was_given(given, same):
    model = imis.BlackBoxModel({"x": given}, lambda p: 0.0)
    shares = (same or given).cdf(imis.sample(model, imis.Resampling(2000), n_draws=2000).draws["x"])
    assert np.min(stats.kstest(shares, "uniform").pvalue) > 1e-4


def test_priors_of_one_family_keep_their_own_arguments_and_places():
    prior = {
        "a": stats.loguniform(1, 9), "n": stats.poisson(3), "b": stats.gamma(0.5),
        "c": stats.loguniform(20, 30), "d": stats.gamma(4), "e": stats.gamma(0.2, scale=9),
    }  # fmt: skip
    draws = imis.sample(imis.Model(prior, lambda p: 0.0), imis.Resampling(4000)).draws
    for name in "abcde":
        assert stats.kstest(draws[name], prior[name].cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (dist.Beta(0.05, 0.05), ()),
        (dist.Gamma(0.002, 1.0), ()),
        (dist.Dirichlet(np.full(3, 0.02)), (3,)),
    ],
    ids=["Beta", "Gamma", "Dirichlet"],
)
def test_a_prior_keeps_its_mass_or_says_so(prior, shape):
    result = imis.sample(imis.Model({"a": prior}, lambda p: jnp.zeros(())), n_draws=1000)
    assert result.draws["a"].shape[1:] == shape
    if not any("floating point" in warning for warning in result.warnings):
        known.assert_evidence(result, 0.0, slack=0.02)
