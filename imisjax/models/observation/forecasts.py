"""What predictions of any kind of model share: the draw at one row, and what each row is given."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from imisjax.models.capabilities import Drawn, Program
from imisjax.models.observation import censoring, densities
from imisjax.tables.columns import Columns
from imisjax.tracing.traced import as_key


def draw_with(
    observe: Callable[..., Any], reported: Callable[..., Any], outputs: Callable[..., Any] | None
) -> Callable[..., Drawn]:
    """A function of `t`, `y`, `p` and a seed. `reported(t, y, p)` gives the states."""

    def draw(t: Array, y: Any, p: Any, seed: Array) -> Drawn:
        distributions = observe(t, y, p)
        keys = jax.random.split(as_key(seed), len(distributions))
        pairs = zip(distributions.items(), keys, strict=True)
        return Drawn(
            states=reported(t, y, p),
            observations={name: d.sample(key) for (name, d), key in pairs},
            observables={name: densities.noise_free(d) for name, d in distributions.items()},
            censored={name: censoring.as_censored(d) for name, d in distributions.items()},
            noise={name: densities.noise(d) for name, d in distributions.items()},
            outputs=by_name("outputs", outputs(t, y, p)) if outputs else {},
        )

    return draw


def by_name(function: str, found: Any) -> dict[str, Array]:
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise TypeError(f'{function}() must return a dict by name, such as {{"ill": y["I"]}}.')
    return {name: jnp.asarray(value) for name, value in found.items()}


def by_program(program: Program[Drawn]) -> Callable[..., Drawn]:
    return lambda run, values, seeds: run(program, values, seeds)


def noise_streams(experiments: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A number for each row, which no other time's presence changes."""
    rows = pd.DataFrame({"experiment": experiments, "time": np.asarray(times, float)})
    rows["replicate"] = rows.groupby(["experiment", "time"]).cumcount()
    return pd.util.hash_pandas_object(rows, index=False).to_numpy().astype(np.uint32)


def seeds_of(seed: Array, streams: Array) -> Array:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(as_key(seed), streams))


def nearest_rows(row_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `times`, the row whose `by_row` values it takes."""
    order = np.argsort(row_times, kind="stable")
    between = (row_times[order][1:] + row_times[order][:-1]) / 2
    return order[np.searchsorted(between, times)]


def by_row_of(
    table: Columns, fitted: Mapping[str, np.ndarray], fitted_times: np.ndarray
) -> dict[str, np.ndarray]:
    """For a new experiment's rows: its own columns, or else those of the nearest fitted rows."""
    rows = nearest_rows(fitted_times, table.times)
    found = {}
    for name, column in fitted.items():
        found[name] = column[rows] if table.find(name) is None else table.as_given(name)
        with np.errstate(invalid="ignore"):
            as_fitted = found[name].astype(column.dtype)
        is_exact = np.array_equal(as_fitted, found[name], equal_nan=True)
        found[name] = as_fitted if is_exact else found[name].astype(float)
    return found
