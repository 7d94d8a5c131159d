"""A system of equations and its experiments, in the form that every engine takes."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from imisjax.solving.choosing import State, choose, take
from imisjax.solving.dosing import DoseKind, DoseTable
from imisjax.tracing.traced import Traced


class Restart(IntEnum):
    """What becomes of the states when a leg ends."""

    NONE = 0
    RESET = 1
    """They return to the initial state."""
    REPLACE = 2
    ADD = 3
    """A cycle follows, whose steady state replaces them, or is added to them."""
    CYCLE = 4
    """The leg is one interval between doses, and is run again until it ends as it began."""


class Legs(NamedTuple):
    """All experiments end to end, cut wherever their tables say that something changes.

    Events of one time keep their order through legs of length zero. A leg that ends at infinity
    is *endless*: it is followed until the state comes to rest.
    """

    start: Any
    end: Any
    hidden: Any
    """Whether the leg only serves to find a steady state."""
    span: Any
    """The finite length of the leg's experiment: its unit of time."""
    margin: Any
    """A few roundings of its experiment's times. Times that are closer than this are one time."""
    reads_after: Any
    """Whether a reading at a stop within the leg is taken after what happens there."""
    holds_doses: Any
    """Whether a moving dose that is due as the leg begins waits for later legs of that time."""
    initial: Any
    """Which of `Equations.initial_states` its experiment uses."""
    inputs: dict[str, Any]
    """Covariates and forcing at the leg's start."""
    slopes: dict[str, Any]
    choices: dict[str, Any]
    """For a covariate that may be a function of the parameters, which one; -1 for none."""
    doses: dict[str, Any]
    """Added when the leg ends."""
    infusions: dict[str, Any]
    """Added to the slopes throughout the leg."""
    change: Any
    """Which of `Equations.changes` is made when the leg ends; -1 for none."""
    restart: Any
    first_doses: tuple[Any, ...]
    """For each kind of moving dose, the first row of the leg's experiment."""
    moving: tuple[DoseTable, ...]
    """These have a row for each dose, and not for each leg."""


class Readings(NamedTuple):
    """When states are wanted. An engine returns one state for each entry of `due`.

    Each experiment's times are followed by a NaN. That entry gets each state's largest size.
    """

    due: Any
    leg: Any
    """The one on which it is taken, which places it among the events of its time."""
    first: Any
    """For each experiment, its first entry of `due`."""
    count: Any
    first_leg: Any
    wanted: Any
    """For each experiment, how many readings to take. It stops there, and the rest are NaN."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effect:
    """What an event does."""

    then: Traced
    at_start: bool = field(metadata={"static": True})
    """Whether it fires if its condition holds from the start."""
    values_from_trigger: bool = field(metadata={"static": True})
    """Whether it sees the state from before other events of the same moment."""
    persistent: bool = field(metadata={"static": True})
    """Whether it still fires if one of those has made its condition false."""


class Control(NamedTuple):
    rtol: Any
    atol: Any
    """If None, each state's absolute tolerance follows the largest size that it has had."""
    max_steps: Any
    longest: Any
    """The longest step, as a share of the experiment's span."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """Each function takes (t, y, p), but those of `initial_states`, `computed` and doses (p)."""

    layout: Any
    """Its `unpack` names the parts of a flat vector of parameters."""
    legs: Legs
    readings: Readings
    vector_field: Traced
    initial_states: tuple[Traced, ...]
    computed: tuple[Traced, ...]
    """For each name in `legs.choices`, the values to choose from."""
    dose_kinds: tuple[DoseKind, ...]
    changes: tuple[Traced, ...]
    triggers: Traced | None
    effects: tuple[Effect, ...]
    endless: bool = field(metadata={"static": True})
    most_readings: int = field(metadata={"static": True})
    clocks: tuple[str, ...] = field(metadata={"static": True})
    """States whose slope is constant between stops. A switch on one is a switch in time."""
    holds_time: bool = field(metadata={"static": True})
    """Whether the functions see the time stand still while the starting state settles."""
    has_resets: bool = field(metadata={"static": True})
    has_cycles: bool = field(metadata={"static": True})
    counters: tuple[str, ...] = field(metadata={"static": True})
    """States that only accumulate, such as an area under a curve. They stand still in a cycle."""
    view: Traced | None = None
    """For a prediction that changes parameters: from (t, p), the `p` that the functions take."""

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: state.shape for name, state in self.vector_field.shapes.items()}

    @property
    def has_roots(self) -> bool:
        return self.vector_field.uses("pow", "sqrt")

    def inputs(self, values: Array, leg: Any, t: Any) -> dict[str, Any]:
        """The parameters, joined by the covariates and forcing of the moment."""
        legs = self.legs
        p = self.layout.unpack(values)
        p |= {name: take(column, leg) for name, column in legs.inputs.items()}
        for name, slopes in legs.slopes.items():
            p[name] += take(slopes, leg) * (t - take(legs.start, leg))
        p = self.view(t, p) if self.view else p
        choices = {name: take(column, leg) for name, column in legs.choices.items()}
        return with_computed(self.computed, p, choices)

    def initial(self, values: Array, leg: Any) -> State:
        p = self.inputs(values, leg, take(self.legs.start, leg))
        *others, last = (function(p) for function in self.initial_states)
        return choose(take(self.legs.initial, leg), others, last)

    def slope(self, t: Array, y: State, values: Array, leg: Any, rates: State) -> State:
        """dy/dt. `rates` are those of the moving doses that are being infused."""
        slopes = self.vector_field(self._seen(t, leg), y, self.inputs(values, leg, t))
        for name, column in self.legs.infusions.items():
            slopes[name] += take(column, leg)
        for name, rate in rates.items():
            slopes[name] += rate
        for name in self.counters:
            slopes[name] = jnp.where(self.is_cycle(leg), 0.0, slopes[name])
        return slopes

    def is_cycle(self, leg: Any) -> Array:
        if not self.has_cycles:
            return jnp.zeros((), bool)
        return take(self.legs.restart, leg) == Restart.CYCLE.value

    def levels(self, t: Array, y: State, values: Array, leg: Any) -> list[Array]:
        """For each event, a number that is negative while its condition is false.

        More may follow, which have no effect but to end a step where they rise through zero.
        """
        if not self.triggers:
            return []
        return self.triggers(self._seen(t, leg), y, self.inputs(values, leg, t))

    def _seen(self, t: Array, leg: Any) -> Array:
        if not self.holds_time:
            return t
        return jnp.where(take(self.legs.hidden, leg), take(self.legs.start, leg), t)


def on_time(clocks: State, t: Array, y: State) -> State:
    """`y`, with each clock's value worked out from `t`, so that it has no error of the solver's.

    `clocks` holds each one's value at time zero, and its slope.
    """
    exact = {name: offset + slope * t for name, (offset, slope) in clocks.items()}
    return y | {name: y[name] + jax.lax.stop_gradient(exact[name] - y[name]) for name in exact}


def with_computed(
    computed: tuple[Traced, ...], p: dict[str, Any], choices: dict[str, Any]
) -> dict[str, Any]:
    """`p`, with the chosen value of each covariate that is a function of the parameters."""
    options: dict[str, list[Array]] = {}
    for function in computed:
        for name, values in function(p).items():
            options.setdefault(name, []).extend(values)
    return p | {name: choose(choices[name], values, p[name]) for name, values in options.items()}
