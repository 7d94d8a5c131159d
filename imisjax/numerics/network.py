"""A density that can bend: each coordinate, given those before it, is a mixture of logistics whose
shares, centres and widths come from a small network of its own (Uria and others, 2013).

The logistics are cut off at walls, so a sheet that runs into one stays flat. The networks start
from the normal that fits some points, and learn what is left. They are NumPy's, with their gradient
written out: batches of every size then cost no compiling, and give the same bits on any cores.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Points, Vector

Uniforms = Float[np.ndarray, "d 2 n"]
"""For each coordinate, one that chooses a logistic and one that is a quantile of it."""
Weights = tuple[np.ndarray, ...]

_WIDTH, _PARTS = 24, 3
"""Units in each of a network's two layers, and logistics in each coordinate's mixture."""
_LOG_SHARES, _LOG_WIDTHS = (-15.0, 15.0), (-9.0, 2.0)
_NO_WALL, _FAR = 1e4, 10.0
"""In standard deviations. A point beyond the second pulls no harder than one at it."""
_CHUNK = 256
_f32 = np.float32


class _Parts(NamedTuple):
    """Each coordinate's logistics, by coordinate, logistic and point."""

    log_share: np.ndarray
    centre: np.ndarray
    log_width: np.ndarray
    walls: np.ndarray
    """The lower and the upper, in widths from the centre."""
    below: np.ndarray
    """The share of each logistic that lies below each wall."""
    mass: np.ndarray
    """Between the walls, with the share as a factor."""

    @classmethod
    def of(cls, outputs: np.ndarray, walls: np.ndarray) -> "_Parts":
        log_share, centre, log_width = (
            outputs[..., i * _PARTS : (i + 1) * _PARTS, :] for i in range(3)
        )
        log_share, log_width = _within(log_share, _LOG_SHARES), _within(log_width, _LOG_WIDTHS)
        centre = _within(centre, walls)
        walls = (walls - centre) * np.exp(-log_width)
        below = _sigmoid(walls)
        return cls(
            log_share, centre, log_width, walls, below, np.exp(log_share) * (below[1] - below[0])
        )

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, each logistic's part of it, and the offsets in widths."""
        offset = (z[:, None] - self.centre) * np.exp(-self.log_width)
        far = abs(offset)
        joint = self.log_share - self.log_width - far - 2 * np.log(1 + _exp(-far))
        owned = _exp(joint - (top := joint.max(1, keepdims=True)))
        total = owned.sum(1, keepdims=True)
        each = top + np.log(total / self.mass.sum(1, keepdims=True))
        return each.sum((0, 1), dtype=float), owned / total, offset


