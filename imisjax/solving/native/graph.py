"""Scalar expressions, with constants folded and equal nodes shared.

A value is a `Node`, or a plain float or bool once it is known. Whole numbers are floats too.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

MOST_NODES = 1_500_000


class Unsupported(Exception):
    """The model cannot be lowered. The message says why, and the JAX engine takes over."""


EXACTLY = "exact "
"""Before the name of a function that the engine would otherwise compute in its own way."""
LIBRARY: dict[str, Callable[..., Any]] = {
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln,
    "cbrt": np.cbrt, "fmod": np.fmod,
    EXACTLY + "pow": np.power, EXACTLY + "exp": np.exp, EXACTLY + "log": np.log,
}  # fmt: skip
"""Functions that are called, and not written out in place: see `special`."""
FOLDS: dict[str, Callable[..., Any]] = LIBRARY | {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc,
    "rint": np.rint, "exp": np.exp, "log": np.log, "pow": np.power, "sin": np.sin, "cos": np.cos,
    "tanh": np.tanh, "expm1": np.expm1, "log1p": np.log1p, "rough_pow": np.power,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
    "load": lambda index, table: table.values[int(np.clip(index, 0, len(table.values) - 1))],
    "frozen": lambda value: value,
    "graft": lambda value, _: value,
    "rule": lambda value, *_: value,
}  # fmt: skip
TRUTHS = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
ALIASES = frozenset({"frozen", "graft", "rule"})
"""Each is its first argument, with another derivative: none; that of the second; or, for
`rule(value, x1, d1, x2, d2, ...)`, d1 times that of x1 plus d2 times that of x2."""


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers in memory, read by an index that differs between lanes."""

    values: np.ndarray


def _binary(op: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (lambda a, b: make(op, a, b)), (lambda a, b: make(op, b, a))


class Node:
    __slots__ = ("args", "graph", "number", "op")
    __array_priority__ = 1

    def __init__(self, graph: "Graph", op: str, args: tuple[Any, ...]) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.number = len(graph.nodes)

    __add__, __radd__ = _binary("add")
    __sub__, __rsub__ = _binary("sub")
    __mul__, __rmul__ = _binary("mul")
    __truediv__, __rtruediv__ = _binary("div")
    __and__, __rand__ = _binary("and")
    __or__, __ror__ = _binary("or")
    __lt__, __gt__ = _binary("lt")
    __le__, __ge__ = _binary("le")

    def __neg__(self) -> Any:
        return make("neg", self)

    def __abs__(self) -> Any:
        return make("abs", self)

    def __invert__(self) -> Any:
        return make("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A node has no truth value yet.")


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, op: str, *args: Any) -> Node:
        key = (op, *args)
        if (found := self.nodes.get(key)) is None:
            if len(self.nodes) > MOST_NODES:
                raise Unsupported(f"written out, it has over {MOST_NODES:,} operations")
            found = self.nodes[key] = Node(self, op, args)
        return found

    def inputs(self, n: int) -> list[Node]:
        return [self.node("input", len(self.nodes)) for _ in range(n)]


def make(op: str, *args: Any) -> Any:
    """The value of `op`, as simple as it can be made."""
    if op in _SIMPLER and (simpler := _SIMPLER[op](*args)) is not None:
        return simpler
    for arg in args:
        if type(arg) is Node:
            return arg.graph.node(op, *args)
    with np.errstate(all="ignore"):
        value = FOLDS[op](*(a if isinstance(a, Table) else float(a) for a in args))
    return bool(value) if op in TRUTHS else float(value)


def _is(value: Any, number: float) -> bool:
    return type(value) is not Node and value == number


def _product(a: Any, b: Any) -> Any:
    if type(a) is Node:
        if type(b) is Node:
            return a.graph.node("mul", b, a) if b.number < a.number else None
        a, b = b, a
    elif type(b) is not Node:
        return None
    # Zeros are what make a Jacobian sparse, so 0 * x is 0 even where x would be infinite.
    return 0.0 if a == 0 else b if a == 1 else -b if a == -1 else b.graph.node("mul", a, b)


def _power(base: Any, exponent: Any) -> Any:
    if type(base) is not Node or type(exponent) is Node or abs(exponent) > 64:
        return None
    if exponent == 0.5:
        return make("sqrt", base)
    if math.isnan(exponent) or exponent != int(exponent):
        return None
    if exponent <= 0:
        return 1 / _power(base, -exponent) if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def _selection(condition: Any, one: Any, other: Any) -> Any:
    if type(condition) is not Node:
        return one if condition else other
    if one is other or (type(other) is not Node and _is(one, other)):
        return one
    if is_truth(one):
        return (condition & one) | (~condition & other)
    return None


def _logical(decisive: bool) -> Callable[[Any, Any], Any]:
    def simpler(a: Any, b: Any) -> Any:
        a, b = (b, a) if type(a) is Node else (a, b)
        return None if type(a) is Node else decisive if bool(a) == decisive else b

    return simpler


_SIMPLER: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: b if _is(a, 0) else a if _is(b, 0) else None,
    "sub": lambda a, b: a if _is(b, 0) else -b if _is(a, 0) else None,
    "mul": _product,
    "div": lambda a, b: a if _is(b, 1) or (_is(a, 0) and type(b) is Node) else None,
    "neg": lambda a: a.args[0] if type(a) is Node and a.op == "neg" else None,
    "pow": _power,
    "select": _selection,
    "and": _logical(False),
    "or": _logical(True),
    "frozen": lambda a: a if is_truth(a) else None,
}


def is_truth(value: Any) -> bool:
    return value.op in TRUTHS if type(value) is Node else isinstance(value, bool | np.bool_)


def where(condition: Any, one: Any, other: Any) -> Any:
    return make("select", condition, one, other)


def as_number(value: Any) -> Any:
    return where(value, 1.0, 0.0) if is_truth(value) else value


def in_order(outputs: Iterable[Any], through_aliases: bool = True) -> list[Node]:
    """Every node that `outputs` need, each after its arguments."""
    found = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if type(node) is Node and node not in found:
            found.add(node)
            waiting += node.args if through_aliases or node.op not in ALIASES else node.args[:1]
    return sorted(found, key=operator.attrgetter("number"))


def rebuild(
    nodes: Sequence[Node], outputs: Iterable[Any], new: dict[Node, Any], by: Any = make
) -> list[Any]:
    """`outputs`, with the nodes in `new` replaced, and each other made again by `by`."""
    new = dict(new)
    for node in nodes:
        if node not in new:
            new[node] = by(node.op, *[new.get(a) if type(a) is Node else a for a in node.args])
    return [new[output] if type(output) is Node else output for output in outputs]


class Function:
    """Expressions that can be written out again on other inputs, in any graph."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Any]) -> None:
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.nodes = in_order(outputs)

    def __call__(self, *arguments: Any) -> list[Any]:
        return rebuild(self.nodes, self.outputs, dict(zip(self.inputs, arguments, strict=True)))


def depending_on(nodes: Sequence[Node], sources: Iterable[Node]) -> set[Node]:
    found = set(sources)
    for node in nodes:
        if any(arg in found for arg in node.args):
            found.add(node)
    return found
