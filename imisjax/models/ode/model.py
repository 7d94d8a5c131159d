"""Ordinary differential equations, observed with noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.base import (
    DEAR,
    AbstractModel,
    Program,
    TimeCourses,
    block_for,
    require_callable,
    require_count,
)
from imisjax.models.ode import dynamics, observation
from imisjax.models.ode.experiments import Experiment, Timetable, join, start_time, timetable
from imisjax.models.prior import Point, Prior
from imisjax.numerics.derivatives import without_nan_slope
from imisjax.solving.runge_kutta import State, UnrolledTsit5
from imisjax.solving.solvers import stepper_for
from imisjax.tables.columns import Columns
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, as_key, call_user, trace


class ODEModel(AbstractModel):
    """A system of ordinary differential equations and its noisy observations.

    Args:
        prior: Maps names to NumPyro distributions.
        vector_field: `vector_field(t, y, p)` gives the derivative of each state in the dict `y`.
        initial_state: `initial_state(p)` gives a dict of scalars or arrays.
        observe: `observe(t, y, p)` gives, for one time, a distribution for each observed column.
        data: A DataFrame or mapping with a `time` column, where NaN means not observed and
            other columns are ignored. Or an `Experiment`, for doses, covariates and forcing.
            Or a list of either, for experiments that share the parameters.
        t0: The time of the initial state. Defaults to the first time in the data.
        solver: Any diffrax solver. Defaults to a faster build of `diffrax.Tsit5()`.
        rtol: The solver's relative tolerance.
        atol: Its absolute tolerance. The default follows each state's own size.
        max_steps: Steps allowed beyond one for each row, dose and switch. Defaults to 4,096
            and 20 more for each of those.
        incidence: States of which `observe` sees the change since the preceding row's time.
    """

    curvature_is_fisher = True

    def __init__(
        self,
        prior: Mapping[str, dist.Distribution],
        vector_field: Callable[[Array, State, Point], Mapping[str, Any]],
        initial_state: Callable[[Point], Mapping[str, Any]],
        observe: Callable[[Array, State, Point], Mapping[str, dist.Distribution]],
        data: Any,
        *,
        t0: float | None = None,
        solver: Any = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_steps: int | None = None,
        incidence: Sequence[str] = (),
    ) -> None:
        require_callable(vector_field=vector_field, initial_state=initial_state, observe=observe)
        if not (rtol > 0 and (atol is None or atol > 0)):
            raise ValueError(f"rtol and atol must be positive, not {rtol} and {atol}.")
        if max_steps is not None:
            require_count(max_steps=max_steps)
        self.prior = Prior.independent(prior)
        self._observe, self._max_steps = observe, max_steps
        self.experiments, columns = _experiments(data, t0)
        self._t0 = [start_time(e, c) for e, c in zip(self.experiments, columns, strict=True)]
        tables = [
            timetable(e, start, c.times)
            for e, start, c in zip(self.experiments, self._t0, columns, strict=True)
        ]
        p = self._parameter_shapes(tables)

        own = [e.initial_state or initial_state for e in self.experiments]
        distinct = list(dict.fromkeys(own))
        initial_states = tuple(_trace_initial_state(function, p) for function in distinct)
        y = initial_states[0].shapes
        if any(other.shapes != y for other in initial_states):
            raise ValueError(
                "The experiments' initial states differ in names or shapes. Match them."
            )
        self.state_shapes: dict[str, tuple[int, ...]] = {k: v.shape for k, v in y.items()}
        self.n_states: int = sum(state.size for state in y.values())
        self._arguments = array_shape(), y, p
        incidence = (incidence,) if isinstance(incidence, str) else tuple(incidence)
        for name in set(incidence) - set(y):
            raise ValueError(f'incidence names "{name}", but the states are: {", ".join(y)}.')

        field = _trace_vector_field(vector_field, self._arguments)
        observations, regression = self._read(columns)
        for experiment, table in zip(self.experiments, columns, strict=True):
            if incidence and experiment.t0 is None:
                _refuse_events_at_the_start(table, list(observations.values))
        row = jax.tree.map(lambda c: array_shape(*c.shape[1:], dtype=c.dtype), observations)
        first_legs = np.cumsum([0] + [len(table.length) for table in tables[:-1]]).tolist()
        self.system = dynamics.System(
            layout=self.prior.layout,
            vector_field=field,
            initial_states=initial_states,
            log_density=trace(
                lambda t, y, p, row: observation.log_density(observe(t, y, p), row),
                *self._arguments,
                row,
            ),
            moments=self._trace_moments(row),
            table=join(tables, self.state_shapes),
            observations=observations,
            regression=regression,
            rtol=np.float64(rtol),
            atol=None if atol is None else np.float64(atol),
            max_steps=np.int32(0),
            stepper=stepper_for(solver, rtol),
            incidence=incidence,
            openings=tuple(zip(first_legs, map(distinct.index, own), strict=True)),
        )
        self.cost = DEAR + 1000 * field.work * len(tables)
        table, (values, seen) = self.system.table, observations
        why_not = None
        if table.doses:
            why_not = "doses make the states jump, and it fits them with a smooth curve"
        elif incidence:
            why_not = "it needs the states themselves, and the data are changes in them"
        self.time_courses = TimeCourses(
            self.state_shapes,
            np.array(self._t0),
            table.row_time,
            table.experiment[table.row_leg],
            {k: np.where(seen[k], values[k], np.nan) for k in values},
            *regression,
            table.start + table.length,
            table.experiment,
            self.system.moments is not None,
            why_not,
        )

    def likelihood(self) -> Program:
        widths, attempts = (array_shape(self.prior.layout.n_values),), self._attempts(self.system)
        return Program(dynamics.likelihood, attempts, widths, self._block(256), "heavy")

    def gradient(self) -> Program:
        return self.curvature() or self._derivative(dynamics.gradient)

    def curvature(self) -> Program | None:
        """(x, horizon) -> see `dynamics.linearise`."""
        if self.system.moments is None:
            return None
        return self._derivative(dynamics.linearise, array_shape())

    def hessian(self) -> Program | None:
        # Through a step that has loops of its own, second derivatives are very slow to compile.
        unrolled = isinstance(self.system.stepper, UnrolledTsit5)
        return replace(self._derivative(dynamics.hessian), block=8) if unrolled else None

    def collocation(self) -> Program:
        """(x, flat state, time, leg) -> see `dynamics.collocate`."""
        x, leg = array_shape(self.prior.layout.dimension), array_shape(dtype=int)
        widths = (x, array_shape(self.n_states), array_shape(), leg)
        return Program(dynamics.collocate, ((self.prior.constrain, self.system),), widths, 1024)

    def forecast(self, experiment: int, times: np.ndarray) -> Program:
        """(values, seed) -> (states, predictive draws) at `times` in one experiment."""
        t0 = self._t0[experiment]
        if not len(times) or not (np.isfinite(times) & (times >= t0)).all():
            raise ValueError(f"times must be finite and not before t0 = {t0:g}.")

        def draw(t: Array, y: State, p: Point, seed: Array) -> dict[str, Array]:
            distributions = self._observe(t, y, p)
            keys = jax.random.split(as_key(seed), len(distributions))
            return {n: d.sample(k) for (n, d), k in zip(distributions.items(), keys, strict=True)}

        table = join([timetable(self.experiments[experiment], t0, times)], self.state_shapes)
        types = {name: values.dtype for name, values in self.system.table.inputs.items()}
        table = table._replace(inputs={k: v.astype(types[k]) for k, v in table.inputs.items()})
        system = replace(
            self.system, table=table, openings=((0, self.system.openings[experiment][1]),)
        )
        stretch = max(1.0, table.length.sum() / max(self.system.table.length.sum(), 1e-300))
        steps = min(stretch * self._attempts(self.system)[-1].max_steps + len(table.length), 1e7)
        shared = trace(draw, *self._arguments, KEY_DATA), replace(system, max_steps=np.int32(steps))
        widths = (array_shape(self.prior.layout.n_values), KEY_DATA)
        return Program(dynamics.forecast, (shared,), widths, self._block(256))

    def observed(self, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One experiment's times and observed columns, with NaN in empty cells."""
        table, (values, seen) = self.system.table, self.system.observations
        rows = table.experiment[table.row_leg] == experiment
        return table.row_time[rows], {k: np.where(seen[k], values[k], np.nan)[rows] for k in values}

    def _attempts(self, system: dynamics.System) -> tuple[dynamics.System, ...]:
        """A short allowance of steps first, so that stiff points hold up only one another."""
        n_legs = len(system.table.length)
        limit = n_legs + (self._max_steps or 4096 + 20 * n_legs)
        allowances = [512 + 3 * n_legs]
        while allowances[-1] < limit:
            allowances.append(8 * allowances[-1])
        allowances = [steps for steps in allowances if 2 * steps < limit] + [limit]
        return tuple(replace(system, max_steps=np.int32(steps)) for steps in allowances)

    def _derivative(self, function: Callable[..., Any], *more: Any) -> Program:
        attempts = tuple((self.prior.constrain, system) for system in self._attempts(self.system))
        widths = (array_shape(self.prior.layout.dimension), *more)
        return Program(function, attempts, widths, self._block(16, widths[0].size))

    def _block(self, wanted: int, tangents: int = 1) -> int:
        return block_for(wanted, len(self.system.table.length) * self.n_states * tangents)

    def _parameter_shapes(self, tables: list[Timetable]) -> dict[str, Any]:
        """The shape of `p`: parameters, covariates and forcing."""
        shapes = self.prior.layout.shapes
        for name in sorted({name for table in tables for name in table.inputs}):
            if name in shapes:
                raise ValueError(f'"{name}" is a parameter and a covariate or forcing. Rename one.')
            for number, table in enumerate(tables, 1):
                if name not in table.inputs:
                    raise ValueError(f'Experiment {number} lacks "{name}". Give it to every one.')
            joined = np.concatenate([table.inputs[name] for table in tables])
            shapes[name] = array_shape(*joined.shape[1:], dtype=joined.dtype)
        return shapes

    def _read(
        self, columns: list[Columns]
    ) -> tuple[observation.Observations, observation.Regression]:
        found = []

        def inspect(*arguments: Any) -> None:
            distributions = call_user("observe", self._observe, *arguments)
            observations = observation.read_observations(distributions, columns)
            found.append((observations, observation.as_regression(distributions, observations)))

        jax.eval_shape(inspect, *self._arguments)
        return found[0]

    def _trace_moments(self, row: observation.Observations) -> Traced | None:
        try:
            return trace(lambda *a: observation.moments(self._observe(*a), row), *self._arguments)
        except NotImplementedError:
            return None


