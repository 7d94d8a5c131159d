"""Experiments laid end to end: steps, and the *nodes* at which the particles stop between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from imisjax.models.conditions import as_covariate
from imisjax.models.ode.schedule import Schedule
from imisjax.models.ode.timetable import Request

_MOST_STEPS = 10**7
_ROUNDING = 1e-9
"""Of a step."""


class Steps(NamedTuple):
    time: Any
    length: Any
    inputs: dict[str, Any]
    """Covariates and forcing at the step's start."""


class Nodes(NamedTuple):
    """There is one for each row, each start of an interval, and each time that is asked about."""

    time: Any
    first_step: Any
    last_step: Any
    """Of those that lead to it, which end before this one."""
    begins: Any
    """Whether its experiment starts before it."""
    row: Any
    """Among all the data's, or -1."""
    stream: Any
    """The number of rows before it, which picks its random numbers."""
    counts_from: dict[str, Any]
    opens: dict[str, Any]
    """For each state whose incidence is seen, the slot that holds its value at the start of the
    row's interval; and the slot in which to keep its value here, or -1."""
    inputs: dict[str, Any]
    first_inputs: dict[str, Any]


class Timeline(NamedTuple):
    steps: Steps
    nodes: Nodes
    of_row: np.ndarray
    of_asked: np.ndarray
    """The node of each row, and of each time that was asked about."""


def joined(timelines: Sequence[Timeline]) -> Timeline:
    parts = []
    n_steps = 0
    n_nodes = 0
    n_rows = 0
    for steps, nodes, of_row, of_asked in timelines:
        nodes = nodes._replace(
            first_step=nodes.first_step + n_steps,
            last_step=nodes.last_step + n_steps,
            row=np.where(nodes.row < 0, -1, nodes.row + n_rows),
            stream=nodes.stream + n_rows,
        )
        parts.append(Timeline(steps, nodes, of_row + n_nodes, of_asked + n_nodes))
        n_steps += len(steps.time)
        n_nodes += len(nodes.time)
        n_rows += len(of_row)
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def timeline(request: Request, dt: float, asked: Any = ()) -> Timeline:
    """`asked` times never change the steps: each sees the last state at or before it."""
    schedule = request.schedule
    times = request.times
    asked = np.asarray(asked, float)
    known = np.union1d(times, [schedule.t0])
    counted_from = {k: _snapped(own, known, dt) for k, own in request.counted_from.items()}
    openings = np.setdiff1d(np.concatenate([known, *counted_from.values()]), known)
    starts, lengths = _steps(np.union1d(known, openings), dt, asked.max(initial=known[-1]))

    every = np.r_[times, asked, openings]
    order = np.argsort(every, kind="stable")
    time = every[order]
    node_of = np.argsort(order)
    is_row = order < len(times)
    last = starts.searchsorted(time + _ROUNDING * dt, "right") - 1
    counts_from = {}
    opens = {}
    for state, own in counted_from.items():
        counts_from[state], opens[state] = _slots(own, times, time, schedule.t0)
        counts_from[state] = np.where(is_row, counts_from[state][order * is_row], 0)
    nodes = Nodes(
        time=time,
        first_step=np.r_[0, last[:-1]],
        last_step=last,
        begins=np.arange(len(time)) == 0,
        row=np.where(is_row, order, -1),
        stream=np.cumsum(is_row) - is_row,
        counts_from=counts_from,
        opens=opens,
        inputs=_inputs(schedule, time),
        first_inputs=_inputs(schedule, np.full(len(time), schedule.t0)),
    )
    of_row, of_asked, _ = np.split(node_of, [len(times), len(times) + len(asked)])
    return Timeline(Steps(starts, lengths, _inputs(schedule, starts)), nodes, of_row, of_asked)


def _steps(ends: np.ndarray, dt: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Equal steps between each two `ends`, and then steps of the usual length as far as `last`."""
    if not last < np.inf or (last - ends[0]) / dt > _MOST_STEPS:
        raise ValueError(
            f"From time {ends[0]:g} to {last:g} would take more than {_MOST_STEPS:,} steps of "
            f"dt={dt:g}. Raise dt, or check the times."
        )
    counts = np.ceil(np.diff(ends) / dt * (1 - _ROUNDING)).astype(int)
    lengths = np.repeat(np.diff(ends) / counts, counts)
    before = np.r_[0, np.cumsum(counts)]
    within = np.arange(before[-1]) - np.repeat(before[:-1], counts)
    starts = np.repeat(ends[:-1], counts) + lengths * within
    usual = np.quantile(lengths, 0.5, method="higher") if len(lengths) else dt
    # One more than is taken, so that the last state has a time and no table is empty.
    beyond = usual * np.arange(1 + int((last - ends[-1]) / usual + _ROUNDING))
    return np.r_[starts, ends[-1] + beyond], np.r_[lengths, np.full(len(beyond), usual)]


def _snapped(times: np.ndarray, known: np.ndarray, dt: float) -> np.ndarray:
    near = known[np.minimum(known.searchsorted(times - _ROUNDING * dt), len(known) - 1)]
    return np.where(abs(near - times) <= _ROUNDING * dt, near, times)


def _slots(
    counted_from: np.ndarray, row_times: np.ndarray, node_times: np.ndarray, t0: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row and for each node. There are as many slots as intervals are open at once."""
    openings = np.union1d(counted_from, [t0])
    number = openings.searchsorted(counted_from)
    n_slots = (openings.searchsorted(row_times) - number).max(initial=1)
    is_last_of_its_time = np.diff(node_times, append=np.inf) > 0
    opens = is_last_of_its_time & np.isin(node_times, openings)
    return number % n_slots, np.where(opens, openings.searchsorted(node_times) % n_slots, -1)


def _inputs(schedule: Schedule, times: np.ndarray) -> dict[str, np.ndarray]:
    found = {name: forcing.at(times) for name, forcing in schedule.forcing.items()}
    for name, first in schedule.covariates.items():
        later = {at.time: new[name] for at, new in schedule.changes.items() if name in new}
        values = np.stack([as_covariate(name, value) for value in (first, *later.values())])
        found[name] = values[np.searchsorted(list(later), times + 1e-12 * abs(times), "right")]
    return found
