"""A density that can bend: each coordinate, given those before it, is a mixture of logistics whose
shares, centres and widths come from a small network of its own (Uria and others, 2013).

The logistics are cut off at walls, so a sheet that runs into one stays flat. The networks start
from the normal that fits some points, and learn what is left. They run on the CPU in single
precision, on blocks of two sizes. A sheet can be thinner than that resolves, so the regression that
they correct is in double precision.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Points, Vector
from imisjax.numerics.soap import Soap

Uniforms = Float[np.ndarray, "d 2 n"]
"""For each coordinate, one that chooses a logistic and one that is a quantile of it."""
Weights = tuple[Any, ...]
Optimisers = tuple[Soap, ...]

_WIDTH = 24
"""Units in each of a network's two layers."""
_PARTS = 3
"""Logistics in each coordinate's mixture."""
_LOG_SHARES = (-15.0, 15.0)
_LOG_WIDTHS = (-9.0, 2.0)
_NO_WALL = 1e4
"""In standard deviations."""
_FAR = 10.0
"""A point beyond so many pulls no harder than one at it."""
_BLOCKS = 56, 192
"""Points in a call: enough for one level's chains, or else many."""
_f32 = np.float32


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
        x = x[:, order]
        d = len(order)
        mean = x.mean(0)
        factor = cholesky(np.atleast_2d(np.cov(x.T)))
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
        total = np.full(len(x), -np.inf)
        within = x[:, self.order]
        inside = ((within >= self.walls[0]) & (within <= self.walls[1])).all(1)
        total[inside] = self._in_blocks(_log_density, self._centred(x[inside]))
        return total

    def place(self, uniforms: Uniforms) -> Points:
        """The points at these quantiles. Independent uniforms give draws."""
        return (self._in_blocks(_place, uniforms).T + self.mean)[:, np.argsort(self.order)]

    def locate(self, x: Points, rng: np.random.Generator) -> Uniforms:
        """One of the uniforms that `place` takes to each point, at random."""
        return self._in_blocks(_locate, self._centred(x), rng.random((2, *x.T.shape)))

    def trained(
        self,
        optimisers: Optimisers,
        x: Float[np.ndarray, "steps n d"],
        rates: Vector,
        pulls: Callable[[Any, Array], Array],
        given: Any,
    ) -> tuple["Network", Optimisers]:
        """Each step raises the log density at its points, as hard as each one pulls.

        That is `pulls(its row of given, the log densities)`.
        """
        with _on_the_cpu():
            steps = self._centred(x), rates.astype(_f32), given
            found = _trained(pulls, *self._arrays, optimisers, steps)
        weights, optimisers = jax.tree.map(np.asarray, found)
        return replace(self, weights=weights), optimisers

    def _centred(self, x: np.ndarray) -> np.ndarray:
        return (x[..., self.order] - self.mean).mT

    @cached_property
    def _arrays(self) -> tuple["_Frame", Weights]:
        sd = np.diag(self.factor)[:, None]
        regression = np.tril(-sd * np.linalg.inv(self.factor), -1)
        spread = np.linalg.norm(self.factor, axis=1, keepdims=True)
        frame = _Frame(regression, sd, spread, (self.walls - self.mean).T[..., None])
        return jax.device_put((frame, self.weights))

    def _in_blocks(self, function: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
        """The points are along the last axis."""
        n = arrays[0].shape[-1]
        parts = []
        size = _BLOCKS[n > 2 * _BLOCKS[0]]
        with _on_the_cpu():
            for start in range(0, max(n, 1), size):
                blocks = [np.full((*own.shape[:-1], size), 0.5) for own in arrays]
                for block, own in zip(blocks, arrays, strict=True):
                    block[..., : n - start] = own[..., start : start + size]
                parts.append(np.asarray(function(*self._arrays, *blocks)))
        return np.concatenate(parts, -1)[..., :n]


def cost_of_a_density(d: int) -> float:
    """At one point, in the operations that a model's `cost` counts."""
    return d * (2000.0 + 10 * d)


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was started without its CPU backend.
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


class _Frame(NamedTuple):
    """By coordinate. Points are centred, and are columns."""

    regression: Any
    """On the coordinates before it."""
    sd: Any
    """Of that regression's misses."""
    spread: Any
    walls: Any

    def missed(self, x: Array, expected: Array) -> Array:
        return ((x - expected) / self.sd).astype(_f32)

    def inputs(self, x: Array) -> Array:
        return jnp.vstack([x / self.spread, jnp.ones(x.shape[1])]).astype(_f32)


class _Parts(NamedTuple):
    """A coordinate's logistics, by logistic and point, in misses of the regression."""

    log_share: Array
    centre: Array
    log_width: Array
    below: tuple[Array, Array]
    """The share of each logistic that lies below each wall."""
    mass: Array
    """Between the walls, with the share as a factor."""

    @classmethod
    def of(cls, own: _Frame, weights: Weights, inputs: Array, expected: Array) -> "_Parts":
        sums = weights[0] @ inputs
        one = _hinge(sums[:_WIDTH])
        outputs = weights[2] @ (one + _hinge(weights[1] @ one)) + sums[_WIDTH:]
        log_share, centre, log_width = jnp.split(outputs, 3)
        walls = own.missed(own.walls, expected)
        log_share = _within(log_share, *_LOG_SHARES)
        log_width = _within(log_width, *_LOG_WIDTHS)
        centre = _within(centre, *walls)
        low, high = (jax.nn.sigmoid((wall - centre) * jnp.exp(-log_width)) for wall in walls)
        return cls(log_share, centre, log_width, (low, high), jnp.exp(log_share) * (high - low))

    def at(self, z: Array) -> tuple[Array, Array]:
        """Each logistic's log density times its share, and the offset in its widths."""
        offset = (z - self.centre) * jnp.exp(-self.log_width)
        far = abs(offset)
        shape = -self.log_width - far - 2 * jnp.log(1 + jnp.exp(-far))
        held = stop_gradient(shape)
        softening = stop_gradient(jnp.maximum(far / _FAR, 1))
        return self.log_share + held + (shape - held) / softening, offset


def _for_each(
    use: Callable[..., Array], frame: _Frame, weights: Weights, x: Array, *more: Array
) -> Array:
    """`use` gets a coordinate's logistics, its misses, and its rows of `more`."""

    def one(own: _Frame, weights: Weights, value: Array, expected: Array, *more: Array) -> Array:
        return use(_Parts.of(own, weights, inputs, expected), own.missed(value, expected), *more)

    inputs = frame.inputs(x)
    return jax.vmap(one)(frame, weights, x, frame.regression @ x, *more)


@jax.jit
def _log_density(frame: _Frame, weights: Weights, x: Array) -> Array:
    def one(parts: _Parts, z: Array) -> Array:
        top = stop_gradient((joint := parts.at(z)[0]).max(0))
        return top + jnp.log(jnp.exp(joint - top).sum(0) / parts.mass.sum(0))

    return _for_each(one, frame, weights, x).sum(0, dtype=float) - jnp.log(frame.sd).sum()


@jax.jit
def _locate(frame: _Frame, weights: Weights, x: Array, luck: Array) -> Array:
    def one(parts: _Parts, z: Array, which: Array, where: Array) -> Array:
        joint, offset = parts.at(z)
        low, high = parts.below
        totals = _running(parts.mass)
        choice = (totals - where * parts.mass) / totals[-1]
        quantile = (jax.nn.sigmoid(offset.astype(float)) - low) / (high - low)
        return jnp.stack(_picked(jnp.exp(joint - joint.max(0)), which, choice, quantile))

    return _for_each(one, frame, weights, x, *luck)


@jax.jit
def _place(frame: _Frame, weights: Weights, uniforms: Array) -> Array:
    def one(carry: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], None]:
        x, inputs = carry
        j, own, weights, (choice, quantile) = given
        parts = _Parts.of(own, weights, inputs, expected := own.regression @ x)
        low, high, centre, log_width = _picked(parts.mass, choice, *parts.below, *parts[1:3])
        level = jnp.clip(low + (high - low) * quantile, 1e-15, 1 - 1e-15)
        miss = centre + jnp.exp(log_width) * jnp.log(level / (1 - level))
        value = jnp.clip(expected + own.sd * miss, *own.walls)
        return (x.at[j].set(value), inputs.at[j].set((value / own.spread).astype(_f32))), None

    x = jnp.zeros_like(uniforms[:, 0])
    by_coordinate = jnp.arange(len(x)), frame, weights, uniforms
    (x, _), _ = jax.lax.scan(one, (x, frame.inputs(x)), by_coordinate)
    return x


