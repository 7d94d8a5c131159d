"""Auto: search, adapt a mixture, and draw from it; or if it falls short, bridge from it."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods import bridge
from imisjax.methods.adaptation import adapt, draw
from imisjax.methods.auto_state import AutoState, Stage, wanted_ess
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.numerics.weights import K_LIMIT, effective_sample_size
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
_BRIDGE_WORK = 4e11
"""Operations that the bridge may spend before it gives up: a minute or two on two cores."""
_FEWEST_CALLS_EACH, _MOST_CALLS_EACH = 200, 1500
"""For each wanted draw: bounds on that allowance."""


@dataclass(frozen=True)
class Auto(Method):
    """IMIS-ShOpt that needs no settings, and ends with draws whose evidence is unbiased.

    Attributes:
        strategies: Replaces the default, which is every strategy that fits the model.
        effort: Multiplies the search's starts and scouts, and what the bridge may spend. Ten
            times the effort finds basins about ten times smaller: see `Result.smallest_basin`.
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
        stages = {
            Stage.SEARCH: self._search,
            Stage.ADAPT: adapt,
            Stage.DRAW: draw,
            Stage.BRIDGE: self._bridge,
        }
        return stages[state.stage](context, state)

    def progress(self, state: AutoState) -> Estimate:
        if (
            (crossed := state.bridge)
            and crossed.sample
            and (crossed.n_groups or state.stage == DONE)
        ):
            estimate = Estimate.of(crossed.particles, len(crossed.mixture))
            return estimate._replace(
                ess=crossed.ess, error=crossed.error, pareto_k=crossed.pareto_k
            )
        particles = state.archive.particles
        if state.final:
            final = replace(state.final, log_cover=state.final.log_cover + np.log(len(state.final)))
            sizes = [effective_sample_size(p.log_weights) for p in (final, particles)]
            particles = final if state.stage == DONE or sizes[0] >= sizes[1] else particles
        return Estimate.of(particles, len(state.proposal.mixture) if state.proposal else 0)

    def conclude(self, context: Context, state: AutoState) -> Outcome:
        target, estimate, search = context.target, self.progress(state), state.search
        doubts = search.doubts(self._effort(target))
        if state.stage == DONE:
            doubts = (state.bridge.doubts() if state.bridge else []) + doubts
            doubts = _doubts(context, estimate) + doubts
        mixture = state.proposal.mixture if state.proposal else None
        mixture = bridge.in_scores(context, state.bridge) if state.bridge else mixture
        return Outcome(
            estimate,
            search.shots,
            search.peaks,
            mixture,
            state.prior_draws,
            doubts,
            search.remarks(target),
            strict=True,
            tried=state.bridge.tried if state.bridge else None,
            smallest_basin=search.smallest_basin,
        )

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
        return replace(
            state,
            stage=Stage.ADAPT,
            search=replace(search, peaks=peaks),
            proposal=Proposal(mixture),
        )

    def _bridge(self, context: Context, state: AutoState) -> AutoState:
        target, before, wanted = context.target, state.bridge, wanted_ess(context)
        assert before is not None
        spent = target.budget.spent
        after = (bridge.run_wave if before.schedule else bridge.run_pilot)(context, before)
        if after is None:
            return state if target.budget.exhausted else replace(state, stage=DONE)
        after = replace(after, n_calls=before.n_calls + target.budget.spent - spent)
        fewest, most = (each * max(wanted, 4000) for each in (_FEWEST_CALLS_EACH, _MOST_CALLS_EACH))
        allowed = self.effort * np.clip(_BRIDGE_WORK / max(target.model.cost, 1), fewest, most)
        allowed *= 2 if 2 * after.ess >= after.needed_ess(wanted) else 1  # Past halfway, finish.
        over = after.is_enough(wanted) or after.n_calls > allowed
        return replace(state, bridge=after, stage=DONE if over else Stage.BRIDGE)


def _doubts(context: Context, estimate: Estimate) -> list[str]:
    advice = (
        "The posterior has a shape that could not be followed: reparameterise long curved ridges "
        "and funnels, fit fewer parameters, or pass Auto(effort=4)."
    )
    if context.target.noisy:
        random = context.target.model.random_likelihood
        remedy = random.remedy if random else "lower it"
        advice = f"The likelihood's own noise may be the cause: {remedy}."
    if estimate.ess < context.n_draws:
        return [
            f"The effective sample size is {estimate.ess:,.0f}, short of {context.n_draws:,}. "
            + advice
        ]
    if not estimate.pareto_k < K_LIMIT:
        return [
            f"Pareto k is {estimate.pareto_k:.2f}, above {K_LIMIT}: a few draws carry too much "
            f"weight, so the estimates and the error bar may be off. {advice}"
        ]
    return []
