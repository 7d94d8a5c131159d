"""What a model can do, as typed records. A model that cannot do something gives None for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

Answer = TypeVar("Answer")


class Host(NamedTuple):
    """The native engine's part of a program."""

    job: Callable[..., Any]
    """`job(step_limit, to_send=False, card=None)(values)` gives the last of the program's
    arguments. One `to_send` can be pickled."""
    n_solves: int
    """For each point."""
    cards: Literal["never", "if quicker", "always"]
    give_up_cards: Callable[[str], None]


@dataclass(frozen=True)
class Program(Generic[Answer]):
    """A pure function `function(shared, *point)` of one point, to be run on many.

    It returns an `Answer`, and whether the solver gave up. Run on a batch, every array in them
    gains a leading axis.

    Attributes:
        function: Defined at module level, so that its compiled form is found again.
        attempts: The `shared` pytree. Given several, a point at which the solver gave up runs
            again with the next.
        widths: For each of `point`'s arguments, its shape and dtype.
        block: How many points one CPU core should take at once.
        use: How hard it will be run, which decides how long its compiling may take.
        host: What runs first, outside JAX, on a whole batch.
        without_xla: Gives a function to run in place of `function` on a whole batch, or None.
        n_step_limits: How many limits on the solver's steps it has. The highest is the default.
        step_limits: For each attempt, the least of those at which it is made.
    """

    function: Callable[..., tuple[Answer, Any]]
    attempts: tuple[Any, ...]
    widths: tuple[Any, ...]
    block: int
    use: Literal["heavy", "looped", "moderate", "small", "light"] = "moderate"
    host: Host | None = None
    n_step_limits: int = 1
    step_limits: tuple[int, ...] = (0,)
    without_xla: Callable[[], Callable[..., tuple[Answer, Any]] | None] = lambda: None


Run = Callable[..., Any]
"""`run(program, *columns)` gives a program's answer for a batch of points."""


class Slope(NamedTuple):
    """Of the log posterior, in the sampler's coordinates."""

    value: Float[Any, "*n"]
    gradient: Float[Any, "*n dimension"]


class Quadratic(NamedTuple):
    value: Float[Any, "*n"]
    gradient: Float[Any, "*n dimension"]
    precision: Float[Any, "*n dimension dimension"]
    """The negative Hessian, or a stand-in for it."""


class Residuals(NamedTuple):
    """How each observed cell misses its prediction, on its working scale: logs for a log-normal."""

    log_likelihood: Float[Any, "*n"]
    miss: Float[Any, "*n cells"]
    log_spread: Float[Any, "*n cells"]

    @property
    def standardised(self) -> Float[np.ndarray, "*n cells"]:
        return self.miss * np.exp(-self.log_spread)


class Linearisation(NamedTuple):
    """Everything that one pass of forward sensitivities gives, in the sampler's coordinates."""

    slope: Slope
    residuals: Residuals
    miss_jacobian: Float[Any, "*n cells dimension"]
    log_spread_jacobian: Float[Any, "*n cells dimension"]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A likelihood in which each observed cell has a centre and a spread."""

    residuals: Program[Residuals]
    """Takes `values`."""
    linearisation: Program[Linearisation]
    """Takes `x`."""
    weight: Float[np.ndarray, " cells"]
    """One over the spread of the cell's column of data; zero for a cell that is left out."""
    column: Int[np.ndarray, " cells"]
    is_count: Bool[np.ndarray, " cells"]
    beginning: Callable[[float], "LeastSquares"]
    """The same for a first share of each series. It has residuals there, and no likelihood."""
    reaches_a_solve: Bool[np.ndarray, " values"]
    """The others, such as scalings, offsets and noise, can be scored again from a stored solve."""

    def information(self, at: Linearisation) -> Float[np.ndarray, "n dimension dimension"]:
        """Fisher's, raised for the spreads while the residuals are still large."""
        same = self.column[:, None] == np.unique(self.column)
        mean_square = at.residuals.standardised**2 @ (same / same.sum(0)) @ same.T
        # Fisher's 2 for a log spread would overshoot wildly far from a fit.
        stiffness = np.sqrt(2 * np.maximum(1, mean_square))
        centres = at.miss_jacobian * np.exp(-at.residuals.log_spread)[..., None]
        spreads = at.log_spread_jacobian * stiffness[..., None]
        if self.is_count.any():  # Only what moves a count's spread and not its mean tells more.
            along = (spreads * centres).sum(2) / ((centres**2).sum(2) + 1e-300)
            spreads -= (self.is_count * along)[..., None] * centres
        return centres.mT @ centres + spreads.mT @ spreads


