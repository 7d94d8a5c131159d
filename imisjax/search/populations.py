"""The search for a population's shared parameters, on a smooth stand-in for its likelihood.

Each subject's posterior is taken as normal, and follows the climb. The stand-in is the variational
bound that those normals give, whose gradient needs no derivative of the normals themselves.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from imisjax.evaluation.subjects import laplace
from imisjax.evaluation.subjects.integral import weighed
from imisjax.evaluation.subjects.joint import Densities, Draws
from imisjax.evaluation.subjects.laplace import Normals
from imisjax.evaluation.subjects.proposals import Proposals
from imisjax.evaluation.target import Points, Target, Vector, finite
from imisjax.numerics.gaussian import cholesky, invert_precision, squared_distances
from imisjax.numerics.lbfgs import lbfgs
from imisjax.numerics.optimum import STALLED, Optimum
from imisjax.search.modes import Search
from imisjax.search.peaks import Peaks
from imisjax.search.table import Climbs

STRATEGY = "Laplace"
_STARTS, _CANDIDATES, _MOST_ROUNDS = 4, 3, 4
"""Climbs in a round, and the prior draws that each one's start is the best of."""
_DRAWS, _HELD, _MOST_TURNS, _PATIENCE = 192, 8, 40, 4
"""For each subject in a turn of expectation-maximisation. It ends when so many turns gain no more
than `_AS_HIGH` nats."""
_AS_HIGH = 1.0
_NUDGE, _PROBE = 1e-4, 0.02
"""In the prior's spreads: for a gradient, and for a Hessian from gradients."""
_SAME_PEAK, _NO_MASS = 9.0, 25.0
"""In squared standard deviations, beyond one for each parameter; and in nats below the top."""


class _Bound:
    """The stand-in for the log posterior, with each lane's normals at its best point so far."""

    def __init__(self, target: Target, x: Points, rng: np.random.Generator) -> None:
        self.target = target
        self.joint = target.likelihood.integral.joint
        self.normals = laplace.climbed(self.joint, target.constrain(x).values, rng)
        self.best = np.full(len(x), -np.inf)

    def __call__(self, x: Points, threshold: Vector, lanes: np.ndarray) -> tuple[Vector, Points]:
        normals = self.normals.at(lanes)
        values = self.target.constrain(x).values
        for _ in range(2 * bool(self.target.budget.left())):
            normals = laplace.improved(self.joint, values, normals, carefully=True)
        q = normals.mean.shape[-1]
        u = normals.placed(np.sqrt(q) * np.r_[np.eye(q), -np.eye(q)])
        entropy = (np.linalg.slogdet(normals.factor)[1] + q / 2 * (np.log(2 * np.pi) + 1)).sum(1)
        value, gradient = _mean_height(self.target, u, x, threshold - entropy, np.arange(len(x)))
        value = finite(value + entropy)
        rises = value > self.best[lanes]
        for kept, new in zip((self.best, *self.normals), (value, *normals), strict=True):
            kept[lanes[rises]] = new[rises]
        return value, gradient

    def covariance(self, x: np.ndarray, lane: int) -> np.ndarray:
        target = self.target
        m = self.target.n_integers
        steps = _PROBE * np.diag(target.scale)[m:]
        best = self.best.copy()
        self.best[:] = np.inf
        lanes = np.full(2 * len(steps), lane)
        with target.budget.in_full():
            found = self(np.r_[x - steps, x + steps], np.full(len(lanes), -np.inf), lanes)
        slopes = found[1][:, m:]
        precision = np.subtract(*np.split(slopes, 2)) / (2 * _PROBE * target.scale[m:, None])
        covariance = np.diag(target.scale**2)
        self.best = best
        covariance[m:, m:] = invert_precision((precision + precision.T) / 2, target.scale[m:])[0]
        return covariance


def _mean_height(
    target: Target, u: Draws, x: Points, threshold: Vector, lanes: np.ndarray
) -> tuple[Vector, Points]:
    """The log density of the parameters and their lane's effects, averaged over those."""

    def at(x: Points, rows: np.ndarray) -> Vector:
        values, log_prior, _ = target.constrain(x)
        each = target.likelihood.integral.joint(values, u[lanes[rows]]).mean(1)
        return finite(log_prior + each.sum(1))

    n, d = x.shape
    value = np.full(n, -np.inf)
    gradient = np.zeros((n, d))
    if target.budget.spend(n) < n:
        return value, gradient
    value = at(x, np.arange(n))
    steps = _NUDGE * target.scale
    if len(rows := np.flatnonzero(value > threshold)):
        nudged = (x[rows, None] + np.diag(steps * target.continuous)).reshape(-1, d)
        gradient[rows] = (at(nudged, rows.repeat(d)).reshape(-1, d) - value[rows, None]) / steps
    return value, gradient


