"""Auto's tempering: every island runs a round, and then they are judged and directed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.advancing import advance, found
from imisjax.methods.auto_state import AutoState, Tempered
from imisjax.methods.base import DONE, Context, Estimate, Outcome
from imisjax.methods.island import Charter, Island, Orders, Plan
from imisjax.methods.policy import direct
from imisjax.methods.verdict import Verdict
from imisjax.numerics import threads
from imisjax.numerics.optimum import CONVERGED, STALLED, Optimum
from imisjax.numerics.weights import resample
from imisjax.search.modes import Search
from imisjax.search.peaks import absorb, with_a_peak

_LOOK_BACK = 4.0
"""A factor of work. In that span the shortfall must fall by `_PROGRESS`, or the evidence rise."""
_PROGRESS = 1.5
_RISE = 0.1
"""In nats, at a shortfall of 1. It grows with the noise, up to a nat."""
_AMPLE = 16.0
"""Times the work that precision needs. Islands that still disagree by then will not come round."""
NO_START = "no chain could start"
_FUNNEL = (
    "A peak lies far above the draws, as at the end of a funnel's neck. Chains fill a neck last, "
    "so the draws may stop short of it, and the log evidence may be low by more than its error "
    "bar. If this is a hierarchy, write it in its non-centred form."
)


def founded(context: Context, state: AutoState, charter: Charter, n_islands: int) -> AutoState:
    """The first island has the run's search, and each of the others makes its own."""
    draws = state.prior_draws
    peaks = with_a_peak(
        context.target, state.search.peaks, draws.x, draws.log_posterior, context.rng
    )
    jobs = [
        partial(found, charter=charter, known=peaks, rng=rng)
        for rng in context.rng.spawn(n_islands - 1)
    ]
    others = context.crew.map(context.target, jobs)
    return replace(state, islands=(Island(replace(state.search, peaks=peaks)), *others))


def all_searches(context: Context, state: AutoState) -> Search:
    """The first island's search, with every peak that another's has found."""
    search = state.search
    for island in state.islands[1:]:
        own = island.search.peaks
        ends = Optimum.at(own.x, own.height)
        ends.ended[:] = np.where(own.smooth, CONVERGED, STALLED)
        peaks = absorb(context.target, search.peaks, ends, own.found_by, context.rng)[0]
        n_followed = search.n_followed + island.search.n_followed
        search = replace(search, peaks=peaks, n_followed=n_followed)
    return search


def temper(context: Context, state: AutoState, charter: Charter) -> AutoState:
    target = context.target
    before = state.islands
    plans = state.tempered.plans if state.tempered else (Plan.REFIT,) * len(before)
    work = max(island.work for island in before)  # So that their rounds last alike.
    jobs = []
    for i, rng in enumerate(context.rng.spawn(len(before))):
        orders = Orders(
            plans[i], before[i - target.tuning.exchange].pool if plans[i] == Plan.EXCHANGE else None
        )
        island = replace(before[i], work=work)
        jobs.append(partial(advance, charter=charter, island=island, orders=orders, rng=rng))
    islands = tuple(context.crew.map(target, jobs))
    if any(new.n_rounds == old.n_rounds for new, old in zip(islands, before, strict=True)):
        # A limit was met; or else no chain could start, or no draw of the reference could join.
        return state if target.budget.exhausted else state.then(DONE, NO_START)

    verdict = Verdict(islands, charter.wanted, target.tuning)
    faults = tuple(verdict.faults(target.layout.free_labels))
    trail = state.tempered.trail if state.tempered else ()
    trail = (*trail, (islands[0].work, verdict.shortfall, verdict.log_evidence))
    tempered = Tempered(_estimate(target, verdict), faults, direct(verdict), trail)
    state = replace(state, islands=islands, tempered=tempered)
    if not faults:
        return state.then(DONE, "the islands agree")
    least_work = charter.effort * target.tuning.least_effort * charter.shortest_round(target)
    if islands[0].work > least_work and has_stalled(trail):
        return state.then(DONE, "more work brings no progress")
    return state


