"""Auto's search for modes: rounds of the shotgun, until they bring nothing new."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from imisjax.climbing.climbs import climb, polish
from imisjax.evaluation.devices import side_by_side
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.optimum import FAILED, STALLED, UNFINISHED, Optimum
from imisjax.search import scouting
from imisjax.search.effort import MOST_BOOST, Effort, Plan
from imisjax.search.firing import Shots, fire
from imisjax.search.peaks import Peaks, absorb
from imisjax.search.starts import scatter, spread_out

_MOST_ROUNDS = 12
_ENOUGH_HITS = 3
"""A mode that fewer climbs have reached hints at others that none has."""
_QUIET, _QUIET_IF_SEVERAL, _QUIET_IF_RARE = 1, 2, 4
"""Rounds with no new substantial mode that settle a search: for one mode of a model whose calls are
expensive, for any other, and while some mode lacks enough hits."""
_FIRING_SHARE, _POLISHING_SHARE, _MERGING_SHARE = 0.45, 0.55, 0.6
"""Of a limit, spent by the time that each stops."""
_NEAR_THE_TOP = 50.0
"""In nats: a climb that stalled this near the best is worth taking further."""
_CROWD, _OF_A_CROWD = 8, 10.0
"""So many separate tops within so many nats of the best are more likely a sheet than modes."""
_PLAIN_STEPS, _PLAIN_ENDS, _CELLS = 40, 16, 20
"""Ends are distinct if they differ by one part in `_CELLS` of the prior's spread."""
_UNEQUAL = 30.0
"""A ratio of two modes' volumes that hints at narrower ones still."""
EARLIER = "start"
"""The name that a refit's guesses go by."""


@dataclass(frozen=True)
class Search:
    peaks: Peaks
    shots: Shots
    rounds: int = 0
    quiet_rounds: int = 0
    """Rounds since the last that found a substantial mode."""
    n_scouted: int = 0
    n_followed: float = 0.0
    """Plain draws from the prior that were climbed from. A scout that was not does not count."""
    n_calls: int = 0
    limited: bool = False
    """Whether it met its share of a limit."""

    @classmethod
    def none(cls, dimension: int) -> "Search":
        return cls(Peaks.none(dimension), Shots.none(dimension))

    @property
    def smallest_basin(self) -> float:
        """A basin with this share of the prior holds one of those draws with probability 0.95."""
        return float(1 - 0.05 ** (1 / self.n_followed)) if self.n_followed else 1.0

    @property
    def has_rare_mode(self) -> bool:
        hits = np.bincount(self.peaks.head, self.peaks.hits)
        return bool((hits[self.peaks.substantial] < _ENOUGH_HITS).any())

    def is_settled(self, effort: Effort) -> bool:
        if not len(self.peaks):
            return False
        is_costly = effort.target.model.is_expensive or not effort.target.differentiable
        plain = is_costly and len(self.peaks.substantial) == 1
        needed = _QUIET_IF_RARE if self.has_rare_mode else _QUIET if plain else _QUIET_IF_SEVERAL
        return self.quiet_rounds >= needed

    def is_crowded(self, target: Target) -> bool:
        """Whether an ODE's fits keep ending at new spots near the top. Chains sort those out."""
        heights = self.peaks.height[self.peaks.heads]
        many = (heights > self.peaks.top - _OF_A_CROWD).sum() > _CROWD
        return bool(target.least_squares and self.rounds > 1 and not self.quiet_rounds and many)

    def is_over(self, effort: Effort) -> bool:
        if self.is_crowded(effort.target):
            return True
        scouts_are_in = self.n_scouted >= _scouts_wanted(effort, self.peaks)
        tired = self.rounds >= _MOST_ROUNDS or (
            self.rounds > 1 and self.n_calls > effort.most_calls
        )
        return (self.is_settled(effort) and scouts_are_in) or self.limited or tired

    def doubts(self, effort: Effort) -> list[str]:
        # A search that was stopped early has still done its job if its climbs agree on one mode.
        agreed = len(self.peaks) and len(self.peaks.substantial) == 1 and not self.has_rare_mode
        if self.is_settled(effort) or (agreed and (self.limited or self.quiet_rounds)):
            return []
        advice = "Raise the limit" if self.limited else "Pass Auto(effort=4)"
        return [
            "The search was still finding modes when it stopped, so some may be "
            f"missing. {advice}, narrow the prior, break any symmetry, or compare seeds."
        ]

    def remarks(self, target: Target) -> list[str]:
        if target.continuous.sum() <= 4 or scouting.disparity(target, self.peaks) <= _UNEQUAL:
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
    """Fire the strategies, polish their candidates on the posterior, and merge those that meet."""
    target, budget, peaks = effort.target, effort.target.budget, search.peaks
    first, spent, refusals = search.rounds == 0, budget.spent, budget.n_refusals
    shots = Shots.none(target.dimension)
    if first and guesses is not None and len(guesses):
        names = np.full(len(guesses), EARLIER)
        shots = Shots(
            names, guesses, guesses, target.log_posterior(guesses), np.full(len(guesses), "given")
        )
        with budget.up_to(_FIRING_SHARE):
            peaks = _settle(target, peaks, shots, rng)

    known = peaks.substantial
    offers = effort.plan(search.rounds, _boost(effort, search))
    best = spread_out(target, prior_draws.x, prior_draws.log_likelihood, max(n for _, n in offers))
    hasty = target.no_slower_than(peaks.x[known] if len(known) else best)
    with budget.up_to(_FIRING_SHARE):
        fired, n_followed = fire_all(hasty, offers, best, peaks.x[peaks.leading], first, rng)
        if first and effort.n_plain_climbs:
            fired += _plain_climbs(hasty, effort.n_plain_climbs, rng.spawn(1)[0])
            n_followed += effort.n_plain_climbs
        n_followed *= budget.n_refusals == refusals
        n_scouts = 0 if first else _scouts_wanted(effort, peaks) - search.n_scouted
        if n_scouts > 0:
            more, n_scouts = scouting.scout(hasty, peaks, min(n_scouts, effort.n_scouts), rng)
            fired += more
        elif not first and effort.chosen is None and not (target.differentiable or target.noisy):
            fired += scouting.climb_from_misfits(
                effort, peaks, prior_draws, search.shots.start, rng
            )
    with budget.up_to(_POLISHING_SHARE):
        tops = _polished(hasty, peaks, fired, rng)
    peaks = _settle(target, peaks, fired, rng, tops)

    novel = peaks.apart_from(peaks.substantial, peaks.head[known])
    return Search(
        peaks=peaks,
        shots=search.shots + shots + fired,
        rounds=search.rounds + 1,
        quiet_rounds=0 if len(novel) or not len(peaks) else search.quiet_rounds + 1,
        n_scouted=search.n_scouted + max(n_scouts, 0),
        n_followed=search.n_followed + n_followed,
        n_calls=search.n_calls + budget.spent - spent,
        limited=budget.n_refusals > refusals,
    )


