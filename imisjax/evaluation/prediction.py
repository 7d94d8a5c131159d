"""What the posterior, or the prior, says would be observed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from imisjax.evaluation.blocks import run
from imisjax.evaluation.coordinates import Coordinates
from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.subjects.joint import Joint
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.capabilities import Drawn, Forecast, Population, TimeCourses
from imisjax.numerics.keys import new_seeds
from imisjax.tables.calendar import as_calendar
from imisjax.tables.tabulation import flat_columns

_PRIOR_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays with a row for each draw.

    Attributes:
        times: For an ODE, the times on the second axis of `states` and `observations`.
        states: For an ODE, each state's trajectory; NaN from where a solve failed.
        observations: For an ODE, each observed column with its noise.
        data: For a simulator, the simulated data sets.
        summaries: For a simulator, their summaries.
        dates: `times` as dates, if the experiment has a calendar.
        observables: Each observed column without its noise: the distribution's location, or
            its mean if it has none. A log-normal gives its median.
    """

    times: Any = None
    states: dict[str, np.ndarray] = field(default_factory=dict)
    observations: dict[str, np.ndarray] = field(default_factory=dict)
    data: Any = None
    summaries: Any = None
    dates: pd.DatetimeIndex | None = None
    observables: dict[str, np.ndarray] = field(default_factory=dict)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each draw and time, with dates as dates. For a simulator, its summaries.

        A state that shares its name with an observed column is called `<name> state`.
        """
        if self.times is None:
            return (
                pd.DataFrame(self.summaries)
                .add_prefix("summary ")
                .rename_axis("draw")
                .reset_index()
            )
        arrays = self._arrays()
        n_draws = len(next(iter(arrays.values())))
        index = pd.MultiIndex.from_product([range(n_draws), self._axis()], names=["draw", "time"])
        flat = flat_columns({name: a.reshape(-1, *a.shape[2:]) for name, a in arrays.items()})
        return pd.concat([index.to_frame(index=False), pd.DataFrame(flat)], axis=1)

    def to_xarray(self) -> Any:
        """The same as a Dataset, over `draw` and `time`."""
        import xarray

        if self.times is None:
            return xarray.Dataset({"summaries": (("draw", "summary"), self.summaries)})
        variables = {
            name: (("draw", "time", *(f"{name}_dim_{i}" for i in range(a.ndim - 2))), a)
            for name, a in self._arrays().items()
        }
        return xarray.Dataset(variables, {"time": self._axis()})

    def _axis(self) -> Any:
        return self.times if self.dates is None else self.dates

    def _arrays(self) -> dict[str, np.ndarray]:
        taken = {*self.observations, "draw", "time"}
        return self.observations | {
            f"{k} state" if k in taken else k: v for k, v in self.states.items()
        }


def predict(
    model: AbstractModel,
    result: Any = None,
    times: Any = None,
    *,
    experiment: Any = 0,
    n_draws: int | None = None,
    seed: int = 0,
) -> Prediction:
    """Trajectories and predictive draws.

    Args:
        model: An `ODEModel`, `SimulatorModel` or `BlackBoxSimulator`.
        result: Its `Result` or `Fit`; or points by name, as for `evaluate`; or None for draws from
            the prior. A `Fit` gives one draw, or `n_draws` that differ only in their noise.
        times: For an ODE, any times or dates from `t0` on. Defaults to those of the data. A
            `by_row` column has the value of the nearest row.
        experiment: One of the model's, by name or by number from 0. Or a new `Experiment`, which
            needs only times for its data, and is the fitted one with the changes that it states.
        n_draws: Use only the first so many draws. From the prior, it defaults to 1,000.
        seed: Seeds the noise, and the draws from the prior.
    """
    require_model(model)
    if n_draws is not None:
        require_count(n_draws=n_draws)
    if not (model.time_courses or model.n_summaries):
        raise TypeError(
            f"A {type(model).__name__} has only a likelihood, so there is nothing to simulate. "
            "Apply your own function to result.draws."
        )
    if model.time_courses is None:
        if times is not None:
            raise ValueError("A simulator decides its own times. Leave times out.")
        values = _values(model, result, n_draws, rng := np.random.default_rng(seed))
        data, summaries = model.replicate(values, new_seeds(rng, len(values)), run) or (None, None)
        return Prediction(data=data, summaries=summaries)
    if not hasattr(experiment, "covariates"):
        experiment = index_of(model.time_courses, experiment)
    forecast, drawn = simulate(model, result, experiment, times, n_draws, seed)
    dated = forecast.origin is not None and np.isfinite(forecast.times).all()
    dates = as_calendar(forecast.times, forecast.origin) if dated else None
    return Prediction(
        forecast.times, drawn.states, drawn.observations, dates=dates, observables=drawn.observables
    )


def simulate(
    model: AbstractModel, result: Any, experiment: Any, times: Any, n: int | None, seed: int
) -> tuple[Forecast, Drawn]:
    """An experiment, old or new; or with None, all the rows of all of them."""
    values = _values(model, result, n, rng := np.random.default_rng(seed))
    forecast = model.tuned_as(getattr(result, "settings", {})).forecast(experiment, times)
    assert forecast is not None
    rng = np.random.default_rng([seed, forecast.stream]) if forecast.stream else rng
    if forecast.subjects is not None:
        values = _with_effects(model, forecast, result, values, rng)
    return forecast, run(forecast.program, values, new_seeds(rng, len(values)))


def _with_effects(
    model: AbstractModel,
    forecast: Forecast,
    result: Any,
    values: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each subject's parameters: with the fit's own effects if it has them, or else new ones."""
    subjects = forecast.subjects
    n = len(values)
    assert subjects is not None and model.population is not None
    known = getattr(result, "effects", result if isinstance(result, Mapping) else {})
    if forecast.is_new or not subjects.layout.shapes.keys() <= known.keys():
        joint = Joint(subjects, Coordinates(model.prior))
        return joint.place(values, joint.draws(values, 1, rng))[0][:, 0]
    places = _places(subjects, _fitted_subjects(result, model.population))
    columns = [values[:, None].repeat(subjects.n_subjects, 1)]
    for p in subjects.layout.parameters:
        draws = np.asarray(known[p.name], float)
        draws = draws[None].repeat(n, 0) if hasattr(result, "point") else draws[:n]
        draws = draws[:, None] if draws.ndim == 1 + len(p.shape) else draws
        is_for_all = draws.shape[1] == 1
        columns.append(draws[:, places * (not is_for_all)].reshape(n, subjects.n_subjects, -1))
    return np.concatenate(columns, 2)


