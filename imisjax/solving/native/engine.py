"""Turn a model's equations into vector code, and into jobs that run it."""

import threading
from collections import OrderedDict
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from imisjax.solving.cuda.card import Card
from imisjax.solving.cuda.threads import around_solve, form_for
from imisjax.solving.equations import Control, Equations
from imisjax.solving.lanes import Style
from imisjax.solving.native import linear, machine_code
from imisjax.solving.native.batches import Job, Links, Routine
from imisjax.solving.native.driver import Driver
from imisjax.solving.native.emitting import Module, final
from imisjax.solving.native.graph import Function, Table, Unsupported
from imisjax.solving.native.kernels import Kernels
from imisjax.solving.native.reach import reach_by_leg
from imisjax.solving.native.settling import shared_settling
from imisjax.solving.native.translation import Translation

Written = tuple[Routine, list[Table]]


class Engine:
    """Raises `Unsupported` if the equations cannot be lowered. Writes each part on first use."""

    def __init__(self, equations: Equations, styles: tuple[Style, ...], may_be_exact: bool) -> None:
        self._code = _code_for(equations)
        self._equations = equations
        self.model = self._code.model
        self.styles = styles
        # An event is found between a step's stages, and a state at rest by an implicit method.
        is_plain = not (self.model.levels.outputs or equations.endless)
        is_plain &= equations.readings.count.max() <= linear.MOST_READINGS
        n = self.model.n_states
        if (
            may_be_exact
            and is_plain
            and n <= linear.MOST_STATES
            and linear.is_linear(self.model.slope, n)
        ):
            self.styles = (Style(linear.EXACT, False, False, False, False),)
        leaves = (np.array(leaf, float).ravel() for leaf in jax.tree.leaves(equations.legs))
        self._tables = {s.table: leaf for s, leaf in zip(self.model.stored, leaves, strict=True)}

    @cached_property
    def reach(self) -> Bool[np.ndarray, "experiments values"]:
        model = self.model
        first_legs = self._equations.readings.first_leg

        def by_leg(function: Function, legs: np.ndarray) -> np.ndarray:
            leg = function.inputs[model.n_values]
            return reach_by_leg(function, model.n_values, leg, legs, self._tables)

        legs = np.arange(len(self._equations.legs.end))
        later = by_leg(model.constants, legs) | by_leg(model.changing, legs)
        return by_leg(model.begin, first_legs) | np.logical_or.reduceat(later, first_legs)

    @cached_property
    def directions(self) -> Int[np.ndarray, "experiments directions"]:
        """The parameters whose tangents each experiment carries; -1 where it has no more."""
        order = np.argsort(~self.reach, axis=1, kind="stable")[:, : self.reach.sum(1).max()]
        return np.where(np.take_along_axis(self.reach, order, 1), order, -1)

    def job(
        self,
        control: Control,
        *,
        tangents: bool,
        persist: bool,
        to_send: bool = False,
        card: Card | None = None,
    ) -> Job:
        """A job `to_send` holds all of its code, and keeps to the one core of its worker."""
        model = self.model
        n = len(self.styles)
        readings = self._equations.readings
        directions = self.directions if tangents else np.empty((len(readings.first), 0), int)
        on_card = None if card is None else directions.shape[1]

        def method(i: int) -> tuple[Routine, Links]:
            has_atol = control.atol is not None
            routine, links = self._code.written(self.styles[i], has_atol, tangents, on_card)
            return routine, [self._tables.get(table, table.values) for table in links]

        job = Job(
            method,
            n,
            readings,
            directions,
            model.n_states,
            control,
            persist,
            card=card,
            settling=shared_settling(self._equations, directions),
        )
        if to_send:
            return replace(job, method=[method(i) for i in range(n)].__getitem__, on_one_core=True)
        return job


class _Code:
    """What depends on a model's functions, and not on its tables."""

    def __init__(self, equations: Equations) -> None:
        self.model = Translation(equations)
        self._written: dict[tuple[Any, ...], Written] = {}
        self._lock = threading.Lock()

    def written(self, *key: Any) -> Written:
        with self._lock:
            if key not in self._written:
                self._written[key] = _write(self.model, *key)
            return self._written[key]


_codes: OrderedDict[Any, _Code] = OrderedDict()
_MOST_CODES = 16


def _code_for(equations: Equations) -> _Code:
    functions = replace(equations, legs=None, readings=None, endless=False, most_readings=0)  # type: ignore[arg-type]
    constants, structure = jax.tree.flatten(functions)
    tables, names = jax.tree.flatten(equations.legs)
    if any(jax.dtypes.issubdtype(c.dtype, jax.dtypes.extended) for c in constants):
        raise Unsupported("it draws random numbers")
    kinds = tuple((table.shape[1:], table.dtype) for table in tables)
    key = structure, tuple(np.asarray(c).tobytes() for c in constants), names, kinds
    code = _codes[key] = _codes.pop(key) if key in _codes else _Code(equations)
    if len(_codes) > _MOST_CODES:
        _codes.popitem(last=False)
    return code


def _write(
    model: Translation, style: Style, has_atol: bool, tangents: bool, on_card: int | None
) -> Written:
    """Code for a card is for one number of directions, `on_card`."""
    built = Kernels(model, style, has_atol, tangents)
    kernels = {k: final(getattr(built, k)) for k in ("begin", "arrive", "prepare", "step", "read")}
    slots = built.slots
    n_slots = slots.size * (1 + (on_card or 0))
    form = machine_code.own_form() if on_card is None else form_for(n_slots, kernels.values())
    module = Module(form)
    calls = {name: module.add(name, kernel) for name, kernel in kernels.items()}
    text = Driver(module, calls, slots, on_card).text()
    around, n_saved = around_solve(module, n_slots, slots.lane.phase) if form.on_card else ("", 0)
    return Routine(text + around, slots, form.width, module.n_scratch, n_saved), list(module.links)
