"""Pictures of how a run went."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from imisjax.plot import style
from imisjax.results.result import Result


def shotgun(
    result: Result | pd.DataFrame, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Where each strategy's starts ended, along one parameter: by default the first.

    Takes a result, or the table from `imisjax.shotgun`.
    """
    table = result.candidates if isinstance(result, Result) else result
    names = [name for name in table.columns if f"start {name}" in table.columns]
    if parameter is not None and parameter not in names:
        raise ValueError(f'There is no parameter "{parameter}". There are: {", ".join(names)}.')
    name = parameter or names[0]
    ax = style.one_panel(ax)
    if isinstance(result, Result) and style.is_logarithmic(result, name):
        ax.set_xscale("log")
    table = table[np.isfinite(table["log_posterior"])]
    if table.empty:
        ax.text(0.5, 0.5, "This run has no candidates.", ha="center", transform=ax.transAxes)
        return ax

    rng = np.random.default_rng(0)
    strategies = list(dict.fromkeys(table["strategy"]))
    high = table["log_posterior"] > table["log_posterior"].max() - 10
    for i, strategy in enumerate(strategies):
        own = table[table["strategy"] == strategy].head(200)
        y = i + rng.uniform(-0.28, 0.28, len(own))
        reached = high[own.index].to_numpy()
        ax.hlines(y, own[f"start {name}"], own[name], color="#dddddd", lw=0.6, zorder=0)
        ax.plot(own[f"start {name}"], y, "|", color=style.GREY, ms=4, label="start")
        ends = own[name].to_numpy()
        ax.plot(
            ends[reached],
            y[reached],
            "o",
            color=style.BLUE,
            ms=4,
            label="end within 10 nats of the best",
        )
        ax.plot(ends[~reached], y[~reached], "x", color=style.ORANGE, ms=5, label="lower end")
    low, top = style.bulk(np.concatenate([table[name], table[f"start {name}"]]), 0.06)
    best = style.bulk(table[name][high].to_numpy(float), 0)
    margin = 0.04 * (top - low)
    if ax.get_xscale() != "log":
        ax.set_xlim(min(low, best[0] - margin), max(top, best[1] + margin))
    ax.set_yticks(range(len(strategies)), [style.literal(s) for s in strategies])
    ax.set(xlabel=style.literal(name), ylim=(len(strategies) - 0.5, -0.5))
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(
        handles[:3], labels[:3], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
    )
    return ax


def convergence(result: Result, *, figure: Figure | None = None) -> Figure:
    """The effective sample size, log evidence and largest weight at each iteration."""
    figure, axes = style.panels(3, figure, (3.1, 2.7), 3)
    history = result.history
    titles = {
        "ess": "effective sample size",
        "log_evidence": "log evidence",
        "max_weight": "largest weight",
    }
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        ax.plot(history["iteration"], history[column], color=style.GREY, lw=0.8)
        for i, (stage, rows) in enumerate(history.groupby("stage", sort=False)):
            size = 5 if len(history) < 50 else 2
            ax.plot(rows["iteration"], rows[column], ls="", ms=size, label=stage, **style.look(i))
        ax.set(xlabel="iteration", ylabel=title)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes[0].set_yscale("log")
    axes[2].set_yscale("log")
    # Early estimates can be thousands of nats off, and would flatten all the later ones.
    error = history["log_evidence"] - result.log_evidence
    reach = 1.3 * max(abs(error[abs(error) < 2]).max(), 3 * result.log_evidence_se, 1e-3)
    if np.isfinite(reach) and (abs(error) < 2).sum() > 1:
        axes[1].set_ylim(result.log_evidence - reach, result.log_evidence + reach)
    band = result.log_evidence + np.array([-2, 2]) * result.log_evidence_se
    axes[1].axhspan(*band, color=style.GREY, alpha=0.2, lw=0, label="final ± 2 se")
    axes[1].ticklabel_format(axis="y", useOffset=False)
    style.legend_above(figure, axes)
    return figure
