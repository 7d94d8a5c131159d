"""Kernels as text in LLVM's language, with each node a vector operation."""

import functools
import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from imisjax.solving.native import special
from imisjax.solving.native.elementary import expanded
from imisjax.solving.native.fusing import fused
from imisjax.solving.native.graph import (
    LIBRARY,
    TRUTHS,
    Graph,
    Node,
    Table,
    depending_on,
    in_order,
    rebuild,
)
from imisjax.solving.native.kernels import Kernel

ARGUMENTS = "ptr noalias %work, ptr noalias %tangents, ptr noalias %scratch, ptr noalias %links"
_CHUNK = 1200
"""Operations in one function. LLVM's time grows faster than a function's length."""
_UNIT = 300_000
"""Characters that compile together: a fraction of a second, so that Ctrl-C is soon heard."""
BETWEEN_UNITS = "\n; next unit\n"
_ARITHMETIC = {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "div": "fdiv",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
    "ne": "fcmp une",
}
_INTRINSICS = {"abs": "fabs"} | {op: op for op in ("sqrt", "floor", "ceil", "trunc", "rint")}


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex().upper()


def final(kernel: Kernel) -> Kernel:
    """`kernel` in the operations that can be emitted."""
    outputs = [*kernel.stores.values(), *kernel.tangent_stores.values()]
    nodes = in_order(outputs, through_aliases=False)
    graph = Graph()
    inputs = {n: graph.node(n.op, *n.args) for n in nodes if n.op in ("slot", "tangent")}
    values = iter(fused(rebuild(nodes, outputs, inputs, expanded)))
    return Kernel(*({slot: next(values) for slot in stores} for stores in kernel))


class Form(NamedTuple):
    """How code is laid out for one kind of hardware."""

    width: int
    """The lanes that one thread works on."""
    pitch: int
    """Doubles from one slot of a lane to its next."""
    on_card: bool = False
    inlined: bool = False


