"""Teach a network the posterior, mostly from its own draws.

Chains that mix slowly hold too few distinct points to learn a sheet from: a density that is fitted
to them learns where they stand. Fresh draws never run out, and each comes with the posterior's
value. So the network is pulled toward those of its draws that have high weights and away from the
rest, as in noise-contrastive estimation (Gutmann and Hyvarinen, 2012). A few landmarks
in each batch draw it into arms that it has not reached.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from imisjax.climbing.inner import inner_of
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics import threads
from imisjax.numerics.network import Network, Optimisers, cost_of_a_density
from imisjax.numerics.rows import concatenated
from imisjax.numerics.soap import Soap
from imisjax.sampling.flow import Flow, inward, log_volume
from imisjax.sampling.frontier import Frontier
from imisjax.sampling.kernels.base import work_of
from imisjax.sampling.landmarks import Landmarks, View
from imisjax.sampling.whitening import Whitening, cost_of_whitening

_STEPS = 24
"""In an epoch."""
_FRESH = 416
"""The network's own draws in a step."""
_KNOWN = 96
"""Landmarks in a step."""
_PASSES = 1.6
"""Densities that one point of a step costs."""
_DRAWS = (256, 2048)
"""The fewest and the most fresh draws in an epoch."""
_KEPT = 8
"""Epochs that each is used in."""
_FEWEST_EPOCHS = 12
_CEILING = 6.0
"""A draw pulls in proportion to its weight, up to about this many nats above the mean. A lower one
fits the bulk more closely, but what holds chains up is the part that is fitted worst."""
_KNOWN_PULL = 0.15
"""Without it the network shrinks onto the part that it knows best."""
_RATE = 0.02
"""The highest learning rate."""
_WARMING = 50
"""Steps that reach it."""
_COOLING = 2000
"""Steps after which it begins to fall."""
_FEW = 25
"""Dimensions, beyond which the rate falls with their square. Every network is jolted by every
input, and at 113 the full rate undoes more than it learns."""
_LOOKED_AT = 2000
"""Draws of the pool, to decide on whitening."""
_MOST_CORRELATED = 50
"""Dimensions, beyond which slow chains have too few independent draws for a covariance."""
_FRESH_FOR_A_PARENT = 16
"""The frontier then costs about as much as they do."""
_MOST_DIMENSIONS = 200
"""The optimiser's memory grows with the cube, and is 64 MB here."""


class _Examples(NamedTuple):
    """The network's draws, each with its density when it was drawn, and its weight's pull."""

    y: Points
    log_q: Vector
    pull: Vector


def can_train(target: Target) -> bool:
    return target.tuning.flow and not (
        target.noisy or target.n_integers or target.dimension > _MOST_DIMENSIONS
    )


def least_work(target: Target) -> float:
    return _FEWEST_EPOCHS * _epoch(target)[1]


def untrained(target: Target, x: Points, rng: np.random.Generator) -> tuple[Flow, Optimisers]:
    boxed = target.layout.marked("flat")
    if (white := _whitened_if_better(target, x, rng)) is not None:
        x = white
        boxed = boxed & ~inner_of(target).coordinates
    y = inward(x, boxed)
    walls = np.where(boxed, [[0], [1]], [[-np.inf], [np.inf]])
    network = Network.about(y, walls, _loosest_first(y), rng)
    return Flow(network, boxed, white is not None), tuple(map(Soap.like, network.weights))


def _whitened_if_better(target: Target, x: Points, rng: np.random.Generator) -> Points | None:
    """Some of `x`, whitened; unless a normal fits them better as they are. It does where the inner
    coordinates lie round a corner, as when either a scaling or an offset can explain the data."""
    inner = inner_of(target).coordinates
    if not (target.tuning.whitening and inner.any()):
        return None

    def log_width(x: Points, boxed: np.ndarray) -> float:
        covariance = np.atleast_2d(np.cov(inward(x, boxed).T))
        return np.linalg.slogdet(covariance)[1] / 2 - log_volume(x, boxed).mean()

    boxed = target.layout.marked("flat")
    white = Whitening.of(target, x)(target.roughly(x), rng.permutation(x)[:_LOOKED_AT])
    if target.budget.exhausted:
        return None
    if target.dimension > _MOST_CORRELATED:  # Whitening has made the inner ones nearly independent.
        return np.where(inner, rng.permuted(white.y, axis=0), white.y)
    gain = log_width(white.x, boxed) - log_width(white.y, boxed & ~inner) + white.log_volume.mean()
    return white.y if gain > 0 else None


