"""One of the two halves of a tempered run. It has its own search, reference and chains."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.target import Target, Vector
from imisjax.numerics.chains import effective_sizes, normal_scores
from imisjax.numerics.network import Optimisers
from imisjax.sampling import learning, spreading
from imisjax.sampling.kernels import Scene
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Ladder, Pool, Round, run_round
from imisjax.search.restarts import LANES, Ends, climb_again
from imisjax.search.rounds import Search

_FIRST_CALLS = 300
"""For each chain, in the shortest round."""
_GROWTH = 0.22
"""A round's work, as a share of all the work before it."""
_TEACHING = 0.6
"""The work of a network's lessons, as a share of the round that follows. It is not counted."""
_WINDOW, _WATCHED = 0.5, 0.75
"""The last shares of the work whose draws are kept, and in which a drift is looked for."""
_LEFT_BEHIND = 0.5
"""Nats from the latest round's evidence, at which an earlier round leaves the window early."""
FEWEST_ROUNDS = 3
_LONG_WORK = 15
"""In shortest rounds: more than an easy posterior needs, to spread or to temper."""
_BETWEEN_CLIMBS, _WHEN_QUIET = 5, 0.4
"""Restarts go on after they have fallen quiet, so that a long run has a long search: once in so
many rounds, for this share of one."""
_HIGHER = 2.0
"""Nats by which a new fit must beat those that chains have started from, to get its own."""
_FIRST_CLIMBS, _FEWEST_STEPS = 5e10, 60
"""The most work on restarts before the first round, which is some tens of seconds; and the fewest
steps at any one time, for each parameter."""
_POOL, _NEW = 16_000, 0.45
"""Draws that a reference is fitted to, and the least share of them from the last round."""


class Plan:
    """What a round's reference comes from: new chains, the half's own draws, the other's, or the
    round before."""

    EXPLORE, REFIT, EXCHANGE, KEEP = "explore", "refit", "exchange", "keep"


@dataclass(frozen=True)
class Trace:
    """What each chain said in a round, which is kept for longer than the round's draws."""

    work: float
    """Halfway through the round."""
    log_evidences: Vector
    heights: Vector
    """Its mean log posterior."""


@dataclass(frozen=True)
class Half:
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
    """The latest rounds before which the reference was not fitted to this half's own chains."""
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
        peaks, x = self.search.peaks, self.rounds[-1].x
        highest = peaks.x[peaks.height.argmax()]
        return bool(((highest < x.min((0, 1))) | (highest > x.max((0, 1)))).any())

    @property
    def is_searching(self) -> bool:
        return self.ends is not None and not self.ends.is_quiet


def n_chains(target: Target) -> int:
    """Enough to outweigh the cost of a call. Twice each of these divides the usual `n_draws`."""
    is_slow = target.model.python_likelihood or work_of(target, 1) > 3 * work_of(target, 0)
    return 20 if is_slow else 50


def shortest_round(target: Target) -> float:
    return _FIRST_CALLS * work_of(target, n_chains(target))


