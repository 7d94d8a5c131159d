"""The best fit."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from imisjax.climbing.curvature import negative_hessians
from imisjax.diagnostics.errors import noise_of_height, standard_errors
from imisjax.diagnostics.failures import slip_in
from imisjax.diagnostics.solver import MOST_REFINEMENTS, was_refined
from imisjax.diagnostics.warnings import NotConvergedWarning
from imisjax.evaluation.blocks import run
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.crew import Crew
from imisjax.evaluation.derived import derive
from imisjax.evaluation.likelihood import Likelihood, require_model, takes_batches
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.results.fit import Fit
from imisjax.results.result import Result
from imisjax.running import assembly, interruption, probes
from imisjax.running.checkpoint import Checkpoint
from imisjax.running.progress import ProgressLine
from imisjax.running.schema import Snapshot
from imisjax.running.setting import budget_of, setting
from imisjax.search import best_fit
from imisjax.search.best_fit import Course, Race, same_value
from imisjax.search.earlier import start_from
from imisjax.search.objective import Objective
from imisjax.search.table import Climbs
from imisjax.tables.tabulation import flat_columns

_AT_A_WALL = 2.8
"""A normal score, beyond which a parameter is within 0.3% of its interval's end."""
_VETTED = 32
"""The best ends, which are solved again more exactly."""


def optimize(
    model: AbstractModel,
    *,
    objective: str = "likelihood",
    n_starts: int | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    max_evaluations: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_observations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    n_islands: int = 2,
    start: Mapping[str, Any] | Fit | Result | None = None,
) -> Fit:
    """Find the best fit within the prior's support, by climbs from many starts.

    A doubtful fit, as when only one start reached it, also raises a `NotConvergedWarning`.

    Args:
        model: Any model. A PEtab problem's starts follow its initialization priors.
        objective: `"likelihood"`, or `"posterior"` for the highest prior density times likelihood
            on the parameters' own scale.
        n_starts: How many climbs to make. By default it goes on until several independent starts
            agree on the best value, and many more have found nothing better.
        max_seconds: End with the best fit so far after this time.
        seed: The same seed gives the same fit.
        max_evaluations: End after this many likelihood calls.
        executor: As for `sample`.
        progress: As for `sample`.
        n_observations: For BIC, if the model is a bare likelihood that does not show its data.
        checkpoint: A file that keeps the search's state. The same call resumes from it.
        n_islands: Independent searches, which go to this machine's cores or to `executor`.
        start: Initial estimates by name, or an earlier fit. It is climbed from beside the other
            starts. A parameter that it leaves out starts at its prior's median.
    """
    interruption.forget()
    require_model(model)
    require_count(0, seed=seed)
    require_count(2, n_islands=n_islands)
    counts = {"n_starts": n_starts, "n_observations": n_observations}
    require_count(**{name: count for name, count in counts.items() if count is not None})
    budget = budget_of(max_evaluations, max_seconds)
    call = {"objective": objective, "n_starts": n_starts and int(n_starts), "seed": int(seed)}
    call["n_islands"] = int(n_islands)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, model, {"method": "optimize"} | call)
    with (
        setting(model, "optimize", progress, executor) as (line, workers),
        contextlib.closing(Crew(workers)) as crew,
    ):
        plain = Target(model, budget, workers if workers and takes_batches(model) else None)
        guesses = (
            np.empty((0, plain.dimension)) if start is None else start_from(plain, start).modes
        )
        search = _Search(Course(plain, objective, n_starts, n_islands, crew, guesses), call, store)
        if model.derived:  # Fail now, and not after the search.
            exact = search.goal.exact
            derive(model, exact.constrain(exact.centre[None]).values)
        with interruption.keeping(lambda: search.so_far(n_observations)):
            climbs, doubts = search.to_the_end(line)
            fit = search.fit(climbs, doubts, n_observations)
    if not fit.converged:
        warnings.warn(f"The fit has not converged. {fit.warnings[0]}", NotConvergedWarning, 2)
    return fit


