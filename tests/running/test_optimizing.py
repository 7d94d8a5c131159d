"""`optimize`, profiles and what is done with a fit, against closed forms and SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize

import imisjax as imis
from tests import known


def test_a_profile_reports_a_better_optimum():
    def log_likelihood(p):
        return jnp.logaddexp(-2 * p["x"] ** 2, 1 - 2 * (p["x"] - 2.2) ** 2)

    model = imis.Model({"x": dist.Normal(0, 3)}, log_likelihood)
    trapped = dataclasses.replace(imis.optimize(model, n_starts=8), point={"x": 0.0})
    found = imis.profile_likelihood(model, trapped)
    assert found.better.point["x"] == pytest.approx(2.2, abs=0.01) and "better" in found.warnings[0]


@pytest.mark.parametrize("names", [None, "a"])
def test_a_profile_follows_a_valley_that_turns_back(names):
    """From the fit, `a` first rises to 1.8 along the valley, and only after a long fall to 7.9."""

    def log_likelihood(p):
        miss = p["a"] - p["b"] * jnp.sin(p["b"])
        return -((miss / 0.05) ** 2) / 2 - ((p["b"] - 0.5) / 4.5) ** 2 / 2

    model = imis.Model({"a": dist.Normal(0, 10), "b": dist.Normal(0, 10)}, log_likelihood)
    found = imis.profile_likelihood(model, imis.optimize(model, n_starts=8), names).intervals
    angles = np.linspace(0, 2 * np.pi, 100_000)
    b = 0.5 + 4.5 * 1.95996 * np.cos(angles)
    edge = b * np.sin(b) + 0.05 * 1.95996 * np.sin(angles)
    assert list(found.loc["a", ["low", "high"]]) == pytest.approx(
        [edge.min(), edge.max()], abs=0.01 * np.ptp(edge)
    )


def test_a_fit_is_saved_predicted_from_compared_and_sampled_from(tmp_path):
    fit = imis.optimize(model := known.decay(derived=lambda p: {"life": 1 / p["rate"]}), n_starts=8)
    exact = optimize.minimize_scalar(lambda r: -known.decay_log_likelihood([r])[0], (0.3, 0.7))
    assert (fit.point["rate"], fit.log_likelihood) == pytest.approx((exact.x, -exact.fun), abs=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = imis.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.starts, fit.starts)
    assert (str(loaded), loaded.point, loaded.derived) == (str(fit), fit.point, fit.derived)
    predicted = imis.predict(model, loaded, [1.0]).observables["x"]
    np.testing.assert_allclose(predicted, [[2 * np.exp(-fit.point["rate"])]], 1e-5)

    result = imis.sample(model, start=loaded, n_draws=500)
    assert result.converged and "start" in result.modes[0].found_by
    assert -exact.fun - 1e-3 < result.best.log_likelihood < -exact.fun + 1e-4
    worse = dataclasses.replace(fit, n_parameters=3)
    table = imis.compare({"three": worse, "one": fit})
    assert list(table.index) == ["one", "three"] and table["delta_aic"].iloc[1] == pytest.approx(4)
    with pytest.raises(TypeError, match="evidence cannot be compared"):
        imis.compare({"fit": fit, "result": result})


def test_an_unconverged_run_leads_with_its_best_fit():
    result = imis.sample(known.decay(), max_evaluations=1500)
    assert not result.converged and "best fit" in str(result).split("\n\n")[1]
    at_the_point = known.decay_log_likelihood([result.best.point["rate"]])[0]
    assert result.best.log_likelihood == pytest.approx(at_the_point, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imis.optimize(known.conjugate(), objective="evidence"), "objective must be"),
        (lambda: imis.optimize(known.conjugate(), n_starts=0), "n_starts must be"),
        (lambda: imis.profile_likelihood(known.conjugate(), {"mu": 1.0}), "what optimize"),
        (lambda: imis.to_petab(known.decay(), None, "anywhere"), "from_petab"),
    ],
)
def test_bad_calls_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_standard_errors_are_those_of_least_squares_and_a_free_scalar_has_none():
    prior = {"mu": dist.Normal(0, 3), "idle": dist.Normal(0, 1)}
    model = imis.Model(
        prior,
        lambda p: dist.Normal(p["mu"], 2).log_prob(known.Y).sum(),
        derived=lambda p: {"thrice": 3 * p["mu"]},
    )
    errors = imis.optimize(model, n_starts=4, start={"mu": 0.5}).standard_errors
    exact = 2 / np.sqrt(len(known.Y))
    assert errors == pytest.approx({"mu": exact, "idle": np.inf, "thrice": 3 * exact}, 1e-3)
    with pytest.raises(ValueError, match='start gives "nu"'):
        imis.optimize(model, start={"nu": 1.0})
