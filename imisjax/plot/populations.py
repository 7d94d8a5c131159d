"""Pictures of a population's subjects."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imisjax.evaluation.checking import replicates
from imisjax.evaluation.prediction import index_of, predict
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import TimeCourses
from imisjax.plot import style
from imisjax.results.result import Result
from imisjax.tables.tabulation import flat_columns

_MOST_SUBJECTS = 12
_MOST_COVARIATES = 5
_MOST_EFFECTS = 8
_N_DRAWS = 400
_GRID = 120
_PERCENTILES = (10, 50, 90)
_IN_A_BIN = 12
_MOST_BINS = 10


def _courses(model: AbstractModel) -> TimeCourses:
    if model.population is None or model.time_courses is None:
        raise TypeError("This picture is of a population. Give the ODEModel effects=.")
    return model.time_courses


def _scalars(by_name: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From draws by rows by cells, to draws by rows under each cell's label."""
    flat = flat_columns({k: v.reshape(-1, *v.shape[2:]) for k, v in by_name.items()})
    return {label: v.reshape(len(next(iter(by_name.values()))), -1) for label, v in flat.items()}


def individuals(
    model: AbstractModel, result: Result, subjects: Any = None, *, figure: Figure | None = None
) -> Figure:
    """Each subject's data and own fit, beside the median of subjects with the same covariates.

    Args:
        model: A population model.
        result: Its fit.
        subjects: Their names or numbers. Defaults to the first twelve.
        figure: An empty figure to draw on.
    """
    courses = _courses(model)
    chosen = (
        range(len(courses.names))[:_MOST_SUBJECTS]
        if subjects is None
        else np.ravel(np.array(subjects, object))
    )
    panels = [
        (index, label, seen)
        for index in (index_of(courses, one) for one in chosen)
        for label, seen in flat_columns(courses.observed(index)[1]).items()
        if np.isfinite(seen).any()
    ]
    figure, axes = style.panels(len(panels), figure, (3.0, 2.1), 3)
    for ax, (index, label, seen) in zip(axes, panels, strict=True):
        at = courses.observed(index)[0]
        grid = np.linspace(courses.starts[index], at[np.isfinite(at)].max(), _GRID)
        grid = grid if courses.between_rows else np.unique(at)
        own, alike = (
            _scalars(predict(model, given, grid, experiment=index, n_draws=_N_DRAWS).observables)[
                label
            ]
            for given in (result, result.draws)
        )
        low, middle, high = np.nanquantile(own, [0.025, 0.5, 0.975], 0)
        ax.fill_between(grid, low, high, color=style.BLUE, alpha=0.2, lw=0, label="95%")
        ax.plot(grid, middle, color=style.BLUE, lw=1.2, label="individual")
        ax.plot(grid, np.nanmedian(alike, 0), "--", color=style.ORANGE, lw=1.2, label="population")
        ax.plot(at, seen, "o", color="black", ms=3, label="data")
        ax.set(xlabel="time", ylabel=style.literal(label))
        ax.set_title(f"subject {style.literal(courses.names[index])}", fontsize="medium")
    style.legend_above(figure, axes)
    return figure


def effects(result: Result, *, figure: Figure | None = None) -> Figure:
    """Each subject's effects, with 80% intervals, against each covariate that varies."""
    table = result.subjects()
    known = result.experiments.drop(columns="name")
    covariates = {k: v.to_numpy() for k, v in known.items() if v.nunique() > 1}
    covariates = dict(list(covariates.items())[:_MOST_COVARIATES]) or {
        "subject": np.arange(len(table))
    }
    drawn = dict(list(_scalars(result.effects).items())[:_MOST_EFFECTS])
    figure, axes = style.panels(len(drawn) * len(covariates), figure, (3.0, 2.1), len(covariates))
    pairs = ((e, c) for e in drawn.items() for c in covariates.items())
    for ax, ((effect, draws), (name, values)) in zip(axes, pairs, strict=True):
        low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], 0)
        ax.vlines(values, low, high, color=style.BLUE, alpha=0.35, lw=1)
        ax.plot(values, middle, "o", color=style.BLUE, ms=3)
        ax.set(xlabel=style.literal(name), ylabel=style.literal(effect))
    return figure


def vpc(model: AbstractModel, result: Result, *, figure: Figure | None = None) -> Figure:
    """A visual predictive check: the data's percentiles over time, among simulated studies'.

    Each simulated study has the same design, and new subjects. Censored readings count at their
    limits.
    """
    courses = _courses(model)
    drawn = _scalars(replicates(model, result.draws, _N_DRAWS))
    columns = {k: v for k, v in flat_columns(courses.columns).items() if np.isfinite(v).any()}
    figure, axes = style.panels(len(columns), figure, (5.6, 3.4), 2)
    for ax, (label, seen) in zip(axes, columns.items(), strict=True):
        rows = np.isfinite(seen) & np.isfinite(courses.row_time)
        time = courses.row_time[rows]
        seen = seen[rows]
        simulated = drawn[label][:, rows]
        side = courses.by_row.get("cens", np.zeros(len(rows)))[rows]
        limits = seen[side > 0].max(initial=-np.inf), seen[side < 0].min(initial=np.inf)
        seen = np.clip(seen, *limits)
        simulated = np.clip(simulated, *limits)
        n_bins = int(np.clip(len(time) // _IN_A_BIN, 1, _MOST_BINS))
        which = np.searchsorted(np.quantile(time, np.linspace(0, 1, n_bins + 1)[1:-1]), time)
        bins = [which == k for k in np.unique(which)]
        at = [np.median(time[own]) for own in bins]
        if len(bins) == 1:  # A band needs two ends.
            bins = bins * 2
            at = [time.min(), time.max()]
        ax.plot(time, seen, ".", color=style.GREY, ms=3, alpha=0.6, label="data")
        for level in _PERCENTILES:
            each = [np.nanpercentile(simulated[:, own], level, 1) for own in bins]
            colour, name = (
                (style.ORANGE, "median") if level == 50 else (style.BLUE, "10th and 90th")
            )
            band = np.quantile(each, [0.025, 0.975], 1)
            ax.fill_between(at, *band, color=colour, alpha=0.25, lw=0, label=f"simulated {name}")
            line = [np.percentile(seen[own], level) for own in bins]
            ax.plot(
                at,
                line,
                "-" if level == 50 else "--",
                color="black",
                lw=1,
                label=f"observed {name}",
            )
        ax.set(xlabel="time", ylabel=style.literal(label))
    style.legend_above(figure, axes)
    return figure
