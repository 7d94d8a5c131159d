"""An island: an independent part of a tempered run, with its own search, reference and chains.

`found` and `advance` are pure functions of their arguments, so any process can run them.
"""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.chains import effective_sizes, normal_scores
from imisjax.numerics.network import Optimisers
from imisjax.sampling import learning, spreading
from imisjax.sampling.kernels import Scene
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Ladder, Pool, Round, run_round
from imisjax.search.effort import Effort
from imisjax.search.peaks import Peaks, with_a_peak
from imisjax.search.restarts import LANES, Ends, climb_again
from imisjax.search.rounds import Search, search_round
from imisjax.search.starts import survey_prior
from imisjax.strategies.base import Strategy

_FIRST_CALLS = 300
"""For each chain, in the shortest round."""
_GROWTH = 0.22
"""A round's work, as a share of all the work before it."""
_TRAINING = 0.6
"""The work of training a network, as a share of the round that follows. It is not counted."""
_WINDOW = 0.5
"""The last share of the work, whose draws are kept."""
_WATCHED = 0.75
"""The last share of the work, in which a drift is looked for."""
_LEFT_BEHIND = 0.5
"""Nats from the latest round's evidence, at which an earlier round leaves the window early."""
FEWEST_ROUNDS = 3
_LONG_WORK = 15
"""In shortest rounds: more than an easy posterior needs, to spread or to temper."""
_BETWEEN_CLIMBS = 5
"""Rounds. Restarts go on after they have fallen quiet, so that a long run has a long search."""
_WHEN_QUIET = 0.4
"""The share of a round's work that they then get."""
_HIGHER = 2.0
"""Nats by which a new fit must beat those that chains have started from, to get its own."""
_FIRST_CLIMBS = 5e10
"""The most work on restarts before the first round, which is some tens of seconds."""
_FEWEST_STEPS = 60
"""Of restarts at any one time, for each parameter."""
_POOL = 16_000
"""Draws that a reference is fitted to."""
_NEW = 0.45
"""The least share of those that come from the last round."""
_FEWEST_KEPT = 8
"""Draws of each chain in a round."""
_SURVEY = 1024
_AS_HIGH = 3.0
"""Nats by which one search's top may be lower than another's, and count as the same fit."""
_SEARCHING = 0.5
"""The work that a lagging island may have spent on the shotgun, for each unit of tempering."""


class Plan:
    """What a round's reference comes from."""

    EXPLORE = "explore"
    """New chains."""
    REFIT = "refit"
    """The island's own draws."""
    EXCHANGE = "exchange"
    """Its neighbour's draws."""
    KEEP = "keep"
    """The round before."""


@dataclass(frozen=True)
class Charter:
    """What every island of a run is told, and which never changes."""

    n_chains: int
    wanted: int
    """The effective sample size of all the islands together."""
    strategies: tuple[Strategy, ...] | None = None
    effort: float = 1.0
    guesses: Points | None = None

    def shortest_round(self, target: Target) -> float:
        return _FIRST_CALLS * work_of(target, self.n_chains)

    def is_long(self, work: float, target: Target) -> bool:
        return work > _LONG_WORK * self.shortest_round(target)

    def search_effort(self, target: Target) -> Effort:
        return Effort(target, self.strategies, self.effort)


@dataclass(frozen=True)
class Orders:
    """For one island's next round."""

    plan: str
    neighbours_pool: Pool | None = None


@dataclass(frozen=True)
class Trace:
    """What each chain said in a round, which is kept for longer than the round's draws."""

    work: float
    """Halfway through the round."""
    log_evidences: Vector
    heights: Vector
    """Its mean log posterior."""


@dataclass(frozen=True)
class Island:
    search: Search
    ends: Ends | None = None
    reference: Reference | None = None
    pool: Pool | None = None
    ladder: Ladder | None = None
    rounds: tuple[Round, ...] = ()
    """Those in the window."""
    past: tuple[Trace, ...] = ()
    """Of the rounds that are watched for a drift."""
    n_rounds: int = 0
    n_settled: int = 0
    """The latest rounds before which the reference was not fitted to this island's own chains."""
    work: float = 0.0
    known_top: float = -np.inf
    """The highest peak that chains have started from."""
    optimisers: Optimisers = ()
    """Of the reference's network."""

    @property
    def top(self) -> float:
        return max(self.search.peaks.top, self.ends.top if self.ends else -np.inf)

    @property
    def has_a_neck(self) -> bool:
        """Whether a peak lies far above the chains, as at the end of a funnel."""
        return bool(self.rounds) and self.top > self.rounds[-1].top + spreading.FAR_BELOW

    @property
    def has_a_funnel(self) -> bool:
        """Whether that peak also lies beyond all the draws in some coordinate. Heavy tails and many
        dimensions put a peak far above the draws too, but in their midst."""
        if not self.has_a_neck:
            return False
        peaks = self.search.peaks
        highest = peaks.x[peaks.height.argmax()]
        x = self.rounds[-1].x
        return bool(((highest < x.min((0, 1))) | (highest > x.max((0, 1)))).any())

    @property
    def is_searching(self) -> bool:
        return self.ends is not None and not self.ends.is_quiet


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
    island = _searched_again(target, charter, island, plan, rng)
    if island.ladder is None or plan == Plan.EXPLORE or island.top > island.known_top + _HIGHER:
        island = _explored(target, charter, island, rng)
        plan = Plan.EXPLORE
    if island.pool is None:
        return island
    if plan != Plan.KEEP:
        pool = orders.neighbours_pool if plan == Plan.EXCHANGE else None
        island = _refitted(target, charter, island, pool or island.pool, rng)
    return _after_a_round(target, charter, island, plan, rng)


