"""From a jaxpr to a graph. An array is a NumPy array of nodes, so reshaping costs nothing."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from imisjax.solving.native import indexing
from imisjax.solving.native.derivatives import forward
from imisjax.solving.native.graph import (
    LIBRARY,
    Node,
    Unsupported,
    as_number,
    is_truth,
    make,
    where,
)
from imisjax.tracing import jaxprs
from imisjax.tracing.traced import array_shape

_MOST_WORK = 100_000


def lower(jaxpr: Any, arguments: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of `jaxpr`, for arguments that are arrays of nodes or `Stored`."""
    if (work := jaxprs.work(jaxpr)) > _MOST_WORK:
        raise Unsupported(f"it takes {work:,.0f} operations, which is too many to write out")
    with np.errstate(all="ignore"):
        return _run(jaxpr, arguments)


def array_of(values: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    array = np.empty(math.prod(shape), object)
    array[:] = values
    return array.reshape(shape)


def _run(jaxpr: Any, arguments: Sequence[Any], rules: bool = True) -> list[np.ndarray]:
    return jaxprs.interpret(jaxpr, arguments, partial(_apply, rules), _known)


def _known(value: Any) -> np.ndarray:
    if hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        raise Unsupported("it draws random numbers")
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise Unsupported("it uses complex numbers")
    return array.astype(bool if array.dtype == bool else float).astype(object)


def _apply(rules: bool, holder: Any, equation: Any, inputs: list[Any]) -> list[np.ndarray]:
    name = equation.primitive.name
    params = equation.params
    run = partial(_run, rules=rules)
    if name in jaxprs.CALLS:
        outputs = run(jaxprs.inner(equation)[0], inputs)
        has_rule = rules and name == "custom_jvp_call"
        return _with_rule(holder, equation, inputs, outputs) if has_rule else outputs
    if name == jaxprs.WHOLE:
        return run(jaxprs.expanded(equation), inputs)
    if name == "cond":
        branches = [run(branch, inputs[1:]) for branch in params["branches"]]
        return [_each(_select, inputs[0], *cases) for cases in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(equation, inputs, run)
    if not equation.outvars or name in ("optimization_barrier", "copy", "copy_p"):
        return inputs[: len(equation.outvars)]
    aval = equation.outvars[0].aval
    if (kind := getattr(aval.dtype, "kind", "")) not in ("b", "i", "u", "f"):
        raise Unsupported(f"it computes with {aval.dtype}")
    _require_like_doubles(name, params, aval.dtype)
    if name == "convert_element_type":
        return [_each(_converter(equation.invars[0].aval.dtype.kind, aval.dtype), *inputs)]
    if name.startswith("reduce_") and not inputs[0].size:
        return [np.full(aval.shape, _identity(name, aval.dtype), object)]
    if kind == "b" and name in _ON_TRUTHS:
        return [_each(partial(make, _ON_TRUTHS[name]), *inputs)]
    if name == "dot_general":  # Truths count as 0 and 1, and so does a product that is one.
        product = _dot(*(_each(as_number, part) for part in inputs), **params)
        return [
            _each(partial(make, "ne", 0.0), product) if kind == "b" else np.asarray(product, object)
        ]
    if kind == "b" and name in ("scatter-add", "scatter-mul"):
        raise Unsupported(f"it uses the operation {name} on booleans")
    if name == "sub" and kind == "u":
        return [_each(partial(_unsigned_difference, aval.dtype), *inputs)]
    if name == "integer_pow":
        return [_each(lambda a: make("pow", a, float(params["y"])), *inputs)]
    if name == "round":
        return [_each(partial(make, "rint") if params["rounding_method"] else _round, *inputs)]
    if name == "gather":
        return [indexing.gather(inputs[0], inputs[1], aval.shape, **params)]
    if name in ("div", "rem") and kind != "f":
        return [
            _each(_quotient if name == "div" else lambda a, b: a - _quotient(a, b) * b, *inputs)
        ]
    if name == "pow" and equation.invars[1].aval.dtype.kind != "f":
        return [_each(partial(make, "pow"), inputs[0], _each(as_number, inputs[1]))]
    if name in _ELEMENTWISE and (kind == "b" or name not in ("and", "or", "not", "xor")):
        numbers = name in ("eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to")
        return [_each(_ELEMENTWISE[name], *(_each(as_number, a) if numbers else a for a in inputs))]
    if name in _ARRAYS:
        outputs = _ARRAYS[name](*inputs, **params)
        return [np.asarray(a, object) for a in (outputs if type(outputs) is list else [outputs])]
    raise Unsupported(f"it uses the operation {name}")


def _require_like_doubles(name: str, params: Any, dtype: Any) -> None:
    """Every number here is a double, which neither wraps round nor rounds as narrower types do."""
    if name == "scatter" and params["update_jaxpr"] is not None:
        raise Unsupported("it uses .at[].apply")
    narrow = dtype.kind != "b" and dtype.itemsize < (
        array_shape().dtype.itemsize if dtype.kind == "f" else 4
    )
    if narrow or (dtype.kind == "u" and name == "neg"):
        raise Unsupported(f"it computes with {dtype}")


def _unsigned_difference(dtype: Any, a: Any, b: Any) -> Any:
    """It wraps round below zero. A binary search, as in `jnp.interp`, finds its middle with one."""
    if dtype.itemsize > 4:
        raise Unsupported(f"it computes with {dtype}")
    return a - b + 2.0**32 * as_number(make("lt", a, b))


def _identity(reduction: str, dtype: Any) -> Any:
    if dtype.kind == "b":
        return reduction in ("reduce_and", "reduce_min")
    if reduction in ("reduce_sum", "reduce_prod"):
        return float(reduction == "reduce_prod")
    largest = math.inf if dtype.kind == "f" else float(np.iinfo(dtype).max)
    return largest if reduction == "reduce_min" else -largest


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _with_rule(
    holder: Any, equation: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]
) -> list[np.ndarray]:
    """Attach the partial derivatives that a `custom_jvp` rule gives."""
    shapes = jaxprs.input_shapes(equation)
    closed_over = equation.params["num_consts"]
    real = [i for i, shape in enumerate(shapes) if i >= closed_over and shape.dtype.kind == "f"]
    sources = [value for i in real for value in inputs[i].flat]
    graph = next((value.graph for value in sources if type(value) is Node), None)
    if graph is None:
        return outputs

    def pushed(primals: list[Any], tangents: list[Any]) -> Any:
        def function(*moving: Any) -> Any:
            given = dict(enumerate(primals)) | dict(zip(real, moving, strict=True))
            return jaxprs.alone(holder, equation)(*given.values())

        found = jax.jvp(function, [primals[i] for i in real], tangents)[1]
        return [t for t in found if t.dtype != jax.dtypes.float0]

    jaxpr = jax.make_jaxpr(pushed)(shapes, [shapes[i] for i in real])
    probes = [array_of(graph.inputs(inputs[i].size), inputs[i].shape) for i in real]
    pushes = [t for array in _run(jaxpr, [*inputs, *probes], rules=False) for t in array.flat]
    seeds = {probe: {k: 1.0} for k, probe in enumerate(p for a in probes for p in a.flat)}
    partials = iter(forward(pushes, seeds))

    def ruled(value: Any) -> Any:
        pairs = [(sources[k], d) for k, d in next(partials).items() if type(sources[k]) is Node]
        return make("rule", value, *(part for pair in pairs for part in pair))

    return [
        array_of([ruled(v) for v in array.flat], array.shape) if v.aval.dtype.kind == "f" else array
        for array, v in zip(outputs, equation.outvars, strict=True)
    ]


def _scan(equation: Any, inputs: list[np.ndarray], run: Callable[..., Any]) -> list[np.ndarray]:
    n_fixed, n_carried = jaxprs.scan_counts(equation)
    fixed = inputs[:n_fixed]
    carry = inputs[n_fixed : n_fixed + n_carried]
    stacked = [np.empty(v.aval.shape, object) for v in equation.outvars[n_carried:]]
    for i in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        row = [array[i, ...] for array in inputs[n_fixed + n_carried :]]
        outputs = run(equation.params["jaxpr"], fixed + carry + row)
        carry = outputs[:n_carried]
        for array, output in zip(stacked, outputs[n_carried:], strict=True):
            array[i, ...] = output
    return carry + stacked


def _converter(source: str, goal: Any) -> Callable[[Any], Any]:
    def whole(a: Any) -> Any:
        low = float(np.iinfo(goal).min)
        high = float(np.iinfo(goal).max)
        inside = where(a > high, high, where(a < low, low, make("trunc", a)))
        return where(make("ne", a, a), 0.0, inside)

    if goal.kind == "b":
        return lambda a: make("ne", as_number(a), 0.0)
    return whole if source == "f" and goal.kind != "f" else as_number


def _select(which: Any, *cases: Any) -> Any:
    if is_truth(which):
        return where(which, cases[1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = where(make("eq", which, float(i)), case, chosen)
    return chosen


def larger(a: Any, b: Any) -> Any:
    """NaN if either is, as in JAX."""
    if is_truth(a):
        return make("or", a, b)
    return where((a < b) | make("ne", b, b), b, a)


def smaller(a: Any, b: Any) -> Any:
    if is_truth(a):
        return make("and", a, b)
    return where((a > b) | make("ne", b, b), b, a)


def _sign(a: Any) -> Any:
    return where(a > 0.0, 1.0, where(a < 0.0, -1.0, make("frozen", a)))


def _round(a: Any) -> Any:
    whole = make("trunc", a)
    return whole + where(abs(a - whole) >= 0.5, make("frozen", _sign(a)), 0.0)


def _is_nan(a: Any) -> Any:
    return make("ne", a, a)


def _logistic(a: Any) -> Any:
    small = make("exp", -abs(a))
    return where(a < 0.0, small, 1.0) / (1 + small)


def _quotient(a: Any, b: Any) -> Any:
    """Of whole numbers. XLA makes a division by zero -1."""
    return where(make("eq", b, 0.0), -1.0, make("trunc", make("div", a, b)))


_SAME = "add sub mul div neg abs sqrt floor ceil exp log pow sin cos tanh expm1 log1p"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: partial(make, name)
    for name in (
        *f"{_SAME} lt le eq ne and or not".split(),
        *(name for name in LIBRARY if " " not in name),
    )
} | {
    "add_any": partial(make, "add"),
    "rem": partial(make, "fmod"),
    "lt_to": lambda a, b: make("lt", a, b) | (_is_nan(b) & make("eq", a, a)),
    "le_to": lambda a, b: make("le", a, b) | _is_nan(b),
    "stop_gradient": partial(make, "frozen"),
    "gt": lambda a, b: make("lt", b, a),
    "ge": lambda a, b: make("le", b, a),
    "xor": lambda a, b: make("ne", as_number(a), as_number(b)),
    "max": larger,
    "min": smaller,
    "clamp": lambda low, a, high: smaller(larger(a, low), high),
    "select_n": _select,
    "sign": _sign,
    "square": lambda a: a * a,
    "rsqrt": lambda a: make("div", 1.0, make("sqrt", a)),
    "exp2": lambda a: make("exp", math.log(2) * a),
    "logistic": _logistic,
    "is_finite": lambda a: abs(a) < math.inf,
    "log2": lambda a: make("log", a) / math.log(2),
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "polynomial": lambda a, *terms: reduce(lambda total, term: total * a + term, terms[::-1]),
}
_COMBINERS = {
    name: _ELEMENTWISE[op]
    for name, op in zip(
        ("sum", "prod", "max", "min", "and", "or"),
        ("add", "mul", "max", "min", "and", "or"),
        strict=True,
    )
}
_ON_TRUTHS = {"add": "or", "add_any": "or", "mul": "and"}


def _along(function: Callable[[Any], Any], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`function` of the elements along `axes`."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = moved.shape[: moved.ndim - len(axes)]
    return array_of([function(moved[*index, ...].ravel()) for index in np.ndindex(shape)], shape)


def _reduction(name: str, array: np.ndarray, axes: Sequence[int], **_: Any) -> np.ndarray:
    if name in ("and", "or") and not is_truth(array.flat[0]):
        raise Unsupported("it works on the bits of whole numbers")
    return _along(partial(reduce, _COMBINERS[name]), array, axes)


def _cumulative(name: str, array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = partial(np.flip, axis=axis if reverse else ())
    return flip(np.frompyfunc(_COMBINERS[name], 2, 1).accumulate(flip(array), axis))


def _position(sign: float, array: np.ndarray, axes: Sequence[int], **_: Any) -> np.ndarray:
    def first_extreme(row: np.ndarray) -> Any:
        best = sign * as_number(row[0])
        place = 0.0
        for i, value in enumerate(row[1:], 1):
            number = sign * as_number(value)  # The first NaN wins, as in JAX.
            better = make("lt", best, number) | (_is_nan(number) & make("eq", best, best))
            best = where(better, sign * as_number(value), best)
            place = where(better, float(i), place)
        return place

    return _along(first_extreme, array, axes)


def _broadcast(
    array: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    summed, batch = dimension_numbers
    a, b = (np.moveaxis(x, batch[i], range(len(batch[i]))) for i, x in enumerate((a, b)))
    axes = [[axis - sum(k < axis for k in batch[i]) for axis in summed[i]] for i in range(2)]
    leading = a.shape[: len(batch[0])]
    products = [
        np.tensordot(a[*i, ...], b[*i, ...], (axes[0], axes[1])) for i in np.ndindex(leading)
    ]
    return np.stack(products).reshape(leading + products[0].shape)


def _triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> np.ndarray:
    if transpose_a == left_side:
        a = a.swapaxes(-1, -2)
        lower = not lower
    x = np.array(b if left_side else b.swapaxes(-1, -2))
    order = np.arange(a.shape[-1])[:: 1 if lower else -1]
    for place, i in enumerate(order):
        for j in order[:place]:
            x[..., i, :] -= a[..., i, j, None] * x[..., j, :]
        if not unit_diagonal:
            x[..., i, :] *= _each(partial(make, "div", 1.0), a[..., i, i, None])
    return x if left_side else x.swapaxes(-1, -2)


def _for_the_cpu(platforms: Sequence[Sequence[str] | None]) -> float:
    """The branch of `lax.platform_dependent`, which `jnp.diag` uses. None is the default."""
    return float(next(i for i, names in enumerate(platforms) if names is None or "cpu" in names))


def _pad(array: np.ndarray, value: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, gap) in enumerate(padding_config):
        places = low + np.arange(array.shape[axis]) * (gap + 1)
        size = low + high + max(0, array.shape[axis] * (gap + 1) - gap)
        padded = np.full((size, *np.delete(array.shape, axis)), value.item(), object)
        kept = (places >= 0) & (places < size)
        padded[places[kept]] = np.moveaxis(array, axis, 0)[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    cuts: Any = map(slice, start_indices, limit_indices, strides or [1] * array.ndim)
    return array[*cuts, ...]


def _reshape(array: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


_ARRAYS: dict[str, Any] = (
    {
        "broadcast_in_dim": _broadcast,
        "reshape": _reshape,
        "slice": _slice,
        "pad": _pad,
        "platform_index": _for_the_cpu,
        "triangular_solve": _triangular_solve,
        "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
        "transpose": lambda a, permutation: a.transpose(permutation),
        "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
        "tile": lambda a, reps: np.tile(a, reps),
        "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
        "stack": lambda *arrays, axis: np.stack(arrays, axis),
        "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
        "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
        "iota": lambda shape, dimension, **_: _known(np.indices(shape)[dimension]),
        "argmax": partial(_position, 1.0),
        "argmin": partial(_position, -1.0),
        "dynamic_slice": indexing.dynamic_slice,
        "dynamic_update_slice": indexing.dynamic_update_slice,
        "scatter": partial(indexing.scatter, lambda _, new: new),
        "scatter-add": partial(indexing.scatter, _COMBINERS["sum"]),
        "scatter-sub": partial(indexing.scatter, _ELEMENTWISE["sub"]),
        "scatter-mul": partial(indexing.scatter, _COMBINERS["prod"]),
    }
    | {f"reduce_{name}": partial(_reduction, name) for name in _COMBINERS}
    | {f"cum{name}": partial(_cumulative, name) for name in ("sum", "prod", "max", "min")}
)
