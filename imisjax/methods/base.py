"""What a method is: steps from state to state, which `sample` runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.proposals.mixture import Mixture
from imisjax.search.firing import Shots
from imisjax.search.peaks import Peaks

DONE = "done"


class Context(NamedTuple):
    """What a step may use. Its `rng` depends only on the seed and the step's number."""

    target: Target
    n_draws: int
    rng: np.random.Generator


@dataclass(frozen=True)
class Outcome:
    """A method's answer so far, before it is put in the user's terms."""

    particles: Particles
    shots: Shots
    peaks: Peaks
    mixture: Mixture | None
    prior_draws: Particles
    doubts: list[str]
    """Reasons why the run has not converged."""
    remarks: list[str] = field(default_factory=list)
    strict: bool = False
    """Whether trouble near the posterior also counts against convergence."""


class Method(ABC):
    """A state is an immutable dataclass of arrays whose `stage` names the next step."""

    @abstractmethod
    def prepare(self, target: Target) -> None:
        """Check the settings against the model, and start compiling."""

    @abstractmethod
    def start(self, context: Context) -> Any: ...

    @abstractmethod
    def step(self, context: Context, state: Any) -> Any: ...

    @abstractmethod
    def progress(self, state: Any) -> tuple[Particles, int]:
        """The best weighted sample so far, and the number of components behind it."""

    @abstractmethod
    def conclude(self, context: Context, state: Any) -> Outcome: ...
