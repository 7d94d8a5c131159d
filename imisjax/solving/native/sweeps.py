"""Graphs run over a batch, one point to a vector lane, in loops over the rows of a table.

This is what the prior's map and the observation densities need, so that a batch never has to leave
native code for XLA. A `Sweep` is a series of loops. Whatever depends only on the point is computed
before its loop, and whatever depends only on the row is computed once, in NumPy.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from imisjax.solving.cuda.card import Card, CardArray
from imisjax.solving.cuda.threads import around_sweep, form_for
from imisjax.solving.native import machine_code
from imisjax.solving.native.control import Code
from imisjax.solving.native.emitting import Module, final
from imisjax.solving.native.graph import (
    ALIASES,
    Graph,
    Node,
    Table,
    as_number,
    depending_on,
    in_order,
    is_truth,
    make,
    rebuild,
)
from imisjax.solving.native.kernels import Kernel
from imisjax.solving.native.reach import fold

_PARAMETERS = ("work", "scratch", "links", "sizes", "points", "records", "tables")
_SIZES = 3
"""The entries of `%sizes`: the points, and the numbers in each one and in its record."""


@dataclass(eq=False)
class Loop:
    """Its nodes have a value for each point and row."""

    sweep: "Sweep"
    n_rows: int
    columns: dict[Node, np.ndarray] = field(default_factory=dict)
    places: dict[Node, np.ndarray] = field(default_factory=dict)
    updates: dict[Node, Any] = field(default_factory=dict)
    """For a `Sweep.variable`, its value after the row."""
    outputs: list[Any] = field(default_factory=list)

    def column(self, values: Any) -> Any:
        """A number for each row, the same for all points."""
        self.columns[node := self.sweep.slot()] = np.asarray(values, float)
        return make("ne", node, 0.0) if np.asarray(values).dtype == bool else node

    def entry(self, places: Any) -> Node:
        """For each row, the number at that place in the point's record."""
        self.places[node := self.sweep.slot()] = np.asarray(places, np.int64)
        return node

    def of_the_point(self, places: Any) -> Node:
        """For each row, the number at that place in the point itself."""
        return self.entry(~np.asarray(places, np.int64))


class _Plan(NamedTuple):
    """A loop as kernels. Its columns, entries and outputs lie in a row of slots, from `first`."""

    n_rows: int
    first: int
    columns: Float[np.ndarray, "rows columns"]
    places: Int[np.ndarray, "rows entries"]
    n_outputs: int
    before: Kernel
    each_row: Kernel


