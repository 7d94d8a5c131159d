"""Random numbers and quantiles without rejection loops or sorts, which are slow under `vmap`.

Each count is the inverse of its distribution function at one uniform number. So with a fixed
key it never falls as its mean rises, which is what common random numbers need.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from imisjax.numerics.keys import threefry

_SMALL = 16.0
"""Below this mean, probabilities are summed term by term."""
_TERMS = 48
"""A Poisson count with mean `_SMALL` exceeds this with probability 3e-11."""
_BINOMIAL_TERMS = 40
"""It exceeds this with probability 1e-7, and a binomial count is less spread than that."""
_CENTRAL = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)  # fmt: skip
_OUTER = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773, -0.0076224613,
    0.00943887047, 1.00167406, 2.83297682,
)  # fmt: skip
"""Polynomials for the inverse error function, from Giles (2010), "Approximating the erfinv"."""
_TRIES = 5
"""Of Marsaglia and Tsang's method, each of which succeeds at least 98 times in 100."""
_EXPANSION = (
    (1 / 6, 0, 1 / 3),
    (-1 / 72, 0, -1 / 36, 0),
    (1 / 270, 0, 7 / 810, 0, -8 / 405),
    (-23 / 17280, 0, -137 / 38880, 0, 671 / 38880, 0),
    (0.00055862, 0, 0.00165267, 0, -0.0127109, 0, -0.00062693),
)
"""The Poisson quantile in powers of mean^(-1/2), as polynomials in the normal quantile. Giles
(2016), "Algorithm 955", gives the first three. The last two we fitted to the incomplete gamma
function in 50-digit arithmetic."""


def uniform(key: Array, shape: Sequence[int] = ()) -> Float[Array, "..."]:
    """Uniform on (0, 1)."""
    high, low = threefry(jax.random.key_data(key), shape)
    n_bits = min(32, jnp.finfo(jnp.result_type(float)).nmant)
    return (((high ^ low) >> (32 - n_bits)).astype(float) + 0.5) / 2.0**n_bits


def normal(key: Array, shape: Sequence[int] = ()) -> Float[Array, "..."]:
    """Standard normal draws, to about seven digits."""
    return _normal_quantile(uniform(key, shape))


def poisson(key: Array, rate: ArrayLike, shape: Sequence[int] | None = None) -> Float[Array, "..."]:
    """Poisson counts, as floats so that an overflow stays visible. NaN for an invalid `rate`.

    Their distribution function is within 2e-6 of the exact one, and closer for larger means.
    """
    rate = jnp.asarray(rate, float)
    return poisson_quantile(uniform(key, rate.shape if shape is None else shape), rate)


def poisson_quantile(u: Array, rate: Array) -> Array:
    term = jnp.exp(-rate)
    left = u - term
    summed = jnp.zeros_like(u)
    for k in range(1, _TERMS + 1):
        summed += left > 0
        term *= rate * (1 / k)
        left -= term

    w = _normal_quantile(u)
    root = jnp.sqrt(rate)
    correction: Any = 0.0
    for polynomial in reversed(_EXPANSION):
        correction = _horner(polynomial, w) + correction * (1 / root)
    expanded = jnp.maximum(jnp.floor(rate + root * w + correction), 0)
    return jnp.where((rate >= 0) & (rate < _SMALL), summed, expanded)


def binomial(key: Array, n: ArrayLike, p: ArrayLike) -> Float[Array, "..."]:
    """Binomial counts, as floats. NaN for invalid arguments, such as an `n` that is not whole.

    Their distribution function is within 5e-6 of the exact one. The chance of a rare count, such as
    1 in a million, is right to five digits.
    """
    n, p = jnp.broadcast_arrays(jnp.asarray(n, float), jnp.asarray(p, float))
    return binomial_quantile(uniform(key, n.shape), n, p)


@jax.jit
def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    is_whole = abs(n - jnp.round(n)) <= 4 * jnp.finfo(n.dtype).eps * n
    valid = is_whole & (p >= 0) & (p <= 1)
    mirrored = p > 0.5
    n = jnp.where(valid, jnp.round(n), 0)
    p = jnp.where(valid, jnp.minimum(p, 1 - p), 0)
    u = jnp.where(mirrored, 1 - u, u)
    # XLA calls the C library for each log1p. This series is vectorised, and exact for p <= 1/2.
    z = p / (2 - p)
    none = jnp.exp(-2 * n * z * _horner([1 / k for k in range(17, 0, -2)], z * z))
    # From here on single precision serves, and twice as many draws fit in a vector.
    odds = p / (1 - p)
    left, term, odds, top = (a.astype("float32") for a in (u - none, none, odds, (n + 1) * odds))
    left, summed = (
        left * (1 - 1e-6),
        jnp.zeros_like(left),
    )  # So that rounding cannot outlast the terms.
    for k in range(1, _BINOMIAL_TERMS + 1):
        summed = jnp.where(left > 0, np.float32(k), summed)
        term *= top * (1 / k) - odds
        left -= term
    offset = _binomial_offset(*(a.astype("float32") for a in (_normal_quantile(u), n * p, p)))
    count = jnp.clip(jnp.where(n * p < _SMALL, summed, jnp.round(n * p + offset)), 0, n)
    # XLA works cheap arithmetic out again for each use, but stores the result of a division.
    return jnp.where(mirrored, n - count, count) / jnp.where(valid, 1.0, jnp.nan)


