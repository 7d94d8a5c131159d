"""Run compiled lanes over a batch. A job for the CPU can be pickled for another machine."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from imisjax.numerics import threads
from imisjax.solving.cuda.card import Card, CardArray
from imisjax.solving.cuda.threads import SOLVE_ARGUMENTS
from imisjax.solving.equations import Control, Readings
from imisjax.solving.lanes import Phase
from imisjax.solving.native import machine_code
from imisjax.solving.native.driver import PARAMETERS, Shared, Task
from imisjax.solving.native.kernels import Slots
from imisjax.solving.native.settling import Settling

Links = list[np.ndarray]
"""The tables that a routine reads."""

_TASKS_FOR_A_LANE = 2
"""With fewer, another thread costs more to wake than it saves, unless the model is large."""
_LARGE = 2_000_000
"""Characters of code, from which one task outlasts the waking of a thread many times over."""
_CHARACTERS_BETWEEN_RETURNS = 2e10
"""Steps times the length of the code: a fraction of a second."""
_ON_A_CARD = 2e8
"""The same for one thread of a card, which must also return before a display's watchdog barks."""
_DONE = Phase.DONE.value
_STIFF = Phase.STIFF.value
_OUT_OF_STEPS = Phase.OUT_OF_STEPS.value
_FAILED = Phase.FAILED.value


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
    on_one_core: bool = False
    card: Card | None = None
    """With one, the states stay there."""
    settling: Settling | None = None

    def __call__(self, values: Float[np.ndarray, "n *experiments values"]) -> Solved:
        """If each experiment has values of its own, it also has its own outcome."""
        first, each = self._tasks(values.shape[1:])
        n = len(values)
        apart = values.ndim == 3
        tasks = (first + np.arange(n)[:, None, None] * each).reshape(-1, len(Task))
        shape = n, len(self.readings.due), 1 + self.directions.shape[1], self.n_states
        out: Any = self.card.empty(shape) if self.card else _aligned(*shape)
        points = np.ascontiguousarray(values, float)
        settled = np.full(n, _DONE)
        if self.settling and not apart:
            points, tasks[:, Task.SETTLED], settled = self._with_steady_states(points)
        again = np.arange(len(tasks))
        phases = np.empty((n, len(first)), np.int64)
        for i in range(self.n_methods):
            if not len(again):
                break
            phases.flat[again] = self._ready(i).run(tasks[again] if i else tasks, points, out)
            if i + 1 < self.n_methods:
                unfinished = phases >= (_OUT_OF_STEPS if self.persist else _STIFF)
                has_hope = apart or (phases != _FAILED).all(1, keepdims=True)
                again = np.flatnonzero(unfinished & has_hope)
        if apart:
            return Solved(out, phases)
        phase = np.where((phases == _FAILED).any(1), _FAILED, phases.max(1))
        return Solved(out, np.where(settled == _DONE, phase, settled))

    def _with_steady_states(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`values` followed by them, each task's place in that, and how each point's ended."""
        assert self.settling
        states, phase = self._settle(values)
        states = self.card.download(states) if self.card else states  # type: ignore[arg-type]
        group = self.settling.group
        entries = np.arange(len(values))[:, None] * states.shape[1] + 2 * group
        places = np.where(group < 0, 0, values.size + entries * math.prod(states.shape[2:]))
        return np.concatenate([values.ravel(), states.ravel()]), places.ravel(), phase

    @functools.cached_property
    def _settle(self) -> "Job":
        assert self.settling
        _, readings, directions = self.settling
        return replace(self, readings=readings, directions=directions, settling=None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @functools.cached_property
    def _ready(self) -> Callable[[int], "_OnCores | _OnCard"]:
        bound = _OnCard if self.card else _OnCores
        return functools.cache(lambda i: bound(*self.method(i), self))

    @functools.cached_property
    def _tasks(self) -> Callable[[tuple[int, ...]], tuple[np.ndarray, np.ndarray]]:
        @functools.cache
        def tasks(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
            """Those of the first point, and what each further point adds to them."""
            readings = self.readings
            n_directions = self.directions.shape[1]
            first = np.zeros((len(readings.first), len(Task)), np.int64)
            each = np.zeros(len(Task), np.int64)
            first[:, Task.LEG] = readings.first_leg
            first[:, Task.ROW] = readings.first
            first[:, Task.ENOUGH] = readings.first + readings.wanted
            first[:, Task.PEAK] = readings.first + readings.count
            first[:, Task.SEEDS] = np.arange(len(first)) * n_directions
            first[:, Task.VALUES] = np.arange(len(first)) * shape[-1] * (len(shape) - 1)
            each[Task.VALUES] = math.prod(shape)
            each[Task.OUT] = len(readings.due) * (1 + n_directions) * self.n_states
            return first, each

        return tasks


@dataclass(frozen=True)
class Routine:
    """One method's code, as LLVM's text. Each process compiles it once, when it first runs."""

    text: str
    slots: Slots
    width: int
    n_scratch: int
    n_saved: int = 0
    """The doubles that each thread of a card keeps there."""


class _Bound:
    """A routine with one job's tables and tolerances."""

    def __init__(self, routine: Routine, job: Job, characters: float) -> None:
        self.routine = routine
        slots = routine.slots
        n_directions = job.directions.shape[1]
        self.due = np.column_stack([job.readings.due, job.readings.leg]).astype(float)
        self.seeds = np.array(job.directions, np.int64, order="C")
        self.idle = np.zeros((1 + n_directions, slots.size, routine.width))
        self.idle[0, slots.lane.phase] = Phase.DONE
        for slot, value in zip(slots.control, job.control, strict=True):
            self.idle[0, slot] = value or 0.0
        self.shared = np.zeros(len(Shared), np.int64)
        self.shared[Shared.DIRECTIONS] = n_directions
        self.shared[Shared.STEPS] = 1 + characters / len(routine.text) / len(self.idle)


class _OnCard(_Bound):
    def __init__(self, routine: Routine, links: Links, job: Job) -> None:
        super().__init__(routine, job, _ON_A_CARD)
        assert job.card is not None
        self.card = card = job.card
        self.links = [card.upload(table) for table in links]
        self.tables = {
            "idle": card.upload(np.r_[np.zeros(len(Task)), self.idle.ravel()]),
            "links": card.upload(machine_code.addresses(self.links)),
            "due": card.upload(self.due),
            "seeds": card.upload(self.seeds),
        }

    def run(self, tasks: np.ndarray, values: np.ndarray, out: CardArray) -> np.ndarray:
        card = self.card
        routine = self.routine
        shared = self.shared.copy()
        n_threads = card.threads_for(len(tasks), routine.n_saved)
        arrays = self.tables | {
            "memory": card.empty((n_threads, routine.n_saved)),
            "tasks": card.upload(tasks),
            "values": card.upload(values),
            "out": out,
        }
        shared[Shared.COUNT] = len(tasks)
        while shared[Shared.BUSY] or not shared[Shared.LAUNCHES]:
            threads.check_stop()
            shared[Shared.BUSY] = 0
            arrays["shared"] = card.upload(shared)
            card.launch(routine.text, n_threads, [arrays[name] for name in SOLVE_ARGUMENTS])
            shared = card.download(arrays["shared"])
            shared[Shared.LAUNCHES] += 1
        return card.download(arrays["tasks"])[:, Task.OUTCOME]


class _OnCores(_Bound):
    def __init__(self, routine: Routine, links: Links, job: Job) -> None:
        super().__init__(routine, job, _CHARACTERS_BETWEEN_RETURNS)
        self.on_one_core = job.on_one_core
        self.function = machine_code.function_from(routine.text, "solve", len(PARAMETERS))
        self.tables = machine_code.addresses(links), self.due, self.seeds, links
        self.addresses = [table.ctypes.data for table in self.tables[:3]]

    def run(self, tasks: np.ndarray, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        shared = self.shared.copy()
        routine = self.routine
        shared[Shared.COUNT] = len(tasks)
        is_large = len(routine.text) * len(self.idle) > _LARGE
        n_threads = math.ceil(len(tasks) / routine.width / (1 if is_large else _TASKS_FOR_A_LANE))
        n_threads = 1 if self.on_one_core else min(n_threads, threads.share_of_cores())
        arguments = tasks, shared, values, out
        helpers = [
            threads.pool("solve").submit(self._work, *arguments) for _ in range(n_threads - 1)
        ]
        try:
            self._work(*arguments)
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        except BaseException:  # Ctrl-C.
            shared[Shared.STEPS] = 0
            wait(helpers)
            raise
        return tasks[:, Task.OUTCOME]

    def _work(
        self, tasks: np.ndarray, shared: np.ndarray, values: np.ndarray, out: np.ndarray
    ) -> None:
        routine = self.routine
        size = self.idle.size
        links, due, seeds = self.addresses
        memory = _aligned(size + (routine.n_scratch + len(Task)) * routine.width)
        memory[:size] = self.idle.ravel()
        memory[-len(Task) * routine.width :] = 0
        phases = memory[routine.slots.lane.phase * routine.width :][: routine.width]
        work = memory.ctypes.data
        scratch = work + 8 * size
        book = work + 8 * (size + routine.n_scratch * routine.width)
        pointers = (tasks.ctypes.data, shared.ctypes.data, values.ctypes.data, due, out.ctypes.data)
        while phases.max() >= 0 and shared[Shared.STEPS]:
            self.function(work, scratch, links, book, *pointers, seeds)
            threads.check_stop()


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, which XLA can also read in place."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