def _experiments(data: Any, t0: float | None) -> tuple[list[Experiment], list[Columns]]:
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise ValueError("data is an empty list. Give at least one table or Experiment.")
    experiments = [e if isinstance(e, Experiment) else Experiment(e) for e in given]
    experiments = [replace(e, t0=t0) if e.t0 is None else e for e in experiments]
    labels = [f"experiment {i + 1}" for i in range(len(given))] if len(given) > 1 else ["the data"]
    return experiments, [Columns(e.data, at) for e, at in zip(experiments, labels, strict=True)]


def _refuse_events_at_the_start(columns: Columns, names: list[str]) -> None:
    """Incidence is zero at t0, so a count there would be fitted as noise, or not at all."""
    earliest = np.flatnonzero(columns.times == columns.times.min())
    for name in filter(columns.find, names):
        counted = earliest[np.nan_to_num(columns.numbers(name)[earliest]).nonzero()[0]]
        if len(counted):
            raise ValueError(
                f"{columns.cell(counted[0], name)} is not zero, but incidence has had no time to "
                "build up there. Pass t0, the time at which the first row's interval began."
            )


def _trace_initial_state(initial_state: Callable[..., Any], p: dict[str, Any]) -> Traced:
    def checked(p: Point) -> State:
        y = call_user("initial_state", initial_state, p)
        if not isinstance(y, Mapping) or not y:
            raise TypeError('initial_state() must return a dict of states, such as {"V": -1.0}.')
        return {name: jnp.asarray(value).astype(float) for name, value in y.items()}

    return trace(checked, p)


