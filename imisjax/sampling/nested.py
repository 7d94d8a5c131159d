"""A population's evidence, by importance sampling from what its chains have shown.

Points come from a mixture, and each subject's effects from its guide, so the weights are unbiased
(Tran and others, 2013). In many dimensions no mixture is near enough. So each point is first
annealed toward the surrogate (Neal, 2001), which takes no solve.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.subjects.integral import Integral
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.weights import effective_sample_size, normalise
from imisjax.sampling.gibbs import OnTheSurrogate, Walkers, kernels_of

_IN_A_PIECE = 32
_MOST_STEPS = 2000
_LAST_BETA = 0.85
"""Short of the surrogate, which may be too narrow."""
_TURN = 0.6
"""The size of a step while annealing."""


@dataclass(frozen=True)
class Weighed:
    x: Points
    log_weights: Vector
    """Their mean is the evidence."""
    variances: Vector
    """Of each subject's log likelihood, for one draw of its effects."""

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, other: "Weighed") -> "Weighed":
        share = len(other) / max(len(self) + len(other), 1)
        variances = (1 - share) * self.variances + share * other.variances
        log_weights = np.r_[self.log_weights, other.log_weights]
        return Weighed(np.r_[self.x, other.x], log_weights, variances)

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(max(len(self), 1)))

    @property
    def error(self) -> float:
        ess = effective_sample_size(self.log_weights)
        return float(np.sqrt(max(1 / ess - 1 / len(self), 0))) if ess > 1 else np.inf


def weighed(
    target: Target, walkers: Walkers, n: int, n_draws: int, rng: np.random.Generator
) -> Weighed:
    """`n` points, with `n_draws` of each subject's effects. A limit may leave fewer."""
    x, log_weights, height = _annealed(target, walkers, n, rng)
    joint = target.likelihood.integral.joint
    integral = Integral(joint, (walkers.guide,), n_draws)
    typical = normalise(log_weights)
    variances = np.zeros(joint.n_subjects)
    done = 0
    while done < n and (size := target.budget.spend(min(n - done, _IN_A_PIECE))):
        rows = done + np.flatnonzero(np.isfinite(log_weights[done : done + size]))
        values, log_prior, _ = target.constrain(x[rows])
        found = integral.estimates(values, new_seeds(rng, len(rows)), x[rows])
        log_weights[rows] += log_prior + found.log_likelihood.sum(1) - height[rows]
        variances += typical[rows] @ (n_draws / np.maximum(found.n_effective, 1) - 1)
        done += size
    return Weighed(x[:done], log_weights[:done], variances / (typical[:done].sum() + 1e-300))


def _annealed(
    target: Target, walkers: Walkers, n: int, rng: np.random.Generator
) -> tuple[Points, Vector, Vector]:
    """Points, their log weights for the last level, and its log density there."""
    scene = OnTheSurrogate(target, walkers.reference, walkers.pool, rng, 0.0, walkers)
    trial = scene.evaluate(walkers.reference.mixture.draw(200, rng)).log_w
    middle, high = np.quantile(np.maximum(trial, -1e100), [0.5, 0.84])
    n_steps = int(min(((high - middle) ** 2 + 0.5) * target.dimension / 2, _MOST_STEPS))

    chains = scene.evaluate(walkers.reference.mixture.draw(n, rng))
    rise = _LAST_BETA / (n_steps + 1)
    log_weights = rise * chains.log_w
    kernels = itertools.cycle(kernels_of(target).values())
    for step in range(1, n_steps + 1):
        if target.budget.has_time():
            next(kernels)(scene, chains, np.full(n, step * rise), np.full(n, _TURN))
        log_weights += rise * chains.log_w
    return chains.x, log_weights, chains.log_tempered(np.full(n, _LAST_BETA))
