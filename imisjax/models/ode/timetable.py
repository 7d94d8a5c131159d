"""Schedules laid end to end: legs and readings for the solver, rows for the likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.fft import next_fast_len

from imisjax.models.conditions import Moment, as_covariate
from imisjax.models.observation.delays import Grid
from imisjax.models.observation.rows import Rows
from imisjax.models.ode.catalogue import Catalogue, Kind, parts_of, place
from imisjax.models.ode.event_list import event_list, has_moving_time, is_moving
from imisjax.models.ode.legs import NEVER, Acting, Route
from imisjax.models.ode.schedule import Schedule
from imisjax.solving.dosing import DoseTable
from imisjax.solving.equations import Legs, Readings

FEW_READINGS = 32
"""Up to this many in an experiment, steps end at each: that costs little, and is more exact."""
_MOST_LOOKS = 256
"""A field that reads the clock is stopped at its rows, up to this many, lest a pulse be missed."""


class Timetable(NamedTuple):
    legs: Legs
    readings: Readings
    rows: Rows


class Needs(NamedTuple):
    """What the model asks of its timetable."""

    state_shapes: dict[str, tuple[int, ...]]
    reads_the_clock: bool
    events_before_rows: bool
    finds_stops: bool


class Request(NamedTuple):
    """The rows that are wanted of one experiment."""

    schedule: Schedule
    times: np.ndarray
    turns: np.ndarray
    counted_from: dict[str, np.ndarray]
    """For each state whose incidence is seen, the time at which each row's interval begins."""
    looks: Sequence[float] = ()
    """Further times at which the solver is to look at the field, as it did in the fit."""
    steps: Mapping[str, float] = {}
    """For each delayed state, that of its grid."""


def timetable(requests: Sequence[Request], catalogue: Catalogue, needs: Needs) -> Timetable:
    span = max(np.max(request.times) - request.schedule.t0 for request in requests)
    tables = [_one(request, catalogue, needs, span) for request in requests]
    tables = _with_all_columns(tables)
    n_legs = n_readings = 0
    n_doses = np.zeros(len(catalogue.kinds), np.int32)
    for index, table in enumerate(tables):
        tables[index] = _shifted(table, index, n_legs, n_readings, n_doses)
        n_legs += len(table.legs.end)
        n_readings += len(table.readings.due)
        n_doses = n_doses + np.array([len(own.leg) for own in table.legs.moving], np.int32)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *tables)


def passes_over_readings(readings: Readings, reads_the_clock: bool) -> bool:
    return bool(readings.count.max() > (_MOST_LOOKS if reads_the_clock else FEW_READINGS))


