"""Graphs run over a batch, one point to a vector lane, in loops over the rows of a table.

This is what the prior's map and the observation densities need, so that a batch never has to leave
native code for XLA. A `Sweep` is a series of loops. Whatever depends only on the point is computed
before its loop, and whatever depends only on the row is computed once, in NumPy.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.solving.native import machine_code
from imisjax.solving.native.control import Code
from imisjax.solving.native.emitting import Module, final
from imisjax.solving.native.graph import (
    ALIASES,
    Graph,
    Node,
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


class Sweep:
    """Build it, `compile` it, and call it with points and their records."""

    def __init__(self, n_inputs: int) -> None:
        self.graph, self._counter = Graph(), itertools.count()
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
        self._module, code = Module(machine_code.vector_width()), Code()
        self._tables: list[np.ndarray] = []
        n, record_size = (code.get("i64", "%sizes", k) for k in range(2))
        with code.loop(0, f"add i64 @, {self._module.width}") as (first, go_on_if):
            go_on_if(code(f"icmp slt i64 {first}, {n}"))
            last = code(f"sub i64 {n}, 1")  # Spare lanes repeat the last point.
            lanes = (code(f"add i64 {first}, {lane}") for lane in range(self._module.width))
            points = [code(f"call i64 @llvm.umin.i64(i64 {p}, i64 {last})") for p in lanes]
            with code.each(len(self.inputs)) as k:
                for lane, point in enumerate(points):
                    value = code.get("double", "%points", code.affine(point, len(self.inputs), k))
                    self._set(code, k, lane, value)
            self._call(code, self._variables)
            for loop in self._loops:
                self._write_loop(code, loop, points, record_size)

        parameters = ", ".join(f"ptr %{name}" for name in _PARAMETERS)
        text = self._module.text(f"define void @sweep({parameters}) #0", code.lines)
        self._function = machine_code.function_from(text, "sweep", len(_PARAMETERS))
        self._links = machine_code.addresses(
            [getattr(to, "values", to) for to in self._module.links]
        )
        self._n_slots = next(self._counter)
        self._addresses = [
            [loop.n_rows, table.ctypes.data, places.ctypes.data]
            for loop, table, places in zip(
                self._loops, self._tables[::2], self._tables[1::2], strict=True
            )
        ]

    def __call__(
        self,
        points: Float[np.ndarray, "n inputs"],
        records: Float[np.ndarray, "n ..."] | None = None,
    ) -> list[Float[np.ndarray, "n rows outputs"]]:
        """The outputs of each loop."""
        n, width = len(points), self._module.width
        points = np.ascontiguousarray(points, float)
        records = points if records is None else np.ascontiguousarray(records, float)
        outputs = [np.empty((n, loop.n_rows, len(loop.outputs))) for loop in self._loops]
        tables = [
            (*own, out.ctypes.data) for own, out in zip(self._addresses, outputs, strict=True)
        ]
        sizes = np.array([n, records.size // max(n, 1), *itertools.chain(*tables)], np.int64)
        memory = np.empty((self._n_slots + self._module.n_scratch) * width)
        work, header = memory.ctypes.data, sizes.ctypes.data
        self._function(
            work, work + 8 * width * self._n_slots, self._links.ctypes.data, header,
            points.ctypes.data, records.ctypes.data, header + 16,
        )  # fmt: skip
        return outputs

    def _write_loop(self, code: Code, loop: Loop, points: list[str], record_size: str) -> None:
        values, before = self._hoisted(loop, [*loop.updates.values(), *loop.outputs])
        used = set(in_order(values))
        columns = {node: own for node, own in loop.columns.items() if node in used}
        places = {node: own for node, own in loop.places.items() if node in used}
        # In a row of slots each, so that a short loop can fill them and empty them.
        fresh = {node: self.slot() for node in (*columns, *places)}
        outputs, first = [self.slot() for _ in loop.outputs], next(self._counter)
        first -= len(fresh) + len(outputs)
        same = {node: node for node in used if node.op == "slot"}
        values = rebuild(in_order(values), values, same | fresh)
        for part, kind in ((columns, float), (places, np.int64)):
            stacked = [np.broadcast_to(own, loop.n_rows) for own in part.values()]
            self._tables.append(np.ascontiguousarray(np.transpose(stacked), kind))

        entry = 4 * self._loops.index(loop)
        n_rows = code.get("i64", "%tables", entry)
        table, index, out = (code.get("ptr", "%tables", entry + k) for k in (1, 2, 3))
        records = [code.at("%records", code.affine(point, record_size, 0)) for point in points]
        self._call(code, before)
        with code.each(n_rows) as row:
            with code.each(len(columns)) as k:
                value = code.get("double", table, code.affine(row, len(columns), k))
                for lane in range(len(points)):
                    self._set(code, code(f"add i64 {k}, {first}"), lane, value)
            with code.each(len(places)) as k:
                place = code.get("i64", index, code.affine(row, len(places), k))
                slot = code(f"add i64 {k}, {first + len(columns)}")
                for lane, record in enumerate(records):
                    self._set(code, slot, lane, code.get("double", record, place))
            self._call(code, dict(zip([*loop.updates, *outputs], values, strict=True)))
            goals = [
                code.at(out, code.affine(code.affine(p, n_rows, row), len(outputs), 0))
                for p in points
            ]
            with code.each(len(outputs)) as k:
                slot = code(f"add i64 {k}, {first + len(fresh)}")
                for lane, goal in enumerate(goals):
                    value = code.get("double", "%work", code.affine(slot, len(points), lane))
                    code.put("double", goal, k, value)

    def _hoisted(self, loop: Loop, values: list[Any]) -> tuple[list[Any], dict[Node, Any]]:
        """`values` with only what needs both point and row left in them, and what to do first."""
        nodes, known = in_order(values, through_aliases=False), dict[Any, Any](loop.columns)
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

    def _call(self, code: Code, stores: dict[Node, Any]) -> None:
        kernel = Kernel({slot.args[0]: as_number(value) for slot, value in stores.items()}, {})
        for name in self._module.add(f"part{len(self._module.functions)}_", final(kernel))[0]:
            code.do(f"call void @{name}(ptr %work, ptr null, ptr %scratch, ptr %links)")

    def _set(self, code: Code, slot: Any, lane: int, value: str) -> None:
        code.put("double", "%work", code.affine(slot, self._module.width, lane), value)


def of_points(nodes: Sequence[Any], sweep: Sweep) -> Sweep:
    """`sweep`, compiled to give `nodes` for each point."""
    sweep.loop().outputs += nodes
    sweep.compile()
    return sweep
