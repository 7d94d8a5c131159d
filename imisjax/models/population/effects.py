"""The distributions of each subject's effects, and the programs that a population offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Int

from imisjax.models.base import require_callable
from imisjax.models.capabilities import Cells, Population, Program
from imisjax.models.distributions import settled
from imisjax.models.observation.rows import Observer
from imisjax.models.ode.engines import Solver
from imisjax.models.ode.native_programs import NativePrograms
from imisjax.models.ode.schedule import Schedule, as_covariate
from imisjax.models.population.occasions import Occasions
from imisjax.models.population.subjects import OverSubjects
from imisjax.models.priors.charts import Chart, chart_for
from imisjax.models.priors.families import with_exact_tails
from imisjax.models.priors.prior import Layout, Point, Prior
from imisjax.solving.lanes import Phase
from imisjax.tables.tabulation import flat_columns
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import (
    KEY_DATA,
    Traced,
    array_shape,
    as_key,
    call_user,
    trace,
    trace_user,
)

_IN_A_BLOCK = 512
"""Draws times subjects that one core takes at once."""


class Effects:
    """`whole` is a prior of the shared parameters and one subject's effects, for the solver."""

    def __init__(
        self,
        function: Callable[[Point], Any] | None,
        shared: Prior,
        schedules: Sequence[Schedule],
        by_occasion: Callable[[Point], Any] | None = None,
        occasion: str = "OCC",
    ) -> None:
        given = {"effects": function, "occasion_effects": by_occasion}
        self._functions = {name: own for name, own in given.items() if own is not None}
        require_callable(**self._functions)
        self._shared = shared
        self._occasions = None if by_occasion is None else Occasions(occasion, schedules)
        self.by_occasion: set[str] = set()
        covariates = _covariates(schedules)
        self._taken = {k for s in schedules for k in (*s.covariates, *s.forcing)}
        first = {name: column[0] for name, column in covariates.items()}

        def walk(visit: Any) -> None:
            p = {}

            def noting(name: str, chart: Chart) -> Array:
                p[name] = visit(name, chart)
                return p[name]

            for name, d in shared.distributions.items():
                noting(name, chart_for(name, d))
            if not shared.distributions:
                shared.walk(noting)  # type: ignore[arg-type]
            self._walk(p | first, visit)

        self.whole = Prior(walk, shared.fixed)
        self.layout = Layout(self.whole.layout.parameters[len(shared.layout.parameters) :])
        one = {name: array_shape(*v.shape, dtype=v.dtype) for name, v in first.items()}
        values = array_shape(shared.layout.n_values)
        u = array_shape(self.layout.dimension)
        self._place = trace_user("effects", self._placed, values, u, one)
        self._draw = trace(self._drawn, values, KEY_DATA, one)
        self._shapes = one
        labels = {k: f"p {k}" for k in one}
        self.read: set[str] = set().union(*reaching(self._place, "values", "u", labels))
        """Labels, with "p <name>" for each covariate that the distributions read."""

    def seen(self, p: Point) -> Point:
        """As the user's functions find it."""
        return self._occasions.present(self.by_occasion, p) if self._occasions else p

    def population(
        self, schedules: Sequence[Schedule], observer: Observer, solver: Solver, first: int = 0
    ) -> Population:
        """A subject with no name is known by its number, counted from `first`."""
        if self._occasions:
            self._occasions.require_known(schedules)
        given = _covariates(schedules)
        n = len(schedules)
        covariates = {name: self._as_fitted(name, given, n) for name in self._shapes}
        each = _Subjects(self._draw, covariates, np.arange(n))
        values = array_shape(self._shared.layout.n_values)
        u = array_shape(n, self.layout.dimension)
        whole = array_shape(n, self.whole.layout.n_values)
        block = int(np.clip(2 ** round(np.log2(_IN_A_BLOCK / n)), 1, 32))

        native = NativePrograms(observer, solver.equations.state_shapes)

        def solving(function: Callable[..., Any], shared: Any, *without_xla: Any) -> Program:
            program = solver.program(function, shared, (whole,), 0, *without_xla)
            return replace(program, block=min(program.block, block))

        places = _Places.of(observer, n)
        names = [schedule.name or str(i) for i, schedule in enumerate(schedules, first)]
        shown = {k: v for k, v in given.items() if not k.startswith(" ") and k != "name"}
        return Population(
            self.layout,
            pd.DataFrame({"name": names} | flat_columns(shown)),
            over_subjects=OverSubjects(self._place, covariates, values, u, block),
            draw=Program(_draw, (each,), (values, KEY_DATA), block, "small"),
            score=solving(_score, observer, native.of_subjects),
            cells=solving(_cells, (observer, places)),
            counts=(places.cells >= 0).sum(2),
        )

    def _as_fitted(self, name: str, given: dict[str, np.ndarray], n: int) -> np.ndarray:
        fitted = self._shapes[name]
        if name in given:
            is_alike = np.can_cast(given[name].dtype, fitted.dtype, "same_kind")
            return given[name].astype(fitted.dtype if is_alike else float)
        if f"p {name}" in self.read:
            raise ValueError(f'effects() reads "{name}". Give it as a number in covariates=.')
        return np.zeros((n, *fitted.shape), fitted.dtype)

    def _walk(self, p: Point, visit: Callable[[str, Chart], Array]) -> None:
        """A subject's effects, and then those of its occasions, which may read them."""
        for level in self._functions:
            for name, d in self._distributions(level, p).items():
                if self._occasions and level == "occasion_effects":
                    self.by_occasion.add(name)
                    d = d.expand((len(self._occasions.values), *d.batch_shape))
                p = p | {name: visit(name, chart_for(name, d))}

    def _distributions(self, level: str, p: Point) -> dict[str, dist.Distribution]:
        found = call_user(level, self._functions[level], self._shared.fixed | p)
        if not (isinstance(found, Mapping) and found):
            raise TypeError(
                f"{level}() must return a dict of NumPyro distributions, such as "
                '{"CL_i": dist.LogNormal(jnp.log(p["CL"]), p["omega"])}.'
            )
        for name, d in found.items():
            if name in {*p, *self._shared.fixed, *self._taken}:
                raise ValueError(
                    f'The effect "{name}" has the name of a parameter or covariate. Rename one, '
                    f'as in "{name}_i".'
                )
            if not isinstance(d, dist.Distribution) or d.support.is_discrete:
                raise TypeError(
                    f'{level}() gives "{name}" a {type(d).__name__}. Give it a continuous NumPyro '
                    "distribution."
                )
        return {name: with_exact_tails(d) for name, d in found.items()}

    def _placed(self, values: Array, u: Array, covariates: Point) -> tuple[Array, Array]:
        effects = []
        densities = []

        def visit(name: str, chart: Chart) -> Array:
            placed = chart.place(u[self.layout.free_slices[name]].reshape(chart.free_shape))
            effects.append(jnp.ravel(placed.value))
            densities.append(jnp.where(settled(chart.d)[1].all(), placed.log_density, jnp.nan))
            return placed.value

        self._walk(self._shared.layout.unpack(values) | covariates, visit)
        return jnp.concatenate(effects), sum(densities, jnp.zeros(()))

    def _drawn(self, values: Array, seed: Array, covariates: Point) -> Array:
        keys = iter(jax.random.split(as_key(seed), len(self.layout.parameters)))
        free = []

        def visit(name: str, chart: Chart) -> Array:
            free.append(chart.draw(next(keys)))
            return chart.place(free[-1]).value

        self._walk(self._shared.layout.unpack(values) | covariates, visit)
        return jnp.concatenate(list(map(jnp.ravel, free)))


def _covariates(schedules: Sequence[Schedule]) -> dict[str, np.ndarray]:
    """Those that are plain numbers for all, as they are at each subject's start."""
    every = [schedule.covariates for schedule in schedules]
    names = [k for k in every[0] if all(k in own and not callable(own[k]) for own in every)]
    alike = (k for k in names if len({np.shape(own[k]) for own in every}) == 1)
    return {name: np.stack([as_covariate(name, own[name]) for own in every]) for name in alike}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Subjects:
    draw: Traced
    covariates: Point
    index: Any


def _draw(each: _Subjects, values: Array, seed: Array) -> tuple[Array, bool]:
    seeds = jax.random.key_data(jax.random.split(as_key(seed), len(each.index)))
    return jax.vmap(each.draw, (None, 0, 0))(values, seeds, each.covariates), False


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
    states = observer.at_rows(states)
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
