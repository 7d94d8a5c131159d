"""What an island does. `found` and `advance` are pure functions, so any process can run them."""

from dataclasses import replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.island import Charter, Island, Orders, Plan, Trace
from imisjax.numerics.chains import effective_sizes, normal_scores
from imisjax.sampling import spreading, training
from imisjax.sampling.frontier import Frontier
from imisjax.sampling.kernels import Scene
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.landmarks import View
from imisjax.sampling.tempering import Round, run_round
from imisjax.search import optima
from imisjax.search.modes import Search, search_round
from imisjax.search.multistart import N_LANES, climbs_in_lanes, usual_lanes
from imisjax.search.peaks import Peaks, with_a_peak
from imisjax.search.starts import SURVEY, survey_prior

_AS_HIGH = 2.0
"""Nats within which two searches have found the same fit."""
_HIGHEST = 8
"""Draws to climb from, where chains are above the search."""
_BETWEEN_CLIMBS = 5
"""Rounds. Restarts go on after they have fallen quiet, so that a long run has a long search."""
_FIRST_CLIMBS = 5e10
"""The most work on restarts before the first round, which is some tens of seconds."""
_POOL = 16_000
"""Draws that a reference is fitted to."""
_NEW = 0.45
"""The least share of those that come from the last round."""
_FEWEST_KEPT = 8
"""Draws of each chain in a round."""


def found(target: Target, charter: Charter, known: Peaks, rng: np.random.Generator) -> Island:
    """With a search of its own. An ODE's may stop once it is as high as the `known` peaks, since
    restarts follow. If it finds nothing at all, it has only those to go by."""
    search = Search.none(target.dimension)
    enough = known.top - _AS_HIGH if target.least_squares else np.inf
    while not (search.is_over(charter.search_effort(target)) or search.peaks.top > enough):
        search = _searched_more(target, charter, search, rng)
    peaks = with_a_peak(target, search.peaks, known.x, known.height, rng)
    return Island(replace(search, peaks=peaks))


def advance(
    target: Target, charter: Charter, island: Island, orders: Orders, rng: np.random.Generator
) -> Island:
    """Search, spread and fit as the orders say, and run a round. A limit may leave that undone."""
    plan = orders.plan
    island = _caught_up(target, island, rng)
    island = _searched_again(target, charter, island, plan, rng)
    if island.ladder is None or plan == Plan.EXPLORE or island.top > island.known_top + _AS_HIGH:
        island = _explored(target, charter, island, rng)
        plan = Plan.EXPLORE
    if island.pool is None:
        return island
    if plan == Plan.EXCHANGE:
        island = replace(island, pool=orders.neighbours_pool)
    if plan != Plan.KEEP:
        island = _refitted(target, charter, island, rng)
    return _after_a_round(target, charter, island, plan, rng)


# Searching


def _searched_more(
    target: Target, charter: Charter, search: Search, rng: np.random.Generator
) -> Search:
    prior_draws = Particles.from_prior(*survey_prior(target, rng, SURVEY))
    return search_round(charter.search_effort(target), search, prior_draws, charter.guesses, rng)


def _caught_up(target: Target, island: Island, rng: np.random.Generator) -> Island:
    """Chains can cross a low pass that stops every climb. If restarts came upon that peak later,
    they would take it for a new one, and the chains would begin again."""
    if not (island.optima and island.rounds):
        return island
    heights = island.rounds[-1].log_posterior.ravel()
    if heights.max() < island.top + _AS_HIGH:
        return island
    x = island.rounds[-1].x.reshape(len(heights), -1)[np.argsort(-heights)[:_HIGHEST]]
    pool, known = optima.climb_from(target, island.search.pool, island.optima, x, rng)
    search = replace(island.search, pool=pool)
    return replace(island, search=search, optima=known, known_top=known.top)


def _searched_again(
    target: Target, charter: Charter, island: Island, plan: str, rng: np.random.Generator
) -> Island:
    searched = island.search.n_calls * charter.search_effort(target).curvature_cost
    if plan == Plan.EXPLORE and searched < island.work / 2:
        search = _searched_more(target, charter, island.search, rng)
        if climbs_in_lanes(target) and search.peaks.top < island.top + _AS_HIGH:
            # On a sheet every round finds new peaks, which are no reason for more restarts.
            pool = replace(search.pool, n_at_the_news=island.search.pool.n_at_the_news)
            search = replace(search, pool=pool)
        island = replace(island, search=search)
    if not climbs_in_lanes(target):
        return island

    work = charter.next_round(target, island.work)
    if island.optima is None:
        return _climbed_again(target, island, _FIRST_CLIMBS, rng)
    if plan == Plan.EXPLORE or island.is_searching:
        return _climbed_again(target, island, work, rng)
    if island.n_rounds % _BETWEEN_CLIMBS == 0:
        return _climbed_again(target, island, work / 2, rng)
    return island


def _climbed_again(target: Target, island: Island, work: float, rng: np.random.Generator) -> Island:
    search = island.search
    known = optima.Optima.at(target, search.peaks.x, search.peaks.height)
    if island.optima is not None:
        known += island.optima
    # A lane's step is a Jacobian and six plain solves.
    each = work_of(target, N_LANES, 7 + target.dimension / 2) / N_LANES
    n_calls = max(work / each, usual_lanes(target) * target.dimension)
    pool, known = optima.climb_again(target, search.pool, known, n_calls, rng)
    is_searching = not optima.is_quiet(target, pool)
    return replace(
        island, search=replace(search, pool=pool), optima=known, is_searching=is_searching
    )


