"""What a run returns."""

import math
import os
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from imisjax.results import display, files
from imisjax.results.best import Best
from imisjax.results.fit import Fit
from imisjax.results.mode import Mode
from imisjax.tables.tabulation import flat_columns, summarise, with_correlations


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
        ess: The effective sample size: from the weights, or after tempering from the chains.
        pareto_k: The shape of the weights' tail. Above 0.7, estimates are unreliable.
        converged: For `Auto`: the ESS was reached and the solver was exact enough; and either
            Pareto k is below 0.7 and the search had stopped finding substantial modes, or the two
            islands of a tempered run agree. For the paper's methods: only that the paper's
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
        settings: The method's settings and the call's, and for an ODE which engine ran and why.
        versions: Of imisjax and the packages that decide its draws.
        seconds: Wall time, compiling included.
        derived: By name, the model's derived quantities, aligned with `draws`.
        smallest_basin: For `Auto`, the share of the prior that a mode's basin must have for this
            search to find it with probability 0.95. A smaller one could still be hiding.
        unbounded: The scalars that the data do not bound `"below"`, `"above"`, or on `"both"`
            sides. There the posterior ends where the prior does.
        log_scale: The parameters whose priors are stated on a log scale, between bounds.
        n_chains: After tempering, draw `i` is from chain `i % n_chains`, in the order of time.
        r_hat: After tempering, the largest rank-normalised R-hat between the earlier and later
            draws of each island. Otherwise NaN.
        best: The highest likelihood that the run saw. None in a file from before it was kept.
        effects: For a population, by name, draws by experiments, aligned with `draws`.
        shrinkage: For each scalar effect, how far the subjects' estimates are drawn toward the
            population's: 0 if the data fix each subject's value, and 1 if they say nothing of it.
        experiments: For a population, a row for each subject, with its `name` and covariates.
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
    derived: dict[str, np.ndarray] = field(default_factory=dict)
    smallest_basin: float = math.nan
    unbounded: dict[str, str] = field(default_factory=dict)
    log_scale: list[str] = field(default_factory=list)
    n_chains: int = 1
    r_hat: float = math.nan
    best: Best | None = None
    effects: dict[str, np.ndarray] = field(default_factory=dict)
    shrinkage: dict[str, float] = field(default_factory=dict)
    experiments: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> pd.DataFrame:
        """A row for each scalar: mean, sd, quantiles, and an integer's `probabilities`.

        A Cholesky factor of correlations is shown as those. Derived quantities come last. If some
        parameter is `unbounded`, a column says so.
        """
        table = summarise(with_correlations(self.draws) | self.derived)
        if self.unbounded:
            table["unbounded"] = [self.unbounded.get(name, "") for name in table.index]
        return table

    def subjects(self) -> pd.DataFrame:
        """A row for each subject: its covariates, and each effect's posterior mean and sd."""
        if not self.effects:
            raise ValueError("This fit has no subjects. Give the ODEModel effects=.")
        table = self.experiments.set_index("name").rename_axis("subject")
        means, sds = (
            flat_columns({name: moment(draws, 0) for name, draws in self.effects.items()})
            for moment in (np.mean, np.std)
        )
        for name in means:
            table[name] = means[name]
            table[f"{name} sd"] = sds[name]
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF that `imisjax.load`, ArviZ and xarray open."""
        files.write(files.as_tree(self._parts()), path)

    def to_arviz(self, model: Any = None) -> Any:
        """The draws and the prior's, in the container of ArviZ 0.x or 1.x.

        After tempering they come as their real chains, and otherwise as one.

        Given the model, it adds `log_prior` and `log_likelihood`. For an ODE that is pointwise,
        and comes with `observed_data` and `posterior_predictive`, each by the data's columns.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ. Run: pip install arviz") from error
        tree = files.as_tree(self._parts()).filter(
            lambda group: group.name in ("posterior", "prior", "sample_stats")
        )
        if model is not None:
            from imisjax.results.for_arviz import groups_from  # It needs JAX, and `load` does not.

            for name, group in groups_from(model, self).items():
                tree[name] = group
        if self.n_chains > 1:
            from imisjax.results.chains import in_chains

            tree = in_chains(tree, self.n_chains)
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def _parts(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def __repr__(self) -> str:
        return display.as_text(self._page())

    def _repr_html_(self) -> str:
        return display.as_html(self._page())

    def _page(self) -> display.Page:
        parts = {name: getattr(self, name) for name in display.Shown._fields}
        return display.page_of(display.Shown(**parts | {"summary": self.summary()}))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved `Result` or `Fit`. It needs no model, and unpickles nothing."""
    if "point" in (parts := files.read(path)):
        return Fit(**parts)
    parts["best"] = Best(**parts["best"]) if parts.get("best") else None
    parts["modes"] = [Mode(**mode) for mode in parts["modes"]]
    return Result(**parts)
