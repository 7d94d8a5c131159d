"""Catch an index out of range, which JAX would clamp in silence."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend import core

from imisjax.tracing import jaxprs
from imisjax.tracing.traced import Traced

_INDEXING = ("gather", "dynamic_slice", "scatter", "scatter-add", "scatter-mul")


def may_leave_range(function: Traced) -> bool:
    return function.uses(*_INDEXING)


def check_indices(name: str, function: Traced, *points: Any) -> list[str]:
    """Try `function` at `points`, its arguments with a leading axis.

    Raises IndexError if a value read from beyond an array reaches the answer. A write beyond one
    is dropped, which may be meant, so that gives a remark.
    """
    if not may_leave_range(function):
        return []
    checked = checkify.checkify(function, checkify.index_checks)
    try:
        found = _each(lambda *at: checked(*at)[0], points).get()
    except (NotImplementedError, TypeError, ValueError):  # checkify lacks a rule.
        return []
    if found is None:
        return []
    detail = re.search(r"index -?\d+ is out of bounds for axis \d+ with size \d+", found)
    where = f"{name}() uses an index out of range ({detail[0] if detail else found.strip()})"
    advice = "Indices count from 0: subtract 1 from IDs that start at 1, or lengthen the array."

    spoiled = core.jaxpr_as_fun(jaxprs.rewritten(function.closed, _spoil))
    flat = jax.tree.leaves(points)
    plain, changed = (_each(f, flat) for f in (core.jaxpr_as_fun(function.closed), spoiled))
    if any(not np.array_equal(a, b, equal_nan=True) for a, b in zip(plain, changed, strict=True)):
        raise IndexError(f"{where}, and JAX would read the nearest element instead. {advice}")
    if function.uses(*_INDEXING[2:]):
        return [f"{where}. A write there is dropped. If that is not meant: {advice}"]
    return []


def _each(function: Callable[..., Any], points: Any) -> Any:
    """In a loop, since a batch of factorisations can deadlock."""
    return jax.jit(lambda at: jax.lax.map(lambda one: function(*one), at))(points)


def _spoil(holder: Any, equation: Any) -> Callable[..., Any] | None:
    """A read that gives a different value wherever it was clamped."""
    name, params = equation.primitive.name, equation.params
    if name not in _INDEXING[:2] or re.search("FILL|CLIP", str(params.get("mode"))):
        return None  # Whoever names a mode has thought about the range.

    def spoiled(array: Any, *indices: Any) -> Any:
        (value,) = jaxprs.alone(holder, equation)(array, *indices)
        if name == "gather":
            numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
            ones = jnp.ones(array.shape, "int8")
            inside = jax.lax.gather(ones, indices[0], numbers, sizes, mode="fill", fill_value=0) > 0
        else:
            room = np.subtract(array.shape, params["slice_sizes"])
            inside = jnp.all(
                jnp.stack([(i >= 0) & (i <= r) for i, r in zip(indices, room, strict=True)])
            )
        other = ~value if value.dtype == bool else (value + 1) * 3
        return jnp.where(inside, value, other.astype(value.dtype))

    return spoiled
