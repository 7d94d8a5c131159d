"""Solve a batch of points with the compiled lanes, on every core."""

import math
import threading
from collections import OrderedDict
from concurrent.futures import wait
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from imisjax.numerics import threads
from imisjax.solving.equations import Control, Equations
from imisjax.solving.lanes import Phase, Style
from imisjax.solving.native import machine_code
from imisjax.solving.native.driver import PARAMETERS, Driver, Shared, Task
from imisjax.solving.native.emitting import Module, final
from imisjax.solving.native.graph import LIBRARY, Table, Unsupported
from imisjax.solving.native.kernels import Kernels
from imisjax.solving.native.translation import Translation


class Solved(NamedTuple):
    states: Float[np.ndarray, "n readings directions states"]
    """The first direction is the state itself, and the rest its derivatives."""
    phase: Int[np.ndarray, " n"]


class Engine:
    """Raises `Unsupported` if the equations cannot be lowered. Compiles each part on first use.

    `styles` are tried in turn, each on the tasks that the last handed on or could not finish.
    """

    def __init__(self, equations: Equations, styles: tuple[Style, ...]) -> None:
        self._code = _code_for(equations)
        self.model, self.readings, self.styles = self._code.model, equations.readings, styles
        leaves = (np.array(leaf, float).ravel() for leaf in jax.tree.leaves(equations.legs))
        self._tables = {s.table: leaf for s, leaf in zip(self.model.stored, leaves, strict=True)}

    def solve(
        self,
        values: Float[np.ndarray, "n values"],
        control: Control,
        *,
        tangents: bool = False,
        horizon: Float[np.ndarray, " n"] | float = 1.0,
        persist: bool = True,
    ) -> Solved:
        """With a `horizon`, an experiment stops once that share of its readings is taken.

        Unless told to `persist`, a task that runs out of steps is not tried by the next method.
        """
        model, readings, n = self.model, self.readings, len(values)
        shape = len(readings.due), 1 + tangents * len(model.active), model.n_states
        tasks = np.empty((n, len(readings.first), len(Task)), np.int64)
        tasks[..., Task.VALUES] = np.arange(n)[:, None] * model.n_values
        tasks[..., Task.OUT] = np.arange(n)[:, None] * np.prod(shape)
        tasks[..., Task.LEG], tasks[..., Task.ROW] = readings.first_leg, readings.first
        tasks[..., Task.ENOUGH] = readings.first + np.ceil(np.outer(horizon, readings.count))
        tasks[..., Task.PEAK] = readings.first + readings.count

        out, phases = _aligned(n, *shape), np.full(tasks.shape[:2], Phase.STIFF.value)
        data = np.ascontiguousarray(values, float), np.ascontiguousarray(readings.due, float), out
        for style in self.styles:
            again = (phases == Phase.STIFF) | (persist & (phases == Phase.OUT_OF_STEPS))
            again &= ~(phases == Phase.FAILED).any(1, keepdims=True)
            if again.any():
                compiled = self._code.compiled(style, control.atol is not None, tangents)
                links = np.array([self._link(to) for to in compiled.links] or [(0, 0)], np.uint64)
                phases[again] = compiled.run(tasks[again], links, control, data)
        return Solved(out, np.where((phases == Phase.FAILED).any(1), Phase.FAILED, phases.max(1)))

    def _link(self, to: Table | str) -> tuple[int, int]:
        if isinstance(to, str):
            return machine_code.library_address(to), 0
        values = self._tables.get(to, to.values)
        return values.ctypes.data, len(values) - 1


class _Code:
    """What depends on a model's functions, and not on its tables."""

    def __init__(self, equations: Equations) -> None:
        self.model = model = Translation(equations)
        for function in (model.begin, model.arrive, model.constants, model.linear):
            for name in {node.op for node in function.nodes} & LIBRARY.keys():
                machine_code.library_address(name)
        self._compiled: dict[tuple[Style, bool, bool], _Compiled] = {}
        self._lock = threading.Lock()

    def compiled(self, *key: Any) -> "_Compiled":
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = _Compiled(self.model, *key)
            return self._compiled[key]


_codes: OrderedDict[Any, _Code] = OrderedDict()
_MOST_CODES = 16


def _code_for(equations: Equations) -> _Code:
    functions = replace(equations, legs=None, readings=None, endless=False, most_readings=0)  # type: ignore[arg-type]
    constants, structure = jax.tree.flatten(functions)
    tables, names = jax.tree.flatten(equations.legs)
    if any(jax.dtypes.issubdtype(c.dtype, jax.dtypes.extended) for c in constants):
        raise Unsupported("it draws random numbers")
    kinds = tuple((table.shape[1:], table.dtype) for table in tables)
    key = structure, tuple(np.asarray(c).tobytes() for c in constants), names, kinds
    code = _codes[key] = _codes.pop(key) if key in _codes else _Code(equations)
    if len(_codes) > _MOST_CODES:
        _codes.popitem(last=False)
    return code


class _Compiled:
    def __init__(self, model: Translation, style: Style, has_atol: bool, tangents: bool) -> None:
        built = Kernels(model, style, has_atol, tangents)
        kernels = {
            k: final(getattr(built, k)) for k in ("begin", "arrive", "prepare", "step", "read")
        }
        # One register of lanes: two or four spill so much that they measured no faster.
        module = Module(machine_code.vector_width())
        calls = {name: module.add(name, kernel) for name, kernel in kernels.items()}

        self.slots, self.active = built.slots, model.active * tangents
        self.width, self.n_scratch, self.links = module.width, module.n_scratch, list(module.links)
        text = Driver(module, calls, self.slots, len(self.active)).text()
        self.function = machine_code.function_from(text, "solve", len(PARAMETERS))

    def run(
        self, tasks: np.ndarray, links: np.ndarray, control: Control, data: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        shared = np.zeros(len(Shared), np.int64)
        shared[Shared.COUNT] = len(tasks)
        pool, n_threads = threads.pool("solve"), min(threads.cores(), -(-len(tasks) // self.width))
        futures = [
            pool.submit(self._work, tasks, shared, links, control, data) for _ in range(n_threads)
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
        tasks: np.ndarray,
        shared: np.ndarray,
        links: np.ndarray,
        control: Control,
        data: tuple[np.ndarray, ...],
    ) -> None:
        slots = self.slots
        work = _aligned(1 + len(self.active), slots.size, self.width)
        work[:] = 0
        work[0, slots.lane.phase] = Phase.DONE
        for slot, value in zip(slots.control, control, strict=True):
            work[0, slot] = value or 0.0
        for direction, k in enumerate(self.active, 1):
            work[direction, slots.values[k]] = 1.0
        scratch, book = (
            _aligned(1, self.n_scratch, self.width),
            np.zeros((self.width, len(Task)), np.int64),
        )
        arrays = work, scratch, links, book, tasks, shared, *data
        self.function(*(array.ctypes.data for array in arrays))


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, which XLA can also read in place."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
