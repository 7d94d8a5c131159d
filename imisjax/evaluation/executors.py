"""Spread a plain Python likelihood's calls over a `concurrent.futures.Executor`."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from typing import Any

import cloudpickle
import numpy as np

from imisjax.evaluation import worker
from imisjax.models.base import PythonLikelihood

Task = dict[str, np.ndarray]
_TASK_SECONDS = 0.015, 0.2
"""Long enough to hide a task's overhead, and short enough to keep all workers busy."""
_VECTOR_SIZE = 256
_TRIES = 3


class Workers:
    """A user's executor, or a process pool of the same size where theirs will not do.

    Theirs will not if it would fork, since a fork copies JAX's locks without the threads that
    hold them; if it has an initializer, which must share its globals with the likelihood, and so
    must travel in one pickle with it; or once it has lost a worker.
    """

    def __init__(self, given: Any) -> None:
        if hasattr(given, "get_executor"):  # A Dask client.
            given = given.get_executor(pure=False)
        if not hasattr(given, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {given!r}.")
        self.given = self.pool = given
        self.is_pool = hasattr(given, "_processes") and hasattr(given, "_initializer")

    def serve(self, function: Callable[..., Any]) -> None:
        """Get ready to run `function`."""
        self._function = function
        self._sent: Any = function
        if isinstance(self.given, ThreadPoolExecutor):
            return
        context = getattr(self.given, "_mp_context", None)
        forks = context is not None and context.get_start_method() == "fork"
        if not (self.is_pool and (forks or self.given._initializer) and self.renew()):
            self._sent = _pickled(function)

    def renew(self) -> bool:
        """Start a fresh pool, if the user's was a pool of processes."""
        if self.is_pool:
            import loky

            self.close()
            both = _pickled((self._function, self.given._initializer))
            arguments, self._sent = (both, *self.given._initargs), None
            size = self.given._max_workers
            self.pool = loky.ProcessPoolExecutor(
                size, initializer=worker.set_up, initargs=arguments
            )
        return self.is_pool

    def submit(self, task: Task, vectorized: bool) -> Any:
        return self.pool.submit(worker.call, self._sent, task, vectorized)

    def close(self) -> None:
        if self.pool is not self.given:
            self.pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def workers_of(executor: Any) -> Iterator[Workers | None]:
    if executor is None:
        yield None
    else:
        with contextlib.closing(Workers(executor)) as workers:
            yield workers


class BlackBoxRunner:
    """Evaluates a likelihood in plain Python. The answers do not depend on the workers."""

    def __init__(self, likelihood: PythonLikelihood, workers: Workers | None) -> None:
        (self.function, self.vectorized), self.workers = likelihood, workers
        self._seconds_each = max(_TASK_SECONDS)
        if workers is not None:
            workers.serve(self.function)

    def __call__(self, points: Task) -> worker.Answer:
        n = len(next(iter(points.values())))
        tasks = [
            {name: column[rows] for name, column in points.items()} for rows in self._pieces(n)
        ]
        if not tasks:
            return np.empty(0), None
        answers, seconds = zip(*self._run(tasks), strict=True)
        self._seconds_each = max(sum(seconds) / n, 1e-9)
        first_traceback = next((text for _, text in answers if text), None)
        return np.concatenate([part for part, _ in answers]), first_traceback

    def _pieces(self, n: int) -> Iterator[slice]:
        """Tasks shrink towards the end of a batch, so that the workers finish together."""
        least, most = (max(1, int(s / self._seconds_each)) for s in _TASK_SECONDS)
        start = 0
        while start < n:
            size = _VECTOR_SIZE if self.vectorized else min(max((n - start) // 8, least), most)
            yield slice(start, start := start + size)

    def _run(self, tasks: list[Task]) -> list[worker.Timed]:
        """A lost worker says nothing about its points, so they are never given zero weight."""
        if self.workers is None:
            return [worker.call(self.function, task, self.vectorized) for task in tasks]
        done, tries = dict[int, worker.Timed](), _TRIES
        while True:
            before = len(done)
            if (error := self._try(self.workers, tasks, done)) is None:
                return [done[i] for i in range(len(tasks))]
            tries = tries - 1 if len(done) == before else _TRIES
            if not tries or (isinstance(error, BrokenExecutor) and not self.workers.renew()):
                raise RuntimeError(
                    f"The executor keeps losing a task ({error!r}). If the function can crash its "
                    "process, guard it. Then call sample() again; with checkpoint= the run "
                    "resumes where it stopped."
                ) from error

    def _try(
        self, workers: Workers, tasks: list[Task], done: dict[int, Any]
    ) -> BaseException | None:
        """Run the tasks not yet `done`. Returns the gravest error that lost one."""
        futures, lost = {}, list[BaseException]()
        try:
            try:
                for i, task in enumerate(tasks):
                    if i not in done:
                        futures[i] = workers.submit(task, self.vectorized)
            except BrokenExecutor as error:
                lost.append(error)
            for i, future in futures.items():
                try:
                    done[i] = future.result()
                except worker.WrongReturn:
                    raise
                except (Exception, CancelledError) as error:
                    lost.append(error)
        except BaseException:
            for future in futures.values():
                future.cancel()
            raise
        return max(lost, key=lambda error: isinstance(error, BrokenExecutor), default=None)


def _pickled(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"The model's function cannot be sent to a worker ({error}). Open files, locks and "
            "connections inside the function, or use a ThreadPoolExecutor."
        ) from error
