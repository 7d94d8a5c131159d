"""An island: an independent part of a tempered run, with its own search, reference and chains."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.network import Optimisers
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.landmarks import Landmarks
from imisjax.sampling.reference import Reference
from imisjax.sampling.spreading import FAR_BELOW
from imisjax.sampling.tempering import Pool, Round
from imisjax.search.effort import Effort
from imisjax.search.modes import Search
from imisjax.search.optima import Optima
from imisjax.strategies.base import Strategy


class Plan:
    """What a round's reference comes from."""

    EXPLORE = "explore"
    """New chains."""
    REFIT = "refit"
    """The island's own draws."""
    EXCHANGE = "exchange"
    """Its neighbour's pool, which it takes over. So its own draws come back a round later, and a
    mode that only its chains are in does not hold them for ever."""
    KEEP = "keep"
    """The round before."""


@dataclass(frozen=True)
class Charter:
    """What every island of a run is told, and which never changes."""

    n_chains: int
    wanted: int
    """The effective sample size of all the islands together."""
    strategies: tuple[Strategy, ...] | None = None
    effort: float = 1.0
    guesses: Points | None = None

    def shortest_round(self, target: Target) -> float:
        return target.tuning.first_calls * work_of(target, self.n_chains)

    def next_round(self, target: Target, work_so_far: float) -> float:
        return max(self.shortest_round(target), target.tuning.growth * work_so_far)

    def is_long(self, target: Target, work: float) -> bool:
        return work > target.tuning.long_run * self.shortest_round(target)

    def search_effort(self, target: Target) -> Effort:
        return Effort(target, self.strategies, self.effort)


@dataclass(frozen=True)
class Orders:
    """For one island's next round."""

    plan: str
    neighbours_pool: Pool | None = None


@dataclass(frozen=True)
class Trace:
    """What each chain said in a round, which is kept for longer than the round's draws."""

    work: float
    """Halfway through the round."""
    log_evidences: Vector


@dataclass(frozen=True)
class Island:
    search: Search
    optima: Optima | None = None
    """Of its restarts, which only a model with residuals has."""
    reference: Reference | None = None
    pool: Pool | None = None
    ladder: Ladder | None = None
    rounds: tuple[Round, ...] = ()
    """Those whose draws are kept."""
    past: tuple[Trace, ...] = ()
    """Of the rounds that are watched for a drift."""
    n_rounds: int = 0
    n_settled: int = 0
    """The latest rounds before which the reference was not fitted to this island's own chains."""
    work: float = 0.0
    known_top: float = -np.inf
    """The highest peak that chains have started from."""
    optimisers: Optimisers = ()
    """Of the reference's flow."""
    is_searching: bool = False
    """Whether its restarts have yet to fall quiet."""
    landmarks: Landmarks | None = None
    """That the frontier has found."""

    @property
    def top(self) -> float:
        return max(self.search.peaks.top, self.optima.top if self.optima else -np.inf)

    @property
    def has_a_funnel(self) -> bool:
        """Whether a peak lies far above the draws, and beyond them all in some coordinate. Heavy
        tails and many dimensions put a peak far above the draws too, but in their midst."""
        if not self.rounds or self.top < self.rounds[-1].top + FAR_BELOW:
            return False
        peaks = self.search.peaks
        highest = peaks.x[peaks.height.argmax()]
        x = self.rounds[-1].x
        return bool(((highest < x.min((0, 1))) | (highest > x.max((0, 1)))).any())