class _Search:
    def __init__(self, course: Course, call: dict[str, Any], store: Checkpoint | None) -> None:
        self.course = course
        self.call = call
        self.store = store
        self.budget = course.plain.budget
        self.refinements = 0
        self.race: Race | None = None
        self._resumable: Snapshot | None = None

    @property
    def model(self) -> AbstractModel:
        return self.course.plain.model

    @property
    def goal(self) -> Objective:
        return Objective.of(self.course.plain, self.course.objective)

    def to_the_end(self, line: ProgressLine) -> tuple[Climbs, list[str]]:
        """The climbs, best first, and what is doubted of them.

        A search can climb the solver's own error. It is then made again with a more exact solver.
        """
        self._resume()
        try:
            while True:
                climbs = self._climbed(line)
                if (finer := self._finer_if_it_matters(climbs)) is None:
                    return climbs, []
                if self.refinements == MOST_REFINEMENTS or not self.budget.begin_again():
                    return _revalued(self.goal, finer, climbs)
                self._refine()
                self.race = None
        finally:
            if self.store and self._resumable:
                self.store.write(self._resumable)

    def so_far(self, n_observations: int | None) -> Fit | None:
        if self.race is None or not np.isfinite(self.race.pool.ends.top):
            return None
        with self.budget.up_to(0):
            doubts = ["The search was interrupted. Run it to the end."]
            return self.fit(self.race.pool.ends.best_first(), doubts, n_observations)

    def fit(self, climbs: Climbs, doubts: list[str], n_observations: int | None) -> Fit:
        exact = self.goal.exact
        model = self.model
        objective = self.call["objective"]
        values = exact.constrain(climbs.x[:1]).values
        n_best = climbs.n_hits(same_value(exact))
        if n_observations is None and model.observations is not None:
            n_observations = sum(int(np.isfinite(part).sum()) for part in model.observations)
        doubts = [*doubts, *_doubts(self.goal, n_best), *model.doubts_at(values[0], run)]
        derived = derive(model, values)
        log_likelihood = self.goal.log_likelihood(climbs.x, climbs.log_posterior)
        at_bounds = _at_bounds(exact, climbs.x[0])
        errors, noise = self._errors(climbs.x[0], at_bounds)
        return Fit(
            point=exact.layout.one(values[0]),
            log_likelihood=float(log_likelihood[0]),
            objective=objective,
            starts=_table(exact, climbs, log_likelihood, objective),
            n_best=n_best,
            n_parameters=exact.dimension,
            n_observations=n_observations and int(n_observations),
            at_bounds=at_bounds,
            warnings=[*doubts, *self._remarks()],
            n_evaluations=self.budget.spent,
            prior_draws=exact.to_points(exact.prior_sample[:500]),
            log_scale=[p.name for p in exact.layout.parameters if p.logarithmic],
            seed=self.call["seed"],
            settings=self.call | model.settings() | assembly.fingerprint(model.observations),
            versions=assembly.versions(),
            seconds=self.budget.seconds,
            derived={k: v[0] if v.ndim > 1 else v[0].item() for k, v in derived.items()},
            effects=assembly.mean_effects(exact, values, self._rng(0)),
            experiments=model.population.table.copy() if model.population else pd.DataFrame(),
            standard_errors=errors,
            log_likelihood_se=noise,
            doubted=bool(doubts),
        )

    def _errors(self, x: np.ndarray, at_bounds: dict[str, str]) -> tuple[dict[str, float], float]:
        """The standard errors, and the noise in the log likelihood."""
        exact = self.goal.exact
        assert self.race is not None
        if self.race.tops and self.race.stage == best_fit.DONE:
            m = exact.n_integers
            precision = np.linalg.inv(self.race.tops.covariance[0, m:, m:])
            return standard_errors(exact, x, precision, at_bounds), self.race.error
        if exact.noisy:
            return {}, noise_of_height(replace(exact, budget=Budget()), x, self._rng(0))
        if not self.budget.left():
            return {}, 0.0
        precision = negative_hessians(exact, x[None], self._rng(0))[0]
        return standard_errors(exact, x, precision, at_bounds) if self.budget.left() else {}, 0.0

    def _climbed(self, line: ProgressLine) -> Climbs:
        tolerance = same_value(self.goal.exact)
        while self.race is None or self.race.stage != best_fit.DONE:
            if self.race is None:
                self.race = best_fit.start(self.course, self._rng(0))
            else:
                rng = self._rng(self.race.n_steps)
                self.race = best_fit.step(self.course, self.race, rng)
            climbs = self.race.pool.ends
            line.say(
                f"{len(climbs):,} climbs, best {climbs.top:.2f}, "
                f"reached from {climbs.n_hits(tolerance)} independent starts"
            )
            self._keep(self.race)
        if not np.isfinite(self.race.pool.ends.top):
            raise ValueError("No climb ended in time. Raise max_evaluations or max_seconds.")
        return self.race.pool.ends.best_first()

    def _rng(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.call["seed"], self.refinements, step])

    def _finer_if_it_matters(self, climbs: Climbs) -> Likelihood | None:
        exact = self.goal.exact
        if exact.noisy or (finer := self.model.refined()) is None:
            return None
        likelihood = Likelihood(finer)
        return likelihood if _changes(self.goal, likelihood, climbs[:_VETTED]).any() else None

    def _refine(self) -> None:
        finer = self.model.refined()
        assert finer is not None
        plain = Target(finer, self.budget, self.course.plain.workers)
        self.course = replace(self.course, plain=plain)
        self.refinements += 1

    def _remarks(self) -> Iterator[str]:
        if self.goal.exact.noisy and not self.model.population:
            yield (
                "The likelihood is a random estimate, so the best point and its log likelihood are "
                "known only to within its noise."
            )
        if self.refinements:
            yield was_refined(self.model)
        yield from self.model.remarks

    # The checkpoint

    @property
    def _plain(self) -> Target:
        """The model's own posterior, whose calls here are not counted."""
        return replace(self.course.plain, budget=Budget())

    def _keep(self, race: Race) -> None:
        """A search that a limit has bent is not kept, so that a longer one goes on as it would."""
        if self.store is None or self.budget.refused or not np.isfinite(race.pool.ends.top):
            return
        last = self._resumable
        if last and last.refinements == self.refinements and last.state.top == race.top:
            probe = last.probe
        else:
            probe = probes.first(self._plain, self._ends(race), will_be_stored=True)
        self._resumable = Snapshot.of(self.goal.exact, race, probe, (), self.refinements)
        self.store.write_if_due(self._resumable)

    def _resume(self) -> None:
        if self.store is None or (snapshot := self.store.read(self._plain)) is None:
            return
        for _ in range(snapshot.refinements):
            self._refine()
        probe = snapshot.probe
        ends = self._ends(snapshot.state)
        reason = probes.mismatch(self._plain, probe)
        if reason := reason or probes.mismatch_of_draws(self._plain, ends, probe.noise):
            raise self.store.refusal(reason)
        snapshot.restore_counts(self.goal.exact)
        self.race = snapshot.state
        self._resumable = snapshot

    def _ends(self, race: Race) -> Particles:
        ends = race.pool.ends.finite()
        log_likelihood = self.goal.log_likelihood(ends.x, ends.log_posterior)
        log_prior = self._plain.constrain(ends.x).log_prior
        zeros = np.zeros(len(ends))
        return Particles(ends.x, log_prior, log_likelihood, zeros, zeros)


