"""Pools of threads, for work that frees the GIL."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any

_own = threading.local()


@functools.cache
def cores() -> int:
    """Those that this process may use: its affinity, or a container's quota if that is less."""
    from loky import cpu_count

    return cpu_count()


def share_of_cores() -> int:
    """Those that this thread may keep busy."""
    return getattr(_own, "share", cores)()


@contextlib.contextmanager
def using(n_cores: int) -> Iterator[None]:
    """Keep this thread to so many cores, as a worker among others should."""
    before = getattr(_own, "share", cores)
    _own.share = lambda: n_cores
    try:
        yield
    finally:
        _own.share = before


def together(jobs: list[Callable[[], Any]], n_threads: int | None = None) -> list[Any]:
    """Each job's result. They run at once, and those still running share this thread's cores.

    If one raises, or Ctrl-C is pressed, the others are stopped at their next `check_stop`.
    """
    stop = threading.Event()
    shared = share_of_cores()
    ended = list[object]()

    def run(job: Callable[[], Any]) -> Any:
        _own.share = lambda: max(shared // (len(jobs) - len(ended)), 1)
        _own.stop = stop
        found = job()
        ended.append(job)
        return found

    with ThreadPoolExecutor(n_threads or shared, thread_name_prefix="imisjax-job") as own_pool:
        futures = [own_pool.submit(run, job) for job in jobs]
        try:
            while True:
                done, waiting = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not waiting:
                    return [future.result() for future in futures]
                check_stop()
        finally:
            stop.set()


def check_stop() -> None:
    if (stop := getattr(_own, "stop", None)) is not None and stop.is_set():
        raise CancelledError


@functools.cache
def pool(purpose: str) -> ThreadPoolExecutor:
    """One for each purpose, so that a thread never waits for work queued behind itself."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=f"imisjax-{purpose}")
