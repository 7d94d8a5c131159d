"""A mode that lies across the seam of a periodic parameter is one mode, not one at each wall."""

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.numerics.keys import new_seeds
from imisjax.search.peaks import Peaks, level

_WALL = 30.0
"""In normal scores: as good as on the wall."""
_NEAR_A_WALL = 0.25
"""Of the interval. Tops further in than that have their valley within it."""
_PATH = np.linspace(0, 1, 9)


def across_seams(
    target: Target, peaks: Peaks, merged: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`merged`, with the heads joined that no valley parts once an interval's ends are joined."""
    heads = np.intersect1d(np.unique(merged[peaks.head]), merged[peaks.substantial])
    if len(heads) < 2 or target.noisy or not target.budget.left():
        return merged
    values = target.constrain(peaks.x[heads])[0]
    low, period = _periods(target, peaks.x[heads[0]], values, rng)
    if not (periodic := period > 0).any():
        return merged
    merged = merged.copy()
    for i, j in zip(*np.triu_indices(len(heads), 1), strict=True):
        gap = values[j] - values[i]
        if not (wraps := periodic & (abs(gap) > (1 - 2 * _NEAR_A_WALL) * period)).any():
            continue
        path = values[i] + _PATH[:, None] * (gap - wraps * np.sign(gap) * period)
        path[:, periodic] = (low + (path - low) % np.where(periodic, period, 1))[:, periodic]
        fit = _log_likelihood(target, path, rng)
        if fit.min() > min(fit[0], fit[-1]) - level(target):
            lower, upper = sorted(merged[heads[[i, j]]], key=lambda row: peaks.height[row])
            merged[merged == lower] = upper
    return merged


def _periods(
    target: Target, x: np.ndarray, values: Points, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's lower wall, and its interval's width if the likelihood repeats with that."""
    low, period = np.zeros((2, values.shape[1]))
    for j in np.flatnonzero(target.layout.marked("bounded")):
        walls = np.tile(x, (2, 1))
        walls[:, j] = -_WALL, _WALL
        ends = target.constrain(walls)[0]
        k = abs(ends[1] - ends[0]).argmax()
        if np.ptp(values[:, k]) < (1 - 2 * _NEAR_A_WALL) * (width := ends[1, k] - ends[0, k]):
            continue
        # A mirror symmetry matches at the walls too, so look a little beyond them as well.
        for offset in (0.0, 0.05 * width):
            shifted = ends.copy()
            shifted[:, k] += offset
            one, other = _log_likelihood(target, shifted, rng)
            if not abs(one - other) < 1e-3 + 1e-5 * abs(one):
                break
        else:
            low[k] = ends[0, k]
            period[k] = width
    return low, period


def _log_likelihood(target: Target, values: Points, rng: np.random.Generator) -> np.ndarray:
    if target.budget.spend(len(values)) < len(values):
        return np.full(len(values), np.nan)
    traceback = target.likelihood.first_traceback  # A failure beyond the prior is no fault.
    found = target.likelihood(values, new_seeds(rng, len(values)))[0]
    target.likelihood.first_traceback = traceback
    return np.where(np.isfinite(found), found, np.nan)
