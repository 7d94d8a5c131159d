"""Clues to modes whose basins are too small for a few dozen climbs to hit by chance."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.rows import concatenated
from imisjax.search.effort import Effort
from imisjax.search.firing import fire
from imisjax.search.peaks import Peaks
from imisjax.search.starts import spread_out
from imisjax.search.table import Climbs
from imisjax.strategies import Gradient, Newton

_BATCH_NUMBERS = 2**21
"""Entries of the Hessians that are held at once."""
_EXAMINED = 1024
"""Scouts of each batch whose Newton step is worked out, since eigenvalues are expensive."""
_CLIMBS = 48
_EXPLAINED = 0.02
"""A scout whose gradient is this near to that of a quadratic about a known peak is in its basin."""
_SAME_GOAL = 16.0
"""Squared standard deviations, within which two Newton steps point at one spot."""
_HIGH_ENOUGH = 30.0
"""Nats below the top, beyond which a predicted peak can hold no mass."""
_SHARE_OF_A_LIMIT = 0.2
_PROBES_FOR_A_DIMENSION = 400
"""Fresh draws in a round without derivatives: about the calls of that round's climbs."""
_CLUSTERED = 1024
_UNEQUAL = 30.0
_FAR_SHARE = 0.25
"""Of the scouts, sent beyond the prior's bulk."""


class _Clues(NamedTuple):
    """Scouts, each with the quadratic that it sees, in units of the prior's spread."""

    x: Points
    value: np.ndarray
    goal: Points
    axes: np.ndarray
    curvature: np.ndarray

    def aimed_elsewhere(self, rows: np.ndarray, spot: np.ndarray) -> np.ndarray:
        offsets = np.einsum("nij,ni->nj", self.axes[rows], spot - self.goal[rows])
        return rows[(self.curvature[rows] * offsets**2).sum(1) > _SAME_GOAL]


def scouted(
    effort: Effort,
    peaks: Peaks,
    n_before: int,
    draws: Particles,
    tried: Points,
    rng: np.random.Generator,
) -> tuple[Climbs, int]:
    """A round's candidates from clues, and how many scouts count as sent."""
    target = effort.target
    n = min(n_wanted(effort, peaks) - n_before, effort.n_scouts)
    if n > 0:
        return _scout(target, peaks, n, rng), n
    is_black_box = not (target.differentiable or target.noisy)
    if is_black_box and effort.chosen is None and target.tuning.misfit_starts:
        return _climb_from_misfits(effort, peaks, draws, tried, rng), 0
    return Climbs.none(target.dimension), 0


def n_wanted(effort: Effort, peaks: Peaks) -> int:
    """Several times as many where modes differ in width, since that hints at narrower ones.

    A line or a plane is covered closely enough without.
    """
    if not (effort.n_scouts and effort.target.tuning.scouts):
        return 0
    is_unequal = effort.target.dimension > 2 and widths_differ(effort.target, peaks)
    return effort.n_scouts * (4 if is_unequal else 1)


