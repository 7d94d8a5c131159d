"""Compile a `Program` for one block of points, and run it over any number of them."""

import contextlib
import functools
import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from imisjax.evaluation import devices
from imisjax.evaluation.compiling import executable
from imisjax.evaluation.devices import Place, as_configured
from imisjax.evaluation.executors import HostRunner, Workers
from imisjax.evaluation.offloading import Accelerator, Batch, Offload
from imisjax.models.capabilities import Answer, Host, Program
from imisjax.numerics import threads
from imisjax.numerics.rows import concatenated
from imisjax.solving.cuda.card import Card
from imisjax.solving.native.batches import Solved
from imisjax.tracing import lapack

_HOST_NUMBERS = 2**21
"""What a program's host part may hand over at once: 16 MiB."""
_FULL_BLOCK = 256
_MAX_PROGRAMS = 256
_compiled: OrderedDict[Any, Future[Any]] = OrderedDict()
_compiled_lock = threading.Lock()


def over_block(
    program: Program, attempt: int = 0, place: Place | None = None
) -> tuple[Any, tuple[Any, ...]]:
    """The jitted form of `program` for a block, and the shapes of its arguments."""
    place = place or devices.default_place()
    function: Callable[..., Any] = jax.vmap(program.function, (None, *[0] * len(program.widths)))
    size = program.block * place.widening
    block = [jax.ShapeDtypeStruct((size, *w.shape), w.dtype) for w in program.widths]
    shared = jax.tree.map(_shape, program.attempts[attempt])
    if not place.is_accelerator and lapack.may_factorise(program.attempts[attempt]):
        function = lapack.one_matrix_at_a_time(function)
    if len(place.devices) == 1:
        return jax.jit(function), (shared, *block)

    # shard_map gives each device a loop of its own, so none waits for another's slow lanes.
    whole = PartitionSpec()
    split = PartitionSpec("points")
    mesh = place.mesh
    specs = (whole, *[split] * len(block))
    function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    # Every process runs the same sampler, so every process needs all of the answers.
    answers = NamedSharding(mesh, whole if jax.process_count() > 1 else split)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(function, in_shardings=shardings, out_shardings=answers), (shared, *block)


def _compile_soon(program: Program, attempt: int, place: Place) -> Future[Any]:
    """Trace `program` now and compile it on another thread, unless that was done before."""
    leaves, structure = jax.tree.flatten(program.attempts[attempt])
    shapes = structure, tuple(map(_shape, leaves)), program.widths, program.block
    with _compiled_lock, _on(place):
        if (key := (program.function, *shapes, place)) not in _compiled:
            function, arguments = over_block(program, attempt, place)
            job = as_configured(executable), function.lower(*arguments), program.use, place
            _compiled[key] = threads.pool("compile").submit(*job)
            if len(_compiled) > _MAX_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


