"""Auto: search, adapt, freeze, draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.base import DONE, Context, Method, Outcome
from imisjax.proposals.fitting import n_free, on_peaks, refit
from imisjax.proposals.proposal import TAIL, Archive, Proposal
from imisjax.proposals.ridges import along_ridges
from imisjax.results.weights import effective_sample_size, normalise, pareto_k
from imisjax.search import firing
from imisjax.search.peaks import Peaks, with_a_peak
from imisjax.search.rounds import Search, plan, search_round
from imisjax.search.scouting import disparity
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.strategies.base import Strategy, as_strategies

K_LIMIT = 0.7
_LEAST_ESS = 2000
"""Below this, the diagnostics themselves are too noisy to trust."""
_MANY_ADAPTATIONS = 12
_MOST_ADAPTATIONS = 40
_MOST_FREEZES = 4
_MOST_DRAWS_EACH = 60
"""Final draws for each effective one, beyond which the run gives up."""


@dataclass(frozen=True)
class AutoState:
    stage: str
    prior_draws: Particles
    search: Search
    archive: Archive
    proposal: Proposal | None = None
    efficiencies: tuple[float, ...] = ()
    """Of each pilot batch since the last freeze: effective draws for each draw."""
    pilot_draws: int = 0
    adaptations: int = 0
    freezes: int = 0
    planned: int = 0
    final: Particles | None = None
    """Draws from the frozen proposal, whose `log_cover` counts as one draw."""
    walked: bool = False
    """Whether components have been laid along ridges."""


@dataclass(frozen=True)
class Auto(Method):
    """IMIS-ShOpt that needs no settings, and ends with draws from a frozen proposal.

    Attributes:
        strategies: Replaces the default, which is every strategy that fits the model.
    """

    strategies: Sequence[Strategy] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "strategies", as_strategies(self.strategies))

    def prepare(self, target: Target) -> None:
        firing.prepare(target, [strategy for strategy, _ in plan(target, self.strategies, True)])

    def start(self, context: Context) -> AutoState:
        target = context.target
        with target.budget.up_to(0.25):
            x, assessed = survey_prior(target, context.rng, 1024, n_finite=8)
        search = Search(Peaks.none(target.dimension), firing.Shots.none(target.dimension))
        prior_draws = Particles.from_prior(x, assessed)
        state = AutoState("search", prior_draws, search, Archive.of_prior(prior_draws))
        if not np.isfinite(assessed.log_posterior).any():
            # The likelihood may be zero on the prior's bulk and not beyond it.
            for _ in range(0 if prior_draws.failed.all() else 3):
                search = search_round(target, search, self.strategies, prior_draws, context.rng)
            if not len(search.peaks):
                raise nothing_finite(target, x, assessed.status)
            return self._search(context, replace(state, search=search))
        return state

    def step(self, context: Context, state: AutoState) -> AutoState:
        stages = {"search": self._search, "adapt": adapt, "draw": draw}
        return stages[state.stage](context, state)

    def progress(self, state: AutoState) -> tuple[Particles, int]:
        n_components = len(state.proposal.mixture) if state.proposal else 0
        if not state.final:
            return state.archive.particles, n_components
        final = replace(state.final, log_cover=state.final.log_cover + np.log(len(state.final)))
        if state.stage != DONE and _ess(final) < _ess(state.archive.particles):
            return state.archive.particles, n_components
        return final, n_components

    def conclude(self, context: Context, state: AutoState) -> Outcome:
        particles, search = self.progress(state)[0], state.search
        ess, k, doubts = _ess(particles), pareto_k(particles.log_weights), []
        advice = (
            "The posterior has a shape that the mixture could not follow: reparameterise long "
            "curved ridges and funnels, or fit fewer parameters."
        )
        if context.target.noisy:
            advice = "The likelihood's own noise may be the cause: raise n_simulations."
        if state.stage == DONE and ess < context.n_draws:
            doubts.append(
                f"The effective sample size is {ess:,.0f}, short of {context.n_draws:,}. {advice}"
            )
        if state.stage == DONE and not k < K_LIMIT:
            doubts.append(
                f"Pareto k is {k:.2f}, above {K_LIMIT}: a few draws carry too much weight, so the "
                f"estimates and the error bar may be off. {advice}"
            )
        if not search.settled(context.target):
            doubts.append(
                "The search was still finding modes of weight when it stopped, so some may be "
                "missing. Narrow the prior, break any symmetry in the model, or compare seeds."
            )
        remarks = []
        if state.adaptations >= _MANY_ADAPTATIONS and not (doubts or context.target.noisy):
            remarks.append(
                "The posterior was hard to follow, as funnels and thin curved sheets are. Their "
                "far ends get too few draws, so the log evidence may be low by 0.1 or more, beyond "
                "its error bar, and the tails too short. If that matters, reparameterise."
            )
        if context.target.continuous.sum() > 4 and disparity(context.target, search.peaks) > 30:
            remarks.append(
                "The modes differ greatly in width. In this many dimensions a narrow mode has a "
                "tiny basin, so others may be missing. Compare seeds, or narrow the prior."
            )
        mixture = state.proposal.mixture if state.proposal else None
        found = search.shots, search.peaks, mixture
        return Outcome(particles, *found, state.prior_draws, doubts, remarks, strict=True)

    def _search(self, context: Context, state: AutoState) -> AutoState:
        target, rng = context.target, context.rng
        search = search_round(target, state.search, self.strategies, state.prior_draws, rng)
        if not (search.over(target) or target.budget.refused):
            return replace(state, search=search)
        if target.budget.refused:
            search = replace(search, quiet_rounds=0)
        draws = state.prior_draws
        peaks = with_a_peak(target, search.peaks, draws.x, draws.log_posterior, rng)
        proposal = Proposal(on_peaks(peaks, target.n_integers, TAIL))
        return replace(state, stage="adapt", search=replace(search, peaks=peaks), proposal=proposal)


def adapt(context: Context, state: AutoState) -> AutoState:
    """Draw a pilot batch. Freeze the proposal if it did well enough, or else refit it."""
    target, proposal, wanted = context.target, state.proposal, _wanted(context)
    assert proposal is not None
    size = max(1000, 8 * n_free(target.dimension), 60 * len(proposal.mixture))
    if state.efficiencies:  # A poor proposal is worth more draws, since it would waste more.
        size = int(np.clip(0.06 * wanted / state.efficiencies[-1], size, 8 * size))
    pilot = proposal.draw(target, size, context.rng)
    if not len(pilot):
        return state
    archive = state.archive.add(proposal, pilot)
    efficiency = max(1e-6, min(_ess(pilot) / len(pilot), archive.efficiency_of_latest()))
    state = replace(
        state,
        archive=archive,
        efficiencies=(*state.efficiencies, efficiency),
        pilot_draws=state.pilot_draws + len(pilot),
        adaptations=state.adaptations + 1,
    )
    # An exact likelihood repays more adapting than a short run's own cost would suggest.
    stake = wanted if target.noisy else max(wanted, 10_000)
    if _good_enough(state, pareto_k(pilot.log_weights), stake):
        planned = int(min(1.05 / efficiency, _MOST_DRAWS_EACH) * wanted)
        return replace(state, stage="draw", freezes=state.freezes + 1, planned=planned, final=None)
    return _refit(context, state)


def draw(context: Context, state: AutoState) -> AutoState:
    """Draw from the frozen proposal, in pieces, up to the number that the pilot planned."""
    proposal, wanted, done = state.proposal, _wanted(context), len(state.final or ())
    assert proposal is not None
    piece = max(1024 if context.target.model.python_likelihood else 16384, state.planned // 8)
    fresh = proposal.draw(context.target, min(piece, state.planned - done), context.rng)
    final = state.final + fresh if state.final else fresh
    state = replace(state, final=final)
    if len(final) < state.planned:
        return state

    ess, k = _ess(final), pareto_k(final.log_weights)
    may_return = state.freezes < _MOST_FREEZES and state.adaptations < _MOST_ADAPTATIONS
    if may_return and (not k < K_LIMIT or ess < 0.4 * wanted):  # The pilot missed a region.
        archive = state.archive.add(proposal, final)
        state = replace(
            state, stage="adapt", archive=archive, efficiencies=(), pilot_draws=0, final=None
        )
        return _refit(context, state)
    planned = int(min(1.03 * len(final) / max(ess, 1), _MOST_DRAWS_EACH) * wanted)
    if ess < wanted and planned > len(final) and ess * planned / len(final) >= 0.5 * wanted:
        return replace(state, planned=planned)
    return replace(state, stage=DONE)


def _good_enough(state: AutoState, k: float, stake: int) -> bool:
    """Whether more adapting is likely to cost more draws than it saves."""
    *earlier, latest = state.efficiencies
    if state.adaptations >= _MOST_ADAPTATIONS:
        return True
    if k < 0.5 and latest > (0.6 if earlier else 0.75):
        return True
    if len(earlier) < 2 or not k < K_LIMIT - 0.1 or latest < 0.7 * max(earlier[-2:]):
        return False
    stalled = max(state.efficiencies[-2:]) < 1.1 * max(earlier[:-1]) and latest > 0.1
    return stalled or state.pilot_draws > 0.4 * stake / latest


def _refit(context: Context, state: AutoState) -> AutoState:
    assert state.proposal is not None
    particles = state.archive.particles
    if not normalise(particles.log_weights).any():  # Nothing has hit yet: close in on the peaks.
        narrower = replace(state.proposal.mixture, factors=state.proposal.mixture.factors / 2)
        return replace(state, proposal=Proposal(narrower))
    weighted = particles.x, particles.log_posterior, particles.log_weights
    mixture = refit(state.proposal.mixture, *weighted, context.rng)
    if not state.walked and _struggling(state):
        mixture = along_ridges(context.target, state.search.peaks, mixture)
        state = replace(state, walked=True)
    return replace(state, proposal=Proposal.guarded(mixture))


def _struggling(state: AutoState) -> bool:
    poor = min(state.efficiencies[-2:], default=0) < 0.2
    return state.adaptations >= (3 if poor else 6)


def _wanted(context: Context) -> int:
    return max(context.n_draws, _LEAST_ESS)


def _ess(particles: Particles) -> float:
    return effective_sample_size(particles.log_weights)
