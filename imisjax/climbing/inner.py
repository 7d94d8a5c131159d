"""The *inner* coordinates, which reach no solve: scalings, offsets and noise."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from imisjax.evaluation.target import Target
from imisjax.solving.lanes import Phase
from imisjax.solving.native.batches import Solved


class Inner(NamedTuple):
    coordinates: Bool[np.ndarray, " dimension"]
    scalings: Bool[np.ndarray, " dimension"]
    """Those that move a prediction, and not only its noise."""
    cells: Bool[np.ndarray, "dimension cells"]
    """That each one moves."""


def inner_of(target: Target) -> Inner:
    return target.once("inner", partial(_found, target))


def _found(target: Target) -> Inner:
    squares = target.least_squares
    if squares is None or squares.reaches_a_solve.all():
        none = np.zeros(target.dimension, bool)
        return Inner(none, none, none[:, None])
    # Where one prior reads another parameter, a coordinate moves several values.
    x = target.centre + np.r_[np.zeros((1, target.dimension)), np.diag(target.scale)]
    values = target.constrain(x).values[:, squares.reaches_a_solve]
    inner = (values[1:] == values[0]).all(1) & target.continuous
    # With states that stand for any, and that are held.
    program = squares.linearisation
    states = np.zeros((1, *program.widths[1].shape))
    states[:, :, 0] = np.random.default_rng(0).uniform(1, 2, states[:, :, 0].shape)
    at = target.prepare(program).scored(Solved(states, np.array([Phase.DONE])), target.centre[None])
    cells = ((at.miss_jacobian[0] != 0) | (at.log_spread_jacobian[0] != 0)).T
    return Inner(inner, inner & at.miss_jacobian[0].any(0), cells)