def _binomial_offset(w: Array, mean: Array, p: Array) -> Array:
    """Cornish and Fisher's expansion to four terms, for a variable that rounds to the count.

    That variable has the count's cumulants, less Sheppard's corrections.
    """
    v = mean * (1 - p)
    tilt = 1 - 2 * p
    pq = p * (1 - p)
    w2 = w * w
    sd = jnp.sqrt(v - 1 / 12)
    r = 1 / sd
    a = v * tilt * r**3
    b = (v * (1 - 6 * pq) + 1 / 120) * r**4
    c = v * tilt * (1 - 12 * pq) * r**5
    d = (v * (1 - 30 * pq + 120 * pq**2) - 1 / 252) * r**6
    even = a * (w2 - 1) / 6 + c * _horner([1, -6, 3], w2) / 120
    even += a**3 * _horner([12, -53, 17], w2) / 324 - a * b * _horner([1, -5, 2], w2) / 24
    odd = 1 + b * (w2 - 3) / 24 - a * a * (2 * w2 - 5) / 36 + d * _horner([1, -10, 15], w2) / 720
    odd -= b * b * _horner([3, -24, 29], w2) / 384 + a * c * _horner([2, -17, 21], w2) / 180
    odd += a * a * b * _horner([14, -103, 107], w2) / 288
    odd -= a**4 * _horner([252, -1688, 1511], w2) / 7776
    return sd * (even + w * odd)


def euler_multinomial(
    key: Array, n: ArrayLike, rates: Sequence[ArrayLike] | ArrayLike, dt: ArrayLike
) -> Float[Array, "routes ..."]:
    """How many of `n` individuals leave by each route within `dt`, if the `rates` hold still.

    The first axis is over the routes, so the answer can be unpacked as `rates` was given.
    """
    given = jnp.broadcast_arrays(jnp.asarray(n, float), *(jnp.asarray(r, float) for r in rates))  # type: ignore[union-attr]
    n, *each = (jnp.where(part >= 0, part, jnp.nan) for part in given)
    u = uniform(key, (len(each), *n.shape))
    later = [sum(each[i:]) for i in range(len(each))]
    left = binomial_quantile(u[-1], n, -jnp.expm1(-later[0] * dt))
    found = []
    for i, rate in enumerate(each[:-1]):
        found.append(binomial_quantile(u[i], left, jnp.where(rate > 0, rate / later[i], 0)))
        left -= found[-1]
    return jnp.stack([*found, left])


def gamma(key: Array, concentration: ArrayLike) -> Float[Array, "..."]:
    """Gamma draws of scale 1, by Marsaglia and Tsang's (2000) method. NaN for an invalid shape."""
    shape = jnp.asarray(concentration, float)
    return _gamma_from(uniform(key, (2 * _TRIES + 1, *shape.shape)), shape)


@jax.jit
def _gamma_from(u: Array, shape: Array) -> Array:
    d = shape + 2 / 3
    found = d  # With probability 3e-9, no try succeeds.
    for i in range(_TRIES):
        x = _normal_quantile(u[2 * i])
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (jnp.log(u[2 * i + 1]) < x * x / 2 + d * (1 - v + jnp.log(v)))
        found = jnp.where(accepted, d * v, found)
    # That has a shape higher by 1, which this factor takes back.
    return jnp.where(shape > 0, found * jnp.exp(jnp.log(u[-1]) / shape), jnp.nan)


def gamma_noise(key: Array, sigma: ArrayLike, dt: ArrayLike) -> Float[Array, "..."]:
    """A step of gamma white noise, of mean `dt` and variance `sigma**2 * dt`.

    Multiply a rate by this over `dt`, to make it vary at random (Breto and others, 2009).
    """
    variance = jnp.asarray(sigma, float) ** 2
    return jnp.where(
        variance == 0, dt, variance * gamma(key, dt / jnp.where(variance == 0, 1, variance))
    )


def quantiles(x: Float[Array, " n"], levels: Sequence[float]) -> Float[Array, " levels"]:
    """`jnp.quantile` of a vector at fixed `levels`; by counting ranks if it is short."""
    x = jnp.asarray(x, float)
    if len(x) > 256:
        return jnp.quantile(x, jnp.array(levels))
    none = jnp.zeros(len(x), "int32")
    not_above = jax.lax.fori_loop(0, len(x), lambda i, count: count + (x[i] <= x), none, unroll=5)

    def ranked(rank: int) -> Array:
        return jnp.where(not_above > rank, x, jnp.inf).min()

    found = []
    for level in levels:
        rank, share = divmod(level * (len(x) - 1), 1)
        below = ranked(int(rank))
        found.append(below + share * (ranked(int(rank) + 1) - below) if share else below)
    return jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.stack(found))


def _normal_quantile(u: Array) -> Array:
    # Only in single precision does XLA vectorise the logarithm.
    w = -jnp.log((4 * u * (1 - u)).astype("float32"))
    root = jnp.sqrt(w)
    # The polynomial ends at about 5.4 standard deviations. From there on its slope is 1.
    outer = _horner(_OUTER, jnp.minimum(root, 4) - 3) + 1.005 * jnp.maximum(root - 4, 0)
    return math.sqrt(2) * (2 * u - 1) * jnp.where(w < 5, _horner(_CENTRAL, w - 2.5), outer)


def _horner(coefficients: Sequence[float], x: Array) -> Any:
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