@dataclass(frozen=True)
class Network:
    order: np.ndarray
    """Of the coordinates. The other fields follow it."""
    mean: Vector
    factor: Float[np.ndarray, "d d"]
    walls: Float[np.ndarray, "2 d"]
    weights: Weights
    """The first layer, with a direct path to the outputs; the second; and the outputs'."""

    @classmethod
    def about(
        cls, x: Points, walls: np.ndarray, order: np.ndarray, rng: np.random.Generator
    ) -> "Network":
        """Nearly the normal that fits `x`, cut off at the `walls`, which may be infinite."""
        x, d = x[:, order], len(order)
        mean, factor = x.mean(0), cholesky(np.atleast_2d(np.cov(x.T)))
        reach = _NO_WALL * x.std(0)
        first = np.zeros((d, _WIDTH + 3 * _PARTS, d + 1))
        first[:, :_WIDTH] = (
            rng.standard_normal((d, _WIDTH, d + 1)) * _seen(d) / np.sqrt(_seen(d).sum(2))[..., None]
        )
        first[:, -2 * _PARTS :, -1] = np.r_[np.linspace(-0.7, 0.7, _PARTS), [-0.8] * _PARTS]
        second = rng.standard_normal((d, _WIDTH, _WIDTH)) / np.sqrt(_WIDTH)
        last = rng.standard_normal((d, 3 * _PARTS, _WIDTH)) / 100
        weights = tuple(part.astype(_f32) for part in (first, second, last))
        return cls(order, mean, factor, walls[:, order].clip(mean - reach, mean + reach), weights)

    def log_density(self, x: Points) -> Vector:
        total, within = np.full(len(x), -np.inf), x[:, self.order]
        inside = np.flatnonzero(((within >= self.walls[0]) & (within <= self.walls[1])).all(1))
        for start in range(0, len(inside), _CHUNK):
            rows = inside[start : start + _CHUNK]
            inputs, z, walls = self._framed(x[rows])
            total[rows] = _Parts.of(_layers(self.weights, inputs)[0], walls).at(z)[0]
        return total - self._log_volume

    def place(self, uniforms: Uniforms) -> Points:
        """The points at these quantiles. Independent uniforms give draws."""
        d, _, n = uniforms.shape
        x, inputs = np.zeros((d, n)), np.vstack([np.zeros((d, n), _f32), np.ones(n, _f32)])
        columns, limits = np.arange(n), self.walls - self.mean
        for j, (choice, quantile) in enumerate(uniforms):
            expected, sd = self._regression[j] @ x, self.factor[j, j]
            walls = ((limits[:, j, None, None] - expected) / sd).astype(_f32)
            parts = _Parts.of(_layers([part[j] for part in self.weights], inputs)[0], walls)
            totals = parts.mass.cumsum(0)
            k = (totals[:-1] < choice * totals[-1]).sum(0)
            low, high = parts.below[:, k, columns].astype(float)
            level = _within(low + (high - low) * quantile, (1e-15, 1 - 1e-15))
            offset = np.exp(parts.log_width[k, columns]) * np.log(level / (1 - level))
            x[j] = _within(expected + sd * (parts.centre[k, columns] + offset), limits[:, j])
            inputs[j] = x[j] / self._sd[j]
        return (x.T + self.mean)[:, np.argsort(self.order)]

    def locate(self, x: Points, rng: np.random.Generator) -> Uniforms:
        """One of the uniforms that `place` takes to each point, at random."""
        inputs, z, walls = self._framed(x)
        parts = _Parts.of(_layers(self.weights, inputs)[0], walls)
        _, owned, offset = parts.at(z)
        k = (owned.cumsum(1)[:, :-1] < rng.random(z.shape)[:, None]).sum(1, keepdims=True)
        totals, (low, high) = parts.mass.cumsum(1), parts.below
        choice = (totals - rng.random(z.shape)[:, None] * parts.mass) / totals[:, -1:]
        quantile = (_sigmoid(offset.astype(float)) - low) / (high - low)
        return np.hstack([np.take_along_axis(own, k, 1) for own in (choice, quantile)])

    def pulled_back(self, x: Points, pull_of: Callable[[Vector], Vector]) -> Weights:
        """The gradient in the weights of the sum of the log densities, each times its pull."""
        inputs, z, walls = self._framed(x)
        outputs, (one, two), (slope_one, slope_two) = _layers(self.weights, inputs, True)
        parts = _Parts.of(outputs, walls)
        log_density, owned, offset = parts.at(z)
        pull = pull_of(log_density - self._log_volume).astype(_f32)

        total, lean = parts.mass.sum(1, keepdims=True), np.tanh(offset / 2)
        leak = parts.below * (1 - parts.below) * (np.exp(parts.log_share) / total)
        near = owned / np.maximum(abs(offset) / _FAR, 1)
        by_centre = (near * lean + leak[1] - leak[0]) * np.exp(-parts.log_width)
        leak *= parts.walls
        by_width = near * (offset * lean - 1) + leak[1] - leak[0]
        slope = np.hstack([owned - parts.mass / total, by_centre, by_width]) * pull
        slope *= slope * (outputs - np.hstack(parts[:3])) <= 0  # Back from a limit, never beyond.

        by_two = self.weights[2].mT @ slope
        second = by_two * slope_two
        by_two += self.weights[1].mT @ second
        first = np.hstack([by_two * slope_one, slope])
        first = (first.reshape(-1, len(x)) @ inputs.T).reshape(self.weights[0].shape)
        return first * _seen(len(z)), second @ one.mT, slope @ two.mT

    def stepped(self, steps: Weights) -> "Network":
        first, *others = (part + step for part, step in zip(self.weights, steps, strict=True))
        new = replace(self, weights=(first * _seen(len(first)), *others))
        vars(new).update({name: getattr(self, name) for name in ("_regression", "_sd")})
        return new

    @cached_property
    def _regression(self) -> np.ndarray:
        """Of each coordinate on those before it."""
        return np.tril(-np.diag(self.factor)[:, None] * np.linalg.inv(self.factor), -1)

    @cached_property
    def _sd(self) -> Vector:
        return np.linalg.norm(self.factor, axis=1)

    @property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.factor)).sum())

    def _framed(self, x: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The networks' inputs; and each coordinate and its walls, as misses of the regression."""
        centred, sd = (x[:, self.order] - self.mean).T, np.diag(self.factor)[:, None]
        expected, limits = self._regression @ centred, (self.walls - self.mean)[..., None]
        inputs = np.vstack([centred / self._sd[:, None], np.ones(len(x))])
        z, walls = (centred - expected) / sd, (limits - expected) / sd
        return inputs.astype(_f32), z.astype(_f32), walls[:, :, None].astype(_f32)


def cost_of_a_density(d: int) -> float:
    """At one point, in the operations that a model's `cost` counts."""
    return d * (2000.0 + 10 * d)


def _layers(weights: Any, inputs: np.ndarray, with_slopes: bool = False) -> tuple[Any, ...]:
    """The outputs, both layers' values, and their units' slopes. For one network, or for all."""
    first, second, last = weights
    sums = (first.reshape(-1, len(inputs)) @ inputs).reshape(*first.shape[:-1], -1)
    one, slope_one = _bent(sums[..., :_WIDTH, :], with_slopes)
    two, slope_two = _bent(second @ one, with_slopes)
    two += one
    return last @ two + sums[..., _WIDTH:, :], (one, two), (slope_one, slope_two)


def _bent(sums: np.ndarray, with_slope: bool) -> tuple[np.ndarray, Any]:
    """A smooth hinge, much as the log of a sum of two rates is."""
    root = sums * sums
    root += 1
    np.sqrt(root, out=root)
    value = sums + root
    value *= 0.5
    slope = np.divide(value, root, out=root) if with_slope else None
    value -= 0.5
    return value, slope


@functools.cache
def _seen(d: int) -> np.ndarray:
    """The inputs of each coordinate's network: those before it, and a constant."""
    return np.c_[np.tri(d, k=-1), np.ones(d)].astype(_f32)[:, None]


def _within(values: np.ndarray, limits: Any) -> np.ndarray:
    return np.minimum(np.maximum(values, limits[0]), limits[1])


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


def _exp(values: np.ndarray) -> np.ndarray:
    """Never so small that arithmetic on it would be slow."""
    return np.exp(np.maximum(values, -25))
