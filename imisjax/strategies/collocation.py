"""An ODE's equations at chosen times and states, for strategies that never call the solver."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.models.ode import ODEModel
from imisjax.strategies.least_squares import lacks_residuals


class Equations(NamedTuple):
    """For each start and time: the slopes, the initial state and the observations' centres."""

    value: Float[np.ndarray, "starts times outputs"]
    by_x: Float[np.ndarray, "starts times outputs dimension"]
    by_state: Float[np.ndarray, "starts times outputs states"]


def lacks_smooth_path(model: AbstractModel) -> str | None:
    if (reason := lacks_residuals(model)) is not None:
        return reason
    assert isinstance(model, ODEModel)
    if model.system.table.doses:
        return "doses make the states jump, and it fits them with a smooth curve"
    if model.system.incidence:
        return "it needs the states themselves, and the data are changes in them"
    return None


def state_columns(model: ODEModel, experiment: int) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each flat state as observed in the column of its name, or else NaN."""
    times, columns = model.observed(experiment)
    parts = []
    for name, shape in sorted(model.state_shapes.items()):
        unseen = np.full((len(times), *shape), np.nan)
        column = columns.get(name, unseen)
        parts.append((column if column.shape == unseen.shape else unseen).reshape(len(times), -1))
    return times, np.hstack(parts)


def legs_at(model: ODEModel, experiment: int, times: np.ndarray) -> np.ndarray:
    table = model.system.table
    legs = np.flatnonzero(table.experiment == experiment)
    ends = (table.start + table.length)[legs]
    return legs[np.minimum(np.searchsorted(ends, times), len(legs) - 1)]


def equations(
    target: Target, x: Points, states: np.ndarray, times: np.ndarray, legs: np.ndarray
) -> Equations:
    runner = target.prepare("collocation")
    assert runner is not None
    shape = len(x), len(times)
    states = np.broadcast_to(states, (*shape, states.shape[-1])).reshape(-1, states.shape[-1])
    outputs = runner(x.repeat(len(times), 0), states, np.tile(times, len(x)), np.tile(legs, len(x)))
    return Equations(*(part.reshape(*shape, *part.shape[1:]) for part in outputs))


def thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: -(-len(items) // most)]
