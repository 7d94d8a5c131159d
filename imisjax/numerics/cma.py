"""The covariance matrix adaptation evolution strategy, with Hansen's (2016) default rates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from imisjax.numerics.optimum import CONVERGED, FAILED, UNFINISHED, Optimum

Fitness = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(points, which start each belongs to) -> values."""


def cma(
    fitness: Fitness,
    starts: Float[np.ndarray, "n d"],
    scale: Float[np.ndarray, " d"],
    whole: Bool[np.ndarray, " d"],
    rng: np.random.Generator,
    *,
    population: int,
    max_generations: int,
    tolerance: float,
) -> Optimum:
    """Search without derivatives, until a generation's better half agrees within `tolerance`.

    `scale` is the first generation's spread. Coordinates marked `whole` are rounded.
    """
    n, d = starts.shape
    parents = population // 2
    weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
    weights /= weights.sum()
    mass = 1 / (weights**2).sum()
    step_rate = (mass + 2) / (d + mass + 5)
    path_rate = (4 + mass / d) / (d + 4 + 2 * mass / d)
    damping = 1 + step_rate + 2 * max(0, np.sqrt((mass - 1) / (d + 1)) - 1)
    rank_one = 2 / ((d + 1.3) ** 2 + mass)
    rank_many = min(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((d + 2) ** 2 + mass))
    expected_length = np.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))

    best = Optimum.at(starts, fitness(starts, np.arange(n)))
    best.ended[:] = UNFINISHED
    mean = starts.copy()
    sigma = np.ones(n)
    covariance = np.tile(np.eye(d), (n, 1, 1))
    step_path, path = np.zeros((2, n, d))
    for _ in range(max_generations):
        if not len(lanes := np.flatnonzero(best.ended == UNFINISHED)):
            break
        variances, axes = np.linalg.eigh(covariance[lanes])
        root = axes * np.sqrt(np.maximum(variances, 1e-30))[:, None] @ axes.mT
        noise = rng.standard_normal((len(lanes), population, d))
        steps = noise @ root
        trials = mean[lanes, None] + sigma[lanes, None, None] * scale * steps
        trials[..., whole] = np.round(trials[..., whole])
        values = fitness(trials.reshape(-1, d), lanes.repeat(population)).reshape(-1, population)

        fittest = np.arange(len(lanes))[:, None], np.argsort(-values, axis=1)[:, :parents]
        noise, steps, trials, values = (a[fittest] for a in (noise, steps, trials, values))
        up = values[:, 0] > best.value[lanes]
        best.x[lanes[up]] = trials[up, 0]
        best.value[lanes[up]] = values[up, 0]
        with np.errstate(invalid="ignore"):
            best.ended[lanes[values[:, 0] - values[:, -1] < tolerance]] = CONVERGED

        move = weights @ steps
        mean[lanes] += sigma[lanes, None] * scale * move
        for trace, rate, new in ((step_path, step_rate, weights @ noise), (path, path_rate, move)):
            trace[lanes] = (1 - rate) * trace[lanes] + np.sqrt(rate * (2 - rate) * mass) * new
        covariance[lanes] *= 1 - rank_one - rank_many
        covariance[lanes] += rank_one * path[lanes, :, None] * path[lanes, None, :]
        covariance[lanes] += rank_many * (steps.mT * weights) @ steps
        stride = np.linalg.norm(step_path[lanes], axis=1) / expected_length
        sigma[lanes] *= np.exp(np.minimum(1, step_rate / damping * (stride - 1)))

        # A generation with no finite value has taught nothing: look closer to the best point.
        lost = lanes[(values[:, 0] == -np.inf) & (best.value[lanes] > -np.inf)]
        mean[lost] = best.x[lost]
        sigma[lost] = sigma[lost] / 2
    best.ended[best.value == -np.inf] = FAILED
    return best
