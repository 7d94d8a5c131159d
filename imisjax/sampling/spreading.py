"""Where chains start, and their rounds without swaps, in which each explores its own basin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.sampling.fitting import on_peaks
from imisjax.sampling.kernels import Scene
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Pool, Round, run_round
from imisjax.search.optima import Optima, laplace
from imisjax.search.peaks import Peaks

FAR_BELOW = 8.0
"""Nats below the best optimum, in height and in mass alike, where chains no longer start."""
_MOST_STARTS = 16
_PRIOR_DRAWS = 10
"""For each chain, to choose starts from."""
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 10
_GROWTH = 1.25
"""Of each round's work over the last's."""
_STILL_SPREADING = 0.04
"""Rounds go on while two of them widen the chains' spread by this share."""
_COVERED = 6.0
"""Nats between the deciles of the log weights, within which fresh draws can take over."""
_LIGHT = 6.0
"""Nats of weight below the other chains', at which a chain is replaced."""
_LOOKS = 7
"""Points of a chain's path, at which its sheet is weighed."""
_POOL = 2000


def from_optima(
    target: Target,
    peaks: Peaks,
    optima: Optima,
    known: Reference | None,
    n: int,
    rng: np.random.Generator,
) -> tuple[Reference, Particles]:
    heads = peaks.substantial
    factors = np.stack([cholesky(covariance) for covariance in peaks.covariance[heads]])
    modes = Mixture(np.full(len(heads), 1 / len(heads)), peaks.x[heads], factors, 0, 0)
    reference = _on_optima(target, optima, known).joined(Reference.of(modes), 0.5)
    return reference, Particles.evaluate(target, _centres(reference, n), rng)


