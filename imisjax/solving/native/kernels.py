"""The shared numerics, run once on nodes, as updates to a workspace of vector slots."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from math import nan
from typing import Any, NamedTuple

import numpy as np

from imisjax.solving import lanes
from imisjax.solving.equations import Control
from imisjax.solving.lanes import Lane, Phase, Style
from imisjax.solving.native import sparse
from imisjax.solving.native.derivatives import forward
from imisjax.solving.native.graph import Graph, Node, as_number, make, where
from imisjax.solving.native.translation import Translation, flatten
from imisjax.solving.steps import Linearisation, Parts

_LISTS = ("y", "peak", "levels", "clocks", "rates", "queue", "cycle")
"""The fields of a lane that are not one number."""


class Kernel(NamedTuple):
    """New values by slot. All are computed from the old values."""

    stores: dict[int, Any]
    tangent_stores: dict[int, Any]
    """The same for each direction's own copy of the slots."""


class Slots:
    """Where each quantity lives."""

    def __init__(self, model: Translation, style: Style) -> None:
        counter = itertools.count()
        n = model.n_states

        def block(size: int) -> list[int]:
            return list(itertools.islice(counter, size))

        parts: list[Any] = [
            block(size) if name in _LISTS else next(counter)
            for name, size in model.sizes._asdict().items()
        ]
        self.lane = Lane(*parts)
        self.control = Control(*block(len(Control._fields)))
        self.due, self.due_leg, self.reached, self.step_start, self.step_length = block(5)
        self.values = block(model.n_values)
        self.constants = block(len(model.constants.outputs))
        self.reading = self.lane.y
        """The state at `due`."""
        self.basis: list[list[int]] = []
        """To interpolate it, the last step's first state and stages."""
        if style.interpolates:
            self.reading, *self.basis = (block(n) for _ in range(2 + len(style.method.weights)))
        self.size = next(counter)


class Nodes:
    """The operations that `steps` and `lanes` ask for, on nodes."""

    eps = float(np.finfo(float).eps)
    tiny = float(np.finfo(float).tiny)
    sum = max = all = staticmethod(lambda part: part)
    size = staticmethod(lambda _: 1)
    minimum = staticmethod(lambda a, b: where(a < b, a, b))
    maximum = staticmethod(lambda a, b: where(a > b, a, b))
    scaled = staticmethod(lambda h, parts: [h * part for part in parts])
    rough_power = staticmethod(lambda base, exponent: make("rough_pow", base, exponent))

    @staticmethod
    def where(condition: Any, *options: Any) -> Any:
        return where(condition, *(float(o) if isinstance(o, Phase) else o for o in options))

    @classmethod
    def frozen(cls, value: Any) -> Any:
        return [cls.frozen(v) for v in value] if isinstance(value, list) else make("frozen", value)


