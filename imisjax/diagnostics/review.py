"""Every check of a finished sample, in the order in which a user reads them."""

from typing import NamedTuple

import numpy as np

from imisjax.diagnostics import warnings
from imisjax.diagnostics.failures import failures
from imisjax.diagnostics.modes import Basins
from imisjax.diagnostics.solver import cut_by_max_steps
from imisjax.evaluation.blocks import run
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target


class Review(NamedTuple):
    serious: list[str]
    """What counts against convergence."""
    remarks: list[str]


def review(
    target: Target,
    particles: Particles,
    sample: np.ndarray,
    basins: Basins,
    tried: Particles,
    prior_draws: Particles,
    is_doubted: bool,
    rng: np.random.Generator,
) -> Review:
    """`sample` holds equally weighted rows of `particles`. `tried` includes the failed draws."""
    draws = particles.x[sample]
    model = target.model
    serious, remarks = failures(target, tried, draws, prior_draws, basins.mixture)
    if not (serious or is_doubted):
        serious = cut_by_max_steps(target, particles, rng)
    serious += warnings.single_precision(particles.log_posterior[sample[0]])
    serious += warnings.lost_prior_mass(target, draws)

    best = target.constrain(particles.x[[particles.log_posterior.argmax()]]).values[0]
    serious += model.doubts_at(best, run)
    remarks += model.remarks
    remarks += warnings.simulation_noise(target, draws, rng)
    remarks += warnings.prior_conflict(target, draws)
    remarks += warnings.unidentified(target, draws[basins.of_particle[sample] == 0])
    return Review(serious, remarks)
