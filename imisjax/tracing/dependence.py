"""Which of a traced function's arguments each of its outputs depends on."""

from typing import Any

import jax

from imisjax.tracing import jaxprs
from imisjax.tracing.traced import Traced


def reaching(function: Traced, *labels: Any) -> Any:
    """For each output, the set of `labels` that can reach it.

    `labels` has the structure of the arguments, with a label in place of each array. The answer
    may include a label that has no effect, as through a loop, but never leaves one out.
    """
    given = [frozenset([label]) for label in jax.tree.leaves(labels)]
    return jax.tree.unflatten(function.operations.outputs, _run(function.closed, given))


def _run(jaxpr: Any, arguments: list[frozenset[Any]]) -> list[frozenset[Any]]:
    def apply(_: Any, equation: Any, inputs: list[frozenset[Any]]) -> list[frozenset[Any]]:
        if equation.primitive.name in jaxprs.CALLS and len(equation.outvars) > 1:
            return _run(jaxprs.inner(equation)[0], inputs)
        return [frozenset().union(*inputs)] * len(equation.outvars)

    return jaxprs.interpret(jaxpr, arguments, apply, lambda _: frozenset())
