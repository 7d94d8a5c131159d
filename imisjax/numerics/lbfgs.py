"""Limited-memory BFGS with a backtracking line search."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from imisjax.numerics.optimum import CONVERGED, STALLED, UNFINISHED, Optimum, hopeless

Slope = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(points, thresholds, which start each belongs to) -> (values, gradients). A gradient is read
only where the value passes its threshold, which spares the calls of finite differences."""

_MEMORY = 16


def lbfgs(
    slope: Slope,
    starts: Float[np.ndarray, "n d"],
    scale: Float[np.ndarray, "*n d"],
    *,
    max_iterations: int,
    tolerance: float = 1e-4,
    floor: float | None = None,
) -> Optimum:
    """Climb in units of `scale`. A coordinate whose scale is 0 is held."""
    n, d = starts.shape
    scale = np.broadcast_to(scale, starts.shape)

    def scaled(x: np.ndarray, lanes: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, ...]:
        value, gradient = slope(x, threshold, lanes)
        return value, np.where(abs(gradient) < 1e100, gradient, 0) * scale[lanes]

    value, gradient = scaled(starts, np.arange(n), np.full(n, -np.inf))
    best = Optimum.at(starts, value)
    trail = [value]
    moves, changes = np.zeros((2, _MEMORY, n, d))
    reach = np.full(n, 0.25)
    calm = np.zeros(n, int)
    for _ in range(max_iterations):
        lanes = np.flatnonzero((best.ended == UNFINISHED) & ~hopeless(trail, floor, 12))
        direction = _two_loop(gradient[lanes], moves[:, lanes], changes[:, lanes])
        full_gain = 0.5 * (direction * gradient[lanes]).sum(1)
        length = np.maximum(np.linalg.norm(direction, axis=1), 1e-300)
        step = direction * (np.minimum(reach[lanes], length) / length)[:, None]
        gain = (step * gradient[lanes]).sum(1)
        stuck = (gain < 1e-4 * tolerance) | (reach[lanes] < 1e-12)
        best.ended[lanes[stuck]] = np.where(full_gain[stuck] < 0.01, CONVERGED, STALLED)
        lanes, step, gain, full_gain = (a[~stuck] for a in (lanes, step, gain, full_gain))
        if not len(lanes):
            break

        trial = best.x[lanes] + step * scale[lanes]
        threshold = best.value[lanes] + 1e-4 * gain
        value, ahead = scaled(trial, lanes, threshold)
        up = value > threshold
        length = np.linalg.norm(step, axis=1)
        reach[lanes] = np.where(up, np.maximum(reach[lanes], 2 * length), 0.25 * length)
        lanes = lanes[up]
        step = step[up]
        ahead = ahead[up]

        # One small step proves little while the memory is short of directions.
        calm[lanes] = np.where(full_gain[up] < tolerance, calm[lanes] + 1, 0)
        best.ended[lanes[calm[lanes] >= 3]] = CONVERGED
        change = gradient[lanes] - ahead
        concave = (step * change).sum(1) > 1e-10 * length[up] * np.linalg.norm(change, axis=1)
        for memory, new in ((moves, step), (changes, change)):
            memory[:, lanes] = np.concatenate([new[None], memory[:-1, lanes]]) * concave[:, None]
        best.x[lanes] = trial[up]
        best.value[lanes] = value[up]
        gradient[lanes] = ahead
        trail.append(best.value.copy())
    return best


def _two_loop(gradient: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The quasi-Newton direction. The memory is newest first, and zero where it is empty."""
    products = (moves * changes).sum(2, keepdims=True)
    inverse = np.divide(1, products, out=np.zeros_like(products), where=products > 0)
    direction = gradient.copy()
    alphas = []
    for move, change, rho in zip(moves, changes, inverse, strict=True):
        alphas.append(rho * (move * direction).sum(1, keepdims=True))
        direction -= alphas[-1] * change
    norms = (changes[0] ** 2).sum(1, keepdims=True)
    direction *= np.divide(products[0], norms, out=np.ones_like(norms), where=norms > 0)
    for i in reversed(range(len(moves))):
        beta = inverse[i] * (changes[i] * direction).sum(1, keepdims=True)
        direction += (alphas[i] - beta) * moves[i]
    return direction
