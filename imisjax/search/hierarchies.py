"""Find a model's hierarchies, and the centring in which each is most nearly normal.

The idea is that of Gorinova, Moore and Hoffman (2020). Here the posterior is stood in for by
Laplace's approximation at each of a few values of the spread, which sees a funnel's neck too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from imisjax.climbing.curvature import negative_hessians
from imisjax.evaluation.target import Matrices, Points, Target, Vector
from imisjax.models.capabilities import Quadratic
from imisjax.models.priors.centring import Centring
from imisjax.numerics.gaussian import cholesky, invert_precision
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.newton import newton
from imisjax.numerics.weights import normalise

_FEWEST_MEMBERS = 3
_MOST_SPREADS = 8
"""In one array. A longer one is taken to hold members."""
_POWERS = (2.0, -2.0, 1.0, -1.0)
_N_LEVELS = 11
"""Values of the spread that are tried at once."""
_DEPTH = 8.0
"""Nats below the likeliest of those, within which they matter."""
_N_DRAWS = 4000
_LEAST_GAIN = 0.3
"""Nats by which a normal must come nearer to the posterior."""
_NECK = 5.0
"""How far below the posterior's log spreads a neck is looked at."""
_LEVEL = 20.0
"""Nats that the likelihood may lose there, as the spread falls by e. A noise's loses far more."""


def centred(target: Target, rng: np.random.Generator) -> Target:
    """In coordinates that suit its hierarchies, if it has any."""
    found = _hierarchies(target, rng)
    if not found:
        return target
    is_held = np.isin(np.arange(target.dimension), [own.spread for own in found])
    starts = np.where(is_held, target.centre, target.draw_prior(rng, 256))
    if target.differentiable:
        starts = starts[np.argsort(-target.log_posterior(starts))]
    x = _climbed(target, np.r_[target.centre[None], starts[:3]], is_held, rng).best
    for centring in found[1:]:  # The first is learnt with the others near their best.
        x = _Profile(target, centring, is_held, rng).levels(x).best
    for centring in found:
        profile = _Profile(target, centring, is_held, rng)
        levels = profile.levels(x)
        if not (np.isfinite(levels.log_mass).any() and target.budget.allows_more()):
            break
        x = levels.best
        chosen = profile.centring(levels)
        if chosen and np.isfinite(chosen.knees + chosen.offsets).all():
            x = _stretched(chosen, x, profile.log_spread(x))
            target = target.recentred([chosen])
    return target


def along_spreads(target: Target, x: np.ndarray, rng: np.random.Generator) -> Mixture | None:
    """Normals in a row along each spread, through the peak `x`. No centring suits every member, so
    the peak's own normal lies to one side of the mass."""
    parts = []
    for centring in target.model.prior.centrings if target.differentiable else ():
        is_held = np.arange(target.dimension) == centring.spread
        as_it_stands = replace(centring, is_centred=True)
        levels = _Profile(target, as_it_stands, is_held, rng).levels(x)
        shares = normalise(levels.log_mass)
        steps = np.gradient(levels.x, axis=0)[..., None]
        covariances = levels.factors @ levels.factors.mT + steps * steps.mT / 2
        parts += [own for own in zip(shares, levels.x, covariances, strict=True) if own[0] > 0.01]
    if not parts or target.n_integers or not target.budget.allows_more():
        return None
    shares, means, covariances = map(np.array, zip(*parts, strict=True))
    return Mixture(shares / shares.sum(), means, np.array(list(map(cholesky, covariances))), 0, 0)


def _quadratic(target: Target, x: Points, rng: np.random.Generator) -> Quadratic:
    """Without derivatives, that of the prior alone. Its hierarchies then become non-centred."""
    if target.has_curvature:
        return target.curvature(x)
    if not target.differentiable:
        return target.coordinates.curvature(x)
    m = target.n_integers
    precision = np.pad(negative_hessians(target, x, rng), [(0, 0), (m, 0), (m, 0)])
    return Quadratic(*target.gradient(x), precision)


def _hierarchies(target: Target, rng: np.random.Generator) -> list[Centring]:
    layout = target.layout
    arrays = []
    spreads = []
    for p in (p for p in layout.parameters if p.shape == p.free_shape and not p.integer):
        places = np.arange(target.dimension)[layout.free_slices[p.name]]
        if len(places) >= _FEWEST_MEMBERS and not p.bounded:
            arrays.append(places)
        if len(places) <= _MOST_SPREADS:
            first = layout.value_slices[p.name].start
            spreads += [(j, first + i) for i, j in enumerate(places.tolist())]
    if not (arrays and (target.differentiable or target.model.prior.is_dependent)):
        return []
    is_positive = target.constrain(target.prior_sample[:256]).values.min(0) > 0
    tried = [
        _hierarchy(target, j, value if is_positive[value] else None, np.concatenate(arrays), rng)
        for j, value in spreads
    ]
    found = [centring for centring in tried if centring]
    # At the prior's centre the data may ignore some of an array's entries, as after an epidemic.
    for array in arrays:
        owners = [i for i, own in enumerate(found) if np.isin(own.members, array).any()]
        if len(owners) == 1 and not (own := found[owners[0]]).is_centred:
            found[owners[0]] = replace(own, members=np.union1d(own.members, array))
    return found


