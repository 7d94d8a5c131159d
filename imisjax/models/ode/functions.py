"""A user's functions, checked and traced into the `Equations` that the engines take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imisjax.models.ode.dosing import course_of
from imisjax.models.ode.experiments import Event
from imisjax.models.ode.schedule import TABLED, Moving, Schedule
from imisjax.models.ode.timetable import GIVEN, Catalogue, Needs, Rows, as_covariate, timetable
from imisjax.models.priors.prior import Point, Prior
from imisjax.solving.equations import BASE, LAST, Dosing, Effect, Equations, State
from imisjax.solving.jumps import SWITCHES, edges
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import Traced, array_shape, call_user, trace, trace_user

_MOST_EDGES = 16
"""Of one event. A condition on a long array has one for each element, and each slows a step."""


class Functions:
    """Traced for the covariates and forcing that `schedules` have.

    `trusted` functions come from a file, and need not be traced twice for hidden random numbers.
    """

    def __init__(
        self,
        prior: Prior,
        vector_field: Callable[..., Any],
        initial_state: Callable[..., Any],
        events: Sequence[Event],
        schedules: Sequence[Schedule],
        incidence: bool,
        trusted: bool,
    ) -> None:
        self.prior, self.trusted = prior, trusted
        self.catalogue = catalogue = Catalogue.of(schedules, initial_state)
        self.p = prior.layout.shapes | input_shapes(prior, schedules, catalogue)
        self._cycles = any(dose.steady_state for s in schedules for dose in s.moving)
        self.initial_states = tuple(map(self._initial_state, catalogue.initial_states))
        self.y = y = self.initial_states[0].shapes
        if any(other.shapes != y for other in self.initial_states):
            raise ValueError(
                "The experiments' initial states differ in names or shapes. Match them."
            )
        for schedule in schedules:
            _check_names(schedule, y)

        self.arguments = array_shape(), y, self.p
        self.vector_field = self._vector_field(vector_field)
        self.computed = self._computed() if catalogue.computed else None
        self.dosing = self._dosing() if catalogue.moving else None
        self.changes = tuple(map(self._change, catalogue.changes))
        self.triggers = self._triggers(events) if events else None
        self.effects = tuple(
            Effect(self._update("then", e.then), e._at_start, e._values_from_trigger, e._persistent)
            for e in events
        )
        shapes = {name: state.shape for name, state in y.items()}
        before_rows = any(event._before_rows for event in events)
        clocked, forced = self.vector_field.reads(0), {k for s in schedules for k in s.forcing}
        self.clocks = self._clocks(forced | catalogue.computed.keys() if forced else set())
        finds_stops = bool(clocked or forced or events or catalogue.moving or self.clocks)
        self.needs = Needs(initial_state, shapes, incidence, clocked, before_rows, finds_stops)

    def equations(
        self, schedules: Sequence[Schedule], times: Sequence[np.ndarray]
    ) -> tuple[Equations, Rows]:
        legs, readings, rows = timetable(schedules, times, self.catalogue, self.needs)

        def typed(inputs: dict[str, Any]) -> dict[str, Any]:
            kinds = {"b": bool, "i": np.int64, "u": np.int64, "f": float}
            return {k: v.astype(kinds[self.p[k].dtype.kind]) for k, v in inputs.items()}

        equations = Equations(
            layout=self.prior.layout,
            legs=legs._replace(inputs=typed(legs.inputs)),
            readings=readings,
            vector_field=self.vector_field,
            initial_states=self.initial_states,
            computed=self.computed,
            dosing=self.dosing,
            changes=self.changes,
            triggers=self.triggers,
            effects=self.effects,
            endless=bool(np.isinf(legs.end).any()),
            most_readings=int(readings.count.max()),
            clocks=self.clocks,
            holds_time=any(
                s.settling is not None and not s.experiment._clock_runs_while_settling
                for s in schedules
            ),
            restarts=bool(legs.restart.any()),
        )
        return equations, rows._replace(inputs=typed(rows.inputs))

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A user's function, whose last argument is `p`."""
        *others, p = (visible(a) if isinstance(a, dict) else a for a in arguments)
        return call_user(name, function, *others, self.prior.fixed | p)

    def trace(self, name: str, function: Callable[..., Any], *shapes: Any) -> Traced:
        return trace(function, *shapes) if self.trusted else trace_user(name, function, *shapes)

    def labels(
        self, p: Mapping[str, Any] | None = None
    ) -> tuple[str, dict[str, str], dict[str, str]]:
        """For `reaching`: the time as "t", a state as "y <name>", and the rest as "p <name>"."""
        return "t", {k: f"y {k}" for k in self.y}, {k: f"p {k}" for k in p or self.p}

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
            y = {name: jnp.asarray(value).astype(float) for name, value in y.items()}
            twins = (LAST, BASE) * self._cycles
            return y | {twin + k: jnp.zeros_like(v) for twin in twins for k, v in y.items()}

        return self.trace("initial_state", checked, self.p)

    def _vector_field(self, function: Callable[..., Any]) -> Traced:
        def checked(t: Array, y: State, p: Point) -> State:
            slopes = self.call("vector_field", function, t, y, p)
            twins, y = dict.fromkeys(y.keys() - visible(y).keys(), 0.0), visible(y)
            if not isinstance(slopes, Mapping):
                raise TypeError(f"vector_field() must return a dict with the keys {', '.join(y)}.")
            for name in y.keys() - slopes.keys():
                raise ValueError(
                    f'vector_field() gives no derivative for the state "{name}". '
                    "Add one, 0.0 if the state is constant."
                )
            return self._like_states("vector_field", {**slopes, **twins})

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

    def _computed(self) -> Traced:
        def options(p: Point) -> dict[str, list[Array]]:
            plain = {k: v for k, v in p.items() if k not in self.catalogue.computed}
            return {
                name: [
                    jnp.broadcast_to(self.call(name, f, plain), p[name].shape).astype(float)
                    for f in functions
                ]
                for name, functions in self.catalogue.computed.items()
            }

        return self.trace("a covariate", options, self.p)

    def _dosing(self) -> Traced:
        def dosing(t: Array, p: Point) -> Dosing:
            times, added, rates = list[Array](), State(), State()
            for row, kind in zip(p[GIVEN], self.catalogue.moving, strict=True):
                parts = (self.call("a dose", v, p) if callable(v) else v for v in kind.filled(row))
                dose = Moving._make(parts)
                if dose.state is None:  # A switch may lie before the start.
                    at = course_of(dose, kind.n_doses, jnp.zeros(()), t).times[0]
                    times.append(jnp.where(at < t, jnp.inf, at))
                    continue
                amount = self._like_states("a dose", {dose.state: dose.amount})[dose.state]
                amount = amount if dose.share is None else amount * dose.share
                own, count, rate = course_of(dose, kind.n_doses, amount, t)
                times += own
                for total, part in ((added, count), (rates, rate)):
                    if part is not None:
                        more = jnp.where(part > 0, part * amount, 0)
                        total[dose.state] = total.get(dose.state, 0) + more
            return Dosing(jnp.concatenate(times), added, rates)

        return self.trace("a dose", dosing, array_shape(), self.p)


