"""PEtab's tables, however they were saved, with errors that give file, row and column."""

import csv
import math
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

from imisjax.formats.files import read_text
from imisjax.formats.formulas import Formula
from imisjax.formats.petab.expressions import MOST_CHARACTERS, parse
from imisjax.tables import cells

_WITH_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]
    decimal: str | None
    """The file's decimal mark, if its numbers show it."""

    def text(self, column: str, default: str | None = None) -> str:
        """A column's name matches in any letter case. With no default, the cell must be filled."""
        cell = self.cells.get(column)
        if cell is None:
            cell = next((v for k, v in self.cells.items() if k.casefold() == column.casefold()), "")
        if cell.casefold() not in ("", "nan", "#n/a") and (
            default is None or cell not in ("NA", "N/A", "null")
        ):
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

    def parts(self, column: str) -> list[str]:
        return [part.strip() for part in self.text(column, "").split(";") if part.strip()]

    def formula(self, column: str, known: Container[str], part: str | None = None) -> Formula:
        given = part or self.text(column)
        try:
            return parse(
                repr(self._number(column, given)) if _WITH_COMMA.fullmatch(given) else given, known
            )
        except ValueError as error:
            raise (
                error if str(self.path) in str(error) else self.error(column, str(error))
            ) from None

    def error(self, column: str, problem: str) -> ValueError:
        return ValueError(
            f'{self.path}, row {self.line}, column "{column}": {problem}. Correct it.'
        )

    def _number(self, column: str, given: str) -> float:
        if re.fullmatch(r"[+-]?inf(inity)?", given, re.IGNORECASE):
            return float(given)
        fits = {
            cells.number(given, mark)
            for mark in self.decimal or ("." if "," not in given else ".,")
        }
        found = [value for value in fits if value is not None and not math.isnan(value)]
        if len(found) > 1:
            raise self.error(column, f'the mark in "{given}" may separate decimals or thousands')
        if not found:
            raise self.error(column, f'"{given[:60]}" is not a number')
        return found[0]


def read_rows(paths: Sequence[Path], required: Sequence[str]) -> list[Row]:
    return [row for path in paths for row in _read(path, required)]


def _read(path: Path, required: Sequence[str]) -> list[Row]:
    lines = re.split("\r\n|\r|\n|\x85|\u2028", read_text(path))
    key = re.compile(rf"""(^|[\t;,|])\s*["']?{required[0]}["']?\s*($|[\t;,|])""", re.IGNORECASE)
    start = next((i for i, line in enumerate(lines[:100]) if key.search(line)), None)
    if start is None:
        raise ValueError(f'{path} has no column "{required[0]}". Check its header, and its tabs.')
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
    for name in required:
        if name.casefold() not in map(str.casefold, header):
            raise ValueError(f'{path} has no column "{name}". It has: {", ".join(header)}.')
    for name in filter(None, header):
        if header.count(name) > 1:
            raise ValueError(f'{path} has two columns called "{name}". Remove one.')

    body = [(line, row) for line, row in body if any(row) and row != header and row[0][:1] != "#"]
    marks, _ = cells.decimal_marks(
        part for _, row in body for cell in row for part in cell.split(";")
    )
    rows = []
    for line, row in body:
        if any(row[len(header) :]):
            raise ValueError(
                f"{path}, row {line} has more cells than the header. Look for a stray tab."
            )
        named = {name: cell for name, cell in zip(header, row, strict=False) if name}
        rows.append(Row(path, line, named, next(iter(marks)) if len(marks) == 1 else None))
    return rows
