"""What a subject's effects are drawn from, at any point of the shared parameters.

It is a mixture with a component for each site. A component is its site's normal, with a shift and a
stretch that were learnt from draws, and with heavier tails. The last is about the effects' own
distribution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri, softmax

from imisjax.evaluation.coordinates import Points, Vector
from imisjax.evaluation.subjects import normals
from imisjax.evaluation.subjects import sites as sites_of
from imisjax.evaluation.subjects.joint import Densities, Draws, Effects, Joint, Values
from imisjax.evaluation.subjects.normals import TAILS
from imisjax.evaluation.subjects.sites import BySite, Sites
from imisjax.numerics.lattices import lattice
from imisjax.numerics.weights import log_sum

_LINEARISED_AT = 6
"""Draws, for each site."""
_N_SITES = 3
_PRIOR_SHARE = 0.04
"""It bounds the weights by the likelihood, and finds a mode that the sites have missed."""
_EVEN_SHARE = 0.06
"""That the sites have alike, whatever their masses seem to be."""
_SAME_MODE = 6.0
"""A squared distance, in standard deviations."""
_IN_A_PIECE = 2**19
"""Numbers."""

Labels = Int[np.ndarray, "n subjects"]


class Seen(NamedTuple):
    """Effects as each component sees them."""

    shares: BySite
    log_parts: BySite
    """Its share times its density."""
    standard: Float[np.ndarray, "sites n subjects effects"]

    @property
    def log_density(self) -> Float[np.ndarray, "n subjects"]:
        return log_sum(self.log_parts)


def picked(by_site: np.ndarray, labels: Labels) -> np.ndarray:
    n, n_subjects = labels.shape
    return by_site[labels, np.arange(n)[:, None], np.arange(n_subjects)]


def standard_draws(uniform: np.ndarray) -> np.ndarray:
    return np.sinh(TAILS * ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))) / TAILS


@dataclass(frozen=True)
class Guide:
    sites: Sites
    log_weight: Float[np.ndarray, "sites 1 subjects"]
    """What each site's mass is multiplied by. The prior's has none."""

    @classmethod
    def about_modes(
        cls, joint: Joint, x: Points, values: Values, n_starts: int, rng: np.random.Generator
    ) -> "Guide":
        """A subject with fewer modes than sites repeats its first, and they share its mass."""
        spread = sites_of.spreads(joint, values, rng)
        starts = sites_of.fresh_starts(joint, values, n_starts, rng)
        ends = sites_of.climbed(joint, values, starts, spread)
        masses = ends.masses(joint, ends.x, values)
        left = np.fmax(masses.log_mass - masses.gain, -np.inf)[:, 0]
        floor = left.max(0) - 3 * np.log(10)
        first = left.argmax(0)
        subjects = np.arange(joint.n_subjects)
        rows = []
        for _ in range(_N_SITES):
            rows.append(np.where(left.max(0) > floor, left.argmax(0), first))
            own = ends[rows[-1][None], subjects]
            every = ends.x.repeat(n_starts, 0), values.repeat(n_starts, 0), ends.u[None]
            standard = own.run(normals.frame, joint, *every)[2][0]
            left[((standard - standard[rows[-1], subjects]) ** 2).sum(-1) < _SAME_MODE] = -np.inf
        chosen = np.array(rows)
        n_copies = (chosen[:, None] == chosen).sum(1)
        is_located = bool(np.isfinite(x).all())
        sites = sites_of.linearised(joint, x, values, ends.u[chosen, subjects], spread, is_located)
        return cls(sites.with_the_prior(), -np.log(n_copies)[:, None])

    @property
    def n_sites(self) -> int:
        return len(self.log_weight)

    def pieces(self, n: int, n_draws: int = 1) -> list[np.ndarray]:
        """Rows of so many points, few enough at a time for the memory that they take."""
        n_pieces = n * n_draws * self.sites.u.size // _IN_A_PIECE + 1
        return np.array_split(np.arange(n), min(n_pieces, n))

    def log_masses(self, joint: Joint, x: Points, values: Values) -> BySite:
        return self.sites[:-1].masses(joint, x, values).log_mass + self.log_weight

    def log_likelihood(self, joint: Joint, x: Points, values: Values) -> Vector:
        """Approximately, and with no solve."""
        each = (self.log_masses(joint, x[rows], values[rows]) for rows in self.pieces(len(x)))
        return np.concatenate([log_sum(masses).sum(1) for masses in each])

    def seen(self, joint: Joint, x: Points, values: Values, u: Effects) -> Seen:
        given = [u] * len(self.sites)
        log_mass, log_density, standard, _ = self.sites.run(normals.frame, joint, x, values, given)
        shares = _shares(log_mass[:-1] + self.log_weight)
        return Seen(shares, np.fmax(log_density + np.log(shares), -1e300), standard)

    def placed(
        self, joint: Joint, x: Points, values: Values, standard: Effects, labels: Labels
    ) -> Effects:
        """The effects that have this standard form in the component that each label names."""
        given = [standard] * len(self.sites)
        return picked(self.sites.run(normals.frame, joint, x, values, given)[3], labels)

    def weighed(
        self, joint: Joint, x: Points, values: Values, n_draws: int, rngs: list[np.random.Generator]
    ) -> tuple[Draws, Densities]:
        """Draws, and log weights whose mean is unbiased for each subject's likelihood.

        They are a lattice that each point's generator shifts. The first coordinate also picks the
        component, which keeps even points even.
        """
        shape = joint.n_subjects, joint.n_effects
        shifts = np.array([rng.random(shape) for rng in rngs])
        uniform = (lattice(n_draws, shape[1])[:, None] + shifts[:, None]).reshape(-1, *shape)
        uniform -= uniform >= 1
        shares = _shares(self.log_masses(joint, x, values)).repeat(n_draws, 1)
        ends = shares.cumsum(0)
        labels = (uniform[..., 0] >= ends[:-1]).sum(0)
        uniform[..., 0] = (picked(ends, labels) - uniform[..., 0]) / picked(shares, labels)

        every = x.repeat(n_draws, 0), values.repeat(n_draws, 0)
        u = self.placed(joint, *every, standard_draws(uniform), labels)
        log_q = self.seen(joint, *every, u).log_density.reshape(len(x), n_draws, -1)
        u = u.reshape(len(x), n_draws, *shape)
        log_joint = joint(values, u)
        return u, np.where(log_joint > -np.inf, log_joint - log_q, -np.inf)

    def learnt(
        self, joint: Joint, x: Points, u: Effects, weights: np.ndarray, rng: np.random.Generator
    ) -> "Guide":
        """Refitted to weighted draws by expectation-maximisation, after each site is made again
        from the draws that it owns. `weights` are by draw and subject."""
        values = joint.coordinates.constrain(x).values
        weights = weights / (weights.sum(0) + 1e-300)
        owned, standard = self._owned(joint, x, values, u, weights)

        centre = x.mean(0, keepdims=True)
        integers = slice(joint.coordinates.layout.n_integers)
        centre[:, integers] = np.round(centre[:, integers])
        at_centre = joint.coordinates.constrain(centre).values
        # Some of each site's draws, carried to the centre.
        levels = (np.arange(_LINEARISED_AT) + 0.5) / _LINEARISED_AT
        totals = owned.cumsum(1)
        rows = (totals[:, None] < levels[:, None, None] * totals[:, None, -1:]).sum(2)
        given = np.take_along_axis(standard, rows[..., None], 1)
        copies = centre.repeat(len(levels), 0), at_centre.repeat(len(levels), 0)
        carried = np.nan_to_num(self.sites[:-1].run(normals.frame, joint, *copies, given)[3])
        spread = sites_of.spreads(joint, at_centre, rng)
        sites = sites_of.averaged(joint, centre, at_centre, carried, spread)
        log_mass = sites.masses(joint, centre, at_centre).log_mass
        if not np.isfinite(log_mass).all():  # A draw lies where the model fails.
            return self._matched(standard, owned)

        shares = owned.sum(1, keepdims=True) + 1e-6
        total = log_sum(self.log_masses(joint, centre, at_centre))
        guide = Guide(sites.with_the_prior(), total + np.log(shares / shares.sum(0)) - log_mass)
        guide = guide._matched(guide._owned(joint, x, values, u, weights)[1], owned)
        if self.n_sites == 1:
            return guide
        return guide._matched(*guide._owned(joint, x, values, u, weights)[::-1])

    def _owned(
        self, joint: Joint, x: Points, values: Values, u: Effects, weights: np.ndarray
    ) -> tuple[BySite, np.ndarray]:
        """Each site's part of each draw's weight, and the draws' standard forms. What only the
        prior's component covers goes to the nearest site, which then grows toward it."""
        seen = [self.seen(joint, x[rows], values[rows], u[rows]) for rows in self.pieces(len(x))]
        parts = np.concatenate([own.log_parts[:-1] for own in seen], 1)
        standard = np.concatenate([own.standard[:-1] for own in seen], 1)
        return softmax(parts, 0) * weights, np.nan_to_num(standard, copy=False)

    def _matched(self, standard: np.ndarray, owned: BySite) -> "Guide":
        mean, covariance = _moments(standard, owned)
        sites = self.sites[np.arange(len(self.sites))]
        sites.shift[:-1] += (sites.stretch[:-1] @ mean[..., None])[..., 0]
        sites.stretch[:-1] @= np.linalg.cholesky(covariance)
        return replace(self, sites=sites)


