"""Restarts that go on beside a long run, and the local optima among their ends that may matter."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.curvature import conditional_covariances
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.rows import Rows
from imisjax.search.multistart import (
    CHAINS,
    STEPS,
    Multistart,
    fewest_climbs,
    stepped,
    through_the_lanes,
    usual_lanes,
)
from imisjax.search.table import Climbs

_KEPT = 64
"""Of the highest optima, and again of the heaviest."""
_BETTER = 1.0
"""Nats by which a fit must beat the best, to be news."""


@dataclass(frozen=True)
class Optima(Rows):
    x: Points
    height: Vector
    log_mass: Vector
    """By Laplace's approximation."""

    @classmethod
    def at(cls, target: Target, x: Points, height: Vector) -> "Optima":
        x = x[np.isfinite(height)]
        height = height[np.isfinite(height)]
        return cls(x, height, laplace(target, x, height)[1])

    @property
    def top(self) -> float:
        return float(self.height.max(initial=-np.inf))

    def shortlist(self, target: Target, ends: Climbs) -> "Optima":
        """Of these and the `ends`. The best can be so narrow that far poorer ones hold the mass."""
        every = self + Optima.at(target, ends.x, ends.log_posterior)
        highest = np.argsort(-every.height, kind="stable")[:_KEPT]
        heaviest = np.argsort(-every.log_mass, kind="stable")[:_KEPT]
        return every[np.union1d(highest, heaviest)]


def laplace(target: Target, x: Points, height: Vector) -> tuple[Matrices, Vector]:
    """The Cholesky factor of a normal about each point, and the log of its mass, or -inf."""
    value, _, precision = target.curvature(x)
    factors = conditional_covariances(target, precision)[0]
    for factor in factors:
        factor[:] = cholesky(factor)
    widths = np.sqrt(2 * np.pi) * np.einsum("nii->ni", factors)
    return factors, np.minimum(value, height) + np.log(widths).sum(1)


def is_quiet(target: Target, pool: Multistart) -> bool:
    """For one of two islands or more, which share the fewest climbs between them."""
    return pool.is_quiet(target.tuning.patience, fewest_climbs(target) / 2)


def climb_from(
    target: Target, pool: Multistart, optima: Optima, x: Points, rng: np.random.Generator
) -> tuple[Multistart, Optima]:
    """From points that lie above every optimum so far."""
    new = through_the_lanes(target, Climbs.at(x, CHAINS, rng), rng)
    return pool.with_ends(new).with_news(), optima.shortlist(target, new)


def climb_again(
    target: Target, pool: Multistart, optima: Optima, n_calls: float, rng: np.random.Generator
) -> tuple[Multistart, Optima]:
    """Go on for about `n_calls` Jacobians, or until the restarts fall quiet."""
    best = optima.x[np.argsort(-optima.height)[:STEPS]]
    rough = target.roughly(best).no_slower_than(best)
    target = target.no_slower_than(best)
    n_before = len(pool.ends)
    was_quiet = is_quiet(target, pool)
    for _ in range(int(np.ceil(n_calls / usual_lanes(target) / STEPS))):
        top = pool.ends.top
        pool = stepped(rough, pool, target.log_posterior, np.inf, rng)
        if pool.ends.top > top + _BETTER:
            pool = pool.with_news()
        if target.budget.exhausted or (is_quiet(target, pool) and not was_quiet):
            break
    new = pool.ends[n_before:] + pool.stopped(target.log_posterior)
    return pool, optima.shortlist(target, new)