def _one(request: Request, catalogue: Catalogue, needs: Needs, span: float) -> Timetable:
    """`span` is that of the longest experiment."""
    schedule = request.schedule
    times = request.times

    grids = {name: _grid(request, step, span) for name, step in request.steps.items()}
    looks = np.asarray(request.looks, float)
    further, structure = jax.tree.flatten((request.counted_from, grids, looks))
    others = np.concatenate(list(map(np.ravel, further)))
    wanted = np.column_stack([np.r_[times, others], np.r_[request.turns, np.zeros(len(others))]])
    moments, number = np.unique(wanted, axis=0, return_inverse=True)

    stops = [schedule.t0] if needs.finds_stops else []
    if needs.reads_the_clock and len(moments) > _MOST_LOOKS:
        stops += moments[:: len(moments) // _MOST_LOOKS + 1, 0].tolist()
    entries = event_list(schedule, list(map(Moment._make, moments.tolist())), stops)
    reads_after = needs.events_before_rows or _has_lags_before_rows(schedule)
    route = Route(schedule, entries, reads_after)
    legs = _legs(schedule, route, catalogue, needs, reads_after)

    order, due, on_leg = map(np.array, zip(*route.readings, strict=True))
    reading_of = np.argsort(order).astype(np.int32)[number.ravel()]
    reading, *parts = np.split(reading_of, np.cumsum([len(times), *map(np.size, further[:-1])]))
    shaped = [part.reshape(like.shape) for part, like in zip(parts, further, strict=True)]
    previous, on_grids, _ = jax.tree.unflatten(structure, shaped)

    def places(at: Any, step: float) -> Any:
        return None if at is None else (at - schedule.t0) / step

    leg = on_leg[reading]
    count = np.array([len(due)], np.int32)
    inputs = {name: legs.inputs[name][leg] for name in schedule.covariates}
    inputs |= {name: forcing.at(times) for name, forcing in schedule.forcing.items()}
    zero = np.zeros(1, np.int32)
    return Timetable(
        legs,
        Readings(np.r_[due, np.nan], np.r_[on_leg, 0].astype(np.int32), zero, count, zero, count),
        Rows(
            time=times,
            experiment=np.zeros_like(reading),
            reading=reading,
            previous=previous,
            peaks=count,
            progress=reading / len(due),
            inputs=inputs,
            choices={name: column[leg] for name, column in legs.choices.items()},
            grids={
                k: Grid(on_grids[k], places(times, step), places(request.counted_from.get(k), step))
                for k, step in request.steps.items()
            },
        ),
    )


def _grid(request: Request, step: float, span: float) -> np.ndarray:
    """Its length suits a Fourier transform. Past the experiment's own end, it stands still."""
    if np.isinf(span):
        raise ValueError("A model with delays cannot be read at a steady state. Give finite times.")
    n = next_fast_len(int(span / step) + 2, real=True)
    last = np.ceil((np.max(request.times) - request.schedule.t0) / step)
    return request.schedule.t0 + step * np.minimum(np.arange(n), last)[None]


def _has_lags_before_rows(schedule: Schedule) -> bool:
    doses = (dose for own in schedule.doses.values() for dose in own)
    return schedule.is_from_records and any(dose.lag and is_moving(dose) for dose in doses)


def _legs(
    schedule: Schedule, route: Route, catalogue: Catalogue, needs: Needs, reads_after: bool
) -> Legs:
    legs = route.legs
    n = len(route.legs)
    start = np.array([leg.start for leg in legs])
    end = np.array([leg.end for leg in legs])
    hidden = np.array([leg.hidden for leg in legs])
    finite = [schedule.t0, *start[~hidden], *(time for _, time, _ in route.readings)]
    last = max(time for time in finite if time < np.inf)
    span = last - schedule.t0 or 1.0
    epsilon = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)

    inputs = {
        name: np.stack([as_covariate(name, leg.covariates[name]) for leg in legs])
        for name in schedule.covariates
    }
    slopes = {}
    # A hidden leg has the forcing of the moment that it leads to.
    moment = np.where(
        hidden, np.minimum.accumulate(np.where(hidden, np.inf, start)[::-1])[::-1], start
    )
    for name, forcing in schedule.forcing.items():
        inputs[name] = forcing.at(moment)
        rise = forcing.at(np.where(hidden, moment, end)) - inputs[name]
        slopes[name] = (rise.T / np.where(end > start, end - start, 1)).T

    def by_state(states: set[str]) -> dict[str, np.ndarray]:
        return {state: np.zeros((n, *needs.state_shapes[state])) for state in states}

    boluses = by_state({state for leg in legs for state, _ in leg.boluses})
    for i, leg in enumerate(legs):
        for state, amount in leg.boluses:
            boluses[state][i] += _like(amount, needs.state_shapes[state])
    infusions = by_state({acting.what.state for acting in route.infusions})
    for acting in route.infusions:
        state = acting.what.state
        rate = acting.what.rate
        infusions[state][acting.leg : acting.until] += _like(rate, needs.state_shapes[state])
    for rates in infusions.values():
        rates[hidden] = 0

    return Legs(
        start=start,
        end=end,
        hidden=hidden,
        span=np.full(n, span),
        margin=np.full(n, 8 * epsilon * max(abs(start).max(), abs(last), span)),
        reads_after=np.full(n, reads_after),
        holds_doses=(start == end) & (not schedule.is_from_records),
        initial=np.full(n, place(catalogue.initial_states, schedule.initial_state), np.int32),
        inputs=inputs,
        slopes=slopes,
        choices={
            name: np.array([place(options, leg.covariates.get(name)) for leg in legs], np.int32)
            for name, options in catalogue.computed.items()
        },
        doses=boluses,
        infusions=infusions,
        change=np.array([place(catalogue.changes, leg.change) for leg in legs], np.int32),
        restart=np.array([leg.restart for leg in legs], np.int32),
        first_doses=tuple(np.zeros(n, np.int32) for _ in catalogue.kinds),
        moving=_dose_tables(route.moving, catalogue.kinds, needs),
    )


