"""Times, clocks, steady states and events, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax as imis
from tests.long.test_engines import assert_follows
from tests.solving.test_engines import OURS, one_state, zeros


def level_at(model, a=1.0):
    """Of a state that is seen once, against zero."""
    return np.sqrt(-2 * imis.evaluate(model, {"a": [a]})[0] - np.log(2 * np.pi))


@pytest.mark.parametrize("engine", OURS)
def test_times_that_differ_by_rounding_are_one_time(engine):
    doses = {"x": imis.Dose(0, lambda p: p["a"], every=0.7, count=5)}
    assert level_at(one_state(lambda t, x, p: 0.0, zeros(2.1, doses=doses), engine=engine)) == (
        pytest.approx(3)
    )


@pytest.mark.parametrize("engine", OURS)
def test_a_brief_input_that_rises_from_zero_at_the_start_is_not_stepped_over(engine):
    def pulse(t, x, p):
        return t / p["a"] ** 2 * jnp.exp(-t / p["a"])

    model = one_state(pulse, zeros(10.0), engine=engine)
    levels = [level_at(model, width) for width in (1e-7, 1e-5, 1e-3)]
    assert levels == pytest.approx([1, 1, 1], rel=1e-4)


def test_a_row_sees_a_change_that_rounding_puts_after_it():
    model = one_state(lambda t, x, p: 0.0, zeros(0.3, changes={0.1 + 0.2: {"x": 4.0}}))
    assert level_at(model) == pytest.approx(4)


@pytest.mark.parametrize(("engine", "stiffness"), [("native", 1.0), ("native", 1e7), ("jax", 1.0)])
def test_a_pulse_on_a_clock_whose_speed_is_fitted(engine, stiffness):
    def field(t, y, p):
        pulse = 50.0 * ((y["age"] > 30) & (y["age"] < 30.02))
        return {"age": p["a"], "fast": stiffness * (pulse - y["fast"]), "x": y["fast"]}

    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        field,
        lambda p: {"age": 0.0, "fast": 0.0, "x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        zeros(100.0),
        engine=engine,
    )
    assert_follows(model, lambda a: 1 / a)


@pytest.mark.parametrize(
    "when",
    [lambda x: (x > 2) & (x < 2.001), lambda x: jnp.minimum(x - 2, 2.001 - x)],
    ids=["truth", "level"],
)
def test_an_event_in_a_narrow_window_of_a_state(when):
    event = imis.Event(lambda t, y, p: when(y["x"]), lambda t, y, p: {"x": 4.0})
    model = one_state(lambda t, x, p: x / 9, zeros(9.0), 1.0, events=[event])
    assert level_at(model) == pytest.approx(2 * np.e, rel=1e-4)


@pytest.mark.parametrize("later", [lambda t: 3 * jnp.tanh(t), lambda t: 3.0 * (jnp.sin(t) > 0.5)])
def test_a_steady_start_has_the_inputs_of_t0(later):
    model = one_state(lambda t, x, p: 2 + later(t) - x, zeros(0.0, steady_state=True))
    assert level_at(model) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("start", "right"), [(1e-30, 1.0), (0.0, 0.0)])
def test_a_steady_state_is_the_one_that_the_start_leads_to(start, right):
    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        lambda t, y, p: {"other": 1 - y["other"], "x": p["a"] * y["x"] * (1 - y["x"])},
        lambda p: {"other": 5.0, "x": start},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        zeros(np.inf),
    )
    assert level_at(model) == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("engine", OURS)
def test_a_store_that_drains_at_a_power_of_itself_stays_empty(engine):
    model = one_state(lambda t, x, p: -(x**0.3), zeros(5.0), 1.0, engine=engine)
    assert level_at(model) == pytest.approx(0, abs=1e-6)


def test_a_tiny_state_beside_a_large_one_keeps_its_digits():
    model = imis.ODEModel(
        {"a": dist.Normal(1, 0.1)},
        lambda t, y, p: {"big": 0.0, "x": -p["a"] * y["x"]},
        lambda p: {"big": 1e6, "x": 1e-24},
        lambda t, y, p: {"x": dist.Normal(1e26 * y["x"], 1)},
        zeros(5.0),
    )
    assert level_at(model) == pytest.approx(100 * np.exp(-5), rel=1e-4)


def test_a_controllers_jump_times_are_the_models_after_a_dose():
    controller = diffrax.PIDController(1e-8, 1e-10, jump_ts=jnp.array([7.0]))
    model = one_state(
        lambda t, x, p: jax.scipy.stats.norm.pdf(t, 7, 0.01),
        zeros(10.0, doses={"x": {2: 1.0}}),
        stepsize_controller=controller,
    )
    assert level_at(model) == pytest.approx(2, abs=1e-3)


def test_an_infusion_keeps_the_amount_that_it_began_with():
    dose = imis.Dose(0, lambda p: p["weight"], duration=2.0, every=3.0, count=2)
    data = zeros(9.0, covariates={"weight": 1.0}, changes={1: {"weight": 5.0}}, doses={"x": dose})
    assert level_at(one_state(lambda t, x, p: 0.0, data)) == pytest.approx(6)


def test_subjects_share_the_code_of_their_doses_and_keep_their_own_numbers():
    def at_once(p):
        return p["a"] * 0

    def subject(i):
        dose = imis.Dose(i / 9, 1.0 + i, duration=at_once, every=1.0, count=2 + i)
        return zeros(30.0, doses={"x": [imis.Dose(0, 1.0, duration=0.5 + i), dose]})

    model = one_state(lambda t, x, p: 0.0, [subject(i) for i in range(4)], max_steps=20)
    right = stats.norm.logpdf([1 + (1 + i) * (2 + i) for i in range(4)]).sum()
    assert imis.evaluate(model, {"a": [1.0]})[0] == pytest.approx(right)
    assert len(model._functions.catalogue.kinds) == 1
