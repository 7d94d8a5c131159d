"""The rarer functions of a C library, in plain arithmetic, so that every processor gives the same.

Each is written out once in a module, and called. `exact exp`, `exact log` and `exact pow` carry
twice the digits (Dekker, 1971), so that a result which a double can hold comes out exactly.
"""

import functools
import math
from collections.abc import Callable
from math import inf, nan, pi
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from imisjax.solving.native import elementary
from imisjax.solving.native.elementary import LOG_2, exp, expm1, log, log1p, polynomial
from imisjax.solving.native.graph import EXACTLY, make, where

Pair = tuple[Any, Any]
"""A number as the sum of a double and its rounding error."""
_VAST = 1e150
"""Beyond this a square overflows."""
_STIRLING = [float(b) / (n * (n - 1)) for n, b in enumerate(special.bernoulli(14)) if n > 1][::2]


def _signed(size: Any, like: Any) -> Any:
    return where(like < 0.0, -size, size)


def _sqrt(x: Any) -> Any:
    return make("sqrt", x)


# Angles


def _atan(x: Any) -> Any:
    is_steep = abs(x) > 1.0
    t = where(is_steep, 1 / abs(x), abs(x))
    for _ in range(2):  # Each halves the angle.
        t = t / (1 + _sqrt(1 + t * t))
    angle = 4 * t * polynomial([(-1) ** n / (2 * n + 1) for n in range(12)], t * t)
    return _signed(where(is_steep, pi / 2 - angle, angle), x)


def _atan2(y: Any, x: Any) -> Any:
    is_diagonal = make("eq", abs(y), abs(x))
    angle = _atan(where(is_diagonal, where(abs(y) > 0.0, 1.0, 0.0), abs(y / x)))
    return _signed(where(x < 0.0, pi - angle, angle), y)


def _asin(x: Any) -> Any:
    return _atan(x / _sqrt((1 - x) * (1 + x)))


def _acos(x: Any) -> Any:
    return 2 * _atan(_sqrt((1 - x) / (1 + x)))


def _sinh(x: Any) -> Any:
    rise = expm1(abs(x))
    root = exp(0.5 * abs(x))
    return _signed(where(abs(x) < 20.0, 0.5 * (rise + rise / (rise + 1)), 0.5 * root * root), x)


def _cosh(x: Any) -> Any:
    root = exp(0.5 * abs(x))
    return 0.5 * root * root + 0.5 / (root * root)


def _asinh(x: Any) -> Any:
    near = log1p(abs(x) + x * x / (1 + _sqrt(1 + x * x)))
    return _signed(where(abs(x) < _VAST, near, log(abs(x)) + math.log(2)), x)


def _acosh(x: Any) -> Any:
    near = log1p(x - 1 + _sqrt(x - 1) * _sqrt(x + 1))
    return where(x < _VAST, near, log(x) + math.log(2))


def _atanh(x: Any) -> Any:
    return _signed(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)


# Error and gamma functions


@functools.cache
def _scaled_tail() -> list[float]:
    """erfcx(x) (x + 3), as a polynomial in (x - 3) / (x + 3)."""

    def of(u: np.ndarray) -> np.ndarray:
        x = 3 * (1 + u) / (1 - u)
        return special.erfcx(x) * (x + 3)

    return list(map(float, Chebyshev.interpolate(of, 24).convert(kind=Polynomial).coef))


def _tail(x: Any) -> Any:
    """erfc(|x|)."""
    x = where(abs(x) > 30.0, 30.0, abs(x))
    return exp(-x * x) * polynomial(_scaled_tail(), (x - 3) / (x + 3)) / (x + 3)


