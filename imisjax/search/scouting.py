"""Clues to modes whose basins are too small for a few dozen climbs to hit by luck."""

import numpy as np
from scipy.spatial.distance import cdist

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.gaussian import cholesky
from imisjax.search.firing import Shots, fire
from imisjax.search.peaks import Peaks
from imisjax.search.starts import spread_out
from imisjax.strategies import Gradient, Newton

_NARROWEST = 15.0
"""Scouts aim at no mode that is more than this many times narrower than its neighbours."""
_ROUNDS = 4
"""The most scouts go out over this many rounds, so that each round knows the last one's finds."""


def follow_clues(
    target: Target,
    peaks: Peaks,
    prior_draws: Particles,
    tried: Points,
    n_scouted: int,
    rng: np.random.Generator,
) -> tuple[Shots, int]:
    """Climb from points that hint at a new mode. Also returns the scouts sent so far."""
    if _can_scout(target):
        n = min(scouts_wanted(target, peaks) - n_scouted, _scouts_in_a_round(target))
        if n > 0:
            return fire(target, Newton(), _scout(target, peaks, n, 48, rng), rng), n_scouted + n
    elif _applies(target) and len(peaks):
        starts = _misfits(target, peaks, prior_draws, tried, 8)
        return fire(target, Gradient(), starts, rng), n_scouted
    return Shots.none(target.dimension), n_scouted


def scouts_wanted(target: Target, peaks: Peaks) -> int:
    """More where modes differ in width, since that hints at narrower ones still."""
    if not _can_scout(target):
        return 0
    least = _affordable(target, 8, 500_000)
    most = min(_ROUNDS * _scouts_in_a_round(target), _NARROWEST ** min(target.dimension, 8))
    return int(max(least, min(least * disparity(target, peaks) / 2, most)))


def disparity(target: Target, peaks: Peaks) -> float:
    """The volume of the widest mode of weight over that of the narrowest."""
    rows = peaks.weighty[peaks.smooth[peaks.weighty]] if len(peaks) else []
    if len(rows) < 2:
        return 1.0
    m = target.n_integers
    return float(np.exp(min(np.ptp(np.linalg.slogdet(peaks.covariance[rows, m:, m:])[1]) / 2, 50)))


def _applies(target: Target) -> bool:
    """Scouting takes thousands of exact calls, where a model without derivatives gets few."""
    has_reals = target.dimension > target.n_integers
    return has_reals and not (target.noisy or (target.model.dear and target.differentiable))


def _can_scout(target: Target) -> bool:
    return _applies(target) and target.has_curvature


def _scouts_in_a_round(target: Target) -> int:
    return _affordable(target, 32, 5_000_000)


def _affordable(target: Target, factor: int, numbers: int) -> int:
    """A model too large for a full block is too dear for thousands of Hessians."""
    runner = target.prepare("curvature")
    assert runner is not None
    return max(1, min(factor * runner.program.block**2, numbers // target.dimension**2))


def _scout(target: Target, peaks: Peaks, n: int, n_starts: int, rng: np.random.Generator) -> Points:
    """Of `n` prior draws, those from which one Newton step points at a new high spot.

    A narrow mode has a small basin, in which the posterior is no higher than it is elsewhere.
    But a single Hessian inside the basin gives it away.
    """
    x, m = target.draw_prior(rng, n), target.n_integers
    x[::4] = np.where(target.continuous, 2 * x[::4] - target.centre, x[::4])
    value, gradient, precision, *_ = target.derivatives("curvature", x)
    units = target.scale[m:]
    gradient, precision = gradient[:, m:] * units, precision[:, m:, m:] * np.outer(units, units)
    usable = abs(value) + abs(gradient).sum(1) + abs(precision).sum((1, 2)) < 1e50
    x, value, gradient, precision = (a[usable] for a in (x, value, gradient, precision))

    curvature, axes = np.linalg.eigh(precision)
    curvature = np.maximum(abs(curvature), 1)
    slope = np.einsum("nij,ni->nj", axes, gradient)
    goal = x[:, m:] / units + np.einsum("nij,nj->ni", axes, slope / curvature)

    def aimed_elsewhere(rows: np.ndarray, spot: np.ndarray) -> np.ndarray:
        offsets = np.einsum("nij,ni->nj", axes[rows], spot - goal[rows])
        return rows[(curvature[rows] * offsets**2).sum(1) > 16]

    rows = np.flatnonzero(value + 0.5 * (slope**2 / curvature).sum(1) > peaks.top - 30)
    for peak in peaks.x[peaks.weighty]:
        rows = aimed_elsewhere(rows, peak[m:] / units)
    chosen: list[int] = []
    merits = np.log(curvature).sum(1), value  # The sharpest and the highest take turns.
    while len(rows) and len(chosen) < n_starts:
        chosen.append(rows[merits[len(chosen) % 2][rows].argmax()])
        rows = aimed_elsewhere(rows, goal[chosen[-1]])
    return x[chosen]


def _misfits(target: Target, peaks: Peaks, draws: Particles, tried: Points, n: int) -> Points:
    """Up to `n` prior draws that the known peaks explain least. This calls no likelihood."""
    draws = draws[np.argsort(-draws.log_posterior, kind="stable")[:1024]]
    draws = draws[np.isfinite(draws.log_posterior)]
    fresh = (cdist(draws.x, tried) > 0).all(1)
    if fresh.sum() < 2 * n:
        return draws.x[:0]
    values, _, log_jacobian = target.constrain(draws.x)
    height = draws.log_posterior - log_jacobian

    # Draws much higher than a normal about the nearest peak would have them.
    fall = np.min([_fall(target, peaks, head, values) for head in peaks.heads], axis=0)
    surprise = fall / (height.max() - height + target.dimension)
    surprising = spread_out(target, draws.x[fresh], surprise[fresh], n // 2)

    # Draws that top their neighbours, with no peak near: Preuss's nearest-better clustering.
    distance = cdist(draws.x / target.scale, np.vstack([draws.x, peaks.x]) / target.scale)
    better = np.append(height, np.full(len(peaks), np.inf)) > height[:, None]
    spacing = np.partition(distance, 5, axis=1)[:, 5] + 1e-12
    isolation = np.where(better, distance, np.inf).min(1) / spacing
    isolated = draws.x[fresh][np.argsort(-isolation[fresh], kind="stable")[: n // 2]]
    return np.unique(np.vstack([surprising, isolated]), axis=0)


def _fall(target: Target, peaks: Peaks, head: int, values: np.ndarray) -> np.ndarray:
    """How far below a peak its normal is at `values`, taken as normal on the user's scale.

    A bounded prior's transform would bend the tails, and most draws are far out in them.
    """
    m, x = target.n_integers, peaks.x[head]
    steps = 1e-3 * cholesky(peaks.covariance[head, m:, m:]).T
    at, *nudged = target.constrain(np.vstack([x, x + np.pad(steps, ((0, 0), (m, 0)))]))[0]
    axes = np.nan_to_num((nudged - at) / 1e-3)
    return 0.5 * (((values - at) @ np.linalg.pinv(axes)) ** 2).sum(1)
