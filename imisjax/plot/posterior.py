"""Pictures of the posterior."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from imisjax.plot import style
from imisjax.results.display import location_text
from imisjax.results.result import Result
from imisjax.results.tabulation import flat_columns


def marginals(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Each parameter's posterior, by default the first 36, with its prior.

    Where the prior is too wide or too far to show on the posterior's scale, a strip above the
    panel shows the prior's central 95% and marks the posterior on it.
    """
    columns, priors = style.chosen(result.draws, parameters, 36), flat_columns(result.prior_draws)
    figure, axes = style.panels(len(columns), figure, (2.5, 2.1), 4 if len(columns) <= 16 else 6)
    for ax, (name, draws) in zip(axes, columns.items(), strict=True):
        edges, prior = _edges(draws), priors[name]
        _histogram(ax, draws, edges, "posterior")
        counts = np.histogram(prior, edges)[0]
        if counts.sum() > 0.25 * len(prior):
            whole = draws.dtype.kind == "i"
            coarse = edges if whole else edges[::5]
            density = np.histogram(prior, coarse)[0] / len(prior) / np.diff(coarse)
            middles, line = (coarse[1:] + coarse[:-1]) / 2, ".--" if whole else "--"
            ax.plot(middles, density, line, color=style.GREY, label="prior")
        else:
            _prior_strip(ax, prior, draws)
        ax.set_xlabel(style.literal(name))
    style.legend_above(figure, axes)
    return figure


def pairs(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Draws for each pair of parameters, by default the first six, coloured by mode."""
    columns = style.chosen(result.draws, parameters, 6)
    names, n = list(columns), len(columns)
    side = max(4.5, 1.6 * n)
    figure = figure or plt.figure(figsize=(side, side + 0.3), layout="constrained")
    rng, shown = np.random.default_rng(0), slice(2000)
    mode = result.draw_modes[shown]
    # Integers are jittered, or their draws would hide one another.
    dots = [
        c[shown] + (c.dtype.kind == "i") * rng.uniform(-0.3, 0.3, len(mode))
        for c in columns.values()
    ]
    axes = []
    for row, column in np.transpose(np.tril_indices(n)).tolist():
        axes.append(ax := style.tidy(figure.add_subplot(n, n, row * n + column + 1)))
        edges = _edges(columns[names[column]])
        if row == column:
            _histogram(ax, columns[names[row]], edges, None, style.GREY)
        else:
            for k in np.unique(mode):
                label = f"mode {k} ({result.modes[k].mass:.0%})" if 0 < mode.max() < 8 else None
                x, y = dots[column][mode == k], dots[row][mode == k]
                ax.scatter(x, y, s=6, alpha=0.5, lw=0, rasterized=True, **style.look(k))
                ax.scatter([], [], label=label, **style.look(k))
            ax.set_ylim(*_edges(columns[names[row]])[[0, -1]])
            ax.yaxis.set_major_locator(
                MaxNLocator(4, integer=columns[names[row]].dtype.kind == "i")
            )
            ax.set_ylabel(style.literal(names[row]) if column == 0 else "")
        ax.set_xlim(edges[0], edges[-1])
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=columns[names[column]].dtype.kind == "i"))
        ax.set_xlabel(style.literal(names[column]) if row == n - 1 else "")
        ax.tick_params(labelbottom=bool(row == n - 1), labelleft=bool(column == 0))
    if n > 1 and 0 < mode.max() < 8:
        style.legend_above(figure, axes)
    return figure


def modes(result: Result, *, ax: Axes | None = None) -> Axes:
    """The masses of the first 24 modes; for those without any, how far down they lie."""
    shown = result.modes[:24]
    ax = style.one_panel(ax, (6.5, 1 + 0.3 * max(len(shown), 3)))
    top = max(mode.log_posterior for mode in result.modes)
    bars = ax.barh(range(len(shown)), [mode.mass for mode in shown], 0.7, color=style.BLUE)
    notes = [
        f"{m.mass:.1%}"
        if m.mass >= 5e-4
        else f"no mass; {top - m.log_posterior:,.0f} nats below the top"
        for m in shown
    ]
    ax.bar_label(bars, notes, padding=4)
    labels = [f"{i}: {location_text(mode)}".replace("$", r"\$") for i, mode in enumerate(shown)]
    ax.set_yticks(range(len(shown)), labels)
    ax.set_xticks([tick for tick in MaxNLocator(5).tick_values(0, shown[0].mass) if tick <= 1])
    ax.set(xlabel="posterior mass", xlim=(0, 1.2 * shown[0].mass), ylim=(len(shown) - 0.4, -0.6))
    return ax


def _edges(draws: np.ndarray) -> np.ndarray:
    low, high = style.bulk(draws)
    if draws.dtype.kind != "i":
        return np.linspace(low, high, 46)
    width = max(1, int(high - low) // 45)
    return np.arange(np.floor(low) - 0.5, np.ceil(high) + width + 0.5, width)


def _histogram(
    ax: Axes, draws: np.ndarray, edges: np.ndarray, label: str | None, colour: str = style.BLUE
) -> None:
    density = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    if whole := draws.dtype.kind == "i":
        ax.bar(
            (edges[1:] + edges[:-1]) / 2, density, 0.8 * np.diff(edges), color=colour, label=label
        )
    else:
        ax.stairs(density, edges, fill=True, color=colour, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(6 if whole else 4, integer=whole))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _prior_strip(ax: Axes, prior: np.ndarray, draws: np.ndarray) -> None:
    ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
    strip = ax.inset_axes((0.06, 0.88, 0.88, 0.1))
    ends, middle = np.quantile(prior, [0.025, 0.975]), np.median(draws)
    strip.plot(ends, [0, 0], color=style.GREY, lw=4, solid_capstyle="butt")
    strip.plot([middle], [0], "v", color=style.BLUE, ms=6, clip_on=False)
    strip.set_xticks(ends, [f"{end:.2g}" for end in ends], fontsize="x-small", color=style.GREY)
    strip.tick_params(length=0, pad=1)
    strip.set(yticks=[], frame_on=False)
    ax.plot([], [], color=style.GREY, lw=4, label="prior's central 95%")
