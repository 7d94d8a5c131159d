"""A system of equations and its experiments, in the form that every engine takes."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from imisjax.tracing.traced import Traced

State = dict[str, Any]


LAST, BASE = " last ", " base "
"""With doses at steady state, each state has a constant twin under each of these prefixes."""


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

    If anything may happen at an experiment's start, or at times that only the equations know,
    it opens with a leg of length zero. A leg that ends at infinity is *endless*: it is
    followed until the state comes to rest.
    """

    start: Any
    end: Any
    hidden: Any
    """Whether the leg comes before the experiment, to find the state that it starts from."""
    span: Any
    """The finite length of the leg's experiment: its unit of time."""
    margin: Any
    """A few roundings of its experiment's times."""
    initial: Any
    """Which of `Equations.initial_states` its experiment uses."""
    inputs: dict[str, Any]
    """Covariates and forcing at the leg's start."""
    slopes: dict[str, Any]
    choices: dict[str, Any]
    """For a covariate that may be a function of the parameters, which one; -1 for none."""
    doses: dict[str, Any]
    """Added when the leg ends."""
    change: Any
    """Which of `Equations.changes` is made when the leg ends; -1 for none."""
    restart: Any


class Readings(NamedTuple):
    """When states are wanted. An engine returns one state for each entry of `due`.

    Each experiment's times are followed by a NaN. That entry gets each state's largest size.
    """

    due: Any
    first: Any
    """For each experiment, its first entry of `due`."""
    count: Any
    first_leg: Any
    wanted: Any
    """For each experiment, how many readings to take. It stops there, and the rest are NaN."""


class Dosing(NamedTuple):
    """What depends on the parameters in an experiment's schedule, at one time."""

    times: Array
    """Every time at which a dose is given, begins or ends, or the field switches."""
    added: State
    rates: State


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
    """Each function takes (t, y, p), but `initial_states` and `computed` (p), `dosing` (t, p)."""

    layout: Any
    """Its `unpack` names the parts of a flat vector of parameters."""
    legs: Legs
    readings: Readings
    vector_field: Traced
    initial_states: tuple[Traced, ...]
    computed: Traced | None
    """For each name in `legs.choices`, the values to choose from."""
    dosing: Traced | None
    changes: tuple[Traced, ...]
    triggers: Traced | None
    effects: tuple[Effect, ...]
    endless: bool = field(metadata={"static": True})
    most_readings: int = field(metadata={"static": True})
    clocks: tuple[str, ...] = field(metadata={"static": True})
    """States whose slope is constant between stops. A switch on one is a switch in time."""
    holds_time: bool = field(metadata={"static": True})
    """Whether the functions see the time stand still while the starting state settles."""
    restarts: bool = field(metadata={"static": True})
    """Whether any leg ends in a `Restart`."""

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: state.shape for name, state in self.vector_field.shapes.items()}

    @property
    def has_roots(self) -> bool:
        return self.vector_field.uses("pow", "sqrt")

    def inputs(self, values: Array, leg: Any, t: Any) -> dict[str, Any]:
        """The parameters, joined by the covariates and forcing of the moment."""
        legs, p = self.legs, self.layout.unpack(values)
        p |= {name: take(column, leg) for name, column in legs.inputs.items()}
        for name, slopes in legs.slopes.items():
            p[name] += take(slopes, leg) * (t - take(legs.start, leg))
        for name, options in self.computed(p).items() if self.computed else ():
            p[name] = choose(take(self.legs.choices[name], leg), options, p[name])
        return p

    def initial(self, values: Array, leg: Any) -> State:
        p = self.inputs(values, leg, take(self.legs.start, leg))
        *others, last = (function(p) for function in self.initial_states)
        return choose(take(self.legs.initial, leg), others, last)

    def slope(self, t: Array, y: State, values: Array, leg: Any, since: Array) -> State:
        """dy/dt. `since` is a time after the last stop, and not after the next."""
        slopes = self.vector_field(self._seen(t, leg), y, self.inputs(values, leg, t))
        rates = self.dosing(since, self.inputs(values, leg, since)).rates if self.dosing else {}
        return slopes | {name: slopes[name] + rate for name, rate in rates.items()}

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


def choose(index: Any, options: Any, otherwise: Any) -> Any:
    """`options[index]`, or `otherwise` if there is no such option."""
    for i, option in enumerate(options):
        otherwise = select(index == i, option, otherwise)
    return otherwise


def select(condition: Any, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), one, other)


def take(table: Any, index: Int[Array, "..."]) -> Array:
    """`table[index]`, for an index known to be in bounds."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
