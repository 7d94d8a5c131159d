"""Normal approximations to each subject's posterior. They guide the draws, and never the weights.

Derivatives are differences about one standard deviation wide. So any density will do, and the
approximation fits the bulk of a posterior, and not just its top.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from imisjax.evaluation.subjects.joint import Densities, Draws, Joint, Values

_WIDTH = 1.0
_SOFTEST = 0.1
"""The least curvature that is believed, so that a frame grows about threefold at most in a step."""
_SHORT_STEP, _SHARES = 3.0, np.array([1.0, 0.5, 0.15, 0.03])
"""In standard deviations, a step that is taken untried; and the shares of a step that are tried."""
_STARTS = 20
_CANDIDATES = 64
_FEWEST_STEPS = 3
_MOST_STEPS = 25
_MOST_MODES, _LEAST_MASS, _SAME_MODE = 3, 1e-3, 6.0
"""The last is a squared distance, in standard deviations."""


class Normals(NamedTuple):
    mean: Float[np.ndarray, "*n subjects effects"]
    factor: Float[np.ndarray, "*n subjects effects effects"]
    """Any square root of the covariance."""
    log_mass: Float[np.ndarray, "*n subjects"]
    """Up to a constant that depends only on the number of effects."""

    def at(self, rows: np.ndarray | slice | int) -> "Normals":
        return Normals(*(part[rows] for part in self))

    def shaped(self, *leading: int) -> "Normals":
        n = self.log_mass.ndim - 1
        return Normals(*(part.reshape(*leading, *part.shape[n:]) for part in self))

    def matched(self, u: Draws, log_weights: Densities) -> "Normals":
        """To weighted draws. They lean on the old shape, so that one heavy draw cannot crush it."""
        weights = np.moveaxis(np.nan_to_num(softmax(log_weights, 1)), 1, -1)[..., None, :]
        offsets = np.moveaxis(u - self.mean[:, None], 1, -2)
        count = 1 / ((weights**2).sum(-1, keepdims=True) + 1e-9)
        step = weights @ offsets
        trust = weights.any(-1, keepdims=True) * count / (count + 2 + u.shape[-1])
        scatter = (weights * offsets.mT) @ offsets
        variances, axes = np.linalg.eigh(
            trust * scatter + (1 - trust) * self.factor @ self.factor.mT
        )
        factor = axes * np.sqrt(variances.clip(1e-24))[..., None, :]
        return Normals(self.mean + step[..., 0, :], factor, self.log_mass)

    def placed(self, z: Float[np.ndarray, "draws effects"]) -> np.ndarray:
        """Standard points `z` in each normal's frame."""
        return self.mean[:, None] + np.moveaxis(self.factor @ z.T, -1, 1)


@functools.cache
def _stencil(q: int) -> np.ndarray:
    axes = np.eye(q)
    pairs = [(a + b) / np.sqrt(2) for a, b in itertools.combinations(axes, 2)]
    return _WIDTH * np.array([0 * axes[0], *axes, *pairs, *-axes, *np.negative(pairs)])


def improved(joint: Joint, values: Values, old: Normals, *, carefully: bool) -> Normals:
    """One Newton step. If `carefully`, it may be long, and is taken only as far as it rises."""
    q = old.mean.shape[-1]
    stencil = _stencil(old.mean.shape[-1])
    u = old.placed(stencil)
    f = np.moveaxis(joint(values, u), 1, -1)
    is_known = np.isfinite(f).all(-1)
    ahead, behind = np.split(np.where(is_known[..., None], f[..., 1:] - f[..., :1], -0.5), 2, -1)
    bends = -(ahead + behind) / _WIDTH**2
    slope = (ahead - behind)[..., :q] / (2 * _WIDTH)
    precision = bends[..., :q, None] * np.eye(q)
    i, j = np.triu_indices(q, 1)
    precision[..., i, j] = precision[..., j, i] = (
        bends[..., q:] - (bends[..., i] + bends[..., j]) / 2
    )
    curvature, axes = np.linalg.eigh(np.clip(precision, -1e100, 1e100))
    # Far from a top the frame may be much too wide, and then its differences overstate the bend.
    turn = axes / np.sqrt(np.clip(abs(curvature), _SOFTEST, 1e4))[..., None, :]
    factor = np.where(is_known[..., None, None], old.factor @ turn, old.factor / 3)
    z = (slope[..., None, :] @ turn)[..., 0, :]
    step = (factor @ z[..., None])[..., 0]
    length = np.linalg.norm(z, axis=-1)
    if carefully:
        trials = old.mean[:, None] + _SHARES[:, None, None] * step[:, None]
        u = np.hstack([trials, u])
        f = np.concatenate([np.moveaxis(joint(values, trials), 1, -1), f], -1)
        # Near a top the full step goes to the bulk's centre, although that is a little lower.
        best = np.where((length < 1) & np.isfinite(f[..., 0]), 0, f.argmax(-1))
        mean = np.take_along_axis(u, best[:, None, :, None], 1)[:, 0]
        height = np.take_along_axis(f, best[..., None], -1)[..., 0]
    else:
        # The quadratic holds as far as the old frame reaches, however narrow the new one is.
        reach = np.minimum(length, np.linalg.norm(turn @ z[..., None], axis=(-2, -1)))
        share = _SHORT_STEP / np.maximum(reach, _SHORT_STEP)
        mean = old.mean + share[..., None] * step
        height = f[..., 0] + share * length**2 / 2
    return Normals(mean, factor, height + np.linalg.slogdet(factor)[1])


