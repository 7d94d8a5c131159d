"""The shape of the posterior about a point."""

import numpy as np

from imisjax.climbing.climbs import climb
from imisjax.evaluation.target import Matrices, Points, Target
from imisjax.numerics.gaussian import cholesky, invert_precision

_PROBE = 0.05
"""In standard deviations: how far apart the gradients are that give a Hessian."""
_DISAGREEMENT = 10.0


def negative_hessians(target: Target, x: Points, rng: np.random.Generator) -> np.ndarray:
    """Of the log posterior, over the continuous coordinates.

    For an ODE they come from differences of its gradient.
    """
    m = target.n_integers
    if m == target.dimension or not len(x):
        return np.zeros((len(x), target.dimension - m, target.dimension - m))
    if not target.differentiable:
        return np.stack([_from_values(target, point, rng) for point in x])
    if target.has_hessian:
        return target.curvature(x).precision[:, m:, m:]
    return _from_gradients(target, x)


def conditional_covariances(target: Target, precisions: np.ndarray) -> tuple[Matrices, np.ndarray]:
    """Covariances with the integers held, and which of them needed repair."""
    m = target.n_integers
    covariances = np.zeros((len(precisions), target.dimension, target.dimension))
    repaired = np.zeros(len(precisions), bool)
    for i, precision in enumerate(precisions):
        covariances[i, m:, m:], repaired[i] = invert_precision(precision, target.scale[m:])
    return covariances, repaired


def narrow_to_fit(target: Target, x: Points, height: np.ndarray, covariances: Matrices) -> Matrices:
    """Shorten each axis along which the posterior falls far faster than its Hessian says.

    A flat top, a kink or a wall leaves no trace in the Hessian.
    """
    m = target.n_integers
    outer = np.outer(target.scale, target.scale)
    variances, directions = np.linalg.eigh((covariances / outer)[:, m:, m:])
    axes = np.zeros((len(x), target.dimension - m, target.dimension))
    axes[:, :, m:] = (directions * np.sqrt(abs(variances))[:, None]).mT * target.scale[m:]
    peak, axis = np.indices(axes.shape[:2]).reshape(2, -1)
    for _ in range(12):
        if not len(peak) or not target.budget.left():
            break
        probes = np.concatenate([x[peak] + axes[peak, axis], x[peak] - axes[peak, axis]])
        steep = height[peak] - target.log_posterior(probes).reshape(2, -1).max(0) > 4
        peak = peak[steep]
        axis = axis[steep]
        axes[peak, axis] /= 2
    return axes.mT @ axes


def slopes_within(target: Target, x: Points, covariances: Matrices) -> np.ndarray:
    """The steepest slope at each point, in nats for each standard deviation."""
    m = target.n_integers
    steps = 0.05 * np.stack([cholesky(covariance[m:, m:]).T for covariance in covariances])
    probes = _either_side(target, x, steps)
    values = target.log_posterior(probes.reshape(-1, target.dimension))
    behind, ahead = values.reshape(probes.shape[:-1])
    with np.errstate(invalid="ignore"):
        return np.linalg.norm(ahead - behind, axis=1) / 0.1


def free_integers(
    target: Target, x: Points, height: np.ndarray, covariances: Matrices, rng: np.random.Generator
) -> Matrices:
    """Add each integer's spread, and the way the continuous optimum moves with it."""
    covariances = covariances.copy()
    for j in range(target.n_integers):
        stride = np.ones(len(x))
        sd = np.zeros(len(x))
        drift = np.zeros_like(x)
        lanes = np.arange(len(x))
        while len(lanes):  # Stride out until the profile has fallen by a nat.
            step = stride[lanes, None] * np.eye(target.dimension)[j]
            sides = climb(target, np.concatenate([x[lanes] + step, x[lanes] - step]), rng)
            drops = height[lanes] - sides.value.reshape(2, -1)
            gentler = sides.x.reshape(2, len(lanes), -1)[drops.argmin(0), np.arange(len(lanes))]
            drift[lanes] = (gentler - x[lanes]) / (gentler - x[lanes])[:, j, None]
            sd[lanes] = stride[lanes] / np.sqrt(2 * np.clip(drops.min(0), 0.5, 8))
            lanes = lanes[(drops.min(0) < 1) & (stride[lanes] < 2 * target.scale[j])]
            stride[lanes] *= 2
        covariances += sd[:, None, None] ** 2 * drift[:, :, None] * drift[:, None, :]
    return covariances


