"""The JAX engine: lanes under `vmap`, on any device.

Every lane works through its experiment at its own pace, so a block costs as many steps as its
slowest lane needs in all, and not the sum over readings of the slowest lane in each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from imisjax.numerics.derivatives import without_nan_slope
from imisjax.solving import lanes, stops
from imisjax.solving.choosing import State, select, take
from imisjax.solving.equations import Control, Equations, on_time
from imisjax.solving.lanes import Lane, Phase, Style
from imisjax.solving.steps import Linearisation, Method, Parts, combine


class Due(NamedTuple):
    """Of one experiment's readings."""

    time: Array
    leg: Array

    def on(self, leg: Array) -> Array:
        """The times, with NaN for those of later legs."""
        return jnp.where(self.leg <= leg, self.time, jnp.nan)


Mover = Callable[[Equations, Array, Lane, Due, Control, State, Array], tuple[Lane, State, Array]]
"""(equations, values, lane, its readings, control, states so far, how many) -> the lane and the
last two after one move."""


class Arrays:
    """The operations that `steps` and `lanes` ask for, on JAX arrays."""

    minimum = staticmethod(jnp.minimum)
    maximum = staticmethod(jnp.maximum)
    sum = staticmethod(jnp.sum)
    max = staticmethod(jnp.max)
    all = staticmethod(jnp.all)
    size = staticmethod(jnp.size)
    frozen = staticmethod(jax.lax.stop_gradient)

    def __init__(self) -> None:
        limits = jnp.finfo(jnp.result_type(float))
        self.eps = float(limits.eps)
        self.tiny = float(limits.tiny)

    @staticmethod
    def where(condition: Any, *options: Any) -> Array:
        one, other = (jnp.int32(o.value) if isinstance(o, Phase) else o for o in options)
        return jnp.where(condition, one, other)

    @staticmethod
    def scaled(h: Array, parts: Parts) -> Parts:
        # XLA recomputes cheap arithmetic in every kernel that reads it, which makes a step's
        # cost quadratic in its stages. The result of a division it stores.
        inverse = jax.lax.optimization_barrier(1 / h)
        return [part / inverse for part in parts]

    @staticmethod
    def rough_power(base: Array, exponent: float) -> Array:
        # A step size needs few digits, and XLA vectorises exp and log in single precision.
        return jnp.exp(exponent * jnp.log(jnp.minimum(base, 1e30).astype("float32"))).astype(float)


def solve(
    move: Mover, equations: Equations, control: Control, values: Array
) -> tuple[State, Array]:
    """The states at every reading, NaN from where a solve failed, and how the worst one ended.

    If `values` has a row for each experiment, each has its own outcome.
    """
    readings = equations.readings
    width = equations.most_readings

    def one(
        values: Array, first: Array, count: Array, first_leg: Array, wanted: Array
    ) -> tuple[State, Array]:
        rows = first + jnp.minimum(jnp.arange(width + 1), count)
        due = Due(take(readings.due, rows), take(readings.leg, rows))

        def going(carry: tuple[Lane, State, Array]) -> Array:
            return _any_lane(carry[0].phase <= Phase.ARRIVED.value)

        def onward(carry: tuple[Lane, State, Array]) -> tuple[Lane, State, Array]:
            lane, saved, n_read = carry
            moved, saved, n_read = move(equations, values, lane, due, control, saved, n_read)
            lane = select(lane.phase == Phase.RUNNING.value, moved, lane)
            lane = lane._replace(phase=jnp.where(n_read >= wanted, Phase.DONE.value, lane.phase))
            arrived = stops.arrive(equations, values, lane, control)
            return select(lane.phase == Phase.ARRIVED.value, arrived, lane), saved, n_read

        start = stops.begin(equations, values, first_leg)
        empty = {k: jnp.full((width + 1, *y.shape), jnp.nan) for k, y in start.y.items()}
        end, saved, _ = jax.lax.while_loop(going, onward, (start, empty, jnp.zeros((), "int32")))
        return {k: saved[k].at[count].set(end.peak[k]) for k in saved}, end.phase

    apart = values.ndim == 2
    places = readings.first, readings.count, readings.first_leg, readings.wanted
    if len(readings.first) == 1 and not apart:
        return one(values, *(part[0] for part in places))
    saved, phases = jax.vmap(one, (0 if apart else None, 0, 0, 0, 0))(values, *places)
    entry = jnp.arange(len(readings.due))
    experiment = (entry[:, None] >= readings.first[1:]).sum(1)
    row = entry - take(readings.first, experiment)
    failed = (phases == Phase.FAILED.value).any()
    worst = phases if apart else jnp.where(failed, Phase.FAILED.value, phases.max())
    return {name: states[experiment, row] for name, states in saved.items()}, worst


