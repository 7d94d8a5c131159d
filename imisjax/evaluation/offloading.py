"""When a batch leaves the CPU for an accelerator.

The size from which that pays is measured once for each program and machine, and is kept in the
cache, so that a later run sends the same batches.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from imisjax.numerics import threads
from imisjax.solving.cuda.card import CardError
from imisjax.solving.native.graph import Unsupported
from imisjax.tracing import cache

Batch = tuple[np.ndarray, ...]
Way = Callable[[Batch, int | None], Any]
"""Runs a batch under some limit on steps."""

_FEWEST_TASKS = 256
"""A task is one solve. Fewer never repay a trip, so they set off no measuring."""
_MOST_TASKS = 2**16
_LONGEST = 0.5
"""The seconds on the CPU at which measuring stops."""
_MOST_NUMBERS = 2**22
"""The size of an answer at which it does."""
_CHECKED = 32
"""Points."""
_AGREEMENT = 1e-4
"""The share of an answer's largest number by which it may differ."""


@dataclass(frozen=True)
class Accelerator:
    run: Way
    identity: Callable[[], str]
    """Of the program and the hardware."""
    give_up: Callable[[str], None]
    """Is told why it is not used."""
    tasks_for_a_point: int = 1
    always: bool = False
    is_checked: bool = False


class Offload:
    """Any failure of the accelerator hands the batch, and all later ones, to the CPU."""

    def __init__(self, on_cpu: Way, accelerator: Accelerator) -> None:
        self._on_cpu = on_cpu
        self._accelerator = accelerator
        self._crossover = 1.0 if accelerator.always else _stated_crossover()
        self._unchecked = _CHECKED if accelerator.is_checked else 0
        self._lock = threading.Lock()

    def __call__(self, batch: Batch, step_limit: int | None) -> Any:
        n = len(batch[0])
        is_small = n * self._accelerator.tasks_for_a_point < _FEWEST_TASKS
        if not (is_small and self._crossover is None) and n >= self.crossover(batch, step_limit):
            try:
                self._check(batch, step_limit)
                return self._accelerator.run(batch, step_limit)
            except (CardError, Unsupported, jax.errors.JaxRuntimeError) as reason:
                self._give_up(reason)
        return self._on_cpu(batch, step_limit)

    def crossover(self, batch: Batch, step_limit: int | None) -> float:
        """The fewest points that go to the accelerator. `batch` has some typical ones."""
        with self._lock:
            if self._crossover is None:
                try:
                    self._crossover = self._stored_or_measured(batch, step_limit)
                except (CardError, Unsupported, jax.errors.JaxRuntimeError) as reason:
                    self._give_up(reason)
            assert self._crossover is not None
            return self._crossover

    def _give_up(self, reason: Exception) -> None:
        self._crossover = math.inf
        self._accelerator.give_up(str(reason).splitlines()[0])

    def _check(self, batch: Batch, step_limit: int | None) -> None:
        if self._unchecked > 0:
            some = tuple(column[:: -(-len(column) // _CHECKED)] for column in batch)
            if not agree(self._on_cpu(some, step_limit), self._accelerator.run(some, step_limit)):
                raise CardError("its answers differ from the CPU's")
            self._unchecked -= len(some[0])

    def _stored_or_measured(self, batch: Batch, step_limit: int | None) -> float:
        source = f"crossover on {threads.cores()} cores of {self._accelerator.identity()}"
        if (stored := cache.read(source)) is not None:
            return float(stored)
        self._check(batch, step_limit)
        crossover = self._measured(batch, step_limit)
        cache.write(source, repr(crossover).encode())
        return crossover

    def _measured(self, batch: Batch, step_limit: int | None) -> float:
        tasks = self._accelerator.tasks_for_a_point
        n = math.ceil(_FEWEST_TASKS / tasks)
        before = math.inf
        while True:
            copies = tuple(np.resize(column, (n, *column.shape[1:])) for column in batch)
            there, answer = _timed(self._accelerator.run, copies, step_limit)
            here = _timed(self._on_cpu, copies, step_limit)[0]
            # Until it is full, an accelerator takes about the same time for any number.
            even = float(math.ceil(n * there / here))
            if there < here:
                return even if before == math.inf else max(even, n / 4)
            n_numbers = sum(np.size(part) for part in jax.tree.leaves(answer))
            if here > _LONGEST or n * tasks >= _MOST_TASKS or n_numbers > _MOST_NUMBERS:
                return even if there < 2 * before else math.inf
            n = 4 * n
            before = there


def agree(ours: Any, theirs: Any) -> bool:
    """Whether two answers for a batch match at every point."""
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        one, other = (np.asarray(part, float).reshape(len(part), -1) for part in (one, other))
        size = np.nan_to_num(abs(one), posinf=0).max(1, keepdims=True, initial=0)
        if not np.isclose(other, one, 0, _AGREEMENT * size + 1e-300, equal_nan=True).all():
            return False
    return True


def _timed(way: Way, batch: Batch, step_limit: int | None) -> tuple[float, Any]:
    """The second of two runs, since the first may compile and allocate."""
    way(batch, step_limit)
    began = time.perf_counter()
    answer = way(batch, step_limit)
    return time.perf_counter() - began, answer


def _stated_crossover() -> float | None:
    if (given := os.environ.get("IMISJAX_DEVICE_BATCH")) is None:
        return None
    try:
        return max(float(given), 1.0)
    except ValueError:
        raise ValueError(
            f"IMISJAX_DEVICE_BATCH is {given!r}. Give a number of points, or inf for never."
        ) from None
