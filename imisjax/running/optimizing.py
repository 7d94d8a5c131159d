"""The best fit."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from imisjax.evaluation.derived import derive
from imisjax.evaluation.likelihood import Likelihood, require_model
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.results.fit import Fit
from imisjax.running import assembly
from imisjax.running.setting import budget_of, setting
from imisjax.search.multistart import Climbs, multistart, same_value
from imisjax.search.objective import Objective
from imisjax.tables.tabulation import flat_columns

_AT_A_WALL = 2.8
"""A normal score, beyond which a parameter is within 0.3% of its interval's end."""
_VETTED = 32
"""Ends that are solved again more exactly, if the best one does not bear that."""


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
) -> Fit:
    """Find the best fit within the prior's support, by climbs from many starts.

    If only one start reached the best value, it also raises a `UserWarning`.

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
    """
    require_model(model)
    require_count(0, seed=seed)
    counts = {"n_starts": n_starts, "n_observations": n_observations}
    require_count(**{name: count for name, count in counts.items() if count is not None})
    budget, rng = budget_of(max_evaluations, max_seconds), np.random.default_rng(seed)
    with setting(model, "optimize", progress, executor) as (progress_line, workers):
        goal = Objective.of(model, objective, budget, workers)
        exact = goal.exact
        if model.derived:  # Fail now, and not after the search.
            derive(model, exact.constrain(exact.centre[None]).values)
        for climbs in multistart(goal, n_starts, rng):
            progress_line.say(
                f"{len(climbs):,} climbs, best {climbs.top:.2f}, "
                f"reached from {climbs.n_hits(same_value(exact))} independent starts"
            )
        if not np.isfinite(climbs.top):
            raise ValueError("No climb ended in time. Raise max_evaluations or max_seconds.")
        climbs, of_the_solver = _vetted(exact, climbs[np.argsort(-climbs.value, kind="stable")])
        values, n_best = exact.constrain(climbs.x[:1]).values, climbs.n_hits(same_value(exact))
        if n_observations is None and model.observations is not None:
            n_observations = sum(int(np.isfinite(part).sum()) for part in model.observations)
        call = {"objective": objective, "n_starts": n_starts and int(n_starts), "seed": int(seed)}
        fit = Fit(
            point=exact.layout.one(values[0]),
            log_likelihood=float(climbs.log_likelihood[0]),
            objective=objective,
            starts=_table(exact, climbs, objective),
            n_best=n_best,
            n_parameters=exact.dimension,
            n_observations=n_observations and int(n_observations),
            at_bounds=_at_bounds(exact, climbs.x[0]),
            warnings=[*_doubts(exact, n_best), *of_the_solver, *model.remarks],
            n_evaluations=budget.spent,
            prior_draws=exact.to_points(exact.prior_sample[:500]),
            log_scale=[p.name for p in exact.layout.parameters if p.logarithmic],
            seed=int(seed),
            settings=call | model.settings() | assembly.fingerprint(model.observations),
            versions=assembly.versions(),
            seconds=budget.seconds,
            derived={
                k: v[0] if v.ndim > 1 else v[0].item() for k, v in derive(model, values).items()
            },
            effects=assembly.mean_effects(exact, values, rng),
        )
    if n_best < 2:
        warnings.warn(fit.warnings[0], stacklevel=2)
    return fit


def _doubts(target: Target, n_best: int) -> Iterator[str]:
    if n_best < 2:
        advice = "Raise the limit" if target.budget.refused else "Raise n_starts"
        yield (
            f"Only one start reached the best value, so a better one may exist. {advice}, or "
            "compare seeds."
        )
    if target.noisy:
        yield (
            "The likelihood is a random estimate, so the best point and its log likelihood are "
            "known only to within its noise."
        )


def _vetted(target: Target, climbs: Climbs) -> tuple[Climbs, list[str]]:
    """A search can climb the solver's own error. So the best end, which comes first, gives way to
    one that bears a far tighter tolerance, if that one is then the higher."""
    if target.noisy or (finer := target.model.refined()) is None:
        return climbs, []
    likelihood = Likelihood(finer)

    def changes(n: int) -> np.ndarray:
        ends = climbs[:n][np.isfinite(climbs.value[:n])]
        change = likelihood(target.constrain(ends.x).values, None)[0] - ends.log_likelihood
        change = np.where(np.isfinite(change) & (abs(change) > same_value(target)), change, 0)
        return np.pad(change, (0, len(climbs) - len(change)))

    if not changes(1)[0]:
        return climbs, []
    change, advice = changes(_VETTED), "Lower rtol, and declare switches= at any brief input."
    order = np.argsort(-(climbs.value + change), kind="stable")
    if order[0] >= _VETTED or change[order[0]]:
        moved = f"the log likelihood there moves by {abs(change[0]):.2g}"
        return climbs, [f"With a far tighter tolerance, {moved}. {advice}"]
    ends = replace(
        climbs, log_likelihood=climbs.log_likelihood + change, value=climbs.value + change
    )
    return ends[order], [
        f"An end that seemed better fell by {-change[0]:.2g} with a far tighter tolerance, and is "
        f"listed at that value. The search may have been misled there. {advice}"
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


def _table(target: Target, climbs: Climbs, objective: str) -> pd.DataFrame:
    columns = {"log_likelihood": climbs.log_likelihood}
    columns |= {"log_posterior": climbs.value} if objective == "posterior" else {}
    columns["strategy"], columns["ended"] = climbs.strategy, climbs.ended
    columns["descends_from"] = pd.factorize(climbs.family)[0]
    for name, column in flat_columns(target.to_points(climbs.x)).items():
        columns[f"{name}_" if name in columns else name] = column
    starts = flat_columns(target.to_points(climbs.start))
    return pd.DataFrame(columns | {f"start {name}": column for name, column in starts.items()})
