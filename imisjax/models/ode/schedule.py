"""An `Experiment` checked, and with every time on its one calendar."""

import contextlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imisjax.models.ode.experiments import Dose, Experiment
from imisjax.tables import calendar
from imisjax.tables.columns import Columns


class Moving(NamedTuple):
    """A dose that no table can hold, since it lasts or depends on `p`. With no state, a switch."""

    state: str | None
    time: Any
    amount: Any = 0.0
    duration: Any = None
    every: Any = 0.0
    n_doses: int = 1
    rate: Any = None
    lag: Any = None
    share: Any = None
    first: Any = None
    """Minus infinity for a dose at steady state, whose repeats count from there."""
    steady_state: bool | str = False

    @property
    def kind(self) -> "Moving":
        """What is left without its plain numbers, which go into a table. Doses of one kind share
        their code, however many experiments give them."""
        return self.filled([0.0] * len(TABLED))._replace(steady_state=False)

    @property
    def row(self) -> list[float]:
        return [value if _is_plain(value := getattr(self, name)) else 0.0 for name in TABLED]

    def filled(self, row: Any) -> "Moving":
        """A kind, with the numbers of one `row`."""
        plain = (i for i, name in enumerate(TABLED) if _is_plain(getattr(self, name)))
        return self._replace(**{TABLED[i]: row[i] for i in plain})


TABLED = ("time", "amount", "duration", "every", "n_doses", "rate", "lag", "share", "first")
DELAY = " delay"
"""A column that users do not see: by how little a row follows the doses of its own time."""


def _is_plain(value: Any) -> bool:
    return isinstance(value, numbers.Real)


@dataclass(frozen=True)
class Schedule:
    experiment: Experiment
    origin: pd.Timestamp | None
    t0: float
    doses: list[tuple[str, float, np.ndarray]]
    moving: list[Moving]
    switches: list[float]
    forcing: dict[str, tuple[np.ndarray, np.ndarray]]
    changes: dict[float, Mapping[str, Any]]
    settling: Mapping[str, Any] | None
    """The covariates that differ on the way to the steady state that it starts from."""
    remarks: list[str]
    resets: list[float]
    delays: Any
    """For each row: see `DELAY`."""

    @property
    def restarts(self) -> list[float]:
        """The times at which earlier doses stop."""
        return sorted({*self.resets, *(d.time for d in self.moving if d.steady_state is True)})


