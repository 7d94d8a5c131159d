"""The tops that climbs have reached, and which of them share a basin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from imisjax.climbing import curvature
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.optimum import CONVERGED, FAILED, STALLED, Optimum
from imisjax.numerics.weights import log_sum, normalise

SUBSTANTIAL = 1e-3
"""A mode with this share of the mass, by Laplace's approximation, is a substantial mode."""
_LEADING = 8
_NEAR = 20.0
_JAGGED = 2.5
_MOST_LOW_PEAKS = 8
_MOST_NEW_PEAKS = 256
_BENT = 5.0
"""Standard deviations of the nearest peak, in the mean square over coordinates."""
_PATH = np.array([0.004, 0.016, 0.06, 0.15, 0.3, 0.5, 0.7, 0.9])
"""Where a path is probed: closely at first, since a narrow peak has its valley next to it."""


@dataclass(frozen=True)
class Peaks:
    """A row for each distinct end of a climb. The highest in a basin is its *head*."""

    x: Points
    height: Vector
    head: np.ndarray
    covariance: Matrices
    """NaN until the row has been a head."""
    smooth: np.ndarray
    """Whether it is an ordinary maximum, and not a point on a ridge, wall or noisy top."""
    hits: np.ndarray
    found_by: np.ndarray
    """Strategies' names, joined by commas."""

    @classmethod
    def none(cls, dimension: int) -> "Peaks":
        x = np.empty((0, dimension))
        counts = np.empty(0, int)
        matrices = np.empty((0, dimension, dimension))
        return cls(x, np.empty(0), counts, matrices, np.empty(0, bool), counts, np.empty(0, str))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def top(self) -> float:
        return float(self.height.max(initial=-np.inf))

    @property
    def heads(self) -> np.ndarray:
        return np.unique(self.head)

    @property
    def leading(self) -> np.ndarray:
        """The substantial heads, and the next few by height: places to look around."""
        highest = self.heads[np.argsort(-self.height[self.heads], kind="stable")[:_LEADING]]
        return np.union1d(self.substantial, highest[self.height[highest] > self.top - _NEAR])

    @cached_property
    def masses(self) -> Vector:
        """Laplace's approximation to the share of each of `heads`."""
        volumes = [np.log(np.diag(cholesky(c))).sum() for c in self.covariance[self.heads]]
        return normalise(self.height[self.heads] + volumes)

    @property
    def substantial(self) -> np.ndarray:
        return self.heads[self.masses > min(SUBSTANTIAL, 0.1 / max(1, len(self.heads)))]

    def squared_distances(self, x: Points, head: int) -> Vector:
        """From a head, in the standard deviations of its own normal."""
        return squared_distances(x, self.x[head], cholesky(self.covariance[head]))

    def apart_from(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Those of `rows` that draws about the `known` heads would not come upon."""
        for head in known:
            rows = rows[self.squared_distances(self.x[rows], head) > 9]
        return rows

    def bends_away(self, draws: Points) -> bool:
        """Whether a tenth of the draws lie far outside every peak's normal, as on a bent ridge."""
        nearest = np.min([self.squared_distances(draws, head) for head in self.heads], axis=0)
        return bool(np.quantile(nearest, 0.9) > _BENT**2 * draws.shape[1])

    def names(self, rows: np.ndarray) -> tuple[str, ...]:
        return tuple(sorted(set(",".join(self.found_by[rows]).split(",")) - {""}))


def heights(target: Target, x: Points, rng: np.random.Generator) -> Vector:
    """The log posterior; for a noisy model, the log of its mean over fresh random numbers."""
    if not target.noisy:
        return target.log_posterior(x)
    repeats = 8
    values = target.log_posterior(np.tile(x, (repeats, 1)), new_seeds(rng, repeats * len(x)))
    return log_sum(values.reshape(repeats, -1)) - np.log(repeats)


def level(target: Target) -> float:
    """Heights closer than this are taken as equal, and a shallower dip is no valley."""
    return 2.5 if target.noisy else 0.02


def profile(target: Target, a: Points, b: Points, rng: np.random.Generator) -> np.ndarray:
    """The heights along the straight path from each of `a` to its `b`."""
    path = _PATH[3:] if target.noisy else _PATH
    return _heights_between(target, a, b, path, rng)


def absorb(
    target: Target, peaks: Peaks, found: Optimum, names: np.ndarray, rng: np.random.Generator
) -> tuple[Peaks, np.ndarray]:
    """Add the ends of climbs. Also returns the row that each has joined, or -1."""
    usable = (found.ended != FAILED) & np.isfinite(found.value)
    value = np.where(usable, found.value, -np.inf)
    if target.noisy and target.budget.left():
        averaged = heights(target, found.x[usable], rng)  # A limit may refuse some of them.
        value[usable] = np.where(target.budget.left() > 0, averaged, value[usable])
    high = value > max(peaks.top, value.max(initial=-np.inf)) - 20 - 3 * target.dimension
    usable = np.isfinite(value) & (high | np.isin(found.ended, (CONVERGED, STALLED)))

    founders, rows = _distinct(target, peaks, found, value, usable)
    # Of the many peaks far below the top, keep the highest and those that most starts led to.
    hits = np.bincount(rows[rows >= 0], minlength=len(peaks) + len(founders))[len(peaks) :]
    keep = high[founders] & (np.arange(len(founders)) < _MOST_NEW_PEAKS)
    low = ~high[founders]
    keep[np.flatnonzero(low)[: _MOST_LOW_PEAKS // 2]] = True
    keep[np.argsort(-hits * low, kind="stable")[: _MOST_LOW_PEAKS // 2]] = True
    kept = np.concatenate([np.ones(len(peaks), bool), keep])
    rows = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[rows]
    founders = founders[keep]
    n = kept.sum()

    found_by = [set(text.split(",")) for text in peaks.found_by] + [set() for _ in founders]
    for row, name in zip(rows[rows >= 0], names[rows >= 0], strict=True):
        found_by[row].add(name)
    unknown = np.full((len(founders), target.dimension, target.dimension), np.nan)
    grown = Peaks(
        x=np.concatenate([peaks.x, found.x[founders]]),
        height=np.concatenate([peaks.height, value[founders]]),
        head=np.concatenate([peaks.head, np.arange(len(peaks), n)]),
        covariance=np.concatenate([peaks.covariance, unknown]),
        smooth=np.concatenate([peaks.smooth, found.ended[founders] == CONVERGED]),
        hits=np.pad(peaks.hits, (0, len(founders))) + np.bincount(rows[rows >= 0], minlength=n),
        found_by=np.array([",".join(sorted(names - {""})) for names in found_by], str),
    )
    linked = _link(target, grown, len(peaks), rng)
    return _shape_heads(target, linked, rng), rows


def _distinct(
    target: Target, peaks: Peaks, found: Optimum, value: Vector, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The climbs that found a new row, highest first, and every climb's row."""
    x = peaks.x
    height = peaks.height
    founders = []
    rows = np.full(len(value), -1)
    for i in np.argsort(-value, kind="stable")[: usable.size]:
        if not usable[i]:
            continue
        offsets = x - found.x[i]
        squared = abs(((offsets @ found.precision[i]) * offsets).sum(1))
        distance = ((offsets / target.scale) ** 2).sum(1)
        same = (distance < 1e-16) | ((squared + distance < 0.05) & (abs(height - value[i]) < 0.05))
        same &= (offsets[:, : target.n_integers] == 0).all(1)
        if same.any():
            rows[i] = same.argmax()
        else:
            rows[i] = len(x)
            x = np.vstack([x, found.x[i]])
            height = np.append(height, value[i])
            founders.append(i)
    return np.array(founders, int), rows


def _link(target: Target, peaks: Peaks, n_old: int, rng: np.random.Generator) -> Peaks:
    """Join each peak to a neighbour at least as high, if no valley lies between them.

    A peak joins only one that is higher, so a saddle cannot tie two modes together.
    """
    x = peaks.x
    height = peaks.height
    head = peaks.head.copy()
    tolerance = level(target)
    seekers = np.flatnonzero(head == np.arange(len(x)))
    distance = cdist(x[seekers] / target.scale, x / target.scale, "sqeuclidean")
    distance[(height < height[seekers, None] - tolerance) | (head == seekers[:, None])] = np.inf
    neighbours = np.argsort(distance, axis=1, kind="stable")[:, :3]
    risen = np.zeros(len(seekers), bool)
    for other in neighbours.T:
        ask = np.isfinite(distance[np.arange(len(seekers)), other]) & ~risen
        ask &= (np.maximum(seekers, other) >= n_old) & (head[seekers] != head[other])
        pairs = np.flatnonzero(ask)
        for path in (np.array([0.5]), _PATH[3:] if target.noisy else _PATH):
            between = _heights_between(target, x[seekers[pairs]], x[other[pairs]], path, rng)
            ends = np.minimum(height[seekers[pairs]], height[other[pairs]])
            # The profile over an integer, such as a change point, is jagged within one basin.
            jagged = (x[seekers[pairs]] != x[other[pairs]])[:, : target.n_integers].any(1)
            pairs = pairs[between.min(1) > ends - np.maximum(tolerance, _JAGGED * jagged)]
        for pair in pairs:
            lower, upper = sorted(head[[seekers[pair], other[pair]]], key=lambda row: height[row])
            if height[lower] < height[seekers[pair]] + tolerance:
                head[head == lower] = upper
                risen[pair] = height[upper] > height[seekers[pair]] + tolerance
    return replace(peaks, head=head)


def _heights_between(
    target: Target, a: Points, b: Points, path: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    m = target.n_integers
    shares = np.broadcast_to(path, (len(a), len(path)))
    if m:  # Stop where the integer that moves most is whole, so that the rest keep pace with it.
        span = abs(b - a)[:, :m].max(1, keepdims=True)
        shares = np.where(span > 0, np.round(shares * span) / np.maximum(span, 1), shares)
    x = a[:, None] + shares[..., None] * (b - a)[:, None]
    x[..., :m] = np.round(x[..., :m])
    values = heights(target, x.reshape(-1, target.dimension), rng).reshape(shares.shape)
    if m:  # That skips the gap between two adjacent values, where the rest may have a valley.
        adjacent = (span[:, 0] == 1) & (abs(b - a)[:, m:] > target.scale[m:]).any(1)
        values[adjacent] = -np.inf
    return values


def _shape_heads(target: Target, peaks: Peaks, rng: np.random.Generator) -> Peaks:
    """Measure the covariance of each new head."""
    new = peaks.heads[np.isnan(peaks.covariance[peaks.heads, 0, 0])]
    covariance = peaks.covariance.copy()
    smooth = peaks.smooth.copy()
    covariance[new] = np.diag((0.1 * target.scale) ** 2)
    new = new[peaks.height[new] > peaks.top - 40 - 6 * target.dimension]
    if len(new) and target.budget.left():
        x = peaks.x[new]
        height = peaks.height[new]
        m = target.n_integers
        precisions = curvature.negative_hessians(target, x, rng)
        shapes, repaired = curvature.conditional_covariances(target, precisions)
        units = np.outer(target.scale[m:], target.scale[m:])
        softest = np.linalg.eigvalsh(np.nan_to_num(precisions) * units).min(1, initial=1)
        smooth[new] &= ~repaired & (softest > 0.02)
        if not (target.has_curvature or target.noisy):  # L-BFGS can stop short on a thin ridge.
            smooth[new] &= curvature.slopes_within(target, x, shapes) < 0.05
        if target.differentiable:
            shapes = curvature.narrow_to_fit(target, x, height, shapes)
        covariance[new] = curvature.free_integers(target, x, height, shapes, rng)
    return replace(peaks, covariance=covariance, smooth=smooth)


def with_a_peak(
    target: Target, peaks: Peaks, x: Points, log_posterior: Vector, rng: np.random.Generator
) -> Peaks:
    """`peaks`, or if there are none, the best of the points `x` standing in for one."""
    if len(peaks):
        return peaks
    best = Optimum.at(x, log_posterior)[np.array([log_posterior.argmax()])]
    with target.budget.up_to(0):
        return absorb(target, peaks, best, np.array([""]), rng)[0]
