"""Pictures of the posterior."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from imisjax.plot import style
from imisjax.results.display import location_text
from imisjax.results.result import Result
from imisjax.tables.tabulation import flat_columns, with_correlations


def marginals(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Each parameter's and derived quantity's posterior, by default the first 36, with its prior.

    Where the prior is too wide or too far to show on the posterior's scale, a strip above the
    panel shows the prior's central 95% and marks the posterior on it.
    """
    columns = style.chosen(_shown(result, parameters), parameters, 36)
    priors = flat_columns(result.prior_draws | with_correlations(result.prior_draws))
    figure, axes = style.panels(len(columns), figure, (2.5, 2.1), 4 if len(columns) <= 16 else 6)
    for ax, (name, draws) in zip(axes, columns.items(), strict=True):
        in_logs = style.is_logarithmic(result, name)
        edges = _edges(draws, in_logs)
        _histogram(ax, draws, edges, in_logs, "posterior")
        ax.set_xlabel(style.literal(name))
        if (prior := priors.get(name)) is None:  # A derived quantity.
            continue
        if np.histogram(prior, edges)[0].sum() > 0.25 * len(prior):
            whole = draws.dtype.kind == "i"
            coarse = edges if whole else edges[::5]
            middles = (
                np.sqrt(coarse[1:] * coarse[:-1]) if in_logs else (coarse[1:] + coarse[:-1]) / 2
            )
            density = _density(prior, coarse, in_logs)
            ax.plot(middles, density, ".--" if whole else "--", color=style.GREY, label="prior")
        else:
            _prior_strip(ax, prior, draws, in_logs)
    style.legend_above(figure, axes)
    return figure


def _shown(result: Result, parameters: Sequence[str] | None) -> dict[str, np.ndarray]:
    """As in the summary. A Cholesky factor's own cells can still be asked for."""
    return with_correlations(result.draws) | result.derived | (result.draws if parameters else {})