def _hierarchy(
    target: Target, j: int, value: int | None, candidates: np.ndarray, rng: np.random.Generator
) -> Centring | None:
    """Its members' curvature is a constant plus a power of their spread. If they are written as
    `s * z`, the likelihood also ignores the spread where they are zero."""
    centre = np.where(abs(target.centre) < 0.1 * target.scale, 0, target.centre)
    x = np.tile(centre, (3, 1))
    x[:, j] += np.array([-0.5, 0, 0.5]) * min(target.scale[j], 1)
    values, log_prior, _ = target.constrain(x)
    log_spread = x[:, j] if value is None else np.log(values[:, value])
    height, _, precision = _quadratic(target, x, rng)
    curvatures = np.einsum("nii->ni", precision)
    rises = np.diff(curvatures, axis=0)
    is_of_a_prior = _widens_a_prior(target, x, j)
    is_centred = is_of_a_prior or not np.ptp(height - log_prior) < 1e-6 * (1 + abs(height[1]))

    # A Poisson's curvature rises with any factor of its mean, which is no precision.
    for power in (own for own in _POWERS if own < 0 or is_of_a_prior or not is_centred):
        first, second = rises / np.diff(np.exp(power * (log_spread - log_spread[1])))[:, None]
        is_member = (abs(second - first) < 0.005 * first) & (first > 1e-6 * abs(curvatures[1]))
        members = candidates[is_member[candidates] & (candidates != j)]
        if len(members) >= _FEWEST_MEMBERS:
            return Centring(j, value, centre, members, power, bool(is_centred))
    return None


def _widens_a_prior(target: Target, x: Points, j: int) -> bool:
    """Whether other coordinates' priors differ between these points, which differ in the `j`th."""
    if not target.model.prior.is_dependent:
        return False
    curvatures = np.delete(np.einsum("nii->ni", target.coordinates.curvature(x).precision), j, 1)
    return not np.allclose(curvatures[0], curvatures[-1], 1e-3, 0)


def _stretched(centring: Centring, x: Points, log_spread: Vector) -> Points:
    moved = x.copy()
    distances = x[..., centring.members] - centring.locations(x)
    moved[..., centring.members] = distances * np.exp(centring.log_factors(log_spread))
    return moved


class _Levels(NamedTuple):
    """Tops with the spreads held, and the normals about them."""

    x: Points
    precision: Matrices
    factors: Matrices
    log_mass: Vector

    @property
    def best(self) -> np.ndarray:
        return self.x[self.log_mass.argmax()]


def _climbed(target: Target, x: Points, is_held: np.ndarray, rng: np.random.Generator) -> _Levels:
    is_free = target.continuous & ~is_held
    found = newton(
        lambda x, _: _quadratic(target, x, rng),
        x,
        target.scale * is_free,
        max_iterations=30,
        tolerance=0.05,
    )
    free = np.ix_(is_free, is_free)
    factors = np.zeros_like(found.precision)
    for factor, precision in zip(factors, found.precision, strict=True):
        factor[free] = cholesky(invert_precision(precision[free], target.scale[is_free])[0])
    log_volume = np.log(np.einsum("nii->ni", factors)[:, is_free]).sum(1)
    return _Levels(found.x, found.precision, factors, found.value + log_volume)


