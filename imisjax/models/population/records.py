"""A file of NONMEM's event records as columns of numbers, with errors that give row and column."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import cells
from imisjax.tables.sources import read_sheet

_COMMENT = re.compile(r"[#;@]|C(\W|$)", re.IGNORECASE)
"""Of a row's first cell: NONMEM's usual IGNORE characters, and its own comment mark."""


class Records:
    """Columns are known by their names in capitals."""

    def __init__(self, source: Any) -> None:
        self._decimal = "."
        if isinstance(source, str | os.PathLike):
            self.label = str(source)
            header, self.lines, rows = self._read(Path(source))
        elif isinstance(source, Mapping | pd.DataFrame):
            frame, self.label = pd.DataFrame(source), "The table"
            header, rows = list(map(str, frame)), frame.to_numpy(object).tolist()
            kept = [i for i, row in enumerate(rows) if not _COMMENT.match(str(row[0]))]
            self.lines, rows = [i + 1 for i in kept], [rows[i] for i in kept]
        else:
            raise TypeError(f"Pass a file's path or a DataFrame, not a {type(source).__name__}.")
        names = [_name(name) for name in header]
        for name in filter(None, names):
            if names.count(name) > 1:
                raise ValueError(f'{self.label} has two columns called "{name}". Rename one.')
        if not rows:
            raise ValueError(f"{self.label} has no records. Check that it is the right file.")
        self._cells = {name: [row[j] for row in rows] for j, name in enumerate(names) if name}

    def __contains__(self, name: str) -> bool:
        return _name(name) in self._cells

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return list(self._cells)

    def error(self, row: Any, name: str, problem: str) -> ValueError:
        return ValueError(f'{self.label}, row {self.lines[int(row)]}, column "{name}": {problem}.')

    def refuse(self, rows: np.ndarray, name: str, problem: str) -> None:
        """If any of `rows` is marked. `problem` may hold {} for the cell."""
        for row in np.flatnonzero(rows):
            raise self.error(row, name, problem.replace("{}", self.labels(name)[row]))

    def labels(self, name: str) -> list[str]:
        """The column as text, with 7.0 as 7, and "" in an empty cell."""
        found = []
        for cell in self._cells.get(_name(name), [""] * len(self)):
            text = "" if pd.isna(cell) else cells.tidy(str(cell).strip())
            found.append("" if cells.is_missing(text) else re.sub(r"^(-?\d+)[.,]0*$", r"\1", text))
        return found

    def numbers(self, name: str, empty: float = np.nan, rows: Any = True) -> np.ndarray:
        """Only `rows` are read."""
        found, wanted = np.full(len(self), empty), np.broadcast_to(rows, len(self))
        cell: Any
        for row, cell in enumerate(self._cells.get(_name(name), ())):
            if not wanted[row] or pd.isna(cell):
                continue
            if isinstance(cell, str):
                text = cells.tidy(cell if isinstance(cell, cells.Exact) else cell.strip())
                is_infinite = re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE)
                cell = float(text) if is_infinite else cells.number(text, self._decimal)
            if not isinstance(cell, int | float | np.number):
                text = self.labels(name)[row]
                advice = "Give the time as a number" if ":" in text else "Correct it"
                raise self.error(row, name, f'"{text[:40]}" is not a number. {advice}')
            found[row] = empty if np.isnan(cell) else cell
        return found

    def _read(self, path: Path) -> tuple[list[str], list[int], list[list[str]]]:
        sheet = read_sheet(path, None, None)
        rows, delimiter = sheet.rows, sheet.delimiter
        if delimiter == " ":  # NONMEM takes commas and spaces alike.
            rows = [r._replace(cells=re.split(r"\s*,\s*|\s+", " ".join(r.cells))) for r in rows]
        is_header = ({"ID", "TIME"} <= set(map(_name, row.cells)) for row in rows[:1000])
        found = [i for i, is_one in enumerate(is_header) if is_one]
        if not found:
            raise ValueError(f"{path} has no header that names ID and TIME. Add one.")
        # A comment above the header may name them too.
        at = next(
            (i for i in found if i + 1 not in found and _has_numbers(rows[i + 1 :])), found[0]
        )
        header = rows[at].cells[delimiter == " " and rows[at].cells[0] in ("#", "@", "$INPUT") :]
        body = [
            row
            for row in rows[at + 1 :]
            if not _COMMENT.match(row.cells[0]) and any(map(cells.looks_like_data, row.cells))
        ]
        for line, row in body:
            if any(row[len(header) :]) or (delimiter == " " and len(row) < len(header)):
                raise ValueError(
                    f"{path}, row {line} has {len(row)} cells, but there are {len(header)} "
                    "columns. Write . in empty cells, and look for a stray separator."
                )
        marks = cells.decimal_marks(cell for row in body for cell in row.cells)
        if marks[0] == {","} or (delimiter == ";" and not marks[0] and "," in (marks[1] or "")):
            self._decimal = ","
        padding = [""] * len(header)
        return header, [row.line for row in body], [[*row.cells, *padding] for row in body]


def _has_numbers(rows: list[Any]) -> bool:
    return any(any(map(cells.looks_like_data, row.cells)) for row in rows[:3])


def _name(cell: str) -> str:
    return cells.tidy(cell).strip().lstrip("#@\ufeff ").upper()
