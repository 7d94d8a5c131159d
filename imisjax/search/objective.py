"""The likelihood, or the posterior's density on the user's scale, as a surface to climb."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import Workers
from imisjax.evaluation.filtering import for_a_search
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.models.base import AbstractModel
from imisjax.search.peaks import heights

OBJECTIVES = ("likelihood", "posterior")
_PULL = 1.0
"""The weight of the prior while searching. It keeps climbs off the plateaus at its edges."""
_WALL = 3e-4
"""The weight of the barrier while finishing. A fit at a wall loses about this many nats."""


@dataclass(frozen=True)
class Objective:
    rough: Target
    """For searching."""
    exact: Target
    """For finishing a climb."""

    @classmethod
    def of(
        cls, model: AbstractModel, name: str, budget: Budget, workers: Workers | None
    ) -> "Objective":
        if name not in OBJECTIVES:
            raise ValueError(f'objective must be "likelihood" or "posterior", not {name!r}.')
        counts = name == "posterior"
        pulled = model.prior.for_optimising(counts, _PULL, 0.0, model.starts)
        exact = model.with_prior(model.prior.for_optimising(counts, 0.0, _WALL))
        rough = for_a_search(model).with_prior(pulled)
        return cls(Target(rough, budget, workers), Target(exact, budget, workers))

    def values(self, x: Points, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """The log likelihood, and the objective."""
        height, log_prior = heights(self.exact, x, rng), self.exact.constrain(x).log_prior
        barrier = _WALL / 2 * (x[:, self.exact.layout.marked("bounded")] ** 2).sum(1)
        is_finite = np.isfinite(height)
        with np.errstate(invalid="ignore"):
            return tuple(
                np.where(is_finite, v, -np.inf) for v in (height - log_prior, height + barrier)
            )  # type: ignore[return-value]
