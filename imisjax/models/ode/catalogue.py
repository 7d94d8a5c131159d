"""The distinct functions of a model's experiments, which its tables refer to by number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from imisjax.models.conditions import Dose
from imisjax.models.ode.event_list import doses_and_switches, has_moving_time, is_moving
from imisjax.models.ode.schedule import Schedule


class Kind(NamedTuple):
    """What moving doses must have in common to share their code."""

    state: str | None
    functions: dict[str, Any]
    numbers: tuple[str, ...]

    @classmethod
    def of(cls, state: str | None, dose: Dose) -> "Kind":
        parts = parts_of(dose, 0)
        functions = {name: part for name, part in parts.items() if callable(part)}
        return cls(state, functions, tuple(name for name in parts if name not in functions))


def parts_of(dose: Dose, repeat: int) -> dict[str, Any]:
    """Of one row in the table of moving doses."""
    parts = {
        "time": dose.time if callable(dose.time) else dose.time.time,
        "amount": dose.amount,
        "lag": dose.lag or 0.0,
        "bioavailability": 1.0 if dose.bioavailability is None else dose.bioavailability,
        "duration": dose.duration,
        "rate": dose.rate,
        # Other repeats have a row each.
        "every": dose.every if dose.steady_state or has_moving_time(dose) else None,
    }
    if repeat:
        parts["time"] += repeat * dose.every
    return {name: part for name, part in parts.items() if part is not None}


@dataclass(frozen=True)
class Catalogue:
    initial_states: list[Any] = field(default_factory=list)
    computed: dict[str, list[Any]] = field(default_factory=dict)
    """For each covariate, the functions of `p` that it may be."""
    changes: list[Mapping[str, Any]] = field(default_factory=list)
    kinds: list[Kind] = field(default_factory=list)

    def joined(self, schedules: Sequence[Schedule]) -> "Catalogue":
        """With the functions of `schedules` after its own, which keep their numbers."""
        computed = {name: list(options) for name, options in self.computed.items()}
        found = Catalogue(list(self.initial_states), computed, list(self.changes), list(self.kinds))
        for schedule in schedules:
            found._add(schedule)
        return found

    def _add(self, schedule: Schedule) -> None:
        _add(self.initial_states, schedule.initial_state)
        for state, dose in doses_and_switches(schedule):
            if is_moving(dose):
                _add(self.kinds, Kind.of(state, dose))
        for new in (schedule.covariates, schedule.settling or {}, *schedule.changes.values()):
            for name, value in new.items():
                if name in schedule.covariates and callable(value):
                    _add(self.computed.setdefault(name, []), value)
        for new in schedule.changes.values():
            if of_states := {k: v for k, v in new.items() if k not in schedule.covariates}:
                _add(self.changes, of_states)


def same(one: Any, other: Any) -> bool:
    """For numbers, arrays and functions, and for doses and containers of them."""
    if one is other:
        return True
    if callable(one) or callable(other):
        return callable(one) and callable(other) and bool(one == other)
    if is_dataclass(one) and is_dataclass(other):
        return same(vars(one), vars(other))
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[k], other[k]) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    return np.array_equal(one, other)


def place(known: list[Any], item: Any) -> int:
    """Its number, or -1."""
    return next((i for i, other in enumerate(known) if same(item, other)), -1)


def _add(known: list[Any], item: Any) -> None:
    if place(known, item) < 0:
        known.append(item)
