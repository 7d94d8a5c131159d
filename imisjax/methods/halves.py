"""Auto's tempering: two halves with a search each, a round at a time, until they agree."""

from dataclasses import replace
from functools import partial

import numpy as np

from imisjax.evaluation.devices import side_by_side
from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.auto_state import AutoState, Tempered
from imisjax.methods.base import DONE, Context, Estimate, Outcome
from imisjax.methods.half import Half, Plan, advance, shortest_round
from imisjax.methods.verdict import Verdict
from imisjax.numerics.weights import resample
from imisjax.search.effort import Effort
from imisjax.search.peaks import with_a_peak
from imisjax.search.rounds import Search, search_round
from imisjax.search.starts import survey_prior

_LEAST_ESS = 1000
"""Below this, the diagnostics themselves are too noisy to trust."""
_SURVEY = 1024
_AS_HIGH = 3.0
"""Nats by which one search's top may be lower than the other's, and count as the same fit."""
_SEARCHING = 0.5
"""The work that a lagging half may have spent on the shotgun, for each unit spent on tempering."""
_PATIENCE, _LOOK_BACK = 150, 4.0
"""The work, in shortest rounds, before a run may give up; and the factor of work that it looks
back over. In that span the shortfall must fall by `_PROGRESS`, or the evidence rise."""
_PROGRESS, _RISE = 1.5, 0.1
"""The second is in nats, at a shortfall of 1. It grows with the noise, up to a nat."""
_AMPLE = 16.0
"""Times the work that precision needs. Halves that still disagree by then will not come round."""
_NECK = (
    "A peak lies far above the draws, as at the end of a funnel's neck. Chains fill a neck last, "
    "so the draws may stop short of it, and the log evidence may be low by more than its error "
    "bar. If this is a hierarchy, write it in its non-centred form."
)


def temper(context: Context, state: AutoState, effort: Effort) -> AutoState:
    target, wanted = context.target, max(context.n_draws, _LEAST_ESS)
    if not state.halves:
        return replace(
            state, halves=(Half(state.search), Half(_own_search(context, state, effort)))
        )
    jobs, plans = [], state.tempered.plans if state.tempered else (Plan.REFIT,) * 2
    pools = [half.pool for half in reversed(state.halves)]
    for half, plan, pool, rng in zip(state.halves, plans, pools, context.rng.spawn(2), strict=True):
        half = replace(half, work=max(own.work for own in state.halves))  # So rounds last alike.
        searched = half.search.n_calls * effort.curvature_cost
        if plan == Plan.EXPLORE and searched < _SEARCHING * half.work:
            half = replace(
                half, search=_search_more(context._replace(rng=rng), effort, half.search)
            )
        jobs.append(partial(advance, half, target, plan, pool, wanted, rng))
    halves = tuple(side_by_side(jobs) if _may_race(target) else (job() for job in jobs))
    if any(new.n_rounds == old.n_rounds for new, old in zip(halves, state.halves, strict=True)):
        # A limit was met; or else no chain could start, or no draw of the reference could join.
        return state if target.budget.exhausted else replace(state, stage=DONE)

    trail, work = state.tempered.trail if state.tempered else (), halves[0].work
    verdict = Verdict(halves, wanted)
    faults = tuple(verdict.faults(target.layout.free_labels))
    trail = (*trail, (work, verdict.shortfall, verdict.log_evidence))
    is_over = not faults or (
        work > effort.factor * _PATIENCE * shortest_round(target) and _has_stalled(trail)
    )
    tempered = Tempered(_estimate(target, verdict), faults, verdict.plans, trail)
    return replace(state, stage=DONE if is_over else state.stage, halves=halves, tempered=tempered)


