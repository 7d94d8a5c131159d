"""Spread a black box's calls over a `concurrent.futures.Executor`."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from typing import Any

import cloudpickle
import numpy as np

from imisjax.evaluation import worker
from imisjax.models.base import PythonLikelihood
from imisjax.models.prior import Layout

_TASK_SECONDS = 0.015, 0.2
"""Long enough to hide a task's overhead, and short enough to keep all workers busy."""
_VECTOR_SIZE = 256
_TRIES = 3


@contextlib.contextmanager
def without_fork(executor: Any) -> Iterator[Executor | None]:
    """`executor`, or a stand-in of the same size if it would fork this process.

    A fork copies JAX's locks without the threads that hold them, and can hang.
    """
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    pool: Any = executor
    if (
        not isinstance(executor, ProcessPoolExecutor)
        or pool._mp_context.get_start_method() != "fork"
    ):
        yield executor
        return
    import loky

    fresh = loky.ProcessPoolExecutor(
        pool._max_workers, initializer=pool._initializer, initargs=pool._initargs
    )
    try:
        yield fresh
    finally:
        fresh.shutdown(kill_workers=True)


class BlackBoxRunner:
    """Evaluates a likelihood in plain Python. The answers do not depend on the executor."""

    def __init__(
        self, likelihood: PythonLikelihood, layout: Layout, executor: Executor | None
    ) -> None:
        self.vectorized, self.layout, self.executor = likelihood.vectorized, layout, executor
        self._seconds_each = max(_TASK_SECONDS)
        self._function: Any = likelihood.function
        if executor is not None and not isinstance(executor, ThreadPoolExecutor):
            try:
                self._function = cloudpickle.dumps(likelihood.function)
            except Exception as error:
                raise TypeError(
                    f"log_likelihood cannot be sent to a worker ({error}). Open files, locks and "
                    "connections inside the function, or use a ThreadPoolExecutor."
                ) from error

    def __call__(self, values: np.ndarray) -> worker.Answer:
        tasks = [self.layout.unpack(piece) for piece in self._pieces(values)]
        if not tasks:
            return np.empty(0), None
        answers, seconds = zip(*self._run(tasks), strict=True)
        self._seconds_each = max(sum(seconds) / len(values), 1e-9)
        first_traceback = next((text for _, text in answers if text), None)
        return np.concatenate([part for part, _ in answers]), first_traceback

    def _pieces(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Tasks shrink towards the end of a batch, so that the workers finish together."""
        least, most = (max(1, int(s / self._seconds_each)) for s in _TASK_SECONDS)
        while len(values):
            size = _VECTOR_SIZE if self.vectorized else np.clip(len(values) // 8, least, most)
            piece, values = values[:size], values[size:]
            yield piece

    def _run(self, tasks: list[dict[str, np.ndarray]]) -> list[worker.Timed]:
        if self.executor is None:
            return [worker.call(self._function, task, self.vectorized) for task in tasks]
        futures = [self._submit(task) for task in tasks]
        try:
            return [self._collect(f, task) for f, task in zip(futures, tasks, strict=True)]
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _submit(self, task: dict[str, np.ndarray]) -> Any:
        assert self.executor is not None
        return self.executor.submit(worker.call, self._function, task, self.vectorized)

    def _collect(
        self, future: Any, task: dict[str, np.ndarray], tries: int = _TRIES
    ) -> worker.Timed:
        """A lost worker says nothing about its points, so they are never given zero weight."""
        try:
            return future.result()
        except worker.WrongReturn:
            raise
        except (Exception, CancelledError) as error:
            if tries > 1 and not isinstance(error, BrokenExecutor):
                return self._collect(self._submit(task), task, tries - 1)
            raise RuntimeError(
                f"The executor lost a task ({error!r}). Restart its workers and call sample() "
                "again; with checkpoint= the run resumes where it stopped."
            ) from error
