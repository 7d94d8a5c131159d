"""A population's effects given its draws, and the subjects whose integrals cannot be trusted."""

from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.likelihood import Likelihood, new_seeds
from imisjax.evaluation.subjects.integral import Estimates, Integral
from imisjax.evaluation.subjects.joint import Values
from imisjax.tables.tabulation import flat_columns

_POOR, _OFTEN = 2.5, 0.05
"""Effective draws, and the share of the posterior at which a subject may have no more."""
_LUCKY = 3.0
"""Nats by which the draws' estimates may exceed new ones. That is about their variance, unless rare
draws of some subject's effects reach a region that its proposal misses."""


class Subjects(NamedTuple):
    fields: dict[str, Any]
    """Of a `Result`."""
    doubts: list[str]


def of_subjects(
    likelihood: Likelihood,
    values: Values,
    rng: np.random.Generator,
    weighed_by: Any = -np.inf,
    in_haste: bool = False,
) -> Subjects:
    """`weighed_by` holds the log likelihoods that the draws were chosen with. `in_haste`, the
    copies of a point share one draw of the effects."""
    if (population := likelihood.model.population) is None:
        return Subjects({}, [])
    integral = (
        likelihood.integral
        if likelihood.integral.focus
        else likelihood.integral.focused(values[:32])
    )
    points, rows = np.unique(values, False, True, axis=0) if in_haste else (values, slice(None))
    found = integral.estimates(points, new_seeds(rng, len(points)))
    found = Estimates(*(part[rows] for part in found))
    whole = integral.joint.place(values, found.u[:, None])[0][:, 0]
    fields = {
        "effects": population.layout.unpack(whole[..., values.shape[1] :]),
        "shrinkage": _shrinkage(integral, values, found, rng),
        "experiments": population.table.copy(),
    }
    doubts = []
    names = population.table["name"].to_numpy()
    poor = (found.n_effective < _POOR).mean(0)
    luck = np.median(weighed_by - found.log_likelihood.sum(1))
    if likelihood.is_hopeless or poor.max() > _OFTEN or luck > _LUCKY:
        worst = np.argsort(found.n_effective.mean(0))[: max((poor > _OFTEN).sum(), 1)]
        listed = ", ".join(f'"{name}"' for name in names[worst[:5]]) + " and more" * (
            len(worst) > 5
        )
        doubts.append(
            f"The effects of subject {listed} could not be integrated out: a few draws carry all "
            "the weight. Check that subject's data and doses, or allow the noise heavier tails."
        )
    return Subjects(fields, doubts)


def _shrinkage(
    integral: Integral, values: Values, found: Estimates, rng: np.random.Generator
) -> dict[str, float]:
    """One less the root mean square of the subjects' standardised posterior means."""
    layout = integral.joint.population.layout
    u = integral.joint.some_draws(values[:1000], 2, rng)
    variance = ((u[:, 0] - u[:, 1]) ** 2).mean(0) / 2
    each = 1 - np.sqrt(((found.u.mean(0) - u.mean((0, 1))) ** 2 / variance).mean(0))
    named = {
        p.name: each[layout.free_slices[p.name]].reshape(1, *p.shape)
        for p in layout.parameters
        if p.shape == p.free_shape
    }
    return {name: float(value[0]) for name, value in flat_columns(named).items()}