def _next_work(target: Target, charter: Charter, island: Island) -> float:
    return max(charter.shortest_round(target), _GROWTH * island.work)


# Searching


def _searched_more(
    target: Target, charter: Charter, search: Search, rng: np.random.Generator
) -> Search:
    prior_draws = Particles.from_prior(*survey_prior(target, rng, _SURVEY))
    return search_round(charter.search_effort(target), search, prior_draws, charter.guesses, rng)


def _searched_again(
    target: Target, charter: Charter, island: Island, plan: str, rng: np.random.Generator
) -> Island:
    searched = island.search.n_calls * charter.search_effort(target).curvature_cost
    if plan == Plan.EXPLORE and searched < _SEARCHING * island.work:
        island = replace(island, search=_searched_more(target, charter, island.search, rng))
    if target.least_squares is None or target.n_integers:
        return island

    work = _next_work(target, charter, island)
    if island.ladder is None or plan == Plan.EXPLORE or island.is_searching:
        return _climbed_again(target, island, work, rng)
    if island.n_rounds % _BETWEEN_CLIMBS == 0:
        return _climbed_again(target, island, _WHEN_QUIET * work, rng)
    return island


def _climbed_again(target: Target, island: Island, work: float, rng: np.random.Generator) -> Island:
    peaks = island.search.peaks
    ends = (island.ends or Ends.none(target.dimension)).joined(peaks.x, peaks.height)
    each = work_of(target, LANES, 7 + target.dimension / 2) / LANES
    n_calls = max((work if island.ends else _FIRST_CLIMBS) / each, _FEWEST_STEPS * target.dimension)
    return replace(island, ends=climb_again(target, ends, n_calls, rng))


def _explored(target: Target, charter: Charter, island: Island, rng: np.random.Generator) -> Island:
    """Let new chains spread from the peaks that the reference covers least, and pool their paths.

    Those never count as draws. They give the reference components there, and tempering then gives
    each region its due.
    """
    peaks = island.search.peaks
    n_chains = charter.n_chains
    if island.ends:
        starts = spreading.from_ends(target, peaks, island.ends, island.reference, n_chains, rng)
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
        if charter.is_long(spread.work, target):  # Slow chains need long rounds.
            island = replace(island, work=max(island.work, spread.work))
        island = replace(island, rounds=(), past=())
        return replace(island, reference=spread.reference, pool=spread.pool, ladder=spread.ladder)
    pool = island.pool.mixed(spread.pool, _NEW / 4, _POOL, rng)
    return replace(island, reference=island.reference.joined(spread.reference, _NEW / 2), pool=pool)


# The reference


def _refitted(
    target: Target, charter: Charter, island: Island, pool: Pool, rng: np.random.Generator
) -> Island:
    """Once a network has joined it, the mixture stays as it is, and guards what that drops."""
    assert island.reference
    reference = island.reference
    if reference.bent is not None:
        bent, optimisers = reference.bent, island.optimisers
    else:
        if island.n_rounds % 3 == 1:
            flat = target.layout.marked("flat")
            reference = reference.in_best_coordinates(pool.x, pool.log_posterior, flat, rng)
        reference = reference.fitted(pool.x, pool.log_posterior, rng)
        if not wants_a_network(target, charter, island):
            return replace(island, reference=reference)
        bent, optimisers = learning.primed(target, pool, rng)
    work = _TRAINING * _next_work(target, charter, island)
    bent, optimisers = learning.taught(bent, optimisers, target, pool, work, rng)
    return replace(island, reference=replace(reference, bent=bent), optimisers=optimisers)


def wants_a_network(target: Target, charter: Charter, island: Island) -> bool:
    """For residuals, once the run has proved long. Otherwise, once the levels that it could save
    have cost as much as its first training; or on a bent ridge, if there are no gradients; or in a
    funnel, whose neck no mixture follows."""
    assert island.pool and island.ladder
    if not (island.work and learning.can_learn(target)):
        return False
    if target.least_squares:
        return charter.is_long(island.work, target)
    on_lower_levels = island.work * (len(island.ladder.powers) - 1)
    if island.has_a_neck or on_lower_levels >= learning.least_work(target):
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
    work = _next_work(target, charter, island)
    outcome = run_round(scene, island.ladder, work, n_kept, slowness, respace=plan != Plan.KEEP)
    if outcome is None:
        return island

    ladder, latest, pool = outcome
    total = island.work + scene.work
    n_settled = island.n_settled + 1 if plan in (Plan.EXCHANGE, Plan.KEEP) else 0
    rounds = _window((*island.rounds, latest), total)
    trace = Trace(total - scene.work / 2, latest.log_evidences, latest.log_posterior.mean(0))
    return replace(
        island,
        past=tuple(own for own in (*island.past, trace) if own.work > (1 - _WATCHED) * total),
        pool=island.pool.mixed(pool, _NEW, _POOL, rng),
        ladder=ladder,
        rounds=rounds[-n_settled:] if n_settled >= FEWEST_ROUNDS else rounds,
        n_settled=n_settled,
        n_rounds=island.n_rounds + 1,
        work=total,
    )


def _window(rounds: tuple[Round, ...], total: float) -> tuple[Round, ...]:
    latest = rounds[-1].log_evidences
    far = max(_LEFT_BEHIND, 5 * latest.std() / np.sqrt(len(latest)))
    while len(rounds) > 1:
        is_left_behind = abs((rounds[0].log_evidences - latest).mean()) > far
        if not is_left_behind and sum(own.work for own in rounds[1:]) < _WINDOW * total:
            break
        rounds = rounds[1:]
    return rounds
