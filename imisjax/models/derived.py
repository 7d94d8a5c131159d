"""Quantities that a model derives from its parameters, as they were when it was built."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from imisjax.models.priors.prior import Point, Prior
from imisjax.tracing.closures import AsBuilt
from imisjax.tracing.indices import check_indices, may_leave_range
from imisjax.tracing.traced import FrozenRandomNumbers, Traced, call_user, trace_user


class Derived:
    """Attributes:
    traced: The function, if JAX can trace it. Otherwise it is run `in_python`.
    names: In the function's own order, once it has run.
    """

    def __init__(self, function: Callable[[Point], Any], prior: Prior) -> None:
        self._function = AsBuilt(function)
        self._prior = prior
        self.names: list[str] = []
        self.traced: Traced | None = None
        try:
            self.traced = trace_user(
                "derived", lambda p: self._checked(function, p, jnp.asarray), prior.layout.shapes
            )
        except (TypeError, jax.errors.JAXIndexError, FrozenRandomNumbers):
            return
        if may_leave_range(self.traced):
            check_indices("derived", self.traced, prior.layout.unpack(prior.some_values()))

    def in_python(self, values: Float[np.ndarray, "n values"]) -> dict[str, np.ndarray]:
        function = self._function()
        each = [self._checked(function, self._prior.layout.one(row), np.array) for row in values]
        return {name: np.array([found[name] for found in each]) for name in self.names}

    def _checked(self, function: Callable[[Point], Any], p: Point, as_array: Any) -> Point:
        found = call_user("derived", function, copy.deepcopy(self._prior.fixed) | p)
        if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
            raise ValueError('derived() must return a dict by name, such as {"R0": beta / gamma}.')
        self.names = list(found)
        return {name: as_array(value) for name, value in found.items()}
