"""What a subject's effects are drawn from: a mixture, with logistic tails about each mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from imisjax.evaluation.subjects.joint import Densities, Draws
from imisjax.evaluation.subjects.laplace import Normals

_SCALE = 0.62
"""Of the logistic, for a standard normal. It costs about 3% of the draws in each dimension."""
_EVEN = 0.15
"""The share of the draws that the modes have alike, whatever their masses seem to be."""
_PARTS, _SAMPLE, _STEPS, _LEAN = 4, 1024, 12, 6.0
"""Of a fitted mixture: its components, the draws and steps that fit it, and the draws' worth of
the whole sample's covariance in each component."""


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

    @classmethod
    def fitted(cls, u: Draws, weights: Densities, rng: np.random.Generator) -> "Proposals":
        """To all the points' draws together, by expectation-maximisation for each subject."""
        u = u.reshape(-1, *u.shape[2:]).swapaxes(0, 1)
        totals = weights.reshape(-1, len(u)).T.cumsum(1)
        levels = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        u = np.stack(
            [own[to.searchsorted(levels * to[-1])] for own, to in zip(u, totals, strict=True)]
        )
        offsets = u - u.mean(1, keepdims=True)
        whole = offsets.mT @ offsets / _SAMPLE + 1e-20 * np.eye(u.shape[2])
        whole *= 1 + 1e-6 * np.eye(u.shape[2])
        mean = u[:, rng.permutation(_SAMPLE)[:_PARTS]].swapaxes(0, 1)
        share = np.ones((_PARTS, len(u)))
        factor = np.linalg.cholesky(whole)[None].repeat(_PARTS, 0)
        for _ in range(_STEPS):
            z = (u - mean[:, :, None]) @ np.linalg.inv(factor).mT
            height = np.log(share) - np.linalg.slogdet(factor)[1]
            owned = softmax(height[..., None] - (z * z).sum(-1) / 2, 0)[:, :, None]
            count = owned.sum(-1, keepdims=True) + 1e-9
            mean = (owned @ u / count)[:, :, 0]
            share = count[..., 0, 0] + _EVEN * _SAMPLE / _PARTS
            offsets = u - mean[:, :, None]
            scatter = (owned * offsets.mT) @ offsets
            factor = np.linalg.cholesky((scatter + _LEAN * whole) / (count + _LEAN))
        return cls(mean[None], factor[None], (share / share.sum(0))[None])

    def joined(self, other: "Proposals", share: Float[np.ndarray, " subjects"]) -> "Proposals":
        """With `other`, which is for one point, taking this share of each subject's draws."""
        own = self._replace(share=(1 - share) * self.share)
        added = (
            part.repeat(len(own.share), 0) for part in other._replace(share=share * other.share)
        )
        return Proposals(*map(np.hstack, zip(own, added, strict=True)))

    def place(self, uniform: Draws) -> Draws:
        """The first coordinate also picks the component, which keeps even points even."""
        mean = self.mean
        factor = self.factor
        if self.share.shape[1] > 1:
            ends = self.share.cumsum(1)
            ends /= ends[:, -1:]
            k = (uniform[:, :, None, :, 0] >= ends[:, None]).sum(2)
            rows = np.arange(len(k))[:, None, None], k, np.arange(k.shape[2])
            mean = mean[rows]
            factor = factor[rows]
            uniform = uniform.copy()
            uniform[..., 0] = 1 - (ends[rows] - uniform[..., 0]) / self.share[rows]
        uniform = np.clip(uniform, 1e-15, 1 - 1e-15)
        return mean + _times(factor, _SCALE * np.log(uniform / (1 - uniform)))

    def log_density(self, u: Draws) -> Densities:
        total = np.full(u.shape[:-1], -np.inf)
        for k in range(self.share.shape[1]):
            used = self.share[:, k].any(0)  # Most subjects have no use for most components.
            rows = slice(None) if used.all() else np.flatnonzero(used)
            mean, factor, share = (part[:, k : k + 1, rows] for part in self)
            inverse = np.linalg.inv(factor * _SCALE)
            z = abs(_times(inverse, u[:, :, rows] - mean))
            own = np.log(share) + np.linalg.slogdet(inverse)[1]
            own = own - z.sum(-1) - 2 * np.log((1 + np.exp(-z)).prod(-1))
            total[..., rows] = np.logaddexp(total[..., rows], own) if k else own
        return total


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For matrices this small, `matmul` takes several times as long."""
    return sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))  # type: ignore[return-value]