@dataclass
class _Profile:
    """Of one hierarchy, along its spread."""

    target: Target
    plain: Centring
    is_held: np.ndarray
    rng: np.random.Generator

    def log_spread(self, x: Points) -> Vector:
        own = x[..., self.plain.spread]
        if self.plain.value is None:
            return own
        points = np.tile(self.plain.elsewhere, (own.size, 1))
        points[:, self.plain.spread] = own.ravel()
        return np.log(self.target.constrain(points).values[:, self.plain.value]).reshape(own.shape)

    def levels(self, x: np.ndarray) -> _Levels:
        """Over the prior, and then more closely over where the mass is."""
        j = self.plain.spread
        grid = x[j] + self.target.scale[j] * np.linspace(-4, 3, _N_LEVELS)
        for _ in range(3):
            levels = self._at(x, grid)
            near = np.flatnonzero(levels.log_mass > levels.log_mass.max() - _DEPTH)
            if len(near) > _N_LEVELS // 2 or not len(near):
                break
            x = levels.best
            step = grid[1] - grid[0]
            grid = np.linspace(grid[near[0]] - 0.7 * step, grid[near[-1]] + 0.7 * step, _N_LEVELS)
        return levels

    def centring(self, levels: _Levels) -> Centring | None:
        """What seems a centred spread may be a noise, which has no neck and is left alone."""
        rows = self.rng.choice(_N_LEVELS, _N_DRAWS, p=normalise(levels.log_mass / 2))
        x = levels.x[rows]
        for row in np.unique(rows):
            normals = self.rng.standard_normal(((rows == row).sum(), self.target.dimension))
            x[rows == row] += normals @ levels.factors[row].T
        log_spread = self.log_spread(x)
        plain = self.plain
        is_exponential = plain.value is not None and not self._is_bounded
        if is_exponential and levels.log_mass[0] > levels.log_mass.max() - _DEPTH:
            plain = replace(plain, tail=float(levels.best[plain.spread]))
        if plain.is_centred:
            located = self._about_the_neck(plain, x[(plain.power * log_spread).argmax()])
            return located and self._fitted(located, x, log_spread)[0]
        centring, gain = self._fitted(plain, x, log_spread)
        return centring if gain > _LEAST_GAIN or plain.tail is not None else None

    @property
    def _is_bounded(self) -> bool:
        return bool(self.target.layout.marked("bounded")[self.plain.spread])

    def _at(self, x: np.ndarray, grid: Vector) -> _Levels:
        """Members that are `s * z` start with that product as it is, where s is larger."""
        starts = np.tile(x, (len(grid), 1))
        starts[:, self.plain.spread] = grid
        if not self.plain.is_centred:
            growth = self.plain.power / 2 * (self.log_spread(starts) - self.log_spread(x))
            starts[:, self.plain.members] /= np.exp(growth.clip(0))[:, None]
        return _climbed(self.target, starts, self.is_held, self.rng)

    @cached_property
    def _table(self) -> tuple[Vector, Vector]:
        """Log spreads, and their coordinates."""
        j = self.plain.spread
        reach = 5 if self._is_bounded else 30 + 4 * self.target.scale[j]
        x = np.tile(self.plain.elsewhere, (1000, 1))
        x[:, j] += np.linspace(-reach, reach, len(x))
        return self.log_spread(x), x[:, j]

    def _about_the_neck(self, plain: Centring, narrowest: np.ndarray) -> Centring | None:
        """There the members stand at their locations, and follow the others as those do."""
        unit = 2 / plain.power
        deep = np.clip(self.log_spread(narrowest) + _NECK * unit, *self._table[0][[0, -1]])
        neck = self._at(narrowest, np.interp([deep, deep - unit], *self._table))
        deeper, higher = self.target.assess(neck.x).log_likelihood
        if self.target.differentiable and not deeper > higher - _LEVEL:
            return None
        members = plain.members
        precision = neck.precision[0][members]
        loadings = -np.linalg.lstsq(precision[:, members], precision)[0].round(2)
        loadings[:, members] = 0
        loadings[:, self.is_held | ~self.target.continuous] = 0
        offsets = neck.x[0, members] - loadings @ neck.x[0]
        offsets[abs(offsets) < 1e-3 * np.diag(neck.factors[0])[members]] = 0
        return replace(plain, offsets=offsets, loadings=loadings if loadings.any() else None)

    def _fitted(self, plain: Centring, x: Points, log_spread: Vector) -> tuple[Centring, float]:
        """The knees that bring the best normal nearest to the draws `x`, and by how many nats."""
        is_varied = x.std(0) > 1e-12 * abs(x).max(0)
        places = np.flatnonzero(is_varied).searchsorted(plain.members)

        def divergence(knees: Vector) -> tuple[float, Vector]:
            own = replace(plain, knees=knees)
            moved = _stretched(own, x, log_spread)[:, is_varied]
            deviations = moved - moved.mean(0)
            factor = cholesky(deviations.T @ deviations / len(x))
            inverse = np.linalg.inv(factor)
            pull = (deviations @ (inverse.T @ inverse)[:, places]) * moved[:, places] - 1
            slopes = -plain.power / 2 * expit(plain.power * (log_spread[:, None] - knees))
            value = np.log(np.diag(factor)).sum() - own.log_factors(log_spread).sum(1).mean()
            return value, (pull * slopes).mean(0)

        bounds = log_spread.min() - 3, log_spread.max() + 3
        ones = np.ones(len(places))
        start = min(np.linspace(*bounds, 12), key=lambda knee: divergence(knee * ones)[0]) * ones
        found = minimize(
            divergence, start, jac=True, bounds=[bounds] * len(ones), options={"maxfun": 40}
        )
        as_written = divergence(np.sign(plain.power) * 1e9 * ones)[0]
        return replace(plain, knees=found.x), as_written - found.fun
