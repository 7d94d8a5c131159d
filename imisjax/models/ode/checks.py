"""Easy mistakes in an ODE model, which would leave it running and meaning something else."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imisjax.models.observation.rows import Observer
from imisjax.models.ode.engines import Solver
from imisjax.models.ode.functions import Functions
from imisjax.models.ode.schedule import Schedule
from imisjax.models.priors.prior import Prior
from imisjax.solving import dosing
from imisjax.solving.choosing import State, take
from imisjax.solving.equations import Equations
from imisjax.tracing.dependence import reaching
from imisjax.tracing.indices import check_indices, may_leave_range
from imisjax.tracing.traced import array_shape

_MOST_TRIED = 512
"""Legs, rows or doses, each at a draw from the prior."""


def require_fixed_timing(functions: Functions, schedules: Sequence[Schedule]) -> None:
    """A dose whose time moves has no record, so it reads the covariates of each moment."""
    varying = {f"p {name}" for schedule in schedules for name in schedule.varying}
    for kind in functions.dose_kinds:
        if not (kind.has_moving_time and kind.state and varying):
            continue
        reads = {name: reaching(f, functions.labels()[2]) for name, f in kind.functions.items()}
        if not kind.functions.keys() & {"duration", "rate"} and not _lasts(functions, kind):
            reads = {name: reads[name] for name in reads.keys() & {"time", "every", "lag"}}
        for part, read in reads.items():
            for label in sorted(read & varying):
                raise ValueError(
                    f'The {part} of a dose of "{kind.state}" depends on {label[2:]}, which changes '
                    "during the experiment, so it has no one value. Use a covariate that stays "
                    "fixed, or give the dose a fixed time and a lag=."
                )


def _lasts(functions: Functions, kind: dosing.DoseKind) -> bool:
    index = next(i for i, own in enumerate(functions.dose_kinds) if own is kind)
    return bool({"duration", "rate"} & set(functions.catalogue.kinds[index].numbers))


def require_doses_after_the_start(prior: Prior, equations: Equations) -> None:
    """Otherwise part of the prior would be cut off in silence."""
    legs = equations.legs
    for kind, table in zip(equations.dose_kinds, legs.moving, strict=True):
        given = np.flatnonzero((table.end > 0) & (table.first == 0))
        if not (kind.state and kind.functions.keys() & {"time", "lag"} and len(given)):
            continue
        rows = given[np.linspace(0, len(given) - 1, _MOST_TRIED).astype(int)]
        chosen = jax.tree.map(lambda column, rows=rows: column[rows], table)
        start = _starts(equations, kind, prior.some_values(len(rows)), chosen)
        if share := np.mean(start < legs.start[chosen.leg] - legs.margin[chosen.leg]):
            advice = "before t0. Pass an earlier t0, or bound the prior of its time"
            if "time" not in kind.functions:
                advice = "before its own time. Keep its lag positive, or make its time a function"
            raise ValueError(
                f'For about {share:.0%} of the prior, a dose of "{kind.state}" falls {advice}.'
            )


@jax.jit
def _starts(equations: Equations, kind: dosing.DoseKind, values: Array, rows: Any) -> Array:
    def start(values: Array, row: dosing.DoseTable) -> Array:
        p = equations.inputs(values, row.source, take(equations.legs.start, row.source))
        return dosing.course_of(kind, row, p).start

    return jax.vmap(start)(values, rows)


def require_indices_in_range(prior: Prior, equations: Equations, observer: Observer) -> None:
    """Try each function on some legs and rows, with prior draws and initial states."""
    of_states = [("vector_field", equations.vector_field), ("when", equations.triggers)]
    of_states += [("then", effect.then) for effect in equations.effects]
    of_states += [("changes", change) for change in equations.changes]
    of_p = [("a covariate", function) for function in equations.computed]
    of_p += [("a dose", f) for kind in equations.dose_kinds for f in kind.functions.values()]
    every = *(f for _, f in (*of_states, *of_p)), *equations.initial_states, observer.log_density
    if not any(function and may_leave_range(function) for function in every):
        return
    legs = equations.legs
    rows = observer.rows

    @jax.jit
    @jax.vmap
    def start(values: Array, leg: Array) -> tuple[Any, State]:
        p = equations.inputs(values, leg, take(legs.start, leg))
        # A state of zero would hide a wrong rate. One that serves as an index still rounds alike.
        return p, {name: y + 0.25 for name, y in equations.initial(values, leg).items()}

    leg = np.r_[equations.readings.first_leg, _some(legs.inputs, len(legs.end))]
    p, y = start(prior.some_values(len(leg)), leg)
    for i, function in enumerate(equations.initial_states):
        if len(own := np.flatnonzero(legs.initial[equations.readings.first_leg] == i)):
            check_indices("initial_state", function, {k: v[own] for k, v in p.items()})
    for name, function in of_p:
        check_indices(name, function, p)
    length = np.nan_to_num(legs.end[leg] - legs.start[leg], posinf=0.0)
    t = legs.start[leg] + (1 - 1e-6) * length  # The field is never called at the very end.
    for name, traced in of_states:
        if traced:
            check_indices(name, traced, t, y, p)

    row = _some(rows.inputs, len(rows.time))
    leg = equations.readings.leg[rows.reading[row]]
    p, y = start(prior.some_values(len(leg)), leg)
    p |= {name: rows.inputs[name][row] for name in observer.by_row}
    t = np.where(np.isfinite(rows.time[row]), rows.time[row], legs.start[leg])
    observed = jax.tree.map(lambda column: column[row], observer.observations)
    check_indices("observe", observer.log_density, t, y, p, observed)


def _some(inputs: dict[str, np.ndarray], n: int) -> np.ndarray:
    """Rows from all along a table, and those at which each input is lowest and highest."""
    flat = [np.nan_to_num(column.astype(float)).reshape(n, -1) for column in inputs.values()]
    extremes = [own for cells in flat for own in (cells.min(1).argmin(), cells.max(1).argmax())]
    return np.r_[np.linspace(0, n - 1, _MOST_TRIED), extremes].astype(int)


def readings_from_after_doses(
    observer: Observer, solver: Solver, values: np.ndarray, run: Callable[..., Any]
) -> list[str]:
    """A row at the time of a bolus into an empty state, which fits far better after the bolus."""
    equations = solver.equations
    legs = equations.legs
    rows = observer.rows
    leg = equations.readings.leg[rows.reading]
    is_at_the_end = equations.readings.due[rows.reading] == legs.end[leg]
    moving = tuple(_record_after(table, leg) for table in legs.moving)
    is_dosed = [column[leg].reshape(len(leg), -1).any(1) for column in legs.doses.values()]
    if not (is_at_the_end & np.any([*is_dosed, *(own >= 0 for own in moving)], 0)).any():
        return []
    shared = observer, equations, leg, moving
    program = solver.program(_gain_after_doses, shared, (array_shape(len(values)),))
    gain = np.nan_to_num(run(program, values[None])[0]) * is_at_the_end
    if gain.max() < 1:
        return []
    return [
        f"The row at time {rows.time[gain.argmax()]:g} is taken before the dose at that time, when "
        "the state is still empty, yet it looks like a reading from after the dose. If it is, put "
        "the dose into initial_state, or give the row a later time."
    ]


def _record_after(table: dosing.DoseTable, leg: np.ndarray) -> np.ndarray:
    """For each of `leg`, the bolus whose record ends it, or -1."""
    lasts = table.numbers.keys() & {"duration", "rate"}
    rows = {} if lasts else dict(zip(table.leg.tolist(), range(len(table.leg)), strict=True))
    return np.array([rows.get(own + 1, -1) for own in leg.tolist()], np.int32)


def _gain_after_doses(shared: Any, values: Array, *solved: Array) -> tuple[Array, Array]:
    (observer, equations, legs_of_rows, moving), source = shared
    legs = equations.legs

    def gain(t: Array, y: State, p: Any, leg: Array, records: Any, observed: Any) -> Array:
        added = {name: jnp.zeros_like(state) for name, state in y.items()}
        added |= {name: take(column, leg) for name, column in legs.doses.items()}
        for kind, table, record in zip(equations.dose_kinds, legs.moving, records, strict=True):
            row = jax.tree.map(lambda c, at=record: take(c, jnp.maximum(at, 0)), table)
            course = dosing.course_of(kind, row, equations.inputs(values, leg, t))
            if kind.state and course.duration is None:
                added[kind.state] += jnp.where(
                    (record >= 0) & (course.start == t), course.amount, 0
                )
        after = {k: jnp.where(abs(y[k]) < 1e-3 * abs(added[k]), y[k] + added[k], y[k]) for k in y}

        def fit(states: State) -> Any:
            return sum(map(jnp.sum, observer.log_density(t, states, p, observed).values()))

        return jnp.asarray(fit(after) - fit(y))

    states = observer.at_rows(values, source.states(values, *solved)[0])
    gains = observer.each_row(gain, values, states, legs_of_rows, moving, observer.observations)
    return gains, jnp.zeros((), bool)
