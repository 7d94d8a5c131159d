"""Over which interval each row counts the change in a state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from imisjax.tables.columns import Columns

SINCE_LAST_REPORT = "since last report"
_LONGER = 1.5
"""An interval this many times the usual one may be two reports, of which one is missing."""
_ALIKE = 0.12
"""Intervals within this share of each other are one schedule, as calendar months are."""


class Incidence:
    """A model's `incidence`, with what its tables show of each state's reporting.

    Args:
        given: A mapping from states to their intervals, or a list of states.
        readers: For each state, the observed columns that depend on it.
        seen: For each of those columns, which of all the experiments' cells are filled.
    """

    def __init__(
        self,
        given: Any,
        tables: Sequence[Columns],
        starts: Sequence[float],
        readers: Mapping[str, Sequence[str]],
        seen: Mapping[str, np.ndarray],
    ) -> None:
        self._intervals: dict[str, float] = {}
        self._edges: dict[str, list[np.ndarray]] = {}
        """For any other state, the times in each experiment at which an interval ends."""
        ends = np.cumsum([table.n_rows for table in tables])[:-1]
        filled = {k: np.split(v.reshape(len(v), -1).any(1), ends) for k, v in seen.items()}

        for state in states_of(given):
            stated = given[state] if isinstance(given, Mapping) else None
            if stated is not None and stated != SINCE_LAST_REPORT:
                self._intervals[state] = _interval(state, stated, tables[0])
            for index, (table, t0) in enumerate(zip(tables, starts, strict=True)):
                columns = {name: filled[name][index] for name in readers[state]}
                self._add(state, stated, table, t0, columns)

    def _add(
        self, state: str, stated: Any, table: Columns, t0: float, columns: dict[str, np.ndarray]
    ) -> None:
        """One experiment's edges, and its checks."""
        for name, is_filled in columns.items():
            _require_start(table, t0, name, is_filled, self._intervals.get(state))
            if stated is None and is_filled.any():
                _require_no_doubt(state, table, t0, name, is_filled)
        if state not in self._intervals:
            is_report = np.any([*columns.values(), np.full(table.n_rows, stated is None)], 0)
            self._edges.setdefault(state, []).append(np.union1d(table.times[is_report], [t0]))

    def of_rows(self, experiment: int, times: np.ndarray, t0: float) -> dict[str, np.ndarray]:
        """For each state, the time at which the interval of each of an experiment's rows begins."""
        found = {state: np.maximum(times - own, t0) for state, own in self._intervals.items()}
        return found | {
            state: _before(own[experiment], times) for state, own in self._edges.items()
        }

    def of_times(self, bases: Sequence[int], times: np.ndarray, t0: float) -> dict[str, np.ndarray]:
        """The same for any times, in an experiment that is reported as the `bases` are."""
        found = self.of_rows(bases[0], times, t0)
        for state, edges in self._edges.items():
            own = [edges[i] for i in bases]
            is_known = np.all([np.isin(times, each) for each in own], 0)
            is_known &= np.all([_before(each, times) == found[state] for each in own], 0)
            interval = _only_interval(own)
            if interval is None and not is_known.all():
                raise ValueError(
                    f'The data report "{state}" at uneven intervals, so its incidence at time '
                    f"{times[~is_known][0]:g} has no known length. State one, as in incidence="
                    f'{{"{state}": 7}}, or add that time to the data as an empty row.'
                )
            found[state] = np.maximum(np.where(is_known, found[state], times - (interval or 0)), t0)
        return found


def states_of(given: Any) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _interval(state: str, stated: Any, table: Columns) -> float:
    what = f'The interval of "{state}" in incidence'
    if isinstance(stated, str) or not 0 < (interval := table.as_time(stated, what)) < np.inf:
        raise ValueError(f'{what} is {stated!r}. Give a positive number, or "{SINCE_LAST_REPORT}".')
    return interval


def _before(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    return edges[np.maximum(np.searchsorted(edges, times) - 1, 0)]


def _only_interval(edges: list[np.ndarray]) -> float | None:
    """The one between all the reports. That from the start counts only if there is no other."""
    gaps = np.concatenate([np.diff(own[1:] if len(own) > 2 else own) for own in edges])
    return float(gaps[0]) if len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0) else None


def _require_start(
    table: Columns, t0: float, name: str, is_filled: np.ndarray, interval: float | None
) -> None:
    """Nothing builds up before the start, so a count from then would be fitted as noise."""
    is_early = table.times <= t0 if interval is None else table.times - t0 < interval * (1 - 1e-9)
    for row in np.flatnonzero(is_filled & is_early):
        if np.nan_to_num(table.numbers(name)[row]).any():
            raise ValueError(
                f"{table.cell(int(row), name)} is not zero, but its interval begins before the "
                f"start at {t0:g}. Pass t0, no later than the time at which that interval began."
            )


def _require_no_doubt(
    state: str, table: Columns, t0: float, name: str, is_filled: np.ndarray
) -> None:
    """That each count is of the time since the row before it."""
    times = np.unique(table.times)
    places = np.searchsorted(times, np.unique(table.times[is_filled]))
    gaps = np.diff(times, prepend=t0)
    between = gaps[1:]
    doubt = None
    rows_apart = np.diff(places) if len(places) > 1 else places  # A first row may mark the start.
    if (rows_apart > 1).mean() > 0.5:
        doubt = f'"{name}" is mostly empty in the row before it'
    elif len(between) and places[0] == 0 and gaps[0] > _LONGER * between.max():
        doubt = f'the first "{name}" is {gaps[0]:g} after t0, and later ones are closer'
    elif len(between) > 2:
        usual = np.median(between)
        is_usual = abs(between - usual) <= _ALIKE * usual
        long = [i for i in places if i and gaps[i] > _LONGER * usual]
        if is_usual.mean() > 0.5 and long:
            doubt = (
                f'the "{name}" at time {times[long[0]]:g} follows a gap of {gaps[long[0]]:g}, '
                f"where most follow one of {usual:g}"
            )
    if doubt:
        raise ValueError(
            f"In {table.label}, {doubt}, so what it counts is in doubt. State the interval, as in "
            f'incidence={{"{state}": 7}} or incidence={{"{state}": "{SINCE_LAST_REPORT}"}}. '
            "Columns with different intervals need a state each."
        )
