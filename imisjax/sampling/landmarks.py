"""The posterior in the coordinates of a flow's network, and points at which it is known."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.rows import Rows
from imisjax.sampling.flow import inward, log_volume, outward
from imisjax.sampling.tempering import Pool
from imisjax.sampling.whitening import Whitening

_FROM_A_POOL = 3000
"""Draws of an ODE's chains. They move seldom, so more would be copies."""


@dataclass(frozen=True)
class Landmarks(Rows):
    """Where the network is to be as high as the posterior. They need not be draws of anything."""

    x: Points
    log_posterior: Vector
    y: Points
    height: Vector
    """These two are in the network's coordinates."""


@dataclass(frozen=True)
class View:
    target: Target
    boxed: np.ndarray
    whitening: Whitening | None = None

    def height(self, y: Points) -> Vector:
        points = outward(y, self.boxed)
        if self.whitening is None:
            return self.target.log_posterior(points) - log_volume(points, self.boxed)
        white = self.whitening(self.target, points, are_white=True)
        return white.assessed.log_posterior - white.log_volume - log_volume(points, self.boxed)

    def at(self, x: Points, log_posterior: Vector | None = None) -> Landmarks:
        if self.whitening:
            white = self.whitening(self.target, x)
            points = white.y
            log_posterior = white.assessed.log_posterior
            height = log_posterior - white.log_volume
        else:
            points = x
            log_posterior = self.target.log_posterior(x) if log_posterior is None else log_posterior
            height = log_posterior
        height = height - log_volume(points, self.boxed)
        return Landmarks(x, log_posterior, inward(points, self.boxed), height)

    def of_a_pool(self, pool: Pool, rng: np.random.Generator) -> Landmarks:
        if not self.target.least_squares:
            return self.at(pool.x, pool.log_posterior)
        rows = rng.permutation(np.unique(pool.log_posterior, return_index=True)[1])[:_FROM_A_POOL]
        return self.at(pool.x[rows], pool.log_posterior[rows])
