"""Starts, calendars and reporting intervals are stated or plain. None is guessed."""

import datetime

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import imisjax as imis

ONE = {"k": [1.0]}


def by_ode(data, **options):
    """Cases and deaths arrive at 10 k and k a day."""
    return imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"C": 10 * p["k"], "D": p["k"]},
        lambda p: {"C": 0.0, "D": 0.0},
        observe,
        data,
        **options,
    )


def by_steps(data, **options):
    return imis.StateSpaceModel(
        prior={"k": dist.LogNormal(0, 1)},
        initial_state=lambda key, p: {"C": 0.0, "D": 0.0},
        step=lambda key, t, y, p, dt: {"C": y["C"] + 10 * p["k"] * dt, "D": y["D"] + p["k"] * dt},
        observe=observe,
        data=data,
        dt=1,
        **options,
    )


def observe(t, y, p):
    return {"cases": dist.Poisson(y["C"]), "deaths": dist.Poisson(y["D"])}


def reports(times, deaths=np.nan):
    return pd.DataFrame({"time": times, "cases": 10.0, "deaths": deaths})


def at_the_means(*means):
    return sum(stats.poisson.logpmf(count, mean) for count, mean in means)


both_kinds = pytest.mark.parametrize("build", [by_ode, by_steps])


@both_kinds
def test_each_state_has_its_own_interval_in_a_fit_and_in_a_forecast(build):
    deaths = [np.nan] * 5 + [7.0]
    model = build(reports([1, 2, 3, 4, 6, 7], deaths), t0=0, incidence={"C": 1, "D": 7})
    right = at_the_means(*[(10, 10)] * 6, (7, 7))
    assert imis.evaluate(model, ONE)[0] == pytest.approx(right, abs=1e-4)
    found = imis.predict(model, ONE, [9, 30, 31]).observables
    assert found["cases"][0] == pytest.approx(10, rel=1e-5)
    assert found["deaths"][0] == pytest.approx(7, rel=1e-5)


@both_kinds
def test_a_count_since_the_last_report_covers_the_gap(build):
    table = reports([1, 2, 3, 4, 6], 1.0).assign(cases=[10, np.nan, 20, 10, 20])
    intervals = {"C": "since last report", "D": 1}
    right = at_the_means((10, 10), (20, 20), (10, 10), (20, 20), *[(1, 1)] * 5)
    assert imis.evaluate(build(table, t0=0, incidence=intervals), ONE)[0] == pytest.approx(
        right, abs=1e-4
    )


@both_kinds
@pytest.mark.parametrize(
    ("table", "t0", "doubt"),
    [
        (reports([1, 2, 3, 5, 6, 7], 1.0), 0, "follows a gap of 2"),
        (reports([1, 2, 3, 4], 1.0), -50, "51 after t0"),
        (reports([1, 2, 3, 4], [np.nan, 2, np.nan, 2]), 0, "mostly empty"),
        (reports([0, 1, 2, 3], 1.0), 0, "begins before the start"),
    ],
)
def test_a_list_of_states_is_refused_where_the_table_leaves_a_doubt(build, table, t0, doubt):
    with pytest.raises(ValueError, match=doubt):
        build(table, t0=t0, incidence=["C", "D"])


@both_kinds
def test_experiments_with_other_first_times_must_state_their_start(build):
    tables = [reports([0, 2], 1.0).assign(cases=np.nan, deaths=[0, 1]), reports([2, 4], 1.0)]
    with pytest.raises(ValueError, match="Pass t0=0"):
        build(tables)
    right = at_the_means((0, 0), (1, 2), (10, 20), (1, 2), (10, 40), (1, 4))
    assert imis.evaluate(build(tables, t0=0), ONE)[0] == pytest.approx(right, abs=1e-4)


def ramp(experiments, **options):
    return imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"x": p["k"] * t},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
        experiments,
        **options,
    )


JANUARY = {"time": ["2024-01-01", "2024-01-05"], "x": [0.0, 8.0]}
LATER = {"time": ["2024-01-03", "2024-01-05"], "x": [2.0, 8.0]}


def test_dated_experiments_share_the_calendar_of_a_shared_start():
    with pytest.raises(ValueError, match="Give t0 as a date"):
        ramp([JANUARY, LATER])
    found = imis.evaluate(ramp([JANUARY, LATER], t0="2024-01-01"), ONE)[0]
    assert found == pytest.approx(4 * stats.norm.logpdf(0), abs=1e-4)


def test_a_model_that_reads_the_time_must_know_the_date_of_time_zero():
    def experiments(**origin):
        return [imis.Experiment(own, t0=own["time"][0], **origin) for own in (JANUARY, LATER)]

    with pytest.raises(ValueError, match="origin="):
        ramp(experiments())
    found = imis.evaluate(ramp(experiments(origin="2024-01-01")), ONE)[0]
    assert found == pytest.approx(stats.norm.logpdf([0, 0, 2, 2]).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({"doses": {"x": imis.Dose(lambda p: p["k"] - 1, 1.0)}}, "before t0"),
        ({"doses": {"x": imis.Dose(1, 1.0, lag=lambda p: p["k"] - 1)}}, "before its own time"),
        ({"doses": {"x": {datetime.timedelta(hours=6): 1.0}}}, "duration"),
        ({"forcing": {"time": [0, 4], "u": [1, 2]}}, "forcing"),
        (
            {
                "covariates": {"lag": 1.0},
                "changes": {2: {"lag": 3.0}},
                "doses": {"x": imis.Dose(lambda p: p["lag"], 1.0)},
            },
            "depends on lag",
        ),
    ],
)
def test_a_time_that_has_no_one_meaning_is_refused(conditions, words):
    with pytest.raises(ValueError, match=words):
        ramp(imis.Experiment({"time": [9.0], "x": [0.0]}, t0=0, **conditions))