def conclude(context: Context, state: AutoState, so_far: Outcome) -> Outcome:
    """The halves' agreement stands in for the one search's own doubts."""
    if state.tempered is None:
        failed = ["Tempering could not start. Narrow the prior, or pass Auto(effort=4)."]
        return replace(so_far, doubts=so_far.doubts + failed * (state.stage == DONE))
    target, rng, half = context.target, context.rng, max(state.halves, key=lambda half: half.top)
    assert half.reference is not None
    particles = so_far.estimate.particles
    sample = particles[resample(particles.log_weights, 4000, rng)]
    in_scores = half.reference.with_boxed(np.zeros(target.dimension, bool))
    if half.reference.boxed.any() or half.reference.bent:
        in_scores = in_scores.fitted(sample.x, sample.log_posterior, rng)
    random = target.model.random_likelihood
    advice = "Allow it longer, narrow those priors, fix parameters, or pass Auto(effort=4)."
    if target.noisy:
        advice = (
            f"The likelihood's noise may be the cause: {random.remedy if random else 'lower it'}."
        )
    doubts = []
    if faults := "; ".join(state.tempered.faults):
        doubts.append(f"The two halves of the run have not settled: {faults}. {advice}")
    if half.has_a_funnel and not target.least_squares:
        doubts.append(_NECK)
    first, second = (half.search for half in state.halves)
    return replace(
        so_far,
        shots=first.shots + second.shots,
        peaks=second.peaks if second.peaks.top > first.peaks.top + 1 else first.peaks,
        mixture=in_scores.mixture,
        doubts=doubts,
        tried=half.rounds[-1].tried,
    )


def _own_search(context: Context, state: AutoState, effort: Effort) -> Search:
    """The second half's. An ODE's may stop once it is as high as the first: restarts follow."""
    target, search = context.target, Search.none(context.target.dimension)
    enough = state.search.peaks.top - _AS_HIGH if target.least_squares else np.inf
    while not (search.is_over(effort) or search.peaks.top > enough):
        search = _search_more(context, effort, search)
    known = state.search.peaks  # If it found nothing at all, it has only these to go by.
    return replace(
        search, peaks=with_a_peak(target, search.peaks, known.x, known.height, context.rng)
    )


def _search_more(context: Context, effort: Effort, search: Search) -> Search:
    prior_draws = Particles.from_prior(*survey_prior(context.target, context.rng, _SURVEY))
    guesses = context.start.modes if context.start else None
    return search_round(effort, search, prior_draws, guesses, context.rng)


def _may_race(target: Target) -> bool:
    """Not where the order of calls matters: to a user's Python, or to a count that can run out."""
    return not target.model.python_likelihood and target.budget.max_evaluations is None


def _has_stalled(trail: tuple[tuple[float, float, float], ...]) -> bool:
    work, shortfall, log_evidence = np.array(trail).T
    then = max(work.searchsorted(work[-1] / _LOOK_BACK), 1)
    best, before = shortfall[-3:].min(), np.median(shortfall[then - 1 : then + 2])
    if log_evidence[-1] > log_evidence[then:].min() + _RISE * np.clip(np.sqrt(best), 1, 10):
        return False
    return bool(best < 1 / _AMPLE or best > before / _PROGRESS)


def _estimate(target: Target, verdict: Verdict) -> Estimate:
    """Equally weighted draws, in the order of time and then of chain."""
    used = [verdict.paths[i] for i in verdict.used]
    x, log_posterior = (np.concatenate(parts, axis=1) for parts in zip(*used, strict=True))
    n, status = log_posterior.size, np.full(log_posterior.size, Status.OK, np.int8)
    draws = Particles.of(target, x.reshape(n, -1), log_posterior.ravel(), status)
    draws = replace(draws, log_cover=draws.log_posterior - verdict.log_evidence + np.log(n))
    return Estimate(
        draws,
        sum(len(half.reference.mixture) for half in verdict.halves if half.reference),
        verdict.ess,
        verdict.error,
        float(np.mean([own.pareto_k for half in verdict.halves for own in half.rounds])),
        n_chains=x.shape[1],
        r_hat=float(verdict.r_hats.max()),
        shortfall=verdict.shortfall,
    )
