import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imisjax as imis

WIDE = pd.DataFrame(
    {"time": pd.date_range("2024-01-01", periods=3), "5-9": [1, 2, 3], "10+": [4, 5, 6]}
)
LONG = WIDE.melt("time", var_name="age", value_name="cases")


@given(st.permutations(range(6)), st.integers(0, 5))
def test_long_rows_in_any_order_give_the_wide_table(order, absent):
    wide = imis.by_group(WIDE, ["5-9", "10+"], "cases")
    found = imis.by_group(LONG.iloc[order].drop(absent), ["5-9", "10+"], "cases", by="age")
    wide["cases"][absent % 3, absent // 3] = np.nan
    np.testing.assert_array_equal(found["cases"], wide["cases"])
    assert list(found["time"]) == list(WIDE["time"])


@pytest.mark.parametrize(
    ("table", "groups", "message"),
    [
        (LONG, ["5-9"], "not among the groups"),
        (LONG, ["5-9", "10+", "80+"], 'is "80\\+"'),
        (pd.concat([LONG, LONG[:1]]), ["5-9", "10+"], "comes twice"),
    ],
)
def test_rows_that_do_not_fit_the_groups_are_refused(table, groups, message):
    with pytest.raises(ValueError, match=message):
        imis.by_group(table, groups, "cases", by="age")
