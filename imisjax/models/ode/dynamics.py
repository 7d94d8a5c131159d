"""The pure functions behind `ODEModel`: score and differentiate one point.

Each takes `(system, source)` first, and last whatever `source` needs to give the states.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from imisjax.models.ode.observation import Observations, Regression
from imisjax.models.ode.timetable import Rows
from imisjax.models.priors.prior import Layout, Point
from imisjax.solving.equations import Equations, State, choose, take
from imisjax.solving.lanes import Phase
from imisjax.tracing.traced import Traced, as_key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """What turns the states at the readings into something for each row."""

    layout: Layout
    rows: Rows
    computed: Traced | None
    log_density: Traced
    moments: Traced | None
    observations: Observations | None
    regression: Regression | None
    noise: Any
    """The solver's tolerances as one absolute and one relative part."""
    incidence: tuple[str, ...] = field(metadata={"static": True})
    by_row: tuple[str, ...] = field(metadata={"static": True})

    def at_rows(self, states: State) -> State:
        rows, found = self.rows, {}
        peaks = {name: take(path, rows.peaks).max(0) for name, path in states.items()}
        largest = jnp.stack([peak.max() for peak in peaks.values()]).max()
        for name, path in states.items():
            y = take(path, rows.reading)
            # Other states' sizes say nothing of one that is mostly negative.
            borrowed = jnp.where(y.max(0) > -y.min(0), 1e-9 * largest, 0)
            slack = self.noise[0] + self.noise[1] * (peaks[name] + borrowed)
            if name in self.incidence:
                y -= take(path, rows.previous)
                slack += self.noise[2] * peaks[name]
            # A state that dips below zero by no more than the solver's error is a positive
            # one. Reflecting it keeps log(y), sqrt(y) and Poisson(y) defined.
            found[name] = jnp.where((y < 0) & (y.min(0) > -10 * slack), -y, y)
        return found

    def each_row(self, function: Any, values: Array, states: State, *more: Any) -> Any:
        """`function(t, y, p, *more)` at every row."""

        def one(t: Array, y: State, inputs: Point, choices: Point, *rest: Any) -> Any:
            p = self.layout.unpack(values) | inputs
            if self.computed:
                shared = {k: v for k, v in p.items() if k not in self.by_row}
                p |= {k: choose(choices[k], v, p[k]) for k, v in self.computed(shared).items()}
            return function(t, y, p, *rest)

        return jax.vmap(one)(self.rows.time, states, self.rows.inputs, self.rows.choices, *more)

    def total(self, values: Array, states: State, phase: Array) -> Array:
        terms = self.each_row(self.log_density, values, states, self.observations)
        total = sum((term.sum() for term in terms.values()), jnp.zeros(()))
        return jnp.where(phase == Phase.DONE.value, total, jnp.nan)


def _unfinished(phase: Array) -> Array:
    return phase >= Phase.OUT_OF_STEPS.value


def likelihood(shared: tuple[System, Any], values: Array, *solved: Array) -> tuple[Array, Array]:
    system, source = shared
    states, phase = source.states(values, 1.0, *solved)
    return system.total(values, system.at_rows(states), phase), _unfinished(phase)


def pointwise(shared: tuple[System, Any], values: Array, *solved: Array) -> tuple[Any, Array]:
    """Each observed column's log likelihood, cell by cell."""
    system, source = shared
    states, phase = source.states(values, 1.0, *solved)
    terms = system.each_row(system.log_density, values, system.at_rows(states), system.observations)
    return terms, _unfinished(phase)


def gradient(shared: Any, x: Array, horizon: Array, *solved: Array) -> tuple[Array, ...]:
    (constrain, system), source = shared

    def log_posterior(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values, log_prior, _ = constrain(x)
        log_likelihood, unfinished = likelihood((system, source), values, *solved)
        return log_prior + log_likelihood, (log_prior + log_likelihood, unfinished)

    slope, (value, unfinished) = jax.jacfwd(log_posterior, has_aux=True)(x)
    return value, slope, unfinished


def linearise(shared: Any, x: Array, horizon: Array, *solved: Array) -> tuple[Array, ...]:
    """Everything that one pass of forward sensitivities gives.

    Returns the log posterior, its gradient and the likelihood's Fisher information; then, for
    the residuals r before `horizon` with Jacobian J, r'r, J'r and J'J. One program serves
    every gradient-based strategy, since compiling another would cost more than it saves.
    """
    (constrain, system), source = shared
    cells, response, weight, column = system.regression

    def outputs(x: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        values, log_prior, _ = constrain(x)
        states, phase = source.states(values, horizon, *solved)
        states = system.at_rows(states)
        total = log_prior + system.total(values, states, phase)
        moments = system.each_row(system.moments, values, states)
        centre, log_spread, is_count = (take(part.ravel(), cells) for part in moments)
        return (total, centre, log_spread), (total, centre, log_spread, is_count, phase)

    (slope, d_centre, d_spread), aux = jax.jacfwd(outputs, has_aux=True)(x)
    total, centre, log_spread, is_count, phase = aux
    miss, precision = centre - response, jnp.exp(-log_spread)
    # Fisher's 2 for a log spread would overshoot wildly while the residuals are still large.
    same_column = column == jnp.arange(system.moments.shapes[0].size)[:, None]
    mean_square = same_column @ (miss * precision) ** 2 / jnp.maximum(same_column.sum(1), 1)
    stiffness = (1 - is_count) * jnp.sqrt(2 * jnp.maximum(1, take(mean_square, column)))
    root = jnp.vstack([d_centre * precision[:, None], d_spread * stiffness[:, None]])

    early = take(system.rows.progress, cells // len(mean_square)) < horizon
    residual = jnp.where(early, miss * weight, 0)
    jacobian = jnp.where(early[:, None], d_centre * weight[:, None], 0)
    squares = residual @ residual, residual @ jacobian, jacobian.T @ jacobian
    return total, slope, root.T @ root, *squares, _unfinished(phase)


def collocate(
    shared: tuple[Traced, Equations, Traced, Point], x: Array, y: Array, t: Array, leg: Array
) -> tuple[Array, Array, Array]:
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
        slope = ravel_pytree(equations.slope(t, unravel(y), values, leg, t))[0]
        centres = moments(t, unravel(y), equations.inputs(values, leg, t) | by_row)[0]
        vector = jnp.concatenate([slope, flat_initial, centres])
        return vector, vector

    (by_x, by_y), vector = jax.jacfwd(stacked, (0, 1), has_aux=True)(x, y)
    return vector, by_x, by_y


def forecast(shared: Any, values: Array, seed: Array, *solved: Array) -> tuple[State, Any, Array]:
    """The states at every row, and one draw of what would be observed there."""
    (draw, system), source = shared
    states, phase = source.states(values, 1.0, *solved)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), len(system.rows.time)))
    found, drawn = system.each_row(draw, values, system.at_rows(states), seeds)
    return found, drawn, _unfinished(phase)
