"""An `Observer` as native code, which scores the native engine's states where they lie."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from imisjax.models.capabilities import Residuals
from imisjax.models.observation.rows import Observer
from imisjax.solving.native.derivatives import Tangent, forward
from imisjax.solving.native.graph import Node, Unsupported, make, where
from imisjax.solving.native.lowering import array_of, larger, lower, smaller
from imisjax.solving.native.sweeps import Loop, Sweep
from imisjax.tracing.traced import array_shape

_MOST_WORK = 30_000
"""Operations in one row, beyond which XLA's loops compile sooner."""

Values = Float[np.ndarray, "n values"]
States = Float[np.ndarray, "n readings directions states"]


class NativeRows:
    """Raises `Unsupported` if the densities cannot be lowered.

    With `directions`, the parameter of each tangent in each experiment, it gives derivatives too.
    With `by_subject`, each experiment has values of its own, and a log likelihood of its own.
    """

    def __init__(
        self,
        observer: Observer,
        shapes: dict[str, tuple[int, ...]],
        with_residuals: bool,
        directions: Int[np.ndarray, "experiments directions"] | None = None,
        by_subject: bool = False,
    ) -> None:
        if observer.delays:
            raise Unsupported("a delay is too long to write out")
        self._observer = observer
        self._shapes = shapes
        self._with_residuals = with_residuals
        self._n_states = sum(map(math.prod, shapes.values()))
        self._n_copies = 1 if directions is None else 1 + directions.shape[1]
        self._sweep = sweep = Sweep(0 if by_subject else observer.layout.n_values)

        peaks, lows, highs = self._extremes()
        rows = sweep.loop(len(observer.rows.time))
        total = sweep.variable(0.0)
        y = self._states(rows)
        values = sweep.inputs
        n_values = observer.layout.n_values
        if by_subject:
            starts = n_values * observer.rows.experiment.astype(int)
            values = [rows.of_the_point(starts + k) for k in range(n_values)]
        terms, moments = self._lowered(rows, values, y, peaks, lows, highs)
        rows.updates[total] = total + sum(terms, 0.0)
        rows.outputs += [sum(terms, 0.0)] if by_subject else moments
        if directions is not None:
            self._differentiate(rows, y, terms, moments, directions)
        sweep.loop().outputs.append(total)
        sweep.compile()
        if with_residuals:
            assert observer.regression
            row, column = np.divmod(observer.regression.cells, len(moments) // 2)
            self._centres = row * len(rows.outputs) + column
            self._spreads = self._centres + len(moments) // 2

    def log_likelihood(self, values: Values, states: States) -> Float[np.ndarray, " n"]:
        return self._sweep(values, states)[-1][:, 0, 0]

    def of_subjects(self, values: np.ndarray, states: States) -> Float[np.ndarray, "n subjects"]:
        first_rows = np.searchsorted(self._observer.rows.experiment, np.arange(values.shape[1]))
        return np.add.reduceat(self._sweep(values, states)[-2][..., 0], first_rows, axis=1)

    def residuals(self, values: Values, states: States) -> Residuals:
        return self._residuals(*self._run(values, states))

    def linearised(
        self, values: Values, states: States
    ) -> tuple[Residuals, Float[np.ndarray, "n 1+2*cells values"]]:
        """With the derivatives of the log likelihood, each miss and each log spread."""
        total, flat = self._run(values, states)
        by_value = flat.take(self._through_states, 1)
        if self._directly is not None:
            by_value += flat.take(self._directly, 1)
        by_value[:, 0] = flat.take(self._of_terms, 1).sum(2)
        return self._residuals(total, flat), by_value

    def _run(self, values: Values, states: States) -> tuple[np.ndarray, np.ndarray]:
        *_, by_row, total = self._sweep(values, states)
        return total[:, 0, 0], by_row.reshape(len(values), math.prod(by_row.shape[1:]))

    def _residuals(self, total: np.ndarray, flat: np.ndarray) -> Residuals:
        assert self._observer.regression
        miss = flat.take(self._centres, 1) - self._observer.regression.response
        return Residuals(total, miss, flat.take(self._spreads, 1))

    def _states(self, loop: Loop, copy: int = 0) -> list[Any]:
        """At each row of the data; or their tangents in the direction before `copy`."""
        rows = self._observer.rows
        found = list[Any]()
        for name, shape in self._shapes.items():
            for _ in range(math.prod(shape)):
                at = copy * self._n_states + len(found)
                stride = self._n_copies * self._n_states
                value = loop.entry(rows.reading.astype(int) * stride + at)
                if name in rows.previous:
                    value -= loop.entry(rows.previous[name].astype(int) * stride + at)
                found.append(value)
        return found

    def _extremes(self) -> list[list[Node]]:
        sweep = self._sweep
        rows = self._observer.rows
        n = self._n_states
        peaks, lows, highs = ([sweep.variable(v) for _ in range(n)] for v in (0.0, np.inf, -np.inf))
        loop = sweep.loop(len(rows.peaks))
        for i, peak in enumerate(peaks):
            loop.updates[peak] = larger(
                peak, loop.entry(rows.peaks.astype(int) * self._n_copies * n + i)
            )
        loop = sweep.loop(len(rows.time))
        for low, high, y in zip(lows, highs, self._states(loop), strict=True):
            loop.updates |= {low: smaller(low, y), high: larger(high, y)}
        return [peaks, lows, highs]

    def _lowered(
        self, loop: Loop, inputs: list[Node], *of_states: list[Any]
    ) -> tuple[list[Any], list[Any]]:
        """One row's log densities, and its centres followed by its log spreads."""
        observer = self._observer
        rows = self._observer.rows
        tables = rows.time, rows.inputs, rows.choices, observer.observations

        def one(values: Any, states: Any, t: Any, given: Any, choices: Any, seen: Any) -> Any:
            y = observer.reflected(*states)
            p = observer.inputs(values, t, given, choices)
            moments = observer.moments(t, y, p) if self._with_residuals and observer.moments else ()
            return observer.log_density(t, y, p, seen), moments

        row = jax.tree.map(lambda c: array_shape(*c.shape[1:], dtype=c.dtype), tables)
        states = [{name: array_shape(*shape) for name, shape in self._shapes.items()}] * 4
        values = array_shape(len(inputs))
        jaxpr, (densities, _) = jax.make_jaxpr(one, return_shape=True)(values, states, *row)
        if observer.log_density.work > _MOST_WORK:
            raise Unsupported("its densities are too long to write out")

        arguments = [array_of(inputs, values.shape)]
        for nodes in map(iter, of_states):
            for shape in self._shapes.values():
                arguments.append(array_of([next(nodes) for _ in range(math.prod(shape))], shape))
        for table in jax.tree.leaves(tables):
            columns = table.reshape(len(table), -1).T
            arguments.append(array_of([loop.column(column) for column in columns], table.shape[1:]))
        outputs = lower(jaxpr, arguments)
        parts = outputs[: len(densities)], outputs[len(densities) :]
        return tuple([value for array in part for value in array.flat] for part in parts)  # type: ignore[return-value]

    def _differentiate(
        self, loop: Loop, y: list[Any], terms: list[Any], moments: list[Any], directions: np.ndarray
    ) -> None:
        """Add each output's derivatives to the loop's, and note where in them each entry lies."""
        observer = self._observer
        n_values = len(self._sweep.inputs)
        tangents = [self._states(loop, copy) for copy in range(1, self._n_copies)]
        seeds = {node: {k: 1.0} for k, node in enumerate([*self._sweep.inputs, *y])}
        partials = forward([*terms, *moments], seeds)
        of_row: Tangent = {}
        for own in partials[: len(terms)]:
            # A count of 0 at mean 0 has a finite log density, but its derivative is 0 / 0.
            of_row |= {
                k: of_row.get(k, 0.0) + where(make("eq", d, d), d, 0.0) for k, d in own.items()
            }

        zero = len(loop.outputs)
        placed = list[tuple[list[int], list[int]]]()
        loop.outputs.append(0.0)

        def place(value: Any) -> int:
            if type(value) is not Node and value == 0:
                return zero
            loop.outputs.append(value)
            return len(loop.outputs) - 1

        for own in (of_row, *partials[len(terms) :]):
            by_state = {k - n_values: d for k, d in own.items() if k >= n_values}
            along = [sum((d * t[i] for i, d in by_state.items()), 0.0) for t in tangents]
            placed.append(
                ([*map(place, along), zero], [place(own.get(k, 0.0)) for k in range(n_values)])
            )

        # For each row and parameter, its direction there; or -1, which picks the zero above.
        direction = np.full((len(directions), n_values + 1), -1)
        np.put_along_axis(direction, directions, np.arange(directions.shape[1]), 1)
        direction = direction[observer.rows.experiment, :-1]
        size = len(loop.outputs)
        tangent, direct = (np.array(part) for part in zip(*placed, strict=True))
        starts = size * np.arange(len(direction))[:, None]
        both = np.concatenate([tangent[0][direction], np.tile(direct[0], (len(direction), 1))])
        self._of_terms = (both + np.tile(starts, (2, 1))).T

        row = np.zeros(1, int)
        output = np.zeros(1, int)
        if self._with_residuals:
            assert observer.regression
            cell_row, column = np.divmod(observer.regression.cells, len(moments) // 2)
            row = np.r_[0, cell_row, cell_row]
            output = np.r_[0, 1 + column, 1 + len(moments) // 2 + column]
        self._through_states = starts[row] + tangent[output[:, None], direction[row]]
        self._directly = starts[row] + direct[output] if (direct[1:] != zero).any() else None
