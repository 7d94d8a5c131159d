"""Easy mistakes in an ODE model, which leave it running and meaning something else."""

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
from imisjax.solving.equations import Equations, State, take
from imisjax.tables.columns import Columns
from imisjax.tracing.dependence import reaching
from imisjax.tracing.indices import check_indices, may_leave_range
from imisjax.tracing.traced import array_shape

_BURN_IN = 3.0
"""A first interval this many times the longest of the others is hardly a reporting period."""
_MOST_ROWS = 512


def in_model(
    functions: Functions,
    equations: Equations,
    observer: Observer,
    schedules: Sequence[Schedule],
    tables: list[Columns],
) -> list[str]:
    """Remarks on whatever shows in the definition alone."""
    assert observer.observations
    remarks = []
    if observer.incidence:
        remarks += in_incidence(schedules, tables, list(observer.observations.seen))
    if observer.incidence or len({schedule.origin for schedule in schedules}) > 1:
        labels = functions.labels(functions.p | dict.fromkeys(observer.by_row))
        of_data = jax.tree.map(lambda _: "data", observer.observations)
        reads = reaching(observer.log_density, *labels, of_data)
        counted = {f"y {name}" for name in observer.incidence}
        remarks += _in_intervals(tables, [name for name in reads if reads[name] & counted])
        remarks += _in_calendars(functions, schedules, any("t" in own for own in reads.values()))
    if not functions.trusted:
        remarks += in_indices(functions.prior, equations, observer)
    if any(callable(dose.time) or callable(dose.every) for s in schedules for dose in s.moving):
        remarks += _in_dose_times(functions, equations, schedules)
    return remarks


def _in_intervals(tables: list[Columns], counted: list[str]) -> list[str]:
    """A series that is reported less often than the table has rows."""
    for columns in tables:
        times = np.unique(columns.times)
        for name in filter(columns.find, counted):
            seen = ~np.isnan(columns.numbers(name)).reshape(columns.n_rows, -1).all(1)
            places = np.searchsorted(times, np.unique(columns.times[seen]))
            if len(places) > 1 and (np.diff(places) > 1).all():
                return [
                    f'Each "{name}" is fitted as the incidence since the table\'s preceding row, '
                    f'although that row never has a "{name}". If it is a total over a longer '
                    "interval, give that series an Experiment of its own."
                ]
    return []


def _in_calendars(functions: Functions, schedules: Sequence[Schedule], observed: bool) -> list[str]:
    origins = {schedule.origin for schedule in schedules} - {None}
    timed = any(f and f.reads(0) for f in (functions.vector_field, functions.triggers))
    timed |= any(callable(dose.time) for schedule in schedules for dose in schedule.moving)
    if len(origins) < 2 or not (timed or observed):
        return []
    return [
        "Each experiment counts its times from its own first date, and those differ, so one value "
        "of t is not one date for all. To share a calendar, make the experiments from one table "
        "with Experiment.from_long."
    ]


def _in_dose_times(
    functions: Functions, equations: Equations, schedules: Sequence[Schedule]
) -> list[str]:
    assert equations.dosing
    dosing, remarks = equations.dosing, []
    varying = {k for s in schedules for names in (s.forcing, *s.changes.values()) for k in names}
    timing = reaching(dosing, "t", functions.labels()[2]).times
    if moved := sorted(name for name in varying if f"p {name}" in timing):
        remarks.append(
            f"A dose's time depends on {', '.join(moved)}, which changes during the experiment, so "
            "the dose can be skipped or given twice. Time it by a covariate that stays fixed."
        )

    @jax.jit
    @jax.vmap
    def is_early(values: Array, leg: Array) -> Array:
        t0 = take(equations.legs.start, leg)
        return (dosing(t0, equations.inputs(values, leg, t0)).times < t0).any()

    legs = np.resize(equations.readings.first_leg, max(256, len(schedules)))
    if share := np.mean(is_early(functions.prior.some_values(len(legs)), legs)):
        remarks.append(
            f"For about {share:.0%} of the prior, a dose falls before t0, and such points get zero "
            "weight. t0 defaults to the first row's time: pass an earlier one, or narrow the prior."
        )
    return remarks


def in_incidence(
    schedules: Sequence[Schedule], tables: list[Columns], names: list[str]
) -> list[str]:
    for schedule, columns in zip(schedules, tables, strict=True):
        earliest = np.flatnonzero(columns.times == columns.times.min())
        gaps = np.diff(np.r_[schedule.t0, np.unique(columns.times)])
        for name in filter(columns.find, names):
            counted = earliest[np.nan_to_num(columns.numbers(name)[earliest]).nonzero()[0]]
            if len(counted) and schedule.experiment.t0 is None:
                # Incidence is zero at t0, so a count there would be fitted as noise, or not at all.
                raise ValueError(
                    f"{columns.cell(counted[0], name)} is not zero, but incidence has had no time "
                    "to build up there. Pass t0, the time at which the first row's interval began."
                )
            seen = ~np.isnan(columns.numbers(name)[earliest]).all()
            if seen and len(gaps) > 1 and gaps[0] > _BURN_IN * gaps[1:].max():
                return [
                    f"{columns.cell(earliest[0], name)} is fitted as all the incidence since t0, "
                    f"over {gaps[0]:g} units of time, where later rows cover {gaps[1:].max():g} at "
                    "most. If that stretch is a burn-in, add an empty row where the first "
                    "interval begins."
                ]
    return []


