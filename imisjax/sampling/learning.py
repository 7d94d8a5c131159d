"""Teach a network the posterior, mostly from its own draws.

Chains that mix slowly hold too few distinct points to learn a sheet from: a density that is fitted
to them learns where they stand. Fresh draws never run out, and each comes with the posterior's
value. So the network is pulled toward those of its draws that have high weights and away from the
rest, as in noise-contrastive estimation (Gutmann and Hyvarinen, 2012). A few of the chains' points
in each batch draw it into arms that it has not reached.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics import threads
from imisjax.numerics.network import Network, cost_of_a_density
from imisjax.numerics.soap import Soap
from imisjax.sampling.bent import Bent, inward, log_volume, outward
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.tempering import Pool

_STEPS, _FRESH, _FROM_CHAINS = 24, 480, 32
"""Steps in a lesson; and in each step, the network's own draws and the chains' points."""
_PASSES = 2.5
"""Densities that one point of a step costs."""
_DRAWS, _KEPT = (256, 2048), 8
"""The fewest and the most fresh draws in a lesson, and the lessons that each is used in."""
_FEWEST_LESSONS = 12
_CEILING = 3.0
"""A draw pulls in proportion to its weight, up to about this many nats above the mean."""
_CHAINS_PULL = 0.15
"""Without it the network shrinks onto the part that it knows best."""
_RATE, _WARMING, _COOLING = 0.02, 50, 2000
"""The highest rate, the steps that reach it, and those after which it begins to fall."""
_MOST_DIMENSIONS = 100
"""The optimiser's memory grows with the cube."""

Optimisers = tuple[Soap, ...]


class _Examples(NamedTuple):
    """The network's draws, each with its density when it was drawn, and its weight's pull."""

    y: Points
    log_q: Vector
    pull: Vector


def can_learn(target: Target) -> bool:
    return not (target.noisy or target.n_integers or target.dimension > _MOST_DIMENSIONS)


def least_work(target: Target) -> float:
    return _FEWEST_LESSONS * _lesson(target)[1]


def untaught(target: Target, x: Points, rng: np.random.Generator) -> tuple[Bent, Optimisers]:
    boxed = target.layout.marked("flat")
    y, walls = inward(x, boxed), np.where(boxed, [[0], [1]], [[-np.inf], [np.inf]])
    network = Network.about(y, walls, _loosest_first(y), rng)
    return Bent(network, boxed), tuple(map(Soap.like, network.weights))


def taught(
    bent: Bent,
    optimisers: Optimisers,
    target: Target,
    pool: Pool,
    work: float,
    rng: np.random.Generator,
) -> tuple[Bent, Optimisers]:
    """After lessons of about this much work. The rate falls to nothing over their later half."""
    (n, each), network, boxed, recent = _lesson(target), bent.network, bent.boxed, list[_Examples]()
    known, height = inward(pool.x, boxed), pool.log_posterior - log_volume(pool.x, boxed)
    n_lessons = max(round(work / each), _FEWEST_LESSONS)
    for lesson in range(n_lessons):
        y = network.place(rng.random((target.dimension, 2, n)))
        x, log_q = outward(y, boxed), np.nan_to_num(network.log_density(y))
        log_w = target.log_posterior(x) - log_volume(x, boxed) - log_q
        if target.budget.exhausted:
            break
        log_w = np.where(np.isfinite(log_w), log_w, -np.inf)
        level = _level(log_w)
        recent = [*recent[1 - _KEPT :], _Examples(y, log_q, _pull(log_w - level))]
        examples = _Examples(*map(np.concatenate, zip(*recent, strict=True)))
        # The draws that pull hardest are chosen most often, and count for less to make up.
        need = abs(examples.pull - _pull(0)) + _pull(0) / 2
        for step, rows in enumerate(rng.choice(len(need), (_STEPS, _FRESH), p=need / need.sum())):
            batch = _Examples(*(part[rows] for part in examples))
            old = rng.integers(len(known), size=_FROM_CHAINS)
            pulls = partial(_pulls, batch, need.mean() / need[rows], height[old] - level)
            gradients = network.pulled_back(np.r_[batch.y, known[old]], pulls)
            optimisers = tuple(map(Soap.told, optimisers, gradients))
            age, left = optimisers[0].n_steps, 1.02 - (lesson + step / _STEPS) / n_lessons
            rate = _RATE * min(age / _WARMING, 1, (_COOLING / age) ** 0.5, 2 * left)
            network = network.stepped(tuple(own.step(rate) for own in optimisers))
        optimisers = tuple(map(Soap.realigned, optimisers))
        threads.check_stop()
    return replace(bent, network=network), optimisers


def _lesson(target: Target) -> tuple[int, float]:
    """The fresh draws in one, which cost about as much as its steps; and all its work."""
    density = cost_of_a_density(target.dimension)
    steps = _STEPS * (_FRESH + _FROM_CHAINS) * _PASSES * density
    each = work_of(target, 1) - work_of(target, 0) + 2 * density
    n = int(np.clip(steps / each, *_DRAWS))
    return n, steps + n * each


def _pulls(batch: _Examples, counts: Vector, of_chains: Vector, now: Vector) -> Vector:
    """A point stops pulling once the network's log density there, `now`, is the posterior's."""
    fresh = counts * (batch.pull - _pull(now[:_FRESH] - batch.log_q))
    return np.r_[fresh, _CHAINS_PULL * (_pull(of_chains - now[_FRESH:]) - _pull(0))]


def _pull(log_w: Vector | float) -> Vector:
    return expit(np.subtract(log_w, _CEILING))


def _level(log_w: Vector) -> float:
    """The log of a mean weight that no few draws can sway: the pulls about it balance."""
    log_w = np.maximum(log_w, max(log_w.max(), -1e12) - 1e6)
    return brentq(lambda c: _pull(log_w - c).mean() - _pull(0), log_w.min() - 1, log_w.max() + 1)


def _loosest_first(y: Points) -> np.ndarray:
    """A coordinate that the others fix closely comes after them, where a network can follow it."""
    covariance, left, order = np.atleast_2d(np.cov(y.T)), list(range(y.shape[1])), list[int]()
    while left:
        order.append(left.pop(np.diag(np.linalg.pinv(covariance[np.ix_(left, left)])).argmax()))
    return np.array(order[::-1])
