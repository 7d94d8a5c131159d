"""The joint density of each subject's effects and data, at many draws for many points."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import Workers
from imisjax.models.capabilities import Population

Values = Float[np.ndarray, "n values"]
Draws = Float[np.ndarray, "n draws subjects effects"]
Densities = Float[np.ndarray, "n draws subjects"]


class Joint:
    """Attributes:
    has_time: Whether to go on improving the draws' proposal. Any proposal gives unbiased weights.
    """

    def __init__(
        self, population: Population, workers: Workers | None = None, budget: Budget | None = None
    ) -> None:
        self.has_time = (budget or Budget()).has_time
        self.population = population
        self._workers = workers
        self.shape = population.n_subjects, population.layout.dimension
        self._place = Runner(population.place)
        self._draw = Runner(population.draw)

    @cached_property
    def _score(self) -> Runner[Any]:
        return Runner(self.population.score, self._workers)

    def __call__(self, values: Values, u: Draws) -> Densities:
        return self.with_the_prior(values, u)[0]

    def with_the_prior(self, values: Values, u: Draws) -> tuple[Densities, Densities]:
        """The joint log density, and that of the effects alone. Both are -inf where they fail."""
        whole, log_prior = self.place(values, u)
        # A solve at nonsense could take long, so a usable draw stands in for it.
        usable = np.isfinite(log_prior) & np.isfinite(whole).all(-1)
        whole[~usable] = whole[usable][0] if usable.any() else 1.0
        fit = self._score(whole.reshape(-1, *whole.shape[2:]))[0].reshape(log_prior.shape)
        joint = log_prior + fit
        return np.where(usable & np.isfinite(joint), joint, -np.inf), np.where(
            usable, log_prior, -np.inf
        )

    def place(self, values: Values, u: Draws) -> tuple[np.ndarray, Densities]:
        """Each subject's parameters, the shared ones first, and the log density of its effects."""
        whole, log_prior = self._place(values.repeat(u.shape[1], 0), u.reshape(-1, *self.shape))[0]
        return whole.reshape(*u.shape[:3], whole.shape[-1]), log_prior.reshape(u.shape[:3])

    def draw(self, values: Values, seeds: Float[np.ndarray, "n draws 2"]) -> Draws:
        """From the effects' own distributions."""
        u = self._draw(values.repeat(seeds.shape[1], 0), seeds.reshape(-1, 2))[0]
        return np.nan_to_num(u, posinf=700, neginf=-700).reshape(*seeds.shape[:2], *self.shape)

    def some_draws(self, values: Values, n: int, rng: np.random.Generator) -> Draws:
        return self.draw(values, rng.integers(2**32, size=(len(values), n, 2), dtype=np.uint32))
