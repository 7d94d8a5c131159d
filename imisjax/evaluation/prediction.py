"""What the posterior, or the prior, says would be observed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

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
        outputs: The model's `outputs`, at `times`.
        derived: Its `trajectory`'s quantities, from `t0` to the last of `times`.
    """

    times: Any = None
    states: dict[str, np.ndarray] = field(default_factory=dict)
    observations: dict[str, np.ndarray] = field(default_factory=dict)
    data: Any = None
    summaries: Any = None
    dates: pd.DatetimeIndex | None = None
    observables: dict[str, np.ndarray] = field(default_factory=dict)
    outputs: dict[str, np.ndarray] = field(default_factory=dict)
    derived: dict[str, np.ndarray] = field(default_factory=dict)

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
        arrays = dict(self.observations)
        for kind, own in (("output", self.outputs), ("state", self.states)):
            taken = {*arrays, "draw", "time"}
            arrays |= {f"{k} {kind}" if k in taken else k: v for k, v in own.items()}
        return arrays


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
    return predicted(simulate(model, result, experiment, times, n_draws, seed))


class Simulation(NamedTuple):
    forecast: Forecast
    values: np.ndarray
    """As `forecast.draw` took them."""
    drawn: Drawn

    def along(self) -> dict[str, np.ndarray]:
        return self.forecast.along(run, self.values) if self.forecast.along else {}


def predicted(simulation: Simulation) -> Prediction:
    forecast, _, drawn = simulation
    dated = forecast.origin is not None and np.isfinite(forecast.times).all()
    return Prediction(
        forecast.times,
        drawn.states,
        drawn.observations,
        dates=as_calendar(forecast.times, forecast.origin) if dated else None,
        observables=drawn.observables,
        outputs=drawn.outputs,
        derived=simulation.along(),
    )


def simulate(
    model: AbstractModel,
    result: Any,
    experiment: Any,
    times: Any,
    n: int | None,
    seed: int,
    effects: Literal["own", "new", "typical"] = "own",
    stream: int = 0,
) -> Simulation:
    """As `AbstractModel.forecast` takes `experiment`. A population's subjects get these `effects`.

    Another `stream` has the same shared parameters and walks, and other subjects and noise.
    """
    rng = np.random.default_rng(seed)
    shared = _values(model, result, n, rng)
    if effects == "new" and n:  # A draw can serve again, with other subjects.
        shared = shared[np.arange(n) % len(shared)]
    forecast = model.tuned_as(getattr(result, "settings", {})).forecast(experiment, times)
    assert forecast is not None
    of_the_future = new_seeds(rng.spawn(1)[0], len(shared))
    if forecast.stream or stream:
        rng = np.random.default_rng([seed, forecast.stream, stream])
    values = shared
    if forecast.subjects is not None:
        values = _with_effects(model, forecast, result, shared, effects, rng)
    if forecast.future:
        steps = forecast.future(run, shared, of_the_future)
        steps = steps if values.ndim == 2 else steps[:, None].repeat(values.shape[1], 1)
        values = np.concatenate([values, steps], -1)
    return Simulation(forecast, values, forecast.draw(run, values, new_seeds(rng, len(values))))


def _with_effects(
    model: AbstractModel,
    forecast: Forecast,
    result: Any,
    values: np.ndarray,
    effects: str,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each subject's parameters. One that has no effects of its own gets new ones."""
    subjects = forecast.subjects
    n = len(values)
    assert subjects is not None and model.population is not None
    known = getattr(result, "effects", result if isinstance(result, Mapping) else {})
    if effects != "own" or forecast.is_new or not subjects.layout.shapes.keys() <= known.keys():
        joint = Joint(subjects, Coordinates(model.prior))
        u = joint.typical(values, rng) if effects == "typical" else joint.draws(values, 1, rng)
        return joint.place(values, u)[0][:, 0]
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
    return list((table if len(table) else population.table)["name"])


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
