"""The distributions of each subject's effects, and the programs that a population offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from imisjax.models.base import block_for, require_callable
from imisjax.models.capabilities import Population, Program
from imisjax.models.distributions import settled
from imisjax.models.observation.rows import Observer
from imisjax.models.ode.engines import Solver
from imisjax.models.ode.native_programs import NativePrograms
from imisjax.models.ode.schedule import Schedule, as_covariate
from imisjax.models.priors.charts import Chart, chart_for
from imisjax.models.priors.families import with_exact_tails
from imisjax.models.priors.prior import Layout, Point, Prior
from imisjax.solving.choosing import take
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

_IN_A_BLOCK = 8192
"""Draws times subjects that one core takes at once."""


class Effects:
    """`whole` is a prior of the shared parameters and one subject's effects, for the solver."""

    def __init__(
        self, function: Callable[[Point], Any], shared: Prior, schedules: Sequence[Schedule]
    ) -> None:
        require_callable(effects=function)
        self._function = function
        self._shared = shared
        covariates = _covariates(schedules)
        self._taken = {k for s in schedules for k in (*s.covariates, *s.forcing)}
        first = {name: column[0] for name, column in covariates.items()}

        def walk(visit: Any) -> None:
            p = {name: visit(name, chart_for(name, d)) for name, d in shared.distributions.items()}
            for name, d in self._distributions(p | first).items():
                visit(name, chart_for(name, d))

        self.whole = Prior(walk, shared.fixed)
        self.layout = Layout(self.whole.layout.parameters[len(shared.layout.parameters) :])
        one = {name: array_shape(*v.shape, dtype=v.dtype) for name, v in first.items()}
        values = array_shape(shared.layout.n_values)
        u = array_shape(self.layout.dimension)
        self._place = trace_user("effects", self._placed, values, u, one)
        self._draw = trace(self._drawn, values, KEY_DATA, one)
        self._locate = trace(self._located, array_shape(self.whole.layout.n_values), one)
        self._shapes = one
        placed, density = reaching(self._place, "values", "u", {k: f"p {k}" for k in one})
        self._is_anchored = "values" not in placed
        self.read: set[str] = placed | density
        """Labels, with "p <name>" for each covariate that the distributions read."""

    def population(
        self, schedules: Sequence[Schedule], observer: Observer, solver: Solver, first: int = 0
    ) -> Population:
        """A subject with no name is known by its number, counted from `first`."""
        given = _covariates(schedules)
        n = len(schedules)
        covariates = {name: self._as_fitted(name, given, n) for name in self._shapes}
        each = _Subjects(self._place, self._draw, self._locate, covariates, np.arange(n))
        values = array_shape(self._shared.layout.n_values)
        u = array_shape(n, self.layout.dimension)
        whole = array_shape(n, self.whole.layout.n_values)
        block = max(_IN_A_BLOCK // n, 1)

        native = NativePrograms(observer, solver.equations.state_shapes)

        def solving(function: Callable[..., Any]) -> Program:
            without_xla = native.of_subjects if function is _score else lambda: None
            program = solver.program(function, observer, (whole,), 0, without_xla)
            return replace(program, block=min(program.block, block))

        def rescore(u: np.ndarray, states: Any) -> Program:
            size = u.shape[1] * max(len(observer.rows.time), n)
            widths = values, array_shape(dtype="int32")
            return Program(
                _rescore, ((each, observer, u, states),), widths, block_for(32, 32 * size)
            )

        reaches = solver.reach()[:, : values.size].any()
        names = [schedule.name or str(i) for i, schedule in enumerate(schedules, first)]
        shown = {k: v for k, v in given.items() if not k.startswith(" ") and k != "name"}
        return Population(
            self.layout,
            pd.DataFrame({"name": names} | flat_columns(shown)),
            place=Program(_place, (each,), (values, u), block, "small"),
            locate=Program(_locate, (each,), (whole,), block, "light"),
            draw=Program(_draw, (each,), (values, KEY_DATA), block, "small"),
            score=solving(_score),
            solve=solving(_solve) if self._is_anchored and not reaches else None,
            rescore=rescore,
        )

    def _as_fitted(self, name: str, given: dict[str, np.ndarray], n: int) -> np.ndarray:
        fitted = self._shapes[name]
        if name in given:
            is_alike = np.can_cast(given[name].dtype, fitted.dtype, "same_kind")
            return given[name].astype(fitted.dtype if is_alike else float)
        if f"p {name}" in self.read:
            raise ValueError(f'effects() reads "{name}". Give it as a number in covariates=.')
        return np.zeros((n, *fitted.shape), fitted.dtype)

    def _distributions(self, p: Point) -> dict[str, dist.Distribution]:
        found = call_user("effects", self._function, self._shared.fixed | p)
        if not (isinstance(found, Mapping) and found):
            raise TypeError(
                "effects() must return a dict of NumPyro distributions, such as "
                '{"CL_i": dist.LogNormal(jnp.log(p["CL"]), p["omega"])}.'
            )
        for name, d in found.items():
            if name in {*self._shared.layout.shapes, *self._shared.fixed, *self._taken}:
                raise ValueError(
                    f'The effect "{name}" has the name of a parameter or covariate. Rename one, '
                    f'as in "{name}_i".'
                )
            if not isinstance(d, dist.Distribution) or d.support.is_discrete:
                raise TypeError(
                    f'effects() gives "{name}" a {type(d).__name__}. Give it a continuous NumPyro '
                    "distribution."
                )
        return {name: with_exact_tails(d) for name, d in found.items()}

    def _charts(self, values: Array, covariates: Point) -> dict[str, Chart]:
        found = self._distributions(self._shared.layout.unpack(values) | covariates)
        return {name: chart_for(name, d) for name, d in found.items()}

    def _placed(self, values: Array, u: Array, covariates: Point) -> tuple[Array, Array]:
        effects = []
        density = jnp.zeros(())
        for name, chart in self._charts(values, covariates).items():
            placed = chart.place(u[self.layout.free_slices[name]].reshape(chart.free_shape))
            effects.append(jnp.ravel(placed.value))
            density += jnp.where(settled(chart.d)[1].all(), placed.log_density, jnp.nan)
        return jnp.concatenate(effects), density

    def _drawn(self, values: Array, seed: Array, covariates: Point) -> Array:
        charts = self._charts(values, covariates).values()
        keys = jax.random.split(as_key(seed), len(charts))
        return jnp.concatenate([jnp.ravel(c.draw(k)) for c, k in zip(charts, keys, strict=True)])

    def _located(self, whole: Array, covariates: Point) -> Array:
        p = self.whole.layout.unpack(whole)
        charts = self._charts(whole[: self._shared.layout.n_values], covariates)
        return jnp.concatenate([jnp.ravel(c.locate(p[name])) for name, c in charts.items()])


def _covariates(schedules: Sequence[Schedule]) -> dict[str, np.ndarray]:
    """Those that are plain numbers for all, as they are at each subject's start."""
    every = [schedule.covariates for schedule in schedules]
    names = [k for k in every[0] if all(k in own and not callable(own[k]) for own in every)]
    alike = (k for k in names if len({np.shape(own[k]) for own in every}) == 1)
    return {name: np.stack([as_covariate(name, own[name]) for own in every]) for name in alike}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Subjects:
    place: Traced
    draw: Traced
    locate: Traced
    covariates: Point
    index: Any


def _place(each: _Subjects, values: Array, u: Array) -> tuple[tuple[Array, Array], bool]:
    effects, density = jax.vmap(each.place, (None, 0, 0))(values, u, each.covariates)
    return (jnp.hstack([jnp.tile(values, (len(u), 1)), effects]), density), False


def _locate(each: _Subjects, whole: Array) -> tuple[Array, bool]:
    return jax.vmap(each.locate)(whole, each.covariates), False


def _draw(each: _Subjects, values: Array, seed: Array) -> tuple[Array, bool]:
    seeds = jax.random.key_data(jax.random.split(as_key(seed), len(each.index)))
    return jax.vmap(each.draw, (None, 0, 0))(values, seeds, each.covariates), False


def _solve(shared: tuple[Observer, Any], whole: Array, *solved: Array) -> tuple[Any, Array]:
    observer, source = shared
    states, phase = source.states(whole, *solved)
    found = observer.at_rows(states), phase == Phase.DONE.value
    return found, (phase >= Phase.OUT_OF_STEPS.value).any()


def _by_subject(observer: Observer, whole: Array, states: Any, is_solved: Array) -> Array:
    terms = observer.each_row(observer.log_density, whole, states, observer.observations)
    by_row = sum(term.reshape(len(term), -1).sum(1) for term in terms.values())
    total = jax.ops.segment_sum(
        by_row, observer.rows.experiment, len(whole), indices_are_sorted=True
    )
    return jnp.where(is_solved, total, jnp.nan)


def _score(shared: tuple[Observer, Any], whole: Array, *solved: Array) -> tuple[Array, Array]:
    found, unfinished = _solve(shared, whole, *solved)
    return _by_subject(shared[0], whole, *found), unfinished


def _rescore(shared: Any, values: Array, block: Array) -> tuple[Array, bool]:
    each, observer, *stored = shared

    def one(u: Array, solved: Any) -> Array:
        whole, density = _place(each, values, u)[0]
        return density + _by_subject(observer, whole, *solved)

    return jax.vmap(one)(*jax.tree.map(lambda table: take(table, block), stored)), False
