"""Chains of a population's shared parameters and effects: Metropolis-within-Gibbs.

Given the shared parameters, each subject accepts or rejects a move of its own effects alone. The
shared parameters then move with each subject's *standardised* effects held, which are those in its
site's normal. Where the data fix an effect it stays, and where they do not it follows its median
and spread. So a spread near zero mixes, and the move is nearly one on the marginal posterior. It is
proposed by many cheap steps on the guide's approximation to that (Liu, 2001), and tested by one
solve of each subject. A sweep costs two, however many effects there are.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.subjects.guide import Guide, Seen, picked, standard_draws
from imisjax.evaluation.subjects.joint import Effects
from imisjax.evaluation.target import Points, Target, Vector, finite
from imisjax.numerics.rows import Rows
from imisjax.numerics.weights import log_sum
from imisjax.sampling.correction import Correction
from imisjax.sampling.kernels import Chains, Kernel, Scene
from imisjax.sampling.kernels.differences import Differences, IntegerSteps
from imisjax.sampling.kernels.rotations import CrankNicolson
from imisjax.sampling.reference import Reference

_FRESH = 0.7
"""The share of a subject's moves that are fresh draws of its guide. The rest are short steps."""
_ACCEPTANCE = 0.25
_STEPS = "steps"
"""On the surrogate, for one test. They are as few as give both acceptances."""
_N_STEPS = 2, 24
_RENEWALS = 2.5
"""Fresh draws' worth of steps, beyond which more are wasted."""
_INNER_ACCEPTANCE = 0.4
_MOST_MOVES = 6000
"""That the correction is fitted to."""


@dataclass(frozen=True)
class Walkers:
    """One island's chains, and what moves them."""

    x: Points
    u: Effects
    guide: Guide
    reference: Reference
    pool: Points
    """Earlier draws."""
    correction: Correction
    sizes: dict[str, float]
    """Of each kernel's steps."""

    def surrogate(self, target: Target, x: Points) -> Vector:
        """Nearly the marginal log posterior."""
        values, log_prior, _ = target.constrain(x)
        rough = self.guide.log_likelihood(target.likelihood.integral.joint, x, values)
        return finite(log_prior + rough + self.correction(x))


@dataclass(frozen=True)
class Path(Rows):
    sweep: np.ndarray
    x: Float[np.ndarray, "kept chains d"]
    u: Float[np.ndarray, "kept chains subjects effects"]
    """In single precision, since these are most of a run's memory."""
    height: Float[np.ndarray, "kept chains"]
    """The surrogate's."""


class _Turns(CrankNicolson):
    """As far as a fresh draw, since no swaps bring those."""

    largest = 3.0
    jitter = 0.3


def kernels_of(target: Target) -> dict[str, Kernel]:
    kernels: dict[str, Kernel] = {}
    if target.continuous.any():
        kernels["crank-nicolson"] = _Turns()
    if target.n_integers:
        kernels |= {"differences": Differences(), "integer steps": IntegerSteps()}
    return kernels


@dataclass
class OnTheSurrogate(Scene):
    walkers: Walkers | None = None

    def evaluate(self, x: Points) -> Chains:
        assert self.walkers is not None
        return self.place(x, self.walkers.surrogate(self.target, x))


