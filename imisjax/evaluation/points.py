"""The public way to evaluate a model."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.executors import workers_of
from imisjax.evaluation.likelihood import Likelihood, require_model
from imisjax.models.base import AbstractModel
from imisjax.numerics.keys import new_seeds


def evaluate(
    model: AbstractModel,
    points: Mapping[str, Any],
    *,
    seed: int = 0,
    executor: Executor | None = None,
) -> Float[np.ndarray, " n"]:
    """The log likelihood of each point, by the path that the samplers use.

    Args:
        model: Any model.
        points: Maps each parameter's name to an array with a leading batch axis.
        seed: Seeds a `SimulatorModel`. Each point gets random numbers of its own.
        executor: As for `sample`.

    Returns:
        One value for each point; -inf where the model failed.
    """
    require_model(model)
    values = model.prior.layout.pack(points)
    with workers_of(executor) as safe:
        seeds = (
            new_seeds(np.random.default_rng(seed), len(values)) if model.random_likelihood else None
        )
        return Likelihood(model, safe)(values, seeds)[0]
