"""What a set of importance weights says."""

import numpy as np
from jaxtyping import Float, Int

LogWeights = Float[np.ndarray, " n"]
K_LIMIT = 0.7
"""The Pareto k above which estimates converge too slowly to be of use (Vehtari et al., 2024)."""


def normalise(log_weights: LogWeights) -> Float[np.ndarray, " n"]:
    """Weights that sum to one; all zero if none is finite."""
    if not len(log_weights) or log_weights.max() == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_sample_size(log_weights: LogWeights) -> float:
    squares = np.square(normalise(log_weights)).sum()
    return float(1 / squares) if squares else 0.0


def expected_unique(log_weights: LogWeights, n_draws: int) -> float:
    """Expected number of distinct particles in a resample of size `n_draws`."""
    with np.errstate(divide="ignore"):
        # 1 - (1 - w)^J loses every digit when w is below 1e-16.
        return float(-np.expm1(n_draws * np.log1p(-normalise(log_weights))).sum())


def log_evidence(log_weights: LogWeights) -> tuple[float, float]:
    """The log of the weights' sum, and its standard error if the draws were independent."""
    if not (ess := effective_sample_size(log_weights)):
        return -np.inf, np.inf
    top = log_weights.max()
    estimate = top + np.log(np.exp(log_weights - top).sum())
    return float(estimate), float(np.sqrt(max(1 / ess - 1 / len(log_weights), 0)))


def pareto_k(log_weights: LogWeights) -> float:
    """The shape of a generalised Pareto fitted to the largest weights.

    The tail's length and the weak prior are those of Vehtari et al. (2024), and the estimator is
    Zhang and Stephens's (2009). Infinite if too few weights are positive to tell.
    """
    n_tail = int(np.ceil(min(0.2 * len(log_weights), 3 * np.sqrt(len(log_weights)))))
    if n_tail < 5 or np.isfinite(log_weights).sum() < 5:
        return np.inf
    largest = np.sort(np.partition(log_weights, -n_tail - 1)[-n_tail - 1 :])
    excess = np.exp(largest[1:] - largest[-1]) - np.exp(largest[0] - largest[-1])
    if excess[-1] < 1e-9:  # The weights are level: there is no tail at all.
        return -1.0
    excess = excess[excess > 1e-100]
    if (n := len(excess)) < 5:
        return np.inf
    n_grid = 30 + int(np.sqrt(n))
    spacing = 1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))
    rates = 1 / excess[-1] + spacing / (3 * excess[int(n / 4 + 0.5) - 1])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = normalise(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((n * np.log1p(-rate * excess).mean() + 5) / (n + 10))


def resample(log_weights: LogWeights, n: int, rng: np.random.Generator) -> Int[np.ndarray, " n"]:
    """Systematic resampling, in random order."""
    cumulative = np.cumsum(normalise(log_weights))
    positions = (rng.random() + np.arange(n)) / n * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, positions))


def log_sum(terms: np.ndarray) -> np.ndarray:
    """log(sum(exp(terms))) over the first axis. SciPy's takes five times as long."""
    top = terms.max(0)
    below = terms - np.maximum(top, -1e300)
    np.maximum(below, -100.0, out=below)  # An exp that underflows is many times slower.
    return top + np.log(np.exp(below, out=below).sum(0))
