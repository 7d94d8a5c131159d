"""Climb the posterior itself, by the best means that the model allows."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from imisjax.climbing.inner import inner_of
from imisjax.climbing.inner_fit import fitted
from imisjax.evaluation.solves import StoredSolves
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.cma import cma
from imisjax.numerics.lbfgs import lbfgs
from imisjax.numerics.newton import newton
from imisjax.numerics.optimum import FAILED, STALLED, UNFINISHED, Optimum

Tether = Callable[[Points, np.ndarray], tuple[np.ndarray, ...]]
"""(points, which start each belongs to) -> a term to add, its gradient and its negative Hessian."""

_MAX_INTEGER_CLIMBS = 24
_LEAST_GAIN = 1e-5
"""In nats, for a climb with no gradient. On a thin, bent ridge L-BFGS foresees only a small part of
the gain that is left, and a climb that stops there would be listed as a mode."""


def climb(
    target: Target,
    starts: Points,
    rng: np.random.Generator,
    *,
    free: Any = True,
    floor: float | None = None,
    radius: float = 1.0,
    max_iterations: int = 150,
    tether: Tether | None = None,
) -> Optimum:
    """Maximise over the continuous coordinates marked `free`, the others held.

    With a `floor`, a start gives up if it cannot come near that height or near the others.
    """
    scale = target.scale * target.continuous * free
    if target.noisy:
        return evolve(target, starts, rng, 0.2 * radius * scale, max_generations=12)
    if not target.has_curvature:
        return quasi_newton(target, starts, scale, floor, 2 * max_iterations, tether)

    def quadratic(x: Points, lanes: np.ndarray) -> Any:
        return _plus(target.curvature(x), tether and tether(x, lanes))

    return newton(
        quadratic,
        starts,
        scale,
        max_iterations=max_iterations,
        radius=radius,
        floor=floor,
    )


def _plus(parts: tuple[np.ndarray, ...], more: Any) -> Any:
    return tuple(a + b for a, b in zip(parts, more, strict=False)) if more else parts


def quasi_newton(
    target: Target,
    starts: Points,
    scale: np.ndarray,
    floor: float | None,
    max_iterations: int,
    tether: Tether | None = None,
) -> Optimum:
    """L-BFGS, on finite differences if the model has no gradient."""

    def differences(x: Points, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = target.log_posterior(x)
        gradient = np.zeros_like(x)
        rows = np.flatnonzero(value > threshold)
        columns = np.flatnonzero(target.continuous)
        steps = (1e-5 if jax.config.values["jax_enable_x64"] else 1e-3) * target.scale[columns]
        nudged = x[rows, None] + np.eye(target.dimension)[columns] * steps[:, None]
        ahead = target.log_posterior(nudged.reshape(-1, target.dimension))
        rises = ahead.reshape(len(rows), len(columns)) - value[rows, None]
        gradient[np.ix_(rows, columns)] = rises / steps
        return value, gradient

    def slope(x: Points, threshold: np.ndarray, lanes: np.ndarray) -> Any:
        more = tether(x, lanes) if tether else None
        if target.differentiable:
            return _plus(target.gradient(x), more)
        return _plus(differences(x, threshold - more[0] if more else threshold), more)

    tolerance = 1e-4 if target.differentiable else _LEAST_GAIN
    return lbfgs(
        slope, starts, scale, max_iterations=max_iterations, tolerance=tolerance, floor=floor
    )


def evolve(
    target: Target,
    starts: Points,
    rng: np.random.Generator,
    scale: np.ndarray,
    *,
    max_generations: int,
    population: int | None = None,
    subsets: np.ndarray | None = None,
) -> Optimum:
    """CMA-ES. On a simulator every point sees the same random numbers."""

    def fitness(x: Points, lanes: np.ndarray) -> np.ndarray:
        return target.assess(x, None, None if subsets is None else subsets[lanes]).log_posterior

    found = cma(
        fitness,
        starts,
        scale[0] if scale.ndim > 1 else scale,
        ~target.continuous,
        rng,
        population=population or 8 + 2 * target.dimension,
        max_generations=max_generations,
        tolerance=0.5 if target.noisy else 0.05,
    )
    if target.noisy:  # The top of a noisy surface is never a smooth maximum.
        found.ended[found.ended != FAILED] = STALLED
    return found


def fill_in(target: Target, x: Points, left_out: np.ndarray, rng: np.random.Generator) -> Points:
    """Maximise the posterior over what a criterion left out, the rest held."""
    free = left_out & target.continuous
    if not free.any():
        return x
    is_simple = inner_of(target).coordinates & target.layout.marked("flat")
    if is_simple[free].all():  # Any other prior is only roughly the normal that the fit takes.
        return _fitted_to_solves(target, x, free)
    return climb(target, x, rng, free=free, max_iterations=12).x


def _fitted_to_solves(target: Target, x: Points, free: np.ndarray) -> Points:
    solves = StoredSolves.at(target, x)
    filled = fitted(solves, x, free)[0]
    rises = solves.log_posterior(filled) > solves.log_posterior(x)
    return np.where(rises[:, None], filled, x)


def with_scalings_fitted(target: Target, x: Points) -> Points:
    """Otherwise the dynamics bend to suit a scaling that is wrong by decades. The noise is left as
    it is, since one that explains everything leaves a climb no slope."""
    if not (len(x) and target.tuning.scalings_first):
        return x
    scalings = inner_of(target).scalings
    return _fitted_to_solves(target, x, scalings) if scalings.any() else x


def polish(
    target: Target, starts: Points, rng: np.random.Generator, floor: float, radius: float = 1.0
) -> Optimum:
    """The top of each start's basin, where neighbouring integers count as one basin."""
    if not len(starts):
        return Optimum.at(starts, np.empty(0))
    found = _climb_distinct(target, starts, rng, floor, radius)
    if target.n_integers:
        _, first, copy_of = np.unique(_cells(target, found.x), True, True, axis=0)
        distinct = found[first]
        ranked = np.argsort(-distinct.value, kind="stable")
        # The best, and an even pick of the rest: a poor integer can hide a good basin.
        half = _MAX_INTEGER_CLIMBS // 2
        chosen = np.concatenate([ranked[:half], ranked[half :: max(1, len(ranked) // half)]])
        distinct.ended[np.setdiff1d(ranked, chosen)] = FAILED
        distinct[chosen] = _step_integers(target, distinct[chosen], rng)
        found = distinct[copy_of]
    return found


def _cells(target: Target, x: Points) -> np.ndarray:
    return np.round(np.nan_to_num(x) / np.where(target.continuous, 1e-5 * target.scale, 1))


def _climb_distinct(
    target: Target, starts: Points, rng: np.random.Generator, floor: float | None, radius: float = 1
) -> Optimum:
    _, first, copy_of = np.unique(_cells(target, starts), True, True, axis=0)
    return climb(target, starts[first], rng, floor=floor, radius=radius)[copy_of]


def _integer_moves(target: Target) -> Points:
    axes = np.eye(target.dimension)[: target.n_integers]
    moves = list(axes)
    if target.n_integers <= 3:  # Diagonals, for integers that trade off against each other.
        moves += [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return np.concatenate([moves, np.negative(moves)])


def _step_integers(target: Target, best: Optimum, rng: np.random.Generator) -> Optimum:
    """A pattern search over the integers, refitting the continuous parameters at each move."""
    moves = _integer_moves(target)
    stride = np.where(np.isfinite(best.value), 1, 0)
    for _ in range(6 if target.noisy else 60):
        if not len(lanes := np.flatnonzero(stride)):
            return best
        trials = best.x[lanes, None] + stride[lanes, None, None] * moves
        trials = trials.reshape(-1, target.dimension)
        if target.noisy:
            tried = Optimum.at(trials, target.log_posterior(trials))
            tried.ended[:] = STALLED
        else:
            tried = _climb_distinct(target, trials, rng, -np.inf)
        winner = tried.value.reshape(len(lanes), -1).argmax(1) + len(moves) * np.arange(len(lanes))
        up = tried.value[winner] > best.value[lanes] + 1e-6
        best[lanes[up]] = tried[winner[up]]
        stride[lanes] = np.where(
            up, 2 * stride[lanes], np.maximum(stride[lanes] // 4, stride[lanes] > 1)
        )
    best.ended[stride > 0] = UNFINISHED
    return best
