"""The posterior in the prior's own box, for parameters that are uniform on some scale.

Normal scores make a flat direction easy, but they bend a sheet that is flat in the box, such as
one along which a product of rates is constant. So moves may be made in either, whichever fits.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from imisjax.evaluation.coordinates import Coordinates, Placement
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.mixture import Mixture

_TIED = 4.0
"""The factor by which knowing the others must shrink a coordinate's variance, on a sheet."""


def on_a_sheet(target: Target, mixture: Mixture) -> np.ndarray:
    """The flat coordinates that, within the components, are closely tied to others."""
    inflation = (mixture.factors**2).sum(2) * (np.linalg.inv(mixture.factors) ** 2).sum(1)
    return target.layout.marked("flat") & (mixture.shares @ np.log(inflation) > np.log(_TIED))


def in_the_box(target: Target, chosen: np.ndarray) -> Target:
    return replace(target, coordinates=Boxed(target.coordinates, chosen))


class Boxed(Coordinates):
    """`scores`, with the `chosen` flat coordinates as shares of the way from wall to wall."""

    def __init__(self, scores: Coordinates, chosen: np.ndarray) -> None:
        self.scores, self.layout, self.flat = scores, scores.layout, chosen

    def to_own(self, x: Points) -> Points:
        return self.outward(x)[0]

    def slope_from_own(self, x: Points, value: Vector, gradient: Points) -> tuple[Vector, Points]:
        scores, log_volume = self.outward(x)
        in_box = (gradient + scores) * np.exp(scores**2 / 2) * np.sqrt(2 * np.pi)
        return value - log_volume, np.where(self.flat, in_box, gradient)

    def inward(self, x: Points) -> Points:
        return np.where(self.flat, ndtr(x), x)

    def outward(self, u: Points) -> tuple[Points, Vector]:
        """The normal scores, NaN beyond a wall, and the log of the volume that `inward` gives."""
        x = np.where(self.flat, ndtri(u), u)
        return x, self.log_volume(x)

    def log_volume(self, x: Points) -> Vector:
        return -0.5 * (x[:, self.flat] ** 2 + np.log(2 * np.pi)).sum(1)

    def mixture_inward(self, mixture: Mixture) -> Mixture:
        """Each component, carried over by the slope at its mean."""
        slopes = np.where(
            self.flat, np.exp(-0.5 * np.minimum(mixture.means**2, 9)) / np.sqrt(2 * np.pi), 1
        )
        return replace(
            mixture, means=self.inward(mixture.means), factors=slopes[..., None] * mixture.factors
        )

    def mixture_outward(self, mixture: Mixture) -> Mixture:
        means = np.where(self.flat, ndtri(np.clip(mixture.means, 0.01, 0.99)), mixture.means)
        slopes = np.where(self.flat, np.exp(0.5 * np.minimum(means**2, 9)) * np.sqrt(2 * np.pi), 1)
        return replace(mixture, means=means, factors=slopes[..., None] * mixture.factors)

    def draw(self, rng: np.random.Generator, n: int) -> Points:
        return self.inward(self.scores.draw(rng, n))

    def constrain(self, x: Points) -> Placement:
        scores, log_volume = self.outward(x)
        values, log_prior, log_jacobian = self.scores.constrain(scores)
        inside = log_prior > -np.inf
        log_prior = np.where(inside, log_prior - log_volume, -np.inf)
        return Placement(values, log_prior, log_jacobian - log_volume)
