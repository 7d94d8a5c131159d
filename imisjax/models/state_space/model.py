"""A hidden Markov process, observed with noise."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.base import AbstractModel, block_for, require_callable, require_count
from imisjax.models.capabilities import (
    Forecast,
    ParticleFilter,
    Program,
    RandomLikelihood,
    TimeCourses,
)
from imisjax.models.observation import forecasts, tables
from imisjax.models.observation.observing import Observing
from imisjax.models.ode import clocks
from imisjax.models.ode.experiments import Experiment
from imisjax.models.ode.inputs import input_shapes, typed, widened
from imisjax.models.ode.schedule import Schedule, schedule_of
from imisjax.models.ode.study import Study
from imisjax.models.ode.timetable import Request
from imisjax.models.priors.prior import Point, Prior
from imisjax.models.state_space import bootstrap
from imisjax.models.state_space.timeline import Timeline, joined, timeline
from imisjax.numerics.keys import fused_key
from imisjax.solving.choosing import State
from imisjax.tables import calendar
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import (
    KEY_DATA,
    Traced,
    array_shape,
    as_key,
    call_user,
    trace_for_later,
    trace_user,
)

_UNTUNED = 1024
"""Particles for `evaluate`."""
_TYPICAL = 128
"""Particles for the model's cost."""
_FEWEST_FOR_A_PATH = 512
"""A path from one filter is off by about the reciprocal of its particles."""
_IN_A_BLOCK = 4096
"""Points times particles that one core takes at once."""


