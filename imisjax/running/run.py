"""The one loop that runs every method, and owns progress, budgets and checkpoints."""

import contextlib
import dataclasses
import os
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import workers_of
from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.target import Target
from imisjax.methods.auto import Auto
from imisjax.methods.base import DONE, Context, Method
from imisjax.models.base import AbstractModel, require_count
from imisjax.results import weights
from imisjax.results.result import Result
from imisjax.running.assembly import assemble
from imisjax.running.checkpoint import Checkpoint
from imisjax.running.progress import Show, progress_line
from imisjax.running.schema import Probe, Snapshot

_interrupted: Result | None = None


def sample(
    model: AbstractModel,
    method: Method = Auto(),  # noqa: B008 - methods are immutable
    *,
    n_draws: int = 4000,
    seed: int = 0,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw from a model's posterior, and estimate its modes and evidence.

    Args:
        model: A `Model`, `ODEModel`, `SimulatorModel` or `BlackBoxModel`.
        method: `Auto()`, or one of the paper's: `Resampling`, `IMIS`, `Opt`, `ShOpt`.
        n_draws: Equally weighted draws to return. `Auto` aims at this effective sample size.
        seed: The same seed gives the same draws.
        max_evaluations: End with the best result so far after this many likelihood calls.
        max_seconds: The same, after this time. Compiling counts, and is not cut short.
        checkpoint: A file that keeps the run's state. The same call resumes from it.
        executor: Where a `BlackBoxModel` runs: any `concurrent.futures.Executor`.
        progress: Whether to show progress. By default, on a terminal and in a notebook.
    """
    require_model(model)
    settings = _settings(model, method, n_draws, seed)
    if max_evaluations is not None:
        require_count(max_evaluations=max_evaluations)
    if max_seconds is not None and not max_seconds > 0:
        raise ValueError(f"max_seconds must be positive, not {max_seconds}.")
    store = None if checkpoint is None else Checkpoint(checkpoint, settings)
    resumed = store.read() if store else None

    with contextlib.ExitStack() as stack:
        show = stack.enter_context(progress_line(settings["method"], progress))
        safe = stack.enter_context(workers_of(executor))
        if not model.python_likelihood:
            # Our matrices are small, and idle BLAS threads spin on the cores that JAX needs.
            stack.enter_context(threadpool_limits(1, "blas"))
        target = Target(model, Budget(max_evaluations, max_seconds), safe)
        method.prepare(target)
        run = _Run(target, method, settings, store)
        if resumed:
            run.resume(resumed)
        return run.to_the_end(show)


def interrupted() -> Result | None:
    """The result so far of the last run that Ctrl-C stopped, or None."""
    return _interrupted


class _Run:
    def __init__(
        self, target: Target, method: Method, settings: dict[str, Any], store: Checkpoint | None
    ) -> None:
        self.target, self.method, self.settings = target, method, settings
        self.store = store
        self.latest: Snapshot | None = None
        self.resumable: Snapshot | None = None
        """The latest snapshot that no limit has bent, from which a longer run can go on."""

    def to_the_end(self, show: Show) -> Result:
        global _interrupted
        budget = self.target.budget
        try:
            while self.latest is None or (self.latest.state.stage != DONE and budget.left()):
                self.latest = self._advance(self.latest)
                show(self.latest.state.stage, self.latest.history[-1])
                if not budget.refused:
                    self.resumable = self.latest
                    self._save(when_due=True)
            cut_short = budget.refused or self.latest.state.stage != DONE
            return self._result(self._limit_reached() if cut_short else None)
        except KeyboardInterrupt as interrupt:
            _interrupted = None
            if self.latest is not None:
                with budget.up_to(0), contextlib.suppress(ValueError):
                    _interrupted = self._result("The run was interrupted. Run it to the end.")
                    interrupt.add_note("imisjax.interrupted() returns the result so far.")
            raise
        finally:
            self._save(when_due=False)

    def resume(self, snapshot: Snapshot) -> None:
        assert self.store is not None
        then = snapshot.probe
        log_prior, log_likelihood = self._values_at(then.x)
        if not np.allclose(log_prior, then.log_prior, rtol=1e-9, atol=1e-9):
            raise self.store.refusal("is from a model with another prior")
        if not np.allclose(log_likelihood, then.log_likelihood, 1e-9, 1e-9 + 20 * then.noise):
            raise self.store.refusal("is from another model or other data: the likelihood differs")
        self.target.noisy |= then.noise > 0
        self.target.check_gradients(then.x)
        self.target.budget.spent, self.target.n_failed = snapshot.n_evaluations, snapshot.n_failed
        self.target.likelihood.first_traceback = snapshot.first_traceback
        self.latest = self.resumable = snapshot

    def _context(self, step: int) -> Context:
        rng = np.random.default_rng([self.settings["seed"], step])
        return Context(self.target, self.settings["n_draws"], rng)

    def _advance(self, last: Snapshot | None) -> Snapshot:
        target, history = self.target, last.history if last else ()
        context = self._context(len(history))
        state = self.method.step(context, last.state) if last else self.method.start(context)
        particles, n_components = self.method.progress(state)
        probe = last.probe if last else self._probe(particles.x, particles.log_posterior)
        log_weights = particles.log_weights
        row = {
            "iteration": len(history),
            "stage": last.state.stage if last else "initial",
            "n_evaluations": target.budget.spent,
            "n_particles": len(particles),
            "n_components": n_components,
            "ess": weights.effective_sample_size(log_weights),
            "expected_unique": weights.expected_unique(log_weights, context.n_draws),
            "max_weight": float(weights.normalise(log_weights).max()),
            "log_evidence": weights.log_evidence(log_weights)[0],
        }
        counts = target.budget.spent, target.n_failed, target.likelihood.first_traceback
        return Snapshot(state, probe, (*history, row), *counts)

    def _probe(self, x: np.ndarray, log_posterior: np.ndarray) -> Probe:
        """Note the best few prior draws, and learn from them if the model is noisy or smooth."""
        best = np.argsort(-log_posterior, kind="stable")[:4]
        x, target = x[best], self.target
        if not target.model.python_likelihood:
            target.check_gradients(x)
            x = x if self.store else x[:0]
            return Probe(x, *self._values_at(x), 0.0)
        again = target.assess(x)
        known = np.isfinite(again.log_posterior) & np.isfinite(log_posterior[best])
        noise = abs(again.log_posterior[known] - log_posterior[best][known]).max(initial=0)
        target.noisy |= noise > 1e-6
        return Probe(x, again.log_prior, again.log_likelihood, float(noise * target.noisy))

    def _values_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, log_prior, _ = self.target.constrain(x)
        return log_prior, self.target.likelihood(values, np.zeros((len(x), 2)))[0]

    def _save(self, when_due: bool) -> None:
        if self.store and self.resumable and jax.process_index() == 0:
            (self.store.write_if_due if when_due else self.store.write)(self.resumable)

    def _limit_reached(self) -> str:
        budget = self.target.budget
        limits = {"max_evaluations": budget.max_evaluations, "max_seconds": budget.max_seconds}
        named = " or ".join(f"{name}={limit}" for name, limit in limits.items() if limit)
        return f"The run was cut short by {named}. This is its best result so far: raise the limit."

    def _result(self, cut_short: str | None) -> Result:
        assert self.latest is not None
        context = self._context(len(self.latest.history))
        outcome = self.method.conclude(context, self.latest.state)
        if cut_short:
            outcome = dataclasses.replace(outcome, doubts=[cut_short, *outcome.doubts])
        return assemble(context, outcome, self.settings, list(self.latest.history))


def _settings(model: AbstractModel, method: Any, n_draws: int, seed: int) -> dict[str, Any]:
    """What a result records of the call, and what a checkpoint must match."""
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be one of Auto(), Resampling(), IMIS(), Opt() or ShOpt(), not {method!r}."
        )
    require_count(n_draws=n_draws)
    require_count(0, seed=seed)
    own = {name: _plain(value) for name, value in vars(method).items()}
    parameters = [[p.name, list(p.shape)] for p in model.prior.layout.parameters]
    call = {"n_draws": int(n_draws), "seed": int(seed), "model parameters": parameters}
    return {"method": type(method).__name__} | own | call


def _plain(setting: Any) -> Any:
    if isinstance(setting, tuple):
        return [repr(s) if dataclasses.is_dataclass(s) else s.name for s in setting]
    return None if setting is None else int(setting)
