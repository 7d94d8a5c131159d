"""The three engines, against SciPy, closed forms and one another."""

import signal
import time

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import imisjax as imis
from tests import known
from tests.models.population.test_random_records import assert_read_in_order
from tests.solving.test_engines import (
    OURS,
    assert_a_random_field_matches,
    one_state,
    slope_at,
    zeros,
)


@pytest.mark.parametrize(("engine", "decades"), [("jax", 5), ("diffrax", 0)])
def test_the_other_engines_on_a_random_field(engine, decades):
    assert_a_random_field_matches(engine, 0, decades)


def assert_follows(model, path, at=1.0):
    def exact(a):
        return stats.norm.logpdf(path(a)).sum()

    assert imis.evaluate(model, {"a": [at]})[0] == pytest.approx(exact(at), abs=1e-4)
    slope = (exact(at + 1e-6) - exact(at - 1e-6)) / 2e-6
    assert slope_at(model, a=at) == pytest.approx(slope, rel=2e-3, abs=1e-4)


def test_a_smooth_narrow_pulse_is_caught_on_the_answer():
    data = imis.Experiment({"time": [100.0], "x": [5.0]}, t0=0)
    model = one_state(lambda t, x, p: p["a"] * 5 * stats_pdf(t, 61.3, 0.1), data)
    result = imis.sample(model)
    assert any("not exact enough" in warning for warning in result.warnings)
    if result.converged:
        known.assert_evidence(result, stats.norm.logpdf(0, 0, np.hypot(1, 0.5)))


def stats_pdf(t, centre, width):
    return jnp.exp(dist.Normal(centre, width).log_prob(t))


@pytest.mark.parametrize("engine", OURS)
def test_doses_that_move_with_a_parameter(engine):
    doses = [
        imis.Dose(lambda p: p["a"], lambda p: 2 * p["a"], every=2.0, count=2),
        imis.Dose(0.5, 3.0, duration=lambda p: p["a"]),
    ]
    model = one_state(lambda t, x, p: -x / 2, zeros(2.0, 4.0, doses={"x": doses}), engine=engine)

    def path(a, t=np.array([2.0, 4.0])):  # noqa: B008
        boluses = 2 * a * (np.exp((a - t) / 2) + (t > a + 2) * np.exp((a + 2 - t) / 2))
        return boluses + 6 / a * np.expm1(a / 2) * np.exp((0.5 - t) / 2)

    assert_follows(model, path)


@pytest.mark.parametrize("engine", OURS)
def test_an_event_fires_again_and_again_and_gradients_pass_through_it(engine):
    refill = imis.Event(lambda t, y, p: 1 - y["x"], lambda t, y, p: {"x": 2.0})
    times = np.array([0.5, 1.0, 3.0])
    model = one_state(
        lambda t, x, p: -p["a"] * x, zeros(*times), 2.0, events=[refill], engine=engine
    )
    assert_follows(model, lambda a: 2 * np.exp(-(a * times % np.log(2))))


@pytest.mark.parametrize("engine", OURS)
def test_steady_states_with_a_conserved_total(engine):
    def field(t, y, p):
        flow = p["a"] * p["drive"] * y["u"] - y["x"]
        return {"u": -flow, "x": flow}

    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        field,
        lambda p: {"u": 3.0, "x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        zeros(0.3, np.inf, covariates={"drive": 4.0}, steady_state={"drive": 1.0}),
        engine=engine,
    )

    def path(a):
        before, after = 3 * a / (1 + a), 12 * a / (1 + 4 * a)
        return [after + (before - after) * np.exp(-0.3 * (1 + 4 * a)), after]

    assert_follows(model, path)
    assert not imis.evaluate(model, {"a": [-2.0]})[0] > -np.inf  # It grows for ever.


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.KenCarp4()},
        {"stepsize_controller": diffrax.PIDController(1e-8, 1e-10, pcoeff=0.3, icoeff=0.3)},
    ],
    ids=["KenCarp4", "controller"],
)
def test_diffrax_takes_what_has_no_tuned_form(options):
    model, rates = known.decay(**options), [0.3, 0.6]
    assert model.settings()["engine"] == "diffrax"
    values = imis.evaluate(model, {"rate": rates})
    np.testing.assert_allclose(values, known.decay_log_likelihood(rates), atol=0.01)


def test_a_fit_by_the_gpus_path_agrees_with_quadrature():
    rates = np.linspace(0.2, 1, 4001)
    density = np.exp(known.decay_log_likelihood(rates)) * stats.lognorm.pdf(rates, 1)
    result = imis.sample(known.decay(engine="jax"))
    assert result.converged and result.settings["engine"] == "jax"
    known.assert_evidence(result, np.log(np.trapezoid(density, rates)))


ENDLESS = """
import signal, jax.numpy as jnp, numpy as np, imisjax as imis
from tests.solving.test_engines import one_state
from tests.solving.test_engines import zeros
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts deaf to it.
model = one_state(lambda t, x, p: jnp.sin(p["a"] * t) - x, zeros(1e6), max_steps=10**9)
imis.evaluate(model, {"a": [0.0]})
print(flush=True)
imis.evaluate(model, {"a": np.full(64, 1e4)})
"""


def test_ctrl_c_is_heard_inside_a_solve_that_would_take_hours(python):
    process = python("-c", ENDLESS)
    try:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.mark.parametrize("engine", ["native", "jax"])
def test_a_cascade_whose_states_all_start_at_zero(engine):
    """Its later states grow as high powers of t, which no step gets right to a relative error."""

    def slope(t, x, rate, power, xp):
        source = t**power / (1 + t**power)
        return xp.concatenate([xp.array([source]), rate * x[:-1]]) - rate * x

    times, rates, powers = np.arange(5.0), [1.0, 1.0, 1e5, 1e5], [0.0, 0.5, 1.0, 4.5]
    model = imis.ODEModel(
        {"rate": dist.LogNormal(0, 1), "power": dist.Normal(0, 1)},
        lambda t, y, p: {"x": slope(t, y["x"], p["rate"], p["power"], jnp)},
        lambda p: {"x": jnp.zeros(8)},
        lambda t, y, p: {"last": dist.Normal(y["x"][-1], 1)},
        {"time": times, "last": 0 * times},
        engine=engine,
    )
    found = imis.predict(model, {"rate": np.array(rates), "power": np.array(powers)}).states["x"]
    for path, rate, power in zip(found, rates, powers, strict=True):
        exact = integrate.solve_ivp(
            slope,
            (0, 4),
            np.zeros(8),
            "LSODA",
            times,
            args=(rate, power, np),
            rtol=1e-9,
            atol=1e-16,
        )
        assert path == pytest.approx(exact.y.T, rel=1e-4)


@pytest.mark.parametrize("engine", ["jax", "diffrax"])
def test_the_other_engines_read_records_in_their_order(engine):
    rng = np.random.default_rng(0)
    choices = {"wait": [0, 0, 1.0], "EVID": [0, 0, 0, 1, 1, 2, 4], "AMT": [10.0, 40.0]}
    choices |= {"duration": [0, 2.5], "SPEED": [1.0, 3.0], "SHARE": [0.5, 1.0]}
    records = [{name: rng.choice(own) for name, own in choices.items()} for _ in range(40)]
    assert_read_in_order(records, engine)
