"""Which parameters the data bound on one side only, or not at all."""

import numpy as np
from scipy.special import ndtr

from imisjax.evaluation.target import Points, Target

_OUTER, _INNER = 0.02, 0.2
"""Two shares of the posterior, counted from one end."""
_REACHES = 0.2
"""If the likelihood stays level out to the prior's end, the outer share covers a tenth as much of
the prior as the inner. If it falls off even as slowly as a straight line, a third as much."""
_RESOLVED = 0.01
"""The least share of the prior that a sample of it measures well enough."""


def open_sides(target: Target, draws: Points) -> dict[str, str]:
    """For each scalar that lacks a bound: `"below"`, `"above"` or `"both"`."""
    flat, found = target.layout.marked("flat"), {}
    scalar = np.zeros(target.dimension, bool)
    for p in target.layout.parameters:
        scalar[target.layout.free_slices[p.name]] = p.shape == p.free_shape and not p.integer
    for j in np.flatnonzero(scalar):
        sides = []
        for sign in (1, -1):
            ends = np.quantile(sign * draws[:, j], [_OUTER, _INNER])
            outer, inner = (
                ndtr(ends) if flat[j] else (sign * target.prior_sample[:, j, None] <= ends).mean(0)
            )
            sides.append((flat[j] or inner > _RESOLVED) and outer < _REACHES * inner)
        if any(sides):
            found[target.layout.free_labels[j]] = (
                "both" if all(sides) else "below" if sides[0] else "above"
            )
    return found
