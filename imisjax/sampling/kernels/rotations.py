"""Turns toward a fresh draw, in the frame in which one component is a standard normal.

A turn alone is a preconditioned Crank-Nicolson move (Cotter and others, 2013). With kicks from the
gradient between turns, it is Hamiltonian Monte Carlo split about that normal (Shahbaba and others,
2014). The normal has a random width, which makes it a t, so that far points can come back.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from imisjax.evaluation.target import Matrices, Points, Vector
from imisjax.numerics.mixture import Mixture
from imisjax.sampling.kernels.base import GRADIENT, Chains, Kernel, Scene

_DEGREES = 4.0
_TURN = 1.3
"""The angle that a trajectory aims to cover. A right angle would give a normal a fresh draw."""
_MOST_LEAPS = 8
_GATHERED = 2**18
"""Entries up to which a copy of its matrix for each chain is quicker than a loop over matrices."""


class _Frame:
    """Each chain's real coordinates `z` in its own component. Integers are held."""

    def __init__(self, mixture: Mixture, k: np.ndarray, x: Points, rng: np.random.Generator):
        self.m = mixture.n_integers
        self.y = x.copy()
        factors = mixture.factors[:, self.m :, self.m :]
        self.spread = _times(factors, k)
        self.gather = _times(factors.mT, k)
        self.z = _times(mixture.inverses[:, self.m :], k)(self.y - mixture.means[k])
        self.degrees = _DEGREES + self.z.shape[1]
        self.width = np.sqrt(self._reach() / rng.chisquare(self.degrees, (len(x), 1)))
        self.momentum = self.width * rng.standard_normal(self.z.shape)

    def _reach(self) -> np.ndarray:
        return _DEGREES + (self.z**2).sum(1, keepdims=True)

    def turn(self, angle: np.ndarray) -> Points:
        change = self.z * (np.cos(angle) - 1) + self.momentum * np.sin(angle)
        self.momentum = self.momentum * np.cos(angle) - self.z * np.sin(angle)
        self.z = self.z + change
        self.y[:, self.m :] += self.spread(change)
        return self.y.copy()

    def force(self, x: Points, gradient: Points) -> Points:
        """The gradient of the log of the posterior over the t."""
        slope = self.gather(gradient[:, self.m :])
        force = self.width**2 * (slope + self.degrees * self.z / self._reach())
        return np.where(abs(force) < 1e100, force, 0)

    def log_extra(self, x: Points) -> Vector:
        """The density of width and momentum given the point, and the volume, up to a constant."""
        energy = (self.z**2 + self.momentum**2).sum(1) / (2 * self.width[:, 0] ** 2)
        return self.degrees / 2 * np.log(self._reach()[:, 0]) - energy


class CrankNicolson(Kernel):
    """In a component that is drawn by its part of the reference at the point."""

    largest = 0.8
    """Swaps bring fresh draws already. It is the short turns that go beyond a component's end."""
    jitter: ClassVar[float] = 1.0

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        k = chains.components(scene.rng)
        rows = np.arange(len(beta))
        frame = _Frame(scene.reference.mixture, k, chains.x, scene.rng)
        before = frame.log_extra(chains.x) + chains.log_owned[rows, k]
        new = self._travel(scene, frame, chains, beta, size)
        after = frame.log_extra(new.x) + new.log_owned[rows, k]
        return scene.accept(chains, new, beta, after - before)

    def _angles(self, size: Vector, rng: np.random.Generator) -> np.ndarray:
        return np.minimum(size * rng.lognormal(0, self.jitter, len(size)), np.pi / 2)[:, None]

    def _travel(
        self, scene: Scene, frame: _Frame, chains: Chains, beta: Vector, size: Vector
    ) -> Chains:
        return scene.evaluate(frame.turn(self._angles(size, scene.rng)))


class Hamiltonian(CrankNicolson):
    """A few leaps within a component."""

    acceptance = 0.6
    jitter = 0.4

    def _travel(
        self, scene: Scene, frame: _Frame, chains: Chains, beta: Vector, size: Vector
    ) -> Chains:
        angle = self._angles(size, scene.rng)
        x = chains.x
        n_leaps = int(np.clip(_TURN / size.min() * scene.rng.uniform(0.5, 1.2), 1, _MOST_LEAPS))
        for leap in range(n_leaps + 1):
            x = frame.turn(angle) if leap else x
            value, gradient = scene.target.cheap_gradient(x)
            scene.charge(len(x), GRADIENT)
            share = 1 if 0 < leap < n_leaps else 0.5
            frame.momentum += share * angle * beta[:, None] * frame.force(x, gradient)
        return scene.place(x, value)


def _times(matrices: Matrices, k: np.ndarray) -> Callable[[Points], Points]:
    """A function that multiplies each row by its own choice of matrix."""
    if len(matrices) == 1:
        return lambda rows: rows @ matrices[0].T
    if len(k) * matrices[0].size < _GATHERED:
        own = matrices[k]
        return lambda rows: (own @ rows[..., None])[..., 0]
    groups = [(matrices[j].T, np.flatnonzero(k == j)) for j in np.unique(k)]

    def times(rows: Points) -> Points:
        product = np.empty((len(rows), matrices.shape[1]))
        for matrix, group in groups:
            product[group] = rows[group] @ matrix
        return product

    return times
