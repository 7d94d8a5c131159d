"""The joint density of each subject's effects and data, at many draws for many points."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.coordinates import Coordinates
from imisjax.evaluation.executors import Workers
from imisjax.evaluation.subjects import normals
from imisjax.models.capabilities import Cells, Population
from imisjax.tracing.traced import array_shape

Values = Float[np.ndarray, "n values"]
Effects = Float[np.ndarray, "n subjects effects"]
Draws = Float[np.ndarray, "n draws subjects effects"]
Densities = Float[np.ndarray, "n draws subjects"]


def nudge() -> float:
    """For a difference, in a prior's spreads: well above the solver's noise."""
    return max(1e-3, 30 * float(np.finfo(array_shape().dtype).eps) ** 0.5)


def _placed(place: Any, _: Any, u: Any, __: Any) -> Any:
    return place(u)


class Joint:
    """`coordinates` are those of the shared parameters."""

    def __init__(
        self,
        population: Population,
        coordinates: Coordinates,
        workers: Workers | None = None,
        budget: Budget | None = None,
    ) -> None:
        self.population = population
        self.coordinates = coordinates
        self.budget = budget or Budget()
        """Nothing is charged to it. Approximations stop improving when its time is up."""
        self.n_subjects = population.n_subjects
        self.n_effects = population.layout.dimension
        self._workers = workers
        self._draw = Runner(population.draw)

    @cached_property
    def _score(self) -> Runner[Any]:
        return Runner(self.population.score, self._workers)

    @cached_property
    def _cells(self) -> Runner[Cells]:
        return Runner(self.population.cells, self._workers)

    @cached_property
    def steps(self) -> np.ndarray:
        """For differences in the shared parameters."""
        steps = nudge() * self.coordinates.scale
        steps[: self.coordinates.layout.n_integers] = 1
        return steps

    @cached_property
    def reaching(self) -> np.ndarray:
        """The coordinates whose change moves some row's density, with the effects held."""
        x = np.r_[self.coordinates.centre[None], self.coordinates.sample[:1]]
        n, d = x.shape
        u = self.draws(self.coordinates.constrain(x).values, 1, np.random.default_rng(0))[:, 0]
        nudged = x[:, None] + np.r_[np.zeros((1, d)), np.diag(self.steps)]
        values = self.coordinates.constrain(nudged.reshape(-1, d)).values
        terms = self.cells(values, u.repeat(d + 1, 0)).log_density.reshape(n, d + 1, -1)
        return np.flatnonzero((abs(terms[:, 1:] - terms[:, :1]) > 0).any((0, 2)))

    def prepare(self) -> None:
        """Start to compile the programs that solve."""
        self._cells, self._score  # noqa: B018

    def over_subjects(
        self, function: Any, values: Values, more: np.ndarray, u: Effects, table: Any = ()
    ) -> list[np.ndarray]:
        program = self.population.over_subjects(function, more.shape[1], table)
        return (program.without_xla() or Runner(program))(values, more, u)[0]

    def __call__(self, values: Values, u: Draws) -> Densities:
        """It is -inf where either part fails."""
        whole, log_prior = self._usable(values, u)
        total = log_prior + self._score(whole)[0].reshape(log_prior.shape)
        return np.where(np.isfinite(total), total, -np.inf)

    def cells(self, values: Values, u: Effects) -> Cells:
        return self._cells(self._usable(values, u[:, None])[0])[0]

    def place(self, values: Values, u: Draws) -> tuple[np.ndarray, Densities]:
        """Each subject's parameters, the shared ones first, and the log density of its effects."""
        values = values.repeat(u.shape[1], 0)
        flat = u.reshape(-1, *u.shape[2:])
        effects, log_prior = self.over_subjects(_placed, values, values[:, :0], flat)
        shared = np.broadcast_to(values[:, None], (*flat.shape[:2], values.shape[1]))
        whole = np.concatenate([shared, effects], 2)
        return whole.reshape(*u.shape[:3], whole.shape[-1]), log_prior.reshape(u.shape[:3])

    def draws(self, values: Values, n: int, rng: np.random.Generator) -> Draws:
        """From the effects' own distributions."""
        seeds = rng.integers(2**32, size=(len(values) * n, 2), dtype=np.uint32)
        u = np.nan_to_num(self._draw(values.repeat(n, 0), seeds)[0], posinf=700, neginf=-700)
        return u.reshape(len(values), n, self.n_subjects, self.n_effects)

    def typical(self, values: Values, rng: np.random.Generator) -> Draws:
        """The mode of each subject's own distribution of `u`: a log-normal effect's median."""
        u = np.median(self.draws(values, 15, rng), 1)
        for _ in range(4):
            (u,) = self.over_subjects(normals.newton_step, values, values[:, :0], u)
        return u[:, None]

    def _usable(self, values: Values, u: Draws) -> tuple[np.ndarray, Densities]:
        """A solve at nonsense could take long, so a usable draw stands in for it."""
        whole, log_prior = self.place(values, u)
        is_usable = np.isfinite(log_prior + whole.sum(-1))
        if not is_usable.all():
            whole[~is_usable] = whole[is_usable][0] if is_usable.any() else 1.0
        return whole.reshape(-1, *whole.shape[2:]), np.where(is_usable, log_prior, -np.inf)
