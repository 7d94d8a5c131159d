"""A user's functions, checked and traced into the `Equations` that the engines take."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imisjax.models.conditions import as_covariate
from imisjax.models.observation.delays import Delay, delay_of
from imisjax.models.observation.rows import Rows
from imisjax.models.ode.catalogue import Catalogue, Kind, place
from imisjax.models.ode.experiments import Event
from imisjax.models.ode.inputs import input_shapes, typed, widened
from imisjax.models.ode.schedule import Schedule
from imisjax.models.ode.timetable import Needs, Request, timetable
from imisjax.models.priors.prior import Point, Prior
from imisjax.solving.choosing import State
from imisjax.solving.dosing import DoseKind
from imisjax.solving.equations import Effect, Equations, Restart
from imisjax.solving.jumps import SWITCHES, edges
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import Traced, array_shape, call_user, trace, trace_user

_MOST_EDGES = 16
"""Of one event. A condition on a long array has one for each element, and each slows a step."""


class Functions:
    """Each is traced once, so what it computes is fixed from then on.

    `trusted` functions come from a file, and need not be traced twice for hidden random numbers.
    """

    def __init__(
        self,
        prior: Prior,
        vector_field: Callable[..., Any],
        events: Sequence[Event],
        schedules: Sequence[Schedule],
        trusted: bool,
        seen: Callable[[Point], Point] = dict,
    ) -> None:
        """`seen` gives the `p` that the user's functions find."""
        self._seen = seen
        self.prior = prior
        self.trusted = trusted
        self.p = prior.layout.shapes | input_shapes(prior, schedules)
        self.catalogue = Catalogue()
        self.initial_states: tuple[Traced, ...] = ()
        self.computed: tuple[Traced, ...] = ()
        self.changes: tuple[Traced, ...] = ()
        self.dose_kinds: tuple[DoseKind, ...] = ()
        self._dose_parts: tuple[tuple[Any, Traced], ...] = ()
        self._trace_conditions(schedules)

        self.vector_field = self._vector_field(vector_field)
        self.triggers = self._triggers(events) if events else None
        self.effects = tuple(
            Effect(self._update("then", e.then), e._at_start, e._values_from_trigger, e._persistent)
            for e in events
        )
        self._events_before_rows = any(event._before_rows for event in events)

    def joined(self, schedules: Sequence[Schedule]) -> Self:
        """For new experiments. Only the functions that they bring are traced."""
        twin = copy.copy(self)
        twin.p = widened(self.p, input_shapes(self.prior, schedules))
        twin._trace_conditions(schedules)
        return twin

    @property
    def y(self) -> State:
        return self.initial_states[0].shapes

    @property
    def arguments(self) -> tuple[Any, ...]:
        return array_shape(), self.y, self.p

    @property
    def reads_the_clock(self) -> bool:
        return self.vector_field.reads(0)

    def equations(
        self, requests: Sequence[Request], hidden: Mapping[str, Any] = {}
    ) -> tuple[Equations, Rows]:
        """`hidden` has the shapes of any covariates that the functions do not take."""
        shapes = self.p | dict(hidden)
        schedules = [request.schedule for request in requests]
        forced = {name for schedule in schedules for name in schedule.forcing}
        clocks = self._clocks(forced | self.catalogue.computed.keys() if forced else set())
        needs = Needs(
            state_shapes={name: state.shape for name, state in self.y.items()},
            reads_the_clock=self.reads_the_clock,
            events_before_rows=self._events_before_rows,
            finds_stops=bool(self.reads_the_clock or forced or self.triggers or clocks),
        )
        legs, readings, rows = timetable(requests, self.catalogue, needs)
        has_cycles = bool((legs.restart == Restart.CYCLE).any())
        equations = Equations(
            layout=self.prior.layout,
            legs=legs._replace(inputs=typed(legs.inputs, shapes)),
            readings=readings,
            vector_field=self.vector_field,
            initial_states=self.initial_states,
            computed=self.computed,
            dose_kinds=self.dose_kinds,
            changes=self.changes,
            triggers=self.triggers,
            effects=self.effects,
            endless=bool(np.isinf(legs.end).any()),
            most_readings=int(readings.count.max()),
            clocks=clocks,
            holds_time=any(
                s.settling is not None and not s.clock_runs_while_settling for s in schedules
            ),
            has_resets=bool((legs.restart == Restart.RESET).any()),
            has_cycles=has_cycles,
            counters=self._counters() if has_cycles else (),
        )
        return equations, rows._replace(inputs=typed(rows.inputs, shapes))

    def delays(self, given: Mapping[str, Any], schedules: Sequence[Schedule]) -> dict[str, Delay]:
        if not given:
            return {}
        for name in given.keys() - self.y.keys():
            raise ValueError(f'delays names "{name}", but the states are: {", ".join(self.y)}.')
        first = schedules[0]
        inputs = {name: as_covariate(name, value) for name, value in first.covariates.items()}
        inputs |= {name: forcing.values[0] for name, forcing in first.forcing.items()}
        values = self.prior.some_values()
        points = self.prior.layout.unpack(values)
        points |= {
            k: np.stack([v] * len(values)).astype(self.p[k].dtype) for k, v in inputs.items()
        }
        gaps = [np.diff(np.union1d(own.times, [own.t0])) for own in schedules]
        span = max(own.sum() for own in gaps)
        if not 0 < span < np.inf:
            raise ValueError("With delays, the rows need finite times after t0.")
        gap = np.median(np.concatenate(gaps))
        return {
            name: delay_of(name, own, self.call, self.trace, points, gap, span)
            for name, own in given.items()
        }

    def read(self) -> set[str]:
        """The labels of all that any of the functions reads."""
        of_states = self.vector_field, self.triggers, *self.changes, *(e.then for e in self.effects)
        of_p = *self.initial_states, *self.computed, *(traced for _, traced in self._dose_parts)
        found = [reaching(f, *self.labels()) for f in of_states if f]
        found += [reaching(f, self.labels()[2]) for f in of_p]
        return set[str]().union(*jax.tree.leaves(found))

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A user's function, whose last argument is `p`."""
        *others, p = (dict(a) if isinstance(a, dict) else a for a in arguments)
        return call_user(name, function, *others, self.prior.fixed | self._seen(p))

    def trace(self, name: str, function: Callable[..., Any], *shapes: Any) -> Traced:
        return trace(function, *shapes) if self.trusted else trace_user(name, function, *shapes)

    def labels(
        self, p: Mapping[str, Any] | None = None
    ) -> tuple[str, dict[str, str], dict[str, str]]:
        """For `reaching`: the time as "t", a state as "y <name>", and the rest as "p <name>"."""
        return "t", {k: f"y {k}" for k in self.y}, {k: f"p {k}" for k in p or self.p}

    def _trace_conditions(self, schedules: Sequence[Schedule]) -> None:
        """The experiments' own functions, beyond those that are in the catalogue already."""
        old = self.catalogue
        new = self.catalogue.joined(schedules)
        self.catalogue = new
        added = new.initial_states[len(old.initial_states) :]
        self.initial_states += tuple(map(self._initial_state, added))
        if any(other.shapes != self.y for other in self.initial_states):
            raise ValueError(
                "The experiments' initial states differ in names or shapes. Match them."
            )
        for schedule in schedules:
            _check_names(schedule, self.y)
        options = {k: own[len(old.computed.get(k, ())) :] for k, own in new.computed.items()}
        if options := {name: own for name, own in options.items() if own}:
            self.computed += (self._computed(options),)
        self.changes += tuple(map(self._change, new.changes[len(old.changes) :]))
        self.dose_kinds += tuple(map(self._dose_kind, new.kinds[len(old.kinds) :]))

    def _counters(self) -> tuple[str, ...]:
        watching = [reaching(f, *self.labels()) for f in (self.vector_field, self.triggers) if f]
        read = set[str]().union(*jax.tree.leaves(watching))
        return tuple(name for name in sorted(self.y) if f"y {name}" not in read)

    def _clocks(self, forced: set[str]) -> tuple[str, ...]:
        """The states that move at a constant rate, if the field or an event can switch on them."""
        switching = [f for f in (self.vector_field, self.triggers) if f and f.uses(*SWITCHES)]
        if not switching:
            return ()
        read = set[str]().union(*jax.tree.leaves([reaching(f, *self.labels()) for f in switching]))
        moving = {"t", *self.labels()[1].values(), *(f"p {name}" for name in forced)}
        slopes = reaching(self.vector_field, *self.labels())
        return tuple(k for k in sorted(self.y) if f"y {k}" in read and not slopes[k] & moving)

    def _initial_state(self, function: Callable[..., Any]) -> Traced:
        def checked(p: Point) -> State:
            y = self.call("initial_state", function, p)
            if not isinstance(y, Mapping) or not y:
                raise TypeError(
                    'initial_state() must return a dict of states, such as {"V": -1.0}.'
                )
            return {name: jnp.asarray(value).astype(float) for name, value in y.items()}

        return self.trace("initial_state", checked, self.p)

    def _vector_field(self, function: Callable[..., Any]) -> Traced:
        def checked(t: Array, y: State, p: Point) -> State:
            slopes = self.call("vector_field", function, t, y, p)
            if not isinstance(slopes, Mapping):
                raise TypeError(f"vector_field() must return a dict with the keys {', '.join(y)}.")
            for name in y.keys() - slopes.keys():
                raise ValueError(
                    f'vector_field() gives no derivative for the state "{name}". '
                    "Add one, 0.0 if the state is constant."
                )
            return self._like_states("vector_field", slopes)

        return self.trace("vector_field", checked, *self.arguments)

    def _like_states(self, source: str, values: Mapping[str, Any]) -> State:
        for name, value in values.items():
            if name not in self.y:
                raise ValueError(f'{source}() returns "{name}". Add it to initial_state() too.')
            if jnp.shape(value) not in ((), self.y[name].shape):
                raise ValueError(
                    f'{source}() gives "{name}" shape {jnp.shape(value)}, but initial_state() '
                    f"gives the state shape {self.y[name].shape}. Match them."
                )
        return {k: jnp.broadcast_to(v, self.y[k].shape).astype(float) for k, v in values.items()}

    def _update(self, source: str, function: Callable[..., Any]) -> Traced:
        def checked(t: Array, y: State, p: Point) -> State:
            new = self.call(source, function, t, y, p)
            if not isinstance(new, Mapping):
                raise TypeError(
                    f'{source}() must return a dict of new states, such as {{"x": 0.0}}.'
                )
            return self._like_states(source, new)

        return self.trace(source, checked, *self.arguments)

    def _change(self, new: Mapping[str, Any]) -> Traced:
        return self._update(
            "changes", lambda *at: {k: v(*at) if callable(v) else v for k, v in new.items()}
        )

    def _triggers(self, events: Sequence[Event]) -> Traced:
        def level(value: Any) -> Array:
            if isinstance(value, Mapping | tuple | list) or value is None or jnp.shape(value) != ():
                raise ValueError("when() must return one number, which rises through zero.")
            value = jnp.asarray(value)
            return jnp.where(value, 1.0, -1.0) if value.dtype == bool else value.astype(float)

        def levels(t: Array, y: State, p: Point) -> list[Array]:
            found = [level(self.call("when", event.when, t, y, p)) for event in events]
            for event in events:
                condition = event._condition or event.when
                own = edges(lambda t, y, c=condition: self.call("when", c, t, y, p), t, y)  # type: ignore[misc]
                # A window in a state may open and shut within one step, unless steps end at its
                # edges. A lone comparison has only the edge that the event itself watches.
                if len(own) > 1 or (own and not event._condition):
                    found += [sign * edge for edge in own[:_MOST_EDGES] for sign in (1, -1)]
            return found

        return self.trace("when", levels, *self.arguments)

    def _computed(self, options: dict[str, list[Any]]) -> Traced:
        def values(p: Point) -> dict[str, list[Array]]:
            plain = {k: v for k, v in p.items() if k not in self.catalogue.computed}
            return {
                name: [
                    jnp.broadcast_to(self.call(name, f, plain), p[name].shape).astype(float)
                    for f in functions
                ]
                for name, functions in options.items()
            }

        return self.trace("a covariate", values, self.p)

    def _dose_kind(self, kind: Kind) -> DoseKind:
        functions = {name: self._dose_part(f) for name, f in kind.functions.items()}
        for name, function in functions.items():
            like = self.y[kind.state].shape if name == "amount" and kind.state else ()
            if function.shapes.shape not in ((), like):
                raise ValueError(
                    f"A dose's {name} has the shape {function.shapes.shape}. Give it {like}."
                )
        return DoseKind(kind.state, functions)

    def _dose_part(self, function: Callable[..., Any]) -> Traced:
        """A new regimen shares its lag and bioavailability with the fitted ones."""
        if (known := place([own for own, _ in self._dose_parts], function)) < 0:

            def part(p: Point) -> Array:
                return jnp.asarray(self.call("a dose", function, p)).astype(float)

            self._dose_parts += ((function, self.trace("a dose", part, self.p)),)
        return self._dose_parts[known][1]


def _check_names(schedule: Schedule, y: State) -> None:
    states = ", ".join(y)
    covariates = schedule.covariates
    for state in schedule.doses.keys() - y.keys():
        raise ValueError(
            f'There is a dose for "{state}", which is not a state. The states are: {states}.'
        )
    for name in (schedule.settling or {}).keys() - covariates.keys():
        raise ValueError(f'steady_state sets "{name}". Give it among the covariates too.')
    for new in schedule.changes.values():
        for name in new.keys() - covariates.keys() - y.keys():
            raise ValueError(
                f'There is a change to "{name}", which is not a covariate or a state. '
                f"The states are: {states}."
            )
