"""Doses that depend on the parameters, or are at steady state.

Their times are known only during a solve, so they cannot be ends of legs. Each is a row of a table,
in the order of the records that give them. At a stop, a lane goes through the rows that have been
given and are not yet over, one in each arrival. So a stop's cost follows the doses that are under
way, and not their whole number.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.solving.choosing import State, earliest, take
from imisjax.tracing.traced import Traced

_NEARBY = np.arange(-1.0, 3.0)
"""The repeats on either side of a quotient, among which rounding may have put a time."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DoseKind:
    """Doses into one state that differ only in their numbers, and so share their code."""

    state: str | None = field(metadata={"static": True})
    """None for a switch, which only stops the solver."""
    functions: dict[str, Traced]
    """The parts that are functions of `p`."""

    @property
    def has_moving_time(self) -> bool:
        return "time" in self.functions or "every" in self.functions


class DoseTable(NamedTuple):
    """The doses of one kind. Each experiment's rows end with one that is never given."""

    numbers: dict[str, Any]
    """The parts that are plain numbers."""
    first: Any
    end: Any
    """A row's repeats are numbered from `first`, which may be minus infinity, up to `end`."""
    leg: Any
    """The one that begins with its record."""
    until: Any
    """The first leg on which it has been stopped."""
    source: Any
    """The leg at whose start its functions read the covariates and forcing."""


class Queue(NamedTuple):
    """How far a lane has come through the tables. The lists have an entry for each kind."""

    oldest: list[Any]
    """The first row that is not over."""
    cursor: list[Any]
    is_reading: Any
    """Whether rows of this stop are still to be gone through."""
    has_entered: Any
    """Whether this stop began a leg."""
    lower: Any
    upper: Any
    """This stop gives the doses that are due after `lower`, and no later than `upper`."""


class Course(NamedTuple):
    """One row, at one point of the parameters."""

    record: Array
    start: Array
    amount: Array
    duration: Array | None
    every: Array | None
    first: Array
    end: Array

    def n_passed(self, origin: Array, t: Array) -> Array:
        """The number of the first repeat of `origin` that lies after `t`."""
        if self.every is None:
            return (origin <= t).astype(float)
        near = stop_gradient(jnp.floor((t - origin) / self.every)) + _NEARBY
        passed = near[0] + (origin + near * self.every <= t).sum()
        return jnp.clip(passed, self.first, self.end)

    def repeat(self, origin: Array, number: Array) -> Array:
        """Its time; infinite if there is no such repeat."""
        time = origin if self.every is None else origin + number * self.every
        return jnp.where(number < self.end, time, jnp.inf)

    def is_possible(self, t0: Array, margin: Array) -> Array:
        """A dose cannot act before its record or the start, except as the history of one."""
        is_history = self.first < 0
        possible = is_history | (self.start >= jnp.maximum(self.record, t0) - margin)
        possible &= ~jnp.isnan(self.start)
        if self.duration is not None:
            possible &= self.duration >= 0
        if self.every is not None:
            possible &= self.every > 0
        return possible


def course_of(kind: DoseKind, row: DoseTable, p: dict[str, Any]) -> Course:
    parts = row.numbers | {name: function(p) for name, function in kind.functions.items()}
    amount = parts["amount"] * parts["bioavailability"]
    duration = parts.get("duration")
    if "rate" in parts:
        duration = jnp.where(parts["rate"] > 0, jnp.max(abs(amount)) / parts["rate"], -1.0)
    record = jnp.asarray(-jnp.inf) if kind.has_moving_time else parts["time"]
    start = parts["time"] + parts["lag"]
    return Course(record, start, amount, duration, parts.get("every"), row.first, row.end)


class Stop(NamedTuple):
    """Where a lane is, on the leg that follows the stop."""

    now: Array
    leg: Array
    leg_start: Array
    margin: Array
    is_cycle: Any
    inputs: Callable[[Array], dict[str, Any]]
    """From a leg to `p` at its start."""


class Given(NamedTuple):
    """What one row of each kind does at a stop."""

    queue: Queue
    added: State
    rates: State
    next_time: Array
    is_possible: Array


def first_queue(first_rows: list[Array]) -> Queue:
    never = jnp.full((), -jnp.inf)
    no = jnp.zeros((), bool)
    return Queue(first_rows, first_rows, no, no, never, never)


def give(
    kinds: tuple[DoseKind, ...], tables: tuple[DoseTable, ...], queue: Queue, stop: Stop
) -> Given:
    """Go through the next row of each kind."""
    added: State = {}
    rates: State = {}
    oldest = []
    cursors = []
    next_times = []
    is_possible = jnp.ones((), bool)
    is_reading = jnp.zeros((), bool)
    for kind, table, old, cursor in zip(kinds, tables, queue.oldest, queue.cursor, strict=True):
        row = jax.tree.map(lambda column, at=cursor: take(column, at), table)
        is_recorded = row.leg <= stop.leg
        is_stopped = row.until <= stop.leg
        # In a cycle only its own doses act, and the others wait for it to end.
        is_active = is_recorded & ~is_stopped & (~stop.is_cycle | (row.leg == stop.leg))
        course = course_of(kind, row, stop.inputs(stop.leg if kind.has_moving_time else row.source))
        is_new = queue.has_entered & (row.leg == stop.leg)
        lower = jnp.where(is_new, stop.now - stop.margin, queue.lower)
        n_boluses, rate, next_time = _effect(course, lower, queue.upper, stop.margin)

        if kind.state is not None:
            _add(added, kind.state, is_active & (n_boluses > 0), n_boluses * course.amount)
            if rate is not None:
                _add(rates, kind.state, is_active & (rate > 0), rate * course.amount)
            is_possible &= ~(is_active & is_new) | course.is_possible(stop.leg_start, stop.margin)
        next_times.append(jnp.where(is_active, next_time, jnp.inf))

        is_over = is_stopped | (~stop.is_cycle & (next_time == jnp.inf))
        oldest.append(old + (is_recorded & is_over & (cursor == old)))
        cursors.append(cursor + is_recorded)
        is_reading |= take(table.leg, cursors[-1]) <= stop.leg

    cursors = [jnp.where(is_reading, *pair) for pair in zip(cursors, oldest, strict=True)]
    queue = queue._replace(oldest=oldest, cursor=cursors, is_reading=is_reading)
    return Given(queue, added, rates, earliest(jnp.stack(next_times)), is_possible)


def _effect(
    course: Course, lower: Array, upper: Array, margin: Array
) -> tuple[Array, Array | None, Array]:
    """How many doses are added at once, the rate of infusion in doses, and the next change."""
    n_begun = course.n_passed(course.start, upper)
    n_boluses = n_begun - course.n_passed(course.start, lower)
    next_start = course.repeat(course.start, n_begun)
    if course.duration is None:
        return n_boluses, None, next_start
    # An infusion that would begin and end within one stop is a bolus.
    lasts = course.duration > 4 * margin
    end = jnp.where(lasts, course.start + course.duration, course.start)
    n_ended = course.n_passed(end, upper)
    rate = (n_begun - n_ended) / jnp.where(lasts, course.duration, 1.0)
    next_time = earliest(jnp.stack([next_start, course.repeat(end, n_ended)]))
    return jnp.where(lasts, 0.0, n_boluses), rate, next_time


def _add(totals: State, state: str, counts: Array, amount: Array) -> None:
    totals[state] = totals.get(state, 0.0) + jnp.where(counts, amount, 0.0)
