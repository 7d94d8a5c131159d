"""The user's own estimator as a strategy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from imisjax.climbing.climbs import fill_in
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import require_callable
from imisjax.numerics.optimum import CONVERGED, FAILED
from imisjax.strategies.base import Candidates, Strategy


@dataclass(frozen=True)
class Estimator(Strategy):
    """Any Python function from a starting point to a point, both dicts on the user's scale.

    Parameters that `fn` leaves out are filled in by maximising the posterior over them. A start
    at which it raises has failed; if it raises at all of several starts, so does the run.
    """

    fn: Callable[[dict[str, Any]], Mapping[str, Any]]

    def __post_init__(self) -> None:
        require_callable(fn=self.fn)

    def __repr__(self) -> str:
        return f"Estimator({getattr(self.fn, '__name__', type(self.fn).__name__)})"

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        points = {name: v.astype(float) for name, v in target.to_points(starts).items()}
        given = target.to_points(starts)
        errors = {}
        left_out = np.ones(target.dimension, bool)
        for i in range(len(starts)):
            try:
                estimate = self.fn(
                    {k: v[i] if v.ndim > 1 else v[i].item() for k, v in given.items()}
                )
            except Exception as error:
                errors[i] = error
                continue
            if not isinstance(estimate, Mapping) or not set(estimate) <= set(points):
                raise ValueError(
                    f"{self!r} returned {estimate!r}. Return a dict with some or all of: "
                    f"{', '.join(points)}."
                )
            for name, value in estimate.items():
                points[name][i] = np.round(value) if given[name].dtype.kind == "i" else value
                left_out[target.layout.free_slices[name]] = False
        if len(errors) == len(starts) > 1:
            raise ValueError(f"{self!r} raised at every start: {errors[0]!r}.") from errors[0]
        x = target.from_points(points)
        x[list(errors)] = np.nan
        ended = np.where(np.isfinite(x).all(1), CONVERGED, FAILED)
        return Candidates(fill_in(target, x, left_out, rng), ended)
