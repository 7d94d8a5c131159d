"""Random programs, from every primitive that the native engine lowers, against JAX itself."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from benchmarks.emulation import EmulatedCard
from imisjax.solving.native import lowering
from imisjax.solving.native.exactness import with_exact_decisions
from imisjax.solving.native.graph import LIBRARY, Unsupported, make
from imisjax.solving.native.sweeps import Sweep, of_points
from imisjax.tracing import jaxprs

AWKWARD = [0.0, 1.0, -1.0, 2.0, 3.0, -3.0, 0.5, 2.5, -1.5, 0.49999999999999994, 8.0, 49.0, 1e3]


AWKWARD += [0.1, np.pi, 1e-9, 1e-200, 710.5, -746.0, 3e9, 1e18, -1e300, np.inf, -np.inf, np.nan]


def whole(a):
    return jnp.clip(a, -99, 99).astype(int)


def padded(a):
    return jnp.concatenate([jnp.ravel(a), jnp.ones(3, a.dtype)])[:3]


UNARY = (
    "neg abs sqrt floor ceil exp log sin cos tanh expm1 log1p tan asin acos atan sinh cosh asinh"
)


UNARY += " acosh atanh erf erfc lgamma cbrt sign square rsqrt exp2 logistic is_finite stop_gradient"


BINARY = "add sub mul div pow atan2 rem max min lt le gt ge eq ne"


OPERATIONS = {name: lambda a, b, k=name: getattr(lax, k)(a) for name in UNARY.split()}


OPERATIONS |= {name: getattr(lax, name) for name in BINARY.split()}


for name in ("sum", "prod", "max", "min", "argmax", "argmin"):
    OPERATIONS[name + " of all"] = lambda a, b, k=name: padded(getattr(jnp, k)(a))


OPERATIONS["triangular_solve"] = lambda a, b: jax.scipy.linalg.solve_triangular(
    jnp.array([[2.0, 0, 0], [0.5, -1, 0], [0.25, 3, 4]]) + np.tri(3) * jnp.tanh(a) / 4,
    jnp.tanh(b),
    lower=True,
)


for name in ("cumsum", "cummax", "cummin"):
    OPERATIONS[name] = lambda a, b, k=name: getattr(lax, k)(a, reverse=True)


for name in ("set", "add", "subtract", "multiply"):
    OPERATIONS["at " + name] = lambda a, b, k=name: getattr(a.at[whole(b[:1])], k)(b[1:2])


OPERATIONS |= {
    "cumprod": lambda a, b: jnp.cumprod(jnp.clip(a, -1e50, 1e50)),  # Any order may overflow first.
    # An angle or a quotient beyond 1e15 has no digit that tells its place in a turn.
    **{
        k: lambda a, b, k=k: getattr(lax, k)(jnp.clip(a, -1e12, 1e12))
        for k in ("sin", "cos", "tan")
    },
    "rem": lambda a, b: lax.rem(jnp.where(abs(a / b) > 1e15, b, a), b),
    # Newer JAX has a primitive for each of these three.
    "polyval": lambda a, b: jnp.polyval(jnp.array([0.5, 2.0, 3.0]), jnp.clip(a, 0, 9)),
    "log2": lambda a, b: jnp.log2(a),
    "slope of tanh": lambda a, b: jax.jvp(jnp.tanh, (jnp.clip(a, -1, 1),), (jnp.ones(3),))[1],
    "round": lambda a, b: jnp.round(a),
    "round away": lambda a, b: lax.round(a),
    "integer_pow": lambda a, b: a**-3,
    "whole exponent": lambda a, b: a ** whole(b),
    "floor of a power": lambda a, b: jnp.floor(jnp.clip(a, 0, 9) ** jnp.clip(b, 0, 9)),
    "to int32": lambda a, b: a.astype("int32"),
    "whole division": lambda a, b: whole(a) // whole(b),
    "whole remainder": lambda a, b: lax.rem(whole(a), whole(b)),
    "logic": lambda a, b: ((a > 0) & ~(b > 1) | (a == b)) ^ (b < 0),
    "larger truth": lambda a, b: jnp.maximum(a > 0, b > 0) + jnp.minimum(a > 1, b > 1),
    "any and all": lambda a, b: jnp.stack([(a > 0).any(), (a > 0).all(), (b > 0).max()]),
    "running truth": lambda a, b: jnp.cumsum(a > b),
    "empty": lambda a, b: jnp.stack([a[:0].sum(), a[:0].prod(), jnp.min(a[:0], initial=b[0])]),
    "clamp": lambda a, b: lax.clamp(-1.0, a, b),
    "where": lambda a, b: jnp.where(a > 1, a, b),
    "switch": lambda a, b: lax.switch(whole(b[0]), [jnp.negative, jnp.abs, jnp.floor], a),
    "scan": lambda a, b: lax.scan(lambda c, x: (jnp.maximum(c, x), c), b[0], a, reverse=True)[1],
    "searchsorted": lambda a, b: jnp.searchsorted(a, b, method="compare_all"),
    "searchsorted, right": lambda a, b: jnp.searchsorted(a, b, "right", method="compare_all"),
    "binary search": lambda a, b: jnp.searchsorted(jnp.array([-1.0, 0.5, 2.5, 8.0, 49.0]), a),
    "interp": lambda a, b: jnp.interp(a, jnp.array([-1.0, 0.5, 8.0]), jnp.clip(b, -9, 9)),
    "dot of truths": lambda a, b: jnp.outer(a > 0, b > 0) @ (a > b),
    "gather": lambda a, b: a[whole(b)],
    "gather, filled": lambda a, b: a.at[whole(b)].get(mode="fill", fill_value=7.0),
    "table": lambda a, b: jnp.array([4.0, 5.0, 6.0, 7.0])[whole(a)],
    "dynamic_slice": lambda a, b: padded(lax.dynamic_slice(a, [whole(b[0])], [2])),
    "dynamic_update_slice": lambda a, b: lax.dynamic_update_slice(a, b[1:], [whole(b[0])]),
    "dot": lambda a, b: jnp.stack([a, b, a]).T @ jnp.clip(b, 1, 2),
    "pad": lambda a, b: lax.pad(a, b[0], [(-1, -1, 1)]),
    "shapes": lambda a, b: jnp.tile(a, 2)[::-2].reshape(3, 1).squeeze(1) + jnp.arange(3),
    "pieces": lambda a, b: jnp.concatenate([jnp.split(a, [1])[1], jnp.unstack(b)[0][None]]),
    "tangent": lambda a, b: jax.jvp(lambda x: x * x, (a,), (b,))[1],
}


def natively(function, rows, card=None):
    """`function(a, b)` at each row of six numbers, through the lowering and LLVM."""
    sweep = Sweep(6)
    halves = [lowering.array_of(sweep.inputs[i : i + 3], (3,)) for i in (0, 3)]
    (outputs,) = lowering.lower(jax.make_jaxpr(function)(np.ones(3), np.ones(3)), halves)
    sweep = of_points(with_exact_decisions(list(outputs.flat)), sweep)
    return sweep(rows, card and card.upload(rows))[0][:, 0]


def assert_as_in_jax(function, seed, card=None):
    rows = np.random.default_rng(seed).choice(AWKWARD, (512, 6))
    right = jax.vmap(function)(rows[:, :3], rows[:, 3:])
    np.testing.assert_allclose(
        natively(function, rows, card), np.asarray(right, float), 1e-11, 1e-15
    )


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_on_awkward_values(name):
    assert_as_in_jax(OPERATIONS[name], 0)


def test_the_operations_cover_every_primitive_that_is_lowered():
    traces = (jax.make_jaxpr(f)(np.ones(3), np.ones(3)) for f in OPERATIONS.values())
    used = {equation.primitive.name for trace in traces for _, equation in jaxprs.walk(trace)}
    if "call_hi_primitive" in used:  # Newer JAX keeps searchsorted whole, with these inside it.
        used |= {"le_to", "lt_to"}
    known_to_jax = set(vars(jax.extend.core.primitives)) | set(vars(lax))
    lowered = {*lowering._ELEMENTWISE, *lowering._ARRAYS}
    assert not {name for name in lowered - used if f"{name.replace('-', '_')}_p" in known_to_jax}


@settings(max_examples=15)
@given(st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=4), st.integers(0, 99))
def test_a_random_program(names, seed):
    """Each step gets both the last one's results and the inputs, rounded so that a last digit
    cannot grow, as it would through a tangent or a floor."""

    def program(a, b):
        found = []
        for name in names:
            found.append(new := OPERATIONS[name](a, b).astype(float))
            a, b = b, jnp.where(abs(new) < 1e6, jnp.round(new * 7 + 0.123) / 8 + 0.0625, a)
        return jnp.concatenate(found)

    assert_as_in_jax(program, seed)
    assert_as_in_jax(program, seed, EmulatedCard())


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a.at[0].apply(jnp.exp),
        lambda a, b: a.astype("float32"),
        lambda a, b: whole(a).astype("int8") * 100,
        lambda a, b: -whole(a).astype("uint32"),
        lambda a, b: whole(a) & 6,
    ],
)
def test_what_doubles_cannot_match_is_left_to_jax(function):
    with pytest.raises(Unsupported):
        natively(function, np.ones((8, 6)))


@pytest.mark.parametrize("name", sorted(LIBRARY))
def test_a_special_function_is_within_a_few_roundings_over_its_range(name):
    rng = np.random.default_rng(0)
    rows = rng.choice([-1, 1], (20_000, 2)) * 10 ** rng.uniform(-6, 2, (20_000, 2))
    arguments = rows.T[: LIBRARY[name].nin]
    sweep = Sweep(2)
    found = of_points([make(name, *sweep.inputs[: len(arguments)])], sweep)(rows)[0][:, 0, 0]
    with np.errstate(all="ignore"):
        right = LIBRARY[name](*arguments)
    near_a_zero = 2e-14 * (name == "lgamma")
    np.testing.assert_allclose(
        found, right, 2e-13 if name == "erfc" else 1e-14, 1e-300 + near_a_zero
    )


def test_a_power_or_a_logarithm_that_decides_something_is_exact():
    bases, exponents = np.mgrid[2:40, 0:10].reshape(2, -1)
    powers = (bases**exponents).astype(float)
    sweep = Sweep(3)
    base, exponent, power = sweep.inputs
    outputs = [make("exact pow", base, exponent), make("exact log", power)]
    outputs += [make("exact pow", base * base, exponent / 2), make("cbrt", base * base * base)]
    found = of_points(outputs, sweep)(np.c_[bases, exponents, powers])[0][:, 0].T
    logs = [float(Decimal(power).ln()) for power in powers]
    np.testing.assert_array_equal(found, [powers, logs, powers, bases])
