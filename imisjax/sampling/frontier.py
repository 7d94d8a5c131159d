"""New landmarks along a posterior's thin sheets, from where the flow covers them least.

Chains cross a sheet by diffusion, so a flow that knows only their paths learns those by heart and
covers nothing between them. Landmarks need keep no distribution. So their steps can be long, need
no way back, share one Jacobian, and always set out from where the weights are highest, as IMIS
adds its components.
"""

import numpy as np

from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.network import Network
from imisjax.sampling.kernels import Scene
from imisjax.sampling.kernels.surface import Spot, Surface, times
from imisjax.sampling.landmarks import Landmarks, View

_CHILDREN = 4
"""Of each parent."""
_STEP = 0.9
"""In the surface's metric: about three times a chain's."""
_ITERATIONS = 5
"""Toward the surface. A child that falls short may still lie high enough."""
_STRONGEST = 8.0
"""Force, in the metric."""
_CHOICE = 4
"""Older landmarks that compete to be each parent, beside the newest."""
_UNCOVERED = 40.0
"""The log weight beyond which all landmarks are alike."""
_GREED = 1 / 3
"""The power of its weight by which a parent is chosen."""
_N_TYPICAL = 100
_MOST_KEPT = 30_000


class Frontier:
    """`size` is the manifold kernel's, and `found` are those of earlier rounds."""

    def __init__(self, scene: Scene, view: View, size: float, found: Landmarks) -> None:
        self._scene = scene
        self._view = view
        self._unit = size * scene.straight_spread
        self.found = found
        typical = self._spots(scene.rng.permutation(scene.pool)[:_N_TYPICAL])
        masses = self._log_masses(typical.u, typical.log_posterior, typical)
        masses = masses[np.isfinite(typical.energy)]
        self._floor = np.quantile(masses, 0.25) if len(masses) else np.inf

    def advance(self, of_chains: Landmarks, network: Network, level: float, n: int) -> None:
        """Adds the children of `n` parents. `level` is the log of the network's mean weight.

        One with less mass about it than the chains have is the less likely to be kept.
        """
        rng = self._scene.rng
        if len(self.found) > 2 * _MOST_KEPT:
            self.found = self.kept()
        parents = self._spots(self._least_covered(of_chains + self.found, network, level, n))
        parents = parents.at(np.flatnonzero(np.isfinite(parents.energy)).repeat(_CHILDREN))
        force = times(parents.whitener, parents.force)
        force /= np.maximum(np.linalg.norm(force, axis=1, keepdims=True) / _STRONGEST, 1)
        # This much of the force keeps a normal's spread across the sheet.
        push = _STEP * rng.standard_normal(force.shape) + (1 - np.sqrt(1 - _STEP**2)) * force
        u = self._surface(len(push)).project(np.arange(len(push)), parents, push)[0]
        children = self._view.at(self._scene.straightening.scores(u))
        lack = self._floor - self._log_masses(u, children.log_posterior, parents)
        self.found += children[lack < 2 * rng.standard_exponential(len(lack))]

    def kept(self) -> Landmarks:
        return self.found[self._scene.rng.permutation(len(self.found))[:_MOST_KEPT]]

    def _least_covered(self, known: Landmarks, network: Network, level: float, n: int) -> Points:
        rng = self._scene.rng
        rivals = known[rng.integers(len(known), size=_CHOICE * n)] + known[-2 * _CHILDREN * n :]
        log_w = np.minimum(rivals.height - network.log_density(rivals.y) - level, _UNCOVERED)
        return rivals.x[np.argsort(-_GREED * log_w - rng.gumbel(size=len(log_w)))[:n]]

    def _surface(self, n: int) -> Surface:
        return Surface(self._scene, np.tile(self._unit, (n, 1)), _ITERATIONS)

    def _spots(self, x: Points) -> Spot:
        return self._surface(len(x)).spot(np.arange(len(x)), self._scene.straightening.straight(x))

    def _log_masses(self, u: Points, log_posterior: Vector, near: Spot) -> Vector:
        """Within a step of each point, by Laplace's approximation."""
        straightening = self._scene.straightening
        slopes = straightening.slopes(u, straightening.scores(u))[0]
        widths = np.einsum("nii->ni", near.whitener)
        return log_posterior + np.log(slopes).sum(1) + np.log(widths).sum(1)