def trained(
    flow: Flow,
    optimisers: Optimisers,
    view: View,
    of_chains: Landmarks,
    work: float,
    rng: np.random.Generator,
    frontier: Frontier | None = None,
) -> tuple[Flow, Optimisers]:
    """After epochs of about this much work. The rate falls to nothing over their later half."""
    target = view.target
    n, each = _epoch(target, flow.is_whitened)
    highest_rate = _RATE * min(_FEW / target.dimension, 1) ** 2
    network = flow.network
    recent = list[_Examples]()
    n_epochs = max(round(work / each), _FEWEST_EPOCHS)
    for epoch in range(n_epochs):
        y = network.place(rng.random((target.dimension, 2, n)))
        log_q = np.nan_to_num(network.log_density(y))
        log_w = view.height(y) - log_q
        if target.budget.exhausted:
            break
        log_w = np.where(np.isfinite(log_w), log_w, -np.inf)
        level = _level(log_w)
        known = of_chains
        if frontier:
            frontier.advance(of_chains, network, level, n // _FRESH_FOR_A_PARENT)
            known = of_chains + frontier.found
        recent = [*recent[1 - _KEPT :], _Examples(y, log_q, _pull(log_w - level))]
        examples = concatenated(recent)
        # The draws that pull hardest are chosen most often, and count for less to make up.
        need = abs(examples.pull - _pull(0)) + _pull(0) / 2
        rows = rng.choice(len(need), (_STEPS, _FRESH), p=need / need.sum())
        old = rng.integers(len(known), size=(_STEPS, _KNOWN))
        y, *own = examples
        given = *(part[rows] for part in own), need.mean() / need[rows], known.height[old] - level
        age = optimisers[0].n_steps + np.arange(1, _STEPS + 1)
        left = 1.02 - (epoch + np.arange(_STEPS) / _STEPS) / n_epochs
        shares = np.min([age / _WARMING, (_COOLING / age) ** 0.5, 2 * left], 0).clip(max=1)
        rates = highest_rate * shares
        points = np.hstack([y[rows], known.y[old]])
        network, optimisers = network.trained(optimisers, points, rates, _pulls, given)
        optimisers = tuple(map(Soap.realigned, optimisers))
        threads.check_stop()
    return replace(flow, network=network), optimisers


def _epoch(target: Target, is_whitened: bool = False) -> tuple[int, float]:
    """The fresh draws in one, which cost about as much as its steps; and all its work."""
    density = cost_of_a_density(target.dimension)
    steps = _STEPS * (_FRESH + _KNOWN) * _PASSES * density
    each = work_of(target, 1) - work_of(target, 0) + 2 * density
    each += cost_of_whitening(target) if is_whitened else 0
    n = int(np.clip(steps / each, *_DRAWS))
    return n, steps + n * each


def _pulls(given: tuple[jax.Array, ...], now: jax.Array) -> jax.Array:
    """A point stops pulling once the network's log density there, `now`, is the posterior's."""
    log_q, pull, counts, of_known = given
    of = partial(_pull, sigmoid=jax.nn.sigmoid)
    fresh = counts * (pull - of(now[:_FRESH] - log_q))
    return jnp.concatenate([fresh, _KNOWN_PULL * (of(of_known - now[_FRESH:]) - _pull(0))])


def _pull(log_w: Any, sigmoid: Callable[[Any], Any] = expit) -> Any:
    return sigmoid(log_w - _CEILING)


def _level(log_w: Vector) -> float:
    """The log of a mean weight that no few draws can sway: the pulls about it balance."""
    log_w = np.maximum(log_w, max(log_w.max(), -1e12) - 1e6)
    return brentq(lambda c: _pull(log_w - c).mean() - _pull(0), log_w.min() - 1, log_w.max() + 1)


def _loosest_first(y: Points) -> np.ndarray:
    """A coordinate that the others fix closely comes after them, where a network can follow it."""
    covariance = np.atleast_2d(np.cov(y.T))
    left = list(range(y.shape[1]))
    order = list[int]()
    while left:
        order.append(left.pop(np.diag(np.linalg.pinv(covariance[np.ix_(left, left)])).argmax()))
    return np.array(order[::-1])
