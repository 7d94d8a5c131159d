"""From rows of text to a DataFrame."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import calendar, cells
from imisjax.tables.sources import Row, Sheet, read_sheet

_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")
"""Not #N/A, #DIV/0! and their like, which are cells."""


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text, xlsx or xls, of up to 128 MiB, as people save them.

    Number columns become floats, with NaN in empty cells; text columns stay text. Dates in the
    time column become days since the first, which `attrs["origin"]` keeps.
    Where a file can be read in two ways, the error
    names the option that settles it.

    Args:
        path: The file.
        time: The column to rename to `time`, if it is not called that in some letter case.
        columns: The names of the columns of a file that has no header.
        decimal: `"."` or `","`. By default, whichever the numbers show.
        day_first: Whether 01/02/2024 is in February. By default, whichever the dates show.
        encoding: By default UTF-8, UTF-16 or UTF-32 if the file is that, or else Windows-1252.
        sheet: The sheet of a workbook that has numbers on several.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    source = read_sheet(path, encoding, sheet)
    names, rows = _header_and_body(path, source, time or "time", columns)
    texts = _by_column(path, names, rows, source.delimiter)

    clocks = [name for name in texts if name.casefold() == (time or "time").strip().casefold()]
    clock = time or "time" if (time or "time") in texts else next(iter(clocks), None)
    if time is not None and clock is None:
        raise ValueError(f'{path} has no column "{time}". Its columns are: {", ".join(texts)}.')
    decimal = decimal or _decimal_mark(path, texts, source.delimiter)

    table: dict[str, Any] = {}
    origin = None
    for name, column in texts.items():
        if name == clock:
            column = _with_dates(path, column, texts)
            table["time"], origin = _times(path, name, column, rows, decimal, day_first)
        else:  # A column called time that is not the clock steps aside.
            table["time_" if name == "time" else name] = _values(path, name, column, rows, decimal)
    frame = pd.DataFrame(table)
    if origin is not None:
        frame.attrs[calendar.ORIGIN] = origin.isoformat()
    return frame


def _is_data(row: Row) -> bool:
    return any(map(cells.looks_like_data, row.cells))


def _header_and_body(
    path: Path, source: Sheet, time: str, columns: Sequence[str] | None
) -> tuple[list[str], list[Row]]:
    filled = [row for row in source.rows if not all(map(cells.is_missing, row.cells))]
    rows = [row for row in filled if not _COMMENT.match(row.cells[0])]
    if not any(map(_is_data, rows[:1000])):
        raise ValueError(f"{path} has no rows of numbers. Check that it is the right file.")
    if columns is not None:
        plain = (i for i, row in enumerate(rows) if all(map(_is_value, row.cells)))
        first = next(plain, next(i for i, row in enumerate(rows) if _is_data(row)))
        return [str(name) for name in columns], rows[first:]

    if _is_data(rows[0]) and (above := filled.index(rows[0])):
        line, (first_cell, *others) = filled[above - 1]  # NumPy writes its header as a comment.
        rows.insert(0, Row(line, [*filter(None, [first_cell.lstrip("# ")]), *others]))
    at = _find_header(rows[:1000], time.strip().casefold())
    if at is None:
        raise ValueError(
            f"{path} has no header row. Name its {len(rows[-1].cells)} columns with "
            'columns=["time", ...].'
        )
    header, *body = rows[at:]
    if body and not _is_data(body[0]):  # A row of units.
        del body[0]
    return header.cells, [row for row in body if row.cells != header.cells]


def _find_header(rows: list[Row], time: str) -> int | None:
    """The row that names the time column or, failing that, the text just above the numbers."""
    is_data = [*map(_is_data, rows), False]
    timed = [i for i, row in enumerate(rows) if time in map(str.casefold, row.cells)]
    if timed:  # A title may mention time too.
        return next((i for i in timed if is_data[i + 1] and i + 1 not in timed), timed[0])
    widths = [sum(map(bool, row.cells)) for row in rows]
    usual = Counter(itertools.compress(widths, is_data)).most_common(1)[0][0]
    above_data = (i for i in range(len(rows)) if is_data[i + 1] and not is_data[i])
    return next((i for i in above_data if widths[i] >= usual - 1), None)


def _is_value(cell: str) -> bool:
    return cells.is_missing(cell) or cells.looks_like_data(cell)


