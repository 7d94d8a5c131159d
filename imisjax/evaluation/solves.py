"""Solves that are stored, to be scored again with other scalings, offsets and noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from imisjax.evaluation.likelihood import Status, judged
from imisjax.evaluation.target import Assessment, Points, Target, Vector, finite
from imisjax.models.capabilities import Program, Residuals
from imisjax.solving.cuda.card import CardArray
from imisjax.solving.lanes import Phase
from imisjax.solving.native.batches import Solved

_UNSOLVED = -1
"""The phase of a point that is outside the prior, or that the budget refused."""


@dataclass(frozen=True)
class StoredSolves:
    """Its methods take a point for each, which differs only in what reaches no solve."""

    target: Target
    solved: Solved

    @classmethod
    def at(cls, target: Target, x: Points) -> "StoredSolves":
        """Each point counts as one call, however often it is scored."""
        values, log_prior, _ = target.constrain(x)
        values = np.where(log_prior[:, None] > -np.inf, values, np.nan)
        program = target.once("solves", partial(_solving, target))
        states, phase = target.run(program, values, passes=1, are_values=True)
        return cls(target, Solved(states, np.nan_to_num(phase, nan=_UNSOLVED).astype(int)))

    def __getitem__(self, rows: np.ndarray) -> "StoredSolves":
        return replace(self, solved=Solved(*(part[rows] for part in self.solved)))

    def residuals(self, x: Points) -> Residuals:
        return self._scored(self.target.constrain(x).values)

    def log_posterior(self, x: Points) -> Vector:
        values, log_prior, _ = self.target.constrain(x)
        return finite(log_prior + self._scored(values).log_likelihood)

    def assess(self, x: Points) -> Assessment:
        values, log_prior, _ = self.target.constrain(x)
        phase = self.solved.phase
        log_likelihood, status = judged(
            self._scored(values).log_likelihood, phase >= Phase.OUT_OF_STEPS
        )
        status[phase == _UNSOLVED] = Status.OVER_BUDGET
        status[log_prior == -np.inf] = Status.OUTSIDE_PRIOR
        log_likelihood[status != Status.OK] = -np.inf
        return self.target.recorded(x, values, Assessment(log_prior, log_likelihood, status))

    def _scored(self, values: np.ndarray) -> Residuals:
        assert self.target.least_squares
        return self.target.prepare(self.target.least_squares.residuals).scored(self.solved, values)


def _solving(target: Target) -> Program[Solved]:
    assert target.least_squares
    program: Program[Any] = target.least_squares.residuals
    return replace(program, function=_kept, without_xla=lambda: _kept)


def _kept(values: Any, states: Any, phase: np.ndarray) -> tuple[Solved, np.ndarray]:
    states = states.card.download(states) if isinstance(states, CardArray) else states
    states[phase != Phase.DONE] = np.nan
    return Solved(states, phase), phase >= Phase.OUT_OF_STEPS
