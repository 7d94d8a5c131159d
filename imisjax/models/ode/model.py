"""Ordinary differential equations, observed with noise."""

import copy
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.base import AbstractModel, require_callable, require_count
from imisjax.models.capabilities import (
    Forecast,
    LeastSquares,
    Program,
    RandomLikelihood,
    TimeCourses,
)
from imisjax.models.distributions import exact_censoring
from imisjax.models.observation import censoring, densities, tables
from imisjax.models.observation.rows import Observer, Rows
from imisjax.models.ode import checks, dynamics, what_if
from imisjax.models.ode.engines import Options, Solver
from imisjax.models.ode.experiments import Event, Experiment, as_experiments, as_names
from imisjax.models.ode.functions import Functions, visible
from imisjax.models.ode.native_programs import NativePrograms
from imisjax.models.ode.schedule import Schedule, schedule_of
from imisjax.models.ode.timetable import passes_over_readings
from imisjax.models.population.effects import Effects
from imisjax.models.priors.prior import Point, Prior
from imisjax.solving.equations import Equations, State
from imisjax.tables.columns import Columns
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, as_key, trace

_STAGES_IN_A_SOLVE, _OVERHEAD_OF_A_STAGE = 1000, 100
"""For the model's cost: a typical solve, and the solver's own operations beside the field's."""
_TIGHTEST = 1e-12
_COARSEST = 1e-4


