"""Fire strategies at starting points: the paper's optimisation stage."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from imisjax.climbing.curvature import conditional_covariances, negative_hessians
from imisjax.evaluation.executors import workers_of
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.models.base import AbstractModel, require_count
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.optimum import CONVERGED, FAILED, INTERRUPTED
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.strategies.base import Strategy, as_strategies, require_fit
from imisjax.strategies.branches import Branches
from imisjax.strategies.evolution import Evolution
from imisjax.strategies.gradient import Gradient
from imisjax.strategies.least_squares import NLS
from imisjax.strategies.profiling import Profiling
from imisjax.strategies.summary_subsets import SummarySubsets
from imisjax.strategies.two_stage import TwoStage
from imisjax.tables.tabulation import flat_columns


@dataclass(frozen=True)
class Shots:
    """Candidates, with where each came from."""

    strategy: np.ndarray
    start: Points
    x: Points
    log_posterior: Vector
    ended: np.ndarray

    @classmethod
    def none(cls, dimension: int) -> "Shots":
        words, points = np.empty(0, str), np.empty((0, dimension))
        return cls(words, points, points, np.empty(0), words)

    def __add__(self, other: "Shots") -> "Shots":
        names = [field.name for field in fields(self)]
        return Shots(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def table(self, target: Target) -> pd.DataFrame:
        """On the user's scale, where the log posterior has no Jacobian."""
        starts = flat_columns(target.to_points(self.start))
        with np.errstate(invalid="ignore"):
            log_posterior = self.log_posterior - target.constrain(self.x)[2]
        columns = {
            "strategy": self.strategy,
            "log_posterior": np.where(np.isnan(log_posterior), -np.inf, log_posterior),
            "ended": self.ended,
        }
        for name, column in flat_columns(target.to_points(self.x)).items():
            failed = np.isnan(self.x).any(1)
            column = np.where(failed, np.nan, column) if failed.any() else column
            columns[f"{name}_" if name in columns else name] = column
        return pd.DataFrame(columns | {f"start {name}": column for name, column in starts.items()})


def fire(target: Target, strategy: Strategy, starts: Points, rng: np.random.Generator) -> Shots:
    if not len(starts) or not target.budget.allows_more():
        return Shots.none(target.dimension)
    refusals = target.budget.n_refusals
    x, ended = strategy.propose(target, starts.copy(), rng)
    x, expected = np.array(x, float), (len(starts) * strategy.n_candidates, target.dimension)
    if x.shape != expected:
        raise ValueError(
            f"{strategy.name}.propose() returned points of shape {x.shape}. Return {expected}: "
            "n_candidates rows for each start, with NaN for a failure."
        )
    x[:, : target.n_integers] = np.round(x[:, : target.n_integers])
    x[~np.isfinite(x).all(1)] = np.nan
    if target.budget.n_refusals > refusals:
        ended = np.where(np.asarray(ended) == CONVERGED, CONVERGED, INTERRUPTED)
    with (
        target.budget.in_full()
    ):  # A candidate that a limit stopped is still its best point so far.
        value = target.log_posterior(x)
    ended = np.where(np.isfinite(value), ended, FAILED)
    return Shots(
        np.full(len(x), strategy.name), starts.repeat(strategy.n_candidates, 0), x, value, ended
    )


def fire_with_exclusion(
    target: Target,
    strategies: Sequence[Strategy],
    x: Points,
    log_likelihood: Vector,
    n_starts: int,
    rng: np.random.Generator,
    hessians: Callable[[Points], np.ndarray],
) -> tuple[Shots, Matrices, np.ndarray]:
    """The paper's Algorithm 2, with its starts in three batched rounds.

    Returns the candidates, their covariances, and which of those needed repair.
    """
    m = target.n_integers
    n_excluded = len(x) // (n_starts * sum(strategy.n_candidates for strategy in strategies))
    excluded, used = np.zeros((2, len(x)), bool)
    shots, covariances, repaired = Shots.none(target.dimension), [], []
    for batch in np.array_split(np.arange(n_starts), min(n_starts, 3)):
        # The highest weights that are left; an excluded point only if nothing else is finite.
        order = np.lexsort((-log_likelihood, excluded))
        chosen = order[(np.isfinite(log_likelihood) & ~used)[order]][: len(batch)]
        used[chosen] = True
        for strategy in strategies:
            new = fire(target, strategy, x[chosen], rng)
            found = np.isfinite(new.log_posterior)
            precisions = np.full((len(found), *[target.dimension - m] * 2), np.nan)
            precisions[found] = hessians(new.x[found])
            covariance, needed_repair = conditional_covariances(target, precisions)
            for centre, matrix in zip(new.x[found], covariance[found], strict=True):
                left = np.flatnonzero(~excluded)
                distance = squared_distances(x[left, m:], centre[m:], cholesky(matrix[m:, m:]))
                excluded[left[np.argsort(distance, kind="stable")[:n_excluded]]] = True
            shots += new
            covariances.append(covariance)
            repaired.append(needed_repair & found)
    return shots, np.concatenate(covariances), np.concatenate(repaired)


def paper_strategies(model: AbstractModel) -> tuple[Strategy, ...]:
    """The paper's strategies for this kind of model, as far as they fit it."""
    if model.n_summaries:
        return (SummarySubsets(-(-7 * model.n_summaries // 11), 3),)
    choices = NLS(), TwoStage(), Profiling()
    return tuple(s for s in choices if s.objection(model) is None) or (Gradient(), Evolution())


def prepare(target: Target, strategies: Sequence[Strategy]) -> None:
    """Check that the strategies fit, and start compiling what they will need."""
    require_fit(strategies, target.model)
    target.prepare("curvature" if target.has_curvature else "gradient")
    if any(isinstance(strategy, TwoStage | Profiling) for strategy in strategies):
        target.prepare("collocation")
    if any(isinstance(strategy, Branches) for strategy in strategies):
        target.prepare("branch_gradient")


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

        shots, _, _ = fire_with_exclusion(
            target, chosen, x, assessed.log_likelihood, n_starts, rng, hessians
        )
        return shots.table(target)