def has_stalled(trail: tuple[tuple[float, float, float], ...]) -> bool:
    work, shortfall, log_evidence = np.array(trail).T
    then = max(work.searchsorted(work[-1] / _LOOK_BACK), 1)
    if then >= len(trail) - 1:  # One long round shows no trend.
        return False
    best = shortfall[-3:].min()
    before = np.median(shortfall[then - 1 : then + 2])
    if log_evidence[-1] > log_evidence[then:].min() + _RISE * np.clip(np.sqrt(best), 1, 10):
        return False
    return bool(best < 1 / _AMPLE or best > before / _PROGRESS)


def report(state: AutoState) -> dict[str, Any]:
    """Of the latest round, as means over the islands."""
    assert state.tempered is not None
    rounds = [island.rounds[-1] for island in state.islands]
    rates = np.concatenate([own.swap_rates for own in rounds])
    row = {
        "n_levels": len(rates) / len(rounds),
        "swap_rate": float(rates.mean()) if len(rates) else np.nan,
        "r_hat": state.tempered.estimate.r_hat,
        "next": ", ".join(sorted(set(state.tempered.plans))),
        "faults": "; ".join(state.tempered.faults),
    }
    for kernel in sorted({name for own in rounds for name in own.acceptances}):
        shares = [own.acceptances[kernel] for own in rounds if kernel in own.acceptances]
        row[f"acceptance of {kernel}"] = float(np.mean(shares))
    return row


def conclude(context: Context, state: AutoState, so_far: Outcome) -> Outcome:
    """The islands' agreement stands in for the one search's own doubts."""
    assert state.tempered is not None
    target = context.target
    best = max(state.islands, key=lambda island: island.top)
    assert best.reference is not None
    particles = so_far.estimate.particles
    sample = particles[resample(particles.log_weights, 4000, context.rng)]
    reference = best.reference
    if reference.flow:  # Its mixture is of an early round.
        reference = reference.fitted(sample.x, sample.log_posterior, context.rng)

    doubts = []
    if faults := "; ".join(state.tempered.faults):
        doubts.append(f"The islands have not settled: {faults}. {_advice(target, state)}")
    if best.has_a_funnel and not target.least_squares:
        doubts.append(_FUNNEL)
    first, *others = (island.search for island in state.islands)
    peaks = first.peaks
    for search in others:
        peaks = search.peaks if search.peaks.top > peaks.top + 1 else peaks
    return replace(
        so_far,
        candidates=sum((search.candidates for search in others), first.candidates),
        peaks=peaks,
        mixture=reference.mixture,
        doubts=doubts,
        tried=best.rounds[-1].tried,
    )


def _advice(target: Target, state: AutoState) -> str:
    if target.noisy:
        random = target.model.random_likelihood
        return (
            f"The likelihood's noise may be the cause: {random.remedy if random else 'lower it'}."
        )
    advice = "Allow it longer, narrow those priors, fix parameters, or pass Auto(effort=4)."
    if threads.cores() >= 2 * len(state.islands) and not target.model.python_likelihood:
        advice += f" To use every core here, pass Auto(n_islands={threads.cores()})."
    return advice


def _estimate(target: Target, verdict: Verdict) -> Estimate:
    """Equally weighted draws, in the order of time and then of chain."""
    used = [verdict.paths[i] for i in verdict.used]
    x, log_posterior = (np.concatenate(parts, axis=1) for parts in zip(*used, strict=True))
    n = log_posterior.size
    status = np.full(n, Status.OK, np.int8)
    draws = Particles.of(target, x.reshape(n, -1), log_posterior.ravel(), status)
    draws = replace(draws, log_cover=draws.log_posterior - verdict.log_evidence + np.log(n))
    return Estimate(
        draws,
        sum(len(island.reference.mixture) for island in verdict.islands if island.reference),
        verdict.mixing.ess,
        verdict.error,
        float(np.mean([own.pareto_k for island in verdict.islands for own in island.rounds])),
        n_chains=x.shape[1],
        r_hat=float(verdict.mixing.r_hats.max()),
        shortfall=verdict.shortfall,
    )
