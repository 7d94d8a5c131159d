"""Schedules laid end to end: legs and readings for the solver, rows for the likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from imisjax.models.observation.rows import Rows
from imisjax.models.ode.schedule import TABLED, Moving, Schedule
from imisjax.solving.equations import Legs, Readings, Restart

GIVEN = " given"
"""A covariate that users do not see: an experiment's numbers for each of `Catalogue.moving`."""
FEW_READINGS = 32
"""Up to this many in an experiment, steps end at each: that costs little, and is more exact."""
_MOST_LOOKS = 256
"""A field that reads the clock is stopped at its rows, up to this many, lest a pulse be missed."""


@dataclass
class Catalogue:
    """The distinct functions that the tables refer to by number."""

    initial_states: list[Any] = field(default_factory=list)
    computed: dict[str, list[Any]] = field(default_factory=dict)
    changes: list[Mapping[str, Any]] = field(default_factory=list)
    moving: list[Moving] = field(default_factory=list)
    """A place for each dose that one experiment may have, with room for the most repeats."""

    @classmethod
    def of(cls, schedules: Sequence[Schedule], initial_state: Any) -> "Catalogue":
        found = cls()
        for schedule in schedules:
            _add(found.initial_states, schedule.experiment.initial_state or initial_state)
            for place, dose in zip(found.places(schedule), schedule.moving, strict=True):
                most = max(dose.n_doses, found.moving[place].n_doses)
                found.moving[place] = dose.kind._replace(n_doses=most)
            covariates = schedule.experiment.covariates
            for new in (covariates, schedule.settling or {}, *schedule.changes.values()):
                for name, value in new.items():
                    if name in covariates and callable(value):
                        _add(found.computed.setdefault(name, []), value)
            for new in schedule.changes.values():
                if of_states := _of_states(schedule, new):
                    _add(found.changes, of_states)
        return found

    def places(self, schedule: Schedule) -> list[int]:
        """For each of its moving doses a place of its own, which is added if there is none."""
        taken = list[int]()
        for kind in (dose.kind for dose in schedule.moving):
            alike = (i for i, other in enumerate(self.moving) if _same(kind, other.kind))
            taken.append(next((i for i in alike if i not in taken), len(self.moving)))
            if taken[-1] == len(self.moving):
                self.moving.append(kind)
        return taken


class Timetable(NamedTuple):
    legs: Legs
    readings: Readings
    rows: Rows


class Needs(NamedTuple):
    """What the model asks of its timetable."""

    initial_state: Any
    state_shapes: dict[str, tuple[int, ...]]
    incidence: bool
    reads_the_clock: bool
    events_before_rows: bool
    finds_stops: bool


def timetable(
    schedules: Sequence[Schedule], times: Sequence[np.ndarray], catalogue: Catalogue, needs: Needs
) -> Timetable:
    """With a row at each of an experiment's `times`."""
    dosed = sorted({state for schedule in schedules for state, *_ in schedule.doses})
    forced = sorted({name for schedule in schedules for name in schedule.forcing})
    tables, n_legs, n_readings = [], 0, 0
    for index, (schedule, own) in enumerate(zip(schedules, times, strict=True)):
        legs, readings, rows = _one(schedule, own, catalogue, needs, dosed, forced)
        legs = _with_restarts(legs, schedule, catalogue)
        rows = rows._replace(
            experiment=rows.experiment + index,
            reading=rows.reading + n_readings,
            previous=rows.previous + n_readings,
            peaks=rows.peaks + n_readings,
        )
        places = {
            "first": np.array([n_readings], np.int32),
            "first_leg": np.array([n_legs], np.int32),
        }
        tables.append(Timetable(legs, readings._replace(**places), rows))
        n_legs, n_readings = n_legs + len(legs.end), n_readings + len(readings.due)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *tables)


def as_covariate(name: str, value: Any) -> np.ndarray:
    value = np.asarray(0.0 if callable(value) else value)
    if value.dtype.kind not in "biuf" or np.isnan(value).any():
        raise ValueError(f'The covariate "{name}" is {value}. Give it a finite number.')
    return value


