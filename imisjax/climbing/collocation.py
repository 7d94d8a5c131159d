"""An ODE's equations at chosen times and states, for strategies that never call the solver."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import TimeCourses


class Equations(NamedTuple):
    """For each start and time: the slopes, the initial state and the observations' centres."""

    value: Float[np.ndarray, "starts times outputs"]
    by_x: Float[np.ndarray, "starts times outputs dimension"]
    by_state: Float[np.ndarray, "starts times outputs states"]


def lacks_residuals(model: AbstractModel) -> str | None:
    if model.time_courses is None:
        return "it needs an ODEModel"
    if not model.time_courses.has_residuals:
        return "an observation's distribution has no mean or location to measure residuals from"
    return None


def lacks_smooth_path(model: AbstractModel) -> str | None:
    return lacks_residuals(model) or courses_of(model).why_not_smooth


def courses_of(model: AbstractModel) -> TimeCourses:
    """For a strategy that has made no objection to `model`."""
    assert model.time_courses is not None
    return model.time_courses


def state_columns(courses: TimeCourses, experiment: int) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each flat state as observed in the column of its name, or else NaN."""
    times, columns = courses.observed(experiment)
    parts = []
    for name, shape in sorted(courses.state_shapes.items()):
        unseen = np.full((len(times), *shape), np.nan)
        column = columns.get(name, unseen)
        parts.append((column if column.shape == unseen.shape else unseen).reshape(len(times), -1))
    return times, np.hstack(parts)


def legs_at(courses: TimeCourses, experiment: int, times: np.ndarray) -> np.ndarray:
    legs = np.flatnonzero(courses.leg_experiment == experiment)
    ends = courses.leg_end[legs]
    return legs[np.minimum(np.searchsorted(ends, times), len(legs) - 1)]


def equations(
    target: Target, x: Points, states: np.ndarray, times: np.ndarray, legs: np.ndarray
) -> Equations:
    runner = target.prepare(target.program(target.model.collocation))
    shape = len(x), len(times)
    states = np.broadcast_to(states, (*shape, states.shape[-1])).reshape(-1, states.shape[-1])
    columns = x.repeat(len(times), 0), states, np.tile(times, len(x)), np.tile(legs, len(x))
    outputs = runner(*columns)[0]
    return Equations(*(part.reshape(*shape, *part.shape[1:]) for part in outputs))


def thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: -(-len(items) // most)]
