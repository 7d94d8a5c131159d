"""Teach a network the posterior, mostly from its own draws.

Chains that mix slowly hold too few distinct points to learn a sheet from: a density that is fitted
to them learns where they stand. Fresh draws never run out, and each comes with the posterior's
value. So the network is pulled toward those of its draws that have high weights and away from the
rest, as in noise-contrastive estimation (Gutmann and Hyvarinen, 2012). A few of the chains' points
in each batch draw it into arms that it has not reached.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics import threads
from imisjax.numerics.network import Network
from imisjax.numerics.soap import Soap
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.bent import Bent, inward, log_volume, outward
from imisjax.sampling.tempering import Pool

_STEPS, _BATCH, _FROM_CHAINS = 24, 512, 32
"""Steps in a lesson, points in a step, and how many of those are the chains'."""
_PASSES = 2.5
"""Densities that one point of a step costs."""
_DRAWS, _KEPT = (256, 2048), 8
"""The fewest and the most fresh draws in a lesson, and the lessons that each is used in."""
_CEILING = 3.0
"""A draw pulls in proportion to its weight, up to about this many nats above the mean."""
_CHAINS_PULL = 0.15
_RATE, _WARMING, _COOLING = 0.02, 50, 2000
"""The highest rate, the steps that reach it, and those after which it begins to fall."""
_MEMORY, _WIDENED, _WIDER, _CYCLE = 0.0, 0.0, 2.5, 1


@dataclass(frozen=True)
class Pupil:
    bent: Bent
    optimisers: tuple[Soap, ...]

    @classmethod
    def new(cls, target: Target, x: Points, rng: np.random.Generator) -> "Pupil":
        boxed = target.layout.marked("flat")
        y = inward(x, boxed)
        walls = np.where(boxed, [[0], [1]], [[-np.inf], [np.inf]])
        network = Network.about(y, walls, _loosest_first(y), rng)
        return cls(Bent(network, boxed), tuple(Soap.like(own) for own in network.weights))


def lesson_work(target: Target, bent: Bent) -> tuple[int, float]:
    """The fresh draws in a lesson, which cost about as much as its steps; and all its work."""
    steps = _STEPS * _BATCH * _PASSES * bent.network.cost
    each = work_of(target, 1) - work_of(target, 0) + 2 * bent.network.cost
    n = int(np.clip(steps / each, *_DRAWS))
    return n, steps + n * each


def taught(
    pupil: Pupil, target: Target, pool: Pool, work: float, rng: np.random.Generator
) -> Pupil:
    """After lessons of about this much work."""
    n, each = lesson_work(target, pupil.bent)
    bent, optimisers, kept = pupil.bent, pupil.optimisers, list[tuple[np.ndarray, ...]]()
    known = inward(pool.x, bent.boxed), pool.log_posterior - log_volume(pool.x, bent.boxed)
    network = bent.network
    n_lessons = max(round(work / each), 1)
    for lesson in range(n_lessons):
        u, e = rng.random((target.dimension, 2, n)), _WIDENED / target.dimension
        z = rng.logistic(size=u[:, 1].shape) * np.where(rng.random(u[:, 1].shape) < e, _WIDER, 1)
        u[:, 1] = expit(z)
        extra = np.log(1 - e + e / _WIDER * (np.cosh(z / 2) / np.cosh(z / 2 / _WIDER)) ** 2).sum(0)
        y = bent.network.place(u)
        x, log_q = outward(y, bent.boxed), bent.network.log_density(y) + extra
        log_w = target.log_posterior(x) - log_volume(x, bent.boxed) - log_q
        if target.budget.exhausted:
            break
        log_w = np.where(np.isfinite(log_w), log_w, -np.inf)
        level = _level(log_w, _pull(-extra).mean())
        kept = [*kept[1 - _KEPT :], (y, _pull(log_w - level), np.nan_to_num(log_q))]
        y, pull, log_q = map(np.concatenate, zip(*kept, strict=True))
        # The draws that pull hardest are chosen most often, and count for less to make up.
        need = abs(pull - _pull(0)) + _pull(0) / 2
        chosen = rng.choice(len(y), (_STEPS, _BATCH - _FROM_CHAINS), p=need / need.sum())
        for i, (rows, old) in enumerate(zip(chosen, rng.integers(len(pool.x), size=(_STEPS, _FROM_CHAINS)))):

            def pulls(now: Vector) -> Vector:
                fresh = (pull[rows] - _pull(now[: len(rows)] - log_q[rows])) / need[rows]
                chains = _pull(known[1][old] - now[len(rows) :] - level) - _pull(0)
                return np.r_[need.mean() * fresh, _CHAINS_PULL * chains]

            gradients = network.pulled_back(np.r_[y[rows], known[0][old]], pulls)
            optimisers = tuple(map(Soap.told, optimisers, gradients))
            age = optimisers[0].n_steps
            rate = _RATE * min(age / _WARMING, 1, (_COOLING / age) ** 0.5, 1 if not _CYCLE else 2*(1.02 - (lesson + i/_STEPS) / n_lessons))
            network = network.stepped(tuple(own.step(rate) for own in optimisers))
            if i % 4 == 3:
                bent = replace(bent, network=bent.network.stepped(tuple((1 - _MEMORY) * (a - b) for a, b in zip(network.weights, bent.network.weights))))
        optimisers = tuple(map(Soap.realigned, optimisers))
        threads.check_stop()
    return Pupil(bent, optimisers)


def _pull(log_w: Vector | float) -> Vector:
    return expit(np.subtract(log_w, _CEILING))


def _level(log_w: Vector, goal) -> float:
    """The log of a mean weight that no few draws can sway: the pulls about it balance."""
    log_w = np.maximum(log_w, max(log_w.max(), -1e12) - 1e6)
    return brentq(lambda c: _pull(log_w - c).mean() - goal, log_w.min() - 5, log_w.max() + 5)


def _loosest_first(y: Points) -> np.ndarray:
    """A coordinate that the others fix closely comes after them, where a network can follow it."""
    covariance, left, order = np.atleast_2d(np.cov(y.T)), list(range(y.shape[1])), list[int]()
    while left:
        order.append(left.pop(np.diag(np.linalg.pinv(covariance[np.ix_(left, left)])).argmax()))
    return np.array(order[::-1])
