"""What ArviZ needs to check a model: the data, replicates of them, and pointwise densities."""

from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.blocks import run
from imisjax.evaluation.likelihood import Likelihood, require_model
from imisjax.evaluation.prediction import simulate
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Program, TimeCourses
from imisjax.numerics.keys import new_seeds
from imisjax.tables.calendar import as_calendar
from imisjax.tracing.traced import Traced, array_shape

Arrays = dict[str, np.ndarray]


class Checks(NamedTuple):
    """By name. All but `observed` have a row for each draw."""

    observed: Arrays
    replicates: Arrays
    log_likelihood: Arrays
    labels: dict[str, Arrays]
    """For an ODE's column, the time and experiment of each of its observations."""


def log_priors(model: AbstractModel, values: np.ndarray) -> Arrays:
    prior = model.prior
    program = Program(
        _log_priors,
        ((prior.unconstrain, prior.terms),),
        (array_shape(values.shape[1]),),
        512,
        "light",
    )
    terms = run(program, values)
    return {name: terms[name] for name in prior.layout.shapes}


def replicates(
    model: AbstractModel, result: Any, n: int | None, seed: int = 0, noise: bool = True
) -> Arrays:
    """Predictive draws at all the rows of all the experiments."""
    drawn = simulate(model, result, None, None, n, seed).drawn
    return drawn.observations if noise else drawn.observables


def checks(model: AbstractModel, result: Any, seed: int) -> Checks:
    """Only what was observed: empty cells are left out."""
    require_model(model)
    model = model.tuned_as(result.settings)
    values = model.prior.layout.pack(result.draws)
    seeds = new_seeds(np.random.default_rng(seed), len(values))
    if (courses := model.time_courses) is not None:
        drawn = replicates(model, result, None, seed)
        if (pointwise := model.pointwise()) is not None:
            return _of_courses(courses, drawn, run(pointwise, values))
        # Given the parameters, only whole experiments are independent.
        found = _of_courses(
            courses, drawn, {k: np.zeros((1, *v.shape)) for k, v in courses.columns.items()}
        )
        return found._replace(log_likelihood=_by_experiment(model, result, values, seeds))
    if (sites := model.observed_sites()) is not None:
        observed, drawn, terms, masks = run(sites, values, seeds)
        for name, mask in masks.items():
            if not (counts := mask.any(0)).all():
                if name in observed:
                    observed[name] = np.broadcast_to(observed[name], drawn[name].shape)
                for group in (group for group in (observed, drawn, terms) if name in group):
                    group[name] = group[name][:, counts]
        return Checks({name: data[0] for name, data in observed.items()}, drawn, terms, {})
    total = {"total": Likelihood(model)(values, seeds)[0]}
    if (
        simulated := model.replicate(values, seeds, run)
    ) is None or model.observed_summaries is None:
        return Checks({}, {}, total, {})
    return Checks({"summaries": model.observed_summaries}, {"summaries": simulated[1]}, total, {})


def _by_experiment(
    model: AbstractModel, result: Any, values: np.ndarray, seeds: np.ndarray
) -> Arrays:
    if (of := model.particle_filter) is None:
        integral = Likelihood(model).integral.focused(values[:32])
        return {"subject": integral.estimates(values, seeds).log_likelihood}
    assert model.time_courses is not None
    by_row = run(of.by_row(result.settings.get("n_particles", 1024)), values, seeds).log_likelihood
    owner = model.time_courses.row_experiment
    return {"experiment": np.column_stack([by_row[:, owner == i].sum(1) for i in np.unique(owner)])}


def _of_courses(courses: TimeCourses, replicates: Arrays, terms: Arrays) -> Checks:
    found = Checks({}, {}, {}, {})
    times = courses.row_time
    if all(origin is not None for origin in courses.origins) and np.isfinite(times).all():
        each = (as_calendar(courses.observed(i)[0], at) for i, at in enumerate(courses.origins))
        times = np.concatenate([dates.tz_localize(None) for dates in each])
    for name, column in courses.columns.items():
        # A joint distribution has one term for a row of several cells.
        seen = ~np.isnan(column).any(tuple(range(terms[name].ndim - 1, column.ndim)))
        whole = seen.reshape(len(seen), -1)
        if (whole.all(1) == whole.any(1)).all():  # Rows keep their shape if none is partly empty.
            seen = whole.all(1)
        drawn = replicates[name]
        drawn = drawn.reshape(
            *drawn.shape[:2], *[1] * (1 + column.ndim - drawn.ndim), *drawn.shape[2:]
        )
        found.observed[name] = column[seen]
        found.log_likelihood[name] = terms[name][:, seen]
        found.replicates[name] = np.broadcast_to(drawn, (len(drawn), *column.shape))[:, seen]
        if drawn.dtype.kind == "i":
            found.observed[name] = found.observed[name].astype(int)
        rows = seen.nonzero()[0]
        found.labels[name] = {
            "time": times[rows],
            "experiment": np.array(courses.names)[courses.row_experiment[rows]],
        }
    return found


def _log_priors(shared: tuple[Traced, Traced], values: Any) -> tuple[Arrays, bool]:
    return shared[1](shared[0](values)), False
