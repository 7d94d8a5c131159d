"""Symmetric steps, which need nothing of the model but its value."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels.base import Chains, Kernel, Scene

_WHOLE = 0.1
"""The share of differences that are taken whole, which is what carries a point to another mode."""
_FEW = 1.5


@dataclass(frozen=True)
class Differences(Kernel):
    """By a multiple of the difference of two earlier draws (ter Braak and Vrugt, 2008).

    In all coordinates, or in one or two. They are the reference's, where a sheet is flattest.
    """

    in_all: bool

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        rng = scene.rng
        reference = scene.reference
        n, d = chains.x.shape
        one, other = scene.charted_pool[rng.integers(len(scene.pool), size=(2, n))]
        factor = np.where(rng.random(n) < _WHOLE, 1, size * rng.lognormal(0, 1, n))
        step = factor[:, None] * (one - other)
        if not self.in_all:
            order = rng.random((n, d))
            step *= order <= np.maximum(_FEW / d, order.min(1, keepdims=True))
        step[:, : scene.target.n_integers] = np.round(step[:, : scene.target.n_integers])
        x = reference.outward(reference.inward(chains.x) + step)
        log_odds = reference.log_volume(chains.x) - reference.log_volume(x)
        return scene.accept(chains, scene.evaluate(x), beta, log_odds)


class IntegerSteps(Kernel):
    """One integer moves by a little, to values that the pool may never have seen."""

    largest = 100.0

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        rng = scene.rng
        n = len(beta)
        x = chains.x.copy()
        step = rng.choice([-1, 1], n) * rng.geometric(1 / (1 + size))
        x[np.arange(n), rng.integers(scene.target.n_integers, size=n)] += step
        return scene.accept(chains, scene.evaluate(x), beta, np.zeros(n))
