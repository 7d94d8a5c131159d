"""What a strategy is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Program
from imisjax.numerics.optimum import CONVERGED


class Candidates(NamedTuple):
    """What a strategy found.

    Attributes:
        x: Unconstrained points, `n_candidates` rows for each start in turn. NaN marks a failure.
        ended: How the optimiser ended, in a word or two: one for all rows, or one for each.
    """

    x: Points
    ended: Any = CONVERGED


class Strategy(ABC):
    """Turns starting points into candidate optima, by whatever criterion it likes.

    A strategy never touches the weights, so a bad one costs time and cannot bias the answer.
    To write one, subclass this and define `propose`.
    """

    climbs_the_posterior: ClassVar[bool] = False
    """Whether a start leads to the top of its own basin."""

    @abstractmethod
    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        """Candidates from `starts`, which are unconstrained points, one to a row.

        `target.log_posterior(x)` scores such points. `target.to_points(x)` and
        `target.from_points(points)` convert to and from the user's scale. `target.gradient(x)`
        gives the log posterior with its gradient, and `target.scale` the prior's spread.
        """

    def objection(self, model: AbstractModel) -> str | None:
        """Why this strategy does not fit `model`, or None if it does."""
        return None

    def programs(self, target: Target) -> list[Program]:
        """Any of the model's programs that it alone needs, so that they can compile early."""
        return []

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def n_candidates(self) -> int:
        """Candidates for each start."""
        return 1


def as_strategies(strategies: Any) -> tuple[Strategy, ...] | None:
    if strategies is None:
        return None
    given = tuple(strategies) if isinstance(strategies, Iterable) else (strategies,)
    if not given or not all(isinstance(strategy, Strategy) for strategy in given):
        raise TypeError(
            f"strategies must be a list such as [imisjax.strategies.NLS()], not {strategies!r}."
        )
    return given


def require_fit(strategies: Iterable[Strategy], model: AbstractModel) -> None:
    for strategy in strategies:
        if (reason := strategy.objection(model)) is not None:
            raise ValueError(f"{strategy.name} does not fit this model: {reason}. Leave it out.")
