"""Numbers from a user's table, with errors that give row and column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import calendar
from imisjax.tables.cells import MISSING, advice_for, with_compact_dates
from imisjax.tables.labels import label_of, labels_of


class Columns:
    """A mapping or DataFrame. A name matches whatever its letter case and stray spaces.

    Attributes:
        times: As numbers. Dates and durations count in days.
        origin: The date of time 0, if there is one: as given, or else the table's own.
        in_days: Whether the times are known to count in days.
        exact: Columns that are asked for by their own names, and so never stand in for another.
    """

    def __init__(
        self, table: Any, label: str = "the data", origin: pd.Timestamp | None = None
    ) -> None:
        if not isinstance(table, Mapping | pd.DataFrame):
            raise TypeError(
                f"{label.capitalize()} must be a DataFrame or a mapping of columns, not "
                f"{type(table).__name__}. To read a file, use imisjax.read_table(path)."
            )
        self.table = table
        self.label = label
        self.exact = set[str]()
        self.names = list(table.keys())
        if self.find("time") is None:
            raise ValueError(
                f'{label.capitalize()} has no "time" column. Its columns are: {self.listing}. '
                "Rename one, or name it with time= in read_table, or --time on the command line."
            )
        times = table[self.find("time")]
        self.n_rows = len(np.atleast_1d(times))
        if not self.n_rows:
            raise ValueError(f"{label.capitalize()} has no rows. Check the file or the filter.")
        self.origin = origin
        self.in_days = False
        self.times = self._times(times)
        self.in_days |= self.origin is not None
        if not (self.times > -np.inf).all():
            row = np.flatnonzero(~(self.times > -np.inf))[0]
            raise ValueError(f"{self.cell(row, 'time')} is empty. Give it a time, or drop the row.")

    @property
    def listing(self) -> str:
        return ", ".join(map(str, self.names))

    def find(self, name: str) -> Any:
        if name in self.names:
            return name
        alike = [n for n in self.names if str(n).strip().casefold() == name.strip().casefold()]
        return alike[0] if len(alike) == 1 and alike[0] not in self.exact else None

    def cell(self, row: int, name: str) -> str:
        return f'In {self.label}, row {row + 1} of column "{name}"'

    def require(self, name: str) -> str:
        if self.find(name) is None:
            raise ValueError(
                f'There is no column "{name}" in {self.label}. There are: {self.listing}.'
            )
        return name

    def as_time(self, value: Any, what: str) -> float:
        """A number, date or duration on this table's clock."""
        if calendar.is_duration(value) and not self.in_days:
            raise calendar.unknown_unit(what)
        return calendar.as_time(value, self.origin, what)

    def labels(self, name: str) -> np.ndarray:
        """The column as text, with 7.0 as 7."""
        labels = np.array(labels_of(self.table, self.find(name), self._cells(self.require(name))))
        for row in np.flatnonzero(labels == ""):
            raise ValueError(f"{self.cell(int(row), name)} is empty. Fill it in, or drop the row.")
        return labels

    def as_given(self, name: str) -> np.ndarray:
        """The column as numbers, whole or true and false if it is that. It may be infinite."""
        cells = self._cells(name)
        return cells if cells.dtype.kind in "biu" else self._floats(name)

    def numbers(self, name: str) -> np.ndarray:
        """The column as finite floats, with NaN where nothing was observed."""
        numbers = self._floats(name)
        # The two ends of an interval may be open.
        if np.isinf(numbers).any() and (
            numbers.shape[1:] != (2,) or np.isinf(numbers).all(1).any()
        ):
            row = np.argwhere(np.isinf(numbers))[0, 0]
            raise ValueError(f"{self.cell(row, name)} is infinite. Correct it, or make it NaN.")
        return numbers

    def _times(self, given: Any) -> np.ndarray:
        cells = (
            self._cells("time")
            if np.ndim(given) == 0 or np.ma.isMaskedArray(given)
            else list(given)
        )
        first = next((cell for cell in cells if not pd.isna(cell)), None)
        if calendar.is_duration(first):
            self.in_days = True
            return (pd.to_timedelta(pd.Series(cells)) / calendar.DAY).to_numpy(
                float, na_value=np.nan
            )
        try:
            if len(label_of(first)) in (6, 8):
                spelt = with_compact_dates(list(map(label_of, cells)))
                cells, first = (
                    (spelt, max(spelt)) if calendar.is_date(max(spelt)) else (cells, first)
                )
            dates = calendar.as_dates(cells) if calendar.is_date(first) else None
        except (ValueError, TypeError) as error:
            raise ValueError(f'In {self.label}, column "time": {error}.') from None
        if dates is not None:
            self.origin = dates.min() if self.origin is None else self.origin
            return calendar.days_from(self.origin, dates)
        times = self._floats("time")
        own = getattr(self.table, "attrs", {}).get(calendar.ORIGIN)
        if own is not None and self.origin is not None:
            return times + calendar.as_time(pd.Timestamp(own), self.origin, "The first date")
        self.origin = self.origin if own is None else pd.Timestamp(own)
        return times

    def _floats(self, name: str) -> np.ndarray:
        cells = self._cells(name)
        return cells.astype(float) if cells.dtype.kind in "biuf" else self._parse(cells, name)

    def _cells(self, name: str) -> np.ndarray:
        given = self.table[self.find(name)]
        if np.ma.is_masked(given):
            given = given.astype(float if given.dtype.kind in "biuf" else object).filled(np.nan)
        cells = np.atleast_1d(np.asarray(given))
        if (
            cells.dtype == object and len(cells) and np.ndim(cells.flat[0])
        ):  # Arrays in a DataFrame.
            cells = np.array(cells.tolist())
        if len(cells) != self.n_rows:
            raise ValueError(
                f'In {self.label}, column "{name}" has {len(cells)} rows and "time" has '
                f"{self.n_rows}. Fill the cells that were not observed with NaN."
            )
        return cells

    def _parse(self, cells: np.ndarray, name: str) -> np.ndarray:
        numbers = np.full(cells.shape, np.nan)
        for index, cell in np.ndenumerate(cells):
            if cell is np.ma.masked or pd.isna(cell) or str(cell).strip().casefold() in MISSING:
                continue
            try:
                numbers[index] = float(cell)
            except (TypeError, ValueError):
                raise ValueError(
                    f'{self.cell(index[0], name)} holds "{cell}", which is not a number. '
                    + advice_for(str(cell))
                ) from None
        return numbers
