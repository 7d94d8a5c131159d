"""Strategies whose criterion is the posterior itself."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.climbs import climb, quasi_newton
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class Gradient(Strategy):
    """L-BFGS on the posterior: by autodiff, or by finite differences for a black box."""

    max_iterations: int = 300
    climbs_the_posterior = True

    def objection(self, model: AbstractModel) -> str | None:
        if model.random_likelihood:
            return "a synthetic or other random likelihood is too rough to have a useful gradient"
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        found = quasi_newton(
            target, starts, target.scale * target.continuous, -np.inf, self.max_iterations
        )
        return Candidates(found.x, found.ended)


@dataclass(frozen=True)
class Newton(Strategy):
    """Trust-region Newton on the posterior, with Fisher's information for an ODE."""

    max_iterations: int = 30
    climbs_the_posterior = True

    def objection(self, model: AbstractModel) -> str | None:
        return "it has no second derivatives" if model.curvature() is None else None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        found = climb(target, starts, rng, floor=-np.inf, max_iterations=self.max_iterations)
        return Candidates(found.x, found.ended)
