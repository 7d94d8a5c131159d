"""An unbiased estimate of each subject's likelihood, and a draw of its effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from imisjax.evaluation.devices import side_by_side
from imisjax.evaluation.subjects import laplace
from imisjax.evaluation.subjects.bank import Bank, stock
from imisjax.evaluation.subjects.joint import Densities, Draws, Joint, Values
from imisjax.evaluation.subjects.laplace import Normals
from imisjax.evaluation.subjects.proposals import Proposals
from imisjax.numerics import threads
from imisjax.numerics.lattices import lattice

_FROM_THE_PRIOR = 8
"""One draw in so many, which bounds the weights by the likelihood."""
_FEWEST_DRAWS, _PLAIN_DRAWS, _MOST_DRAWS, _MOST_SOLVES = 16, 256, 2048, 2**19
"""The second is for points that nothing is known of, and the last bounds one point's solves."""
_VARIANCE = 0.3
"""Of the log likelihood, to aim at."""
_MOST_ANCHORS, _APART = 3, 3.0
"""Anchors are added while some point's nearest gives a subject so many nats less than it could."""
_FAR_BELOW, _ROULETTE = 20.0, 8
"""A point so far below the typical ones is worked out once in so many times, and counts as many."""
_IN_A_PIECE = 2**17
_WIDE_SHARE = 0.12
_STRETCH = 1.1
_LESSONS = 3
_LESSON_DRAWS = 128
_LEARNT_SHARE = 0.5
_ODD = 0.55
"""A subject is far from normal if it often has under this share of the effective draws that a
normal would give."""
_FEWEST_EFFECTIVE = 4.0
"""That each subject should have, at most of the typical points."""


class Estimates(NamedTuple):
    log_likelihood: Float[np.ndarray, "n subjects"]
    u: Float[np.ndarray, "n subjects effects"]
    """One draw, chosen by weight."""
    n_effective: Float[np.ndarray, "n subjects"]


@dataclass(frozen=True)
class Focus:
    """How to draw, near the points that it was made for. Elsewhere it is only noisier."""

    anchors: Values
    unit: np.ndarray
    modes: Normals
    """At each anchor."""
    n_draws: int
    n_steps: int
    """Of Newton's, from the nearest anchor's modes."""
    floor: float = -np.inf
    bank: Bank | None = None
    variance: float = np.nan
    learnt: Proposals | None = None
    """For the subjects whose posteriors are far from normal: their shape over the whole focus."""
    learnt_share: Any = 0.0


