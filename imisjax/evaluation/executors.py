"""Spread a plain Python likelihood's calls, or an ODE's solves, over an executor."""

import contextlib
import functools
import multiprocessing.synchronize
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from typing import Any

import cloudpickle
import numpy as np

from imisjax.evaluation import scripts, worker
from imisjax.models.capabilities import PythonLikelihood
from imisjax.numerics.rows import concatenated

Task = dict[str, np.ndarray]
_TASK_SECONDS = 0.015, 0.2
"""Long enough to hide a task's overhead, and short enough to keep all workers busy."""
_VECTOR_SIZE = 256
_FEWEST_SOLVES = 16
"""In a task: enough to keep the lanes of a vector busy."""
_TRIES = 3
_SMALL_PICKLE = 2**16
"""Bytes up to which a function goes with every task, since that costs less than asking twice."""


class Workers:
    """A user's executor, or a process pool of the same size where theirs will not do.

    Theirs will not if it would fork, since a fork copies JAX's locks without the threads that
    hold them; if it has an initializer, which must share its globals with the likelihood, and so
    must travel in one pickle with it; or once it has lost a worker.
    """

    def __init__(self, given: Any, cores_each: int = 1) -> None:
        self.cores_each = cores_each
        if hasattr(given, "get_executor"):  # A Dask client.
            given = given.get_executor(pure=False)
        if not hasattr(given, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {given!r}.")
        self.given = self.pool = given
        self._key_of = functools.cache(worker.Key.of)
        self._last_sent = None
        self.is_pool = hasattr(given, "_processes") and hasattr(given, "_initializer")

    def serve(self, function: Callable[..., Any] | None) -> None:
        """Get ready to run a user's `function`, which tasks then name by `sent`."""
        self._function = function
        self.sent: Any = function
        if isinstance(self.given, ThreadPoolExecutor):
            return
        context = getattr(self.given, "_mp_context", None)
        forks = context is not None and context.get_start_method() == "fork"
        if self.is_pool and forks and any(map(_only_forks, self.given._initargs)):
            self.is_pool = False  # No other pool could share that with the user's process.
        if not (self.is_pool and (forks or self.given._initializer) and self.renew()):
            self.sent = _pickled(function if self.is_pool else (function, scripts.of_the_script()))

    def renew(self) -> bool:
        """Start a fresh pool, if the user's was a pool of processes."""
        if self.is_pool:
            import loky

            self.close()
            both = _pickled((self._function, self.given._initializer))
            arguments = (both, *self.given._initargs)
            self.sent = None
            size = self.given._max_workers
            self.pool = loky.ProcessPoolExecutor(
                size,
                initializer=worker.set_up,
                initargs=arguments,
                env=getattr(self.given, "_env", None),
            )
        return self.is_pool

    def run(self, call: Callable[..., Any], tasks: Callable[[], list[Any]]) -> list[Any]:
        """`call(*task)` for each of `tasks()`, which is asked again if the pool was renewed.

        A lost worker says nothing about its points, so they are never given zero weight.
        """
        done = dict[int, Any]()
        tries = _TRIES
        n_first = getattr(self.given, "_max_workers", 2)
        is_new = (function := tasks()[0][0]) is not self._last_sent
        self._last_sent = function
        n_carriers = n_first * is_new
        while True:
            before = len(done)
            listed = tasks()
            if (error := self._try(call, listed, done, n_carriers)) is None:
                if len(done) == len(listed):
                    return [done[i] for i in range(len(done))]
                # Some worker lacks the function. Send it with ever more tasks, until all have it.
                n_carriers = 2 * n_carriers or n_first
                continue
            tries = tries - 1 if len(done) == before else _TRIES
            if not tries or (isinstance(error, BrokenExecutor) and not self.renew()):
                raise RuntimeError(
                    f"The executor keeps losing a task ({error!r}). If the function can crash its "
                    "process, guard it. Then call sample() again; with checkpoint= the run "
                    "resumes where it stopped."
                ) from error

    def _try(
        self, call: Callable[..., Any], tasks: list[Any], done: dict[int, Any], n_carriers: int
    ) -> BaseException | None:
        """Run the tasks not yet `done`. Returns the gravest error that lost one."""
        futures = dict[int, Any]()
        lost = list[BaseException]()
        try:
            try:
                for i, (function, *rest) in enumerate(tasks):
                    if i not in done:
                        is_large = isinstance(function, bytes) and len(function) > _SMALL_PICKLE
                        if is_large and len(futures) >= n_carriers:
                            function = self._key_of(function)
                        futures[i] = self.pool.submit(call, function, *rest)
            except BrokenExecutor as error:
                lost.append(error)
            for i, future in futures.items():
                try:
                    if (answer := future.result()) is not None:
                        done[i] = answer
                except worker.WrongReturn:
                    raise
                except (Exception, CancelledError) as error:
                    lost.append(error)
        except BaseException:
            for future in futures.values():
                future.cancel()
            raise
        return max(lost, key=lambda error: isinstance(error, BrokenExecutor), default=None)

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
        self.function = likelihood.function()
        self.vectorized = likelihood.vectorized
        self.workers = workers
        self._seconds_each = max(_TASK_SECONDS)
        if workers is not None:
            workers.serve(self.function)

    def __call__(self, points: Task) -> worker.Answer:
        n = len(next(iter(points.values())))
        if not n:
            return np.empty(0), None
        pieces = (
            _pieces(n, np.inf, _VECTOR_SIZE) if self.vectorized else _pieces(n, self._seconds_each)
        )
        tasks = [{name: column[rows] for name, column in points.items()} for rows in pieces]
        if (workers := self.workers) is None:
            done: list[Any] = [worker.call(self.function, task, self.vectorized) for task in tasks]
        else:
            done = workers.run(
                worker.call, lambda: [(workers.sent, t, self.vectorized) for t in tasks]
            )
        answers, seconds = zip(*done, strict=True)
        self._seconds_each = sum(seconds) / n
        first_traceback = functools.reduce(worker.graver, (text for _, text in answers))
        return np.concatenate([part for part, _ in answers]), first_traceback


class HostRunner:
    """Runs a program's host part: on the workers, if a batch is long enough to repay the trip."""

    def __init__(self, host: Callable[..., Any], workers: Workers | None) -> None:
        self.host = host
        self.workers = workers
        self._payloads: dict[int | None, bytes] = {}
        self._seconds_each = min(_TASK_SECONDS)
        if workers is not None:
            workers.serve(None)

    def __call__(self, values: np.ndarray, step_limit: int | None) -> Any:
        pieces = (
            list(_pieces(len(values), self._seconds_each, _FEWEST_SOLVES)) if self.workers else []
        )
        if self.workers is None or len(pieces) < 2:
            return self.host(step_limit)(values)
        if step_limit not in self._payloads:
            self._payloads[step_limit] = _pickled(self.host(step_limit, to_send=True))
        tasks = [(self._payloads[step_limit], values[rows]) for rows in pieces]
        answers, seconds = zip(*self.workers.run(worker.call_host, lambda: tasks), strict=True)
        # The median, since a worker's first task also compiles.
        self._seconds_each = float(np.median(np.divide(seconds, [len(t[1]) for t in tasks])))
        return concatenated(answers)


def _pieces(n: int, seconds_each: float, fewest: int = 1) -> Iterator[slice]:
    """Tasks shrink towards the end of a batch, so that the workers finish together."""
    least, most = (max(fewest, int(s / max(seconds_each, 1e-9))) for s in _TASK_SECONDS)
    start = 0
    while start < n:
        yield slice(start, start := start + min(max((n - start) // 8, least), most))


def _only_forks(shared: Any) -> bool:
    """Whether it is, or holds, a lock that was made to be inherited by a fork."""
    parts = [shared, *getattr(shared, "__dict__", {}).values()]
    locks = (part for part in parts if isinstance(part, multiprocessing.synchronize.SemLock))
    return any(lock._semlock.name is None for lock in locks)  # type: ignore[attr-defined]


def _pickled(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"The model's function cannot be sent to a worker ({error}). Open files, locks and "
            "connections inside the function, or use a ThreadPoolExecutor."
        ) from error