def climb_population(
    target: Target, starts: Points, rng: np.random.Generator
) -> tuple[Optimum, _Bound]:
    bound = _Bound(target, starts, rng)
    scale = target.scale * target.continuous
    found = lbfgs(bound, starts, scale, max_iterations=80, tolerance=0.01, floor=-np.inf)
    if ((found.ended == STALLED) & (found.value < found.value.max() - _AS_HIGH)).any():
        found, bound.normals = _expect_maximise(target, found, bound.normals, rng)
    return found, bound


def _expect_maximise(
    target: Target, found: Optimum, normals: Normals, rng: np.random.Generator
) -> tuple[Optimum, Normals]:
    """Weigh draws of the effects, climb with a few of them held, and so on by turns.

    A kink in a subject's posterior, such as a lag's, makes the bound so rough that its climbs stall
    far from the top. Weighted draws take no notice of it.
    """
    joint = target.likelihood.integral.joint
    n = len(found.x)
    trail = list[Vector]()
    while len(trail) < _MOST_TURNS and target.budget.spend(n) == n:
        values, log_prior, _ = target.constrain(found.x)
        proposals = Proposals(*normals.shaped(n, 1)[:2], np.ones((n, 1, joint.shape[0])))
        u, log_weights = weighed(joint, proposals, values, _DRAWS, rng.spawn(n))
        found.value[:] = log_prior + logsumexp(log_weights, 1, 1 / _DRAWS).sum(1)
        trail.append(found.value.copy())
        if len(trail) > 2 * _PATIENCE:
            earlier, later = np.median(np.reshape(trail[-2 * _PATIENCE :], (2, _PATIENCE, n)), 1)
            if not (later > earlier + _AS_HIGH).any():
                break
        normals = normals.matched(u, log_weights)
        held = _resampled(u, log_weights, rng)
        slope = partial(_mean_height, target, held)
        found.x[:] = lbfgs(slope, found.x, target.scale * target.continuous, max_iterations=6).x
    return found, normals


def _resampled(u: Draws, log_weights: Densities, rng: np.random.Generator) -> Draws:
    totals = np.nan_to_num(softmax(log_weights, 1), nan=1 / u.shape[1]).cumsum(1)
    levels = (np.arange(_HELD)[:, None, None] + rng.random(totals.shape[2])) / _HELD
    rows = (totals[:, None, :-1] < levels).sum(2)
    return np.take_along_axis(u, rows[..., None], 1)


def good_starts(target: Target, n: int, rng: np.random.Generator) -> Points:
    """Each is the best of a few prior draws, by how well some draws of the effects fit."""
    joint = target.likelihood.integral.joint
    x = target.draw_prior(rng, _CANDIDATES * n)
    values = target.constrain(x).values
    with_data, alone = joint.with_the_prior(values, joint.some_draws(values, 16, rng))
    fit = np.nan_to_num(with_data - alone, nan=-1e300).max(1).sum(1).reshape(n, _CANDIDATES)
    return x.reshape(n, _CANDIDATES, -1)[np.arange(n), fit.argmax(1)]


def search_population(
    target: Target, guesses: Points | None, effort: float, rng: np.random.Generator
) -> Search:
    """Rounds of climbs, until several have reached each peak that matters."""
    search = Search.none(target.dimension)
    for _ in range(_MOST_ROUNDS):
        starts = good_starts(target, int(np.ceil(effort * _STARTS)), rng)
        if guesses is not None and not search.rounds:
            starts = np.r_[guesses[:2], starts]
        found, bound = climb_population(target, starts, rng)
        peaks = search.peaks
        for lane in np.argsort(-found.value, kind="stable"):
            if found.value[lane] > peaks.top - _NO_MASS:
                peaks = _joined(peaks, found.x[lane], found.value[lane], bound, lane)
        ends = Climbs.at(starts, STRATEGY, rng).ending_at(found)
        search = replace(
            search,
            peaks=peaks,
            candidates=search.candidates + ends,
            pool=search.pool.with_ends(ends),
        )
        if len(peaks) and not search.has_rare_mode(target):
            break
        if not target.budget.allows_more():
            return replace(search, limited=True)
    return search


def _joined(peaks: Peaks, x: np.ndarray, height: float, bound: _Bound, lane: int) -> Peaks:
    for row, covariance in enumerate(peaks.covariance):
        if squared_distances(x[None], peaks.x[row], cholesky(covariance))[0] < _SAME_PEAK + len(x):
            return replace(peaks, hits=peaks.hits + (np.arange(len(peaks)) == row))
    new = x, height, len(peaks), bound.covariance(x, lane), False, 1, STRATEGY
    old = (
        peaks.x,
        peaks.height,
        peaks.head,
        peaks.covariance,
        peaks.smooth,
        peaks.hits,
        peaks.found_by,
    )
    return Peaks(*(np.concatenate([known, [one]]) for known, one in zip(old, new, strict=True)))
