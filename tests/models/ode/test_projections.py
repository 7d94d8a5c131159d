"""Delays, outputs, trajectories, scenarios and random walks, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import imisjax as imis
from imisjax.evaluation import blocks

DAYS = np.arange(1.0, 31)
DATES = pd.date_range("2024-03-02", periods=30)


def growth(**options):
    """Cases come at the rate 10 exp(rate t), for three groups in the ratio 1 : 2 : 3."""
    data = {"time": DATES, "cases": np.outer(10 * np.exp(0.1 * DAYS), [1, 2, 3]).round()}
    return imis.ODEModel(
        {"rate": dist.Normal(0.1, 0.05), "delay": dist.LogNormal(1.5, 0.3), "known": 2.0},
        lambda t, y, p: {"I": p["rate"] * y["I"], "C": y["I"] * jnp.arange(1, 4)},
        lambda p: {"I": 10.0, "C": jnp.zeros(3)},
        lambda t, y, p: {"cases": dist.Poisson(y["C"] + 1e-3)},
        imis.Experiment(data, t0="2024-03-01", origin="2024-03-01"),
        incidence={"C": 1},
        **options,
    )


def points(rate=0.1, delay=5.0, n=1):
    return {"rate": np.broadcast_to(rate, n), "delay": np.full(n, delay)}


def so_far(t):
    return 100 * np.expm1(0.1 * np.maximum(t, 0))


@pytest.mark.parametrize("delay", [2.5, 5.0, 25.0])
def test_a_delay_is_a_convolution_in_the_fit_and_beyond_it(delay):
    model = growth(delays={"C": lambda p: dist.Gamma(3.0, 3 / p["delay"])})
    density = stats.gamma(3, scale=delay / 3).pdf
    days = np.r_[DAYS, 45]
    exact = [
        integrate.quad(lambda s, t=t: density(s) * (so_far(t - s) - so_far(t - 1 - s)), 0, t)[0]
        for t in days
    ]
    exact = np.outer(exact, [1, 2, 3]) + 1e-3
    found = imis.predict(model, points(delay=delay), days).observables["cases"][0]
    np.testing.assert_allclose(found, exact, 0.004, 0.15)
    seen = model.observed(0)[1]["cases"]
    expected = stats.poisson.logpmf(seen, found[:-1]).sum()
    assert imis.evaluate(model, points(delay=delay))[0] == pytest.approx(expected, 1e-4)


def test_a_delay_of_whole_days_is_exact():
    found = imis.predict(growth(delays={"C": dist.Poisson(4.0)}), points(), [20.0])
    lags = np.arange(21)
    exact = stats.poisson.pmf(lags, 4) @ (so_far(20 - lags) - so_far(19 - lags))
    assert found.observables["cases"][0, 0, 0] == pytest.approx(exact + 1e-3, 1e-5)


@pytest.fixture(scope="module")
def model():
    return growth(
        outputs=lambda t, y, p: {"doubling": np.log(2) / p["rate"]},
        trajectory=lambda t, y, p: {"all": y["C"][-1].sum(), "half": t[(y["I"] > 50).argmax()]},
    )


def test_a_trajectorys_quantities_stand_beside_the_parameters(model):
    fit = imis.optimize(model, n_starts=4)
    rate = fit.point["rate"]
    assert fit.derived["all"] == pytest.approx(60 * np.expm1(30 * rate) / rate, 1e-4)
    assert fit.derived["half"] == pytest.approx(np.log(5) / rate, abs=30 / 1024)
    assert model.as_dates(fit.derived["half"])[0].day == 1 + int(np.log(5) / rate)


def test_scenarios_change_a_parameter_from_a_date_and_share_their_draws(model):
    rates = np.linspace(0.08, 0.12, 50)
    changes = {
        "open": {},
        "same": {"2024-04-05": {"rate": lambda p: p["rate"]}},
        "shut": {"2024-04-05": {"rate": lambda p: -p["rate"]}, "2024-04-08": {"rate": 1e-9}},
    }
    found = imis.scenarios(model, points(rates, n=50), changes, np.arange(31.0, 41))
    before = 10 * np.exp(35 * rates)
    shut = before * -np.expm1(-3 * rates) / rates + 2 * before * np.exp(-3 * rates)
    averted = 6 * (before * np.expm1(5 * rates) / rates - shut)
    table = found.averted("cases")
    assert table.loc["shut", "2.5%"] == pytest.approx(np.quantile(averted, 0.025), 1e-4)
    assert table.loc["shut[2]", "mean"] == pytest.approx(averted.mean() / 2, 1e-4)
    np.testing.assert_allclose(
        found["open"].derived["all"] - found["shut"].derived["all"], averted, 1e-4
    )
    np.testing.assert_allclose(found["shut"].outputs["doubling"][:, 5], -np.log(2) / rates)
    assert (
        found["open"].observations["cases"] == found["same"].observations["cases"]
    ).mean() > 0.98

    hub = found.to_hub("here", ["young", "adult", "old"]).set_index(
        ["scenario_id", "age_group", "horizon", "output_type_id"]
    )
    row = hub.loc["shut", "old", 7, 0.5]
    assert len(hub) == 3 * 3 * 10 * 23 and row["target_end_date"] == pd.Timestamp("2024-04-07")
    assert row["value"] == np.sort(found["shut"].observations["cases"][:, 6, 2])[24]
    assert len(imis.plot.scenarios(found).axes) == 4


@pytest.mark.parametrize(("name", "message"), [("known", "fixed in the prior"), ("rat", "not a")])
def test_a_change_that_cannot_be_made_is_refused(model, name, message):
    with pytest.raises(ValueError, match=message):
        imis.scenarios(model, points(), {"new": {35: {name: 1.0}}}, [40])


def test_other_times_compile_nothing():
    model = growth()
    imis.predict(model, points(), [31, 32])
    known = set(blocks._compiled)
    imis.predict(model, points(n=7), np.arange(5.0, 50, 2))
    assert set(blocks._compiled) == known


KNOTS = 5.0 * np.arange(7)
PATHS = {
    "steps": (
        dist.Normal(np.zeros(6), 1),
        lambda t, p: jnp.interp(t, KNOTS, jnp.append(0.0, jnp.cumsum(p["sd"] * p["z"]))),
    ),
    "levels": (
        lambda p: dist.GaussianRandomWalk(p["sd"], 6),
        lambda t, p: jnp.interp(t, KNOTS, jnp.append(0.0, p["z"])),
    ),
    "jumps": (
        lambda p: dist.GaussianRandomWalk(p["sd"], 6),
        lambda t, p: p["z"][jnp.minimum(t // 5, 5).astype(int)],
    ),
    "no walk": (dist.Normal(np.zeros(6), 1), lambda t, p: jnp.interp(t, KNOTS[1:], p["z"])),
}


def wandering(kind):
    prior, path = PATHS[kind]
    return imis.ODEModel(
        {"sd": dist.HalfNormal(1), "z": prior},
        lambda t, y, p: {"x": path(t, p)},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        {"time": DAYS, "x": 0 * DAYS},
        t0=0,
        outputs=lambda t, y, p: {"path": path(t, p)},
    )


AT_REST = {"sd": np.full(2000, 0.5), "z": np.zeros((2000, 6))}


@pytest.mark.parametrize(
    ("kind", "variances", "of_the_state"),
    [("steps", [0, 0.25, 3.25], 2.5), ("levels", [0, 0.25, 3.25], 2.5), ("jumps", [0, 1, 4], 5)],
)
def test_a_forecast_continues_a_random_walk(kind, variances, of_the_state):
    model = wandering(kind)
    found = imis.predict(model, AT_REST, [29, 32.5, 47.5, 35])
    np.testing.assert_allclose(
        found.outputs["path"][:, :3].var(0), np.multiply(variances, 0.25), 0.12
    )
    assert found.states["x"][:, 3].std() == pytest.approx(0.5 * of_the_state, 0.06)
    alone = imis.predict(model, AT_REST, [32.5, 200]).outputs["path"][:, 0]
    np.testing.assert_allclose(alone, found.outputs["path"][:, 1])


def test_a_path_that_is_no_walk_is_not_held_in_silence():
    with pytest.warns(UserWarning, match='From time 30 on.*last value of "z"'):
        imis.predict(wandering("no walk"), AT_REST, [40], n_draws=2)
