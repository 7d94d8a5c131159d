"""Single steps of an ODE solver, in the one form that `integrate` drives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from jaxtyping import Array

State = dict[str, Array]
Field = Callable[[Array, State], State]


class Stepper(Protocol):
    @property
    def error_order(self) -> float:
        """The power of the step size that the error estimate goes with."""

    def step(self, field: Field, t: Array, frequency: Array, y: State) -> tuple[State, State]:
        """The state after a step of length 1 / `frequency`, and an estimate of its error."""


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


@dataclass(frozen=True)
class UnrolledTsit5:
    """diffrax's `Tsit5`, with its stages written out and each state in an array of its own."""

    error_order: float = 5.0

    def step(self, field: Field, t: Array, frequency: Array, y: State) -> tuple[State, State]:
        def increment(time: Array, state: State) -> State:
            # XLA recomputes cheap arithmetic in every kernel that reads it, which makes a
            # step's cost quadratic in its stages. The result of a division it stores.
            return {name: slope / frequency for name, slope in field(time, state).items()}

        def combine(weights: tuple[float, ...], name: str) -> Array:
            first, *rest = (w * stage[name] for w, stage in zip(weights, stages, strict=True))
            return sum(rest, first)

        stages = [increment(t, y)]
        for node, weights in zip(_NODES, _MATRIX, strict=True):
            ahead = {name: y[name] + combine(weights, name) for name in y}
            stages.append(increment(t + node / frequency, ahead))
        return ahead, {name: combine(_ERROR, name) for name in y}
