"""What a population's surrogate misses, as a quadratic that is fitted to the gains of moves."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Vector

_REACH = 4.0
"""Standard deviations, beyond which it levels off."""
_RIDGE = 20.0
"""Moves' worth of belief that a slope is right already. A bend has more, in many dimensions."""
_MOST_DIMENSIONS = 64
"""Beyond this there are too many bends to fit."""


@dataclass(frozen=True)
class Correction:
    centre: Vector
    unit: Vector
    slope: Vector
    bend: Float[np.ndarray, "d d"]

    @classmethod
    def none(cls, x: Points, least_unit: Vector) -> "Correction":
        d = x.shape[1]
        return cls(x.mean(0), x.std(0) + least_unit, np.zeros(d), np.zeros((d, d)))

    def __call__(self, x: Points) -> Vector:
        z = self._scores(x)
        return z @ self.slope + ((z @ self.bend) * z).sum(1)

    def _scores(self, x: Points) -> Points:
        return _REACH * np.tanh((x - self.centre) / (_REACH * self.unit))

    def refitted(self, start: Points, end: Points, gain: Vector) -> "Correction":
        """`gain` is what each proposed move was found to add beyond the corrected surrogate."""
        d = len(self.centre)
        rows, columns = np.triu_indices(d if d <= _MOST_DIMENSIONS else 0)
        one = self._scores(start)
        other = self._scores(end)
        bends = other[:, rows] * other[:, columns] - one[:, rows] * one[:, columns]
        design = np.hstack([other - one, bends])
        # A far move's gain is noisier, and one that fails says only that it is low.
        typical = np.median(abs(gain)) + 0.1
        weights = 1 / (1 + (gain / (4 * typical)) ** 2)
        ridge = _RIDGE * typical**2 * np.r_[np.ones(d), np.full(len(rows), d)]
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ gain)
        bend = self.bend.copy()
        bend[rows, columns] += found[d:]
        return replace(self, slope=self.slope + found[:d], bend=bend)