def _either_side(target: Target, x: Points, steps: np.ndarray) -> np.ndarray:
    """Points behind and ahead of each of `x`, along each of its `steps`. Integers are held."""
    moves = np.pad(steps, ((0, 0), (0, 0), (target.n_integers, 0)))
    return np.stack([x[:, None] - moves, x[:, None] + moves])


def _from_gradients(target: Target, x: Points) -> np.ndarray:
    m = target.n_integers
    scale = target.scale[target.n_integers :]
    if target.has_curvature:
        guesses = target.curvature(x).precision[:, m:, m:]
        steps = _PROBE * np.stack([cholesky(invert_precision(g, scale)[0]).T for g in guesses])
    else:
        steps = np.tile(np.diag(1e-4 * scale), (len(x), 1, 1))
    probes = _either_side(target, x, steps)
    behind, ahead = target.gradient(probes.reshape(-1, target.dimension))[1].reshape(probes.shape)
    found = np.linalg.solve(steps, (behind - ahead)[..., m:] / 2)
    if target.has_curvature:
        # Across a very thin bent valley, differences say that it is wide. Fisher's does not.
        white = np.nan_to_num(steps @ (found + found.mT) @ steps.mT / (2 * _PROBE**2))
        sizes = np.linalg.eigvalsh(white)
        doubtful = (sizes.min(1) < 1 / _DISAGREEMENT) | (sizes.max(1) > _DISAGREEMENT**2)
        found[doubtful] = guesses[doubtful]
    return found


def _from_values(target: Target, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fit a quadratic to values about `point`, over a region resized until it fits the peak.

    A simulator uses common random numbers, and the region is as wide as the peak itself, so
    that the steps in a surface made of counts average out.
    """
    m = target.n_integers
    scale = target.scale[target.n_integers :]
    d = len(scale)
    rows, columns = np.triu_indices(d)
    n_pairs = (4 * len(rows) + 24) if target.noisy else (len(rows) + len(rows) // 4 + 4)
    covariance = np.diag(np.where(target.continuous, 0.3 * target.scale, 0) ** 2)[None]
    covariance = narrow_to_fit(target, point[None], target.log_posterior(point[None]), covariance)
    factor = cholesky(covariance[0, m:, m:])
    for _ in range(4):
        z = rng.standard_normal((n_pairs, d)) / (1 if target.noisy else np.sqrt(d))
        z = np.concatenate([z, -z])
        values = target.log_posterior(point + np.pad(z @ factor.T, ((0, 0), (m, 0))))
        usable = np.isfinite(values)
        if usable.sum() < len(rows) + d + 2:
            break
        design = np.column_stack([z[:, rows] * z[:, columns], z, np.ones(len(z))])[usable]
        # The posterior's own scale counts; the cliffs beyond it should not.
        trust = 1 / (1 + (values[usable].max() - values[usable]) / (2 * d + 2))
        fitted = np.linalg.lstsq(design * trust[:, None], values[usable] * trust)[0]
        upper = np.zeros((d, d))
        upper[rows, columns] = fitted[: len(rows)]
        curvature, axes = np.linalg.eigh(-(upper + upper.T))
        curvature = np.maximum(abs(curvature), 0.25 if target.noisy else 0.01)
        factor = factor @ axes / np.sqrt(curvature)
        inverse = np.linalg.inv(factor)
        factor = cholesky(invert_precision(inverse.T @ inverse, scale)[0])
        if abs(np.log(curvature)).max() < 1.2:
            break
    inverse = np.linalg.inv(factor)
    return inverse.T @ inverse
