"""What the optimisers share. All of them maximise, from many starts at once.

They run on the host and ask for one batch of values at each iteration. So one compiled
program serves them all, and a start that has finished or diverged costs nothing more.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from imisjax.numerics.rows import Rows

CONVERGED = "converged"
STALLED = "stalled"
"""No step helps, although the slope is not zero: a wall, a kink, or noise."""
UNFINISHED = "iteration limit"
FAILED = "failed"
INTERRUPTED = "interrupted"
"""By a limit on calls or time."""
WORDS = "U32"
"""The type of an array that holds any of those."""


@dataclass
class Optimum(Rows):
    x: Float[np.ndarray, "n d"]
    value: Float[np.ndarray, " n"]
    ended: Shaped[np.ndarray, " n"]
    precision: Float[np.ndarray, "n d d"]
    """The optimiser's own idea of the negative Hessian; NaN if it has none."""

    @classmethod
    def at(cls, x: np.ndarray, value: np.ndarray) -> "Optimum":
        ended = np.where(np.isfinite(value), UNFINISHED, FAILED).astype(WORDS)
        return cls(x.copy(), value.copy(), ended, np.full((*x.shape, x.shape[1]), np.nan))


def hopeless(trail: list[np.ndarray], floor: float | None, window: int) -> np.ndarray:
    """Which starts climb too slowly to come near the best, or near `floor` if that is higher.

    `trail` holds every start's value after each iteration. Without a `floor`, none gives up.
    """
    if floor is None or len(trail) < 2 * window:
        return np.zeros(len(trail[-1]), bool)
    with np.errstate(invalid="ignore"):
        reach = trail[-1] + 20 * (trail[-1] - trail[-1 - window])
    return reach < max(floor, trail[-1].max()) - 50
