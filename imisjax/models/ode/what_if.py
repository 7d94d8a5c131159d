"""A new experiment for a prediction: the fitted one, with the changes that it states."""

import zlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from imisjax.models.conditions import Dose, Moment
from imisjax.models.ode.catalogue import same
from imisjax.models.ode.clocks import origin_of
from imisjax.models.ode.experiments import Experiment, is_stated
from imisjax.models.ode.schedule import Schedule, require_fixed_times, schedule_of
from imisjax.tables import calendar
from imisjax.tables.columns import Columns

Steps = dict[Moment, Any]
"""One name's new values."""


def bases_of(new: Experiment, fitted: Sequence[Schedule]) -> list[int]:
    """The fitted experiment of its name; or else all of them, which must agree on what it keeps."""
    named = [i for i, own in enumerate(fitted) if new.name is not None and own.name == new.name]
    return named or list(range(len(fitted)))


def completed(
    new: Experiment, fitted: Sequence[Schedule], read: Collection[str]
) -> tuple[Schedule, Columns]:
    """`read` has the covariates and forcing that the model's functions read."""
    bases = [fitted[i] for i in bases_of(new, fitted)]
    origin = origin_of(new)
    if origin is None and len({base.origin for base in bases}) == 1:
        origin = bases[0].origin
    columns = Columns(new.data, "the new experiment", origin)
    columns.in_days |= bases[0].in_days
    if new.t0 is None:
        new = replace(new, t0=_agreed(bases, "t0", lambda base: (base.t0, base.origin))[0])
    stated = schedule_of(new, columns)

    schedule = _with_inputs(stated, new, bases, read)
    schedule = replace(
        schedule,
        initial_state=new.initial_state
        or _agreed(bases, "initial_state", lambda base: base.initial_state),
        doses=_doses(stated, new, bases, fitted),
        switches=stated.switches + list(dict.fromkeys(at for b in bases for at in b.switches)),
        clock_runs_while_settling=bases[0].clock_runs_while_settling,
    )
    if not is_stated(new.steady_state):
        schedule = replace(schedule, settling=_agreed(bases, "steady_state", lambda b: b.settling))
    if not is_stated(new.doses):
        schedule = replace(schedule, is_from_records=bases[0].is_from_records)
    # Resets belong to the regimen that they interrupt.
    if not is_stated(new.resets) and not (is_stated(new.doses) and any(b.doses for b in bases)):
        schedule = replace(schedule, resets=_agreed(bases, "resets", lambda base: base.resets))
    _require_start_before_history(schedule)
    require_fixed_times(schedule)
    return schedule, columns


def as_times(given: Any, schedule: Schedule) -> np.ndarray:
    """Those at which a prediction is asked for."""
    listed = [given] if np.ndim(given) == 0 else np.ravel(given) if np.ndim(given) > 1 else given
    if not schedule.in_days and any(map(calendar.is_duration, listed)):
        raise calendar.unknown_unit("A time")
    times = np.array([calendar.as_time(t, schedule.origin, "A time") for t in listed])
    if not len(times) or not (times >= schedule.t0).all():
        raise ValueError(f"times must be given, and not before t0 = {schedule.t0:g}.")
    return times


def require_forcing(schedule: Schedule, times: np.ndarray) -> None:
    schedule.require_forcing(
        times, "To predict there, pass an Experiment whose forcing= reaches that far."
    )


def stream_of(schedule: Schedule) -> int:
    """A number that differs between conditions, and not with the times that are asked for."""

    def numbers(part: Any) -> Any:
        if isinstance(part, Dose):
            return numbers(vars(part))
        if isinstance(part, dict):
            return [(key, numbers(value)) for key, value in part.items()]
        if isinstance(part, list):
            return list(map(numbers, part))
        return None if callable(part) else part

    conditions = [schedule.name, schedule.covariates, schedule.changes, schedule.doses]
    return zlib.crc32(repr(numbers(conditions)).encode())


def _agreed(bases: Sequence[Schedule], argument: str, part: Callable[[Schedule], Any]) -> Any:
    first, *others = map(part, bases)
    if not all(same(first, other) for other in others):
        raise ValueError(
            f"The fitted experiments differ in their {argument}, and the new one does not state "
            "that. State it, or give the new Experiment the name= of the one that it changes."
        )
    return first


def _input_of(name: str, schedule: Schedule) -> tuple[Any, Any]:
    return schedule.covariates.get(name), schedule.forcing.get(name)


def _changes_of(name: str, schedule: Schedule) -> Any:
    return _by_name(schedule).get(name, {})


