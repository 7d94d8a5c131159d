"""Scalar priors of one family, joined into one distribution of an array."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from imisjax.models.priors.families import TruncatedNormal

_FAMILIES = (
    dist.Beta, dist.Cauchy, dist.Exponential, dist.Gamma, dist.HalfCauchy, dist.HalfNormal,
    dist.InverseGamma, dist.Laplace, dist.Logistic, dist.LogNormal, dist.LogUniform, dist.Normal,
    dist.StudentT, dist.Uniform, dist.Weibull, TruncatedNormal,
)  # fmt: skip
"""Those that are rebuilt exactly from the arguments that they list."""


class Group(NamedTuple):
    names: list[str]
    joint: dist.Distribution


def alike(distributions: Mapping[str, dist.Distribution]) -> dict[str, Group]:
    """Each group under the name of its first member. One that joins no other stays as it is."""
    groups: dict[Hashable, list[str]] = {}
    for name, d in distributions.items():
        groups.setdefault(_family(d) or name, []).append(name)
    return {
        names[0]: Group(names, _joined([distributions[name] for name in names]))
        for names in groups.values()
    }


def _family(d: Any) -> Hashable | None:
    """Equal for distributions that get the same coordinates, alone or together."""
    if type(d) is dist.TransformedDistribution and [*map(type, d.transforms)] == [ExpTransform]:
        return (inner := _family(d.base_dist)) and (ExpTransform, inner)
    if type(d) not in _FAMILIES or d.shape() != ():
        return None
    arguments = {name: float(getattr(d, name)) for name in d.arg_constraints}
    has_pole = any(value < 1 for name, value in arguments.items() if "concentration" in name)
    return type(d), has_pole, *map(np.isfinite, arguments.values())


def _joined(members: list[Any]) -> dist.Distribution:
    first = members[0]
    if len(members) == 1:
        return first
    if type(first) is dist.TransformedDistribution:
        return dist.TransformedDistribution(_joined([d.base_dist for d in members]), ExpTransform())
    return type(first)(
        **{k: np.array([getattr(d, k) for d in members], float) for k in first.arg_constraints}
    )
