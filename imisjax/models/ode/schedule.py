"""An `Experiment` checked, copied, and with every time on its one calendar."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imisjax.models.conditions import TURN, Dose, Moment
from imisjax.models.ode.experiments import Experiment
from imisjax.tables import calendar
from imisjax.tables.columns import Columns

_SAME_DATE = 1e-9
"""In days. Dates pass through two origins, which can leave a knot this far from its row."""


class Forcing(NamedTuple):
    knots: np.ndarray
    values: np.ndarray
    """With a row for each knot."""

    def at(self, times: np.ndarray) -> np.ndarray:
        columns = self.values.reshape(len(self.knots), -1).T
        found = np.column_stack([np.interp(times, self.knots, column) for column in columns])
        return found.reshape(len(times), *self.values.shape[1:])


@dataclass(frozen=True)
class Schedule:
    """A time that is not a function of `p` is a `Moment` here, except for a switch's."""

    name: str | None
    origin: pd.Timestamp | None
    in_days: bool
    t0: float
    times: np.ndarray
    turns: np.ndarray
    """These two are of the rows."""
    initial_state: Any
    covariates: dict[str, Any]
    changes: dict[Moment, dict[str, Any]]
    forcing: dict[str, Forcing]
    settling: dict[str, Any] | None
    """The covariates that differ on the way to the steady state that it starts from."""
    doses: dict[str, list[Dose]]
    switches: list[Any]
    resets: list[Moment]
    is_from_records: bool
    clock_runs_while_settling: bool

    @property
    def varying(self) -> set[str]:
        """The covariates and forcing that change during the experiment."""
        changed = {name for new in self.changes.values() for name in new}
        return (changed & self.covariates.keys()) | self.forcing.keys()

    @property
    def after_dose(self) -> np.ndarray:
        """For each row, the time since the last dose before it, or NaN."""
        given = [complex(-np.inf)]  # Complex numbers sort by time, and then by turn.
        for dose in (dose for own in self.doses.values() for dose in own):
            if not (callable(dose.time) or callable(dose.every)):
                repeats = np.arange(-bool(dose.steady_state), dose.count)
                times = dose.time.time + repeats * (dose.every or 0)
                given += list(times + 1j * np.where(repeats, np.finfo(float).max, dose.time.turn))
        doses = np.sort(given)
        last = doses[doses.searchsorted(self.times + 1j * self.turns) - 1].real
        return np.where(last > -np.inf, self.times - last, np.nan)

    def require_forcing(self, times: np.ndarray, advice: str) -> None:
        last = times[np.isfinite(times)].max(initial=self.t0)
        for name, (knots, _) in self.forcing.items():
            if knots[0] > self.t0 + _SAME_DATE or knots[-1] < last - _SAME_DATE:
                raise ValueError(
                    f'The forcing "{name}" does not cover the times {self.t0:g} to {last:g}. '
                    + advice
                )


def schedule_of(experiment: Experiment, columns: Columns) -> Schedule:
    t0 = _start(experiment, columns)
    settling: Any = experiment.steady_state
    if not isinstance(settling, Mapping):
        settling = {} if settling else None
    schedule = Schedule(
        name=experiment.name,
        origin=columns.origin,
        in_days=columns.in_days,
        t0=t0,
        times=columns.times,
        turns=columns.numbers(TURN) if TURN in columns.names else np.zeros(columns.n_rows),
        initial_state=experiment.initial_state,
        covariates=_copied(experiment.covariates),
        changes=_changes(experiment, columns, t0),
        forcing=_forcing(experiment, columns, t0),
        settling=None if settling is None else _copied(settling),
        doses={
            state: [_on_the_clock(state, dose, columns, t0) for dose in _doses(state, given)]
            for state, given in experiment.doses.items()
        },
        switches=_switches(experiment, columns),
        resets=_resets(experiment, columns, t0),
        is_from_records=experiment._is_from_records,
        clock_runs_while_settling=experiment._clock_runs_while_settling,
    )
    schedule.require_forcing(columns.times, "Add rows at both ends.")
    require_fixed_times(schedule)
    return schedule


def require_fixed_times(schedule: Schedule) -> None:
    """Which doses a restart stops must not depend on the parameters."""
    doses = [dose for own in schedule.doses.values() for dose in own]
    restarts = schedule.resets or any(dose.steady_state is True for dose in doses)
    if restarts and any(callable(dose.time) for dose in doses):
        raise ValueError(
            "With resets or doses at steady state, each dose needs a fixed time. Give the part "
            "that depends on the parameters as its lag=."
        )


def _copied(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value if callable(value) else np.array(value) for name, value in values.items()}


def _time(value: Any, columns: Columns, what: str) -> Any:
    return value if value is None or callable(value) else columns.as_time(value, what)


def _moment(value: Any, columns: Columns, what: str) -> Any:
    if isinstance(value, Moment) or callable(value):
        return value
    return Moment(columns.as_time(value, what))


def _start(experiment: Experiment, columns: Columns) -> float:
    first = float(columns.times.min())
    if experiment.t0 is None:
        return first if first < np.inf else 0.0
    t0 = columns.as_time(experiment.t0, "t0")
    if not np.isfinite(t0):
        raise ValueError(f"t0 must be a finite time, not {t0}.")
    if np.isclose(first, t0, rtol=4 * np.finfo(float).eps, atol=0):
        t0 = min(t0, first)
    for row in np.flatnonzero(columns.times < t0):
        raise ValueError(
            f"{columns.cell(int(row), 'time')} is {columns.times[row]:g}, before t0 = {t0:g}. "
            "Lower t0, or drop the row."
        )
    return t0


