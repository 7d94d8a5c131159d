"""A model's derived quantities at many points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import Runner, run
from imisjax.models.base import AbstractModel, block_for
from imisjax.models.capabilities import Program
from imisjax.models.priors.prior import Layout
from imisjax.tracing.traced import Traced, array_shape


def derive(model: AbstractModel, values: Float[np.ndarray, "n values"]) -> dict[str, np.ndarray]:
    found = deriving(model)(values)
    along = model.along(values, run)
    for name in along.keys() & found.keys():
        raise ValueError(f'derived() and trajectory() both return "{name}". Rename one.')
    found |= along
    effects = model.population.layout.shapes if model.population else {}
    for name in found.keys() & (model.prior.layout.shapes | effects).keys():
        raise ValueError(f'The derived quantity "{name}" is a parameter too. Rename it.')
    return found


def deriving(model: AbstractModel) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    if (derived := model.derived) is None:
        return lambda values: {}
    if (traced := derived.traced) is None:
        return derived.in_python
    layout = model.prior.layout
    widths = (array_shape(layout.n_values),)
    block = block_for(256, traced.largest)
    runner = Runner(Program(_apply, ((layout, traced),), widths, block, "light"))

    def by_jax(values: np.ndarray) -> dict[str, np.ndarray]:
        found = runner(values)[0]
        return {name: found[name] for name in derived.names}

    return by_jax


def _apply(shared: tuple[Layout, Traced], values: Any) -> tuple[Any, bool]:
    return shared[1](shared[0].unpack(values)), False
