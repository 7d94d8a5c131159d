"""Numbers from a user's table, with errors that give row and column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables.cells import MISSING, days_since_first


class Columns:
    """A mapping or DataFrame. A name matches whatever its letter case and stray spaces."""

    def __init__(self, table: Any, label: str = "the data") -> None:
        if not isinstance(table, Mapping | pd.DataFrame):
            raise TypeError(
                f"{label.capitalize()} must be a DataFrame or a mapping of columns, not "
                f"{type(table).__name__}. To read a file, use imisjax.read_table(path)."
            )
        self.table, self.label = table, label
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
        is_date = pd.api.types.is_datetime64_any_dtype(getattr(times, "dtype", float))
        self.times = days_since_first(pd.Series(times)) if is_date else self.numbers("time")
        if not np.isfinite(self.times).all():
            row = np.flatnonzero(~np.isfinite(self.times))[0]
            raise ValueError(f"{self.cell(row, 'time')} is empty. Give it a time, or drop the row.")

    @property
    def listing(self) -> str:
        return ", ".join(map(str, self.names))

    def find(self, name: str) -> Any:
        if name in self.names:
            return name
        alike = [n for n in self.names if str(n).strip().casefold() == name.strip().casefold()]
        return alike[0] if len(alike) == 1 else None

    def cell(self, row: int, name: str) -> str:
        return f'In {self.label}, row {row + 1} of column "{name}"'

    def numbers(self, name: str) -> np.ndarray:
        """The column as floats, with NaN where nothing was observed."""
        cells = np.atleast_1d(np.asarray(self.table[self.find(name)]))
        if len(cells) != self.n_rows:
            raise ValueError(
                f'In {self.label}, column "{name}" has {len(cells)} rows and "time" has '
                f"{self.n_rows}. Fill the cells that were not observed with NaN."
            )
        numbers = cells.astype(float) if cells.dtype.kind in "biuf" else self._parse(cells, name)
        if np.isinf(numbers).any():
            row = np.argwhere(np.isinf(numbers))[0, 0]
            raise ValueError(f"{self.cell(row, name)} is infinite. Correct it, or make it NaN.")
        return numbers

    def _parse(self, cells: np.ndarray, name: str) -> np.ndarray:
        numbers = np.full(cells.shape, np.nan)
        for index, cell in np.ndenumerate(cells):
            if pd.isna(cell) or str(cell).strip().casefold() in MISSING:
                continue
            try:
                numbers[index] = float(cell)
            except (TypeError, ValueError):
                raise ValueError(
                    f'{self.cell(index[0], name)} holds "{cell}", which is not a number. '
                    "Correct it, or leave the cell empty."
                ) from None
        return numbers
