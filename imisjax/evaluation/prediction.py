"""What the posterior, or the prior, says would be observed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from imisjax.evaluation.blocks import run
from imisjax.evaluation.likelihood import new_seeds, require_model
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.capabilities import TimeCourses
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
    """

    times: Any = None
    states: dict[str, np.ndarray] = field(default_factory=dict)
    observations: dict[str, np.ndarray] = field(default_factory=dict)
    data: Any = None
    summaries: Any = None
    dates: pd.DatetimeIndex | None = None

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
        result: Its fit; or points by name, as for `evaluate`; or None for draws from the prior.
        times: For an ODE, any times or dates from `t0` on. Defaults to those of the data. Beyond
            the end of a forcing table its last value holds, and `by_row` has the nearest row's.
        experiment: One of the model's, by name or by number from 0. Or a new `Experiment`, which
            needs only times for its data, and takes from the first the `t0`, calendar, covariates
            and forcing that it does not give.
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
    rng = np.random.default_rng(seed)
    if result is None:
        values = model.prior.some_values(n_draws or _PRIOR_DRAWS, rng)
    else:
        values = model.prior.layout.pack(getattr(result, "draws", result))
    seeds = new_seeds(rng, len(values := values[:n_draws]))
    if model.time_courses is None:
        if times is not None:
            raise ValueError("A simulator decides its own times. Leave times out.")
        data, summaries = model.replicate(values, seeds, run) or (None, None)
        return Prediction(data=data, summaries=summaries)
    is_new = hasattr(experiment, "covariates")
    forecast = model.forecast(
        experiment if is_new else index_of(model.time_courses, experiment), times
    )
    assert forecast is not None
    if forecast.stream:
        seeds = new_seeds(np.random.default_rng([seed, forecast.stream]), len(values))
    states, observations = run(forecast.program, values, seeds)
    dated = forecast.origin is not None and np.isfinite(forecast.times).all()
    dates = as_calendar(forecast.times, forecast.origin) if dated else None
    return Prediction(forecast.times, states, observations, dates=dates)


def index_of(courses: TimeCourses, experiment: int | str) -> int:
    if isinstance(experiment, str) and experiment in courses.names:
        return courses.names.index(experiment)
    if isinstance(experiment, str) or experiment not in range(len(courses.names)):
        raise ValueError(
            f"experiment must be from 0 to {len(courses.names) - 1}, an Experiment, or one of: "
            f"{', '.join(courses.names)}."
        )
    return int(experiment)
