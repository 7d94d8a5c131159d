"""Formulas as data. Equal ones are one object, and nothing here recurses, so depth is harmless."""

import graphlib
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

MOST_OPERATIONS = 300_000
"""In all of a model's formulas together, with their functions and rules written out."""
MOST_DEPTH = 100
"""Of brackets, or of nested elements, in one formula."""


class Formula:
    """An operation on formulas, or a leaf: a `number`, or a name of some kind."""

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple["Formula", ...]
    value: Any


_known: weakref.WeakValueDictionary[Any, Formula] = weakref.WeakValueDictionary()


def _intern(op: str, args: tuple[Formula, ...], value: Any) -> Formula:
    if (formula := _known.get(key := (op, args, value))) is None:
        formula = _known[key] = Formula()
        formula.op, formula.args, formula.value = key
    return formula


def leaf(kind: str, name: str = "") -> Formula:
    return _intern(kind, (), name)


def number(value: Any) -> Formula:
    return _intern("number", (), float(value))


TIME = leaf("time")
ZERO = number(0)
ONE = number(1)


def call(op: str, *args: Formula) -> Formula:
    """Raises ValueError for an unknown operation, or a wrong number of arguments."""
    if op not in _OPERATIONS:
        raise ValueError(f"the function {op} is not known")
    arity = _OPERATIONS[op][0]
    if (arity is not None and len(args) != arity) or (not args and op not in _MAY_BE_EMPTY):
        raise ValueError(f"{op} cannot take {len(args)} arguments")
    if op in ("plus", "times"):
        args = tuple(arg for arg in args if arg is not (ZERO if op == "plus" else ONE))
        if len(args) == 1:
            return args[0]
    if op == "divide" and args[1] is ONE:
        return args[0]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_apply(np, op, [np.float64(arg.value) for arg in args]))
    return _intern(op, args, None)


def in_order(formulas: Iterable[Formula], done: Any = ()) -> list[Formula]:
    """Every part that is not in `done`, each after its arguments."""
    found: dict[Formula, None] = {}
    waiting = [(formula, False) for formula in formulas][::-1]
    while waiting:
        formula, ready = waiting.pop()
        if ready:
            found[formula] = None
        elif formula not in found and formula not in done:
            waiting += [(formula, True), *((arg, False) for arg in formula.args[::-1])]
    return list(found)


def names(formulas: Iterable[Formula], kind: str) -> list[str]:
    return [part.value for part in in_order(formulas) if part.op == kind]


class Substitution:
    """Replaces leaves by formulas, and remembers its work."""

    def __init__(self, replacements: Mapping[Formula, Formula]) -> None:
        self.new = dict(replacements)
        self.size = 0

    def __call__(self, formula: Formula) -> Formula:
        for part in in_order([formula], self.new):
            self.new[part] = (
                call(part.op, *map(self.new.__getitem__, part.args)) if part.args else part
            )
            self.size += max(len(part.args) - 1, 1)  # A sum of n terms is n - 1 additions.
        if self.size > MOST_OPERATIONS:
            raise ValueError(
                f"written out, the formulas pass the limit of {MOST_OPERATIONS:,} operations"
            )
        return self.new[formula]

    @classmethod
    def of_definitions(cls, definitions: Mapping[str, Formula]) -> "Substitution":
        """For IDs whose definitions may use one another."""
        found = cls({})
        for name in ordered({name: names([f], "id") for name, f in definitions.items()}):
            found.new[leaf("id", name)] = found(definitions[name])
        return found


def ordered(needs: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1][:12])
        raise ValueError(f"these are defined by one another in a cycle: {cycle}") from None


