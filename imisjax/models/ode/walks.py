"""Random walks in time, which a forecast continues past their last knot.

Nothing declares one. An array is seen to be a path in time if its entries come into play one after
another. Past its end the model holds the last entry, so further steps are added to that.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.priors.prior import Point, Prior

_FEWEST_KNOTS = 5
_N_TIMES = 4097
_NUDGE = 1e-3
_JOINT = dist.MultivariateNormal, dist.MultivariateStudentT, dist.LowRankMultivariateNormal


class Walk(NamedTuple):
    name: str
    axis: int
    end: float
    """The time from which its last entry is held."""
    interval: float
    is_linear: bool
    """Between its knots. Otherwise it jumps at each."""
    entries: str | None
    """What they are: "steps" or "levels". None if the prior does not say how it would go on."""
    n_steps: int = 0
    """By which it is continued."""

    def between(self, start: float, until: float) -> "Walk":
        """With one of a few numbers of steps, so that other times reuse the programs."""
        needed = max((until - start) / self.interval + 1, 16)
        return self._replace(end=start, n_steps=int(2 ** np.ceil(np.log2(needed))))

    def continued(self, t: Array, path: Array, steps: Array) -> Array:
        passed = (t - self.end) / self.interval - np.arange(len(steps))
        shares = jnp.clip(passed, 0, 1) if self.is_linear else jnp.where(passed >= 0, 1.0, 0.0)
        path = jnp.moveaxis(path, self.axis, 0)
        last = path[-1] + jnp.tensordot(shares, steps, 1)
        return jnp.moveaxis(jnp.concatenate([path[:-1], last[None]]), 0, self.axis)

    def step_of(self, fresh: np.ndarray) -> np.ndarray:
        """From fresh draws of the whole array, a row for each."""
        fresh = np.moveaxis(fresh, 1 + self.axis, 0)
        return fresh[-1] if self.entries == "steps" else fresh[-1] - fresh[-2]


def walks_in(
    effect: Callable[[Array, Array], Array],
    prior: Prior,
    values: np.ndarray,
    t0: float,
    span: float,
) -> list[Walk]:
    """`effect(t, values)` is a vector of all that the parameters decide at a time."""
    times = t0 + np.linspace(0, 4 * span, _N_TIMES)
    over_time = partial(jax.jit(jax.vmap(effect, (0, None))), times)
    found = []
    for name, places in prior.layout.unpack(np.arange(prior.layout.n_values)).items():
        for axis in np.flatnonzero(np.array(places.shape) >= _FEWEST_KNOTS).tolist():
            here = np.asarray(over_time(values))
            changes = []
            for own in np.moveaxis(places, axis, 0):
                nudged = values + _NUDGE * np.isin(np.arange(len(values)), own)
                changes.append(np.nansum(abs(np.asarray(over_time(nudged)) - here), 1))
            family = prior.families[name]
            if family is dist.GaussianRandomWalk:
                entries = "levels" if axis == places.ndim - 1 else None
            else:
                entries = None if issubclass(family, _JOINT) else "steps"
            found.append(_walk(name, axis, times, np.array(changes), entries))
    return [walk for walk in found if walk]


def _walk(
    name: str, axis: int, times: np.ndarray, changes: np.ndarray, entries: str | None
) -> Walk | None:
    """`changes` says how much each entry matters at each time. The prior suggests the `entries`."""
    matters = changes > 1e-9 * changes.max()
    onsets = times[matters.argmax(1)][1:]  # The first two may both matter from the start.
    gaps = np.diff(onsets)
    if not (matters[1:].any(1).all() and (gaps > 0).all() and matters[-1, -1]):
        return None
    resolution = times[1] - times[0]
    interval = gaps.mean()
    held = changes[:, -1]
    is_as_suggested = np.allclose(held[1:-1], held[-1] * (entries == "steps"), 0, 0.01 * held[-1])
    if not is_as_suggested or np.ptp(gaps) > 2.5 * resolution:
        entries = None
    early, late = np.interp(onsets[-1] + interval * np.array([0.2, 0.9]), times, changes[-1])
    end = onsets.mean() - resolution / 2 + interval * (len(onsets) + 1) / 2
    return Walk(name, axis, float(end), float(interval), bool(early < late / 2), entries)


def future_of(walk: Walk) -> str:
    """The name of its further steps, which users do not see."""
    return f" future of {walk.name}"


def continued(walks: list[Walk], t: Array, p: Point) -> Point:
    p = dict(p)
    for walk in walks:
        p[walk.name] = walk.continued(t, p[walk.name], p.pop(future_of(walk)))
    return p
