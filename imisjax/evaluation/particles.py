"""Evaluated draws and their importance weights."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.target import Assessment, Points, Target, Vector
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.rows import Rows


@dataclass(frozen=True)
class Particles(Rows):
    x: Points
    log_prior: Vector
    log_likelihood: Vector
    status: np.ndarray
    log_cover: Vector
    """The log of the sum, over all proposals so far, of draws made times density here."""

    @classmethod
    def from_prior(cls, x: Points, assessed: Assessment) -> "Particles":
        return cls(x, *assessed, np.log(len(x)) + assessed.log_prior)

    @classmethod
    def of(
        cls, target: Target, x: Points, log_posterior: Vector, status: np.ndarray
    ) -> "Particles":
        """Points whose values are known, with `log_cover` yet to be set."""
        log_prior = target.constrain(x)[1]
        possible = np.isfinite(log_posterior)
        fit = np.subtract(log_posterior, log_prior, out=np.full(len(x), -np.inf), where=possible)
        return cls(x, log_prior, fit, status, np.zeros(len(x)))

    @classmethod
    def evaluate(cls, target: Target, x: Points, rng: np.random.Generator) -> "Particles":
        """As many leading rows of `x` as the budget allows, with `log_cover` yet to be set."""
        assessed = target.assess(x, new_seeds(rng, len(x)))
        refused = assessed.status == Status.OVER_BUDGET
        n = refused.argmax() if refused.any() else len(x)
        return cls(x, *assessed, np.full(len(x), -np.inf))[:n]

    def covered_by(self, log_cover: Vector) -> "Particles":
        """With one more term in the running sum."""
        return replace(self, log_cover=np.logaddexp(self.log_cover, log_cover))

    @property
    def log_posterior(self) -> Vector:
        return self.log_prior + self.log_likelihood

    @property
    def log_weights(self) -> Vector:
        """Unnormalised: they sum to the estimate of the evidence."""
        value = self.log_posterior
        return value - np.where(value > -np.inf, self.log_cover, 0)

    @property
    def failed(self) -> np.ndarray:
        return (self.status == Status.FAILED) | (self.status == Status.OUT_OF_STEPS)
