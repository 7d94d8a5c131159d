"""What every model offers the layers above it."""

import copy
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

import numpy as np

from imisjax.models.capabilities import (
    Forecast,
    LeastSquares,
    ParticleFilter,
    Population,
    Program,
    PythonLikelihood,
    Quadratic,
    RandomLikelihood,
    Replicates,
    Run,
    Slope,
    TimeCourses,
)
from imisjax.models.derived import Derived
from imisjax.models.priors.prior import Prior
from imisjax.tracing.closures import AsBuilt

EXPENSIVE = 1e5
"""Operations in one call, about a tenth of a millisecond, from which a search must save calls."""
UNTRACED_COST = 1e6
"""Assumed of plain Python, whose work cannot be counted: about a millisecond."""


class Recipe:
    """A call that builds a model, with its functions as they were then. It can be pickled."""

    def __init__(self, build: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        self._build = build
        self._args = [_frozen(value) for value in args]
        self._kwargs = {name: _frozen(value) for name, value in kwargs.items()}

    def __reduce__(self) -> Any:
        return functools.partial, (self._build,), (self._build, *self._arguments(), None)

    def __call__(self) -> Any:
        args, kwargs = self._arguments()
        return self._build(*args, **kwargs)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        kwargs = {name: _thawed(value) for name, value in self._kwargs.items()}
        return tuple(map(_thawed, self._args)), kwargs


def _frozen(value: Any) -> Any:
    return AsBuilt(value) if isinstance(value, FunctionType) else value


def _thawed(value: Any) -> Any:
    return value() if isinstance(value, AsBuilt) else value


class AbstractModel:
    """A prior and a likelihood. Whatever is None is something that the model cannot do.

    The layers above ask a model what it can do and what it costs, and never what it is.
    """

    prior: Prior
    derived: Derived | None
    remarks: list[str]
    """What a user should know of the model's definition. None makes a result wrong."""
    cost: float
    """Roughly the arithmetic operations in one call. Counted, not timed, so a seed fixes a run."""
    recipe: Recipe
    """By which another process builds it again."""
    starts: Prior | None = None
    """Where `optimize` draws its starts, if not from the prior."""
    python_likelihood: PythonLikelihood | None = None
    time_courses: TimeCourses | None = None
    random_likelihood: RandomLikelihood | None = None
    population: Population | None = None
    particle_filter: ParticleFilter | None = None
    observed_summaries: np.ndarray | None = None
    """Of a synthetic likelihood. Its program takes, last, which of them to score."""
    n_simulations: int = 0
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
    def is_expensive(self) -> bool:
        return self.cost >= EXPENSIVE

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        model.recipe = Recipe(cls, *args, **kwargs)
        return model

    def likelihood(self) -> Program[Any] | None:
        """Takes `values`, the parameters on the user's scale, and gives the log likelihood."""
        return None

    def gradient(self) -> Program[Slope] | None:
        """Takes `x`, the sampler's coordinates."""
        return None

    def reverse_gradient(self) -> Program[Slope] | None:
        """One that costs a few likelihoods whatever the dimension, for large batches."""
        return None

    def hessian(self) -> Program[Quadratic] | None:
        return None

    def least_squares(self) -> LeastSquares | None:
        return None

    def curvature(self) -> Program[Any] | None:
        """Whichever program gives a Hessian, or Fisher's stand-in for one."""
        squares = self.least_squares()
        return squares.linearisation if squares else self.hessian()

    def branch_gradient(self) -> Program[Slope] | None:
        """Takes `x`, joined by numbers in [0, 1) that pick one alternative of each sum."""
        return None

    def collocation(self) -> Program[Any] | None:
        """The equations at a given time and state: see `ode.dynamics.collocate`."""
        return None

    def replicate(self, values: np.ndarray, seeds: np.ndarray, run: Run) -> tuple[Any, Any] | None:
        """One simulated data set for each point, and its summaries."""
        return None

    def forecast(self, experiment: Any, times: Any = None) -> Forecast | None:
        """What would be observed at `times` in an experiment, old or new, or in a list of them;
        or with None, at all the rows."""
        return None

    def along(self, values: np.ndarray, run: Run) -> dict[str, np.ndarray]:
        """Derived quantities that take a solve."""
        return {}

    def pointwise(self) -> Program[dict[str, Any]] | None:
        """Takes `values`, and gives the log likelihood of each observation, by name."""
        return None

    def observed_sites(self) -> Program[Replicates] | None:
        """Takes `values` and a seed."""
        return None

    def refined(self) -> Self | None:
        """The same model computed far more exactly, if it is only approximated."""
        return None

    def coarsened(self, factor: float = 100.0) -> Self:
        """The same model with up to `factor` times its error, for a search, if that is cheaper."""
        return self

    def tuned_as(self, settings: dict[str, Any]) -> Self:
        """The same model, computed as exactly as in the fit whose settings these are."""
        return self

    def settings(self) -> dict[str, Any]:
        """How the likelihood is computed, for a result's record."""
        return {}

    def doubts_at(self, values: np.ndarray, run: Run) -> list[str]:
        """Mistakes that show only at a good fit."""
        return []

    def with_prior(self, prior: Prior) -> Self:
        """Another prior of the same parameters."""
        twin = copy.copy(self)
        twin.prior = prior
        return twin

    def _set_prior(self, prior: Prior, derived: Any) -> None:
        self.prior = prior
        self.derived = None
        self.remarks = []
        if derived is not None:
            require_callable(derived=derived)
            self.derived = Derived(derived, prior)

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
