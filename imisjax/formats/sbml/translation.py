"""A network, under one or more protocols, as the arguments of `ODEModel` and `Experiment`.

The formulas that come out have three kinds of leaf: the time, a state `y`, and an entry of `p`.
"""

import functools
import random
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from imisjax.formats import formulas
from imisjax.formats.formulas import (
    TIME,
    ZERO,
    Evaluation,
    Formula,
    Substitution,
    call,
    leaf,
    number,
)
from imisjax.formats.sbml.mathml import RATE_OF
from imisjax.formats.sbml.reading import Network, SBMLEvent
from imisjax.formats.sbml.triggers import as_watched, crossings, level_of
from imisjax.models.ode.experiments import Event

_SETTING = "value of "
_AMOUNT = "amount of "
_NO_STATE = "(none)"


class Period(NamedTuple):
    """From `time` on. At minus infinity, it is followed to its steady state."""

    time: float
    changes: Mapping[str, Formula]
    afresh: bool = False
    """Whether parameters that it does not set go back to the file's own, as in PEtab 1."""


class Translation:
    """`given` replaces initial values, and adds IDs. A protocol is a list of periods.

    `span` is the size of the data's times, and `varying` has the entries of `p` that change
    during an experiment.
    """

    def __init__(
        self,
        network: Network,
        given: Mapping[str, Formula],
        protocols: Sequence[Sequence[Period]],
        span: float,
        varying: Collection[str] = (),
    ) -> None:
        self._protocols = protocols
        self._span = span
        self.network = network
        self.initial = network.initial | dict(given)
        changed = {name for periods in protocols for period in periods for name in period.changes}
        for name in (changed | given.keys()) & (network.rules.keys() | network.reactions.keys()):
            raise ValueError(
                f'"{name}" is set by a rule or is a reaction, so it cannot be given a value'
            )
        self._choose_states([period for periods in protocols for period in periods[1:]], varying)
        self._formulas = network.rules | network.reactions | self._rates_of()
        self._plans = [self._plan(periods) for periods in protocols]

        # A constant that is the same throughout is written in. The others are covariates.
        seen = [constants for _, periods in self._plans for constants in periods]
        self._covariates = [k for k in seen[0] if len({own[k] for own in seen}) > 1]
        held = seen[0] | {name: leaf("p", _SETTING + name) for name in self._covariates}
        held |= {name: leaf("y", self._key(name)) for name in self.states}
        values = {name: self._as_value(name, formula) for name, formula in held.items()}
        self.resolve = Substitution.of_definitions(values | self._formulas)
        """From a formula of IDs to one that can be evaluated."""
        self._slopes = {self._key(k): self.resolve(self._slope(k)) for k in self.states}
        self._moving = {name: slope for name, slope in self._slopes.items() if slope is not ZERO}
        self._of_p = functools.cache(_function_of_p)

    # What the model is given

    def vector_field(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> dict[str, Any]:
        evaluate = Evaluation(t, y, p)
        return {k: evaluate(slope) for k, slope in self._slopes.items()} or {_NO_STATE: 0.0}

    def events(self) -> list[Event]:
        triggers = (self.resolve(event.trigger) for event in self.network.events)
        passed = dict.fromkeys(side for own in triggers for side in crossings(own, self._moving))
        stops = [Event(_OfState(level_of(side)), lambda *at: {}) for side in passed]
        return [*map(self._event, self.network.events), *stops]

    def experiment(self, index: int, periods: Sequence[Period]) -> dict[str, Any]:
        """Arguments of `Experiment`, for one of the protocols."""
        start, constants = self._plans[index]
        settings = [
            {_SETTING + k: self._of_p(own[k]) for k in self._covariates} for own in constants
        ]
        changes = {
            period.time: own | self._functions(self._assigned(period.changes, by_event=False))
            for period, own in zip(periods[1:], settings[1:], strict=True)
        }
        return {
            "t0": start_time(periods),
            "initial_state": self._of_p(tuple(start.items()) or ((_NO_STATE, ZERO),)),
            "covariates": settings[0],
            "changes": {time: new for time, new in changes.items() if new},
            "steady_state": periods[0].time == -inf,
        }

    def values(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> "Values":
        return Values(self, Evaluation(t, y, p))

    def reported(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> dict[str, Any]:
        """The species and whatever else moves, as the file's formulas see them."""
        values = self.values(t, y, p)
        return {k: values[k] for k in (*self.network.species, *self.states) if values.is_known(k)}

    # What the formulas use

    def parameters(self, observed: Iterable[Formula]) -> set[str]:
        """The entries of `p` that the `observed` formulas, or any state, depend on."""
        used = [*observed, *self._slopes.values()]
        for event in self.network.events:
            used += map(self.resolve, (event.trigger, *event.assignments.values()))
        for (start, _), periods in zip(self._plans, self._protocols, strict=True):
            used += start.values()
            used += (f for own in periods[1:] for f in self._assigned(own.changes, False).values())
        found = set(formulas.names(used, "p"))
        settings = [k for k in self._covariates if _SETTING + k in found]
        chosen = (own[k] for _, constants in self._plans for own in constants for k in settings)
        return found | set(formulas.names(chosen, "p"))

    def timed_inputs_while_settling(self) -> list[str]:
        """Whether the slopes at one arbitrary state differ between the start and much later."""
        slopes = [slope for slope in self._slopes.values() if formulas.names([slope], "time")]
        settings = {
            tuple(constants[0][k] for k in self._covariates)
            for (_, constants), periods in zip(self._plans, self._protocols, strict=True)
            if periods[0].time == -inf
        }
        for own in settings if slopes else ():
            keys = (leaf("p", _SETTING + k) for k in self._covariates)
            settled = list(map(Substitution(dict(zip(keys, own, strict=True))), slopes))
            rng = random.Random(0)
            parts = formulas.in_order(settled)
            state = {part: number(rng.uniform(1, 2)) for part in parts if part.op in ("y", "p")}
            early, late = (Substitution(state | {TIME: number(t)}) for t in (0, 1e6 * self._span))
            if any(early(slope) is not late(slope) for slope in settled):
                return [
                    "The model's inputs change with time during pre-equilibration, so its steady "
                    "state is the one after they have all begun. If they are meant to be off, "
                    "turn them off in the pre-equilibration's condition."
                ]
        return []

    # States

    def _choose_states(self, later: list[Period], varying: Collection[str]) -> None:
        network = self.network
        moving = {
            *network.production,
            *network.rates,
            *(k for e in network.events for k in e.assignments),
        }
        rules = Substitution.of_definitions(network.rules | network.reactions)
        if varying:  # An initial assignment holds at the start only, so its value must be kept.
            opening = Substitution.of_definitions(self.initial | network.rules | network.reactions)
            moving |= {
                name
                for name, formula in self.initial.items()
                if formula.op != "p"
                and any(k in varying for k in formulas.names([opening(formula)], "p"))
            }
        changes = [(name, rules(new)) for period in later for name, new in period.changes.items()]
        while more := {
            name
            for name, new in changes
            if name not in moving
            and (
                name in network.species
                or formulas.names([new], "time")
                or any(k in moving or k in network.species for k in formulas.names([new], "id"))
            )
        }:
            moving |= more
        # Where a compartment's size moves, it is the amount of a species that reactions change.
        self._amounts = {
            name: place
            for name, place in network.species.items()
            if place and (place in moving or place in network.rules)
            if name not in network.rules and name not in network.rates
        }
        self.states = [name for name in self.initial if name in moving or name in self._amounts]

    def _key(self, name: str) -> str:
        return _AMOUNT + name if name in self._amounts else name

    def _size(self, name: str) -> Formula:
        """What an ID's value is multiplied by, to give what is held."""
        return leaf("id", self._amounts[name]) if name in self._amounts else formulas.ONE

    def _as_value(self, name: str, held: Formula) -> Formula:
        return call("divide", held, self._size(name))

    def _slope(self, name: str) -> Formula:
        """Of what is held."""
        network = self.network
        if name in network.rates or name not in network.production:
            return network.rates.get(name, ZERO)
        place = None if name in self._amounts else network.species[name]
        return call(
            "divide", network.production[name], leaf("id", place) if place else formulas.ONE
        )

    def _rates_of(self) -> dict[str, Formula]:
        network = self.network
        used = [
            *self.initial.values(),
            *network.rules.values(),
            *network.reactions.values(),
            *network.rates.values(),
        ]
        used += [
            f for event in network.events for f in (event.trigger, *event.assignments.values())
        ]
        found = {}
        for rate in (name for name in formulas.names(used, "id") if name.startswith(RATE_OF)):
            name = rate.removeprefix(RATE_OF)
            place = self._amounts.get(name, "")
            if name not in self.initial or place in network.rules:
                raise ValueError(
                    f'rateOf is not supported for "{name}", which a rule sets or scales'
                )
            dilution = (
                call("times", leaf("id", name), network.rates[place])
                if place in network.rates
                else ZERO
            )
            found[rate] = self._as_value(name, call("minus", self._slope(name), dilution))
        return found

    # Protocols

    def _plan(
        self, periods: Sequence[Period]
    ) -> tuple[dict[str, Formula], list[dict[str, Formula]]]:
        """The initial state, and the constants of each period, as formulas of the parameters."""
        at_start = Substitution({TIME: number(periods[0].time if periods[0].time > -inf else 0)})
        names = [name for name in self.initial if name not in self.states]

        def opening(changes: Mapping[str, Formula]) -> Callable[[Formula], Formula]:
            resolve = Substitution.of_definitions(self.initial | dict(changes) | self._formulas)
            return lambda formula: at_start(resolve(formula))

        first = opening(periods[0].changes)
        state = {
            self._key(k): first(call("times", leaf("id", k), self._size(k))) for k in self.states
        }
        constants = [{name: first(leaf("id", name)) for name in names}]
        for period in periods[1:]:
            if period.afresh:
                fresh = opening(period.changes)
                kept = (self.network.species.keys() & names) - period.changes.keys()
                constants.append(
                    {k: constants[-1][k] if k in kept else fresh(leaf("id", k)) for k in names}
                )
            else:
                before = Substitution.of_definitions(constants[-1] | self._formulas)
                new = {k: before(v) for k, v in period.changes.items() if k in constants[-1]}
                constants.append(constants[-1] | new)
        return state, constants

    def _assigned(self, new: Mapping[str, Formula], by_event: bool) -> dict[str, Formula]:
        """New values of the states that are held, all from the values before.

        When a compartment is resized, an event keeps its species' amounts, and a PEtab condition
        their concentrations.
        """
        found = {}
        for name in self.states:
            place = self.network.species.get(name) or ""
            value = new.get(name, leaf("id", name))
            if name in self._amounts and not by_event and place in new:
                found[name] = call("times", value, new[place])
            elif place in new and by_event and name not in self._amounts:
                found[name] = call("divide", call("times", value, leaf("id", place)), new[place])
            elif name in new:
                found[name] = call("times", value, self._size(name))
        return {self._key(name): self.resolve(formula) for name, formula in found.items()}

    @staticmethod
    def _functions(new: Mapping[str, Formula]) -> dict[str, Any]:
        return {name: _OfState(formula) for name, formula in new.items()}

    def _event(self, event: SBMLEvent) -> Event:
        condition = as_watched(self.resolve(event.trigger), self._moving, self._span)

        class FromFile(Event):
            _condition = staticmethod(_OfState(condition))
            _at_start = event.at_start
            _persistent = event.persistent
            _values_from_trigger = event.values_from_trigger
            _before_rows = True

        new = self._functions(self._assigned(event.assignments, by_event=True))
        when = _OfState(level_of(condition))
        return FromFile(when, lambda *at: {name: value(*at) for name, value in new.items()})


class Values(Mapping[str, Any]):
    """Every ID's value at one moment, each worked out when it is asked for."""

    def __init__(self, translation: Translation, evaluate: Evaluation) -> None:
        self._resolve = translation.resolve
        self._evaluate = evaluate
        network = translation.network
        self._names = dict.fromkeys([*network.initial, *network.rules, *network.reactions])

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._evaluate(self._resolve(leaf("id", name)))

    def is_known(self, name: str) -> bool:
        return name in self._names and not formulas.names(
            [self._resolve(leaf("id", name))], "missing"
        )

    def __iter__(self) -> Iterator[str]:
        return filter(self.is_known, self._names)

    def __len__(self) -> int:
        return len(list(iter(self)))


@dataclass(frozen=True)
class _OfState:
    formula: Formula

    def __call__(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> Any:
        return Evaluation(t, y, p)(self.formula)


def _function_of_p(formula: Formula | tuple[tuple[str, Formula], ...]) -> Any:
    """A number if it is one. Pairs of names and formulas give a function to a dict."""
    if isinstance(formula, Formula):
        return (
            formula.value if formula.op == "number" else lambda p: Evaluation(None, {}, p)(formula)
        )

    def function(p: Mapping[str, Any]) -> dict[str, Any]:
        evaluate = Evaluation(None, {}, p)
        return {name: evaluate(part) for name, part in formula}

    return function


def start_time(periods: Sequence[Period]) -> float:
    return next((period.time for period in periods if period.time > -inf), 0.0)


def span_of(times: Iterable[float]) -> float:
    return max((abs(time) for time in times if abs(time) < inf), default=0.0) or 1.0
