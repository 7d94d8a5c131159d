"""Auto's proposal, and the recent draws from which it learns."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target, Vector
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import log_evidence, log_sum

TAIL = 0.15
PRIOR_SHARE = 0.02
_EVEN_SHARE = 0.05
_REMEMBERED = 5


@dataclass(frozen=True)
class Proposal:
    """A mixture with a little of the prior in it, which bounds the weights by the likelihood."""

    mixture: Mixture

    @classmethod
    def guarded(cls, mixture: Mixture) -> "Proposal":
        """With some draws shared evenly, so that an underrated component can prove itself."""
        shares = (1 - _EVEN_SHARE) * mixture.shares + _EVEN_SHARE / len(mixture)
        return cls(replace(mixture, shares=shares))

    def log_density(self, particles: Particles) -> Vector:
        fitted = np.log1p(-PRIOR_SHARE) + self.mixture.log_density(particles.x)
        return np.logaddexp(fitted, np.log(PRIOR_SHARE) + particles.log_prior)

    def draw(self, target: Target, n: int, rng: np.random.Generator) -> Particles:
        """Independent draws, in random order so that any leading part is a fair sample."""
        counts = rng.multinomial(n, [*(1 - PRIOR_SHARE) * self.mixture.shares, PRIOR_SHARE])
        x = np.vstack([self.mixture.sample(rng, counts[:-1]), target.draw_prior(rng, counts[-1])])
        particles = Particles.evaluate(target, rng.permutation(x), rng)
        return particles.covered_by(self.log_density(particles))


@dataclass(frozen=True)
class Archive:
    """The prior draws and the last few batches, weighted as one sample from all their proposals."""

    particles: Particles
    proposals: tuple[Proposal, ...]
    sizes: tuple[int, ...]
    """Of the prior's batch, and then of each proposal's."""
    log_densities: Float[np.ndarray, "batches n"]

    @classmethod
    def of_prior(cls, draws: Particles) -> "Archive":
        return cls(draws, (), (len(draws),), draws.log_prior[None])

    def add(self, proposal: Proposal, batch: Particles) -> "Archive":
        """`batch` must be fresh from `proposal.draw`."""
        old = self.particles
        proposals = self.proposals
        sizes = self.sizes
        table = self.log_densities
        if len(proposals) == _REMEMBERED:
            kept = np.r_[: sizes[0], sizes[0] + sizes[1] : len(old)]
            old = old[kept]
            table = np.delete(table[:, kept], 1, axis=0)
            proposals = proposals[1:]
            sizes = (sizes[0], *sizes[2:])
        under_earlier = np.stack([batch.log_prior, *(p.log_density(batch) for p in proposals)])
        table = np.block([[table, under_earlier], [proposal.log_density(old), batch.log_cover]])
        sizes = (*sizes, len(batch))
        particles = replace(old + batch, log_cover=log_sum(table + np.log(sizes)[:, None]))
        return Archive(particles, (*proposals, proposal), sizes, table)

    def efficiency_of_latest(self) -> float:
        """The latest proposal's effective draws for each draw, as all these particles see it.

        Its own draws cannot see a region that it misses. Those of earlier proposals can.
        """
        log_weights = self.particles.log_weights
        positive = np.isfinite(log_weights)
        if not positive.any():
            return 0.0
        ratio = self.particles.log_posterior[positive] - self.log_densities[-1, positive]
        second_moment = log_sum(log_weights[positive] + ratio)
        return float(np.exp(min(2 * log_evidence(log_weights)[0] - second_moment, 0)))
