"""Auto: search; then importance sampling from a mixture; and where that falls short, tempering."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods import adaptation, halves
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.sampling.fitting import on_peaks
from imisjax.sampling.proposal import TAIL, Archive, Proposal
from imisjax.sampling.warm import reshaped
from imisjax.search import firing
from imisjax.search.effort import Effort
from imisjax.search.peaks import with_a_peak
from imisjax.search.rounds import Search, search_round
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.strategies.base import Strategy, as_strategies

_SURVEY, _SURVEY_FOR_A_REFIT, _FINITE_STARTS = 1024, 256, 8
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

    def start(self, context: Context) -> AutoState:
        target, size = context.target, _SURVEY if context.start is None else _SURVEY_FOR_A_REFIT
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
        return (adaptation.adapt if state.stage == Stage.ADAPT else adaptation.draw)(context, state)

    def progress(self, state: AutoState) -> Estimate:
        return state.tempered.estimate if state.tempered else adaptation.estimate(state)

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
            strict=True,
            smallest_basin=search.smallest_basin,
        )
        return halves.conclude(context, state, outcome) if state.halves else outcome

    def _effort(self, target: Target) -> Effort:
        return Effort(target, self.strategies, self.effort)

    def _round(self, context: Context, state: AutoState) -> Search:
        guesses = context.start.modes if context.start else None
        effort = replace(self._effort(context.target), is_refit=context.start is not None)
        return search_round(effort, state.search, state.prior_draws, guesses, context.rng)

    def _search(self, context: Context, state: AutoState) -> AutoState:
        target, rng, search = context.target, context.rng, self._round(context, state)
        if not search.is_over(self._effort(target)):
            return replace(state, search=search)
        draws = state.prior_draws
        peaks = with_a_peak(target, search.peaks, draws.x, draws.log_posterior, rng)
        mixture = on_peaks(peaks, target.n_integers, TAIL)
        if context.start:
            mixture = reshaped(mixture, peaks, context.start, rng)
        search = replace(search, peaks=peaks)
        return replace(state, stage=Stage.ADAPT, search=search, proposal=Proposal(mixture))
