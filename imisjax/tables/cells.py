"""Numbers and dates, as people spell them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", "."}
)

_TIDY = str.maketrans({"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"([T ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(Z|UTC|[+-]\d\d:?\d\d)?)?"
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2\d\d(\d\d)?\b")
_DATE = re.compile(
    rf"(\d{{4}}[/.-]\d\d?[/.-]\d\d?|\d\d?[/.-]\d\d?[/.-]\d\d(\d\d)?"
    rf"|\d\d?[ -]{_MONTH}[ -]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_YEAR_AND_PART = re.compile(r"(18|19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_SPAN = re.compile(
    r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE
)
_BOUND = re.compile(r"[<>≤≥]=?\s*\S+|(?i:blo?q|bdl|lod|l?loq|nd)")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "," if decimal == "." else r"\."
    mark = re.escape(decimal)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}({mark}\d*)?|{mark}\d+)([eEdD][+-]?\d+)?")


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


class Exact(str):
    """A number that a workbook holds as one, so that no decimal mark applies to it."""


def tidy(cell: str) -> str:
    """With plain minus signs and spaces, and without the quote that marks text in a spreadsheet."""
    if isinstance(cell, Exact):
        return cell
    return (cell if cell.isascii() else cell.translate(_TIDY)).removeprefix("'")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def looks_like_data(cell: str) -> bool:
    cell = tidy(cell)
    return (
        any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
        or is_date(cell)
        or _SPAN.fullmatch(cell) is not None
    )


def number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is empty, and None if it is text."""
    if isinstance(cell, Exact) or cell.casefold() in ("inf", "infinity", "∞"):
        return float(cell.replace("∞", "inf"))
    if _NUMBER[decimal].fullmatch(cell):
        for mark in " '" + ",."[decimal == ","]:
            cell = cell.replace(mark, "")
        return float(cell.replace(",", ".").lower().replace("d", "e"))
    return np.nan if is_missing(cell) else None


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell requires, and a cell such as 1,234 that allows either."""
    required = set()
    either = None
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, Exact):
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                required.add(fits[0])
            elif fits and (either is None or "," in cell):
                either = cell
    return required, either


def with_compact_dates(cells: list[str], strict: bool = True) -> list[str]:
    """With 2024-01-31 for 20240131, if every cell is such a date.

    If `strict`, it raises ValueError for months or weeks such as 202412 and 202501.
    """
    filled = [cell for cell in cells if not is_missing(cell)]
    if filled and all(map(_COMPACT_DATE.fullmatch, filled)):
        return [c if is_missing(c) else f"{c[:4]}-{c[4:6]}-{c[6:]}" for c in cells]
    if strict and all(map(_YEAR_AND_PART.fullmatch, filled)) and len({c[:4] for c in filled}) > 1:
        raise ValueError(
            f"{filled[0]} looks like a year with its month or week, which is no even count. Write "
            "dates, such as 2024-01-31"
        )
    return cells


def dates(cells: list[str], day_first: bool | None) -> pd.Series:
    """Raises ValueError if day and month could be read in either order."""
    pairs = [m for m in map(_DAY_OR_MONTH_FIRST.match, cells) if m]
    if pairs:
        could_lead = {
            True: all(int(m[3]) <= 12 for m in pairs),
            False: all(int(m[1]) <= 12 for m in pairs),
        }
        if day_first is None and all(could_lead.values()) and pairs[0][2] != ".":
            raise ValueError(
                f'"{pairs[0][0]}" may have the day or the month first. Pass day_first=True or '
                "False, or write dates as 2024-01-31"
            )
        day_first = could_lead[True] if day_first is None else day_first
        if not could_lead[day_first]:
            raise ValueError("the dates mix orders of day and month. Write them as 2024-01-31")
    # Each spelling is read apart, since pandas would apply day_first to 2024-03-01 as well.
    texts = pd.Series([None if is_missing(cell) else cell for cell in cells], dtype=object)
    ordered = np.array([bool(_DAY_OR_MONTH_FIRST.match(cell)) for cell in cells])
    zoned = any(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d)$", cell) for cell in cells)
    parts = [
        pd.to_datetime(texts[rows], format="mixed", dayfirst=first, utc=True)
        for rows, first in ((ordered, bool(day_first)), (~ordered, False))
        if rows.any()
    ]
    found = pd.concat(parts).sort_index()
    return found if zoned else found.dt.tz_localize(None)


def days_in(cell: str) -> float | None:
    """A duration or a time of day, such as 36:00 or 9:30 pm, in days. None for any other text."""
    if (match := _SPAN.fullmatch(cell)) is None:
        return np.nan if is_missing(cell) else None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[:4])
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "pm")
    return days + (hours + minutes / 60 + seconds / 3600) / 24


def is_bound(cell: str) -> bool:
    """Such as <0.5 or BLQ: a reading beyond an instrument's range."""
    return _BOUND.fullmatch(cell.strip()) is not None


def advice_for(cell: str) -> str:
    if not is_bound(cell):
        return "Correct it, or leave the cell empty."
    return (
        "For a censored reading, write the limit itself, mark the row in a column of 0 and 1, "
        "pass that column in by_row=, and observe it with dist.LeftCensoredDistribution or "
        "dist.RightCensoredDistribution."
    )
