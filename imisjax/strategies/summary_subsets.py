"""Synthetic likelihoods of random subsets of the summaries."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.climbs import evolve
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class SummarySubsets(Strategy):
    """From each start, `count` fits, each to its own random subset of `size` summaries.

    Fewer summaries give a broader surface, which is easier to climb.
    """

    size: int
    count: int = 3

    def __post_init__(self) -> None:
        require_count(size=self.size, count=self.count)

    @property
    def n_candidates(self) -> int:
        return self.count

    def objection(self, model: AbstractModel) -> str | None:
        if not model.n_summaries:
            return "it needs a SimulatorModel"
        if self.size > model.n_summaries:
            return f"size is {self.size}, but there are only {model.n_summaries} summaries"
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        x = starts.repeat(self.count, axis=0)
        chosen = np.arange(target.model.n_summaries) < self.size
        subsets = rng.permuted(np.tile(chosen, (len(x), 1)), axis=1)
        generations = 8 + 2 * target.dimension
        found = evolve(
            target, x, rng, target.scale / 2, max_generations=generations, subsets=subsets
        )
        return Candidates(found.x, found.ended)
