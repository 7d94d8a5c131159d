"""Where an `Auto` run stands between two steps."""

from dataclasses import dataclass

from imisjax.evaluation.particles import Particles
from imisjax.methods.base import Context
from imisjax.methods.bridge import Bridge
from imisjax.sampling.proposal import Archive, Proposal
from imisjax.search.rounds import Search

_LEAST_ESS = 2000
"""Below this, the diagnostics themselves are too noisy to trust."""


class Stage:
    SEARCH, ADAPT, DRAW, BRIDGE = "search", "adapt", "draw", "bridge"


@dataclass(frozen=True)
class AutoState:
    stage: str
    prior_draws: Particles
    search: Search
    archive: Archive
    proposal: Proposal | None = None
    efficiencies: tuple[float, ...] = ()
    """Of each pilot batch since the last freeze: effective draws for each draw."""
    pilot_draws: int = 0
    adaptations: int = 0
    freezes: int = 0
    planned: int = 0
    final: Particles | None = None
    """Draws from the frozen proposal, whose `log_cover` counts as one draw."""
    walked: bool = False
    """Whether components have been laid along ridges."""
    tempered: bool = False
    """Whether the second search, by tempering from the prior, has been made."""
    bridge: Bridge | None = None


def wanted_ess(context: Context) -> int:
    return max(context.n_draws, _LEAST_ESS)