class RandomLikelihood(NamedTuple):
    """The likelihood is an unbiased random estimate. Its program takes a seed after `values`."""

    remedy: str
    """How a user can lower its noise, such as "raise n_simulations"."""


class Cells(NamedTuple):
    """What was observed of each subject, by column. The rest of each array is zero."""

    log_density: Float[Any, "*n subjects 1 rows"]
    miss: Float[Any, "*n subjects columns cells"]
    log_spread: Float[Any, "*n subjects columns cells"]
    """These two are as in `Residuals`."""


@dataclass(frozen=True, eq=False)
class Population:
    """Subjects with effects of their own, which the likelihood integrates out.

    `u` holds each subject's effects unconstrained. `whole` holds each subject's parameters: the
    shared `values` followed by its effects, on the user's scale.
    """

    layout: Any
    """Of the effects alone."""
    table: Any
    """A DataFrame with each subject's name and covariates."""
    over_subjects: Callable[..., Program[Any]]
    """See `population.subjects`."""
    draw: Program[Any]
    """Takes `values` and a seed, and gives `u`."""
    score: Program[Any]
    """Takes `whole`, and gives each subject's log likelihood."""
    cells: Program[Cells]
    """Takes `whole`."""
    counts: Int[np.ndarray, "subjects columns"]
    """Of the cells that have a centre and a spread."""

    @property
    def n_subjects(self) -> int:
        return len(self.table)


class Filtered(NamedTuple):
    log_likelihood: Float[Any, "*n rows"]
    """Of each row, given the earlier ones."""
    survivors: Float[Any, "*n rows"]
    """The effective number of particles after each row."""
    lost: Float[Any, "*n rows"]
    """The share of particles at which the row's density was NaN."""


class ParticleFilter(NamedTuple):
    n_particles: int | None
    """If the user has fixed it."""
    n_steps: int
    resized: Callable[[int], Any]
    """The model with so many particles, unless the user has fixed them."""
    by_row: Callable[[int], Program[Filtered]]
    describe: Callable[[int], str]
    """A row, as the user knows it."""


class Replicates(NamedTuple):
    """By the name of each observed site."""

    observed: dict[str, Any]
    drawn: dict[str, Any]
    log_likelihood: dict[str, Any]
    mask: dict[str, Any]


class Drawn(NamedTuple):
    """At each row, by the name of a state or of an observed column."""

    states: dict[str, Any]
    observations: dict[str, Any]
    observables: dict[str, Any]
    """The observations without their noise."""
    censored: dict[str, tuple[Any, Any]]
    """The side on which the true value lies, as in NONMEM's CENS, and that side's other end."""
    noise: dict[str, tuple[Any, Any]]
    """Its standard deviation, and whether that is of the log."""
    outputs: dict[str, Any]


class Changed(NamedTuple):
    """A fitted experiment with further changes. It shares that one's noise."""

    base: int
    changes: Any


class Forecast(NamedTuple):
    draw: Callable[[Run, np.ndarray, np.ndarray], Drawn]
    """Takes `values` and seeds."""
    times: np.ndarray
    origin: Any
    """The date of time 0, or None."""
    stream: int = 0
    """Differs between experiments, so that they do not share their noise."""
    subjects: Population | None = None
    """For a population, those that it is of. `draw` then takes their `whole`."""
    is_new: bool = False
    """Whether its subject is none of the model's own."""
    future: Callable[[Run, np.ndarray, np.ndarray], np.ndarray] | None = None
    """From `values` and seeds, further steps of the model's random walks, to append to those."""
    along: Callable[[Run, np.ndarray], dict[str, np.ndarray]] | None = None
    """The quantities of the whole trajectory, up to the last of the `times`."""


class PythonLikelihood(NamedTuple):
    """A log likelihood that JAX cannot trace, and that an executor can run."""

    function: Callable[[], Callable[..., Any]]
    """Gives it, as it was when the model was built."""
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
    why_not_smooth: str | None
    """Why a smooth curve through the data would not follow the states, if it would not."""
    after_dose: Any = None
    """For each row, the time since the last dose, or NaN."""
    covariates: Any = None
    """For each experiment, those that it starts with."""
    has_residuals: bool = False
    """If so, the rest are given."""
    response: Any = None
    weight: Any = None
    """With `response`, the data as a least-squares problem: rows by cells."""
    leg_end: Any = None
    leg_experiment: Any = None

    @property
    def n_states(self) -> int:
        return sum(map(math.prod, self.state_shapes.values()))

    def observed(self, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        rows = self.row_experiment == experiment
        return self.row_time[rows], {name: column[rows] for name, column in self.columns.items()}
