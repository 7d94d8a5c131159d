"""Adam, in the principal axes of the gradient's rows and columns (SOAP: Vyas and others, 2024)."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from imisjax.numerics.gaussian import eigh

_MOMENTUM = 0.9
_MEMORY = 0.99
_AXES_MEMORY = 0.98


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Soap:
    """For a stack of matrices, each with its own axes."""

    mean: np.ndarray
    square: np.ndarray
    """Both are moving averages of the gradient, in the axes."""
    scatters: tuple[np.ndarray, ...]
    axes: tuple[np.ndarray, ...]
    n_steps: int = 0

    @classmethod
    def like(cls, matrices: np.ndarray) -> "Soap":
        n, *sides = matrices.shape
        axes = tuple(np.tile(np.eye(side, dtype=matrices.dtype), (n, 1, 1)) for side in sides)
        return cls(0 * matrices, 0 * matrices, tuple(0 * own for own in axes), axes)

    def told(self, gradient: np.ndarray) -> "Soap":
        turned = self.axes[0].mT @ gradient @ self.axes[1]
        across = gradient.mT
        return replace(
            self,
            mean=_MOMENTUM * self.mean + (1 - _MOMENTUM) * turned,
            square=_MEMORY * self.square + (1 - _MEMORY) * turned**2 + 1e-24,
            scatters=(
                _AXES_MEMORY * self.scatters[0] + gradient @ across,
                _AXES_MEMORY * self.scatters[1] + across @ gradient,
            ),
            n_steps=self.n_steps + 1,
        )

    def step(self, rate: Any) -> np.ndarray:
        """Uphill, by about `rate` along each axis on which the gradients agree."""
        rate = (rate * (1 - _MEMORY**self.n_steps) ** 0.5).astype(self.mean.dtype)
        return self.axes[0] @ (rate * self.mean / self.square**0.5) @ self.axes[1].mT

    def realigned(self) -> "Soap":
        axes = tuple(eigh(own)[1] for own in self.scatters)
        left = axes[0].mT @ self.axes[0]
        right = self.axes[1].mT @ axes[1]
        mean = left @ self.mean @ right
        square = left**2 @ self.square @ right**2
        return Soap(mean, square, self.scatters, axes, int(self.n_steps))
