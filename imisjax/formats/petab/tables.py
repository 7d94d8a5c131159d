"""PEtab's tables, by PEtab's own rules, with errors that give file, row and column.

IDs are case-sensitive, the columns come in any order, and one column never changes how another is
read. What spreadsheets and R do to a file on saving is forgiven where it has only one meaning.
"""

import csv
import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from imisjax.formats.files import read_text
from imisjax.formats.formulas import Formula
from imisjax.formats.petab.expressions import MOST_CHARACTERS, parse
from imisjax.tables import cells

_WITH_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_NAN = ("nan", "#n/a")
"""How pandas and spreadsheets write an empty cell."""
_NOT_AVAILABLE = ("NA", "N/A", "null")
"""How R and others do. These can also be IDs."""


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]
    decimals: Mapping[str, str]
    """The decimal mark of each column whose own numbers show one."""

    def text(self, column: str, default: str | None = None, ids: Container[str] = ()) -> str:
        """With no default, the cell must be filled. One of `ids` never stands for an empty cell."""
        cell = self.cells.get(self._header(column), "")
        is_empty = cell.casefold() in ("", *_NAN) or (
            default is not None and cell in _NOT_AVAILABLE
        )
        if cell in ids or not is_empty:
            return cell
        if default is None:
            raise self.error(column, "it is empty")
        return default

    def choice(self, column: str, options: Sequence[str], default: str | None = None) -> str:
        given = self.text(column, default)
        for option in options:
            if option.casefold() == given.casefold():
                return option
        raise self.error(
            column, f'"{given}" is not supported. Use one of {", ".join(filter(None, options))}'
        )

    def number(self, column: str, default: float | None = None) -> float:
        if not (given := self.text(column, None if default is None else "")):
            return math.nan if default is None else default
        return self._number(column, given)

    def numbers(self, column: str) -> list[float]:
        return [self._number(column, part) for part in self.parts(column)]

    def parts(self, column: str, ids: Container[str] = ()) -> list[str]:
        return [part.strip() for part in self.text(column, "", ids).split(";") if part.strip()]

    def formula(
        self, column: str, known: Mapping[str, Formula], part: str | None = None
    ) -> Formula:
        given = part or self.text(column, ids=known)
        if _WITH_COMMA.fullmatch(given):
            given = repr(self._number(column, given))
        try:
            return parse(given, known)
        except ValueError as error:
            raise self.error(column, str(error)) from None

    def error(self, column: str, problem: str) -> ValueError:
        return ValueError(
            f'{self.path}, row {self.line}, column "{column}": {problem}. Correct it.'
        )

    def _header(self, column: str) -> str:
        """The header's own spelling of one of PEtab's columns."""
        if column in self.cells:
            return column
        return next((name for name in self.cells if name.casefold() == column.casefold()), column)

    def _number(self, column: str, given: str) -> float:
        if re.fullmatch(r"[+-]?inf(inity)?", given, re.IGNORECASE):
            return float(given)
        shown = self.decimals.get(self._header(column))
        marks = shown or ".," if "," in given else ".," if shown == "," else "."
        fits = {cells.number(given, mark) for mark in marks}
        found = [value for value in fits if value is not None and not math.isnan(value)]
        if len(found) > 1:
            raise self.error(column, f'the mark in "{given}" may separate decimals or thousands')
        if not found:
            raise self.error(column, f'"{given[:60]}" is not a number')
        return found[0]


def read_rows(paths: Sequence[Path], required: Sequence[str], remarks: list[str]) -> list[Row]:
    return [row for path in paths for row in _read(path, required, remarks)]


def _read(path: Path, required: Sequence[str], remarks: list[str]) -> list[Row]:
    header, body = _split(path, required[0])
    for name in required:
        if name.casefold() not in map(str.casefold, header):
            raise ValueError(f'{path} has no column "{name}". It has: {", ".join(header)}.')
    for name in filter(None, header):
        if header.count(name) > 1:
            raise ValueError(f'{path} has two columns called "{name}". Remove one.')

    # PEtab has no comments. But no ID or number starts with #, and no row has just one cell.
    needs_first = header[0].casefold() in map(str.casefold, required)
    named = {}
    for line, row in body:
        if not any(row) or row == header:
            continue
        if row[0].startswith("#") and (needs_first or not any(row[1:])):
            if any(row[1:]):
                remarks.append(f"{path.name}, row {line} starts with #, and was left out.")
            continue
        if any(row[len(header) :]):
            raise ValueError(
                f"{path}, row {line} has more cells than the header. Look for a stray tab."
            )
        padded = row + [""] * len(header)
        named[line] = {name: cell for name, cell in zip(header, padded, strict=False) if name}

    decimals = {}
    for name in filter(None, header):
        marks, _ = cells.decimal_marks(p for row in named.values() for p in row[name].split(";"))
        if len(marks) == 1:
            decimals[name] = marks.pop()
    return [Row(path, line, row, decimals) for line, row in named.items()]


def _split(path: Path, key: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, which is the first line that names the column `key`, and the numbered rows."""
    lines = re.split("\r\n|\r|\n|\x85|\u2028", read_text(path))
    pattern = re.compile(rf"""(^|[\t;,|])\s*["']?{key}["']?\s*($|[\t;,|])""", re.IGNORECASE)
    start = next((i for i, line in enumerate(lines[:100]) if pattern.search(line)), None)
    if start is None:
        raise ValueError(f'{path} has no column "{key}". Check its header, and its tabs.')
    if max(map(len, lines)) > 1.2 * MOST_CHARACTERS:
        raise ValueError(
            f"{path} has a line longer than the limit of {MOST_CHARACTERS:,} characters."
        )
    delimiter = next((mark for mark in "\t;,|" if mark in lines[start]), "\t")
    reader = csv.reader((line + "\n" for line in lines[start:]), delimiter=delimiter, strict=True)
    try:
        (_, header), *body = [
            (start + reader.line_num, [cells.tidy(cell.strip()).strip() for cell in row])
            for row in reader
        ]
    except csv.Error as error:
        line = start + reader.line_num
        raise ValueError(
            f"{path}, row {line} cannot be read ({error}). Look for a stray quote."
        ) from None
    return header, body
