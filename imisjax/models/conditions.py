"""Doses, covariates and the order of events, as experiments and NONMEM's records have them."""

from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from imisjax.models.base import require_count

TURN = " turn"
"""A column that users do not see: each row's turn, as in `Moment`."""


class Rank(IntEnum):
    CHANGE = 0
    CYCLE = 1
    READING = 2
    RESET = 3
    CYCLE_AFTER_RESET = 4
    DOSE = 5
    STOP = 6
    """The solver stops, and nothing else happens."""


class Moment(NamedTuple):
    """A time, and a turn among what happens then. It keeps the order of records of one time."""

    time: float
    turn: float = 0


@dataclass(frozen=True, eq=False)
class Dose:
    """An amount added to a state. All but `count` and `steady_state` may be functions of `p`.

    Attributes:
        time: When it is given, or begins.
        amount: The whole of one dose.
        duration: If given, the amount is infused evenly over this time, and not added at once.
            If a function gives zero, the dose is added at once after all.
        every: The interval between repeats.
        count: How many doses there are.
        rate: In place of `duration`: the amount is infused at this rate, for as long as it takes.
        lag: The delay between `time` and the dose's effect.
        bioavailability: The share of the amount that arrives.
        steady_state: If True, the same dose has also been given `every` so often since long before
            `time`. The states that this leads to replace the present ones, and earlier doses stop.
            If `"add"`, they are added to the present ones, which is right for a linear model.
            A row at `time` sees the trough.
    """

    time: Any
    amount: Any
    _: KW_ONLY
    duration: Any = None
    every: Any = None
    count: int = 1
    rate: Any = None
    lag: Any = None
    bioavailability: Any = None
    steady_state: bool | str = False

    def __post_init__(self) -> None:
        require_count(count=self.count)
        if self.rate is not None and self.duration is not None:
            raise ValueError("A Dose takes rate= or duration=, and not both.")
        if self.steady_state not in (False, True, "add"):
            raise ValueError(f'steady_state must be True or "add", not {self.steady_state!r}.')
        if self.steady_state and (
            self.every is None or any(map(callable, (self.time, self.every)))
        ):
            raise ValueError(
                "A Dose at steady state needs a fixed time, and a fixed interval as every=."
            )
        if (self.every is None) != (self.count == 1) and self.count != 1:
            raise ValueError("A repeated Dose needs every=, the interval between its doses.")
        if self.every is not None and self.count == 1 and not self.steady_state:
            raise ValueError("A Dose with every= needs count=, how many doses there are.")


def as_covariate(name: str, value: Any) -> np.ndarray:
    value = np.asarray(0.0 if callable(value) else value)
    if value.dtype.kind not in "biuf" or np.isnan(value).any():
        raise ValueError(f'The covariate "{name}" is {value}. Give it a finite number.')
    return value
