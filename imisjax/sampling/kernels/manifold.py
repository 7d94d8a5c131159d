"""Hamiltonian moves on the surface of the residuals, which bend with a valley.

A step is RATTLE's (Lelievre, Rousset and Stoltz, 2019), refused unless the step back returns. The
surface's unit is what is tuned. The force leaves out the metric's log determinant, which would
need second derivatives, and Metropolis's test puts it back.

A path is followed with a rough solver where one will do, and a second test at its end makes up the
difference (Liu, 2001; Christen and Fox, 2005).
"""

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels.base import Chains, Kernel, Scene
from imisjax.sampling.kernels.surface import Surface, times

_STEP = 0.35
_N_STEPS = 24
_PERSISTENCE = 0.9
"""Of the momentum. With much more, a chain goes to and fro between two refusals."""
_RETURNED = 0.2
"""A distance in the metric."""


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
        surface = Surface(scene, units)
        h = _STEP * rng.uniform(0.5, 1.2, (n, 1))
        everyone = np.arange(n)
        here = surface.spot(everyone, scene.straightening.straight(chains.x))
        accepted = np.zeros(n)
        error = chains.log_posterior - here.log_posterior
        z = rng.standard_normal(units.shape)
        slack = rng.standard_exponential(n)
        for _ in range(_N_STEPS):
            z = _PERSISTENCE * z + np.sqrt(1 - _PERSISTENCE**2) * rng.standard_normal(z.shape)
            push = h * (z + h / 2 * times(here.whitener, here.force))
            u, solved = surface.project(everyone, here, push)
            rows = np.flatnonzero(solved & np.isfinite(here.energy))
            before = here.at(rows)
            there = surface.spot(rows, u[rows])
            step = h[rows]
            push = (there.u - before.u)[:, m:] / units[rows]
            push += times(there.jacobian.mT, there.r - before.r)
            arriving = times(there.whitener, push / step + step / 2 * there.force)
            gain = before.energy - there.energy + (z[rows] ** 2 - arriving**2).sum(1) / 2

            kept = np.flatnonzero(slack[rows] + gain > 0)
            there = there.at(kept)
            back, solved = surface.project(rows[kept], there, -times(there.whitener, push[kept]))
            miss = (back - before.u[kept])[:, m:] / units[rows[kept]]
            miss = (miss**2).sum(1) + (times(before.jacobian[kept], miss) ** 2).sum(1)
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
