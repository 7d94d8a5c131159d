"""The distributions of each subject's effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.base import require_callable
from imisjax.models.capabilities import Program
from imisjax.models.conditions import as_covariate
from imisjax.models.distributions import settled
from imisjax.models.population.occasions import Occasions, Subject
from imisjax.models.population.subjects import OverSubjects
from imisjax.models.priors.charts import Chart, chart_for
from imisjax.models.priors.families import with_exact_tails
from imisjax.models.priors.prior import Layout, Point, Prior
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


class Effects:
    """`whole` is a prior of the shared parameters and one subject's effects, for the solver."""

    def __init__(
        self,
        function: Callable[[Point], Any] | None,
        shared: Prior,
        schedules: Sequence[Subject],
        by_occasion: Callable[[Point], Any] | None = None,
        occasion: str = "OCC",
    ) -> None:
        given = {"effects": function, "occasion_effects": by_occasion}
        self._functions = {name: own for name, own in given.items() if own is not None}
        require_callable(**self._functions)
        self._shared = shared
        self._occasions = None if by_occasion is None else Occasions(occasion, schedules)
        self.by_occasion: set[str] = set()
        covariates = covariates_of(schedules)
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

    def of_subjects(self, schedules: Sequence[Subject], block: int) -> tuple[OverSubjects, Program]:
        """As `Population` has them: what runs over these subjects, and what draws their effects."""
        if self._occasions:
            self._occasions.require_known(schedules)
        given = covariates_of(schedules)
        n = len(schedules)
        covariates = {name: self._as_fitted(name, given, n) for name in self._shapes}
        values = array_shape(self._shared.layout.n_values)
        u = array_shape(n, self.layout.dimension)
        each = _Subjects(self._draw, covariates, np.arange(n))
        draw = Program(_draw, (each,), (values, KEY_DATA), block, "small")
        return OverSubjects(self._place, covariates, values, u, block), draw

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


def covariates_of(schedules: Sequence[Subject]) -> dict[str, np.ndarray]:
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
