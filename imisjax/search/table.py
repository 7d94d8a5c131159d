"""The table of climbs: where each began, and where it stands."""

from dataclasses import dataclass

import numpy as np

from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.optimum import INTERRUPTED, WORDS, Optimum
from imisjax.numerics.rows import Rows


@dataclass(frozen=True)
class Climbs(Rows):
    strategy: np.ndarray
    start: Points
    x: Points
    log_posterior: Vector
    """For `optimize`, the objective."""
    ended: np.ndarray
    family: np.ndarray
    """A random number for each independent start. A restart takes that of the end it came from."""

    @classmethod
    def none(cls, dimension: int) -> "Climbs":
        return cls.at(np.empty((0, dimension)), "", np.random.default_rng(0))

    @classmethod
    def at(cls, x: Points, strategy: str | np.ndarray, rng: np.random.Generator) -> "Climbs":
        """Independent starts, whose values are not yet known."""
        n = len(x)
        return cls(
            np.full(n, strategy, object).astype(str),
            x.copy(),
            x.copy(),
            np.full(n, -np.inf),
            np.full(n, INTERRUPTED, WORDS),
            rng.integers(2**62, size=n),
        )

    def ending_at(self, found: Optimum) -> "Climbs":
        x = np.where(np.isfinite(found.value)[:, None], found.x, self.x)
        return Climbs(self.strategy, self.start, x, found.value, found.ended, self.family)

    @property
    def top(self) -> float:
        return float(self.log_posterior.max(initial=-np.inf))

    def best_first(self) -> "Climbs":
        return self[np.argsort(-self.log_posterior, kind="stable")]

    def finite(self) -> "Climbs":
        return self[np.isfinite(self.log_posterior)]

    def n_hits(self, tolerance: float) -> int:
        """Independent starts that led to the best value."""
        return len(np.unique(self.family[self.log_posterior >= self.top - tolerance]))
