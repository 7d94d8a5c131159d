"""Compile a `Program` for one block of points, and run it over any number of them."""

import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from imisjax.models.base import Program

ACCELERATOR_WIDENING = 32
"""How much wider a block is on a GPU than on a CPU core."""

_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "heavy": {"xla_cpu_prefer_vector_width": 512},
    # The older code generator compiles in about half the time, for somewhat slower code.
    "moderate": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False},
    "light": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}
_MAX_PROGRAMS = 256
_compiled: OrderedDict[Any, Future[Any]] = OrderedDict()
_compiled_lock = threading.Lock()


@functools.cache
def _threads(purpose: str) -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, thread_name_prefix=f"imisjax-{purpose}")


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("points",))


def side_by_side(jobs: list[Callable[[], Any]]) -> list[Any]:
    """Run jobs that each keep only one core busy. On several devices their order matters."""
    if jax.device_count() > 1:
        return [job() for job in jobs]
    return [future.result() for future in [_threads("jobs").submit(job) for job in jobs]]


def block_size(program: Program) -> int:
    """Points in one call, over all devices."""
    widening = 1 if jax.default_backend() == "cpu" else ACCELERATOR_WIDENING
    return program.block * widening * jax.device_count()


def over_block(program: Program) -> tuple[Any, tuple[Any, ...]]:
    """The jitted form of `program` for a block, and the shapes of its arguments."""
    function: Callable[..., Any] = jax.vmap(program.function, (None, *[0] * len(program.widths)))
    block = [jax.ShapeDtypeStruct((block_size(program), *w.shape), w.dtype) for w in program.widths]
    shared = jax.tree.map(_shape, program.attempts[0])
    if jax.device_count() == 1:
        return jax.jit(function), (shared, *block)
    # shard_map gives each device a loop of its own, so none waits for another's slow lanes.
    whole, split = PartitionSpec(), PartitionSpec("points")
    specs = (whole, *[split] * len(block))
    function = jax.shard_map(
        function, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False
    )
    # Every process runs the same sampler, so every process needs all of the answers.
    answers = NamedSharding(_mesh(), whole if jax.process_count() > 1 else split)
    shardings = tuple(NamedSharding(_mesh(), spec) for spec in specs)
    return jax.jit(function, in_shardings=shardings, out_shardings=answers), (shared, *block)


def compile_soon(program: Program) -> Future[Any]:
    """Trace `program` now and compile it on another thread, unless that was done before."""
    leaves, structure = jax.tree.flatten(program.attempts[0])
    key = (program.function, structure, tuple(map(_shape, leaves)), program.widths, program.block)
    with _compiled_lock:
        if key not in _compiled:
            function, shapes = over_block(program)
            lowered = function.lower(*shapes)
            _compiled[key] = _threads("compile").submit(_compile, lowered, program.use)
            if len(_compiled) > _MAX_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


class Runner:
    """Runs one program, keeping its shared arguments on the devices between calls."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._executable = compile_soon(program)
        self._attempts = [
            jax.tree.map(lambda leaf: _place(leaf, PartitionSpec()), shared)
            for shared in program.attempts
        ]

    def __call__(self, *columns: np.ndarray, n_attempts: int | None = None) -> tuple[Any, ...]:
        """The program's outputs as NumPy arrays, with a row for each row of `columns`.

        `n_attempts` limits the attempts that are made.
        """
        widths = self.program.widths
        with np.errstate(over="ignore"):
            columns = tuple(np.asarray(c, w.dtype) for c, w in zip(columns, widths, strict=True))
        outputs = self._sweep(self._attempts[0], columns)
        for shared in self._attempts[1:n_attempts]:
            if not (again := outputs[-1].copy()).any():
                break
            retried = self._sweep(shared, tuple(column[again] for column in columns))
            for output, part in zip(outputs, retried, strict=True):
                output[again] = part
        return outputs

    def _sweep(self, shared: Any, columns: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
        executable, size, n = self._executable.result(), block_size(self.program), len(columns[0])
        if n == 0:
            return jax.tree.map(
                lambda o: _widen(np.empty((0, *o.shape[1:]), o.dtype)), executable.out_info
            )

        def launch(start: int) -> Any:
            # The last block is filled up with copies of its own first point.
            rows = np.arange(start, start + size)
            block: list[Any] = [column[np.where(rows < n, rows, start)] for column in columns]
            if jax.device_count() > 1:
                block = [_place(part, PartitionSpec("points")) for part in block]
            return executable(shared, *block)

        def fetch(block: Any) -> Any:
            return jax.tree.map(np.asarray, block)

        starts = range(0, n, size)
        if len(starts) > 1 and jax.device_count() == 1 and jax.default_backend() == "cpu":
            # One call keeps one core busy, and releases the GIL.
            blocks = list(_threads("run").map(lambda start: fetch(launch(start)), starts))
        elif jax.default_backend() == "cpu" and jax.process_count() > 1:
            blocks = [fetch(launch(start)) for start in starts]  # CPU collectives cannot overlap.
        else:
            blocks = [fetch(block) for block in [launch(start) for start in starts]]
        return jax.tree.map(lambda *parts: _widen(np.concatenate(parts)[:n]), *blocks)


def _widen(array: np.ndarray) -> np.ndarray:
    """Weights are always summed in double precision, whatever JAX computes in."""
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _place(array: Any, spec: PartitionSpec) -> jax.Array:
    if not isinstance(array, jax.Array) or array.weak_type:
        array = np.asarray(array, _shape(array).dtype)
    if jax.device_count() == 1:
        return jax.device_put(array)
    return jax.make_array_from_callback(
        array.shape, NamedSharding(_mesh(), spec), array.__getitem__
    )


def _compile(lowered: Any, use: str) -> Any:
    if jax.default_backend() == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS[use])
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):  # XLA's options come and go between releases.
                raise
    return lowered.compile()