def _dose_tables(moving: list[Acting], kinds: list[Kind], needs: Needs) -> tuple[DoseTable, ...]:
    rows: list[list[DoseTable]] = [[] for _ in kinds]
    for acting in moving:
        dose, state, repeat = acting.what
        kind = Kind.of(state, dose)
        parts = parts_of(dose, repeat)
        numbers = {name: parts[name] for name in kind.numbers}
        if state and "amount" in numbers:
            numbers["amount"] = _like(numbers["amount"], needs.state_shapes[state])
        first = -np.inf if dose.steady_state and not repeat else 0.0
        count = float(dose.count if has_moving_time(dose) else 1)
        row = DoseTable(numbers, first, count, acting.leg, acting.until, acting.source)
        rows[place(kinds, kind)].append(row)

    tables = []
    for kind, own in zip(kinds, rows, strict=True):
        shape = needs.state_shapes[kind.state] if kind.state else ()
        numbers = {name: np.ones(shape if name == "amount" else ()) for name in kind.numbers}
        never_given = DoseTable(numbers, 0.0, 0.0, NEVER, NEVER, 0)
        tables.append(jax.tree.map(lambda *cells: np.array(cells), *own, never_given))
    return tuple(tables)


def _like(amount: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """An amount with fewer axes than its state is for the leading ones."""
    return np.broadcast_to(amount.reshape(amount.shape + (1,) * (len(shape) - amount.ndim)), shape)


def _with_all_columns(tables: list[Timetable]) -> list[Timetable]:
    """An experiment gets zeros for what only others have."""
    for part in ("slopes", "doses", "infusions"):
        each: list[dict[str, Any]] = [getattr(table.legs, part) for table in tables]
        shapes = {name: column.shape[1:] for own in each for name, column in own.items()}
        for table, own in zip(tables, each, strict=True):
            for name in shapes.keys() - own.keys():
                own[name] = np.zeros((len(table.legs.end), *shapes[name]))
    return tables


def _shifted(
    table: Timetable, index: int, n_legs: int, n_readings: int, n_doses: np.ndarray
) -> Timetable:
    """An experiment's tables, with their numbers counted on from those before it."""
    legs, readings, rows = table
    moving = tuple(
        own._replace(leg=own.leg + n_legs, until=own.until + n_legs, source=own.source + n_legs)
        for own in legs.moving
    )
    first_doses = tuple(map(np.add, legs.first_doses, n_doses))
    return Timetable(
        legs._replace(first_doses=first_doses, moving=moving),
        readings._replace(
            leg=readings.leg + n_legs,
            first=readings.first + n_readings,
            first_leg=readings.first_leg + n_legs,
        ),
        rows._replace(
            experiment=rows.experiment + index,
            reading=rows.reading + n_readings,
            previous={name: own + n_readings for name, own in rows.previous.items()},
            grids={k: v._replace(readings=v.readings + n_readings) for k, v in rows.grids.items()},
            peaks=rows.peaks + n_readings,
        ),
    )
