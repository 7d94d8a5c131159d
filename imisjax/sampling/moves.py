"""Metropolis moves, shaped by a mixture q, that keep the density base^(1 - power) p^power.

The base is q itself on a bridge, and the prior when tempering. A proposal that is reversible for
q, or for one of its components, is accepted on the ratio of that density to q alone. On a bridge,
with w = p / q, that ratio is w^power.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.likelihood import new_seeds
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.weights import log_sum
from imisjax.sampling.boxes import Boxed
from imisjax.sampling.students import DEGREES, Students, times

_ACCEPTANCE, _ACCEPTANCE_WITH_GRADIENT = 0.3, 0.65
"""Near the known optima of random-walk and Hamiltonian moves."""
_GENTLE = 0.3
_MOST_LEAPS = 8
_TURN = 1.3
"""The angle that a gradient move aims to cover. A right angle would give a normal a fresh draw."""
_WHOLE_DIFFERENCES = 0.2
"""The share of differences taken whole, which is what carries a point to another mode."""


class Kind(IntEnum):
    JUMP = 0
    """To a fresh draw from the mixture."""
    LOCAL = 1
    """Part of the way to a fresh draw from a component that owns the point."""
    DIFFERENCE = 2
    """By a multiple of the difference of two earlier draws (ter Braak and Vrugt, 2008)."""


class Population(NamedTuple):
    x: Points
    log_posterior: Vector
    """For a noisy model, the estimate that the point was accepted with."""
    status: np.ndarray
    log_q: Vector
    log_base: Vector
    owned: Float[np.ndarray, "n k"]
    """Each component's part of q at each point."""
    pull: Points
    """The gradient of log w in the real coordinates; with no columns if there is none."""

    @property
    def log_w(self) -> Vector:
        return self.log_posterior - self.log_q

    def excess(self, power: float) -> Vector:
        return self.log_base + power * (self.log_posterior - self.log_base) - self.log_q

    def at(self, rows: np.ndarray) -> "Population":
        return Population(*(part[rows] for part in self))


