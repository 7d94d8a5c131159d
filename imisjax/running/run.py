"""The one loop that runs every method, and owns progress, budgets and checkpoints."""

import contextlib
import dataclasses
import numbers
import os
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from imisjax.diagnostics.solver import MOST_REFINEMENTS, solver_error, was_refined
from imisjax.diagnostics.warnings import NotConvergedWarning
from imisjax.evaluation.crew import Crew
from imisjax.evaluation.derived import derive
from imisjax.evaluation.likelihood import require_model, takes_batches
from imisjax.evaluation.target import Target
from imisjax.methods.auto import Auto
from imisjax.methods.base import DONE, Context, Method
from imisjax.models.base import AbstractModel, require_count
from imisjax.numerics import weights
from imisjax.results.fit import Fit
from imisjax.results.result import Result
from imisjax.running import interruption, probes
from imisjax.running.assembly import assemble, parameters_of
from imisjax.running.checkpoint import Checkpoint
from imisjax.running.progress import ProgressLine
from imisjax.running.schema import Snapshot
from imisjax.running.setting import budget_of, setting
from imisjax.search.earlier import Start, start_from

_NOTHING_KEPT = (
    "The checkpoint keeps none of this call's work, since the limit cut its first step short. The "
    "same call would only repeat that, so raise the limit."
)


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
    start: Result | Fit | None = None,
) -> Result:
    """Draw from a model's posterior, and estimate its modes and evidence.

    A run that has not converged also raises a `NotConvergedWarning`.

    Args:
        model: Any model.
        method: `Auto()`, or one of the paper's: `Resampling`, `IMIS`, `Opt`, `ShOpt`.
        n_draws: Equally weighted draws to return. `Auto` aims at this effective sample size.
        seed: The same seed gives the same draws.
        max_evaluations: End with the best result so far after this many likelihood calls.
        max_seconds: The same, after this time. Compiling counts, and is not cut short.
        checkpoint: A file that keeps the run's state. The same call resumes from it.
        executor: Where `Auto`'s islands run, or a plain Python model's calls: any
            `concurrent.futures.Executor`, or a Dask client.
        progress: Whether to show progress. By default, on a terminal and in a notebook.
        start: An earlier fit of the same parameters, to other data or with another prior. `Auto`
            begins from its modes and shape, and still searches. A `Fit` gives its best ends.
    """
    interruption.forget()
    require_model(model)
    settings = _settings(model, method, n_draws, seed)
    budget = budget_of(max_evaluations, max_seconds)
    if start is not None and not isinstance(method, Auto):
        raise ValueError(
            "The paper's methods always start from the prior. Leave start out, or use Auto."
        )
    store = None if checkpoint is None else Checkpoint(checkpoint, model, settings)

    with setting(model, settings["method"], progress, executor) as (line, workers):
        # Islands can go to any executor. Batches can only for some models, and otherwise say so.
        sends_batches = workers is None or not method.has_islands or takes_batches(model)
        target = Target(model, budget, workers if sends_batches else None, tuning=method.tuning)
        resumed = store.read(target) if store else None
        method = method.for_model(model, resumed and resumed.state)
        method.prepare(target)
        if model.derived:  # Fail now, and not after the run.
            derive(model, target.constrain(target.centre[None])[0])
        if resumed:
            target = target.recentred(resumed.centrings)
        else:
            target = method.centred(target, np.random.default_rng([seed, 0, 1]))
        earlier = None if start is None else start_from(target, start)
        with contextlib.closing(Crew(workers)) as crew:
            run = _Run(target, method, settings, store, earlier, crew)
            if resumed:
                run.resume(resumed)
            result = run.to_the_end(line)
    if not result.converged:
        warnings.warn(f"The run has not converged. {result.warnings[0]}", NotConvergedWarning, 2)
    return result


