"""What a run returns."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from imisjax.results import display, files
from imisjax.results.mode import Mode
from imisjax.results.tabulation import summarise


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A posterior sample, its modes and its evidence.

    Attributes:
        draws: By name, `n_draws` equally weighted draws.
        particles: By name, the weighted sample behind the draws.
        log_weights: The particles' log weights. The weights sum to one.
        log_evidence: With the full constants of likelihood and prior.
        log_evidence_se: Its standard error.
        modes: By falling mass. The chief modes without mass come last.
        ess: The particles' effective sample size.
        pareto_k: The shape of the weights' tail. Above 0.7, estimates are unreliable.
        converged: For `Auto`: the ESS was reached, Pareto k is below 0.7 and the search had
            stopped finding modes of weight. For the paper's methods: only that the paper's
            stopping rule was met, which a trapped run also does.
        warnings: Sentences that say what happened and what to do.
        n_evaluations: Likelihood calls in all stages. A gradient or Hessian counts as one.
        n_failed: Likelihood calls that gave NaN, raised, or ran out of solver steps.
        first_traceback: Of the first exception that a black box raised.
        history: A row for each iteration.
        candidates: A row for each candidate of the search, as from `shotgun`.
        draw_modes: For each draw, its index in `modes`.
        prior_draws: By name, a sample of the prior.
        method: The method's name.
        seed: The run's seed.
        settings: The method's settings, and the call's.
        versions: Of imisjax and the packages that decide its draws.
        seconds: Wall time, compiling included.
    """

    draws: dict[str, np.ndarray]
    particles: dict[str, np.ndarray]
    log_weights: np.ndarray
    log_evidence: float
    log_evidence_se: float
    modes: list[Mode]
    ess: float
    pareto_k: float
    converged: bool
    warnings: list[str]
    n_evaluations: int
    n_failed: int
    first_traceback: str | None
    history: pd.DataFrame
    candidates: pd.DataFrame
    draw_modes: np.ndarray
    prior_draws: dict[str, np.ndarray]
    method: str
    seed: int
    settings: dict[str, Any]
    versions: dict[str, str]
    seconds: float

    def summary(self) -> pd.DataFrame:
        """A row for each scalar: mean, sd, quantiles, and an integer's `probabilities`."""
        return summarise(self.draws)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF that `imisjax.load`, ArviZ and xarray open."""
        files.write({field.name: getattr(self, field.name) for field in fields(self)}, path)

    def to_arviz(self) -> Any:
        """The draws as one chain, with the prior's, in ArviZ's container."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ. Run: pip install arviz") from error
        tree = files.as_tree({field.name: getattr(self, field.name) for field in fields(self)})
        tree = tree.filter(lambda group: group.name in ("posterior", "prior"))
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def __repr__(self) -> str:
        return display.as_text(self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(self._shown())

    def _shown(self) -> display.Shown:
        parts = {name: getattr(self, name) for name in display.Shown._fields}
        return display.Shown(**parts | {"summary": self.summary()})


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result. It needs no model, and unpickles nothing."""
    parts = files.read(path)
    parts["modes"] = [Mode(**mode) for mode in parts["modes"]]
    return Result(**parts)