@dataclass(frozen=True)
class Stepper:
    """Moves a lane by one of our steps, which end at each reading."""

    method: Method
    hands_on: bool = False

    def __call__(
        self,
        equations: Equations,
        values: Array,
        lane: Lane,
        due: Due,
        control: Control,
        saved: State,
        n_read: Array,
    ) -> tuple[Lane, State, Array]:
        names = list(lane.y)
        next_due = Due(take(due.time, n_read), take(due.leg, n_read)).on(lane.leg)
        style = Style(self.method, self.hands_on, False, equations.endless, equations.has_roots)

        def levels(t: Array, y: Parts) -> Parts:
            named = on_time(lane.clocks, t, dict(zip(names, y, strict=True)))
            return equations.levels(t, named, values, lane.leg)

        listed = lane._replace(y=list(lane.y.values()), peak=list(lane.peak.values()))
        field = _Field(partial(slope_of, equations, values, lane), names)
        after, reached, *_ = lanes.advance(
            Arrays(), style, field, levels, listed, next_due, control
        )
        y, peak = (dict(zip(names, parts, strict=True)) for parts in (after.y, after.peak))
        reads = (lane.phase == Phase.RUNNING.value) & (next_due <= reached)
        row = jnp.where(reads, n_read, len(due.time) - 1)
        saved = {
            k: saved[k].at[row].set(y[k], mode="promise_in_bounds", wrap_negative_indices=False)
            for k in y
        }
        return after._replace(y=y, peak=peak), saved, n_read + reads


def slope_of(equations: Equations, values: Array, lane: Lane, t: Array, y: State) -> State:
    slopes = equations.slope(t, on_time(lane.clocks, t, y), values, lane.leg, lane.rates)
    if equations.has_roots:
        # At a state of exactly 0, as initial ones often are, a root's derivative is inf * 0.
        return jax.tree.map(without_nan_slope, slopes)
    return slopes


class _Field:
    def __init__(self, slope: Callable[[Array, State], State], names: list[str]) -> None:
        # Traced once for all the stages.
        self.names = names
        self.slope = jax.jit(slope)

    def __call__(self, t: Array, y: Parts) -> Parts:
        return list(self.slope(t, dict(zip(self.names, y, strict=True))).values())

    def linearise(self, t: Array, y: Parts) -> Linearisation:
        flat, unravel = ravel_pytree(y)

        def flat_slope(t: Array, flat: Array) -> tuple[Array, Parts]:
            slope = self(t, unravel(flat))
            return ravel_pytree(slope)[0], slope

        derivatives, slope = jax.jacfwd(flat_slope, (0, 1), has_aux=True)(t, flat)
        drift, jacobian = (jnp.where(abs(d) < jnp.inf, d, 0) for d in derivatives)

        def solver(diagonal: float, h: Array) -> tuple[Callable[[Parts], Parts], Array, Array]:
            matrix = diagonal * jnp.eye(len(flat)) - h * jacobian
            inverse, pivots = _inverse(jax.lax.stop_gradient(matrix))

            def solve(right: Parts) -> Parts:
                product = partial(_times, matrix)
                flat = ravel_pytree(right)[0]
                solved = jax.lax.custom_linear_solve(product, flat, lambda _, b: _times(inverse, b))
                return unravel(solved)

            return solve, abs(pivots).min(), (pivots < 0).sum() % 2 == 1

        def flux(sizes: Parts) -> Parts:
            return unravel(_times(abs(jacobian), ravel_pytree(sizes)[0]))

        return Linearisation(slope, unravel(drift), flux, solver)


def _times(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """`matrix @ vector`. Written out, a small product fuses with its neighbours."""
    if len(vector) > 12:
        return matrix @ vector
    return combine(list(vector), [[column] for column in matrix.T])[0]


def _inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    """Gauss-Jordan without pivoting, and the pivots. LAPACK would not batch."""
    n = len(matrix)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, pivots = carry
        row = both[i] / both[i, i]
        reduced = jnp.where(jnp.arange(n)[:, None] == i, row, both - both[:, i, None] * row)
        return reduced, jnp.where(jnp.arange(n) == i, both[i, i], pivots)

    start = jnp.hstack([matrix, jnp.eye(n)]), jnp.zeros(n)
    both, pivots = jax.lax.fori_loop(0, n, eliminate, start)
    return both[:, n:], pivots


@custom_vmap
def _any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@_any_lane.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    # With a predicate for each lane, vmap would copy the whole output buffer at every step.
    return _any_lane(flags.any()), False
