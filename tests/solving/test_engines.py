"""The three engines, against SciPy, closed forms and one another."""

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

TIMES = np.array([0.1, 0.5, 1.0, 2.0, 4.0])


OURS = ["native", "jax"]


def network(rates, pairs, y, scale, xp):
    """Linear flows among three states, and a pairing that removes them."""
    return scale * (rates @ y - rates.sum(0) * y) - y * (pairs @ y) + 0.1 * xp.tanh(y[::-1])


@settings(max_examples=2)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 5]))
def test_a_random_field_and_its_gradient_match_scipy(seed, decades):
    assert_a_random_field_matches("native", seed, decades)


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


def test_what_cannot_be_lowered_runs_through_jax_and_says_why():
    from jax.scipy.special import expi

    model = one_state(lambda t, x, p: expi(p["a"]), zeros(1.0))
    assert model.settings()["engine"] == "jax" and model.settings()["engine reason"]
    value = imis.evaluate(model, {"a": [1.0]})[0]
    assert value == pytest.approx(stats.norm.logpdf(special.expi(1.0)))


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
