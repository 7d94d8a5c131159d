"""The proposal: a mixture over integers and real numbers together."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from imisjax.numerics.weights import log_sum

Points = Float[np.ndarray, "n d"]
Vector = Float[np.ndarray, " n"]
Matrices = Float[np.ndarray, "k d d"]

_DEGREES = 3.0
_STRETCH = 3.0
_CHUNK = 4096
_LOGISTIC_SCALE = np.sqrt(3) / np.pi
NARROWEST_INTEGER = 0.25


@dataclass(frozen=True)
class Mixture:
    """Components that are normal in the middle and Student-t in the tails.

    With probability `tail`, a component draws from a t with three degrees of freedom. As often, it
    draws from a normal stretched along one axis, since a posterior's long tails tend to run one
    way at a time. Otherwise it is a normal: a t alone wastes half its draws in thirty dimensions.

    Integers come first. Each is a rounded draw given those before it, and the real coordinates
    are drawn given all of them, through the same Cholesky factor. So a component can follow a
    ridge along which an integer and a rate trade off. With `tail` zero, as in the paper, a
    component is a normal that holds its integers at their means.
    """

    shares: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k d"]
    factors: Float[np.ndarray, "k d d"]
    n_integers: int
    tail: float

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def covariances(self) -> Float[np.ndarray, "k d d"]:
        return self.factors @ self.factors.mT

    def extended(self, shares: Vector, means: Points, factors: Matrices) -> "Mixture":
        """With more components. The shares are left as they are, and not normalised."""
        return replace(
            self,
            shares=np.concatenate([self.shares, shares]),
            means=np.concatenate([self.means, means]),
            factors=np.concatenate([self.factors, factors]),
        )

    def subset(self, kept: np.ndarray | slice) -> "Mixture":
        shares = self.shares[kept] / self.shares[kept].sum()
        return replace(self, shares=shares, means=self.means[kept], factors=self.factors[kept])

    def sample(self, rng: np.random.Generator, counts: Int[np.ndarray, " k"]) -> Points:
        """`counts[k]` draws from each component in turn."""
        return np.concatenate([self._sample(rng, k, count) for k, count in enumerate(counts)])

    def log_density(self, x: Points) -> Vector:
        total = np.empty(len(x))
        for start in range(0, len(x), _CHUNK):
            total[start : start + _CHUNK] = log_sum(self.log_joint(x[start : start + _CHUNK]))
        return total

    def nearest(self, x: Points) -> Int[np.ndarray, " n"]:
        """The component most likely to have drawn each point."""
        pieces = range(0, len(x), _CHUNK)
        return np.concatenate([self.log_joint(x[i : i + _CHUNK]).argmax(0) for i in pieces])

    def log_joint(self, x: Points) -> Float[np.ndarray, "k n"]:
        """Each component's share times its density. Meant for a few thousand points at a time."""
        columns = np.ascontiguousarray(x.T)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            joint = np.stack([self._log_component(k, columns) for k in range(len(self))])
            return np.where(np.isnan(joint), -np.inf, joint) + np.log(self.shares)[:, None]

    def _sample(self, rng: np.random.Generator, k: int, n: int) -> Points:
        m, mean, factor = self.n_integers, self.means[k], self.factors[k]
        z = rng.standard_normal((n, len(mean)))
        uniform = rng.random(n)
        heavy, stretched = uniform < self.tail, np.flatnonzero(1 - uniform < self.tail)
        if len(mean) > m:
            z[stretched, rng.integers(m, len(mean), len(stretched))] *= _STRETCH
        z[heavy] /= np.sqrt(rng.chisquare(_DEGREES, (heavy.sum(), 1)) / _DEGREES)
        integers = np.tile(mean[:m], (n, 1))
        z[:, :m] = 0
        for j in range(m if self.tail else 0):
            centre = mean[j] + z[:, :j] @ factor[j, :j]
            noise = np.where(heavy, rng.standard_t(2, n), rng.logistic(0, _LOGISTIC_SCALE, n))
            integers[:, j] = np.round(centre + max(factor[j, j], NARROWEST_INTEGER) * noise)
            z[:, j] = (integers[:, j] - centre) / factor[j, j]
        return np.hstack([integers, mean[m:] + z @ factor[m:].T])

    def _log_component(self, k: int, columns: Float[np.ndarray, "d n"]) -> Vector:
        m, factor = self.n_integers, self.factors[k]
        d = len(factor) - m
        offsets = columns - self.means[k, :, None]
        z = np.linalg.inv(factor) @ offsets
        squares = z[m:] ** 2
        squared = squares.sum(0)
        log_volume = np.log(np.diag(factor)[m:]).sum()
        core = -0.5 * (squared + d * np.log(2 * np.pi))
        if not self.tail:
            return np.where((offsets[:m] == 0).all(0), core - log_volume, -np.inf)

        constant = (
            gammaln((_DEGREES + d) / 2) - gammaln(_DEGREES / 2) - d / 2 * np.log(_DEGREES * np.pi)
        )
        heavy = constant - (_DEGREES + d) / 2 * np.log(1 + squared / _DEGREES)
        if d:
            along_one = log_sum(0.5 * (1 - _STRETCH**-2) * squares) - np.log(_STRETCH * d)
            ratio = (1 - 2 * self.tail) * np.exp(-along_one) + self.tail
            core += along_one + np.log(ratio / (1 - self.tail))
        for j in range(m):
            spread = max(factor[j, j], NARROWEST_INTEGER)
            near, far = (abs(z[j]) * factor[j, j] + np.array([[-0.5], [0.5]])) / spread
            core += log_rounded(abs(z[j]) * factor[j, j], spread)
            heavy += np.log(_t2_tail(near) - _t2_tail(far))
        return (
            log_sum(np.stack([heavy + np.log(self.tail), core + np.log1p(-self.tail)])) - log_volume
        )


def rounded_logistic(centre: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.round(rng.logistic(centre, _LOGISTIC_SCALE * sd))


def log_rounded(distance: np.ndarray, sd: float) -> np.ndarray:
    """The log probability that `rounded_logistic` gives an integer this far from its centre."""
    near, far = ((distance + half) / (_LOGISTIC_SCALE * sd) for half in (-0.5, 0.5))
    return np.log(-np.expm1(near - far)) - np.logaddexp(0, near) - np.logaddexp(0, -far)


def _t2_tail(u: np.ndarray) -> np.ndarray:
    """P(T > u) for a t with two degrees of freedom, in a form that keeps its digits far out."""
    root = np.sqrt(2 + u**2)
    return 1 / (root * (root + u))
