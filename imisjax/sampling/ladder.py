"""The levels of parallel tempering: where their chains stand, how they swap, and their spacing."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels import Chains

_FIRST_BETAS = (0.1, 0.3, 0.6, 1.0)
_MOST_LEVELS = 32


@dataclass(frozen=True)
class Ladder:
    betas: Vector
    """Each level's inverse temperature."""
    x: Float[np.ndarray, "levels chains d"]
    log_posterior: Float[np.ndarray, "levels chains"]
    sizes: dict[str, Vector]
    """For each kernel, at each level."""
    shares: dict[str, float]
    """Of the work."""
    waits: dict[str, float] = field(default_factory=dict)
    """The work before each kernel's next turn. One call of a kernel may outlast a short round."""
    is_closed: bool = False
    """To fresh draws, so that each chain stays in its own basin."""

    @classmethod
    def at(cls, x: np.ndarray, log_posterior: Vector) -> "Ladder":
        """The posterior's level alone, closed."""
        return cls(np.ones(1), x[None], log_posterior[None], {}, {}, is_closed=True)

    def of_chains(self, chains: np.ndarray) -> "Ladder":
        return replace(self, x=self.x[:, chains], log_posterior=self.log_posterior[:, chains])

    def with_betas(self, betas: Vector | tuple[float, ...] = _FIRST_BETAS) -> "Ladder":
        """Each level takes over the chains of the old one nearest in rank."""
        rows = np.round(np.linspace(len(self.betas) - 1, 0, len(betas))).astype(int)[::-1]
        sizes = {name: size[rows] for name, size in self.sizes.items()}
        return Ladder(
            np.array(betas), self.x[rows], self.log_posterior[rows], sizes, self.shares, self.waits
        )


def swap(chains: Chains, betas: Vector, rng: np.random.Generator) -> Vector:
    """The even pairs of levels and then the odd. Returns each pair's chance of a rejection."""
    rises = np.diff(betas)[:, None]
    rejections = np.empty(len(rises))
    if not len(rises):
        return rejections
    log_w = chains.log_w
    order = np.arange(len(log_w)).reshape(len(betas), -1)
    for first in (0, 1):
        low = order[first:-1:2]
        high = order[first + 1 :: 2]
        chance = np.exp(np.minimum(0, rises[first::2] * (log_w[low] - log_w[high])))
        rejections[first::2] = 1 - chance.mean(1)
        swapped = rng.random(chance.shape) < chance
        low[swapped], high[swapped] = high[swapped], low[swapped]
    for part in chains:
        part[:] = part[order.ravel()]
    return rejections


def respaced(betas: Vector, refusals: Vector, rejections: Vector, aim: float) -> Vector:
    """From the highest beta that fresh draws reach, with all swaps rejected alike.

    `refusals` are of fresh draws, from a beta of zero up.
    """
    betas = np.r_[0, betas]
    refusals = np.maximum.accumulate(refusals)
    rarity = -np.log(np.maximum(1 - refusals, 1e-4))  # This grows about as beta does.
    lowest = np.interp(rarity[0] - np.log(1 - aim), rarity, betas)
    barrier = np.cumsum(np.r_[0, 2 * refusals[1], rejections] + 1e-3)  # One try fails more often.
    begin = np.interp(lowest, betas, barrier)
    n = int(min(np.ceil((barrier[-1] - begin) / aim - 0.2), _MOST_LEVELS - 1))
    return np.interp(np.linspace(barrier[-1], begin, n + 1)[::-1], barrier, betas)
