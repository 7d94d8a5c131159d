"""Auto: search; then importance sampling from a mixture; and where that falls short, tempering."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods import adaptation, halves, hidden
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.sampling.fitting import on_peaks
from imisjax.sampling.proposal import TAIL, Archive, Proposal
from imisjax.sampling.warm import reshaped
from imisjax.search import firing
from imisjax.search.effort import Effort
from imisjax.search.peaks import with_a_peak
from imisjax.search.populations import search_population
from imisjax.search.rounds import Search, search_round
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.strategies.base import Strategy, as_strategies

_SURVEY, _SHORT_SURVEY, _FINITE_STARTS = 1024, 256, 8
"""Prior draws to pick the first starts from, and how many of them must have a likelihood."""
_SURVEY_SHARE = 0.25
"""Of a limit."""
_BLIND_ROUNDS = 3
"""Rounds of search to try beyond the prior's bulk, if the likelihood is zero all over that."""


@dataclass(frozen=True)
class Auto(Method):
    """IMIS-ShOpt that needs no settings, and goes on by parallel tempering where it must.

    Attributes:
        strategies: Replaces the default, which is every strategy that fits the model.
        effort: Multiplies the search's starts and scouts, and how long tempering goes on without
            progress. Ten times the effort finds basins about ten times smaller: see
            `Result.smallest_basin`.
    """

    strategies: Sequence[Strategy] | None = None
    effort: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "strategies", as_strategies(self.strategies))
        if not (isinstance(self.effort, numbers.Real) and 0 < float(self.effort) < math.inf):
            raise ValueError(f"effort must be a positive number, not {self.effort!r}.")

    def prepare(self, target: Target) -> None:
        firing.prepare(target, [strategy for strategy, _ in self._effort(target).plan(0)])

    def aim(self, target: Target, state: AutoState) -> Target:
        return target if state.focus is None else target.focused(state.focus)

    def start(self, context: Context) -> AutoState:
        if context.target.model.population:
            return self._start_a_population(context)
        target = hidden.for_a_search(context.target)
        size = _SHORT_SURVEY if context.start or target.model.particle_filter else _SURVEY
        with target.budget.up_to(_SURVEY_SHARE):
            x, assessed = survey_prior(target, context.rng, size, _FINITE_STARTS)
        prior_draws = Particles.from_prior(x, assessed)
        search = Search.none(target.dimension)
        state = AutoState(Stage.SEARCH, prior_draws, search, Archive.of_prior(prior_draws))
        if np.isfinite(assessed.log_posterior).any():
            return state
        for _ in range(0 if prior_draws.failed.all() and not context.start else _BLIND_ROUNDS):
            state = replace(state, search=self._round(context, state))
        if not len(state.search.peaks):
            raise nothing_finite(target, x, assessed.status)
        return self._search(context, state)

    def step(self, context: Context, state: AutoState) -> AutoState:
        if state.stage == Stage.SEARCH:
            return self._search(context, state)
        if state.stage == Stage.TEMPER:
            return halves.temper(context, state, self._effort(context.target))
        if state.stage == Stage.DRAW:
            return adaptation.draw(context, state)
        return hidden.refocused(context, adaptation.adapt(context, state))

    def progress(self, state: AutoState) -> Estimate:
        return state.tempered.estimate if state.tempered else adaptation.estimate(state)

    def evaluated(self, state: AutoState) -> tuple[Particles, ...]:
        return state.prior_draws, self.progress(state).particles

    def conclude(self, context: Context, state: AutoState) -> Outcome:
        target, estimate, search = context.target, self.progress(state), state.search
        doubts = search.doubts(self._effort(target))
        if state.stage == DONE:
            doubts = adaptation.doubts(context, estimate) + doubts
        outcome = Outcome(
            estimate,
            search.shots,
            search.peaks,
            state.proposal.mixture if state.proposal else None,
            state.prior_draws,
            doubts,
            search.remarks(target),
            smallest_basin=search.smallest_basin,
        )
        return halves.conclude(context, state, outcome) if state.halves else outcome

    def _effort(self, target: Target) -> Effort:
        return Effort(target, self.strategies, self.effort)

    def _round(self, context: Context, state: AutoState) -> Search:
        guesses = context.start.modes if context.start else None
        effort = self._effort(hidden.for_a_search(context.target))
        effort = replace(effort, is_refit=context.start is not None)
        return search_round(effort, state.search, state.prior_draws, guesses, context.rng)

    def _search(self, context: Context, state: AutoState) -> AutoState:
        state = replace(state, search=self._round(context, state))
        is_over = state.search.is_over(self._effort(context.target))
        return self._first_proposal(context, state) if is_over else state

    def _start_a_population(self, context: Context) -> AutoState:
        target, guesses = context.target, context.start.modes if context.start else None
        with target.budget.up_to(2 * _SURVEY_SHARE):
            search = search_population(target, guesses, self.effort, context.rng)
        draws = Particles.evaluate(
            target, search.shots.start[: 4 * (not len(search.peaks))], context.rng
        )
        if not len(search.peaks) and not np.isfinite(draws.log_posterior).any():
            raise nothing_finite(target, search.shots.start, np.zeros(len(search.shots.x), int))
        return self._first_proposal(
            context, AutoState(Stage.SEARCH, draws, search, Archive.of_prior(draws))
        )

    def _first_proposal(self, context: Context, state: AutoState) -> AutoState:
        target, rng, search, draws = context.target, context.rng, state.search, state.prior_draws
        peaks = with_a_peak(target, search.peaks, draws.x, draws.log_posterior, rng)
        mixture = on_peaks(peaks, target.n_integers, TAIL)
        if context.start:
            mixture = reshaped(mixture, peaks, context.start, rng)
        search = replace(search, peaks=peaks)
        state = replace(state, stage=Stage.ADAPT, search=search, proposal=Proposal(mixture))
        return hidden.first_focus(context, state) if target.model.has_hidden_parts else state
