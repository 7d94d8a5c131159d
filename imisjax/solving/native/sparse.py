"""A sparse LU factorisation, written out once in an order that makes little fill."""

from collections.abc import Callable, Sequence
from typing import Any

from imisjax.solving.native.graph import Unsupported, make

Matrix = list[dict[int, Any]]
"""For each row, its entries that are not zero, by column."""
_MOST_UPDATES = 120_000


def elimination_order(pattern: Sequence[Any]) -> list[int]:
    """Diagonal pivots by Markowitz's rule: each time, the one that updates the fewest entries."""
    rows = {i: set(row) - {i} for i, row in enumerate(pattern)}
    columns: dict[int, set[int]] = {i: set() for i in rows}
    for i, row in rows.items():
        for j in row:
            columns[j].add(i)
    order = []
    updates = 0
    while rows:
        order.append(k := min(rows, key=lambda i: len(rows[i]) * len(columns[i])))
        right = rows.pop(k)
        below = columns.pop(k)
        if (updates := updates + len(right) * len(below)) > _MOST_UPDATES:
            raise Unsupported("its Jacobian is too large and dense to write out")
        for i in below:
            rows[i] = (rows[i] | right) - {i, k}
        for j in right:
            columns[j] = (columns[j] | below) - {j, k}
    return order


def factorise(
    matrix: Matrix, order: Sequence[int]
) -> tuple[Callable[[list[Any]], list[Any]], list[Any]]:
    """A function that solves with `matrix`, and the pivots."""
    rank = {k: place for place, k in enumerate(order)}
    lower: dict[int, dict[int, Any]] = {}
    upper: dict[int, dict[int, Any]] = {}
    inverse = dict[int, Any]()
    pivots = []
    for i in order:  # A row at a time, so that few values are alive at once.
        row = dict(matrix[i])
        lower[i] = {}
        for k in order[: rank[i]]:
            if k in row:
                lower[i][k] = factor = row.pop(k) * inverse[k]
                for j, entry in upper[k].items():
                    row[j] = row.get(j, 0.0) - factor * entry
        pivots.append(row.pop(i))
        inverse[i] = make("div", 1.0, pivots[-1])
        upper[i] = row

    def solve(right: list[Any]) -> list[Any]:
        x = list(right)
        for i in order:
            for k, factor in lower[i].items():
                x[i] = x[i] - factor * x[k]
        for i in reversed(order):
            for j in sorted(upper[i], key=lambda j: -rank[j]):
                x[i] = x[i] - upper[i][j] * x[j]
            x[i] = x[i] * inverse[i]
        return x

    return solve, pivots


def times(matrix: Matrix, vector: Sequence[Any]) -> list[Any]:
    return [sum((entry * vector[j] for j, entry in row.items()), 0.0) for row in matrix]