@partial(jax.jit, static_argnums=0)
def _trained(
    pulls: Any, frame: _Frame, weights: Weights, optimisers: Optimisers, steps: Any
) -> Any:
    def masked(weights: Weights) -> Weights:
        return weights[0] * _seen(len(frame.sd)), *weights[1:]

    def step(carry: tuple[Weights, Optimisers], at: Any) -> tuple[Any, None]:
        weights, optimisers = carry
        x, rate, given = at
        now, back = jax.vjp(lambda weights: _log_density(frame, weights, x), weights)
        optimisers = tuple(map(Soap.told, optimisers, masked(back(pulls(given, now))[0])))
        weights = tuple(
            part + own.step(rate) for part, own in zip(weights, optimisers, strict=True)
        )
        return (masked(weights), optimisers), None

    return jax.lax.scan(step, (weights, optimisers), steps)[0]


def _picked(mass: Array, uniform: Array, *options: Array) -> list[Array]:
    """From each of `options`, the row of one logistic that is chosen by its mass."""
    totals = _running(mass)
    rows = [own[0] for own in options]
    for k in range(1, _PARTS):
        is_later = totals[k - 1] < uniform * totals[-1]
        rows = [jnp.where(is_later, own[k], row) for own, row in zip(options, rows, strict=True)]
    return rows


def _running(mass: Array) -> Array:
    return jnp.stack([sum(mass[: k + 1]) for k in range(_PARTS)])


def _hinge(sums: Array) -> Array:
    """A smooth one, much as the log of a sum of two rates is."""
    return (sums + jnp.sqrt(sums * sums + 1) - 1) / 2


def _seen(d: int) -> np.ndarray:
    """The inputs of each coordinate's network: those before it, and a constant."""
    return np.c_[np.tri(d, k=-1), np.ones(d)].astype(_f32)[:, None]


@jax.custom_vjp
def _within(values: Array, low: Any, high: Any) -> Array:
    """A value that is held at a limit may be pulled back, though its true slope is zero."""
    return jnp.clip(values, low, high)


_within.defvjp(
    lambda values, *limits: (held := jnp.clip(values, *limits), values - held),
    lambda beyond, pull: (jnp.where(pull * beyond <= 0, pull, 0), None, None),
)
