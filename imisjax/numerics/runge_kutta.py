"""Single steps of an ODE solver, in the one form that `integrate` drives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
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


@dataclass(frozen=True)
class DiffraxStepper:
    """Any diffrax solver, stepped through its own `init` and `step`."""

    solver: Any
    error_order: float

    @classmethod
    def wrap(cls, solver: Any, rtol: float) -> "DiffraxStepper":
        import diffrax
        import equinox

        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be a diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The default loop over stages can only be differentiated in reverse.
            solver = equinox.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=_is_none)
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            # diffeqsolve would hand its controller's tolerances to the root finder.
            inherited = {"rtol": rtol, "atol": rtol, "norm": _largest}
            for name, value in inherited.items():
                if "stepsize_controller" in repr(getattr(solver.root_finder, name, None)):
                    where = lambda s, name=name: getattr(s.root_finder, name)  # noqa: E731
                    solver = equinox.tree_at(where, solver, value)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)
        return cls(solver, float(solver.error_order(diffrax.ODETerm(lambda t, y, _: y))))

    def step(self, field: Field, t: Array, frequency: Array, y: State) -> tuple[State, State]:
        import diffrax
        from jax.flatten_util import ravel_pytree

        # Step over unit time, in units of each state's own size, so that the root finder's
        # tolerances mean the same whatever the user's units are.
        flat, unravel = ravel_pytree(y)
        reach = jnp.abs(flat) + 1e-9 * jnp.abs(flat).max()
        size = jax.lax.stop_gradient(jnp.where(reach > 0, reach + 1e-3 * reach.max(), 1.0))

        def scaled(fraction: Any, z: Array, _: None) -> Array:
            slope = field(t + fraction / frequency, unravel(z * size))
            return ravel_pytree(slope)[0] / (size * frequency)

        term, start = diffrax.ODETerm(scaled), flat / size
        span = jnp.zeros((), flat.dtype), jnp.ones((), flat.dtype)
        memory = self.solver.init(term, *span, start, None)
        ahead, error, _, _, result = self.solver.step(term, *span, start, None, memory, False)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return unravel(ahead * size), unravel(error * size)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _largest(tree: Any) -> Array:
    return jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]))
