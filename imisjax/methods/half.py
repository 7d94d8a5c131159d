"""One of the two halves of a tempered run. It has its own search, mixture and chains."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.climbing.curvature import conditional_covariances
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.chains import effective_sizes, normal_scores
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.sampling.fitting import on_peaks
from imisjax.sampling.kernels import Scene
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Ladder, Pool, Round, run_round
from imisjax.search.restarts import Ends, climb_again
from imisjax.search.rounds import Search

_FIRST_CALLS = 300
"""For each chain, in the shortest round."""
_GROWTH = 0.22
"""A round's work, as a share of all the work before it."""
_WINDOW = 0.5
"""The last share of the work, whose draws are kept."""
_LEFT_BEHIND = 2.0
"""Nats from the latest round's evidence, at which an earlier round leaves the window early."""
FEWEST_ROUNDS = 3
_FIRST_CLIMBS = 120
"""Steps for each parameter, in the first search by restarts."""
_FEWEST_WARM_UPS, _MOST_WARM_UPS, _STILL_SPREADING = 3, 12, 0.04
"""Rounds without swaps. They go on while two of them widen the chains' spread by this share."""
_FAR_BELOW, _MOST_STARTS = 8.0, 16
"""Nats below the best end, in height and in Laplace's mass alike, where chains no longer start."""
_PRIOR_DRAWS = 10
"""For each chain, to choose starts from."""
_POOL, _NEW = 16_000, 0.45
"""Draws that a reference is fitted to, and the least share of them from the last round."""


class Plan:
    """What comes before a round."""

    EXPLORE, REFIT, FREEZE = "explore", "refit", "freeze"


@dataclass(frozen=True)
class Half:
    search: Search
    ends: Ends | None = None
    reference: Reference | None = None
    pool: Pool | None = None
    ladder: Ladder | None = None
    rounds: tuple[Round, ...] = ()
    """Those in the window."""
    n_rounds: int = 0
    n_frozen: int = 0
    """The latest rounds that did not begin with a change to the reference."""
    work: float = 0.0
    known_top: float = -np.inf
    """The highest peak that chains have started from."""

    @property
    def top(self) -> float:
        return max(self.search.peaks.top, self.ends.top if self.ends else -np.inf)


def n_chains(target: Target) -> int:
    """Enough to outweigh the cost of a call. Twice each of these divides the usual `n_draws`."""
    is_slow = target.model.python_likelihood or work_of(target, 1) > 3 * work_of(target, 0)
    return 20 if is_slow else 50


def shortest_round(target: Target) -> float:
    return _FIRST_CALLS * work_of(target, n_chains(target))


