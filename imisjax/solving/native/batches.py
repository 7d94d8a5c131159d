"""Run compiled lanes over a batch of points. All of this can be pickled for another machine."""

import math
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from imisjax.numerics import threads
from imisjax.solving.equations import Control, Readings
from imisjax.solving.lanes import Phase
from imisjax.solving.native import machine_code
from imisjax.solving.native.driver import PARAMETERS, Shared, Task
from imisjax.solving.native.kernels import Slots

Links = list[np.ndarray | str]
"""What a routine reads from outside itself: tables, and functions of the C library by name."""


class Solved(NamedTuple):
    states: Float[np.ndarray, "n readings directions states"]
    """The first direction is the state itself, and the rest its derivatives."""
    phase: Int[np.ndarray, " n"]


@dataclass(frozen=True)
class Job:
    """Each method is tried on the tasks that the last handed on, or could not finish."""

    method: Callable[[int], tuple["Routine", Links]]
    n_methods: int
    readings: Readings
    directions: Int[np.ndarray, "experiments directions"]
    n_states: int
    control: Control
    persist: bool
    """Whether a task that runs out of steps is tried by the next method."""
    cores: int

    def __call__(self, values: Float[np.ndarray, "n values"]) -> Solved:
        readings, (n, n_values), n_directions = (
            self.readings,
            values.shape,
            self.directions.shape[1],
        )
        shape = len(readings.due), 1 + n_directions, self.n_states
        tasks = np.empty((n, len(readings.first), len(Task)), np.int64)
        tasks[..., Task.VALUES] = np.arange(n)[:, None] * n_values
        tasks[..., Task.OUT] = np.arange(n)[:, None] * math.prod(shape)
        tasks[..., Task.LEG], tasks[..., Task.ROW] = readings.first_leg, readings.first
        tasks[..., Task.ENOUGH] = readings.first + readings.wanted
        tasks[..., Task.SEEDS] = np.arange(len(readings.first)) * n_directions
        tasks[..., Task.PEAK] = readings.first + readings.count

        out, phases = _aligned(n, *shape), np.full(tasks.shape[:2], Phase.STIFF.value)
        due, seeds = (
            np.ascontiguousarray(readings.due, float),
            np.ascontiguousarray(self.directions, np.int64),
        )
        data = np.ascontiguousarray(values, float), due, out, seeds
        for i in range(self.n_methods):
            again = (phases == Phase.STIFF) | (self.persist & (phases == Phase.OUT_OF_STEPS))
            again &= ~(phases == Phase.FAILED).any(1, keepdims=True)
            if again.any():
                routine, links = self.method(i)
                places = np.array(list(map(_place, links)) or [(0, 0)], np.uint64)
                phases[again] = routine.run(tasks[again], places, self.control, data, self.cores)
        return Solved(out, np.where((phases == Phase.FAILED).any(1), Phase.FAILED, phases.max(1)))


@dataclass(frozen=True)
class Routine:
    """One method's code, as LLVM's text. Each process compiles it once, when it first runs."""

    text: str
    slots: Slots
    width: int
    n_scratch: int

    def run(
        self,
        tasks: np.ndarray,
        links: np.ndarray,
        control: Control,
        data: tuple[np.ndarray, ...],
        cores: int,
    ) -> np.ndarray:
        function = machine_code.function_from(self.text, "solve", len(PARAMETERS))
        shared = np.zeros(len(Shared), np.int64)
        shared[Shared.COUNT], shared[Shared.DIRECTIONS] = len(tasks), data[-1].shape[1]
        pool, n_threads = threads.pool("solve"), min(cores, -(-len(tasks) // self.width))
        futures = [
            pool.submit(self._work, function, tasks, shared, links, control, data)
            for _ in range(n_threads)
        ]
        try:
            while wait(futures, 0.2).not_done:  # An endless wait may not hear a signal.
                pass
            for future in futures:
                future.result()
        except BaseException:  # Ctrl-C.
            shared[Shared.STOP] = 1
            wait(futures)
            raise
        return tasks[:, Task.OUTCOME]

    def _work(
        self,
        function: Any,
        tasks: np.ndarray,
        shared: np.ndarray,
        links: np.ndarray,
        control: Control,
        data: tuple[np.ndarray, ...],
    ) -> None:
        slots = self.slots
        work = _aligned(1 + shared[Shared.DIRECTIONS], slots.size, self.width)
        work[:] = 0
        work[0, slots.lane.phase] = Phase.DONE
        for slot, value in zip(slots.control, control, strict=True):
            work[0, slot] = value or 0.0
        scratch, book = (
            _aligned(1, self.n_scratch, self.width),
            np.zeros((self.width, len(Task)), np.int64),
        )
        arrays = work, scratch, links, book, tasks, shared, *data
        function(*(array.ctypes.data for array in arrays))


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, which XLA can also read in place."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def _place(link: np.ndarray | str) -> tuple[int, int]:
    if isinstance(link, str):
        return machine_code.library_address(link), 0
    return link.ctypes.data, len(link) - 1
