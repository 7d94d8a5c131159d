"""What a kernel is, what it moves, and what it may use."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.chains import bulk_limits
from imisjax.numerics.keys import new_seeds
from imisjax.sampling.reference import Reference
from imisjax.sampling.straightening import Straightening
from imisjax.sampling.whitening import Whitened, Whitening, cost_of_whitening

GRADIENT = 3
"""Likelihoods that one gradient costs."""
_CALL = 6e5
"""What a call costs whatever its size, in the operations that a model's `cost` counts."""
_CALLS_OF_A_FIT = 30
"""What the steps that whiten a batch cost, whatever its size."""


class Chains(NamedTuple):
    """A row for each chain. Kernels change the arrays in place."""

    x: Points
    y: Points
    """The same, as q's flow sees it."""
    log_posterior: Vector
    """For a random likelihood, the estimate that the point was accepted with."""
    log_q: Vector
    log_flow: Vector
    """The density of q's network."""
    log_owned: Float[np.ndarray, "n components"]
    """Each component's part of q's mixture at the point."""

    @property
    def log_w(self) -> Vector:
        return np.where(self.log_posterior > -np.inf, self.log_posterior - self.log_q, -np.inf)

    def log_tempered(self, beta: Vector) -> Vector:
        return self.log_q + beta * self.log_w

    def components(self, rng: np.random.Generator) -> np.ndarray:
        """One for each chain, drawn by its part of q there."""
        owned = np.exp(np.maximum(self.log_owned, -100.0)).cumsum(1)
        return (owned < owned[:, -1:] * rng.random((len(owned), 1))).sum(1)

    def at(self, rows: slice | np.ndarray) -> "Chains":
        return Chains(*(part[rows] for part in self))

    def take(self, new: "Chains", taken: np.ndarray) -> None:
        for part, proposed in zip(self, new, strict=True):
            part[taken] = proposed[taken]


@dataclass
class Scene:
    """All that stays fixed through a round, and the count of the work done in it."""

    target: Target
    reference: Reference
    pool: Points
    """Draws of earlier rounds."""
    rng: np.random.Generator
    work: float = 0.0

    @cached_property
    def root_of_the_pool(self) -> np.ndarray:
        """Its columns move the real coordinates as they vary when the integers are held."""
        normal = Reference.normal(self.pool, self.target).mixture
        return normal.factors[0, :, normal.n_integers :]

    @cached_property
    def straightening(self) -> Straightening:
        return Straightening(self.target.layout.marked("flat"))

    @cached_property
    def straight_spread(self) -> Vector:
        """Of the pool, in each straightened coordinate. A first pool is drawn from a reference,
        whose heavy tails would straighten to infinity."""
        bulk = self.pool.clip(*bulk_limits(self.pool))
        return self.straightening.straight(bulk).std(0) + 1e-9 * self.target.scale

    @cached_property
    def rough(self) -> Target:
        return self.target.roughly(self.pool)

    @cached_property
    def whitening(self) -> Whitening | None:
        flow = self.reference.flow
        return Whitening.of(self.target, self.pool) if flow and flow.is_whitened else None

    def evaluate(self, x: Points) -> Chains:
        self.charge(len(x))
        return self.chains_at(self.assess(x))

    def assess(self, points: Points, of_the_flow: Any = False) -> Whitened:
        """Those `of_the_flow` are in its coordinates. The caller charges for the solves."""
        if self.whitening is None:
            assessed = self.target.assess(points, new_seeds(self.rng, len(points)))
            return Whitened(points, points, np.zeros(len(points)), assessed)
        self.work += _CALLS_OF_A_FIT * _CALL + len(points) * cost_of_whitening(self.target)
        return self.whitening(self.target, points, of_the_flow)

    def chains_at(self, at: Whitened) -> Chains:
        return self._chains(at.x, at.y, at.log_volume, at.assessed.log_posterior)

    def place(self, x: Points, log_posterior: Vector) -> Chains:
        """At points whose posterior is known."""
        if self.whitening:
            return self.evaluate(x)._replace(log_posterior=log_posterior)
        return self._chains(x, x, 0.0, log_posterior)

    def _chains(self, x: Points, y: Points, log_volume: Any, log_posterior: Vector) -> Chains:
        flow = self.reference.flow
        densities = self.reference.log_densities(x, flow and flow.log_density(y) + log_volume)
        log_q, log_flow, log_owned = (
            np.where(log_posterior > -np.inf, own, 0) for own in densities
        )
        self.work += log_owned.size * (x.shape[1] + 10) ** 2 / 2
        self.work += len(x) * self.reference.flow_cost
        return Chains(x, y.copy(), log_posterior, log_q, log_flow, log_owned.T.copy())

    def charge(self, n: int, passes: float = 1) -> None:
        self.work += work_of(self.target, n, passes)

    def accept(self, chains: Chains, new: Chains, beta: Vector, log_odds: Vector) -> np.ndarray:
        """Metropolis's test. `log_odds` is what the proposal adds to the ratio of densities."""
        gain = new.log_tempered(beta) - chains.log_tempered(beta) + log_odds
        chains.take(new, taken := -self.rng.standard_exponential(len(gain)) < gain)
        return taken


def work_of(target: Target, n: int, passes: float = 1) -> float:
    """Work is counted and never timed, so that a seed fixes the draws on any machine."""
    return _CALL + n * (passes * target.model.cost + 300 * target.dimension)


class Kernel(ABC):
    acceptance: ClassVar[float] = 0.28
    """What its size is tuned to."""
    largest: ClassVar[float] = 1.5
    only_at_the_posterior: ClassVar[bool] = False
    claim: ClassVar[float] = 0.0
    """Its least share of the work where the reference is of no help."""

    @abstractmethod
    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        """Move each chain, at its own beta and by its own size. Returns the share accepted."""
