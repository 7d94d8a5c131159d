"""What `profile_likelihood` returns."""

import math
from dataclasses import dataclass

import pandas as pd

from imisjax.results import display
from imisjax.results.best import Best


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """Profile likelihoods, and the confidence intervals that they give.

    Attributes:
        intervals: A row for each name, with its `estimate` and the interval's `low` and `high`.
            A side that does not close inside the prior's support is infinite.
        curves: For each name, a table in the order of its `value`, with the highest
            `log_likelihood` at that value, and the parameters that give it.
        level: The intervals' confidence level.
        log_likelihood: The highest that is known.
        threshold: The log likelihood at which an interval ends.
        better: A better point than the fit's, if a profile came upon one. The intervals are then
            measured from that.
        warnings: Sentences that say what happened and what to do.
        n_evaluations: Likelihood calls. A gradient counts as one.
    """

    intervals: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    level: float
    log_likelihood: float
    threshold: float
    better: Best | None
    warnings: list[str]
    n_evaluations: int

    def __repr__(self) -> str:
        return display.as_text(self._page())

    def _repr_html_(self) -> str:
        return display.as_html(self._page())

    def _page(self) -> display.Page:
        rows = [
            [str(name), *("open" if math.isinf(value) else f"{value:.4g}" for value in row)]
            for name, row in self.intervals.iterrows()
        ]
        note = "on an open side, the data set no bound within the prior's support"
        is_open = any("open" in row[1:] for row in rows)
        return display.Page(
            f"Profile likelihoods: {100 * self.level:g}% intervals",
            not self.warnings,
            [f"log likelihood {self.log_likelihood:.3f}", f"threshold {self.threshold:.3f}"],
            [display.Table(["name", *self.intervals.columns], rows, "<>>>", note * is_open)],
            self.warnings,
        )