def advance(half: Half, target: Target, plan: str, wanted: int, rng: np.random.Generator) -> Half:
    """Do as `plan` says, and run a round."""
    n = n_chains(target)
    work = max(shortest_round(target), _GROWTH * half.work)
    if half.ladder is None or plan == Plan.EXPLORE:
        half = _explore(half, target, work, rng)
    if half.ladder is None or half.reference is None or half.pool is None:
        return half
    reference, pool = half.reference, (half.pool.x, half.pool.log_posterior)
    is_frozen = plan == Plan.FREEZE
    if half.n_rounds % 3 == 1 and not is_frozen:
        reference = reference.in_best_coordinates(*pool, target.layout.marked("flat"), rng)
    scene = Scene(target, reference if is_frozen else reference.fitted(*pool, rng), pool[0], rng)
    slowness = np.ones(target.dimension)
    if half.rounds:
        slowness = effective_sizes(normal_scores(half.rounds[-1].x)) ** -2.0
    n_kept = max(_POOL // n, wanted // n)
    found = run_round(scene, half.ladder, work, n_kept // 2, slowness, respace=not is_frozen)
    if found is None:
        return half
    total, n_frozen = half.work + scene.work, (half.n_frozen + 1) * is_frozen
    rounds = _window((*half.rounds, found[1]), total)
    return replace(
        half,
        reference=scene.reference,
        pool=half.pool.mixed(found[2], _NEW, _POOL, rng),
        ladder=found[0],
        rounds=rounds[-n_frozen:] if n_frozen >= FEWEST_ROUNDS else rounds,
        n_frozen=n_frozen,
        n_rounds=half.n_rounds + 1,
        work=total,
    )


def _window(rounds: tuple[Round, ...], total: float) -> tuple[Round, ...]:
    latest = rounds[-1].log_evidences
    far = max(_LEFT_BEHIND, 5 * latest.std() / np.sqrt(len(latest)))
    while len(rounds) > 1 and (
        abs((rounds[0].log_evidences - latest).mean()) > far
        or sum(own.work for own in rounds[1:]) >= _WINDOW * total
    ):
        rounds = rounds[1:]
    return rounds


def _explore(half: Half, target: Target, work: float, rng: np.random.Generator) -> Half:
    """Let new chains spread from the peaks that the reference covers least, and pool their paths.

    Those never count as draws. They give the reference components there, and tempering then gives
    each region its due.
    """
    peaks, n = half.search.peaks, n_chains(target)
    if target.least_squares and not target.n_integers:
        ends = (half.ends or Ends(peaks.x[:0], np.empty(0), peaks.x[:0])).joined(
            peaks.x, peaks.height
        )
        each = work_of(target, 48, 1 + target.dimension / 2) / 48
        n_calls = work / each if half.ends else _FIRST_CLIMBS * target.dimension
        ends = climb_again(target.no_slower_than(ends.x[:8]), ends, n_calls, rng)
        half, reference = replace(half, ends=ends), _on_ends(target, ends, half.reference)
        heads = peaks.substantial
        factors = np.stack([cholesky(covariance) for covariance in peaks.covariance[heads]])
        modes = Mixture(np.full(len(heads), 1 / len(heads)), peaks.x[heads], factors, 0, 0)
        reference = reference.joined(Reference.of(modes), 0.5)
        first = Particles.evaluate(target, _centres(reference, n), rng)
    else:
        # The highest peak may hold no mass, as in a funnel's neck. So half come from the prior.
        reference = Reference.of(on_peaks(peaks, target.n_integers, 0))
        first = Particles.evaluate(target, _centres(reference, n // 2), rng)
        drawn = Particles.evaluate(target, target.draw_prior(rng, _PRIOR_DRAWS * n), rng)
        first += drawn[np.argsort(-drawn.log_likelihood)[: n // 2]]
        reference = reference.joined(Reference.normal(target.prior_sample, target), 0.5)

    if not len(first := first[first.log_posterior > -np.inf]):
        return half
    first = first[np.arange(max(n, len(first))) % len(first)]
    ladder, pool = Ladder.at(first.x, first.log_posterior), reference.draw(_POOL // 8, rng)
    is_new = half.pool is None or half.top > half.known_top + _FAR_BELOW
    half, spreads = replace(half, known_top=half.top), [-np.inf]
    for _ in range(_MOST_WARM_UPS if is_new else _FEWEST_WARM_UPS):
        scene, slowness = Scene(target, reference, pool, rng), np.ones(target.dimension)
        found = run_round(scene, ladder, shortest_round(target), _POOL // 8 // n, slowness)
        if found is None:
            return half
        ladder, _, path = found
        pool, reference = path.x, reference.fitted(path.x, path.log_posterior, rng)
        spreads.append(np.log(pool.std(0) + 1e-12 * target.scale).mean())
        if len(spreads) > _FEWEST_WARM_UPS and spreads[-1] < spreads[-3] + _STILL_SPREADING:
            break
    if is_new or half.reference is None or half.pool is None:
        kept = rng.permutation(len(first))[:n]
        ladder = replace(ladder, x=ladder.x[:, kept], log_posterior=ladder.log_posterior[:, kept])
        return replace(half, reference=reference, pool=path, ladder=ladder.with_powers(), rounds=())
    mixed = half.pool.mixed(path, _NEW / 4, _POOL, rng)
    return replace(half, reference=half.reference.joined(reference, _NEW / 2), pool=mixed)


def _centres(reference: Reference, n: int) -> Points:
    """Every component's, since a mode without a chain would be lost; and more by their shares."""
    means, n_more = reference.mixture.means, max(n - len(reference.mixture), 0)
    more = np.cumsum(reference.mixture.shares).searchsorted((np.arange(n_more) + 0.5) / n_more)
    return np.r_[means, means[more]]


def _on_ends(target: Target, ends: Ends, known: Reference | None) -> Reference:
    """Laplace's approximation about some of the ends that may matter."""
    x, height = ends.x, ends.height
    covariances = conditional_covariances(target, target.curvature(x).precision)[0]
    factors = np.stack([cholesky(covariance) for covariance in covariances])
    mass = height + np.log(np.einsum("nii->ni", factors)).sum(1)
    rows = np.flatnonzero((height > ends.top - _FAR_BELOW) | (mass > mass.max() - _FAR_BELOW))
    # Farthest first, so that many climbs to one spot do not crowd out a spot that one reached.
    need = height - known.log_density(x) if known else height
    chosen, distance = [rows[need[rows].argmax()]], np.full(len(rows), np.inf)
    while len(chosen) < _MOST_STARTS and distance.max() > 1e-2:
        distance = np.minimum(distance, (((x[rows] - x[chosen[-1]]) / target.scale) ** 2).sum(1))
        chosen.append(rows[distance.argmax()])
    shares = np.exp((height[chosen] - ends.top) / _FAR_BELOW).clip(0.2)
    return Reference.of(Mixture(shares / shares.sum(), x[chosen], factors[chosen], 0, 0))
