"""What every model offers the layers above it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from imisjax.models.priors.prior import Prior


@dataclass(frozen=True)
class Program:
    """A pure function `function(shared, *point)` of one point, to be run on many.

    Attributes:
        function: Defined at module level, so that its compiled form is found again.
        attempts: The `shared` pytree. Given several, the function's last output says that it
            gave up, and such points run again with the next.
        widths: For each of `point`'s arguments, its shape and dtype.
        block: How many points one CPU core should take at once.
        use: How hard it will be run, which decides how long its compiling may take.
        host: `host(effort, to_send)(values, horizon)` runs first, outside JAX, on a whole batch.
            What it returns are the last of `point`'s arguments. One `to_send` can be pickled.
        n_efforts: The levels of effort at which it can be run. The highest is the default.
        efforts: For each attempt, the least effort at which it is made.
    """

    function: Callable[..., tuple[Any, ...]]
    attempts: tuple[Any, ...]
    widths: tuple[Any, ...]
    block: int
    use: Literal["heavy", "moderate", "small", "light"] = "moderate"
    host: Callable[[int | None, bool], Callable[..., tuple[np.ndarray, ...]]] | None = None
    n_efforts: int = 1
    efforts: tuple[int, ...] = (0,)


Run = Callable[..., Any]
"""`run(program, *columns)` gives a program's outputs for a batch of points."""


class Forecast(NamedTuple):
    program: Program
    """(values, seed) -> (states, predictive draws, ...)."""
    times: np.ndarray
    origin: Any
    """The date of time 0, or None."""
    stream: int = 0
    """Differs between experiments, so that they do not share their noise."""


class PythonLikelihood(NamedTuple):
    """A log likelihood that JAX cannot trace, and that an executor can run."""

    function: Callable[..., Any]
    vectorized: bool = False


@dataclass(frozen=True)
class TimeCourses:
    """Data along solutions of differential equations, as the strategies that use them need it."""

    state_shapes: dict[str, tuple[int, ...]]
    names: list[str]
    origins: list[Any]
    """For each experiment, the date of time 0, or None."""
    starts: np.ndarray
    """Each experiment's first time."""
    row_time: np.ndarray
    row_experiment: np.ndarray
    columns: dict[str, np.ndarray]
    """What was observed at each row; NaN where nothing was."""
    by_row: dict[str, np.ndarray]
    between_rows: bool
    """Whether a prediction at other times than the rows' can be set beside the data."""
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
    derived: Callable[..., Any] | None
    """From one point to a dict of quantities to report beside the parameters."""
    remarks: list[str]
    """Warnings that the model's definition has earned."""
    cost: float
    """Roughly the arithmetic operations in one call. Counted, not timed, so a seed fixes a run."""
    python_likelihood: PythonLikelihood | None = None
    time_courses: TimeCourses | None = None
    observed_summaries: np.ndarray | None = None
    """Of a synthetic likelihood, which is noisy and can score any subset of them."""
    n_simulations: int = 0
    curvature_is_fisher: bool = False
    """Whether `curvature` is the likelihood's information alone, far cheaper than `hessian`."""
    n_branches: int = 1
    """Into how many alternatives the likelihood is seen to split, as a sum of them."""

    @property
    def n_summaries(self) -> int:
        return 0 if self.observed_summaries is None else len(self.observed_summaries)

    @property
    def observations(self) -> list[np.ndarray] | None:
        """The numbers that the likelihood scores, if it shows them. NaN is an empty cell."""
        return None if self.observed_summaries is None else [self.observed_summaries]

    @property
    def dear(self) -> bool:
        return self.cost >= DEAR

    def likelihood(self) -> Program | None:
        """values -> (log likelihood, out of steps)."""
        return None

    def gradient(self) -> Program | None:
        """x -> (log posterior, gradient, ...)."""
        return None

    def cheap_gradient(self) -> Program | None:
        """x -> (log posterior, gradient), in reverse mode and for large batches."""
        return None

    def curvature(self) -> Program | None:
        """x -> (log posterior, gradient, a cheap stand-in for the negative Hessian, ...)."""
        return None

    def hessian(self) -> Program | None:
        """x -> (log posterior, gradient, negative Hessian, ...)."""
        return None

    def branch_gradient(self) -> Program | None:
        """x, then numbers in [0, 1) that pick a branch -> (its log posterior, gradient)."""
        return None

    def replicate(self, values: np.ndarray, seeds: np.ndarray, run: Run) -> tuple[Any, Any] | None:
        """One simulated data set for each point, and its summaries."""
        return None

    def forecast(self, experiment: Any, times: Any = None) -> Forecast | None:
        """What would be observed at `times` in an experiment, old or new; or at all rows."""
        return None

    def pointwise(self) -> Program | None:
        """values -> (the log likelihood of each observation, by name, ...)."""
        return None

    def observed_sites(self) -> Program | None:
        """(values, seed) -> by name: the data, a replicate, their log likelihood, and a mask."""
        return None

    def refined(self) -> Self | None:
        """The same model computed far more exactly, if it is only approximated."""
        return None

    def settings(self) -> dict[str, Any]:
        """How the likelihood is computed, for a result's record."""
        return {}

    def remarks_at(self, values: np.ndarray, run: Run) -> list[str]:
        """Slips that show only at a good fit."""
        return []

    def in_plain_coordinates(self) -> Self:
        """See `Prior.in_plain_coordinates`."""
        twin = copy.copy(self)
        twin.prior = self.prior.in_plain_coordinates()
        return twin

    def _set_prior(self, prior: Prior, derived: Any) -> None:
        if derived is not None:
            require_callable(derived=derived)
        self.prior, self.derived, self.remarks = prior, derived, []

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
