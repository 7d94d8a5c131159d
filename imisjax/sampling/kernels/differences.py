"""Symmetric steps, which need nothing of the model but its value."""

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels.base import Chains, Kernel, Scene

_WHOLE = 0.1
"""The share of differences that are taken whole, which is what carries a point to another mode."""


class Differences(Kernel):
    """By a multiple of the difference of two earlier draws (ter Braak and Vrugt, 2008)."""

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        rng = scene.rng
        n = len(beta)
        one, other = scene.pool[rng.integers(len(scene.pool), size=(2, n))]
        factor = np.where(rng.random(n) < _WHOLE, 1, size * rng.lognormal(0, 1, n))
        step = factor[:, None] * (one - other)
        step = np.where(scene.target.continuous, step, np.round(step))
        return scene.accept(chains, scene.evaluate(chains.x + step), beta, np.zeros(n))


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
