"""Hamiltonian Monte Carlo at the posterior's level, with each whole trajectory in one program.

The mass matrix is the inverse of the pool's covariance. Where a ridge is thin the leaps are short
and many, and they follow it round corners that no one component of the reference does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.target import Vector, finite
from imisjax.models.capabilities import Program
from imisjax.sampling.kernels.base import GRADIENT, Chains, Kernel, Scene, work_of
from imisjax.tracing.traced import array_shape

_LENGTH = 1.5
"""Of a trajectory, in standard deviations. A normal's is a fresh draw after pi / 2."""
_MOST_LEAPS = 512


class Trajectories(Kernel):
    acceptance = 0.7
    only_at_the_posterior = True

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        target = scene.target
        rng = scene.rng
        n, d = chains.x.shape
        n_leaps = int(np.clip(_LENGTH / size[0] * rng.uniform(0.5, 1.5), 1, _MOST_LEAPS))
        if target.budget.spend(wanted := n * (n_leaps + 1)) < wanted:
            return np.zeros(n)
        scene.work += work_of(target, n) + wanted * (GRADIENT * target.model.cost + d * (d + 100))

        slope = target.program(target.model.reverse_gradient)
        root = scene.root_of_the_pool
        widths = array_shape(d), array_shape(root.shape[1]), array_shape()
        shared = slope.attempts[0], root, np.int32(n_leaps)
        program = Program(_leaping(slope.function), (shared,), widths, n, "small")
        momentum = rng.standard_normal((n, root.shape[1]))
        step = size * rng.lognormal(0, 0.5, n)
        x, value, arriving = Runner(program)(chains.x, momentum, step)[0]
        new = scene.place(x, finite(value))
        return scene.accept(chains, new, beta, (momentum**2 - arriving**2).sum(1) / 2)


@functools.lru_cache(maxsize=16)
def _leaping(slope: Callable[..., Any]) -> Callable[..., Any]:
    def trajectory(shared: Any, x: jax.Array, momentum: jax.Array, step: jax.Array) -> Any:
        model, root, n_leaps = shared

        def leap(i: jax.Array, carry: Any) -> Any:
            x = carry[0] + (i > 0) * step * (root @ carry[2])
            value, gradient = slope(model, x)[0]
            force = jnp.where(abs(gradient) < 1e30, gradient, 0) @ root
            return x, value, carry[2] + jnp.where((i > 0) & (i < n_leaps), step, step / 2) * force

        return jax.lax.fori_loop(0, n_leaps + 1, leap, (x, step, momentum)), False

    return trajectory
