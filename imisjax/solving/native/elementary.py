"""exp, log and their kin in plain arithmetic, since a C library takes one lane at a time, and a
GPU has none.

Each is within a few roundings. `two_to`, `exponent` and `mantissa` work on a float's bits.
"""

import math
from collections.abc import Callable, Sequence
from math import inf, nan
from typing import Any

from imisjax.solving.native.graph import ALIASES, Node, make, where

# Each constant in pieces whose products with a whole number are exact (Cody and Waite, 1980).
LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926218032837, 3.178650942459171e-08, 1.2246467991473532e-16)
_LARGEST_ANGLE = 1e15
"""Beyond this, one rounding of an angle is a large part of a turn. It is taken as 0."""


def expanded(op: str, *args: Any) -> Any:
    """`make`, for a graph that will be differentiated no further."""
    if op in ALIASES:
        return args[0]
    if op in _EXPANSIONS and any(type(arg) is Node for arg in args):
        return _EXPANSIONS[op](*args)
    return make(op, *args)


def polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """By Estrin's scheme, whose terms need not wait for one another."""
    terms = list[Any](coefficients)
    while len(terms) > 1:
        terms = [a + b * x for a, b in zip(terms[::2], [*terms[1::2], 0.0], strict=False)]
        x = x * x
    return terms[0]


def _reduced(x: Any) -> tuple[Any, Any]:
    """k and exp(r) - 1, where x = k log 2 + r."""
    x = where(x < -750.0, -750.0, where(x > 710.0, 710.0, x))
    k = make("rint", x * (1 / math.log(2)))
    r = x - k * LOG_2[0] - k * LOG_2[1]
    return k, r + r * r * polynomial([1 / math.factorial(n) for n in range(2, 14)], r)


def exp(x: Any) -> Any:
    k, rest = _reduced(x)
    return scaled(1 + rest, k)


def scaled(x: Any, k: Any) -> Any:
    """x 2^k, in two steps since 2^k alone may be out of range."""
    half = make("floor", 0.5 * k)
    return x * make("two_to", half) * make("two_to", k - half)


def expm1(x: Any) -> Any:
    k, rest = _reduced(x)
    return where(make("eq", k, 0.0), rest, exp(x) - 1)


def log(x: Any) -> Any:
    if type(x) is not Node:
        return make("log", x)
    high = make("mantissa", x) > math.sqrt(2)
    m = make("mantissa", x) * where(high, 0.5, 1.0)
    k = make("exponent", x) + where(high, 1.0, 0.0)
    s = (m - 1) / (m + 1)
    series = s * polynomial([2 / (2 * n + 1) for n in range(11)], s * s)
    value = k * LOG_2[0] + (series + k * LOG_2[1])
    return where(x > 0.0, where(x < inf, value, inf), where(make("eq", x, 0.0), -inf, nan))


def log1p(x: Any) -> Any:
    u = 1 + x
    return log(u) + where((u > 0.0) & (u < inf), (x - (u - 1)) / u, 0.0)


def _pow(base: Any, exponent: Any) -> Any:
    return with_sign_of_power(exp(exponent * log(make("abs", base))), base, exponent)


def with_sign_of_power(size: Any, base: Any, exponent: Any) -> Any:
    """The power, given its `size` where nothing is special."""
    whole = make("eq", make("floor", exponent), exponent)
    vast = make("eq", make("abs", exponent), inf)
    sign = where(whole, where(vast, 1.0, _alternating(exponent)), where(base > -inf, nan, 1.0))
    is_one = make("eq", exponent, 0.0) | make("eq", base, 1.0) | (vast & make("eq", base, -1.0))
    return where(is_one, 1.0, where(base < 0.0, sign, 1.0) * size)


def _alternating(k: Any) -> Any:
    return 1 - 2 * (k - 2 * make("floor", 0.5 * k))


def wave(x: Any, shift: float) -> Any:
    """sin(x + shift pi)."""
    x = where(abs(x) > _LARGEST_ANGLE, x - x, x)
    k = make("rint", x * (1 / math.pi) + shift)
    r = x
    for piece in _PI:
        r = r - (k - shift) * piece
    odd = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
    return _alternating(k) * r * polynomial(odd, r * r)


def _tanh(x: Any) -> Any:
    below = expm1(-2 * abs(x))
    return where(x < 0.0, 1.0, -1.0) * below / (below + 2)


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "pow": _pow,
    "sin": lambda x: wave(x, 0.0),
    "cos": lambda x: wave(x, 0.5),
    "tanh": _tanh,
}
