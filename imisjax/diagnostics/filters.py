"""The rows at which a particle filter collapses."""

import numpy as np

from imisjax.evaluation.filtering import row_by_row
from imisjax.evaluation.likelihood import Likelihood

_POINTS = 24
_COLLAPSED = 1.5
"""Effective particles."""
_OFTEN = 0.5
"""The share of the posterior at which a row may leave no more."""
_LOST = 0.01


def of_filter(likelihood: Likelihood, values: np.ndarray) -> tuple[list[str], list[str]]:
    """Doubts and remarks."""
    if (of := likelihood.model.particle_filter) is None:
        return [], []
    n = (likelihood.model.settings() | likelihood.settings)["n_particles"]
    found = row_by_row(likelihood.model, n, np.resize(values, (_POINTS, values.shape[1])))
    collapses = (found.survivors < _COLLAPSED).mean(0)
    doubts = []
    remarks = []
    if likelihood.is_hopeless or collapses.max() > _OFTEN:
        # The rows after a collapse suffer from it too, so the first of the worst is named.
        badness = (1 / np.maximum(found.survivors, 0.5)).mean(0)
        more = "raise n_particles or leave it out" if of.n_particles else "add process noise"
        row = of.describe(int((badness > 0.8 * badness.max()).argmax()))
        doubts.append(
            f"The particle filter collapses at {row}: hardly any particle explains that row, so "
            "the likelihood is too noisy to trust. Check the row, allow the observations more "
            f"noise or heavier tails, or {more}."
        )
    if (lost := found.lost.mean(0)).max() > _LOST:
        remarks.append(
            f"At {of.describe(int(lost.argmax()))}, {lost.max():.0%} of the particles gave NaN and "
            "got no weight. Unless such states are meant to be impossible, mend the model."
        )
    return doubts, remarks
