"""How exactly a best fit is known."""

import numpy as np

from imisjax.evaluation.derived import deriving
from imisjax.evaluation.target import Target
from imisjax.numerics.gaussian import invert_precision
from imisjax.search.peaks import heights
from imisjax.tables.tabulation import flat_columns, with_correlations

_FREE = 2.5
"""The prior's spreads. An axis along which the objective is flat is given three."""
_REPEATS = 8


def standard_errors(
    target: Target, x: np.ndarray, precision: np.ndarray, at_bounds: dict[str, str]
) -> dict[str, float]:
    """By the delta method, with the integers and the scalars at bounds held.

    `precision` is the negative Hessian in the real coordinates.
    """
    m = target.n_integers
    moving = np.flatnonzero(~np.isin(target.layout.free_labels[m:], list(at_bounds)))
    if not len(moving):
        return {}
    scale = target.scale[m + moving]
    covariance = invert_precision(precision[np.ix_(moving, moving)], scale)[0]
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    steps = np.zeros((len(moving), len(x)))
    steps[:, m + moving] = 1e-4 * axes.T * scale
    values = target.constrain(np.r_[x + steps, x - steps]).values
    points = with_correlations(target.layout.unpack(values)) | deriving(target.model)(values)

    errors = {}
    for name, column in flat_columns(points).items():
        ahead, behind = np.split(column.astype(float), 2)
        squared_slopes = ((ahead - behind) / 2e-4) ** 2
        is_free = squared_slopes[variances > _FREE**2].sum() > 0.01 * squared_slopes.sum()
        errors[name] = np.inf if is_free else float(np.sqrt(squared_slopes @ variances)) or np.nan
    return errors


def noise_of_height(target: Target, x: np.ndarray, rng: np.random.Generator) -> float:
    """The standard deviation of what `heights` gives at a point."""
    return float(heights(target, np.tile(x, (_REPEATS, 1)), rng).std(ddof=1))