class Sweep:
    """Build it, `compile` it, and call it with points and their records."""

    def __init__(self, n_inputs: int) -> None:
        self.graph = Graph()
        self._counter = itertools.count()
        self.inputs = [self.slot() for _ in range(n_inputs)]
        self._variables: dict[Node, Any] = {}
        self._loops: list[Loop] = []

    def slot(self) -> Node:
        return self.graph.node("slot", next(self._counter))

    def variable(self, start: float) -> Node:
        """A number that loops may update, and later loops read."""
        self._variables[node := self.slot()] = start
        return node

    def loop(self, n_rows: int = 1) -> Loop:
        self._loops.append(Loop(self, n_rows))
        return self._loops[-1]

    def compile(self) -> None:
        self._start = _kernel(self._variables)
        self._plans = [self._planned(loop) for loop in self._loops]
        self._n_slots = next(self._counter)
        module = Module(machine_code.own_form())
        text = self._text(module)
        self._function = machine_code.function_from(text, "sweep", len(_PARAMETERS) + 2)
        self._width = module.width
        self._n_scratch = module.n_scratch
        self._links = machine_code.addresses([table.values for table in module.links])
        self._headers = [
            [plan.n_rows, plan.columns.ctypes.data, plan.places.ctypes.data] for plan in self._plans
        ]
        self._tables_on = functools.cache(self._upload)

    def __call__(
        self, points: Float[np.ndarray, "n ..."], records: Any = None
    ) -> list[Float[np.ndarray, "n rows outputs"]]:
        """The outputs of each loop. It runs where the `records` are: here, or on a card.

        A flat record serves all the points.
        """
        n = len(points)
        width = self._width
        points = np.ascontiguousarray(points, float)
        if isinstance(records, CardArray):
            return self._on_a_card(points, records)
        records = points if records is None else np.ascontiguousarray(records, float)
        outputs = [np.empty((n, plan.n_rows, plan.n_outputs)) for plan in self._plans]
        sizes = _sizes(points, records, self._headers, outputs)
        memory = np.empty((self._n_slots + self._n_scratch) * width)
        work = memory.ctypes.data
        header = sizes.ctypes.data
        scratch = work + 8 * width * self._n_slots
        tables = header + 8 * _SIZES
        given = header, points.ctypes.data, records.ctypes.data, tables
        self._function(work, scratch, self._links.ctypes.data, *given, 0, width)
        return outputs

    def _on_a_card(self, points: np.ndarray, records: CardArray) -> list[np.ndarray]:
        card = records.card
        n = len(points)
        text, n_doubles, _ = self.for_a_card
        links, headers, _ = self._tables_on(card)
        outputs = [card.empty((n, plan.n_rows, plan.n_outputs)) for plan in self._plans]
        sizes = card.upload(_sizes(points, records, headers, outputs))
        n_threads = card.threads_for(n, n_doubles)
        memory = card.empty((n_threads, n_doubles))
        tables = sizes.address + 8 * _SIZES
        card.launch(text, n_threads, [memory, links, sizes, card.upload(points), records, tables])
        return [card.download(output) for output in outputs]

    @functools.cached_property
    def for_a_card(self) -> tuple[str, int, list[Table]]:
        """Its text, the doubles that each thread needs, and the tables that it links to."""
        kernels = [kernel for plan in self._plans for kernel in (plan.before, plan.each_row)]
        module = Module(form_for(self._n_slots, kernels))
        text = self._text(module)
        around, n_doubles = around_sweep(module, self._n_slots)
        return text + around, n_doubles, list(module.links)

    def _upload(self, card: Card) -> tuple[CardArray, list[list[int]], Any]:
        """The links, each loop's header, and the arrays that those point into."""
        linked = [card.upload(table.values) for table in self.for_a_card[2]]
        own = [(card.upload(plan.columns), card.upload(plan.places)) for plan in self._plans]
        headers = [[len(columns), columns.address, places.address] for columns, places in own]
        return card.upload(machine_code.addresses(linked)), headers, (linked, own)

    def _text(self, module: Module) -> str:
        """It takes every `%stride`th group of points, from `%first`."""
        code = Code()
        pitch = module.form.pitch
        n, point_size, record_size = (code.get("i64", "%sizes", k) for k in range(_SIZES))

        def call(kernel: Kernel) -> None:
            for name in module.add(f"part{len(module.functions)}_", kernel)[0]:
                code.do(f"call void @{name}(ptr %work, ptr null, ptr %scratch, ptr %links)")

        with code.loop("%first", "add i64 @, %stride") as (first, go_on_if):
            go_on_if(code(f"icmp slt i64 {first}, {n}"))
            last = code(f"sub i64 {n}, 1")  # Spare lanes repeat the last point.
            lanes = []
            for lane in range(module.width):
                number = code(f"add i64 {first}, {lane}")
                number = code(f"call i64 @llvm.umin.i64(i64 {number}, i64 {last})")
                point = code.at("%points", code.affine(number, point_size, 0))
                record = code.at("%records", code.affine(number, record_size, 0))
                lanes.append(_Lane(number, point, record))
            with code.each(len(self.inputs)) as k:
                for i, own in enumerate(lanes):
                    value = code.get("double", own.point, k)
                    code.put("double", "%work", code.affine(k, pitch, i), value)
            call(self._start)
            for index, plan in enumerate(self._plans):
                call(plan.before)
                with _each_row(code, pitch, index, plan, lanes):
                    call(plan.each_row)

        parameters = ", ".join(f"ptr %{name}" for name in _PARAMETERS)
        signature = f"define void @sweep({parameters}, i64 %first, i64 %stride) #0"
        return module.text(signature, code.lines)

    def _planned(self, loop: Loop) -> _Plan:
        values, before = self._hoisted(loop, [*loop.updates.values(), *loop.outputs])
        used = set(in_order(values))
        columns = {node: own for node, own in loop.columns.items() if node in used}
        places = {node: own for node, own in loop.places.items() if node in used}
        fresh = {node: self.slot() for node in (*columns, *places)}
        outputs = [self.slot() for _ in loop.outputs]
        first = next(self._counter) - len(fresh) - len(outputs)
        same = {node: node for node in used if node.op == "slot"}
        values = rebuild(in_order(values), values, same | fresh)
        each_row = _kernel(dict(zip([*loop.updates, *outputs], values, strict=True)))

        def table(parts: dict[Node, np.ndarray], kind: type) -> np.ndarray:
            stacked = [np.broadcast_to(own, loop.n_rows) for own in parts.values()]
            return np.ascontiguousarray(np.reshape(stacked, (len(parts), loop.n_rows)).T, kind)

        tables = table(columns, float), table(places, np.int64)
        return _Plan(loop.n_rows, first, *tables, len(outputs), _kernel(before), each_row)

    def _hoisted(self, loop: Loop, values: list[Any]) -> tuple[list[Any], dict[Node, Any]]:
        """`values` with only what needs both point and row left in them, and what to do first."""
        nodes = in_order(values, through_aliases=False)
        known = dict[Any, Any](loop.columns)
        by_row = depending_on(nodes, [*loop.columns, *loop.places, *loop.updates])
        new: dict[Node, Any] = {}
        before: dict[Node, Any] = {}

        def taken(value: Any) -> Any:
            if type(value) is not Node or value.op == "slot":
                return value
            if value not in new:
                if value in known:
                    slot = loop.column(np.broadcast_to(known[value], loop.n_rows).astype(float))
                else:
                    before[slot := self.slot()] = value
                new[value] = make("ne", slot, 0.0) if is_truth(value) else slot
            return new[value]

        with np.errstate(all="ignore"):
            for node in (node for node in nodes if node in by_row and node.op != "slot"):
                args = node.args[:1] if node.op in ALIASES else node.args
                if all(arg in known or type(arg) is not Node for arg in args):
                    known[node] = fold(node.op, [known.get(a, a) for a in node.args], {})
                elif node.op in ALIASES:
                    new[node] = taken(args[0])
                else:
                    new[node] = make(node.op, *map(taken, args))
        return [taken(value) for value in values], before


