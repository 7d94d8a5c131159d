"""Coordinates between the centred and the non-centred form of a hierarchy.

With a spread s, each member's distance from its location is multiplied by sqrt(1 + (s / c)^k). For
members that were written as `s * z`, k is 2, and for those that were drawn with the scale s it is
-2. Either way they end up centred where s is above c, and non-centred where it is below. That is
exact for a normal mean whose data have the error c.

If the data allow a spread of zero, its log has a long, exponential tail. That is drawn in to a
normal one.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Centring:
    """Attributes:
    spread: The coordinate of s.
    value: Its place among the values; or None if the coordinate is itself a log spread.
    elsewhere: A point, at which the other coordinates are held to work s out.
    members: Their coordinates.
    power: k. A variance or a precision has 1 or -1.
    is_centred: Whether it was written so.
    knees: Each member's log c.
    offsets: With `loadings` on the coordinates that are no members, their locations.
    tail: The coordinate of s below which it is drawn in, if any.
    """

    spread: int
    value: int | None
    elsewhere: Float[np.ndarray, " dimension"]
    members: Int[np.ndarray, " members"]
    power: float
    is_centred: bool
    knees: Float[np.ndarray, " members"] | float = 0.0
    offsets: Float[np.ndarray, " members"] | float = 0.0
    loadings: Float[np.ndarray, "members dimension"] | None = None
    tail: float | None = None

    def drawn_in(self, x: Any) -> Any:
        if self.tail is None:
            return x
        depth = jnp.maximum(self.tail - x, 0)
        return x + depth - (jnp.sqrt(1 + 2 * depth) - 1)

    def drawn_out(self, x: Any) -> tuple[Any, Any]:
        """The inverse, and the log of its slope."""
        depth = 0.0 if self.tail is None else jnp.maximum(self.tail - x, 0)
        return x - depth**2 / 2, jnp.log1p(depth)

    def log_factors(self, log_spread: Any, xp: Any = np) -> Any:
        return xp.logaddexp(0.0, self.power * (log_spread[..., None] - self.knees)) / 2

    def locations(self, x: Any) -> Any:
        if self.loadings is None:
            return self.offsets
        used = np.flatnonzero(self.loadings.any(0))
        return self.offsets + x[..., used] @ self.loadings[:, used].T
