"""Draws as tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

_MOST_VALUES = 1000


def flat_columns(points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A column for each scalar, named `x[0]`, `x[1]`, ... within an array."""
    return {
        f"{name}[{', '.join(map(str, index))}]" if index else name: values[:, *index]
        for name, values in points.items()
        for index in np.ndindex(values.shape[1:])
    }


def with_correlations(points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With the correlations in place of each Cholesky factor of them, as `<name> corr[i, j]`."""
    found = {}
    for name, values in points.items():
        if _is_a_root(values):
            matrices = values @ values.mT
            for i, j in zip(*np.tril_indices(values.shape[1], -1), strict=True):
                found[f"{name} corr[{i}, {j}]"] = matrices[:, i, j]
        else:
            found[name] = values
    return found


def _is_a_root(values: np.ndarray) -> bool:
    if values.ndim != 3 or not 1 < values.shape[1] == values.shape[2] or values.dtype.kind != "f":
        return False
    return not np.triu(values, 1).any() and np.allclose((values**2).sum(2), 1, 0, 1e-5)


def summarise(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    rows = {}
    probabilities = {}
    for name, column in flat_columns(draws).items():
        column = column.astype(int) if column.dtype == bool else column
        whole = column.dtype.kind == "i"
        levels = [0.025, 0.5, 0.975]
        quantiles = np.quantile(column, levels, method="inverted_cdf" if whole else "linear")
        rows[name] = [column.mean(), column.std(ddof=min(1, len(column) - 1)), *quantiles]
        if whole and len(values := np.unique_counts(column).values) <= _MOST_VALUES:
            probabilities[name] = {int(v): float((column == v).mean()) for v in np.sort(values)}
    table = pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "50%", "97.5%"])
    if probabilities:
        table["probabilities"] = [probabilities.get(name) for name in table.index]
    return table.rename_axis("parameter")
