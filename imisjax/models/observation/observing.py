"""A user's `observe`, checked against the data and traced."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from imisjax.models.distributions import exact_censoring
from imisjax.models.observation import censoring, densities, tables
from imisjax.tables.columns import Columns
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import Traced, array_shape


class Observing:
    """Args:
    observe: Takes `t`, `y` and `p`, whose shapes are `arguments`.
    trace: Takes a name, a function and shapes.
    censors: Whether NONMEM's CENS and LIMIT are among `by_row`, and apply to every column.
    """

    def __init__(
        self,
        observe: Callable[..., Any],
        trace: Callable[..., Traced],
        arguments: tuple[Any, ...],
        by_row: dict[str, np.ndarray],
        columns: list[Columns],
        censors: bool = False,
    ) -> None:
        self._observe = observe
        self._trace = trace
        self._censors = censors
        self.by_row = by_row
        t, y, p = arguments
        self.arguments = t, y, p | _of_one_row(by_row)

        def inspect(t: Any, y: Any, p: Any) -> None:
            distributions = self.observe(t, y, p)
            self.observations = tables.read_observations(distributions, columns)
            self.regression = densities.as_regression(distributions, self.observations)
            tables.require_flags(distributions, p, by_row)

        jax.eval_shape(inspect, *self.arguments)
        tables.require_by_row(by_row, self.observations, columns)
        self._row = _of_one_row(self.observations)

        def log_density(t: Any, y: Any, p: Any, row: tables.Observations) -> Any:
            return densities.log_density(self.observe(t, y, p), row)

        self.log_density = trace("observe", log_density, *self.arguments, self._row)

    def observe(self, t: Any, y: Any, p: Any) -> Any:
        with exact_censoring():
            found = self._observe(t, y, p)
            if self._censors and isinstance(found, Mapping):
                return {
                    k: censoring.as_recorded(d, p["cens"], p["limit"]) for k, d in found.items()
                }
            return found

    def moments(self) -> Traced | None:
        """None if a distribution has no known centre."""

        def moments(*arguments: Any) -> Any:
            return densities.moments(self.observe(*arguments), self._row)

        try:
            return self._trace("observe", moments, *self.arguments)
        except NotImplementedError:
            return None

    @cached_property
    def reads(self) -> dict[str, set[str]]:
        """For each column, "t" if it reads the time, and "y <name>" and "p <name>" for the rest."""
        _, y, p = self.arguments
        labels = "t", {name: f"y {name}" for name in y}, {name: f"p {name}" for name in p}
        return reaching(self.log_density, *labels, jax.tree.map(lambda _: "data", self._row))


def _of_one_row(columns: Any) -> Any:
    return jax.tree.map(lambda column: array_shape(*column.shape[1:], dtype=column.dtype), columns)
