"""A population's effects beside its draws, and how far they are shrunk."""

from typing import Any

import numpy as np

from imisjax.evaluation.likelihood import Likelihood
from imisjax.evaluation.subjects.joint import Effects, Joint, Values
from imisjax.numerics.keys import new_seeds
from imisjax.tables.tabulation import flat_columns


def of_subjects(
    likelihood: Likelihood, values: Values, rng: np.random.Generator, u: Effects | None = None
) -> dict[str, Any]:
    """The fields of a `Result`. Without `u` from chains, the effects are drawn by their weights."""
    if (population := likelihood.model.population) is None:
        return {}
    integral = likelihood.integral
    joint = integral.joint
    if u is None:
        integral = integral if integral.guides else integral.focused(values[:32])
        u = integral.estimates(values, new_seeds(rng, len(values))).u
    pieces = np.array_split(np.arange(len(u)), -(-u.size // 2**18))
    effects = [
        joint.place(values[rows], u[rows, None])[0][:, 0, :, values.shape[1] :].copy()
        for rows in pieces
    ]
    return {
        "effects": population.layout.unpack(np.concatenate(effects)),
        "shrinkage": _shrinkage(joint, values, u, rng),
        "experiments": population.table.copy(),
    }


def _shrinkage(
    joint: Joint, values: Values, u: Effects, rng: np.random.Generator
) -> dict[str, float]:
    """One less the root mean square of the subjects' standardised posterior means."""
    layout = joint.population.layout
    drawn = joint.draws(values[:500], 2, rng)
    variance = ((drawn[:, 0] - drawn[:, 1]) ** 2).mean(0) / 2
    each = 1 - np.sqrt(((u.mean(0) - drawn.mean((0, 1))) ** 2 / variance).mean(0))
    named = {
        p.name: each[layout.free_slices[p.name]].reshape(1, *p.shape)
        for p in layout.parameters
        if p.shape == p.free_shape
    }
    return {name: float(value[0]) for name, value in flat_columns(named).items()}
