"""Fire strategies at starting points: the paper's optimisation stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from imisjax.climbing.curvature import conditional_covariances
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.models.base import AbstractModel
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.optimum import CONVERGED, FAILED, INTERRUPTED
from imisjax.strategies.base import Strategy, require_fit
from imisjax.strategies.evolution import Evolution
from imisjax.strategies.gradient import Gradient
from imisjax.strategies.least_squares import NLS
from imisjax.strategies.profiling import Profiling
from imisjax.strategies.summary_subsets import SummarySubsets
from imisjax.strategies.two_stage import TwoStage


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
    general = (Evolution(),) if model.random_likelihood else (Gradient(), Evolution())
    return tuple(s for s in choices if s.objection(model) is None) or general


def prepare(target: Target, strategies: Sequence[Strategy]) -> None:
    """Check that the strategies fit, and start compiling what they will need."""
    require_fit(strategies, target.model)
    if target.least_squares:
        target.prepare(target.least_squares.linearisation)
    elif target.differentiable:
        model = target.model
        target.prepare(target.program(model.hessian if target.has_hessian else model.gradient))
    for program in (program for strategy in strategies for program in strategy.programs(target)):
        target.prepare(program)
