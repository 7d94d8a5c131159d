"""Who runs a step's independent jobs: threads here, local processes, or the user's executor.

A job is a pure function of a target, and gets its calls in advance. So its answer is the same
wherever it runs, and one that is lost with its worker is simply run again.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import cloudpickle
import jax
import numpy as np
from threadpoolctl import threadpool_limits

from imisjax.evaluation import devices, worker
from imisjax.evaluation.budget import Allowance, Budget, Spending
from imisjax.evaluation.executors import Workers
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.models.base import AbstractModel
from imisjax.models.priors.centring import Centring
from imisjax.numerics import threads
from imisjax.tuning import Tuning

Outcome = TypeVar("Outcome")
Job = Callable[[Target], Outcome]

_SECONDS_TO_START = 6.0, 30.0
"""The least and the most that a process is taken to need, to import, build and compile."""
_PROBES = 64


class Crew:
    """`workers` are the user's. A plain Python model's calls go to them batch by batch instead."""

    def __init__(self, workers: Workers | None = None) -> None:
        self._workers = workers
        self._own_pool: Any = None
        self._seconds_lost = 0.0
        """By threads that wait for each other. Processes start once that would have paid."""
        self._seconds_to_start = np.inf
        self._stays_here = workers is not None and isinstance(workers.given, ThreadPoolExecutor)

    def map(self, target: Target, jobs: Sequence[Job[Outcome]]) -> list[Outcome]:
        allowance = target.budget.allowance(len(jobs))
        done = self._elsewhere(target, jobs, allowance) or self._here(target, jobs, allowance)
        for _, spending in done:
            target.budget.add(spending)
        return [outcome for outcome, _ in done]

    def close(self) -> None:
        if self._own_pool is not None and self._workers is not None:
            self._workers.close()
            self._own_pool.shutdown(kill_workers=True)

    def _here(self, target: Target, jobs: Sequence[Job[Any]], allowance: Allowance) -> list[Any]:
        began = time.monotonic()
        used = time.process_time()
        if target.model.python_likelihood:  # The user's code may not be safe on threads.
            return [_within(target, job, allowance) for job in jobs]
        done = devices.side_by_side([partial(_within, target, job, allowance) for job in jobs])
        busy = (time.process_time() - used) / min(len(jobs), threads.cores())
        # The run has had to compile as much, by the end of its first jobs.
        least, most = _SECONDS_TO_START
        so_far = min(least + target.budget.seconds, most)
        self._seconds_to_start = min(self._seconds_to_start, so_far)
        # Handing the GIL back and forth takes about as long again as the waits for it.
        self._seconds_lost += 2 * (time.monotonic() - began - busy)
        return done

    def _elsewhere(
        self, target: Target, jobs: Sequence[Job[Any]], allowance: Allowance
    ) -> list[Any] | None:
        if self._stays_here or target.model.python_likelihood:
            return None
        if self._workers is None and self._processes_would_pay(len(jobs), allowance):
            self._start_processes(min(len(jobs), threads.cores()))
        if self._workers is None:
            return None
        try:
            site = target.once("site", partial(self._site_of, target))
            tasks = [
                (site, cloudpickle.dumps((_Variant.of(target), job, allowance))) for job in jobs
            ]
            answers = self._workers.run(worker.call_host, lambda: tasks)
        except Exception as error:  # If the fault is the job's own, it is raised again here.
            self._stays_here = True
            warnings.warn(f"The islands stay in this process: {error}", stacklevel=2)
            return None
        return [answer for answer, _ in answers]

    def _processes_would_pay(self, n_jobs: int, allowance: Allowance) -> bool:
        """Not beside an accelerator, since each process would claim most of its memory."""
        place = devices.default_place()
        is_plain_cpu = not place.is_accelerator and len(place.devices) == 1
        is_long = min(self._seconds_lost, allowance.seconds) > self._seconds_to_start
        return is_plain_cpu and is_long and min(n_jobs, threads.cores()) > 1

    def _start_processes(self, n: int) -> None:
        import loky

        self._own_pool = loky.ProcessPoolExecutor(n)
        self._workers = Workers(self._own_pool, cores_each=threads.cores() // n)

    def _site_of(self, target: Target) -> bytes:
        assert self._workers is not None
        self._workers.serve(None)
        x = target.prior_sample[:_PROBES]
        site = _Site(
            target.model.recipe,
            target.model.settings(),
            target.model.prior.centrings,
            jax.config.values["jax_enable_x64"],
            self._workers.cores_each,
            (x, _fingerprint(Target(target.model), x)),
        )
        return cloudpickle.dumps(site)


def _within(target: Target, job: Job[Outcome], allowance: Allowance) -> tuple[Outcome, Spending]:
    budget = Budget.of(allowance)
    with budget.up_to(allowance.share):
        return job(replace(target, budget=budget)), budget.spending()


@dataclass(frozen=True)
class _Variant:
    """How a target differs from its model's plain one."""

    noisy: bool
    uses_derivatives: bool
    focus: Points | None
    tuning: Tuning

    @classmethod
    def of(cls, target: Target) -> "_Variant":
        return cls(target.noisy, target.uses_derivatives, target.focus, target.tuning)

    def applied_to(self, target: Target) -> Target:
        target = replace(
            target, noisy=self.noisy, uses_derivatives=self.uses_derivatives, tuning=self.tuning
        )
        return target if self.focus is None else target.focused(self.focus)


@dataclass(frozen=True)
class _Site:
    """Traces cannot be pickled, so a worker builds the model again, and keeps it between jobs."""

    recipe: Callable[[], AbstractModel]
    settings: dict[str, Any]
    centrings: tuple[Centring, ...]
    x64: bool
    n_cores: int
    probes: tuple[Points, Vector]

    def __call__(self, task: bytes) -> tuple[Any, Spending]:
        with (
            jax.enable_x64(self.x64),
            threadpool_limits(1, "blas"),
            threads.using(self.n_cores),
            np.errstate(all="ignore"),
        ):
            variant, job, allowance = cloudpickle.loads(task)
            target = variant.applied_to(self._target)
            return _within(target, job, allowance)

    @cached_property
    def _target(self) -> Target:
        with warnings.catch_warnings(action="ignore"):  # The user has seen them.
            target = Target(self.recipe().tuned_as(self.settings)).recentred(self.centrings)
            x, expected = self.probes
            found = _fingerprint(target, x)
        if not np.allclose(found, expected, 1e-6, 1e-6, equal_nan=True):
            raise worker.WrongReturn("built again from its arguments, the model gives other values")
        return target


def _fingerprint(target: Target, x: Points) -> Vector:
    values, log_prior, _ = target.constrain(x)
    return log_prior + target.likelihood.fingerprint(values)
