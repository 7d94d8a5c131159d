"""Walk along the ridge through a peak, and lay components on it.

A mixture fitted to its own draws creeps along a thin curved ridge a little at each refit, and
stops where its draws run out. Newton's method can follow the ridge to its end.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.newton import newton
from imisjax.numerics.optimum import Optimum
from imisjax.numerics.weights import normalise
from imisjax.search.peaks import Peaks

_MOST_STATIONS = 128
_DEPTH = 11.0
"""A walk ends where the mass in a length of ridge has fallen by this many nats."""
_SAG = 1.5
"""The nats that a straight step should lose to the ridge's bend. It sets the steps' length."""


class _Station(NamedTuple):
    """A stretch of the ridge, as a normal."""

    x: np.ndarray
    factor: np.ndarray
    log_mass: float


def along_ridges(target: Target, peaks: Peaks, mixture: Mixture) -> Mixture:
    """`mixture`, with half of its draws handed to components on the heaviest peaks' ridges."""
    stations: list[_Station] = []
    for head in peaks.heads[np.argsort(-peaks.masses, kind="stable")][
        : min(len(peaks.substantial), 2)
    ]:
        for sign in (1, -1):
            stations += _walk(target, peaks.x[head], peaks.covariance[head], sign, stations)
    if not stations:
        return mixture
    means, factors, log_masses = map(np.array, zip(*stations, strict=True))
    shares = np.sqrt(normalise(log_masses))
    grown = mixture.extended(shares / shares.sum(), means, factors)
    return replace(grown, shares=grown.shares / 2)


def _walk(
    target: Target, x: np.ndarray, covariance: np.ndarray, sign: int, known: list[_Station]
) -> list[_Station]:
    """Step along the softest direction, climb back across it, and repeat. Units are the prior's."""
    units, factor = np.outer(target.scale, target.scale), cholesky(covariance)
    variances, axes = np.linalg.eigh(covariance / units)
    heading, stride = sign * axes[:, -1], np.sqrt(variances[-1]) / 2
    top, stations, height = -np.inf, list[_Station](), target.log_posterior(x[None])[0]
    shortest = 1e-3 * stride
    while stride > shortest and len(known + stations) < _MOST_STATIONS and target.budget.left():
        trial = x + stride * heading * target.scale
        crest, sag = _climb_across(target, trial, heading, factor)
        if not (sag < 4 * _SAG and (fall := abs(crest.value[0] - height)) < 4):
            stride /= 2
            continue
        chord, x, height = (crest.x[0] - x) / target.scale, crest.x[0], crest.value[0]
        precision = _quadratic(target, crest.x, factor)[2][0]
        if not np.isfinite(precision).all():
            break
        curvatures, axes = np.linalg.eigh(precision * units)
        along, variances = abs(chord @ axes).argmax(), 1 / np.maximum(abs(curvatures), 1)
        heading = axes[:, along] * np.sign(chord @ axes[:, along])
        density = height + 0.5 * np.log(np.delete(variances, along)).sum()
        top = max(top, density)
        if density < top - _DEPTH or _covered(x, known[2:] + stations[:-3]):
            break
        variances[along] = (0.6 * stride) ** 2
        factor = cholesky((axes * variances) @ axes.T * units)
        stations.append(_Station(x, factor, density + np.log(stride)))
        stride *= min(2, (_SAG / max(sag, 1e-9)) ** 0.25, 2 / max(fall, 1e-9))
    return stations


def _covered(x: np.ndarray, stations: list[_Station]) -> bool:
    return any(squared_distances(x[None], at.x, at.factor)[0] < 1 for at in stations)


def _climb_across(
    target: Target, start: np.ndarray, heading: np.ndarray, factor: np.ndarray
) -> tuple[Optimum, float]:
    """The top of the slice at right angles to `heading`, and how far it lies above `start`."""
    normal = heading / target.scale
    across = np.eye(target.dimension) - np.outer(normal, heading * target.scale)

    def quadratic(x: Points, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, precision = _quadratic(target, x, factor)
        return value, gradient @ across.T, across @ precision @ across.T + np.outer(normal, normal)

    with np.errstate(invalid="ignore"):
        crest = newton(quadratic, start[None], target.scale, max_iterations=6, tolerance=0.01)
        return crest, crest.value[0] - target.log_posterior(start[None])[0]


def _quadratic(
    target: Target, x: Points, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Target.curvature` at one point; by central differences if the model has no curvature."""
    if target.has_curvature:
        return target.curvature(x)
    d, steps = target.dimension, 0.1 * factor.T
    rows, columns = np.triu_indices(d, 1)
    moves = np.vstack([steps, steps[rows] + steps[columns]])
    values = target.log_posterior(np.vstack([x, x + moves, x - moves]))
    with np.errstate(invalid="ignore"):
        ahead, behind = values[1:].reshape(2, -1) - values[0]
        bends, inverse = -(ahead + behind), np.linalg.inv(steps)
        matrix = np.diag(bends[:d])
        matrix[rows, columns] = matrix[columns, rows] = (
            bends[d:] - bends[rows] - bends[columns]
        ) / 2
        slope = inverse @ (ahead - behind)[:d] / 2
        return values[:1], slope[None], (inverse @ matrix @ inverse.T)[None]
