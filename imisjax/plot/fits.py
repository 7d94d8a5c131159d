"""Pictures of a model's predictions beside its data."""

from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from imisjax.evaluation.prediction import index_of, predict, simulate
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import TimeCourses
from imisjax.plot import style
from imisjax.results.fit import Fit
from imisjax.results.result import Result
from imisjax.tables.calendar import as_calendar
from imisjax.tables.tabulation import flat_columns

_N_DRAWS = 1000
_MOST_PANELS = 24
_GRID = 240
_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


class _Cells(NamedTuple):
    """One scalar column's observations, over all experiments."""

    time: np.ndarray
    experiment: np.ndarray
    seen: np.ndarray
    drawn: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """Between which the true value lies. Both are `seen`, unless it is censored."""

    @property
    def side(self) -> np.ndarray:
        return (self.low < self.seen).astype(int) - (self.high > self.seen)


def fit(
    model: AbstractModel,
    result: Result | Fit,
    times: Any = None,
    *,
    experiment: Any = None,
    noise: bool = True,
    figure: Figure | None = None,
) -> Figure:
    """Predictive bands over the data. For a simulator, its summaries against the observed.

    There is a panel for each observed column in each experiment. Where that would pass 24, there
    is one for each column, with its measurements side by side in the order of their experiments.

    Args:
        model: An `ODEModel` or a simulator.
        result: Its fit.
        times: For an ODE, where to draw the bands. Defaults to the span of the data.
        experiment: One of several experiments, by name or number. Defaults to all.
        noise: If False, the bands are those of the observables without their noise.
        figure: An empty figure to draw on.
    """
    if (courses := model.time_courses) is None:
        summaries = predict(model, result, times, n_draws=_N_DRAWS).summaries
        assert model.observed_summaries is not None
        return _summaries(summaries, model.observed_summaries, figure)

    chosen = range(len(courses.names)) if experiment is None else [index_of(courses, experiment)]
    panels = [
        (index, label)
        for index in chosen
        for label, seen in flat_columns(courses.observed(index)[1]).items()
        if not np.isnan(seen if len(chosen) > 1 else flat_columns(courses.columns)[label]).all()
    ]
    if len(panels) > _MOST_PANELS and len(chosen) > 1 and times is None:
        return _side_by_side(courses, _cells(model, result, noise), figure, noise)

    panels = panels[:_MOST_PANELS]
    figure, axes = style.panels(len(panels), figure, (4.4, 2.8), 2 if len(panels) <= 6 else 3)
    predictions = {
        index: predict(
            model,
            result,
            _grid(courses, index) if times is None else times,
            experiment=index,
            n_draws=_N_DRAWS,
        )
        for index in dict(panels)
    }
    at_rows = _cells(model, result, noise)
    for ax, (index, label) in zip(axes, panels, strict=True):
        prediction = predictions[index]
        shown = prediction.observations if noise else prediction.observables
        drawn = _by_scalar(courses.columns, shown)[label]
        cells = _Cells(*(part[..., at_rows[label].experiment == index] for part in at_rows[label]))
        if times is None and _differs_within_a_time(courses, index, label):
            _row_by_row(ax, cells, courses.origins[index])
        else:
            _over_time(ax, prediction.times, drawn, cells, courses.origins[index])
        ax.set_ylabel(style.literal(label))
        if len(courses.names) > 1:
            name = courses.names[index]
            ax.set_title(
                f"experiment {name}" if name.isdigit() else style.literal(name), fontsize="medium"
            )
    return _with_legend(figure, axes, noise)


def _with_legend(figure: Figure, axes: list[Axes], noise: bool) -> Figure:
    for band in (band for ax in axes for band in ax.collections):
        if not noise and band.get_label() == "95% predictive":
            band.set_label("95% without noise")
    style.legend_above(figure, axes)
    return figure


