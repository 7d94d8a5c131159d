"""Many cheap climbs: Levenberg-Marquardt in lanes that are filled again as they end."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.climbing.curvature import conditional_covariances
from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.numerics.gaussian import cholesky

LANES = 48
_FROM_AN_END, _TYPICAL_RANK = 0.6, 4.0
_TYPICAL = 8
_KEPT = 64
"""Of the highest ends, and again of the heaviest."""
CLIMBS_EACH, QUIET = 60, 2.5
"""Restarts may end after so many climbs for each parameter, and so many times the climbs that it
took to find the best fit."""
_BETTER = 1.0
"""Nats by which a fit must beat the best, to count as another."""


@dataclass(frozen=True)
class Ends:
    """The best places where climbs have ended, and the climbs still under way."""

    x: Points
    height: Vector
    lanes: Points
    n_climbs: int
    n_at_the_top: int
    """The climbs that had ended when the best fit was found."""
    log_mass: Vector
    """About each end, by Laplace's approximation; -inf until that has been made."""

    @classmethod
    def none(cls, dimension: int) -> "Ends":
        points = np.empty((0, dimension))
        return cls(points, np.empty(0), points, 0, 0, np.empty(0))

    @property
    def top(self) -> float:
        return float(self.height.max(initial=-np.inf))

    @property
    def is_quiet(self) -> bool:
        """For one of two searches, which share the fewest climbs between them."""
        return self.n_climbs >= max(CLIMBS_EACH * self.x.shape[1] / 2, QUIET * self.n_at_the_top)

    def joined(self, x: Points, height: Vector, n_climbs: int = 0) -> "Ends":
        found, n_climbs = np.isfinite(height), self.n_climbs + n_climbs
        is_better = (height[found] > self.top + _BETTER).any()
        x, height = np.r_[self.x, x[found]], np.r_[self.height, height[found]]
        log_mass = np.r_[self.log_mass, np.full(found.sum(), -np.inf)]
        n_at_the_top = n_climbs if is_better else self.n_at_the_top
        return Ends(x, height, self.lanes, n_climbs, n_at_the_top, log_mass)

    def laplace(self, target: Target) -> tuple[Matrices, Vector]:
        """The Cholesky factor of a normal about each end, and the log of its mass, or -inf."""
        value, _, precision = target.curvature(self.x)
        covariances = conditional_covariances(target, precision)[0]
        factors = np.stack([cholesky(covariance) for covariance in covariances])
        widths = np.sqrt(2 * np.pi) * np.einsum("nii->ni", factors)
        return factors, np.minimum(value, self.height) + np.log(widths).sum(1)


def climb_again(target: Target, ends: Ends, n_calls: float, rng: np.random.Generator) -> Ends:
    """Go on for about `n_calls` Jacobians, or until the restarts fall quiet."""
    best = ends.x[np.argsort(-ends.height)[:_TYPICAL]]
    target, rough = (own.no_slower_than(best) for own in (target, target.roughly(best)))
    first = ends.lanes if len(ends.lanes) else restarts(target, ends.x, ends.height, LANES, rng)[0]
    lanes, was_quiet = Lanes(rough, first), ends.is_quiet
    for _ in range(int(n_calls / LANES)):
        if len(over := lanes.step(max(ends.top, lanes.height.max()))):
            ends = ends.joined(lanes.x[over], target.log_posterior(lanes.x[over]), len(over))
            lanes.fill(over, restarts(target, ends.x, ends.height, len(over), rng)[0])
        if target.budget.exhausted or (ends.is_quiet and not was_quiet):
            break
    ends = ends.joined(lanes.x, target.log_posterior(lanes.x))
    # The best fits can be so narrow that far poorer ones hold the mass.
    mass = ends.laplace(target)[1]
    rows = np.union1d(*(np.argsort(-own, kind="stable")[:_KEPT] for own in (ends.height, mass)))
    x, height = ends.x[rows], ends.height[rows]
    return replace(ends, x=x, height=height, lanes=lanes.x, log_mass=mass[rows])


def restarts(
    target: Target, ends: Points, height: Vector, n: int, rng: np.random.Generator
) -> tuple[Points, np.ndarray]:
    """Each start is from the prior, or is a good end with a few coordinates drawn afresh.

    Also returns the row of `ends` that each comes from, or -1.
    """
    x, distinct = target.draw_prior(rng, n), np.unique(np.round(-2 * height), True)[1]
    if not len(distinct := distinct[np.isfinite(height[distinct])]):
        return x, np.full(n, -1)
    ranks = np.minimum(rng.exponential(_TYPICAL_RANK, n).astype(int), len(distinct) - 1)
    chance = rng.choice([2, 4, 8], (n, 1)) / max(target.dimension, 10)
    afresh = (order := rng.random(x.shape)) <= np.maximum(chance, order.min(1, keepdims=True))
    afresh |= rng.random((n, 1)) > _FROM_AN_END
    return np.where(afresh, x, ends[distinct[ranks]]), np.where(afresh.all(1), -1, distinct[ranks])