class _Lane(NamedTuple):
    number: str
    point: str
    record: str


@contextlib.contextmanager
def _each_row(
    code: Code, pitch: int, index: int, plan: _Plan, lanes: list[_Lane]
) -> Iterator[None]:
    """Fills the row's slots before the body, and writes its outputs after it."""
    n_rows = code.get("i64", "%tables", 4 * index)
    columns, places, out = (code.get("ptr", "%tables", 4 * index + k) for k in (1, 2, 3))
    n_columns = plan.columns.shape[1]
    n_places = plan.places.shape[1]

    def slot(k: str, offset: int, lane: int) -> str:
        return code.affine(k, pitch, (plan.first + offset) * pitch + lane)

    with code.each(n_rows) as row:
        with code.each(n_columns) as k:
            value = code.get("double", columns, code.affine(row, n_columns, k))
            for i in range(len(lanes)):
                code.put("double", "%work", slot(k, 0, i), value)
        with code.each(n_places) as k:
            place = code.get("i64", places, code.affine(row, n_places, k))
            reads_the_point = (plan.places < 0).any()
            if reads_the_point:
                in_point = code(f"icmp slt i64 {place}, 0")
                place = code(
                    f"select i1 {in_point}, i64 {code(f'xor i64 {place}, -1')}, i64 {place}"
                )
            for i, lane in enumerate(lanes):
                base = lane.record
                if reads_the_point:
                    base = code(f"select i1 {in_point}, ptr {lane.point}, ptr {base}")
                code.put("double", "%work", slot(k, n_columns, i), code.get("double", base, place))
        yield
        starts = [
            code.affine(code.affine(own.number, n_rows, row), plan.n_outputs, 0) for own in lanes
        ]
        goals = [code.at(out, start) for start in starts]
        with code.each(plan.n_outputs) as k:
            for i, goal in enumerate(goals):
                value = code.get("double", "%work", slot(k, n_columns + n_places, i))
                code.put("double", goal, k, value)


def _kernel(stores: dict[Node, Any]) -> Kernel:
    return final(Kernel({slot.args[0]: as_number(value) for slot, value in stores.items()}, {}))


def _sizes(points: Any, records: Any, headers: list[list[int]], outputs: list[Any]) -> np.ndarray:
    """`%sizes`, followed by `%tables`."""
    n = len(points)
    words = [
        n,
        points.size // max(n, 1),
        records.size // max(n, 1) if len(records.shape) > 1 else 0,
    ]
    for header, output in zip(headers, outputs, strict=True):
        words += [*header, machine_code.address_of(output)]
    return np.array(words, np.int64)


def of_points(nodes: Sequence[Any], sweep: Sweep) -> Sweep:
    """`sweep`, compiled to give `nodes` for each point."""
    sweep.loop().outputs += nodes
    sweep.compile()
    return sweep