def _fitted_subjects(result: Any, population: Population) -> list[str]:
    """Their names, in the order of the effects. Plain points are in the model's own order."""
    table: Any = getattr(result, "experiments", ())
    if len(table):
        return list(table["name"])
    return getattr(result, "subjects", None) or list(population.table["name"])


def _places(subjects: Population, fitted: list[str]) -> np.ndarray:
    place = {name: i for i, name in enumerate(fitted)}
    for name in subjects.table["name"]:
        if name not in place:
            raise ValueError(
                f'The subject "{name}" was not in the fit, so it has no effects of its own. To '
                "draw new ones, pass result.draws in place of the result."
            )
    return np.array([place[name] for name in subjects.table["name"]])


def _values(
    model: AbstractModel, result: Any, n: int | None, rng: np.random.Generator
) -> np.ndarray:
    if result is None:
        return model.prior.some_values(n or _PRIOR_DRAWS, rng)
    if hasattr(result, "point"):
        point = {name: np.asarray(value)[None] for name, value in result.point.items()}
        return model.prior.layout.pack(point).repeat(n or 1, axis=0)
    return model.prior.layout.pack(getattr(result, "draws", result))[:n]


def index_of(courses: TimeCourses, experiment: int | str) -> int:
    if isinstance(experiment, str) and experiment in courses.names:
        return courses.names.index(experiment)
    if isinstance(experiment, str) or experiment not in range(len(courses.names)):
        raise ValueError(
            f"experiment must be from 0 to {len(courses.names) - 1}, an Experiment, or one of: "
            f"{', '.join(courses.names)}."
        )
    return int(experiment)
