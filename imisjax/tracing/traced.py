"""Users' functions, traced once and compared by what they compute.

A `Traced` function is a pytree: its operations are static, and the arrays that it closes over
are leaves. So a model rebuilt with fresh lambdas or new data reuses the compiled programs of
the old one, and a model rebuilt after a global constant changed does not.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from imisjax.tracing.cache import enable_cache


@dataclass(frozen=True)
class _Operations:
    digest: str
    outputs: Any
    jaxpr: core.Jaxpr = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    constants: list[Any]
    operations: _Operations = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        closed = core.ClosedJaxpr(self.operations.jaxpr, self.constants)
        flat = core.jaxpr_as_fun(closed)(*jax.tree.leaves(args))
        return jax.tree.unflatten(self.operations.outputs, flat)

    @property
    def shapes(self) -> Any:
        outputs: list[Any] = self.operations.jaxpr.outvars
        flat = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in outputs]
        return jax.tree.unflatten(self.operations.outputs, flat)

    @property
    def largest(self) -> int:
        """The size of the largest array that it makes: a rough measure of memory and cost."""
        equations = _equations(self.operations.jaxpr)
        return max((getattr(v.aval, "size", 1) for e in equations for v in e.outvars), default=1)

    @property
    def work(self) -> float:
        """Roughly how many arithmetic operations a call takes."""
        return _work(self.operations.jaxpr)

    def uses(self, primitive: str) -> bool:
        return any(e.primitive.name == primitive for e in _equations(self.operations.jaxpr))


def trace(function: Callable[..., Any], *shapes: Any) -> Traced:
    enable_cache()
    # The wrapper keeps JAX from answering with an earlier trace of the same function object.
    closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
    operations = _Operations(_digest(closed.jaxpr), jax.tree.structure(outputs), closed.jaxpr)
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return Traced(constants, operations)


def array_shape(*shape: int, dtype: Any = float) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


KEY_DATA = jax.ShapeDtypeStruct((2,), np.uint32)


def as_key(data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def call_user(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function under a trace, and explain the two commonest slips."""
    try:
        return function(*args)
    except KeyError as error:
        known = ", ".join(key for arg in args if isinstance(arg, dict) for key in arg)
        raise ValueError(
            f"{name}() asks for {error}, which it was not given. It was given: {known}."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name}() cannot be traced by JAX. Use jax.numpy in place of numpy or math, "
            "jnp.where in place of `if`, and jnp.asarray around data given to log_prob; or wrap "
            "plain Python code in BlackBoxModel."
        ) from error


def _nested(value: Any) -> Iterator[Any]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _nested(item)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _nested(list(equation.params.values())):
            yield from _equations(inner)


_TURNS_OF_A_LOOP = 100
"""A guess for a `while` loop, whose length a trace does not show."""
_CUBIC = {"cholesky", "lu", "eigh", "eig", "qr", "svd", "triangular_solve"}


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        own = max(map(math.prod, shapes), default=1)
        if inner := list(_nested(list(params.values()))):
            own = sum(map(_work, inner))
            own *= _TURNS_OF_A_LOOP if name == "while" else params.get("length", 1)
        elif name == "dot_general":
            summed = params["dimension_numbers"][0][0]
            own = math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in summed)
        elif name in _CUBIC:
            own = math.prod(shapes[len(equation.invars) - 1]) * shapes[0][-1]
        total += own
    return total


def _digest(jaxpr: core.Jaxpr) -> str:
    """A hash of the printed jaxpr and of what printing leaves out."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode())
    hidden = [v.val for v in jaxpr.outvars if isinstance(v, core.Literal)]
    for equation in _equations(jaxpr):
        hidden += [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in _nested(list(equation.params.values())):
            hidden += getattr(inner, "consts", [])
        if "callback" in equation.primitive.name:
            hidden.append(id(equation.params.get("callback")))
    for value in hidden:
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()
