"""The search for modes: rounds of the shotgun, whose ends are merged into peaks."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.optimum import STALLED, UNFINISHED, Optimum
from imisjax.search import scouting
from imisjax.search.effort import MOST_BOOST, Effort
from imisjax.search.firing import fire_all, given
from imisjax.search.multistart import PRIOR, Multistart, climbs_in_lanes, through_the_lanes
from imisjax.search.peaks import Peaks, absorb
from imisjax.search.starts import spread_out
from imisjax.search.table import Climbs

_FIRING_SHARE = 0.45
"""Of a limit, spent by the time that the strategies stop."""
_POLISHING_SHARE = 0.55
_MERGING_SHARE = 0.6
_NEAR_THE_TOP = 50.0
"""In nats: a climb that stalled this near the best is worth taking further."""
_CROWD = 8
"""More separate tops than this, within as many nats, are more likely a sheet than modes."""
EARLIER = "start"
"""The name that a refit's guesses go by."""


@dataclass(frozen=True)
class Search:
    peaks: Peaks
    candidates: Climbs
    """As the strategies proposed them."""
    pool: Multistart
    rounds: int = 0
    n_scouted: int = 0
    n_followed: float = 0.0
    """Plain draws from the prior that were climbed from. A scout that was not does not count."""
    n_calls: int = 0
    limited: bool = False
    """Whether it met its share of a limit."""

    @classmethod
    def none(cls, dimension: int) -> "Search":
        return cls(Peaks.none(dimension), Climbs.none(dimension), Multistart.none(dimension))

    @property
    def smallest_basin(self) -> float:
        """A basin with this share of the prior holds one of those draws with probability 0.95."""
        return float(1 - 0.05 ** (1 / self.n_followed)) if self.n_followed else 1.0

    @property
    def has_news(self) -> bool:
        """Whether the last round found a substantial mode."""
        return self.pool.n_at_the_news == len(self.pool.ends)

    def has_rare_mode(self, target: Target) -> bool:
        hits = np.bincount(self.peaks.head, self.peaks.hits)
        return bool((hits[self.peaks.substantial] < target.tuning.enough_hits).any())

    def is_crowded(self, target: Target) -> bool:
        """Whether an ODE's fits keep ending at new spots near the top. Chains sort those out."""
        n_tops = (self.peaks.height[self.peaks.heads] > self.peaks.top - _CROWD).sum()
        return bool(target.least_squares and self.rounds > 1 and self.has_news and n_tops > _CROWD)

    def is_over(self, effort: Effort) -> bool:
        target = effort.target
        is_tired = self.rounds > 1 and self.n_calls > effort.most_calls
        if self.limited or is_tired or self.rounds >= target.tuning.most_search_rounds:
            return True
        if self.is_crowded(target):
            return True
        return self._is_quiet(target) and self.n_scouted >= scouting.n_wanted(effort, self.peaks)

    def _is_quiet(self, target: Target) -> bool:
        if not len(self.peaks):
            return False
        if self.has_rare_mode(target):
            return self.pool.is_quiet(target.tuning.patience_if_rare)
        is_costly = target.model.is_expensive or not target.differentiable
        if is_costly and len(self.peaks.substantial) == 1:
            return not self.has_news
        return self.pool.is_quiet(target.tuning.patience_for_modes)

    def doubts(self, target: Target) -> list[str]:
        if len(self.peaks):
            # One that was stopped early has still done its job if its climbs agree on one mode.
            is_plain = len(self.peaks.substantial) == 1 and not self.has_rare_mode(target)
            if is_plain and (self.limited or not self.has_news):
                return []
            if self.pool.is_quiet(target.tuning.patience):
                return []
        advice = "Raise the limit" if self.limited else "Pass Auto(effort=4)"
        return [
            "The search was still finding modes when it stopped, so some may be "
            f"missing. {advice}, narrow the prior, break any symmetry, or compare seeds."
        ]

    def remarks(self, target: Target) -> list[str]:
        if target.continuous.sum() <= 4 or not scouting.widths_differ(target, self.peaks):
            return []
        return [
            "The modes differ greatly in width. In this many dimensions a narrow mode has a tiny "
            "basin, so others may be missing. Pass Auto(effort=10), or narrow the prior."
        ]


