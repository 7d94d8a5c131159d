"""A result in words and tables: for a terminal, and for a notebook or page."""

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imisjax.results.best import Best
from imisjax.results.mode import Mode
from imisjax.tables.tabulation import flat_columns, with_correlations

_MOST_PARAMETERS = 40
_MOST_MODES = 20
_EMPTY_MODES = 2
_UNBOUNDED = {"below": "no lower bound", "above": "no upper bound", "both": "no bounds", "": ""}


class Shown(NamedTuple):
    """What is shown of a result."""

    method: str
    converged: bool
    log_evidence: float
    log_evidence_se: float
    ess: float
    pareto_k: float
    r_hat: float
    n_evaluations: int
    smallest_basin: float
    log_scale: list[str]
    modes: list[Mode]
    warnings: list[str]
    summary: pd.DataFrame
    best: Best | None
    effects: dict[str, np.ndarray]
    shrinkage: dict[str, float]


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    align: str
    """For each column, < or >."""
    note: str = ""


class Page(NamedTuple):
    headline: str
    is_good: bool
    figures: list[str]
    tables: list[Table]
    warnings: list[str]


def page_of(result: Shown) -> Page:
    """A run that has not converged leads with its best fit, which is what it does know."""
    found = tables(result)
    best = result.best
    if best is not None and not result.converged:
        note = f"the best fit that was seen, at log likelihood {best.log_likelihood:.3f}"
        table = point_table(best.point, {})
        found.insert(0, table._replace(note="; ".join(filter(None, [table.note, note]))))
    return Page(verdict(result), result.converged, figures(result), found, result.warnings)


def point_table(
    point: Mapping[str, Any], at_bounds: Mapping[str, str], errors: Mapping[str, float] = {}
) -> Table:
    scalars = scalars_of(point)
    rows = []
    for name, value in list(scalars.items())[: 3 * _MOST_PARAMETERS]:
        error = f"{errors[name]:.3g}" if errors.get(name, math.nan) >= 0 else ""
        rows.append([name, f"{value:.6g}", error, at_bounds.get(name, "")])
    shown = [0, 1, *[2] * bool(errors), *[3] * bool(at_bounds)]
    header = ["parameter", "best fit", "standard error", "at bound"]
    header, align, *rows = ([line[i] for i in shown] for line in (header, "<>><", *rows))
    hidden = len(scalars) - len(rows)
    return Table(header, rows, "".join(align), f"and {hidden} more in .point" * bool(hidden))


def scalars_of(point: Mapping[str, Any]) -> dict[str, Any]:
    one = with_correlations({name: np.asarray(value)[None] for name, value in point.items()})
    return {name: column[0] for name, column in flat_columns(one).items()}


def verdict(result: Shown) -> str:
    if not result.converged:
        return f"{result.method}: NOT converged"
    return f"{result.method}: {'converged' if result.method == 'Auto' else 'stopping rule met'}"


def figures(result: Shown) -> list[str]:
    return [
        f"log evidence {result.log_evidence:.3f} ± {result.log_evidence_se:.3f}",
        f"ESS {result.ess:,.0f}",
        f"R-hat {result.r_hat:.3f}" if result.r_hat > 0 else f"Pareto k {result.pareto_k:.2f}",
        f"{result.n_evaluations:,} likelihood calls",
        *([f"best log likelihood {result.best.log_likelihood:.2f}"] if result.best else []),
    ]


def _could_be_missing(share: float) -> str:
    if not 0 < share <= 1:
        return ""
    if share == 1:
        return "this search cannot say how large a mode could be missing"
    reach = f"{share:.0%}" if share >= 0.02 else f"1 part in {float(f'{1 / share:.2g}'):,.0f}"
    return f"a mode whose basin is under {reach} of the prior could be missing"


