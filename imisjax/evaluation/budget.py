"""The count of likelihood calls, and the limits on it and on time."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from imisjax.numerics import threads

Reading = TypeVar("Reading", bool, float)


@dataclass(frozen=True)
class Allowance:
    """What one of a step's jobs may use. None means no limit."""

    calls: int | None
    deadline: float | None
    """By the wall's clock, which other processes share."""
    share: float
    """Of both, that the present stage may use."""

    @property
    def seconds(self) -> float:
        return math.inf if self.deadline is None else self.deadline - time.time()


class Spending(NamedTuple):
    """What a job has used. The fields are as in `Budget`."""

    spent: int
    n_failed: int
    best: tuple[float, np.ndarray | None]
    refused: bool
    exhausted: bool


class Budget:
    def __init__(
        self, max_evaluations: int | None = None, max_seconds: float | None = None
    ) -> None:
        self.max_evaluations = max_evaluations
        self.max_seconds = max_seconds
        self.spent = 0
        self.n_failed = 0
        """Calls that gave NaN, raised, or ran out of solver steps."""
        self.best: tuple[float, np.ndarray | None] = (-math.inf, None)
        """The highest log likelihood so far, and the parameters' values there."""
        self.n_refusals = 0
        self._is_cut = False
        self.exhausted = False
        """Whether a call was refused because the whole of a limit was used."""
        self._share = 1.0
        self._own = threading.local()
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._calls_before = 0
        self._seconds_before = 0.0

    @classmethod
    def of(cls, allowance: Allowance) -> "Budget":
        return cls(allowance.calls, None if allowance.deadline is None else allowance.seconds)

    def allowance(self, n_jobs: int) -> Allowance:
        """For each of so many jobs, which run at once."""
        calls = None
        deadline = None
        shares = [1.0]
        if self.max_evaluations is not None:
            whole = self.max_evaluations - self.spent
            calls = whole // n_jobs
            shares.append(self.left() / max(whole, 1))
        if self.max_seconds is not None:
            seconds = self.max_seconds - self.seconds
            deadline = time.time() + seconds
            shares.append((self._end_of_stage - self.seconds) / max(seconds, 1e-9))
        return Allowance(calls, deadline, 1.0 if self._share == 1 else max(min(shares), 1e-9))

    def spending(self) -> Spending:
        return Spending(self.spent, self.n_failed, self.best, self.refused, self.exhausted)

    def add(self, spending: Spending) -> None:
        self.spent += spending.spent
        self.n_failed += spending.n_failed
        self.best = max(self.best, spending.best, key=lambda best: best[0])
        self._is_cut |= spending.refused
        self.exhausted |= spending.exhausted

    @property
    def refused(self) -> bool:
        """Whether a limit, or a stage's share of one, has changed the run in any way."""
        return self.n_refusals > 0 or self._is_cut

    def note_a_cut(self) -> None:
        """A stage has planned less because of a limit, although no call was refused."""
        self._is_cut = True

    def begin_again(self) -> bool:
        """Count stages' shares from now on. Refuses if less than half of a limit is left."""
        is_late = self.max_seconds is not None and _agreed(self.seconds > self.max_seconds / 2)
        if is_late or self.left() <= self.spent:
            return False
        self._calls_before = self.spent
        self._seconds_before = self.seconds
        return True

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def note(self, log_likelihood: np.ndarray, values: np.ndarray) -> None:
        if (higher := (log_likelihood > self.best[0]) & (log_likelihood < math.inf)).any():
            row = np.where(higher, log_likelihood, -math.inf).argmax()
            with self._lock:
                if log_likelihood[row] > self.best[0]:
                    self.best = float(log_likelihood[row]), values[row].copy()

    def quick_since(self, began: float) -> bool:
        """Whether so little time has passed that more could be done between looks at the clock."""
        return self.max_seconds is not None and _agreed(
            self.seconds - began < min(0.25, self.max_seconds / 100)
        )

    def has_time(self) -> bool:
        """Whether to go on with work that makes no calls. A "no" counts as a refusal."""
        if is_late := self._is_late():
            self._refuse()
        return not is_late

    def _is_late(self) -> bool:
        share = self._present_share
        if self.exhausted or not share:
            return True
        return self.max_seconds is not None and _agreed(self.seconds > self._end_of_stage)

    @property
    def _end_of_stage(self) -> float:
        assert self.max_seconds is not None
        share = self._present_share
        return share * self.max_seconds + (1 - share) * self._seconds_before

    def left(self) -> float:
        """How many more calls may be made."""
        share = self._present_share
        if self._is_late():
            return 0
        if self.max_evaluations is None:
            return math.inf
        return max(
            0,
            math.ceil(share * self.max_evaluations + (1 - share) * self._calls_before) - self.spent,
        )

    def allows_more(self) -> bool:
        """Whether to go on. A "no" counts as a refusal."""
        if empty := not self.left():
            self._refuse()
        return not empty

    def spend(self, wanted: int) -> int:
        """Grant up to `wanted` calls. The first request is never refused for lack of time."""
        threads.check_stop()
        with self._lock:
            is_first = self.spent == self._calls_before
            whole = math.inf if self.max_evaluations is None else self.max_evaluations - self.spent
            left = self.left() or (whole if is_first else 0)
            granted = int(min(wanted, left))
            self.spent += granted
            if granted < wanted:
                self._refuse()
            return granted

    @contextlib.contextmanager
    def up_to(self, share: float) -> Iterator[None]:
        """Hold back the rest of each limit for later stages."""
        before = self._share
        self._share = min(share, self._share)
        try:
            yield
        finally:
            self._share = before

    @contextlib.contextmanager
    def in_full(self) -> Iterator[None]:
        """Let this thread go past the present stage's share, for a few calls that it needs."""
        self._own.in_full = True
        try:
            yield
        finally:
            self._own.in_full = False

    @property
    def _present_share(self) -> float:
        return 1.0 if self._share and getattr(self._own, "in_full", False) else self._share

    def _refuse(self) -> None:
        self.n_refusals += 1
        self.exhausted |= self._present_share == 1


def _agreed(reading: Reading) -> Reading:
    """The first process's `reading`: processes that disagreed would wait for each other forever."""
    if jax.process_count() == 1:
        return reading
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(np.asarray(reading)).item()