def search_round(
    effort: Effort,
    search: Search,
    prior_draws: Particles,
    guesses: Points | None,
    rng: np.random.Generator,
) -> Search:
    """Fire the strategies, climb on from their candidates, and merge the ends that meet."""
    target = effort.target
    budget = target.budget
    spent = budget.spent
    refusals = budget.n_refusals
    if not search.rounds and guesses is not None:
        with budget.up_to(_FIRING_SHARE):
            search = _climbed(target, target, search, given(target, guesses, EARLIER, rng), rng)

    known = search.peaks.substantial
    plan = effort.plan(search.rounds, _boost(effort, search))
    best = spread_out(target, prior_draws.x, prior_draws.log_likelihood, max(n for _, n in plan))
    hasty = target.no_slower_than(search.peaks.x[known] if len(known) else best)
    with budget.up_to(_FIRING_SHARE):
        leading = search.peaks.x[search.peaks.leading]
        fired, n_followed = fire_all(hasty, plan, best, leading, not search.rounds, rng)
        n_followed += effort.n_plain_climbs
        n_scouts = 0
        if search.rounds:
            tried = search.candidates.start
            scouted, n_scouts = scouting.scouted(
                effort, search.peaks, search.n_scouted, prior_draws, tried, rng
            )
            fired += scouted
        plain = given(hasty, target.draw_prior(rng, effort.n_plain_climbs), PRIOR, rng)
    search = _climbed(target, hasty, search, fired + plain, rng)

    peaks = search.peaks
    is_limited = budget.n_refusals > refusals
    has_news = len(peaks.apart_from(peaks.substantial, peaks.head[known])) or not len(peaks)
    return replace(
        search,
        pool=search.pool.with_news() if has_news else search.pool,
        rounds=search.rounds + 1,
        n_scouted=search.n_scouted + n_scouts,
        n_followed=search.n_followed + (0 if is_limited else n_followed),
        n_calls=search.n_calls + budget.spent - spent,
        limited=is_limited,
    )


def _boost(effort: Effort, search: Search) -> float:
    """The more modes, the smaller their basins; and a mode seldom reached calls for more starts."""
    if not len(search.peaks):
        return 1
    is_rare = search.has_rare_mode(effort.target) and effort.target.has_curvature
    boost = 2**search.rounds if is_rare else 1
    return min(max(len(search.peaks.substantial) // 4, boost), MOST_BOOST)


def _climbed(
    target: Target, hasty: Target, search: Search, candidates: Climbs, rng: np.random.Generator
) -> Search:
    """With the candidates taken to their tops, and those merged into the peaks."""
    budget = target.budget
    near = candidates.finite()
    with budget.up_to(_POLISHING_SHARE):
        if climbs_in_lanes(target):
            near = through_the_lanes(hasty, near, rng)
        tops = polish(hasty, near.x, rng, search.peaks.top)
        if budget.left():
            _give_time(target, tops, search.peaks.top, rng)
        else:  # What could not be polished stands as it is.
            lost = ~np.isfinite(tops.value)
            tops[lost] = Optimum.at(near.x, near.log_posterior)[lost]
            tops.ended[tops.ended == STALLED] = UNFINISHED
    with budget.up_to(_MERGING_SHARE):
        peaks = absorb(target, search.peaks, tops, near.strategy, rng)[0]
    return replace(
        search,
        peaks=peaks,
        candidates=search.candidates + candidates[candidates.strategy != PRIOR],
        pool=search.pool.with_ends(near.ending_at(tops)),
    )


def _give_time(target: Target, tops: Optimum, top: float, rng: np.random.Generator) -> None:
    """The highest climbs may have stopped only because their solves grew long."""
    highest = tops.value.max(initial=top)
    rows = np.flatnonzero((tops.ended == STALLED) & (tops.value > highest - _NEAR_THE_TOP))
    if target.n_step_limits > 1:
        further = polish(target, tops.x[rows], rng, top)
        is_higher = further.value >= tops.value[rows]
        tops[rows[is_higher]] = further[is_higher]
