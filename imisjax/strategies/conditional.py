"""Fits conditional on the values of an integer parameter."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from imisjax.climbing.climbs import climb
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.strategies.base import Candidates, Strategy
from imisjax.strategies.least_squares import NLS


@dataclass(frozen=True, init=False)
class Conditional(Strategy):
    """From each start, one fit of the continuous parameters for each of `values`.

    An ODE is fitted by least squares, as in the paper, and then on the posterior.

    Args:
        name: An integer parameter.
        values: The values at which to hold it; arrays, if the parameter is one.
    """

    parameter: str
    values: tuple[Any, ...]

    def __init__(self, name: str, values: Iterable[Any]) -> None:
        array = np.array(list(values), float)
        if not len(array) or (array != np.round(array)).any():
            raise ValueError(f"values must be whole numbers, such as range(1, 11), not {array}.")
        object.__setattr__(self, "parameter", name)
        object.__setattr__(self, "values", tuple(array.astype(int).tolist()))

    @property
    def n_candidates(self) -> int:
        return len(self.values)

    def objection(self, model: AbstractModel) -> str | None:
        shapes = {p.name: p.shape for p in model.prior.layout.parameters if p.integer}
        if self.parameter not in shapes:
            integers = ", ".join(shapes) or "none"
            return f'"{self.parameter}" is not an integer parameter (those are: {integers})'
        if np.shape(self.values[0]) != shapes[self.parameter]:
            return f'each value must have the shape of "{self.parameter}", {shapes[self.parameter]}'
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        x = starts.repeat(len(self.values), axis=0)
        values = np.array(self.values).reshape(len(self.values), -1)
        x[:, target.layout.free_slices[self.parameter]] = np.tile(values, (len(starts), 1))
        if NLS().objection(target.model) is None:
            x = NLS().propose(target, x, rng).x
        found = climb(target, x, rng, floor=-np.inf)
        return Candidates(found.x, found.ended)
