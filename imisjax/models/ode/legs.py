"""An experiment's list of events, cut into the legs between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from imisjax.models.conditions import Dose, Rank
from imisjax.models.ode import event_list as listed
from imisjax.models.ode.event_list import Entry
from imisjax.models.ode.schedule import Schedule
from imisjax.solving.equations import Restart

NEVER = 2**30
"""A leg that no experiment reaches."""


@dataclass
class Leg:
    start: float
    covariates: dict[str, Any]
    end: float = inf
    hidden: bool = False
    has_readings: bool = False
    restart: Restart = Restart.NONE
    change: Mapping[str, Any] = field(default_factory=dict)
    boluses: list[tuple[str, np.ndarray]] = field(default_factory=list)
    """The last three happen as it ends, in this order."""


@dataclass
class Acting:
    """An infusion or a moving dose, and the legs on which it acts."""

    what: Any
    leg: int
    until: int = NEVER
    source: int = 0
    """The leg whose covariates it reads."""


class Route:
    """The legs of one experiment, and what lies on them.

    Attributes:
        readings: In order, each one's number in the list, its time and its leg.
    """

    def __init__(self, schedule: Schedule, entries: list[Entry], reads_after: bool) -> None:
        """If it `reads_after`, a reading follows what the solver itself finds at its time."""
        self._schedule = schedule
        self.legs = [*_settling(schedule), Leg(schedule.t0, schedule.covariates)]
        self.readings: list[tuple[int, float, int]] = []
        self.infusions: list[Acting] = []
        self.moving: list[Acting] = []
        self._running: dict[tuple[Dose, int], Acting] = {}
        self._n_stopped = 0
        self._recorded: dict[Dose, int] = {}
        """The doses since the last restart, with the leg of each one's record."""

        ends = {e.time for e in entries if e.rank != Rank.READING} | {entries[-1].time}
        for time, _, _, what in entries:
            is_at_an_end = isinstance(what, listed.Reading) and time in ends and time < inf
            if reads_after and is_at_an_end and not self._has_arrived(time):
                self._cut(time)
            self._add(time, what)
        self.legs[-1].end = entries[-1].time

    @property
    def _now(self) -> int:
        return len(self.legs) - 1

    def _add(self, time: float, what: Any) -> None:
        match what:
            case listed.Reading(number):
                self.readings.append((number, time, self._now))
                self.legs[-1].has_readings = True
            case listed.Change(new):
                self._change(time, new)
            case listed.Reset():
                self._cut(time).restart = Restart.RESET
                self._stop_doses()
            case listed.Cycle():
                self._cycle(time, what)
            case listed.Record(dose):
                self._recorded[dose] = -1
            case None:
                self._stop_at(time)
            case _ if what.dose in self._recorded:
                self._dose(time, what)

    def _has_arrived(self, time: float) -> bool:
        return len(self.legs) > 1 and self.legs[-1].start == time

    def _cut(self, time: float) -> Leg:
        """Ends the present leg, and returns it."""
        ended = self.legs[-1]
        ended.end = time
        self.legs.append(Leg(time, ended.covariates))
        return ended

    def _stop_at(self, time: float) -> None:
        if not self._has_arrived(time):
            self._cut(time)

    def _change(self, time: float, new: Mapping[str, Any]) -> None:
        ended = self._cut(time)
        ended.change = {k: v for k, v in new.items() if k not in ended.covariates}
        self.legs[-1].covariates = {k: new.get(k, v) for k, v in ended.covariates.items()}

    def _cycle(self, time: float, cycle: listed.Cycle) -> None:
        if self.legs[-1].start < time:  # The doses that are under way arrive here first.
            self._cut(time)
        self._cut(time).restart = Restart.ADD if cycle.adds else Restart.REPLACE
        if not cycle.adds:
            self._stop_doses()
        leg = self._now
        self.moving += [
            Acting(listed.Moving(dose, state, 0), leg, leg + 1, leg) for state, dose in cycle.doses
        ]
        interval = self._cut(time)
        interval.start = time - cycle.every
        interval.hidden = True
        interval.restart = Restart.CYCLE

    def _stop_doses(self) -> None:
        for acting in (*self._running.values(), *self.moving[self._n_stopped :]):
            acting.until = min(acting.until, self._now)
        self._n_stopped = len(self.moving)
        self._running.clear()
        self._recorded.clear()

    def _dose(self, time: float, what: listed.Bolus | listed.Infusion | listed.Moving) -> None:
        if not self._has_arrived(time) or self.legs[-1].has_readings:
            self._cut(time)
        if isinstance(what, listed.Bolus):
            self.legs[-2].boluses.append((what.state, what.amount))
        elif isinstance(what, listed.Moving):
            # Each repeat reads the covariates of its own time, but NONMEM's keep their record's.
            if not (what.repeat and self._schedule.is_from_records):
                self._recorded[what.dose] = self._now
            self.moving.append(Acting(what, self._now, source=self._recorded[what.dose]))
        elif what.rate is None:
            self._running.pop((what.dose, what.repeat)).until = self._now
        else:
            self.infusions.append(Acting(what, self._now))
            self._running[what.dose, what.repeat] = self.infusions[-1]


def _settling(schedule: Schedule) -> list[Leg]:
    """The legs that lead to the steady state that the experiment starts from."""
    if schedule.settling is None:
        return []
    start = 0.0 if schedule.clock_runs_while_settling else schedule.t0
    covariates = schedule.covariates | schedule.settling
    return [Leg(start, covariates, end, hidden=True) for end in (start, inf)]