def residuals(
    model: AbstractModel, result: Result | Fit, *, figure: Figure | None = None
) -> Figure:
    """For an ODE, each observation's normal score among its predictive draws, against time.

    For any distribution, those of a good fit scatter about zero with no pattern, mostly within 2.
    """
    if (courses := model.time_courses) is None:
        raise TypeError("Only an ODEModel has residuals. For a simulator, see plot.fit.")
    columns = dict(list(_cells(model, result).items())[:_MOST_PANELS])
    rng = np.random.default_rng(0)
    figure, axes = style.panels(len(columns), figure, (3.6, 2.3), 2 if len(columns) <= 4 else 3)
    for ax, (label, cells) in zip(axes, columns.items(), strict=True):
        # A count's ties, and a censored reading's place in its interval, are settled at random.
        below = (cells.drawn < cells.low).sum(0)
        up_to = (cells.drawn <= cells.high).sum(0)
        ranks = below + rng.random(len(below)) * (up_to - below) + 0.5
        scores = ndtri(ranks / (np.isfinite(cells.drawn).sum(0) + 1))
        ax.axhspan(-2, 2, color=style.GREY, alpha=0.12, lw=0)
        ax.axhline(0, color=style.GREY, lw=0.8)
        origins = [courses.origins[i] for i in cells.experiment]
        at = placed(ax, cells.time, cells.time, origins[0] if len(set(origins)) == 1 else None)
        for k, index in enumerate(np.unique(cells.experiment)):
            own = cells.experiment == index
            ax.scatter(at[own], scores[own], s=12, lw=0, **style.look(k))
        ax.set(ylabel="normal score", ylim=(-3.6, 3.6))
        ax.set_title(style.literal(label), fontsize="medium")
    return figure


def _grid(courses: TimeCourses, index: int) -> np.ndarray:
    """The rows' own times, where what is observed depends on the row or on their spacing."""
    seen_at = courses.observed(index)[0]
    own = courses.row_experiment == index
    varies = any(len(np.unique(column[own], axis=0)) > 1 for column in courses.by_row.values())
    if varies or not courses.between_rows or not 0 < np.ptp(np.minimum(seen_at, 1e300)) < 1e299:
        return np.unique(seen_at)
    return np.linspace(seen_at.min(), seen_at.max(), _GRID)


def _differs_within_a_time(courses: TimeCourses, index: int, label: str) -> bool:
    """Whether rows of one time have predictions of their own, as replicates on other scales do."""
    rows = (courses.row_experiment == index) & ~np.isnan(flat_columns(courses.columns)[label])
    times = courses.row_time[rows]
    keys = np.column_stack(
        [times, *(np.nan_to_num(c[rows]) for c in flat_columns(courses.by_row).values())]
    )
    return len(np.unique(keys, axis=0)) > len(np.unique(times))


def _row_by_row(ax: Axes, cells: _Cells, origin: Any) -> None:
    """A bar for each row, with those of one time side by side."""
    order = np.argsort(cells.time, kind="stable")
    times = cells.time[order]
    finite = np.unique(cells.time[np.isfinite(cells.time)])
    first = np.searchsorted(times, times)
    count = np.searchsorted(times, times, "right")
    count -= first
    gap = min(np.diff(finite).min(), np.ptp(finite) / 12) if len(finite) > 1 else 1.0
    shifts = 0.8 * gap * ((np.arange(len(times)) - first + 0.5) / count - 0.5)
    at = placed(ax, times + shifts, times, origin)
    _bars(ax, at, np.nanquantile(cells.drawn[:, order], _LEVELS, 0), 4)
    style.readings(ax, at, cells.seen[order], cells.side[order])


