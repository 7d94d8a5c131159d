"""A prediction is of the fitted model, with only the stated changes."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imisjax as imis

POINT = {"k": [0.5], "F": [0.4]}
TABLE = {"time": [1.0, 6.0], "x": [0.0, 0.0]}


def tank(data, **options):
    """x' = u - k x."""
    return imis.ODEModel(
        {"k": dist.LogNormal(0, 1), "F": dist.Uniform(0, 1)},
        lambda t, y, p: {"x": p["u"] - p["k"] * y["x"]},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        data,
        t0=0,
        **options,
    )


def level(model, time, **changes):
    new = imis.Experiment({"time": [time]}, **changes)
    return imis.predict(model, POINT, experiment=new).states["x"][0, 0]


def test_a_new_regimen_keeps_the_fitted_lag_and_bioavailability():
    dose = imis.Dose(0, 10.0, lag=1.0, bioavailability=lambda p: p["F"])
    model = tank(imis.Experiment(TABLE, covariates={"u": 0.0}, doses={"x": dose}))
    assert level(model, 5.0) == pytest.approx(4 * np.exp(-2), rel=1e-4)
    assert level(model, 5.0, doses={"x": {2: 50.0}}) == pytest.approx(20 * np.exp(-1), rel=1e-4)
    assert level(model, 5.0, doses={}) == 0


def test_a_scenario_adds_to_the_fitted_history():
    model = tank(imis.Experiment(TABLE, covariates={"u": 1.0}, changes={2: {"u": 0.0}}))
    fitted = 2 * -np.expm1(-1) * np.exp(-4)
    assert level(model, 10.0) == pytest.approx(fitted, rel=1e-4)
    added = 6 * -np.expm1(-1)
    assert level(model, 10.0, changes={8: {"u": 3.0}}) == pytest.approx(fitted + added, rel=1e-4)
    assert level(model, 10.0, changes={}) == pytest.approx(2 * -np.expm1(-5), rel=1e-4)


def test_what_the_fitted_experiments_disagree_on_must_be_stated():
    fitted = [
        imis.Experiment(TABLE, covariates={"u": u}, steady_state=True, name=name)
        for name, u in (("low", 1.0), ("high", 3.0))
    ]
    model = tank(fitted)
    with pytest.raises(ValueError, match='"u"'):
        level(model, 1.0)
    assert level(model, 1.0, name="high") == pytest.approx(6, rel=1e-4)
    assert level(model, 1.0, covariates={"u": 2.0}) == pytest.approx(4, rel=1e-4)
    with pytest.raises(ValueError, match='no forcing "U"'):
        level(model, 1.0, forcing={"time": [0, 1], "U": [1, 1]})


@pytest.fixture(scope="module")
def dosed():
    doses = {"x": imis.Dose(0.5, 3.0, every=2.0, count=4)}
    return tank(imis.Experiment(TABLE, covariates={"u": 1.0}, doses=doses))


@settings(max_examples=4)
@given(st.lists(st.floats(0, 40), min_size=3, max_size=3))
def test_what_is_predicted_for_one_time_ignores_the_others(dosed, others):
    points = {name: np.repeat(value, 5) for name, value in POINT.items()}
    alone = imis.predict(dosed, points, [4.5])
    times = sorted([*others, 4.5])
    among = imis.predict(dosed, points, times)
    found = among.observations["x"][:, times.index(4.5)]
    np.testing.assert_allclose(found, alone.observations["x"][:, 0], atol=1e-4)


def test_a_model_keeps_the_values_that_its_functions_closed_over():
    scale, table = [1.0], np.array([1.0, 2.0])
    model = imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"x": scale[0] * p["k"]},
        lambda p: {"x": jnp.asarray(table)[0]},
        lambda t, y, p: {"x": dist.Normal(scale[0] * y["x"], 1)},
        imis.Experiment(TABLE, t0=0, doses={"x": {0.5: lambda p: table[1]}}),
    )
    scale[0], table[:] = 100.0, 50.0
    for experiment in (0, imis.Experiment({"time": TABLE["time"]})):
        found = imis.predict(model, {"k": [1.0]}, experiment=experiment).observables["x"][0]
        assert found == pytest.approx([4, 9], rel=1e-5)
