"""A global search without derivatives."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.climbs import evolve
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import require_count
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class Evolution(Strategy):
    """CMA-ES on the posterior, from a first generation wider than the prior.

    Attributes:
        spread: The first generation's spread, in units of the prior's.
        population: Points in a generation. Defaults to 24 and four for each dimension.
        max_generations: Defaults to 20 and five for each dimension.
    """

    spread: float = 3.0
    population: int | None = None
    max_generations: int | None = None

    def __post_init__(self) -> None:
        if not self.spread > 0:
            raise ValueError(f"spread must be positive, not {self.spread}.")
        if self.population is not None:
            require_count(4, population=self.population)
        if self.max_generations is not None:
            require_count(max_generations=self.max_generations)

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        found = evolve(
            target,
            starts,
            rng,
            self.spread * target.scale,
            population=self.population or 24 + 4 * target.dimension,
            max_generations=self.max_generations or 20 + 5 * target.dimension,
        )
        return Candidates(found.x, found.ended)
