"""The cells of xlsx and xls files, as their spreadsheet shows them."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from imisjax.tables.cells import Exact

XLSX = b"PK\x03\x04"
"""How such a file begins."""
XLS = b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s[^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED = re.compile(
    rb'<(?:\w+:)?c\s(?![^>]*\st="str")[^>]*?\br="([A-Z]+\d+)"[^>]*(?<!/)>\s*'
    rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)


class Page(NamedTuple):
    rows: list[list[str]]
    uncomputed: str | None = None
    """A cell that holds a formula and no value."""


def unpacked_size(raw: bytes) -> int:
    try:
        return sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    except zipfile.BadZipFile:
        return len(raw)


def read_pages(path: Path, raw: bytes) -> dict[str, Page]:
    try:
        return dict((_xlsx if raw.startswith(XLSX) else _xls)(raw))
    except Exception as error:  # Each library raises many kinds of error for a damaged file.
        raise ValueError(f"{path} is not a readable workbook. Save it as xlsx or CSV.") from error


def _xlsx(raw: bytes) -> Iterator[tuple[str, Page]]:
    import openpyxl
    from openpyxl.utils import range_boundaries

    archive = zipfile.ZipFile(io.BytesIO(raw))
    for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
        page.reset_dimensions()  # Some programs record the wrong size.
        rows = [[_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
        source = archive.read(page._worksheet_path)
        for span in _MERGED.findall(source):
            column, top, _, bottom = range_boundaries(span.decode())
            _fill_down(rows, top - 1, bottom, column - 1)
        formula = _UNCOMPUTED.search(source)
        yield page.title, Page(rows, formula[1].decode() if formula else None)


def _xls(raw: bytes) -> Iterator[tuple[str, Page]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if not re.search("[dy]", shown, re.IGNORECASE):
                return datetime.timedelta(days=cell.value)
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        is_error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if is_error else cell.value

    for page in book.sheets():
        rows = [[_text(value(cell)) for cell in row] for row in page.get_rows()]
        for top, bottom, column, _ in page.merged_cells:
            _fill_down(rows, top, bottom, column)
        yield page.name, Page(rows)


def _fill_down(rows: list[list[str]], top: int, bottom: int, column: int) -> None:
    """A cell merged over several rows belongs to each of them."""
    if top < len(rows) and column < len(rows[top]):
        for row in rows[top + 1 : bottom]:
            row += [""] * (column + 1 - len(row))
            row[column] = rows[top][column]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Exact(repr(cell).removesuffix(".0"))
    return "" if cell is None else str(cell).strip()
