"""Pictures that need the model as well as the result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.prediction import predict
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel
from imisjax.plot import style
from imisjax.results.result import Result
from imisjax.results.tabulation import flat_columns

_N_DRAWS = 1000
_MOST_PANELS = 24


def fit(
    model: AbstractModel,
    result: Result,
    times: Any = None,
    *,
    experiment: int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Predictive bands over the data. For a simulator, its summaries against the observed.

    Args:
        model: An `ODEModel` or `SimulatorModel`.
        result: Its fit.
        times: For an ODE, where to draw the bands. Defaults to the span of the data.
        experiment: One of several experiments. Defaults to all that fit in 24 panels.
        figure: An empty figure to draw on.
    """
    if (courses := model.time_courses) is None:
        summaries = predict(model, result, times, n_draws=_N_DRAWS).summaries
        assert model.observed_summaries is not None
        return _summaries(summaries, model.observed_summaries, figure)

    series: list[tuple[Any, ...]] = []
    for index in range(len(courses.starts)) if experiment is None else [experiment]:
        if len(series) >= _MOST_PANELS:
            break
        at = times
        if times is None and index in range(len(courses.starts)):
            seen_at = courses.observed(index)[0]
            # A change between rows depends on their spacing, so it is drawn at the rows alone.
            at = (
                seen_at
                if not courses.between_rows
                else np.linspace(seen_at.min(), seen_at.max(), 240)
            )
        prediction = predict(model, result, np.unique(at), experiment=index, n_draws=_N_DRAWS)
        seen_at, columns = courses.observed(index)
        suffix = f", experiment {index}" * (len(courses.starts) > 1)
        for name, column in columns.items():
            draws = prediction.observations[name]
            for cell, (label, seen) in enumerate(flat_columns({name: column}).items()):
                flat = draws.reshape(*draws.shape[:2], -1)
                band = flat[..., cell % flat.shape[-1]]
                series.append(
                    (style.literal(label) + suffix, prediction.times, band, seen_at, seen)
                )

    series = series[:_MOST_PANELS]
    figure, axes = style.panels(len(series), figure, (4.4, 2.8), 2 if len(series) <= 6 else 3)
    for ax, (label, at, band, seen_at, seen) in zip(axes, series, strict=True):
        low, lower, middle, upper, high = np.nanquantile(band, [0.025, 0.25, 0.5, 0.75, 0.975], 0)
        ax.fill_between(at, low, high, color=style.BLUE, alpha=0.18, lw=0, label="95% predictive")
        ax.fill_between(at, lower, upper, color=style.BLUE, alpha=0.35, lw=0, label="50%")
        ax.plot(at, middle, color=style.BLUE, lw=1.2, label="median")
        ax.plot(seen_at, seen, "o", color="black", ms=2.5, label="data")
        ax.set(xlabel="time", ylabel=label)
    style.legend_above(figure, axes)
    return figure


def _summaries(simulated: np.ndarray, observed: np.ndarray, figure: Figure | None) -> Figure:
    figure, axes = style.panels(min(len(observed), _MOST_PANELS), figure, (2.3, 1.8), 4)
    for i, ax in enumerate(axes):
        values = simulated[np.isfinite(simulated[:, i]), i]
        low, high = style.bulk(values, 0.005)
        low, high = min(low, observed[i]), max(high, observed[i])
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


def profile(
    model: AbstractModel,
    result: Result,
    parameter: str | None = None,
    values: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Log prior, likelihood and posterior along one parameter, the others held at the top mode.

    Args:
        model: Any model.
        result: Its fit.
        parameter: Such as `"c"` or `"x[2]"`. Defaults to the first.
        values: Where to evaluate. Defaults to a grid over both the prior and the posterior.
        figure: An empty figure to draw on.
    """
    require_model(model)
    name, draws = next(iter(style.chosen(result.draws, parameter, 1).items()))
    whole, target = draws.dtype.kind == "i", Target(model)
    if values is None:
        near = np.linspace(*style.bulk(draws), 60)
        prior = np.quantile(flat_columns(result.prior_draws)[name], [0.001, 0.999])
        values = np.append(np.linspace(*style.bulk(np.append(prior, near), 0), 400), near)
    grid = np.unique(np.round(values) if whole else np.asarray(values, float))

    top = {k: np.asarray(v)[None] for k, v in result.modes[0].location.items()}
    flat = np.repeat(target.layout.pack(top), len(grid), axis=0)
    flat[:, list(flat_columns(target.layout.unpack(flat))).index(name)] = grid
    x = target.from_points(target.layout.unpack(flat))
    log_prior, log_likelihood, _ = target.assess(x)
    log_prior = log_prior - np.nan_to_num(target.constrain(x)[2])

    curves = {
        "prior": log_prior,
        "likelihood": log_likelihood,
        "posterior": log_prior + log_likelihood,
    }
    figure, axes = style.panels(3, figure, (3.1, 2.7), 3)
    for ax, (label, curve) in zip(axes, curves.items(), strict=True):
        curve = np.where(np.isfinite(curve), curve, np.nan)
        ax.plot(grid, curve, ".-" if whole else "-", color=style.BLUE)
        ax.axvline(flat_columns(top)[name][0], color=style.ORANGE, ls="--", lw=1, label="top mode")
        ax.set(xlabel=style.literal(name), ylabel=f"log {label}")
        if np.isfinite(curve).any():  # A cliff at the edge should not flatten the rest.
            high, typical = np.nanmax(curve), np.nanquantile(curve, 0.2)
            if np.nanmin(curve) < high - 5 * (high - typical) < high:
                ax.set_ylim(high - 3 * (high - typical), high + 0.15 * (high - typical))
    style.legend_above(figure, axes)
    return figure
