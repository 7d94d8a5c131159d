"""Censored readings, scored by their whole tail however far out the limit lies.

NumPyro takes the log of a clipped distribution function. So a limit beyond 8 sds above the centre
costs no more than one at 8, and it reads every flag that is not zero, an empty one too, as 1.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jax.scipy.special import betainc, erfc, gammainc, gammaincc, log_ndtr
from numpyro.distributions import transforms

KINDS = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)
_LIMIT = "_other_end"
FLAGS = "_flags_as_given"
"""The attribute in which a censored distribution keeps its flags from before NumPyro's cast."""


def log_prob(d: Any, value: Any) -> Any:
    """A positive flag means censored, a negative one censored on the other side, as in NONMEM."""
    base = d.base_dist
    value = jnp.asarray(value)
    if isinstance(d, dist.IntervalCensoredDistribution):
        return _between(d, value[..., 0], value[..., 1])
    (flag,) = getattr(d, FLAGS, (d.censored,))
    side = jnp.asarray(flag) * (1 if isinstance(d, dist.LeftCensoredDistribution) else -1)
    below, above = log_tails(base, value)
    if (limit := getattr(d, _LIMIT, None)) is not None:
        has_limit = jnp.isfinite(limit) & (side != 0)
        beyond = log_tails(base, jnp.where(has_limit, limit, value))
        below, above = (
            tail
            + jnp.where(
                has_limit & (far < tail),
                _log_complement(jnp.where(far < tail, far - tail, -1.0)),
                0,
            )
            for tail, far in zip((below, above), beyond, strict=True)
        )
    return jnp.where(side > 0, below, jnp.where(side < 0, above, base.log_prob(value)))


def as_recorded(d: Any, side: Any, limit: Any) -> Any:
    """`d` for a record's CENS and LIMIT: its value ends an interval, whose other end is `limit`."""
    if isinstance(d, KINDS):  # The user has seen to it.
        return d
    recorded = dist.LeftCensoredDistribution(d, side != 0)
    setattr(recorded, FLAGS, (side,))
    setattr(recorded, _LIMIT, limit)
    return recorded


def as_censored(d: Any) -> tuple[Any, Any]:
    """1 if the true value is below the recorded one, -1 if above, or 0; and the other end."""
    if not isinstance(d, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        return jnp.zeros(()), jnp.full((), jnp.nan)
    (flag,) = getattr(d, FLAGS, (d.censored,))
    sign = 1.0 if isinstance(d, dist.LeftCensoredDistribution) else -1.0
    side = sign * jnp.nan_to_num(jnp.asarray(flag, float))
    return side, jnp.asarray(getattr(d, _LIMIT, jnp.nan), float)


def _between(d: Any, low: Any, high: Any) -> Any:
    flags = getattr(d, FLAGS, (d.left_censored, d.right_censored))
    left, right = (jnp.asarray(flag) > 0 for flag in flags)
    # An open end may be infinite, which would spoil the derivative even where it is not chosen.
    low, high = jnp.where(left & ~right, high, low), jnp.where(right & ~left, low, high)
    (below_low, above_low), (below_high, above_high) = (
        log_tails(d.base_dist, x) for x in (low, high)
    )
    in_upper_half = above_low < below_low
    larger = jnp.where(in_upper_half, above_low, below_high)
    smaller = jnp.where(in_upper_half, above_high, below_low)
    is_point = ~(high - low > 1e-12 * abs(low))
    inside = larger + _log_complement(jnp.where(is_point, -1.0, smaller - larger))
    inside = jnp.where(is_point, d.base_dist.log_prob(low), inside)
    outside = jnp.logaddexp(below_low, above_high)
    return jnp.where(
        left, jnp.where(right, outside, below_high), jnp.where(right, above_low, inside)
    )


def log_tails(d: Any, x: Any) -> tuple[Any, Any]:
    """log P(X <= x) and log P(X > x). For a family not listed here, both come from its `cdf`."""
    while isinstance(d, dist.ExpandedDistribution):
        d = d.base_dist
    if isinstance(d, dist.Normal | dist.Laplace | dist.Logistic):
        z = (x - d.loc) / d.scale
        tail = (
            log_ndtr
            if isinstance(d, dist.Normal)
            else _laplace
            if isinstance(d, dist.Laplace)
            else log_sigmoid
        )
        return tail(z), tail(-z)
    if isinstance(d, dist.StudentT | dist.Cauchy):
        return jnp.log(d.cdf(x)), jnp.log(d.cdf(2 * d.loc - x))
    if isinstance(d, dist.Exponential | dist.Weibull):
        hazard = d.rate * x if isinstance(d, dist.Exponential) else (x / d.scale) ** d.concentration
        return _log_complement(-hazard), -hazard
    if isinstance(d, dist.HalfNormal):
        return jnp.log1p(-erfc(x / d.scale / math.sqrt(2))), math.log(2) + log_ndtr(-x / d.scale)
    if isinstance(d, dist.Gamma):
        return tuple(jnp.log(f(d.concentration, d.rate * x)) for f in (gammainc, gammaincc))  # type: ignore[return-value]
    if isinstance(d, dist.Poisson):
        return tuple(jnp.log(f(jnp.floor(x) + 1.0, d.rate)) for f in (gammaincc, gammainc))  # type: ignore[return-value]
    if isinstance(d, dist.Beta):
        a = d.concentration1
        b = d.concentration0
        return jnp.log(betainc(a, b, x)), jnp.log(betainc(b, a, 1 - x))
    if isinstance(d, dist.GammaPoisson):
        k = jnp.floor(x) + 1.0
        chance = d.rate / (1 + d.rate)
        return jnp.log(betainc(d.concentration, k, chance)), jnp.log(
            betainc(k, d.concentration, 1 - chance)
        )
    if isinstance(d, dist.TransformedDistribution) and all(
        isinstance(step, transforms.ExpTransform | transforms.AffineTransform)
        for step in d.transforms
    ):
        rises: Any = True
        for step in reversed(d.transforms):
            x = step.inv(x)
            rises = rises == (getattr(step, "scale", 1) > 0)
        below, above = log_tails(d.base_dist, x)
        return jnp.where(rises, below, above), jnp.where(rises, above, below)
    share = jnp.clip(d.cdf(x), 0, 1)
    return jnp.log(share), jnp.log1p(-share)


def _laplace(z: Any) -> Any:
    return jnp.where(z < 0, z - math.log(2), jnp.log1p(-jnp.exp(-abs(z)) / 2))


def _log_complement(log_share: Any) -> Any:
    return jnp.log(-jnp.expm1(log_share))