class Sweeper:
    """Moves a copy of the chains, and keeps what the moves show."""

    def __init__(self, target: Target, walkers: Walkers, rng: np.random.Generator) -> None:
        self._target = target
        self._joint = target.likelihood.integral.joint
        self._walkers = walkers
        self._rng = rng
        self._scene = OnTheSurrogate(target, walkers.reference, walkers.pool, rng, 0.0, walkers)
        self._kernels = kernels_of(target)
        self._sizes = dict.fromkeys(self._kernels, 0.5) | {_STEPS: 2.0} | walkers.sizes

        self.x = walkers.x.copy()
        self.u = walkers.u.copy()
        self.height = walkers.surrogate(target, self.x)
        self._values, self._log_prior, _ = target.constrain(self.x)
        self._log_joint = self._joint(self._values, self.u[:, None])[:, 0]
        self._seen = walkers.guide.seen(self._joint, self.x, self._values, self.u)
        self._moves: list[tuple[Points, Points, Vector]] = []
        self._accepted: dict[str, list[float]] = defaultdict(list)

    @property
    def acceptances(self) -> dict[str, float]:
        return {name: float(np.mean(shares)) for name, shares in self._accepted.items() if shares}

    def sweep(self, number: int) -> None:
        self._move_effects()
        names = list(self._kernels)
        name = names[number % len(names)]
        self._move_shared(name, 1 / np.sqrt(1 + number / 4))

    def row(self, number: int) -> Path:
        u = self.u[None].astype(np.float32)
        return Path(np.array([number]), self.x[None].copy(), u, self.height[None].copy())

    def walkers(self) -> Walkers:
        """As they now stand, with their surrogate corrected by the latest moves."""
        correction = self._walkers.correction
        if sum(len(gains) for _, _, gains in self._moves):
            moves = (np.concatenate(part)[-_MOST_MOVES:] for part in zip(*self._moves, strict=True))
            correction = correction.refitted(*moves)
        return replace(self._walkers, x=self.x, u=self.u, sizes=self._sizes, correction=correction)

    def _move_effects(self) -> None:
        """A fresh draw of the guide; or a short step in the component that owns the effects."""
        rng = self._rng
        seen = self._seen
        is_fresh = rng.random(self._log_joint.shape) < _FRESH
        labels = _drawn(np.where(is_fresh, np.log(seen.shares), seen.log_parts), rng)
        standard = standard_draws(rng.random(self.u.shape))
        size = rng.uniform(0.2, 1, (*labels.shape, 1)) ** 2
        nearby = picked(seen.standard, labels) + size * standard
        standard = np.where(is_fresh[..., None], standard, nearby)
        u, log_joint, new = self._at(self.x, self._values, standard, labels)

        gain = (log_joint - new.log_density) - (self._log_joint - seen.log_density)
        gain += np.where(is_fresh, 0, picked(new.log_parts - seen.log_parts, labels))
        taken = -rng.standard_exponential(gain.shape) < gain
        self._take(taken, u, log_joint, new)
        self._accepted["effects"].append(taken.mean())

    def _at(
        self, x: Points, values: np.ndarray, standard: Effects, labels: np.ndarray
    ) -> tuple[Effects, np.ndarray, Seen]:
        guide = self._walkers.guide
        u = guide.placed(self._joint, x, values, standard, labels)
        return u, self._joint(values, u[:, None])[:, 0], guide.seen(self._joint, x, values, u)

    def _take(self, taken: np.ndarray, u: Effects, log_joint: np.ndarray, seen: Seen) -> None:
        """`taken` is by chain and subject."""
        np.copyto(self.u, u, where=taken[..., None])
        np.copyto(self._log_joint, log_joint, where=taken)
        np.copyto(self._seen.shares, seen.shares, where=taken)
        np.copyto(self._seen.log_parts, seen.log_parts, where=taken)
        np.copyto(self._seen.standard, seen.standard, where=taken[..., None])

    def _tune(self, name: str, miss: float, least: float, most: float) -> None:
        self._sizes[name] = float(np.clip(self._sizes[name] * np.exp(2 * miss), least, most))

    def _move_shared(self, name: str, gain_of_size: float) -> None:
        rng = self._rng
        n = len(self.x)
        chains = self._scene.place(self.x.copy(), self.height.copy())
        kernel = self._kernels[name]
        n_steps = round(self._sizes[_STEPS])
        # A chain that stands where the guide is poor gets away only by a short move.
        size = self._sizes[name] * rng.lognormal(0, 0.6, n)
        inner = np.mean([kernel(self._scene, chains, np.ones(n), size) for _ in range(n_steps)])

        # Each subject's effects are carried by one site, which is drawn by its part of the guide.
        # The prior's would carry away effects that the data hold fast.
        seen = self._seen
        labels = _drawn(seen.log_parts[:-1], rng)
        values, log_prior, _ = self._target.constrain(chains.x)
        u, log_joint, new = self._at(chains.x, values, picked(seen.standard, labels), labels)
        after = log_prior + _given_labels(log_joint, new, labels)
        before = self._log_prior + _given_labels(self._log_joint, seen, labels)
        gain = np.nan_to_num(after - before - (chains.log_posterior - self.height), nan=-np.inf)
        taken = -rng.standard_exponential(n) < gain

        has_moved = (chains.x != self.x).any(1)
        outer = taken[has_moved].mean() if has_moved.any() else 1.0
        inner_miss = gain_of_size * (inner - _INNER_ACCEPTANCE)
        outer_miss = gain_of_size * (outer - _ACCEPTANCE)
        self._tune(name, min(inner_miss, outer_miss), 0, kernel.largest)
        renewed = inner * min(self._sizes[name], 1) ** 2
        enough = np.clip(_RENEWALS / max(renewed, 1e-9), *_N_STEPS)
        self._tune(_STEPS, outer_miss - inner_miss, _N_STEPS[0], enough)
        self._accepted["shared parameters"].append((taken & has_moved).mean())
        self._accepted["surrogate"].append(inner)
        is_telling = has_moved & (abs(gain) < 1e3)
        self._moves.append((self.x[is_telling], chains.x[is_telling], gain[is_telling]))

        self.x[taken] = chains.x[taken]
        self.height[taken] = chains.log_posterior[taken]
        self._values[taken] = values[taken]
        self._log_prior[taken] = log_prior[taken]
        self._take(taken[:, None], u, log_joint, new)


def _drawn(log_chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    totals = np.exp(log_chances - log_chances.max(0)).cumsum(0)
    return (totals[:-1] < totals[-1] * rng.random(totals.shape[1:])).sum(0)


def _given_labels(log_joint: np.ndarray, seen: Seen, labels: np.ndarray) -> Vector:
    """The log density of the data, the labels and the standard forms, but for a term in those."""
    return (log_joint - log_sum(seen.log_parts[:-1]) + np.log(picked(seen.shares, labels))).sum(1)
