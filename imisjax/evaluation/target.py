"""The posterior as strategies and samplers see it: NumPy in, NumPy out, every call counted."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.executors import Workers
from imisjax.evaluation.likelihood import Likelihood, Status, new_seeds
from imisjax.models.base import AbstractModel, Program
from imisjax.models.priors.prior import Point
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape

Points = Float[np.ndarray, "n dimension"]
Vector = Float[np.ndarray, " n"]
Matrices = Float[np.ndarray, "n dimension dimension"]
_FIRST_PIECE = 2e8
"""Operations between two looks at the clock, until it is known how long those take."""


class Assessment(NamedTuple):
    log_prior: Vector
    log_likelihood: Vector
    status: Int[np.ndarray, " n"]

    @property
    def log_posterior(self) -> Vector:
        return self.log_prior + self.log_likelihood


def _finite(log_density: Vector) -> Vector:
    return np.where(np.isfinite(log_density), log_density, -np.inf)


def _apply(function: Traced, argument: Any) -> tuple[Any, ...]:
    outputs = function(argument)
    return outputs if isinstance(outputs, tuple) else (outputs,)


class Target:
    """A model's posterior over unconstrained vectors, one to a row.

    The first `n_integers` coordinates hold whole numbers. Densities include the Jacobian of the
    map to the user's scale. A point that fails, or that the budget refuses, has density -inf.
    """

    def __init__(
        self, model: AbstractModel, budget: Budget | None = None, workers: Workers | None = None
    ) -> None:
        self.likelihood = Likelihood(model, workers)
        self.model, self.layout = model, model.prior.layout
        self.budget = budget or Budget()
        self.dimension, self.n_integers = self.layout.dimension, self.layout.n_integers
        self.noisy = bool(model.n_summaries)
        """Whether two calls at one point can differ."""
        self.n_failed = 0
        self._effort: int | None = None
        self._runners: dict[Any, Runner] = {}
        self._draw = Runner(Program(_apply, (model.prior.draw,), (KEY_DATA,), 2048, "small"))
        x = array_shape(self.dimension)
        self._constrain = Runner(Program(_apply, (model.prior.constrain,), (x,), 1024, "small"))

    # The prior

    def draw_prior(self, rng: np.random.Generator, n: int) -> Points:
        # A draw can round onto the edge of its support, which is infinitely far away here.
        return np.nan_to_num(self.draw_prior_unmended(rng, n), nan=0.0, posinf=700, neginf=-700)

    def draw_prior_unmended(self, rng: np.random.Generator, n: int) -> Points:
        return self._draw(new_seeds(rng, n))[0]

    @cached_property
    def prior_sample(self) -> Points:
        """A fixed sample that describes the prior. The likelihood never sees it."""
        return self.draw_prior(np.random.default_rng(0), 8192)

    @cached_property
    def centre(self) -> Float[np.ndarray, " dimension"]:
        return np.quantile(self.prior_sample, 0.5, axis=0, method="nearest")

    @cached_property
    def scale(self) -> Float[np.ndarray, " dimension"]:
        """The prior's spread in each coordinate: the unit in which every search works."""
        low, high = np.quantile(self.prior_sample, [0.16, 0.84], axis=0)
        scale = np.where(high > low, (high - low) / 2, 1.0)
        scale[: self.n_integers] = np.maximum(scale[: self.n_integers], 0.5)
        return scale

    @cached_property
    def logarithmic(self) -> np.ndarray:
        """Which coordinates are logs or logits of their parameter, and not the parameter itself."""
        log_jacobian = self.constrain(self.centre + np.diag(self.scale * self.continuous))[2]
        return abs(log_jacobian - self.constrain(self.centre[None])[2]) > 1e-6

    @property
    def continuous(self) -> np.ndarray:
        return np.arange(self.dimension) >= self.n_integers

    def constrain(self, x: Points) -> tuple[Float[np.ndarray, "n values"], Vector, Vector]:
        """Flat values on the user's scale, the log prior of `x`, and the log Jacobian."""
        values, log_prior, log_jacobian = self._constrain(x)
        possible = np.isfinite(log_prior) & np.isfinite(values).all(1)
        return values, np.where(possible, log_prior, -np.inf), log_jacobian

    def to_points(self, x: Points) -> Point:
        """Rows of `x` on the user's scale, by name."""
        with np.errstate(invalid="ignore"):
            return self.layout.unpack(self.constrain(x)[0])

    def from_points(self, points: Mapping[str, Any]) -> Points:
        """The inverse of `to_points`. A point outside the prior's support gives NaN."""
        values = array_shape(self.layout.n_values)
        program = Program(_apply, (self.model.prior.unconstrain,), (values,), 256)
        return Runner(program)(self.layout.pack(points))[0]

    def describe(self, x: Float[np.ndarray, " dimension"]) -> str:
        return ", ".join(
            f"{name}={np.array2string(value[0], precision=6, threshold=6)}"
            for name, value in self.to_points(x[None]).items()
        )

    # The posterior

    def assess(self, x: Points, seeds: Any = None, subsets: Any = None) -> Assessment:
        """Prior and likelihood. Without `seeds`, a simulator uses common random numbers."""
        values, log_prior, _ = self.constrain(x)
        seeds = np.broadcast_to(np.uint32(0) if seeds is None else seeds, (len(x), 2))
        log_likelihood = np.full(len(x), -np.inf)
        status = np.where(log_prior > -np.inf, Status.OVER_BUDGET, Status.OUTSIDE_PRIOR)
        for rows in self._affordable(np.flatnonzero(log_prior > -np.inf)):
            chosen = True if subsets is None else subsets[rows]
            log_likelihood[rows], status[rows] = self.likelihood(
                values[rows], seeds[rows], chosen, self._effort
            )
        if self._effort is None:
            self.n_failed += int(np.isin(status, (Status.FAILED, Status.OUT_OF_STEPS)).sum())
        if (log_likelihood == np.inf).any():
            raise ValueError(
                f"The log likelihood is +inf at {self.describe(x[log_likelihood.argmax()])}. "
                "The likely cause is a noise scale of zero, or a density with a pole at one of "
                "the data. Bound the scale away from zero in the prior."
            )
        return Assessment(log_prior, log_likelihood, status.astype(np.int8))

    def log_posterior(self, x: Points, seeds: Any = None) -> Vector:
        return self.assess(x, seeds).log_posterior

    @cached_property
    def differentiable(self) -> bool:
        return self.model.gradient() is not None

    @cached_property
    def has_curvature(self) -> bool:
        return self.model.curvature() is not None

    def check_gradients(self, x: Points) -> None:
        """Do without derivatives if most are NaN, as `jnp.where` around a log can make them."""
        if self.differentiable and not self.model.curvature_is_fisher:
            value, gradient = self.gradient(x)
            broken = np.isnan(gradient[value > -np.inf]).any(1)
            if 2 * broken.sum() > len(broken):
                self.differentiable = self.has_curvature = False

    def gradient(self, x: Points) -> tuple[Vector, Points]:
        """The log posterior and its gradient, by autodiff."""
        value, gradient, *_ = self.derivatives("gradient", x)
        return value, gradient

    def derivatives(self, kind: str, x: Points, horizon: Any = 1.0) -> tuple[Any, ...]:
        """Run one of the model's programs of derivatives, such as `curvature`."""
        runner = self.prepare(kind)
        assert runner is not None
        horizon, usable = np.broadcast_to(horizon, len(x)), np.flatnonzero(np.isfinite(x).all(1))
        outputs: list[np.ndarray] = []
        passes = 1 if kind in ("cheap_gradient", "branch_gradient") else self.dimension
        for rows in itertools.chain(self._affordable(usable, passes), [usable[:0]]):
            columns = (x[rows], horizon[rows]) if self.model.time_courses else (x[rows],)
            values = self.constrain(x[rows])[0] if runner.program.host else None
            parts = runner(*columns, effort=self._effort, values=values, horizon=horizon[rows])
            if len(rows) == len(x):
                outputs = list(parts)
                break
            outputs = outputs or [np.full((len(x), *part.shape[1:]), np.nan) for part in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part
        return tuple(outputs) if kind == "cheap_gradient" else (_finite(outputs[0]), *outputs[1:])

    @property
    def has_cheap_gradient(self) -> bool:
        """Whether a gradient costs only a few likelihoods, whatever the dimension."""
        return self.differentiable and self.prepare("cheap_gradient") is not None

    def cheap_gradient(self, x: Points) -> tuple[Vector, Points, np.ndarray]:
        """The log posterior, its gradient and each point's `Status`."""
        value, gradient = self.derivatives("cheap_gradient", x)
        failed = np.isnan(value) & np.isfinite(x).all(1) & (not self.budget.exhausted)
        self.n_failed += int(failed.sum())
        return _finite(value), gradient, (failed * Status.FAILED).astype(np.int8)

    @cached_property
    def n_efforts(self) -> int:
        program = self.model.likelihood()
        return program.n_efforts if program else 1

    @contextlib.contextmanager
    def no_slower_than(self, typical: Points) -> Iterator[None]:
        """Count a solve as failed if it needs far more steps than most of `typical` do.

        For searches only: one stiff point would hold up every iteration of all the others.
        """
        try:
            for effort in range(self.n_efforts - 1 if len(typical) else 0):
                self._effort = effort
                if (self.assess(typical).status == Status.OUT_OF_STEPS).mean() < 0.5:
                    break
            else:
                self._effort = None
            yield
        finally:
            self._effort = None

    def prepare(self, kind: str) -> Runner | None:
        """Start to compile one of the model's programs, by the name of its method."""
        if kind not in self._runners and (program := getattr(self.model, kind)()) is not None:
            self._runners[kind] = Runner(program)
        return self._runners.get(kind)

    def _affordable(self, rows: np.ndarray, passes: int = 1) -> Iterator[np.ndarray]:
        """`rows` in pieces that the budget grants: short ones, if time is limited."""
        first = int(np.clip(_FIRST_PIECE / max(passes * self.model.cost, 1), 8, 4096))
        first = 16 if self.model.python_likelihood else first
        size = 2**16 if self.budget.max_seconds is None else first
        while len(rows) and (granted := self.budget.spend(min(size, len(rows)))):
            began = self.budget.seconds
            yield rows[:granted]
            rows = rows[granted:]
            size *= 4 if self.budget.quick_since(began) and size < 2**16 else 1
