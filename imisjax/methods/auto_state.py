"""Where an `Auto` run stands between two steps."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.methods.base import Estimate
from imisjax.methods.island import Island
from imisjax.sampling.proposal import Archive, Proposal
from imisjax.search.modes import Search


class Stage:
    SEARCH = "search"
    ADAPT = "adapt"
    DRAW = "draw"
    TEMPER = "temper"


@dataclass(frozen=True)
class Tempered:
    """The latest verdict on the islands."""

    estimate: Estimate
    faults: tuple[str, ...]
    plans: tuple[str, ...]
    trail: tuple[tuple[float, float, float], ...]
    """After each round so far: the work, the shortfall and the log evidence."""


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
    islands: tuple[Island, ...] = ()
    tempered: Tempered | None = None
    focus: np.ndarray | None = None
    """For a model with hidden parts, the points that its likelihood is tuned for."""
    reason: str = ""
    """Why it came to its stage."""

    def then(self, stage: str, reason: str) -> "AutoState":
        return replace(self, stage=stage, reason=reason)
