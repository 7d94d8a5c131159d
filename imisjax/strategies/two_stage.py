"""The two-stage estimator (Varah, 1982; Liang and Wu, 2008)."""

from dataclasses import dataclass

import numpy as np

from imisjax.climbing import collocation
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Program, TimeCourses
from imisjax.numerics.newton import least_squares, newton
from imisjax.numerics.smoothing import local_polynomial
from imisjax.strategies.base import Candidates, Strategy
from imisjax.strategies.least_squares import completed

_FEWEST_TIMES = 5


@dataclass(frozen=True)
class TwoStage(Strategy):
    """Smooth the data by local polynomials, then match the vector field to the smooth's slope.

    Needs each state observed in a column of its name.
    """

    def programs(self, target: Target) -> list[Program]:
        return [target.program(target.model.collocation)]

    def objection(self, model: AbstractModel) -> str | None:
        if (reason := collocation.lacks_smooth_path(model)) is not None:
            return reason
        courses = collocation.courses_of(model)
        names = [
            name for name, shape in sorted(courses.state_shapes.items()) for _ in np.ndindex(shape)
        ]
        for experiment in range(len(courses.starts)):
            times, columns = collocation.state_columns(courses, experiment)
            for name, column in zip(names, columns.T, strict=True):
                if len(np.unique(times[~np.isnan(column)])) < _FEWEST_TIMES:
                    return (
                        f'the state "{name}" is not observed at {_FEWEST_TIMES} times or more in '
                        "a column of its name (Profiling allows that)"
                    )
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        courses = collocation.courses_of(target.model)
        smooths = [_smooth(courses, i) for i in range(len(courses.starts))]
        times, legs, states, slopes = (np.concatenate(part) for part in zip(*smooths, strict=True))
        size = np.sqrt((slopes**2).mean(0))
        weight = np.divide(1, size, out=np.zeros_like(size), where=size > 0)

        def quadratic(x: Points, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            field = collocation.equations(target, x, states, times, legs)
            with np.errstate(all="ignore"):
                miss = (field.value[..., : len(size)] - slopes) * weight
                # A smooth can stray below zero, where a field with roots or logs is undefined.
                defined = np.isfinite(miss)
                miss = np.where(defined, miss, 10).reshape(len(x), 1, -1)
                jacobian = field.by_x[..., : len(size), :] * weight[:, None]
                jacobian = np.where(defined[..., None], jacobian, 0).reshape(len(x), -1, x.shape[1])
                squares = (miss**2).sum((1, 2)), (miss @ jacobian)[:, 0], jacobian.mT @ jacobian
            return least_squares(*squares, slopes.size)

        scale = target.scale * target.continuous
        found = newton(quadratic, starts, scale, max_iterations=40, tolerance=0.01)
        return completed(target, found, rng)


def _smooth(courses: TimeCourses, experiment: int) -> tuple[np.ndarray, ...]:
    times, columns = collocation.state_columns(courses, experiment)
    at = collocation.thinned(np.unique(times), 128)
    fits = [local_polynomial(times[~np.isnan(c)], c[~np.isnan(c)], at) for c in columns.T]
    states, slopes = np.transpose(fits, (1, 2, 0))
    return at, collocation.legs_at(courses, experiment, at), states, slopes
