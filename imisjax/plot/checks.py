"""The checks of a population's fit that a pharmacometrician reports."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from imisjax.evaluation import goodness
from imisjax.models.base import AbstractModel
from imisjax.plot import style

_N_STUDIES = 400
_IN_A_BIN = 12
_MOST_BINS = 12
_MOST_STRATA = 6
_MOST_COLUMNS = 6
_PERCENTILES = {10: "10th and 90th", 50: "median", 90: "10th and 90th"}


def goodness_of_fit(
    model: AbstractModel, result: Any, *, log: bool = False, figure: Figure | None = None
) -> Figure:
    """For each observed column: DV against PRED and IPRED, IWRES against IPRED, and NPDE in time.

    Args:
        model: A population model.
        result: Its `Result` or `Fit`.
        log: Whether measurements and predictions have log axes.
        figure: An empty figure to draw on.
    """
    table = goodness.goodness_of_fit(model, result)
    columns = list(table.groupby("observed", sort=False))[:_MOST_COLUMNS]
    figure, axes = style.panels(4 * len(columns), figure, (3.0, 2.7), 4)
    pairs = ("PRED", "DV"), ("IPRED", "DV"), ("IPRED", "IWRES"), ("time", "NPDE")
    for i, (label, own) in enumerate(columns):
        for ax, (across, up) in zip(axes[4 * i :], pairs, strict=False):
            _points(ax, own[across], own[up], own["CENS"])
            measured = own if up == "NPDE" else own[own["CENS"] == 0]
            trend = measured.groupby(_bins(measured[across]))[[across, up]].median()
            ax.plot(trend[across], trend[up], color=style.ORANGE, lw=1.6, label="median")
            scale = "log" if log else "linear"
            ax.set(xlabel=across, ylabel=f"{up} of {style.literal(label)}")
            ax.set_xscale("linear" if across == "time" else scale)
            if up == "DV":
                ax.set_yscale(scale)
                ax.axline((1, 1), (2, 2), color="black", lw=0.8)
                ax.set(xlim=(both := _range(own[[across, up]], log)), ylim=both)
            else:
                ax.axhspan(-2, 2, color=style.GREY, alpha=0.12, lw=0)
                ax.axhline(0, color="black", lw=0.8)
    style.legend_above(figure, axes)
    return figure


def vpc(
    model: AbstractModel,
    result: Any,
    *,
    corrected: bool = False,
    by: str | None = None,
    after_dose: bool = False,
    log: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """A visual predictive check: the data's percentiles over time, among simulated studies'.

    Each simulated study has the same design, and new subjects. A percentile that lies beyond a
    censoring limit is left out, and a further panel shows the share of such readings.

    Args:
        model: A population model.
        result: Its `Result` or `Fit`.
        corrected: Whether each value is scaled by its bin's median PRED over its own (Bergstrand
            and others, 2011), which makes subjects of different doses and covariates alike.
        by: A covariate to stratify by. One with more than six values is split at its median.
        after_dose: Whether the time counts from each row's last dose.
        log: Whether the measurements have a log axis.
        figure: An empty figure to draw on.
    """
    table, simulated = goodness.measurements(model, result, _N_STUDIES, 0)
    assert model.population is not None
    table["stratum"] = _strata(model.population.table, by)[table["subject"]].to_numpy()
    table["at"] = table["after_dose" if after_dose else "time"]
    table = table[np.isfinite(table["at"])]
    if table.empty:
        raise ValueError("No measurement follows a dose at a fixed time. Leave after_dose out.")

    panels = list[Any]()
    for label, column in list(table.groupby("observed", sort=False))[:_MOST_COLUMNS]:
        limits = _limits(column)
        for is_share in [False, *[True] * bool(column["CENS"].any())]:
            panels += [(is_share, label, limits, *group) for group in column.groupby("stratum")]
    n_strata = table["stratum"].nunique()
    figure, axes = style.panels(len(panels), figure, (4.8, 3.1), max(n_strata, 2))
    for ax, (is_share, label, limits, stratum, own) in zip(axes, panels, strict=True):
        name = style.literal(label)
        ax.set(xlabel="time after dose" if after_dose else "time")
        ax.set_title(style.literal(stratum), fontsize="medium")
        if is_share:
            _shares(ax, own, simulated[:, own.index], limits)
            ax.set_ylabel(f"share of {name} beyond the limit")
        else:
            _percentiles(ax, own, simulated[:, own.index], limits, corrected)
            ax.set(ylabel=name + ", corrected" * corrected, yscale="log" if log else "linear")
    style.legend_above(figure, axes)
    return figure


def _percentiles(
    ax: Axes, table: pd.DataFrame, simulated: np.ndarray, limits: Any, corrected: bool
) -> None:
    bins = _bins(table["at"])
    factor = np.ones(len(table))
    if corrected:
        typical = table["PRED"].groupby(bins).transform("median")
        factor = (typical / table["PRED"]).where((table["PRED"] > 0) & (typical > 0), 1).to_numpy()
    _points(ax, table["at"], table["DV"] * factor, table["CENS"], style.GREY)
    values = _with_infinities(table, simulated, limits) * factor
    for level, name in _PERCENTILES.items():
        each = [
            np.nanpercentile(values[:, bins == k], level, 1, method="nearest")
            for k in np.unique(bins)
        ]
        found = np.array(each).T
        colour = style.ORANGE if level == 50 else style.BLUE
        _band_and_line(ax, table["at"], bins, found, colour, name, "-" if level == 50 else "--")


def _shares(ax: Axes, table: pd.DataFrame, simulated: np.ndarray, limits: Any) -> None:
    bins = _bins(table["at"])
    is_beyond = np.isinf(_with_infinities(table, simulated, limits))
    shares = np.column_stack([is_beyond[:, bins == k].mean(1) for k in np.unique(bins)])
    _band_and_line(ax, table["at"], bins, shares, style.COLOURS[2], "share", "-")


def _band_and_line(
    ax: Axes,
    at: pd.Series,
    bins: np.ndarray,
    found: np.ndarray,
    colour: str,
    name: str,
    dashes: str,
) -> None:
    """`found` has a row for the data and then for each simulated study, and a column for each bin.
    A band is drawn only where most studies have a value."""
    centres = at.groupby(bins).median().to_numpy()
    found = np.ma.masked_invalid(found).filled(np.nan)
    if len(centres) == 1:  # A band needs two ends.
        centres = np.array([at.min(), at.max()])
        found = found.repeat(2, 1)
    band = np.full((2, len(centres)), np.nan)
    is_known = np.isfinite(found[1:]).mean(0) > 0.5
    band[:, is_known] = np.nanquantile(found[1:, is_known], [0.025, 0.975], 0)
    ax.fill_between(centres, *band, color=colour, alpha=0.25, lw=0, label=f"simulated {name}")
    ax.plot(centres, found[0], dashes, color="black", lw=1, label=f"observed {name}")


def _limits(table: pd.DataFrame) -> tuple[float, float]:
    """The innermost, where records differ in theirs."""
    seen = table["DV"].to_numpy()
    return seen[table["CENS"] > 0].max(initial=-np.inf), seen[table["CENS"] < 0].min(initial=np.inf)


def _with_infinities(table: pd.DataFrame, simulated: np.ndarray, limits: Any) -> np.ndarray:
    """The data and then the simulated studies, with an infinity for each value beyond a limit."""
    seen = np.choose(table["CENS"] + 1, [np.inf, table["DV"], -np.inf])
    values = np.vstack([seen, simulated])
    return np.select([values < limits[0], values > limits[1]], [-np.inf, np.inf], values)


def _bins(at: pd.Series) -> np.ndarray:
    """Of about equal counts, and parted in the widest gaps near the even places."""
    distinct, which, counts = np.unique(at, return_inverse=True, return_counts=True)
    n_bins = int(np.clip(len(at) // _IN_A_BIN, 1, _MOST_BINS))
    if len(distinct) <= n_bins:
        return which
    nearest = np.round(counts.cumsum()[:-1] / len(at) * n_bins)
    gaps = pd.Series(np.diff(distinct))[(nearest > 0) & (nearest < n_bins)]
    edges = gaps.groupby(nearest[gaps.index]).idxmax().to_numpy()
    return np.searchsorted(edges, which)


def _strata(subjects: pd.DataFrame, by: str | None) -> pd.Series:
    """A label for each subject, by name."""
    known = subjects.set_index("name")
    if by is None:
        return pd.Series("", known.index)
    if indicators := [name for name in known if name.startswith(f"{by}=")]:
        return known[indicators].idxmax(axis=1)
    if by not in known:
        raise ValueError(f'There is no covariate "{by}". There are: {", ".join(known) or "none"}.')
    values = known[by]
    if values.nunique() <= _MOST_STRATA:
        labels = [f"{by} = {value:g}" for value in np.unique(values)]
        return values.astype("category").cat.rename_categories(labels)
    middle = values.median()
    return (values > middle).map({False: f"{by} up to {middle:g}", True: f"{by} over {middle:g}"})


def _points(ax: Axes, x: Any, y: Any, side: Any, colour: str = style.BLUE) -> None:
    style.readings(ax, np.asarray(x), np.asarray(y), np.asarray(side), 2.2, colour, 0.5)


def _range(values: pd.DataFrame, log: bool) -> tuple[float, float]:
    flat = values.to_numpy().ravel()
    if not log:
        return style.bulk(flat, 0)
    low, high = style.bulk(np.log(flat[flat > 0]), 0)
    return np.exp(low), np.exp(high)
