"""Keep batched factorisations from deadlocking a CPU.

Given a batch of matrices, jaxlib's LAPACK wrapper queues the work on XLA's thread pool and waits
for it, from a thread of that same pool. Once every thread is waiting, none is left to do the work.
Given one matrix it queues nothing. So a batch becomes a loop, whatever the number of cores.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from imisjax.tracing import jaxprs
from imisjax.tracing.traced import Traced


def may_factorise(shared: Any) -> bool:
    """Whether a program's traced functions, or a solver that it holds, could call LAPACK."""
    functions = jax.tree.leaves(
        shared, lambda part: isinstance(part, Traced) or hasattr(part, "move")
    )
    return any(
        f.uses(*jaxprs.FACTORISATIONS) if isinstance(f, Traced) else hasattr(f, "move")
        for f in functions
    )


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    def looped(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = core.jaxpr_as_fun(jaxprs.rewritten(closed, _loop))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), flat)

    return looped


def _loop(_: Any, equation: Any) -> Callable[..., Any] | None:
    primitive = equation.primitive
    if primitive.name not in jaxprs.FACTORISATIONS:
        return None
    batch = max((v.aval.shape for v in equation.invars), key=len)[:-2]
    if math.prod(batch) < 2:
        return None

    def loop(*arrays: Any) -> Any:
        flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays]
        outputs = jax.lax.map(lambda one: primitive.bind(*one, **equation.params), flat)
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), outputs)

    return loop