def schedule_of(experiment: Experiment, columns: Columns) -> Schedule:
    origin = columns.origin

    timed_by = list[Any]()

    def time(value: Any, what: str) -> Any:
        timed_by.append(value)
        return value if callable(value) else calendar.as_time(value, origin, what)

    t0 = _start(experiment, columns)
    doses, moving = list[tuple[str, float, np.ndarray, float]](), list[Moving]()
    for state, given in experiment.doses.items():
        for dose in _doses(state, given):
            what = f'A dose of "{state}"'
            lengths = [v if v is None else time(v, what) for v in (dose.duration, dose.every)]
            timed = Moving(
                state, time(dose.time, what), dose.amount, lengths[0], lengths[1] or 0.0, dose.count
            )
            lag = dose.lag if dose.lag is None else time(dose.lag, what)
            timed = timed._replace(rate=dose.rate, lag=lag, share=dose.bioavailability)
            if dose.steady_state:
                timed = timed._replace(
                    first=-np.inf,
                    steady_state=dose.steady_state if dose.steady_state == "add" else True,
                )
            _check(timed, t0, lengths)
            optional = timed.duration, timed.rate, timed.lag, timed.share, timed.first
            if any(part is not None for part in optional) or any(map(callable, timed)):
                amount = timed.amount
                plain = amount if callable(amount) or np.ndim(amount) else float(amount)
                moving.append(timed._replace(amount=plain))
            else:
                amount = np.asarray(timed.amount, float)
                repeats = (timed.time + k * timed.every for k in range(dose.count))
                doses += [(state, at, amount, timed.time) for at in repeats]

    given = experiment.switches
    single = callable(given) or calendar.is_date(given) or isinstance(given, numbers.Real)
    listed = [given] if single else given.ravel() if isinstance(given, np.ndarray) else given
    switches = [time(value, "A switch") for value in listed]
    changes = {time(at, "A change's time"): new for at, new in experiment.changes.items()}
    for at, new in changes.items():
        if callable(at) or not (t0 <= at < np.inf and isinstance(new, Mapping)):
            raise ValueError(
                f"changes must map fixed times from t0 = {t0:g} on to dicts, such as "
                '{10: {"input": 0.0}}. For a time that depends on the parameters, use an Event.'
            )
    resets = sorted({time(at, "A reset") for at in np.ravel(np.array(experiment.resets, object))})
    if resets and (any(map(callable, resets)) or not t0 <= resets[0] <= resets[-1] < np.inf):
        raise ValueError(f"resets must be fixed times from t0 = {t0:g} on.")
    stops = [*resets, *(dose.time for dose in moving if dose.steady_state is True)]
    if stops and any(callable(dose.time) for dose in moving):
        raise ValueError(
            "With resets or doses at steady state, each dose needs a fixed time. Give the part "
            "that depends on the parameters as its lag=."
        )
    settling, remarks = experiment.steady_state, list[str]()
    changes, forcing = dict(sorted(changes.items())), _forcing(experiment, columns, t0, remarks)
    if not columns.in_days and any(map(calendar.is_duration, [experiment.t0, *timed_by])):
        remarks.append(
            "A duration was counted in days, but the data's times are plain numbers, whose unit is "
            "unknown. If that is not days, give the duration as a number in the data's unit."
        )
    return Schedule(
        experiment=experiment,
        origin=origin,
        t0=t0,
        doses=[dose[:3] for dose in doses if not any(dose[3] < at <= dose[1] for at in stops)],
        moving=[one for dose in moving for one in _as_begun(dose, experiment, changes, forcing)]
        + [Moving(None, switch) for switch in switches if callable(switch)],
        switches=[switch for switch in switches if not callable(switch)],
        forcing=forcing,
        changes=changes,
        settling=settling if isinstance(settling, Mapping) else {} if settling else None,
        remarks=remarks,
        resets=resets,
        delays=columns.numbers(DELAY) if DELAY in columns.names else 0.0,
    )


