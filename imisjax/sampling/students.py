"""A mixture's components with Student-t tails: a bridge's start, and the frame for its moves."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from imisjax.evaluation.target import Matrices, Points
from imisjax.numerics.mixture import NARROWEST_INTEGER, Mixture, log_rounded, rounded_logistic

DEGREES = 8.0
"""Of each coordinate's t. Long tails tend to run one way at a time, so each has its own; with a
t for all together, the weights of a skewed posterior in 100 dimensions measured far heavier."""
_WIDTH = np.sqrt((DEGREES - 1.5) / DEGREES)
"""The scale at which such a t is nearest to a standard normal."""


class Students:
    """Integers are drawn as in `Mixture`, and the real coordinates given them."""

    def __init__(self, mixture: Mixture) -> None:
        self.shares, self.means, self.m = mixture.shares, mixture.means, mixture.n_integers
        self.d = self.means.shape[1] - self.m
        self.factors = mixture.factors * np.repeat([1, _WIDTH], [self.m, self.d])
        self.inverses, v = np.linalg.inv(self.factors), DEGREES
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)[:, self.m :]).sum(1)
        constant = self.d * (gammaln((v + 1) / 2) - gammaln(v / 2) - np.log(v * np.pi) / 2)
        self._constants = np.log(self.shares + 1e-300) - volumes + constant

    def sample(self, n: int, rng: np.random.Generator) -> Points:
        m, which = self.m, rng.choice(len(self.shares), n, p=self.shares / self.shares.sum())
        z = rng.standard_t(DEGREES, (n, m + self.d))
        integers = np.empty((n, m))
        for j in range(m):
            row = self.factors[which, j]
            centre = self.means[which, j] + (z[:, :j] * row[:, :j]).sum(1)
            integers[:, j] = rounded_logistic(centre, np.maximum(row[:, j], NARROWEST_INTEGER), rng)
            z[:, j] = (integers[:, j] - centre) / row[:, j]
        return np.hstack([integers, (self.means[which] + times(self.factors, which, z))[:, m:]])

    def log_joint(self, x: Points) -> Float[np.ndarray, "k n"]:
        """Each component's share times its density."""
        columns, joint = np.ascontiguousarray(x.T), np.empty((len(self.shares), len(x)))
        with np.errstate(all="ignore"):
            for k, inverse in enumerate(self.inverses):
                z = inverse @ (columns - self.means[k, :, None])
                joint[k] = -(DEGREES + 1) / 2 * np.log((1 + z[self.m :] ** 2 / DEGREES).prod(0))
                for j, sd in enumerate(np.diag(self.factors[k])[: self.m]):
                    joint[k] += log_rounded(abs(z[j]) * sd, max(sd, NARROWEST_INTEGER))
        return np.fmax(joint, -1e300) + self._constants[:, None]

    def slope(self, x: Points, owned: Float[np.ndarray, "k n"]) -> Points:
        """The gradient of the log density in the real coordinates, given who owns each point."""
        total = np.zeros((len(x), self.d))
        for k, inverse in enumerate(self.inverses):
            rows = np.flatnonzero(owned[k] > 1e-6)
            z = (x[rows] - self.means[k]) @ inverse[self.m :].T
            pull = (DEGREES + 1) * z / (DEGREES + z * z)
            total[rows] -= owned[k, rows, None] * (pull @ inverse[self.m :, self.m :])
        return total


def times(matrices: Matrices, which: Int[np.ndarray, " n"], vectors: Points) -> Points:
    """Each vector, multiplied by its own choice of matrix."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    product = np.empty((len(vectors), matrices.shape[1]))
    for k in np.unique(which):
        rows = np.flatnonzero(which == k)
        product[rows] = vectors[rows] @ matrices[k].T
    return product
