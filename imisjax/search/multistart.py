"""The one search: a pool of climbs, which is refilled from strategies' candidates and by restarts.

`modes` makes the peaks that `sample` starts from out of its ends, and `best_fit` a best fit.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from imisjax.climbing.climbs import with_scalings_fitted
from imisjax.climbing.inner import inner_of
from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.optimum import CONVERGED, FAILED
from imisjax.search.table import Climbs

N_LANES = 48
STEPS = 8
"""Of the lanes, before their ends are valued, which is best done in a batch."""
PRIOR = "prior"
RESTART = "restart"
CHAINS = "chains"
_FROM_AN_END = 0.6
"""The share of restarts that keep part of a good end."""
_TYPICAL_RANK = 4.0
"""Of that end, among the distinct values."""
_LANE_WORK = 5e8
"""Operations in one step of all lanes, beyond which there are fewer of them."""


@dataclass(frozen=True)
class Multistart:
    ends: Climbs
    waiting: Climbs
    under_way: Climbs
    """One for each of the `lanes`."""
    lanes: Lanes | None = None
    n_at_the_news: int = 0
    """The climbs that had ended when the last better fit, or new mode, was found."""

    @classmethod
    def none(cls, dimension: int) -> "Multistart":
        none = Climbs.none(dimension)
        return cls(none, none, none)

    @property
    def n_unfinished(self) -> int:
        return len(self.waiting) + (int(self.lanes.going.sum()) if self.lanes else 0)

    @property
    def n_started(self) -> int:
        return len(self.ends) + self.n_unfinished

    def queued(self, candidates: Climbs) -> "Multistart":
        return replace(self, waiting=self.waiting + candidates)

    def with_ends(self, ends: Climbs) -> "Multistart":
        return replace(self, ends=self.ends + ends)

    def with_news(self) -> "Multistart":
        return replace(self, n_at_the_news=len(self.ends))

    def is_quiet(self, patience: float, fewest: float = 0) -> bool:
        """The stopping rule: so many times the climbs that the last news took have brought none."""
        return len(self.ends) >= max(patience * self.n_at_the_news, fewest)

    def stopped(self, value: Callable[[Points], Vector]) -> Climbs:
        """The climbs that are under way, as they stand."""
        climbs = self.under_way[self.lanes.going] if self.lanes else self.under_way
        return replace(climbs, log_posterior=value(climbs.x))

    def next_starts(
        self, target: Target, n: int, most: float, rng: np.random.Generator
    ) -> tuple[Climbs, "Multistart"]:
        """Up to `n`: those that are waiting, and then restarts until `most` have started in all."""
        starts = self.waiting[:n]
        n_restarts = int(min(n - len(starts), most - self.n_started))
        if n_restarts > 0:
            starts += _restarts(target, self.ends, n_restarts, rng)
        return starts, replace(self, waiting=self.waiting[n:])


def climbs_in_lanes(target: Target) -> bool:
    """Otherwise the waiting climbs are all polished at once."""
    return target.least_squares is not None and not target.n_integers


def fewest_climbs(target: Target) -> int:
    """Before a best fit is believed. Scalings and noise seldom bring optima of their own."""
    n_outer = int((~inner_of(target).coordinates).sum())
    return target.tuning.climbs_for_a_parameter * max(n_outer, 1)


def usual_lanes(target: Target) -> int:
    return int(np.clip(_LANE_WORK / (target.model.cost * target.dimension), STEPS, N_LANES))


def stepped(
    target: Target,
    pool: Multistart,
    value: Callable[[Points], Vector],
    most: float,
    rng: np.random.Generator,
    n_lanes: int | None = None,
) -> Multistart:
    """After a few steps of every lane. Each takes a new start as soon as its climb has ended."""
    if pool.lanes is None:
        idle = np.zeros((n_lanes or usual_lanes(target), target.dimension))
        pool = replace(pool, under_way=Climbs.at(idle, "", rng), lanes=Lanes.idle(idle))
    lanes = copy.deepcopy(pool.lanes)
    assert lanes is not None
    under_way = pool.under_way
    pool = replace(pool, lanes=lanes)
    ended = under_way[:0]
    for _ in range(STEPS):
        free = np.flatnonzero(~lanes.going)
        starts, pool = pool.next_starts(target, len(free), most - len(ended), rng)
        under_way = _with_rows(under_way, free[: len(starts)], starts)
        lanes.fill(free[: len(starts)], with_scalings_fitted(target, starts.x))
        if not (lanes.going.any() and target.budget.allows_more()):
            break
        over = lanes.step(target)
        how = np.where(np.isfinite(lanes.height), CONVERGED, FAILED)
        ended += replace(under_way, x=lanes.x, ended=how.astype(ended.ended.dtype))[over]
    with target.budget.in_full():
        ended = replace(ended, log_posterior=value(ended.x))
    return replace(pool, under_way=replace(under_way, x=lanes.x)).with_ends(ended)


def through_the_lanes(target: Target, candidates: Climbs, rng: np.random.Generator) -> Climbs:
    """The best go first, since the others then give up sooner."""
    pool = Multistart.none(target.dimension).queued(candidates.best_first())
    while pool.n_unfinished and target.budget.allows_more():
        pool = stepped(target, pool, target.log_posterior, 0, rng)
    return (pool.ends + pool.stopped(target.log_posterior) + pool.waiting).finite()


def a_few_coordinates(n: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """For each of `n` restarts, which to draw afresh. There is at least one."""
    chance = rng.choice([2, 4, 8], (n, 1)) / max(dimension, 10)
    luck = rng.random((n, dimension))
    return luck <= np.maximum(chance, luck.min(1, keepdims=True))


def _with_rows(table: Climbs, rows: np.ndarray, new: Climbs) -> Climbs:
    """Joining widens the column of names, where assigning would cut a long one."""
    order = np.arange(len(table))
    order[rows] = len(table) + np.arange(len(new))
    return (table + new)[order]


def _restarts(target: Target, ends: Climbs, n: int, rng: np.random.Generator) -> Climbs:
    """Each is from the prior, or is a good end with a few coordinates drawn afresh."""
    fresh = Climbs.at(target.draw_prior(rng, n), PRIOR, rng)
    ends = ends.finite()
    if not len(ends):
        return fresh
    distinct = np.unique(np.round(-2 * ends.log_posterior), return_index=True)[1]
    ranks = rng.exponential(_TYPICAL_RANK, n).astype(int)
    parents = ends[distinct[np.minimum(ranks, len(distinct) - 1)]]

    is_redrawn = a_few_coordinates(n, target.dimension, rng)
    is_redrawn |= rng.random((n, 1)) > _FROM_AN_END
    is_fresh = is_redrawn.all(1)
    x = np.where(is_redrawn, fresh.x, parents.x)
    starts = Climbs.at(x, np.where(is_fresh, PRIOR, RESTART), rng)
    return replace(starts, family=np.where(is_fresh, starts.family, parents.family))
