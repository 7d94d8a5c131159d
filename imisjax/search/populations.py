"""The search for a population's shared parameters, on Laplace's approximation to its likelihood.

A climb linearises every subject, maximises the integral of that, and moves the effects along, by
turns (Lindstrom and Bates, 1990). Only the first of those needs solves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from imisjax.evaluation.crew import Crew
from imisjax.evaluation.subjects import sites as sites_of
from imisjax.evaluation.subjects.guide import adapted
from imisjax.evaluation.subjects.integral import Integral
from imisjax.evaluation.subjects.joint import Effects
from imisjax.evaluation.target import Matrices, Points, Target, Vector, finite
from imisjax.numerics.gaussian import cholesky, invert_precision, squared_distances
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.optimum import CONVERGED, FAILED, UNFINISHED, Optimum
from imisjax.numerics.rows import Rows
from imisjax.numerics.weights import log_sum
from imisjax.search.modes import EARLIER
from imisjax.search.table import Climbs

STRATEGY = "Laplace"
N_STARTS = 4
"""Of an island, in a round."""
_MOST_TURNS = 40
_LONGEST_STEP = 0.6
"""In the prior's spreads."""
_FRESH_EFFECTS = 8
"""The turn at which the subjects are climbed from new starts, since some may be trapped."""

Surface = Callable[[Points], Vector]


@dataclass(frozen=True)
class Tops(Rows):
    """Ends of climbs, with the normal about each."""

    x: Points
    height: Vector
    covariance: Matrices

    @property
    def log_mass(self) -> Vector:
        return self.height + np.linalg.slogdet(2 * np.pi * self.covariance)[1] / 2

    def heads(self) -> np.ndarray:
        """For each, the highest whose normal it lies within."""
        head = np.full(len(self), -1)
        for row in np.argsort(-self.height, kind="stable"):
            if head[row] < 0:
                is_near = is_within(self.x, self.x[row], self.covariance[row])
                head[is_near & (head < 0)] = row
        return head


