"""Auto's mixture: pilot draws that adapt it, and final draws once it is frozen.

*Efficiency* is effective draws for each draw. The final draws are unbiased whatever these
thresholds are, but a poor proposal can miss a region without its weights showing that.
"""

from dataclasses import replace

import numpy as np

from imisjax.diagnostics.bounds import open_sides
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.base import DONE, Context, Estimate
from imisjax.numerics.weights import (
    K_LIMIT,
    effective_sample_size,
    log_evidence,
    normalise,
    pareto_k,
    resample,
)
from imisjax.sampling.fitting import n_free, refit
from imisjax.sampling.proposal import Proposal
from imisjax.sampling.training import can_train

_LEAST_ESS = 2000
"""Below this, the diagnostics themselves are too noisy to trust."""
_SMALLEST_PILOT = 1000
"""Fewer draws say too little of the weights' tail. A refit, which has a shape, may halve it."""
_DRAWS_FOR_EACH_NUMBER = 8
"""Enough to refit one component's mean and covariance."""
_DRAWS_FOR_EACH_COMPONENT = 60
"""Enough to weigh it."""
_LARGEST_PILOT = 16_000
"""Beyond this a refit gains nothing, and a step would be too long between looks at the clock."""
_PILOT_SHARE = 0.06
"""Of the final draws that the present efficiency implies: a poor proposal earns a larger pilot."""
_FINITE_VARIANCE = 0.5
"""The Pareto k below which the weights have one."""
_PROGRESS = 1.1
"""Two refits that raise the efficiency by less than this factor have stalled."""
_SETBACK = 0.7
"""An efficiency this far below a recent one shows a region just found, and not yet covered."""
_PILOTS_WORTH = 0.4
"""Of the final draws: more pilots than that can no longer repay themselves."""
_MARGIN = 1.04
"""Draws planned beyond the estimate, so that most runs need no second helping."""
_SHORTFALL = 0.4
"""Final draws that give less than this share of the wanted ESS show a missed region."""
_MOST_DRAWS_EACH = 60
"""Final draws for each effective one, beyond which tempering is cheaper."""
_PIECE = 16_384
"""Final draws between checkpoints."""
_PIECE_IN_PYTHON = 1024


def adapt(context: Context, state: AutoState) -> AutoState:
    """Draw a pilot batch. Then freeze the proposal, refit it, or go over to tempering."""
    target = context.target
    proposal = state.proposal
    wanted = wanted_ess(context)
    assert proposal is not None
    pilot = proposal.draw(target, _pilot_size(context, state), context.rng)
    if not len(pilot) or target.budget.exhausted:
        return replace(state, archive=state.archive.add(proposal, pilot)) if len(pilot) else state
    archive = state.archive.add(proposal, pilot)
    efficiency = max(1e-6, min(_ess(pilot) / len(pilot), archive.efficiency_of_latest()))
    state = replace(
        state,
        archive=archive,
        efficiencies=(*state.efficiencies, efficiency),
        pilot_draws=state.pilot_draws + len(pilot),
        adaptations=state.adaptations + 1,
    )
    if _good_enough(context, state, pareto_k(pilot.log_weights)):
        if reason := _why_it_may_mislead(context, state):
            return state.then(Stage.TEMPER, reason)
        planned = int(min(_MARGIN / efficiency, _MOST_DRAWS_EACH) * wanted)
        state = replace(state, freezes=state.freezes + 1, planned=planned, final=None)
        return state.then(Stage.DRAW, "more pilots would cost more than they save")
    if _falls_short(target, state):
        return state.then(Stage.TEMPER, "the pilots stay poor")
    return _refit(context, state)


