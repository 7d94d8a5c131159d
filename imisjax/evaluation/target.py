"""The posterior as strategies and samplers see it: NumPy in, NumPy out, every call counted."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.coordinates import Coordinates, Placement, Points, Vector
from imisjax.evaluation.executors import Workers
from imisjax.evaluation.likelihood import Likelihood, Status
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import (
    Answer,
    LeastSquares,
    Program,
    Quadratic,
    Residuals,
    Slope,
)
from imisjax.models.priors.centring import Centring
from imisjax.models.priors.prior import Layout, Point, Prior
from imisjax.tuning import Tuning

__all__ = ["Assessment", "Matrices", "Points", "Target", "Vector"]

Matrices = Float[np.ndarray, "n dimension dimension"]

_FIRST_PIECE = 2e8
"""Operations between two looks at the clock, until it is known how long those take."""
_MOST_NUMBERS = 2**22
"""Entries of Jacobians that are held at once: 32 MiB."""
_TYPICAL = 16
_ROUGHER = 100.0, 10.0
"""Multiples of a solver's tolerance to try."""
_ROUGH_ERROR = 0.02
"""The nats by which they may move the likelihood."""


class Assessment(NamedTuple):
    log_prior: Vector
    log_likelihood: Vector
    status: Int[np.ndarray, " n"]

    @property
    def log_posterior(self) -> Vector:
        return self.log_prior + self.log_likelihood


