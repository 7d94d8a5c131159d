"""Run what was traced for whole numbers, or for truths, on real numbers.

A covariate that was 100 in a fit may be 72.5 in a prediction, and its model is never traced again.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from imisjax.tracing import jaxprs

_ALIKE = frozenset(
    {"add", "sub", "mul", "neg", "abs", "max", "min", "integer_pow", "square", "pow", "select_n"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "reduce_sum", "reduce_max", "reduce_min", "reduce_prod"}
    | {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "transpose", "copy"}
)
"""Operations that mean the same for both."""


def on_real_numbers(jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
    return jaxprs.interpret(jaxpr, arguments, _apply, jnp.asarray)


def _apply(holder: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    kinds = [getattr(atom.aval.dtype, "kind", "") for atom in equation.invars]
    is_new = [kind != "f" and is_real(value) for kind, value in zip(kinds, inputs, strict=True)]
    if not any(is_new):
        return jaxprs.alone(holder, equation)(*inputs)
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return on_real_numbers(jaxprs.inner(equation)[0], inputs)
    if name == "convert_element_type":
        return [inputs[0] != 0 if equation.outvars[0].aval.dtype == bool else inputs[0]]
    if name in ("gather", "dynamic_slice") and not any(is_new[1:]):
        return [equation.primitive.bind(*inputs, **equation.params)]
    n_kept = int(name == "select_n")
    if name not in _ALIKE or any(is_new[:n_kept]) or "b" in kinds[n_kept:]:
        raise ValueError(
            "A covariate or by_row column was a whole number or a truth in the fit, and the model "
            "uses it as one. Give the new experiment one too, or fit with it written as 1.0."
        )
    real = [*inputs[:n_kept], *(jnp.asarray(value, float) for value in inputs[n_kept:])]
    return [equation.primitive.bind(*real, **equation.params)]


def is_real(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.floating)