def input_shapes(
    prior: Prior, schedules: Sequence[Schedule], catalogue: Catalogue
) -> dict[str, jax.ShapeDtypeStruct]:
    shapes = {GIVEN: array_shape(len(catalogue.moving), len(TABLED))} if catalogue.moving else {}
    names = {name for s in schedules for name in (*s.experiment.covariates, *s.forcing)}
    for name in sorted(names):
        if name in prior.layout.shapes or name in prior.fixed:
            raise ValueError(f'"{name}" is a parameter and a covariate or forcing. Rename one.')
        values = []
        for number, schedule in enumerate(schedules, 1):
            covariates = schedule.experiment.covariates
            if name not in covariates and name not in schedule.forcing:
                raise ValueError(f'Experiment {number} lacks "{name}". Give it to every one.')
            settings = (
                {name: 0.0} | dict(covariates),
                schedule.settling or {},
                *schedule.changes.values(),
            )
            values += [as_covariate(name, own[name]) for own in settings if name in own]
        if len({value.shape for value in values}) > 1:
            raise ValueError(
                f'The covariate "{name}" differs in shape between experiments. Match them.'
            )
        shapes[name] = array_shape(
            *values[0].shape, dtype=np.result_type(*{v.dtype for v in values})
        )
    return shapes


def visible(named: dict[str, Any]) -> dict[str, Any]:
    """States or inputs, without those that only the solver uses."""
    return {k: v for k, v in named.items() if not str(k).startswith((GIVEN, LAST, BASE))}


def _check_names(schedule: Schedule, y: State) -> None:
    states, covariates = ", ".join(visible(y)), schedule.experiment.covariates
    for state in schedule.experiment.doses.keys() - y.keys():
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
