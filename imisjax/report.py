"""One self-contained page with a result's tables and pictures."""

import base64
import html
import io
import os
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from imisjax import plot
from imisjax.models.base import AbstractModel
from imisjax.results.display import Table, html_table
from imisjax.results.files import atomic_write
from imisjax.results.fit import Fit
from imisjax.results.profiles import Profiles
from imisjax.results.result import Result

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; margin: 1.2em 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto }}
th, td {{ padding: .2em .8em; border-bottom: 1px solid #ddd }}
h2 {{ margin: 1.6em 0 0 }} h2 + p, footer {{ color: #555; margin-top: .2em }}
figure {{ margin: 0; overflow-x: auto }} h1 {{ overflow-wrap: anywhere }}
td {{ white-space: nowrap }}
img {{ max-width: 100%; height: auto }}
</style></head>
<body><h1>{title}</h1>{tables}{pictures}<footer>{footer}</footer></body></html>
"""


def write_report(
    result: Result | Fit,
    path: str | os.PathLike[str],
    title: str,
    model: AbstractModel | None = None,
    profiles: Profiles | None = None,
) -> None:
    pictures = "".join(
        f"<h2>{heading}</h2><p>{caption}</p>{_image(drawn, heading)}"
        for heading, caption, drawn in _pictures(result, model, profiles)
    )
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    page = _PAGE.format(
        title=html.escape(title),
        tables=result._repr_html_() + (profiles._repr_html_() if profiles else ""),
        pictures=pictures + _subjects(result),
        footer=html.escape(f"Seed {result.seed}; {result.seconds:.0f} s; {versions}."),
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _pictures(
    result: Result | Fit, model: AbstractModel | None, profiles: Profiles | None
) -> Iterator[tuple[str, str, Any]]:
    if result.effects:
        yield from _of_a_population(result, model)
    elif model is not None and (model.time_courses or model.n_summaries):
        yield "Fit", "The data should look like the model's predictions.", plot.fit(model, result)
    if model is not None and model.time_courses and not result.effects:
        caption = "Each observation among its predictions. Expect no pattern, and most in the band."
        yield "Residuals", caption, plot.residuals(model, result)
    if profiles:
        caption = "The best fit at each value of a parameter. Its interval lies above the line."
        yield "Profiles", caption, plot.profiles(profiles)
    if isinstance(result, Fit):
        caption = "Where the climbs ended. A long level stretch at zero gives trust in the best."
        yield "Waterfall", caption, plot.waterfall(result)
        caption = "Where the best climbs differ in a parameter, the data do not determine it."
        yield "Parameters across starts", caption, plot.ends(result)
        return
    yield "Marginals", "Each parameter's posterior, and its prior.", plot.marginals(result)
    if len(result.summary()) > 1:
        yield "Pairs", "Draws of the first parameters, coloured by mode.", plot.pairs(result)
    yield "Modes", "Each basin of the posterior, and its mass.", plot.modes(result)
    if len(result.candidates):
        yield "Search", "Where each strategy's starts ended.", plot.shotgun(result)
    yield (
        "Convergence",
        "The weights should level, and the evidence settle.",
        plot.convergence(result),
    )


def _of_a_population(
    result: Result | Fit, model: AbstractModel | None
) -> Iterator[tuple[str, str, Any]]:
    if model is not None:
        caption = "The first subjects' own fits, and what their covariates alone predict."
        yield "Individual and population fits", caption, plot.individuals(model, result)
        caption = "Points should scatter about the black lines, and residuals mostly in the band."
        yield "Goodness of fit", caption, plot.goodness_of_fit(model, result)
        caption = "The data's percentiles should stay within the bands of simulated studies."
        yield "Visual predictive check", caption, plot.vpc(model, result)
        assert model.time_courses is not None
        if np.isfinite(model.time_courses.after_dose).any():
            caption = "The same from each last dose, and scaled to a typical prediction."
            drawn = plot.vpc(model, result, corrected=True, after_dose=True)
            yield "Prediction-corrected check", caption, drawn
    caption = "A trend that the model does not already hold suggests a covariate to add."
    yield "Effects against covariates", caption, plot.effects(result)


def _subjects(result: Result | Fit) -> str:
    if not (isinstance(result, Result) and result.effects):
        return ""
    table = result.subjects()
    rows = [[str(name), *(f"{value:.4g}" for value in row)] for name, row in table.iterrows()]
    listing = Table(["subject", *table.columns], rows, "<" + ">" * table.shape[1])
    return f"<h2>Subjects</h2><p>Each one's covariates and effects.</p>{html_table(listing)}"


def _image(drawn: Any, description: str) -> str:
    figure = drawn.figure
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    width = figure.get_figwidth() * 96
    # On a narrow screen a wide figure scrolls, and does not shrink until it cannot be read.
    image = f'<img alt="{description}" width="{width:.0f}" style="min-width:{0.6 * width:.0f}px"'
    return f'<figure>{image} src="{source}"></figure>'
