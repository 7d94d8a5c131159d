"""A strategy for a likelihood that is a sum of alternatives."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.numerics.lbfgs import lbfgs
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class Branches(Strategy):
    """Climb one term of a `logsumexp`, `logaddexp` or mixture, with the others left out.

    In the sum, a narrow term shows only where it tops the wide ones. Alone, it shows everywhere.
    """

    max_iterations: int = 60

    def objection(self, model: AbstractModel) -> str | None:
        if model.branch_gradient() is None:
            return "its likelihood is not a differentiable logsumexp, logaddexp or mixture"
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        runner, (n, d) = target.prepare("branch_gradient"), starts.shape
        assert runner is not None
        # A Latin hypercube, so that each alternative of a fork gets its share of the starts.
        strata = np.tile(np.arange(n), (runner.program.widths[0].size - d, 1))
        luck = (rng.permuted(strata, axis=1) + rng.random(strata.shape)).T / n
        found = lbfgs(
            lambda both, _: target.derivatives("branch_gradient", both),
            np.hstack([starts, luck]),
            np.pad(target.scale * target.continuous, (0, len(strata))),
            max_iterations=self.max_iterations,
            tolerance=0.1,
        )
        return Candidates(found.x[:, :d], found.ended)
