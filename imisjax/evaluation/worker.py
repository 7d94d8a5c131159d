"""What a worker runs. It imports no JAX, so the workers of a `BlackBoxModel` start quickly."""

import hashlib
import re
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from imisjax.evaluation.scripts import adopt_workers_globals

Answer = tuple[np.ndarray, str | None]
"""Log likelihoods, NaN where the function raised, and the first of the gravest tracebacks."""
Timed = tuple[Answer, float]


class WrongReturn(ValueError):
    """The function's own fault, as against an executor's, which is worth another try."""


class Key(NamedTuple):
    """Stands for a pickled function, which a worker keeps once it has been sent."""

    digest: bytes

    @classmethod
    def of(cls, pickled: bytes) -> "Key":
        return cls(hashlib.sha256(pickled).digest())


_KEPT = 8
_kept: dict[Key, Callable[..., Any]] = {}
_own: list[Callable[..., Any]] = []
"""The function that this worker was started for."""


_SLIP = re.compile(
    r"^(Key|Index|Name|UnboundLocal|Attribute|Type|Import|ModuleNotFound|FileNotFound|Memory)Error",
    re.MULTILINE,
)


def is_slip(text: str | None) -> bool:
    """Whether a traceback shows a fault of the program, which says nothing about the point."""
    return text is not None and _SLIP.search(text) is not None


def graver(earlier: str | None, later: str | None) -> str | None:
    return later if earlier is None or (is_slip(later) and not is_slip(earlier)) else earlier


def set_up(payload: bytes, *arguments: Any) -> None:
    function, initializer = cloudpickle.loads(payload)
    if initializer is not None:
        initializer(*arguments)
    _own[:] = [function]


def call(function: Any, points: dict[str, np.ndarray], vectorized: bool) -> Timed | None:
    """`function` may be pickled, or None for the worker's own. Returns None if it must be sent."""
    if (run := _opened(function)) is None:
        return None
    n = len(next(iter(points.values())))
    began = time.perf_counter()
    answer = (_call_together if vectorized else _call_each)(run, points, n)
    return answer, time.perf_counter() - began


def call_host(function: Any, *columns: np.ndarray) -> tuple[Any, float] | None:
    if (run := _opened(function)) is None:
        return None
    began = time.perf_counter()
    return tuple(run(*columns)), time.perf_counter() - began


def _call_each(run: Callable[..., Any], points: dict[str, np.ndarray], n: int) -> Answer:
    values = np.full(n, np.nan)
    first = None
    raised = set[type]()
    for i in range(n):
        try:
            value = run({k: v[i].copy() if v.ndim > 1 else v[i].item() for k, v in points.items()})
        except Exception as error:
            if type(error) not in raised:  # A traceback takes far longer to write than to raise.
                first = graver(first, traceback.format_exc())
            raised.add(type(error))
            error.__traceback__ = None  # It would grow with each raising of the same object.
        else:
            values[i] = _numbers(value, (), "one number. Sum over the observations")
    return values, first


def _call_together(run: Callable[..., Any], points: dict[str, np.ndarray], n: int) -> Answer:
    try:
        values = run({name: column.copy() for name, column in points.items()})
    except Exception:
        if n == 1:
            return np.full(1, np.nan), traceback.format_exc()
    else:
        return _numbers(values, (n,), f"{n} numbers for {n} points, since vectorized=True"), None
    # Halve the batch until the points at fault stand alone.
    left = _call_together(run, {k: v[: n // 2] for k, v in points.items()}, n // 2)
    right = _call_together(run, {k: v[n // 2 :] for k, v in points.items()}, n - n // 2)
    return np.concatenate([left[0], right[0]]), graver(left[1], right[1])


def _numbers(value: Any, shape: tuple[int, ...], wanted: str) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size != np.prod(shape):
        got = f"shape {array.shape}" if array.ndim else repr(value)
        raise WrongReturn(f"log_likelihood() returns {got}, but must return a scalar: {wanted}.")
    return array.astype(float).reshape(shape)


def _opened(function: Any) -> Callable[..., Any] | None:
    if function is None:
        return _own[0]
    if not isinstance(function, bytes):
        return _kept.get(function) if isinstance(function, Key) else function
    if (found := _kept.get(key := Key.of(function))) is None:
        found = cloudpickle.loads(function)
        if isinstance(found, tuple):  # With a function that shares the script's globals.
            found, of_script = found
            adopt_workers_globals(of_script.__globals__)
        if len(_kept) >= _KEPT:
            _kept.pop(next(iter(_kept)), None)
        _kept[key] = found
    return found