def tables(result: Shown) -> list[Table]:
    summary = result.summary
    rows = [
        [str(name), *_numbers(row, str(name).split("[")[0] in result.log_scale)]
        + ([_UNBOUNDED[row["unbounded"]]] if "unbounded" in row else [])
        for name, row in summary.head(_MOST_PARAMETERS).iterrows()
    ]
    hidden = len(summary) - len(rows)
    note = f"and {hidden} more in summary()" if hidden else ""
    extra = ["bounds from the data"] * ("unbounded" in summary)
    found = [
        Table(["parameter", *summary.columns[:5], *extra], rows, "<>>>>>" + "<" * len(extra), note)
    ]

    rows = []
    for name, chances in summary.get("probabilities", {}).items():
        if isinstance(chances, dict):
            likeliest = sorted(sorted(chances, key=lambda value: -chances[value])[:8])
            listed = ", ".join(f"{value}: {chances[value]:.3f}" for value in likeliest)
            rows.append([str(name), listed + ", ..." * (len(chances) > len(likeliest))])
    if rows:
        found.append(Table(["integer", "probabilities"], rows[:_MOST_PARAMETERS], "<<"))

    if result.effects:
        found.append(_effects_table(result))
    n_shown = min(sum(mode.mass >= 1e-4 for mode in result.modes) + _EMPTY_MODES, _MOST_MODES)
    rows = [
        [
            str(i),
            f"{m.mass:.3f}",
            f"{m.log_posterior:.2f}",
            location_text(m),
            ", ".join(m.found_by) or "-",
        ]
        for i, m in enumerate(result.modes[:n_shown])
    ]
    hidden = len(result.modes) - len(rows)
    more = f"and {hidden} more in .modes" if hidden else ""
    note = "; ".join(filter(None, [more, _could_be_missing(result.smallest_basin)]))
    return [*found, Table(["mode", "mass", "log posterior", "at", "found by"], rows, "<>><<", note)]


def _effects_table(result: Shown) -> Table:
    means = flat_columns({name: draws.mean(0) for name, draws in result.effects.items()})
    rows = [
        [name, *(f"{v:.4g}" for v in np.quantile(own, [0, 0.5, 1]))]
        + [f"{result.shrinkage.get(name, math.nan):.0%}"]
        for name, own in means.items()
    ]
    note = "over the subjects' means; subjects() lists each"
    return Table(["effect", "lowest", "median", "highest", "shrinkage"], rows, "<>>>>", note)


def as_text(page: Page) -> str:
    blocks = [f"{page.headline}\n{', '.join(page.figures)}", *map(text_table, page.tables)]
    blocks += [
        textwrap.fill(f"Warning: {text}", 96, subsequent_indent="  ") for text in page.warnings
    ]
    return "\n\n".join(blocks)


def text_table(table: Table) -> str:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(table.align, widths, strict=True)]
    text = ["  ".join(map(format, line, formats)).rstrip() for line in lines]
    return "\n".join(text + [table.note] * bool(table.note))


def as_html(page: Page) -> str:
    mark, colour = ("✓", "#0072b2") if page.is_good else ("✗", "#d55e00")
    parts = [
        f'<p style="border-left:4px solid {colour};padding-left:.6em"><strong>{mark} '
        f"{html.escape(page.headline)}</strong><br>{' · '.join(page.figures)}</p>",
        *map(html_table, page.tables),
        *(f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in page.warnings),
    ]
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="imisjax tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def html_table(table: Table) -> str:
    sides = ["left" if side == "<" else "right" for side in table.align]
    lines = [
        "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(line, sides, strict=True)
        )
        for tag, line in [("th", table.header), *(("td", row) for row in table.rows)]
    ]
    note = f"<p><small>{table.note}</small></p>" * bool(table.note)
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>{note}"


def _numbers(row: pd.Series, on_log_scale: bool) -> list[str]:
    spans_decades = on_log_scale and row["97.5%"] > 10 * row["2.5%"]
    # One far draw inflates the sd, and leaves the quantiles as exact as they were.
    spread = min(row["sd"], (row["97.5%"] - row["2.5%"]) / 2 or math.inf)
    return [f"{value:.3g}" if spans_decades else _round(value, spread) for value in row.iloc[:5]]


def _round(value: float, sd: float) -> str:
    """To the digits that the posterior's spread makes worth reading."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -3 <= decimals <= 6:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(1, math.floor(math.log10(max(abs(value), sd))) + decimals)}e}"


def location_text(mode: Mode) -> str:
    scalars = flat_columns({name: np.asarray(value)[None] for name, value in mode.location.items()})
    shown = [f"{name}={value[0]:.4g}" for name, value in list(scalars.items())[:3]]
    return ", ".join(shown) + ", ..." * (len(scalars) > len(shown))
