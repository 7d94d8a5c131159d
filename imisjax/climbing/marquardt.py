"""Levenberg-Marquardt in lanes, each of which can be given a new start when its climb ends.

A Jacobian costs many plain solves, so each is used for several trial steps: three dampings, each
with and without a correction for the valley's bend (Transtrum and Sethna, 2012).
"""

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.models.capabilities import Linearisation
from imisjax.numerics.gaussian import eigh

_DAMPINGS = np.array([1 / 8, 1, 8])
"""That are tried, as multiples of the last that served."""
_PATIENCE, _LONGEST = 5, 400
"""Steps between two looks at a climb's progress, and the most that it gets."""
_SHARE_OF_THE_GAP = 0.01
"""What a climb must gain between looks, as a share of its distance from the best."""
_LONGEST_STEP = 0.8
"""In units of the prior's spread."""


class Lanes:
    """A climb ends when it gains less than about `tolerance` between two looks.

    One that starts `near_a_top` starts with little damping. Damped steps along a flat direction
    gain less than the solver's noise, so the damping would never come down.
    """

    def __init__(
        self, target: Target, x: Points, tolerance: float = 0.02, near_a_top: bool = False
    ) -> None:
        self._near_a_top = near_a_top
        self.target, self.tolerance, self.x = target, tolerance, x.copy()
        self.height, self.earlier, self.damping = np.zeros((3, len(x)))
        self.age, self.going = np.zeros(len(x), int), np.ones(len(x), bool)
        self.fill(np.arange(len(x)), x)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All that changes as the climbs go on."""
        names = "x", "height", "earlier", "damping", "age", "going"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def going_on(cls, target: Target, arrays: dict[str, np.ndarray]) -> "Lanes":
        lanes = cls(target, arrays["x"])
        vars(lanes).update(arrays)
        return lanes

    def fill(self, rows: np.ndarray, x: Points) -> None:
        self.x[rows], self.age[rows], self.going[rows] = x, 0, True
        self.height[rows] = self.earlier[rows] = -np.inf

    def step(self, top: float) -> np.ndarray:
        """Returns the lanes whose climbs have ended. One that is far below `top` ends sooner."""
        rows = np.flatnonzero(self.going)
        height, gradient, precision, weighted, miss, weight = self._expanded(self.x[rows])
        if self.target.budget.refused and not self.target.budget.left():
            return rows[:0]
        is_new = self.age[rows] == 0
        first = 10 * self.tolerance if self._near_a_top else 1 + np.linalg.norm(gradient, axis=1)
        damping = np.where(is_new, first, self.damping[rows])
        dampings = damping[:, None] * _DAMPINGS
        curvature, axes = eigh(precision)
        divisors = abs(curvature)[:, None] + dampings[..., None]
        steps = (gradient[:, None] @ axes / divisors) @ axes.mT
        steps /= np.maximum(abs(steps).max(2, keepdims=True) / _LONGEST_STEP, 1)

        straight = self._trials(rows, steps, height)
        values, misses = self.target.with_misses(straight.reshape(-1, straight.shape[2]))
        bend = (misses.reshape(*dampings.shape, -1) - miss[:, None]) * weight[:, None]
        steps -= ((bend - steps @ weighted.mT) @ weighted @ axes / divisors) @ axes.mT
        bent = self._trials(rows, np.where(abs(steps) < 2 * _LONGEST_STEP, steps, np.nan), height)
        further = self.target.log_posterior(bent.reshape(-1, bent.shape[2]))

        values = np.hstack([values.reshape(dampings.shape), further.reshape(dampings.shape)])
        each, best = np.arange(len(rows)), values.argmax(1)
        rises = values[each, best] > height
        self.x[rows[rises]] = np.concatenate([straight, bent], 1)[each, best][rises]
        self.height[rows] = np.maximum(values[each, best], height)
        served = np.where(rises, dampings[each, best % len(_DAMPINGS)], 64 * dampings[:, -1])
        self.damping[rows] = np.clip(served, 1e-8, 1e100)
        promised = ((gradient[:, None] @ axes)[:, 0] ** 2 / (abs(curvature) + 1e-8)).sum(1) / 2
        return self._ended(rows, promised, top)

    def run(self, top: float = -np.inf) -> "Lanes":
        while self.going.any() and self.target.budget.allows_more():
            self.step(top)
        return self

    def _ended(self, rows: np.ndarray, promised: Vector, top: float) -> np.ndarray:
        self.age[rows] += 1
        height, is_due = self.height[rows], self.age[rows] % _PATIENCE == 0
        needed = self.tolerance + _SHARE_OF_THE_GAP * np.maximum(top - height, 0)
        is_slow = is_due & (height - self.earlier[rows] < needed)
        self.earlier[rows[is_due]] = height[is_due]
        over = is_slow | (self.age[rows] > _LONGEST) | (promised < self.tolerance / 20)
        self.going[rows[over]] = False
        return rows[over]

    def _trials(self, rows: np.ndarray, steps: np.ndarray, height: Vector) -> np.ndarray:
        x = self.x[rows, None] + steps * self.target.scale * self.target.continuous
        return np.where(np.isfinite(height)[:, None, None], x, np.nan)

    def _expanded(self, x: Points) -> tuple[np.ndarray, ...]:
        """In units of the prior's spread, with the Jacobian of the weighted misses."""
        target, squares = self.target, self.target.least_squares
        assert squares is not None
        units = target.scale * target.continuous

        def parts(at: Linearisation) -> tuple[np.ndarray, ...]:
            weight = np.exp(-at.residuals.log_spread)
            weighted = at.miss_jacobian * weight[..., None] * units
            return *at.slope, squares.information(at), weighted, at.residuals.miss, weight

        height, gradient, information, *rest = target.run(squares.linearisation, x, parts)
        precision = target.with_the_prior(x, gradient, information)
        usable = abs(height) + abs(gradient).sum(1) + abs(precision).sum((1, 2)) < 1e80
        gradient[~usable], precision[~usable] = 0, 0
        height = np.where(usable, height, -np.inf)
        return height, gradient * units, precision * np.outer(units, units), *rest
