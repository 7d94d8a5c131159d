"""Auto: search; then importance sampling from a mixture; and where that falls short, tempering."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods import adaptation, hidden, islands
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.methods.island import Charter
from imisjax.methods.population import OfAPopulation
from imisjax.models.base import AbstractModel, require_count
from imisjax.sampling.fitting import on_peaks
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.proposal import TAIL, Archive, Proposal
from imisjax.sampling.warm import reshaped
from imisjax.search import firing, hierarchies
from imisjax.search.effort import Effort
from imisjax.search.modes import Search, search_round
from imisjax.search.peaks import with_a_peak
from imisjax.search.starts import SURVEY, nothing_finite, survey_prior
from imisjax.strategies.base import Strategy, as_strategies

_FINITE_STARTS = 8
"""Prior draws that must have a likelihood, to pick the first starts from."""
_SURVEY_SHARE = 0.25
"""Of a limit."""
_BLIND_ROUNDS = 3
"""Rounds of search to try beyond the prior's bulk, if the likelihood is zero all over that."""
_ALONG_SPREADS = 4.0
"""Their share of the first mixture, as a multiple of their peak's."""
_FEWEST_CHAINS = 8
"""Their scatter is what gives the error bar."""
_DRAWS_FOR_A_CHAIN = 80
"""Beyond so many, there are more chains."""


@dataclass(frozen=True)
class Auto(Method):
    """IMIS-ShOpt that needs no settings, and goes on by parallel tempering where it must.

    Attributes:
        strategies: Replaces the default, which is every strategy that fits the model.
        effort: Multiplies the search's starts and scouts, and how long tempering goes on without
            progress. Ten times the effort finds basins about ten times smaller: see
            `Result.smallest_basin`.
        n_islands: Independent parts of the run, each with its own search. They go to this
            machine's cores, or to `executor`. The draws do not depend on where they run.
        n_chains: In each island. By default 50, or 20 for a slow model, and more for many draws.
    """

    strategies: Sequence[Strategy] | None = None
    effort: float = 1.0
    n_islands: int = 2
    n_chains: int | None = None

    has_islands = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "strategies", as_strategies(self.strategies))
        if not (isinstance(self.effort, numbers.Real) and 0 < float(self.effort) < math.inf):
            raise ValueError(f"effort must be a positive number, not {self.effort!r}.")
        require_count(2, n_islands=self.n_islands)
        if self.n_chains is not None:
            require_count(_FEWEST_CHAINS, n_chains=self.n_chains)

    def for_model(self, model: AbstractModel, stored: Any) -> Method:
        if model.population is None or isinstance(stored, AutoState):
            return self
        return OfAPopulation(self.n_islands, self.n_chains, self.effort)

    def prepare(self, target: Target) -> None:
        firing.prepare(target, [strategy for strategy, _ in self._effort(target).plan(0)])

    def centred(self, target: Target, rng: np.random.Generator) -> Target:
        with target.budget.up_to(_SURVEY_SHARE):
            return hierarchies.centred(target, rng) if target.tuning.centring else target

    def aim(self, target: Target, state: AutoState) -> Target:
        return target if state.focus is None else target.focused(state.focus)

    def start(self, context: Context) -> AutoState:
        target = hidden.for_a_search(context.target)
        size = SURVEY // 4 if context.start or target.model.particle_filter else SURVEY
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
        if state.stage == Stage.TEMPER and not state.islands:
            return islands.founded(context, state, self._charter(context), self.n_islands)
        if state.stage == Stage.TEMPER:
            return islands.temper(context, state, self._charter(context, state))
        if state.stage == Stage.DRAW:
            return adaptation.draw(context, state)
        return hidden.refocused(context, adaptation.adapt(context, state))

    def progress(self, state: AutoState) -> Estimate:
        return state.tempered.estimate if state.tempered else adaptation.estimate(state)

    def report(self, before: AutoState | None, after: AutoState) -> dict[str, Any]:
        has_moved_on = before is not None and after.stage != before.stage
        row = {"reason": after.reason if has_moved_on else ""}
        if before is not None and after.tempered is not before.tempered:
            row |= islands.report(after)
        return row

    def evaluated(self, state: AutoState) -> tuple[Particles, ...]:
        return state.prior_draws, self.progress(state).particles

    def conclude(self, context: Context, state: AutoState) -> Outcome:
        target = context.target
        estimate = self.progress(state)
        search = state.search
        doubts = search.doubts(target)
        if state.stage == DONE:
            doubts = adaptation.doubts(context, estimate) + doubts
        if state.stage == DONE and state.reason == islands.NO_START:
            doubts.append("Tempering could not start. Narrow the prior, or pass Auto(effort=4).")
        outcome = Outcome(
            estimate,
            search.candidates,
            search.peaks,
            state.proposal.mixture if state.proposal else None,
            state.prior_draws,
            doubts,
            search.remarks(target),
            smallest_basin=search.smallest_basin,
        )
        if state.tempered:
            return islands.conclude(context, state, outcome)
        return outcome

    def _charter(self, context: Context, state: AutoState | None = None) -> Charter:
        wanted = max(context.n_draws, context.target.tuning.least_ess)
        n_chains = self.n_chains or _usual_chains(context.target, wanted // self.n_islands)
        if state and (ladder := state.islands[0].ladder):  # Those of a stored run stay as they are.
            n_chains = ladder.x.shape[1]
        guesses = context.start.modes if context.start else None
        strategies = None if self.strategies is None else tuple(self.strategies)
        return Charter(n_chains, wanted, strategies, self.effort, guesses)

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
        if not is_over:
            return state
        if self.n_islands > 2 and not context.target.model.particle_filter:
            state = islands.founded(context, state, self._charter(context), self.n_islands)
            state = replace(state, search=islands.all_searches(context, state))
        return self._first_proposal(context, state)

    def _first_proposal(self, context: Context, state: AutoState) -> AutoState:
        target = context.target
        rng = context.rng
        search = state.search
        draws = state.prior_draws
        peaks = with_a_peak(target, search.peaks, draws.x, draws.log_posterior, rng)
        mixture = on_peaks(peaks, target.n_integers, TAIL)
        heaviest = peaks.x[peaks.heads[peaks.masses.argmax()]]
        if row := hierarchies.along_spreads(target, heaviest, rng):
            more = _ALONG_SPREADS * peaks.masses.max() * row.shares
            mixture = mixture.extended(more, row.means, row.factors).subset(slice(None))
        if context.start:
            mixture = reshaped(mixture, peaks, context.start, rng)
        search = replace(search, peaks=peaks)
        state = replace(state, search=search, proposal=Proposal(mixture))
        state = state.then(Stage.ADAPT, "the search is over")
        return hidden.first_focus(context, state) if target.model.particle_filter else state


def _usual_chains(target: Target, draws_each: int) -> int:
    """Enough to outweigh the cost of a call. Twice each of these divides the usual `n_draws`."""
    is_slow = target.model.python_likelihood or work_of(target, 1) > 3 * work_of(target, 0)
    if is_slow:
        return 20
    return 50 * max(draws_each // (50 * _DRAWS_FOR_A_CHAIN), 1)
