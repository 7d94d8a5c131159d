"""From the bytes of a file to rows of text."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from imisjax.tables import workbooks
from imisjax.tables.cells import looks_like_data

MAX_BYTES = 128 * 2**20

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_COMMENT = re.compile(r"\s*([#;@]|C )")
"""Of a line that may be a comment in one reader or another. A quote in it ends with the line."""


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str | None
    """A space for any whitespace, and None for a workbook."""


def read_sheet(path: Path, encoding: str | None, sheet: str | None) -> Sheet:
    """The rows that hold anything, with every cell trimmed."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a CSV, text or xlsx file in it.")
    _require_size(path, path.stat().st_size)
    with open(path, "rb") as file:
        raw = file.read(MAX_BYTES + 1)  # A pipe reports no size.
    _require_size(path, len(raw))
    if raw.startswith((workbooks.XLSX, workbooks.XLS)):
        return Sheet(_workbook_rows(path, raw, sheet), None)

    text = decode(path, raw, encoding)
    if re.search("[\x00-\x08]", text[:4096]):
        raise ValueError(f"{path} is not text or an xlsx workbook. Save it as CSV or xlsx.")
    lines = re.split("\r\n|\r|\n|\x85|\u2028", text)
    try:
        opening = [line for line in lines[:2000] if line.strip()][:200]
        delimiter = max("\t;,| ", key=lambda delimiter: _score(_split(opening, delimiter)))
        rows = _split(lines, delimiter)
        if '"' in text:
            _require_closed_quotes(_split([*lines, "end"], delimiter), delimiter)
        return Sheet(rows, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read ({error}). Look for an unclosed quote.") from None


def _require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB. Thin the rows, or "
            "read it with pandas and pass the DataFrame."
        )


def decode(path: Path, raw: bytes, encoding: str | None = None) -> str:
    """Digits are the same in every code page, so a wrong guess can only misspell a name."""
    among = [encoding] if encoding else _ENCODINGS
    found = charset_normalizer.from_bytes(raw, cp_isolation=among, threshold=math.inf).best()
    if found is None:
        raise ValueError(f"{path} is not valid {encoding}. Pass encoding=, or save it as UTF-8.")
    return str(found).lstrip("\ufeff").rstrip("\x1a")


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows: list[Row] = []

    def fed() -> Iterator[str]:
        for number, line in enumerate(lines):
            begins_a_row = number == (rows[-1].line if rows else 0)
            is_comment = begins_a_row and _COMMENT.match(line) and not line.startswith(delimiter)
            yield (line.replace('"', "") if is_comment and line.count('"') % 2 else line) + "\n"

    reader = csv.reader(fed(), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        rows.append(Row(reader.line_num, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def _require_closed_quotes(rows: list[Row], delimiter: str) -> None:
    """A stray quote swallows the rows after it. The last row is an extra one, "end"."""
    if rows[-1].cells != ["end"]:
        raise csv.Error("a quoted cell runs to the end of the file")
    for line, cells in rows:
        for inner in (part for cell in cells for part in cell.split("\n")[1:]):
            values = [part.strip() for part in inner.split(delimiter)]
            if 2 * sum(map(looks_like_data, values)) >= max(len(values), 4):
                raise csv.Error(f"a quoted cell that ends in row {line} holds rows of data")


def _score(rows: list[Row]) -> tuple[bool, float]:
    """The right delimiter leaves the most of the text in cells that read as numbers or dates."""
    rows = [row for row in rows if any(char.isdigit() for cell in row.cells for char in cell)]
    cells = [cell for row in rows for cell in row.cells if cell]
    read = sum(len(cell) + 1 for cell in cells if looks_like_data(cell))
    splits = 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)
    return splits and read > 0, read / max(1, sum(len(cell) + 1 for cell in cells))


def _workbook_rows(path: Path, raw: bytes, sheet: str | None) -> list[Row]:
    _require_size(path, workbooks.unpacked_size(raw))
    pages = workbooks.read_pages(path, raw)
    if sheet is not None and sheet not in pages:
        raise ValueError(f'{path} has no sheet "{sheet}". It has: {", ".join(pages)}.')
    filled = {
        title: page
        for title, page in pages.items()
        if sheet in (None, title)
        and (page.uncomputed or any(any(map(looks_like_data, row)) for row in page.rows[:200]))
    }
    if len(filled) > 1:
        raise ValueError(f"{path} has numbers on the sheets {', '.join(filled)}. Pass sheet=.")
    for page in filled.values():
        if page.uncomputed:
            raise ValueError(
                f"{path}, cell {page.uncomputed} holds a formula with no stored value. Open the "
                "workbook in a spreadsheet and save it, so that its formulas are worked out."
            )
        return [Row(line, cells) for line, cells in enumerate(page.rows, 1) if any(cells)]
    return []
