"""Each subject's likelihood, linearised in its effects and in the shared parameters together.

A *site* is one such approximation. With the effects' own distribution it gives a normal for them at
any point, and Laplace's approximation to their integral. Since it knows how a shared parameter
trades off against an effect, `CL * exp(eta)` does as well as an effect about `CL`. Sites guide the
search and the moves, and never enter a weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.coordinates import Points
from imisjax.evaluation.subjects import normals
from imisjax.evaluation.subjects.joint import Draws, Effects, Joint, Values, nudge
from imisjax.evaluation.subjects.normals import Site

BySite = Float[np.ndarray, "sites n subjects"]
_LEAST_PRECISION = 1e-4
"""As a share of that of the effects' own distribution."""
_STRAY = 12.0
"""Nats below a subject's best draw, beyond one for each effect."""


class Masses(NamedTuple):
    log_mass: BySite
    gain: BySite
    mean: Float[np.ndarray, "sites n subjects effects"]


@dataclass(frozen=True)
class Sites:
    """All made at the point `x`. The rest is as in `Site`, by site and subject."""

    x: Float[np.ndarray, "1 dimension"]
    u: np.ndarray
    forms: np.ndarray
    slopes: np.ndarray
    floor: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray

    def __len__(self) -> int:
        return len(self.u)

    @property
    def _table(self) -> Site:
        return Site(self.u, self.forms, self.slopes, self.floor, self.shift, self.stretch)

    def __getitem__(self, rows: Any) -> "Sites":
        return Sites(self.x, *(part[rows] for part in self._table))

    def with_the_prior(self) -> "Sites":
        """With a last site that knows nothing, whose normal is the effects' own."""
        sites = self[np.r_[: len(self), 0]]
        sites.forms[-1] = sites.shift[-1] = 0
        sites.stretch[-1] = np.eye(self.u.shape[-1])
        return sites

    def masses(self, joint: Joint, x: Points, values: Values) -> Masses:
        unused = np.zeros((len(self), len(x), *self.u.shape[1:]))
        log_mass, gain, mean = self.run(normals.mass, joint, x, values, unused)
        return Masses(np.fmax(log_mass, -np.inf), gain, mean)

    def run(
        self, function: Callable[..., Any], joint: Joint, x: Points, values: Values, given: Any
    ) -> list[np.ndarray]:
        """One of `normals`' functions, site by site."""
        change = np.nan_to_num((x - self.x)[:, joint.reaching])
        found = [
            joint.over_subjects(function, values, change, own, Site(*site))
            for own, *site in zip(given, *self._table, strict=True)
        ]
        return [np.stack(parts) for parts in zip(*found, strict=True)]


