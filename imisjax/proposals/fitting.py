"""Refit the mixture to weighted particles, and add components where it is thin."""

from dataclasses import replace

import numpy as np

from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.proposals.mixture import Mixture
from imisjax.results.weights import effective_sample_size, log_sum, normalise
from imisjax.search.peaks import Peaks

MAX_COMPONENTS = 96
_N_CLIPPED = 8
_MAX_POINTS = 12_000
_INTEGER_VARIANCE = 0.005
"""Keeps a component that has settled on one value of an integer from becoming singular."""


def n_free(dimension: int) -> int:
    """The numbers that define one component."""
    return dimension * (dimension + 3) // 2 + 1


def refit(
    mixture: Mixture,
    x: Points,
    log_posterior: Vector,
    log_weights: Vector,
    rng: np.random.Generator,
) -> Mixture:
    """A few steps of weighted expectation-maximisation, starting from `mixture`."""
    d = x.shape[1]
    # A few stray weights call for new components, and should not drag the old ones about.
    heaviest = np.sort(log_weights[np.isfinite(log_weights)])[-_N_CLIPPED:]
    clipped, power = temper(np.minimum(log_weights, heaviest[0]), 10 * d + 5 * len(mixture) + 20)
    rows, weights = _thin(normalise(clipped), rng)
    x, log_posterior = x[rows], log_posterior[rows]
    ess = 1 / (weights**2).sum()
    mixture = _expect_maximise(mixture, x, weights, 2)
    affordable = int(min(ess / (5 * n_free(d) + 40), MAX_COMPONENTS)) - len(mixture)
    n_new = min(affordable, max(2, len(mixture) // 2))
    if effective_sample_size(log_weights) < 0.3 * ess or power < 1:  # As plain IMIS would.
        n_new = max(n_new, min(2, MAX_COMPONENTS - len(mixture)))
    if n_new > 0:
        shortfall = power * (log_posterior - mixture.log_density(x))
        mixture = _add(mixture, x, np.log(weights) + shortfall, n_new, rng)
    return _expect_maximise(mixture, x, weights, 8 if n_new > 0 else 3)


def temper(log_weights: Vector, ess: float) -> tuple[Vector, float]:
    """The weights raised to the highest power, up to 1, that leaves them this `ess`.

    They then describe a point on the geometric path from the proposal to the posterior.
    """
    ess = min(ess, 0.5 * np.isfinite(log_weights).sum())
    if effective_sample_size(log_weights) >= ess:
        return log_weights, 1.0
    low, high = -40.0, 0.0
    for _ in range(16):
        middle = (low + high) / 2
        if effective_sample_size(2**middle * log_weights) >= ess:
            low = middle
        else:
            high = middle
    return 2**low * log_weights, 2**low


def _thin(weights: Vector, rng: np.random.Generator) -> tuple[np.ndarray, Vector]:
    """Keep the heavy points, and a random part of the light ones with their weight made up."""
    chance = np.minimum(1, weights * _MAX_POINTS)
    rows = np.flatnonzero(rng.random(len(weights)) < chance)
    kept = weights[rows] / chance[rows]
    return rows, kept / kept.sum()


def _add(
    mixture: Mixture, x: Points, log_need: Vector, n: int, rng: np.random.Generator
) -> Mixture:
    """Bud `n` components off existing ones, at points that add most to the weights' variance."""
    sites = np.argsort(-(log_need + rng.gumbel(size=len(x))))[:n]
    parents = mixture.nearest(x[sites])
    means = 0.7 * x[sites] + 0.3 * mixture.means[parents]
    grown = mixture.extended(0.3 * mixture.shares[parents], means, mixture.factors[parents])
    return replace(grown, shares=grown.shares / grown.shares.sum())


def _expect_maximise(mixture: Mixture, x: Points, weights: Vector, n_steps: int) -> Mixture:
    """Each component leans on its old shape as on a few extra points, so none collapses."""
    d, m = x.shape[1], mixture.n_integers
    columns = np.ascontiguousarray(x.T)
    shares, means, factors = mixture.shares, mixture.means.copy(), mixture.factors.copy()
    old_means, old_covariances = mixture.means, mixture.covariances
    for _ in range(n_steps):
        joint = np.empty((len(shares), len(x)))
        for k, inverse in enumerate(np.linalg.inv(factors)):
            z = inverse @ (columns - means[k, :, None])
            joint[k] = np.log(shares[k] + 1e-300) + np.log(np.diag(inverse)).sum()
            joint[k] -= 0.5 * np.einsum("in,in->n", z, z)
        owned = np.exp(np.maximum(joint - log_sum(joint), -100)) * weights
        shares = owned.sum(1)
        for k in np.flatnonzero(shares > 1e-12).tolist():
            own = owned[k] / shares[k]
            count = 1 / (own @ own)
            trust = count / (count + 5 * (d + 2))
            means[k] = old_means[k] + count / (count + 1) * (columns @ own - old_means[k])
            offsets = columns - means[k, :, None]
            covariance = trust * (offsets * own) @ offsets.T + (1 - trust) * old_covariances[k]
            covariance[range(m), range(m)] += _INTEGER_VARIANCE
            factors[k] = cholesky(covariance)
    return replace(mixture, shares=shares / shares.sum(), means=means, factors=factors)


def on_peaks(peaks: Peaks, n_integers: int, tail: float) -> Mixture:
    """A component on each head that may matter, and on a few more points of each ridge."""
    masses = dict(zip(peaks.heads, peaks.masses, strict=True))
    rows, shares = [], []
    for head, mass in masses.items():
        if mass > 1e-7 or peaks.height[head] > peaks.top - 8:
            ridge = np.flatnonzero((peaks.head == head) & (peaks.height > peaks.height[head] - 4))
            members = [head] if peaks.smooth[head] else sorted({head, *ridge[:15]})
            rows += members
            shares += [(np.sqrt(mass) + 0.02) / len(members)] * len(members)
    factors = np.stack([cholesky(c) for c in peaks.covariance[peaks.head[rows]]])
    return Mixture(np.divide(shares, sum(shares)), peaks.x[rows], factors, n_integers, tail)
