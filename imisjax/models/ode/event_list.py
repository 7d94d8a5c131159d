"""All that an experiment's tables say will happen, as one ordered list.

Entries are in the order of their time, then of their turn, and then of their rank. Turns keep the
order of NONMEM's records where it is not that of the ranks. No entry is ever moved in time to give
it its place.
"""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np

from imisjax.models.conditions import Dose, Moment, Rank
from imisjax.models.ode.schedule import Schedule

_ROUNDING = 4 * np.finfo(float).eps


class Change(NamedTuple):
    new: Mapping[str, Any]


class Cycle(NamedTuple):
    """Doses that have been given together for a long time."""

    doses: list[tuple[str | None, Dose]]
    every: float
    adds: bool


class Reading(NamedTuple):
    number: int


class Reset(NamedTuple):
    pass


class Record(NamedTuple):
    """A dose is prescribed. A later restart stops whatever is still to come of it."""

    dose: Dose


class Bolus(NamedTuple):
    dose: Dose
    state: str
    amount: np.ndarray


class Infusion(NamedTuple):
    """It begins; or with no rate, it ends."""

    dose: Dose
    repeat: int
    state: str
    rate: np.ndarray | None


class Moving(NamedTuple):
    """A row for `solving.dosing`. With no state, it is a switch."""

    dose: Dose
    state: str | None
    repeat: int


class Entry(NamedTuple):
    time: float
    turn: float
    rank: Rank
    what: Any = None

    @classmethod
    def at(cls, moment: Moment, rank: Rank, what: Any) -> "Entry":
        return cls(moment.time, moment.turn, rank, what)


def event_list(schedule: Schedule, readings: list[Moment], stops: list[float]) -> list[Entry]:
    """From the start to the last of the `readings`. The solver is to stop at `stops` as well."""
    entries = [Entry.at(at, Rank.READING, Reading(i)) for i, at in enumerate(readings)]
    entries += [Entry.at(at, Rank.CHANGE, Change(new)) for at, new in schedule.changes.items()]
    entries += [Entry.at(at, Rank.RESET, Reset()) for at in schedule.resets]
    entries += _cycles(schedule)
    for state, dose in doses_and_switches(schedule):
        entries += _of_dose(schedule, state, dose)
    stops = stops + [at for at in schedule.switches if not callable(at)]
    stops += [knot for forcing in schedule.forcing.values() for knot in forcing.knots]
    entries += [Entry(at, inf, Rank.STOP) for at in stops if schedule.t0 <= at < inf]

    times = _without_rounding(np.array([entry.time for entry in entries]), schedule.t0)
    entries = [Entry(time, *entry[1:]) for time, entry in zip(times.tolist(), entries, strict=True)]
    entries.sort(key=lambda entry: entry[:3])
    last = max(i for i, entry in enumerate(entries) if entry.rank == Rank.READING)
    return entries[: last + 1]


def doses_and_switches(schedule: Schedule) -> Iterator[tuple[str | None, Dose]]:
    """A switch whose time depends on `p` is a dose of nothing."""
    for state, doses in schedule.doses.items():
        yield from ((state, dose) for dose in doses)
    yield from ((None, Dose(at, np.zeros(()))) for at in schedule.switches if callable(at))


def is_moving(dose: Dose) -> bool:
    """Whether the solver must work it out: see `solving.dosing`."""
    return bool(dose.steady_state) or any(map(callable, vars(dose).values()))


def has_moving_time(dose: Dose) -> bool:
    return callable(dose.time) or callable(dose.every)


def _cycles(schedule: Schedule) -> Iterator[Entry]:
    """Of the cycles at one moment, only the first can replace the states."""
    together: dict[tuple[Moment, float], list[tuple[str | None, Dose]]] = {}
    steady = [pair for pair in doses_and_switches(schedule) if pair[1].steady_state]
    for state, dose in sorted(steady, key=lambda pair: pair[1].steady_state == "add"):
        together.setdefault((dose.time, dose.every), []).append((state, dose))
    begun = set[Moment]()
    resets = set(schedule.resets)
    for (at, every), doses in together.items():
        adds = at in begun or doses[0][1].steady_state == "add"
        rank = Rank.CYCLE_AFTER_RESET if at in resets else Rank.CYCLE
        yield Entry.at(at, rank, Cycle(doses, every, adds))
        begun.add(at)


def _of_dose(schedule: Schedule, state: str | None, dose: Dose) -> Iterator[Entry]:
    recorded = Moment(schedule.t0) if callable(dose.time) else dose.time
    yield Entry.at(recorded, Rank.DOSE, Record(dose))
    for repeat in range(1 if has_moving_time(dose) else dose.count):
        at = Moment(recorded.time + repeat * dose.every, inf) if repeat else recorded
        if is_moving(dose) or state is None:
            yield Entry.at(at, Rank.DOSE, Moving(dose, state, repeat))
            continue
        if dose.lag:  # In NONMEM, a record at the very time that a lagged dose arrives sees it.
            at = Moment(at.time + dose.lag, -1 if schedule.is_from_records else inf)
        amount = dose.amount * (1.0 if dose.bioavailability is None else dose.bioavailability)
        duration = abs(amount).max() / dose.rate if dose.rate else dose.duration or 0.0
        if duration <= 4 * _ROUNDING * abs(at.time):
            yield Entry.at(at, Rank.DOSE, Bolus(dose, state, amount))
            continue
        yield Entry.at(at, Rank.DOSE, Infusion(dose, repeat, state, amount / duration))
        yield Entry(at.time + duration, inf, Rank.STOP, Infusion(dose, repeat, state, None))


def _without_rounding(times: np.ndarray, t0: float) -> np.ndarray:
    """Times that differ only by rounding, such as 2.1 and 3 * 0.7, made equal."""
    distinct = np.union1d(times, [t0])
    with np.errstate(invalid="ignore"):
        is_apart = np.r_[True, ~(np.diff(distinct) < _ROUNDING * abs(distinct[:-1]))]
    earliest = distinct[is_apart][np.cumsum(is_apart) - 1]
    return np.maximum(earliest[np.searchsorted(distinct, times)], t0)
