"""How much searching a model gets, from what it can do and what a call costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Target
from imisjax.search.firing import Plan, paper_strategies
from imisjax.strategies import (
    NLS,
    Branches,
    Evolution,
    Gradient,
    GrowingHorizon,
    Newton,
    Profiling,
    Strategy,
    TwoStage,
)

_NEWTON_WORK = 1e7
"""Operations in one Newton step of all of a round's starts: a few milliseconds."""
_NEWTON_STARTS = 16, 96
"""The fewest and the most in a round."""
_FOR_EACH_BRANCH = 4
"""Starts: enough for a mode to count as reached often, if the branch has just one."""
_SCOUTING_WORK = 4e8
"""Operations in all of a search's scouting: about a fifth of a second."""
_FEWEST_SCOUTS = 256
_MOST_SCOUTS = 2**16
MOST_BOOST = 8


@dataclass(frozen=True)
class Effort:
    target: Target
    chosen: Sequence[Strategy] | None
    """The user's strategies, which replace ours."""
    factor: float
    is_refit: bool = False
    """If so, the climbs with curvature are enough to look for a mode that has risen."""

    @property
    def curvature_cost(self) -> float:
        """A pass for each parameter, and the eigenvalues."""
        d = self.target.dimension
        return d * self.target.model.cost + 10 * d**3

    @property
    def most_calls(self) -> float:
        each = self.curvature_cost if self.target.differentiable else self.target.model.cost
        return self.factor * self.target.tuning.search_work / max(each, 1)

    @property
    def n_scouts(self) -> int:
        """Zero for a model that is too expensive to scout, or that has no true Hessian."""
        target = self.target
        if self.chosen is not None or not target.has_hessian or not target.continuous.any():
            return 0
        outside_the_model = 12 * (target.dimension + 30)
        each = target.dimension * (target.model.cost + outside_the_model)
        n = self.factor * min(_SCOUTING_WORK / each, _MOST_SCOUTS)
        return int(n) if n >= _FEWEST_SCOUTS else 0

    @property
    def n_plain_climbs(self) -> int:
        """From the prior as it is. Only such climbs say how small a basin would have been found."""
        if self.chosen is not None or self.is_refit or not self.target.has_curvature:
            return 0
        n = self._n_newton_starts
        return int(np.ceil(self.factor * (n / 2 if self.target.model.is_expensive else 4 * n / 3)))

    @property
    def _n_newton_starts(self) -> int:
        return int(np.clip(_NEWTON_WORK / self.curvature_cost, *_NEWTON_STARTS))

    def plan(self, rounds: int, boost: float = 1) -> Plan:
        """Cheap strategies get many starts in every round, and the others a few in the first."""
        plan = []
        for strategy, n in self._offers(not rounds):
            if n and (self.chosen or strategy.objection(self.target.model) is None):
                # More starts help only a strategy whose end depends on its start.
                is_boosted = self.chosen or not isinstance(strategy, TwoStage | Profiling)
                wanted = n * self.factor * (boost if is_boosted else 1)
                plan.append((strategy, int(np.ceil(wanted))))
        return plan

    def _offers(self, first: bool) -> Plan:
        target = self.target
        model = self.target.model
        d = self.target.dimension
        if self.chosen is not None:
            n = 32 if target.differentiable else 8
            return [(strategy, max(2, n // strategy.n_candidates)) for strategy in self.chosen]
        if model.particle_filter:  # The pilots go on from wherever these end, so they can be few.
            return [(Evolution(1.0, 8 + 2 * d, 10 + 2 * d), 4 if first else 2)]
        if target.noisy:
            offers: Plan = [(Evolution(population=12 + 2 * d, max_generations=12 + 3 * d), 6)]
            return offers + [(s, 2) for s in paper_strategies(model) if model.n_summaries]
        if not target.differentiable:
            return [(Gradient(), 12), (Evolution(), first)]
        n = self._n_newton_starts
        unknown = first and not (self.is_refit and target.has_curvature)
        # These need only reach a basin, since every candidate is polished afterwards.
        return [
            (Gradient(30), 2 * unknown) if target.has_curvature else (Gradient(), max(n // 2, 16)),
            (Evolution(population=32, max_generations=16), unknown),
            (Newton(), n),
            (Branches(), first * min(_FOR_EACH_BRANCH * model.n_branches, 4 * n)),
            (NLS(), 16),
            (GrowingHorizon(), 16),
            (TwoStage(), 4),
            (Profiling(48, (0.02, 0.1)), 4 * first),
        ]