def spreads(joint: Joint, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Of the effects' own distributions at one point, by subject and effect."""
    low, high = np.quantile(joint.draws(values, 16, rng)[0], [0.16, 0.84], axis=0)
    return (high - low) / 2 + 1e-100


def linearised(
    joint: Joint, x: Points, values: Values, u: Effects, spread: np.ndarray, in_x: bool = True
) -> Sites:
    """At one point, a site at each of `u`, by forward differences. Unless `in_x`, they serve only
    at that point."""
    n_sites, n_subjects, q = u.shape
    moving = joint.reaching if in_x else joint.reaching[:0]
    r = len(moving)
    all_values = np.tile(values, (1 + r + q, 1))
    if r:
        all_values[1 : 1 + r] = joint.coordinates.constrain(x + np.diag(joint.steps)[moving]).values
    all_u = np.tile(u, (1 + r + q, 1, 1, 1))
    all_u[1 + r :] += nudge() * spread * np.eye(q)[:, None, None]
    cells = joint.cells(all_values.repeat(n_sites, 0), all_u.reshape(-1, n_subjects, q))

    # A coordinate that is not moved has the slope zero.
    n_reaching = len(joint.reaching)
    nudges = np.r_[0, 1 : 1 + r, [0] * (n_reaching - r), 1 + r : 1 + r + q].astype(int)
    parts = (part.reshape(-1, n_sites, *part.shape[1:])[nudges] for part in cells)
    steps = np.r_[joint.steps[joint.reaching, None].repeat(n_subjects, 1), nudge() * spread.T]
    forms, slopes = _forms(
        joint.population.counts, steps[:, None, :, None, None], n_reaching, *parts
    )
    floor = np.broadcast_to(_LEAST_PRECISION / spread**2, u.shape)
    return Sites(
        x, u, forms, slopes, floor, np.zeros_like(u), np.tile(np.eye(q), (*u.shape[:2], 1, 1))
    )


def averaged(joint: Joint, x: Points, values: Values, u: Draws, spread: np.ndarray) -> Sites:
    """Each site has the mean curvature, slope and height of those at its draws. So it feels a bend
    or a kink beside its centre."""
    u = _without_strays(joint, values, u)
    forms: Any = 0.0
    slopes: Any = 0.0
    for draw in u.swapaxes(0, 1):
        own = linearised(joint, x, values, draw, spread)
        forms += own.forms / u.shape[1]
        slopes += own.slopes / u.shape[1]
    q = u.shape[-1]
    centre = u.mean(1)
    offsets = (u - centre[:, None]).swapaxes(1, 2)
    scatter = offsets.mT @ offsets / u.shape[1]
    forms[..., 0, 0] -= (forms[..., -q:, -q:] * scatter[:, :, None]).sum((-1, -2))
    # A sum of squares stays positive, or a small noise would blow it up.
    scaled = _finite(forms[:, :, 1:])
    least = (
        scaled[..., :1, 1:]
        @ np.linalg.pinv(scaled[..., 1:, 1:], hermitian=True)
        @ scaled[..., 1:, :1]
    )
    forms[:, :, 1:, 0, 0] = np.maximum(scaled[..., 0, 0], least[..., 0, 0])
    return replace(own, u=centre, forms=forms, slopes=slopes)


def _without_strays(joint: Joint, values: Values, u: Draws) -> Draws:
    """A draw that was carried past a kink can miss the data by far, and its squares would then make
    the site's mass swing with the noise. The subject's best draw stands in for it."""
    every = u.reshape(1, -1, *u.shape[2:])
    heights = joint(values, every)[0]
    best = every[0, heights.argmax(0), np.arange(joint.n_subjects)]
    is_stray = heights < heights.max(0) - _STRAY - joint.n_effects
    return np.where(is_stray.reshape(*u.shape[:3], 1), best, u)


def _forms(
    counts: Float[np.ndarray, "subjects groups"],
    steps: np.ndarray,
    r: int,
    log_density: np.ndarray,
    miss: np.ndarray,
    log_spread: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The last three have axes of nudge, site, subject, group and cell. Empty cells are 0."""

    def slope(part: np.ndarray) -> np.ndarray:
        return _finite((part[1:] - part[0]) / steps)

    def gram(rows: np.ndarray) -> np.ndarray:
        matrices = np.moveaxis(rows, 0, -2)
        return matrices @ matrices.mT

    # What a normal with this centre and spread would give, and then what the density adds to that.
    scaled = _finite(miss * np.exp(-log_spread))
    rows = np.concatenate([scaled[:1], slope(miss) * _finite(np.exp(-log_spread[0]))])
    remainder = log_density.sum((-1, -2)) + (scaled**2 / 2 + log_spread).sum((-1, -2))
    gradient = slope(remainder[..., None, None])[..., 0, 0]

    widening = slope(log_spread)
    slopes = widening[:r].sum(-1) / np.maximum(counts, 1)
    widening[:r] -= slopes[..., None] * (np.arange(miss.shape[-1]) < counts[..., None])
    gradient += (widening * (scaled[0] ** 2 - 1)).sum((-1, -2))
    gradient[:r] -= (slopes * counts).sum(-1)
    # Fisher's 2 for a log spread would overshoot wildly far from a fit.
    mean_square = (scaled[0] ** 2).sum(-1) / np.maximum(counts, 1)
    stiffness = np.sqrt(2 * np.maximum(mean_square, 1))[..., None]
    # With no centres to go by, the outer products of the rows' gradients stand for the information.
    curved = widening * stiffness if counts.any() else slope(log_density)

    unscaled = np.zeros((*gradient.shape[1:], len(rows), len(rows)))
    unscaled[..., 0, 0] = -2 * log_density[0].sum((-1, -2)) - (scaled[0] ** 2).sum((-1, -2))
    unscaled[..., 1:, 0] = unscaled[..., 0, 1:] = -np.moveaxis(gradient, 0, -1)
    unscaled[..., 1:, 1:] = gram(curved).sum(2)
    forms = np.concatenate([unscaled[:, :, None], gram(rows)], 2)
    return forms, np.pad(np.moveaxis(slopes, 0, -1), [(0, 0), (0, 0), (1, 0), (0, 0)])


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def best_of(joint: Joint, values: Values, options: Draws) -> Effects:
    """For each subject, the likeliest option."""
    best = joint(values, options).argmax(1)
    return np.take_along_axis(options, best[:, None, :, None], 1)[:, 0]


def climbed(joint: Joint, values: Values, u: Effects, spread: np.ndarray) -> Sites:
    """At one point, where Gauss-Newton climbs of the effects from each of `u` end."""
    x = np.zeros((1, joint.coordinates.layout.dimension))
    shares = np.array([1, 0.3, 0.05, 0])[:, None, None]
    for _ in range(12):
        sites = linearised(joint, x, values, u, spread, in_x=False)
        found = sites.masses(joint, x, values)
        if np.quantile(_finite(found.gain), 0.95) < 0.05 or not joint.budget.has_time():
            break
        options = u[:, None] + shares * _finite(found.mean - u[:, None])
        u = best_of(joint, values.repeat(len(u), 0), options)
    return sites


def fresh_starts(joint: Joint, values: Values, n: int, rng: np.random.Generator) -> Effects:
    """The best of some draws of the effects, and some as they come."""
    drawn = joint.draws(values, 4 * n, rng)
    return np.r_[best_of(joint, values, drawn), drawn[0, : n - 1]]
