"""Hamiltonian moves on the surface of the residuals, which bend with a valley.

Let u be the real coordinates, straightened and in some small unit, r the standardised residuals and
J their Jacobian. The surface (u, r(u)) has the metric G = I + J'J, in which a valley is 1 wide
however thin it is. The unit, which is what is tuned, sets how far a step goes along it. A step is
RATTLE's (Lelievre, Rousset and Stoltz, 2019): for a push p it solves

    (u' - u) + J'(r(u') - r(u)) = p

by plain solves, and is refused unless the step back returns. The force leaves out log det G, which
would need second derivatives, and Metropolis's test puts it back.

A path is followed with a rough solver where one will do, and a second test at its end makes up the
difference (Liu, 2001; Christen and Fox, 2005).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from imisjax.evaluation.target import Matrices, Points, Vector
from imisjax.models.capabilities import Linearisation
from imisjax.sampling.kernels.base import Chains, Kernel, Scene

_STEP = 0.35
_N_STEPS = 24
_PERSISTENCE = 0.9
"""Of the momentum. With much more, a chain goes to and fro between two refusals."""
_ITERATIONS = 8
_SOLVED = 0.03
"""A distance in the metric, as the next two are."""
_DIVERGED = 100.0
_RETURNED = 0.2
_STEEPEST = 3e6
"""Beyond this the metric has too few digits left, and other kernels must move the point."""
_ROUGH_COST = 0.6
"""Of a rough solve and the algebra around it, in exact solves."""


class _Spot(NamedTuple):
    u: Points
    """Straightened, but not yet in the chain's unit."""
    log_posterior: Vector
    energy: Vector
    force: Points
    r: np.ndarray
    jacobian: np.ndarray
    whitener: Matrices
    """The inverse of G's Cholesky factor."""

    def at(self, rows: np.ndarray) -> "_Spot":
        return _Spot(*(part[rows] for part in self))


class Manifold(Kernel):
    """Other kernels move a point further for their cost, but only this one carries it along a thin
    arm, which is what takes longest.

    Momentum persists from step to step (Horowitz, 1991), and a refusal reverses it. So does the
    slack in Metropolis's test (Neal, 2020), which lets errors of either sign cancel.
    """

    acceptance = 0.75
    largest = 4.0
    only_at_the_posterior = True
    claim = 0.7

    def __call__(self, scene: Scene, chains: Chains, beta: Vector, size: Vector) -> np.ndarray:
        rng = scene.rng
        n = len(beta)
        m = scene.target.n_integers
        units = (size * rng.lognormal(0, 0.6, n))[:, None] * scene.straight_spread[m:]
        surface = _Surface(scene, units)
        h = _STEP * rng.uniform(0.5, 1.2, (n, 1))
        everyone = np.arange(n)
        here = surface.spot(everyone, scene.straightening.straight(chains.x))
        accepted = np.zeros(n)
        error = chains.log_posterior - here.log_posterior
        z = rng.standard_normal(units.shape)
        slack = rng.standard_exponential(n)
        for _ in range(_N_STEPS):
            z = _PERSISTENCE * z + np.sqrt(1 - _PERSISTENCE**2) * rng.standard_normal(z.shape)
            push = h * (z + h / 2 * _times(here.whitener, here.force))
            u, solved = surface.project(everyone, here, push)
            rows = np.flatnonzero(solved & np.isfinite(here.energy))
            before = here.at(rows)
            there = surface.spot(rows, u[rows])
            step = h[rows]
            push = (there.u - before.u)[:, m:] / units[rows]
            push += _times(there.jacobian.mT, there.r - before.r)
            arriving = _times(there.whitener, push / step + step / 2 * there.force)
            gain = before.energy - there.energy + (z[rows] ** 2 - arriving**2).sum(1) / 2

            kept = np.flatnonzero(slack[rows] + gain > 0)
            there = there.at(kept)
            back, solved = surface.project(rows[kept], there, -_times(there.whitener, push[kept]))
            miss = (back - before.u[kept])[:, m:] / units[rows[kept]]
            miss = (miss**2).sum(1) + (_times(before.jacobian[kept], miss) ** 2).sum(1)
            returned = solved & (miss < _RETURNED**2)
            taken = rows[kept[returned]]
            kept = kept[returned]

            z = -z
            z[taken] = arriving[kept]
            slack[taken] = slack[taken] + gain[kept]
            for part, new in zip(here, there, strict=True):
                part[taken] = new[returned]
            accepted[taken] += 1 / _N_STEPS
        end = scene.evaluate(scene.straightening.scores(here.u))
        gain = end.log_posterior - here.log_posterior - error
        chains.take(end, (accepted > 0) & (-rng.standard_exponential(n) < gain))
        # Chains that no size would move, as where a Jacobian fails, must not shrink the steps.
        return np.full(n, np.median(accepted))


@dataclass(frozen=True)
class _Surface:
    """Its methods take the rows of the chains that their points belong to."""

    scene: Scene
    units: np.ndarray

    def spot(self, rows: np.ndarray, u: Points) -> _Spot:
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
        return _Spot(u, height, energy, force, r, jacobian, np.linalg.inv(root))

    def project(self, rows: np.ndarray, start: _Spot, push: Points) -> tuple[Points, np.ndarray]:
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
        shift = _times(whitener.mT, w)
        u[:, m:] += shift * units
        for _ in range(_ITERATIONS if n else 0):
            r = hasty.residuals(self.scene.straightening.scores(u[left])).standardised
            self._charge(len(left), 1)
            miss = _times(whitener, shift) + _times(pulled, r - start.r[left]) - push[left]
            if step is not None:
                turned = _times(inverse.mT, step)
                ahead = _times(inverse, miss)
                ahead /= (step * (step + ahead)).sum(1, keepdims=True)
                inverse -= ahead[:, :, None] * turned[:, None]
            step = -_times(inverse, miss)
            w = w + step
            shift = _times(whitener.mT, w)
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


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
