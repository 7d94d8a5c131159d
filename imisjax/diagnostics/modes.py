"""Share the weighted particles out among the modes."""

from typing import NamedTuple

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.diagnostics.seams import across_seams
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.numerics.gaussian import squared_distances
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import log_sum, normalise, resample
from imisjax.results.mode import Mode
from imisjax.sampling.fitting import on_peaks, refit
from imisjax.search.peaks import Peaks, absorb, heights, level, profile, with_a_peak

_MOST_EMPTY_MODES = 12
_HURRIED_WORK = 1e9
_FEWEST_CELLS = 4
_ONE_HEAP = 0.3
"""Two equal normals that share this much of their draws are too close to make two modes."""


class Basins(NamedTuple):
    modes: list[Mode]
    of_particle: np.ndarray
    """Each particle's index in `modes`."""
    mixture: Mixture


def find_basins(
    target: Target,
    particles: Particles,
    peaks: Peaks,
    mixture: Mixture | None,
    rng: np.random.Generator,
) -> Basins:
    """The mixture cuts the particles into cells, and a climb from each cell names its mode."""
    if mixture is None:
        peaks, mixture = _cover(target, particles, peaks, rng)
    if not target.budget.left():  # There is no time to set every particle against every component.
        room = max(_FEWEST_CELLS, int(_HURRIED_WORK / particles.x.size / target.dimension))
        mixture = mixture.subset(np.argsort(-mixture.shares, kind="stable")[:room])
    weights = normalise(particles.log_weights)
    cell = mixture.nearest(particles.x)
    occupied = np.flatnonzero(np.bincount(cell, weights) > 1e-6).tolist()
    centres = np.stack([_central(particles, weights, cell == k, mixture, k) for k in occupied])
    peaks, reached = _basin_of(target, peaks, centres, rng)
    head_of_cell = _closest_head(peaks, mixture.means)
    head_of_cell[occupied] = peaks.head[reached]

    sample = particles.x[resample(particles.log_weights, 4000, rng)]
    merged = _merge_touching(peaks, mixture, head_of_cell, sample)
    merged = across_seams(target, peaks, merged, rng)
    head = merged[head_of_cell[cell]]
    mass = np.bincount(head, weights, len(peaks))
    hits = np.bincount(merged[peaks.head], peaks.hits, len(peaks))
    heads = sorted(np.unique(merged[peaks.head]), key=lambda h: (-mass[h], -peaks.height[h]))
    empty = [h for h in heads if mass[h] < 1e-6]
    half = _MOST_EMPTY_MODES // 2
    notable = sorted(empty, key=lambda h: -peaks.height[h])[:half]
    notable += sorted(set(empty) - set(notable), key=lambda h: -hits[h])[:half]
    heads = [h for h in heads if mass[h] >= 1e-6 or h in notable]

    x = peaks.x[heads]
    height = peaks.height[heads]
    for i, h in enumerate(heads):
        if not peaks.smooth[h] and mass[h] >= 1e-6:
            best = np.where(head == h, particles.log_posterior, -np.inf).argmax()
            x[i] = particles.x[best]
            height[i] = particles.log_posterior[best]
    locations = target.to_points(x)
    log_jacobian = target.constrain(x)[2]
    modes = [
        Mode(
            location={k: v[i] if v.ndim > 1 else v[i].item() for k, v in locations.items()},
            mass=float(mass[h]),
            log_posterior=float(height[i] - log_jacobian[i]),
            found_by=peaks.names(merged[peaks.head] == h),
        )
        for i, h in enumerate(heads)
    ]
    index = np.zeros(len(peaks), int)
    index[heads] = np.arange(len(heads))
    return Basins(modes, index[head], mixture)