def _as_begun(
    dose: Moving,
    experiment: Experiment,
    changes: Mapping[float, Mapping[str, Any]],
    forcing: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> list[Moving]:
    """Each repeat of an infusion keeps the covariates and forcing of the time at which it began."""
    changing = {name for new in changes.values() for name in new} & experiment.covariates.keys()
    is_timed = not (callable(dose.time) or callable(dose.every))
    lasts = any(part is not None for part in (dose.duration, dose.rate, dose.lag))
    parts = {k: v for k, v in dose._asdict().items() if callable(v)}
    if not (
        is_timed and lasts and any(may_read(f, changing | forcing.keys()) for f in parts.values())
    ):
        return [dose]

    def begun_at(time: float) -> Moving:
        own = dose if time == dose.time else dose._replace(first=None, steady_state=False)
        then = {name: experiment.covariates[name] for name in changing}
        for new in (new for at, new in changes.items() if at <= time):
            then |= {name: new[name] for name in new.keys() & changing}
        then |= {name: np.interp(time, *table) for name, table in forcing.items()}

        def held(function: Any) -> Any:
            return lambda p: function(p | {k: v(p) if callable(v) else v for k, v in then.items()})

        return own._replace(time=time, n_doses=1, **{k: held(f) for k, f in parts.items()})

    return [begun_at(dose.time + k * dose.every) for k in range(dose.n_doses)]


def may_read(function: Any, names: set[str]) -> bool:
    """False only if a trial shows that it looks up none of `names` in `p`."""
    asked = set[str]()

    class Trial:
        def __getitem__(self, name: str) -> float:
            asked.add(name)
            return 1.0

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        if names:
            function(Trial())
        return bool(asked & names)
    return True


def _start(experiment: Experiment, columns: Columns) -> float:
    if experiment.t0 is None:
        return float(first) if (first := columns.times.min()) < np.inf else 0.0
    t0 = calendar.as_time(experiment.t0, columns.origin, "t0")
    if not np.isfinite(t0):
        raise ValueError(f"t0 must be a finite time, not {t0}.")
    if np.isclose(first := columns.times.min(), t0, rtol=4 * np.finfo(float).eps, atol=0):
        t0 = min(t0, float(first))
    if (columns.times < t0).any():
        row = np.flatnonzero(columns.times < t0)[0]
        raise ValueError(
            f"{columns.cell(row, 'time')} is {columns.times[row]:g}, before t0 = {t0:g}. "
            "Lower t0, or drop the row."
        )
    return t0


def _doses(state: str, given: Any) -> list[Dose]:
    try:
        items = given.items() if isinstance(given, Mapping) else given
        listed = [given] if isinstance(given, Dose) else items
        doses = [item if isinstance(item, Dose) else Dose(*item) for item in listed]
        for dose in doses:
            if not callable(dose.amount):
                np.asarray(dose.amount, float)
    except (TypeError, ValueError):
        raise ValueError(
            f'The doses of "{state}" must map times to amounts, such as {{0: 100, 12: 100}}, '
            "or be a list of Dose."
        ) from None
    return doses


def _check(dose: Moving, t0: float, lengths: list[Any]) -> None:
    if not callable(dose.time) and not dose.time >= t0:
        raise ValueError(
            f'"{dose.state}" has a dose at time {dose.time:g}, before t0 = {t0:g}. '
            f"Pass t0={dose.time:g} or earlier."
        )
    if not callable(dose.amount) and not np.isfinite(np.asarray(dose.amount, float)).all():
        raise ValueError(f'A dose of "{dose.state}" is {dose.amount}. Give a number.')
    if any(isinstance(length, float) and not 0 < length < np.inf for length in lengths):
        raise ValueError(f'A dose of "{dose.state}" needs a positive duration and interval.')
    for name, value in (("rate", dose.rate), ("bioavailability", dose.share), ("lag", dose.lag)):
        if value is not None and not callable(value):
            lowest = -np.inf if name == "lag" and dose.steady_state else 1e-300 * (name == "rate")
            if not (_is_plain(value) and lowest <= value < np.inf):
                raise ValueError(
                    f'A dose of "{dose.state}" has the {name} {value!r}. Give a positive number, '
                    "or a function of p."
                )


def _forcing(
    experiment: Experiment, data: Columns, t0: float, remarks: list[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if experiment.forcing is None:
        return {}
    columns = Columns(experiment.forcing, "the forcing table")
    knots, last = columns.times, data.times[np.isfinite(data.times)].max(initial=t0)
    if columns.origin is not None and data.origin is not None:
        knots = knots + calendar.as_time(columns.origin, data.origin, "The forcing's first date")
    elif columns.origin is not None:
        remarks.append(
            "The forcing table has dates and the data have not, so its first date, "
            f"{columns.origin:%Y-%m-%d}, was taken as time 0. If that is wrong, date the data too."
        )
    order, tables = np.argsort(knots, kind="stable"), {}
    for name in columns.names:
        if name == columns.find("time"):
            continue
        times, values = knots[order], columns.numbers(name)[order]
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if not len(times) or times[0] > t0 + 1e-9 or not last - 1e-9 <= times[-1] < np.inf:
            raise ValueError(
                f'The forcing "{name}" does not cover the times {t0:g} to {last:g}. '
                "Add rows at both ends."
            )
        if (np.diff(times) == 0).any():
            raise ValueError(
                f'The forcing "{name}" has two rows at time {times[np.diff(times).argmin()]:g}. '
                "Keep one; for a jump, use changes= or jnp.where in the vector field."
            )
        # Dates pass through two origins, which can leave a knot a rounding away from its row.
        near = np.union1d(data.times, [t0])
        nearest = near[np.minimum(np.searchsorted(near, times - 1e-9), len(near) - 1)]
        snap = (abs(nearest - times) < 1e-9) & (columns.origin is not None)
        tables[name] = np.where(snap, nearest, times), values
    return tables
