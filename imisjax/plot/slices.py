"""The model along one parameter."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel
from imisjax.plot import style
from imisjax.results.result import Result
from imisjax.tables.tabulation import flat_columns


def profile(
    model: AbstractModel,
    result: Result,
    parameter: str | None = None,
    values: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Log prior, likelihood and posterior along one parameter, the others held at the top mode.

    This is a slice, and is narrower than the profile likelihood: for that, see `plot.profiles`.

    Args:
        model: Any model.
        result: Its fit.
        parameter: Such as `"c"` or `"x[2]"`. Defaults to the first.
        values: Where to evaluate. Defaults to a grid over both the prior and the posterior.
        figure: An empty figure to draw on.
    """
    require_model(model)
    name, draws = next(iter(style.chosen(result.draws, parameter, 1).items()))
    whole = draws.dtype.kind == "i"
    target = Target(model)
    in_logs = style.is_logarithmic(result, name)
    if values is None:
        near = np.linspace(*style.bulk(draws), 60)
        prior = np.quantile(flat_columns(result.prior_draws)[name], [0.001, 0.999])
        values = np.append(np.linspace(*style.bulk(np.append(prior, near), 0), 400), near)
        values = np.append(np.geomspace(prior[0], prior[1], 400), near) if in_logs else values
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
        ax.set(
            xscale="log" if in_logs else "linear", xlabel=style.literal(name), ylabel=f"log {label}"
        )
        if np.isfinite(curve).any():  # A cliff at the edge should not flatten the rest.
            high = np.nanmax(curve)
            typical = np.nanquantile(curve, 0.2)
            if np.nanmin(curve) < high - 5 * (high - typical) < high:
                ax.set_ylim(high - 3 * (high - typical), high + 0.15 * (high - typical))
    axes[0].legend(frameon=False)
    figure.suptitle("A slice: the other parameters are held at the top mode", fontsize="medium")
    return figure
