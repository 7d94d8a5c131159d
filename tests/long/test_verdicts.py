"""A run does not return what it has evidence against."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import imisjax as imis
from tests import known

Z = stats.norm.ppf(0.975)


def raising(error, where):
    def log_likelihood(p):
        if where(p["mu"]):
            raise error
        return known.plain_log_likelihood(p)

    return known.black_box(log_likelihood)


@pytest.mark.parametrize("method", [imis.Auto(), imis.IMIS(batch_size=300)], ids=["Auto", "IMIS"])
@pytest.mark.parametrize(
    ("error", "where", "converged"),
    [
        (RuntimeError("stiff"), lambda mu: mu > 1, False),
        (KeyError("mue"), lambda mu: mu < -3, False),
        (OverflowError("vast"), lambda mu: mu < -3, True),
    ],
    ids=["in the posterior", "a slip", "far away"],
)
def test_an_exception_that_may_hide_mass_withholds_convergence(method, error, where, converged):
    result = imis.sample(raising(error, where), method, n_draws=500)
    assert result.converged == converged
    assert type(error).__name__ in result.warnings[0]


def test_a_slip_withholds_convergence_from_a_best_fit_too():
    fit = imis.optimize(raising(KeyError("mue"), lambda mu: mu > 1), n_starts=4)
    assert not fit.converged and any("KeyError" in warning for warning in fit.warnings)


def test_a_profile_spans_optima_of_unequal_height():
    def log_likelihood(x):
        return jnp.maximum(-0.5 * ((x + 2) / 0.2) ** 2, -0.5 * ((x - 3) / 0.1) ** 2 - 1)

    model = imis.Model({"x": dist.Uniform(-5, 5)}, lambda p: log_likelihood(p["x"]))
    high = optimize.brentq(lambda x: log_likelihood(x) + Z**2 / 2, 3, 4)
    for fit in (imis.optimize(model), imis.sample(model, n_draws=500)):
        found = imis.profile_likelihood(model, fit).intervals.loc["x", ["low", "high"]]
        np.testing.assert_allclose(found, [-2 - 0.2 * Z, high], atol=0.005)


def test_a_profile_leaves_a_level_stretch_and_never_calls_a_stall_open():
    model = imis.Model(
        {"a": dist.Uniform(-5, 5), "b": dist.Uniform(-5, 5)},
        lambda p: jnp.where(
            p["b"] > p["a"], -2 * (p["a"] - 1) ** 2 - 2 * (p["b"] - 1.3) ** 2, -jnp.inf
        ),
        derived=lambda p: {"excess": jnp.maximum(p["b"] - 1.5, 0)},
    )
    found = imis.profile_likelihood(model, imis.optimize(model, n_starts=8), ["a", "excess"])
    assert not np.isinf(found.intervals.loc["a", "high"])
    assert found.intervals.loc["excess", "high"] == pytest.approx(0.5 * Z - 0.2, abs=0.005)


def test_a_profile_is_as_sharp_as_its_likelihood():
    model = imis.Model(
        {"day": dist.Uniform(1e6, 1e6 + 9)}, lambda p: -5e7 * (p["day"] - 1e6 - 2) ** 2
    )
    found = imis.profile_likelihood(model, imis.optimize(model, n_starts=4)).intervals.iloc[0]
    np.testing.assert_allclose(found - 1e6 - 2, [0, -1e-4 * Z, 1e-4 * Z], atol=5e-6)


def test_a_priors_tail_is_not_taken_for_a_side_that_the_data_leave_open():
    prior = {"seen": dist.Normal(0, 1), "capped": dist.Normal(0, 1)}
    model = imis.Model(
        prior, lambda p: -0.5 * (p["seen"] + 2) ** 2 - jnp.logaddexp(0, 9 * p["capped"])
    )
    assert imis.sample(model).unbounded == {"capped": "below"}


def test_a_vague_prior_draws_no_warning_and_numpy_leaks_none():
    model = imis.Model(
        {"sd": dist.HalfNormal(1e3)}, lambda p: dist.Normal(0, p["sd"]).log_prob(known.Y).sum()
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert imis.sample(model).warnings == []


def test_a_reading_from_after_a_bolus_is_named():
    data = imis.Experiment(known.DECAY, doses={"x": {0: 2.0}})
    result = imis.sample(known.decay(data, initial_state=lambda p: {"x": 0.0}))
    assert not result.converged
    assert any("before the dose" in warning for warning in result.warnings)