def _by_column(
    path: Path, names: list[str], rows: list[Row], delimiter: str | None
) -> dict[str, list[str]]:
    if not rows:
        raise ValueError(f"{path} has a header but no rows. Check that it is the right file.")
    if all(
        row.cells[0] == str(i) and len(row.cells) == len(names) + 1 and row.cells[-1]
        for i, row in enumerate(rows, 1)
    ):
        names = ["", *names]  # R numbers its rows, and gives that column no name.
    for row in rows:
        # Between spaces an empty cell leaves no trace, so the cells after it would shift.
        if any(row.cells[len(names) :]) or (delimiter == " " and len(row.cells) < len(names)):
            raise ValueError(
                f"{path}, row {row.line} has {len(row.cells)} cells, but there are {len(names)} "
                f"columns ({', '.join(names)}). Write NA in empty cells, and check for stray "
                "separators, such as decimal commas in a comma-separated file."
            )
    texts = {}
    for j, name in enumerate(names):
        column = [cells.tidy(row.cells[j]) if j < len(row.cells) else "" for row in rows]
        if name in texts:
            raise ValueError(f'{path} has two columns called "{name}". Rename one.')
        if name or any(column):
            texts[name or f"column {j + 1}"] = column
    return texts


def _decimal_mark(path: Path, texts: dict[str, list[str]], delimiter: str | None) -> str:
    numeric = [c for c in texts.values() if 2 * sum(map(_is_value, c[:100])) > len(c[:100])]
    required, either = cells.decimal_marks(cell for column in numeric for cell in column)
    if len(required) == 1 and not (required == {","} and delimiter is None):
        return required.pop()
    if required or either is None:  # Where they are mixed, the odd cells are named as text.
        return "," if required and delimiter == ";" else "."
    if "," in either and delimiter == ";":
        return ","
    if "," not in either and delimiter != ";":
        return "."
    raise ValueError(
        f'In {path}, the mark in "{either}" may separate decimals or thousands. Pass decimal="." '
        'or decimal=",".'
    )


def _values(path: Path, name: str, column: list[str], rows: list[Row], decimal: str) -> Any:
    numbers = [cells.number(cell, decimal) for cell in column]
    if None not in numbers:
        return np.array(numbers, float)
    n_numbers = sum(map(cells.looks_like_data, column))
    if n_numbers < numbers.count(None) or any(cells.is_date(c) or ":" in c for c in column):
        return column
    raise _not_a_number(path, name, column, rows, numbers.index(None))


def _with_dates(path: Path, clock: list[str], texts: dict[str, list[str]]) -> list[str]:
    """Times of day, joined to their days if a column beside them holds those."""
    if not all(cells.days_in(cell) is not None for cell in clock) or not any(clock):
        return clock
    dated = [name for name, column in texts.items() if any(map(cells.is_date, column))]
    if len(dated) > 1:
        raise ValueError(f"{path} has times of day, and dates in {', '.join(dated)}. Keep one.")
    for name in dated:
        days = (re.sub(r"[T ]00:00(:00)?$", "", day) for day in texts[name])
        return [
            f"{day} {time}" if day and time else "" for day, time in zip(days, clock, strict=True)
        ]
    return clock


def _times(
    path: Path, name: str, column: list[str], rows: list[Row], decimal: str, day_first: bool | None
) -> tuple[np.ndarray, pd.Timestamp | None]:
    dated = [cells.is_date(cell) for cell in column]
    if 2 * sum(dated) <= len(column):
        spans = 2 * sum(":" in cell for cell in column) > len(column)
        numbers = [cells.days_in(cell) if spans else cells.number(cell, decimal) for cell in column]
        if None in numbers:
            raise _not_a_number(path, name, column, rows, numbers.index(None))
        times = np.array(numbers, float)
        if spans and np.nanmax(times) < 1 and (back := np.diff(times) < -0.5).any():
            raise ValueError(
                f'{path}, row {rows[back.argmax() + 1].line}, column "{name}" seems to pass '
                "midnight. Add a column of dates, or give the time since the start."
            )
        return times, None
    for i, cell in enumerate(column):
        if not dated[i] and not cells.is_missing(cell):
            raise _not_a_number(path, name, column, rows, i, "date")
    try:
        dates = cells.dates(column, day_first)
        return calendar.days_from(dates.min(), dates), dates.min()
    except ValueError as error:
        raise ValueError(f'{path}, column "{name}": {error}.') from None


def _not_a_number(
    path: Path, name: str, column: list[str], rows: list[Row], index: int, kind: str = "number"
) -> ValueError:
    return ValueError(
        f'{path}, row {rows[index].line}, column "{name}" holds "{column[index]}", which is not '
        f"a {kind}. {cells.advice_for(column[index])}"
    )
