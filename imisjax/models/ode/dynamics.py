"""The pure functions behind `ODEModel`: solve, score and differentiate at one point."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from imisjax.models.ode.experiments import Timetable
from imisjax.models.ode.observation import Observations, Regression
from imisjax.models.prior import Layout, Point
from imisjax.solving.integration import integrate, take
from imisjax.solving.runge_kutta import State, Stepper
from imisjax.tracing.traced import Traced, as_key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    layout: Layout
    vector_field: Traced
    initial_states: tuple[Traced, ...]
    log_density: Traced
    moments: Traced | None
    table: Timetable
    observations: Observations
    regression: Regression
    rtol: Any
    atol: Any
    max_steps: Any
    stepper: Stepper = field(metadata={"static": True})
    incidence: tuple[str, ...] = field(metadata={"static": True})
    openings: tuple[tuple[int, int], ...] = field(metadata={"static": True})
    """For each experiment, its first leg and which of `initial_states` it uses."""

    def inputs(self, p: Point, leg: Any, elapsed: Any) -> Point:
        """The parameters, joined by the covariates and forcing of the moment."""
        inputs = {name: take(values, leg) for name, values in self.table.inputs.items()}
        for name, slopes in self.table.slopes.items():
            inputs[name] += take(slopes, leg) * elapsed
        return p | inputs

    def initial(self, p: Point) -> State:
        """Every experiment's initial state, stacked."""
        states = [self.initial_states[i](self.inputs(p, leg, 0)) for leg, i in self.openings]
        return jax.tree.map(lambda *y: jnp.stack(y), *states)

    def solve(self, p: Point, horizon: Any = None) -> tuple[tuple[Array, State, Point], Array]:
        """The arguments of `observe` for every row, and whether the solver ran out of steps.

        With a `horizon`, each experiment stands still once that share of its rows is past.
        """
        table, initial = self.table, self.initial(p)

        def slope(leg: Array, elapsed: Array, y: State) -> State:
            earliest, latest = (take(bound, leg) for bound in table.inside)
            t = jnp.clip(take(table.start, leg) + elapsed, earliest, latest)
            return self.vector_field(t, y, self.inputs(p, leg, elapsed))

        def arrive(leg: Array, y: State) -> State:
            y = y | {name: y[name] + take(amounts, leg) for name, amounts in table.doses.items()}
            if len(self.openings) == 1:
                return y
            opens = take(table.opens, leg)
            return {name: jnp.where(opens >= 0, initial[name][opens], y[name]) for name in y}

        solution = integrate(
            self.stepper,
            slope,
            arrive,
            {name: y[0] for name, y in initial.items()},
            table.length if horizon is None else table.length * (table.progress < horizon),
            rtol=self.rtol,
            atol=self.atol,
            max_steps=self.max_steps,
        )
        rows = {}
        for name, path in solution.states.items():
            rows[name], slack = take(path, table.row_leg), solution.slack[name]
            if name in self.incidence:
                rows[name] -= take(path, table.row_previous)
                slack += self.rtol * abs(path).max(0)
            # A state that dips below zero by no more than the solver's error is a positive
            # one. Reflecting it keeps log(y), sqrt(y) and Poisson(y) defined.
            reflect = (rows[name] < 0) & (rows[name].min(0) > -10 * slack)
            rows[name] = jnp.where(reflect, -rows[name], rows[name])
        inputs = self.inputs({}, table.row_leg, take(table.length, table.row_leg))
        return (table.row_time, rows, inputs), solution.out_of_steps


def _by_row(function: Any, p: Point, rows: tuple[Array, State, Point], *more: Any) -> Any:
    return jax.vmap(lambda t, y, inputs, *rest: function(t, y, p | inputs, *rest))(*rows, *more)


def likelihood(system: System, values: Array) -> tuple[Array, Array]:
    p = system.layout.unpack(values)
    rows, out_of_steps = system.solve(p)
    total = _by_row(system.log_density, p, rows, system.observations).sum()
    return jnp.where(_solved(rows[1]), total, jnp.nan), out_of_steps


def _solved(states: State) -> Array:
    return jnp.stack([jnp.isfinite(y).all() for y in states.values()]).all()


def _log_posterior(shared: tuple[Traced, System], x: Array) -> tuple[Array, tuple[Array, Array]]:
    constrain, system = shared
    values, log_prior, _ = constrain(x)
    log_likelihood, out_of_steps = likelihood(system, values)
    return log_prior + log_likelihood, (log_prior + log_likelihood, out_of_steps)


