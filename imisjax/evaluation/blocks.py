"""Compile a `Program` for one block of points, and run it over any number of them."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from imisjax.evaluation.executors import HostRunner, Workers
from imisjax.models.capabilities import Answer, Program
from imisjax.numerics import threads
from imisjax.tracing import lapack

ACCELERATOR_WIDENING = 32
"""How much wider a block is on a GPU than on a CPU core."""

_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "heavy": {"xla_cpu_prefer_vector_width": 512},
    # The older code generator compiles in about half the time, for somewhat slower code.
    "moderate": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False},
    # Blocks already run side by side, and sharing out a small one costs more than it does.
    "small": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    },
    "light": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}
_HOST_NUMBERS = 2**21
"""What a program's host part may hand over at once: 16 MiB."""
_MAX_PROGRAMS = 256
_compiled: OrderedDict[Any, Future[Any]] = OrderedDict()
_compiled_lock = threading.Lock()


def devices() -> tuple[Any, ...]:
    """All of JAX's, or the one that the user has made the default."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.devices(chosen))
    return (chosen,)


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("points",))


def as_configured(job: Callable[..., Any]) -> Callable[..., Any]:
    """`job` for another thread, which would not see the precision and device set in this one."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def configured(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return job(*arguments)

    return configured


def side_by_side(jobs: list[Callable[[], Any]]) -> list[Any]:
    """Run jobs that each keep only one core busy. On several devices their order matters."""
    if len(devices()) > 1:
        return [job() for job in jobs]
    futures = [threads.pool("jobs").submit(as_configured(job)) for job in jobs]
    return [future.result() for future in futures]


def block_size(program: Program) -> int:
    """Points in one call, over all devices."""
    widening = 1 if jax.default_backend() == "cpu" else ACCELERATOR_WIDENING
    return program.block * widening * len(devices())


def over_block(program: Program, attempt: int = 0) -> tuple[Any, tuple[Any, ...]]:
    """The jitted form of `program` for a block, and the shapes of its arguments."""
    function: Callable[..., Any] = jax.vmap(program.function, (None, *[0] * len(program.widths)))
    block = [jax.ShapeDtypeStruct((block_size(program), *w.shape), w.dtype) for w in program.widths]
    shared = jax.tree.map(_shape, program.attempts[attempt])
    if jax.default_backend() == "cpu" and lapack.may_factorise(program.attempts[attempt]):
        function = lapack.one_matrix_at_a_time(function)
    if len(devices()) == 1:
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


def compile_soon(program: Program, attempt: int = 0) -> Future[Any]:
    """Trace `program` now and compile it on another thread, unless that was done before."""
    leaves, structure = jax.tree.flatten(program.attempts[attempt])
    key = (
        program.function,
        structure,
        tuple(map(_shape, leaves)),
        program.widths,
        program.block,
        devices(),
    )
    with _compiled_lock:
        if key not in _compiled:
            function, shapes = over_block(program, attempt)
            lowered = function.lower(*shapes)
            _compiled[key] = threads.pool("compile").submit(
                as_configured(_compile), lowered, program.use
            )
            if len(_compiled) > _MAX_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


class Runner(Generic[Answer]):
    """Runs one program, keeping its shared arguments on the devices between calls."""

    def __init__(self, program: Program[Answer], workers: Workers | None = None) -> None:
        self.program, self._host = program, program.host and HostRunner(program.host, workers)
        self._ready: dict[int, tuple[Future[Any], Any]] = {}
        self._attempt(0)

    def __call__(
        self, *columns: np.ndarray, effort: int | None = None, values: Any = None
    ) -> tuple[Answer, np.ndarray]:
        """The answer as NumPy arrays, with a row for each row of `columns`, and where it gave up.

        A host part gets `values`, by default the first column.
        """
        program, n = self.program, len(columns[0])
        if self._host:
            values = columns[0] if values is None else values
            blocks = _HOST_NUMBERS // (block_size(program) * sum(w.size for w in program.widths))
            size, parts = block_size(program) * max(blocks, threads.cores()), []
            for start in range(0, max(n, 1), size):
                rows = slice(start, start + size)
                solved = self._host(values[rows], effort)
                parts.append(self._sweep(0, (*(column[rows] for column in columns), *solved)))
            return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

        outputs = self._sweep(0, columns)
        for attempt in range(1, len(program.attempts)):
            again = outputs[-1].copy()
            if again.any() and (effort is None or program.efforts[attempt] <= effort):
                retried = self._sweep(attempt, tuple(column[again] for column in columns))
                for output, part in zip(*map(jax.tree.leaves, (outputs, retried)), strict=True):
                    output[again] = part
        return outputs

    def _attempt(self, attempt: int) -> tuple[Future[Any], Any]:
        if attempt not in self._ready:
            shared = jax.tree.map(
                lambda a: _place(a, PartitionSpec()), self.program.attempts[attempt]
            )
            self._ready[attempt] = compile_soon(self.program, attempt), shared
        return self._ready[attempt]

    def _sweep(self, attempt: int, columns: tuple[np.ndarray, ...]) -> Any:
        (compiled, shared), widths = self._attempt(attempt), self.program.widths
        executable, size, n = compiled.result(), block_size(self.program), len(columns[0])
        if n == 0:
            return jax.tree.map(
                lambda o: _widen(np.empty((0, *o.shape[1:]), o.dtype)), executable.out_info
            )
        with np.errstate(over="ignore"):
            columns = tuple(np.asarray(c, w.dtype) for c, w in zip(columns, widths, strict=True))

        def launch(start: int) -> Any:
            # The last block is filled up with copies of its own first point.
            rows: Any = np.arange(start, start + size)
            rows = slice(start, start + size) if rows[-1] < n else np.where(rows < n, rows, start)
            block: list[Any] = [column[rows] for column in columns]
            if len(devices()) > 1:
                block = [_place(part, PartitionSpec("points")) for part in block]
            return executable(shared, *block)

        def fetch(block: Any) -> Any:
            return jax.tree.map(np.asarray, block)

        starts = range(0, n, size)
        if len(starts) > 1 and len(devices()) == 1 and jax.default_backend() == "cpu":
            # One call keeps one core busy, and releases the GIL.
            blocks = list(
                threads.pool("run").map(as_configured(lambda i: fetch(launch(i))), starts)
            )
        elif jax.default_backend() == "cpu" and jax.process_count() > 1:
            blocks = [fetch(launch(start)) for start in starts]  # CPU collectives cannot overlap.
        else:
            blocks = [fetch(block) for block in [launch(start) for start in starts]]
        return jax.tree.map(lambda *parts: _widen(np.concatenate(parts)[:n]), *blocks)


def run(program: Program[Answer], *columns: np.ndarray) -> Answer:
    return Runner(program)(*columns)[0]


def _widen(array: np.ndarray) -> np.ndarray:
    """Weights are always summed in double precision, whatever JAX computes in."""
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _place(array: Any, spec: PartitionSpec) -> jax.Array:
    if not isinstance(array, jax.Array) or array.weak_type:
        array = np.asarray(array, _shape(array).dtype)
    if len(devices()) == 1:
        return jax.device_put(array)
    return jax.make_array_from_callback(
        array.shape, NamedSharding(_mesh(), spec), array.__getitem__
    )


def _compile(lowered: Any, use: str) -> Any:
    options = dict(_CPU_OPTIONS[use]) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go between releases.
            if not options or "option" not in str(error):
                raise
            del options[next((name for name in options if name in str(error)), min(options))]