def _explored(target: Target, charter: Charter, island: Island, rng: np.random.Generator) -> Island:
    """Let new chains spread from the peaks that the reference covers least, and pool their paths.

    Those never count as draws. They give the reference components there, and tempering then gives
    each region its due.
    """
    peaks = island.search.peaks
    n_chains = charter.n_chains
    if island.optima:
        starts = spreading.from_optima(
            target, peaks, island.optima, island.reference, n_chains, rng
        )
    else:
        starts = spreading.from_peaks(target, peaks, n_chains, rng)
    is_new = island.top > island.known_top + spreading.FAR_BELOW
    spread = spreading.spread(
        target, *starts, n_chains, charter.shortest_round(target), is_new, rng
    )
    if spread is None:
        return island

    island = replace(island, known_top=island.top)
    # A far better fit of residuals voids the rest. Another peak may hold no mass, as in a funnel.
    if (is_new and target.least_squares) or island.reference is None or island.pool is None:
        if charter.is_long(target, spread.work):  # Slow chains need long rounds.
            island = replace(island, work=max(island.work, spread.work))
        island = replace(island, rounds=(), past=(), landmarks=None)
        return replace(island, reference=spread.reference, pool=spread.pool, ladder=spread.ladder)
    pool = island.pool.mixed(spread.pool, _NEW / 4, _POOL, rng)
    return replace(island, reference=island.reference.joined(spread.reference, _NEW / 2), pool=pool)


# The reference


def _refitted(target: Target, charter: Charter, island: Island, rng: np.random.Generator) -> Island:
    """Once a flow has joined it, the mixture stays as it is, and guards what that drops."""
    assert island.reference and island.pool
    reference = island.reference
    pool = island.pool
    flow = reference.flow
    optimisers = island.optimisers
    if flow is None:
        reference = reference.fitted(pool.x, pool.log_posterior, rng)
        if not wants_a_flow(target, charter, island):
            return replace(island, reference=reference)
        flow, optimisers = training.untrained(target, pool.x, rng)
    island = replace(island, reference=replace(reference, flow=flow), optimisers=optimisers)
    return _trained(target, charter, island, rng)


def _trained(target: Target, charter: Charter, island: Island, rng: np.random.Generator) -> Island:
    assert island.reference and island.reference.flow and island.pool and island.ladder
    flow = island.reference.flow
    scene = Scene(target, island.reference, island.pool.x, rng)
    view = View(scene.rough, flow.boxed, scene.whitening)
    known = view.of_a_pool(island.pool, rng)
    frontier = None
    if target.tuning.frontier and "manifold" in island.ladder.sizes:
        earlier = island.landmarks or known[:0]
        frontier = Frontier(scene, view, island.ladder.sizes["manifold"][-1], earlier)
    work = target.tuning.training * charter.next_round(target, island.work)
    flow, optimisers = training.trained(flow, island.optimisers, view, known, work, rng, frontier)
    return replace(
        island,
        reference=replace(island.reference, flow=flow),
        optimisers=optimisers,
        landmarks=frontier.kept() if frontier else None,
    )


def wants_a_flow(target: Target, charter: Charter, island: Island) -> bool:
    """For residuals, once the run has proved long. Otherwise, once the levels that it could save
    have cost as much as its first training; or on a bent ridge, if there are no gradients."""
    assert island.pool and island.ladder
    if not (island.work and training.can_train(target)):
        return False
    if target.least_squares:
        return charter.is_long(target, island.work)
    on_lower_levels = island.work * (len(island.ladder.betas) - 1)
    if on_lower_levels >= training.least_work(target):
        return True
    return not target.has_cheap_gradient and island.search.peaks.bends_away(island.pool.x)


# The round


def _after_a_round(
    target: Target, charter: Charter, island: Island, plan: str, rng: np.random.Generator
) -> Island:
    assert island.reference and island.pool and island.ladder
    scene = Scene(target, island.reference, island.pool.x, rng)
    slowness = np.ones(target.dimension)
    if island.rounds:
        slowness = effective_sizes(normal_scores(island.rounds[-1].x)) ** -2.0
    n_kept = max(max(_POOL, charter.wanted) // charter.n_chains // 2, _FEWEST_KEPT)
    work = charter.next_round(target, island.work)
    outcome = run_round(scene, island.ladder, work, n_kept, slowness, respace=plan != Plan.KEEP)
    if outcome is None:
        return island

    ladder, latest, pool = outcome
    if plan == Plan.REFIT and island.reference.flow and target.least_squares:
        ladder = spreading.off_light_sheets(scene.rough, ladder, latest, rng)
    total = island.work + scene.work
    n_settled = island.n_settled + 1 if plan in (Plan.EXCHANGE, Plan.KEEP) else 0
    rounds = _later_half((*island.rounds, latest), total)
    if n_settled >= target.tuning.fewest_rounds:
        rounds = rounds[-n_settled:]
    trace = Trace(total - scene.work / 2, latest.log_evidences)
    return replace(
        island,
        past=tuple(own for own in (*island.past, trace) if own.work > total / 4),
        pool=island.pool.mixed(pool, _NEW, _POOL, rng),
        ladder=ladder,
        rounds=rounds,
        n_settled=n_settled,
        n_rounds=island.n_rounds + 1,
        work=total,
    )


def _later_half(rounds: tuple[Round, ...], total: float) -> tuple[Round, ...]:
    """Of the work. A round leaves sooner if its evidence is far from the latest's."""
    latest = rounds[-1].log_evidences
    far = max(0.5, 5 * latest.std() / np.sqrt(len(latest)))
    while len(rounds) > 1:
        is_left_behind = abs((rounds[0].log_evidences - latest).mean()) > far
        if not is_left_behind and sum(own.work for own in rounds[1:]) < total / 2:
            break
        rounds = rounds[1:]
    return rounds
