"""Find the times at which a function jumps, by reading its jaxpr.

Every comparison, rounding, remainder or kink of something that moves with time alone is a number
that passes through zero there. Its slope says when. For what is linear in time, as nearly all
schedules are, that is exact. A curve is approached in a few hops, from the near side.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from imisjax.solving.choosing import earliest
from imisjax.tracing import jaxprs

_HOPS = 128
"""A curve is looked at again at least this often in an experiment."""
_LONGEST_SCAN = 64
_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_PIECEWISE_LINEAR = {
    "add", "add_any", "sub", "neg", "abs", "max", "min", "clamp", "rem", "select_n", "copy",
    "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "expand_dims", "slice",
    "concatenate", "stack", "unstack", "split", "transpose", "gather", "dynamic_slice",
    "reduce_sum", "reduce_max", "reduce_min", "stop_gradient",
}  # fmt: skip


SWITCHES = (*_COMPARISONS, "sign", "floor", "ceil", "round", "rem", jaxprs.WHOLE)
"""The primitives at which a function can jump."""


class _Motion(IntEnum):
    """How a value moves between two stops."""

    STILL = 0
    LINEAR = 1
    CURVED = 2
    WITH_STATE = 3


class _Value(NamedTuple):
    motion: _Motion
    array: Any = None
    """None while only the motions are wanted."""


def next_jump(
    function: Callable[..., tuple[Any, list[Array]]], t: Array, y: Any, span: Array
) -> Array | None:
    """The first time after `t` at which `function(t, y)` may jump; None if it never can.

    The function returns a pair. The second part lists more numbers whose signs matter.
    """
    closed, (_, watched) = jax.make_jaxpr(function, return_shape=True)(t, y)
    states = [_Value(_Motion.WITH_STATE)] * len(jax.tree.leaves(y))

    def crossings(t: Any) -> list[_Value]:
        reader = _Reader(computes=t is not None)
        outputs = reader.run(closed, [_Value(_Motion.LINEAR, t), *states])
        found = reader.found + outputs[len(outputs) - len(watched) :]
        return [value for value in found if value.motion in (_Motion.LINEAR, _Motion.CURVED)]

    if not (motions := [value.motion for value in crossings(None)]):
        return None

    def with_slopes(t: Array) -> Any:
        def levels(t: Array) -> list[Array]:
            return [jnp.asarray(value.array, float) for value in crossings(t)]

        return jax.jvp(levels, (t,), (jnp.ones_like(t),))

    if _Motion.CURVED in motions:
        (levels, slopes), (_, bends) = jax.jvp(with_slopes, (t,), (jnp.ones_like(t),))
    else:
        levels, slopes = with_slopes(t)
        bends = [None] * len(motions)
    waits = [
        _wait(level, slope, bend if motion == _Motion.CURVED else None, span).ravel()
        for level, slope, bend, motion in zip(levels, slopes, bends, motions, strict=True)
    ]
    return t + earliest(jnp.concatenate(waits))


def edges(function: Callable[[Any, Any], Any], t: Array, y: Any) -> list[Array]:
    """Numbers that change sign wherever `function(t, y)` jumps or bends as the state moves."""
    closed = jax.make_jaxpr(function)(t, y)
    reader = _Reader(computes=True)
    # The state takes the place of the time, which has stops of its own and so can be held.
    states = [_Value(_Motion.LINEAR, part) for part in jax.tree.leaves(y)]
    reader.kinks_of_curves = True
    reader.run(closed, [_Value(_Motion.STILL, t), *states])
    return [edge for value in reader.found for edge in jnp.ravel(value.array).astype(float)]


def _wait(level: Array, slope: Array, bend: Array | None, span: Array) -> Array:
    if bend is None:
        return jnp.where(level * slope < 0, -level / slope, jnp.inf)
    # Suppose the worst: that the curve bends toward zero.
    gap = abs(level)
    speed = -jnp.sign(level) * slope
    wait = 2 * gap / (speed + jnp.sqrt(speed**2 + 2 * gap * abs(bend)))
    wait = jnp.where(wait > 1e-6 * span, 0.9 * wait, wait)
    return jnp.where((wait > 0) & (wait < span / _HOPS), wait, span / _HOPS)


class _Reader:
    def __init__(self, computes: bool) -> None:
        self.computes = computes
        self.found = list[_Value]()
        self.kinks_of_curves = False

    def run(self, jaxpr: Any, arguments: list[_Value]) -> list[_Value]:
        return jaxprs.interpret(jaxpr, arguments, self._apply, lambda c: _Value(_Motion.STILL, c))

    def _apply(self, holder: Any, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        motions = [value.motion for value in inputs]
        motion = max(motions, default=_Motion.STILL)
        if motion > _Motion.STILL:
            if name in jaxprs.CALLS:
                return self.run(jaxprs.inner(equation)[0], inputs)
            if name == jaxprs.WHOLE:
                return self.run(jaxprs.expanded(equation), inputs)
            if name == "cond":
                return self._cond(equation, inputs)
            if name == "scan" and 0 < equation.params["length"] <= _LONGEST_SCAN:
                return self._scan(equation, inputs)
        if motion == _Motion.WITH_STATE:
            return [_Value(motion)] * len(equation.outvars)
        if motion > _Motion.STILL:
            motion = self._note(equation, inputs, motion)
        if not self.computes:
            return [_Value(motion)] * len(equation.outvars)
        arrays = jaxprs.alone(holder, equation)(*(value.array for value in inputs))
        return [_Value(motion, array) for array in arrays]

    def _note(self, equation: Any, inputs: list[_Value], motion: _Motion) -> _Motion:
        """Record where the equation jumps or bends, and return how its output moves."""
        name = equation.primitive.name
        motions = [value.motion for value in inputs]

        def record(level: Callable[..., Any]) -> None:
            self.found.append(self._derived(motion, level, *inputs))

        def record_whole_numbers(of: Callable[..., Any]) -> None:
            record(lambda *a: of(*a) - jnp.floor(of(*a)))
            record(lambda *a: of(*a) - jnp.floor(of(*a)) - 1)

        is_real = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
        kinks = motion == _Motion.LINEAR or self.kinks_of_curves
        if name in _COMPARISONS or (name in ("max", "min") and kinks):
            record(lambda a, b: a - b)
        elif name == "sign" or (name == "abs" and kinks):
            record(lambda a: a)
        elif name == "clamp" and kinks:
            record(lambda low, a, high: jnp.stack([a - low, a - high]))
        elif name in ("floor", "ceil") or (name == "convert_element_type" and not is_real):
            record_whole_numbers(lambda a: a)
        elif name == "round":
            record_whole_numbers(lambda a: a + 0.5)
        elif name == "rem":
            record_whole_numbers(lambda a, b: a / b)

        if not is_real or name in ("sign", "floor", "ceil", "round"):
            return _Motion.STILL
        scaling = name in ("mul", "dot_general") and min(motions) == _Motion.STILL
        if scaling or name in _PIECEWISE_LINEAR or (name == "div" and not motions[1]):
            return motion
        return _Motion.CURVED

    def _derived(self, motion: _Motion, function: Callable[..., Any], *inputs: _Value) -> _Value:
        known = self.computes and motion != _Motion.WITH_STATE
        return _Value(motion, function(*(value.array for value in inputs)) if known else None)

    def _merged(self, function: Callable[..., Any], *inputs: _Value) -> _Value:
        return self._derived(max(value.motion for value in inputs), function, *inputs)

    def _cond(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        branches = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [self._merged(jax.lax.select_n, inputs[0], *c) for c in zip(*branches, strict=True)]

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        n_fixed, n_carried = jaxprs.scan_counts(equation)
        fixed = inputs[:n_fixed]
        carry = inputs[n_fixed : n_fixed + n_carried]
        direction = -1 if equation.params["reverse"] else 1
        rows = []
        for i in range(equation.params["length"])[::direction]:
            row = [self._merged(lambda a, i=i: a[i], x) for x in inputs[n_fixed + n_carried :]]
            outputs = self.run(equation.params["jaxpr"], fixed + carry + row)
            carry = outputs[:n_carried]
            rows.append(outputs[n_carried:])
        columns = zip(*rows[::direction], strict=True)
        return carry + [self._merged(lambda *a: jnp.stack(a), *column) for column in columns]