class Integral:
    """Takes `values` and seeds, as a compiled likelihood does."""

    def __init__(self, joint: Joint, focus: Focus | None = None) -> None:
        self.joint = joint
        self.focus = focus

    def __call__(
        self, values: Values, seeds: Any, step_limit: int | None = None
    ) -> tuple[Any, bool]:
        return self.estimates(values, seeds, may_skip=True).log_likelihood.sum(1), False

    def estimates(self, values: Values, seeds: Any, may_skip: bool = False) -> Estimates:
        n = len(values)
        shape = self.joint.shape
        found = Estimates(
            np.full((n, shape[0]), -np.inf), np.zeros((n, *shape)), np.zeros((n, shape[0]))
        )
        if not n:
            return found
        with np.errstate(all="ignore"):
            focus = self.focus or _anchored(self.joint, values, _PLAIN_DRAWS, 5)

            def fill(rows: slice) -> None:
                rngs = [np.random.default_rng(seed) for seed in np.asarray(seeds[rows], np.uint32)]
                own = Estimates(*(part[rows] for part in found))
                self._fill(own, focus, values[rows], rngs, may_skip)
                threads.check_stop()

            size = max(_IN_A_PIECE // (focus.n_draws * shape[0]), 1)
            jobs = [partial(fill, slice(start, start + size)) for start in range(0, n, size)]
            side_by_side(jobs) if len(jobs) > 1 else jobs[0]()
        return found

    def focused(self, typical: Values) -> "Integral":
        """With as few draws as give an estimate of little noise at the `typical` points."""
        rng = np.random.default_rng(0)
        n_subjects = self.joint.shape[0]
        twice = typical[:16].repeat(2, 0)
        seeds = rng.integers(2**32, size=(len(twice), 2))

        def measured(focus: Focus) -> tuple[Focus, bool]:
            each, _, n_effective = Integral(self.joint, focus).estimates(twice, seeds)
            variances = np.nan_to_num(((each[::2] - each[1::2]) ** 2).sum(1) / 2, nan=10)
            # The points are only a guess at the posterior, so the worst few need not be served.
            variance = float(np.quantile(variances.clip(max=10), 0.7))
            floor = np.median(each.sum(1)) - _FAR_BELOW - 2 * typical.shape[1]
            is_even = np.quantile(n_effective, 0.2, 0).min() >= _FEWEST_EFFECTIVE
            return replace(focus, variance=variance, floor=floor), is_even and variance <= _VARIANCE

        with np.errstate(all="ignore"):
            focus = _anchored(self.joint, typical, _FEWEST_DRAWS, 2)
            focus, serves = measured(_with_shapes(self.joint, focus, typical, rng))
            most = min(_MOST_DRAWS, _MOST_SOLVES // n_subjects)
            while not serves and 2 * focus.n_draws <= most and self.joint.has_time():
                focus, serves = measured(replace(focus, n_draws=2 * focus.n_draws))
            if self.joint.population.solve is not None and self.joint.has_time():
                covering = _covering(self.joint, focus, typical, rng)
                n_draws = 2 * focus.n_draws
                focus = replace(focus, bank=stock(self.joint, covering, typical, n_draws, rng))
        return Integral(self.joint, focus)

    def _fill(
        self, found: Estimates, focus: Focus, values: Values, rngs: list[Any], may_skip: bool
    ) -> None:
        left = np.arange(len(values))
        bonus = np.zeros(len(values))
        luck = np.array([rng.random(2) for rng in rngs])

        def keep(rows: np.ndarray, u: Draws, log_weights: Densities) -> None:
            for part, new in zip(
                found, _summed(u, log_weights, [rngs[i] for i in rows]), strict=True
            ):
                part[rows] = new
            found.log_likelihood[rows, 0] += bonus[rows]

        def thinned(rough: np.ndarray) -> np.ndarray:
            is_low = ~(rough > focus.floor) & may_skip
            bonus[left[is_low]] = np.log(_ROULETTE)
            return ~is_low | (luck[left, 0] < 1 / _ROULETTE)

        if (bank := focus.bank) is not None:
            serves, rough = bank.trial(values)
            block = 1 + (luck[serves, 1] * (len(bank.u) - 1)).astype(int)
            keep(left[serves], bank.u[block], bank.log_weights(values[serves], block))
            # Nearby, it may score a point low only since a spread is too narrow to hold its draws.
            is_far = (abs(values - focus.anchors[0]) > focus.unit).any(1)
            left = left[~serves]
            left = left[thinned(np.where(is_far, rough, np.inf)[~serves])]
        if len(left):
            proposals, rough = _proposals(self.joint, focus, values[left])
            kept = thinned(rough)  # By the same luck, so a point is thinned only once.
            left = left[kept]
            proposals = Proposals(*(part[kept] for part in proposals))
        if len(left):
            own = [rngs[i] for i in left]
            keep(left, *weighed(self.joint, proposals, values[left], focus.n_draws, own))


def _anchored(joint: Joint, values: Values, n_draws: int, n_steps: int) -> Focus:
    """Anchors at a central point, and at those whose subjects it serves worst."""
    rng = np.random.default_rng(0)
    some = values[:: -(-len(values) // 32)]
    unit = np.ptp(some, axis=0) + 1e-300
    anchors = some[[(((some - np.median(some, 0)) / unit) ** 2).sum(1).argmin()]]
    while True:
        focus = Focus(anchors, unit, laplace.modes(joint, anchors, rng), n_draws, n_steps)
        if len(anchors) == min(_MOST_ANCHORS, len(some)) or not joint.has_time():
            return focus
        reached = _moved(joint, focus, some)[0].log_mass.max(1)
        farthest = np.argsort(-_distances(focus, some).min(1), kind="stable")[:4]
        missed = laplace.climbed(joint, some[farthest], rng).log_mass - reached[farthest]
        if not (missed := np.nan_to_num(missed).max(1)).max() > _APART:
            return focus
        anchors = np.r_[anchors, some[farthest[[missed.argmax()]]]]


def _distances(focus: Focus, values: Values) -> np.ndarray:
    return (((values[:, None] - focus.anchors) / focus.unit) ** 2).sum(2)


def _moved(joint: Joint, focus: Focus, values: Values) -> tuple[Normals, np.ndarray]:
    """The nearest anchor's modes, carried to each point; and which of them are real."""
    modes = focus.modes.at(_distances(focus, values).argmin(1))
    is_there = modes.log_mass > -np.inf
    n, k = modes.log_mass.shape[:2]
    is_there[:, 0] = True
    modes = laplace.carried(joint, values.repeat(k, 0), modes.shaped(n * k), focus.n_steps)
    modes = modes.shaped(n, k)
    return modes._replace(log_mass=np.where(is_there, modes.log_mass, -np.inf)), is_there


def _proposals(joint: Joint, focus: Focus, values: Values) -> tuple[Proposals, np.ndarray]:
    """With Laplace's approximation to the log likelihood."""
    modes, is_there = _moved(joint, focus, values)
    constant = np.prod(joint.shape) / 2 * np.log(2 * np.pi)
    proposals = Proposals.about(modes, is_there)
    if focus.learnt is not None:
        proposals = proposals.joined(focus.learnt, focus.learnt_share)
    return proposals, modes.log_mass.max(1).sum(1) + constant


def _with_shapes(joint: Joint, focus: Focus, typical: Values, rng: np.random.Generator) -> Focus:
    """Learn from weighted draws what the normals miss: a bend, a kink or a shoulder."""
    if not joint.has_time():
        return focus
    normals = proposals = _proposals(joint, focus, typical)[0]
    for lesson in range(_LESSONS):
        if lesson and not joint.has_time():
            break
        u, log_weights = weighed(joint, proposals, typical, _LESSON_DRAWS, rng.spawn(len(typical)))
        weights = np.nan_to_num(softmax(log_weights, 1))
        if not lesson:
            efficiency = np.nan_to_num(1 / (weights**2).sum(1), posinf=0) / _LESSON_DRAWS
            ideal = 0.97 ** joint.shape[1] * (1 - 1 / _FROM_THE_PRIOR)
            share = _LEARNT_SHARE * (np.quantile(efficiency, 0.15, 0) < _ODD * ideal)
            if not share.any():
                return focus
        learnt = Proposals.fitted(u, weights, rng)
        proposals = normals.joined(learnt, share)
    return replace(focus, learnt=learnt, learnt_share=share)


def weighed(
    joint: Joint, proposals: Proposals, values: Values, n_draws: int, rngs: list[Any]
) -> tuple[Draws, Densities]:
    n_prior = n_draws // _FROM_THE_PRIOR
    shifts = np.array([rng.random(joint.shape) for rng in rngs])
    seeds = np.array([rng.integers(2**32, size=(n_prior, 2), dtype=np.uint32) for rng in rngs])
    uniform = lattice(n_draws - n_prior, joint.shape[1])[:, None] + shifts[:, None]
    u = np.hstack([proposals.place(uniform - (uniform >= 1)), joint.draw(values, seeds)])
    log_joint, log_prior = joint.with_the_prior(values, u)
    share = n_prior / n_draws
    cover = np.logaddexp(proposals.log_density(u) + np.log1p(-share), log_prior + np.log(share))
    return u, np.where(log_joint > -np.inf, log_joint - cover, -np.inf)


def _summed(u: Draws, log_weights: Densities, rngs: list[Any]) -> Estimates:
    top = log_weights.max(1)
    weights = np.exp(log_weights - np.where(top > -np.inf, top, 0)[:, None])
    totals = weights.cumsum(1)
    level = np.reshape([rng.random(top.shape[1]) for rng in rngs], top.shape) * totals[:, -1]
    chosen = np.take_along_axis(u, (totals < level[:, None]).sum(1)[:, None, :, None], 1)[:, 0]
    effective = np.nan_to_num(totals[:, -1] ** 2 / (weights**2).sum(1))
    return Estimates(top + np.log(totals[:, -1] / weights.shape[1]), chosen, effective)


def _covering(joint: Joint, focus: Focus, typical: Values, rng: np.random.Generator) -> Proposals:
    """One proposal for all the `typical` points: each mode as they spread it, and a wide part."""
    central = replace(focus, anchors=focus.anchors[:1], modes=focus.modes.at(slice(1)), learnt=None)
    mean, factor, share = _proposals(joint, central, typical)[0]
    centre = np.median(mean, 0)
    offsets = (mean - centre)[..., None]
    covariance = (factor @ factor.mT + offsets @ offsets.mT).mean(0)
    drawn = joint.some_draws(typical, 8, rng).reshape(-1, *joint.shape)
    low, middle, high = np.quantile(drawn, [0.1, 0.5, 0.9], axis=0)
    wide = ((high - low) / 2)[..., None] * np.eye(joint.shape[1])
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    factor = _STRETCH * axes * np.sqrt(variances.clip(1e-24))[..., None, :]
    share = np.r_[(1 - _WIDE_SHARE) * share.mean(0), np.full((1, len(wide)), _WIDE_SHARE)]
    parts = np.r_[centre, middle[None]], np.r_[factor, wide[None]], share
    covering = Proposals(*(part[None] for part in parts))
    return covering.joined(focus.learnt, focus.learnt_share) if focus.learnt else covering
