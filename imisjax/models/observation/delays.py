"""A delay from an event to its report, which `observe` sees a state through.

The state is read at a grid of earlier times, and is taken as linear between them. Each reading is
weighed by the delay's distribution, so the mean delay is exact whatever the grid.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from imisjax.models.observation.censoring import log_tails
from imisjax.models.priors.prior import Point
from imisjax.tracing.traced import Traced

_STEPS_IN_A_DELAY = 6
"""The least in the prior's median delay. Growth at the rate r is then off by (r × step)² / 12."""
_STEPS_IN_A_DOUBLING = 16
"""Of the lag, since a distribution that reaches far is smooth there."""
_NODES = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_WEIGHTS = np.array([5, 8, 5]) / 18
"""Gauss and Legendre's rule on [0, 1]."""


class Delay(NamedTuple):
    lags: Float[np.ndarray, " lags"]
    weights: Traced
    """Takes `p`."""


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
    lags = _lags(step, span)

    def weights(p: Point) -> Array:
        d = distribution(p)
        at = lags[:-1, None] + np.diff(lags)[:, None] * _NODES
        below = jnp.exp(log_tails(d, at.reshape(at.shape + (1,) * len(d.batch_shape)))[0])
        mean_below = jnp.tensordot(_WEIGHTS, below, (0, 1))
        return jnp.diff(mean_below, axis=0, prepend=0.0, append=1.0)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), points)
    return Delay(lags, trace("a delay", weights, shapes))


def _lags(step: float, span: float) -> np.ndarray:
    """Whole multiples of `step`, so that rows share their readings."""
    counts = [0]
    while counts[-1] * step < 2 * span:
        counts.append(counts[-1] + 2 ** int(np.log2(max(counts[-1] / _STEPS_IN_A_DOUBLING, 1))))
    return step * np.array(counts)


def delayed(weights: Mapping[str, Traced], y: Point, p: Point) -> Point:
    """`y`, whose delayed states have had a leading axis of lags."""
    found = dict(y)
    for name, of in weights.items():
        found[name] = (jnp.moveaxis(of(p), 0, -1) * jnp.moveaxis(y[name], 0, -1)).sum(-1)
    return found