def in_indices(prior: Prior, equations: Equations, observer: Observer) -> list[str]:
    """Try each function at some rows of every experiment, with prior draws and initial states."""
    of_rows = [("vector_field", equations.vector_field), ("when", equations.triggers)]
    of_rows += [("then", effect.then) for effect in equations.effects]
    of_rows += [("changes", change) for change in equations.changes]
    every = (
        *(function for _, function in of_rows),
        *equations.initial_states,
        equations.computed,
        equations.dosing,
        observer.log_density,
    )
    if not any(function and may_leave_range(function) for function in every):
        return []
    rows = observer.rows
    first_rows = np.unique(rows.experiment, return_index=True)[1]
    chosen = np.r_[first_rows, np.linspace(0, len(rows.time) - 1, _MOST_ROWS).astype(int)]
    leg = equations.readings.first_leg[rows.experiment[chosen]]

    @jax.jit
    @jax.vmap
    def start(values: Array, leg: Array) -> tuple[Any, State]:
        return equations.inputs(values, leg, take(equations.legs.start, leg)), equations.initial(
            values, leg
        )

    p, y = start(prior.some_values(len(chosen)), leg)
    t0 = equations.legs.start[leg]
    t = np.where(np.isfinite(rows.time[chosen]), rows.time[chosen], t0)
    inside = t - 1e-6 * (t - t0)  # The field is never called at the very end.
    remarks = []
    for i, function in enumerate(equations.initial_states):
        if len(own := np.flatnonzero(equations.legs.initial[leg] == i)):
            remarks += check_indices("initial_state", function, {k: v[own] for k, v in p.items()})
    remarks += check_indices("a covariate", equations.computed, p) if equations.computed else []
    remarks += check_indices("a dose", equations.dosing, t, p) if equations.dosing else []
    for name, traced in of_rows:
        remarks += check_indices(name, traced, inside, y, p) if traced else []
    p |= {name: rows.inputs[name][chosen] for name in observer.by_row}
    observed = jax.tree.map(lambda column: column[chosen], observer.observations)
    return remarks + check_indices("observe", observer.log_density, t, y, p, observed)


def in_doses(
    schedules: Sequence[Schedule],
    observer: Observer,
    solver: Solver,
    values: np.ndarray,
    run: Callable[..., Any],
) -> list[str]:
    """A row at the time of a bolus into an empty state, which fits far better after the bolus."""
    rows, shapes = observer.rows, solver.equations.state_shapes
    added = {name: np.zeros((len(rows.time), *shape)) for name, shape in shapes.items()}
    for index, schedule in enumerate(schedules):
        for state, time, amount in schedule.doses:
            added[state][(rows.experiment == index) & (rows.time == time)] += np.max(amount)
    timed = any(
        np.isin(rows.time, d.time).any()
        for s in schedules
        for d in s.moving
        if not callable(d.time)
    )
    if not timed and not any(amounts.any() for amounts in added.values()):
        return []
    shared = observer, added, solver.equations.dosing
    program = solver.program(_gain_after_doses, shared, (array_shape(len(values)),))
    gain = np.nan_to_num(run(program, values[None])[0])
    if gain.max() < 1:
        return []
    return [
        f"The row at time {rows.time[gain.argmax()]:g} is taken before the dose at that time, when "
        "the state is still empty, yet it looks like a reading from after the dose. If it is, put "
        "the dose into initial_state, or give the row a slightly later time."
    ]


def _gain_after_doses(shared: Any, values: Array, *solved: Array) -> tuple[Array, Array]:
    (observer, added, dosing), source = shared

    def gain(t: Array, y: State, p: Any, added: State, row: Any) -> Array:
        more = (
            dosing(t, {k: v for k, v in p.items() if k not in observer.by_row}).added
            if dosing
            else {}
        )
        added = {k: added[k] + more.get(k, 0) for k in y}
        after = {k: jnp.where(abs(y[k]) < 1e-3 * abs(added[k]), y[k] + added[k], y[k]) for k in y}
        new, old = (
            sum(map(jnp.sum, observer.log_density(t, s, p, row).values())) for s in (after, y)
        )
        return jnp.asarray(new - old)

    states = observer.at_rows(source.states(values, *solved)[0])
    return observer.each_row(gain, values, states, added, observer.observations), jnp.zeros(
        (), bool
    )