def _erf(x: Any) -> Any:
    series = [2 / math.sqrt(pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(18)]
    return where(abs(x) < 1.0, x * polynomial(series, x * x), _signed(1 - _tail(x), x))


def _erfc(x: Any) -> Any:
    return where(x < 0.0, 2 - _tail(x), _tail(x))


def _lgamma(x: Any) -> Any:
    """By Stirling's series, from ten places up for a small argument, and by reflection below 0."""
    z = where(x < 0.0, 1 - x, x)
    is_small = z < 10.0
    skipped = where(is_small, math.prod(z + n for n in range(10)), 1.0)
    w = where(is_small, z + 10, z)
    series = polynomial(_STIRLING, 1 / (w * w)) / w
    value = (w - 0.5) * (log(w) - 1) + (math.log(2 * pi) - 1) / 2 + series - log(skipped)
    value = where(make("eq", z, 1.0) | make("eq", z, 2.0), 0.0, value)
    sine = abs(elementary.wave(pi * (x - make("rint", x)), 0.0))
    return where(abs(x) >= inf, inf, where(x < 0.0, log(pi / sine) - value, value))


# With twice the digits


def _sum(a: Any, b: Any) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Any) -> Pair:
    """Of 26 bits each, so that their products are exact."""
    spread = (2.0**27 + 1) * a
    high = spread - (spread - a)
    return high, a - high


def _product(a: Any, b: Any) -> Pair:
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _exp_of_pair(x: Any, error: Any) -> tuple[Any, Pair]:
    """k and m, where exp(x + error) = 2^k m."""
    k = make("rint", x * (1 / math.log(2)))
    r, r_error = _sum(x - k * LOG_2[0], error - k * LOG_2[1])
    high = polynomial([120 / math.factorial(n) for n in range(5, 18)], r)
    low = 0.0
    for whole in (5.0, 20.0, 60.0, 120.0, 120.0):  # 120 times the first terms of the series.
        product, product_error = _product(high, r)
        high, sum_error = _sum(whole, product)
        low = low * r + product_error + sum_error
    m = high / 120
    back, back_error = _product(m, 120.0)
    return k, (m, (high - back - back_error + low) / 120 + m * r_error)


def _exact_exp(x: Any, error: Any = 0.0) -> Any:
    k, (high, low) = _exp_of_pair(x, error)
    return where(abs(x) < 709.0, elementary.scaled(high + low, k), exp(x))


def _log_as_pair(x: Any) -> Pair:
    """One of Newton's steps from the quick logarithm."""
    quick = log(x)
    k, (high, low) = _exp_of_pair(quick, 0.0)
    step = (elementary.scaled(x, -k) - high - low) / high
    return quick, where(abs(quick) < inf, step, 0.0)


def _exact_log(x: Any) -> Any:
    quick, step = _log_as_pair(x)
    return quick + step


def _exact_pow(base: Any, exponent: Any) -> Any:
    quick, step = _log_as_pair(abs(base))
    product, error = _product(exponent, quick)
    error = where(abs(exponent) < _VAST, error + exponent * step, 0.0)
    return elementary.with_sign_of_power(_exact_exp(product, error), base, exponent)


def _cbrt(x: Any) -> Any:
    root = exp(log(abs(x)) / 3)
    square, square_error = _product(root, root)
    cube, cube_error = _product(square, root)
    step = (abs(x) - cube - cube_error - square_error * root) / (3 * square)
    return _signed(where(abs(step) < inf, root + step, root), x)


def _fmod(a: Any, b: Any) -> Any:
    """Exact while the quotient is below 2^53."""
    product, error = _product(make("floor", abs(a / b)), abs(b))
    rest = abs(a) - product - error
    rest = where(rest < 0.0, rest + abs(b), rest)
    is_lost = (abs(a / b) >= 2.0**53) & (abs(a) < inf) & (abs(b) > 0.0)
    rest = where(is_lost, 0.0, where(abs(a) < inf, rest, nan))
    return where(abs(a) < abs(b), a, _signed(rest, a))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "tan": lambda x: elementary.wave(x, 0.0) / elementary.wave(x, 0.5),
    "asin": _asin,
    "acos": _acos,
    "atan": _atan,
    "atan2": _atan2,
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "erf": _erf,
    "erfc": _erfc,
    "lgamma": _lgamma,
    "cbrt": _cbrt,
    "fmod": _fmod,
    EXACTLY + "exp": _exact_exp,
    EXACTLY + "log": _exact_log,
    EXACTLY + "pow": _exact_pow,
}
