"""The prior, and the map between the user's parameters and the sampler's vectors.

Two flat vectors stand for a point. `values` holds the parameters on the user's scale, in the
prior's order. `x` holds them unconstrained, with the integers first and left as they are.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import Transform, biject_to

from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, as_key, trace

Point = dict[str, Any]
Visit = Callable[[str, dist.Distribution, Transform | None], Array]
"""Chooses a parameter's value, given its distribution and, unless it is an integer, the map
from unconstrained space to its support."""


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    integer: bool


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    parameters: tuple[Parameter, ...]

    @cached_property
    def value_slices(self) -> dict[str, slice]:
        return _slices({p.name: p.shape for p in self.parameters})

    @cached_property
    def free_slices(self) -> dict[str, slice]:
        integers_first = sorted(self.parameters, key=lambda p: not p.integer)
        return _slices({p.name: p.free_shape for p in integers_first})

    @property
    def n_values(self) -> int:
        return sum(math.prod(p.shape) for p in self.parameters)

    @property
    def dimension(self) -> int:
        return sum(math.prod(p.free_shape) for p in self.parameters)

    @property
    def n_integers(self) -> int:
        return sum(math.prod(p.shape) for p in self.parameters if p.integer)

    @property
    def free_labels(self) -> list[str]:
        """A name for each coordinate of `x`."""
        shapes = {p.name: p.free_shape for p in self.parameters}
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name in self.free_slices
            for index in np.ndindex(shapes[name])
        ]

    @property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            p.name: array_shape(*p.shape, dtype=int if p.integer else float)
            for p in self.parameters
        }

    def unpack(self, values: Any) -> Point:
        """Name the parts of `values`, a JAX or NumPy array with any leading axes."""
        point = {}
        for p in self.parameters:
            part = values[..., self.value_slices[p.name]].reshape(values.shape[:-1] + p.shape)
            point[p.name] = part.astype(int) if p.integer else part
        return point

    def pack(self, points: Mapping[str, Any]) -> Float[np.ndarray, "n values"]:
        """The inverse of `unpack`, for a batch of points that a user supplied."""
        columns: list[np.ndarray] = []
        for p in self.parameters:
            if p.name not in points:
                names = ", ".join(q.name for q in self.parameters)
                raise ValueError(f'No value was given for "{p.name}". Give all of: {names}.')
            part = np.asarray(points[p.name], float)
            if (
                not part.ndim
                or part.shape[1:] != p.shape
                or columns
                and len(part) != len(columns[0])
            ):
                wanted = ", ".join(["n", *map(str, p.shape)])
                raise ValueError(
                    f'"{p.name}" has shape {part.shape}. Give it shape ({wanted}), where n is '
                    "the number of points and the same for every parameter."
                )
            if p.integer and (part != np.round(part)).any():
                raise ValueError(f'"{p.name}" is an integer parameter. Give it whole numbers.')
            columns.append(part.reshape(len(part), math.prod(p.shape)))
        return np.hstack(columns)


class Prior:
    """A joint prior, defined by a `walk` that visits each parameter in turn.

    A later parameter's distribution, and its support, may depend on the earlier values.
    """

    def __init__(self, walk: Callable[[Visit], Any]) -> None:
        self._walk = walk
        self.layout = self._survey()
        self.constrain: Traced = trace(self._constrain, array_shape(self.layout.dimension))
        """x -> (values, log density of x, log Jacobian of the map)."""

    @classmethod
    def independent(cls, distributions: Mapping[str, dist.Distribution]) -> "Prior":
        if not isinstance(distributions, Mapping) or not distributions:
            raise TypeError(
                "prior must map at least one name to a NumPyro distribution, such as "
                '{"rate": dist.LogNormal(0, 1)}.'
            )
        for name, distribution in distributions.items():
            if not isinstance(name, str):
                raise TypeError(f"The prior has the key {name!r}. Name parameters with strings.")
            if not isinstance(distribution, dist.Distribution):
                raise TypeError(
                    f'The prior of "{name}" is {distribution!r}, which is not a NumPyro '
                    "distribution. Use one such as dist.Normal(0, 1), or write a fixed value "
                    "into the model."
                )
        items = list(distributions.items())
        return cls(lambda visit: [visit(name, d, bijection(name, d)) for name, d in items])

    @cached_property
    def draw(self) -> Traced:
        """key data -> x."""
        return trace(self._draw, KEY_DATA)

    @cached_property
    def unconstrain(self) -> Traced:
        """values -> x."""

        def unconstrain(values: Array) -> Array:
            point = self.layout.unpack(values)
            return self._free(lambda name, _: point[name])

        return trace(unconstrain, array_shape(self.layout.n_values))

    def _survey(self) -> Layout:
        found: list[Parameter] = []

        def visit(name: str, d: dist.Distribution, to_support: Transform | None) -> Array:
            shape = tuple(d.shape())
            free_shape = shape if to_support is None else tuple(to_support.inverse_shape(shape))
            found.append(Parameter(name, shape, free_shape, to_support is None))
            if to_support is None:
                return jnp.zeros(shape, int)
            return to_support(jnp.zeros(free_shape))

        jax.eval_shape(lambda: self._walk(visit))
        if not found:
            raise ValueError("The model has no unobserved sample site, so there is nothing to fit.")
        return Layout(tuple(found))

    def _constrain(self, x: Array) -> tuple[Array, Array, Array]:
        parameters = {p.name: p for p in self.layout.parameters}
        values, densities, jacobians = [], [], [jnp.zeros(())]

        def visit(name: str, d: dist.Distribution, to_support: Transform | None) -> Array:
            free = x[self.layout.free_slices[name]].reshape(parameters[name].free_shape)
            if to_support is None:
                value = free.astype(int)
                densities.append(jnp.where(d.support(value), d.log_prob(value), -jnp.inf).sum())
            else:
                value = to_support(free)
                densities.append(d.log_prob(value).sum())
                jacobians.append(jnp.sum(to_support.log_abs_det_jacobian(free, value)))
            values.append(jnp.ravel(value).astype(float))
            return value

        self._walk(visit)
        log_jacobian = sum(jacobians[1:], jacobians[0])
        return jnp.concatenate(values), sum(densities, log_jacobian), log_jacobian

    def _draw(self, key_data: Array) -> Array:
        keys = iter(jax.random.split(as_key(key_data), len(self.layout.parameters)))
        return self._free(lambda _, d: d.sample(next(keys)))

    def _free(self, choose: Callable[[str, dist.Distribution], Array]) -> Array:
        free = {}

        def visit(name: str, d: dist.Distribution, to_support: Transform | None) -> Array:
            value = choose(name, d)
            free[name] = value if to_support is None else to_support.inv(value)
            return value

        self._walk(visit)
        return jnp.concatenate([jnp.ravel(free[n]).astype(float) for n in self.layout.free_slices])


def bijection(name: str, d: dist.Distribution) -> Transform | None:
    """The map from unconstrained space to the support of `d`; None if `d` is integer-valued."""
    inner = d
    while isinstance(inner, dist.ExpandedDistribution | dist.Independent):
        inner = inner.base_dist
    if isinstance(inner, dist.ImproperUniform | dist.Delta):
        raise ValueError(
            f'The prior of "{name}" is {type(inner).__name__}, which has no proper density, so '
            "there would be no evidence. Give it a proper prior, or write a fixed value into "
            "the model."
        )
    if d.support.is_discrete:
        return None
    try:
        return biject_to(d.support)
    except NotImplementedError:
        raise ValueError(
            f'The prior of "{name}" has support {d.support}, which NumPyro cannot map to '
            "unconstrained space. Build it from simpler parameters."
        ) from None


def _slices(shapes: dict[str, tuple[int, ...]]) -> dict[str, slice]:
    slices, start = {}, 0
    for name, shape in shapes.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices
