"""For each distribution, unconstrained coordinates in which it is easy and loses no mass."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_softmax
from jax.scipy.special import gammaln, logsumexp, ndtr, ndtri
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from imisjax.models.priors.families import Ordered


class Placed(NamedTuple):
    value: Array
    log_density: Array
    """Of the coordinates, summed."""
    log_jacobian: Array


class Chart:
    """By any of NumPyro's transforms."""

    flat = False
    """Whether the prior is uniform on some scale, and so a standard normal here."""
    bounded = False
    logarithmic = False
    """Whether the prior is stated on a log scale between bounds."""

    def __init__(self, d: dist.Distribution, transform: Any = None) -> None:
        self.d = d
        self.transform = transform

    @property
    def free_shape(self) -> tuple[int, ...]:
        shape = tuple(self.d.shape())
        return shape if self.transform is None else tuple(self.transform.inverse_shape(shape))

    def place(self, free: Array) -> Placed:
        value = self.transform(free)
        log_jacobian = jnp.sum(self.transform.log_abs_det_jacobian(free, value))
        return Placed(value, _log_prob(self.d, value).sum() + log_jacobian, log_jacobian)

    def locate(self, value: Array) -> Array:
        return self.transform.inv(value)

    def draw(self, key: Array) -> Array:
        return self.locate(self.d.sample(key))


class Integers(Chart):
    def place(self, free: Array) -> Placed:
        value = free.astype(int)
        density = jnp.where(self.d.support(value), self.d.log_prob(value), -jnp.inf)
        return Placed(value, density.sum(), jnp.zeros(()))

    def locate(self, value: Array) -> Array:
        return value


class _Probit(Chart):
    """An interval by normal scores. A direction that the data leave flat is then exactly normal,
    where under the logit it would have exponential tails."""

    bounded = True

    def __init__(self, d: dist.Distribution, low: Any, high: Any) -> None:
        super().__init__(d)
        self.low = low
        self.high = high
        self.flat = isinstance(core_of(d), dist.Uniform)

    def place(self, free: Array) -> Placed:
        width = self.high - self.low
        gap = width * ndtr(
            jnp.where(free < 0, free, -free)
        )  # From the nearer wall, for its digits.
        value = jnp.where(free < 0, self.low + gap, self.high - gap)
        normal = -0.5 * (free**2 + math.log(2 * math.pi))
        log_jacobian = (normal + jnp.log(width)).sum()
        density = normal.sum() if self.flat else _log_prob(self.d, value).sum() + log_jacobian
        return Placed(value, density, log_jacobian)

    def locate(self, value: Array) -> Array:
        below, above = (
            gap / (self.high - self.low) for gap in (value - self.low, self.high - value)
        )
        return jnp.where(below < above, ndtri(below), -ndtri(above))

    def draw(self, key: Array) -> Array:
        return jax.random.normal(key, self.free_shape) if self.flat else super().draw(key)


class _Through(Chart):
    """The chart of a base distribution, followed by the transforms that make `d` of it."""

    def __init__(self, d: dist.Distribution, base: Chart, steps: list[Any]) -> None:
        super().__init__(d)
        self.base = base
        self.steps = transforms.ComposeTransform(steps)
        self.flat = base.flat
        self.bounded = base.bounded
        self.logarithmic = base.bounded and isinstance(steps[-1], transforms.ExpTransform)

    def place(self, free: Array) -> Placed:
        inner, log_density, log_jacobian = self.base.place(free)
        value = self.steps(inner)
        log_jacobian += jnp.sum(self.steps.log_abs_det_jacobian(inner, value))
        if isinstance(
            core := core_of(self.d), dist.LogUniform
        ):  # exp(log(high)) may be above high.
            value = jnp.where(
                value > core.high, core.high, jnp.where(value < core.low, core.low, value)
            )
        return Placed(value, log_density, log_jacobian)

    def locate(self, value: Array) -> Array:
        return self.base.locate(self.steps.inv(value))

    def draw(self, key: Array) -> Array:
        return self.base.draw(key)


