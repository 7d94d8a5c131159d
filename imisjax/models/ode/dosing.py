"""What a dose that no table can hold does at one moment."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.models.ode.schedule import Moving

_NEARBY = np.arange(-1.0, 3.0)


class Course(NamedTuple):
    times: list[Array]
    """At which it begins or ends."""
    n_given: Any
    """Doses that are added at once at this moment."""
    rate: Any
    """Of infusion, in doses for each unit of time. None for a bolus."""


def course_of(dose: Moving, most: int, amount: Array, t: Array) -> Course:
    """`dose` holds numbers, and has no more than `most` repeats."""
    time, duration = jnp.asarray(dose.time, float), dose.duration
    time = time if dose.lag is None else time + dose.lag
    if dose.rate is not None:
        duration = jnp.where(dose.rate > 0, jnp.max(abs(amount)) / dose.rate, -1.0)

    def events(origin: Array) -> tuple[Array, Array]:
        """Their times about `t`, and how many have passed, counting from the first dose's."""
        if dose.first is None:
            repeats = np.arange(most)
            at = jnp.where(repeats < dose.n_doses, origin + repeats * dose.every, jnp.inf)
            return at, (at <= t).sum()
        every = jnp.where(dose.every > 0, dose.every, 1.0)
        near = stop_gradient(jnp.floor((t - origin) / every)) + _NEARBY
        at = origin + near * every
        n_passed = jnp.clip(near[0] + (at <= t).sum(), dose.first, dose.n_doses)
        return jnp.where(
            (near >= dose.first) & (near < dose.n_doses) & (at >= t), at, jnp.inf
        ), n_passed

    starts, n_begun = events(time)
    if duration is None:
        return Course([starts], (starts == t).sum(), None)
    ends, n_ended = events(time + duration)
    running, is_brief = n_begun - n_ended, time + duration == time
    rate = jnp.where(running > 0, running / jnp.where(running > 0, duration, 1), 0)
    impossible = ~(duration >= 0) & (dose.n_doses > 0)
    return Course(
        [starts, jnp.where(impossible, jnp.nan, ends)], is_brief * (starts == t).sum(), rate
    )
