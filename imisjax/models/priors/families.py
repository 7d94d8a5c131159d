"""Distributions that NumPyro lacks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints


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
        self.each, self.n = each, n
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


class Shifted(dist.Distribution):
    """A count, plus a whole number."""

    def __init__(self, count: dist.Distribution, shift: Any) -> None:
        self.count, self.shift = count, np.asarray(shift, int)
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
