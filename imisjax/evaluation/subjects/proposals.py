"""What a subject's effects are drawn from: a mixture, with logistic tails about each mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.subjects.joint import Densities, Draws
from imisjax.evaluation.subjects.laplace import Normals

_SCALE = 0.62
"""Of the logistic, for a standard normal. It costs about 3% of the draws in each dimension."""
_EVEN = 0.15
"""The share of the draws that the modes have alike, whatever their masses seem to be."""


class Proposals(NamedTuple):
    """By point, component and subject."""

    mean: Float[np.ndarray, "n components subjects effects"]
    factor: Float[np.ndarray, "n components subjects effects effects"]
    share: Float[np.ndarray, "n components subjects"]

    @classmethod
    def about(cls, modes: Normals, is_there: np.ndarray) -> "Proposals":
        log_mass = np.where(is_there, np.nan_to_num(modes.log_mass, nan=-1e300), -np.inf)
        mass = np.exp(log_mass - log_mass.max(1, keepdims=True))
        share = (1 - _EVEN) * mass / mass.sum(1, keepdims=True)
        return cls(
            modes.mean, modes.factor, share + _EVEN * is_there / is_there.sum(1, keepdims=True)
        )

    def place(self, uniform: Draws) -> Draws:
        """The first coordinate also picks the component, which keeps even points even."""
        mean, factor = self.mean, self.factor
        if self.share.shape[1] > 1:
            ends = self.share.cumsum(1)
            ends /= ends[:, -1:]
            k = (uniform[:, :, None, :, 0] >= ends[:, None]).sum(2)
            rows = np.arange(len(k))[:, None, None], k, np.arange(k.shape[2])
            mean, factor, uniform = mean[rows], factor[rows], uniform.copy()
            uniform[..., 0] = 1 - (ends[rows] - uniform[..., 0]) / self.share[rows]
        uniform = np.clip(uniform, 1e-15, 1 - 1e-15)
        return mean + _times(factor, _SCALE * np.log(uniform / (1 - uniform)))

    def log_density(self, u: Draws) -> Densities:
        inverse, total = np.linalg.inv(self.factor * _SCALE), None
        weight = np.log(self.share) + np.linalg.slogdet(inverse)[1]
        for k in range(self.share.shape[1]):
            z = abs(_times(inverse[:, k, None], u - self.mean[:, k, None]))
            own = weight[:, k, None] - z.sum(-1) - 2 * np.log((1 + np.exp(-z)).prod(-1))
            total = own if total is None else np.logaddexp(total, own)
        assert total is not None
        return total


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For matrices this small, `matmul` takes several times as long."""
    return sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))  # type: ignore[return-value]
