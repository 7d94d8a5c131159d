"""Many cheap climbs: Levenberg-Marquardt in lanes that are filled again as they end."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.target import Points, Target, Vector

LANES = 48
_FROM_AN_END, _TYPICAL_RANK, _KEPT = 0.6, 4.0, 128


@dataclass(frozen=True)
class Ends:
    """The best places where climbs have ended, highest first; and the climbs still under way."""

    x: Points
    height: Vector
    lanes: Points

    @classmethod
    def none(cls, dimension: int) -> "Ends":
        return cls(np.empty((0, dimension)), np.empty(0), np.empty((0, dimension)))

    @property
    def top(self) -> float:
        return float(self.height.max(initial=-np.inf))

    def joined(self, x: Points, height: Vector) -> "Ends":
        x, height = np.concatenate([self.x, x]), np.concatenate([self.height, height])
        order = np.argsort(-height, kind="stable")[: min(_KEPT, np.isfinite(height).sum())]
        return Ends(x[order], height[order], self.lanes)


def climb_again(target: Target, ends: Ends, n_calls: float, rng: np.random.Generator) -> Ends:
    """Go on for about `n_calls` Jacobians."""
    first = ends.lanes if len(ends.lanes) else restarts(target, ends.x, ends.height, LANES, rng)[0]
    lanes = Lanes(target, first)
    for _ in range(int(n_calls / LANES)):
        if len(over := lanes.step(max(ends.top, lanes.height.max()))):
            ends = ends.joined(lanes.x[over], lanes.height[over])
            lanes.fill(over, restarts(target, ends.x, ends.height, len(over), rng)[0])
        if target.budget.exhausted:
            break
    return Ends(ends.x, ends.height, lanes.x).joined(lanes.x, lanes.height)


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
