"""NONMEM's event records as columns of numbers, with errors that give row and column."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import cells, labels
from imisjax.tables.grid import Grid, is_data, is_value
from imisjax.tables.sources import Row, read_sheet

_COMMENT = re.compile(r"[#;@]")
_C = re.compile(r"C([\W\d]|$)", re.IGNORECASE)
"""Of a row's first cell: NONMEM's usual IGNORE characters, and its own comment mark."""


class Records:
    """Columns go by their names in capitals. `renamed` maps NONMEM's names to the table's."""

    def __init__(
        self,
        source: Any,
        renamed: Mapping[str, str],
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> None:
        own = {_name(item): _name(name) for item, name in renamed.items()}
        if isinstance(source, str | os.PathLike):
            keys = [own.get(item, item) for item in ("ID", "TIME")]
            grid = _of_file(Path(source), keys, encoding, sheet)
        elif isinstance(source, Mapping | pd.DataFrame):
            grid = _of_table(source, own.get("ID", "ID"))
        else:
            raise TypeError(f"Pass a file's path or a DataFrame, not a {type(source).__name__}.")
        grid = grid.without(lambda row: not is_data(row))
        grid = grid.without(_is_marked(grid, own.get("ID", "ID"), own.get("TIME", "TIME")))
        if not grid.rows:
            raise ValueError(f"{grid.label} has no records. Check that it is the right file.")
        self.label = grid.label
        self._lines = [row.line for row in grid.rows]

        columns = grid.columns()
        self._decimal = grid.decimal_mark(columns, decimal)
        self._cells = {_name(name): column for name, column in columns.items()}
        if len(self._cells) < len(columns):
            names = list(map(_name, columns))
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f'{self.label} has two columns called "{twice}". Rename one.')
        self.require(*own.values())
        self._cells |= {item: self._cells[name] for item, name in own.items()}
        self._taken = set(own.values()) - own.keys()

    def __contains__(self, name: str) -> bool:
        return _name(name) in self._cells

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def names(self) -> list[str]:
        """Without those that stand for one of NONMEM's."""
        return [name for name in self._cells if name not in self._taken]

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self:
                raise ValueError(
                    f'{self.label} has no column "{name}". It has: {", ".join(self._cells)}. If '
                    f'one of those is meant, say so with columns={{"{name}": ...}}.'
                )

    def error(self, row: Any, name: str, problem: str) -> ValueError:
        return ValueError(f'{self.label}, row {self._lines[int(row)]}, column "{name}": {problem}.')

    def refuse(self, rows: np.ndarray, name: str, problem: str) -> None:
        """If any of `rows` is marked. `problem` may hold {} for the cell."""
        for row in np.flatnonzero(rows):
            raise self.error(row, name, problem.replace("{}", self.labels(name)[row]))

    def labels(self, name: str) -> list[str]:
        """The column as text, with 7.0 as 7, and "" in an empty cell."""
        column = self._cells.get(_name(name), [""] * len(self))
        return ["" if cells.is_missing(cell) else labels.label_of(cell) for cell in column]

    def numbers(self, name: str, empty: float = np.nan, rows: Any = True) -> np.ndarray:
        """Only `rows` are read."""
        found = np.full(len(self), empty)
        column = self._cells.get(_name(name))
        for row in np.flatnonzero(np.broadcast_to(rows, len(self))) if column else ():
            text = column[row]  # type: ignore[index]
            is_infinite = re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE)
            number = float(text) if is_infinite else cells.number(text, self._decimal)
            if number is None:
                advice = "Give the time as a number" if ":" in text else "Correct it"
                raise self.error(row, name, f'"{text[:40]}" is not a number. {advice}')
            found[row] = empty if np.isnan(number) else number
        return found


def _of_file(path: Path, keys: list[str], encoding: str | None, sheet: str | None) -> Grid:
    source = read_sheet(path, encoding, sheet)
    if source.delimiter == " ":  # NONMEM takes commas and spaces alike.
        lines = ((line, " ".join(row).removeprefix("$INPUT ")) for line, row in source.rows)
        rows = [Row(line, re.split(r"\s*,\s*|\s+", text)) for line, text in lines]
        source = source._replace(rows=rows)
    return Grid.of(path, source, keys, comment=_COMMENT)


def _of_table(table: Any, subject: str) -> Grid:
    frame = pd.DataFrame(table)
    columns = [
        labels.labels_of(table, name, column) if _name(str(name)) == subject else map(_text, column)
        for name, column in frame.items()
    ]
    rows = [Row(line, list(row)) for line, row in enumerate(zip(*columns, strict=True), 1)]
    kept = [row for row in rows if not _COMMENT.match(row.cells[0])]
    return Grid("The table", list(map(str, frame)), kept, None)


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return (
        cells.Exact(float(cell)) if isinstance(cell, int | float | np.number) else str(cell).strip()
    )


def _is_marked(grid: Grid, subject: str, time: str) -> Callable[[Row], bool]:
    """A test for a C: in the column of that name, or at the start of a row where it is no label."""
    names = list(map(_name, grid.names))
    others = [row.cells[0] for row in grid.rows if not _C.match(row.cells[0])]
    holds_labels = not others or not all(map(is_value, others))

    def cell(row: Row, name: str) -> str:
        return row.cells[names.index(name)] if name in names[: len(row.cells)] else ""

    def is_marked(row: Row) -> bool:
        first = row.cells[0]
        if cell(row, "C").upper() == "C":
            return True
        if not _C.match(first):
            return False
        is_a_record = cells.looks_like_data(cell(row, time)) and not any(row.cells[len(names) :])
        if holds_labels and names[0] != "C":
            return not is_a_record
        if is_a_record and names[0] == subject and first.split()[0].upper() != "C":
            raise ValueError(
                f'{grid.label}, row {row.line}: "{first}" may be a subject, or a record that is '
                "marked as a comment. Start a comment with #, or give the subject a number."
            )
        return True

    return is_marked


def _name(cell: str) -> str:
    return cells.tidy(cell).strip().lstrip("#@\ufeff ").upper()
