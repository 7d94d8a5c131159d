"""A hidden Markov process, observed with noise."""

import copy
import zlib
from collections.abc import Callable, Mapping, Sequence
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
from imisjax.models.distributions import exact_censoring
from imisjax.models.observation import densities, tables
from imisjax.models.ode import checks, what_if
from imisjax.models.ode.experiments import Experiment, as_experiments, as_names
from imisjax.models.ode.functions import input_shapes
from imisjax.models.ode.schedule import Schedule, schedule_of
from imisjax.models.ode.timetable import Catalogue
from imisjax.models.priors.prior import Point, Prior
from imisjax.models.state_space import bootstrap
from imisjax.models.state_space.timeline import Timeline, timeline
from imisjax.numerics.keys import fused_key
from imisjax.solving.equations import State
from imisjax.tables import calendar
from imisjax.tables.columns import Columns
from imisjax.tracing.traced import (
    KEY_DATA,
    Traced,
    array_shape,
    as_key,
    call_user,
    trace,
    trace_user,
)

_UNTUNED, _TYPICAL = 1024, 128
"""Particles for `evaluate`, and for the model's cost."""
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
        incidence: States of which `observe` sees the change since the preceding row's time.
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
        incidence: Sequence[str] = (),
        n_particles: int | None = None,
        by_row: Sequence[str] = (),
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(initial_state=initial_state, step=step, observe=observe)
        if n_particles is not None:
            require_count(n_particles=n_particles)
        self._dt = calendar.as_time(dt, None, "dt")
        if not self._dt > 0:
            raise ValueError(f"dt must be positive, not {dt}.")
        self._set_prior(Prior.independent(prior), derived)
        self._observe, self._incidence = observe, as_names(incidence)
        self.experiments, self._columns = as_experiments(data, t0)
        self._schedules = list(map(_schedule, self.experiments, self._columns))
        inputs = input_shapes(self.prior, self._schedules, Catalogue())
        self._p = self.prior.layout.shapes | inputs
        named = [*as_names(by_row), *(k for e in self.experiments for k in as_names(e.by_row))]
        self._by_row = tables.read_by_row(named, self._columns, self._p | self.prior.fixed)
        self._initial_state, self._step = self._dynamics(initial_state, step)
        for name in set(self._incidence) - set(y := self._step.shapes):
            raise ValueError(f'incidence names "{name}", but the states are: {", ".join(y)}.')
        self._log_density, self._observations = self._density()

        self._timeline = timeline(self._schedules, [c.times for c in self._columns], self._dt)
        self._n_particles, self._is_fixed = int(n_particles or _UNTUNED), n_particles is not None
        n_steps = len(self._timeline.steps.time) + len(self._timeline.nodes.time)
        self.cost = float(n_steps * (n_particles or _TYPICAL) * self._step.work)
        self.time_courses = self._courses()
        self.random_likelihood = RandomLikelihood(
            "raise n_particles" if n_particles else "allow the observations more noise"
        )
        self.particle_filter = ParticleFilter(
            n_particles, n_steps, self._with, self._row_by_row, self._describe
        )
        self.remarks += [text for schedule in self._schedules for text in schedule.remarks]
        if self._incidence:
            seen = list(self._observations.seen)
            self.remarks += checks.in_incidence(self._schedules, self._columns, seen)

    @property
    def observations(self) -> list[np.ndarray]:
        return list(self.time_courses.columns.values())

    def likelihood(self) -> Program:
        rows, n = np.arange(len(self._timeline.of_row)), self._n_particles
        return self._program(bootstrap.likelihood, self._system(self._timeline, rows, n), n)

    def tuned_as(self, settings: dict[str, Any]) -> Self:
        return self._with(max(settings.get("n_particles", self._n_particles), _FEWEST_FOR_A_PATH))

    def settings(self) -> dict[str, Any]:
        return {"n_particles": self._n_particles, "dt": self._dt}

    def forecast(self, experiment: int | Experiment | None, times: Any = None) -> Forecast:
        if experiment is None:
            line, rows = self._timeline, np.arange(len(self._timeline.of_row))
            return Forecast(
                self._forecast(line, rows, line.of_row), self.time_courses.row_time, None
            )
        if isinstance(experiment, Experiment):  # It has no data to be given.
            columns = Columns(experiment.data, "the new experiment", self._schedules[0].origin)
            schedule = _schedule(what_if.completed(experiment, self._schedules), columns)
            rows, stream = np.full(columns.n_rows, -1), zlib.crc32(repr(experiment).encode())
        else:
            columns, schedule, stream = (
                self._columns[experiment],
                self._schedules[experiment],
                experiment,
            )
            rows = np.flatnonzero(self.time_courses.row_experiment == experiment)
        asked = () if times is None else what_if.as_times(times, schedule)
        line = timeline([schedule], [columns.times], self._dt, asked)
        program = self._forecast(line, rows, line.of_row if times is None else line.of_asked)
        return Forecast(program, columns.times if times is None else asked, schedule.origin, stream)  # type: ignore[arg-type]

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
        shared = self._system(line, np.arange(len(line.of_row)), n), line.of_row
        return self._program(bootstrap.by_row, shared, n)

    def _forecast(self, line: Timeline, rows: np.ndarray, wanted: np.ndarray) -> Program:
        def draw(t: Array, y: State, p: Point, seed: Array) -> tuple[State, ...]:
            distributions = self._call("observe", self._observe, t, y, p)
            keys = jax.random.split(as_key(seed), len(distributions))
            drawn = {n: d.sample(k) for (n, d), k in zip(distributions.items(), keys, strict=True)}
            return y, drawn, {name: densities.noise_free(d) for name, d in distributions.items()}

        n = self._n_particles if (rows >= 0).any() else 1
        shared = self._system(line, rows, n), trace(draw, *self._row_arguments, KEY_DATA), wanted
        return self._program(bootstrap.forecast, shared, n, len(line.nodes.time))

    def _system(self, line: Timeline, rows: np.ndarray, n: int) -> bootstrap.System:
        """`rows` says which of the data's each of the timeline's rows is, or -1."""

        def typed(inputs: Point) -> Point:
            return {name: column.astype(self._p[name].dtype) for name, column in inputs.items()}

        steps, nodes, has_row = line.steps, line.nodes, line.nodes.row >= 0
        # A time that is only asked about takes `by_row` from the last row at or before it.
        nearest = nodes.row[
            np.maximum.accumulate(np.where(has_row, np.arange(len(has_row)), has_row.argmax()))
        ]
        own, (values, seen) = np.maximum(rows[nearest], 0), self._observations
        counts = has_row & (rows[nearest] >= 0)
        return bootstrap.System(
            self.prior.layout, self._initial_state, self._step, self._log_density,
            steps._replace(inputs=typed(steps.inputs)),
            nodes._replace(inputs=typed(nodes.inputs), first_inputs=typed(nodes.first_inputs)),
            tables.Observations(
                {name: column[own] for name, column in values.items()},
                {name: (mask[own].T & counts).T for name, mask in seen.items()},
            ),
            {name: column[own] for name, column in self._by_row.items()}, self._incidence, n,
        )  # fmt: skip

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

        y, real = traced("initial_state", begin, None, self._p).shapes, array_shape()
        for _ in range(len(y) + 1):
            new = traced("step", advance, None, real, y, self._p, real).shapes
            y, old = (
                {k: array_shape(*y[k].shape, dtype=jnp.result_type(y[k], new[k])) for k in y},
                y,
            )
            if y == old:
                break
        return traced("initial_state", begin, y, self._p), traced(
            "step", advance, y, real, y, self._p, real
        )

    @property
    def _row_arguments(self) -> tuple[Any, ...]:
        own = {k: array_shape(*v.shape[1:], dtype=v.dtype) for k, v in self._by_row.items()}
        return array_shape(), self._step.shapes, self._p | own

    def _density(self) -> tuple[Traced, tables.Observations]:
        found = []

        def observe(*at: Any) -> Any:
            with exact_censoring():
                return self._call("observe", self._observe, *at)

        def inspect(*at: Any) -> None:
            found.append(tables.read_observations(distributions := observe(*at), self._columns))
            tables.require_flags(distributions, at[-1], self._by_row)

        jax.eval_shape(inspect, *self._row_arguments)
        tables.require_by_row(self._by_row, found[0], self._columns)
        row = jax.tree.map(lambda c: array_shape(*c.shape[1:], dtype=c.dtype), found[0])

        def density(*at: Any) -> Any:
            return densities.log_density(observe(*at[:-1]), at[-1])

        return trace_user("observe", density, *self._row_arguments, row), found[0]

    def _describe(self, row: int) -> str:
        index = self.time_courses.row_experiment[row]
        columns, own = (
            self._columns[index],
            row - self.time_courses.row_experiment.searchsorted(index),
        )
        when = f"time {columns.times[own]:g}"
        if columns.origin is not None:
            when = f"{calendar.as_calendar(columns.times[[own]], columns.origin)[0]:%Y-%m-%d}"
        return f"row {own + 1} of {columns.label} ({when})"

    def _courses(self) -> TimeCourses:
        (values, seen), sizes = self._observations, [c.n_rows for c in self._columns]
        return TimeCourses(
            state_shapes={name: state.shape for name, state in self._step.shapes.items()},
            names=[e.name or str(i) for i, e in enumerate(self.experiments)],
            starts=np.array([schedule.t0 for schedule in self._schedules]),
            origins=[schedule.origin for schedule in self._schedules],
            row_time=np.concatenate([columns.times for columns in self._columns]),
            row_experiment=np.repeat(np.arange(len(sizes)), sizes),
            columns={name: np.where(seen[name], values[name], np.nan) for name in values},
            by_row=self._by_row,
            between_rows=False,
            why_not_smooth="its states move at random",
        )


def _schedule(experiment: Experiment, columns: Columns) -> Schedule:
    covariates, changes = experiment.covariates, experiment.changes.values()
    refused = {
        "doses": experiment.doses,
        "switches": np.size(experiment.switches),
        "resets": np.size(experiment.resets),
        "steady_state": isinstance(experiment.steady_state, Mapping) or experiment.steady_state,
        "initial_state of its own": experiment.initial_state,
        "changes of states": any(new.keys() - covariates.keys() for new in changes),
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
    return schedule_of(experiment, columns)
