"""Distributions that NumPyro lacks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtri
from numpyro.distributions import constraints
from scipy import special

_DEEP = 4.0
"""In sds, where 1 - cdf starts to lose digits."""
_FAR = 10.0
"""In sds, where a tail's mass is below a rounding."""
_LEAST_LOG = -650.0
"""Of a mass that can still be cut into a float's worth of parts."""


class Ordered(dist.Distribution):
    """`n` draws from `each`, in rising order: a prior that breaks a symmetry of labels.

    Its density is n! times the product of theirs. So if the likelihood does not care about the
    order, the evidence is that of the unordered model, and the n! copies of each mode become one.

    Args:
        each: A continuous, scalar distribution, NumPyro's or SciPy's.
        n: How many values.
    """

    support = constraints.ordered_vector

    def __init__(self, each: Any, n: int) -> None:
        self.each = each
        self.n = n
        super().__init__(event_shape=(n,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return jnp.sort(self.each.sample(key, (*sample_shape, self.n)))

    def log_prob(self, value: Any) -> Any:
        total = math.lgamma(self.n + 1) + self.each.log_prob(value).sum(-1)
        return jnp.where((jnp.diff(value) >= 0).all(-1), total, -jnp.inf)


class Truncated(dist.Distribution):
    """Any scalar distribution that has a `cdf`, between two numbers that may be infinite."""

    def __init__(self, whole: dist.Distribution, low: float, high: float) -> None:
        self.whole = whole
        self.low = max(low, float(getattr(whole.support, "lower_bound", -np.inf)))
        self.high = min(high, float(getattr(whole.support, "upper_bound", np.inf)))
        ends = np.clip([self.low, self.high], -1e300, 1e300)
        self.below, above = np.nan_to_num(whole.cdf(ends)).tolist()
        self.mass = (above if self.high < np.inf else 1.0) - self.below
        if not self.mass > 1e-12:
            raise ValueError(f"the prior has next to no mass between {low:g} and {high:g}")
        super().__init__(validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return between(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        level = self.below + self.mass * jax.random.uniform(key, sample_shape)

        def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            short = self.whole.cdf(1e-100 * jnp.sinh(middle)) < level
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        # Bisection on a scale that is logarithmic on both sides of zero.
        ends = np.arcsinh(1e100 * np.clip([self.low, self.high], -1e100, 1e100))
        found = jax.lax.fori_loop(0, 60, halve, tuple(jnp.full(sample_shape, e) for e in ends))
        return jnp.clip(1e-100 * jnp.sinh(found[1]), self.low, self.high)

    def log_prob(self, value: Any) -> Any:
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, self.whole.log_prob(value) - math.log(self.mass), -jnp.inf)


class TruncatedNormal(dist.Distribution):
    """Worked in logs and in the nearer tail, so that the bounds may lie many sds out.

    Either bound may be infinite, for all of the elements or for some.
    """

    arg_constraints = dict.fromkeys(("loc", "scale", "low", "high"), constraints.dependent)

    def __init__(self, loc: Any, scale: Any, low: Any, high: Any) -> None:
        loc, scale, low, high = np.broadcast_arrays(*map(np.float64, (loc, scale, low, high)))
        # A support has one form for all elements. No float can tell a wall this far out from none.
        reach = np.maximum(abs(np.clip(loc, low, high) - loc), 0) + _FAR * scale
        low = np.where(np.isinf(low) & np.isfinite(low).any(), loc - reach, low)
        high = np.where(np.isinf(high) & np.isfinite(high).any(), loc + reach, high)
        self.loc = loc
        self.scale = scale
        self.low = low
        self.high = high
        self._side = np.where(low > loc, -1.0, 1.0)
        ends = np.sort([self._side * (end - loc) / scale for end in (low, high)], axis=0)
        self._log_below, top = special.log_ndtr(ends)
        self._log_mass = top + np.log(-np.expm1(self._log_below - top))
        if not (self._log_mass > _LEAST_LOG).all():
            raise ValueError("the truncated normal's bounds lie too far out for floating point")
        super().__init__(loc.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return between(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        u = jax.random.uniform(key, (*sample_shape, *self.batch_shape), minval=1e-37)
        z = ndtri(np.exp(self._log_below) + u * np.exp(self._log_mass))
        return jnp.clip(self.loc + self._side * self.scale * z, self.low, self.high)

    def log_prob(self, value: Any) -> Any:
        constant = np.log(self.scale * math.sqrt(2 * math.pi)) + self._log_mass
        density = -0.5 * ((value - self.loc) / self.scale) ** 2 - constant
        return jnp.where((value >= self.low) & (value <= self.high), density, -jnp.inf)


def truncated(whole: dist.Distribution, low: float, high: float) -> dist.Distribution:
    if type(whole) is dist.Normal:
        return TruncatedNormal(whole.loc, whole.scale, low, high)
    return Truncated(whole, low, high)


def with_exact_tails(d: Any) -> dist.Distribution:
    """Our truncated normal for NumPyro's, where a bound is infinite or deep in a tail."""
    kinds = (
        dist.LeftTruncatedDistribution,
        dist.RightTruncatedDistribution,
        dist.TwoSidedTruncatedDistribution,
    )
    if not (isinstance(d, kinds) and type(d.base_dist) is dist.Normal):
        return d
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(d)):
        return d
    loc = np.asarray(d.base_dist.loc)
    scale = np.asarray(d.base_dist.scale)
    given = [np.asarray(vars(d)[side]) for side in ("low", "high") if side in vars(d)]
    low, high = (np.asarray(vars(d).get(k, v)) for k, v in (("low", -np.inf), ("high", np.inf)))
    is_deep = (np.maximum(low - loc, loc - high) > _DEEP * scale).any()
    is_open = any(np.isinf(bound).any() for bound in given)
    return TruncatedNormal(loc, scale, low, high) if is_deep or is_open else d


class Shifted(dist.Distribution):
    """A count, plus a whole number."""

    def __init__(self, count: dist.Distribution, shift: Any) -> None:
        self.count = count
        self.shift = np.asarray(shift, int)
        super().__init__(count.batch_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return constraints.integer_greater_than(self.shift)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.count.sample(key, sample_shape) + self.shift

    def log_prob(self, value: Any) -> Any:
        count = value - self.shift
        return jnp.where(self.count.support(count), self.count.log_prob(count), -jnp.inf)


def between(low: Any, high: Any) -> Any:
    """The constraint with these bounds, either of which may be infinite throughout."""
    has_low, has_high = (np.isfinite(bound).all() for bound in (low, high))
    if has_low:
        return constraints.interval(low, high) if has_high else constraints.greater_than(low)
    return constraints.less_than(high) if has_high else constraints.real
