"""Experiments that start from the same steady state, which is then found once for them all."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from imisjax.solving.equations import Equations, Readings


class Settling(NamedTuple):
    group: Int[np.ndarray, " experiments"]
    """-1 for an experiment that starts from no steady state."""
    readings: Readings
    """One for each group, at the end of its settling."""
    directions: Int[np.ndarray, "groups directions"]


def shared_settling(
    equations: Equations, directions: Int[np.ndarray, "experiments directions"]
) -> Settling | None:
    """None if no two experiments share one, or if a lane would remember more than its states."""
    if not equations.endless or equations.triggers or equations.clocks or equations.dose_kinds:
        return None
    legs = jax.tree.map(np.asarray, equations.legs)
    first = equations.readings.first_leg
    # Settling takes a leg of no length, and then an endless one.
    endless = np.minimum(first + 1, len(legs.end) - 1)
    settles = np.flatnonzero(legs.hidden[first] & (legs.end[endless] == np.inf))
    settles = settles[np.argsort(-legs.span[first[settles]], kind="stable")]
    tables = jax.tree.leaves((legs.start, legs.initial, legs.inputs, legs.choices))
    conditions = np.column_stack([table[first].reshape(len(first), -1) for table in tables])
    keys = [own.tobytes() for own in np.column_stack([conditions, directions])[settles]]
    # The member with the longest span leads, since its test of being at rest is the strictest.
    _, leaders, groups = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    if len(leaders) == len(settles):
        return None

    leaders = settles[leaders]
    group = np.full(len(first), -1)
    group[settles] = groups
    ones = np.ones(len(leaders), int)
    readings = Readings(
        due=np.tile([np.inf, np.nan], len(leaders)),
        leg=endless[leaders].repeat(2),
        first=2 * np.arange(len(leaders)),
        count=ones,
        first_leg=first[leaders],
        wanted=ones,
    )
    return Settling(group, readings, directions[leaders])
