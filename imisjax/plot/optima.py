"""Pictures of a search for the best fit, and of profile likelihoods."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from imisjax.plot import style
from imisjax.results.fit import Fit
from imisjax.results.profiles import Profiles

_SAME = 0.1
"""Nats below the best."""
_NEAR = 10.0
_MOST_ENDS = 200
_MOST_PARAMETERS = 60
_MOST_PANELS = 48


def _gaps(fit: Fit) -> np.ndarray:
    if not isinstance(fit, Fit):
        raise TypeError(f"Pass what optimize() returned, not a {type(fit).__name__}.")
    values = fit.starts[f"log_{fit.objective}"].to_numpy()
    return values[0] - values[np.isfinite(values)]


def waterfall(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each climb's distance below the best, in order. A level stretch is one optimum."""
    gaps = _gaps(fit)
    ax = style.one_panel(ax)
    ranks = np.arange(1, len(gaps) + 1)
    is_best = gaps <= _SAME
    ax.plot(ranks, gaps, color=style.GREY, lw=0.6)
    ax.plot(ranks[is_best], gaps[is_best], "o", color=style.BLUE, ms=4, label="reached the best")
    ax.plot(ranks[~is_best], gaps[~is_best], "x", color=style.ORANGE, ms=3, label="lower end")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(-0.15, max(2, 2 * np.quantile(gaps, 0.97)))
    ax.set(xlabel="climbs, best first", ylabel=f"log {fit.objective} below the best")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="lower right")
    return ax


def ends(fit: Fit, parameters: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """The parameters at the end of each good climb, as quantiles of their priors.

    Where the best ends differ in a parameter, the data do not determine it.
    """
    gaps = _gaps(fit)[:_MOST_ENDS]
    prior = style.chosen(fit.prior_draws, parameters, _MOST_PARAMETERS)
    ax = style.one_panel(ax, (7, 1.3 + 0.27 * len(prior)))
    at = np.arange(len(prior))
    ranks = np.array(
        [
            np.interp(fit.column(name)[: len(gaps)], np.sort(own), np.linspace(0, 1, len(own)))
            for name, own in prior.items()
        ]
    )
    groups = {
        f"within {_NEAR:g} nats": ((gaps > _SAME) & (gaps < _NEAR), style.ORANGE, 0.25, ""),
        "reached the best": (gaps <= _SAME, style.BLUE, 0.4, "."),
        "best": (np.arange(len(gaps)) == 0, "black", 1.0, "o"),
    }
    for label, (rows, colour, alpha, marker) in groups.items():
        if rows.any():
            lines = ax.plot(
                ranks[:, rows], at, color=colour, alpha=alpha, lw=0.8, marker=marker, ms=3
            )
            lines[0].set_label(label)
    ax.set_yticks(at, [style.literal(name) for name in prior], fontsize="small")
    ax.set(xlabel="quantile of the prior", xlim=(-0.02, 1.02), ylim=(len(at) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def profiles(found: Profiles, *, figure: Figure | None = None) -> Figure:
    """Each profile likelihood, with the threshold at which its interval ends."""
    if not isinstance(found, Profiles):
        raise TypeError(f"Pass what profile_likelihood() returned, not a {type(found).__name__}.")
    curves = dict(list(found.curves.items())[:_MOST_PANELS])
    fall = found.log_likelihood - found.threshold
    figure, axes = style.panels(len(curves), figure, (3.0, 2.2), 3)
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        values = curve["value"]
        heights = curve["log_likelihood"] - found.log_likelihood
        ax.plot(values, heights, ".-", color=style.BLUE, ms=3, lw=1, label="profile")
        label = f"{100 * found.level:g}% threshold"
        ax.axhline(-fall, color=style.ORANGE, ls="--", lw=1, label=label)
        ax.plot(
            found.intervals.loc[name, "estimate"], 0, "o", color="black", ms=4, label="best fit"
        )
        if values.min() > 0 and values.max() > 30 * values.min():
            ax.set_xscale("log")
        ax.set(xlabel=style.literal(name), ylim=(-1.6 * fall, 0.15 * fall))
    figure.supylabel("log likelihood, less the best", fontsize="medium")
    style.legend_above(figure, axes)
    return figure