class _Run:
    def __init__(
        self,
        target: Target,
        method: Method,
        settings: dict[str, Any],
        store: Checkpoint | None,
        start: Start | None,
        crew: Crew,
    ) -> None:
        self.crew = crew
        self.target = target
        self.method = method
        self.settings = settings
        self.store = store
        self.start = start
        self.refinements = 0
        self._unrefined = target
        self._was_cut = False
        self._has_advanced = False
        """Whether this call has made a whole step, beyond its first look at the prior."""
        self._shortfall = np.nan
        self.latest: Snapshot | None = None
        self.resumable: Snapshot | None = None
        """The latest snapshot that no limit has bent, from which a longer run can go on."""

    def to_the_end(self, line: ProgressLine) -> Result:
        try:
            with interruption.keeping(self._result_so_far):
                self._finish(line, afresh=self.latest is None)
                while (error := self._solver_error()) and self._refine():
                    self._finish(line, afresh=True)
                assert self.latest is not None
                doubts = [error] if error else []
                if self.latest.state.stage != DONE or self._was_cut:
                    doubts.insert(0, self._limit_reached())
                return self._result(doubts)
        finally:
            if self.store and self.resumable:
                self.store.write(self.resumable)

    def resume(self, snapshot: Snapshot) -> None:
        assert self.store is not None
        probe = snapshot.probe
        state = snapshot.state
        if reason := probes.mismatch(self.target, probe):
            raise self.store.refusal(reason)
        self.latest = snapshot
        for _ in range(snapshot.refinements):
            self._refine()
        for draws in self.method.evaluated(state):
            if reason := probes.mismatch_of_draws(self.target, draws, probe.noise):
                raise self.store.refusal(reason)
        self.target = self._as_probed(probe)
        snapshot.restore_counts(self.target)
        self.resumable = snapshot

    def _as_probed(self, probe: probes.Probe) -> Target:
        """The target as the best prior draws show it to be: noisy, or not smooth."""
        target = dataclasses.replace(self.target, noisy=self.target.noisy or probe.noise > 0)
        return target.with_checked_derivatives(probe.x[: probes.POINTS])

    def _result_so_far(self) -> Result | None:
        if self.latest is None:
            return None
        with self.target.budget.up_to(0):
            return self._result(["The run was interrupted. Run it to the end."])

    def _finish(self, line: ProgressLine, afresh: bool) -> None:
        budget = self.target.budget
        while afresh or (self.latest and self.latest.state.stage != DONE and budget.left()):
            self.latest = self._advance(self.latest, afresh)
            self._has_advanced |= not (afresh or budget.refused)
            afresh = False
            line.show(self.latest.state.stage, self.latest.history[-1], self._shortfall)
            if not budget.refused:
                self.resumable = self.latest
                if self.store:
                    self.store.write_if_due(self.latest)
        self._was_cut = budget.exhausted

    def _solver_error(self) -> str | None:
        assert self.latest is not None
        if self.latest.state.stage != DONE:
            return None
        particles = self.method.progress(self.latest.state).particles
        context = self._context(len(self.latest.history), self.latest.state)
        return solver_error(context.target, particles, context.rng)

    def _refine(self) -> bool:
        """Go over to a more exact solver, if there is one and a limit leaves room to use it."""
        old = self.target
        budget = self.target.budget
        replaying = self.latest is not None and self.refinements < self.latest.refinements
        finer = old.model.refined() if self.refinements < MOST_REFINEMENTS else None
        if finer is None or not (replaying or budget.begin_again()):
            return False
        self.target = Target(finer, budget, old.workers, tuning=old.tuning)
        self.refinements += 1
        return True

    def _context(self, step: int, state: Any = None) -> Context:
        rng = np.random.default_rng([self.settings["seed"], step])
        target = self.target if state is None else self.method.aim(self.target, state)
        return Context(target, self.settings["n_draws"], rng, self.start, self.crew)

    def _advance(self, last: Snapshot | None, afresh: bool) -> Snapshot:
        target = self.target
        history = last.history if last else ()
        before = None if afresh else last
        context = self._context(len(history), before and before.state)
        state = self.method.step(context, before.state) if before else self.method.start(context)
        estimate = self.method.progress(state)
        if last is None:
            probe = probes.first(target, estimate.particles, will_be_stored=bool(self.store))
            self.target = self._as_probed(probe)
        elif self.store and target.model.random_likelihood and state.stage != last.state.stage:
            # Its draws' values cannot be made again, so some are stored that can.
            probe = last.probe.joined(self._unrefined, probes.best_of(estimate.particles).x)
        else:
            probe = last.probe
        log_weights = estimate.particles.log_weights
        self._shortfall = estimate.shortfall
        row = {
            "iteration": len(history),
            "stage": before.state.stage if before else "initial",
            "n_evaluations": target.budget.spent,
            "n_particles": len(log_weights),
            "n_components": estimate.n_components,
            "ess": estimate.ess,
            "expected_unique": weights.expected_unique(log_weights, context.n_draws),
            "max_weight": float(weights.normalise(log_weights).max()),
            "log_evidence": weights.log_evidence(log_weights)[0],
        }
        row |= self.method.report(before and before.state, state)
        return Snapshot.of(target, state, probe, (*history, row), self.refinements)

    def _limit_reached(self) -> str:
        budget = self.target.budget
        limits = {"max_evaluations": budget.max_evaluations, "max_seconds": budget.max_seconds}
        named = " or ".join(f"{name}={limit}" for name, limit in limits.items() if limit)
        return f"The run was cut short by {named}. This is its best result so far: raise the limit."

    def _result(self, doubts: list[str]) -> Result:
        assert self.latest is not None
        context = self._context(len(self.latest.history), self.latest.state)
        outcome = self.method.conclude(context, self.latest.state)
        remarks = outcome.remarks
        if self.refinements:
            remarks = [*remarks, was_refined(self.target.model)]
        is_no_further = self.resumable is None or (self._was_cut and not self._has_advanced)
        if self.store and is_no_further:
            remarks = [*remarks, _NOTHING_KEPT]
        outcome = dataclasses.replace(outcome, remarks=remarks)
        return assemble(context, outcome, self.settings, list(self.latest.history), doubts)


def _settings(model: AbstractModel, method: Any, n_draws: int, seed: int) -> dict[str, Any]:
    """What a result records of the call, and what a checkpoint must match."""
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be one of Auto(), Resampling(), IMIS(), Opt() or ShOpt(), not {method!r}."
        )
    require_count(n_draws=n_draws)
    require_count(0, seed=seed)
    own = {name: _plain(value) for name, value in vars(method).items()}
    call = {"n_draws": int(n_draws), "seed": int(seed)}
    return {"method": type(method).__name__} | own | call | parameters_of(model)


def _plain(setting: Any) -> Any:
    if isinstance(setting, tuple):
        return [repr(s) if dataclasses.is_dataclass(s) else s.name for s in setting]
    if setting is None:
        return None
    return int(setting) if isinstance(setting, numbers.Integral) else float(setting)
