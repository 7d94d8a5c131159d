"""Hold a plain Python function to the values that its names had when its model was built.

A traced function needs none of this. A Python function looks its names up at each call, so models
that are built in a loop would all use the loop's last value. Objects are not copied: a change
within a list or an array is still seen.
"""

import contextlib
import dis
import functools
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

_MISSING = object()


class AsBuilt:
    """Calling it gives the function: the very same one, unless a name has been bound again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        found: dict[FunctionType, dict[str, Any]] = {}
        waiting = [_plain(function)]
        while waiting:
            if isinstance(own := waiting.pop(), FunctionType) and own not in found:
                found[own] = _bindings(own)
                helpers = (v for v in found[own].values() if isinstance(v, FunctionType))
                waiting += [f for f in helpers if f.__globals__ is own.__globals__]
        # What the functions set themselves is their own state, and None awaits a value.
        own_state = {
            name for f in found for name in _names(f.__code__, "STORE_GLOBAL", "STORE_DEREF")
        }
        self._bindings = {
            f: {k: v for k, v in names.items() if k not in own_state and v is not None}
            for f, names in found.items()
        }

    def __call__(self) -> Callable[..., Any]:
        def is_unchanged(function: FunctionType) -> bool:
            now = _bindings(function)
            return all(now.get(k, _MISSING) is v for k, v in self._bindings[function].items())

        if all(map(is_unchanged, self._bindings)):
            return self._function
        restored = self._restored()[_plain(self._function)]
        if isinstance(given := self._function, functools.partial):
            return functools.partial(restored, *given.args, **given.keywords)
        return restored

    def _restored(self) -> dict[Any, FunctionType]:
        copies = {}
        for old, names in self._bindings.items():
            shared = zip(old.__code__.co_freevars, old.__closure__ or (), strict=True)
            cells = tuple(CellType() if name in names else cell for name, cell in shared)
            new = FunctionType(old.__code__, dict(old.__globals__), None, old.__defaults__, cells)
            new.__kwdefaults__ = old.__kwdefaults__
            copies[old] = new
        for old, new in copies.items():
            by_name = dict(zip(new.__code__.co_freevars, new.__closure__ or (), strict=True))
            for name, value in self._bindings[old].items():
                value = copies.get(value, value) if isinstance(value, FunctionType) else value
                if name in by_name:
                    by_name[name].cell_contents = value
                else:
                    new.__globals__[name] = value
        return copies


def _plain(function: Any) -> Any:
    return function.func if isinstance(function, functools.partial) else function


def _bindings(function: FunctionType) -> dict[str, Any]:
    known = function.__globals__
    found = {k: known[k] for k in _names(function.__code__, "LOAD_GLOBAL") if k in known}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            found[name] = cell.cell_contents
    return found


def _names(code: CodeType, *operations: str) -> Iterator[str]:
    """Those on which it, or a function within it, does one of the `operations`."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in operations and instruction.argval not in code.co_cellvars:
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, *operations)