def _by_scalar(
    columns: dict[str, np.ndarray], draws: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Draws by times, under the labels of `flat_columns`."""
    found = {}
    for name, column in columns.items():
        flat = draws[name].reshape(*draws[name].shape[:2], -1)
        for cell, label in enumerate(flat_columns({name: column})):
            found[label] = flat[..., cell % flat.shape[-1]]
    return found


def by_draw_and_time(by_name: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From draws by rows by cells, to draws by rows under each cell's label."""
    flat = flat_columns({k: v.reshape(-1, *v.shape[2:]) for k, v in by_name.items()})
    return {label: v.reshape(len(next(iter(by_name.values()))), -1) for label, v in flat.items()}


def _cells(model: AbstractModel, result: Result | Fit, noise: bool = True) -> dict[str, _Cells]:
    courses = model.time_courses
    assert courses is not None
    simulated = simulate(model, result, None, None, _N_DRAWS, 0).drawn
    drawn = _by_scalar(courses.columns, simulated.observations if noise else simulated.observables)
    sides, ends = (
        _by_scalar(courses.columns, {name: own[i][:1] for name, own in simulated.censored.items()})
        for i in (0, 1)
    )
    found = {}
    for label, seen in flat_columns(courses.columns).items():
        side = sides[label][0]
        end = ends[label][0]
        low = np.where(side > 0, np.fmax(end, -np.inf), seen)
        high = np.where(side < 0, np.fmin(end, np.inf), seen)
        cells = _Cells(courses.row_time, courses.row_experiment, seen, drawn[label], low, high)
        if (rows := np.isfinite(seen)).any():
            found[label] = _Cells(*(part[..., rows] for part in cells))
    return found


def placed(ax: Axes, times: np.ndarray, every: np.ndarray, origin: Any) -> Any:
    """`times` as the axis shows them: as dates, or with a steady state just past the last time."""
    finite = every[np.isfinite(every)]
    if origin is not None and len(finite) == len(every):
        ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        return as_calendar(times, origin).tz_localize(None).to_numpy()
    ax.set_xlabel("time")
    if len(finite) == len(every):
        return times
    rest = finite.max() + 0.15 * (np.ptp(finite) or 1) if len(finite) else 0.0
    ticks = np.unique(finite[[finite.argmin(), finite.argmax()]]).tolist() if len(finite) else []
    ax.set_xticks([*ticks, rest], [*(f"{tick:g}" for tick in ticks), "steady state"])
    return np.where(np.isfinite(times), times, rest)


def _over_time(ax: Axes, times: np.ndarray, drawn: np.ndarray, cells: _Cells, origin: Any) -> None:
    order = np.argsort(times)
    every = np.r_[times, cells.time]
    at = placed(ax, times[order], every, origin)
    quantiles = np.nanquantile(drawn[:, order], _LEVELS, 0)
    joined = np.isfinite(times[order]) & (np.isfinite(times).sum() > 1)
    if joined.any():
        low, lower, middle, upper, high = quantiles[:, joined]
        ax.fill_between(
            at[joined], low, high, color=style.BLUE, alpha=0.18, lw=0, label="95% predictive"
        )
        ax.fill_between(at[joined], lower, upper, color=style.BLUE, alpha=0.35, lw=0, label="50%")
        ax.plot(at[joined], middle, color=style.BLUE, lw=1.2, label="median")
    if not joined.all():
        _bars(ax, at[~joined], quantiles[:, ~joined], 8)
    style.readings(ax, placed(ax, cells.time, every, origin), cells.seen, cells.side)


def _bars(ax: Axes, at: Any, quantiles: np.ndarray, width: float) -> None:
    ax.vlines(
        at,
        quantiles[0],
        quantiles[4],
        color=style.BLUE,
        alpha=0.25,
        lw=width,
        label="95% predictive",
    )
    ax.vlines(at, quantiles[1], quantiles[3], color=style.BLUE, alpha=0.5, lw=width, label="50%")


def _side_by_side(
    courses: TimeCourses, columns: dict[str, _Cells], figure: Figure | None, noise: bool
) -> Figure:
    shown = list(columns.items())[:_MOST_PANELS]
    figure, axes = style.panels(len(shown), figure, (3.8, 2.4), 3)
    for ax, (label, cells) in zip(axes, shown, strict=True):
        order = np.lexsort((cells.time, cells.experiment))
        at = np.arange(len(order))
        owners = cells.experiment[order]
        _bars(ax, at, np.nanquantile(cells.drawn[:, order], _LEVELS, 0), min(8, 150 / len(at)))
        style.readings(ax, at, cells.seen[order], cells.side[order])
        for edge in np.flatnonzero(np.diff(owners)):
            ax.axvline(edge + 0.5, color=style.GREY, lw=0.5)
        n = len(np.unique(owners))
        ax.set(
            xticks=[],
            xlabel=style.literal(courses.names[owners[0]])
            if n == 1
            else f"{n} experiments, each in order of time",
        )
        ax.set_title(style.literal(label), fontsize="medium")
    return _with_legend(figure, axes, noise)


def _summaries(simulated: np.ndarray, observed: np.ndarray, figure: Figure | None) -> Figure:
    figure, axes = style.panels(min(len(observed), _MOST_PANELS), figure, (2.3, 1.8), 4)
    for i, ax in enumerate(axes):
        values = simulated[np.isfinite(simulated[:, i]), i]
        low, high = style.bulk(values, 0.005)
        low = min(low, observed[i])
        high = max(high, observed[i])
        few_whole = (values == np.round(values)).all() and high - low < 60
        edges = (
            np.arange(np.floor(low) - 0.5, high + 1.5) if few_whole else np.linspace(low, high, 25)
        )
        ax.hist(values, edges.tolist(), color=style.BLUE, label="simulated")
        ax.axvline(observed[i], color=style.ORANGE, lw=2.5, label="observed")
        ax.set(xlabel=f"summary {i}", yticks=[])
        ax.spines["left"].set_visible(False)
    style.legend_above(figure, axes)
    return figure
