"""The prior's map from coordinates to values as native code, which a small batch calls cheaply."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.solving.native.derivatives import forward
from imisjax.solving.native.graph import Unsupported
from imisjax.solving.native.lowering import array_of, lower
from imisjax.solving.native.sweeps import Sweep, of_points
from imisjax.tracing.traced import Traced

_MOST_WORK = 20_000
"""Operations beyond which XLA's loops compile sooner, and its toll for a call no longer matters."""


class NativeMap:
    """Raises `Unsupported` if `constrain` cannot be lowered."""

    def __init__(self, constrain: Traced, dimension: int) -> None:
        if constrain.work > _MOST_WORK:
            raise Unsupported("it is too long to write out")
        self._constrain = constrain
        self._dimension = dimension
        sweep, outputs = self._lowered()
        self._values = of_points(outputs, sweep)

    def __call__(self, x: Float[np.ndarray, "n dimension"]) -> tuple[tuple[Any, Any, Any], bool]:
        found = self._values(x)[0][:, 0]
        return (found[:, :-2], found[:, -2], found[:, -1]), False

    def pulled_back(
        self, x: Float[np.ndarray, "n dimension"], by_value: Float[np.ndarray, "n k values"]
    ) -> tuple[np.ndarray, Float[np.ndarray, "n dimension"], Float[np.ndarray, "n k dimension"]]:
        """The log prior, its gradient, and derivatives by the values as derivatives by `x`."""
        sweep, rows, columns = self._derivatives
        found = sweep(x)[0][:, 0]
        d = self._dimension
        log_prior = found[:, 0]
        gradient = found[:, 1 : 1 + d]
        entries = found[:, 1 + d :]
        if by_value.shape[2] == d and np.array_equal(rows, columns):  # Each has its own coordinate.
            if len(rows) < d:
                given = entries
                entries = np.zeros((len(x), d))
                entries[:, rows] = given
            return log_prior, gradient, by_value * entries[:, None]
        jacobian = np.zeros((len(x), by_value.shape[2], d))
        jacobian[:, rows, columns] = entries
        return log_prior, gradient, by_value @ jacobian

    @functools.cached_property
    def _derivatives(self) -> tuple[Sweep, np.ndarray, np.ndarray]:
        sweep, (*values, log_prior, _) = self._lowered()
        seeds = {node: {k: 1.0} for k, node in enumerate(sweep.inputs)}
        of_prior, *of_values = forward([log_prior, *values], seeds)
        entries = {(i, k): entry for i, row in enumerate(of_values) for k, entry in row.items()}
        outputs = [log_prior, *(of_prior.get(k, 0.0) for k in range(self._dimension))]
        rows, columns = np.array(list(entries), int).reshape(-1, 2).T
        return of_points([*outputs, *entries.values()], sweep), rows, columns

    def _lowered(self) -> tuple[Sweep, list[Any]]:
        sweep = Sweep(self._dimension)
        arrays = lower(self._constrain.closed, [array_of(sweep.inputs, (self._dimension,))])
        return sweep, [value for array in arrays for value in array.flat]
