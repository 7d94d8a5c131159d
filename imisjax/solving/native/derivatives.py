"""Forward derivatives of a graph, sparse in the directions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from imisjax.solving.native.graph import EXACTLY, TRUTHS, Node, in_order, make, where

Tangent = dict[int, Any]
"""From each direction to the derivative along it, where that is not zero."""


def forward(outputs: Sequence[Any], seeds: dict[Node, Tangent]) -> list[Tangent]:
    tangents = dict(seeds)
    none = dict[int, Any]()
    for node in in_order(outputs):
        op = node.op
        args = node.args
        if op in TRUTHS or op in _FLAT or not any(arg in tangents for arg in args):
            continue
        found: Tangent = {}
        if op == "select":  # Not as a product, or NaN in the other branch would get through.
            one, other = (tangents.get(arg, none) for arg in args[1:])
            found = {k: where(args[0], one.get(k, 0.0), other.get(k, 0.0)) for k in one | other}
        elif op == "graft":
            found = tangents.get(args[1], none)
        else:
            for i, arg in enumerate(args):
                if arg in tangents and (op != "rule" or i % 2):
                    partial = (
                        args[i + 1]
                        if op == "rule"
                        else _PARTIALS[op.removeprefix(EXACTLY)][i](node, *args)
                    )
                    for k, tangent in tangents[arg].items():
                        found[k] = found.get(k, 0.0) + partial * tangent
        if found := {k: v for k, v in found.items() if type(v) is Node or v != 0}:
            tangents[node] = found
    return [tangents.get(output, none) for output in outputs]


def _at_zero(x: Any, value: Any, otherwise: Any) -> Any:
    """A root's slope at exactly 0, where states often start, would make inf * 0."""
    return where(make("eq", x, 0.0), value, otherwise)


def _digamma(x: Any) -> Any:
    """Ten steps of the recurrence, and then the asymptotic series."""
    z = x + 10.0
    w = 1 / (z * z)
    series = w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    return make("log", z) - 0.5 / z - series - sum(1 / (x + float(k)) for k in range(10))


def _bell(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * make("exp", -x * x)


_FLAT = {"frozen", "floor", "ceil", "trunc", "rint", "load", "rough_pow"}
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda v, a, b: 1.0, lambda v, a, b: 1.0),
    "sub": (lambda v, a, b: 1.0, lambda v, a, b: -1.0),
    "mul": (lambda v, a, b: b, lambda v, a, b: a),
    "div": (lambda v, a, b: make("div", 1.0, b), lambda v, a, b: -v * (1 / b)),
    "neg": (lambda v, a: -1.0,),
    "abs": (lambda v, a: where(a < 0.0, -1.0, 1.0),),
    "sqrt": (lambda v, a: _at_zero(a, 0.0, 0.5 / v),),
    "cbrt": (lambda v, a: _at_zero(a, 0.0, v / (3 * a)),),
    "pow": (
        lambda v, a, b: _at_zero(a, where(make("eq", b, 1.0), 1.0, 0.0), b * v / a),
        lambda v, a, b: _at_zero(a, 0.0, v * make("log", make("abs", a))),
    ),
    "exp": (lambda v, a: v,),
    "expm1": (lambda v, a: v + 1,),
    "log": (lambda v, a: 1 / a,),
    "log1p": (lambda v, a: 1 / (1 + a),),
    "sin": (lambda v, a: make("cos", a),),
    "cos": (lambda v, a: -make("sin", a),),
    "tan": (lambda v, a: 1 + v * v,),
    "tanh": (lambda v, a: 1 - v * v,),
    "sinh": (lambda v, a: make("cosh", a),),
    "cosh": (lambda v, a: make("sinh", a),),
    "asin": (lambda v, a: 1 / make("sqrt", 1 - a * a),),
    "acos": (lambda v, a: -1 / make("sqrt", 1 - a * a),),
    "atan": (lambda v, a: 1 / (1 + a * a),),
    "atan2": (lambda v, a, b: b / (a * a + b * b), lambda v, a, b: -a / (a * a + b * b)),
    "asinh": (lambda v, a: 1 / make("sqrt", a * a + 1),),
    "acosh": (lambda v, a: 1 / make("sqrt", a * a - 1),),
    "atanh": (lambda v, a: 1 / (1 - a * a),),
    "erf": (lambda v, a: _bell(a),),
    "erfc": (lambda v, a: -_bell(a),),
    "lgamma": (lambda v, a: _digamma(a),),
    "fmod": (lambda v, a, b: 1.0, lambda v, a, b: -make("rint", (a - v) / b)),
}
