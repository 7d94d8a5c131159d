"""Labels that look like numbers, such as 007 and 1.10, whose spelling matters."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from imisjax.tables import cells

SPELLINGS = "spellings"
"""The key in `DataFrame.attrs` of JSON that gives, by column, how a file spelt its numbers."""
_WHOLE = re.compile(r"-?\d+[.,]0*|-?\d(\.\d+)?[eE]\+\d+")


def label_of(cell: Any) -> str:
    """With 7.0 and 7.0000E+00 as 7, and an empty cell as ""."""
    if pd.isna(cell):
        return ""
    text = str(cell).strip()
    if _WHOLE.fullmatch(text) and (number := float(text.replace(",", "."))).is_integer():
        return str(int(number))
    return text


def repeats(column: Sequence[str]) -> bool:
    """As a column of subjects or groups does."""
    return 2 * len(set(column)) <= len(column)


def mixes_numbers_and_words(column: Sequence[str]) -> bool:
    """As labels may. A word among measurements is a slip, or a censored reading."""
    words = Counter(c for c in column if not (cells.looks_like_data(c) or cells.is_missing(c)))
    return repeats(column) and all(n > 1 and not cells.is_bound(word) for word, n in words.items())


def odd_spellings(column: Sequence[str], numbers: Sequence[Any]) -> dict[str, str | None]:
    """For each number that was not spelt plainly, its spelling; None if it had several."""
    found: dict[str, set[str]] = {}
    for cell, number in set(zip(column, numbers, strict=True)):
        if label := label_of(number):
            found.setdefault(label, set()).add(label_of(cell))
    odd = {label: own for label, own in found.items() if own != {label}}
    return {label: None if len(own) > 1 else min(own) for label, own in sorted(odd.items())}


def labels_of(table: Any, name: Any, column: Any) -> list[str]:
    """A table's column as text, spelt as in its file."""
    spellings = json.loads(getattr(table, "attrs", {}).get(SPELLINGS, "{}")).get(str(name), {})
    found = [spellings.get(label, label) for label in map(label_of, column)]
    if None in found:
        raise ValueError(
            f"The file spelt {label_of(list(column)[found.index(None)])} in several ways in the "
            f'column "{name}", which may be several labels. Read it with labels=["{name}"].'
        )
    return found
