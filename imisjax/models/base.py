"""What every model offers the layers above it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from imisjax.models.prior import Prior


@dataclass(frozen=True)
class Program:
    """A pure function `function(shared, *point)` of one point, to be run on many.

    Attributes:
        function: Defined at module level, so that its compiled form is found again.
        attempts: The `shared` pytree. Given several, the function's last output says that it
            gave up, and such points run again with the next, more patient one.
        widths: For each of `point`'s arguments, its shape and dtype.
        block: How many points one CPU core should take at once.
        use: How hard it will be run, which decides how long its compiling may take.
    """

    function: Callable[..., tuple[Any, ...]]
    attempts: tuple[Any, ...]
    widths: tuple[Any, ...]
    block: int
    use: Literal["heavy", "moderate", "light"] = "moderate"


class PythonLikelihood(NamedTuple):
    """A log likelihood that JAX cannot trace, and that an executor can run."""

    function: Callable[..., Any]
    vectorized: bool = False


@dataclass(frozen=True)
class TimeCourses:
    """Data along solutions of differential equations, as the strategies that use them need it."""

    state_shapes: dict[str, tuple[int, ...]]
    starts: np.ndarray
    """Each experiment's first time."""
    row_time: np.ndarray
    row_experiment: np.ndarray
    columns: dict[str, np.ndarray]
    """What was observed at each row; NaN where nothing was."""
    response: np.ndarray
    weight: np.ndarray
    """With `response`, the data as a least-squares problem: rows by cells."""
    leg_end: np.ndarray
    leg_experiment: np.ndarray
    has_residuals: bool
    why_not_smooth: str | None
    """Why a smooth curve through the data would not follow the states, if it would not."""

    @property
    def n_states(self) -> int:
        return sum(map(math.prod, self.state_shapes.values()))

    def observed(self, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        rows = self.row_experiment == experiment
        return self.row_time[rows], {name: column[rows] for name, column in self.columns.items()}


DEAR = 1e5
"""Operations in one call, about a tenth of a millisecond, from which a search must be thrifty."""
UNTRACED_COST = 1e6
"""Assumed of plain Python, whose work cannot be counted: about a millisecond."""


class AbstractModel:
    """A prior and a likelihood. Whatever is None is something that the model cannot do.

    The layers above ask a model what it can do and what it costs, and never what it is.
    """

    prior: Prior
    cost: float
    """Roughly the arithmetic operations in one call. Counted, not timed, so a seed fixes a run."""
    python_likelihood: PythonLikelihood | None = None
    time_courses: TimeCourses | None = None
    observed_summaries: np.ndarray | None = None
    """Of a synthetic likelihood, which is noisy and can score any subset of them."""
    n_simulations: int = 0
    curvature_is_fisher: bool = False
    """Whether `curvature` is the likelihood's information alone, far cheaper than `hessian`."""

    @property
    def n_summaries(self) -> int:
        return 0 if self.observed_summaries is None else len(self.observed_summaries)

    @property
    def dear(self) -> bool:
        return self.cost >= DEAR

    def likelihood(self) -> Program | None:
        """values -> (log likelihood, out of steps)."""
        return None

    def gradient(self) -> Program | None:
        """x -> (log posterior, gradient, ...)."""
        return None

    def curvature(self) -> Program | None:
        """x -> (log posterior, gradient, a cheap stand-in for the negative Hessian, ...)."""
        return None

    def hessian(self) -> Program | None:
        """x -> (log posterior, gradient, negative Hessian, ...)."""
        return None

    def replicate(self) -> Program | None:
        """(values, seed) -> (one simulated data set, its summaries)."""
        return None

    def forecast(self, experiment: int, times: np.ndarray) -> Program | None:
        """(values, seed) -> (states, predictive draws) at `times` in one experiment."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(p.name for p in self.prior.layout.parameters)})"


def block_for(wanted: int, numbers_each: float) -> int:
    """`wanted` points, halved until an array of `numbers_each` for each fits in 32 MiB."""
    while wanted > 1 and wanted * numbers_each > 2**22:
        wanted //= 2
    return max(wanted, 1)


def require_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")


def require_count(minimum: int = 1, **counts: Any) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < minimum:
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {count!r}.")
