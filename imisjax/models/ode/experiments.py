"""Experiments, and the timetable that the solver follows through them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from imisjax.tables.columns import Columns


@dataclass(frozen=True, eq=False)
class Experiment:
    """One time series of an `ODEModel`, and the conditions under which it was recorded.

    Attributes:
        data: A DataFrame or mapping with a `time` column. NaN means not observed.
        t0: The time of the initial state. Defaults to the first time in the data.
        initial_state: Replaces the model's `initial_state(p)` for this experiment.
        covariates: Known values, which the model's functions find in `p`.
        doses: `{state: {time: amount}}`, or `{state: [(time, amount), ...]}`. Each amount is
            added to the state at once. A row at the time of a dose is taken before it.
        switches: Times at which the vector field jumps. The solver stops exactly there.
        forcing: A table with a `time` column. Its other columns are interpolated linearly,
            and the model's functions find their current values in `p`.
    """

    data: Any
    _: KW_ONLY
    t0: float | None = None
    initial_state: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None
    covariates: Mapping[str, Any] = field(default_factory=dict)
    doses: Mapping[str, Any] = field(default_factory=dict)
    switches: Sequence[float] = ()
    forcing: Any = None


class Timetable(NamedTuple):
    """All experiments end to end, as legs for the solver and rows for the likelihood.

    Each experiment opens with a leg of length zero, which ends on its initial state.
    """

    start: Any
    length: Any
    inside: Any
    """The earliest and latest time of each leg, a few roundings in from its ends."""
    progress: Any
    """The share of its experiment's rows that come before the leg's end."""
    experiment: Any
    opens: Any
    """The experiment that opens after this leg, or -1."""
    doses: dict[str, Any]
    """Added when the leg ends."""
    inputs: dict[str, Any]
    """Covariates and forcing at the leg's start."""
    slopes: dict[str, Any]
    row_time: Any
    row_leg: Any
    row_previous: Any
    """The leg that ends at the preceding row's time, or at `t0`."""


def start_time(experiment: Experiment, columns: Columns) -> float:
    if experiment.t0 is None:
        return float(columns.times.min())
    if not np.isfinite(experiment.t0):
        raise ValueError(f"t0 must be a finite time, not {experiment.t0}.")
    if (columns.times < experiment.t0).any():
        row = np.flatnonzero(columns.times < experiment.t0)[0]
        raise ValueError(
            f"{columns.cell(row, 'time')} is {columns.times[row]:g}, before t0 = "
            f"{experiment.t0:g}. Lower t0, or drop the row."
        )
    return float(experiment.t0)


def timetable(experiment: Experiment, t0: float, times: np.ndarray) -> Timetable:
    """The timetable of one experiment, with a row at each of `times`."""
    doses = {state: _dose_list(state, given, t0) for state, given in experiment.doses.items()}
    forcing = _forcing(experiment, t0)
    events = [t for given in doses.values() for t, _ in given]
    knots = [knot for knot, _ in forcing.values()]
    stops = np.unique(np.concatenate([[t0], times, events, np.ravel(experiment.switches), *knots]))
    stops = stops[(stops >= t0) & (stops <= times.max())]
    start = np.concatenate([[t0], stops[:-1]])
    length = stops - start

    inputs = {
        name: np.repeat(_covariate(name, value)[None], len(stops), axis=0)
        for name, value in experiment.covariates.items()
    }
    slopes = {}
    for name, table in forcing.items():
        inputs[name] = np.interp(start, *table)
        slopes[name] = (np.interp(stops, *table) - inputs[name]) / np.where(length, length, 1)

    amounts = {}
    for state, given in doses.items():
        shape = np.broadcast_shapes(*(np.shape(amount) for _, amount in given))
        amounts[state] = np.zeros((len(stops), *shape))
        for time, amount in given:
            amounts[state][stops == time] += amount

    distinct, rank = np.unique(times, return_inverse=True)
    # Stages that fall on a switch must see the field of their own side of it.
    margin = 4 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(stops).max()
    return Timetable(
        start=start,
        length=length,
        inside=(start + margin, stops - margin),
        progress=np.searchsorted(distinct, stops) / len(distinct),
        experiment=np.zeros(len(stops), np.int32),
        opens=np.full(len(stops), -1, np.int32),
        doses=amounts,
        inputs=inputs,
        slopes=slopes,
        row_time=times,
        row_leg=np.searchsorted(stops, times),
        row_previous=np.searchsorted(stops, np.concatenate([[t0], distinct])[rank]),
    )


def join(tables: list[Timetable], state_shapes: dict[str, tuple[int, ...]]) -> Timetable:
    """Lay timetables end to end."""
    dosed = sorted({state for table in tables for state in table.doses})
    forced = sorted({name for table in tables for name in table.slopes})
    for state in dosed:
        if state not in state_shapes:
            raise ValueError(
                f'There is a dose for "{state}", which is not a state. '
                f"The states are: {', '.join(state_shapes)}."
            )
    aligned, offset = [], 0
    for index, table in enumerate(tables):
        n_legs = len(table.length)
        opens = table.opens.copy()
        opens[-1] = index + 1 if index + 1 < len(tables) else -1
        doses = {state: np.zeros((n_legs, *state_shapes[state])) for state in dosed}
        for state, amounts in table.doses.items():
            doses[state] += amounts.reshape(
                amounts.shape + (1,) * (doses[state].ndim - amounts.ndim)
            )
        aligned.append(
            table._replace(
                experiment=table.experiment + index,
                opens=opens,
                doses=doses,
                slopes={name: table.slopes.get(name, np.zeros(n_legs)) for name in forced},
                row_leg=table.row_leg + offset,
                row_previous=table.row_previous + offset,
            )
        )
        offset += n_legs
    return jax.tree.map(lambda *parts: np.concatenate(parts), *aligned)


def _covariate(name: str, value: Any) -> np.ndarray:
    value = np.asarray(value)
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f'The covariate "{name}" is {value}. Give it a finite number.')
    return value


def _dose_list(state: str, given: Any, t0: float) -> list[tuple[float, np.ndarray]]:
    try:
        pairs = given.items() if isinstance(given, Mapping) else given
        doses = [(float(time), np.asarray(amount, float)) for time, amount in pairs]
    except (TypeError, ValueError):
        raise ValueError(
            f'The doses of "{state}" must map times to amounts, such as {{0: 100, 12: 100}}.'
        ) from None
    for time, amount in doses:
        if not time >= t0:
            raise ValueError(
                f'"{state}" has a dose at time {time:g}, before t0 = {t0:g}. '
                f"Pass t0={time:g} or earlier."
            )
        if not np.isfinite(amount).all():
            raise ValueError(f'The dose of "{state}" at time {time:g} is {amount}. Give a number.')
    return doses


def _forcing(experiment: Experiment, t0: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if experiment.forcing is None:
        return {}
    columns = Columns(experiment.forcing, "the forcing table")
    last = Columns(experiment.data).times.max()
    order = np.argsort(columns.times, kind="stable")
    tables = {}
    for name in columns.names:
        if name == columns.find("time"):
            continue
        times, values = columns.times[order], columns.numbers(name)[order]
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if not len(times) or times[0] > t0 or times[-1] < last:
            raise ValueError(
                f'The forcing "{name}" does not cover the times {t0:g} to {last:g}. '
                "Add rows at both ends."
            )
        if (np.diff(times) == 0).any():
            raise ValueError(
                f'The forcing "{name}" has two rows at time {times[np.diff(times).argmin()]:g}. '
                "Keep one; for a jump, use switches= and jnp.where in the vector field."
            )
        tables[name] = times, values
    return tables
