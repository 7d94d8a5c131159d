"""From the rows of a file to named columns of cells. Every reader of tables goes this way."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from imisjax.tables import cells
from imisjax.tables.sources import Row, Sheet

COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")
"""Of a row's first cell. Not #N/A, #DIV/0! and their like, which are cells."""
_OPENING = 1000
"""Rows within which the header must lie."""


@dataclass(frozen=True)
class Grid:
    label: str
    names: list[str]
    rows: list[Row]
    delimiter: str | None

    @classmethod
    def of(
        cls,
        path: Path,
        sheet: Sheet,
        keys: Sequence[str],
        names: Sequence[str] | None = None,
        comment: re.Pattern[str] = COMMENT,
    ) -> Self:
        """The header is the row that has the `keys`, unless there is none and `names` are given."""
        filled = [row for row in sheet.rows if not all(map(cells.is_missing, row.cells))]
        rows = [row for row in filled if not comment.match(row.cells[0])]
        if not any(map(is_data, rows[:_OPENING])):
            raise ValueError(f"{path} has no rows of numbers. Check that it is the right file.")
        if names is None:
            names, body = _header_and_body(path, filled, rows, {key.casefold() for key in keys})
        else:
            plain = (i for i, row in enumerate(rows) if all(map(is_value, row.cells)))
            body = rows[next(plain, next(i for i, row in enumerate(rows) if is_data(row))) :]
        if not body:
            raise ValueError(f"{path} has a header but no rows. Check that it is the right file.")
        is_numbered = all(
            row.cells[0] == str(i) and len(row.cells) == len(names) + 1 and row.cells[-1]
            for i, row in enumerate(body, 1)
        )
        unnamed = [""] if is_numbered else []  # R numbers its rows, and gives that column no name.
        return cls(str(path), [*unnamed, *map(str, names)], body, sheet.delimiter)

    def without(self, is_left_out: Callable[[Row], bool]) -> Self:
        return replace(self, rows=[row for row in self.rows if not is_left_out(row)])

    def columns(self) -> dict[str, list[str]]:
        names = self.names
        for line, row in self.rows:
            # Between spaces an empty cell leaves no trace, so the cells after it would shift.
            if any(row[len(names) :]) or (self.delimiter == " " and len(row) < len(names)):
                raise ValueError(
                    f"{self.label}, row {line} has {len(row)} cells, but there are {len(names)} "
                    f"columns ({', '.join(names)}). Write NA in empty cells, and check for stray "
                    "separators, such as decimal commas in a comma-separated file."
                )
        found = {}
        for j, name in enumerate(names):
            column = [cells.tidy(row[j]) if j < len(row) else "" for _, row in self.rows]
            if name in found:
                raise ValueError(f'{self.label} has two columns called "{name}". Rename one.')
            if name or any(column):
                found[name or f"column {j + 1}"] = column
        return found

    def decimal_mark(self, columns: dict[str, list[str]], given: str | None) -> str:
        if given not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {given!r}.')
        if given:
            return given
        numeric = [c for c in columns.values() if 2 * sum(map(is_value, c[:100])) > len(c[:100])]
        required, either = cells.decimal_marks(cell for column in numeric for cell in column)
        if len(required) == 1 and not (required == {","} and self.delimiter is None):
            return required.pop()
        if required or either is None:  # Where they are mixed, the odd cells are named as text.
            return "," if required and self.delimiter == ";" else "."
        if "," in either and self.delimiter == ";":
            return ","
        if "," not in either and self.delimiter != ";":
            return "."
        raise ValueError(
            f'In {self.label}, the mark in "{either}" may separate decimals or thousands. Pass '
            'decimal="." or decimal=",".'
        )


def is_data(row: Row) -> bool:
    return any(map(cells.looks_like_data, row.cells))


def is_value(cell: str) -> bool:
    return cells.is_missing(cell) or cells.looks_like_data(cell)


def _header_and_body(
    path: Path, filled: list[Row], rows: list[Row], keys: set[str]
) -> tuple[list[str], list[Row]]:
    """`rows` are those of `filled` that are no comments."""

    def has_keys(row: Row) -> bool:
        return keys <= {cell.casefold() for cell in row.cells}

    if not any(map(has_keys, rows[:_OPENING])):
        rows = _with_commented_header(filled, rows, has_keys)
    at = _find_header(rows[:_OPENING], has_keys)
    if at is None:
        raise ValueError(
            f"{path} has no header row. Add one, or name its {len(rows[-1].cells)} columns with "
            'columns=["time", ...].'
        )
    header, *body = rows[at:]
    if body and not is_data(body[0]):  # A row of units.
        del body[0]
    return header.cells, [row for row in body if row.cells != header.cells]


def _with_commented_header(
    filled: list[Row], rows: list[Row], has_keys: Callable[[Row], bool]
) -> list[Row]:
    """NumPy and NONMEM's users write the header as a comment."""
    first = next(i for i, row in enumerate(rows) if is_data(row))
    above = []
    for line, (mark, *others) in filled[: filled.index(rows[first])]:
        above.append(Row(line, [*filter(None, [mark.lstrip("#@; ")]), *others]))
    if first and not any(map(has_keys, above)):
        return rows
    return [*(list(filter(has_keys, above)) or above)[-1:], *rows[first:]]


def _find_header(rows: list[Row], has_keys: Callable[[Row], bool]) -> int | None:
    """The row that has the keys or, failing that, the text just above the numbers."""
    holds_data = [*map(is_data, rows), False]
    keyed = [i for i, row in enumerate(rows) if has_keys(row)]
    if keyed:  # A title may mention them too.
        return next((i for i in keyed if holds_data[i + 1] and i + 1 not in keyed), keyed[0])
    widths = [sum(map(bool, row.cells)) for row in rows]
    usual = Counter(itertools.compress(widths, holds_data)).most_common(1)[0][0]
    above_data = (i for i in range(len(rows)) if holds_data[i + 1] and not holds_data[i])
    return next((i for i in above_data if widths[i] >= usual - 1), None)
