"""Small models with closed-form answers, and checks whose tolerance is the Monte Carlo error."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import imisjax as imis

STORED = Path(__file__).parent / "stored"
Y = np.array([1.3, 0.4, 2.1, 1.7, 0.9])


def conjugate(y=Y, prior_sd=2.0):
    """y ~ N(mu, 1), with mu ~ N(0, prior_sd)."""
    return imis.Model(
        {"mu": dist.Normal(0, prior_sd)}, lambda p: dist.Normal(p["mu"], 1).log_prob(y).sum()
    )


def plain_log_likelihood(p):
    return -0.5 * ((Y - p["mu"]) ** 2 + np.log(2 * np.pi)).sum()


def black_box(log_likelihood=plain_log_likelihood, **options):
    return imis.BlackBoxModel({"mu": dist.Normal(0, 2.0)}, log_likelihood, **options)


VARIANCE = 1 / (1 / 4 + len(Y))
MEAN = VARIANCE * Y.sum()
LOG_EVIDENCE = stats.multivariate_normal.logpdf(Y, cov=np.eye(len(Y)) + 4)


def decay(data=None, **options):
    """dx/dt = -rate x from x = 2, seen with noise 0.1."""
    arguments = {
        "prior": {"rate": dist.LogNormal(0, 1)},
        "vector_field": lambda t, y, p: {"x": -p["rate"] * y["x"]},
        "initial_state": lambda p: {"x": 2.0},
        "observe": lambda t, y, p: {"x": dist.Normal(y["x"], 0.1)},
        "data": DECAY if data is None else data,
    }
    return imis.ODEModel(**arguments | options)


DECAY = {"time": np.arange(6.0), "x": np.array([2.05, 1.1, 0.8, 0.41, 0.3, 0.1])}


def decay_log_likelihood(rates, data=DECAY):
    path = 2 * np.exp(-np.outer(rates, data["time"]))
    return np.nansum(stats.norm.logpdf(data["x"], path, 0.1), axis=1)


def two_peaks():
    """Modes at -2 and 2, of masses 0.3 and 0.7, and an integer that the data ignore."""

    def log_likelihood(p):
        terms = dist.Normal(jnp.array([-2.0, 2.0]), 0.2).log_prob(p["<b>"][0])
        rest = dist.Normal(1, 0.5).log_prob(p["<b>"][1]) + dist.Normal(0, 1e-3).log_prob(p["$x_"])
        return jnp.logaddexp.reduce(terms + np.log([0.3, 0.7])) + rest

    prior = {
        "<b>": dist.Normal(np.zeros(2), 3),
        "$x_": dist.Normal(0, 1),
        "=1+1": dist.Poisson(2.0),
    }
    return imis.Model(prior, log_likelihood)


def assert_evidence(result, truth, slack=0.0):
    assert result.log_evidence_se < 0.25  # A vast error bar would cover anything.
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_se + slack


def assert_moments(result, name, mean, sd):
    draws = result.draws[name]
    error = np.sqrt(1 / result.ess + 1 / len(draws))
    assert np.all(abs(draws.mean(0) - mean) < 4 * error * sd)
    assert np.all(abs(draws.std(0) / sd - 1) < 5 * error)


def assert_conjugate(result):
    assert result.converged
    assert_evidence(result, LOG_EVIDENCE)
    assert_moments(result, "mu", MEAN, VARIANCE**0.5)


def assert_same(one, other):
    np.testing.assert_equal(one.draws, other.draws)
    assert (one.log_evidence, one.n_evaluations) == (other.log_evidence, other.n_evaluations)


def output_of(process, status=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == status, err
    return out
