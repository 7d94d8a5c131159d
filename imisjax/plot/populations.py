"""Pictures of a population's subjects."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imisjax.evaluation.goodness import courses_of, measurements
from imisjax.evaluation.prediction import index_of, simulate
from imisjax.models.base import AbstractModel
from imisjax.plot import style
from imisjax.plot.fits import by_draw_and_time
from imisjax.results.fit import Fit
from imisjax.results.result import Result
from imisjax.tables.tabulation import flat_columns

_MOST_SUBJECTS = 12
_MOST_COVARIATES = 5
_MOST_EFFECTS = 8
_N_DRAWS = 400
_GRID = 120


def individuals(
    model: AbstractModel,
    result: Result | Fit,
    subjects: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Each subject's data and own fit, beside a typical subject with the same covariates.

    Args:
        model: A population model.
        result: Its fit.
        subjects: Their names or numbers. Defaults to the first twelve.
        figure: An empty figure to draw on.
    """
    courses = courses_of(model)
    chosen = (
        range(len(courses.names))[:_MOST_SUBJECTS]
        if subjects is None
        else np.ravel(np.array(subjects, object))
    )
    panels = [
        (index, label)
        for index in (index_of(courses, one) for one in chosen)
        for label, seen in flat_columns(courses.observed(index)[1]).items()
        if np.isfinite(seen).any()
    ]
    figure, axes = style.panels(len(panels), figure, (3.0, 2.1), 3)
    table = measurements(model, result, 1, 0)[0]
    typical = _typical(model, result)
    curves = {index: _curves(model, (result, typical), index) for index in dict(panels)}
    for ax, (index, label) in zip(axes, panels, strict=True):
        grid, *both = curves[index]
        own, alike = (drawn[label] for drawn in both)
        low, middle, high = np.nanquantile(own, [0.025, 0.5, 0.975], 0)
        ax.fill_between(grid, low, high, color=style.BLUE, alpha=0.2, lw=0, label="95%")
        ax.plot(grid, middle, color=style.BLUE, lw=1.2, label="individual")
        ax.plot(grid, np.nanmedian(alike, 0), "--", color=style.ORANGE, lw=1.2, label="population")
        rows = table[(table["subject"] == courses.names[index]) & (table["observed"] == label)]
        style.readings(ax, *(rows[name].to_numpy() for name in ("time", "DV", "CENS")))
        ax.set(xlabel="time", ylabel=style.literal(label))
        ax.set_title(f"subject {style.literal(courses.names[index])}", fontsize="medium")
    style.legend_above(figure, axes)
    return figure


def _typical(model: AbstractModel, result: Any) -> dict[str, np.ndarray]:
    """Points by name, with each subject's typical effects."""
    assert model.population is not None
    whole = simulate(model, result, None, None, _N_DRAWS, 0, "typical").values
    shared, own = np.split(whole, [model.prior.layout.n_values], 2)
    return model.prior.layout.unpack(shared[:, 0]) | model.population.layout.unpack(own)


def _curves(model: AbstractModel, sources: Any, index: int) -> list[Any]:
    """A subject's times, and what each source predicts there."""
    courses = courses_of(model)
    at = courses.observed(index)[0]
    grid = np.linspace(courses.starts[index], at[np.isfinite(at)].max(), _GRID)
    grid = grid if courses.between_rows else np.unique(at)
    each = (simulate(model, own, index, grid, _N_DRAWS, 0).drawn for own in sources)
    return [grid, *(by_draw_and_time(drawn.observables) for drawn in each)]


def effects(result: Result | Fit, *, figure: Figure | None = None) -> Figure:
    """Each subject's effects against each covariate that varies. A `Result` has 80% intervals."""
    if not result.effects:
        raise ValueError("This fit has no subjects. Give the ODEModel effects=.")
    effects = {k: v[None] if isinstance(result, Fit) else v for k, v in result.effects.items()}
    drawn = dict(list(by_draw_and_time(effects).items())[:_MOST_EFFECTS])
    known = result.experiments.drop(columns="name", errors="ignore")
    covariates = {k: v.to_numpy() for k, v in known.items() if v.nunique() > 1}
    numbers = {"subject": np.arange(next(iter(drawn.values())).shape[1])}
    covariates = dict(list(covariates.items())[:_MOST_COVARIATES]) or numbers
    figure, axes = style.panels(len(drawn) * len(covariates), figure, (3.0, 2.1), len(covariates))
    pairs = ((e, c) for e in drawn.items() for c in covariates.items())
    for ax, ((effect, draws), (name, values)) in zip(axes, pairs, strict=True):
        low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], 0)
        ax.vlines(values, low, high, color=style.BLUE, alpha=0.35, lw=1)
        ax.plot(values, middle, "o", color=style.BLUE, ms=3)
        ax.set(xlabel=style.literal(name), ylabel=style.literal(effect))
    return figure
