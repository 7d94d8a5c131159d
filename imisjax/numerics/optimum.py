"""What the optimisers share. All of them maximise, from many starts at once.

They run on the host and ask for one batch of values at each iteration. So one compiled
program serves them all, and a start that has finished or diverged costs nothing more.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

CONVERGED = "converged"
STALLED = "stalled"
"""No step helps, although the slope is not zero: a wall, a kink, or noise."""
UNFINISHED = "iteration limit"
FAILED = "failed"
INTERRUPTED = "interrupted"
"""By a limit on calls or time."""


@dataclass
class Optimum:
    x: Float[np.ndarray, "n d"]
    value: Float[np.ndarray, " n"]
    ended: Shaped[np.ndarray, " n"]
    precision: Float[np.ndarray, "n d d"]
    """The optimiser's own idea of the negative Hessian; NaN if it has none."""

    @classmethod
    def at(cls, x: np.ndarray, value: np.ndarray) -> "Optimum":
        ended = np.where(np.isfinite(value), UNFINISHED, FAILED).astype("U32")
        return cls(x.copy(), value.copy(), ended, np.full((*x.shape, x.shape[1]), np.nan))

    def __getitem__(self, rows: np.ndarray) -> "Optimum":
        return Optimum(self.x[rows], self.value[rows], self.ended[rows], self.precision[rows])

    def __setitem__(self, rows: np.ndarray, other: "Optimum") -> None:
        self.x[rows], self.value[rows] = other.x, other.value
        self.ended[rows], self.precision[rows] = other.ended, other.precision


def hopeless(trail: list[np.ndarray], floor: float | None, window: int) -> np.ndarray:
    """Which starts climb too slowly to come near the best, or near `floor` if that is higher.

    `trail` holds every start's value after each iteration. Without a `floor`, none gives up.
    """
    if floor is None or len(trail) < 2 * window:
        return np.zeros(len(trail[-1]), bool)
    with np.errstate(invalid="ignore"):
        reach = trail[-1] + 20 * (trail[-1] - trail[-1 - window])
    return reach < max(floor, trail[-1].max()) - 50