class Kernels:
    """Attributes `begin`, `arrive`, `prepare`, `step` and `read`, each a `Kernel`."""

    def __init__(self, model: Translation, style: Style, has_atol: bool, tangents: bool) -> None:
        self.slots = slots = Slots(model, style)
        self._graph = Graph()
        self._tangents = tangents
        own = slots.lane
        with_tangents = [*own.y, own.origin, own.stop, *own.rates, *own.cycle]
        self._moving = {*with_tangents, *slots.values}

        parts = [self._read(part) for part in slots.lane]
        lane = Lane(*parts)
        control = Control(*self._read(list(slots.control)))
        values = self._read(slots.values)
        old = flatten(lane)

        def only(phase: Phase, new: list[Any]) -> Kernel:
            chosen = make("eq", lane.phase, float(phase))
            masked = [where(chosen, a, b) for a, b in zip(new, old, strict=True)]
            return self._kernel(flatten(slots.lane), masked, with_tangents)

        self.begin = only(Phase.FRESH, model.begin(*values, lane.leg))
        limits = control.rtol, control.max_steps
        self.arrive = only(Phase.ARRIVED, model.arrive(*values, *old, *limits))
        constants = model.constants(*values, lane.leg, *lane.clocks, *lane.rates)
        self.prepare = self._kernel(slots.constants, constants, slots.constants)
        self._moving |= {k for k, v in self.prepare.tangent_stores.items() if type(v) is Node}
        self.step = self._step(
            model, style, lane, control if has_atol else control._replace(atol=None)
        )
        self.read = self._interpolate(style) if style.interpolates else Kernel({}, {})

    def _interpolate(self, style: Style) -> Kernel:
        slots = self.slots
        self._moving = set(itertools.chain(*slots.basis))
        due, start, length = self._read([slots.due, slots.step_start, slots.step_length])
        share = Nodes.maximum(Nodes.minimum((due - start) / length, 1.0), 0.0)  # 0 / 0 is 1.
        y, *stages = self._read(slots.basis)
        return self._kernel(slots.reading, style.method.within(share, y, stages), slots.reading)

    def _step(self, model: Translation, style: Style, lane: Lane, control: Control) -> Kernel:
        slots = self.slots
        constants = self._read(self.slots.constants)

        def levels(t: Any, y: Parts) -> Parts:
            """As nodes even if constant, since Python's own numbers raise where these give NaN."""
            found = model.levels(t, *y, *constants)
            return [v if type(v) is Node else self._graph.node("add", v, 0.0) for v in found]

        after, reached, h, stages = lanes.advance(
            Nodes,
            style,
            _Field(model, constants, self._tangents),
            levels,
            lane,
            where(self._read(slots.due_leg) <= lane.leg, self._read(slots.due), nan),
            control,
        )
        # A lane that is not running may compute what it likes, so long as nobody is told.
        running = make("eq", lane.phase, float(Phase.RUNNING))
        after = after._replace(phase=where(running, after.phase, lane.phase))
        stores = dict(zip(flatten(slots.lane), flatten(after), strict=True))
        stores[slots.reached] = where(running, reached, nan)
        if style.interpolates:
            stores |= {slots.step_start: lane.origin + lane.elapsed, slots.step_length: h}
            for where_to, parts in zip(slots.basis, [lane.y, *stages], strict=True):
                stores |= zip(where_to, parts, strict=True)
        return self._kernel(list(stores), list(stores.values()), sum(slots.basis, slots.lane.y))

    def _read(self, slot: Any) -> Any:
        if isinstance(slot, list):
            return [self._read(one) for one in slot]
        return self._graph.node("slot", slot)

    def _kernel(self, slots: Sequence[int], values: Sequence[Any], moving: list[int]) -> Kernel:
        stores = {k: as_number(v) for k, v in zip(slots, values, strict=True)}
        changed = {k: v for k, v in stores.items() if v is not self._read(k)}
        if not self._tangents:
            return Kernel(changed, {})
        seeds = {self._read(k): {0: self._graph.node("tangent", k)} for k in sorted(self._moving)}
        tangents = forward([stores[k] for k in moving], seeds)
        return Kernel(changed, {k: t.get(0, 0.0) for k, t in zip(moving, tangents, strict=True)})


class _Field:
    def __init__(self, model: Translation, constants: Parts, tangents: bool) -> None:
        self.model = model
        self.constants = constants
        self.tangents = tangents

    def __call__(self, t: Any, y: Parts) -> Parts:
        return self.model.slope(t, *y, *self.constants)

    def slope_and_jacobian(self, t: Any, y: Parts) -> tuple[Parts, sparse.Matrix]:
        outputs = self.model.linear(t, *y, *self.constants)
        entries = iter(outputs[2 * len(y) :])
        jacobian = [{j: next(entries) for j in columns} for columns in self.model.pattern]
        return outputs[: len(y)], jacobian

    def linearise(self, t: Any, y: Parts) -> Linearisation:
        n = len(y)
        slope, jacobian = self.slope_and_jacobian(t, y)
        drift = self.model.linear(t, *y, *self.constants)[n : 2 * n]

        def flux(sizes: Parts) -> Parts:
            return sparse.times([{j: abs(v) for j, v in row.items()} for row in jacobian], sizes)

        def solver(diagonal: float, h: Any) -> tuple[Callable[[Parts], Parts], Any, Any]:
            matrix = [{j: -h * v for j, v in row.items()} for row in jacobian]
            for i, row in enumerate(matrix):
                row[i] = diagonal + row.get(i, 0.0)
            held = [{j: make("frozen", v) for j, v in row.items()} for row in matrix]
            solve, pivots = sparse.factorise(held, self.model.order)

            def with_tangent(right: Parts) -> Parts:
                """If A u = b, then A du = db - dA u: the factors need no derivatives."""
                u = solve(Nodes.frozen(right))
                product = sparse.times(matrix, Nodes.frozen(u))
                carrier = solve([b - a for b, a in zip(right, product, strict=True)])
                return [make("graft", *pair) for pair in zip(u, carrier, strict=True)]

            sign = reduce(operator.mul, (where(pivot < 0.0, -1.0, 1.0) for pivot in pivots))
            smallest = reduce(Nodes.minimum, map(abs, pivots))
            return with_tangent if self.tangents else solve, smallest, sign < 0.0

        return Linearisation(slope, drift, flux, solver)