class Runner(Generic[Answer]):
    """Runs one program: natively, by XLA on the CPU, or on an accelerator if the batch is large."""

    def __init__(self, program: Program[Answer], workers: Workers | None = None) -> None:
        self.program = program
        host = program.host
        self._host = host and HostRunner(host.job, workers)
        default = devices.default_place()
        small = devices.place_for_small_batches(default)
        self._finish = program.without_xla() or _Blocks(program, small)
        self._size = program.block * small.widening
        accelerator = self._cards(host) if host else self._by_xla(default, small)
        self._offload = Offload(self._on_cpu, accelerator) if accelerator and not workers else None

    def __call__(
        self, *columns: np.ndarray, step_limit: int | None = None, values: Any = None
    ) -> tuple[Answer, np.ndarray]:
        """The answer as NumPy arrays, with a row for each row of `columns`, and where it gave up.

        A host part gets `values`, by default the first column.
        """
        batch = *columns, columns[0] if values is None else values
        return (self._offload or self._on_cpu)(batch, step_limit)

    def scored(self, solved: Solved, *columns: np.ndarray) -> Answer:
        """From what the host part has `solved` before."""
        return self._finish(*columns, *solved)[0]

    def crossover(self, x: np.ndarray, values: np.ndarray) -> float:
        """The fewest points that go to an accelerator, as measured at these."""
        return self._offload.crossover((x, values), None) if self._offload else np.inf

    def _on_cpu(self, batch: Batch, step_limit: int | None) -> Any:
        if self._host is None:
            return self._finish(*batch[:-1], step_limit=step_limit)  # type: ignore[call-arg]
        size = self._size * max(_HOST_NUMBERS // (self._size * self._numbers), threads.cores())
        return self._in_pieces(functools.partial(self._host, step_limit=step_limit), batch, size)

    @functools.cached_property
    def _numbers(self) -> int:
        """For each point."""
        return sum(width.size for width in self.program.widths)

    def _in_pieces(self, solve: Callable[..., Any], batch: Batch, size: int) -> Any:
        parts = []
        for start in range(0, max(len(batch[0]), 1), size):
            *columns, values = (column[start : start + size] for column in batch)
            parts.append(self._finish(*columns, *solve(values)))
        return concatenated(parts)

    def _cards(self, host: Host) -> Accelerator | None:
        if host.cards == "never" or (host.cards == "if quicker" and not devices.has_cards()):
            return None

        def on(card: Card, batch: Batch, step_limit: int | None) -> Any:
            size = max(card.most_bytes // (8 * self._numbers), 1)
            return self._in_pieces(host.job(step_limit, card=card), batch, size)

        def run(batch: Batch, step_limit: int | None) -> Any:
            cards = devices.cards()
            n = len(batch[0])
            cards = cards[: math.ceil(n * host.n_solves / cards[0].most_threads)][:n]
            shares = zip(*(np.array_split(column, len(cards)) for column in batch), strict=True)
            jobs = [
                as_configured(functools.partial(on, card, share, step_limit))
                for card, share in zip(cards, shares, strict=True)
            ]
            return concatenated(threads.together(jobs, len(jobs))) if len(jobs) > 1 else jobs[0]()

        def identity() -> str:
            names = [card.name for card in devices.cards()]
            job = host.job(None)
            name = self.program.function.__name__
            return f"{names} {name} {self.program.widths} {job.control} {job.method(0)[0].text}"

        always = host.cards == "always"
        return Accelerator(run, identity, host.give_up_cards, host.n_solves, always, True)

    def _by_xla(self, place: Place, small: Place) -> Accelerator | None:
        if place == small or self.program.use == "light":
            return None
        blocks = functools.cache(lambda: _Blocks(self.program, place))

        def run(batch: Batch, step_limit: int | None) -> Any:
            return blocks()(*batch[:-1], step_limit=step_limit)

        def identity() -> str:
            function, arguments = over_block(self.program, 0, small)
            kinds = [device.device_kind for device in place.devices]
            return f"{kinds} {function.lower(*arguments).as_text()}"

        def give_up(reason: str) -> None:
            warnings.warn(f"The accelerator is not used, since XLA said: {reason}", stacklevel=2)

        # A program whose points are heavy has small blocks.
        return Accelerator(run, identity, give_up, max(_FULL_BLOCK // self.program.block, 1))


class _Blocks:
    """A program compiled by XLA for one place, which keeps its shared arguments between calls."""

    def __init__(self, program: Program, place: Place) -> None:
        self.program = program
        self.place = place
        self._ready: dict[int, tuple[Future[Any], Any]] = {}
        self._attempt(0)

    def __call__(self, *columns: np.ndarray, step_limit: int | None = None) -> Any:
        program = self.program
        outputs = self._sweep(0, columns)
        for attempt in range(1, len(program.attempts)):
            again = outputs[-1].copy()
            if again.any() and (step_limit is None or program.step_limits[attempt] <= step_limit):
                retried = self._sweep(attempt, tuple(column[again] for column in columns))
                for output, part in zip(*map(jax.tree.leaves, (outputs, retried)), strict=True):
                    output[again] = part
        return outputs

    def _attempt(self, attempt: int) -> tuple[Future[Any], Any]:
        if attempt not in self._ready:
            shared = jax.tree.map(
                lambda a: self._put(a, PartitionSpec()), self.program.attempts[attempt]
            )
            self._ready[attempt] = _compile_soon(self.program, attempt, self.place), shared
        return self._ready[attempt]

    def _sweep(self, attempt: int, columns: tuple[np.ndarray, ...]) -> Any:
        compiling, shared = self._attempt(attempt)
        compiled = compiling.result()
        widths = self.program.widths
        place = self.place
        size = self.program.block * place.widening
        n = len(columns[0])
        if n == 0:
            return jax.tree.map(
                lambda o: _widen(np.empty((0, *o.shape[1:]), o.dtype)), compiled.out_info
            )
        with np.errstate(over="ignore"):
            columns = tuple(np.asarray(c, w.dtype) for c, w in zip(columns, widths, strict=True))

        def launch(start: int) -> Any:
            # The last block is filled up with copies of its own first point.
            rows: Any = np.arange(start, start + size)
            rows = slice(start, start + size) if rows[-1] < n else np.where(rows < n, rows, start)
            block: list[Any] = [column[rows] for column in columns]
            if len(place.devices) > 1:
                block = [self._put(part, PartitionSpec("points")) for part in block]
            return compiled(shared, *block)

        def fetch(block: Any) -> Any:
            return jax.tree.map(np.asarray, block)

        starts = range(0, n, size)
        on_one_cpu = len(place.devices) == 1 and not place.is_accelerator
        if len(starts) > 1 and on_one_cpu and threads.share_of_cores() > 1:
            # One call keeps one core busy, and releases the GIL.
            blocks = list(
                threads.pool("run").map(as_configured(lambda i: fetch(launch(i))), starts)
            )
        elif not place.is_accelerator and (on_one_cpu or jax.process_count() > 1):
            blocks = [fetch(launch(start)) for start in starts]  # CPU collectives cannot overlap.
        else:
            blocks = [fetch(block) for block in [launch(start) for start in starts]]
        return jax.tree.map(lambda *parts: _widen(np.concatenate(parts)[:n]), *blocks)

    def _put(self, array: Any, spec: PartitionSpec) -> jax.Array:
        if not isinstance(array, jax.Array) or getattr(array, "weak_type", False):
            array = np.asarray(array, _shape(array).dtype)
        if len(self.place.devices) == 1:
            return jax.device_put(array, self.place.devices[0])
        sharding = NamedSharding(self.place.mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def _on(place: Place) -> Any:
    is_one = len(place.devices) == 1 and place.devices[0] != jax.devices()[0]
    return jax.default_device(place.devices[0]) if is_one else contextlib.nullcontext()


def run(program: Program[Answer], *columns: np.ndarray) -> Answer:
    return Runner(program)(*columns)[0]


def _widen(array: np.ndarray) -> np.ndarray:
    """Weights are always summed in double precision, whatever JAX computes in."""
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)