@dataclass(frozen=True, eq=False)
class Target:
    """A model's posterior over vectors, one to a row. To change anything, make another.

    The first `n_integers` coordinates hold whole numbers. Densities include the Jacobian of the
    map to the user's scale. A point that fails, or that the budget refuses, has density -inf.

    Attributes:
        budget: The account of calls and failures, which is all that a call changes.
        step_limit: If given, a solve that needs more steps than this level allows counts as failed.
        noisy: Whether two calls at one point can differ.
        uses_derivatives: False for a model whose derivatives have proved to be NaN.
        is_rough: Whether it only stands in for the model, so that none of its values is a best fit.
        focus: The points that it was `focused` on.
    """

    model: AbstractModel
    budget: Budget = field(default_factory=Budget)
    workers: Workers | None = None
    coordinates: Coordinates = None  # type: ignore[assignment]
    likelihood: Likelihood = None  # type: ignore[assignment]
    step_limit: int | None = None
    noisy: bool = False
    uses_derivatives: bool = True
    is_rough: bool = False
    focus: Points | None = None
    tuning: Tuning = Tuning()
    _kept: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.likelihood is None:
            vars(self)["likelihood"] = Likelihood(self.model, self.workers, self.budget)
            vars(self)["coordinates"] = Coordinates(self.model.prior)
            vars(self)["noisy"] |= self.model.random_likelihood is not None

    # The prior

    @property
    def layout(self) -> Layout:
        return self.model.prior.layout

    @cached_property
    def dimension(self) -> int:
        return self.layout.dimension

    @cached_property
    def n_integers(self) -> int:
        return self.layout.n_integers

    @property
    def continuous(self) -> np.ndarray:
        return np.arange(self.dimension) >= self.n_integers

    @property
    def prior_sample(self) -> Points:
        return self.coordinates.sample

    @property
    def centre(self) -> Float[np.ndarray, " dimension"]:
        return self.coordinates.centre

    @property
    def scale(self) -> Float[np.ndarray, " dimension"]:
        return self.coordinates.scale

    def draw_prior(self, rng: np.random.Generator, n: int) -> Points:
        return self.coordinates.draw(rng, n)

    def constrain(self, x: Points) -> Placement:
        return self.coordinates.constrain(x)

    def to_points(self, x: Points) -> Point:
        """Rows of `x` on the user's scale, by name."""
        with np.errstate(invalid="ignore"):
            return self.layout.unpack(self.constrain(x).values)

    def from_points(self, points: Mapping[str, Any]) -> Points:
        """The inverse of `to_points`. A point outside the prior's support gives NaN."""
        return self.coordinates.locate(points)

    def describe(self, x: Float[np.ndarray, " dimension"]) -> str:
        return ", ".join(
            f"{name}={np.array2string(value[0], precision=6, threshold=6)}"
            for name, value in self.to_points(x[None]).items()
        )

    # The posterior

    def assess(self, x: Points, seeds: Any = None, subsets: Any = None) -> Assessment:
        """Prior and likelihood. Without `seeds`, a random likelihood uses common random numbers."""
        values, log_prior, _ = self.constrain(x)
        seeds = np.broadcast_to(np.uint32(0) if seeds is None else seeds, (len(x), 2))
        log_likelihood = np.full(len(x), -np.inf)
        status = np.where(log_prior > -np.inf, Status.OVER_BUDGET.value, Status.OUTSIDE_PRIOR.value)
        for rows in self._affordable(np.flatnonzero(log_prior > -np.inf)):
            chosen = True if subsets is None else subsets[rows]
            log_likelihood[rows], status[rows] = self.likelihood(
                values[rows], seeds[rows], chosen, self.step_limit
            )
        assessed = Assessment(log_prior, log_likelihood, status.astype(np.int8))
        return self.recorded(x, values if subsets is None else None, assessed)

    def recorded(self, x: Points, values: np.ndarray | None, assessed: Assessment) -> Assessment:
        """Counts the failures, and with `values` notes the best fit."""
        _, log_likelihood, status = assessed
        if self.step_limit is None and not self.is_rough:
            self.budget.n_failed += int(
                ((status > Status.OK) & (status < Status.OUTSIDE_PRIOR)).sum()
            )
        if (log_likelihood == np.inf).any():
            raise ValueError(
                f"The log likelihood is +inf at {self.describe(x[log_likelihood.argmax()])}. "
                "The likely cause is a noise scale of zero, or a density with a pole at one of "
                "the data. Bound the scale away from zero in the prior."
            )
        if values is not None:
            self._note(log_likelihood, values)
        return assessed

    def log_posterior(self, x: Points, seeds: Any = None) -> Vector:
        return self.assess(x, seeds).log_posterior

    def focused(self, typical: Points) -> "Target":
        """See `Likelihood.focused`. The same points give the same target."""
        if self._kept.get("focus", (None,))[0] != typical.tobytes():
            likelihood = self.likelihood.focused(self.constrain(typical).values)
            self._kept["focus"] = typical.tobytes(), likelihood
        return replace(self, likelihood=self._kept["focus"][1], focus=typical)

    def recentred(self, centrings: Iterable[Centring]) -> "Target":
        prior = functools.reduce(Prior.recentred, centrings, self.model.prior)
        if prior is self.model.prior:
            return self
        model = self.model.with_prior(prior)
        return replace(self, model=model, coordinates=Coordinates(prior), _kept={})

    def no_slower_than(self, typical: Points) -> "Target":
        """A target on which a solve fails if it needs far more steps than most of `typical` do.

        For searches only: one stiff point would hold up every iteration of all the others.
        """
        for step_limit in range(self.n_step_limits - 1 if len(typical) else 0):
            hasty = replace(self, step_limit=step_limit)
            if (hasty.assess(typical).status == Status.OUT_OF_STEPS).mean() < 0.5:
                return hasty
        return self

    def roughly(self, x: Points) -> "Target":
        """With the loosest solver that agrees with this one at three in four of some rows of `x`.

        Its solves take about a third as long. It may propose points, and must never weigh them.
        """
        options = self.once("rougher", self._rougher)
        typical = x[:: max(len(x) // _TYPICAL, 1)]
        exact = self.log_posterior(typical) if options else np.nan
        for rough in (replace(own, budget=self.budget) for own in options):
            if (abs(rough.log_posterior(typical) - exact) < _ROUGH_ERROR).mean() >= 0.75:
                return rough
        return self

    def _rougher(self) -> list["Target"]:
        models = (
            ()
            if self.is_rough or not self.tuning.rough_solver
            else map(self.model.coarsened, _ROUGHER)
        )
        return [
            Target(own, self.budget, self.workers, is_rough=True, tuning=self.tuning)
            for own in models
            if own is not self.model
        ]

    @property
    def n_step_limits(self) -> int:
        return getattr(self.once("likelihood", self.model.likelihood), "n_step_limits", 1)

    # Derivatives

    @property
    def least_squares(self) -> LeastSquares | None:
        return self.once("least squares", self.model.least_squares)

    @property
    def has_hessian(self) -> bool:
        return self.uses_derivatives and self.once("hessian", self.model.hessian) is not None

    @property
    def has_curvature(self) -> bool:
        return self.least_squares is not None or self.has_hessian

    @property
    def differentiable(self) -> bool:
        return self.has_curvature or (
            self.uses_derivatives and self.once("gradient", self.model.gradient) is not None
        )

    @property
    def has_cheap_gradient(self) -> bool:
        """Whether a gradient costs only a few likelihoods, whatever the dimension."""
        return (
            self.uses_derivatives and self.once("reverse", self.model.reverse_gradient) is not None
        )

    def with_checked_derivatives(self, x: Points) -> "Target":
        """Without derivatives if most at `x` are NaN, as `jnp.where` around a log can make them."""
        if not self.differentiable or self.least_squares:
            return self
        value, gradient = self.gradient(x)
        broken = np.isnan(gradient[value > -np.inf]).any(1)
        return replace(self, uses_derivatives=bool(2 * broken.sum() <= len(broken)))

    def gradient(self, x: Points) -> Slope:
        """The log posterior and its gradient, by autodiff."""
        if self.least_squares:
            slope = self.run(self.least_squares.linearisation, x, lambda found: found.slope)
        else:  # A Hessian's program serves, since compiling another would cost more than it saves.
            program = self.once("hessian", self.model.hessian)
            slope = self.run(program or self.once("gradient", self.model.gradient), x)
        return Slope(self._noted(x, slope.value), slope.gradient)

    def cheap_gradient(self, x: Points) -> Slope:
        value, gradient = self.run(self.once("reverse", self.model.reverse_gradient), x, passes=1)
        return Slope(finite(value), gradient)

    def residuals(self, x: Points) -> Residuals:
        """NaN where the solve failed."""
        assert self.least_squares
        values = self.constrain(x).values
        found = self.run(self.least_squares.residuals, values, passes=1, are_values=True)
        found.miss[np.isnan(found.log_likelihood)] = np.nan
        self._note(found.log_likelihood, values)
        return found

    def with_misses(self, x: Points) -> tuple[Vector, np.ndarray]:
        """The log posterior, and how each cell misses its prediction."""
        found = self.residuals(x)
        return finite(found.log_likelihood + self.constrain(x).log_prior), found.miss

    def curvature(self, x: Points) -> Quadratic:
        """With the negative Hessian; or for least squares, Fisher's information and the prior's."""
        if (squares := self.least_squares) is None:
            found = self.run(self.once("hessian", self.model.hessian), x)
        else:
            found = self.run(
                squares.linearisation, x, lambda at: Quadratic(*at.slope, squares.information(at))
            )
            found = found._replace(precision=self.with_the_prior(x, *found[1:]))
        return found._replace(value=self._noted(x, found.value))

    def with_the_prior(self, x: Points, gradient: Points, information: Matrices) -> Matrices:
        """Adds the prior's curvature, and that which a wall gives a slope that runs into it."""
        own = self.model.prior.firmness / self.scale**2
        walls = self.layout.marked("bounded") * np.maximum(x * (gradient + own * x), 0)
        if self.model.prior.is_dependent:
            information += np.nan_to_num(
                self.coordinates.curvature(x).precision, posinf=0, neginf=0
            )
            own = 0
        np.einsum("nii->ni", information)[:] += own + walls
        return information

    def _noted(self, x: Points, log_posterior: Vector) -> Vector:
        values, log_prior, _ = self.constrain(x)
        rounding = 1e-9 * abs(log_prior)  # Deep in a funnel's neck, it swamps the likelihood.
        with np.errstate(invalid="ignore"):
            self._note(log_posterior - log_prior - rounding, values)
        return finite(log_posterior)

    def _note(self, log_likelihood: Vector, values: np.ndarray) -> None:
        if not self.is_rough:
            self.budget.note(log_likelihood, values)

    def run(
        self,
        program: Program[Answer],
        x: Points,
        reduce: Callable[[Answer], Any] = lambda answer: answer,
        passes: int | None = None,
        are_values: bool = False,
    ) -> Any:
        """One of the model's programs of derivatives. Rows that are not evaluated are NaN.

        `reduce` is applied to each piece of the answer, so that no large one is held whole.
        """
        runner = self.prepare(program)
        usable = np.flatnonzero(np.isfinite(x).all(1))
        cells = len(self.least_squares.weight) if self.least_squares else 1
        largest = max(_MOST_NUMBERS // (cells * (passes or self.dimension)), program.block)
        whole: Any = None
        pieces = self._affordable(usable, passes or self.dimension, largest)
        for rows in itertools.chain(pieces, [usable[:0]]):
            if whole is not None and not len(rows):
                break
            values = self.constrain(x[rows]).values if program.host and not are_values else None
            with np.errstate(all="ignore"):
                part = reduce(runner(x[rows], step_limit=self.step_limit, values=values)[0])
            if len(rows) == len(x):
                return part
            if whole is None:
                whole = jax.tree.map(lambda a: np.full((len(x), *a.shape[1:]), np.nan), part)
            for goal, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                goal[rows] = source
        return whole

    def prepare(self, program: Program[Answer]) -> Runner[Answer]:
        """Start to compile one of the model's programs, unless that has been done."""
        return self.once(id(program), lambda: Runner(program))

    def program(self, make: Callable[[], Program[Answer] | None]) -> Program[Answer]:
        """What one of the model's methods gives, made once. It must not be None."""
        return self.once(make.__name__, make)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives, kept under `key` for this target and those made from it."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        return self._kept[key]

    def _affordable(
        self, rows: np.ndarray, passes: int = 1, most: int = 2**16
    ) -> Iterator[np.ndarray]:
        """`rows` in pieces that the budget grants: short ones, if time is limited."""
        first = int(min(max(_FIRST_PIECE / max(passes * self.model.cost, 1), 8), 4096))
        first = 16 if self.model.python_likelihood else first
        size = min(most, 2**16 if self.budget.max_seconds is None else first)
        while len(rows) and (granted := self.budget.spend(min(size, len(rows)))):
            began = self.budget.seconds
            yield rows[:granted]
            rows = rows[granted:]
            size = min(most, size * (4 if self.budget.quick_since(began) else 1))


def finite(log_density: Vector) -> Vector:
    return np.where(np.isfinite(log_density), log_density, -np.inf)
