"""What `optimize` returns."""

import math
import os
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from imisjax.results import display, files


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A best fit, and the climbs that led to it.

    Attributes:
        point: The best parameters, by name.
        log_likelihood: There, with its full constants.
        objective: What was maximised: `"likelihood"` or `"posterior"`.
        starts: A row for each climb, best first: its `log_likelihood` (and `log_posterior`, if
            that was the objective), the `strategy` that began it, the number of the independent
            start that it `descends_from`, how it `ended`, a column for each parameter, and the
            start's in columns named `start <parameter>`.
        n_best: How many independent starts reached the best value. A restart from an earlier end
            is not independent of it.
        n_parameters: The free scalars.
        n_observations: The observed numbers, or None if the model does not show them.
        at_bounds: The scalars that ended at their prior's `"lower"` or `"upper"` bound.
        warnings: Sentences that say what happened and what to do.
        n_evaluations: Likelihood calls. A gradient counts as one.
        prior_draws: By name, a sample of the prior.
        log_scale: The parameters whose priors are stated on a log scale, between bounds.
        seed: The search's seed.
        settings: The call's, and for an ODE which engine ran and why.
        versions: Of imisjax and the packages that decide its result.
        seconds: Wall time, compiling included.
        derived: By name, the model's derived quantities at `point`.
        effects: For a population, by name, each subject's mean effect given `point`.
        experiments: For a population, a row for each subject, with its `name` and covariates.
        standard_errors: For each scalar, as `summary` names them, from the objective's curvature.
            It is NaN at a bound, and infinite where the data leave the scalar free.
        log_likelihood_se: The noise in `log_likelihood`, if that is a random estimate.
        doubted: Whether one of the `warnings` says that this may not be the best fit.
    """

    point: dict[str, Any]
    log_likelihood: float
    objective: str
    starts: pd.DataFrame
    n_best: int
    n_parameters: int
    n_observations: int | None
    at_bounds: dict[str, str]
    warnings: list[str]
    n_evaluations: int
    prior_draws: dict[str, np.ndarray]
    log_scale: list[str]
    seed: int
    settings: dict[str, Any]
    versions: dict[str, str]
    seconds: float
    derived: dict[str, Any] = field(default_factory=dict)
    effects: dict[str, np.ndarray] = field(default_factory=dict)
    experiments: pd.DataFrame = field(default_factory=pd.DataFrame)
    standard_errors: dict[str, float] = field(default_factory=dict)
    log_likelihood_se: float = 0.0
    doubted: bool = False

    @property
    def converged(self) -> bool:
        """Whether several starts reached the best value, and nothing speaks against it."""
        return self.n_best > 1 and not self.doubted

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion. NaN if `n_observations` is unknown."""
        return (
            self.n_parameters * math.log(self.n_observations or math.nan) - 2 * self.log_likelihood
        )

    def summary(self) -> pd.DataFrame:
        """A row for each scalar and derived quantity, with its estimate and standard error."""
        table = pd.Series(display.scalars_of(self.point | self.derived)).to_frame("estimate")
        table["standard error"] = pd.Series(self.standard_errors, dtype=float)
        return table.rename_axis("parameter")

    def column(self, scalar: str) -> np.ndarray:
        """A parameter at each climb's end. In `starts`, a name that is taken gets an underscore."""
        is_taken = f"{scalar}_" in self.starts and f"start {scalar}_" not in self.starts
        return self.starts[f"{scalar}_" if is_taken else scalar].to_numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF that `imisjax.load` and xarray open."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        files.write(files.fit_as_tree(parts), path)

    def __repr__(self) -> str:
        return display.as_text(self._page())

    def _repr_html_(self) -> str:
        return display.as_html(self._page())

    def _page(self) -> display.Page:
        noise = f" ± {self.log_likelihood_se:.3f}" * bool(self.log_likelihood_se)
        figures = [f"log likelihood {self.log_likelihood:.3f}{noise}", f"AIC {self.aic:.2f}"]
        figures += [f"BIC {self.bic:.2f}"] * bool(self.n_observations)
        figures += [f"{len(self.starts):,} climbs", f"{self.n_evaluations:,} likelihood calls"]
        starts = f"{self.n_best} independent start{'s' * (self.n_best != 1)}"
        return display.Page(
            f"Maximum {self.objective}: reached from {starts}",
            self.converged,
            figures,
            [display.point_table(self.point | self.derived, self.at_bounds, self.standard_errors)],
            self.warnings,
        )
