"""NumPyro's distributions score impossible arguments as if nothing were wrong. These do not."""

import contextlib
import copy
import functools
import inspect
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from imisjax.models.observation import censoring

ROUND_OFF = 1e-5
"""How far a count's mean or a probability may stray out of its range and be put back."""
_patching = threading.RLock()


def settled(d: dist.Distribution) -> tuple[dist.Distribution, Any]:
    """`d` with round-off in its arguments put right, and where those are possible at all."""
    d = copy.copy(d)
    possible = jnp.ones((), bool)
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
    with exact_censoring():
        return _where_possible(possible, d.log_prob(value), jnp.nan)


@contextlib.contextmanager
def exact_censoring() -> Iterator[None]:
    """Within this, NumPyro's censored distributions keep their flags, and score as `censoring`."""

    def keeping_flags(original: Any) -> Any:
        def build(d: Any, *args: Any, **kwargs: Any) -> None:
            original(d, *args, **kwargs)
            given = inspect.signature(original).bind(d, *args, **kwargs).arguments
            flags = tuple(given.get(name, False) for name in type(d).arg_constraints)
            setattr(d, censoring.FLAGS, flags)

        return build

    with contextlib.ExitStack() as stack:
        for kind in censoring.KINDS:
            stack.enter_context(_patched(kind, "__init__", keeping_flags(kind.__init__)))
            stack.enter_context(_patched(kind, "log_prob", censoring.log_prob))
        yield


@contextlib.contextmanager
def _patched(kind: type, name: str, replacement: Any) -> Iterator[None]:
    """For this thread alone. Any other that uses NumPyro meanwhile gets NumPyro's own method."""
    with _patching:
        original = getattr(kind, name)
        tracer = threading.get_ident()

        @functools.wraps(original)
        def method(*args: Any, **kwargs: Any) -> Any:
            return (replacement if threading.get_ident() == tracer else original)(*args, **kwargs)

        setattr(kind, name, method)
        try:
            yield
        finally:
            setattr(kind, name, original)


@contextlib.contextmanager
def strict_arguments() -> Iterator[None]:
    """Within this, a distribution with impossible arguments gives every value zero density.

    It is for code that calls `log_prob` itself. NumPyro asks `_validate_sample` which values are
    in the support, so that is where the answer is changed.
    """
    original = dist.Distribution._validate_sample

    def validate(d: dist.Distribution, value: Any) -> Any:
        return _where_possible(settled(d)[1], original(d, value), False)

    with _patched(dist.Distribution, "_validate_sample", validate), exact_censoring():
        yield


def _where_possible(possible: Any, terms: Any, otherwise: Any) -> Any:
    try:
        fits = jnp.broadcast_shapes(possible.shape, jnp.shape(terms)) == jnp.shape(terms)
    except ValueError:
        fits = False
    return jnp.where(possible if fits else possible.all(), terms, otherwise)