class ODEModel(AbstractModel):
    """A system of ordinary differential equations and its noisy observations.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's. A number fixes its parameter.
        vector_field: `vector_field(t, y, p)` gives the derivative of each state in the dict `y`.
        initial_state: `initial_state(p)` gives a dict of scalars or arrays.
        observe: `observe(t, y, p)` gives, for one time, a distribution for each observed column.
        data: A DataFrame or mapping with a `time` column, where NaN means not observed and
            other columns are ignored. Or an `Experiment`, for doses, covariates and forcing.
            Or a list of either, for experiments that share the parameters.
        t0: The time of the initial state. Defaults to the first time in the data.
        solver: Any diffrax solver. By default, each point gets an explicit or a stiff method,
            as it needs.
        rtol: The solver's relative tolerance.
        atol: Its absolute tolerance. The default follows each state's own size.
        max_steps: Steps allowed in an experiment, beyond one for each row, dose and switch.
            Defaults to 20,000, and 20 more for each of those.
        incidence: States of which `observe` sees the change since the preceding row's time.
        by_row: Columns of the data whose value at the row `observe` finds in `p`.
        events: Changes of state that a condition sets off.
        engine: `"auto"`; `"native"`, the tuned CPU path; `"jax"`, for any device; or
            `"diffrax"`, for `diffeqsolve` itself.
        stepsize_controller: Any of diffrax's. It sends the model to diffrax.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
        effects: `effects(p)` gives a dict of distributions, which may read the parameters and an
            experiment's covariates. Each experiment draws values of its own from them, which its
            functions find in `p`. They are integrated out, and come back as `result.effects`.
    """

    time_courses: TimeCourses
    _trusted = False

    def __init__(
        self,
        prior: Mapping[str, Any],
        vector_field: Callable[[Array, State, Point], Mapping[str, Any]],
        initial_state: Callable[[Point], Mapping[str, Any]],
        observe: Callable[[Array, State, Point], Mapping[str, dist.Distribution]],
        data: Any,
        *,
        t0: Any = None,
        solver: Any = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_steps: int | None = None,
        incidence: Sequence[str] = (),
        by_row: Sequence[str] = (),
        events: Sequence[Event] = (),
        engine: str = "auto",
        stepsize_controller: Any = None,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
        effects: Callable[[Point], Mapping[str, dist.Distribution]] | None = None,
    ) -> None:
        require_callable(vector_field=vector_field, initial_state=initial_state, observe=observe)
        if max_steps is not None:
            require_count(max_steps=max_steps)
        options = Options(engine, solver, stepsize_controller, rtol, atol, max_steps)
        events = [events] if isinstance(events, Event) else list(events)
        if not all(isinstance(event, Event) for event in events):
            raise TypeError("events must be a list of imisjax.Event(when, then).")
        self._set_prior(Prior.independent(prior), derived)
        self._observe, self._incidence, self._t0 = observe, as_names(incidence), t0
        self._definition = vector_field, initial_state, events

        self.experiments, columns = as_experiments(data, t0)
        self._schedules = list(map(schedule_of, self.experiments, columns))
        self._effects = None if effects is None else Effects(effects, self.prior, self._schedules)
        self._functions = functions = self._trace(self._schedules)
        self.state_shapes: dict[str, tuple[int, ...]] = visible(functions.needs.state_shapes)
        self.n_states: int = sum(state.size for state in visible(functions.y).values())
        for name in set(self._incidence) - set(functions.y):
            raise ValueError(
                f'incidence names "{name}", but the states are: {", ".join(functions.y)}.'
            )

        read_at = [c.times + s.delays for c, s in zip(columns, self._schedules, strict=True)]
        equations, rows = functions.equations(self._schedules, read_at)
        rows = rows._replace(time=np.concatenate([c.times for c in columns]))
        named = [
            *as_names(by_row),
            *(name for e in self.experiments for name in as_names(e.by_row)),
        ]
        self._by_row = tables.read_by_row(named, columns, functions.p | self.prior.fixed)
        self._observer = self._observed_at(
            rows._replace(inputs=rows.inputs | self._by_row), columns, options
        )
        self._solver = self._solver_for(equations, options)
        self._native = NativePrograms(self._observer, equations.state_shapes)
        self.time_courses = self._courses(equations)
        stage = functions.vector_field.work + _OVERHEAD_OF_A_STAGE
        self.cost = _STAGES_IN_A_SOLVE * stage * len(self.experiments)

        if self._effects:
            self.population = self._effects.population(
                self._schedules, self._observer, self._solver
            )
            self.random_likelihood = RandomLikelihood("check the subjects that fit poorly")
        self.remarks += [text for schedule in self._schedules for text in schedule.remarks]
        self.remarks += checks.in_model(
            functions, equations, self._observer, self._schedules, columns
        )

    @property
    def observations(self) -> list[np.ndarray]:
        return list(self.time_courses.columns.values())

    def likelihood(self) -> Program | None:
        if self.population:
            return None
        return self._solver.program(
            dynamics.likelihood, self._observer, (self._values,), 0, self._native.likelihood
        )

    def pointwise(self) -> Program | None:
        if self.population:
            return None
        return self._solver.program(dynamics.pointwise, self._observer, (self._values,))

    def gradient(self) -> Program | None:
        return None if self.population else self._derivative(self._solver, dynamics.gradient)

    def least_squares(self) -> LeastSquares | None:
        return self._least_squares(1.0) if self.time_courses.has_residuals else None

    def reach(self) -> np.ndarray:
        return self._solver.reach()

    def collocation(self) -> Program:
        x, leg = array_shape(self.prior.layout.dimension), array_shape(dtype="int32")
        widths = (x, array_shape(self.n_states), array_shape(), leg)
        typical = {name: np.sort(column, 0)[0] for name, column in self._by_row.items()}
        shared = self.prior.constrain, self._solver.equations, self._observer.moments, typical
        return Program(dynamics.collocate, (shared,), widths, 1024)

    def forecast(self, experiment: int | Experiment | None, times: Any = None) -> Forecast:
        if experiment is None:
            shared = self._trace_draw(self._functions), self._observer
            widths = self._whole(len(self.experiments)), KEY_DATA
            program = self._solver.program(dynamics.forecast, shared, widths)
            return Forecast(program, self._observer.rows.time, None, 0, self.population)
        if isinstance(experiment, Experiment):
            functions, schedule, own_times, by_row = self._what_if(experiment)
        else:
            functions, schedule = self._functions, self._schedules[experiment]
            own = self._observer.rows.experiment == experiment
            own_times, by_row = (
                self._observer.rows.time[own],
                {k: v[own] for k, v in self._by_row.items()},
            )
        delays = schedule.delays if times is None else 0.0
        if times is None:
            times = own_times
        else:
            times = what_if.as_times(times, schedule)
            order = np.argsort(own_times, kind="stable")
            between = (own_times[order][1:] + own_times[order][:-1]) / 2
            by_row = {
                k: column[order[np.searchsorted(between, times)]] for k, column in by_row.items()
            }

        equations, rows = functions.equations([schedule], [times + delays])
        observer = replace(
            self._observer, rows=rows._replace(inputs=rows.inputs | by_row),
            computed=functions.computed, observations=None, regression=None,
        )  # fmt: skip
        stretch = max(1.0, equations.legs.span[0] / self._solver.equations.legs.span.max())
        steps = int(min(stretch * self._solver.allowances[-1], 1e7))
        solver = self._solver_for(equations, replace(self._solver.options, max_steps=steps))
        shared = self._trace_draw(functions), observer
        program = solver.program(dynamics.forecast, shared, (self._whole(1), KEY_DATA))
        subject = self._effects and self._effects.population([schedule], observer, solver)
        legs = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(equations.legs))
        is_new = isinstance(experiment, Experiment)
        stream = (
            zlib.crc32(b"".join([*legs, str(schedule.experiment.name).encode()]))
            if is_new
            else experiment
        )
        return Forecast(program, times, schedule.origin, stream, subject)  # type: ignore[arg-type]

    def observed(self, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One experiment's times and observed columns, with NaN in empty cells."""
        return self.time_courses.observed(experiment)

    def settings(self) -> dict[str, Any]:
        return self._solver.settings()

    def refined(self) -> Self | None:
        options = self._solver.options
        tightest = max(_TIGHTEST, 8 * float(np.finfo(array_shape().dtype).eps))
        if options.rtol <= tightest and options.longest < 1:
            return None
        shrink = min(1.0, max(tightest / options.rtol, 1e-3 if options.longest > 1 else 1e-2))
        longest = min(1e-3, options.longest / 8)
        options = replace(
            options,
            rtol=options.rtol * shrink,
            atol=options.atol and options.atol * shrink,
            longest=longest,
            max_steps=int(8 * self._solver.allowances[-1] + 2 / longest),
            controller=None,
        )
        if self._solver.methods is None:
            options = replace(options, engine="diffrax")
        finer = copy.copy(self)
        finer._solver = solver = self._solver_for(self._solver.equations, options)
        if self._effects:
            finer.population = self._effects.population(self._schedules, self._observer, solver)
        return finer

    def coarsened(self, factor: float = 100.0) -> Self:
        options = self._solver.options
        growth = min(factor, _COARSEST / options.rtol)
        if growth <= 1 or self.population or not self._solver.is_native:
            return self
        coarser, atol = copy.copy(self), options.atol and options.atol * growth
        options = replace(options, rtol=options.rtol * growth, atol=atol)
        coarser._solver = self._solver_for(self._solver.equations, options)
        return coarser

    def remarks_at(self, values: np.ndarray, run: Callable[..., Any]) -> list[str]:
        if self.population:
            return []
        return checks.in_doses(self._schedules, self._observer, self._solver, values, run)

    def _reported(self, t: Array, y: State, p: Point) -> State:
        """What a prediction gives as the states."""
        return y

    @property
    def _values(self) -> jax.ShapeDtypeStruct:
        return array_shape(self.prior.layout.n_values)

    def _whole(self, n_subjects: int) -> jax.ShapeDtypeStruct:
        """The values that solves take: for a population, a row for each subject."""
        n_values = self._functions.prior.layout.n_values
        return array_shape(n_subjects, n_values) if self._effects else self._values

    def _trace(self, schedules: Sequence[Schedule]) -> Functions:
        prior = self._effects.whole if self._effects else self.prior
        return Functions(prior, *self._definition, schedules, bool(self._incidence), self._trusted)

    def _solver_for(self, equations: Equations, options: Options) -> Solver:
        clocked = self._functions.needs.reads_the_clock
        return Solver(equations, options, passes_over_readings(equations.readings, clocked))

    def _least_squares(self, share: float) -> LeastSquares:
        solver, observer = self._solver.stopping_after(share), self._observer
        assert observer.regression and observer.moments
        cells, _, weight, column, is_count = observer.regression
        is_read = observer.rows.progress[cells // observer.moments.shapes[0].size] < share
        return LeastSquares(
            solver.program(
                dynamics.residuals, observer, (self._values,), 0, self._native.residuals
            ),
            replace(
                self._derivative(solver, dynamics.linearise),
                without_xla=lambda: (
                    self._native.linearisation(self.prior, solver.directions(True))
                    if solver.is_native
                    else None
                ),
            ),
            weight * is_read,
            column,
            is_count,
            self._least_squares,
        )

    def _derivative(self, solver: Solver, function: Callable[..., Any]) -> Program:
        x, shared = array_shape(self.prior.layout.dimension), (self.prior.constrain, self._observer)
        return solver.program(function, shared, (x,), x.size)

    def _row_arguments(self, functions: Functions) -> tuple[Any, ...]:
        own = {k: array_shape(*v.shape[1:], dtype=v.dtype) for k, v in self._by_row.items()}
        return array_shape(), functions.y, functions.p | own

    def _observed_at(self, rows: Rows, columns: list[Columns], options: Options) -> Observer:
        functions, found = self._functions, []
        arguments = self._row_arguments(functions)

        def observe(*at: Any) -> Any:
            with exact_censoring():
                found = functions.call("observe", self._observe, *at)
                if any(e._censors for e in self.experiments) and isinstance(found, Mapping):
                    ends = at[-1]["cens"], at[-1]["limit"]
                    return {name: censoring.as_recorded(d, *ends) for name, d in found.items()}
                return found

        def inspect(*at: Any) -> None:
            observations = tables.read_observations(distributions := observe(*at), columns)
            tables.require_flags(distributions, at[-1], self._by_row)
            found.append((observations, densities.as_regression(distributions, observations)))

        jax.eval_shape(inspect, *arguments)
        observations, regression = found[0]
        tables.require_by_row(self._by_row, observations, columns)
        row = jax.tree.map(lambda c: array_shape(*c.shape[1:], dtype=c.dtype), observations)
        density = functions.trace(
            "observe", lambda *a: densities.log_density(observe(*a[:-1]), a[-1]), *arguments, row
        )
        try:
            moments = functions.trace(
                "observe", lambda *a: densities.moments(observe(*a), row), *arguments
            )
        except NotImplementedError:
            moments = None
        noise = [options.atol or 0.0, 1e-3 * options.rtol * (options.atol is None), options.rtol]
        return Observer(
            functions.prior.layout, rows, functions.computed, density, moments, observations,
            regression, np.array(noise), self._incidence, tuple(self._by_row),
        )  # fmt: skip

    def _trace_draw(self, functions: Functions) -> Traced:
        def draw(t: Array, y: State, p: Point, seed: Array) -> tuple[State, ...]:
            distributions = functions.call("observe", self._observe, t, y, p)
            keys = jax.random.split(as_key(seed), len(distributions))
            drawn = {n: d.sample(k) for (n, d), k in zip(distributions.items(), keys, strict=True)}
            centres = {name: densities.noise_free(d) for name, d in distributions.items()}
            return functions.call("the states", self._reported, t, y, p), drawn, centres

        return trace(draw, *self._row_arguments(functions), KEY_DATA)

    def _what_if(self, experiment: Experiment) -> tuple[Functions, Schedule, np.ndarray, Point]:
        """A new experiment takes from the first what it does not say itself."""
        columns = Columns(experiment.data, "the new experiment", self._schedules[0].origin)
        schedule = schedule_of(what_if.completed(experiment, self._schedules), columns)
        given = tables.read_by_row(list(filter(columns.find, self._by_row)), [columns], {})
        by_row = {
            name: given.get(name, column[:1].repeat(columns.n_rows, 0)).astype(column.dtype)
            for name, column in self._by_row.items()
        }
        return self._trace([schedule]), schedule, columns.times, by_row

    def _courses(self, equations: Equations) -> TimeCourses:
        observer, legs, why_not = self._observer, equations.legs, None
        if legs.doses or equations.dosing or equations.changes or equations.triggers:
            why_not = "doses or events make the states jump, and it fits them with a smooth curve"
        elif self._incidence:
            why_not = "it needs the states themselves, and the data are changes in them"
        elif equations.endless:
            why_not = "it does not know steady states"
        assert observer.observations and observer.regression
        values, seen = observer.observations
        counts = np.diff([*equations.readings.first_leg, len(legs.end)])
        response, weight = observer.regression.as_tables(observer.observations)
        return TimeCourses(
            state_shapes=self.state_shapes,
            names=[e.name or str(i) for i, e in enumerate(self.experiments)],
            starts=np.array([schedule.t0 for schedule in self._schedules]),
            origins=[schedule.origin for schedule in self._schedules],
            row_time=observer.rows.time,
            row_experiment=observer.rows.experiment,
            columns={name: np.where(seen[name], values[name], np.nan) for name in values},
            by_row=self._by_row,
            between_rows=not self._incidence,
            response=response,
            weight=weight,
            leg_end=legs.end,
            leg_experiment=np.repeat(np.arange(len(counts)), counts),
            has_residuals=observer.moments is not None and not self._effects,
            why_not_smooth=why_not,
        )