class StateSpaceModel(AbstractModel):
    """Stochastic dynamics that are seen only through noisy observations.

    The likelihood is an unbiased estimate by a particle filter, so the posterior is exact.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's. A number fixes its parameter.
        initial_state: `initial_state(key, p)` gives a dict of scalars or arrays.
        step: `step(key, t, y, p, dt)` gives the states at `t + dt`, from those at `t`.
        observe: `observe(t, y, p)` gives, for one time, a distribution for each observed column.
        data: As for `ODEModel`. An `Experiment` may have covariates, changes in them and forcing.
        t0: The time of the initial state. Defaults to the first time in the data.
        dt: Each stretch between rows is cut into equal steps of at most this length.
        incidence: As for `ODEModel`.
        n_particles: By default, a fit chooses as many as it needs, and `evaluate` takes 1,024.
        by_row: Columns of the data whose value at the row `observe` finds in `p`.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
    """

    time_courses: TimeCourses

    def __init__(
        self,
        prior: Mapping[str, Any],
        initial_state: Callable[[Array, Point], Mapping[str, Any]],
        step: Callable[[Array, Array, State, Point, Array], Mapping[str, Any]],
        observe: Callable[[Array, State, Point], Mapping[str, dist.Distribution]],
        data: Any,
        *,
        t0: Any = None,
        dt: Any = 1.0,
        incidence: Mapping[str, Any] | Sequence[str] = (),
        n_particles: int | None = None,
        by_row: Sequence[str] = (),
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(initial_state=initial_state, step=step, observe=observe)
        if n_particles is not None:
            require_count(n_particles=n_particles)
        self._set_prior(Prior.of(prior), derived)
        self.experiments, self._columns = clocks.as_experiments(data, t0)
        self._dt = self._columns[0].as_time(dt, "dt")
        if not self._dt > 0:
            raise ValueError(f"dt must be positive, not {dt}.")
        for experiment in self.experiments:
            _require_plain(experiment)
        schedules = list(map(schedule_of, self.experiments, self._columns))
        for schedule in schedules:
            _require_no_state_changes(schedule)
        self._p = self.prior.layout.shapes | input_shapes(self.prior, schedules)
        taken = self._p | self.prior.fixed
        columns = tables.read_by_row(by_row, self.experiments, self._columns, taken)
        self._initial_state, self._step = self._dynamics(initial_state, step)
        arguments = array_shape(), self._step.shapes, self._p
        self._observing = observing = Observing(
            partial(self._call, "observe", observe), trace_user, arguments, columns, self._columns
        )
        draw = forecasts.draw_with(observing.observe, lambda t, y, p: y, None)
        self._draw = trace_for_later(draw, *observing.arguments, KEY_DATA)
        self._study = Study(schedules, self._columns, observing, incidence, self._read)
        if clocks.has_own_calendars(self.experiments, self._columns):
            clocks.require_no_clock("t" in self._study.read)

        self._timeline = joined([timeline(own, self._dt) for own in self._study.requests()])
        self._n_particles = int(n_particles or _UNTUNED)
        self._is_fixed = n_particles is not None
        n_steps = len(self._timeline.steps.time) + len(self._timeline.nodes.time)
        self.cost = float(n_steps * (n_particles or _TYPICAL) * self._step.work)
        self.time_courses = self._courses()
        self.random_likelihood = RandomLikelihood(
            "raise n_particles" if n_particles else "allow the observations more noise"
        )
        self.particle_filter = ParticleFilter(
            n_particles, n_steps, self._with, self._row_by_row, self._describe
        )

    @property
    def observations(self) -> list[np.ndarray]:
        return list(self.time_courses.columns.values())

    def likelihood(self) -> Program:
        rows = np.arange(len(self._timeline.of_row))
        n = self._n_particles
        return self._program(
            bootstrap.likelihood, self._system(self._timeline, rows, n, self._p), n
        )

    def tuned_as(self, settings: dict[str, Any]) -> Self:
        return self._with(max(settings.get("n_particles", self._n_particles), _FEWEST_FOR_A_PATH))

    def settings(self) -> dict[str, Any]:
        return {"n_particles": self._n_particles, "dt": self._dt}

    def forecast(self, experiment: Any, times: Any = None) -> Forecast:
        if experiment is None:
            return self._forecast_of_all()
        if isinstance(experiment, Experiment):
            _require_plain(experiment)
        asked = self._study.asked(experiment, times)
        schedule = asked.schedule
        rows = self._study.rows_of(asked.base)
        _require_no_state_changes(schedule)
        request = self._study.requests()[asked.base]
        if not isinstance(experiment, int):  # It has the fitted steps, and no data to be given.
            kept = request.times >= schedule.t0
            starts = {k: np.maximum(v[kept], schedule.t0) for k, v in request.counted_from.items()}
            request = Request(schedule, request.times[kept], request.turns[kept], starts)
            rows = np.full(kept.sum(), -1)
        line = timeline(request, self._dt, np.r_[asked.times, *asked.counted_from.values()])
        node, *previous = line.of_asked.reshape(-1, len(asked.times))
        streams = forecasts.noise_streams(np.zeros(len(node), int), asked.times)
        wanted = bootstrap.Wanted(
            node, dict(zip(asked.counted_from, previous, strict=True)), asked.by_row, streams
        )
        shapes = widened(self._p, input_shapes(self.prior, [schedule]))
        program = self._forecasting(line, rows, wanted, shapes)
        return Forecast(forecasts.by_program(program), asked.times, schedule.origin, asked.stream)

    def _forecast_of_all(self) -> Forecast:
        requests = self._study.requests()
        courses = self.time_courses
        parts = [
            timeline(own, self._dt, np.r_[np.empty(0), *own.counted_from.values()])
            for own in requests
        ]
        line = joined(parts)
        starts = np.split(line.of_asked, np.cumsum([len(part.of_asked) for part in parts])[:-1])
        each = [own.reshape(-1, len(r.times)) for own, r in zip(starts, requests, strict=True)]
        previous = dict(zip(requests[0].counted_from, np.hstack(each), strict=True))
        streams = forecasts.noise_streams(courses.row_experiment, courses.row_time)
        wanted = bootstrap.Wanted(line.of_row, previous, self._study.by_row, streams)
        program = self._forecasting(line, np.arange(len(line.of_row)), wanted, self._p)
        return Forecast(forecasts.by_program(program), courses.row_time, None)

    def _read(self) -> set[str]:
        p = {name: f"p {name}" for name in self._p}
        y = dict.fromkeys(self._step.shapes, "y")
        found = (
            reaching(self._initial_state, "key", p),
            reaching(self._step, "key", "t", y, p, "dt"),
        )
        return set[str]().union(*jax.tree.leaves(found))

    def _with(self, n_particles: int) -> Self:
        twin = copy.copy(self)
        twin._n_particles = self._n_particles if self._is_fixed else n_particles
        return twin

    def _program(
        self, function: Callable[..., Any], shared: Any, n: int, n_kept: int = 1
    ) -> Program:
        size = n * max(self._step.largest, n_kept * self.time_courses.n_states)
        block = block_for(max(_IN_A_BLOCK // n, 1), size)
        widths = array_shape(self.prior.layout.n_values), KEY_DATA
        return Program(function, (shared,), widths, block, "looped")

    def _row_by_row(self, n: int) -> Program:
        line = self._timeline
        shared = self._system(line, np.arange(len(line.of_row)), n, self._p), line.of_row
        return self._program(bootstrap.by_row, shared, n)

    def _forecasting(
        self, line: Timeline, rows: np.ndarray, wanted: bootstrap.Wanted, shapes: Point
    ) -> Program:
        n = self._n_particles if (rows >= 0).any() else 1
        shared = self._system(line, rows, n, shapes), self._draw(), wanted
        return self._program(bootstrap.forecast, shared, n, len(line.nodes.time))

    def _system(self, line: Timeline, rows: np.ndarray, n: int, shapes: Point) -> bootstrap.System:
        """`rows` says which of the data's each of the timeline's rows is, or -1."""
        steps = line.steps
        nodes = line.nodes
        row = np.r_[rows, -1][nodes.row]
        own = np.maximum(row, 0)
        values, seen = self._observing.observations
        return bootstrap.System(
            layout=self.prior.layout,
            initial_state=self._initial_state,
            step=self._step,
            log_density=self._observing.log_density,
            steps=steps._replace(inputs=typed(steps.inputs, shapes)),
            nodes=nodes._replace(
                inputs=typed(nodes.inputs, shapes), first_inputs=typed(nodes.first_inputs, shapes)
            ),
            observations=tables.Observations(
                {name: column[own] for name, column in values.items()},
                {name: (mask[own].T & (row >= 0)).T for name, mask in seen.items()},
            ),
            by_row={name: column[own] for name, column in self._study.by_row.items()},
            n_slots=1 + max((int(own.max()) for own in nodes.counts_from.values()), default=0),
            n_particles=n,
        )

    def _call(
        self, name: str, function: Callable[..., Any], *arguments: Any, p_at: int = -1
    ) -> Any:
        given = [dict(a) if isinstance(a, dict) else a for a in arguments]
        given[p_at] = self.prior.fixed | given[p_at]
        return call_user(name, function, *given)

    def _dynamics(self, initial_state: Any, step: Any) -> tuple[Traced, Traced]:
        """A state is whole, or true and false, only if both functions keep it so."""

        def begin(key: Array, p: Point) -> State:
            if (
                not isinstance(y := self._call("initial_state", initial_state, key, p), Mapping)
                or not y
            ):
                raise TypeError('initial_state() must return a dict of states, such as {"N": 3.0}.')
            return {name: jnp.asarray(value) for name, value in y.items()}

        def advance(key: Array, t: Array, y: State, p: Point, dt: Array) -> State:
            new = self._call("step", step, key, t, y, p, dt, p_at=-2)
            if not isinstance(new, Mapping) or new.keys() != y.keys():
                raise ValueError(f"step() must return a dict with just the keys {', '.join(y)}.")
            for name, value in new.items():
                if jnp.shape(value) not in ((), y[name].shape):
                    raise ValueError(
                        f'step() gives "{name}" shape {jnp.shape(value)}, but initial_state() '
                        f"gives the state shape {y[name].shape}. Match them."
                    )
            return {name: jnp.broadcast_to(new[name], y[name].shape) for name in y}

        def traced(name: str, function: Any, like: State | None, *shapes: Any) -> Traced:
            def cast(wrap: Any) -> Any:
                def keyed(seed: Array, *rest: Any) -> State:
                    y = function(wrap(seed), *rest)
                    return y if like is None else {k: y[k].astype(like[k].dtype) for k in y}

                return trace_user(name, keyed, KEY_DATA, *shapes)

            try:
                return cast(fused_key)
            except NotImplementedError:  # jax.random.poisson takes only JAX's own keys.
                return cast(as_key)

        y = traced("initial_state", begin, None, self._p).shapes
        real = array_shape()
        for _ in range(len(y) + 1):
            new = traced("step", advance, None, real, y, self._p, real).shapes
            old = y
            y = {k: array_shape(*y[k].shape, dtype=jnp.result_type(y[k], new[k])) for k in y}
            if y == old:
                break
        return traced("initial_state", begin, y, self._p), traced(
            "step", advance, y, real, y, self._p, real
        )

    def _describe(self, row: int) -> str:
        index = self.time_courses.row_experiment[row]
        columns = self._columns[index]
        own = row - self.time_courses.row_experiment.searchsorted(index)
        when = f"time {columns.times[own]:g}"
        if columns.origin is not None:
            when = f"{calendar.as_calendar(columns.times[[own]], columns.origin)[0]:%Y-%m-%d}"
        return f"row {own + 1} of {columns.label} ({when})"

    def _courses(self) -> TimeCourses:
        values, seen = self._observing.observations
        sizes = [c.n_rows for c in self._columns]
        return TimeCourses(
            state_shapes={name: state.shape for name, state in self._step.shapes.items()},
            names=[e.name or str(i) for i, e in enumerate(self.experiments)],
            starts=np.array([schedule.t0 for schedule in self._study.schedules]),
            origins=[schedule.origin for schedule in self._study.schedules],
            row_time=np.concatenate([columns.times for columns in self._columns]),
            row_experiment=np.repeat(np.arange(len(sizes)), sizes),
            columns={name: np.where(seen[name], values[name], np.nan) for name in values},
            by_row=self._study.by_row,
            between_rows=False,
            why_not_smooth="its states move at random",
        )


def _require_plain(experiment: Experiment) -> None:
    covariates = experiment.covariates
    changes = experiment.changes.values()
    refused = {
        "doses": experiment.doses,
        "switches": np.size(experiment.switches),
        "resets": np.size(experiment.resets),
        "steady_state": isinstance(experiment.steady_state, Mapping) or experiment.steady_state,
        "initial_state of its own": experiment.initial_state,
        "covariates that are functions": any(
            callable(v) for own in (covariates, *changes) for v in own.values()
        ),
        "censored records": experiment._censors,
    }
    for what in (what for what, is_given in refused.items() if is_given):
        raise ValueError(
            f"A StateSpaceModel's experiment takes no {what}. Write that into initial_state(), "
            "step() or observe(), with covariates for whatever differs between experiments."
        )


def _require_no_state_changes(schedule: Schedule) -> None:
    for new in schedule.changes.values():
        for name in new.keys() - schedule.covariates.keys():
            raise ValueError(
                f'A StateSpaceModel\'s experiment takes no changes of states, and "{name}" is not '
                "a covariate. Write that into step()."
            )
