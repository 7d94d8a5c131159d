"""Equations that are linear, with constant rates between stops, and their exact solution.

For y' = A y + b, a step of any length h adds phi(hA) h y', where phi(z) = (exp(z) - 1) / z. That is
found by scaling and squaring, with no branch. The approximant has one pole and is L-stable, so on
the whole negative axis it is within 1e-12 of exp. Only a mode that grows or turns for tens of
radians needs shorter steps, and the error that is returned shows that.
"""

from collections.abc import Callable
from typing import Any

from numpy.polynomial import Polynomial

from imisjax.solving.native import sparse
from imisjax.solving.native.graph import Function, Node
from imisjax.solving.native.sparse import Matrix
from imisjax.solving.steps import Method, Parts, Step, combine

MOST_STATES = 10
"""The code grows with the cube."""
MOST_READINGS = 256
"""Of one experiment. Each costs a step, so more are better read from an interpolant."""
_SQUARINGS = 10
_POLE = 0.5728160624821349
"""The root of a Laguerre polynomial that makes the approximant vanish at infinity."""
_V = Polynomial([0, 1])
_X = _V - _POLE * _V**2 + _POLE**2 * _V**3 - _POLE**3 * _V**4
_SERIES = (_X + _X**2 / 2 + _X**3 / 6 + _X**4 / 24).coef[1:5].tolist()
"""exp(x) - 1, in powers of v = x / (1 - pole x) from the first."""
_ERROR = 0.03
"""Times the fifth power."""


def is_linear(slope: Function, n_states: int) -> bool:
    """Whether it is of the first degree in the states, and does not read the time."""
    time, *states = slope.inputs[: 1 + n_states]
    degree: dict[Any, int] = {time: 2} | dict.fromkeys(states, 1)
    for node in slope.nodes:
        of = [degree.get(arg, 0) if type(arg) is Node else 0 for arg in node.args]
        if node.op == "mul":
            degree[node] = sum(of)
        elif node.op in ("add", "sub", "neg") or (node.op == "select" and not of[0]):
            degree[node] = max(of)
        elif node.op == "div" and not of[1]:
            degree[node] = of[0]
        elif any(of):
            degree[node] = 2
    return all(degree.get(output, 0) <= 1 for output in slope.outputs)


def _product(left: Matrix, right: Matrix) -> Matrix:
    rows: Matrix = [{} for _ in left]
    for row, entries in zip(rows, left, strict=True):
        for k, entry in entries.items():
            for j, other in right[k].items():
                row[j] = row.get(j, 0.0) + entry * other
    return rows


def _plus(matrix: Matrix, diagonal: float) -> Matrix:
    return [row | {i: row.get(i, 0.0) + diagonal} for i, row in enumerate(matrix)]


def _scaled(matrix: Matrix, factor: Any) -> Matrix:
    return [{j: factor * entry for j, entry in row.items()} for row in matrix]


def _exact(xp: Any, field: Any, time: Callable[[float], Any], h: Any, y: Parts) -> Step:
    n = len(y)
    short = h * 2.0**-_SQUARINGS
    slope, jacobian = field.slope_and_jacobian(time(0), y)
    x = _scaled(jacobian, short)
    solve, pivots = sparse.factorise(_plus(_scaled(x, -_POLE), 1.0), field.model.order)
    columns = [solve([row.get(j, 0.0) for row in x]) for j in range(n)]
    v = [
        {j: own[i] for j, own in enumerate(columns) if type(own[i]) is Node or own[i]}
        for i in range(n)
    ]

    series: Matrix = [{i: _SERIES[-1]} for i in range(n)]
    for coefficient in _SERIES[-2::-1]:
        series = _plus(_product(v, series), coefficient)
    # The exponential less the identity, which keeps its digits however short the step.
    growth = _product(v, series)
    change = sparse.times(series, solve(xp.scaled(short, slope)))
    for _ in range(_SQUARINGS):
        doubling = _plus(growth, 2.0)
        change = sparse.times(doubling, change)
        growth = _product(doubling, growth)

    end = combine([1.0], [change], y)
    error = solve(xp.scaled(_ERROR * h, field(time(1), end)))
    for _ in range(4):
        error = sparse.times(v, error)
    is_sound: Any = True
    for pivot in pivots:
        is_sound = is_sound & (pivot > 0.5)
    return Step(end, error, [], is_sound)


EXACT = Method("exact", _exact, 4, (), is_exact=True)
