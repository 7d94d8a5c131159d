"""The likelihood, or the posterior's density on the user's scale, as a surface to climb."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imisjax.evaluation.filtering import for_a_search
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.models.base import AbstractModel
from imisjax.search.peaks import heights

OBJECTIVES = ("likelihood", "posterior")
_LOOSE = 0.05
"""The weight of the prior in `loose`. Climbs are still held off the walls as firmly as ever."""
_WALL = 3e-4
"""The weight of the barrier while finishing. A fit at a wall loses about this many nats."""


@dataclass(frozen=True)
class Objective:
    rough: Target
    """For searching. The prior counts in full, which keeps climbs off the plateaus at its edges."""
    loose: Target
    """For searching where the prior is against the data."""
    exact: Target
    """For finishing a climb."""

    @classmethod
    def of(cls, plain: Target, name: str) -> "Objective":
        """`plain` is the model's own posterior. The surfaces are made once, and use its budget."""
        if name not in OBJECTIVES:
            raise ValueError(f'objective must be "likelihood" or "posterior", not {name!r}.')
        surfaces = plain.once(name + " to climb", lambda: cls._surfaces(plain, name))
        return cls(*(replace(surface, budget=plain.budget) for surface in surfaces))

    @staticmethod
    def _surfaces(plain: Target, name: str) -> tuple[Target, Target, Target]:
        model = plain.model
        counts = name == "posterior"
        cheap = for_a_search(model)

        def target(of: AbstractModel, *weights: Any) -> Target:
            return Target(
                of.with_prior(model.prior.for_optimising(*weights)), plain.budget, plain.workers
            )

        loose = rough = target(cheap, False, 1.0, 0.0, model.starts)
        if not model.prior.layout.marked("flat").all():
            loose = target(cheap, counts, _LOOSE, 1 - _LOOSE, model.starts)
        return rough, loose, target(model, counts, 0.0, _WALL)

    def value(self, x: Points, rng: np.random.Generator) -> Vector:
        return self.from_height(x, heights(self.exact, x, rng))

    def from_height(self, x: Points, height: Vector) -> Vector:
        """The objective, from the height of `exact`."""
        return np.where(height > -np.inf, height + self._barrier(x), -np.inf)

    def log_likelihood(self, x: Points, value: Vector) -> Vector:
        log_prior = self.exact.constrain(x).log_prior
        return np.where(value > -np.inf, value - self._barrier(x) - log_prior, -np.inf)

    def _barrier(self, x: Points) -> Vector:
        return _WALL / 2 * (x[:, self.exact.layout.marked("bounded")] ** 2).sum(1)
