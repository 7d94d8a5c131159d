"""Whether two peaks lie on one bent crest, which the straight path between them would leave."""

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.newton import newton

_HALVINGS = 4
_SADDLE = 1.0
"""In nats. On a long crest the prior alone makes dips this deep, and draws pass them freely."""
_CONTRACTION = 0.9
"""A halving must shorten both halves by this much, or the path is not closing up."""
_ITERATIONS = 15


def on_one_crest(target: Target, a: Points, b: Points, lower_end: Vector) -> np.ndarray:
    """Halve each path again and again, each time lifting the new point across the path."""
    paths = np.stack([a, b], axis=1)
    alive = np.arange(len(a))
    for _ in range(_HALVINGS):
        if not len(alive):
            break
        left = paths[:, :-1]
        right = paths[:, 1:]
        chords = ((right - left) / target.scale).reshape(-1, target.dimension)
        x, height = _lifted(target, ((left + right) / 2).reshape(chords.shape), chords)
        x = x.reshape(left.shape)
        halves = np.maximum(
            *(np.linalg.norm((x - end) / target.scale, axis=2) for end in (left, right))
        )
        closing = halves.ravel() < _CONTRACTION * np.linalg.norm(chords, axis=1)
        high = height.reshape(len(alive), -1) > lower_end[alive, None] - _SADDLE
        kept = (high & closing.reshape(high.shape)).all(1)
        paths = np.insert(paths, np.arange(1, paths.shape[1]), x, axis=1)[kept]
        alive = alive[kept]
    return np.isin(np.arange(len(a)), alive)


def _lifted(target: Target, starts: Points, chords: Points) -> tuple[Points, Vector]:
    """The top of the slice through each start, at right angles to its chord."""
    headings = chords / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-300)
    normals = headings / target.scale
    across = np.eye(target.dimension) - normals[:, :, None] * (headings * target.scale)[:, None]

    def quadratic(x: Points, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, precision = target.curvature(x)
        held = normals[lanes, :, None] * normals[lanes, None]
        projected = across[lanes] @ precision @ across[lanes].mT + held
        return value, np.einsum("nij,nj->ni", across[lanes], gradient), projected

    found = newton(
        quadratic, starts, target.scale, max_iterations=_ITERATIONS, tolerance=0.05, radius=0.3
    )
    return found.x, found.value
