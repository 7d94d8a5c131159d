"""A new experiment for a prediction, which takes from the first fitted one what it leaves out."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from imisjax.models.ode.experiments import UNSAID, Experiment
from imisjax.models.ode.schedule import Schedule
from imisjax.tables import calendar


def completed(new: Experiment, fitted: Sequence[Schedule]) -> Experiment:
    first = fitted[0].experiment
    known = {name for s in fitted for name in (*s.experiment.covariates, *s.forcing)}
    columns = [] if new.forcing is None else list(new.forcing.keys())
    forced = {name for name in columns if str(name).strip().casefold() != "time"}
    for kind, names in (("covariate", new.covariates.keys()), ("forcing", forced)):
        for name in names - known:
            raise ValueError(
                f'The model has no {kind} "{name}". It has: {", ".join(sorted(known)) or "none"}.'
            )

    inherited = {k: v for k, v in first.covariates.items() if k not in {*forced, *new.covariates}}
    forcing = new.forcing
    if forcing is None and not fitted[0].forcing.keys() <= new.covariates.keys():
        forcing = first.forcing
    if own := [name for name in inherited if _differs(name, fitted)]:
        _warn(
            f"The new experiment takes {', '.join(own)} from the first fitted one, although the "
            "fitted experiments or subjects differ in that. Give it among its covariates."
        )
    if fitted[0].settling is not None and new.steady_state is UNSAID:
        _warn(
            "The first fitted experiment starts from a steady state, and the new one does not. "
            "Pass the same steady_state= to keep that, or steady_state=False."
        )
    return replace(
        new,
        t0=fitted[0].t0 if new.t0 is None else new.t0,
        forcing=forcing,
        covariates=inherited | dict(new.covariates),
    )


def as_times(given: Any, schedule: Schedule) -> np.ndarray:
    """Those at which a prediction is asked for."""
    listed = [given] if np.ndim(given) == 0 else np.ravel(given) if np.ndim(given) > 1 else given
    times = np.array([calendar.as_time(t, schedule.origin, "A time") for t in listed])
    if not len(times) or not (times >= schedule.t0).all():
        raise ValueError(f"times must be given, and not before t0 = {schedule.t0:g}.")
    return times


def _differs(name: str, fitted: Sequence[Schedule]) -> bool:
    first, *others = (s.experiment.covariates.get(name, np.nan) for s in fitted)
    return any(other is not first and not np.array_equal(other, first) for other in others)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=7)  # At the user's call of predict.
