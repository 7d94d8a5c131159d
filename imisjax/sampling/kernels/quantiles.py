"""Crank-Nicolson moves in the quantiles of the reference's network, which bend as it does."""

import numpy as np
from scipy.special import ndtr, ndtri

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels.base import Chains, Kernel, Scene, work_of


class Quantiles(Kernel):
    """Each coordinate turns by an angle of its own, so some moves change only a few."""

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        flow = scene.reference.flow
        rng = scene.rng
        n, d = chains.x.shape
        assert flow is not None
        turn = np.minimum(size * rng.lognormal(0, 0.7, n) * rng.lognormal(0, 1, (d, n)), 1)
        angle = np.pi / 2 * np.stack([turn**2, turn], 1)  # Another logistic is a jump.
        z = ndtri(flow.locate(chains.y, rng))
        y = flow.place(ndtr(z * np.cos(angle) + rng.standard_normal(z.shape) * np.sin(angle)))
        scene.work += 2 * n * scene.reference.flow_cost + work_of(scene.target, 0) * d / 4
        scene.charge(n)
        new = scene.chains_at(scene.assess(y, of_the_flow=True))
        return scene.accept(chains, new, beta, chains.log_flow - new.log_flow)
