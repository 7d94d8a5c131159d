"""From a file to a DataFrame."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import calendar, cells
from imisjax.tables import labels as spelling
from imisjax.tables.grid import Grid
from imisjax.tables.sources import read_sheet

_DAY = re.compile(
    r"(study|sampling|sample)?[ _.]?(d|days?|tag|dag|jour|d[ií]a|giorno)([ _.].*)?", re.I
)
"""The name of a column that counts the days beside times of day."""


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text, xlsx or xls, of up to 128 MiB, as people save them.

    Number columns become floats, with NaN in empty cells; text columns stay text. Dates in the
    time column become days since the first, which `attrs["origin"]` keeps. Where a file can be read
    in two ways, the error names the option that settles it.

    Args:
        path: The file.
        time: The column to rename to `time`, if it is not called that in some letter case.
        columns: The names of the columns of a file that has no header.
        decimal: `"."` or `","`. By default, whichever the numbers show.
        day_first: Whether 01/02/2024 is in February. By default, whichever the dates show.
        encoding: By default UTF-8, UTF-16 or UTF-32 if the file is that, or else Windows-1252.
        sheet: The sheet of a workbook that has numbers on several.
        labels: Columns to keep as text, although they look like numbers.
    """
    path = Path(path)
    wanted = (time or "time").strip()
    grid = Grid.of(path, read_sheet(path, encoding, sheet), [wanted], columns)
    texts = grid.columns()
    clock = _named(texts, wanted)
    kept = {name: _named(texts, name) for name in ([labels] if isinstance(labels, str) else labels)}
    for name, found in (({time: clock} if time else {}) | kept).items():
        if found is None:
            raise ValueError(f'{path} has no column "{name}". Its columns are: {", ".join(texts)}.')
    decimal = grid.decimal_mark({k: v for k, v in texts.items() if k not in kept.values()}, decimal)

    table: dict[str, Any] = {}
    attrs: dict[str, Any] = {}
    spellings: dict[str, Any] = {}
    for name, column in texts.items():
        if name == clock:
            table["time"], origin = _times(grid, name, texts, decimal, day_first)
            attrs |= {} if origin is None else {calendar.ORIGIN: origin.isoformat()}
            continue
        key = "time_" if name == "time" else name  # One that is not the clock steps aside.
        table[key], odd = (
            (column, {}) if name in kept.values() else _values(grid, name, column, decimal)
        )
        spellings |= {key: odd} if odd else {}
    frame = pd.DataFrame(table)
    frame.attrs = attrs | ({spelling.SPELLINGS: json.dumps(spellings)} if spellings else {})  # type: ignore[assignment]
    return frame


def _named(texts: dict[str, list[str]], name: str) -> str | None:
    alike = (other for other in texts if other.casefold() == name.casefold())
    return name if name in texts else next(alike, None)


def _values(grid: Grid, name: str, column: list[str], decimal: str) -> tuple[Any, dict[str, Any]]:
    """Numbers or text; and for numbers that may be labels, how they were spelt."""
    numbers = [cells.number(cell, decimal) for cell in column]
    if None not in numbers:
        odd = spelling.odd_spellings(column, numbers)
        if not spelling.repeats(column):
            odd = {label: spelt for label, spelt in odd.items() if spelt is None}
        elif None in odd.values():
            return column, {}
        return np.array(numbers, float), odd
    is_text = sum(map(cells.looks_like_data, column)) < numbers.count(None)
    is_text |= any(cells.is_date(cell) or ":" in cell for cell in column)
    if is_text or spelling.mixes_numbers_and_words(column):
        return column, {}
    error = _not_a("number", grid, name, column, numbers.index(None))
    raise ValueError(f'{error} If the column holds labels, pass labels=["{name}"].')


def _times(
    grid: Grid, name: str, texts: dict[str, list[str]], decimal: str, day_first: bool | None
) -> tuple[np.ndarray, pd.Timestamp | None]:
    column = texts[name]
    try:
        column = cells.with_compact_dates(column)
        if 2 * sum(":" in cell and not cells.is_date(cell) for cell in column) > len(column):
            column = _with_dates(column, texts)
        is_dated = 2 * sum(map(cells.is_date, column)) > len(column)
        undated = [not (cells.is_date(cell) or cells.is_missing(cell)) for cell in column]
        if is_dated and not any(undated):
            dates = cells.dates(column, day_first)
            return calendar.days_from(dates.min(), dates), dates.min()
    except ValueError as error:
        raise ValueError(f'{grid.label}, column "{name}": {error}.') from None
    if is_dated:
        raise _not_a("date", grid, name, column, undated.index(True))
    if 2 * sum(":" in cell for cell in column) > len(column):
        return _spans(grid, name, texts), None
    numbers = [cells.number(cell, decimal) for cell in column]
    if None in numbers:
        raise _not_a("number", grid, name, column, numbers.index(None))
    return np.array(numbers, float), None


def _with_dates(clock: list[str], texts: dict[str, list[str]]) -> list[str]:
    """Times of day, joined to their dates if a column beside them holds those."""
    spelt = {name: cells.with_compact_dates(column, strict=False) for name, column in texts.items()}
    dated = {name: column for name, column in spelt.items() if any(map(cells.is_date, column))}
    if len(dated) > 1:
        raise ValueError(
            f"it has times of day, and there are dates in {', '.join(dated)}. Keep one"
        )
    for column in dated.values():
        days = (re.sub(r"[T ]00:00(:00)?$", "", day) for day in column)
        return [
            f"{day} {time}" if day and time else "" for day, time in zip(days, clock, strict=True)
        ]
    return clock


def _spans(grid: Grid, name: str, texts: dict[str, list[str]]) -> np.ndarray:
    """Durations or times of day, in days. The latter are added to a column that counts the days."""
    spans = [cells.days_in(cell) for cell in texts[name]]
    if None in spans:
        raise _not_a("number", grid, name, texts[name], spans.index(None))
    times = np.array(spans, float)
    if not np.nanmax(times) < 1:
        return times
    for other in filter(_DAY.fullmatch, texts):
        days = np.array([cells.number(cell, ".") for cell in texts[other]], float)
        if (days == np.round(days)).all():
            return days + times
        if len(other) > 1:
            row = int(np.flatnonzero(days != np.round(days))[0])
            raise _not_a("whole number of days", grid, other, texts[other], row)
    if (goes_back := np.diff(times) < -0.5).any():
        raise ValueError(
            f'{grid.label}, row {grid.rows[goes_back.argmax() + 1].line}, column "{name}" seems to '
            "pass midnight. Add a column of dates or of days, or give the time since the start."
        )
    return times


def _not_a(kind: str, grid: Grid, name: str, column: list[str], index: int) -> ValueError:
    return ValueError(
        f'{grid.label}, row {grid.rows[index].line}, column "{name}" holds "{column[index]}", '
        f"which is not a {kind}. {cells.advice_for(column[index])}"
    )
