"""Trust-region Newton. With a Gauss-Newton matrix, this is Levenberg-Marquardt."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from imisjax.numerics.optimum import CONVERGED, FAILED, STALLED, UNFINISHED, Optimum, hopeless

_ZIGZAG = 15
Quadratic = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""(points, which start each belongs to) -> (values, gradients, negative Hessians)."""


def newton(
    quadratic: Quadratic,
    starts: Float[np.ndarray, "n d"],
    scale: Float[np.ndarray, "*n d"],
    *,
    max_iterations: int,
    tolerance: float = 1e-4,
    radius: float = 1.0,
    floor: float | None = None,
) -> Optimum:
    """Climb until a full Newton step would gain less than `tolerance`.

    The trust region is a ball in units of `scale`. A coordinate whose scale is 0 is held.
    """
    scale = np.broadcast_to(scale, starts.shape)
    value, gradient, precision = _finite(*quadratic(starts, np.arange(len(starts))))
    best = Optimum.at(starts, value)
    best.precision = precision
    radii = np.full(len(starts), radius)
    trail = [value]
    for iteration in range(max_iterations + 1):
        lanes = np.flatnonzero((best.ended == UNFINISHED) & ~hopeless(trail, floor, 5))
        if not len(lanes):
            break
        units = scale[lanes]
        step, gain, full_gain = _trust_step(
            gradient[lanes] * units,
            best.precision[lanes] * units[:, :, None] * units[:, None, :],
            radii[lanes],
        )
        # A solver's own error can hide the last hundredth of a nat.
        stuck = np.where(full_gain < max(0.01, tolerance), CONVERGED, STALLED)
        best.ended[lanes] = np.where(gain < 0.01 * tolerance, stuck, UNFINISHED)
        best.ended[lanes[full_gain < tolerance]] = CONVERGED
        best.ended[lanes[~np.isfinite(gain)]] = FAILED
        going = best.ended[lanes] == UNFINISHED
        if iteration == max_iterations or not going.any():
            break
        lanes = lanes[going]
        step = step[going]
        gain = gain[going]

        trial = best.x[lanes] + step * scale[lanes]
        value, slope, precision = _finite(*quadratic(trial, lanes))
        agreement = (value - best.value[lanes]) / gain
        length = np.linalg.norm(step, axis=1)
        grown = np.where(agreement > 0.75, np.maximum(radii[lanes], 2 * length), radii[lanes])
        radii[lanes] = np.where(agreement < 0.25, 0.3 * length, grown)
        up = agreement > 0
        best.x[lanes[up]] = trial[up]
        best.value[lanes[up]] = value[up]
        gradient[lanes[up]] = slope[up]
        best.precision[lanes[up]] = precision[up]
        trail.append(best.value.copy())
        if len(trail) > _ZIGZAG:  # Along a kink, steps keep succeeding and gain next to nothing.
            best.ended[lanes[trail[-1][lanes] - trail[-1 - _ZIGZAG][lanes] < 0.02]] = STALLED
    return best


def least_squares(
    total: np.ndarray, slope: np.ndarray, normal: np.ndarray, count: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """r'r, J'r and J'J as a `Quadratic`: the log likelihood with the noise variance profiled out.

    That leaves the optimum where it is, and gives the tolerance a meaning free of units.
    """
    with np.errstate(all="ignore"):
        total = total + 1e-12 * count
        weight = count / total
        return (
            -0.5 * count * np.log(total),
            -weight[:, None] * slope,
            weight[:, None, None] * normal,
        )


def _finite(
    value: np.ndarray, gradient: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep a point whose value is usable and whose derivatives are not, as a flat spot."""
    value = np.where(np.isfinite(value), value, -np.inf)
    gradient = np.where(abs(gradient) < 1e100, gradient, 0)
    return value, gradient, np.where(abs(precision) < 1e100, precision, 0)


def _trust_step(
    gradient: np.ndarray, precision: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best step within `radius`, its predicted gain, and that of the unrestricted step."""
    curvature, axes = np.linalg.eigh(precision)
    curvature = np.maximum(abs(curvature), 1e-6 + 1e-16 * abs(curvature).max(1, keepdims=True))
    slope = np.einsum("nij,ni->nj", axes, gradient)
    damping = np.zeros((len(slope), 1))
    with np.errstate(all="ignore"):
        for _ in range(8):  # Newton's method on 1 / |step|, after More and Sorensen (1983).
            step = slope / (curvature + damping)
            squared = (step**2).sum(1)
            excess = np.sqrt(squared) / radius - 1
            if not (excess > 0.05).any():
                break
            change = excess * squared / (step**2 / (curvature + damping)).sum(1)
            damping += np.where(excess > 0.05, change, 0)[:, None]
        gain = (slope * step - 0.5 * curvature * step**2).sum(1)
        return np.einsum("nij,nj->ni", axes, step), gain, 0.5 * (slope**2 / curvature).sum(1)
