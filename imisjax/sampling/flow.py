"""A normalising flow: a network's density over the sampler's coordinates.

A parameter that is uniform on some scale has normal scores as its coordinate. Those bend a sheet
that is flat between the prior's walls, so the network takes such a parameter on its own scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from imisjax.numerics.mixture import Points, Vector
from imisjax.numerics.network import Network, Uniforms


@dataclass(frozen=True)
class Flow:
    network: Network
    boxed: np.ndarray
    """The coordinates that the network takes as shares of the way from wall to wall."""
    is_whitened: bool = False
    """Whether its points have their inner coordinates whitened."""

    def log_density(self, x: Points) -> Vector:
        return self.network.log_density(inward(x, self.boxed)) + log_volume(x, self.boxed)

    def place(self, uniforms: Uniforms) -> Points:
        return outward(self.network.place(uniforms), self.boxed)

    def locate(self, x: Points, rng: np.random.Generator) -> Uniforms:
        return self.network.locate(inward(x, self.boxed), rng)

    def draw(self, n: int, rng: np.random.Generator) -> Points:
        return self.place(rng.random((len(self.boxed), 2, n)))


def inward(x: Points, boxed: np.ndarray) -> Points:
    y = x.copy()
    y[:, boxed] = ndtr(x[:, boxed])
    return y


def outward(y: Points, boxed: np.ndarray) -> Points:
    """NaN beyond a wall."""
    x = y.copy()
    x[:, boxed] = ndtri(y[:, boxed])
    return x


def log_volume(x: Points, boxed: np.ndarray) -> Vector:
    """Of `inward`."""
    return -0.5 * (x[:, boxed] ** 2 + np.log(2 * np.pi)).sum(1)
