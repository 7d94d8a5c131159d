"""An unbiased estimate of each subject's likelihood, and a draw of its effects."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.coordinates import Points
from imisjax.evaluation.subjects.guide import Guide, adapted
from imisjax.evaluation.subjects.joint import Densities, Draws, Effects, Joint, Values
from imisjax.numerics import threads

FEWEST_DRAWS = 8
MOST_DRAWS = 1024
_PLAIN_DRAWS = 512
"""For a point that nothing is known of."""
_VARIANCE = 0.3
"""Of the log likelihood, that `focused` aims at."""


class Estimates(NamedTuple):
    log_likelihood: Float[np.ndarray, "n subjects"]
    u: Effects
    """One draw, chosen by weight."""
    n_effective: Float[np.ndarray, "n subjects"]


@dataclass(frozen=True)
class Integral:
    """Takes `values` and seeds, as a compiled likelihood does.

    A point is served by the guide that was made nearest to it. Far from all of them it is only
    noisier. With none, each point gets a guide of its own, which costs far more.
    """

    joint: Joint
    guides: tuple[Guide, ...] = ()
    n_draws: int = _PLAIN_DRAWS

    def __call__(self, values: Values, seeds: Any, step_limit: Any = None) -> tuple[Any, bool]:
        return self.estimates(values, seeds).log_likelihood.sum(1), False

    def estimates(self, values: Values, seeds: Any, x: Points | None = None) -> Estimates:
        joint = self.joint
        shape = len(values), joint.n_subjects
        found = Estimates(np.zeros(shape), np.zeros((*shape, joint.n_effects)), np.zeros(shape))
        rngs = [np.random.default_rng(seed) for seed in np.asarray(seeds, np.uint32)]
        if x is None:
            x = (
                self._located(values)
                if self.guides
                else np.full((len(values), len(joint.steps)), np.nan)
            )
        with np.errstate(all="ignore"):
            for guide, rows in self._pieces(x, values):
                own = [rngs[row] for row in rows]
                u, log_weights = guide.weighed(joint, x[rows], values[rows], self.n_draws, own)
                for part, new in zip(found, _summed(u, log_weights, own), strict=True):
                    part[rows] = new
                threads.check_stop()
        return found

    def focused(self, typical: Values) -> "Integral":
        """With as few draws as give an estimate of little noise at the `typical` points."""
        joint = self.joint
        rng = np.random.default_rng(0)
        x = self._located(typical)
        offsets = (x - np.median(x, 0)) / joint.coordinates.scale
        centre = [np.nansum(offsets**2, 1).argmin()]
        with np.errstate(all="ignore"):
            guides = (adapted(joint, x[centre], rng),)
        integral = Integral(joint, guides, 4 * FEWEST_DRAWS)
        excess = integral.variance(typical[:8], rng) / _VARIANCE
        return replace(integral, n_draws=draws_for(excess * integral.n_draws))

    def variance(self, values: Values, rng: np.random.Generator) -> float:
        """Of the log likelihood, at most of these points."""
        seeds = rng.integers(2**32, size=(2 * len(values), 2))
        each = self.estimates(values.repeat(2, 0), seeds).log_likelihood
        variances = np.nan_to_num(((each[::2] - each[1::2]) ** 2).sum(1) / 2, nan=np.inf)
        return float(np.quantile(variances, 0.7, method="nearest"))

    def _located(self, values: Values) -> Points:
        coordinates = self.joint.coordinates
        return coordinates.locate(coordinates.layout.unpack(values))

    def _pieces(self, x: Points, values: Values) -> Any:
        """Guides, and the rows that each serves."""
        if not self.guides:
            for rows in np.arange(len(x))[:, None]:
                rng = np.random.default_rng(0)
                yield Guide.about_modes(self.joint, x[rows], values[rows], 4, rng), rows
            return
        centres = np.concatenate([guide.sites.x for guide in self.guides])
        distances = np.nansum(((x[:, None] - centres) / self.joint.coordinates.scale) ** 2, 2)
        for i, guide in enumerate(self.guides):
            if len(own := np.flatnonzero(distances.argmin(1) == i)):
                yield from ((guide, own[rows]) for rows in guide.pieces(len(own), self.n_draws))


def draws_for(wanted: float) -> int:
    """A power of two, so that few lattices are ever made."""
    return int(2 ** np.round(np.log2(np.clip(wanted, FEWEST_DRAWS, MOST_DRAWS))))


def _summed(u: Draws, log_weights: Densities, rngs: list[np.random.Generator]) -> Estimates:
    top = log_weights.max(1)
    weights = np.exp(log_weights - np.where(top > -np.inf, top, 0)[:, None])
    totals = weights.cumsum(1)
    level = np.array([rng.random(top.shape[1]) for rng in rngs]) * totals[:, -1]
    chosen = np.take_along_axis(u, (totals < level[:, None]).sum(1)[:, None, :, None], 1)[:, 0]
    n_effective = np.nan_to_num(totals[:, -1] ** 2 / (weights**2).sum(1))
    return Estimates(top + np.log(totals[:, -1] / weights.shape[1]), chosen, n_effective)