class Mover:
    """`archive` must not depend on the points that are moved, if the evidence is to be unbiased."""

    def __init__(
        self,
        target: Target,
        q: Students,
        archive: Points,
        rng: np.random.Generator,
        from_prior: bool = False,
    ) -> None:
        self.target, self.q, self.archive, self.rng = target, q, archive, rng
        self.from_prior = from_prior
        has_walls = isinstance(target.coordinates, Boxed)  # Gradient moves would run into them.
        self.has_gradient = (
            bool(q.d) and not (from_prior or has_walls) and target.has_cheap_gradient
        )

    @property
    def kinds(self) -> list[Kind]:
        """Gradients leave differences nothing to add, except for integers."""
        differences = [Kind.DIFFERENCE] * (self.q.m > 0 or not self.has_gradient)
        return [Kind.LOCAL] * bool(self.q.d) + [Kind.JUMP] + differences

    def first_sizes(self) -> dict[Kind, float]:
        return {Kind.JUMP: 0.0, Kind.LOCAL: 0.6, Kind.DIFFERENCE: self.target.dimension**-0.5}

    def retuned(self, kind: Kind, size: float, accepted: float) -> float:
        aim = _ACCEPTANCE_WITH_GRADIENT if kind == Kind.LOCAL and self.has_gradient else _ACCEPTANCE
        return float(min(size * np.exp(2 * (accepted - aim)), np.pi / 2))

    def evaluate(self, x: Points) -> Population:
        (log_q, owned), pull = self._frame(x), np.empty((len(x), 0))
        if self.has_gradient:
            value, gradient, status = self.target.cheap_gradient(x)
            with np.errstate(all="ignore"):
                pull = gradient[:, self.q.m :] - self.q.slope(x, owned.T)
            return Population(
                x, value, status, log_q, log_q.copy(), owned, np.where(abs(pull) < 1e100, pull, 0)
            )
        assessed = self.target.assess(x, new_seeds(self.rng, len(x)))
        base = assessed.log_prior if self.from_prior else log_q.copy()
        return Population(x, assessed.log_posterior, assessed.status, log_q, base, owned, pull)

    def reframed(self, old: Population) -> Population:
        """A population that was moved under another mixture."""
        log_q, owned = self._frame(old.x)
        return old._replace(log_q=log_q, owned=owned)

    def _frame(self, x: Points) -> tuple[Vector, np.ndarray]:
        joint = self.q.log_joint(x)
        log_q = log_sum(joint)
        return log_q, np.exp(np.maximum(joint - log_q, -100)).T

    def move(
        self, old: Population, kind: Kind, power: float, size: float
    ) -> tuple[Population, float]:
        """Also returns the share of proposals that were accepted."""
        n = len(old.x)
        with np.errstate(all="ignore"):
            if kind == Kind.JUMP:
                new, odds = self.evaluate(self.q.sample(n, self.rng)), np.zeros(n)
            elif kind == Kind.LOCAL:
                new, odds = self._local(old, power, size)
            else:
                new = self.evaluate(self._by_differences(old.x, size))
                odds = new.log_q - old.log_q
            taken = -self.rng.standard_exponential(n) < new.excess(power) - old.excess(power) + odds
        for kept, part in zip(new, old, strict=True):
            kept[~taken] = part[~taken]
        return new, float(taken.mean())

    def _local(self, old: Population, power: float, size: float) -> tuple[Population, Vector]:
        """Rotate toward a fresh draw, in the frame in which one component is a standard normal.

        That is a preconditioned Crank-Nicolson move. With kicks from the gradient of log w between
        rotations, it is Hamiltonian Monte Carlo split about that normal (Shahbaba et al., 2014).
        """
        q, rng, n = self.q, self.rng, len(old.x)
        k = (old.owned.cumsum(1) < rng.random((n, 1))).sum(1).clip(max=len(q.shares) - 1)
        factors = q.factors[:, q.m :, q.m :]
        z = times(q.inverses[:, q.m :], k, old.x - q.means[k])
        # A t is a normal of random width. Draw that width, given the point.
        width = np.sqrt((DEGREES + z * z) / rng.chisquare(DEGREES + 1, z.shape))
        z, momentum = z / width, rng.standard_normal(z.shape)
        angle = np.minimum(size * np.exp(rng.uniform(-0.7, 0.4, (n, 1))), np.pi / 2)
        if not self.has_gradient:  # Where a sheet is far thinner than its component, go gently.
            angle *= np.where(rng.random((n, 1)) < _GENTLE, 10 ** rng.uniform(-1.5, 0, (n, 1)), 1)
        energy, now = (z * z + momentum * momentum).sum(1), old

        def kick(at: Population) -> Points | float:
            return (
                angle / 2 * power * width * times(factors.mT, k, at.pull)
                if self.has_gradient
                else 0.0
            )

        push = kick(now)
        for _ in range(int(np.clip(_TURN / size, 1, _MOST_LEAPS)) if self.has_gradient else 1):
            momentum = momentum + push
            change = z * (np.cos(angle) - 1) + momentum * np.sin(angle)
            z, momentum = z + change, momentum * np.cos(angle) - z * np.sin(angle)
            x = now.x.copy()
            x[:, q.m :] += times(factors, k, width * change)
            push = kick(now := self.evaluate(x))
            momentum += push
        return now, (energy - (z * z + momentum * momentum).sum(1)) / 2

    def _by_differences(self, x: Points, size: float) -> Points:
        rng, (n, d) = self.rng, x.shape
        one, other = self.archive[rng.integers(len(self.archive), size=(2, n))]
        scale = np.where(
            rng.random((n, 1)) < _WHOLE_DIFFERENCES, 1, size * rng.lognormal(0, 1, (n, 1))
        )
        # Half move in all coordinates, and half in about two.
        luck = rng.random((n, d))
        chosen = luck <= np.maximum(rng.choice([1.5 / d, 1], (n, 1)), luck.min(1, keepdims=True))
        step = chosen * scale * (one - other)
        step[:, : self.q.m] = np.round(step[:, : self.q.m])
        return x + step
