"""A first proposal that borrows its shape from an earlier fit."""

from dataclasses import replace

import numpy as np

from imisjax.numerics.mixture import Mixture
from imisjax.sampling.fitting import fit_to_sample
from imisjax.search.earlier import Start
from imisjax.search.peaks import Peaks

_SAME_MODE = 16.0
"""Squared standard deviations for each dimension, within which a mode is the old one, moved."""
_SAME_WIDTH = 2.0
"""The factor by which a parameter's spread may have changed, if the old shape is to be of use."""
_DRAWS_FOR_EACH_DIMENSION = 20


def reshaped(mixture: Mixture, peaks: Peaks, start: Start, rng: np.random.Generator) -> Mixture:
    """`mixture`, refitted to the earlier draws, each moved as its mode has moved.

    It comes back as it was if some substantial mode is new, or much changed. Pilots check either.
    """
    m = mixture.n_integers
    d = peaks.x.shape[1]
    moved = []
    for head in peaks.substantial if len(start.modes) else ():
        distance = peaks.squared_distances(start.modes, head)
        own = start.draws[start.mode_of_draw == (old := distance.argmin())]
        if distance[old] > _SAME_MODE * d or len(own) < _DRAWS_FOR_EACH_DIMENSION * d:
            return mixture
        change = own.std(0)[m:] / np.sqrt(np.diag(peaks.covariance[head]))[m:]
        if not ((change < _SAME_WIDTH) & (change > 1 / _SAME_WIDTH)).all():
            return mixture
        moved.append(own + peaks.x[head] - start.modes[old])
    if not moved:
        return mixture
    x = np.concatenate(moved)
    fitted = fit_to_sample(mixture, x, mixture.log_density(x), rng)
    return replace(fitted, tail=mixture.tail)
