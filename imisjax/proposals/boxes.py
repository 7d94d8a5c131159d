"""The posterior in the prior's own box, for parameters that are uniform on some scale.

Normal scores make a flat direction easy, but they bend a sheet that is flat in the box, such as
one along which a product of rates is constant. So moves may be made in either, whichever fits.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.proposals.mixture import Mixture

_TIED = 4.0
"""The factor by which knowing the others must shrink a coordinate's variance, on a sheet."""


def on_a_sheet(target: Target, mixture: Mixture) -> np.ndarray:
    """The flat coordinates that, within the components, are closely tied to others."""
    inflation = (mixture.factors**2).sum(2) * (np.linalg.inv(mixture.factors) ** 2).sum(1)
    return target.layout.marked("flat") & (mixture.shares @ np.log(inflation) > np.log(_TIED))


class Boxed(Target):
    """`target`, with the `chosen` flat coordinates as shares of the way from wall to wall."""

    has_cheap_gradient = False
    """Gradient moves would run into the walls."""

    def __init__(self, target: Target, chosen: np.ndarray) -> None:
        shared = (
            "likelihood",
            "model",
            "layout",
            "budget",
            "dimension",
            "n_integers",
            "noisy",
            "_effort",
        )
        vars(self).update({name: getattr(target, name) for name in shared})
        self.target, self.flat = target, chosen

    @property
    def n_failed(self) -> int:
        return self.target.n_failed

    @n_failed.setter
    def n_failed(self, count: int) -> None:
        self.target.n_failed = count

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

    def draw_prior(self, rng: np.random.Generator, n: int) -> Points:
        return self.inward(self.target.draw_prior(rng, n))

    def constrain(self, x: Points) -> tuple[Any, Vector, Vector]:
        scores, log_volume = self.outward(x)
        values, log_prior, log_jacobian = self.target.constrain(scores)
        inside = log_prior > -np.inf
        return values, np.where(inside, log_prior - log_volume, -np.inf), log_jacobian - log_volume
