"""Draws at any rows of any experiments.

The solve's states are gathered by NumPy, and the rest runs on one row at a time. So no program has
the number of rows in its shapes, and other times compile nothing, unless there are delays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from imisjax.models.base import block_for
from imisjax.models.capabilities import Drawn, Program, Run
from imisjax.models.observation import forecasts
from imisjax.models.observation.rows import Observer, Rows
from imisjax.models.ode.engines import Solver
from imisjax.solving.lanes import Phase
from imisjax.tracing.traced import Traced, array_shape

_IN_A_PIECE = 2**22
"""Numbers."""


@dataclass(frozen=True)
class Forecaster:
    """`draw` takes `t`, `y`, `p` and a seed."""

    solver: Solver
    observer: Observer
    draw: Traced

    def __call__(self, run: Run, values: np.ndarray, seeds: np.ndarray) -> Drawn:
        """For a population, `values` has an axis of subjects after that of draws."""
        rows = self.observer.rows
        streams = forecasts.noise_streams(rows.experiment, rows.time)
        each = len(rows.time) * (values.shape[-1] + self.draw.largest)
        each += (
            4 * len(self.solver.equations.readings.due) * sum(map(math.prod, self._shapes.values()))
        )
        pieces = np.array_split(np.arange(len(values)), len(values) * each // _IN_A_PIECE + 1)
        parts = [self._drawn(run, values[own], seeds[own], streams) for own in pieces if len(own)]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return self.solver.equations.state_shapes

    def _drawn(self, run: Run, values: np.ndarray, seeds: np.ndarray, streams: Any) -> Drawn:
        rows = self.observer.rows
        n = len(values)
        n_rows = len(rows.time)

        def of_rows(column: np.ndarray) -> np.ndarray:
            return np.tile(column, (n, *[1] * (column.ndim - 1)))

        def of_both(array: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(array, (n, n_rows, *array.shape[2:]))
            return whole.reshape(-1, *array.shape[2:])

        own = values[:, rows.experiment] if values.ndim == 3 else values[:, None]
        paths = self._solved(run, values)
        delayed = {name: paths[name] for name in self.observer.delays}
        if delayed:
            delayed = _on_rows(run, Observer.delayed, self.observer, (values, delayed))
        states = _at_rows(rows, paths, delayed)
        t, inputs, choices = jax.tree.map(of_rows, (rows.time, rows.inputs, rows.choices))
        given = of_both(own), t, jax.tree.map(of_both, states), inputs, choices
        y, p = _on_rows(run, _arguments, self.observer.without_rows(), given)
        given = t, y, p, of_both(seeds[:, None]), of_rows(streams)
        drawn = _on_rows(run, _drawn, self.draw, given)
        return jax.tree.map(lambda array: array.reshape(n, n_rows, *array.shape[1:]), drawn)

    def _solved(self, run: Run, values: np.ndarray) -> dict[str, np.ndarray]:
        widths = (array_shape(*values.shape[1:]),)
        natively = partial(_named, self._shapes)
        return run(self.solver.program(_solved, (), widths, 0, lambda: natively), values)


def _solved(shared: Any, values: Array, *solved: Array) -> tuple[Any, Array]:
    states, phase = shared[1].states(values, *solved)
    return states, (phase >= Phase.OUT_OF_STEPS.value).any()


def _named(shapes: Any, values: np.ndarray, solved: np.ndarray, phase: np.ndarray) -> Any:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    parts = np.split(np.asarray(solved)[:, :, 0], ends[:-1], 2)
    states = {
        k: part.reshape(*part.shape[:2], *shapes[k]) for k, part in zip(shapes, parts, strict=True)
    }
    return states, np.zeros(len(values), bool)


def _at_rows(rows: Rows, paths: dict[str, np.ndarray], delayed: Any) -> tuple[Any, ...]:
    """As `Observer.reflected` takes them, with axes of draw and row."""
    found = {name: path[:, rows.reading] for name, path in paths.items()}
    for name, index in rows.previous.items():
        found[name] = found[name] - paths[name][:, index]
    found |= delayed
    peaks = {k: np.fmax.reduce(path[:, rows.peaks], 1, keepdims=True) for k, path in paths.items()}
    lows = {name: np.fmin.reduce(y, 1, keepdims=True) for name, y in found.items()}
    highs = {name: np.fmax.reduce(y, 1, keepdims=True) for name, y in found.items()}
    return found, peaks, lows, highs


def _arguments(observer: Observer, values: Array, t: Array, states: Any, *given: Any) -> Any:
    return observer.reflected(*states), observer.inputs(values, t, *given)


def _drawn(draw: Traced, t: Array, y: Any, p: Any, seed: Array, stream: Array) -> Drawn:
    return draw(t, y, p, forecasts.seeds_of(seed, stream[None])[0])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Call:
    function: Callable[..., Any]
    structure: Any


def _on_rows(run: Run, function: Callable[..., Any], shared: Any, arguments: Any) -> Any:
    columns, structure = jax.tree.flatten(arguments)
    widths = tuple(array_shape(*column.shape[1:], dtype=column.dtype) for column in columns)
    block = block_for(2048, 64 * sum(width.size for width in widths))
    program = Program(_call, ((_Call(function, structure), shared),), widths, block, "light")
    return run(program, *columns)


def _call(both: tuple[_Call, Any], *leaves: Array) -> tuple[Any, bool]:
    call, shared = both
    return call.function(shared, *jax.tree.unflatten(call.structure, leaves)), False
