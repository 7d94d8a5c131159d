"""Refit the mixture to weighted particles, and add components where it is thin."""

from dataclasses import replace

import numpy as np

from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import effective_sample_size, log_sum, normalise
from imisjax.search.peaks import Peaks

MAX_COMPONENTS = 96
_MOST_FOR_A_SAMPLE = 64
_NEGLIGIBLE = 2e-4
"""A component with less of a sample is dropped."""
_EVEN = 0.03
"""This much is shared evenly by the rest."""
_PEAK_NUMBERS = 40_000
"""Entries in the covariances of peaks without weight, beyond which more only slow the mixture."""
_EMPHASIS = 0.7
"""The highest power of its weight that a chain's draw counts by."""
_MOST_EMPHASIS = 2.0
"""The cap on the log of that."""
_N_CLIPPED = 8
_MAX_POINTS = 12_000
_FEW_DIMENSIONS = 12
_REPEATS = 1.5
"""How much noisier than independent draws a chain's or a weighted sample's are taken to be."""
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
    n_wanted: int | None = None,
) -> Mixture:
    """A few steps of weighted expectation-maximisation, starting from `mixture`.

    Components are added up to `n_wanted`, or by default while each has ample effective draws.
    """
    d = x.shape[1]
    lean = (d + 2) * (5 if n_wanted is None else 1)
    # A few outlying weights call for new components, and should not drag the old ones about.
    heaviest = np.sort(log_weights[np.isfinite(log_weights)])[-_N_CLIPPED:]
    clipped, beta = flattened(
        np.minimum(log_weights, heaviest[0]),
        min(10 * d + 5 * len(mixture) + 20, np.isfinite(log_weights).sum() / 2),
    )
    rows, weights = _thin(normalise(clipped), rng)
    x = x[rows]
    log_posterior = log_posterior[rows]
    ess = 1 / (weights**2).sum()
    mixture = _expect_maximise(mixture, x, weights, 2, lean)
    if n_wanted is None:
        n_wanted = int(min(ess / (5 * n_free(d) + 40), MAX_COMPONENTS))
    n_new = min(n_wanted - len(mixture), max(2, len(mixture) // 2))
    if effective_sample_size(log_weights) < 0.3 * ess or beta < 1:  # As plain IMIS would.
        n_new = max(n_new, min(2, MAX_COMPONENTS - len(mixture)))
    if n_new > 0:
        shortfall = beta * (log_posterior - mixture.log_density(x))
        mixture = _add(mixture, x, np.log(weights) + shortfall, n_new, rng)
    return _expect_maximise(mixture, x, weights, 8 if n_new > 0 else 3, lean)


def fit_to_sample(
    mixture: Mixture, x: Points, log_posterior: Vector, rng: np.random.Generator
) -> Mixture:
    """`refit` to equally weighted draws, without the components that they do not need.

    It leans toward the draws that it fitted worst, since chains stick where the mixture is thin.
    """
    # A draw that was copied, or that stuck, weighs more and tells no more.
    _, rows, counts = np.unique(x @ rng.standard_normal(x.shape[1]), True, return_counts=True)
    n_wanted = min(len(rows) // (n_free(x.shape[1]) + 60), _MOST_FOR_A_SAMPLE)
    misfit = log_posterior[rows] - mixture.log_density(x[rows])
    low, middle, high = np.quantile(misfit, [0.16, 0.5, 0.84])
    emphasis = np.clip((misfit - middle) / max(high - low, 1 / _EMPHASIS), 0, _MOST_EMPHASIS)
    mixture = refit(mixture, x[rows], log_posterior[rows], np.log(counts) + emphasis, rng, n_wanted)
    mixture = mixture.subset(mixture.shares > _NEGLIGIBLE)
    return replace(mixture, shares=(1 - _EVEN) * mixture.shares + _EVEN / len(mixture))


def flattened(log_weights: Vector, ess: float) -> tuple[Vector, float]:
    """The weights raised to the highest beta, up to 1, that leaves them this `ess`.

    They then describe a point on the geometric path from the proposal to the posterior.
    """
    if effective_sample_size(log_weights) >= ess:
        return log_weights, 1.0
    low = -60.0
    high = 0.0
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


def _expect_maximise(
    mixture: Mixture, x: Points, weights: Vector, n_steps: int, lean: float
) -> Mixture:
    """Each component leans on its old shape as on `lean` extra points, so none collapses."""
    m = mixture.n_integers
    shares = mixture.shares
    means = mixture.means.copy()
    factors = mixture.factors.copy()
    old_means = mixture.means
    old_covariances = mixture.covariances
    for _ in range(n_steps):
        frames = replace(mixture, means=means, factors=factors).whitened(x)
        joint = -0.5 * np.hstack([np.einsum("kin,kin->kn", z, z) for z in frames])
        joint += (np.log(shares + 1e-300) - np.log(np.einsum("kii->ki", factors)).sum(1))[:, None]
        owned = np.exp(np.maximum(joint - log_sum(joint), -100)) * weights
        shares = owned.sum(1)
        for k in np.flatnonzero(shares > 1e-12).tolist():
            rows = np.flatnonzero(owned[k] > 1e-4 * shares[k] / len(x))
            own = owned[k, rows] / owned[k, rows].sum()
            columns = x[rows].T
            count = 1 / (own @ own)
            trust = count / (count + lean)
            means[k] = old_means[k] + count / (count + 1) * (columns @ own - old_means[k])
            offsets = columns - means[k, :, None]
            sample = _shrunk((offsets * own) @ offsets.T, mixture.factors[k], count)
            covariance = trust * sample + (1 - trust) * old_covariances[k]
            covariance[range(m), range(m)] += _INTEGER_VARIANCE
            factors[k] = cholesky(covariance)
    return replace(mixture, shares=shares / shares.sum(), means=means, factors=factors)


def _shrunk(covariance: np.ndarray, old_factor: np.ndarray, count: float) -> np.ndarray:
    """Keep only as much of the change in correlations as stands out from its own noise.

    In many dimensions there are far more of them than a sample can estimate.
    """
    if len(covariance) <= _FEW_DIMENSIONS:
        return covariance
    inverse = np.linalg.inv(old_factor)
    white = inverse @ covariance @ inverse.T
    variances = np.diag(white)
    change = white - np.diag(variances)
    noise = _REPEATS * (variances.sum() ** 2 - variances @ variances) / count
    kept = max(0.0, 1 - noise / max((change**2).sum(), 1e-300))
    return old_factor @ (np.diag(variances) + kept * change) @ old_factor.T


def on_peaks(peaks: Peaks, n_integers: int, tail: float) -> Mixture:
    """A component on each head that may matter, and on a few more points of each ridge."""
    masses = dict(zip(peaks.heads, peaks.masses, strict=True))
    rows = list[int]()
    shares = []
    substantial = set(peaks.substantial)
    room = max(8, _PEAK_NUMBERS // peaks.x.shape[1] ** 2)
    for head, mass in sorted(masses.items(), key=lambda item: -item[1]):
        may_matter = mass > 1e-7 or peaks.height[head] > peaks.top - 8
        if len(rows) < 4 * room and (head in substantial or (may_matter and len(rows) < room)):
            ridge = np.flatnonzero((peaks.head == head) & (peaks.height > peaks.height[head] - 4))
            members = [head] if peaks.smooth[head] else sorted({head, *ridge[: min(15, room // 4)]})
            rows += members
            shares += [(np.sqrt(mass) + 0.02) / len(members)] * len(members)
    factors = np.stack([cholesky(c) for c in peaks.covariance[peaks.head[rows]]])
    return Mixture(np.divide(shares, sum(shares)), peaks.x[rows], factors, n_integers, tail)
