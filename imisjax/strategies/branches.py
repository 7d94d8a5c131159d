"""A strategy for a likelihood that is a sum of alternatives."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Target, finite
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Program
from imisjax.numerics.lbfgs import lbfgs
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class Branches(Strategy):
    """Climb one term of a `logsumexp`, `logaddexp` or mixture, with the others left out.

    In the sum, a narrow term shows only where it tops the wide ones. Alone, it shows everywhere.
    """

    max_iterations: int = 60

    def programs(self, target: Target) -> list[Program]:
        return [target.program(target.model.branch_gradient)]

    def objection(self, model: AbstractModel) -> str | None:
        if model.branch_gradient() is None:
            return "its likelihood is not a differentiable logsumexp, logaddexp or mixture"
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        program = target.program(target.model.branch_gradient)
        n, d = starts.shape

        def slope(both: Points, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = target.run(program, both, passes=1)
            return finite(value), gradient

        # A Latin hypercube, so that each alternative of a fork gets its share of the starts.
        strata = np.tile(np.arange(n), (program.widths[0].size - d, 1))
        uniform = (rng.permuted(strata, axis=1) + rng.random(strata.shape)).T / n
        found = lbfgs(
            slope,
            np.hstack([starts, uniform]),
            np.pad(target.scale * target.continuous, (0, len(strata))),
            max_iterations=self.max_iterations,
            tolerance=0.1,
        )
        return Candidates(found.x[:, :d], found.ended)
