"""The shapes and types in which a model's functions find covariates and forcing."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from imisjax.models.conditions import as_covariate
from imisjax.models.ode.schedule import Schedule
from imisjax.models.priors.prior import Prior
from imisjax.tracing.traced import array_shape

Shapes = dict[str, jax.ShapeDtypeStruct]


def input_shapes(prior: Prior, schedules: Sequence[Schedule]) -> Shapes:
    shapes = {}
    for name in sorted({name for s in schedules for name in (*s.covariates, *s.forcing)}):
        if name in prior.layout.shapes or name in prior.fixed:
            raise ValueError(f'"{name}" is a parameter and a covariate or forcing. Rename one.')
        values = []
        for number, schedule in enumerate(schedules, 1):
            if name in schedule.forcing:
                values.append(schedule.forcing[name].values[0])
            elif name not in schedule.covariates:
                raise ValueError(f'Experiment {number} lacks "{name}". Give it to every one.')
            settings = schedule.covariates, schedule.settling or {}, *schedule.changes.values()
            values += [as_covariate(name, own[name]) for own in settings if name in own]
        if len({value.shape for value in values}) > 1:
            raise ValueError(
                f'The covariate "{name}" differs in shape between experiments. Match them.'
            )
        shapes[name] = array_shape(
            *values[0].shape, dtype=np.result_type(*{v.dtype for v in values})
        )
    return shapes


def widened(fitted: Shapes, new: Shapes) -> Shapes:
    """The fitted shapes, with real numbers wherever only the new experiment has those."""
    found = dict(fitted)
    for name, shape in new.items():
        if shape.shape != fitted[name].shape:
            raise ValueError(
                f'"{name}" has the shape {shape.shape} in the new experiment, and had '
                f"{fitted[name].shape} in the fit. Match them."
            )
        if not np.can_cast(shape.dtype, fitted[name].dtype, "same_kind"):
            found[name] = array_shape(*shape.shape)
    return found


def typed(inputs: dict[str, Any], shapes: Shapes) -> dict[str, Any]:
    return {name: column.astype(_stored(shapes[name].dtype)) for name, column in inputs.items()}


def _stored(dtype: Any) -> Any:
    """Tables keep all their digits, whatever JAX computes in."""
    return float if dtype.kind == "f" else dtype
