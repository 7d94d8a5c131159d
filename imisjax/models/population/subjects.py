"""Functions of one subject, run over all of them: natively where they can be, or else by XLA.

Such a function takes `place`, which maps the subject's `u` to its effects and their log density; a
vector of the point's own; a `u`; and the subject's row of a table. It gives a tuple of arrays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from imisjax.models.capabilities import Program
from imisjax.models.priors.prior import Point
from imisjax.solving.native.graph import Unsupported
from imisjax.solving.native.lowering import array_of, lower
from imisjax.solving.native.sweeps import Sweep
from imisjax.tracing import jaxprs
from imisjax.tracing.traced import Traced, array_shape

_MOST_WORK = 100_000
"""Operations beyond which XLA's loops compile sooner."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Job:
    place: Traced
    covariates: Point
    table: Any
    function: Callable[..., Any] = field(metadata={"static": True})

    def one(self, values: Array, more: Array, u: Array, covariates: Point, row: Any) -> Any:
        return self.function(lambda u: self.place(values, u, covariates), more, u, row)


class OverSubjects:
    def __init__(self, place: Traced, covariates: Point, values: Any, u: Any, block: int) -> None:
        self._place = place
        self._covariates = covariates
        self._values = values
        self._u = u
        self._block = block
        self._sweeps: dict[Any, Any] = {}

    def __call__(self, function: Callable[..., Any], n_more: int = 0, table: Any = ()) -> Program:
        """It takes `values`, so many more numbers, and `u`."""
        job = _Job(self._place, self._covariates, table, function)
        widths = self._values, array_shape(n_more), self._u
        natively = partial(self._natively, job, n_more)
        return Program(_by_xla, (job,), widths, self._block, "light", without_xla=natively)

    def _natively(self, job: _Job, n_more: int) -> Callable[..., Any] | None:
        n_subjects = self._u.shape[0]
        leaves = jax.tree.leaves(job.table)
        key = job.function, n_more, *(leaf.shape for leaf in leaves)
        if key not in self._sweeps:
            self._sweeps[key] = self._lowered(job, n_more)
        if self._sweeps[key] is None:
            return None
        sweep, shapes = self._sweeps[key]
        record = np.concatenate([[], *map(np.ravel, leaves)])
        ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

        def run(values: np.ndarray, more: np.ndarray, u: np.ndarray, **_: Any) -> tuple[Any, bool]:
            points = np.hstack([values, more, u.reshape(len(u), self._u.size)])
            parts = np.split(sweep(points, record)[0], ends, 2)
            pairs = zip(parts, shapes, strict=True)
            return [part.reshape(len(u), n_subjects, *shape) for part, shape in pairs], False

        return run

    def _lowered(self, job: _Job, n_more: int) -> tuple[Sweep, list[tuple[int, ...]]] | None:
        """What depends only on the point, such as a covariance's inverse, is worked out once."""
        n_subjects, q = self._u.shape
        rows = jax.tree.map(lambda a: array_shape(*a.shape[1:], dtype=a.dtype), job.covariates)
        row = jax.tree.map(lambda a: array_shape(*a.shape[1:]), job.table)
        jaxpr = jax.make_jaxpr(job.one)(
            self._values, array_shape(n_more), array_shape(q), rows, row
        )
        if not jax.config.values["jax_enable_x64"] or jaxprs.work(jaxpr) > _MOST_WORK:
            return None

        sweep = Sweep(self._values.size + n_more)
        loop = sweep.loop(n_subjects)
        inputs = array_of(sweep.inputs, (len(sweep.inputs),))
        arguments = np.split(inputs, [self._values.size])

        def add(node: Callable[[np.ndarray], Any], table: np.ndarray) -> None:
            nodes = [node(column) for column in table.reshape(n_subjects, -1).T]
            arguments.append(array_of(nodes, table.shape[1:]))

        add(loop.of_the_point, len(inputs) + np.arange(self._u.size).reshape(self._u.shape))
        for column in jax.tree.leaves(job.covariates):
            add(loop.column, column)
        start = 0
        for leaf in jax.tree.leaves(job.table):
            add(loop.entry, start + np.arange(leaf.size).reshape(leaf.shape))
            start += leaf.size
        try:
            outputs = lower(jaxpr, arguments)
        except Unsupported:
            return None
        loop.outputs += [value for array in outputs for value in array.flat]
        sweep.compile()
        return sweep, [array.shape for array in outputs]


def _by_xla(job: _Job, values: Array, more: Array, u: Array) -> tuple[Any, bool]:
    return jax.vmap(partial(job.one, values, more))(u, job.covariates, job.table), False
