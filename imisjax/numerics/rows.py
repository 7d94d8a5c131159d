"""Dataclasses whose fields are arrays with a row for each item."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np


class Rows:
    """`table[rows]` picks rows, and `+` joins tables."""

    @property
    def _columns(self) -> list[np.ndarray]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> Self:
        return type(self)(*(column[rows] for column in self._columns))

    def __setitem__(self, rows: slice | np.ndarray, other: Self) -> None:
        for column, new in zip(self._columns, other._columns, strict=True):
            column[rows] = new

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(table._columns for table in tables), strict=True)))


def concatenated(parts: Sequence[Any]) -> Any:
    """Array by array, for tuples of arrays however nested."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
