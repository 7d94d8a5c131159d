"""Effects that a subject draws anew on each occasion."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from imisjax.models.priors.prior import Point


class Subject(Protocol):
    """What its effects may depend on."""

    @property
    def covariates(self) -> dict[str, Any]: ...

    @property
    def changes(self) -> dict[Any, dict[str, Any]]: ...

    @property
    def forcing(self) -> dict[str, Any]: ...


class Occasions:
    """Each such effect is an array, with an entry for each of the covariate's `values`."""

    def __init__(self, covariate: str, schedules: Sequence[Subject]) -> None:
        self.covariate = covariate
        each = [self._of(schedule) for schedule in schedules]
        self.values = sorted(set().union(*each))
        if len(self.values) > 2 * max(map(len, each)):
            raise ValueError(
                f'"{covariate}" has {len(self.values)} values in all, and no subject has more than '
                f"{max(map(len, each))}. Number each subject's occasions from 1."
            )

    def require_known(self, schedules: Sequence[Subject]) -> None:
        for value in set().union(*map(self._of, schedules)) - set(self.values):
            known = ", ".join(f"{own:g}" for own in self.values)
            raise ValueError(f'"{self.covariate}" is {value:g}. Use the fitted occasions: {known}.')

    def present(self, names: Collection[str], p: Point) -> Point:
        """`p`, with these effects as they are on its occasion."""
        p = dict(p)
        for name in names:
            chosen = p[name][0]
            for value, own in zip(self.values[1:], p[name][1:], strict=True):
                chosen = jnp.where(p[self.covariate] == value, own, chosen)
            p[name] = chosen
        return p

    def _of(self, schedule: Subject) -> set[float]:
        name = self.covariate
        given = [
            own[name] for own in (schedule.covariates, *schedule.changes.values()) if name in own
        ]
        if name not in schedule.covariates or any(callable(v) or np.ndim(v) for v in given):
            raise ValueError(
                f'occasion_effects needs a covariate "{name}" that numbers the occasions. Add it '
                "to covariates=, or name another with occasion=."
            )
        return set(map(float, given))