def _shares(log_masses: BySite) -> BySite:
    own = np.nan_to_num(softmax(log_masses, 0)) + _EVEN_SHARE / len(log_masses)
    own = np.concatenate([own, np.full_like(own[:1], _PRIOR_SHARE)])
    return own / own.sum(0)


def _moments(standard: np.ndarray, owned: BySite) -> tuple[np.ndarray, np.ndarray]:
    """By site and subject. They lean on a standard normal, so that few draws cannot crush them."""
    q = standard.shape[-1]
    draws = np.ascontiguousarray(np.clip(standard, -1e4, 1e4).swapaxes(1, 2))
    weights = (owned / (owned.sum(1, keepdims=True) + 1e-300)).swapaxes(1, 2)[:, :, None]
    count = (owned.sum(1) / ((owned.sum(0) ** 2).sum(0) + 1e-300))[..., None, None]
    trust = count / (count + 2 * (q + 2))
    mean = trust * (weights @ draws)
    draws -= mean
    return mean[:, :, 0], trust * ((draws.mT * weights) @ draws) + (1 - trust) * np.eye(q)


def adapted(joint: Joint, x: Points, rng: np.random.Generator) -> Guide:
    """At one point: from each subject's modes, and then from weighted draws. Where one site serves
    every subject well, there is only that."""
    values = joint.coordinates.constrain(x).values
    guide = Guide.about_modes(joint, x, values, 10, rng)
    n_draws = 16 * (joint.n_effects + 6)
    for step in range(3):
        if not joint.budget.has_time():
            break
        u, log_weights = guide.weighed(joint, x, values, n_draws, [rng])
        weights = np.nan_to_num(softmax(log_weights[0], 0))
        if not step:
            guide = _started(guide, 1 / (n_draws * (weights**2).sum(0) + 1e-300), rng)
        guide = guide.learnt(joint, x.repeat(n_draws, 0), u[0], weights, rng)
    return guide


def _started(guide: Guide, efficiency: np.ndarray, rng: np.random.Generator) -> Guide:
    is_copy = guide.log_weight[:, 0] < 0
    q = guide.sites.u.shape[-1]
    if is_copy.all() and np.quantile(efficiency, 0.1) > 0.75 * 0.97**q:
        return Guide(guide.sites[np.array([0, -1])], np.zeros_like(guide.log_weight[:1]))
    # Copies of one site must differ, or they would stay copies.
    shift = guide.sites.shift.copy()
    shift[:-1] += is_copy[..., None] * rng.normal(0, 0.5, shift[:-1].shape)
    return replace(guide, sites=replace(guide.sites, shift=shift))
