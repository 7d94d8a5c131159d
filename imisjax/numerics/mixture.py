"""The proposal: a mixture over integers and real numbers together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.weights import log_sum

Points = Float[np.ndarray, "n d"]
Vector = Float[np.ndarray, " n"]
Matrices = Float[np.ndarray, "k d d"]

_DEGREES = 3.0
_STRETCH = 3.0
_LIFT = (1 - _STRETCH**-2) / 2
_CHUNK = 4096
_NUMBERS = 2**16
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

    @cached_property
    def inverses(self) -> Matrices:
        return np.linalg.inv(self.factors)

    @cached_property
    def _whitener(self) -> np.ndarray:
        """One matrix that takes a point, with a 1 after it, to every component's own frame."""
        shifts = self.inverses @ self.means[..., None]
        return np.concatenate([self.inverses, -shifts], 2).reshape(self.means.size, -1)

    def whitened(self, x: Points) -> Iterator[Float[np.ndarray, "k d n"]]:
        """The points in each component's frame, in pieces that stay in the processor's cache."""
        columns = np.vstack([x.T, np.ones(len(x))])
        size = max(_NUMBERS // self.means.size, 64)
        for start in range(0, max(len(x), 1), size):
            piece = self._whitener @ columns[:, start : start + size]
            yield piece.reshape(*self.means.shape, piece.shape[1])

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

    def marginal(self, kept: np.ndarray) -> "Mixture":
        """Over the coordinates that are marked, which include the integers. The stretched normals
        are along its own axes."""
        factors = np.stack([cholesky(own[np.ix_(kept, kept)]) for own in self.covariances])
        return replace(self, means=self.means[:, kept], factors=factors)

    def draw(self, n: int, rng: np.random.Generator) -> Points:
        """In random order, so that any leading part is a fair sample."""
        return rng.permutation(self.sample(rng, rng.multinomial(n, self.shares)))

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
        m = self.n_integers
        volumes = np.log(np.einsum("kii->ki", self.factors)[:, m:]).sum(1)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            joint = np.hstack([self._log_standard(z) for z in self.whitened(x)])
            if m and not self.tail:
                joint[(x[:, :m] != self.means[:, None, :m]).any(2)] = -np.inf
            return np.fmax(joint, -np.inf) + (np.log(self.shares) - volumes)[:, None]

    def _sample(self, rng: np.random.Generator, k: int, n: int) -> Points:
        m = self.n_integers
        mean = self.means[k]
        factor = self.factors[k]
        z = rng.standard_normal((n, len(mean)))
        uniform = rng.random(n)
        heavy = uniform < self.tail
        stretched = np.flatnonzero(1 - uniform < self.tail)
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

    def _log_standard(self, z: Float[np.ndarray, "k d n"]) -> Float[np.ndarray, "k n"]:
        m = self.n_integers
        d = z.shape[1] - self.n_integers
        squares = np.square(z[:, m:], out=z[:, m:])
        squared = squares.sum(1)
        core = -0.5 * (squared + d * np.log(2 * np.pi))
        if not self.tail:
            return core

        constant = (
            gammaln((_DEGREES + d) / 2) - gammaln(_DEGREES / 2) - d / 2 * np.log(_DEGREES * np.pi)
        )
        # Single precision is several times quicker, and ample wherever its terms count.
        heavy = constant - (_DEGREES + d) / 2 * np.log(1 + squared / _DEGREES)
        if d:
            lifts = np.minimum(squares, 1e30, dtype=np.float32) * np.float32(_LIFT)
            top = lifts.max(1)
            lifts -= top[:, None]
            total = np.exp(np.maximum(lifts, -60, out=lifts), out=lifts).sum(1)
            plain = (1 - 2 * self.tail) * np.exp(-np.minimum(top, 60))
            # Never above the normal that is stretched along the whole offset, despite rounding.
            core += np.minimum(top, _LIFT * squared)
            core += np.log((plain + self.tail / (_STRETCH * d) * total) / (1 - self.tail))
        for j in range(m):
            sd = self.factors[:, j, j, None]
            distance = abs(z[:, j]) * sd
            spread = np.maximum(sd, NARROWEST_INTEGER)
            core += _log_rounded(distance, spread)
            heavy += np.log(
                _t2_tail((distance - 0.5) / spread) - _t2_tail((distance + 0.5) / spread)
            )
        heavy = heavy + np.log(self.tail)
        core = core + np.log1p(-self.tail)
        gap = np.fmin(abs(heavy - core), 60, dtype=np.float32)
        return np.maximum(heavy, core) + np.log(1 + np.exp(-gap))


def _log_rounded(distance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The log probability that a logistic draw rounds to an integer this far from its centre."""
    near, far = ((distance + half) / (_LOGISTIC_SCALE * sd) for half in (-0.5, 0.5))
    return np.log(-np.expm1(near - far)) - np.logaddexp(0, near) - np.logaddexp(0, -far)


def _t2_tail(u: np.ndarray) -> np.ndarray:
    """P(T > u) for a t with two degrees of freedom, in a form that keeps its digits far out."""
    root = np.sqrt(2 + u**2)
    return 1 / (root * (root + u))