def is_within(x: Points, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return squared_distances(x, centre, cholesky(covariance)) < 9 + x.shape[1]


def climbs(
    target: Target, n: int, guesses: Points, rng: np.random.Generator
) -> tuple[Climbs, Tops]:
    """From the `guesses`, and from `n` more starts."""
    starts = np.r_[guesses, _good_starts(target, n, rng)] if n else guesses
    names = np.array([EARLIER] * len(guesses) + [STRATEGY] * n)
    ends = Optimum.at(starts, np.full(len(starts), -np.inf))
    covariance = np.tile(np.diag(target.scale**2), (len(starts), 1, 1))
    for i, start in enumerate(starts):
        if i and not target.budget.allows_more():
            break
        ends.x[i], ends.value[i], ends.ended[i], surface = _climb(target, start, rng)
        if np.isfinite(ends.value[i]):
            covariance[i] = covariance_of(target, surface, ends.x[i])
    return Climbs.at(starts, names, rng).ending_at(ends), Tops(ends.x, ends.value, covariance)


def _good_starts(target: Target, n: int, rng: np.random.Generator) -> Points:
    """Each is the best of three prior draws, by how well some draws of the effects fit."""
    joint = target.likelihood.integral.joint
    x = target.draw_prior(rng, 3 * n)
    values = target.constrain(x).values
    u = joint.draws(values, 4, rng)
    fit = np.nan_to_num(joint(values, u) - joint.place(values, u)[1], nan=-1e300, neginf=-1e300)
    return x.reshape(n, 3, -1)[np.arange(n), fit.max(1).sum(1).reshape(n, 3).argmax(1)]


def search_population(
    target: Target,
    crew: Crew,
    job: Callable[..., tuple[Climbs, Tops]],
    n_islands: int,
    rng: np.random.Generator,
    most_rounds: int = 3,
) -> tuple[Climbs, Tops]:
    """Rounds of `job` on each island, until several climbs have reached the highest top."""
    ends = Climbs.none(target.dimension)
    tops = Tops(ends.x, ends.log_posterior, np.empty((0, target.dimension, target.dimension)))
    for round_ in range(most_rounds):
        jobs = [
            partial(job, is_first=not (round_ or i), rng=own)
            for i, own in enumerate(rng.spawn(n_islands))
        ]
        for more_ends, more_tops in crew.map(target, jobs):
            ends += more_ends
            tops += more_tops[np.isfinite(more_tops.height)]
        if not target.budget.allows_more():
            break
        if len(tops) and (tops.heads() == tops.height.argmax()).sum() > 1:
            break
    return ends, tops


def _climb(
    target: Target, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float, str, Surface]:
    joint = target.likelihood.integral.joint
    x = start[None]
    values, log_prior, _ = target.constrain(x)
    u = sites_of.best_of(joint, values, joint.draws(values, 8, rng))
    spread = sites_of.spreads(joint, values, rng)
    radius = _LONGEST_STEP
    last = -np.inf
    best = start, -np.inf, FAILED, target.log_posterior
    for turn in range(_MOST_TURNS):
        if turn == _FRESH_EFFECTS:
            spread = sites_of.spreads(joint, values, rng)
            starts = np.r_[u, sites_of.fresh_starts(joint, values, 2, rng)]
            u = sites_of.best_of(
                joint, values, sites_of.climbed(joint, values, starts, spread).u[None]
            )
        sites = sites_of.linearised(joint, x, values, u, spread)
        normals = sites.masses(joint, x, values)
        surface = partial(_laplace, target, sites)
        height = float(finite(log_prior + (normals.log_mass - normals.gain).sum())[0])
        if height > best[1]:
            best = x[0], height, UNFINISHED, surface
        if turn > _FRESH_EFFECTS and (abs(height - last) < 0.03 or radius < 0.02):
            return best[0], best[1], CONVERGED, best[3]
        if not (target.budget.spend(1) or best[1] == -np.inf):
            break
        radius = min(1.3 * radius, _LONGEST_STEP) if height >= last else radius / 2
        last = height
        if turn > 1 and np.isfinite(height):  # At first the effects are far from their own tops.
            x = maximised(target, surface, x[0], radius)[None]
            values, log_prior, _ = target.constrain(x)
        u = _moved(target, values, u, normals.mean[0], sites.masses(joint, x, values).mean[0])
    return best


def _moved(
    target: Target, values: np.ndarray, u: Effects, before: Effects, after: Effects
) -> Effects:
    """Each subject follows the shared parameters, and takes as much of Newton's step as helps."""
    carried = u + np.nan_to_num(after - before)
    shares = np.array([1, 0.3, 0.05])[:, None, None]
    options = np.r_[carried + shares * np.nan_to_num(before - u), u][None]
    return sites_of.best_of(target.likelihood.integral.joint, values, options)


def _laplace(target: Target, sites: sites_of.Sites, x: Points) -> Vector:
    values, log_prior, _ = target.constrain(x)
    joint = target.likelihood.integral.joint
    pieces = np.array_split(np.arange(len(x)), -(-len(x) // 64))
    each = [sites.masses(joint, x[rows], values[rows]).log_mass for rows in pieces]
    return finite(log_prior + np.concatenate(each, 1).sum((0, 2)))


def _widths(target: Target, surface: Surface, x: np.ndarray) -> np.ndarray:
    """In each coordinate, with the others held."""
    steps = 0.01 * target.scale
    here, *around = surface(x + np.r_[[0 * x], np.diag(steps), -np.diag(steps)])
    bend = np.nan_to_num(2 * here - np.reshape(around, (2, -1)).sum(0), posinf=0) / steps**2
    return target.continuous / np.sqrt(np.maximum(abs(bend), target.scale**-2.0))


def maximised(target: Target, surface: Surface, start: np.ndarray, radius: float) -> np.ndarray:
    """Within `radius` of the prior's spreads, and with the integers held."""
    widths = _widths(target, surface, start)
    nudges = np.r_[[0 * start], 1e-3 * np.eye(len(start))]

    def descent(z: np.ndarray) -> tuple[float, np.ndarray]:
        here, *ahead = np.maximum(surface(start + (z + nudges) * widths), -1e30)
        return -here, (here - np.array(ahead)) / 1e-3

    reach = radius * target.scale / np.where(widths > 0, widths, np.inf)
    options = {"maxfun": 15, "gtol": 0.02}
    found = minimize(descent, 0 * start, jac=True, bounds=np.c_[-reach, reach], options=options)
    return start + np.nan_to_num(found.x) * widths


def covariance_of(target: Target, surface: Surface, x: np.ndarray) -> np.ndarray:
    """From second differences. An integer has the prior's variance."""
    m = target.n_integers
    steps = np.diag(0.05 * _widths(target, surface, x))[m:]
    rows, columns = np.triu_indices(len(steps))
    here, *alone = surface(x + np.r_[[0 * x], steps])
    ahead = np.array(alone)
    bends = np.zeros((len(steps), len(steps)))
    if len(steps):
        both = surface(x + steps[rows] + steps[columns])
        bends[rows, columns] = bends[columns, rows] = ahead[rows] + ahead[columns] - both - here
    covariance = np.diag(target.scale**2)
    lengths = steps.sum(1)
    covariance[m:, m:] = invert_precision(bends / np.outer(lengths, lengths), target.scale[m:])[0]
    return covariance


def exact_top(target: Target, top: Tops, rng: np.random.Generator) -> tuple[Tops, float]:
    """The top of the likelihood itself, and the standard error of its height.

    What the approximation misses changes slowly, so a plane through a few estimates stands for it.
    """
    joint = target.likelihood.integral.joint
    x = top.x
    covariance = top.covariance[0]
    m = target.n_integers
    for _ in range(2):
        guide = adapted(joint, x, rng)
        integral = Integral(joint, (guide,), 32)

        def surface(x: Points, tilt: Vector = 0 * x[0], integral: Integral = integral) -> Vector:
            values, log_prior, _ = target.constrain(x)
            rough = integral.guides[0].log_likelihood(joint, x, values)
            return finite(log_prior + rough + x @ tilt)

        axes = np.pad(cholesky(covariance[m:, m:]).T / 2, [(0, 0), (m, 0)])
        axes /= np.maximum(2 * abs(axes / target.scale).max(1, keepdims=True), 1)
        around = np.r_[x + axes, x - axes]
        if target.budget.spend(len(around)) < len(around):
            break
        same = np.tile(new_seeds(rng, 1), (len(around), 1))
        missed = _estimated(target, integral, around, same) - surface(around)
        rises = np.nan_to_num(np.subtract(*np.split(missed, 2)), posinf=0, neginf=0) / 2
        tilted = partial(surface, tilt=np.linalg.lstsq(axes, rises)[0])
        for _ in range(3):
            x = maximised(target, tilted, x[0], _LONGEST_STEP / 3)[None]
        covariance = covariance_of(target, tilted, x[0])

    n = 16 if target.budget.has_time() else 2
    integral = replace(integral, n_draws=4 * n)
    heights = _estimated(target, integral, x.repeat(n, 0), new_seeds(rng, n))
    height = log_sum(heights) - np.log(n)
    error = np.exp(heights - height).std(ddof=1) / np.sqrt(n)
    return Tops(x, np.array([height]), covariance[None]), float(error)


def _estimated(target: Target, integral: Integral, x: Points, seeds: np.ndarray) -> Vector:
    values, log_prior, _ = target.constrain(x)
    return log_prior + integral.estimates(values, seeds, x).log_likelihood.sum(1)
