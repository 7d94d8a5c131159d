"""Coordinates in which a valley that is straight between a uniform prior's walls stays straight.

The sampler has such a parameter as a normal score, which bends everything. Here it is on its own
scale, but for a rounded shoulder at each wall, beyond which the prior falls off exponentially.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri

from imisjax.evaluation.target import Points

_WALL = 5 / 3
"""From the middle, so that the prior's spread is about 1, as a normal score's is."""
_SHOULDER = 0.05
"""As a share of the way from wall to wall."""


@dataclass(frozen=True)
class Straightening:
    """Each map is odd, and is worked out for the lower half, where a tail keeps its digits."""

    boxed: np.ndarray

    def straight(self, x: Points) -> Points:
        share = ndtr(-abs(x))
        near = np.log(-np.expm1(-share / _SHOULDER))
        far = np.log(-np.expm1((share - 1) / _SHOULDER))
        depth = share + _SHOULDER * (near - far)
        return np.where(self.boxed, np.sign(x) * _WALL * (1 - 2 * depth), x)

    def scores(self, u: Points) -> Points:
        """The inverse of `straight`."""
        near, far = _depths(u)
        share = _SHOULDER * (np.logaddexp(0, near) - np.logaddexp(0, far))
        return np.where(self.boxed, -np.sign(u) * ndtri(share), u)

    def slopes(self, u: Points, x: Points) -> tuple[Points, Points]:
        """Of the scores `x` by `u`; and the slope of the log of that."""
        near, far = map(expit, _depths(u))
        slope = (near - far) / (2 * _WALL) * np.sqrt(2 * np.pi) * np.exp(x**2 / 2)
        of_log = x * slope - np.sign(u) * (1 - near - far) / (2 * _WALL * _SHOULDER)
        return np.where(self.boxed, slope, 1), np.where(self.boxed, of_log, 0)


def _depths(u: Points) -> tuple[Points, Points]:
    """In shoulders: inside the nearer wall, and beyond the farther."""
    near = (1 - abs(u) / _WALL) / (2 * _SHOULDER)
    return near, near - 1 / _SHOULDER