def _switches(experiment: Experiment, columns: Columns) -> list[Any]:
    given = experiment.switches
    if callable(given) or calendar.is_date(given) or isinstance(given, numbers.Real):
        given = [given]
    listed = given.ravel() if isinstance(given, np.ndarray) else given
    return [_time(value, columns, "A switch") for value in listed]


def _changes(experiment: Experiment, columns: Columns, t0: float) -> dict[Moment, dict[str, Any]]:
    changes: dict[Moment, dict[str, Any]] = {}
    for given, new in experiment.changes.items():
        at = _moment(given, columns, "A change's time")
        if callable(at) or not (t0 <= at.time < np.inf and isinstance(new, Mapping)):
            raise ValueError(
                f"changes must map fixed times from t0 = {t0:g} on to dicts, such as "
                '{10: {"input": 0.0}}. For a time that depends on the parameters, use an Event.'
            )
        changes.setdefault(at, {}).update(_copied(new))
    return dict(sorted(changes.items()))


def _resets(experiment: Experiment, columns: Columns, t0: float) -> list[Moment]:
    given = experiment.resets
    listed = given if isinstance(given, list) else np.ravel(np.array(given, object))
    resets = {_moment(at, columns, "A reset") for at in listed}
    if any(callable(at) or not t0 <= at.time < np.inf for at in resets):
        raise ValueError(f"resets must be fixed times from t0 = {t0:g} on.")
    return sorted(resets)


def _doses(state: str, given: Any) -> list[Dose]:
    try:
        items = given.items() if isinstance(given, Mapping) else given
        listed = [given] if isinstance(given, Dose) else items
        doses = [item if isinstance(item, Dose) else Dose(*item) for item in listed]
        return [
            d if callable(d.amount) else replace(d, amount=np.array(d.amount, float)) for d in doses
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f'The doses of "{state}" must map times to amounts, such as {{0: 100, 12: 100}}, '
            "or be a list of Dose."
        ) from None


def _on_the_clock(state: str, dose: Dose, columns: Columns, t0: float) -> Dose:
    what = f'A dose of "{state}"'
    lengths = {name: _time(getattr(dose, name), columns, what) for name in ("duration", "every")}
    time = _moment(dose.time, columns, what)
    lag = _time(dose.lag, columns, what)
    if not callable(time) and not time.time >= t0:
        raise ValueError(
            f'"{state}" has a dose at time {time.time:g}, before t0 = {t0:g}. '
            f"Pass t0={time.time:g} or earlier."
        )
    if not callable(dose.amount) and not np.isfinite(dose.amount).all():
        raise ValueError(f"{what} is {dose.amount}. Give a number.")
    if any(isinstance(length, float) and not 0 < length < np.inf for length in lengths.values()):
        raise ValueError(f"{what} needs a positive duration and interval.")
    lowest = {"rate": 1e-300, "bioavailability": 0.0, "lag": -np.inf if dose.steady_state else 0.0}
    for name, value in (
        ("rate", dose.rate),
        ("bioavailability", dose.bioavailability),
        ("lag", lag),
    ):
        if value is None or callable(value):
            continue
        if not (isinstance(value, numbers.Real) and lowest[name] <= float(value) < np.inf):
            raise ValueError(
                f"{what} has the {name} {value!r}. Give a positive number, or a function of p."
            )
    steady_state = "add" if dose.steady_state == "add" else bool(dose.steady_state)
    return replace(dose, time=time, lag=lag, steady_state=steady_state, **lengths)  # type: ignore[arg-type]


def _forcing(experiment: Experiment, data: Columns, t0: float) -> dict[str, Forcing]:
    if experiment.forcing is None:
        return {}
    columns = Columns(experiment.forcing, "the forcing table")
    knots = columns.times
    if columns.origin is not None:
        if data.origin is None:
            raise ValueError(
                "The forcing table has dates, but the data's times are plain numbers. Give the "
                "Experiment origin=, the date at which its time is 0."
            )
        knots = knots + data.as_time(columns.origin, "The forcing's first date")
        near = np.union1d(data.times, [t0])
        nearest = near[np.minimum(np.searchsorted(near, knots - _SAME_DATE), len(near) - 1)]
        knots = np.where(abs(nearest - knots) < _SAME_DATE, nearest, knots)
    elif columns.in_days and not data.in_days:
        raise calendar.unknown_unit("The forcing's time")
    order = np.argsort(knots, kind="stable")
    names = [name for name in columns.names if name != columns.find("time")]
    return {name: _one_forcing(name, knots[order], columns.numbers(name)[order]) for name in names}


def _one_forcing(name: str, knots: np.ndarray, values: np.ndarray) -> Forcing:
    is_empty = np.isnan(values).reshape(len(values), -1)
    if (is_empty.any(1) != is_empty.all(1)).any():
        raise ValueError(f'The forcing "{name}" has a row that is partly empty. Fill it in.')
    knots = knots[~is_empty.all(1)]
    values = values[~is_empty.all(1)]
    if not len(knots) or knots[-1] == np.inf:
        raise ValueError(f'The forcing "{name}" must cover the experiment with finite times.')
    for time in knots[1:][np.diff(knots) == 0]:
        raise ValueError(
            f'The forcing "{name}" has two rows at time {time:g}. Keep one; for a jump, use '
            "changes= or jnp.where in the vector field."
        )
    return Forcing(knots, values)
