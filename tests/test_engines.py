"""The three engines, against SciPy, closed forms and one another."""

import signal
import time

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import imisjax as imis
from imisjax.evaluation.target import Target
from tests import known

TIMES = np.array([0.1, 0.5, 1.0, 2.0, 4.0])
OURS = ["native", "jax"]


def network(rates, pairs, y, scale, xp):
    """Linear flows among three states, and a pairing that removes them."""
    return scale * (rates @ y - rates.sum(0) * y) - y * (pairs @ y) + 0.1 * xp.tanh(y[::-1])


@pytest.mark.once
@settings(max_examples=2)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 5]))
def test_a_random_field_and_its_gradient_match_scipy(seed, decades):
    assert_a_random_field_matches("native", seed, decades)


@pytest.mark.once
@pytest.mark.parametrize(("engine", "decades"), [("jax", 5), ("diffrax", 0)])
def test_the_other_engines_on_a_random_field(engine, decades):
    assert_a_random_field_matches(engine, 0, decades)


def assert_a_random_field_matches(engine, seed, decades):
    rng = np.random.default_rng(seed)
    rates, pairs = 10 ** rng.uniform(-1, decades, (3, 3)), rng.uniform(0, 1, (3, 3))
    start, seen = rng.uniform(0.5, 2, 3), rng.uniform(0, 1, 5)

    def exact(scale):
        path = integrate.odeint(
            lambda y, t: network(rates, pairs, y, scale, np),
            start,
            np.r_[0, TIMES],
            rtol=1e-12,
            atol=1e-14,
            mxstep=10**5,
        )
        return stats.norm.logpdf(seen, path[1:].sum(1) + path[1:, 0]).sum()

    model = imis.ODEModel(
        {"scale": dist.Normal(1, 0.1)},
        lambda t, y, p: {"y": network(p["rates"], p["pairs"], y["y"], p["scale"], jnp)},
        lambda p: {"y": p["start"]},
        lambda t, y, p: {"z": dist.Normal(y["y"].sum() + y["y"][0], 1)},
        imis.Experiment(
            {"time": TIMES, "z": seen},
            t0=0,
            covariates={"rates": rates, "pairs": pairs, "start": start},
        ),
        engine=engine,
        solver=diffrax.Kvaerno3() if engine == "diffrax" else None,
        rtol=1e-8,
    )
    assert model.settings()["engine"] == engine
    assert imis.evaluate(model, {"scale": [1.0]})[0] == pytest.approx(exact(1.0), abs=1e-5)
    slope = (exact(1.001) - exact(0.999)) / 0.002
    assert slope_at(model, scale=1.0) == pytest.approx(slope, rel=1e-3, abs=1e-4)


def slope_at(model, **point):
    """Of the log posterior in the first coordinate: the likelihood's, at a normal prior's mean."""
    target = Target(model)
    return target.gradient(target.from_points({k: np.array([v]) for k, v in point.items()}))[1][
        0, 0
    ]


def one_state(field, data, start=0.0, centre=1.0, **options):
    """x is seen with unit noise, so at data of zero the likelihood gives away its squares."""
    return imis.ODEModel(
        {"a": dist.Normal(centre, 0.1)},
        lambda t, y, p: {"x": field(t, y["x"], p)},
        lambda p: {"x": start},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        data,
        **options,
    )


def zeros(*times, **conditions):
    return imis.Experiment({"time": times, "x": np.zeros(len(times))}, t0=0, **conditions)


