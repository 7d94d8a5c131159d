"""Each kernel starts from exact draws of a tempered target, and must leave them exact."""

from dataclasses import replace

import numpy as np
import pytest

from imisjax.sampling import training
from imisjax.sampling.kernels import kernels_for
from imisjax.tuning import Tuning
from tests.sampling.test_kernels import (
    N,
    assert_moved_and_exact,
    bent,
    bent_ode,
    exact_draws,
    scene_of,
)


@pytest.mark.parametrize(
    ("model", "name", "beta", "size"),
    [
        (bent, "differences", 0.7, 0.4),
        (bent, "integer steps", 0.7, 0.5),
        (bent, "crank-nicolson", 0.7, 0.6),
        (bent, "hamiltonian", 0.7, 0.25),
        (bent, "trajectories", 1.0, 0.2),
        (bent_ode, "manifold", 1.0, 1.0),
        (bent_ode, "quantiles", 0.7, 0.4),
    ],
)
def test_a_kernel_moves_and_keeps_its_target(model, name, beta, size):
    scene = scene_of(model(), np.random.default_rng(0))
    if has_flow := name == "quantiles":
        plain = replace(scene.target, tuning=Tuning(whitening=False))
        network, _ = training.untrained(plain, 0.7 * scene.pool, scene.rng)
        scene.reference = replace(scene.reference, flow=network)
    start, other = exact_draws(scene, beta, N), exact_draws(scene, beta, N)
    chains, kernel = scene.evaluate(start.copy()), kernels_for(scene.target, has_flow)[name]
    with np.errstate(all="ignore"):
        for _ in range(1 if name == "manifold" else 15):
            kernel(scene, chains, np.full(N, beta), np.full(N, size))
    assert_moved_and_exact(scene, chains, start, other)
