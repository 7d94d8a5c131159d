"""How well the chains of several islands have mixed. The chains are the independent units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.numerics.chains import Paths, effective_sizes, least_size, nested_r_hat, normal_scores


@dataclass(frozen=True)
class Mixing:
    x: Paths
    """Island by island."""
    n_islands: int

    @cached_property
    def _scores(self) -> tuple[Paths, Paths]:
        """For each coordinate's location, and for its spread."""
        scores = normal_scores(self.x)
        return scores, normal_scores(abs(scores))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([effective_sizes(scores) for scores in self._scores])

    @cached_property
    def ess(self) -> float:
        return min(least_size(own, self.x.shape[1]) for own in self.sizes)

    @cached_property
    def r_hats(self) -> Vector:
        """Between the earlier and the later draws of each island."""

        def of(scores: Paths) -> Vector:
            islands = np.split(scores, self.n_islands, axis=1)
            return nested_r_hat([part for own in islands for part in np.array_split(own, 2)])

        return np.maximum(*map(of, self._scores))

    def faults(self, labels: list[str], wanted: float, most_r_hat: float) -> list[str]:
        def worst(badness: Vector, limit: float) -> str:
            order = np.argsort(-badness)[: max((badness > limit).sum(), 1)]
            more = f" and {len(order) - 4} more" if len(order) > 4 else ""
            return ", ".join(labels[i] for i in order[:4]) + more

        faults = []
        limit = min(most_r_hat, 1 + 10 / wanted)
        if self.r_hats.max() > limit:
            faults.append(
                f"R-hat is up to {self.r_hats.max():.3f}, for {worst(self.r_hats, limit)}"
            )
        if self.ess < wanted:
            slow = worst(-self.sizes.min(0), -wanted)
            faults.append(f"the ESS is {self.ess:,.0f}, short of {wanted:,.0f}, for {slow}")
        return faults
