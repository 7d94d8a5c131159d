"""Ordinary differential equations, observed with noise."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from imisjax.models.base import AbstractModel, require_callable, require_count
from imisjax.models.capabilities import (
    Forecast,
    LeastSquares,
    Program,
    RandomLikelihood,
    Run,
    TimeCourses,
)
from imisjax.models.observation import forecasts, tables
from imisjax.models.observation.observing import Observing
from imisjax.models.observation.rows import Observer
from imisjax.models.ode import checks, clocks, dynamics
from imisjax.models.ode.engines import Options, Solver
from imisjax.models.ode.experiments import Event
from imisjax.models.ode.functions import Functions
from imisjax.models.ode.native_programs import NativePrograms
from imisjax.models.ode.predicting import Predictor, of_trajectory
from imisjax.models.ode.schedule import schedule_of
from imisjax.models.ode.study import Study
from imisjax.models.ode.subjects import population_of
from imisjax.models.population.effects import Effects
from imisjax.models.priors.prior import Point, Prior
from imisjax.solving.choosing import State
from imisjax.solving.equations import Equations
from imisjax.tables.calendar import as_calendar
from imisjax.tracing.traced import KEY_DATA, array_shape, trace_for_later, trace_when_needed

_STAGES_IN_A_SOLVE = 1000
"""A typical solve's, for the model's cost."""
_OVERHEAD_OF_A_STAGE = 100
"""The solver's own operations beside the field's."""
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
        incidence: Maps states to their reporting intervals. `observe` sees each one's change over
            that long, or `"since last report"`. A list of states means since the preceding row.
        by_row: Columns of the data whose value at the row `observe` finds in `p`.
        events: Changes of state that a condition sets off.
        engine: `"auto"`; `"native"`, the tuned CPU path; `"jax"`, for any device; or
            `"diffrax"`, for `diffeqsolve` itself.
        stepsize_controller: Any of diffrax's. It sends the model to diffrax.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
        effects: `effects(p)` gives a dict of distributions, which may read the parameters and an
            experiment's covariates. Each experiment draws values of its own from them, which its
            functions find in `p`. They are integrated out, and come back as `result.effects`.
        occasion_effects: The same, drawn anew on each of a subject's occasions. It may read the
            subject's effects too.
        occasion: The covariate that numbers the occasions.
        delays: Maps states to the distribution of the time from an event to its report, or to a
            function of `p` that gives one. `observe` sees each state, or its incidence, so delayed.
        outputs: `outputs(t, y, p)` gives a dict of quantities for predictions, which need no data.
        trajectory: `trajectory(t, y, p)` gives a dict of quantities to report as `derived` does.
            `t` holds 1,025 even times from `t0` to the last row, and `y` the states at those.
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
        incidence: Mapping[str, Any] | Sequence[str] = (),
        by_row: Sequence[str] = (),
        events: Sequence[Event] = (),
        engine: str = "auto",
        stepsize_controller: Any = None,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
        effects: Callable[[Point], Mapping[str, dist.Distribution]] | None = None,
        occasion_effects: Callable[[Point], Mapping[str, dist.Distribution]] | None = None,
        occasion: str = "OCC",
        delays: Mapping[str, Any] | None = None,
        outputs: Callable[[Array, State, Point], Mapping[str, Any]] | None = None,
        trajectory: Callable[[Array, State, Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(vector_field=vector_field, initial_state=initial_state, observe=observe)
        optional = {"outputs": outputs, "trajectory": trajectory}
        require_callable(**{name: own for name, own in optional.items() if own is not None})
        if max_steps is not None:
            require_count(max_steps=max_steps)
        options = Options(engine, solver, stepsize_controller, rtol, atol, max_steps)
        events = [events] if isinstance(events, Event) else list(events)
        if not all(isinstance(event, Event) for event in events):
            raise TypeError("events must be a list of imisjax.Event(when, then).")
        self._set_prior(Prior.of(prior), derived)

        self.experiments, columns = clocks.as_experiments(data, t0)
        schedules = [
            replace(schedule_of(e, table), initial_state=e.initial_state or initial_state)
            for e, table in zip(self.experiments, columns, strict=True)
        ]
        self._effects = None
        if effects is not None or occasion_effects is not None:
            self._effects = Effects(effects, self.prior, schedules, occasion_effects, occasion)
        whole = self._effects.whole if self._effects else self.prior
        seen = self._effects.seen if self._effects else dict
        functions = Functions(whole, vector_field, events, schedules, self._trusted, seen)
        self._functions = functions
        self.state_shapes = {name: state.shape for name, state in functions.y.items()}
        self.n_states: int = sum(state.size for state in functions.y.values())

        row_inputs = tables.read_by_row(
            by_row, self.experiments, columns, functions.p | self.prior.fixed
        )
        observing = Observing(
            partial(functions.call, "observe", observe),
            functions.trace,
            functions.arguments,
            row_inputs,
            columns,
            censors=any(e._censors for e in self.experiments),
        )
        self._study = Study(schedules, columns, observing, incidence, self._read)
        delayed = functions.delays(delays or {}, schedules)
        self._study.steps = {name: delay.step for name, delay in delayed.items()}
        if clocks.has_own_calendars(self.experiments, columns):
            has_moving_time = any(kind.has_moving_time for kind in functions.dose_kinds)
            clocks.require_no_clock(has_moving_time or "t" in self._study.read)
        equations, rows = functions.equations(self._study.requests())
        noise = [atol or 0.0, 1e-3 * rtol * (atol is None), rtol]
        self._observer = Observer(
            layout=whole.layout,
            rows=rows._replace(inputs=rows.inputs | row_inputs),
            computed=functions.computed,
            log_density=observing.log_density,
            moments=observing.moments(),
            observations=observing.observations,
            regression=observing.regression,
            noise=np.array(noise),
            by_row=tuple(row_inputs),
            delays=delayed,
        )
        self._solver = Solver(equations, options, self.remarks)
        self._predictor = self._predictor_for(observing, outputs, trajectory)
        self._native = NativePrograms(self._observer, equations.state_shapes)
        self.time_courses = self._courses(equations)
        stage = functions.vector_field.work + _OVERHEAD_OF_A_STAGE
        self.cost = _STAGES_IN_A_SOLVE * stage * len(self.experiments)

        checks.require_fixed_timing(functions, schedules)
        checks.require_doses_after_the_start(whole, equations)
        if not self._trusted:
            checks.require_indices_in_range(whole, equations, self._observer)
        if self._effects:
            self.population = population_of(self._effects, schedules, self._observer, self._solver)
            self.random_likelihood = RandomLikelihood("check the subjects that fit poorly")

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

    def collocation(self) -> Program:
        x = array_shape(self.prior.layout.dimension)
        leg = array_shape(dtype="int32")
        widths = (x, array_shape(self.n_states), array_shape(), leg)
        typical = {name: np.sort(column, 0)[0] for name, column in self._study.by_row.items()}
        shared = self.prior.constrain, self._solver.equations, self._observer.moments, typical
        return Program(dynamics.collocate, (shared,), widths, 1024)

    def forecast(self, experiment: Any, times: Any = None) -> Forecast:
        if experiment is None:
            return self._predictor.of_the_data(self._solver, self.population)
        listed = experiment if isinstance(experiment, list) else [experiment]
        return self._predictor.forecast(self._solver, listed, times)

    def along(self, values: np.ndarray, run: Run) -> dict[str, np.ndarray]:
        if self.population or not self._predictor.trajectory:
            return {}
        return self._predictor.along(self._solver, run, values)

    def as_dates(self, times: Any, experiment: int = 0) -> pd.DatetimeIndex:
        """Times on an experiment's calendar, such as the draws of a peak's time."""
        if (origin := self.time_courses.origins[experiment]) is None:
            raise ValueError("The data have no dates. Give the Experiment origin=.")
        return as_calendar(np.ravel(times), origin)

    def observed(self, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One experiment's times and observed columns, with NaN in empty cells."""
        return self.time_courses.observed(experiment)

    def settings(self) -> dict[str, Any]:
        return self._solver.settings()

    def tuned_as(self, settings: dict[str, Any]) -> Self:
        options = self._solver.options
        is_as_exact = options.rtol <= settings.get("rtol", np.inf)
        is_as_exact &= options.longest <= settings.get("longest step", np.inf)
        finer = None if is_as_exact else self.refined()
        return self if finer is None else finer.tuned_as(settings)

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
        finer._solver = solver = self._solver.of_others(self._solver.equations, options)
        if self._effects:
            finer.population = population_of(
                self._effects, self._study.schedules, self._observer, solver
            )
        return finer

    def coarsened(self, factor: float = 100.0) -> Self:
        options = self._solver.options
        growth = min(factor, _COARSEST / options.rtol)
        if growth <= 1 or self.population or not self._solver.is_native or self._solver.is_exact:
            return self
        coarser = copy.copy(self)
        atol = options.atol and options.atol * growth
        options = replace(options, rtol=options.rtol * growth, atol=atol)
        coarser._solver = self._solver.of_others(self._solver.equations, options)
        return coarser

    def doubts_at(self, values: np.ndarray, run: Callable[..., Any]) -> list[str]:
        if self.population:
            return []
        return checks.readings_from_after_doses(self._observer, self._solver, values, run)

    def _reported(self, t: Array, y: State, p: Point) -> State:
        """What a prediction gives as the states."""
        return y

    @property
    def _values(self) -> jax.ShapeDtypeStruct:
        return array_shape(self.prior.layout.n_values)

    def _read(self) -> set[str]:
        return self._functions.read() | (self._effects.read if self._effects else set())

    def _predictor_for(self, observing: Observing, outputs: Any, trajectory: Any) -> Predictor:
        functions = self._functions
        reported = partial(functions.call, "y", self._reported)
        draw = forecasts.draw_with(
            observing.observe, reported, outputs and partial(functions.call, "outputs", outputs)
        )
        traced = trace_when_needed if self._trusted else trace_for_later
        drawing = traced(draw, *observing.arguments, KEY_DATA)
        if outputs:  # Fail now, and not after the fit.
            drawing()
        return Predictor(
            self._study,
            functions,
            self._solver.equations,
            self._observer,
            self.prior,
            self._effects,
            drawing,
            trajectory and of_trajectory(functions, trajectory, reported),
        )

    def _least_squares(self, share: float) -> LeastSquares:
        solver = self._solver.stopping_after(share)
        observer = self._observer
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
            solver.reach().any(0) if solver.is_native else np.ones(self._values.size, bool),
        )

    def _derivative(self, solver: Solver, function: Callable[..., Any]) -> Program:
        x = array_shape(self.prior.layout.dimension)
        shared = (self.prior.constrain, self._observer)
        return solver.program(function, shared, (x,), x.size)

    def _courses(self, equations: Equations) -> TimeCourses:
        observer = self._observer
        legs = equations.legs
        why_not = None
        if legs.doses or legs.infusions or legs.moving or equations.changes or equations.triggers:
            why_not = "doses or events make the states jump, and it fits them with a smooth curve"
        elif observer.rows.previous or observer.delays:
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
            starts=np.array([schedule.t0 for schedule in self._study.schedules]),
            origins=[schedule.origin for schedule in self._study.schedules],
            row_time=observer.rows.time,
            row_experiment=observer.rows.experiment,
            columns={name: np.where(seen[name], values[name], np.nan) for name in values},
            by_row=self._study.by_row,
            between_rows=not observer.rows.previous,
            response=response,
            weight=weight,
            leg_end=legs.end,
            leg_experiment=np.repeat(np.arange(len(counts)), counts),
            has_residuals=observer.moments is not None and not self._effects,
            why_not_smooth=why_not,
            after_dose=np.concatenate([own.after_dose for own in self._study.schedules]),
            covariates=[own.covariates for own in self._study.schedules],
        )
