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
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, ArrayLike, Float

_SMALL = 16.0
"""Below this mean, probabilities are summed term by term."""
_TERMS = 48
"""A Poisson count with mean `_SMALL` exceeds this with probability 3e-11."""
_WIDE = 1e4
"""Above this variance, a binomial count comes from an expansion and not from a search."""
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
    """Uniform on (0, 1), from Threefry-2x32 written out so that XLA can fuse it."""
    k0, k1 = jax.random.key_data(key)[:2]
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    high, low = k0, k1 + jnp.arange(math.prod(shape), dtype="uint32").reshape(shape)
    for turn in range(5):
        for bits in ((13, 15, 26, 6), (17, 29, 16, 24))[turn % 2]:
            high += low
            low = high ^ ((low << bits) | (low >> (32 - bits)))
        high += schedule[(turn + 1) % 3]
        low += schedule[(turn + 2) % 3] + np.uint32(turn + 1)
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
    left, summed = u - term, jnp.zeros_like(u)
    for k in range(1, _TERMS + 1):
        summed += left > 0
        term *= rate * (1 / k)
        left -= term

    w, root = _normal_quantile(u), jnp.sqrt(rate)
    correction: Any = 0.0
    for polynomial in reversed(_EXPANSION):
        correction = _horner(polynomial, w) + correction * (1 / root)
    expanded = jnp.maximum(jnp.floor(rate + root * w + correction), 0)
    return jnp.where((rate >= 0) & (rate < _SMALL), summed, expanded)


def binomial(key: Array, n: ArrayLike, p: ArrayLike) -> Float[Array, "..."]:
    """Binomial counts, as floats. NaN for invalid arguments.

    They are exact up to a variance of 10,000. Beyond that their distribution function is within
    1e-6 of the exact one.
    """
    n, p = jnp.broadcast_arrays(jnp.asarray(n, float), jnp.asarray(p, float))
    return binomial_quantile(uniform(key, n.shape), n, p)


def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    valid, mirrored = (n >= 0) & (n < jnp.inf) & (p >= 0) & (p <= 1), p > 0.5
    n = jnp.where(valid, n, 0)
    p, u = jnp.where(valid, jnp.minimum(p, 1 - p), 0), jnp.where(mirrored, 1 - u, u)
    reach, odds = 6.5 * jnp.sqrt(n * p * (1 - p)), p / (1 - p)
    first, last = jnp.maximum(jnp.floor(n * p - reach), 0), jnp.minimum(n * p + reach + 12, n)
    variance, w = n * p * (1 - p), _normal_quantile(u)
    wide, sd, tilt = variance > _WIDE, jnp.sqrt(variance), 1 - 2 * p
    third = (
        (1 - 6 * p * (1 - p)) * (w**3 - 3 * w) / 24 - tilt**2 * (2 * w**3 - 5 * w) / 36 + w / 24
    ) / sd
    expanded = jnp.round(n * p + sd * w + tilt * (w**2 - 1) / 6 + third)  # Cornish and Fisher's.
    first, last = (jnp.where(wide, expanded, end) for end in (first, last))
    term = jnp.exp(_binomial_log_mass(first, n, p))

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[2] > 0) & (carry[0] + 1 <= last) & ~wide

    def onward(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        for _ in range(4):
            k, term, left = carry
            ahead = term * odds * (n - k) / (k + 1)
            carry = k + going(carry), ahead, left - ahead
        return carry

    count = jax.lax.while_loop(lambda c: going(c).any(), onward, (first, term, u - term))[0]
    return jnp.where(valid, jnp.where(mirrored, n - count, count), jnp.nan)


def _binomial_log_mass(k: Array, n: Array, p: Array) -> Array:
    """Loader's (2000) form, for k below the mean. Differences of log factorials lose digits."""

    def deviance(mean: Array, excess: Array) -> Array:
        v = excess / mean
        series = v * v * _horner([1 / 30, -1 / 20, 1 / 12, -1 / 6, 1 / 2], v)
        return mean * jnp.where(abs(v) < 0.01, series, (1 + v) * jnp.log1p(v) - v)

    def stirling(m: Array) -> Array:
        exact = gammaln(m + 1) - (m + 0.5) * jnp.log(m) + m - 0.5 * math.log(2 * math.pi)
        return jnp.where(m < 15, exact, _horner([1 / 1260, -1 / 360, 1 / 12], 1 / m**2) / m)

    deviances = deviance(n * p, k - n * p) + deviance(n * (1 - p), n * p - k)
    scale = -0.5 * jnp.log(2 * math.pi * k * (1 - k / n))
    inside = stirling(n) - stirling(k) - stirling(n - k) - deviances + scale
    return jnp.where(k > 0, inside, n * jnp.log1p(-p))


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
    # Only in single precision does XLA vectorise the logarithm. Folding keeps the upper tail.
    lower = ndtri(jnp.minimum(u, 1 - u).astype("float32")).astype(u.dtype)
    return jnp.where(u < 0.5, lower, -lower)


def _horner(coefficients: Sequence[float], x: Array) -> Any:
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
