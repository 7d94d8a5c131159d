"""Choices and look-ups without branches, which every engine can run."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

State = dict[str, Any]


def choose(index: Any, options: Any, otherwise: Any) -> Any:
    """`options[index]`, or `otherwise` if there is no such option."""
    for i, option in enumerate(options):
        otherwise = select(index == i, option, otherwise)
    return otherwise


def select(condition: Any, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), one, other)


def take(table: Any, index: Int[Array, "..."]) -> Array:
    """`table[index]`, for an index known to be in bounds."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def earliest(times: Array) -> Array:
    """The minimum, with the derivative of the one element that it is."""
    return times[times.argmin()]
