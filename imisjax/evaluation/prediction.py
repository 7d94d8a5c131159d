"""What the posterior says would be observed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from imisjax.evaluation.blocks import Runner, run
from imisjax.evaluation.likelihood import new_seeds, require_model
from imisjax.models.base import AbstractModel, require_count
from imisjax.results.result import Result


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays with a row for each posterior draw.

    Attributes:
        times: For an ODE, the times on the second axis of `states` and `observations`.
        states: For an ODE, each state's trajectory; NaN from where a solve failed.
        observations: For an ODE, each observed column with its noise.
        data: For a simulator, the simulated data sets.
        summaries: For a simulator, their summaries.
    """

    times: Any = None
    states: dict[str, np.ndarray] = field(default_factory=dict)
    observations: dict[str, np.ndarray] = field(default_factory=dict)
    data: Any = None
    summaries: Any = None


def predict(
    model: AbstractModel,
    result: Result,
    times: Any = None,
    *,
    experiment: int = 0,
    n_draws: int | None = None,
    seed: int = 0,
) -> Prediction:
    """Posterior trajectories and predictive draws.

    Args:
        model: An `ODEModel` or `SimulatorModel`.
        result: Its fit.
        times: For an ODE, any times from `t0` on. Defaults to those of the data. Beyond the end
            of a forcing table, its last value holds.
        experiment: Which of several experiments, counting from 0.
        n_draws: Use only the first so many of the result's draws.
        seed: Seeds the noise.
    """
    require_model(model)
    if n_draws is not None:
        require_count(n_draws=n_draws)
    values = model.prior.layout.pack(result.draws)[:n_draws]
    seeds = new_seeds(np.random.default_rng(seed), len(values))
    if model.n_summaries:
        if times is not None:
            raise ValueError("A simulator decides its own times. Leave times out.")
        data, summaries = model.replicate(values, seeds, run) or (None, None)
        return Prediction(data=data, summaries=summaries)
    if (courses := model.time_courses) is None:
        raise TypeError(
            f"A {type(model).__name__} has only a likelihood, so there is nothing to simulate. "
            "Apply your own function to result.draws."
        )
    if experiment not in range(len(courses.starts)):
        raise ValueError(f"experiment must be from 0 to {len(courses.starts) - 1}.")
    forecast = model.forecast(experiment, times)
    assert forecast is not None
    states, observations, _ = Runner(forecast.program)(values, seeds)
    return Prediction(forecast.times, states, observations)