def gradient(shared: tuple[Traced, System], x: Array) -> tuple[Array, ...]:
    slope, (value, out_of_steps) = jax.jacfwd(_log_posterior, 1, has_aux=True)(shared, x)
    return value, slope, out_of_steps


def hessian(shared: tuple[Traced, System], x: Array) -> tuple[Array, ...]:
    def slope(x: Array) -> tuple[Array, tuple[Array, ...]]:
        outputs = gradient(shared, x)
        return outputs[1], outputs

    second, (value, first, out_of_steps) = jax.jacfwd(slope, has_aux=True)(x)
    return value, first, -second, out_of_steps


def linearise(shared: tuple[Traced, System], x: Array, horizon: Array) -> tuple[Array, ...]:
    """Everything that one pass of forward sensitivities gives.

    Returns the log posterior, its gradient and the likelihood's Fisher information; then, for
    the residuals r before `horizon` with Jacobian J, r'r, J'r and J'J. One program serves
    every gradient-based strategy, since compiling another would cost more than it saves.
    """
    constrain, system = shared

    def outputs(x: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        values, log_prior, _ = constrain(x)
        p = system.layout.unpack(values)
        rows, out_of_steps = system.solve(p, horizon)
        total = log_prior + _by_row(system.log_density, p, rows, system.observations).sum()
        centre, log_spread, is_count = _by_row(system.moments, p, rows)
        total = jnp.where(_solved(rows[1]), total, jnp.nan)
        return (total, centre, log_spread), (total, centre, log_spread, is_count, out_of_steps)

    (slope, d_centre, d_spread), aux = jax.jacfwd(outputs, has_aux=True)(x)
    total, centre, log_spread, is_count, out_of_steps = aux
    response, weight = system.regression
    miss, seen = centre - response, weight > 0
    weight *= (take(system.table.progress, system.table.row_leg) < horizon)[:, None]

    def scaled(jacobian: Array, weight: Array) -> Array:
        return jnp.where(weight[..., None] > 0, jacobian * weight[..., None], 0).reshape(-1, len(x))

    precision = seen * jnp.exp(-log_spread)
    # Fisher's 2 for a log spread would overshoot wildly while the residuals are still large.
    stiffness = seen * (1 - is_count) * jnp.sqrt(2 * jnp.maximum(1, _mean(miss * precision, seen)))
    root = jnp.vstack([scaled(d_centre, precision), scaled(d_spread, stiffness)])
    residual, jacobian = jnp.where(weight > 0, miss * weight, 0).ravel(), scaled(d_centre, weight)
    squares = residual @ residual, residual @ jacobian, jacobian.T @ jacobian
    return total, slope, root.T @ root, *squares, out_of_steps


def _mean(z: Array, seen: Array) -> Array:
    """The mean square of each column's observed cells."""
    return jnp.where(seen, z**2, 0).sum(0) / jnp.maximum(seen.sum(0), 1)


def collocate(
    shared: tuple[Traced, System], x: Array, y: Array, t: Array, leg: Array
) -> tuple[Array, Array, Array]:
    """The equations at a given time and flat state `y`, with no solver.

    Returns the slope, the initial state and the observations' centres as one vector, and its
    Jacobians with respect to `x` and to `y`.
    """
    constrain, system = shared

    def stacked(x: Array, y: Array) -> tuple[Array, Array]:
        assert system.moments is not None
        p = system.layout.unpack(constrain(x)[0])
        initial = jax.tree.map(lambda y: y[system.table.experiment[leg]], system.initial(p))
        flat_initial, unravel = ravel_pytree(initial)
        arguments = t, unravel(y), system.inputs(p, leg, t - system.table.start[leg])
        slope = ravel_pytree(system.vector_field(*arguments))[0]
        vector = jnp.concatenate([slope, flat_initial, system.moments(*arguments)[0]])
        return vector, vector

    (by_x, by_y), vector = jax.jacfwd(stacked, (0, 1), has_aux=True)(x, y)
    return vector, by_x, by_y


def forecast(shared: tuple[Traced, System], values: Array, seed: Array) -> tuple[State, Any]:
    """The states at every row, and one draw of what would be observed there."""
    draw, system = shared
    p = system.layout.unpack(values)
    rows, _ = system.solve(p)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), len(rows[0])))
    return rows[1], _by_row(draw, p, rows, seeds)
