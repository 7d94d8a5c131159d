"""Which parameters the data bound on one side only, or not at all."""

import numpy as np
from scipy.special import ndtr

from imisjax.evaluation.target import Points, Target

_OUTER = 0.02
"""A share of the posterior, counted from one end."""
_INNER = 0.2
_REACHES = 0.2
"""If the likelihood stays level out to the prior's end, the outer share covers a tenth as much of
the prior as the inner. If it falls off even as slowly as a straight line, a third as much."""
_RESOLVED = 0.01
"""The least share of the prior that a sample of it measures well enough."""
_FARTHER = 3.0
"""Times the prior's spread."""
_FALL = 3.0
"""The nats that the likelihood may lose there."""
_TRIED = 4
"""Draws."""


def open_sides(target: Target, draws: Points) -> dict[str, str]:
    """For each scalar that lacks a bound: `"below"`, `"above"` or `"both"`."""
    flat = target.layout.marked("flat")
    found = {}
    scalar = np.zeros(target.dimension, bool)
    for p in target.layout.parameters:
        scalar[target.layout.free_slices[p.name]] = p.shape == p.free_shape and not p.integer
    for j in np.flatnonzero(scalar).tolist():
        sides = []
        for sign in (1, -1):
            ends = np.quantile(sign * draws[:, j], [_OUTER, _INNER])
            outer, inner = (
                ndtr(ends) if flat[j] else (sign * target.prior_sample[:, j, None] <= ends).mean(0)
            )
            reaches = (flat[j] or inner > _RESOLVED) and outer < _REACHES * inner
            sides.append(reaches and (flat[j] or _stays_level(target, draws, j, -sign)))
        if any(sides):
            found[target.layout.free_labels[j]] = (
                "both" if all(sides) else "below" if sides[0] else "above"
            )
    return found


def _stays_level(target: Target, draws: Points, j: int, sign: int) -> bool:
    """A prior's tail can end the draws before the data do, so the likelihood is tried beyond it:
    straight on, and along the ridge that the draws follow."""
    outermost = draws[np.argsort(-sign * draws[:, j])[:_TRIED]]
    centred = (draws - draws.mean(0)) * target.continuous
    ridge = centred[:, j] @ centred / (centred[:, j] @ centred[:, j])
    directions = np.array([np.zeros_like(ridge), np.eye(len(ridge))[j], ridge])
    x = outermost + sign * _FARTHER * target.scale[j] * directions[:, None]
    values = target.constrain(x.reshape(-1, len(ridge))).values
    here, *there = target.likelihood(values, np.zeros((len(values), 2)))[0].reshape(3, -1)
    return bool((np.array(there) > here - _FALL).any())