def _doubts(goal: Objective, n_best: int) -> Iterator[str]:
    if n_best < 2:
        advice = "Raise the limit" if goal.exact.budget.refused else "Raise n_starts"
        yield (
            f"Only one start reached the best value, so a better one may exist. {advice}, or "
            "compare seeds."
        )
    for target in (goal.exact, goal.rough, goal.loose):
        if slip := slip_in(target.likelihood):
            yield slip
            return


def _changes(goal: Objective, finer: Likelihood, climbs: Climbs) -> np.ndarray:
    """In the log likelihood at each end, if that is the best one or would then be."""
    ends = climbs.finite()
    tolerance = same_value(goal.exact)
    exact = finer(goal.exact.constrain(ends.x).values, None)[0]
    change = exact - goal.log_likelihood(ends.x, ends.log_posterior)
    change = np.where(np.isfinite(change) & (abs(change) > tolerance), change, 0)
    if change[0] == 0:
        change[ends.log_posterior + change <= ends.top + tolerance] = 0
    return np.pad(change, (0, len(climbs) - len(ends)))


def _revalued(goal: Objective, finer: Likelihood, climbs: Climbs) -> tuple[Climbs, list[str]]:
    """By the more exact solver, where no more searching can be done with it."""
    change = _changes(goal, finer, climbs)
    climbs = replace(climbs, log_posterior=climbs.log_posterior + change)
    return climbs.best_first(), [
        "The solver is not exact enough here: with a far tighter tolerance, the log likelihood at "
        f"the best ends moves by up to {abs(change).max():.2g}. They are listed at those values, "
        "and may not be the top. Lower rtol, and declare switches= at any brief input."
    ]


def _at_bounds(target: Target, x: np.ndarray) -> dict[str, str]:
    rows = np.flatnonzero(target.layout.marked("bounded") & (abs(x) > _AT_A_WALL))
    if not len(rows) or target.noisy:
        return {}
    # An optimum may also lie near a wall that is far from binding, as it does in a wide interval.
    pushed = x + np.eye(len(x))[rows] * np.sign(x) * 2
    values = target.constrain(np.vstack([x, pushed])).values
    here, *there = target.likelihood(values, None)[0]
    return {
        target.layout.free_labels[j]: "upper" if x[j] > 0 else "lower"
        for j, value in zip(rows, there, strict=True)
        if value > here - 1e-3
    }


def _table(
    target: Target, climbs: Climbs, log_likelihood: np.ndarray, objective: str
) -> pd.DataFrame:
    columns = {"log_likelihood": log_likelihood}
    if objective == "posterior":
        columns["log_posterior"] = climbs.log_posterior
    columns["strategy"] = climbs.strategy
    columns["ended"] = climbs.ended
    columns["descends_from"] = pd.factorize(climbs.family)[0]
    for name, column in flat_columns(target.to_points(climbs.x)).items():
        columns[f"{name}_" if name in columns else name] = column
    starts = flat_columns(target.to_points(climbs.start))
    return pd.DataFrame(columns | {f"start {name}": column for name, column in starts.items()})
