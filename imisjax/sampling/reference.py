"""The distribution that tempering starts from: a mixture, and where that is poor a flow too."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.network import cost_of_a_density
from imisjax.numerics.weights import log_sum
from imisjax.sampling.fitting import fit_to_sample
from imisjax.sampling.flow import Flow

_TAIL = 0.08
"""The share of each component's heavy tails."""
_FLOW_SHARE = 0.9


@dataclass(frozen=True)
class Reference:
    mixture: Mixture
    flow: Flow | None = None

    @classmethod
    def of(cls, mixture: Mixture) -> "Reference":
        return cls(replace(mixture, tail=_TAIL))

    @classmethod
    def normal(cls, x: Points, target: Target) -> "Reference":
        covariance = np.atleast_2d(np.cov(x.T)) + np.diag((1e-9 * target.scale) ** 2)
        shape = x.mean(0)[None], cholesky(covariance)[None]
        return cls.of(Mixture(np.ones(1), *shape, target.n_integers, _TAIL))

    @property
    def flow_cost(self) -> float:
        """Of one density or draw."""
        return cost_of_a_density(len(self.flow.boxed)) if self.flow else 0.0

    def log_densities(
        self, x: Points, log_flow: Vector | None = None
    ) -> tuple[Vector, Vector, Float[np.ndarray, "k n"]]:
        """The whole's, the flow's, and each component's part of the mixture's."""
        joint = self.mixture.log_joint(x)
        mixed = log_sum(joint)
        if log_flow is None:
            return mixed, mixed, joint - mixed
        whole = np.logaddexp(mixed + np.log1p(-_FLOW_SHARE), log_flow + np.log(_FLOW_SHARE))
        return whole, log_flow, joint - mixed

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
        """And which of them are the flow's, and so in its coordinates."""
        y = self.mixture.means[:0]
        if self.flow:
            y = self.flow.draw(rng.binomial(n, _FLOW_SHARE), rng)
        x = self.mixture.sample(rng, rng.multinomial(n - len(y), self.mixture.shares))
        order = rng.permutation(n)
        return np.r_[y, x][order], order < len(y)

    def joined(self, other: "Reference", share: float) -> "Reference":
        added = other.mixture
        mixture = self.mixture.extended(share * added.shares, added.means, added.factors)
        return replace(self, mixture=mixture.subset(slice(None)))

    def fitted(self, x: Points, log_posterior: Vector, rng: np.random.Generator) -> "Reference":
        return replace(self, mixture=fit_to_sample(self.mixture, x, log_posterior, rng))
