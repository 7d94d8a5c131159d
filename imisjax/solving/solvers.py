"""Steps by the diffrax solver that a user names."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from imisjax.solving.runge_kutta import Field, State, Stepper, UnrolledTsit5

_CHORD_ITERATIONS = 4


def stepper_for(solver: Any, rtol: float) -> Stepper:
    if solver is None:
        return UnrolledTsit5()
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}."
        )
    if type(solver) is diffrax.Tsit5:
        return UnrolledTsit5()
    if type(solver) in (diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5):
        return ImplicitStepper(type(solver), solver.order(None))  # type: ignore[arg-type]
    return DiffraxStepper.wrap(solver, rtol)


@dataclass(frozen=True)
class ImplicitStepper:
    """The tableau of one of diffrax's singly diagonally implicit solvers, by chord iterations.

    diffrax's own step calls LAPACK once for each lane, and its derivative raises for the whole
    block if one lane's matrix is singular. Here a failed iteration is only a rejected step.
    """

    solver_class: Any
    error_order: float

    def step(self, field: Field, t: Array, frequency: Array, y: State) -> tuple[State, State]:
        tableau, (flat, unravel) = self.solver_class.tableau, ravel_pytree(y)
        n_stages, diagonal = len(tableau.b_sol), float(tableau.a_diagonal[-1])

        def padded(rows: Any) -> Array:
            return jnp.array([np.pad(row, (0, n_stages - len(row))) for row in rows], flat.dtype)

        def increment(node: Any, z: Array) -> Array:
            return ravel_pytree(field(t + node / frequency, unravel(z)))[0] / frequency

        jacobian = jax.lax.stop_gradient(jax.jacfwd(increment, 1)(0.0, flat))
        inverse = _inverse(jnp.eye(len(flat)) - diagonal * jacobian)

        def stage(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
            (stages, unsettled), (i, node, weights, predictor) = carry, row
            known = flat + _combine(weights, stages)

            def chord(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
                miss = increment(node, known + diagonal * guess[0]) - guess[0]
                change = _combine(miss, inverse.T)
                return guess[0] + change, jax.lax.stop_gradient(abs(change))

            guess = _combine(predictor, stages), unsettled
            solved, change = jax.lax.fori_loop(0, _CHORD_ITERATIONS, chord, guess)
            return (stages.at[i].set(solved), jnp.maximum(unsettled, change)), None

        stages = jnp.zeros((n_stages, len(flat))).at[0].set(increment(0.0, flat))
        rows = jnp.arange(1, n_stages), jnp.array(tableau.c), padded(tableau.a_lower)
        start = stages, jnp.zeros_like(flat)
        (stages, unsettled), _ = jax.lax.scan(stage, start, (*rows, padded(tableau.a_predictor)))
        error = abs(_combine(tableau.b_error, stages)) + unsettled
        return unravel(flat + _combine(tableau.b_sol, stages)), unravel(error)


def _combine(weights: Any, rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`weights @ rows`. Written out, a small product fuses with its neighbours."""
    if len(rows) > 12:
        return weights @ rows
    return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan without pivoting, for a matrix that a short enough step makes the identity."""
    n = len(matrix)

    def eliminate(i: Array, both: Array) -> Array:
        row = both[i] / both[i, i]
        return jnp.where(jnp.arange(n)[:, None] == i, row, both - both[:, i, None] * row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]


@dataclass(frozen=True)
class DiffraxStepper:
    """Any other diffrax solver, stepped through its own `init` and `step`."""

    solver: Any
    error_order: float

    @classmethod
    def wrap(cls, solver: Any, rtol: float) -> "DiffraxStepper":
        import diffrax
        import equinox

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
