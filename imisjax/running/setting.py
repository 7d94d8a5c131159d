"""What every long job sets up around itself."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np
from threadpoolctl import threadpool_limits

from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import Workers, workers_of
from imisjax.models.base import AbstractModel, require_count
from imisjax.running.progress import ProgressLine, progress_line


def budget_of(max_evaluations: int | None, max_seconds: float | None) -> Budget:
    if max_evaluations is not None:
        require_count(max_evaluations=max_evaluations)
    if max_seconds is not None and not max_seconds > 0:
        raise ValueError(f"max_seconds must be positive, not {max_seconds}.")
    return Budget(max_evaluations, max_seconds)


@contextlib.contextmanager
def setting(
    model: AbstractModel, job: str, progress: bool | None, executor: Executor | None
) -> Iterator[tuple[ProgressLine, Workers | None]]:
    with contextlib.ExitStack() as stack:
        line = stack.enter_context(progress_line(job, progress))
        workers = stack.enter_context(workers_of(executor))
        if not model.python_likelihood:
            # Our matrices are small, and idle BLAS threads spin on the cores that JAX needs.
            stack.enter_context(threadpool_limits(1, "blas"))
            stack.enter_context(np.errstate(all="ignore"))  # Far out, overflow is routine.
        yield line, workers
