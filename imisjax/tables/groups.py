"""A table with a value for each age or region, as columns of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables.calendar import as_calendar
from imisjax.tables.columns import Columns
from imisjax.tables.labels import label_of


def by_group(
    table: Any, groups: Sequence[Any], columns: str | Sequence[str], *, by: str | None = None
) -> dict[str, Any]:
    """Data or forcing in which each of `columns` holds an array, with an entry for each group.

    Args:
        table: A DataFrame or mapping with a `time` column.
        groups: Their labels, in the order of the model's arrays.
        columns: The names to give. With `by`, they are the table's. Otherwise the table has a
            column for each group, named `<name>_<group>`, or just `<group>` if there is one name.
        by: The column of labels, if the table has a row for each time and group. A row that is
            absent counts as not observed.
    """
    source = Columns(table)
    names = [columns] if isinstance(columns, str) else list(columns)
    labels = list(map(label_of, groups))
    if by is None:
        times = source.times
        found = {name: _side_by_side(source, name, labels, len(names) == 1) for name in names}
    else:
        times, row = np.unique(source.times, return_inverse=True)
        place = _places(source, by, labels)
        for twice in np.flatnonzero(pd.DataFrame({"row": row, "place": place}).duplicated()):
            raise ValueError(
                f"{source.cell(int(twice), by)} comes twice at its time. Sum or drop one."
            )
        found = {name: np.full((len(times), len(labels)), np.nan) for name in names}
        for name, column in found.items():
            column[row, place] = source.numbers(source.require(name))
    if source.origin is None:
        return {"time": pd.to_timedelta(times, "D") if source.in_days else times} | found
    return {"time": as_calendar(times, source.origin)} | found


def _side_by_side(source: Columns, name: str, labels: list[str], is_alone: bool) -> np.ndarray:
    is_bare = is_alone and source.find(f"{name}_{labels[0]}") is None
    wanted = labels if is_bare else [f"{name}_{label}" for label in labels]
    return np.column_stack([source.numbers(source.require(own)) for own in wanted])


def _places(source: Columns, by: str, labels: list[str]) -> np.ndarray:
    known = {label.casefold(): i for i, label in enumerate(labels)}
    if len(known) < len(labels):
        raise ValueError("Two of the groups have the same label. Rename one.")
    given = source.labels(by)
    for row, label in enumerate(given):
        if label.casefold() not in known:
            raise ValueError(
                f'{source.cell(row, by)} is "{label}", which is not among the groups: '
                f"{', '.join(labels)}. List it, or drop its rows."
            )
    for label in (
        label for label in labels if label.casefold() not in set(map(str.casefold, given))
    ):
        raise ValueError(f'No row of "{by}" is "{label}". Correct the label, or leave it out.')
    return np.array([known[label.casefold()] for label in given])