def _cover(
    target: Target, particles: Particles, peaks: Peaks, rng: np.random.Generator
) -> tuple[Peaks, Mixture]:
    """Find the modes of a weighted sample, and fit a mixture to it."""
    sample = particles.x[np.unique(resample(particles.log_weights, 512, rng))]
    best = particles.x[[particles.log_posterior.argmax()]]
    found = polish(target, best, rng, -np.inf, radius=0.1)
    peaks = absorb(target, peaks, found, np.array([""]), rng)[0]
    peaks = with_a_peak(target, peaks, particles.x, particles.log_posterior, rng)
    for _ in range(8):
        n_known = len(peaks.heads)
        strangest = np.argsort(on_peaks(peaks, target.n_integers, 0.2).log_density(sample))
        chosen = np.concatenate([strangest[:8], strangest[8 :: max(1, len(sample) // 16)]])
        peaks, _ = _basin_of(target, peaks, sample[chosen], rng)
        if len(peaks.heads) <= n_known:
            break
    mixture = on_peaks(peaks, target.n_integers, 0.2)
    for _ in range(2):
        weighted = particles.x, particles.log_posterior, particles.log_weights
        mixture = refit(mixture, *weighted, rng)
    return peaks, mixture


def _central(
    particles: Particles, weights: np.ndarray, inside: np.ndarray, mixture: Mixture, k: int
) -> np.ndarray:
    """Of a cell's particles that carry weight, the one nearest to their mean."""
    rows = np.flatnonzero(inside & (weights >= 0.1 * weights[inside].mean()))
    mean = np.average(particles.x[rows], axis=0, weights=weights[rows])
    return particles.x[
        rows[squared_distances(particles.x[rows], mean, mixture.factors[k]).argmin()]
    ]


def _closest_head(peaks: Peaks, x: Points) -> np.ndarray:
    """The head whose own heavy-tailed approximation is highest at each point."""
    scores = []
    for head in peaks.heads:
        squared = peaks.squared_distances(x, head)
        scores.append(peaks.height[head] - (x.shape[1] + 3) / 2 * np.log1p(squared / 3))
    return peaks.heads[np.argmax(scores, axis=0)]


def _basin_of(
    target: Target, peaks: Peaks, x: Points, rng: np.random.Generator
) -> tuple[Peaks, np.ndarray]:
    """The peak whose basin holds each point. A climb may find one that the search missed."""
    rows = _closest_head(peaks, x)
    unsure = np.arange(len(x))
    for _ in range(1 if target.has_curvature else 3):
        if not target.has_curvature:  # Climbs are expensive, and a path that only rises needs none.
            rows[unsure] = _closest_head(peaks, x[unsure])
            path = profile(target, x[unsure], peaks.x[rows[unsure]], rng)
            path = np.column_stack([heights(target, x[unsure], rng), path])
            unsure = unsure[(path < np.maximum.accumulate(path, 1) - level(target)).any(1)]
        if not len(unsure) or not target.budget.left():
            break
        now, unsure = np.split(unsure, [len(unsure) if target.has_curvature else 4])
        found = polish(target, x[now], rng, -np.inf, radius=0.02 if target.has_curvature else 0.5)
        peaks, reached = absorb(target, peaks, found, np.full(len(now), ""), rng)
        rows[now[reached >= 0]] = reached[reached >= 0]
    return peaks, rows


def _merge_touching(
    peaks: Peaks, mixture: Mixture, head_of_cell: np.ndarray, sample: Points
) -> np.ndarray:
    """For each row of `peaks` that is a head, the head that it counts as.

    The straight paths between points on a bent ridge or wall cross valleys that the ridge goes
    round. So a top that is not a smooth maximum joins any basin that its particles run into.
    """
    merged = np.arange(len(peaks))
    heads = np.unique(head_of_cell)
    joint = mixture.log_joint(sample)
    owned = np.exp(np.stack([log_sum(joint[head_of_cell == h]) for h in heads]) - log_sum(joint))
    mass = owned.sum(1) + 1e-300
    contact = owned @ owned.T / np.minimum.outer(mass, mass)
    for i, j in sorted(
        np.argwhere(np.triu(contact > 0.03, 1)).tolist(), key=lambda p: -contact[*p]
    ):
        lower, upper = sorted(merged[heads[[i, j]]], key=lambda row: peaks.height[row])
        if not peaks.smooth[lower] or contact[i, j] > _ONE_HEAP:
            merged[merged == lower] = upper
    return merged
