"""Gathers and scatters on arrays of nodes, with XLA's meaning for an index out of range."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from imisjax.solving.native.graph import Node, Table, is_truth, make, where


class Stored(NamedTuple):
    """An array that stays in memory, so that other data of any length run the same code."""

    table: Table
    shape: tuple[int, ...]
    is_truth: bool

    @classmethod
    def of(cls, array: Any) -> "Stored":
        array = np.asarray(array)
        return cls(Table(np.array(array, float).ravel()), array.shape, array.dtype == bool)


def gather(operand: Any, indices: np.ndarray, shape: tuple[int, ...], **params: Any) -> np.ndarray:
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    batching = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    layout = numbers.offset_dims, dropped, numbers.start_index_map, list(batching)
    read = _reader(operand)
    output = np.empty(shape, object)
    fill = params["fill_value"] if "FILL" in str(params["mode"]) else None
    for index, starts, offsets in _windows(operand.shape, indices, shape, *layout):
        place, inside = _place(operand, starts, offsets, sizes)
        output[index] = read(place) if fill is None else where(inside, read(place), fill)
    return output


def scatter(
    combine: Callable[[Any, Any], Any],
    operand: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    **params: Any,
) -> np.ndarray:
    numbers = params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    pairs = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    layout = numbers.update_window_dims, dropped, numbers.scatter_dims_to_operand_dims, list(pairs)
    window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(operand.ndim)]
    flat = operand.flatten()
    for index, starts, offsets in _windows(operand.shape, indices, updates.shape, *layout):
        place, inside = _place(operand, starts, offsets, sizes)
        _write(flat, place, inside | ("CLIP" in str(params["mode"])), combine, updates[index])
    return flat.reshape(operand.shape)


def dynamic_slice(operand: Any, *starts: np.ndarray, slice_sizes: tuple[int, ...]) -> np.ndarray:
    read = _reader(operand)
    output = np.empty(slice_sizes, object)
    for index in np.ndindex(slice_sizes):
        output[index] = read(_place(operand, [s.item() for s in starts], index, slice_sizes)[0])
    return output


def dynamic_update_slice(operand: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    flat = operand.flatten()
    for index in np.ndindex(update.shape):
        place, _ = _place(operand, [start.item() for start in starts], index, update.shape)
        _write(flat, place, True, lambda _, new: new, update[index])
    return flat.reshape(operand.shape)


def _windows(
    operand_shape: tuple[int, ...],
    indices: np.ndarray,
    shape: tuple[int, ...],
    window_axes: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    batching: Sequence[tuple[int, int]],
) -> Iterator[tuple[tuple[int, ...], list[Any], list[int]]]:
    """For each element of `shape`, its window's start in the operand, and its offset from that."""
    kept = [axis for axis in range(len(operand_shape)) if axis not in dropped]
    for index in np.ndindex(shape):
        batch = tuple(i for axis, i in enumerate(index) if axis not in window_axes)
        starts = list[Any]([0.0] * len(operand_shape))
        offsets = [0] * len(operand_shape)
        for axis, start in zip(indexed, indices[batch], strict=True):
            starts[axis] = start
        for axis, source in batching:
            starts[axis] = float(batch[source])
        for axis, source in zip(kept, window_axes, strict=True):
            offsets[axis] = index[source]
        yield index, starts, offsets


def _place(
    operand: Any, starts: Sequence[Any], offsets: Sequence[int], sizes: Sequence[int]
) -> tuple[Any, Any]:
    """The flat position with its window clamped, and whether it needed no clamping."""
    place = 0.0
    inside = True
    for axis, (start, offset, size) in enumerate(zip(starts, offsets, sizes, strict=True)):
        if not isinstance(operand, Stored):  # A load is clamped when it is made.
            room = float(operand.shape[axis] - size)
            inside = inside & (start >= 0.0) & (start <= room)
            start = where(start < 0.0, 0.0, where(start > room, room, start))
        place = place + (start + float(offset)) * float(math.prod(operand.shape[axis + 1 :]))
    return place, inside


def _reader(operand: Any) -> Callable[[Any], Any]:
    def from_memory(stored: Stored, place: Any) -> Any:
        value = make("load", place, stored.table)
        return make("ne", value, 0.0) if stored.is_truth else value

    if isinstance(operand, Stored):
        return lambda place: from_memory(operand, place)
    flat = operand.ravel()
    known = not any(type(value) is Node for value in flat)
    stored = Stored.of(flat.astype(bool if is_truth(flat[0]) else float)) if known else None

    def read(place: Any) -> Any:
        if type(place) is not Node:
            return flat[int(place)]
        if stored:
            return from_memory(stored, place)
        value = flat[0]
        for i, other in enumerate(flat[1:], 1):
            value = where(make("eq", place, float(i)), other, value)
        return value

    return read


def _write(flat: np.ndarray, place: Any, allowed: Any, combine: Any, new: Any) -> None:
    for i in range(len(flat)) if type(place) is Node else [int(place)]:
        flat[i] = where(allowed & make("eq", place, float(i)), combine(flat[i], new), flat[i])
