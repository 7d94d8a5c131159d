"""The *inner* coordinates, which reach no solve: scalings, offsets and noise.

A climb that moves only those scores one stored solve again and again (Loos and others, 2018).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from imisjax.evaluation.target import Points, Target
from imisjax.models.capabilities import Linearisation, Quadratic
from imisjax.solving.lanes import Phase
from imisjax.solving.native.batches import Solved


class Inner(NamedTuple):
    coordinates: Bool[np.ndarray, " dimension"]
    scalings: Bool[np.ndarray, " dimension"]
    """Those that move a prediction, and not only its noise."""


def inner_of(target: Target) -> Inner:
    return target.once("inner", partial(_found, target))


def _found(target: Target) -> Inner:
    squares = target.least_squares
    if squares is None or squares.reaches_a_solve.all():
        return Inner(*np.zeros((2, target.dimension), bool))
    # Where one prior reads another parameter, a coordinate moves several values.
    x = target.centre + np.r_[np.zeros((1, target.dimension)), np.diag(target.scale)]
    values = target.constrain(x).values[:, squares.reaches_a_solve]
    inner = (values[1:] == values[0]).all(1) & target.continuous
    states = np.ones((1, *squares.residuals.widths[1].shape))
    at = _linearised(target, target.centre[None], Solved(states, np.array([Phase.DONE])))
    return Inner(inner, inner & at.miss_jacobian[0].any(0))


def from_stored_solves(target: Target, starts: Points) -> Callable[[Points, np.ndarray], Quadratic]:
    """As `Target.curvature`, at points that differ from their starts in inner coordinates alone.

    It takes the points, and which start each belongs to. Each start counts as one call.
    """
    squares = target.least_squares
    assert squares is not None
    values, log_prior, _ = target.constrain(starts)
    rows = np.flatnonzero(log_prior > -np.inf)
    rows = rows[: target.budget.spend(len(rows))]
    states = np.zeros((len(starts), *squares.residuals.widths[1].shape))
    phase = np.full(len(starts), Phase.FAILED)
    if len(rows):
        runner = target.prepare(squares.residuals)
        states[rows], phase[rows] = runner.solved(values[rows], target.step_limit)

    def curvature(x: Points, lanes: np.ndarray) -> Quadratic:
        at = _linearised(target, x, Solved(states[lanes], phase[lanes]))
        information = squares.information(at)
        return Quadratic(*at.slope, target.with_the_prior(x, at.slope.gradient, information))

    return curvature


def _linearised(target: Target, x: Points, solved: Solved) -> Linearisation:
    """With the states held, so that their tangents are zero."""
    assert target.least_squares
    program = target.least_squares.linearisation
    states = np.zeros((len(x), *program.widths[1].shape))
    states[:, :, :1] = solved.states
    return target.prepare(program).scored(Solved(states, solved.phase), x)