class Evaluation:
    """Formulas at one time, state and `p`, in JAX."""

    def __init__(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> None:
        self.sources = {"time": {"": t}, "y": y, "p": p}
        self.values = dict[Formula, Any]()

    def __call__(self, formula: Formula) -> Any:
        for part in in_order([formula], self.values):
            if part.args:
                with np.errstate(all="ignore"):
                    self.values[part] = _apply(jnp, part.op, [self.values[a] for a in part.args])
            elif part.op == "number":
                self.values[part] = part.value
            elif part.op in self.sources:
                value = self.sources[part.op][part.value]
                # Python's own numbers raise where these give inf or NaN, also in an idle branch.
                self.values[part] = np.float64(value) if isinstance(value, int | float) else value
            else:
                raise ValueError(
                    f'The model uses "{part.value}", which has no value. Give it one in the file, '
                    "or in the prior."
                )
        return _real(self.values[formula])


def _real(value: Any) -> Any:
    kind = getattr(value, "dtype", np.dtype(float)).kind
    return value if kind == "f" else value.astype(float)


def _truth(value: Any) -> Any:
    return value if getattr(value, "dtype", None) == np.dtype(bool) else value != 0


def _apply(xp: Any, op: str, args: list[Any]) -> Any:
    if op in ("and", "or", "xor", "not", "implies"):
        args = list(map(_truth, args))
    elif op != "piecewise":
        args = list(map(_real, args))
    return _OPERATIONS[op][1](xp, *args)


def _piecewise(xp: Any, *args: Any) -> Any:
    value = _real(args[-1]) if len(args) % 2 else np.nan
    for piece, condition in list(zip(args[:-1:2], args[1::2], strict=True))[::-1]:
        value = xp.where(_truth(condition), _real(piece), value)
    return value


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    whole = (
        xp is jnp and isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 64
    )
    return base ** int(exponent) if whole else xp.power(base, exponent)


def _snapped(xp: Any, value: Any) -> Any:
    """Whole where it is within rounding of that, so that floor(log10(1000)) is 3."""
    whole = xp.round(value)
    near = abs(value - whole) < 4 * xp.finfo(xp.result_type(value)).eps * abs(whole)
    gap = xp.where(near, whole - value, 0)
    return value + (gap if xp is np else jax.lax.stop_gradient(gap))


def _log_to_base(xp: Any, a: Any, base: Any) -> Any:
    return _snapped(xp, xp.log(a) / xp.log(base))


def _root(xp: Any, degree: Any, a: Any) -> Any:
    sign = xp.where((a < 0) & (degree % 2 == 1), -1.0, 1.0)
    return sign * _snapped(xp, xp.power(sign * a, 1 / degree))


def _factorial(xp: Any, n: Any) -> Any:
    value = xp.exp((scipy if xp is np else jax.scipy).special.gammaln(n + 1))
    return xp.where(n == xp.round(n), xp.round(value), value)


def _chain(test: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda xp, *a: reduce(xp.logical_and, list(map(test, a, a[1:])) or [True])


def _folded(name: str, empty: Any = None) -> Callable[..., Any]:
    return lambda xp, *a: reduce(getattr(xp, name), a) if a else empty


def _unary(name: str, before: bool = False, after: bool = False) -> tuple[int, Callable[..., Any]]:
    """A function of NumPy's, with a reciprocal taken before or after it."""

    def function(xp: Any, a: Any) -> Any:
        value = getattr(xp, name)(1 / a if before else a)
        return 1 / value if after else value

    return 1, function


RELATIONS = {
    "lt": operator.lt, "leq": operator.le, "gt": operator.gt, "geq": operator.ge,
    "eq": operator.eq, "neq": operator.ne,
}  # fmt: skip
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_MAY_BE_EMPTY = {"plus", "times", "and", "or", "xor"}
_OPERATIONS: dict[str, Any] = {
    "plus": (None, lambda xp, *a: reduce(operator.add, a) if a else 0.0),
    "times": (None, lambda xp, *a: reduce(operator.mul, a) if a else 1.0),
    "minus": (2, lambda xp, a, b: a - b),
    "negative": (1, lambda xp, a: -a),
    "divide": (2, lambda xp, a, b: a / b),
    "power": (2, _power),
    "root": (2, _root),
    "log_to_base": (2, _log_to_base),
    "log10": (1, lambda xp, a: _log_to_base(xp, a, 10.0)),
    "log2": (1, lambda xp, a: _log_to_base(xp, a, 2.0)),
    "quotient": (2, lambda xp, a, b: xp.trunc(a / b)),
    "rem": (2, lambda xp, a, b: xp.fmod(a, b)),
    "factorial": (1, _factorial),
    "piecewise": (None, _piecewise),
    "min": (None, _folded("minimum")),
    "max": (None, _folded("maximum")),
    "and": (None, _folded("logical_and", True)),
    "or": (None, _folded("logical_or", False)),
    "xor": (None, _folded("logical_xor", False)),
    "not": _unary("logical_not"),
    "implies": (2, lambda xp, a, b: xp.logical_or(xp.logical_not(a), b)),
    "ln": _unary("log"),
    "ceiling": _unary("ceil"),
    **{name: _unary(name) for name in ("abs", "exp", "sqrt", "floor", "sign")},
    **{name: (None, _chain(test)) for name, test in RELATIONS.items()},
    **{arc + name: _unary(arc + name) for name in _RECIPROCALS.values() for arc in ("", "arc")},
    **{name: _unary(of, after=True) for name, of in _RECIPROCALS.items()},
    **{f"arc{name}": _unary(f"arc{of}", before=True) for name, of in _RECIPROCALS.items()},
}
