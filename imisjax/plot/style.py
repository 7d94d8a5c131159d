"""What all the pictures share."""

import math
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from imisjax.tables.tabulation import flat_columns

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
"""From Okabe and Ito's palette for colour-blind readers. Markers vary along with them."""
MARKERS = "os^Dv<P>Xph"
BLUE = COLOURS[0]
ORANGE = COLOURS[1]
GREY = "#777777"


_LINE = 30
"""Characters that fit under the narrowest panel."""


def literal(name: Any) -> str:
    """A user's name on short lines, which matplotlib will not read as a formula."""
    text = str(name)
    if len(text) > 3 * _LINE:  # The checksum keeps apart names that differ only in the middle.
        text = f"{text[:_LINE]}…{zlib.crc32(text.encode()):08x}…{text[-_LINE:]}"
    lines = re.findall(
        rf"(?s).{{1,{_LINE}}}$|.{{{_LINE // 2},{_LINE - 1}}}[ _,]|.{{{_LINE}}}", text
    )
    return "\n".join(lines).replace("$", r"\$")


def is_logarithmic(result: Any, label: str) -> bool:
    return label in result.log_scale or label.rpartition("[")[0] in result.log_scale


def look(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def chosen(
    points: Mapping[str, np.ndarray], parameters: Sequence[str] | str | None, most: int
) -> dict[str, np.ndarray]:
    """Scalar columns: those named, singly or by their array, or else the first `most`."""
    points = {k: v.astype(int) if v.dtype == bool else v for k, v in points.items()}
    columns = flat_columns(points)
    if parameters is None:
        return dict(list(columns.items())[:most])
    picked: dict[str, np.ndarray] = {}
    for name in [parameters] if isinstance(parameters, str) else parameters:
        if name not in points and name not in columns:
            raise ValueError(f'There is no parameter "{name}". There are: {", ".join(points)}.')
        picked |= flat_columns({name: points[name]}) if name in points else {name: columns[name]}
    return picked


def panels(
    n: int, figure: Figure | None, size: tuple[float, float], most_across: int
) -> tuple[Figure, list[Axes]]:
    down = math.ceil(n / most_across)
    across = math.ceil(n / down)
    if figure is None:
        width = max(size[0] * across, 4.5)
        height = max(size[1] * down + 0.3, 3)
        figure = plt.figure(figsize=(width, height), layout="constrained")
    return figure, [tidy(figure.add_subplot(down, across, i + 1)) for i in range(n)]


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.5, 3.4)) -> Axes:
    return tidy(ax or plt.figure(figsize=size, layout="constrained").add_subplot())


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(style="sci", scilimits=(-3, 5))
    return ax


def legend_above(figure: Figure, axes: Sequence[Axes]) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    where: Any = "outside upper center" if figure.get_constrained_layout() else "upper center"
    inches = max(1.5, 0.6 + 0.075 * max(map(len, entries), default=0))
    across = min(len(entries), max(2, int(figure.bbox.width / figure.dpi / inches)))
    figure.legend(entries.values(), list(entries), loc=where, ncols=across, frameon=False)


def readings(
    ax: Axes,
    at: Any,
    seen: np.ndarray,
    side: Any,
    size: float = 2.5,
    colour: str = "black",
    alpha: float = 1.0,
) -> None:
    """A censored one is a hollow triangle at its limit, which points to where the value lies."""
    side = np.broadcast_to(side, seen.shape)
    kinds = {0: ("o", "data"), 1: ("v", "below the limit"), -1: ("^", "above the limit")}
    for code, (marker, label) in kinds.items():
        if (own := side == code).any():
            look = {"ms": 1.8 * size, "mfc": "none", "mew": 0.7} if code else {"ms": size}
            ax.plot(at[own], seen[own], marker, color=colour, alpha=alpha, label=label, **look)


def bulk(values: np.ndarray, tail: float = 0.001) -> tuple[float, float]:
    """A range that holds all but the stragglers, with a margin."""
    low, high = np.quantile(values[np.isfinite(values)], [tail, 1 - tail])
    margin = 0.06 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin
