"""A delay from an event to its report, which `observe` sees a state through.

The state is read on an even grid, taken as linear between those readings, and convolved with the
delay's distribution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from imisjax.models.observation.censoring import log_tails
from imisjax.models.priors.prior import Point
from imisjax.solving.choosing import take
from imisjax.tracing.traced import Traced, array_shape

_STEPS_IN_A_DELAY = 6
"""The least in the prior's median delay. Growth at the rate r is then off by (r × step)² / 12."""
_MOST_STEPS = 4096
_NODES = 0.5 + np.array([-1, 1]) / 12**0.5
"""Gauss and Legendre's rule on [0, 1]."""


class Grid(NamedTuple):
    readings: Int[Any, "experiments steps"]
    ends: Float[Any, " rows"]
    """Each row's place on its experiment's grid."""
    starts: Float[Any, " rows"] | None
    """That of the start of its interval, if it sees an incidence."""


class Delay(NamedTuple):
    step: Any
    share_within: Traced
    """Takes a lag and `p`."""

    def weights(self, n: int, p: Point) -> Array:
        """Of so many lags, on the first axis."""
        lags = self.step * (np.arange(n)[:, None] + _NODES)
        below = jax.vmap(jax.vmap(self.share_within, (0, None)), (0, None))(lags, p)
        return jnp.diff(below.mean(1), axis=0, prepend=0.0)

    def seen(self, path: Array, grid: Grid, experiment: Array, p: Point) -> Array:
        """A state at each row, from all its readings. `p` has a row for each experiment."""
        n = grid.readings.shape[1]

        def convolved(on_grid: Array, p: Point) -> Array:
            parts = self.weights(n, p), on_grid - on_grid[0]
            one, other = (jnp.fft.rfft(jnp.moveaxis(part, 0, -1), 2 * n) for part in parts)
            return on_grid[0] + jnp.moveaxis(jnp.fft.irfft(one * other)[..., :n], -1, 0)

        delayed = jax.vmap(convolved)(take(path, grid.readings), p)

        def at(place: Array) -> Array:
            low = jnp.minimum(place.astype(int), n - 2)
            share = (place - low).reshape(-1, *[1] * (path.ndim - 1))
            return (1 - share) * delayed[experiment, low] + share * delayed[experiment, low + 1]

        return at(grid.ends) if grid.starts is None else at(grid.ends) - at(grid.starts)


def delay_of(
    state: str,
    given: Any,
    call: Callable[..., Any],
    trace: Callable[..., Traced],
    points: Point,
    gap: float,
    span: float,
) -> Delay:
    """`points` are some values of `p`. The rows are `gap` apart, and last for `span`."""

    def distribution(p: Point) -> dist.Distribution:
        d = call("a delay", given, p) if not isinstance(given, dist.Distribution) else given
        if not isinstance(d, dist.Distribution) or d.event_shape:
            raise TypeError(
                f'The delay of "{state}" must be a NumPyro distribution, or a function of p that '
                "gives one, such as lambda p: dist.Gamma(4, 4 / p['delay'])."
            )
        return d

    kinds: list[bool] = []

    def drawn(key: Array, p: Point) -> Array:
        d = distribution(p)
        kinds.append(d.support.is_discrete)
        return d.sample(key)

    n = len(jax.tree.leaves(points)[0])
    draws = np.asarray(jax.jit(jax.vmap(drawn))(jax.random.split(jax.random.key(0), n), points))
    if not ((draws >= 0).all() and (kinds[0] or np.median(draws) > 0)):
        raise ValueError(f'The delay of "{state}" can be negative or NaN. Check its arguments.')
    step = 1.0 if kinds[0] else gap / np.ceil(gap * _STEPS_IN_A_DELAY / np.median(draws))

    def share_within(lag: Array, p: Point) -> Array:
        return jnp.exp(log_tails(distribution(p), lag)[0])

    shapes = jax.tree.map(lambda a: array_shape(*a.shape[1:], dtype=a.dtype), points)
    traced = trace("a delay", share_within, array_shape(), shapes)
    return Delay(np.float64(max(step, span / _MOST_STEPS)), traced)
