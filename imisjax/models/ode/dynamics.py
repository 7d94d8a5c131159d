"""The pure functions behind `ODEModel`: score and differentiate one point.

Each takes `(observer, source)` first, and last whatever `source` needs to give the states.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from imisjax.models.capabilities import Linearisation, Residuals, Slope
from imisjax.models.observation.rows import Observer
from imisjax.models.priors.prior import Point
from imisjax.solving.choosing import take
from imisjax.solving.equations import Equations
from imisjax.solving.lanes import Phase
from imisjax.tracing.traced import Traced


def _unfinished(phase: Array) -> Array:
    return (phase >= Phase.OUT_OF_STEPS.value).any()


def likelihood(shared: tuple[Observer, Any], values: Array, *solved: Array) -> tuple[Array, Array]:
    observer, source = shared
    states, phase = source.states(values, *solved)
    total = observer.total(values, observer.at_rows(values, states), phase == Phase.DONE.value)
    return total, _unfinished(phase)


def pointwise(shared: tuple[Observer, Any], values: Array, *solved: Array) -> tuple[Any, Array]:
    """Each observed column's log likelihood, cell by cell."""
    observer, source = shared
    states, phase = source.states(values, *solved)
    states = observer.at_rows(values, states)
    terms = observer.each_row(observer.log_density, values, states, observer.observations)
    return terms, _unfinished(phase)


def residuals(shared: Any, values: Array, *solved: Array) -> tuple[Residuals, Array]:
    observer, source = shared
    states, phase = source.states(values, *solved)
    states = observer.at_rows(values, states)
    regression = observer.regression
    moments = observer.each_row(observer.moments, values, states)
    centre, log_spread = (take(part.ravel(), regression.cells) for part in moments)
    total = observer.total(values, states, phase == Phase.DONE.value)
    return Residuals(total, centre - regression.response, log_spread), _unfinished(phase)


def gradient(shared: Any, x: Array, *solved: Array) -> tuple[Slope, Array]:
    (constrain, observer), source = shared

    def log_posterior(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values, log_prior, _ = constrain(x)
        log_likelihood, unfinished = likelihood((observer, source), values, *solved)
        return log_prior + log_likelihood, (log_prior + log_likelihood, unfinished)

    slope, (value, unfinished) = jax.jacfwd(log_posterior, has_aux=True)(x)
    return Slope(value, slope), unfinished


def linearise(shared: Any, x: Array, *solved: Array) -> tuple[Linearisation, Array]:
    (constrain, observer), source = shared

    def outputs(x: Array) -> tuple[Any, Any]:
        values, log_prior, _ = constrain(x)
        found, unfinished = residuals((observer, source), values, *solved)
        value = log_prior + found.log_likelihood
        return (value, found.miss, found.log_spread), (value, found, unfinished)

    (slope, *jacobians), (value, found, unfinished) = jax.jacfwd(outputs, has_aux=True)(x)
    return Linearisation(Slope(value, slope), found, *jacobians), unfinished


def collocate(
    shared: tuple[Traced, Equations, Traced, Point], x: Array, y: Array, t: Array, leg: Array
) -> tuple[tuple[Array, Array, Array], bool]:
    """The equations at a given time and flat state `y`, with no solver.

    Returns the slope, the initial state and the observations' centres as one vector, and its
    Jacobians with respect to `x` and to `y`.
    """
    constrain, equations, moments, by_row = shared
    first_legs = equations.readings.first_leg

    def stacked(x: Array, y: Array) -> tuple[Array, Array]:
        values = constrain(x)[0]
        opening = jnp.where(first_legs <= leg, first_legs, 0).max()
        flat_initial, unravel = ravel_pytree(equations.initial(values, opening))
        slope = ravel_pytree(equations.slope(t, unravel(y), values, leg, {}))[0]
        centres = moments(t, unravel(y), equations.inputs(values, leg, t) | by_row)[0]
        vector = jnp.concatenate([slope, flat_initial, centres])
        return vector, vector

    (by_x, by_y), vector = jax.jacfwd(stacked, (0, 1), has_aux=True)(x, y)
    return (vector, by_x, by_y), False


def along(shared: Any, values: Array, *solved: Array) -> tuple[Any, Array]:
    """The user's quantities of each experiment's whole trajectory."""
    (trajectory, reported, observer), source = shared
    states, phase = source.states(values, *solved)
    both = observer.each_row(
        lambda t, y, p: (reported(t, y, p), p), values, observer.at_rows(values, states)
    )
    n = len(observer.rows.peaks)
    t, y, p = jax.tree.map(lambda a: a.reshape(n, -1, *a.shape[1:]), (observer.rows.time, *both))
    found = jax.vmap(trajectory)(t, y, jax.tree.map(lambda a: a[:, 0], p))
    return (found if n > 1 else jax.tree.map(lambda a: a[0], found)), _unfinished(phase)
