"""NumPyro's distributions score impossible arguments as if nothing were wrong. These do not."""

import contextlib
import copy
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

ROUND_OFF = 1e-5
"""How far a count's mean or a probability may stray out of its range and be put back."""
_patching = threading.RLock()


def settled(d: dist.Distribution) -> tuple[dist.Distribution, Any]:
    """`d` with round-off in its arguments put right, and where those are possible at all."""
    d, possible = copy.copy(d), jnp.ones((), bool)
    if isinstance(inner := vars(d).get("base_dist"), dist.Distribution):
        d.base_dist, possible = settled(inner)  # type: ignore[attr-defined]
    if isinstance(d, dist.GammaPoisson) and "rate" in vars(d):  # Its mean is held as a divisor.
        d.rate = jnp.where(abs(d.concentration) < ROUND_OFF * abs(d.rate), abs(d.rate), d.rate)
    for name, constraint in d.arg_constraints.items():
        value = vars(d).get(name)
        low, high = (getattr(constraint, side, None) for side in ("lower_bound", "upper_bound"))
        if not isinstance(value, jax.core.Tracer) or (low is None and high is None):
            continue
        inside = value if low is None else jnp.where(value < low, low, value)
        inside = inside if high is None else jnp.where(value > high, high, inside)
        forgiving = d.support is not None and d.support.is_discrete
        possible &= ~(abs(value - inside) > ROUND_OFF * forgiving)
        if forgiving:
            setattr(d, name, inside)
    return d, possible


def log_prob(d: dist.Distribution, value: Any) -> Any:
    """NaN where the arguments are impossible."""
    d, possible = settled(d)
    return _where_possible(possible, d.log_prob(value), jnp.nan)


@contextlib.contextmanager
def strict_arguments() -> Iterator[None]:
    """Within this, a distribution with impossible arguments gives every value zero density.

    It is for code that calls `log_prob` itself. NumPyro asks `_validate_sample` which values are
    in the support, so that is where the answer is changed.
    """
    with _patching:
        original = dist.Distribution._validate_sample

        def validate(d: dist.Distribution, value: Any) -> Any:
            return _where_possible(settled(d)[1], original(d, value), False)

        dist.Distribution._validate_sample = validate  # type: ignore[method-assign, assignment]
        try:
            yield
        finally:
            dist.Distribution._validate_sample = original  # type: ignore[method-assign]


def _where_possible(possible: Any, terms: Any, otherwise: Any) -> Any:
    try:
        fits = jnp.broadcast_shapes(possible.shape, jnp.shape(terms)) == jnp.shape(terms)
    except ValueError:
        fits = False
    return jnp.where(possible if fits else possible.all(), terms, otherwise)