class _LogGamma(Chart):
    """A gamma or inverse gamma, worked wholly in logs. With a small shape, much of its mass lies
    beyond what a float can hold. The model is then given the nearest float."""

    def place(self, free: Array) -> Placed:
        shape, rate, sign = self._parts()
        scaled = sign * free + jnp.log(rate)
        density = shape * scaled - jnp.exp(scaled) - gammaln(shape)
        return Placed(_representable(free), density.sum(), free.sum())

    def locate(self, value: Array) -> Array:
        return jnp.log(value)

    def draw(self, key: Array) -> Array:
        shape, rate, sign = self._parts()
        return sign * (jax.random.loggamma(key, shape, self.free_shape) - jnp.log(rate))

    def _parts(self) -> tuple[Any, Any, float]:
        core = core_of(self.d)
        return core.concentration, core.rate, -1.0 if isinstance(core, dist.InverseGamma) else 1.0


class _LogRatios(Chart):
    """A beta or Dirichlet with a pole at an edge, worked wholly in logs for the same reason."""

    def __init__(self, d: dist.Distribution) -> None:
        super().__init__(d)
        core = core_of(d)
        self.is_beta = isinstance(core_of(d), dist.Beta)
        if self.is_beta:
            both = (
                jnp.broadcast_to(c, d.shape()) for c in (core.concentration1, core.concentration0)
            )
            self.weights = jnp.stack(list(both), -1)
        else:
            self.weights = jnp.broadcast_to(core.concentration, d.shape())

    @property
    def free_shape(self) -> tuple[int, ...]:
        *batch, size = self.weights.shape
        return tuple(batch) if self.is_beta else (*batch, size - 1)

    def place(self, free: Array) -> Placed:
        ratios = free[..., None] if self.is_beta else free
        logs = log_softmax(jnp.concatenate([ratios, jnp.zeros_like(ratios[..., :1])], -1))
        constant = gammaln(self.weights.sum(-1)).sum() - gammaln(self.weights).sum()
        shares = jnp.minimum(_representable(logs), 1 - jnp.finfo(logs.dtype).epsneg)
        value = shares[..., 0] if self.is_beta else shares
        return Placed(value, (self.weights * logs).sum() + constant, logs.sum())

    def locate(self, value: Array) -> Array:
        return self._ratios(jnp.log(jnp.stack([value, 1 - value], -1) if self.is_beta else value))

    def draw(self, key: Array) -> Array:
        return self._ratios(jax.random.loggamma(key, self.weights))

    def _ratios(self, logs: Array) -> Array:
        return (logs[..., :-1] - logs[..., -1:]).reshape(self.free_shape)


class _Rising(Chart):
    """The first coordinate of the members' own chart, and the logs of the gaps that follow."""

    def __init__(self, d: Ordered, members: Chart) -> None:
        super().__init__(d, transforms.OrderedTransform())
        self.members = members
        self.logarithmic = members.logarithmic

    def place(self, free: Array) -> Placed:
        value, log_density, log_jacobian = self.members.place(self.transform(free))
        gaps = free[1:].sum()
        return Placed(value, log_density + gaps + math.lgamma(len(free) + 1), log_jacobian + gaps)

    def locate(self, value: Array) -> Array:
        return self.transform.inv(self.members.locate(value))

    def draw(self, key: Array) -> Array:
        return self.transform.inv(jnp.sort(self.members.draw(key)))


