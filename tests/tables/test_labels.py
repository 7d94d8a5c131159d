"""Both readers give every cell as it was written, or name the doubt."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imisjax as imis

LABELS = st.lists(
    st.sampled_from(["1.1", "1.10", "01", "1", "A-01", "1e3", "1000", "Zoë", "placebo"]),
    min_size=2,
    max_size=5,
    unique=True,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "study.csv"


def records(path, **options):
    return imis.Experiment.from_nonmem(path, compartments=["x"], observed="level", **options)


@given(LABELS, st.sampled_from([",", ";", "\t"]), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_labels_come_through_both_readers_as_they_were_written(path, labels, separator, encoding):
    rows = [("ID", "time", "AMT", "DV")]
    rows += [(label, time, "0", "2.5") for label in labels for time in "12"]
    path.write_text("\n".join(map(separator.join, rows)), encoding)
    assert [subject.name for subject in records(path)] == labels
    table = imis.read_table(path, labels=["ID"])
    assert [subject.name for subject in imis.Experiment.from_long(table, subject="ID")] == labels


def test_a_label_that_begins_like_a_comment_is_kept_or_named(path):
    path.write_text("ID,TIME,AMT,DV\nB-01,1,.,9.6\nC-01,1,.,9.6\n")
    assert [subject.name for subject in records(path)] == ["B-01", "C-01"]
    path.write_text("ID,TIME,AMT,DV\n1,1,.,9.6\nC-01,1,.,9.6\n")
    with pytest.raises(ValueError, match="C-01"):
        records(path)


def test_records_may_call_their_columns_something_else(path):
    path.write_text('# the site said "late\nSubject,Hours,Dose,Conc\n1,0,100,.\n1,2,.,9.6\n')
    with pytest.raises(ValueError, match="columns="):
        records(path)
    (subject,) = records(
        path, columns={"ID": "Subject", "TIME": "Hours", "AMT": "Dose", "DV": "Conc"}
    )
    assert list(subject.data["level"]) == [9.6]


def test_a_comma_before_three_digits_is_settled_by_the_decimal_mark(path):
    path.write_text("ID\tTIME\tAMT\tDV\n1\t0\t100\t.\n1\t1\t.\t9,600\n")
    with pytest.raises(ValueError, match="decimal"):
        records(path)
    found = [records(path, decimal=mark)[0].data["level"][0] for mark in ",."]
    assert found == [9.6, 9600]


def test_dates_of_eight_digits_cross_a_leap_day(path):
    path.write_text("time,y\n20240228,1\n20240301,2\n")
    np.testing.assert_equal(imis.read_table(path)["time"].to_numpy(), [0, 2])
