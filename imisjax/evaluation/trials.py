"""Simulated trials of new subjects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from imisjax.evaluation.goodness import courses_of
from imisjax.evaluation.prediction import simulate
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.ode.experiments import Experiment
from imisjax.tables.tabulation import flat_columns


def trial(
    model: AbstractModel,
    result: Any,
    arms: Mapping[str, Experiment],
    *,
    n_subjects: int = 100,
    n_trials: int = 100,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a trial many times, each with new subjects and one draw of the shared parameters.

    The table has a row for each `arm`, `trial`, `subject` and `time`. Its other columns are the
    subject's covariates, each observed column with its noise and as `<name> without noise`, the
    model's `outputs`, and the quantities of the subject's `trajectory`.

    Args:
        model: A population model.
        result: Its `Result` or `Fit`.
        arms: By name, an `Experiment` with the regimen, and a table of times for its data. Any
            covariates that it does not state are those of fitted subjects, taken in random order.
        n_subjects: In each arm.
        n_trials: How often it is simulated.
        seed: Seeds the subjects and the noise.
    """
    courses = courses_of(model)
    require_count(n_subjects=n_subjects, n_trials=n_trials)
    if not (
        isinstance(arms, Mapping) and arms and all(isinstance(a, Experiment) for a in arms.values())
    ):
        raise TypeError(
            'arms must map names to experiments, such as {"low": imisjax.Experiment(...)}.'
        )
    rng = np.random.default_rng(seed)
    tables = list[pd.DataFrame]()
    for name, arm in arms.items():
        kinds = [
            replace(arm, covariates=own | dict(arm.covariates), name=None)
            for own in courses.covariates
        ]
        chosen = np.resize(rng.permutation(len(kinds)), n_subjects)
        subjects = [kinds[i] for i in chosen]
        table = _of_an_arm(model, result, subjects, n_trials, seed, len(tables))
        table.insert(0, "arm", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _of_an_arm(
    model: AbstractModel, result: Any, subjects: list[Experiment], n: int, seed: int, arm: int
) -> pd.DataFrame:
    simulation = simulate(model, result, subjects, None, n, seed, "new", arm)
    forecast, values, drawn = simulation
    assert forecast.subjects is not None
    n_times = len(forecast.times)
    axes = {"trial": range(len(values)), "subject": range(len(subjects)), "time": forecast.times}
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    known = forecast.subjects.table.drop(columns="name")
    columns = {k: v.to_numpy()[table["subject"]] for k, v in known.items() if k not in axes}

    by_row = drawn.observations | {f"{k} without noise": v for k, v in drawn.observables.items()}
    by_row |= drawn.outputs
    columns |= flat_columns({k: v.reshape(-1, *v.shape[2:]) for k, v in by_row.items()})
    for name, own in simulation.along().items():
        by_subject = own.reshape(-1, *own.shape[2:]) if len(subjects) > 1 else own
        columns |= flat_columns({name: by_subject.repeat(n_times, 0)})
    return pd.concat([table, pd.DataFrame(columns)], axis=1)
