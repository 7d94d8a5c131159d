"""The steady state of a repeated dose: one interval, run again until it ends as it began.

A half-life of n intervals would take about 20 n of those. So after every third, the states are
extrapolated by SQUAREM (Varadhan and Roland, 2008), which is exact for one linear compartment.
It only ever goes on in the direction that the states are taking, so it cannot settle on an
unstable state.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.solving.choosing import State, select

_GROWTH = 4.0
"""Of the limit on an extrapolation, each time that it binds."""
_HOPELESS = 1e8
"""A limit, in intervals, at which the states are taken to grow for ever."""
_FARTHEST = 8.0
"""The factor by which one extrapolation may change a state. So it also keeps its sign."""


class Cycle(NamedTuple):
    base: State
    """What is added to the steady state in the end."""
    start: State
    """Of the interval under way."""
    change: State
    """Over the interval before."""
    n_intervals: Any
    gain: Any
    """The most intervals that an extrapolation has stood for. It relates a change to the error."""
    limit: Any


def begin(y: State, base: State) -> Cycle:
    zeros = jax.tree.map(jnp.zeros_like, y)
    one = jnp.ones(())
    return Cycle(base, y, zeros, jnp.zeros(()), one, _GROWTH * one)


def is_settled(cycle: Cycle, y: State, peak: State, rtol: Any) -> Array:
    rounding = 64 * jnp.finfo(cycle.gain.dtype).eps
    tolerance = jnp.maximum(rtol / cycle.gain, rounding)
    sizes = _sizes(y, peak)
    each = ((abs(y[k] - cycle.start[k]) <= tolerance * sizes[k]).all() for k in y)
    return reduce(jnp.logical_and, each)


def is_hopeless(cycle: Cycle) -> Array:
    return cycle.limit > _HOPELESS


def again(cycle: Cycle, y: State, peak: State) -> Cycle:
    """For the next interval, after one that ended at `y`."""
    change = {k: y[k] - cycle.start[k] for k in y}
    bend = {k: change[k] - cycle.change[k] for k in y}
    plain = cycle._replace(start=y, change=change, n_intervals=cycle.n_intervals + 1)

    sizes = _sizes(y, peak)
    moved, bent = (
        sum(((part[k] / sizes[k]) ** 2).sum() for k in y) for part in (cycle.change, bend)
    )
    is_limited = moved >= cycle.limit**2 * bent
    ratio = jnp.where(is_limited, cycle.limit**2, moved / jnp.where(is_limited, 1.0, bent))
    reach = jnp.sqrt(jnp.maximum(ratio, 1.0))

    def extrapolated(k: str) -> Array:
        # Written from `y`, which a reach of 1 leaves as it is.
        new = y[k] + 2 * (reach - 1) * cycle.change[k] + (reach**2 - 1) * bend[k]
        ends = y[k] / _FARTHEST, y[k] * _FARTHEST
        return jnp.clip(new, jnp.minimum(*ends), jnp.maximum(*ends))

    leap = plain._replace(
        start={k: extrapolated(k) for k in y},
        n_intervals=jnp.zeros(()),
        gain=jnp.maximum(cycle.gain, stop_gradient(reach)),
        limit=jnp.where(is_limited, _GROWTH * cycle.limit, cycle.limit),
    )
    return select(plain.n_intervals >= 3, leap, plain)


def _sizes(y: State, peak: State) -> State:
    tiny = jnp.finfo(jnp.result_type(float)).tiny ** 0.5
    return stop_gradient({k: abs(y[k]) + 1e-3 * peak[k] + tiny for k in y})
