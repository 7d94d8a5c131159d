"""From the bytes of a file to rows of text."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

from imisjax.tables import workbooks
from imisjax.tables.cells import looks_like_data

MAX_BYTES = 128 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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

    text = decode(path, raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if re.search("[\x00-\x08]", text[:4096]):
        raise ValueError(f"{path} is not text or an xlsx workbook. Save it as CSV or xlsx.")
    lines = re.split("\r\n|\r|\n|\x85|\u2028", text)
    try:
        opening = [line for line in lines[:2000] if line.strip()][:200]
        delimiter = max("\t;,| ", key=lambda delimiter: _score(_split(opening, delimiter)))
        rows = _split(lines, delimiter)
        # An unclosed quote would swallow the rest of the file, this extra line included.
        if '"' in text and _split([*lines, "end"], delimiter)[-1].cells != ["end"]:
            raise csv.Error("a quoted cell runs to the end of the file")
        return Sheet(rows, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read ({error}). Look for an unclosed quote.") from None


def _require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB. Thin the rows, or "
            "read it with pandas and pass the DataFrame."
        )


def decode(path: Path, raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    opening = raw[:1024]
    if encoding is None and 4 * opening.count(0) > len(opening):
        encoding = "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
    if encoding is None and re.search(rb"[\xc2-\xc5][\x80-\xbf]|^\xef\xbb\xbf", raw):
        return raw.decode("utf-8", "replace")  # UTF-8, although it may hold a stray byte.
    # Digits are the same in every code page, so a wrong guess can only misspell a name.
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(attempt)
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is not valid {encoding}. Pass encoding=, or save it as UTF-8.")


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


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