def advance(
    half: Half, target: Target, plan: str, other: Pool | None, wanted: int, rng: np.random.Generator
) -> Half:
    """Do as `plan` says, and run a round. `other` is the other half's pool."""
    n = n_chains(target)
    explores = half.ladder is None or plan == Plan.EXPLORE
    is_keen, is_due = explores or half.is_searching, half.n_rounds % _BETWEEN_CLIMBS == 0
    if (is_keen or is_due) and target.least_squares and not target.n_integers:
        share = 1 if is_keen else _WHEN_QUIET
        half = _climbed_again(half, target, share * _next_work(half, target), rng)
    if explores or half.top > half.known_top + _HIGHER:
        half, plan = _explore(half, target, rng), Plan.EXPLORE
    if half.ladder is None or half.reference is None or half.pool is None:
        return half
    if plan != Plan.KEEP:
        half = _refitted(half, target, other if other and plan == Plan.EXCHANGE else half.pool, rng)
    assert half.reference and half.pool and half.ladder
    scene = Scene(target, half.reference, half.pool.x, rng)
    slowness = np.ones(target.dimension)
    if half.rounds:
        slowness = effective_sizes(normal_scores(half.rounds[-1].x)) ** -2.0
    n_kept = max(_POOL // n, wanted // n)
    work = _next_work(half, target)
    found = run_round(scene, half.ladder, work, n_kept // 2, slowness, respace=plan != Plan.KEEP)
    if found is None:
        return half
    is_settled = plan in (Plan.EXCHANGE, Plan.KEEP)
    total, n_settled = half.work + scene.work, (half.n_settled + 1) * is_settled
    rounds = _window((*half.rounds, found[1]), total)
    trace = Trace(total - scene.work / 2, found[1].log_evidences, found[1].log_posterior.mean(0))
    return replace(
        half,
        past=tuple(own for own in (*half.past, trace) if own.work > (1 - _WATCHED) * total),
        pool=half.pool.mixed(found[2], _NEW, _POOL, rng),
        ladder=found[0],
        rounds=rounds[-n_settled:] if n_settled >= FEWEST_ROUNDS else rounds,
        n_settled=n_settled,
        n_rounds=half.n_rounds + 1,
        work=total,
    )


def _next_work(half: Half, target: Target) -> float:
    return max(shortest_round(target), _GROWTH * half.work)


def _is_long(work: float, target: Target) -> bool:
    return work > _LONG_WORK * shortest_round(target)


def _refitted(half: Half, target: Target, pool: Pool, rng: np.random.Generator) -> Half:
    """Once a network has joined it, the mixture stays as it is, and guards what that drops."""
    assert half.reference
    reference, optimisers = half.reference, half.optimisers
    if (bent := reference.bent) is None:
        if half.n_rounds % 3 == 1:
            flat = target.layout.marked("flat")
            reference = reference.in_best_coordinates(pool.x, pool.log_posterior, flat, rng)
        reference = reference.fitted(pool.x, pool.log_posterior, rng)
        if not _wants_a_network(half, target):
            return replace(half, reference=reference)
        bent, optimisers = learning.primed(target, pool, rng)
    bent, optimisers = learning.taught(
        bent, optimisers, target, pool, _TEACHING * _next_work(half, target), rng
    )
    return replace(half, reference=replace(reference, bent=bent), optimisers=optimisers)


def _wants_a_network(half: Half, target: Target) -> bool:
    """For residuals, once the run has proved long. Otherwise, once the levels that it could save
    have cost as much as its first lessons; or on a bent ridge, if there are no gradients; or in a
    funnel, whose neck no mixture follows."""
    assert half.pool and half.ladder
    if not (half.work and learning.can_learn(target)):
        return False
    if target.least_squares:
        return _is_long(half.work, target)
    if half.has_a_neck or half.work * (len(half.ladder.powers) - 1) >= learning.least_work(target):
        return True
    return not target.has_cheap_gradient and half.search.peaks.bends_away(half.pool.x)


def _window(rounds: tuple[Round, ...], total: float) -> tuple[Round, ...]:
    latest = rounds[-1].log_evidences
    far = max(_LEFT_BEHIND, 5 * latest.std() / np.sqrt(len(latest)))
    while len(rounds) > 1 and (
        abs((rounds[0].log_evidences - latest).mean()) > far
        or sum(own.work for own in rounds[1:]) >= _WINDOW * total
    ):
        rounds = rounds[1:]
    return rounds


def _climbed_again(half: Half, target: Target, work: float, rng: np.random.Generator) -> Half:
    peaks, d = half.search.peaks, target.dimension
    ends = (half.ends or Ends.none(d)).joined(peaks.x, peaks.height)
    each = work_of(target, LANES, 7 + d / 2) / LANES
    n_calls = max((work if half.ends else _FIRST_CLIMBS) / each, _FEWEST_STEPS * d)
    return replace(half, ends=climb_again(target, ends, n_calls, rng))


def _explore(half: Half, target: Target, rng: np.random.Generator) -> Half:
    """Let new chains spread from the peaks that the reference covers least, and pool their paths.

    Those never count as draws. They give the reference components there, and tempering then gives
    each region its due.
    """
    peaks, n = half.search.peaks, n_chains(target)
    if half.ends:
        starts = spreading.from_ends(target, peaks, half.ends, half.reference, n, rng)
    else:
        starts = spreading.from_peaks(target, peaks, n, rng)
    is_new = half.top > half.known_top + spreading.FAR_BELOW
    if (found := spreading.spread(target, *starts, n, shortest_round(target), is_new, rng)) is None:
        return half
    (reference, ladder, path, work), half = found, replace(half, known_top=half.top)
    # A far better fit of residuals voids the rest. Another peak may hold no mass, as in a funnel.
    if (is_new and target.least_squares) or half.reference is None or half.pool is None:
        work = max(half.work, work * _is_long(work, target))  # Slow chains need long rounds.
        half = replace(half, rounds=(), past=(), work=work)
        return replace(half, reference=reference, pool=path, ladder=ladder)
    mixed = half.pool.mixed(path, _NEW / 4, _POOL, rng)
    return replace(half, reference=half.reference.joined(reference, _NEW / 2), pool=mixed)