def pairs(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Draws for each pair of parameters, by default the first six, coloured by mode."""
    columns = style.chosen(_shown(result, parameters), parameters, 6)
    logs = [style.is_logarithmic(result, name) for name in columns]
    names = list(columns)
    n = len(columns)
    side = max(4.5, 1.6 * n)
    figure = figure or plt.figure(figsize=(side, side + 0.3), layout="constrained")
    rng = np.random.default_rng(0)
    shown = slice(2000)
    mode = result.draw_modes[shown]
    # Integers are jittered, or their draws would hide one another.
    dots = [
        c[shown] + (c.dtype.kind == "i") * rng.uniform(-0.3, 0.3, len(mode))
        for c in columns.values()
    ]
    axes = []
    for row, column in np.transpose(np.tril_indices(n)).tolist():
        axes.append(ax := style.tidy(figure.add_subplot(n, n, row * n + column + 1)))
        edges = _edges(columns[names[column]], logs[column])
        if row == column:
            _histogram(ax, columns[names[row]], edges, logs[row], None, style.GREY)
        else:
            for k in np.unique(mode):
                label = f"mode {k} ({result.modes[k].mass:.0%})" if 0 < mode.max() < 8 else None
                x = dots[column][mode == k]
                y = dots[row][mode == k]
                ax.scatter(x, y, s=6, alpha=0.5, lw=0, rasterized=True, **style.look(k))
                ax.scatter([], [], label=label, **style.look(k))
            _scale(ax, "y", columns[names[row]], logs[row], 4)
            ax.set_ylim(*_edges(columns[names[row]], logs[row])[[0, -1]])
            ax.set_ylabel(style.literal(names[row]) if column == 0 else "")
        _scale(ax, "x", columns[names[column]], logs[column], 3)
        ax.set_xlim(edges[0], edges[-1])
        ax.set_xlabel(style.literal(names[column]) if row == n - 1 else "")
        ax.tick_params(labelbottom=bool(row == n - 1), labelleft=bool(column == 0))
    if n > 1 and 0 < mode.max() < 8:
        style.legend_above(figure, axes)
    return figure


def modes(result: Result, *, ax: Axes | None = None) -> Axes:
    """The masses of the first 24 modes; for those without any, how far down they lie."""
    shown = result.modes[:24]
    labels = [
        "\n".join(map(style.literal, f"{i}: {location_text(mode)}".split(", ", 2)))
        if len(location_text(mode)) > 28
        else style.literal(f"{i}: {location_text(mode)}")
        for i, mode in enumerate(shown)
    ]
    n_lines = max(label.count("\n") for label in labels) + 1
    ax = style.one_panel(ax, (6.5, 1 + (0.12 + 0.18 * n_lines) * max(len(shown), 3)))
    top = max(mode.log_posterior for mode in result.modes)
    bars = ax.barh(range(len(shown)), [mode.mass for mode in shown], 0.7, color=style.BLUE)
    notes = [
        f"{m.mass:.1%}"
        if m.mass >= 5e-4
        else f"no mass; {top - m.log_posterior:,.0f} nats below the top"
        for m in shown
    ]
    ax.bar_label(bars, notes, padding=4)
    ax.set_yticks(range(len(shown)), labels)
    ax.set_xticks([tick for tick in MaxNLocator(5).tick_values(0, shown[0].mass) if tick <= 1])
    ax.set(xlabel="posterior mass", xlim=(0, 1.2 * shown[0].mass), ylim=(len(shown) - 0.4, -0.6))
    return ax


def _scale(ax: Axes, side: str, draws: np.ndarray, in_logs: bool, n_ticks: int) -> None:
    axis = ax.xaxis if side == "x" else ax.yaxis
    if in_logs:
        ax.set(**{f"{side}scale": "log"})
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    if in_logs and np.ptp(style.bulk(np.log10(draws))) > 2:
        axis.set_major_locator(LogLocator(numticks=n_ticks + 1))
    else:
        axis.set_major_locator(MaxNLocator(n_ticks - in_logs, integer=draws.dtype.kind == "i"))


def _density(draws: np.ndarray, edges: np.ndarray, in_logs: bool) -> np.ndarray:
    return np.histogram(draws, edges)[0] / len(draws) / np.diff(np.log(edges) if in_logs else edges)


def _edges(draws: np.ndarray, in_logs: bool = False) -> np.ndarray:
    if in_logs:
        return np.exp(_edges(np.log(draws)))
    low, high = style.bulk(draws)
    if draws.dtype.kind != "i":
        return np.linspace(low, high, 46)
    width = max(1, int(high - low) // 45)
    return np.arange(np.floor(low) - 0.5, np.ceil(high) + width + 0.5, width)


def _histogram(
    ax: Axes,
    draws: np.ndarray,
    edges: np.ndarray,
    in_logs: bool,
    label: str | None,
    colour: str = style.BLUE,
) -> None:
    density = _density(draws, edges, in_logs)
    if whole := draws.dtype.kind == "i":
        ax.bar(
            (edges[1:] + edges[:-1]) / 2, density, 0.8 * np.diff(edges), color=colour, label=label
        )
    else:
        ax.stairs(density, edges, fill=True, color=colour, label=label)
    _scale(ax, "x", draws, in_logs, 6 if whole else 4)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _prior_strip(ax: Axes, prior: np.ndarray, draws: np.ndarray, in_logs: bool) -> None:
    ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
    strip = ax.inset_axes((0.06, 0.88, 0.88, 0.1))
    ends = np.quantile(prior, [0.025, 0.975])
    middle = np.median(draws)
    strip.set_xscale("log" if in_logs else "linear")
    strip.minorticks_off()
    strip.plot(ends, [0, 0], color=style.GREY, lw=4, solid_capstyle="butt")
    strip.plot([middle], [0], "v", color=style.BLUE, ms=6, clip_on=False)
    strip.set_xticks(ends, [f"{end:.2g}" for end in ends], fontsize="x-small", color=style.GREY)
    strip.tick_params(length=0, pad=1)
    strip.set(yticks=[], frame_on=False)
    ax.plot([], [], color=style.GREY, lw=4, label="prior's central 95%")
