"""Levenberg-Marquardt in lanes, each of which can be given a new start when its climb ends.

A Jacobian costs many plain solves, so each is used for several trial steps: three dampings, each
with and without a correction for the valley's bend (Transtrum and Sethna, 2012).
"""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.models.capabilities import Linearisation
from imisjax.numerics.gaussian import eigh

_DAMPINGS = np.array([1 / 8, 1, 8])
"""That are tried, as multiples of the last that served."""
_PATIENCE = 5
"""Steps between two looks at a climb's progress."""
_MOST_STEPS = 400
_SHARE_OF_THE_GAP = 0.01
"""What a climb must gain between looks, as a share of its distance from the best."""
_LONGEST_STEP = 0.8
"""In units of the prior's spread."""


@dataclass
class Lanes:
    x: Points
    height: Vector
    earlier: Vector
    """The height at the last look."""
    damping: Vector
    age: np.ndarray
    going: np.ndarray
    top: float = -np.inf
    """The highest that any has been. A climb far below it ends sooner."""
    tolerance: float = 0.02
    """A climb ends when it gains less than about this between two looks."""
    first_damping: float | None = None
    """By default, from the first gradient."""

    @classmethod
    def idle(cls, x: Points) -> "Lanes":
        n = len(x)
        height, earlier, damping = np.full((3, n), -np.inf)
        return cls(x.copy(), height, earlier, damping, np.zeros(n, int), np.zeros(n, bool))

    @classmethod
    def near_tops(cls, x: Points, top: float) -> "Lanes":
        """With little damping. Damped steps along a flat direction gain less than the solver's
        noise, so the damping would never come down."""
        lanes = replace(cls.idle(x), top=top, tolerance=1e-3, first_damping=0.01)
        lanes.going[:] = True
        return lanes

    def fill(self, rows: np.ndarray, x: Points) -> None:
        self.x[rows] = x
        self.age[rows] = 0
        self.going[rows] = True
        self.height[rows] = self.earlier[rows] = -np.inf

    def step(self, target: Target) -> np.ndarray:
        """Returns the lanes whose climbs have ended."""
        rows = np.flatnonzero(self.going)
        x = self.x[rows]
        height, gradient, precision, weighted, miss, weight = _expanded(target, x)
        if target.budget.refused and not target.budget.left():
            return rows[:0]
        first = self.first_damping or 1 + np.linalg.norm(gradient, axis=1)
        dampings = np.where(self.age[rows] == 0, first, self.damping[rows])[:, None] * _DAMPINGS
        curvature, axes = eigh(precision)
        divisors = abs(curvature)[:, None] + dampings[..., None]
        steps = (gradient[:, None] @ axes / divisors) @ axes.mT
        steps /= np.maximum(abs(steps).max(2, keepdims=True) / _LONGEST_STEP, 1)

        origin = np.where(np.isfinite(height)[:, None], x, np.nan)[:, None]
        straight = origin + steps * target.scale
        values, misses = target.with_misses(straight.reshape(-1, target.dimension))
        bend = (misses.reshape(*dampings.shape, -1) - miss[:, None]) * weight[:, None]
        steps -= ((bend - steps @ weighted.mT) @ weighted @ axes / divisors) @ axes.mT
        bent = origin + np.where(abs(steps) < 2 * _LONGEST_STEP, steps, np.nan) * target.scale
        further = target.log_posterior(bent.reshape(-1, target.dimension))

        values = np.hstack([values.reshape(dampings.shape), further.reshape(dampings.shape)])
        each = np.arange(len(rows))
        best = values.argmax(1)
        rises = values[each, best] > height
        self.x[rows[rises]] = np.concatenate([straight, bent], 1)[each, best][rises]
        self.height[rows] = np.maximum(values[each, best], height)
        served = np.where(rises, dampings[each, best % len(_DAMPINGS)], 64 * dampings[:, -1])
        self.damping[rows] = np.clip(served, 1e-8, 1e100)
        promised = ((gradient[:, None] @ axes)[:, 0] ** 2 / (abs(curvature) + 1e-8)).sum(1) / 2
        return self._ended(rows, promised)

    def run(self, target: Target) -> "Lanes":
        while self.going.any() and target.budget.allows_more():
            self.step(target)
        return self

    def _ended(self, rows: np.ndarray, promised: Vector) -> np.ndarray:
        self.age[rows] += 1
        height = self.height[rows]
        self.top = height.max(initial=self.top)
        is_due = self.age[rows] % _PATIENCE == 0
        needed = self.tolerance + _SHARE_OF_THE_GAP * np.maximum(self.top - height, 0)
        is_slow = is_due & (height - self.earlier[rows] < needed)
        self.earlier[rows[is_due]] = height[is_due]
        is_over = is_slow | (self.age[rows] > _MOST_STEPS) | (promised < self.tolerance / 20)
        self.going[rows[is_over]] = False
        return rows[is_over]


def _expanded(target: Target, x: Points) -> tuple[np.ndarray, ...]:
    """In units of the prior's spread, with the Jacobian of the weighted misses."""
    squares = target.least_squares
    assert squares is not None
    units = target.scale

    def parts(at: Linearisation) -> tuple[np.ndarray, ...]:
        weight = np.exp(-at.residuals.log_spread)
        weighted = at.miss_jacobian * weight[..., None] * units
        return *at.slope, squares.information(at), weighted, at.residuals.miss, weight

    height, gradient, information, *rest = target.run(squares.linearisation, x, parts)
    precision = target.with_the_prior(x, gradient, information)
    is_usable = abs(height) + abs(gradient).sum(1) + abs(precision).sum((1, 2)) < 1e80
    gradient[~is_usable] = precision[~is_usable] = 0
    height = np.where(is_usable, height, -np.inf)
    return height, gradient * units, precision * np.outer(units, units), *rest
