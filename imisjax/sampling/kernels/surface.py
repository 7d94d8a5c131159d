"""The surface of the residuals, which bends with a valley.

Let u be the real coordinates, straightened and in some small unit, r the standardised residuals and
J their Jacobian. The surface (u, r(u)) has the metric G = I + J'J, in which a valley is 1 wide
however thin it is. The unit sets how far a step goes along it. For a push p, a step solves

    (u' - u) + J'(r(u') - r(u)) = p

by plain solves.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from imisjax.evaluation.target import Matrices, Points, Vector
from imisjax.models.capabilities import Linearisation
from imisjax.sampling.kernels.base import Scene

_SOLVED = 0.03
"""A distance in the metric, as the next is."""
_DIVERGED = 100.0
_STEEPEST = 3e6
"""Beyond this the metric has too few digits left, and other kernels must move the point."""
_ROUGH_COST = 0.6
"""Of a rough solve and the algebra around it, in exact solves."""


class Spot(NamedTuple):
    u: Points
    """Straightened, but not yet in the chain's unit."""
    log_posterior: Vector
    energy: Vector
    force: Points
    r: np.ndarray
    jacobian: np.ndarray
    whitener: Matrices
    """The inverse of G's Cholesky factor."""

    def at(self, rows: np.ndarray) -> "Spot":
        return Spot(*(part[rows] for part in self))


@dataclass(frozen=True)
class Surface:
    """Its methods take the rows of the chains that their points belong to."""

    scene: Scene
    units: np.ndarray
    n_iterations: int = 8

    def spot(self, rows: np.ndarray, u: Points) -> Spot:
        target = self.scene.rough
        m = target.n_integers
        assert target.least_squares
        x = self.scene.straightening.scores(u)
        value, force, r, jacobian = target.run(target.least_squares.linearisation, x, _standardised)
        self._charge(len(x), 1 + target.dimension / 2)
        height = np.where(np.isfinite(value), value, -np.inf)

        slopes, force_of_the_volume = self.scene.straightening.slopes(u, x)
        force = (force * slopes + force_of_the_volume)[:, m:] * self.units[rows]
        jacobian = jacobian[..., m:] * (slopes[:, m:] * self.units[rows])[:, None]
        usable = np.isfinite(height + force.sum(1)) & (abs(jacobian).max((1, 2)) < _STEEPEST)
        force[~usable] = 0
        r[~usable] = 0
        jacobian[~usable] = 0
        metric = jacobian.mT @ jacobian
        metric += np.eye(force.shape[1]) * (1 + 1e-14 * np.einsum("nii->n", metric))[:, None, None]
        root = np.linalg.cholesky(metric)
        log_volume = np.log(np.einsum("nii->ni", root)).sum(1) - np.log(slopes).sum(1)
        energy = np.where(usable, log_volume - height, np.inf)
        return Spot(u, height, energy, force, r, jacobian, np.linalg.inv(root))

    def project(self, rows: np.ndarray, start: Spot, push: Points) -> tuple[Points, np.ndarray]:
        """Where a whitened push leads, by Broyden's method; and whether that converged."""
        target = self.scene.rough
        m = target.n_integers
        hasty = replace(target, step_limit=min(1, target.n_step_limits - 1))
        n, d = push.shape
        u = start.u.copy()
        solved = np.zeros(n, bool)
        units = self.units[rows]
        left = np.arange(n)
        whitener = start.whitener
        pulled = start.whitener @ start.jacobian.mT
        w = push
        inverse = np.tile(np.eye(d), (n, 1, 1))
        step = None
        shift = times(whitener.mT, w)
        u[:, m:] += shift * units
        for _ in range(self.n_iterations if n else 0):
            r = hasty.residuals(self.scene.straightening.scores(u[left])).standardised
            self._charge(len(left), 1)
            miss = times(whitener, shift) + times(pulled, r - start.r[left]) - push[left]
            if step is not None:
                turned = times(inverse.mT, step)
                ahead = times(inverse, miss)
                ahead /= (step * (step + ahead)).sum(1, keepdims=True)
                inverse -= ahead[:, :, None] * turned[:, None]
            step = -times(inverse, miss)
            w = w + step
            shift = times(whitener.mT, w)
            u[left, m:] = start.u[left, m:] + shift * units[left]
            distance = np.linalg.norm(miss, axis=1)
            solved[left[distance < _SOLVED]] = True
            if not (going := (distance >= _SOLVED) & (distance < _DIVERGED)).any():
                break
            if not going.all():
                left, whitener, pulled, w, shift, inverse, step = (
                    part[going] for part in (left, whitener, pulled, w, shift, inverse, step)
                )
        return u, solved

    def _charge(self, n: int, passes: float) -> None:
        self.scene.charge(n, passes * (_ROUGH_COST if self.scene.rough.is_rough else 1))


def _standardised(at: Linearisation) -> tuple[np.ndarray, ...]:
    r = at.residuals.standardised
    jacobian = at.miss_jacobian * np.exp(-at.residuals.log_spread)[..., None]
    return *at.slope, r, jacobian - r[..., None] * at.log_spread_jacobian


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
