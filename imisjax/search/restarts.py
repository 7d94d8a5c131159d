"""Many cheap climbs: Levenberg-Marquardt in lanes that are filled again as they end."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector

LANES = 48
_PATIENCE, _LONGEST = 10, 300
"""Steps between two looks at a climb's progress, and the most that it gets."""
_LEAST_GAIN, _SHARE_OF_THE_GAP = 0.02, 0.01
"""What a climb must gain between looks: in nats, and as a share of its distance from the best."""
_LONGEST_STEP = 0.6
"""In units of the prior's spread."""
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
    """Each climb starts from the prior, or from a good end with a few coordinates drawn afresh."""
    free = target.scale * target.continuous
    x = ends.lanes.copy() if len(ends.lanes) else _starts(target, ends, LANES, rng)
    height, gradient, precision = _expanded(target, x, free)
    damping, age, earlier = _cautious(gradient), np.zeros(len(x), int), height.copy()
    for _ in range(int(n_calls / LANES)):
        floor = damping + 1e-13 * np.einsum("nii->n", precision)
        matrix = precision + floor[:, None, None] * np.eye(len(free))
        step = np.linalg.solve(matrix, gradient[..., None])[..., 0]
        step /= np.maximum(abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
        promised = ((gradient - (precision @ step[..., None])[..., 0] / 2) * step).sum(1)

        age += 1
        is_due, gap = age % _PATIENCE == 0, max(ends.top, height.max()) - height
        is_slow = is_due & (height - earlier < _LEAST_GAIN + _SHARE_OF_THE_GAP * gap)
        over = is_slow | (age > _LONGEST) | (height == -np.inf) | (promised < _LEAST_GAIN / 100)
        earlier, trial = np.where(is_due, height, earlier), x + step * free
        if over.any():
            ends = ends.joined(x[over], height[over])
            trial[over] = _starts(target, ends, over.sum(), rng)

        new = _expanded(target, trial, free)
        if target.budget.exhausted:
            break
        agreement, taken = (new[0] - height) / (promised + 1e-300), (new[0] > height) | over
        damping *= np.select([agreement > 0.6, agreement > 0.2, agreement > 0], [0.25, 1, 1.5], 4)
        for part, value in zip((x, height, gradient, precision), (trial, *new), strict=True):
            part[taken] = value[taken]
        damping[over], age[over], earlier[over] = _cautious(gradient[over]), 0, height[over]
        damping = np.clip(damping, 1e-3, 1e100)
    return Ends(ends.x, ends.height, x).joined(x, height)


def _expanded(target: Target, x: Points, free: Vector) -> tuple[Vector, Points, np.ndarray]:
    height, gradient, precision = target.curvature(x)
    usable = abs(height) + abs(gradient).sum(1) + abs(precision).sum((1, 2)) < 1e80
    gradient[~usable], precision[~usable] = 0, 0
    return np.where(usable, height, -np.inf), gradient * free, precision * np.outer(free, free)


def _cautious(gradient: Points) -> Vector:
    return 1 + np.linalg.norm(gradient, axis=1)


def _starts(target: Target, ends: Ends, n: int, rng: np.random.Generator) -> Points:
    x = target.draw_prior(rng, n)
    distinct = np.unique(np.round(-2 * ends.height), return_index=True)[1]
    ranks = np.minimum(rng.exponential(_TYPICAL_RANK, n).astype(int), len(distinct) - 1)
    afresh = rng.random(x.shape) < rng.choice([2, 4, 8], (n, 1)) / max(target.dimension, 10)
    return np.where(afresh | (rng.random((n, 1)) > _FROM_AN_END), x, ends.x[distinct[ranks]])
