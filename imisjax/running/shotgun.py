"""The optimisation stage on its own, and its candidates as a table."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from imisjax.climbing.curvature import negative_hessians
from imisjax.evaluation.executors import workers_of
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.search.firing import fire_with_exclusion, paper_strategies, prepare
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.search.table import Climbs
from imisjax.strategies.base import Strategy, as_strategies
from imisjax.tables.tabulation import flat_columns


def shotgun(
    model: AbstractModel,
    strategies: Sequence[Strategy] | None = None,
    *,
    n_starts: int = 10,
    seed: int = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Run the optimisation stage alone, from the best of a batch of prior draws.

    Args:
        model: Any model.
        strategies: Defaults to those of the paper that fit the model.
        n_starts: Starts, each given to every strategy.
        seed: The same seed gives the same table.
        executor: As for `sample`.

    Returns:
        A row for each candidate: its `strategy`, its `log_posterior`, how the optimiser `ended`,
        a column for each parameter, and the start's in columns named `start <parameter>`.
    """
    require_count(n_starts=n_starts)
    rng = np.random.default_rng(seed)
    with workers_of(executor) as safe:
        target = Target(model, workers=safe)
        chosen = as_strategies(strategies) or paper_strategies(model)
        prepare(target, chosen)
        x, assessed = survey_prior(target, rng, max(1000, 100 * n_starts), n_starts)
        if not np.isfinite(assessed.log_posterior).any():
            raise nothing_finite(target, x, assessed.status)

        def hessians(at: Points) -> np.ndarray:
            return negative_hessians(target, at, rng)

        candidates, _, _ = fire_with_exclusion(
            target, chosen, x, assessed.log_likelihood, n_starts, rng, hessians
        )
        return table_of(candidates, target)


def table_of(candidates: Climbs, target: Target) -> pd.DataFrame:
    """On the user's scale, where the log posterior has no Jacobian."""
    starts = flat_columns(target.to_points(candidates.start))
    with np.errstate(invalid="ignore"):
        log_posterior = candidates.log_posterior - target.constrain(candidates.x)[2]
    columns = {
        "strategy": candidates.strategy,
        "log_posterior": np.where(np.isnan(log_posterior), -np.inf, log_posterior),
        "ended": candidates.ended,
    }
    for name, column in flat_columns(target.to_points(candidates.x)).items():
        failed = np.isnan(candidates.x).any(1)
        column = np.where(failed, np.nan, column) if failed.any() else column
        columns[f"{name}_" if name in columns else name] = column
    return pd.DataFrame(columns | {f"start {name}": column for name, column in starts.items()})
