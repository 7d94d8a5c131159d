"""Walking and rewriting jaxprs, in ways that hold across JAX's releases."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend import core

CALLS = frozenset(
    {"jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"}
    | {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
)
"""Primitives whose value is that of the one jaxpr inside them."""
WHOLE = "call_hi_primitive"
"""Newer JAX keeps some functions, such as `searchsorted`, whole until it compiles them."""


def nested(value: Any) -> Iterator[Any]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from nested(item)


def inner(equation: Any) -> list[Any]:
    return list(nested(list(equation.params.values())))


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A closed or open jaxpr, as an open one and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def walk(jaxpr: Any) -> Iterator[tuple[Any, Any]]:
    """Every equation at every depth, with the jaxpr that holds it."""
    for equation in jaxpr.eqns:
        yield opened(jaxpr)[0], equation
        for part in inner(equation):
            yield from walk(part)


def interpret(
    jaxpr: Any, arguments: Sequence[Any], apply: Callable[..., Any], known: Callable[[Any], Any]
) -> list[Any]:
    """Run `jaxpr` on values of any kind.

    `apply(holder, equation, inputs)` gives an equation's outputs, and `known` lifts a constant.
    """
    jaxpr, constants = opened(jaxpr)
    values = dict(zip(jaxpr.constvars, map(known, constants), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return known(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(jaxpr, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def input_shapes(equation: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]


def expanded(equation: Any) -> Any:
    """The jaxpr of a function that was kept `WHOLE`."""
    expand = partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*input_shapes(equation))


def alone(holder: Any, equation: Any) -> Callable[..., list[Any]]:
    """One equation as a function of its inputs, with its derivative rules."""
    fresh = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(atom.aval) for atom in equation.outvars]
    equations = [equation.replace(invars=fresh, outvars=outputs)]
    jaxpr = holder.replace(constvars=[], invars=fresh, outvars=outputs, eqns=equations)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    body = opened(equation.params["jaxpr"])[0]

    def whole(outer: Sequence[Any], within: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, within, strict=True))

    n_carried = whole(equation.outvars, body.outvars)
    return whole(equation.invars, body.invars) - n_carried, n_carried


def rewritten(jaxpr: Any, substitute: Callable[[Any, Any], Callable[..., Any] | None]) -> Any:
    """`jaxpr` with each equation, at any depth, replaced by the function that `substitute` gives.

    Where nothing is replaced, the very same object comes back.
    """
    if isinstance(jaxpr, tuple | list):
        parts = [rewritten(part, substitute) for part in jaxpr]
        if all(new is old for new, old in zip(parts, jaxpr, strict=True)):
            return jaxpr
        return getattr(jaxpr, "_make", type(jaxpr))(parts)
    if not isinstance(jaxpr, core.Jaxpr | core.ClosedJaxpr):
        return jaxpr
    holder = opened(jaxpr)[0]
    equations = []
    for equation in holder.eqns:
        if (function := substitute(holder, equation)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*input_shapes(equation)).eqns
            equation = call.replace(invars=equation.invars, outvars=equation.outvars)
        elif (params := rewritten(old := list(equation.params.values()), substitute)) is not old:
            equation = equation.replace(params=dict(zip(equation.params, params, strict=True)))
        equations.append(equation)
    if all(new is old for new, old in zip(equations, holder.eqns, strict=True)):
        return jaxpr
    changed = holder.replace(eqns=equations)
    return changed if holder is jaxpr else core.ClosedJaxpr(changed, getattr(jaxpr, "consts", ()))


FACTORISATIONS = frozenset(
    {"cholesky", "lu", "eigh", "eig", "qr", "svd", "schur", "hessenberg", "triangular_solve"}
    | {"geqrf", "geqp3", "ormqr", "householder_product", "tridiagonal", "tridiagonal_solve"}
)
"""The primitives that a CPU hands to LAPACK."""
_TURNS_OF_A_LOOP = 100
"""A guess for a `while` loop, whose length a trace does not show."""


def work(jaxpr: Any) -> float:
    """Roughly how many arithmetic operations `jaxpr` takes."""
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        params = equation.params
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        own: float = max(map(math.prod, shapes), default=1)
        if name in ("gather", "dynamic_slice", "slice"):
            own = math.prod(shapes[-1])
        elif name == "dot_general":
            summed = params["dimension_numbers"][0][0]
            own = math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in summed)
        elif name in FACTORISATIONS:
            own = math.prod(shapes[len(equation.invars) - 1]) * math.prod(shapes[0][-1:]) / 3
        elif not name.startswith("scatter") and (parts := inner(equation)):
            turns = _TURNS_OF_A_LOOP if name == "while" else params.get("length", 1)
            own = turns * sum(map(work, parts))
        total += own
    return total
