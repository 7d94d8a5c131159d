"""The programs that solve and score each subject of a population."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from imisjax.models.capabilities import Cells, Population, Program
from imisjax.models.observation.rows import Observer
from imisjax.models.ode.engines import Solver
from imisjax.models.ode.native_programs import NativePrograms
from imisjax.models.ode.schedule import Schedule
from imisjax.models.population.effects import Effects, covariates_of
from imisjax.solving.lanes import Phase
from imisjax.tables.tabulation import flat_columns
from imisjax.tracing.traced import array_shape

_IN_A_BLOCK = 512
"""Draws times subjects that one core takes at once."""


def population_of(
    effects: Effects,
    schedules: Sequence[Schedule],
    observer: Observer,
    solver: Solver,
    first: int = 0,
) -> Population:
    """A subject with no name is known by its number, counted from `first`."""
    n = len(schedules)
    whole = array_shape(n, effects.whole.layout.n_values)
    block = int(np.clip(2 ** round(np.log2(_IN_A_BLOCK / n)), 1, 32))
    native = NativePrograms(observer, solver.equations.state_shapes)

    def solving(function: Callable[..., Any], shared: Any, *without_xla: Any) -> Program:
        program = solver.program(function, shared, (whole,), 0, *without_xla)
        return replace(program, block=min(program.block, block))

    places = _Places.of(observer, n)
    names = [schedule.name or str(i) for i, schedule in enumerate(schedules, first)]
    given = covariates_of(schedules)
    shown = {k: v for k, v in given.items() if not k.startswith(" ") and k != "name"}
    return Population(
        effects.layout,
        pd.DataFrame({"name": names} | flat_columns(shown)),
        *effects.of_subjects(schedules, block),
        score=solving(_score, observer, native.of_subjects),
        cells=solving(_cells, (observer, places)),
        counts=(places.cells >= 0).sum(2),
    )


class _Places(NamedTuple):
    """Each subject's rows, and its cells by column, as places in those lists; -1 beyond them."""

    rows: Int[np.ndarray, "subjects 1 rows"]
    cells: Int[np.ndarray, "subjects columns cells"]

    @classmethod
    def of(cls, observer: Observer, n: int) -> "_Places":
        subject = observer.rows.experiment
        rows = _padded(subject, np.zeros_like(subject), n)
        if observer.regression is None or observer.moments is None:
            return cls(rows, np.full((n, 1, 1), -1))
        row, column = np.divmod(observer.regression.cells, observer.moments.shapes[0].size)
        return cls(rows, _padded(subject[row], column, n))


def _padded(subject: np.ndarray, column: np.ndarray, n: int) -> np.ndarray:
    items = pd.DataFrame({"subject": subject, "column": column})
    place = items.groupby(["subject", "column"]).cumcount().to_numpy()
    table = np.full((n, column.max(initial=0) + 1, place.max(initial=0) + 1), -1)
    table[subject, column, place] = np.arange(len(subject))
    return table


def _solved(observer: Observer, source: Any, whole: Array, *solved: Array) -> tuple[Any, ...]:
    """The states and the log density at each row, and whether the solver gave up."""
    states, phase = source.states(whole, *solved)
    states = observer.at_rows(whole, states)
    terms = observer.each_row(observer.log_density, whole, states, observer.observations)
    by_row = sum(term.reshape(len(term), -1).sum(1) for term in terms.values())
    is_solved = (phase == Phase.DONE.value)[observer.rows.experiment]
    return states, jnp.where(is_solved, by_row, jnp.nan), (phase >= Phase.OUT_OF_STEPS.value).any()


def _score(shared: tuple[Observer, Any], whole: Array, *solved: Array) -> tuple[Array, Array]:
    _, by_row, gave_up = _solved(*shared, whole, *solved)
    subject = shared[0].rows.experiment
    return jax.ops.segment_sum(by_row, subject, len(whole), indices_are_sorted=True), gave_up


def _cells(shared: Any, whole: Array, *solved: Array) -> tuple[Cells, Array]:
    (observer, places), source = shared
    states, by_row, gave_up = _solved(observer, source, whole, *solved)
    miss = log_spread = jnp.zeros(1)
    if observer.moments is not None:
        moments = observer.each_row(observer.moments, whole, states)
        centre, log_spread = (part.ravel()[observer.regression.cells] for part in moments)
        miss = centre - observer.regression.response

    def by_subject(flat: Array, where: Array) -> Array:
        return jnp.where(where >= 0, flat[where], 0)

    of_cells = (by_subject(part, places.cells) for part in (miss, log_spread))
    return Cells(by_subject(by_row, places.rows), *of_cells), gave_up
