"""Inner coordinates as a flow sees them: as standard deviations from their fit to the solve.

Given the rest, a scaling is pinned down closely, at a value that bends with every rate. No network
follows that as well as a fit does. For each solve the map is linear and can be inverted, so the
posterior and its evidence are unchanged, however poor the fit (cf. Raimundez and others, 2023).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from imisjax.climbing.inner import inner_of
from imisjax.climbing.inner_fit import fitted
from imisjax.evaluation.solves import StoredSolves
from imisjax.evaluation.target import Assessment, Points, Target, Vector
from imisjax.numerics.chains import bulk_limits
from imisjax.numerics.rows import concatenated

_MOST_NUMBERS = 2**21
"""Of the states and precisions that are held at once: 16 MiB."""
_OF_A_CELL = 2000
"""Operations for each observed cell, over all the steps of a fit."""


class Whitened(NamedTuple):
    x: Points
    y: Points
    """The same points, as the flow sees them."""
    log_volume: Vector
    """Of the map from `x` to `y`."""
    assessed: Assessment


@dataclass(frozen=True)
class Whitening:
    inner: Bool[np.ndarray, " dimension"]
    regression: Float[np.ndarray, "1+outer inner"]
    limits: Float[np.ndarray, "2 dimension"]
    """These two give each fit its start."""

    @classmethod
    def of(cls, target: Target, pool: Points) -> "Whitening":
        inner = inner_of(target).coordinates
        limits = bulk_limits(pool)
        bulk = pool.clip(*limits)
        regression = np.linalg.lstsq(_with_ones(bulk[:, ~inner]), bulk[:, inner], rcond=None)[0]
        return cls(inner, regression, limits)

    def __call__(self, target: Target, points: Points, are_white: Any = False) -> Whitened:
        """Each of the `points` is an x, or else a y. It costs one solve."""
        assert target.least_squares
        numbers = target.least_squares.residuals.widths[1].size + self.inner.sum() ** 2
        size = max(_MOST_NUMBERS // numbers, 8)
        are_white = np.broadcast_to(are_white, len(points))
        pieces = [
            self._of_a_piece(target, points[i : i + size], are_white[i : i + size])
            for i in range(0, max(len(points), 1), size)
        ]
        return concatenated(pieces)

    def _of_a_piece(self, target: Target, points: Points, are_white: np.ndarray) -> Whitened:
        inner = self.inner
        starts = points.copy()
        guess = _with_ones(points.clip(*self.limits)[:, ~inner]) @ self.regression
        starts[:, inner] = guess.clip(*self.limits[:, inner])
        solves = StoredSolves.at(target, starts)
        centres, precision = fitted(solves, starts, inner)
        root = np.linalg.cholesky(precision).mT

        x = points.copy()
        y = points.copy()
        offsets = np.linalg.solve(root[are_white], y[are_white][:, inner, None])[..., 0]
        x[np.ix_(are_white, inner)] = centres[np.ix_(are_white, inner)] + offsets
        y[:, inner] = (root @ (x - centres)[:, inner, None])[..., 0]
        return Whitened(x, y, np.log(np.einsum("nii->ni", root)).sum(1), solves.assess(x))


def cost_of_whitening(target: Target) -> float:
    """At one point, beside its solve."""
    assert target.least_squares
    n_inner = int(inner_of(target).coordinates.sum())
    return _OF_A_CELL * len(target.least_squares.weight) + 4 * n_inner**3


def _with_ones(x: Points) -> np.ndarray:
    return np.c_[np.ones(len(x)), x]
