"""One step of each of our two methods.

A state here is a list of parts, and `xp` supplies the few operations that Python's operators
lack. The parts are JAX arrays for one engine and expression nodes for another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import Polynomial

Parts = list[Any]


class Linearisation(NamedTuple):
    slope: Parts
    drift: Parts
    """The slope's derivative in time."""
    flux: Callable[[Parts], Parts]
    """Sizes of the states -> |J| times them: the size of the terms that make up each slope."""
    solver: Callable[[float, Any], tuple[Callable[[Parts], Parts], Any, Any]]
    """(a, h) -> (a function that solves (a - hJ) u = b, the smallest pivot's size, whether the
    determinant is negative)."""


class Field(Protocol):
    def __call__(self, t: Any, y: Parts) -> Parts: ...

    def linearise(self, t: Any, y: Parts) -> Linearisation: ...


class Step(NamedTuple):
    y: Parts
    error: Parts
    stages: list[Parts]
    sound: Any = True
    """False if the step must be rejected, whatever its error."""
    last_two: tuple[Parts, Parts] | None = None
    """Two states at the step's end and their increments, each pair as a difference."""
    at_start: Linearisation | None = None
    midway_error: Callable[[], Parts] | None = None
    """That of the interpolant, where `error` does not vouch for it."""
    overshoots: Any = False
    """Whether some mode grows too fast for a step this long to follow."""


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    step: Callable[[Any, Field, Callable[[float], Any], Any, Parts], Step]
    """(xp, field, from a share of the step to its time, h, y) -> the step."""
    error_order: int
    weights: tuple[Polynomial, ...]
    """The state at a share s of the step is y plus each stage times its weight at s."""
    is_exact: bool = False
    """If so, it tries each stretch in one step."""

    def within(self, share: Any, y: Parts, stages: list[Parts]) -> Parts:
        weights = [reduce(lambda a, b: a * share + b, w.coef[::-1].tolist()) for w in self.weights]
        return combine(weights, stages, y)


def combine(weights: Sequence[Any], stages: Sequence[Parts], start: Parts | None = None) -> Parts:
    """`start` plus the weighted stages, the newest last so that it is waited for least."""
    total = start
    for weight, stage in zip(weights, stages, strict=True):
        terms = [weight * part for part in stage]
        total = terms if total is None else [a + b for a, b in zip(total, terms, strict=True)]
    assert total is not None
    return total


# Tsitouras (2011), "Runge-Kutta pairs of order 5(4) satisfying only the first column
# simplifying assumption". The last row of the matrix is also the solution's weights.
_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_MATRIX = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
     -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
     2.324710524099774),
)  # fmt: skip
_ERROR = (
    0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
    -0.5823571654525552, 0.45808210592918686, -0.015151515151515152,
)  # fmt: skip
_S = Polynomial([0, 1])
_TSITOURAS_WEIGHTS = (
    -1.0530884977290216 * _S * (_S - 1.3299890189751412)
    * (_S**2 - 1.4364028541716351 * _S + 0.7139816917074209),
    0.1017 * _S**2 * (_S**2 - 2.1966568338249754 * _S + 1.2949852507374631),
    2.490627285651252793 * _S**2 * (_S**2 - 2.38535645472061657 * _S + 1.57803468208092486),
    -16.54810288924490272 * _S**2 * (_S - 1.21712927295533244) * (_S - 0.61620406037800089),
    47.37952196281928122 * _S**2 * (_S - 1.203071208372362603) * (_S - 0.658047292653547382),
    -34.87065786149660974 * _S**2 * (_S - 1.2) * (_S - 2 / 3),
    2.5 * _S**2 * (_S - 1) * (_S - 0.6),
)  # fmt: skip


def _tsitouras(xp: Any, field: Field, time: Callable[[float], Any], h: Any, y: Parts) -> Step:
    stages = [xp.scaled(h, field(time(0), y))]
    states = [y]
    for node, weights in zip(_NODES, _MATRIX, strict=True):
        states.append(combine(weights, stages, y))
        stages.append(xp.scaled(h, field(time(node), states[-1])))
    last_two = (
        combine([-1.0], states[-2:-1], states[-1]),
        combine([-1.0], stages[-2:-1], stages[-1]),
    )
    return Step(states[-1], combine(_ERROR, stages), stages, last_two=last_two)


# RODAS, from Hairer and Wanner, "Solving Ordinary Differential Equations II", with gamma = 1/4.
_INVERSE_GAMMA = 4.0
_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_AHEAD = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLING = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_BENDS = np.array([
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662, 0),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872, 0),
])  # fmt: skip
_RODAS_WEIGHTS = tuple(
    _S * (end + (1 - _S) * (second + third * _S))
    for end, second, third in zip((*_FIFTH, 1.0, 1.0), *_BENDS.tolist(), strict=True)
)
_SMALLEST_PIVOT = 1e-3
"""Rows are never exchanged. Pivots tend to 4 as the step shrinks, so a tiny one fails the step."""


def _rodas(xp: Any, field: Field, time: Callable[[float], Any], h: Any, y: Parts) -> Step:
    linear = field.linearise(time(0), y)
    solve, pivot, overshoots = linear.solver(_INVERSE_GAMMA, h)
    drift = [h * (h * part) for part in linear.drift]
    stages = [solve(combine([_DRIFTS[0], h], [drift, linear.slope]))]
    for node, ahead, coupling, lean in zip(_TIMES, _AHEAD, _COUPLING, _DRIFTS[1:], strict=True):
        state = combine(ahead, stages, y)
        right = combine([lean, *coupling, h], [drift, *stages, field(time(node), state)])
        stages.append(solve(right))

    def midway_error() -> Parts:
        # A stiff state is exact at the ends of a step of any length, and need not be between.
        middle = RODAS.within(0.5, y, stages)
        tangent = combine([-float(w.deriv()(0.5)) for w in _RODAS_WEIGHTS], stages)
        return solve(combine([h], [field(time(0.5), middle)], tangent))

    end = combine([1.0], stages[-1:], state)
    return Step(
        end, stages[-1], stages, pivot > _SMALLEST_PIVOT, None, linear, midway_error, overshoots
    )


TSITOURAS = Method("Tsit5", _tsitouras, 5, _TSITOURAS_WEIGHTS)
RODAS = Method("Rodas4", _rodas, 4, _RODAS_WEIGHTS)
