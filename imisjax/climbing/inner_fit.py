"""Fit inner coordinates to stored solves, by Gauss-Newton steps (cf. Loos and others, 2018).

It takes the noise and the prior as normal. So it is near the posterior's own optimum, at a small
part of the cost, and it may start a climb or centre a proposal but never weigh one.
"""

import itertools
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from imisjax.climbing.inner import inner_of
from imisjax.evaluation.solves import StoredSolves
from imisjax.evaluation.target import Points, Target
from imisjax.models.capabilities import Quadratic

_NUDGE = 1e-4
"""Of the prior's spread, for a finite difference."""
_MOST_STEPS = 20
_LEAST_GAIN = 0.1
"""In nats. A step that promises less is the last, and is not scored."""
_TINY = 1e-10
"""Keeps a precision from being singular, where neither the data nor a prior has a say."""
_SHRINKING = 4.0
"""Of a step that failed."""


def fitted(
    solves: StoredSolves, starts: Points, free: Bool[np.ndarray, " dimension"]
) -> tuple[Points, Float[np.ndarray, "n free free"]]:
    """`starts` with their `free` coordinates fitted, and the precision of those.

    A start that has no residuals stays where it is, with the prior's precision.
    """
    target = solves.target
    quadratic = target.once(("squares", free.tobytes()), partial(_Squares, target, free))
    scale = target.scale[free]
    n = len(starts)
    x = starts.copy()
    best = x[:, free]
    height = np.full(n, -np.inf)
    precision = np.tile(np.diag(scale**-2.0), (n, 1, 1))
    step = np.zeros_like(best)
    gain = np.zeros(n)
    left = np.arange(n)
    for _ in range(_MOST_STEPS):
        here = quadratic(solves, x[left])
        rises = (here.value > height[left]) & np.isfinite(here.precision).all((1, 2))
        up = left[rises]
        best[up] = x[np.ix_(up, free)]
        height[up] = here.value[rises]
        precision[up] = here.precision[rises]
        whole = np.linalg.solve(precision[up], here.gradient[rises, :, None])[..., 0]
        gain[up] = (whole * here.gradient[rises]).sum(1) / 2
        step[up] = whole.clip(-scale, scale)
        step[left[~rises]] /= _SHRINKING
        gain[left[~rises]] /= _SHRINKING

        x[np.ix_(left, free)] = best[left] + step[left]
        going = gain[left] > _LEAST_GAIN
        if not going.any():
            break
        left = left[going]
        solves = solves[going]
    return x, precision


class _Squares:
    """Coordinates that share no cell are nudged together (Curtis, Powell and Reid, 1974)."""

    def __init__(self, target: Target, free: np.ndarray) -> None:
        cells = inner_of(target).cells[free]
        sizes = _NUDGE * target.scale[free]
        shares_a_cell = cells.astype(float) @ cells.T > 0
        groups = _apart(shares_a_cell)
        self._free = free
        self._centre = target.centre[free]
        self._firmness = (np.maximum(target.model.prior.firmness, _TINY) / target.scale**2)[free]
        self._is_bounded = target.layout.marked("bounded")[free]
        self._nudges = np.zeros((len(groups), target.dimension))
        self._nudges[:, free] = groups * sizes
        self._members = [cells.T * group / sizes for group in groups]
        self._pairs = []
        for a, b in itertools.combinations_with_replacement(range(len(groups)), 2):
            i, j = np.nonzero(shares_a_cell & np.outer(groups[a], groups[b]))
            if len(i):
                self._pairs.append((a, b, i, j, (cells[i] & cells[j]).T / (sizes[i] * sizes[j])))

    def __call__(self, solves: StoredSolves, x: Points) -> Quadratic:
        here = solves.residuals(x)
        r = here.standardised
        nudged = [solves.residuals(x + nudge) for nudge in self._nudges]
        of_r = [own.standardised - r for own in nudged]
        of_spread = [own.log_spread - here.log_spread for own in nudged]
        offset = x[:, self._free] - self._centre
        gradient = np.zeros_like(offset)
        for a, members in enumerate(self._members):
            gradient -= (r * of_r[a] + of_spread[a]) @ members
        precision = np.zeros((*offset.shape, offset.shape[1]))
        for a, b, i, j, common in self._pairs:
            products = of_r[a] * of_r[b] + of_spread[a] * of_spread[b]
            precision[:, i, j] = precision[:, j, i] = products @ common

        walls = self._is_bounded * np.maximum(offset * gradient, 0)
        diagonal = np.einsum("nii->ni", precision)
        diagonal += _TINY * diagonal + self._firmness + walls
        value = -((r**2).sum(1) + offset**2 @ self._firmness) / 2 - here.log_spread.sum(1)
        return Quadratic(value, gradient - self._firmness * offset, precision)


def _apart(clashes: Bool[np.ndarray, "k k"]) -> Bool[np.ndarray, "groups k"]:
    """Each joins the first group in which it clashes with none."""
    groups = np.zeros_like(clashes)
    for i, own in enumerate(clashes):
        groups[(groups & own).any(1).argmin(), i] = True
    return groups[groups.any(1)]
