"""A mixture's components as Student-t's: the start of a bridge, and the frame for its moves."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from imisjax.evaluation.target import Matrices, Points
from imisjax.proposals.mixture import NARROWEST_INTEGER, Mixture, log_rounded, rounded_logistic

_FEWEST_DEGREES = 6.0
"""Beyond that, one degree of freedom for each dimension, which costs a normal about a tenth."""


class Students:
    """Integers are drawn as in `Mixture`, and the real coordinates given them."""

    def __init__(self, mixture: Mixture) -> None:
        self.shares, self.means, self.factors = mixture.shares, mixture.means, mixture.factors
        self.inverses, self.m = np.linalg.inv(mixture.factors), mixture.n_integers
        self.d = d = self.means.shape[1] - self.m
        self.degrees = v = max(_FEWEST_DEGREES, d)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)[:, self.m :]).sum(1)
        constant = gammaln((v + d) / 2) - gammaln(v / 2) - d / 2 * np.log(v * np.pi)
        self._constants = np.log(self.shares + 1e-300) - volumes + constant

    def sample(self, n: int, rng: np.random.Generator) -> Points:
        m, which = self.m, rng.choice(len(self.shares), n, p=self.shares / self.shares.sum())
        z = rng.standard_normal((n, m + self.d))
        z *= np.sqrt(self.degrees / rng.chisquare(self.degrees, (n, 1)))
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
                squared = np.einsum("in,in->n", z[self.m :], z[self.m :])
                joint[k] = -(self.degrees + self.d) / 2 * np.log1p(squared / self.degrees)
                for j, sd in enumerate(np.diag(self.factors[k])[: self.m]):
                    joint[k] += log_rounded(abs(z[j]) * sd, max(sd, NARROWEST_INTEGER))
        return np.fmax(joint, -1e300) + self._constants[:, None]

    def slope(self, x: Points, owned: Float[np.ndarray, "k n"]) -> Points:
        """The gradient of the log density in the real coordinates, given who owns each point."""
        total = np.zeros((len(x), self.d))
        for k, inverse in enumerate(self.inverses):
            rows = np.flatnonzero(owned[k] > 1e-6)
            z = (x[rows] - self.means[k]) @ inverse[self.m :].T
            weight = owned[k, rows] * (self.degrees + self.d) / (self.degrees + (z * z).sum(1))
            total[rows] -= weight[:, None] * (z @ inverse[self.m :, self.m :])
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
