import datetime

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import imisjax as imis
from tests import known


def test_one_calendar_serves_data_forcing_doses_and_t0():
    def model(clock):
        days = np.array([-9.0, 3, 20])
        experiment = imis.Experiment(
            {"time": [clock(day) for day in range(6)], "x": known.DECAY["x"]},
            t0=clock(-2),
            doses={"x": {clock(2): 1.0}},
            forcing={"time": [clock(day) for day in days], "warmth": [1.0, 2.0, 0.5]},
        )
        return known.decay(
            experiment, vector_field=lambda t, y, p: {"x": -p["rate"] * p["warmth"] * y["x"]}
        )

    def date(day):
        return datetime.date(2024, 2, 27) + datetime.timedelta(day)

    values = [
        imis.evaluate(model(c), {"rate": [0.4]}) for c in (float, date, lambda d: str(date(d)))
    ]
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=1e-12)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_durations_of_any_unit_are_days(unit):
    times = pd.to_timedelta(known.DECAY["time"], "D").as_unit(unit)
    value = imis.evaluate(known.decay(pd.DataFrame(known.DECAY | {"time": times})), {"rate": [0.4]})
    np.testing.assert_allclose(value, known.decay_log_likelihood([0.4]), atol=1e-4)


def test_forcing_at_a_knot_is_the_tables_own_value():
    table = {"time": np.array([0, 0.3, 0.7, 2.2, 3.1]), "x": np.array([49.0, 3, 0, 107, 23])}
    model = known.decay(
        imis.Experiment(table, forcing={"time": table["time"], "n": table["x"]}),
        observe=lambda t, y, p: {"x": dist.Normal(p["n"], 1e-20)},
    )
    value = imis.evaluate(model, {"rate": [1.0]})[0]
    assert value == pytest.approx(5 * stats.norm.logpdf(0, 0, 1e-20))


def test_a_masked_cell_is_not_observed():
    masked = np.ma.masked_greater(known.DECAY["x"], 2)
    value = imis.evaluate(known.decay(known.DECAY | {"x": masked}), {"rate": [0.4]})
    exact = known.decay_log_likelihood([0.4], known.DECAY | {"x": masked.filled(np.nan)})
    np.testing.assert_allclose(value, exact, atol=1e-4)
