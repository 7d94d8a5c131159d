"""From what a prediction asks for to the equations that answer it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from imisjax.models.capabilities import Forecast, Program, Run
from imisjax.models.observation.forecasts import by_name
from imisjax.models.observation.rows import Observer
from imisjax.models.ode import checks, dynamics, walks
from imisjax.models.ode.engines import Solver
from imisjax.models.ode.forecasting import Forecaster
from imisjax.models.ode.functions import Functions
from imisjax.models.ode.levers import STAGE, Levers
from imisjax.models.ode.study import Asked, Study
from imisjax.models.ode.subjects import population_of
from imisjax.models.ode.timetable import Request
from imisjax.models.ode.walks import Walk
from imisjax.models.population.effects import Effects
from imisjax.models.priors.prior import Layout, Parameter, Point, Prior
from imisjax.solving.equations import Equations
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, trace, trace_user

_N_ALONG = 1025
"""The times at which `trajectory` sees the states."""


@dataclass(frozen=True)
class Predictor:
    """Its methods take the fit's `solver`, which may have been refined."""

    study: Study
    functions: Functions
    equations: Equations
    observer: Observer
    shared: Prior
    """Without a population's effects."""
    effects: Effects | None
    draw: Callable[[], Traced]
    trajectory: tuple[Traced, Traced] | None
    """The user's function, and that which gives the states that it takes."""

    def of_the_data(self, solver: Solver, population: Any) -> Forecast:
        draw = Forecaster(solver, self.observer, self.draw())
        return Forecast(draw, self.observer.rows.time, None, 0, population)

    def along(self, solver: Solver, run: Run, values: np.ndarray) -> dict[str, np.ndarray]:
        """The quantities of the fitted experiments' trajectories."""
        every = [self.study.asked(i, None) for i in range(len(self.study.schedules))]
        return self._along(solver, every, [], run, values)

    def forecast(self, solver: Solver, experiments: Sequence[Any], times: Any) -> Forecast:
        """Their rows follow one another."""
        distinct = {id(own): own for own in experiments}
        each = {key: self.study.asked(own, times) for key, own in distinct.items()}
        asked = [each[id(own)] for own in experiments]
        first = asked[0]
        going_on = self._walks_for(asked)
        requests = [self._request(own) for own in asked]
        own_solver, observer = self._set_up(solver, asked, requests, going_on)
        by_row = {k: np.concatenate([own.by_row[k] for own in asked]) for k in first.by_row}
        rows = observer.rows._replace(inputs=observer.rows.inputs | by_row)
        observer = replace(observer, rows=rows, by_row=self.observer.by_row)

        subjects = None
        if self.effects:
            schedules = [own.schedule for own in asked]
            subjects = population_of(self.effects, schedules, observer, own_solver, first.base)
        return Forecast(
            Forecaster(own_solver, replace(observer, delays=self.observer.delays), self.draw()),
            first.times,
            first.schedule.origin,
            first.stream,
            subjects,
            first.is_new,
            partial(self._future, going_on) if going_on else None,
            partial(self._along, solver, asked, going_on) if self.trajectory else None,
        )

    def _request(self, asked: Asked) -> Request:
        schedule = asked.schedule
        looks = asked.fitted_times
        is_look = (
            (looks > schedule.t0) & (looks < asked.times.max()) & self.functions.reads_the_clock
        )
        return Request(
            schedule, asked.times, asked.turns, asked.counted_from, looks[is_look], self.study.steps
        )

    def _set_up(
        self,
        solver: Solver,
        asked: list[Asked],
        requests: list[Request],
        going_on: list[Walk],
    ) -> tuple[Solver, Observer]:
        levers = Levers([request.schedule for request in requests], self.functions)
        functions = self.functions.joined(levers.plain)
        checks.require_fixed_timing(functions, levers.plain)
        hidden = {STAGE: array_shape(dtype=int)} if levers.stages else {}
        requests = [r._replace(schedule=s) for r, s in zip(requests, levers.staged, strict=True)]
        equations, rows = functions.equations(requests, hidden)

        layout = equations.layout
        view = None
        if hidden or going_on:
            layout = Layout(layout.parameters + tuple(map(self._further_steps, going_on)))

            def viewed(t: Array, p: Point) -> Point:
                return levers.pulled(walks.continued(going_on, t, p), functions)

            view = trace_user(
                "changes", viewed, array_shape(), functions.p | hidden | layout.shapes
            )
        equations = replace(equations, layout=layout, view=view)
        observer = Observer(
            layout, rows, functions.computed, self.observer.log_density, None, None, None,
            self.observer.noise, (), {}, view,
        )  # fmt: skip

        # A longer stretch gets more steps, and no longer ones.
        spans = self.equations.legs.span[self.equations.readings.first_leg]
        stretch = equations.legs.span.max() / min(spans[own.base] for own in asked)
        options = replace(
            solver.options,
            longest=solver.options.longest / stretch,
            max_steps=int(min(max(stretch, 1.0) * solver.allowances[-1], 1e7)),
        )
        return solver.of_others(equations, options), observer

    def _along(
        self,
        solver: Solver,
        asked: list[Asked],
        going_on: list[Walk],
        run: Run,
        values: np.ndarray,
    ) -> dict[str, np.ndarray]:
        assert self.trajectory is not None
        requests = []
        for own in asked:
            end = own.times[np.isfinite(own.times)].max(initial=own.schedule.t0)
            times = np.linspace(own.schedule.t0, end, _N_ALONG)
            requests.append(Request(own.schedule, times, np.zeros(_N_ALONG), {}))
        solver, observer = self._set_up(solver, asked, requests, going_on)
        widths = (array_shape(*values.shape[1:]),)
        program = solver.program(dynamics.along, (*self.trajectory, observer), widths)
        return run(replace(program, block=min(program.block, 16)), values)

    # Random walks

    def _walks_for(self, asked: list[Asked]) -> list[Walk]:
        """Each goes on from its last knot, or from the last of the data if that is later."""
        until = max(own.times[np.isfinite(own.times)].max(initial=-np.inf) for own in asked)
        fitted = self.observer.rows.time
        last = fitted[np.isfinite(fitted)].max(
            initial=np.inf if np.isinf(fitted).all() else -np.inf
        )
        if until <= last or "t" not in self.study.read:
            return []
        found = []
        for walk in (walk for walk in self._walks if walk.end < until):
            if walk.entries and walk.name in self.shared.layout.shapes:
                found.append(walk.between(max(walk.end, last), until))
            else:
                warnings.warn(
                    f"From time {walk.end:.3g} on, this forecast holds the last value of "
                    f'"{walk.name}", so its bands may be too narrow. A GaussianRandomWalk, or a '
                    "sum of independent steps, with even knots would be continued.",
                    stacklevel=2,
                )
        return found

    @cached_property
    def _walks(self) -> list[Walk]:
        equations = self.equations
        moments = self.observer.moments
        by_row = {name: np.sort(column, 0)[0] for name, column in self.study.by_row.items()}
        leg = int((~equations.legs.hidden).argmax())

        def effect(t: Array, values: Array) -> Array:
            y = {name: state + 0.25 for name, state in equations.initial(values, leg).items()}
            seen = moments(t, y, equations.inputs(values, leg, t) | by_row) if moments else ()
            return ravel_pytree((equations.slope(t, y, jnp.asarray(values), leg, {}), seen))[0]

        prior = self.functions.prior
        start = equations.legs.start[leg]
        return walks.walks_in(
            effect, prior, prior.some_values(1)[0], start, equations.legs.span.max()
        )

    def _further_steps(self, walk: Walk) -> Parameter:
        shape = np.delete(self.shared.layout.shapes[walk.name].shape, walk.axis).tolist()
        return Parameter(walks.future_of(walk), (walk.n_steps, *shape), (), False)

    def _future(
        self, going_on: list[Walk], run: Run, values: np.ndarray, seeds: np.ndarray
    ) -> np.ndarray:
        """A step's seed does not depend on how many follow it."""
        n_steps = max(walk.n_steps for walk in going_on)
        widths = array_shape(values.shape[1]), KEY_DATA
        program = Program(_redrawn, (self.shared.redraw,), widths, 1024, "light")
        each = seeds[:, None] + np.arange(n_steps, dtype=np.uint32)[:, None]
        fresh = run(program, values.repeat(n_steps, 0), each.reshape(-1, 2))
        steps = [
            walk.step_of(fresh[walk.name]).reshape(len(values), n_steps, -1) for walk in going_on
        ]
        return np.hstack(
            [
                own[:, : walk.n_steps].reshape(len(own), -1)
                for own, walk in zip(steps, going_on, strict=True)
            ]
        )


def of_trajectory(
    functions: Functions, trajectory: Callable[..., Any], reported: Callable[..., Any]
) -> tuple[Traced, Traced]:
    def quantities(t: Array, y: Point, p: Point) -> Point:
        return by_name("trajectory", functions.call("trajectory", trajectory, t, y, p))

    states = trace(reported, *functions.arguments)
    paths = {name: array_shape(_N_ALONG, *y.shape) for name, y in states.shapes.items()}
    return trace_user("trajectory", quantities, array_shape(_N_ALONG), paths, functions.p), states


def _redrawn(redraw: Traced, values: Array, seed: Array) -> tuple[Point, bool]:
    return redraw(values, seed), False
