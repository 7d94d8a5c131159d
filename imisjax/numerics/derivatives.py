"""A guard for forward-mode derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def without_nan_slope(value: Array) -> Array:
    """The identity, with a derivative of 0 in place of NaN."""
    return value


@without_nan_slope.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return without_nan_slope(*primals), jnp.where(jnp.isnan(tangents[0]), 0, tangents[0])
