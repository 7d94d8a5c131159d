"""How well a population's fit describes each record."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.prediction import simulate
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.capabilities import TimeCourses
from imisjax.numerics.gaussian import cholesky
from imisjax.tables.tabulation import flat_columns

_FOR_A_MEDIAN = 200
"""Draws."""
_FOR_EACH_ROW = 10
"""Of a subject: the fewest simulated studies, from which its covariance is estimated."""


def goodness_of_fit(
    model: AbstractModel, result: Any, *, n_draws: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """A row for each measurement of a population, with its predictions and residuals.

    The columns are `subject`, `time`, `after_dose`, `observed` (the data's column), `DV`, `CENS`
    (1 if the true value is below `DV`, and -1 if above), and:

    - `PRED`, the prediction for a typical subject with these covariates;
    - `IPRED`, that with the subject's own effects. For a `Result`, both are posterior medians;
    - `IWRES`, the miss from `IPRED` in standard deviations of the noise, in logs if that is
      log-normal. A censored row has none;
    - `NPDE`, the normalised prediction distribution error (Brendel and others, 2006). For a
      censored row, it is that of a simulated value beyond the limit.

    Args:
        model: A population model.
        result: Its `Result` or `Fit`.
        n_draws: Simulated studies, for the NPDE. It is raised for a subject of many rows.
        seed: Seeds those.
    """
    require_count(10, n_draws=n_draws)
    table, simulated = measurements(model, result, n_draws, seed)
    rng = np.random.default_rng(seed)
    seen = _imputed(table, simulated, rng)
    table["NPDE"] = np.nan
    for rows in table.groupby("subject").indices.values():
        table.loc[rows, "NPDE"] = _npde(seen[rows], simulated[:, rows], rng)
    return table.drop(columns="other_limit")


def measurements(
    model: AbstractModel, result: Any, n_draws: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table without its NPDE, and each row's value in simulated studies of new subjects."""
    courses = courses_of(model)
    n = 1 if hasattr(result, "point") else _FOR_A_MEDIAN
    own = simulate(model, result, None, None, n, seed).drawn
    typical = simulate(model, result, None, None, n, seed, "typical").drawn
    n_draws = max(n_draws, _FOR_EACH_ROW * np.bincount(courses.row_experiment).max())
    new = simulate(model, result, None, None, n_draws, seed, "new").drawn

    tables = []
    simulated = []
    for name, column in courses.columns.items():
        is_seen = ~np.isnan(column).reshape(len(column), -1)
        row, cell = is_seen.nonzero()

        def at_cells(array: np.ndarray, is_seen: np.ndarray = is_seen) -> np.ndarray:
            by_cell = array.reshape(*array.shape[:2], -1)
            return np.broadcast_to(by_cell, (len(array), *is_seen.shape))[:, is_seen]

        seen = at_cells(column[None])[0]
        side, other_limit = (at_cells(part[:1])[0] for part in own.censored[name])
        spread, in_logs = own.noise[name]
        predicted = np.nanmedian(at_cells(own.observables[name]), 0)
        with np.errstate(all="ignore"):
            miss = np.log(seen / predicted) if in_logs.any() else seen - predicted
        columns = {
            "row": row,
            "subject": np.array(courses.names)[courses.row_experiment[row]],
            "time": courses.row_time[row],
            "after_dose": courses.after_dose[row],
            "observed": np.array(list(flat_columns({name: column})))[cell],
            "DV": seen,
            "CENS": side.astype(int),
            "other_limit": other_limit,
            "PRED": np.nanmedian(at_cells(typical.observables[name]), 0),
            "IPRED": predicted,
            "IWRES": np.where(side, np.nan, miss / np.nanmedian(at_cells(spread), 0)),
        }
        tables.append(pd.DataFrame(columns))
        simulated.append(at_cells(new.observations[name]).astype(float))
    table = pd.concat(tables, ignore_index=True).sort_values("row", kind="stable")
    return table.drop(columns="row").reset_index(drop=True), np.hstack(simulated)[:, table.index]


def courses_of(model: AbstractModel) -> TimeCourses:
    require_model(model)
    if model.population is None or model.time_courses is None:
        raise TypeError("This is for a population. Give the ODEModel effects=.")
    return model.time_courses


def _imputed(table: pd.DataFrame, simulated: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A censored row gets one of its simulated values that the record allows, or else its limit."""
    seen, side, other = (table[name].to_numpy() for name in ("DV", "CENS", "other_limit"))
    with np.errstate(invalid="ignore"):
        is_allowed = (side * (seen - simulated) > 0) & ~(side * (other - simulated) > 0)
    chosen = (is_allowed * rng.random(simulated.shape)).argmax(0)
    return np.where(is_allowed.any(0), simulated[chosen, np.arange(len(seen))], seen)


def _npde(seen: np.ndarray, simulated: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of one subject. Ties, as of counts, are settled at random."""
    simulated = simulated[np.isfinite(simulated).all(1)]
    if len(simulated) <= len(seen):  # Too many solves have failed.
        return np.full(len(seen), np.nan)
    factor = cholesky(np.atleast_2d(np.cov(simulated.T)))
    gaps = np.linalg.solve(factor, (seen - simulated).T)
    ranks = (gaps > 0).sum(1) + rng.random(len(seen)) * (gaps == 0).sum(1)
    return ndtri((ranks + 0.5) / (len(simulated) + 1))