def _with_inputs(
    stated: Schedule, new: Experiment, bases: Sequence[Schedule], read: Collection[str]
) -> Schedule:
    """A covariate that is stated again starts afresh. Any other keeps its history."""
    known = {name for base in bases for name in (*base.covariates, *base.forcing)}
    for kind, names in (("covariate", stated.covariates), ("forcing", stated.forcing)):
        for name in names.keys() - known:
            raise ValueError(
                f'The model has no {kind} "{name}". It has: {", ".join(sorted(known)) or "none"}.'
            )
    covariates = dict(stated.covariates)
    forcing = dict(stated.forcing)
    steps = _by_name(stated)
    keeps_changes = not is_stated(new.changes) or bool(new.changes)

    for name in sorted(known - covariates.keys() - forcing.keys()):
        among = bases if name in read else bases[:1]
        what = f'covariate or forcing "{name}"'
        value, table = _agreed(among, what, partial(_input_of, name))
        if table is not None:
            forcing[name] = table
        if value is not None:
            covariates[name] = value
        if value is not None and keeps_changes:
            history = _agreed(among, f'changes of "{name}"', partial(_changes_of, name))
            steps[name] = _continued(name, value, history, steps.get(name, {}))

    if keeps_changes:
        of_states = _agreed(
            bases, "changes", lambda b: {k: v for k, v in _by_name(b).items() if k not in known}
        )
        for name, history in of_states.items():
            steps[name] = history | steps.get(name, {})

    changes: dict[Moment, dict[str, Any]] = {}
    for name, own in steps.items():
        for at, value in own.items():
            changes.setdefault(at, {})[name] = value
    return replace(
        stated, covariates=covariates, forcing=forcing, changes=dict(sorted(changes.items()))
    )


def _by_name(schedule: Schedule) -> dict[str, Steps]:
    steps: dict[str, Steps] = {}
    for at, new in schedule.changes.items():
        for name, value in new.items():
            steps.setdefault(name, {})[at] = value
    return steps


def _continued(name: str, first: Any, history: Steps, stated: Steps) -> Steps:
    """The fitted changes with the stated ones, unless those look meant to take their place."""
    steps = dict(sorted((history | stated).items()))
    value = first
    for at, new in steps.items():
        is_idle = same(new, value)
        does_nothing = (
            is_idle
            and at not in history
            and any(other < at for other in history.keys() - stated.keys())
        )
        undoes_it = not is_idle and at not in stated and any(other < at for other in stated)
        if does_nothing or undoes_it:
            raise ValueError(
                f'The fitted experiment changes "{name}" too, and the new changes could add to '
                f'those or replace them. Give "{name}" its first value in covariates=, and list '
                "every change that it should have."
            )
        value = new
    return steps


def _doses(
    stated: Schedule, new: Experiment, bases: Sequence[Schedule], fitted: Sequence[Schedule]
) -> dict[str, list[Dose]]:
    if not is_stated(new.doses):
        return _agreed(bases, "doses", lambda base: base.doses)
    # A route that only some subjects had is no part of the fitted experiment.
    for state in (s for s in bases[0].doses if all(base.doses.get(s) for base in bases)):
        if stated.doses and state not in stated.doses:
            raise ValueError(
                f'The fitted doses of "{state}" could stay beside the new ones, or be replaced by '
                f'them. Name "{state}" in doses= too, with [] for none.'
            )
    return {
        state: [_as_absorbed(state, dose, bases, fitted) for dose in doses]
        for state, doses in stated.doses.items()
    }


def _as_absorbed(
    state: str, dose: Dose, bases: Sequence[Schedule], fitted: Sequence[Schedule]
) -> Dose:
    """With the lag, the bioavailability and any modelled infusion of the fitted doses."""
    known = [own for base in bases for own in base.doses.get(state, ())]
    known = known or [own for other in fitted for own in other.doses.get(state, ())]

    def kept(part: str, is_of_the_drug: Callable[[Any], bool] = lambda value: True) -> Any:
        values = [getattr(own, part) for own in known]
        first, *others = [value if is_of_the_drug(value) else None for value in values] or [None]
        if not all(same(first, other) for other in others):
            raise ValueError(
                f'The fitted doses of "{state}" differ in their {part}. Give each new Dose its '
                f"{part}=."
            )
        return first

    if dose.lag is None:  # A negative one only marks the end of a constant infusion.
        dose = replace(dose, lag=kept("lag", lambda lag: callable(lag) or (lag or 0) > 0))
    if dose.bioavailability is None:
        dose = replace(dose, bioavailability=kept("bioavailability"))
    if dose.duration is None and dose.rate is None:
        dose = replace(dose, duration=kept("duration", callable), rate=kept("rate", callable))
    return dose


def _require_start_before_history(schedule: Schedule) -> None:
    doses = [dose.time for own in schedule.doses.values() for dose in own]
    for at in (*schedule.changes, *schedule.resets, *doses):
        if not callable(at) and at.time < schedule.t0:
            raise ValueError(
                f"The fitted experiment has a dose, change or reset at time {at.time:g}, before "
                f"the new t0 = {schedule.t0:g}. State the new one's doses, changes and resets."
            )
