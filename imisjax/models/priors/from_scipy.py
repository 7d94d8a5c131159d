"""Frozen `scipy.stats` distributions as NumPyro's, parameter for parameter."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from imisjax.models.priors.families import Shifted, TruncatedNormal, truncated


def _truncated_normal(a: Any, b: Any, loc: Any, scale: Any) -> dist.Distribution:
    return TruncatedNormal(loc, scale, loc + scale * a, loc + scale * b)


_WITH_LOCATION: dict[str, Callable[..., dist.Distribution]] = {
    "norm": dist.Normal,
    "t": dist.StudentT,
    "cauchy": dist.Cauchy,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "gumbel_r": dist.Gumbel,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "truncnorm": _truncated_normal,
}
"""(shape parameters, loc, scale) -> the distribution."""
_WITH_SCALE: dict[str, Callable[..., dist.Distribution]] = {
    "lognorm": lambda s, scale: dist.LogNormal(np.log(scale), s),
    "loguniform": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "reciprocal": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "erlang": lambda a, scale: dist.Gamma(a, 1 / scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "invgamma": dist.InverseGamma,
    "halfnorm": dist.HalfNormal,
    "halfcauchy": dist.HalfCauchy,
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
    "rayleigh": lambda scale: dist.Weibull(np.sqrt(2) * scale, 2.0),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "beta": lambda a, b, scale: _moved(dist.Beta(a, b), 0.0, scale),
}
_COUNTS: dict[str, Callable[..., dist.Distribution]] = {
    "poisson": dist.Poisson,
    "bernoulli": dist.Bernoulli,
    "binom": lambda n, p: dist.Binomial(n.astype(int), p),
    "betabinom": lambda n, a, b: dist.BetaBinomial(a, b, n.astype(int)),
    "nbinom": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "geom": dist.Geometric,  # SciPy counts the trials, and NumPyro the failures.
    "randint": lambda low, high: dist.DiscreteUniform(0, (high - low - 1).astype(int)),
}


def is_scipys(given: Any) -> bool:
    return type(given).__module__.startswith("scipy.stats")


def from_scipy(name: str, given: Any) -> dist.Distribution:
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(given.mean, given.cov)
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(np.asarray(given.alpha, float))
    if hasattr(given, "icdf") and (newer := _from_newer(given)) is not None:
        return newer
    if not hasattr(given, "dist"):
        raise TypeError(
            f'The prior of "{name}" is a {kind}, which cannot be taken. Give a frozen distribution '
            "of one variable, such as stats.norm(0, 1), or one of NumPyro's."
        )
    family = given.dist.name
    scipys: Any = getattr(sys.modules["scipy.stats"], family, None)
    if given.dist.__class__ is not scipys.__class__:
        raise TypeError(
            f'The prior of "{name}" is a family of your own, whose density JAX cannot follow. '
            f"Write it as a NumPyro distribution, or use the nearest of SciPy's, {_nearest(given)}."
        )
    if np.isnan(given.support()).any():
        raise ValueError(
            f'The prior of "{name}" is {family} with impossible arguments. Check them.'
        )
    shapes, loc, scale = given.dist._parse_args(*given.args, **given.kwds)
    *shapes, loc, scale = np.broadcast_arrays(
        *(np.asarray(a, float) for a in (*shapes, loc, scale))
    )
    if family in _WITH_LOCATION:
        return _WITH_LOCATION[family](*shapes, loc, scale)
    if family in _WITH_SCALE:
        return _moved(_WITH_SCALE[family](*shapes, scale), loc, 1.0)
    if family in _COUNTS and (loc == np.round(loc)).all():
        count = _COUNTS[family](*shapes)
        lowest = given.support()[0]
        return Shifted(count, lowest) if np.any(lowest) else count
    raise TypeError(
        f'The prior of "{name}" is scipy.stats.{family}, which has no equal in NumPyro. The '
        "nearest "
        f"that has is stats.{_nearest(given)}."
    )


def _from_newer(given: Any) -> dist.Distribution | None:
    """SciPy's newer interface: a few families, and functions of them. None if it has no equal."""
    kind = type(given).__name__
    if kind in ("Normal", "StandardNormal"):
        return dist.Normal(given.mean(), given.standard_deviation())
    if kind == "Uniform":
        return dist.Uniform(*given.support())
    if kind == "Logistic":
        return dist.Logistic(0.0, 1.0)
    if kind == "Binomial":
        return dist.Binomial(np.asarray(given.n, int), given.p)
    if (inner := _from_newer(given._dist) if hasattr(given, "_dist") else None) is None:
        return None
    is_normal = type(inner) is dist.Normal
    if kind == "ShiftedScaledDistribution":
        loc = given.loc
        scale = given.scale
        if is_normal:
            return dist.Normal(given.mean(), given.standard_deviation())
        return _moved(inner, loc, scale) if np.all(scale > 0) else None
    if kind == "TruncatedDistribution" and (
        is_normal or (not inner.shape() and hasattr(inner, "cdf"))
    ):
        return truncated(inner, *given.support())
    if kind == "MonotonicTransformedDistribution" and given._g is np.exp:
        return dist.TransformedDistribution(inner, ExpTransform())
    if kind == "FoldedDistribution" and is_normal and not np.any(given._dist.mean()):
        return dist.HalfNormal(given._dist.standard_deviation())
    return None


def _moved(d: dist.Distribution, loc: Any, scale: Any) -> dist.Distribution:
    if np.all(loc == 0) and np.all(scale == 1):
        return d
    return dist.TransformedDistribution(d, AffineTransform(loc, scale, domain=d.support))


def _nearest(given: Any) -> str:
    """A family with the same kind of support, and about the same middle and spread."""
    low, high, first, middle, third = (
        float(np.ravel(value)[0])
        for value in (*given.support(), *map(given.ppf, (0.16, 0.5, 0.84)))
    )
    spread = (third - first) / 2
    if hasattr(given, "pmf"):
        if np.isfinite(high - low):
            return (
                f"binom({high - low:.0f}, {(middle - low) / max(high - low, 1):.3g}, loc={low:.0f})"
            )
        low = low if np.isfinite(low) else np.floor(middle - spread**2)
        return f"poisson({max(middle - low, spread, 0.5):.3g}, loc={low:.0f})"
    if np.isfinite(high - low):
        mean = (middle - low) / (high - low)
        variance = (spread / (high - low)) ** 2
        total = max(mean * (1 - mean) / variance - 1, 0.5)
        return (
            f"beta({mean * total:.3g}, {(1 - mean) * total:.3g}, loc={low:g}, scale={high - low:g})"
        )
    if np.isfinite(low):
        sigma = np.log((third - low) / (first - low)) / 2
        return f"lognorm({sigma:.3g}, loc={low:g}, scale={middle - low:.3g})"
    return f"norm({middle:.3g}, {spread:.3g})"
