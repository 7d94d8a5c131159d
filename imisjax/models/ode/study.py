"""A model's experiments as they were fitted, and what a prediction asks of them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imisjax.models.capabilities import Changed
from imisjax.models.observation import forecasts
from imisjax.models.observation.incidence import Incidence, states_of
from imisjax.models.observation.observing import Observing
from imisjax.models.ode import what_if
from imisjax.models.ode.experiments import Experiment
from imisjax.models.ode.schedule import Schedule
from imisjax.models.ode.timetable import Request
from imisjax.tables.columns import Columns


class Asked(NamedTuple):
    schedule: Schedule
    times: np.ndarray
    turns: np.ndarray
    counted_from: dict[str, np.ndarray]
    by_row: dict[str, np.ndarray]
    base: int
    """The fitted experiment that it is, or is a change of."""
    fitted_times: np.ndarray
    """Of that experiment's rows."""
    is_new: bool
    """Whether it is no fitted experiment, by number or by name."""
    stream: int


class Study:
    """`read()` gives the labels of all that the model's dynamics read: see `Observing.reads`."""

    def __init__(
        self,
        schedules: list[Schedule],
        columns: list[Columns],
        observing: Observing,
        incidence: Any,
        read: Callable[[], set[str]],
    ) -> None:
        self.schedules = schedules
        self.by_row = observing.by_row
        self.steps: dict[str, float] = {}
        """Of each delayed state's grid."""
        self._observing = observing
        self._read = read
        self._owner = np.repeat(np.arange(len(columns)), [table.n_rows for table in columns])
        states = observing.arguments[1]
        readers = {}
        for state in states_of(incidence):
            if state not in states:
                raise ValueError(
                    f'incidence names "{state}", but the states are: {", ".join(states)}.'
                )
            readers[state] = [k for k, own in observing.reads.items() if f"y {state}" in own]
        starts = [schedule.t0 for schedule in schedules]
        self._incidence = Incidence(
            incidence, columns, starts, readers, observing.observations.seen
        )

    @cached_property
    def read(self) -> set[str]:
        return self._read().union(*self._observing.reads.values())

    @property
    def _read_inputs(self) -> set[str]:
        return {label.removeprefix("p ") for label in self.read if label.startswith("p ")}

    def requests(self) -> list[Request]:
        """For the rows of every experiment."""
        return [
            Request(
                own,
                own.times,
                own.turns,
                self._incidence.of_rows(i, own.times, own.t0),
                (),
                self.steps,
            )
            for i, own in enumerate(self.schedules)
        ]

    def rows_of(self, experiment: int) -> np.ndarray:
        return np.flatnonzero(self._owner == experiment)

    def asked(self, experiment: int | Experiment | Changed, times: Any) -> Asked:
        if isinstance(experiment, Experiment):
            bases = what_if.bases_of(experiment, self.schedules)
        else:
            bases = [experiment.base if isinstance(experiment, Changed) else experiment]
        schedule = base = self.schedules[bases[0]]
        by_row = {name: column[self.rows_of(bases[0])] for name, column in self.by_row.items()}
        is_new = False
        stream = bases[0]
        if isinstance(experiment, Changed):
            rows = {"time": base.times} | by_row
            new = Experiment(rows, changes=experiment.changes, origin=base.origin, name=base.name)
            schedule = what_if.completed(new, [base], self._read_inputs)[0]
        elif isinstance(experiment, Experiment):
            schedule, columns = what_if.completed(experiment, self.schedules, self._read_inputs)
            by_row = forecasts.by_row_of(columns, by_row, base.times)
            is_new = schedule.name is None or schedule.name != base.name
            stream = what_if.stream_of(schedule)

        turns = schedule.turns
        if times is None:
            times = schedule.times
        else:
            times = what_if.as_times(times, schedule)
            turns = np.zeros(len(times))
            nearest = forecasts.nearest_rows(schedule.times, times)
            by_row = {name: column[nearest] for name, column in by_row.items()}
        what_if.require_forcing(schedule, times)
        if times is base.times:
            counted_from = self._incidence.of_rows(bases[0], times, schedule.t0)
        else:
            counted_from = self._incidence.of_times(bases, times, schedule.t0)
        return Asked(
            schedule, times, turns, counted_from, by_row, bases[0], base.times, is_new, stream
        )