def chart_for(name: str, d: dist.Distribution) -> Chart:
    core = core_of(d)
    if isinstance(core, dist.ImproperUniform | dist.Delta | dist.MaskedDistribution | dist.Unit):
        raise ValueError(
            f'The prior of "{name}" is {type(core).__name__}, which is improper or masked and '
            "has no "
            "proper density, so there would be no evidence. Give it a proper prior, or a number "
            "to fix it."
        )
    if isinstance(d, Ordered):
        if d.each.shape() != () or d.each.support.is_discrete:
            raise ValueError(f'The members of "{name}" must be continuous scalars to be ordered.')
        return _Rising(d, chart_for(name, d.each.expand([d.n])))
    if d.support.is_discrete:
        return Integers(d)
    if special := _special(name, d, core):
        return special
    try:
        return Chart(d, transforms.biject_to(_support(d)))
    except NotImplementedError:
        raise ValueError(
            f'The prior of "{name}" has support {d.support}, which NumPyro cannot map to '
            "unconstrained space. Build it from simpler parameters."
        ) from None


def _special(name: str, d: dist.Distribution, core: Any) -> Chart | None:
    if isinstance(core, dist.Gamma | dist.InverseGamma) and _may_be_small(core.concentration):
        return _LogGamma(d)
    if isinstance(core, dist.Dirichlet) and _may_be_small(core.concentration):
        return _LogRatios(d)
    if isinstance(core, dist.Beta) and any(
        map(_may_be_small, (core.concentration0, core.concentration1))
    ):
        return _LogRatios(d)
    simple = transforms.ExpTransform | transforms.AffineTransform
    if isinstance(core, dist.TransformedDistribution) and not core.event_shape:
        base = core.base_dist
        if all(isinstance(step, simple) for step in core.transforms) and _walls(_support(base)):
            return _Through(d, chart_for(name, base.expand(d.shape())), core.transforms)
    return _Probit(d, *walls) if (walls := _walls(_support(d))) else None


def _may_be_small(shape: Any) -> bool:
    return isinstance(shape, jax.core.Tracer) or bool((np.asarray(shape) < 1).any())


def _representable(logs: Array) -> Array:
    """exp, short of where its square or its inverse's would overflow."""
    limit = 0.45 * math.log(jnp.finfo(logs.dtype).max)
    return jnp.exp(jnp.clip(logs, -limit, limit))


def core_of(d: Any) -> Any:
    while isinstance(d, dist.ExpandedDistribution | dist.Independent):
        d = d.base_dist
    return d


def _walls(support: Any) -> tuple[Any, Any] | None:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, constraints.interval):
        return None
    return support.lower_bound, support.upper_bound


def _parts(d: Any) -> list[Any]:
    """The components of a mixture of scalars."""
    if not isinstance(d, dist.MixtureGeneral | dist.MixtureSameFamily) or d.event_shape:
        return []
    general = isinstance(d, dist.MixtureGeneral)
    return d.component_distributions if general else [d.component_distribution]


def _support(d: dist.Distribution) -> Any:
    """NumPyro gives a mixture its first component's support. This spans them all."""
    if not (parts := _parts(core_of(d))):
        return d.support
    supports = [_support(part) for part in parts]
    ends = []
    for side, beyond, extreme in (("lower", -np.inf, jnp.min), ("upper", np.inf, jnp.max)):
        bounds = [getattr(support, f"{side}_bound", None) for support in supports]
        is_open = any(bound is None for bound in bounds)
        ends.append(
            beyond
            if is_open
            else extreme(jnp.concatenate([jnp.asarray(b).ravel() for b in bounds]))
        )
    if any(isinstance(end, float) for end in ends):
        low, high = (None if isinstance(end, float) else end for end in ends)
        if low is None:
            return constraints.real if high is None else constraints.less_than(high)
        return constraints.greater_than(low)
    return constraints.interval(*ends)


def _log_prob(d: dist.Distribution, value: Array) -> Array:
    if not (parts := _parts(core := core_of(d))):
        return d.log_prob(value)

    def masked(part: Any, at: Array) -> Array:
        inside = _support(part)(at)
        safe = jnp.where(inside, at, part.support.feasible_like(at))
        return jnp.where(inside, _log_prob(part, safe), -jnp.inf)

    terms = jnp.concatenate([masked(part, value[..., None]) for part in parts], -1)
    return logsumexp(terms + jnp.log(core.mixing_distribution.probs), -1)
