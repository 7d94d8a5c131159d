"""Experiments laid end to end: steps, and the *nodes* at which the particles stop between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from imisjax.models.ode.schedule import Schedule
from imisjax.models.ode.timetable import as_covariate

_MOST_STEPS = 10**7


class Steps(NamedTuple):
    time: Any
    length: Any
    inputs: dict[str, Any]
    """Covariates and forcing at the step's start."""


class Nodes(NamedTuple):
    """There is one for each row, and one for each time that is only asked about."""

    time: Any
    first_step: Any
    last_step: Any
    """Of those that lead to it, which end before this one."""
    begins: Any
    """Whether its experiment starts before it."""
    counts_anew: Any
    """Whether incidence is counted from the node before."""
    row: Any
    """Among all the data's, or -1."""
    inputs: dict[str, Any]
    first_inputs: dict[str, Any]


class Timeline(NamedTuple):
    steps: Steps
    nodes: Nodes
    of_row: np.ndarray
    of_asked: np.ndarray
    """The node of each row, and of each time that was asked about."""


def timeline(
    schedules: Sequence[Schedule], times: Sequence[np.ndarray], dt: float, asked: Any = ()
) -> Timeline:
    """`asked` times never change the steps between rows: each sees the last state before it."""
    parts, n_steps, n_nodes, n_rows = [], 0, 0, 0
    for schedule, own in zip(schedules, times, strict=True):
        steps, nodes, of_row, of_asked = _one(schedule, own, dt, np.asarray(asked, float))
        nodes = nodes._replace(
            first_step=nodes.first_step + n_steps,
            last_step=nodes.last_step + n_steps,
            row=np.where(nodes.row < 0, -1, nodes.row + n_rows),
        )
        parts.append(Timeline(steps, nodes, of_row + n_nodes, of_asked + n_nodes))
        n_steps, n_nodes, n_rows = (
            n_steps + len(steps.time),
            n_nodes + len(nodes.time),
            n_rows + len(own),
        )
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _one(schedule: Schedule, times: np.ndarray, dt: float, asked: np.ndarray) -> Timeline:
    t0 = schedule.t0
    ends = np.unique([t0, *times, *asked[asked > times.max(initial=t0)]])
    if not ends[-1] < np.inf or (ends[-1] - t0) / dt > _MOST_STEPS:
        raise ValueError(
            f"From time {t0:g} to {ends[-1]:g} would take more than {_MOST_STEPS:,} steps of "
            f"dt={dt:g}. Raise dt, or check the times."
        )
    # A stretch that only rounding makes longer than so many steps gets no more.
    counts = np.ceil(np.diff(ends) / dt * (1 - 1e-9)).astype(int)
    lengths, before = np.repeat(np.diff(ends) / counts, counts), np.r_[0, np.cumsum(counts)]
    starts = np.repeat(ends[:-1], counts) + lengths * (
        np.arange(before[-1]) - np.repeat(before[:-1], counts)
    )
    starts, lengths = np.r_[starts, ends[-1]], np.r_[lengths, 0.0]  # So that no table is empty.

    every = np.r_[times, asked]
    order = np.argsort(every, kind="stable")
    time = every[order]
    last = np.where(
        np.isin(time, ends),
        before[np.searchsorted(ends, time)],
        starts.searchsorted(time + 1e-9 * dt, "right") - 1,
    )
    nodes = Nodes(
        time,
        np.r_[0, last[:-1]],
        last,
        begins=np.arange(len(time)) == 0,
        counts_anew=np.r_[False, np.isin(time[:-1], ends) & (np.diff(time) > 0)],
        row=np.where(order < len(times), order, -1),
        inputs=_inputs(schedule, time),
        first_inputs=_inputs(schedule, np.full(len(time), t0)),
    )
    place = np.argsort(order)
    return Timeline(
        Steps(starts, lengths, _inputs(schedule, starts)), nodes, *np.split(place, [len(times)])
    )


def _inputs(schedule: Schedule, times: np.ndarray) -> dict[str, np.ndarray]:
    found = {name: np.interp(times, *table) for name, table in schedule.forcing.items()}
    for name, first in schedule.experiment.covariates.items():
        later = {at: new[name] for at, new in schedule.changes.items() if name in new}
        values = np.stack([as_covariate(name, value) for value in (first, *later.values())])
        found[name] = values[np.searchsorted(list(later), times + 1e-12 * abs(times), "right")]
    return found
