"""Catch an index out of range, which JAX would clamp in silence."""

import linecache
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

_READS = ("gather", "dynamic_slice")
_WRITES = ("scatter", "scatter-add", "scatter-mul")
_OF_JAX = re.compile(r"[/\\]jax[/\\]")
_OF_A_LIBRARY = re.compile(
    r"[/\\](diffrax|equinox|lineax|optimistix|numpyro|imisjax[/\\]numerics)[/\\]"
)


def may_leave_range(function: Traced) -> bool:
    return function.uses(*_READS, *_WRITES)


def check_indices(name: str, function: Traced, *points: Any) -> None:
    """Try `function` at `points`, its arguments with a leading axis.

    Raises IndexError if a read or a write beyond an array changes the answer.
    """
    if not may_leave_range(function):
        return
    checked = checkify.checkify(function, checkify.index_checks)
    try:
        found = _each(lambda *at: checked(*at)[0], points).get()
    except (NotImplementedError, TypeError, ValueError):  # checkify lacks a rule.
        return
    if found is None:
        return
    detail = re.search(r"index -?\d+ is out of bounds for axis \d+ with size \d+", found)
    where = f"{name}() uses an index out of range ({detail[0] if detail else found.strip()})"
    advice = "Indices count from 0: subtract 1 from IDs that start at 1, or lengthen the array."

    flat = jax.tree.leaves(points)
    plain = _each(core.jaxpr_as_fun(function.closed), flat)

    def matters(spoil: Callable[..., Any]) -> bool:
        if (spoiled := jaxprs.rewritten(closed := function.closed, spoil)) is closed:
            return False
        pairs = zip(plain, _each(core.jaxpr_as_fun(spoiled), flat), strict=True)
        return not all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)

    if matters(_spoil_read):
        raise IndexError(f"{where}, and JAX would read the nearest element instead. {advice}")
    if matters(_spoil_write):
        raise IndexError(
            f'{where}, and JAX would drop the write. {advice} If it is meant, write mode="drop".'
        )


def _each(function: Callable[..., Any], points: Any) -> Any:
    """In a loop, since a batch of factorisations can deadlock."""
    return jax.jit(lambda at: jax.lax.map(lambda one: function(*one), at))(points)


def _spoil_read(holder: Any, equation: Any) -> Callable[..., Any] | None:
    """A read that gives a different value wherever it was clamped."""
    name = equation.primitive.name
    params = equation.params
    if name not in _READS or re.search("FILL|CLIP", str(params.get("mode"))):
        return None  # Whoever names a mode has thought about the range.

    def spoiled(array: Any, *indices: Any) -> Any:
        (value,) = jaxprs.alone(holder, equation)(array, *indices)
        if name == "gather":
            numbers = params["dimension_numbers"]
            sizes = params["slice_sizes"]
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


def _spoil_write(holder: Any, equation: Any) -> Callable[..., Any] | None:
    """A write that is moved into range, and not dropped."""
    if equation.primitive.name not in _WRITES or _is_meant(equation):
        return None
    clipped = equation.params | {"mode": jax.lax.GatherScatterMode.CLIP}
    return lambda *inputs: equation.primitive.bind(*inputs, **clipped)


def _is_meant(write: Any) -> bool:
    """Dropping is JAX's default, so only the source shows that it was asked for."""
    frames = getattr(write.source_info.traceback, "frames", ())
    caller = next((frame for frame in frames if not _OF_JAX.search(frame.file_name)), None)
    if caller is None or _OF_A_LIBRARY.search(caller.file_name):
        return True
    lines = linecache.getlines(caller.file_name)[caller.line_num - 1 :][:3]
    return re.search(r"""mode ?= ?["']drop""", "".join(lines)) is not None
