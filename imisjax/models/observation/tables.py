"""The columns that `observe` names, gathered from the tables and checked."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from imisjax.models.observation import censoring
from imisjax.tables.columns import Columns


class Observations(NamedTuple):
    """The observed columns, with rows on the first axis and a harmless value in empty cells."""

    values: dict[str, Any]
    seen: dict[str, Any]


def read_by_row(
    given: Sequence[str],
    experiments: Sequence[Any],
    tables: list[Columns],
    taken: Mapping[str, Any],
) -> dict[str, np.ndarray]:
    """The columns that the model, or any of its experiments, names in `by_row`."""
    each = (given, *(experiment.by_row for experiment in experiments))
    names = [name for own in each for name in ([own] if isinstance(own, str) else own)]
    columns = {}
    for name in dict.fromkeys(names):
        if name in taken:
            raise ValueError(f'"{name}" is in by_row, and is a parameter or covariate. Rename one.')
        columns[name] = np.concatenate([table.as_given(table.require(name)) for table in tables])
    return columns


def require_by_row(
    by_row: Mapping[str, np.ndarray], observations: Observations, tables: list[Columns]
) -> None:
    """A cell may be empty in a row that lacks an observation, since it may belong to that one."""
    whole = np.all([seen.reshape(len(seen), -1).all(1) for seen in observations.seen.values()], 0)
    ends = np.cumsum([table.n_rows for table in tables])
    for name, column in by_row.items():
        for row in np.flatnonzero(whole & np.isnan(column).reshape(len(column), -1).any(1)):
            index = np.searchsorted(ends, row, "right")
            raise ValueError(
                f"{tables[index].cell(row - ends[index] + tables[index].n_rows, name)} is empty, "
                "but the row is observed. Fill it in, with any number if observe() ignores it."
            )


def require_flags(
    distributions: Mapping[str, Any], p: Mapping[str, Any], by_row: Mapping[str, np.ndarray]
) -> None:
    """A column that is passed on as a censoring flag must hold codes with one known meaning."""
    for d in distributions.values():
        flags = getattr(d, censoring.FLAGS, ())
        for name in (name for name in by_row if any(flag is p[name] for flag in flags)):
            allowed = [0, 1] if len(flags) > 1 else [-1, 0, 1]
            codes = np.nan_to_num(by_row[name].astype(float))
            for code in np.setdiff1d(codes, allowed):
                raise ValueError(
                    f'The censoring flag "{name}" holds {code:g}. Write 1 for a censored reading, '
                    "and 0 or nothing for a measured one."
                )


def read_observations(
    distributions: Mapping[str, dist.Distribution], tables: list[Columns]
) -> Observations:
    """Gather and check the columns that `observe` names."""
    if not isinstance(distributions, Mapping) or not distributions:
        raise TypeError(
            "observe() must return a dict from column names to distributions, such as "
            '{"cases": dist.Poisson(y["I"])}.'
        )
    values = {}
    seen = {}
    for table in tables:
        table.exact.update(distributions)
    for name, d in distributions.items():
        if not isinstance(d, dist.Distribution):
            raise TypeError(
                f'observe() returns a {type(d).__name__} for "{name}". Return a NumPyro '
                "distribution, such as dist.Normal(mean, sd)."
            )
        found = {i: _column(name, d, t) for i, t in enumerate(tables) if t.find(name) is not None}
        if not found:
            raise ValueError(
                f'observe() returns "{name}", but the data has no such column. '
                f"Its columns are: {tables[0].listing}."
            )
        shape = next(iter(found.values())).shape[1:]
        column = np.concatenate(
            [found.get(i, np.full((t.n_rows, *shape), np.nan)) for i, t in enumerate(tables)]
        )
        seen[name] = ~np.isnan(column)
        values[name] = np.where(seen[name], column, _filler(column, d.event_dim))
    for table in tables:
        others = [name for name in table.names if name != table.find("time")]
        if others and not any(table.find(name) is not None for name in distributions):
            raise ValueError(
                f"Nothing is observed of {table.label}: observe() returns {', '.join(seen)}, and "
                f"its columns are {table.listing}. Rename a column, or leave the experiment out."
            )
    if not any(mask.any() for mask in seen.values()):
        raise ValueError(f"Every cell of {', '.join(seen)} is empty, so there is nothing to fit.")
    return Observations(values, seen)


def _filler(column: np.ndarray, event_dim: int) -> Any:
    events = column.reshape(-1, *column.shape[column.ndim - event_dim :])
    whole = ~np.isnan(events).reshape(len(events), -1).any(1)
    return events[whole][0] if whole.any() else 1.0


def _column(name: str, d: dist.Distribution, table: Columns) -> np.ndarray:
    column = table.numbers(name)
    cell_shape = column.shape[1:]
    shape = tuple(d.shape())
    fits = len(shape) <= len(cell_shape) and all(
        size in (1, cell) for size, cell in zip(shape[::-1], cell_shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f'observe() gives "{name}" a distribution of shape {shape}, but each row of that '
            f"column has shape {cell_shape}. Return the distribution of one row."
        )
    while isinstance(d, dist.Independent):
        d = d.base_dist
    event_axes = tuple(range(-d.event_dim, 0))
    empty = np.isnan(column).all(event_axes)
    if (partly := np.isnan(column).any(event_axes) & ~empty).any():
        raise ValueError(
            f"{table.cell(np.argwhere(partly)[0, 0], name)} is partly empty, but its "
            f"{type(d).__name__} distribution is joint. Fill the row, or empty all of it."
        )
    try:
        with np.errstate(invalid="ignore"):
            possible = np.asarray(d.support(column))
        if isinstance(d, dist.IntervalCensoredDistribution):  # An end may be beyond the support.
            possible = column[..., 0] <= column[..., 1]
    except jax.errors.TracerArrayConversionError:  # The support moves with the parameters.
        is_count = d.support.is_discrete and not d.event_dim
        possible = column == np.round(column) if is_count else np.ones_like(empty)
    if (impossible := ~(possible | empty)).any():
        index = tuple(np.argwhere(impossible)[0])
        raise ValueError(
            f"{table.cell(index[0], name)} (time {table.times[index[0]]:g}) holds "
            f"{column[index]}, which is outside the support of {type(d).__name__}. Correct it, "
            "leave the cell empty, or choose another distribution in observe()."
        )
    return column
