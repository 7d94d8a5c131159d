"""Auto's search for modes: rounds of the shotgun, until they bring nothing new."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Target
from imisjax.models.ode import ODEModel
from imisjax.models.simulator import SimulatorModel
from imisjax.sampling.particles import Particles
from imisjax.sampling.peaks import Peaks, absorb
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
from imisjax.strategies.climbing import polish
from imisjax.strategies.firing import Shots, fire, paper_strategies
from imisjax.strategies.starts import scatter, spread_out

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

    def settled(self, target: Target) -> bool:
        """A mode that few starts have reached hints at others that none has, so go on longer."""
        peaks = self.peaks
        if not len(peaks):
            return False
        rare = (np.bincount(peaks.head, peaks.hits)[peaks.weighty] < _ENOUGH_HITS).any()
        plain = len(peaks.weighty) == 1 and (
            isinstance(target.model, ODEModel) or not target.differentiable
        )
        return self.quiet_rounds >= (4 if rare else 1 if plain else 2)

    def over(self, target: Target) -> bool:
        return self.settled(target) or self.rounds >= _MOST_ROUNDS


def plan(target: Target, chosen: Sequence[Strategy] | None, first: bool) -> Plan:
    """Cheap strategies get many starts in every round, and dear ones a few in the first."""
    model, d = target.model, target.dimension
    if chosen is not None:
        n = 32 if target.differentiable else 8
        return [(strategy, max(2, n // strategy.n_candidates)) for strategy in chosen]
    offers: Plan
    if target.noisy:
        offers = [(Evolution(population=12 + 2 * d, max_generations=12 + 3 * d), 6)]
        offers += [(s, 2) for s in paper_strategies(model) if isinstance(model, SimulatorModel)]
    elif not target.differentiable:
        offers = [(Gradient(), 12), (Evolution(), 1 * first)]
    else:
        brief = Evolution(population=32, max_generations=16)
        offers = [(Gradient(), 2 * first if target.has_curvature else 48), (brief, 1 * first)]
        offers += [(Newton(), 16 if isinstance(model, ODEModel) else 96)]
        offers += [(NLS(), 16), (GrowingHorizon(), 16), (TwoStage(), 4), (Profiling(), 4 * first)]
    return [(strategy, n) for strategy, n in offers if n and strategy.objection(model) is None]


def search_round(
    target: Target,
    search: Search,
    chosen: Sequence[Strategy] | None,
    prior_draws: Particles,
    rng: np.random.Generator,
) -> Search:
    """Fire the strategies, polish their candidates on the posterior, and merge those that meet."""
    peaks, first = search.peaks, search.rounds == 0
    known = peaks.weighty
    boost = int(np.clip(len(known) / 4, 1, 8))  # The more modes, the smaller their basins.
    offers = [(strategy, n * boost) for strategy, n in plan(target, chosen, first)]

    shots = Shots.none(target.dimension)
    with target.budget.up_to(0.5):
        starts = scatter(target, rng, sum(n for _, n in offers), peaks.x[known])
        starts = rng.permutation(starts)
        most = max(n for _, n in offers)
        # Where the likelihood is zero almost everywhere, the prior draws are all there is.
        best = spread_out(target, prior_draws.x, prior_draws.log_likelihood, most)
        for strategy, n in offers:
            n_best = -(-n // 2) if first else 0
            own, starts = np.split(starts, [n - n_best])
            spare = best if first else rng.permutation(best)
            shots += fire(target, strategy, np.concatenate([spare[: n - len(own)], own]), rng)
    found = np.isfinite(shots.log_posterior)
    if found.any():
        with target.budget.up_to(0.6):
            tops = polish(target, shots.x[found], rng, peaks.top)
        peaks, _ = absorb(target, peaks, tops, shots.strategy[found], rng)

    novel = np.setdiff1d(peaks.weighty, peaks.head[known])
    quiet = 0 if len(novel) or not len(peaks) else search.quiet_rounds + 1
    return Search(peaks, search.shots + shots, search.rounds + 1, quiet)
