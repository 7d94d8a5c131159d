"""Auto's search for modes: rounds of the shotgun, until they bring nothing new."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.evaluation.blocks import side_by_side
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.optimum import STALLED
from imisjax.search.firing import Shots, fire, paper_strategies
from imisjax.search.peaks import Peaks, absorb
from imisjax.search.scouting import follow_clues, scouts_wanted
from imisjax.search.starts import scatter, spread_out
from imisjax.strategies import (
    NLS,
    Evolution,
    Gradient,
    GrowingHorizon,
    Newton,
    Profiling,
    Strategy,
    TwoStage,
)

_MOST_ROUNDS = 12
_ENOUGH_HITS = 3

Plan = list[tuple[Strategy, int]]
"""Strategies, and the number of starts that each gets in a round."""


@dataclass(frozen=True)
class Search:
    peaks: Peaks
    shots: Shots
    rounds: int = 0
    quiet_rounds: int = 0
    """Rounds since the last that found a mode of weight."""
    n_scouted: int = 0

    def settled(self, target: Target) -> bool:
        """A mode that few starts have reached hints at others that none has, so go on longer."""
        peaks = self.peaks
        if not len(peaks):
            return False
        rare = (np.bincount(peaks.head, peaks.hits)[peaks.weighty] < _ENOUGH_HITS).any()
        plain = len(peaks.weighty) == 1 and (target.model.dear or not target.differentiable)
        return self.quiet_rounds >= (4 if rare else 1 if plain else 2)

    def over(self, target: Target) -> bool:
        scouting = 0 < self.n_scouted < scouts_wanted(target, self.peaks)
        return (self.settled(target) and not scouting) or self.rounds >= _MOST_ROUNDS


def plan(target: Target, chosen: Sequence[Strategy] | None, first: bool) -> Plan:
    """Cheap strategies get many starts in every round, and dear ones a few in the first."""
    model, d = target.model, target.dimension
    if chosen is not None:
        n = 32 if target.differentiable else 8
        return [(strategy, max(2, n // strategy.n_candidates)) for strategy in chosen]
    offers: Plan
    if target.noisy:
        offers = [(Evolution(population=12 + 2 * d, max_generations=12 + 3 * d), 6)]
        offers += [(s, 2) for s in paper_strategies(model) if model.n_summaries]
    elif not target.differentiable:
        offers = [(Gradient(), 12), (Evolution(), 1 * first)]
    else:
        # These need only reach a basin, since every candidate is polished afterwards.
        brief, coarse = Evolution(population=32, max_generations=16), Profiling(48, (0.02, 0.1))
        offers = [(Gradient(30), 2 * first) if target.has_curvature else (Gradient(), 48)]
        offers += [(brief, 1 * first)]
        offers += [(Newton(), 16 if model.dear else 96)]
        offers += [(NLS(), 16), (GrowingHorizon(), 16), (TwoStage(), 4), (coarse, 4 * first)]
    return [(strategy, n) for strategy, n in offers if n and strategy.objection(model) is None]


def search_round(
    target: Target,
    search: Search,
    chosen: Sequence[Strategy] | None,
    prior_draws: Particles,
    rng: np.random.Generator,
) -> Search:
    """Fire the strategies, polish their candidates on the posterior, and merge those that meet."""
    peaks, n_scouted, first = search.peaks, search.n_scouted, search.rounds == 0
    known = peaks.weighty
    boost = int(np.clip(len(known) / 4, 1, 8))  # The more modes, the smaller their basins.
    offers = [(strategy, n * boost) for strategy, n in plan(target, chosen, first)]

    best = spread_out(target, prior_draws.x, prior_draws.log_likelihood, max(n for _, n in offers))
    with target.no_slower_than(peaks.x[known] if len(known) else best):
        with target.budget.up_to(0.5):
            shots = _fire_all(target, offers, best, peaks.x[known], first, rng)
            if not first and chosen is None:
                tried = search.shots.start
                more, n_scouted = follow_clues(target, peaks, prior_draws, tried, n_scouted, rng)
                shots += more
        found = np.isfinite(shots.log_posterior)
        with target.budget.up_to(0.6):
            tops = polish(target, shots.x[found], rng, peaks.top)
    # The highest climbs may have stopped only because their solves grew long: give them time.
    halted = (tops.ended == STALLED) & (
        tops.value > max(peaks.top, tops.value.max(initial=-np.inf)) - 50
    )
    if target.model.time_courses and halted.any():
        tops[halted] = polish(target, tops.x[halted], rng, peaks.top)
    peaks, _ = absorb(target, peaks, tops, shots.strategy[found], rng)

    novel = peaks.apart_from(peaks.weighty, peaks.head[known])
    quiet = 0 if len(novel) or not len(peaks) else search.quiet_rounds + 1
    return Search(peaks, search.shots + shots, search.rounds + 1, quiet, n_scouted)


def _fire_all(
    target: Target, offers: Plan, best: Points, peaks: Points, first: bool, rng: np.random.Generator
) -> Shots:
    """In the first round, half of each strategy's starts are the `best` prior draws."""
    scattered = rng.permutation(scatter(target, rng, sum(n for _, n in offers), peaks))
    jobs: list[Callable[[], Shots]] = []
    for (strategy, n), own_rng in zip(offers, rng.spawn(len(offers)), strict=True):
        own, scattered = np.split(scattered, [n // 2 if first else n])
        # Where the likelihood is zero almost everywhere, the prior draws are all there is.
        starts = np.concatenate([(best if first else rng.permutation(best))[: n - len(own)], own])
        jobs.append(partial(fire, target, strategy, starts, own_rng))
    # Under a limit, the order in which strategies spend it must not be left to chance.
    racing = target.model.dear and target.differentiable and target.budget.max_evaluations is None
    fired = side_by_side(jobs) if racing else [job() for job in jobs]
    return sum(fired, Shots.none(target.dimension))