def carried(joint: Joint, values: Values, old: Normals, n_steps: int) -> Normals:
    """From other points' normals. A point whose last step went as far as it may gets two more."""
    new = old
    for left in reversed(range(n_steps)):
        old = new
        new = improved(joint, values, new, carefully=left > 1)
    step = np.linalg.solve(old.factor, (new.mean - old.mean)[..., None])
    if (is_far := (np.linalg.norm(step, axis=(-2, -1)) > 0.99 * _SHORT_STEP).any(1)).any():
        far = improved(joint, values[is_far], new.at(is_far), carefully=True)
        far = improved(joint, values[is_far], far, carefully=False)
        for part, better in zip(new, far, strict=True):
            part[is_far] = better
    return new


def climbed(joint: Joint, values: Values, rng: np.random.Generator, n_starts: int = 1) -> Normals:
    """For each point, so many climbs: from the best of some prior draws, and from others."""
    u = joint.some_draws(values, _CANDIDATES, rng)
    low, high = np.quantile(u, [0.16, 0.84], axis=1)
    best = np.argsort(-joint(values, u), axis=1, kind="stable")[:, : -(-n_starts // 4), :, None]
    starts = np.hstack([np.take_along_axis(u, best, 1), u])[:, :n_starts]
    factor = ((high - low) / 8 + 1e-12)[..., None] * np.eye(u.shape[-1])
    found = Normals(starts, factor[:, None].repeat(n_starts, 1), np.zeros(starts.shape[:3]))
    found = found.shaped(len(values) * n_starts)
    values = values.repeat(n_starts, 0)
    for step in range(_MOST_STEPS):
        if step >= _FEWEST_STEPS and not joint.has_time():
            break
        before = found.log_mass
        found = improved(joint, values, found, carefully=True)
        if np.quantile(np.nan_to_num(abs(found.log_mass - before), posinf=1), 0.97) < 0.05:
            break
    return found


def modes(joint: Joint, values: Values, rng: np.random.Generator) -> Normals:
    """By point, mode and subject. A subject with fewer modes repeats its first, with no mass."""
    n_starts = _STARTS if joint.has_time() else 1
    ends = climbed(joint, values, rng, n_starts).shaped(len(values), n_starts)
    left = np.nan_to_num(ends.log_mass, nan=-np.inf, neginf=-np.inf)
    found = list[Normals]()
    floor = left.max(1) + np.log(_LEAST_MASS)
    while not found or (len(found) < _MOST_MODES and (left.max(1) > floor).any()):
        rows = np.arange(len(values))[:, None], left.argmax(1), np.arange(left.shape[2])
        one = Normals(*(part[rows] for part in ends))
        if found:
            is_new = left.max(1) > floor
            mean = np.where(is_new[..., None], one.mean, found[0].mean)
            factor = np.where(is_new[..., None, None], one.factor, found[0].factor)
            one = Normals(mean, factor, np.where(is_new, one.log_mass, -np.inf))
        found.append(one)
        offsets = np.linalg.pinv(one.factor)[:, None] @ (ends.mean - one.mean[:, None])[..., None]
        left = np.where((offsets**2).sum((-1, -2)) < _SAME_MODE, -np.inf, left)
    return Normals(*(np.stack(parts, 1) for parts in zip(*found, strict=True)))
