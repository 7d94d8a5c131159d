"""What a method is: steps from state to state, which `sample` runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from imisjax.diagnostics.modes import Basins
from imisjax.evaluation.crew import Crew
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel
from imisjax.numerics import weights
from imisjax.numerics.mixture import Mixture
from imisjax.search.earlier import Start
from imisjax.search.peaks import Peaks
from imisjax.search.table import Climbs
from imisjax.tuning import Tuning

DONE = "done"


class Context(NamedTuple):
    """What a step may use. Its `rng` depends only on the seed and the step's number."""

    target: Target
    n_draws: int
    rng: np.random.Generator
    start: Start | None = None
    crew: Crew = None  # type: ignore[assignment]


@dataclass(frozen=True)
class Estimate:
    """The best weighted sample so far, and how good it is."""

    particles: Particles
    n_components: int
    ess: float
    error: float
    """Of the log evidence."""
    pareto_k: float
    n_chains: int = 1
    """If several, the particles weigh alike and take turns among the chains."""
    r_hat: float = np.nan
    shortfall: float = np.nan
    """How many times the present stage's work so far it should take to finish."""

    @classmethod
    def of(cls, particles: Particles, n_components: int) -> "Estimate":
        """For independent draws."""
        logs = particles.log_weights
        ess = weights.effective_sample_size(logs)
        error = weights.log_evidence(logs)[1]
        return cls(particles, n_components, ess, error, weights.pareto_k(logs))


@dataclass(frozen=True)
class Outcome:
    """A method's answer so far, before it is put in the user's terms."""

    estimate: Estimate
    candidates: Climbs
    peaks: Peaks
    mixture: Mixture | None
    prior_draws: Particles
    doubts: list[str]
    """Reasons why the run has not converged."""
    remarks: list[str] = field(default_factory=list)
    tried: Particles | None = None
    """Draws that show where the model fails, if the estimate's own cannot."""
    smallest_basin: float = np.nan
    notes: dict[str, Any] = field(default_factory=dict)
    """For the result's settings: worth recording, and no cause for action."""
    basins: Basins | None = None
    """If the method has sorted its draws into modes."""
    effects: np.ndarray | None = None
    """Of a population's subjects, unconstrained, for each particle."""


class Method(ABC):
    """A state is an immutable dataclass of arrays whose `stage` names the next step."""

    has_islands: ClassVar[bool] = False
    tuning: ClassVar[Tuning] = Tuning()

    def for_model(self, model: AbstractModel, stored: Any) -> "Method":
        """The steps that it takes for this kind of model, and from this `stored` state, if any."""
        return self

    @abstractmethod
    def prepare(self, target: Target) -> None:
        """Check the settings against the model, and start compiling."""

    def centred(self, target: Target, rng: np.random.Generator) -> Target:
        """In the coordinates that the whole run is to use."""
        return target

    def aim(self, target: Target, state: Any) -> Target:
        """The target as the method evaluates it in this state."""
        return target

    @abstractmethod
    def start(self, context: Context) -> Any: ...

    @abstractmethod
    def step(self, context: Context, state: Any) -> Any: ...

    @abstractmethod
    def progress(self, state: Any) -> Estimate: ...

    def report(self, before: Any, after: Any) -> dict[str, Any]:
        """Of one step, for the result's history."""
        return {}

    @abstractmethod
    def evaluated(self, state: Any) -> tuple[Particles, ...]:
        """Points from the prior and from the posterior, with the model's values there."""

    @abstractmethod
    def conclude(self, context: Context, state: Any) -> Outcome: ...