def draw(context: Context, state: AutoState) -> AutoState:
    """Draw from the frozen proposal, in pieces, up to the number that the pilot planned."""
    target = context.target
    proposal = state.proposal
    wanted = wanted_ess(context)
    assert proposal is not None
    piece = max(_PIECE_IN_PYTHON if target.model.python_likelihood else _PIECE, state.planned // 8)
    fresh = proposal.draw(target, min(piece, state.planned - len(state.final or ())), context.rng)
    final = state.final + fresh if state.final else fresh
    state = replace(state, final=final)
    if len(final) < state.planned:
        return state

    ess = _ess(final)
    planned = int(_MARGIN * wanted * len(final) / max(ess, 1))
    sound = pareto_k(final.log_weights) < K_LIMIT and ess >= _SHORTFALL * wanted
    if sound and ess >= wanted:
        if _stops_short(context, state):
            return state.then(Stage.TEMPER, "heavy weights find more mass than the pilots did")
        return state.then(DONE, "the effective sample size is reached")
    if sound and planned <= _MOST_DRAWS_EACH * wanted:
        return replace(state, planned=planned)
    archive = state.archive.add(proposal, final[: 2 * _LARGEST_PILOT])
    state = replace(state, archive=archive, efficiencies=(), pilot_draws=0, final=None)
    if state.freezes >= target.tuning.most_freezes:
        return state.then(Stage.TEMPER, "the final draws fell short again")
    return _refit(context, state.then(Stage.ADAPT, "the final draws fell short"))


def wanted_ess(context: Context) -> int:
    return max(context.n_draws, _LEAST_ESS)


def estimate(state: AutoState) -> Estimate:
    particles = state.archive.particles
    if state.final:
        final = replace(state.final, log_cover=state.final.log_cover + np.log(len(state.final)))
        particles = final if state.stage == DONE or _ess(final) >= _ess(particles) else particles
    return Estimate.of(particles, len(state.proposal.mixture) if state.proposal else 0)


def doubts(context: Context, found: Estimate) -> list[str]:
    advice = (
        "The posterior has a shape that could not be followed: reparameterise long curved ridges "
        "and funnels, fit fewer parameters, or pass Auto(effort=4)."
    )
    if context.target.noisy:
        random = context.target.model.random_likelihood
        remedy = random.remedy if random else "lower it"
        advice = f"The likelihood's own noise may be the cause: {remedy}."
    if found.ess < context.n_draws:
        return [
            f"The effective sample size is {found.ess:,.0f}, short of {context.n_draws:,}. {advice}"
        ]
    if not found.pareto_k < K_LIMIT:
        return [
            f"Pareto k is {found.pareto_k:.2f}, above {K_LIMIT}: a few draws carry too much "
            f"weight, so the estimates and the error bar may be off. {advice}"
        ]
    return []


def _pilot_size(context: Context, state: AutoState) -> int:
    assert state.proposal is not None
    if context.start is not None and not state.adaptations:
        return _SMALLEST_PILOT // 2
    for_shape = _DRAWS_FOR_EACH_NUMBER * n_free(context.target.dimension)
    size = max(_SMALLEST_PILOT, for_shape, _DRAWS_FOR_EACH_COMPONENT * len(state.proposal.mixture))
    earned = (
        _PILOT_SHARE * wanted_ess(context) / state.efficiencies[-1] if state.efficiencies else 0
    )
    most = 1.5 if context.target.model.particle_filter else 8  # Each draw costs milliseconds.
    return int(min(np.clip(earned, size, most * size), _LARGEST_PILOT))


def _good_enough(context: Context, state: AutoState, k: float) -> bool:
    """Whether more adapting is likely to cost more draws than it saves."""
    *earlier, latest = state.efficiencies
    tuning = context.target.tuning
    if k < _FINITE_VARIANCE and latest > tuning.good_efficiency:
        return True
    if len(earlier) < 2 or not k < (_FINITE_VARIANCE + K_LIMIT) / 2:
        return False
    least = tuning.hopeless_efficiency if context.target.noisy else tuning.trusted_efficiency
    if latest < max(_SETBACK * max(earlier[-2:]), least):
        return False
    stalled = (
        max(state.efficiencies[-2:]) < _PROGRESS * max(earlier[:-1])
        and latest > tuning.trusted_efficiency
    )
    # An exact likelihood repays more adapting than a short run's own cost would suggest.
    wanted = wanted_ess(context) if context.target.noisy else max(wanted_ess(context), 10_000)
    return stalled or state.pilot_draws > _PILOTS_WORTH * wanted / latest


def _falls_short(target: Target, state: AutoState) -> bool:
    tuning = target.tuning
    n_pilots = state.adaptations
    has_hit = bool(normalise(state.archive.particles.log_weights).any())
    if n_pilots >= (
        tuning.most_noisy_pilots if target.noisy or not has_hit else tuning.most_pilots
    ):
        return True
    is_hopeless = max(state.efficiencies[-2:]) < tuning.hopeless_efficiency
    return has_hit and is_hopeless and n_pilots >= (tuning.most_pilots if target.noisy else 3)


def _why_it_may_mislead(context: Context, state: AutoState) -> str | None:
    """A mixture stops short of a bent ridge's ends, and its weights do not show that. And a
    posterior that runs into a box's walls may have branches, if it was not scouted."""
    target = context.target
    particles = state.archive.particles
    if state.search.is_crowded(target):
        return "climbs keep ending at new spots near the top"
    draws = particles.x[resample(particles.log_weights, 2000, context.rng)]
    if target.tuning.bend_check and can_train(target) and state.search.peaks.bends_away(draws):
        return "the draws bend away from every mode's normal"
    too_expensive = target.model.python_likelihood or target.noisy
    if (
        not target.tuning.wall_check
        or too_expensive
        or state.search.n_scouted
        or not target.layout.marked("flat").any()
    ):
        return None
    boxed = set(np.array(target.layout.free_labels)[target.layout.marked("flat")])
    if boxed & open_sides(target, draws).keys():
        return "the posterior runs into the prior's bounds"
    return None


def _stops_short(context: Context, state: AutoState) -> bool:
    """Heavy weights that find more mass than the pilots did come from a region that goes on past
    the mixture's end."""
    assert state.final is not None
    log_weights = state.final.log_weights - np.log(len(state.final))
    if context.target.noisy or pareto_k(log_weights) < (_FINITE_VARIANCE + K_LIMIT) / 2:
        return False
    now = log_evidence(log_weights)
    before = log_evidence(state.archive.particles.log_weights)
    return bool(now[0] - before[0] > 2 * np.hypot(now[1], before[1]))


def _refit(context: Context, state: AutoState) -> AutoState:
    assert state.proposal is not None
    particles = state.archive.particles
    if not normalise(particles.log_weights).any():  # Nothing has hit yet: close in on the peaks.
        narrower = replace(state.proposal.mixture, factors=state.proposal.mixture.factors / 2)
        return replace(state, proposal=Proposal(narrower))
    weighted = particles.x, particles.log_posterior, particles.log_weights
    mixture = refit(state.proposal.mixture, *weighted, context.rng)
    return replace(state, proposal=Proposal.guarded(mixture))


def _ess(particles: Particles) -> float:
    return effective_sample_size(particles.log_weights)