class Module:
    """Functions of one form.

    Attributes:
        links: The tables that the code reaches through `%links`. Each has two 64-bit entries
            there: its address, and its last index.
        n_scratch: Slots of scratch memory, which carry values from one function to the next.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.width = form.width
        self.vector = f"<{form.width} x double>"
        self.functions: dict[str, str] = {}
        self.links: dict[Table, int] = {}
        self.n_scratch = 0

    def add(self, name: str, kernel: Kernel) -> tuple[list[str], list[str], list[str]]:
        """Returns the functions to call first, then for each direction, and last."""
        nodes = in_order([*kernel.stores.values(), *kernel.tangent_stores.values()])
        moving = depending_on(nodes, [node for node in nodes if node.op == "tangent"])
        computed = [node for node in nodes if node.op not in ("slot", "tangent")]
        first = _chunks([node for node in computed if node not in moving])
        each = (
            _chunks([node for node in computed if node in moving]) if kernel.tangent_stores else []
        )
        chunks = first + each + [[]] * bool(each)
        stores: list[dict[tuple[str, int], Any]] = [{} for _ in chunks]
        stores[-1] = {("%work", slot): value for slot, value in kernel.stores.items()}
        if each:
            stores[-2] = {("%tangents", k): value for k, value in kernel.tangent_stores.items()}

        places = self._scratch(chunks, stores, len(first))
        names = [f"{name}{i}" for i in range(len(chunks))]
        for parts in zip(names, chunks, stores, strict=True):
            self.functions[parts[0]] = _Writer(self, places).function(*parts)
        return names[: len(first)], names[len(first) : -1], names[-1:] * bool(each)

    def text(self, signature: str, lines: list[str]) -> str:
        """All of the functions and the one that calls them, in units that compile apart."""
        units = [[f"{signature} {{", *lines, "ret void", "}"]]
        size = 0
        if self.form.on_card:  # Its driver compiles one whole.
            return self._unit([*units[0], *self.functions.values()])
        # Called through a table of addresses, for which llvmlite's memory manager reserves room.
        units[0] += [f"declare void @{name}({ARGUMENTS}) nonlazybind" for name in self.functions]
        for function in self.functions.values():
            if (size := size + len(function)) > _UNIT or len(units) == 1:
                units.append([])
                size = len(function)
            units[-1].append(function)
        return BETWEEN_UNITS.join(map(self._unit, units))

    def _unit(self, parts: list[str]) -> str:
        """With all that its parts call."""
        text = "\n".join(parts)
        v = self.vector
        width = self.width
        lines = [text, *(_special(name, self.form) for name in LIBRARY if f'@"{name}"' in text)]
        lines += ["declare i64 @llvm.cttz.i64(i64, i1)", "declare i64 @llvm.umin.i64(i64, i64)"]
        lines += [f"declare {v} @llvm.{name}.v{width}f64({v})" for name in _INTRINSICS.values()]
        lines.append(f"declare {v} @llvm.fmuladd.v{width}f64({v}, {v}, {v})")
        wide = '"min-legal-vector-width"="512"'
        inlining = "alwaysinline" if self.form.inlined else "noinline"
        lines.append(f"attributes #0 = {{ nounwind {inlining} {wide} }}")
        lines.append(f"attributes #1 = {{ nounwind noinline {wide} }}")
        return "\n".join(lines)

    def _scratch(
        self, chunks: list[list[Node]], stores: list[dict[Any, Any]], n_first: int
    ) -> dict[Node, int]:
        """A place for each value that a later function needs, used again once it is dead."""
        home = {node: i for i, chunk in enumerate(chunks) for node in chunk}
        last_use = {}
        for i, chunk in enumerate(chunks):
            for value in itertools.chain(stores[i].values(), *(node.args for node in chunk)):
                if home.get(value, i) < i:  # What the loop reads must outlive the loop.
                    last_use[value] = len(chunks) if home[value] < n_first <= i else i
        places = {}
        free = list[int]()
        dying = [list[int]() for _ in range(len(chunks) + 1)]
        used = 0
        for i, chunk in enumerate(chunks):
            for node in chunk:
                if node in last_use:
                    places[node], used = (free.pop(), used) if free else (used, used + 1)
                    dying[last_use[node]].append(places[node])
            free += dying[i]
        self.n_scratch = max(self.n_scratch, used)
        return places


@functools.cache
def _special(name: str, form: Form) -> str:
    inputs = Graph().inputs(2 if name.endswith(("atan2", "fmod", "pow")) else 1)
    (value,) = fused([special.FUNCTIONS[name](*inputs)])
    return _Writer(Module(form), {}).returning(name, value)


def _chunks(nodes: list[Node]) -> list[list[Node]]:
    size = -(-len(nodes) // -(-len(nodes) // _CHUNK)) if nodes else 1
    return [nodes[start : start + size] for start in range(0, max(len(nodes), 1), size)]


class _Writer:
    def __init__(self, module: Module, places: dict[Node, int]) -> None:
        self.module = module
        self.places = places
        self.lines = list[str]()
        self.names: dict[Node, str] = {}
        self.width = module.width
        self.v = module.vector
        self.mask = f"<{self.width} x i1>"
        self.bits = f"<{self.width} x i64>"

    def function(self, name: str, nodes: Sequence[Node], stores: dict[Any, Any]) -> str:
        for node in nodes:
            self.names[node] = value = self._compute(node)
            if node in self.places:
                if node.op in TRUTHS:
                    value = self.op(f"uitofp {self.mask} {value} to {self.v}")
                self._store("%scratch", self.places[node], value)
        for (base, slot), value in {k: self._value(v) for k, v in stores.items()}.items():
            self._store(base, slot, value)
        body = "\n".join(self.lines)
        return f"define void @{name}({ARGUMENTS}) #0 {{\n{body}\nret void\n}}"

    def returning(self, name: str, value: Node) -> str:
        nodes = in_order([value])
        self.names = {node: f"%argument{node.args[0]}" for node in nodes if node.op == "input"}
        parameters = ", ".join(f"{self.v} {own}" for own in self.names.values())
        for node in nodes:
            if node.op != "input":
                self.names[node] = self._compute(node)
        body = "\n".join([*self.lines, f"ret {self.v} {self.names[value]}"])
        return f'define internal {self.v} @"{name}"({parameters}) #1 {{\n{body}\n}}'

    def op(self, text: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def _address(self, base: str, slot: int) -> str:
        return self.op(f"getelementptr double, ptr {base}, i64 {slot * self.module.form.pitch}")

    def _store(self, base: str, slot: int, value: str) -> None:
        address = self._address(base, slot)
        # Volatile, or LLVM turns a selection into a masked store, which some processors run slowly.
        store = "store" if self.module.form.on_card else "store volatile"
        self.lines.append(f"{store} {self.v} {value}, ptr {address}, align 8")

    def _value(self, value: Any) -> str:
        if type(value) is not Node:
            return f"splat (double {literal(value)})"
        if value not in self.names:
            base = {"slot": "%work", "tangent": "%tangents"}.get(value.op, "%scratch")
            address = self._address(
                base, self.places[value] if base == "%scratch" else value.args[0]
            )
            name = self.op(f"load {self.v}, ptr {address}, align 8")
            if value.op in TRUTHS:
                name = self.op(f"fcmp one {self.v} {name}, zeroinitializer")
            self.names[value] = name
        return self.names[value]

    def _compute(self, node: Node) -> str:
        op = node.op
        v = self.v
        if op == "load":
            return self._load(self._value(node.args[0]), node.args[1])
        a, *others = args = [self._value(arg) for arg in node.args]
        if op in _ARITHMETIC:
            return self.op(f"{_ARITHMETIC[op]} {v} {a}, {others[0]}")
        if op == "neg":
            return self.op(f"fneg {v} {a}")
        if op == "select":
            return self.op(f"select {self.mask} {a}, {v} {others[0]}, {v} {others[1]}")
        if op in ("and", "or"):
            return self.op(f"{op} {self.mask} {a}, {others[0]}")
        if op == "not":
            return self.op(f"xor {self.mask} {a}, splat (i1 true)")
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.v{self.width}f64", args)
        if op == "fmuladd":
            return self._call(f"llvm.fmuladd.v{self.width}f64", args)
        if op in LIBRARY:
            return self._call(f'"{op}"', args)
        return self._rough_power(a, node.args[1]) if op == "rough_pow" else self._on_bits(op, a)

    def _on_bits(self, op: str, a: str) -> str:
        v = self.v
        bits = self.bits
        if op == "two_to":  # Adding 2^52 leaves a small whole number in the lowest bits.
            a = self.op(f"fadd {v} {a}, {self._value(2.0**52 + 1023)}")
        raw = self.op(f"bitcast {v} {a} to {bits}")
        if op == "two_to":
            raw = self.op(f"shl {bits} {raw}, splat (i64 52)")
        elif op == "mantissa":
            raw = self.op(f"and {bits} {raw}, splat (i64 {2**52 - 1})")
            raw = self.op(f"or {bits} {raw}, splat (i64 {1023 << 52})")
        else:
            raw = self.op(f"lshr {bits} {raw}, splat (i64 52)")
            raw = self.op(f"or {bits} {raw}, splat (i64 {(1023 + 52) << 52})")
        value = self.op(f"bitcast {bits} {raw} to {v}")
        if op == "exponent":
            return self.op(f"fsub {v} {value}, {self._value(2.0**52 + 1023)}")
        return value

    def _rough_power(self, base: str, exponent: float) -> str:
        """Within 7%, and exact at 1: a float's bits, read as an integer, are nearly its log."""
        single = f"<{self.width} x float>"
        whole = f"<{self.width} x i32>"
        one = 127 << 23
        (factor,) = struct.unpack("f", struct.pack("f", exponent))
        value = base
        for text in (
            f"fptrunc {self.v} @ to {single}",
            f"bitcast {single} @ to {whole}",
            f"sub {whole} @, splat (i32 {one})",
            f"sitofp {whole} @ to {single}",
            f"fmul {single} @, splat (float {literal(factor)})",
            f"fptosi {single} @ to {whole}",
            f"add {whole} @, splat (i32 {one})",
            f"bitcast {whole} @ to {single}",
            f"fpext {single} @ to {self.v}",
        ):
            value = self.op(text.replace("@", value))
        return value

    def _link(self, to: Table, entry: int, kind: str) -> str:
        number = self.module.links.setdefault(to, len(self.module.links))
        address = self.op(f"getelementptr i64, ptr %links, i64 {2 * number + entry}")
        return self.op(f"load {kind}, ptr {address}")

    def _load(self, index: str, table: Table) -> str:
        """Clamped, since an idle lane holds anything."""
        start = self._link(table, 0, "ptr")
        last = self._link(table, 1, "i64")
        whole = self.op(f"fptosi {self.v} {index} to <{self.width} x i32>")
        whole = self.op(f"freeze <{self.width} x i32> {whole}")
        value = "poison"
        for lane in range(self.width):
            place = self.op(f"extractelement <{self.width} x i32> {whole}, i32 {lane}")
            place = self.op(f"zext i32 {place} to i64")
            place = self.op(f"call i64 @llvm.umin.i64(i64 {place}, i64 {last})")
            address = self.op(f"getelementptr double, ptr {start}, i64 {place}")
            one = self.op(f"load double, ptr {address}")
            value = self.op(f"insertelement {self.v} {value}, double {one}, i32 {lane}")
        return value

    def _call(self, name: str, args: list[str]) -> str:
        return self.op(f"call {self.v} @{name}({', '.join(f'{self.v} {arg}' for arg in args)})")