def _one(
    schedule: Schedule,
    times: np.ndarray,
    catalogue: Catalogue,
    needs: Needs,
    dosed: list[str],
    forced: list[str],
) -> Timetable:
    t0, covariates = schedule.t0, schedule.experiment.covariates
    given_times, times = times, _without_rounding(times, [t0, *schedule.changes])
    distinct = np.union1d(times, [t0] * needs.incidence)
    marks = [*schedule.switches, *schedule.changes, *(time for _, time, _ in schedule.doses)]
    marks += [knot for knots, _ in schedule.forcing.values() for knot in knots]
    marks += [*schedule.resets, *(dose.time for dose in schedule.moving if dose.steady_state)]
    last = distinct[-1] if distinct[-1] < np.inf else max([t0, *distinct[:-1], *marks])
    span = last - t0 or 1.0
    margin = (
        8
        * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        * max(abs(t0), abs(last), span)
    )

    # A row that sees what happens at its own time is read a moment later, and a dose that it
    # must not see is given a moment after that.
    late = np.isin(distinct, list(schedule.changes)) | needs.events_before_rows
    due = np.maximum.accumulate(distinct + 2 * margin * late)
    dosed_at = _without_rounding(np.array([t for _, t, _ in schedule.doses]), [*schedule.changes])
    doses = [
        (state, t + 4 * margin * (t in schedule.changes), amount)
        for (state, _, amount), t in zip(schedule.doses, dosed_at, strict=True)
    ]
    if needs.reads_the_clock and len(due) > _MOST_LOOKS:
        marks += list(due[:: len(due) // _MOST_LOOKS + 1])
    end = np.unique([t0, *marks, *(time for _, time, _ in doses), due[-1]])
    end = end[(end >= t0) & (end <= due[-1])]
    plain = not (needs.finds_stops or t0 in marks or schedule.settling is not None)
    end = end[1:] if plain and len(end) > 1 else end
    start = np.r_[t0, end[:-1]]

    settings = [dict(covariates)]
    for time in start[1:]:
        new = schedule.changes.get(time, {})
        settings.append(settings[-1] | {k: v for k, v in new.items() if k in covariates})
    n_hidden = 0 if schedule.settling is None else 2
    settings = [{**covariates, **(schedule.settling or {})}] * n_hidden + settings
    before = 0.0 if schedule.experiment._clock_runs_while_settling else t0
    start, end = np.r_[[before] * n_hidden, start], np.r_[[before, np.inf][:n_hidden], end]
    hidden = np.arange(len(end)) < n_hidden

    inputs = {k: np.stack([as_covariate(k, own[k]) for own in settings]) for k in covariates}
    choices = {
        name: np.array([_place(options, own.get(name)) for own in settings], np.int32)
        for name, options in catalogue.computed.items()
    }
    if catalogue.moving:
        inputs[GIVEN] = np.zeros((len(end), len(catalogue.moving), len(TABLED)))
        is_dosed = ~hidden | (np.arange(len(end)) == 0)  # The first looks for doses before t0.
        for place, dose in zip(catalogue.places(schedule), schedule.moving, strict=True):
            stop = min(
                (t for t in schedule.restarts if dose.state and t > dose.time), default=np.inf
            )
            begun = start >= dose.time if dose.steady_state else True
            inputs[GIVEN][is_dosed & begun & (start < stop), place] = dose.row
        for dose, place in zip(schedule.moving, catalogue.places(schedule), strict=True):
            if dose.steady_state and dose.time == t0:  # It has not begun on the opening leg.
                inputs[GIVEN][n_hidden, place] = 0
    leg = n_hidden + np.searchsorted(end[n_hidden:], due[np.searchsorted(distinct, times)])
    row_inputs = {name: column[leg] for name, column in inputs.items()}

    slopes = {name: np.zeros(len(end)) for name in forced}
    for name, table in schedule.forcing.items():
        inputs[name], row_inputs[name] = np.interp(start, *table), np.interp(times, *table)
        rise = np.interp(end, *table) - inputs[name]
        slopes[name] = rise / np.where(end > start, end - start, 1)

    added = {state: np.zeros((len(end), *needs.state_shapes[state])) for state in dosed}
    for state, time, amount in doses:
        padding = (1,) * (added[state].ndim - 1 - amount.ndim)
        added[state][(end == time) & ~hidden] += amount.reshape(amount.shape + padding)
    change = [
        _place(catalogue.changes, _of_states(schedule, schedule.changes.get(t, {}))) for t in end
    ]
    initial = _place(
        catalogue.initial_states, schedule.experiment.initial_state or needs.initial_state
    )

    reading = np.searchsorted(distinct, times).astype(np.int32)
    return Timetable(
        Legs(
            start=start,
            end=end,
            hidden=hidden,
            span=np.full(len(end), span),
            margin=np.full(len(end), margin),
            initial=np.full(len(end), initial, np.int32),
            inputs=inputs,
            slopes=slopes,
            choices=choices,
            doses=added,
            change=np.where(hidden, -1, change).astype(np.int32),
            restart=np.full(len(end), Restart.NONE, np.int32),
        ),
        Readings(np.r_[due, np.nan], None, count := np.array([len(due)], np.int32), None, count),
        Rows(
            time=given_times,
            experiment=np.zeros_like(reading),
            reading=reading,
            previous=np.maximum(reading - 1, 0),
            peaks=np.array([len(due)], np.int32),
            progress=reading / len(due),
            inputs=row_inputs,
            choices={name: column[leg] for name, column in choices.items()},
        ),
    )


def _with_restarts(legs: Legs, schedule: Schedule, catalogue: Catalogue) -> Legs:
    """After the leg that ends at a dose at steady state come its cycle, and a leg of no length."""
    for time in schedule.resets:
        legs.restart[(legs.end == time) & ~legs.hidden] = Restart.RESET
    steady = zip(schedule.moving, catalogue.places(schedule), strict=True)
    for dose, place in sorted((p for p in steady if p[0].steady_state), key=lambda p: p[0].time):
        ending = np.flatnonzero((legs.end == dose.time) & ~legs.hidden)
        if not len(ending) or (at := ending[-1]) == len(legs.end) - 1:
            continue  # No row follows it.
        is_first = legs.restart[at - 1] != Restart.CYCLE or not at
        if not is_first and legs.start[at - 1] == dose.time - dose.every:
            legs.inputs[GIVEN][at - 1, place] = dose.row  # Doses that are given together.
            continue
        rows = np.r_[: at + 1, at + 1, at + 1, at + 1 : len(legs.end)]
        legs = jax.tree.map(lambda column: column[rows], legs)  # noqa: B023
        cycle, after = at + 1, at + 2
        legs.start[cycle], legs.end[[cycle, after]] = dose.time - dose.every, dose.time
        legs.hidden[cycle], legs.change[[cycle, after]] = True, -1
        adds = dose.steady_state == "add" or not is_first
        legs.restart[at : after + 1] = Restart.ADD if adds else Restart.REPLACE, Restart.CYCLE, 0
        for slopes in legs.slopes.values():
            slopes[cycle] = 0
        for added in legs.doses.values():
            added[after], added[[at, cycle]] = added[at], 0
        legs.inputs[GIVEN][cycle] = 0
        legs.inputs[GIVEN][cycle, place] = dose.row
    return legs


def _without_rounding(times: np.ndarray, preferred: Sequence[float]) -> np.ndarray:
    """Times that differ only by rounding, made equal: to one of `preferred`, if that is near."""
    every = np.union1d(times, preferred)
    if not len(times):
        return times
    with np.errstate(invalid="ignore"):
        apart = ~(np.diff(every) < 4 * np.finfo(float).eps * abs(every[:-1]))
    group = np.r_[0, np.cumsum(apart)]
    chosen = every[np.r_[True, apart]]
    chosen[group[np.searchsorted(every, preferred)]] = preferred
    return chosen[group[np.searchsorted(every, times)]]


def passes_over_readings(readings: Readings, reads_the_clock: bool) -> bool:
    return bool(readings.count.max() > (_MOST_LOOKS if reads_the_clock else FEW_READINGS))


def _of_states(schedule: Schedule, new: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in new.items() if k not in schedule.experiment.covariates}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_same(one[k], other[k]) for k in one)
    if isinstance(one, Moving) and isinstance(other, Moving):
        return all(map(_same, one, other))
    return one == other if callable(one) and callable(other) else np.array_equal(one, other)


def _place(known: list[Any], item: Any) -> int:
    return next((i for i, other in enumerate(known) if _same(item, other)), -1)


def _add(known: list[Any], item: Any) -> None:
    if _place(known, item) < 0:
        known.append(item)
