"""The synthetic likelihood (Wood, 2010). It imports no JAX, so that workers start quickly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

SEED = " seed"
"""The key under which a point carries its seed."""
SUBSET = " subset"
"""The same for which summaries to score."""


def least_variances(observed: np.ndarray, simulated: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """For each summary that has no ridge and moves in steps, such as a count; else zero.

    Where such a summary is nearly always at its observed value, a normal's density has no bound,
    and those points would outweigh all others. The density times the step is a probability, and
    this variance keeps that at 1 or less. `simulated` is from the prior.
    """
    gaps = abs(simulated - observed)
    is_hit = gaps <= 1e-12 * abs(observed)
    step = np.where(is_hit | np.isnan(gaps), np.inf, gaps).min(0, initial=np.inf)
    has_steps = (is_hit.sum(0) > 1) & (step < np.inf) & (ridge == 0)
    return np.where(has_steps, step**2 / (2 * np.pi), 0.0)


def fitted_normal(
    xp: Any, observed: Any, simulated: Any, ridge: Any, subset: Any, floor: Any
) -> tuple[Any, Any]:
    """The observed summaries' residual from the simulated ones, and the covariance of those.

    `xp` is NumPy or JAX's.
    """
    # Measuring from the first replicate makes a constant summary's variance exactly zero.
    shifted = xp.where(subset, simulated - simulated[0], 0)
    mean = shifted.mean(0)
    covariance = (shifted - mean).T @ (shifted - mean) / (len(simulated) - 1)
    variance = xp.diag(covariance)
    size = xp.where(variance > 0, variance, xp.where(observed == 0, 1, observed**2))
    jitter = xp.finfo(variance.dtype).eps ** (2 / 3) * xp.where(ridge > 0, variance, size)
    # A summary that is left out gets residual 0 and variance 1 / 2 pi: a density of one.
    diagonal = xp.where(subset, ridge + xp.maximum(jitter, floor - variance), 1 / (2 * np.pi))
    return xp.where(subset, observed - simulated[0] - mean, 0), covariance + xp.diag(diagonal)


@dataclass(frozen=True)
class PlainSimulator:
    """Called with a point, it gives the synthetic log likelihood."""

    simulate: Callable[..., Any]
    summarize: Callable[..., Any]
    observed: np.ndarray
    ridge: np.ndarray
    floor: np.ndarray
    n_simulations: int

    def summaries(self, data: Any) -> np.ndarray:
        found = np.array(self.summarize(data), float).ravel()  # A copy: it may be one buffer.
        if found.shape != self.observed.shape:
            raise ValueError(
                f"summarize() gives {len(self.observed)} summaries of the observed data but "
                f"{len(found)} of a simulation. Shape `observed` like what simulate() returns."
            )
        return found

    def __call__(self, p: dict[str, Any]) -> float:
        # A stream for each data set keeps common random numbers common, however many each uses.
        streams = np.random.default_rng(p.pop(SEED)).spawn(self.n_simulations)
        subset = p.pop(SUBSET)
        simulated = np.array([self.summaries(self.simulate(rng, _copied(p))) for rng in streams])
        with np.errstate(all="ignore"):
            residual, covariance = fitted_normal(
                np, self.observed, simulated, self.ridge, subset, self.floor
            )
            if not np.isfinite(covariance).all():
                return np.nan
            factor = np.linalg.cholesky(covariance)
            z = np.linalg.solve(factor, residual)
            return -0.5 * (z @ z + len(z) * np.log(2 * np.pi)) - np.log(np.diag(factor)).sum()


def _copied(p: dict[str, Any]) -> dict[str, Any]:
    """A simulator may change its arrays in place."""
    return {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in p.items()}
