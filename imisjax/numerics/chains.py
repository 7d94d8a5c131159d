"""What a set of independent chains says. Arrays are by time, then by chain."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import chdtri, expit, ndtri

Paths = Float[np.ndarray, "time chains d"]
_RANKS = 256


def normal_scores(paths: Paths) -> Paths:
    """Each coordinate's ranks, as the quantiles of a normal (Vehtari and others, 2021)."""
    x = paths.reshape(-1, paths.shape[-1])
    grid = np.sort(x[np.random.default_rng(0).integers(len(x), size=_RANKS)], axis=0)
    ranks = [
        np.searchsorted(own, column, "left") + np.searchsorted(own, column, "right")
        for own, column in zip(grid.T, x.T, strict=True)
    ]
    scores = ndtri((np.arange(2 * _RANKS + 1) + 1) / (2 * _RANKS + 2))
    return scores[np.stack(ranks, -1)].reshape(paths.shape)


def effective_sizes(paths: Paths) -> Float[np.ndarray, " d"]:
    """How many independent draws would give a mean as steady as the chains' own means are.

    That needs no model of the autocorrelation, and sees a chain that is stuck.
    """
    between = paths.mean(0).var(0, ddof=1)
    total = paths.var((0, 1))
    return paths.shape[1] / np.maximum(between / np.maximum(total, 1e-20), 1 / len(paths))


def least_size(sizes: Float[np.ndarray, " d"], n_chains: int) -> float:
    """The least of many noisy estimates is too low, by a factor that chi-square gives."""
    by_chance = chdtri(n_chains - 1, 0.5 / len(sizes)) / (n_chains - 1)
    return float(min(1 / np.mean(1 / sizes), sizes.min() * by_chance))


def nested_r_hat(groups: list[Paths]) -> Float[np.ndarray, " d"]:
    """R-hat between groups of chains (Margossian and others, 2024)."""
    between = np.var([group.mean((0, 1)) for group in groups], axis=0, ddof=1)
    within = np.mean([group.var((0, 1)) for group in groups], axis=0)
    return np.sqrt(1 + between / np.maximum(within, 1e-20))


def bennett(
    below: Float[np.ndarray, "many chains"],
    above: Float[np.ndarray, "time chains"],
    lean: float = 1,
) -> Float[np.ndarray, " chains"]:
    """The log ratio of two levels' normalising constants (Bennett, 1976), from each chain.

    The arguments are the log ratio of their densities, at each level's draws. What is returned is
    the estimate from all chains, plus each chain's influence on it. Any `lean` gives the same
    limit. The best is the number of independent draws below for each one above.
    """

    def imbalance(at: float) -> np.ndarray:
        return lean * expit(below - at).mean(0) - expit(at - above).mean(0)

    low = min(below.max(), above.min()) - 40
    high = max(below.max(), above.max()) + 40
    root = brentq(lambda at: imbalance(at).sum(), low, high, xtol=1e-6, maxiter=2000, disp=False)
    one, other = ((expit(side - root) * expit(root - side)).mean() for side in (below, above))
    return root - np.log(lean) + imbalance(root) / max(lean * one + other, 1e-12)


def bulk_limits(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "2 d"]:
    """Of all but a hundredth of the draws, in each coordinate."""
    return np.quantile(x, [0.005, 0.995], axis=0)