def assert_follows(model, path, at=1.0):
    def exact(a):
        return stats.norm.logpdf(path(a)).sum()

    assert imis.evaluate(model, {"a": [at]})[0] == pytest.approx(exact(at), abs=1e-4)
    slope = (exact(at + 1e-6) - exact(at - 1e-6)) / 2e-6
    assert slope_at(model, a=at) == pytest.approx(slope, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("engine", OURS)
def test_a_failure_is_its_own_points_and_a_value_ignores_its_batch(engine):
    model = one_state(
        lambda t, x, p: p["a"] * x**2 + 1e-30 * jnp.sqrt(p["a"] + 1e7),
        zeros(2.0),
        1.0,
        engine=engine,
    )
    good = np.r_[-np.geomspace(0.01, 1e6, 20), 0.3]
    mixed = np.column_stack([good, np.full(21, 5.0), np.full(21, -2e7)])  # A blow-up, and a NaN.
    values = imis.evaluate(model, {"a": mixed.ravel()}).reshape(-1, 3)
    assert not (values[:, 1:] > -np.inf).any()
    np.testing.assert_allclose(values[:, 0], stats.norm.logpdf(1 / (1 - 2 * good)), atol=1e-3)
    np.testing.assert_array_equal(values[::-1, 0], imis.evaluate(model, {"a": good[::-1]}))


PULSES = {
    "comparison": (lambda t, a: (t > 30 * a) & (t < 30 * a + 0.01), 0.01),
    "remainder": (lambda t, a: (t + 30 * a) % 25 < 0.01, 0.04),
    "floor": (lambda t, a: jnp.floor(100 * (t - 30 * a)) == 0, 0.01),
    "heaviside": (
        lambda t, a: jnp.heaviside(t - 30 * a, 0) - jnp.heaviside(t - 30.01 * a, 0),
        0.01,
    ),
    "interp": (
        lambda t, a: jnp.interp(t, jnp.array([30, 30.01, 30.02]), jnp.array([0, 1, 0])),
        0.01,
    ),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_brief_input_is_found_without_help(name):
    pulse, area = PULSES[name]
    model = one_state(lambda t, x, p: 100.0 * pulse(t, p["a"]), zeros(100.0))
    value = imis.evaluate(model, {"a": [1.0]})[0]
    assert value == pytest.approx(stats.norm.logpdf(100 * area), abs=1e-3)


def test_a_smooth_narrow_pulse_is_caught_on_the_answer():
    data = imis.Experiment({"time": [100.0], "x": [5.0]}, t0=0)
    model = one_state(lambda t, x, p: p["a"] * 5 * stats_pdf(t, 61.3, 0.1), data)
    result = imis.sample(model)
    assert any("not exact enough" in warning for warning in result.warnings)
    if result.converged:
        known.assert_evidence(result, stats.norm.logpdf(0, 0, np.hypot(1, 0.5)))


def stats_pdf(t, centre, width):
    return jnp.exp(dist.Normal(centre, width).log_prob(t))


@pytest.mark.once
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


@pytest.mark.once
@pytest.mark.parametrize("engine", OURS)
def test_an_event_fires_again_and_again_and_gradients_pass_through_it(engine):
    refill = imis.Event(lambda t, y, p: 1 - y["x"], lambda t, y, p: {"x": 2.0})
    times = np.array([0.5, 1.0, 3.0])
    model = one_state(
        lambda t, x, p: -p["a"] * x, zeros(*times), 2.0, events=[refill], engine=engine
    )
    assert_follows(model, lambda a: 2 * np.exp(-(a * times % np.log(2))))


@pytest.mark.once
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


def test_what_cannot_be_lowered_runs_through_jax_and_says_why():
    from jax.scipy.special import expi

    model = one_state(lambda t, x, p: expi(p["a"]), zeros(1.0))
    assert model.settings()["engine"] == "jax" and model.settings()["engine reason"]
    value = imis.evaluate(model, {"a": [1.0]})[0]
    assert value == pytest.approx(stats.norm.logpdf(special.expi(1.0)))


@pytest.mark.once
@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.KenCarp4()},
        {"solver": diffrax.HalfSolver(diffrax.Heun())},
        {"stepsize_controller": diffrax.PIDController(1e-8, 1e-10, pcoeff=0.3, icoeff=0.3)},
    ],
    ids=["KenCarp4", "HalfSolver", "controller"],
)
def test_diffrax_takes_what_has_no_tuned_form(options):
    model, rates = known.decay(**options), [0.3, 0.6]
    assert model.settings()["engine"] == "diffrax"
    values = imis.evaluate(model, {"rate": rates})
    np.testing.assert_allclose(values, known.decay_log_likelihood(rates), atol=0.01)


@pytest.mark.once
def test_a_fit_by_the_gpus_path_agrees_with_quadrature():
    rates = np.linspace(0.2, 1, 4001)
    density = np.exp(known.decay_log_likelihood(rates)) * stats.lognorm.pdf(rates, 1)
    result = imis.sample(known.decay(engine="jax"))
    assert result.converged and result.settings["engine"] == "jax"
    known.assert_evidence(result, np.log(np.trapezoid(density, rates)))


ENDLESS = """
import signal, jax.numpy as jnp, numpy as np, imisjax as imis
from tests.test_engines import one_state, zeros
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts deaf to it.
model = one_state(lambda t, x, p: jnp.sin(p["a"] * t) - x, zeros(1e6), max_steps=10**9)
imis.evaluate(model, {"a": [0.0]})
print(flush=True)
imis.evaluate(model, {"a": np.full(64, 1e4)})
"""


@pytest.mark.once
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
@pytest.mark.once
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


def test_a_stiff_state_driven_by_the_root_of_one_that_starts_at_zero():
    """With x = t, the fast state is the root of t, less a lag that Dawson's integral gives."""
    times, rates = np.arange(5.0), np.array([1.0, 1e4, 1e8])
    model = imis.ODEModel(
        {"rate": dist.LogNormal(0, 1)},
        lambda t, y, p: {"x": 1.0, "fast": p["rate"] * (y["x"] ** 0.5 - y["fast"])},
        lambda p: {"x": 0.0, "fast": 0.0},
        lambda t, y, p: {"fast": dist.Normal(y["fast"], 1)},
        {"time": times, "fast": 0 * times},
    )
    exact = times**0.5 - special.dawsn(np.outer(rates, times) ** 0.5) / rates[:, None] ** 0.5
    assert imis.predict(model, {"rate": rates}).states["fast"] == pytest.approx(exact, rel=1e-4)
