"""From the states at an experiment's readings to something for each row of its table."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from imisjax.models.observation.delays import Delay, Grid
from imisjax.models.observation.densities import Regression
from imisjax.models.observation.tables import Observations
from imisjax.models.priors.prior import Layout, Point
from imisjax.numerics.derivatives import without_nan_slope
from imisjax.solving.choosing import State, take
from imisjax.solving.equations import with_computed
from imisjax.tracing.traced import Traced


class Rows(NamedTuple):
    time: Any
    experiment: Any
    reading: Any
    previous: dict[str, Any]
    """For each state whose incidence is seen, the reading at which the row's interval begins."""
    peaks: Any
    """For each experiment, the entry that holds its states' largest sizes."""
    progress: Any
    """The share of its experiment's readings that come before it."""
    inputs: dict[str, Any]
    choices: dict[str, Any]
    grids: dict[str, Grid]
    """For each delayed state."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """What turns the states at the readings into something for each row."""

    layout: Layout
    rows: Rows
    computed: tuple[Traced, ...]
    log_density: Traced
    moments: Traced | None
    observations: Observations | None
    regression: Regression | None
    noise: Any
    """The solver's tolerances as one absolute and one relative part."""
    by_row: tuple[str, ...] = field(metadata={"static": True})
    delays: dict[str, Delay]
    view: Traced | None = None
    """As in `Equations`."""

    def without_rows(self) -> "Observer":
        """What serves at any one row."""
        rows = Rows(None, None, None, dict.fromkeys(self.rows.previous), None, None, {}, {}, {})
        return replace(self, rows=rows, delays={}, observations=None, regression=None)

    def at_rows(self, values: Array, states: State) -> State:
        rows = self.rows
        found = {}
        peaks = {name: jnp.nanmax(take(path, rows.peaks), 0) for name, path in states.items()}
        for name, path in states.items():
            found[name] = take(path, rows.reading)
            if name in rows.previous:
                found[name] -= take(path, rows.previous[name])
        found |= self.delayed(values, states)
        lows, highs = ({k: f(y, 0) for k, y in found.items()} for f in (jnp.nanmin, jnp.nanmax))
        return self.reflected(found, peaks, lows, highs)

    def reflected(self, states: State, peaks: State, lows: State, highs: State) -> State:
        """A state that dips below zero by no more than the solver's error is a positive one.

        Reflecting it keeps log(y), sqrt(y) and Poisson(y) defined. `lows` and `highs` are over
        the rows, and `peaks` the largest sizes during the solve.
        """
        largest = jnp.stack([peak.max() for peak in peaks.values()]).max()
        found = {}
        for name, y in states.items():
            # Other states' sizes say nothing of one that is mostly negative.
            borrowed = jnp.where(highs[name] > -lows[name], 1e-9 * largest, 0)
            slack = self.noise[0] + self.noise[1] * (peaks[name] + borrowed)
            slack += self.noise[2] * peaks[name] if name in self.rows.previous else 0
            found[name] = jnp.where((y < 0) & (lows[name] > -10 * slack), -y, y)
        return found

    def inputs(self, values: Array, t: Array, given: Point, choices: Point) -> Point:
        """What the user's functions find in `p` at one row."""
        p = self.layout.unpack(values) | {k: v for k, v in given.items() if k not in self.by_row}
        p = self.view(t, p) if self.view else p
        p = with_computed(self.computed, p, choices)
        return p | {name: given[name] for name in self.by_row}

    def delayed(self, values: Array, states: State) -> State:
        """Each such state at the rows. A delay reads its experiment's first covariates."""
        if not self.delays:
            return {}
        rows = self.rows
        first = jnp.searchsorted(rows.experiment, jnp.arange(len(rows.peaks)))
        each = self.each_row(lambda t, y, p: p, values, {})
        p = {name: take(own, first) for name, own in each.items() if name not in self.by_row}
        return {
            name: delay.seen(states[name], rows.grids[name], rows.experiment, p)
            for name, delay in self.delays.items()
        }

    def each_row(self, function: Any, values: Array, states: State, *more: Any) -> Any:
        """`function(t, y, p, *more)` at every row. `values` may have a row for each experiment."""

        def one(i: Array, t: Array, y: State, inputs: Point, choices: Point, *rest: Any) -> Any:
            own = take(values, i) if values.ndim == 2 else values
            return function(t, y, self.inputs(own, t, inputs, choices), *rest)

        rows = self.rows
        return jax.vmap(one)(rows.experiment, rows.time, states, rows.inputs, rows.choices, *more)

    def total(self, values: Array, states: State, solved: Array) -> Array:
        terms = self.each_row(self.log_density, values, states, self.observations)
        # A count of 0 at mean 0 has a finite log density, but autodiff finds 0 / 0.
        total = sum((without_nan_slope(term).sum() for term in terms.values()), jnp.zeros(()))
        return jnp.where(solved, total, jnp.nan)
