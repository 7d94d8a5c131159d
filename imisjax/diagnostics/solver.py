"""Check the solver on the answer: solve some of its points again, far more exactly."""

import numpy as np

from imisjax.evaluation.likelihood import Likelihood, Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.results.weights import log_evidence, resample

_POINTS = 32
_TOLERATED = 0.03
"""The change in the weights, as a share of their sum: well within the 0.1 that we call right."""
_GROSS = 0.3
"""The same for the few points taken regardless of weight, which measure it only roughly."""
_NO_WEIGHT, _SOME_WEIGHT = -8.0, -2.0
"""Logs of multiples of the mean weight."""


def solver_error(target: Target, particles: Particles, rng: np.random.Generator) -> str | None:
    """What is wrong, if the log likelihood moves enough to matter."""
    if not np.isfinite(particles.log_weights).any() or (finer := target.model.refined()) is None:
        return None
    # Where the solver missed a pulse, the weights are low, so those points are looked at too.
    solved = np.flatnonzero(np.isfinite(particles.log_posterior))
    rows = np.r_[resample(particles.log_weights, _POINTS, rng), rng.choice(solved, _POINTS)]
    # And where it goes grossly wrong, the proposal expected weight and found none.
    log_weights = particles.log_weights  # As logs of multiples of their mean:
    relative = log_weights - log_evidence(log_weights)[0] + np.log(len(solved))
    void = solved[relative[solved] < _NO_WEIGHT]
    rows = np.r_[rows, void[np.argsort(-particles.log_cover[void], kind="stable")[:_POINTS]]]
    values = target.constrain(particles.x[rows])[0]
    exact, status = Likelihood(finer)(values, np.zeros((len(rows), 2)))
    change = np.where(status == Status.OUT_OF_STEPS, 0, exact - particles.log_likelihood[rows])
    typical, gain, before = change[:_POINTS], change[_POINTS:], relative[rows[_POINTS:]]
    moved = abs(np.exp(np.minimum(before + gain, 50)) - np.exp(before))[:_POINTS].mean()
    revived = ((before + gain)[_POINTS:] > _SOME_WEIGHT).any()
    if np.minimum(abs(typical), 1).mean() <= _TOLERATED and moved <= _GROSS and not revived:
        return None
    largest = max(abs(typical).max(), abs(gain[before + np.maximum(gain, 0) > -3]).max(initial=0))
    return (
        "The solver is not exact enough here: with a far tighter tolerance and shorter steps, the "
        f"log likelihood of the posterior's draws moves by up to {largest:.2g}. Lower rtol, and "
        "declare switches= at any brief input."
    )
