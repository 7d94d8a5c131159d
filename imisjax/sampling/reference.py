"""The distribution that tempering starts from: a mixture, and where that is poor a network too.

A parameter that is uniform on some scale has normal scores as its coordinate. Those make a flat
direction easy, but they bend a sheet that is flat between the prior's walls, such as one along
which a product of rates is constant. So the mixture may take such a parameter in either form.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.network import cost_of_a_density
from imisjax.numerics.weights import log_sum
from imisjax.sampling.fitting import fit_to_sample
from imisjax.sampling.flow import Flow, inward, log_volume, outward

_TAIL = 0.08
"""The share of each component's heavy tails."""
_FLOW_SHARE = 0.9
_TRIAL = 3000
"""Draws that each choice of coordinates is fitted to, before one is chosen."""
_HALF_THE_PRIOR = 0.6
"""The spread in normal scores, above which a parameter is hardly constrained."""


@dataclass(frozen=True)
class Reference:
    mixture: Mixture
    boxed: np.ndarray
    """The coordinates that the mixture takes as shares of the way from wall to wall."""
    flow: Flow | None = None

    @classmethod
    def of(cls, mixture: Mixture) -> "Reference":
        return cls(replace(mixture, tail=_TAIL), np.zeros(mixture.means.shape[1], bool))

    @classmethod
    def normal(cls, x: Points, target: Target) -> "Reference":
        covariance = np.atleast_2d(np.cov(x.T)) + np.diag((1e-9 * target.scale) ** 2)
        shape = x.mean(0)[None], cholesky(covariance)[None]
        return cls.of(Mixture(np.ones(1), *shape, target.n_integers, _TAIL))

    @property
    def flow_cost(self) -> float:
        """Of one density or draw."""
        return cost_of_a_density(len(self.boxed)) if self.flow else 0.0

    def inward(self, x: Points) -> Points:
        return inward(x, self.boxed)

    def outward(self, y: Points) -> Points:
        return outward(y, self.boxed)

    def log_volume(self, x: Points) -> Vector:
        return log_volume(x, self.boxed)

    def slope_inward(self, x: Points, gradient: Points) -> Points:
        """The gradient of a log density, as it is in the mixture's coordinates."""
        if not self.boxed.any():
            return gradient
        return np.where(self.boxed, (gradient + x) / _normal(x), gradient)

    def offsets(self, x: Points, k: np.ndarray) -> Points:
        """Each point in the frame where its component `k` is a standard normal."""
        centred = self.inward(x) - self.mixture.means[k]
        return (self.mixture.inverses[k] @ centred[..., None])[..., 0]

    def offset_slopes(self, x: Points, k: np.ndarray) -> Float[np.ndarray, "n d d"]:
        return self.mixture.inverses[k] * np.where(self.boxed, _normal(x), 1)[:, None]

    def log_joint(self, x: Points) -> Float[np.ndarray, "k n"]:
        return self.mixture.log_joint(self.inward(x)) + self.log_volume(x)

    def log_densities(self, x: Points) -> tuple[Vector, Vector, Float[np.ndarray, "k n"]]:
        """The whole's, the network's, and each component's part of the mixture's."""
        mixed = log_sum(joint := self.log_joint(x))
        if self.flow is None:
            return mixed, mixed, joint - mixed
        flow = self.flow.log_density(x)
        return (
            np.logaddexp(mixed + np.log1p(-_FLOW_SHARE), flow + np.log(_FLOW_SHARE)),
            flow,
            joint - mixed,
        )

    def log_density(self, x: Points) -> Vector:
        return self.log_densities(x)[0]

    def draw(self, n: int, rng: np.random.Generator) -> Points:
        flow = (
            self.flow.draw(rng.binomial(n, _FLOW_SHARE), rng)
            if self.flow
            else self.mixture.means[:0]
        )
        counts = rng.multinomial(n - len(flow), self.mixture.shares)
        return rng.permutation(np.r_[flow, self.outward(self.mixture.sample(rng, counts))])

    def with_boxed(self, boxed: np.ndarray) -> "Reference":
        """The mixture alone, with each component carried over by the slopes at its mean."""
        means = self.mixture.means
        x = self.outward(np.where(self.boxed, np.clip(means, 1e-4, 1 - 1e-4), means))
        slopes = _normal(np.clip(x, -4, 4)) ** (boxed.astype(int) - self.boxed)
        moved = np.where(boxed == self.boxed, means, np.where(boxed, ndtr(x), x))
        factors = slopes[..., None] * self.mixture.factors
        return Reference(replace(self.mixture, means=moved, factors=factors), boxed)

    def joined(self, other: "Reference", share: float) -> "Reference":
        added = other.with_boxed(self.boxed).mixture
        mixture = self.mixture.extended(share * added.shares, added.means, added.factors)
        return replace(self, mixture=mixture.subset(slice(None)))

    def fitted(self, x: Points, log_posterior: Vector, rng: np.random.Generator) -> "Reference":
        height = log_posterior - self.log_volume(x)
        return replace(self, mixture=fit_to_sample(self.mixture, self.inward(x), height, rng))

    def in_best_coordinates(
        self, x: Points, log_posterior: Vector, flat: np.ndarray, rng: np.random.Generator
    ) -> "Reference":
        """Those in which a fit to some of the draws gives the highest density to others."""
        options = np.unique([flat & False, flat, flat & (x.std(0) < _HALF_THE_PRIOR)], axis=0)
        if len(options) == 1:
            return self
        order = rng.permutation(len(x))
        seen, unseen = np.array_split(order[: 2 * _TRIAL], 2)

        def score(boxed: np.ndarray) -> float:
            fit = self.with_boxed(boxed).fitted(x[seen], log_posterior[seen], rng)
            return fit.log_density(x[unseen]).mean()

        return self.with_boxed(max(options, key=score))


def _normal(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
