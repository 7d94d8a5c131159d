"""The log likelihood of a batch of points, whatever the kind of model."""

import copy
from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from imisjax.evaluation.blocks import Runner
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.coordinates import Coordinates
from imisjax.evaluation.executors import BlackBoxRunner, Workers
from imisjax.evaluation.filtering import HOPELESS, particles_for
from imisjax.evaluation.subjects.integral import Integral
from imisjax.evaluation.subjects.joint import Joint
from imisjax.evaluation.worker import graver
from imisjax.models.base import AbstractModel
from imisjax.numerics.synthetic import SEED, SUBSET


class Status(IntEnum):
    OK = 0
    FAILED = 1
    """NaN, an exception, or a solution that blew up."""
    OUT_OF_STEPS = 2
    OUTSIDE_PRIOR = 3
    """The model was not called."""
    OVER_BUDGET = 4
    """The model was not called, and the point must be dropped."""


def require_model(model: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"Expected a Model, ODEModel, SimulatorModel or BlackBoxModel, not {model!r}. "
            "Wrap a NumPyro model in from_numpyro()."
        )


def takes_batches(model: AbstractModel) -> bool:
    """Whether an executor can be given its calls or its solves."""
    if model.python_likelihood:
        return True
    program = model.population.score if model.population else model.likelihood()
    return program is not None and program.host is not None


class Likelihood:
    """Attributes:
    variance: Of a random estimate's log, at the points that it was `focused` on.
    settings: What focusing chose.
    """

    variance = np.nan

    def __init__(
        self, model: AbstractModel, workers: Workers | None = None, budget: Budget | None = None
    ) -> None:
        """Nothing is charged to `budget`. Tuning stops when its time is up."""
        require_model(model)
        self.model = model
        self.workers = workers
        self._budget = budget or Budget()
        self.first_traceback: str | None = None
        self.settings: dict[str, Any] = {}
        self._run: Any
        if model.python_likelihood:
            self._run = BlackBoxRunner(model.python_likelihood, workers)
        elif model.population:
            joint = Joint(model.population, Coordinates(model.prior), workers, budget)
            self._run = Integral(joint)
        elif (program := model.likelihood()) is not None:
            if workers is not None and program.host is None:
                raise ValueError(
                    "executor= is for plain Python models, and ODEs on the native engine. This "
                    f"{type(model).__name__} already runs on every core and device that JAX has, "
                    "so leave it out."
                )
            self._run = Runner(program, workers)

    @property
    def integral(self) -> Integral:
        """Of a population."""
        return self._run

    @property
    def is_hopeless(self) -> bool:
        return self.variance > HOPELESS

    def focused(self, typical: Float[np.ndarray, "n values"]) -> "Likelihood":
        """For a model with hidden parts: cheap near `typical`, and with little noise there."""
        if (of := self.model.particle_filter) is None:
            return self.by(self.integral.focused(typical))
        twin = copy.copy(self)
        n, twin.variance = particles_for(of, typical, self._budget)
        twin._run = Runner(of.resized(n).likelihood())
        twin.settings = {"n_particles": n}
        return twin

    def by(self, integral: Integral) -> "Likelihood":
        twin = copy.copy(self)
        twin._run = integral
        twin.settings = {"draws for each subject": integral.n_draws}
        return twin

    def fingerprint(self, values: Float[np.ndarray, "n values"]) -> Float[np.ndarray, " n"]:
        """By which the model is known again: its values with fixed random numbers."""
        if not self.model.population:
            return self(values, np.zeros((len(values), 2)))[0]
        joint = self.integral.joint
        each = [
            joint(row, joint.draws(row, 1, np.random.default_rng(0))) for row in values[:, None]
        ]
        return np.array([np.where(own > -np.inf, own, 0).sum() for own in each])

    def traceback_at(self, values: Float[np.ndarray, "n values"]) -> str | None:
        """Of what a plain Python model raises at these points."""
        twin = copy.copy(self)
        twin.first_traceback = None
        twin(values, np.zeros((len(values), 2)))
        return twin.first_traceback

    def __call__(
        self,
        values: Float[np.ndarray, "n values"],
        seeds: Any,
        subsets: Any = True,
        step_limit: int | None = None,
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Log likelihoods, -inf where they failed, and each point's `Status`."""
        model = self.model
        if model.n_summaries:
            subsets = np.broadcast_to(subsets, (len(values), model.n_summaries))
        if model.python_likelihood:
            points = model.prior.layout.unpack(values)
            points |= {k: np.repeat([v], len(values), 0) for k, v in model.prior.fixed.items()}
            points |= {SEED: seeds.astype(np.uint32)} if model.random_likelihood else {}
            points |= {SUBSET: subsets} if model.n_summaries else {}
            result, traceback = self._run(points)
            out_of_steps = False
            self.first_traceback = graver(self.first_traceback, traceback)
        else:
            more = [seeds] * bool(model.random_likelihood) + [subsets] * bool(model.n_summaries)
            result, out_of_steps = self._run(values, *more, step_limit=step_limit)
        return judged(result, out_of_steps)


def judged(
    log_likelihood: Float[np.ndarray, " n"], out_of_steps: Any
) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    status = np.where(out_of_steps, Status.OUT_OF_STEPS.value, np.isnan(log_likelihood))
    return np.where(status, -np.inf, log_likelihood), status.astype(np.int8)
