"""Each experiment's table, its calendar and its start. What has two meanings is refused."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from imisjax.models.ode.experiments import Experiment
from imisjax.tables import calendar
from imisjax.tables.columns import Columns


def as_experiments(data: Any, t0: Any) -> tuple[list[Experiment], list[Columns]]:
    """From a model's `data` and `t0`."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise ValueError("data is an empty list. Give at least one table or Experiment.")
    experiments = [e if isinstance(e, Experiment) else Experiment(e) for e in given]
    experiments = [replace(e, t0=t0) if e.t0 is None else e for e in experiments]
    tables = [
        Columns(e.data, _label(e, number) if len(given) > 1 else "the data", origin_of(e))
        for number, e in enumerate(experiments, 1)
    ]
    for name, count in Counter(e.name for e in experiments if e.name).items():
        if count > 1:
            raise ValueError(f'{count} experiments have the name "{name}". Give each its own.')
    tables = _on_one_calendar(experiments, tables)
    _require_one_start(experiments, tables)
    return experiments, tables


def origin_of(experiment: Experiment) -> pd.Timestamp | None:
    """The date of time 0, if the experiment states it."""
    if experiment.origin is None:
        return None
    if not calendar.is_date(experiment.origin):
        raise ValueError(f"origin is {experiment.origin!r}. Give a date, such as 2024-01-31.")
    return calendar.as_dates([experiment.origin])[0]


def has_own_calendars(experiments: Sequence[Experiment], tables: Sequence[Columns]) -> bool:
    """Whether they count from different dates, which the user has not chosen."""
    return len(_own_origins(experiments, tables)) > 1


def require_no_clock(reads_the_time: bool) -> None:
    """For experiments that have their own calendars."""
    if reads_the_time:
        raise ValueError(
            "The experiments start on different dates, and the model reads the time, which could "
            "count from each one's own start or from one date for all. Give each Experiment "
            "origin=, the date at which its time is 0."
        )


def _label(experiment: Experiment, number: int) -> str:
    return f'experiment "{experiment.name}"' if experiment.name else f"experiment {number}"


def _own_origins(experiments: Sequence[Experiment], tables: Sequence[Columns]) -> set[Any]:
    """Those that come from a table's first date."""
    pairs = zip(experiments, tables, strict=True)
    return {table.origin for e, table in pairs if e.origin is None} - {None}


def _on_one_calendar(experiments: list[Experiment], tables: list[Columns]) -> list[Columns]:
    """Dated experiments that share a start count from the first date of any."""
    origins = _own_origins(experiments, tables)
    if len(origins) < 2:
        return tables
    dated = [i for i, e in enumerate(experiments) if e.origin is None and tables[i].origin]
    if not all(calendar.is_date(experiments[i].t0) for i in dated):
        first, second = sorted(origins)[:2]
        raise ValueError(
            f"One experiment's first date is {first:%Y-%m-%d} and another's is {second:%Y-%m-%d}, "
            "so they could share a start or each have their own. Give t0 as a date: to the model "
            "if they share it, or else to each Experiment."
        )
    origin = min(origins)
    if len({calendar.as_time(experiments[i].t0, origin, "t0") for i in dated}) > 1:
        return tables
    return [
        Columns(table.table, table.label, origin) if i in dated else table
        for i, table in enumerate(tables)
    ]


def _require_one_start(experiments: list[Experiment], tables: list[Columns]) -> None:
    """Among those that share the model's initial state, and do not say when it holds."""
    firsts = {
        table.times.min(): table.label
        for e, table in zip(experiments, tables, strict=True)
        if e.t0 is None and e.initial_state is None and table.times.min() < float("inf")
    }
    if len(firsts) > 1:
        early = min(firsts)
        late = max(firsts)
        raise ValueError(
            f"The first time is {early:g} in {firsts[early]} and {late:g} in {firsts[late]}, so "
            f"they could share a start or each have their own. Pass t0={early:g} to the model if "
            "they share it, or else give each Experiment its t0."
        )
