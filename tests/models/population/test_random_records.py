"""Random event records, against a reading of them one record at a time in closed form."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import imisjax as imis

K = 0.2

RECORD = st.fixed_dictionaries(
    {
        "wait": st.sampled_from([0.0, 0.0, 0.5, 1.0, 3.0]),
        "EVID": st.sampled_from([0, 0, 0, 1, 1, 2, 3, 4]),
        "AMT": st.sampled_from([10.0, 40.0]),
        "duration": st.sampled_from([0.0, 0.0, 1.0, 2.5]),
        "SPEED": st.sampled_from([1.0, 2.0, 3.0]),
        "SHARE": st.sampled_from([0.5, 1.0]),
    }
)
READING = {"wait": 1.0, "EVID": 0, "AMT": 0.0, "duration": 0.0, "SPEED": 1.0, "SHARE": 1.0}


def table_of(records):
    table = pd.DataFrame([*records, READING])
    table["TIME"] = table["wait"].cumsum()
    table["AMT"] *= table["EVID"].isin([1, 4])
    table["RATE"] = (table["AMT"] / table["duration"]).where(table["duration"] > 0, 0.0)
    return table.assign(ID=1, DV=np.where(table["EVID"] == 0, 1.0, np.nan))


def record_by_record(table):
    """x' = inflow - K SPEED x. A reading is x times its own record's SPEED."""
    x, now, speed, infusions, readings = 0.0, table["TIME"][0], 1.0, [], []
    for record in table.itertuples():
        rate = K * speed
        x *= np.exp(-rate * (record.TIME - now))
        for inflow, end in infusions:
            stop = np.clip(end, now, record.TIME)
            gained = inflow / rate * -np.expm1(-rate * (stop - now))
            x += gained * np.exp(-rate * (record.TIME - stop))
        now, speed = record.TIME, record.SPEED
        if record.EVID in (3, 4):
            x, infusions = 0.0, []
        if record.RATE:
            infusions.append((record.RATE, now + record.SHARE * record.AMT / record.RATE))
        else:
            x += record.SHARE * record.AMT
        if record.EVID in (0, 2):
            readings.append(x * speed)
    return np.array(readings)


def assert_read_in_order(records, engine):
    table = table_of(records)
    subjects = imis.Experiment.from_nonmem(
        table.drop(columns=["wait", "duration"]),
        compartments=["x"],
        observed="level",
        covariates=["SPEED", "SHARE"],
        bioavailabilities={"x": "SHARE"},
    )
    model = imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"x": -p["k"] * p["SPEED"] * y["x"]},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"level": dist.Normal(y["x"] * p["SPEED"], 1.0)},
        subjects,
        engine=engine,
    )
    found = imis.predict(model, {"k": [K]}).observables["level"][0]
    np.testing.assert_allclose(found, record_by_record(table), rtol=1e-4, atol=1e-6)


@settings(max_examples=20)
@given(st.lists(RECORD, min_size=4, max_size=14))
def test_records_with_changing_covariates_are_read_in_their_order(records):
    assert_read_in_order(records, "native")
