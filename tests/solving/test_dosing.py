"""Steady states of slow drugs, and what many doses cost."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import imisjax as imis


def drug(doses, time, **options):
    return imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {
            "gut": -y["gut"],
            "body": y["gut"] - p["k"] * y["body"],
            "area": y["body"],
        },
        lambda p: {"gut": 0.0, "body": 0.0, "area": 0.0},
        lambda t, y, p: {"level": dist.Normal(y["body"], 1.0)},
        imis.Experiment({"time": [time], "level": [0.0]}, t0=0, doses=doses),
        **options,
    )


@pytest.mark.parametrize("half_life", [3.0, 24 * 30.0, 24 * 365.0])
def test_a_steady_state_is_reached_however_slow_the_drug(half_life):
    k = np.log(2) / half_life
    model = drug({"gut": imis.Dose(0, 100.0, every=12, steady_state=True)}, 4.0)
    slow, fast = (np.exp(-4 * rate) / -np.expm1(-12 * rate) for rate in (k, 1.0))
    found = imis.predict(model, {"k": [k]}).states["body"][0, 0]
    assert found == pytest.approx(100 * (slow - fast) / (1 - k), rel=1e-3)


@pytest.mark.parametrize("duration", [1.0, lambda p: 1.0 + 0 * p["k"]], ids=["fixed", "fitted"])
def test_the_tables_and_the_code_grow_no_faster_than_the_infusions(duration):
    def sizes(count):
        doses = [imis.Dose(12.0 * i, 1.0, duration=duration) for i in range(count)]
        model = drug({"body": doses}, 12.0 * count)
        right = 10 * -np.expm1(-0.1) * np.exp(-0.1 * (11 + 12 * np.arange(count))).sum()
        assert imis.predict(model, {"k": [0.1]}).states["body"][0, 0] == pytest.approx(right, 1e-4)
        routine, links = model.likelihood().host.job(None).method(0)
        return len(routine.text), sum(np.size(table) for table in links)

    (code, tables), (more_code, more_tables) = sizes(20), sizes(200)
    assert more_code == code
    assert more_tables < 11 * tables


KNOTS, RATES = np.array([0.0, 1.0, 2.5, 4.0]), np.array([1.0, 3.0, 0.5, 2.0])


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t: jnp.interp(t, KNOTS, RATES), np.trapezoid(RATES, KNOTS)),
        (lambda t: jnp.asarray(RATES)[jnp.searchsorted(KNOTS[1:], t)], RATES[:3] @ np.diff(KNOTS)),
        (lambda t: 2.0 * jnp.dot(t > KNOTS[1:3], t > KNOTS[:2]), 6.0),
    ],
    ids=["interp", "searchsorted", "dot of truths"],
)
def test_a_rate_that_varies_runs_on_the_native_engine(rate, area):
    model = imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"x": p["k"] * rate(t)},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1.0)},
        {"time": [0.0, 4.0], "x": [np.nan, area]},
        engine="native",
    )
    found = imis.evaluate(model, {"k": [2.0]})[0]
    # Only steps that end at each knot are this exact.
    assert found == pytest.approx(float(dist.Normal(area, 1.0).log_prob(0.0)), rel=1e-9)
