"""Quantities that a model derives from its parameters."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import Runner
from imisjax.models.base import AbstractModel, block_for
from imisjax.models.capabilities import Program
from imisjax.models.priors.prior import Layout
from imisjax.tracing.indices import check_indices
from imisjax.tracing.traced import FrozenRandomNumbers, Traced, array_shape, call_user, trace_user

_TRIED = 256
"""Points at which the function's indices are checked."""


def derive(model: AbstractModel, values: Float[np.ndarray, "n values"]) -> dict[str, np.ndarray]:
    return deriving(model, values)(values)


def deriving(
    model: AbstractModel, typical: Float[np.ndarray, "n values"]
) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """By JAX if the function can be traced, and otherwise a point at a time."""
    if (function := model.derived) is None:
        return lambda values: {}
    layout, names = model.prior.layout, list[str]()

    def checked(p: dict[str, Any], as_array: Any) -> dict[str, Any]:
        found = call_user("derived", function, copy.deepcopy(model.prior.fixed) | p)
        if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
            raise ValueError('derived() must return a dict by name, such as {"R0": beta / gamma}.')
        effects = model.population.layout.shapes if model.population else {}
        for name in found.keys() & (layout.shapes | effects).keys():
            raise ValueError(f'derived() returns "{name}", which is a parameter. Rename it.')
        names[:] = found
        return {name: as_array(value) for name, value in found.items()}

    def in_python(values: np.ndarray) -> dict[str, np.ndarray]:
        each = [checked(layout.one(row), np.array) for row in values]
        return {name: np.array([found[name] for found in each]) for name in names}

    try:
        traced = trace_user("derived", lambda p: checked(p, jnp.asarray), layout.shapes)
    except (TypeError, jax.errors.JAXIndexError, FrozenRandomNumbers):
        return in_python
    check_indices("derived", traced, layout.unpack(np.resize(typical, (_TRIED, typical.shape[1]))))
    widths, block = (array_shape(layout.n_values),), block_for(256, traced.largest)
    runner = Runner(Program(_apply, ((layout, traced),), widths, block, "light"))

    def by_jax(values: np.ndarray) -> dict[str, np.ndarray]:
        found = runner(values)[0]
        return {name: found[name] for name in names}

    return by_jax


def _apply(shared: tuple[Layout, Traced], values: Any) -> tuple[Any, bool]:
    return shared[1](shared[0].unpack(values)), False