def _plain_climbs(target: Target, n: int, rng: np.random.Generator) -> Shots:
    """Many climbs from the prior itself. Only the best distinct ends are worth polishing."""
    starts = target.draw_prior(rng, n)
    found = climb(target, starts, rng, floor=-np.inf, max_iterations=_PLAIN_STEPS)
    order = np.argsort(-found.value, kind="stable")[: np.isfinite(found.value).sum()]
    distinct = np.unique(np.round(_CELLS * found.x[order] / target.scale), True, axis=0)[1]
    rows = order[np.sort(distinct)[:_PLAIN_ENDS]]
    names = np.full(len(rows), "Newton")
    return Shots(names, starts[rows], found.x[rows], found.value[rows], found.ended[rows])


def _boost(effort: Effort, search: Search) -> float:
    """The more modes, the smaller their basins; and a mode seldom reached calls for more starts."""
    if not len(search.peaks):
        return effort.breadth
    rare = search.has_rare_mode and effort.target.has_curvature
    own = effort.breadth * 2**search.rounds if rare else max(1, effort.breadth / 2)
    wanted = max(len(search.peaks.substantial) // 4, own)
    return min(wanted, MOST_BOOST)


def _scouts_wanted(effort: Effort, peaks: Peaks) -> int:
    """Several times as many where modes differ in width, since that hints at narrower ones.

    A line or a plane is covered closely enough without.
    """
    sparse = effort.n_scouts and effort.target.dimension > 2
    unequal = sparse and scouting.disparity(effort.target, peaks) > _UNEQUAL
    return effort.n_scouts * (4 if unequal else 1)


def _polished(target: Target, peaks: Peaks, shots: Shots, rng: np.random.Generator) -> Optimum:
    found = np.isfinite(shots.log_posterior)
    tops = polish(target, shots.x[found], rng, peaks.top)
    if not target.budget.left():  # What could not be polished stands as it is.
        raw = Optimum.at(shots.x[found], shots.log_posterior[found])
        lost = (tops.ended == FAILED) & ~np.isfinite(tops.value)
        tops[lost] = raw[lost]
        tops.ended[tops.ended == STALLED] = UNFINISHED
    return tops


def _settle(
    target: Target,
    peaks: Peaks,
    shots: Shots,
    rng: np.random.Generator,
    tops: Optimum | None = None,
) -> Peaks:
    tops = _polished(target, peaks, shots, rng) if tops is None else tops
    # The highest climbs may have stopped only because their solves grew long: give them time.
    highest = max(peaks.top, tops.value.max(initial=-np.inf))
    halted = (tops.ended == STALLED) & (tops.value > highest - _NEAR_THE_TOP)
    if target.n_efforts > 1 and halted.any():
        with target.budget.up_to(_POLISHING_SHARE):
            further = polish(target, tops.x[halted], rng, peaks.top)
        better = further.value >= tops.value[halted] - 0.01
        tops[np.flatnonzero(halted)[better]] = further[better]
    with target.budget.up_to(_MERGING_SHARE):
        return absorb(target, peaks, tops, shots.strategy[np.isfinite(shots.log_posterior)], rng)[0]


def fire_all(
    target: Target, offers: Plan, best: Points, known: Points, first: bool, rng: np.random.Generator
) -> tuple[Shots, float]:
    """In the first round, half of each strategy's starts are the `best` prior draws.

    Also returns how many plain prior draws were climbed from on the posterior itself.
    """
    scattered, plain = scatter(target, rng, sum(n for _, n in offers), known)
    order = rng.permutation(len(scattered))
    jobs, n_plain = list[Callable[[], Shots]](), 0
    for (strategy, n), own_rng in zip(offers, rng.spawn(len(offers)), strict=True):
        own, order = np.split(order, [n // 2 if first else n])
        # Where the likelihood is zero almost everywhere, the prior draws are all there is.
        filling = (best if first else rng.permutation(best))[: n - len(own)]
        jobs.append(
            partial(fire, target, strategy, np.concatenate([filling, scattered[own]]), own_rng)
        )
        n_plain += int(plain[own].sum()) * strategy.climbs_the_posterior
    # Under a limit, the order in which strategies spend it must not be left to chance.
    racing = (
        target.model.is_expensive
        and target.differentiable
        and target.budget.max_evaluations is None
    )
    fired = side_by_side(jobs) if racing else [job() for job in jobs]
    return sum(fired, Shots.none(target.dimension)), n_plain
