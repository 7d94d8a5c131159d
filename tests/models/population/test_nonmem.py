"""NONMEM's records and doses at steady state, against NONMEM itself and closed forms."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imisjax as imis
from imisjax.evaluation.checking import replicates

RATE = 1.1 / 20


RECORDS = """ID,TIME,AMT,DV,WT
1,0,100,.,70
1,0,.,99,70
1,2,.,88,75
2,0,.,1,60
2,0,50,.,60
2,1,.,48,.
"""


def one_compartment(data, **options):
    return imis.ODEModel(
        {"k": dist.LogNormal(0, 1)},
        lambda t, y, p: {"gut": -1.5 * y["gut"], "body": 1.5 * y["gut"] - p["k"] * y["body"]},
        lambda p: {"gut": 0.0, "body": 0.0},
        lambda t, y, p: {"level": dist.Normal(y["body"], 1.0)},
        data,
        **options,
    )


def levels(data, **options):
    model = one_compartment(data, **options)
    return replicates(model, {"k": [RATE]}, 1, noise=False)["level"][0]


def read(source, **options):
    return imis.Experiment.from_nonmem(
        source, **{"compartments": ["body"], "observed": "level"} | options
    )


def superposed(t, starts, amount, duration):
    """Infusions into the body, from the closed form of each."""
    since = np.maximum(t[:, None] - starts, 0)
    inflow = np.minimum(since, duration)
    return (
        amount / duration / RATE * -np.expm1(-RATE * inflow) * np.exp(-RATE * (since - inflow))
    ).sum(1)


def test_nonmems_own_concentrations(shared):
    table = pd.read_csv(shared / "population" / "nmtest.csv").rename(columns={"cp": "dv"})
    parts = {"lags": "lagt", "bioavailabilities": "bioav", "rates": "rat2", "durations": "dur2"}
    subjects = read(
        table,
        compartments=["gut", "body"],
        covariates=list(parts.values()),
        **{part: {"body": column} for part, column in parts.items()},
    )
    rows = table[table["evid"] == 0].assign(ours=50 * levels(subjects))
    doses = table[table["evid"] > 0]
    # Where a lag at steady state exceeds the interval, NONMEM is not even periodic at first.
    faulty = set(doses[(doses["ss"] > 0) & (doses["lagt"] > doses["ii"])]["id"])
    assert len(faulty) == 12 and min(faulty) > 26
    for label, own in rows.groupby("id"):
        expected = own["dv"]
        if label in faulty and len(given := doses[doses["id"] == label]) == 1:
            dose = given.iloc[0]
            starts = dose["lagt"] + dose["ii"] * np.arange(-200, dose["addl"] + 1) - 1e-7
            amount = dose["amt"] * dose["bioav"]
            expected = 50 * superposed(
                own["time"].to_numpy(), starts, amount, amount / (dose["rate"] or 1e12)
            )
        elif label in faulty:
            assert own["dv"].min() < 0 < own["ours"].min()
            continue
        assert abs(own["ours"] - expected).max() < 1e-4 * expected.max(), label


@settings(max_examples=10)
@given(st.floats(4, 30), st.floats(0.1, 50), st.floats(0, 40), st.integers(1, 3))
def test_a_dose_at_steady_state_is_the_sum_of_all_earlier_ones(every, duration, lag, count):
    t = np.array([3.0, 5.5, 9, 20, 47])
    dose = imis.Dose(
        5, 100, duration=duration, every=every, count=count, lag=lag, steady_state=True
    )
    found = levels(imis.Experiment({"time": t, "level": t}, t0=0, doses={"body": dose}))
    expected = superposed(t, 5 + lag + every * np.arange(-400, count), 100, duration) * (t > 5)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-9)


def test_doses_that_are_given_together_reach_their_steady_state_together():
    def saturating(doses):
        model = imis.ODEModel(
            {"top": dist.LogNormal(0, 1)},
            lambda t, y, p: {"x": -p["top"] * y["x"] / (1 + y["x"])},
            lambda p: {"x": 0.0},
            lambda t, y, p: {"x": dist.Normal(y["x"], 1)},
            imis.Experiment({"time": [1.0], "x": [1.0]}, t0=0, doses={"x": doses}),
        )
        return imis.predict(model, {"top": [1.0]}).states["x"][0, 0]

    # Over one interval, x + log x falls by 3, from the trough plus 2 to the trough.
    peak, half = 2 / -np.expm1(-1), imis.Dose(0, 1, every=3, steady_state=True)
    found = saturating([half, half])
    assert found + np.log(found) == pytest.approx(peak + np.log(peak) - 1, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        RECORDS,
        "\ufeff" + RECORDS.lower().replace("\n", "\r\n"),
        "# A study\n#" + RECORDS.replace(",", "  ") + "# The end\n",
        "C," + RECORDS.replace("\n", "\n.,").removesuffix(".,") + "C,2,5,.,999,60\n",
    ],
    ids=["plain", "Windows", "spaces", "C column"],
)
def test_records_of_one_time_keep_their_order_however_the_file_is_saved(text, tmp_path):
    (path := tmp_path / "study.csv").write_text(text, encoding="utf-8", newline="")
    subjects = read(path, covariates=["WT"])
    assert [(s.name, s.covariates, s.changes) for s in subjects] == [
        ("1", {"WT": 70}, {2: {"WT": 75}}),
        ("2", {"WT": 60}, {}),
    ]
    np.testing.assert_allclose(
        levels(subjects), [100, 100 * np.exp(-2 * RATE), 0, 50 * np.exp(-RATE)], 1e-5
    )


def test_a_reset_stops_earlier_doses_and_may_start_the_clock_again():
    columns = {"ID": 1, "TIME": [0, 3, 0, 2], "EVID": [1, 0, 4, 0], "AMT": [100, 0, 40, 0]}
    table = pd.DataFrame(columns | {"RATE": [10, 0, 0, 0], "DV": 1})
    expected = [superposed(np.array([3.0]), 0, 100, 10)[0], 40 * np.exp(-2 * RATE)]
    np.testing.assert_allclose(levels(read(table)), expected, 1e-5)


def test_cens_and_limit_are_scored_as_intervals():
    columns = {"ID": 1, "TIME": 0, "AMT": [2, 0, 0, 0, 0], "DV": [0, 1, 1, 3, 2.5]}
    table = pd.DataFrame(columns | {"CENS": [0, 1, 1, -1, 0], "LIMIT": [0, np.nan, 0, 3.5, 0]})
    normal = stats.norm(2, 1)
    chances = (
        normal.cdf(1),
        normal.cdf(1) - normal.cdf(0),
        normal.cdf(3.5) - normal.cdf(3),
        normal.pdf(2.5),
    )
    found = imis.evaluate(one_compartment(read(table)), {"k": [1.0]})
    assert found[0] == pytest.approx(np.log(chances).sum())


def test_two_kinds_of_measurement(shared):
    path = shared / "population" / "warfarin.csv"
    subjects, table = (
        read(path, observed={1: "level", 2: "effect"}),
        pd.read_csv(path, na_values="."),
    )
    assert len(subjects) == table["id"].nunique()
    assert sum(s.data["effect"].sum() for s in subjects) == table[table["dvid"] == 2]["dv"].sum()
    with pytest.raises(ValueError, match="second kind of measurement"):
        read(path)


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("EVID", [1, 5, 0]), ("SS", [0, 3, 0]), ("CMT", [1, -1, 1]), ("CMT", [1, 2, 1]),
        ("RATE", [0, -2, 0]), ("PCMT", [0, 2, 0]), ("DATE", [".", "1/2/24", "."]),
        ("TIME", [5, 1, 6]), ("TIME", [0, "8:30", 9]), ("MDV", [1, 100, 0]), ("ID", [1, ".", 1]),
        ("ID", [1, "Total", 2]),
    ],
)  # fmt: skip
def test_what_is_not_understood_is_refused_by_row_and_column(column, cells):
    table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 2], "AMT": [5, 5, 0], "DV": 1} | {column: cells})
    with pytest.raises(ValueError, match=f'row 2, column "{column}"'):
        read(table)