def _trace_vector_field(vector_field: Callable[..., Any], arguments: tuple[Any, ...]) -> Traced:
    def checked(t: Array, y: State, p: Point) -> State:
        slopes = call_user("vector_field", vector_field, t, dict(y), p)
        if not isinstance(slopes, Mapping):
            raise TypeError(f"vector_field() must return a dict with the keys {', '.join(y)}.")
        for name in y.keys() - slopes.keys():
            raise ValueError(
                f'vector_field() gives no derivative for the state "{name}". '
                "Add one, 0.0 if the state is constant."
            )
        for name in slopes.keys() - y.keys():
            raise ValueError(f'vector_field() returns "{name}". Add it to initial_state() too.')
        for name, state in y.items():
            if jnp.shape(slopes[name]) not in ((), state.shape):
                raise ValueError(
                    f'The derivative of "{name}" has shape {jnp.shape(slopes[name])}, but '
                    f"initial_state() gives the state shape {state.shape}. Match them."
                )
        return {k: jnp.broadcast_to(slopes[k], v.shape).astype(float) for k, v in y.items()}

    field = trace(checked, *arguments)
    if not (field.uses("pow") or field.uses("sqrt")):
        return field
    # At a state of exactly 0, as initial ones often are, a root's derivative is inf * 0.
    return trace(lambda *a: jax.tree.map(without_nan_slope, field(*a)), *arguments)
