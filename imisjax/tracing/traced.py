"""Users' functions, traced once and compared by what they compute.

A `Traced` function is a pytree: its operations are static, and the arrays that it closes over
are leaves. So a model rebuilt with fresh lambdas or new data reuses the compiled programs of
the old one, and a model rebuilt after a global constant changed does not.
"""

import contextlib
import functools
import hashlib
import itertools
import random
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from imisjax.tracing import fractions, jaxprs

_epoch = jax.make_user_context(0)
"""Part of the key of JAX's own caches of traces, which know a `scan` body only by its identity."""
_epochs = itertools.count(1)
_LIBRARY = re.compile(r"[/\\](jax[/\\]_src|numpyro|imisjax[/\\](numerics|solving))[/\\]")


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
        given = jax.tree.leaves(args)
        pairs = zip(given, self.operations.jaxpr.invars, strict=True)
        if any(fractions.is_real(value) and not fractions.is_real(v.aval) for value, v in pairs):
            flat = fractions.on_real_numbers(self.closed, given)
        else:
            flat = core.jaxpr_as_fun(self.closed)(*given)
        return jax.tree.unflatten(self.operations.outputs, flat)

    @property
    def closed(self) -> Any:
        return core.ClosedJaxpr(self.operations.jaxpr, self.constants)

    @property
    def shapes(self) -> Any:
        outputs: list[Any] = self.operations.jaxpr.outvars
        flat = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in outputs]
        return jax.tree.unflatten(self.operations.outputs, flat)

    @property
    def largest(self) -> int:
        """The size of the largest array that it makes: a rough measure of memory."""
        made = (v for _, e in jaxprs.walk(self.operations.jaxpr) for v in e.outvars)
        return max((getattr(v.aval, "size", 1) for v in made), default=1)

    @property
    def work(self) -> float:
        return jaxprs.work(self.operations.jaxpr)

    def uses(self, *primitives: str) -> bool:
        return any(e.primitive.name in primitives for _, e in jaxprs.walk(self.operations.jaxpr))

    def reads(self, argument: int) -> bool:
        """Whether it looks at all at one of its flattened arguments."""
        jaxpr = self.operations.jaxpr
        used = (*jaxpr.outvars, *(atom for e in jaxpr.eqns for atom in e.invars))
        return any(atom is jaxpr.invars[argument] for atom in used)


def trace(function: Callable[..., Any], *shapes: Any) -> Traced:
    closed, outputs = _fresh_jaxpr(function, shapes)
    operations = _Operations(_digest(closed.jaxpr), jax.tree.structure(outputs), closed.jaxpr)
    return Traced(list(map(_copied, closed.consts)), operations)


def trace_for_later(function: Callable[..., Any], *shapes: Any) -> Callable[[], Traced]:
    """Traced now, so that it cannot change. If that fails, only a use of it is an error."""
    try:
        with fresh_traces():
            traced = trace(function, *shapes)
    except Exception as error:
        return functools.partial(_fail, error)
    return lambda: traced


def trace_when_needed(function: Callable[..., Any], *shapes: Any) -> Callable[[], Traced]:
    """For a function that holds none of a user's code, and so cannot change."""
    return functools.cache(functools.partial(trace, function, *shapes))


def _fail(error: Exception) -> Traced:
    raise error


def _copied(constant: Any) -> Any:
    """JAX's own arrays and keys never change."""
    return constant if _is_key(constant) or isinstance(constant, jax.Array) else np.array(constant)


class FrozenRandomNumbers(ValueError):
    """A function draws random numbers that tracing would fix at their first values."""


def fresh_traces() -> Any:
    """A context within which JAX reuses no trace from outside it, and leaves none behind."""
    return _epoch(next(_epochs))


@contextlib.contextmanager
def errors_as_nan() -> Iterator[None]:
    """Fresh traces, in which a check of equinox's gives NaN. So a solve of diffrax's that runs out
    of steps is one failed point, where it would end the run.

    Equinox has no public way to set that for one call, or to keep an error to its own point.
    """
    errors = vars(sys.modules["equinox._errors"]) if "equinox" in sys.modules else {}
    ours = {"EQX_ON_ERROR": "nan", "unvmap_any": jnp.any}
    before = {name: errors.get(name) for name in ours}
    errors.update(ours)
    try:
        with fresh_traces():
            yield
    finally:
        errors.update(before)


def trace_user(name: str, function: Callable[..., Any], *shapes: Any) -> Traced:
    """`trace`, for code that may read globals or draw random numbers behind JAX's back."""
    generators = _global_generators()
    with errors_as_nan():
        traced = trace(function, *shapes)
    drew = generators != _global_generators()
    with errors_as_nan():
        again = _fresh_jaxpr(function, shapes)[0]
    if (drew and not traced.uses("pure_callback")) or _numbers(traced.closed) != _numbers(again):
        raise FrozenRandomNumbers(
            f"{name}() gives other numbers each time that it is traced. JAX runs it only once, so "
            "random numbers from NumPy or Python would be frozen at their first values. Draw them "
            "with jax.random and the key, or outside the function; or use BlackBoxModel or "
            "BlackBoxSimulator."
        )
    return traced


def array_shape(*shape: int, dtype: Any = float) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


KEY_DATA = jax.ShapeDtypeStruct((2,), np.uint32)


def as_key(data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def call_user(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function under a trace, and explain the two commonest mistakes."""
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


def _fresh_jaxpr(function: Callable[..., Any], shapes: tuple[Any, ...]) -> Any:
    # The wrapper keeps JAX from answering with an earlier trace of the same function object.
    return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)


def _global_generators() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), state[2:]


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from jaxprs.opened(jaxpr)[1]
    atoms = [*jaxprs.opened(jaxpr)[0].outvars, *(a for e in jaxpr.eqns for a in e.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for part in jaxprs.inner(equation):
            yield from _constants(part)


def _numbers(jaxpr: Any) -> bytes:
    """A hash of every number that a jaxpr holds."""
    digest = hashlib.sha256()
    for value in _constants(jaxpr):
        numbers = jax.random.key_data(value) if _is_key(value) else value
        digest.update(np.asarray(numbers).tobytes())
    return digest.digest()


def _digest(jaxpr: Any, with_rules: bool = True) -> str:
    """A hash of the printed jaxpr and of what printing leaves out."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode() + _numbers(jaxpr))
    for holder, equation in jaxprs.walk(jaxpr):
        name = equation.primitive.name
        if "callback" in name:
            digest.update(str(id(equation.params.get("callback"))).encode())
        elif with_rules and name in ("custom_jvp_call", "custom_vjp_call"):
            digest.update(_rule(holder, equation).encode())
    return digest.hexdigest()


def _rule(holder: Any, equation: Any) -> str:
    """A hash of a user's own derivative rule, which JAX keeps as a Python function."""
    if _LIBRARY.search(jaxprs.opened(jaxprs.inner(equation)[0])[0].debug_info.func_src_info):
        return ""
    function = jaxprs.alone(holder, equation)

    def total(*inputs: Any) -> Any:
        return sum((jnp.sum(output) for output in function(*inputs)), jnp.zeros(()))

    shapes = jaxprs.input_shapes(equation)
    closed_over = equation.params.get("num_consts", 0)
    real = [i for i, s in enumerate(shapes) if s.dtype.kind == "f" and i >= closed_over]
    mode = jax.jacfwd if equation.primitive.name == "custom_jvp_call" else jax.grad
    try:
        return _digest(jax.make_jaxpr(mode(total, tuple(real)))(*shapes), with_rules=False)
    except Exception:  # A rule that cannot be read is never taken for another.
        return str(id(equation))


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
