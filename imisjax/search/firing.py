"""Fire strategies at starting points: the paper's optimisation stage."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from imisjax.climbing.curvature import conditional_covariances
from imisjax.evaluation.devices import side_by_side
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.models.base import AbstractModel
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.optimum import CONVERGED, FAILED, INTERRUPTED
from imisjax.search.starts import scatter
from imisjax.search.table import Climbs
from imisjax.strategies.base import Strategy, require_fit
from imisjax.strategies.evolution import Evolution
from imisjax.strategies.gradient import Gradient
from imisjax.strategies.least_squares import NLS
from imisjax.strategies.profiling import Profiling
from imisjax.strategies.summary_subsets import SummarySubsets
from imisjax.strategies.two_stage import TwoStage

Plan = list[tuple[Strategy, int]]
"""Strategies, and the number of starts that each gets in a round."""


def given(target: Target, x: Points, name: str, rng: np.random.Generator) -> Climbs:
    """Points as candidates, just as they are."""
    climbs = Climbs.at(x, name, rng)
    climbs.ended[:] = "given"
    return replace(climbs, log_posterior=target.log_posterior(x))


def fire(target: Target, strategy: Strategy, starts: Points, rng: np.random.Generator) -> Climbs:
    if not len(starts) or not target.budget.allows_more():
        return Climbs.none(target.dimension)
    refusals = target.budget.n_refusals
    x, ended = strategy.propose(target, starts.copy(), rng)
    x = np.array(x, float)
    expected = (len(starts) * strategy.n_candidates, target.dimension)
    if x.shape != expected:
        raise ValueError(
            f"{strategy.name}.propose() returned points of shape {x.shape}. Return {expected}: "
            "n_candidates rows for each start, with NaN for a failure."
        )
    x[:, : target.n_integers] = np.round(x[:, : target.n_integers])
    x[~np.isfinite(x).all(1)] = np.nan
    if target.budget.n_refusals > refusals:
        ended = np.where(np.asarray(ended) == CONVERGED, CONVERGED, INTERRUPTED)
    # A candidate that a limit stopped is still its best point so far.
    with target.budget.in_full():
        value = target.log_posterior(x)
    candidates = Climbs.at(starts.repeat(strategy.n_candidates, 0), strategy.name, rng.spawn(1)[0])
    candidates.ended[:] = np.where(np.isfinite(value), ended, FAILED)
    return replace(candidates, x=x, log_posterior=value)


def fire_all(
    target: Target, plan: Plan, best: Points, known: Points, first: bool, rng: np.random.Generator
) -> tuple[Climbs, int]:
    """In the first round, half of each strategy's starts are the `best` prior draws.

    Also returns how many plain prior draws were climbed from on the posterior itself.
    """
    scattered, is_plain = scatter(target, rng, sum(n for _, n in plan), known)
    order = rng.permutation(len(scattered))
    jobs = []
    n_plain = 0
    for (strategy, n), own_rng in zip(plan, rng.spawn(len(plan)), strict=True):
        own, order = np.split(order, [n // 2 if first else n])
        # Where the likelihood is zero almost everywhere, the prior draws are all there is.
        filling = (best if first else rng.permutation(best))[: n - len(own)]
        starts = np.concatenate([filling, scattered[own]])
        jobs.append(partial(fire, target, strategy, starts, own_rng))
        n_plain += int(is_plain[own].sum()) * strategy.climbs_the_posterior
    # Under a limit, the order in which strategies spend it must not be left to chance.
    is_slow = target.model.is_expensive and target.differentiable
    if is_slow and target.budget.max_evaluations is None:
        fired = side_by_side(jobs)
    else:
        fired = [job() for job in jobs]
    return sum(fired, Climbs.none(target.dimension)), n_plain


def fire_with_exclusion(
    target: Target,
    strategies: Sequence[Strategy],
    x: Points,
    log_likelihood: Vector,
    n_starts: int,
    rng: np.random.Generator,
    hessians: Callable[[Points], np.ndarray],
) -> tuple[Climbs, Matrices, np.ndarray]:
    """The paper's Algorithm 2, with its starts in three batched rounds.

    Returns the candidates, their covariances, and which of those needed repair.
    """
    m = target.n_integers
    n_excluded = len(x) // (n_starts * sum(strategy.n_candidates for strategy in strategies))
    excluded, used = np.zeros((2, len(x)), bool)
    candidates = Climbs.none(target.dimension)
    covariances = []
    repaired = []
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
            candidates += new
            covariances.append(covariance)
            repaired.append(needed_repair & found)
    return candidates, np.concatenate(covariances), np.concatenate(repaired)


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