def from_peaks(
    target: Target, peaks: Peaks, n: int, rng: np.random.Generator
) -> tuple[Reference, Particles]:
    """The highest peak may hold no mass, as in a funnel's neck. So half come from the prior."""
    reference = Reference.of(on_peaks(peaks, target.n_integers, 0))
    first = Particles.evaluate(target, _centres(reference, n // 2), rng)
    drawn = Particles.evaluate(target, target.draw_prior(rng, _PRIOR_DRAWS * n), rng)
    first += drawn[np.argsort(-drawn.log_likelihood)[: n // 2]]
    return reference.joined(Reference.normal(target.prior_sample, target), 0.5), first


class Spread(NamedTuple):
    reference: Reference
    ladder: Ladder
    pool: Pool
    work: float


def spread(
    target: Target,
    reference: Reference,
    first: Particles,
    n: int,
    work: float,
    in_full: bool,
    rng: np.random.Generator,
) -> Spread | None:
    """`n` chains, and a reference that fits the paths of their twins. `work` is the first round's.

    A reference that was fitted to a slow chain's own path would be far too dense where that chain
    stands. Tempering would then drain every thin arm at once, and take long to fill them again.
    """
    if not len(first := first[first.log_posterior > -np.inf]):
        return None
    size = max(n, len(first))
    spreads = [-np.inf]
    total = 0.0
    rough = target.roughly(first.x)
    first = first[np.tile(np.arange(size) % len(first), 2)]
    ladder = Ladder.at(first.x, first.log_posterior)
    x = reference.mixture.draw(_POOL, rng)
    judge = reference
    for _ in range(_MOST_ROUNDS if in_full else _FEWEST_ROUNDS):
        scene = Scene(rough, reference, x, rng)
        slowness = np.ones(target.dimension)
        if (found := run_round(scene, ladder, work, max(_POOL // n, 8), slowness)) is None:
            return None
        ladder, paths, _ = found
        work = _GROWTH * work
        total = total + scene.work
        pool, own = (Pool.of(paths, chains) for chains in (slice(size), slice(size, None)))
        pool = pool if target.tuning.twins else own
        x = pool.x
        reference = reference.fitted(pool.x, pool.log_posterior, rng)
        judge = judge.fitted(own.x, own.log_posterior, rng)
        spreads.append(np.log(paths.x.std((0, 1)) + 1e-12 * target.scale).mean())
        log_w = own.log_posterior - reference.mixture.log_density(own.x)
        misfit = np.ptp(np.quantile(log_w, [0.1, 0.9]))
        if len(spreads) > _FEWEST_ROUNDS and (
            misfit < _COVERED or spreads[-1] < spreads[-3] + _STILL_SPREADING
        ):
            break
    if rough.is_rough:
        ladder = replace(ladder, log_posterior=target.log_posterior(ladder.x[0])[None])
    # Swaps would take long to flush out the chains in basins of no mass. Only a fit to their own
    # paths shows which those are.
    log_mass = ladder.log_posterior[0, size:] - judge.mixture.log_density(ladder.x[0, size:])
    most = _most_mass(paths)
    log_mass = np.minimum(log_mass, most[size:])
    floor = np.quantile(log_mass, 0.8, method="higher") - _LIGHT
    if not floor > -np.inf:
        return None
    kept = size + np.resize(rng.permutation(np.flatnonzero(log_mass >= floor)), n)
    if len(twins := np.flatnonzero(most[:size] >= floor)):
        pool = Pool.of(paths, twins if target.tuning.twins else kept)
    ladder = ladder.of_chains(kept)
    ladder = ladder.with_betas((1.0,)) if target.least_squares else ladder.with_betas()
    return Spread(reference, ladder, pool, total)


def _most_mass(paths: Round) -> Vector:
    """The log of what each chain's basin can hold, from the entropy of a normal that is e times as
    wide as the chain's path.

    A fit overrates a basin that is far narrower than its components, such as a funnel's neck.
    """
    with np.errstate(divide="ignore"):
        widths = np.log(np.sqrt(2 * np.pi) * paths.x.std(0)) + 0.5 + 1
    is_held = (paths.x == paths.x[0].round()).all(0)  # An integer that stays put has width 1.
    return paths.log_posterior.mean(0) + np.where(is_held, 0, widths).sum(1)


def off_light_sheets(
    target: Target, ladder: Ladder, paths: Round, rng: np.random.Generator
) -> Ladder:
    """With a copy of another chain for each whose sheet holds next to no mass.

    No reference can learn a thin sheet from one chain's path, so no swap would ever free that
    chain. Its mass is by Laplace's approximation, along the path. `laplace` will not serve, since
    it makes a point look narrow where a Jacobian fails.
    """
    times = np.linspace(0, len(paths.x) - 1, _LOOKS).astype(int)
    heights = paths.log_posterior[times]
    precisions = target.curvature(paths.x[times].reshape(heights.size, -1)).precision
    log_widths = -np.linalg.slogdet(precisions)[1].reshape(heights.shape) / 2
    log_masses = np.median(heights + log_widths, 0)  # NaN, and so kept, if a Jacobian fails.
    is_light = log_masses < np.median(np.nan_to_num(log_masses, nan=-np.inf)) - _LIGHT
    chains = np.arange(len(is_light))
    chains[is_light] = rng.choice(chains[~is_light], is_light.sum())
    return ladder.of_chains(chains)


def _centres(reference: Reference, n: int) -> Points:
    """Every component's, since a mode without a chain would be lost; and more by their shares."""
    means = reference.mixture.means
    n_more = max(n - len(reference.mixture), 0)
    more = np.cumsum(reference.mixture.shares).searchsorted((np.arange(n_more) + 0.5) / n_more)
    return np.r_[means, means[more]]


def _on_optima(target: Target, optima: Optima, known: Reference | None) -> Reference:
    """Laplace's approximation about some of the optima that may matter."""
    x = optima.x
    height = optima.height
    factors, mass = laplace(target, x, height)
    rows = np.flatnonzero((height > optima.top - FAR_BELOW) | (mass > mass.max() - FAR_BELOW))
    # Farthest first, so that many climbs to one spot do not crowd out a spot that one reached.
    need = height - known.mixture.log_density(x) if known else height
    chosen = [rows[need[rows].argmax()]]
    distance = np.full(len(rows), np.inf)
    while len(chosen) < _MOST_STARTS and distance.max() > 1e-2:
        distance = np.minimum(distance, (((x[rows] - x[chosen[-1]]) / target.scale) ** 2).sum(1))
        chosen.append(rows[distance.argmax()])
    shares = np.exp((height[chosen] - optima.top) / FAR_BELOW).clip(0.2)
    return Reference.of(Mixture(shares / shares.sum(), x[chosen], factors[chosen], 0, 0))
