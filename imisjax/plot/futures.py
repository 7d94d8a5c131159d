"""Pictures of scenarios."""

import numpy as np
from matplotlib.figure import Figure

from imisjax.evaluation.scenarios import Scenarios
from imisjax.plot import style
from imisjax.plot.fits import by_draw_and_time, placed
from imisjax.tables.tabulation import flat_columns

_MOST_PANELS = 12


def scenarios(found: Scenarios, *, log: bool = False, figure: Figure | None = None) -> Figure:
    """Each scenario's median and 90% band, for each observed column and output, beside the data.

    Args:
        found: What `imisjax.scenarios` returned.
        log: Whether the observed columns have a log axis.
        figure: An empty figure to draw on.
    """
    seen_at, columns = found.data
    seen = flat_columns(columns)
    drawn = {name: by_draw_and_time(own.observations | own.outputs) for name, own in found.items()}
    labels = list(next(iter(drawn.values())))[:_MOST_PANELS]
    figure, axes = style.panels(len(labels), figure, (4.4, 2.8), 2 if len(labels) <= 4 else 3)
    for ax, label in zip(axes, labels, strict=True):
        for i, (name, prediction) in enumerate(found.items()):
            order = np.argsort(prediction.times)
            at = placed(ax, prediction.times[order], prediction.times, found.origin)
            low, middle, high = np.nanquantile(drawn[name][label][:, order], [0.05, 0.5, 0.95], 0)
            colour = style.look(i)["color"]
            ax.fill_between(at, low, high, color=colour, alpha=0.2, lw=0)
            ax.plot(at, middle, color=colour, lw=1.4, label=style.literal(name))
        if label in seen:
            style.readings(ax, placed(ax, seen_at, seen_at, found.origin), seen[label], 0, 2)
            ax.set_yscale("log" if log else "linear")
        ax.set_ylabel(style.literal(label))
    style.legend_above(figure, axes)
    return figure
