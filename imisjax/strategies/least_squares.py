"""Least squares about the ODE's solution."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.climbs import fill_in
from imisjax.climbing.collocation import courses_of, lacks_residuals
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Linearisation
from imisjax.numerics.newton import least_squares, newton
from imisjax.numerics.optimum import Optimum
from imisjax.strategies.base import Candidates, Strategy


def completed(target: Target, found: Optimum, rng: np.random.Generator) -> Candidates:
    """Fill in the parameters on which a least-squares criterion did not depend."""
    left_out = abs(np.diagonal(found.precision, axis1=1, axis2=2)).sum(0) == 0
    return Candidates(fill_in(target, found.x, left_out, rng), found.ended)


def _fit(target: Target, starts: Points, horizon: float, max_iterations: int) -> Optimum:
    """On the first share `horizon` of each series."""
    whole = target.least_squares
    assert whole is not None
    squares = whole if horizon == 1 else target.once(horizon, lambda: whole.beginning(horizon))
    count = max(1, horizon * len(whole.weight))
    used = squares.weight > 0

    def sums(at: Linearisation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        miss = (at.residuals.miss * squares.weight)[:, None, used]
        jacobian = (at.miss_jacobian * squares.weight[:, None])[:, used]
        return (miss**2).sum((1, 2)), (miss @ jacobian)[:, 0], jacobian.mT @ jacobian

    def quadratic(x: Points, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total, slope, normal = target.run(squares.linearisation, x, sums)
        return least_squares(total, slope, normal, count)

    scale = target.scale * target.continuous
    return newton(quadratic, starts, scale, max_iterations=max_iterations, tolerance=0.01)


@dataclass(frozen=True)
class NLS(Strategy):
    """Nonlinear least squares by Levenberg-Marquardt.

    Each column's residuals are in units of that column's spread; a log-normal's are logs.
    """

    def objection(self, model: AbstractModel) -> str | None:
        return lacks_residuals(model)

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        return completed(target, _fit(target, starts, 1.0, 30), rng)


@dataclass(frozen=True)
class GrowingHorizon(Strategy):
    """Least squares on the first part of the series, lengthened step by step.

    A short stretch has few local optima, since a wrong frequency has not yet slipped a cycle.
    """

    def objection(self, model: AbstractModel) -> str | None:
        return lacks_residuals(model)

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        n_cells = np.count_nonzero(courses_of(target.model).weight)
        shortest = np.clip((target.dimension + 6) / n_cells, 1 / 64, 1 / 2)
        n_stages = int(np.ceil(-np.log2(shortest)))
        for horizon in np.geomspace(shortest, 1, n_stages, endpoint=False):
            starts = _fit(target, starts, horizon, 6).x
        return completed(target, _fit(target, starts, 1.0, 15), rng)