def _scout(target: Target, peaks: Peaks, n: int, rng: np.random.Generator) -> Climbs:
    """Climb from those of `n` points from which one Newton step points at a new high spot.

    A narrow mode has a small basin, in which the posterior is no higher than it is elsewhere.
    But if it is nearly quadratic, a single Hessian inside the basin gives it away.
    """
    limit = target.budget.max_evaluations
    if limit is not None and n > _SHARE_OF_A_LIMIT * min(limit, target.budget.left()):
        n = int(_SHARE_OF_A_LIMIT * min(limit, target.budget.left()))
        target.budget.note_a_cut()
    found = []
    size = max(_BATCH_NUMBERS // target.dimension**2, 16)
    for start in range(0, n, size):
        n_far = int(_FAR_SHARE * (count := min(size, n - start)))
        x = target.draw_prior(rng, count)
        x[:n_far] = _far_from(target, peaks, x[:n_far], rng)
        found.append(_examine(target, peaks, x))
        if not target.budget.allows_more():
            break
    if not found:
        return Climbs.none(target.dimension)
    clues = concatenated(found)
    rows = np.arange(len(clues.x))
    chosen = list[int]()
    merits = np.log(clues.curvature).sum(1), clues.value  # The sharpest and the highest take turns.
    while len(rows) and len(chosen) < _CLIMBS:
        chosen.append(rows[merits[len(chosen) % 2][rows].argmax()])
        rows = clues.aimed_elsewhere(rows, clues.goal[chosen[-1]])
    return fire(target, Newton(), clues.x[chosen], rng)


def _far_from(target: Target, peaks: Peaks, x: Points, rng: np.random.Generator) -> Points:
    """Half are prior draws at twice their distance. Half lie far along the directions in which
    the widest known mode falls fastest, since that is where a hidden one can rise above it."""
    x = np.where(target.continuous, 2 * x - target.centre, x)
    if len(peaks) and (n := len(x) // 2):
        m = target.n_integers
        heads = peaks.substantial
        shapes = peaks.covariance[heads, m:, m:] / np.outer(target.scale[m:], target.scale[m:])
        variances, axes = np.linalg.eigh(shapes.sum(0))
        stiffness = (variances.min() / variances) ** rng.uniform(0.5, 4, (n, 1))
        heading = (stiffness * rng.standard_normal(stiffness.shape)) @ axes.T
        heading *= np.sqrt(len(axes)) / np.linalg.norm(heading, axis=1, keepdims=True)
        x[:n, m:] = (
            target.centre[m:] + 10 ** rng.uniform(0, 1.5, (n, 1)) * heading * target.scale[m:]
        )
    return x


def _examine(target: Target, peaks: Peaks, x: Points) -> _Clues:
    m = target.n_integers
    units = target.scale[target.n_integers :]
    value, gradient, precision = target.curvature(x)
    gradient = gradient[:, m:]
    precision = precision[:, m:, m:]
    sharpness = abs(np.einsum("nii->ni", precision)) @ units**2
    size = np.linalg.norm(gradient * units, axis=1)
    open_ = abs(value) + size + sharpness < 1e50
    for peak in peaks.x[peaks.substantial][:8]:
        miss = np.einsum("nij,nj->ni", precision, peak[m:] - x[:, m:]) - gradient
        open_ &= ~(np.linalg.norm(miss * units, axis=1) < _EXPLAINED * size)

    # Keep the sharpest, the highest, and those that a gradient step would lift to the top.
    rows = np.flatnonzero(open_)
    slope = gradient[rows] * units**2
    bend = abs(np.einsum("ni,ni->n", np.einsum("nij,nj->ni", precision[rows], slope), slope))
    promise = abs(value[rows] + size[rows] ** 4 / (2 * bend + 1e-300) - peaks.top) / (
        peaks.top - value[rows]
    )
    ranks = -sharpness[rows], -value[rows], abs(promise)
    rows = np.unique([rows[np.argsort(rank)[: _EXAMINED // 3]] for rank in ranks])
    rows = rows[np.isfinite(precision[rows]).all((1, 2))]

    curvature, axes = np.linalg.eigh(precision[rows] * np.outer(units, units))
    curvature = np.maximum(abs(curvature), 1)
    slope = np.einsum("nij,ni->nj", axes, gradient[rows] * units)
    goal = x[rows, m:] / units + np.einsum("nij,nj->ni", axes, slope / curvature)
    clues = _Clues(x[rows], value[rows], goal, axes, curvature)
    new = np.flatnonzero(
        clues.value + 0.5 * (slope**2 / curvature).sum(1) > peaks.top - _HIGH_ENOUGH
    )
    for peak in peaks.x[peaks.substantial]:
        new = clues.aimed_elsewhere(new, peak[m:] / units)
    return _Clues(*(part[new] for part in clues))


def _climb_from_misfits(
    effort: Effort, peaks: Peaks, draws: Particles, tried: Points, rng: np.random.Generator
) -> Climbs:
    """For a model with no derivatives, which cannot be scouted."""
    target = effort.target
    if not len(peaks) or not target.continuous.any():
        return Climbs.none(target.dimension)
    if len(peaks.substantial) > 1:  # Two modes hint at more, so look at more of the prior.
        n = int(np.ceil(effort.factor * _PROBES_FOR_A_DIMENSION * target.dimension))
        draws = draws + Particles.evaluate(target, target.draw_prior(rng, n), rng)
    return fire(target, Gradient(), _misfits(target, peaks, draws, tried, 8), rng)


def widths_differ(target: Target, peaks: Peaks) -> bool:
    """Whether one substantial mode has many times another's volume."""
    rows = peaks.substantial[peaks.smooth[peaks.substantial]] if len(peaks) else []
    if len(rows) < 2:
        return False
    m = target.n_integers
    log_volumes = np.linalg.slogdet(peaks.covariance[rows, m:, m:])[1] / 2
    return bool(np.ptp(log_volumes) > np.log(_UNEQUAL))


def _misfits(target: Target, peaks: Peaks, draws: Particles, tried: Points, n: int) -> Points:
    """Up to `n` prior draws that the known peaks explain least. This calls no likelihood."""
    draws = draws[np.argsort(-draws.log_posterior, kind="stable")]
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
    draws = draws[:_CLUSTERED]
    height = height[:_CLUSTERED]
    fresh = fresh[:_CLUSTERED]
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
    m = target.n_integers
    x = peaks.x[head]
    steps = 1e-3 * cholesky(peaks.covariance[head, m:, m:]).T
    at, *nudged = target.constrain(np.vstack([x, x + np.pad(steps, ((0, 0), (m, 0)))]))[0]
    axes = np.nan_to_num((nudged - at) / 1e-3)
    return 0.5 * (((values - at) @ np.linalg.pinv(axes)) ** 2).sum(1)
