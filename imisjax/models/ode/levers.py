"""Changes to parameters during a predicted experiment, for which the model has no covariate.

A hidden covariate counts the stages between them, so the solver stops at each.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from imisjax.models.ode.functions import Functions
from imisjax.models.ode.schedule import Schedule
from imisjax.models.priors.prior import Point

STAGE = " stage"


class Levers:
    """Attributes:
    stages: From the first change on, the parameters' new values: numbers, or functions of `p`.
    plain: The schedules without those changes.
    staged: The same, with the hidden covariate if there are any.
    """

    def __init__(self, schedules: Sequence[Schedule], functions: Functions) -> None:
        self._prior = functions.prior
        self._states = functions.y.keys()
        self.stages: list[dict[str, Any]] = []
        self.plain, self.staged = map(list, zip(*map(self._split, schedules), strict=True))
        if not self.stages:
            self.staged = self.plain

    def _split(self, schedule: Schedule) -> tuple[Schedule, Schedule]:
        plain = {}
        staged = {}
        so_far: dict[str, Any] = {}
        for at, new in schedule.changes.items():
            for name in (new.keys() & self._prior.fixed.keys()) - self._states:
                raise ValueError(
                    f'"{name}" is fixed in the prior, so its value is built into the model. Give '
                    "it in the Experiment's covariates= instead, and it can be changed."
                )
            names = (new.keys() & self._prior.layout.shapes.keys()) - self._states
            if others := {name: value for name, value in new.items() if name not in names}:
                plain[at] = staged[at] = others
            if names:
                so_far = so_far | {name: new[name] for name in sorted(names)}
                self.stages.append(so_far)
                staged[at] = others | {STAGE: len(self.stages)}
        covariates = schedule.covariates | {STAGE: 0}
        return replace(schedule, changes=plain), replace(
            schedule, changes=staged, covariates=covariates
        )

    def pulled(self, p: Point, functions: Functions) -> Point:
        """A function of `p` sees the parameters as they were fitted."""
        p = dict(p)
        stage = p.pop(STAGE, 0)
        fitted = {k: v for k, v in p.items() if k not in functions.catalogue.computed}
        for number, values in enumerate(self.stages, 1):
            for name, value in values.items():
                new = functions.call("a change", value, fitted) if callable(value) else value
                if jnp.shape(new) not in ((), p[name].shape):
                    raise ValueError(
                        f'The change to "{name}" has the shape {jnp.shape(new)}. Give it '
                        f"{p[name].shape}."
                    )
                p[name] = jnp.where(stage == number, new, p[name])
        return p
