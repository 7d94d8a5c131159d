"""Cubic B-splines on evenly spaced knots, and least squares on their banded systems."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import LinAlgError, solveh_banded

ORDER = 4
_POWERS_TO_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Basis(NamedTuple):
    """The four basis functions that are not zero at each time."""

    first: Int[np.ndarray, " n"]
    value: Float[np.ndarray, "n 4"]
    slope: Float[np.ndarray, "n 4"]


def basis(times: Float[np.ndarray, " n"], start: float, end: float, n_intervals: int) -> Basis:
    width = (end - start) / n_intervals
    position = (times - start) / width
    first = np.clip(position.astype(int), 0, n_intervals - 1)
    u = (position - first)[:, None]
    powers = np.arange(ORDER)
    slopes = powers * u ** np.maximum(powers - 1, 0) / width
    return Basis(first, u**powers @ _POWERS_TO_BASIS, slopes @ _POWERS_TO_BASIS)


def solve_normal_equations(
    jacobian: Float[np.ndarray, "lanes n residuals width"],
    right: Float[np.ndarray, "lanes n residuals columns"],
    offset: Int[np.ndarray, " n"],
    damping: Float[np.ndarray, " lanes"],
) -> Float[np.ndarray, "lanes unknowns columns"]:
    """(J'J + damping diag(J'J))^-1 J' `right`, for each lane; NaN where that is singular.

    The residuals of point i depend on the `width` unknowns from `offset[i]`, which is sorted.
    """
    lanes, _, _, width = jacobian.shape
    offsets, groups = np.unique(offset, return_index=True)
    blocks = np.add.reduceat(jacobian.mT @ np.concatenate([jacobian, right], -1), groups, axis=1)
    band = np.zeros((lanes, width, offsets[-1] + width))
    target = np.zeros((lanes, offsets[-1] + width, right.shape[-1]))
    for j in range(width):
        band[:, : width - j, offsets + j] += blocks[:, :, j:width, j].mT
        target[:, offsets + j] += blocks[:, :, j, width:]
    band[:, 0] = band[:, 0] * (1 + damping[:, None]) + 1e-300
    for lane in range(lanes):
        try:
            target[lane] = solveh_banded(band[lane], target[lane], lower=True)
        except (LinAlgError, ValueError):
            target[lane] = np.nan
    return target
