"""One round of non-reversible parallel tempering, from a reference q to the posterior p.

Level by level, chains keep q^(1 - power) p^power. Neighbouring levels swap points, the even pairs
and the odd in turn (Syed and others, 2022), and the level of power zero draws afresh each time.
A *chain* is one column of levels. Given q, the chains are independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.chains import bennett
from imisjax.numerics.weights import pareto_k
from imisjax.sampling.kernels import Chains, Scene, kernels_for

_FEWEST_SWEEPS = 12
_MOVES_IN_A_SWEEP = 2
_SETTLING = 0.25
"""The first share of a round: sizes are tuned in it, and the evidence does not use it."""
_REJECTION, _MOST_LEVELS = 0.5, 32
"""Half of the swaps should fail: that gives the most round trips for the work."""
_FIRST_POWERS, _FIRST_SIZE = (0.1, 0.3, 0.6, 1.0), 0.1
_LEAST_SHARE = 0.05
"""Of the work, for a kernel that seems useless, since it may be what frees a stuck chain."""
_POOLED = 0.8
"""The share of a round that the next reference is fitted to, at the upper third of the levels.
One that was fitted to where the chains now stand would flatter them, and lower the evidence."""
_MOST_WEIGHTS = 512
_BANK, _MOST_MISSES = 16, 200
"""Sweeps' worth of fresh draws that are evaluated at once, and empty such batches to bear."""


@dataclass(frozen=True)
class Ladder:
    """Where the chains stand at each level but the lowest, and how they are moved."""

    powers: Vector
    x: Float[np.ndarray, "levels chains d"]
    log_posterior: Float[np.ndarray, "levels chains"]
    sizes: dict[str, Vector]
    """For each kernel, at each level."""
    shares: dict[str, float]
    """Of the work."""

    @classmethod
    def at(cls, x: np.ndarray, log_posterior: Vector) -> "Ladder":
        """The posterior's level alone. Its chains do not swap, so each stays in its own basin."""
        return cls(np.ones(1), x[None], log_posterior[None], {}, {})

    def with_powers(self, powers: Vector | tuple[float, ...] = _FIRST_POWERS) -> "Ladder":
        """Each level takes over the chains of the old one nearest in rank."""
        rows = np.round(np.linspace(len(self.powers) - 1, 0, len(powers))).astype(int)[::-1]
        sizes = {name: size[rows] for name, size in self.sizes.items()}
        return Ladder(np.array(powers), self.x[rows], self.log_posterior[rows], sizes, self.shares)


@dataclass(frozen=True)
class Round:
    x: Float[np.ndarray, "kept chains d"]
    """The posterior's level, at even intervals."""
    log_posterior: Float[np.ndarray, "kept chains"]
    log_evidences: Vector
    """A pseudo-value for each chain. Their mean is the estimate, and their spread its error."""
    pareto_k: float
    """Of the weights that lead from one level to the next: the median over levels."""
    work: float
    tried: Particles | None
    """Some draws of q, with those at which the model failed."""
    n_sweeps: int = 0


@dataclass(frozen=True)
class Pool:
    """Points to fit a reference to."""

    x: Points
    log_posterior: Vector

    def mixed(self, other: "Pool", share: float, most: int, rng: np.random.Generator) -> "Pool":
        """With at least this `share` from `other`, and more if there is room."""
        room = max(most - len(other.x), int((1 - share) * most))
        old = rng.permutation(len(self.x))[: min(room, int(len(other.x) * (1 - share) / share))]
        new = rng.permutation(len(other.x))[: most - len(old)]
        return Pool(
            np.r_[self.x[old], other.x[new]],
            np.r_[self.log_posterior[old], other.log_posterior[new]],
        )


def run_round(
    scene: Scene, ladder: Ladder, work: float, n_kept: int, slowness: Vector, respace: bool = True
) -> tuple[Ladder, Round, Pool] | None:
    """Sweep until `work` is done, and respace the levels. None if a limit left too few sweeps.

    Kernels are judged by the distance that they move, with each coordinate's `slowness` as weight.
    """
    n_levels, n, d = ladder.x.shape
    lowest = np.r_[0, :n_levels]  # A copy holds the place of the fresh draws.
    chains = scene.place(ladder.x[lowest].reshape(-1, d), ladder.log_posterior[lowest].ravel())
    explorer, powers = _Explorer(scene, ladder, slowness), np.r_[0, ladder.powers]
    tried = _draws_of_q(scene, n) if n_levels > 1 else None
    fresh, tries, rejections = _fresh_draws(scene, n, tried), np.zeros(n), np.zeros(n_levels)
    path, weights, n_sweeps = _Thinned(n_kept), _Thinned(_MOST_WEIGHTS), 0
    upper = slice(-n * -(-n_levels // 3), None)
    while scene.work < work or n_sweeps < _FEWEST_SWEEPS:
        is_settling = scene.work < _SETTLING * work or n_sweeps < _SETTLING * _FEWEST_SWEEPS
        before = chains.x[n:].copy(), chains.log_posterior[n:].copy()
        explorer.sweep(chains.at(slice(n, None)), is_settling or n_levels == 1)
        drawn = next(fresh, None) if n_levels > 1 else (chains.at(slice(n)), 1)
        if drawn is None or scene.target.budget.exhausted:  # A refused call is no rejection.
            chains.x[n:], chains.log_posterior[n:] = before
            break
        chains.at(slice(n)).take(drawn[0], np.arange(n))
        n_sweeps, tries = n_sweeps + 1, tries + drawn[1]
        if n_levels > 1:
            if not is_settling:
                weights.add(chains.log_w.reshape(-1, n))
            rejections += _swap(chains, powers, scene.rng)
        path.add(np.column_stack([chains.x[upper], chains.log_posterior[upper]]))
    if n_sweeps < _FEWEST_SWEEPS or not (weights.kept or n_levels == 1):
        return None

    x, log_posterior = chains.x[n:].reshape(ladder.x.shape), chains.log_posterior[n:]
    ladder = Ladder(ladder.powers, x, log_posterior.reshape(-1, n), *explorer.tuning())
    kept = np.array(path.kept)
    top, early = kept[:, -n:].copy(), kept[: int(_POOLED * len(kept))].reshape(-1, d + 1)
    found = Round(top[..., :d], top[..., d], np.full(n, np.nan), np.nan, scene.work, tried)
    pool = Pool(early[:, :d], early[:, d])
    if n_levels == 1:
        return ladder, found, pool
    log_w, rises = np.array(weights.kept), np.diff(powers)
    steps = [bennett(rise * log_w[:, i], rise * log_w[:, i + 1]) for i, rise in enumerate(rises)]
    # The lowest level is q where the posterior is not zero. `tries` measures q's mass there.
    log_share = -np.log(tries.mean() / n_sweeps) - (tries / tries.mean() - 1)
    k = float(np.median([pareto_k(rise * log_w[:, i].ravel()) for i, rise in enumerate(rises)]))
    found = replace(found, log_evidences=sum(steps) + log_share, pareto_k=k, n_sweeps=n_sweeps)
    if respace:
        ladder = ladder.with_powers(_respaced(powers, rejections / n_sweeps))
    return ladder, found, pool


class _Explorer:
    """Applies each kernel for its share of the work, and notes how far it moves the chains."""

    def __init__(self, scene: Scene, ladder: Ladder, slowness: Vector) -> None:
        self.scene, self.n = scene, ladder.x.shape[1]
        self.kernels = kernels_for(scene.target, scene.reference.bent is not None)
        first = np.full(len(ladder.powers), _FIRST_SIZE)
        self.sizes = {name: ladder.sizes.get(name, first).copy() for name in self.kernels}
        self.shares = {name: ladder.shares.get(name, 0.3) for name in self.kernels}
        self.power = ladder.powers.repeat(self.n)
        self.metric = slowness / np.maximum(scene.pool.var(0), 1e-300)
        self.rises = np.diff(np.r_[0, ladder.powers]).repeat(self.n)
        self.spent, self.calls = (dict.fromkeys(self.kernels, 0.0) for _ in range(2))
        self.moved = {name: np.zeros(2) for name in self.kernels}

    def sweep(self, chains: Chains, is_tuning: bool) -> None:
        n, n_moves = self.n, 0
        while n_moves < _MOVES_IN_A_SWEEP and not self.scene.target.budget.exhausted:
            name = min(self.kernels, key=lambda name: self.spent[name] / self.shares[name])
            kernel, size = self.kernels[name], self.sizes[name]
            rows = slice(-n if kernel.only_at_the_posterior else 0, None)
            work, start, log_w = self.scene.work, chains.x[-n:].copy(), chains.log_w
            accepted = kernel(self.scene, chains.at(rows), self.power[rows], size.repeat(n)[rows])
            n_moves += not kernel.only_at_the_posterior
            self.spent[name] += self.scene.work - work
            self.calls[name] += 1
            n_levels = len(accepted) / n
            # Swaps soon replace a point of low weight. Only a kernel can free one of high weight.
            stuck = np.argsort(log_w[-n:])[-n // 8 :]
            far = ((chains.x[-n:] - start)[stuck] ** 2 @ self.metric).sum() * np.sqrt(n_levels)
            self.moved[name] += far, np.tanh((self.rises * (chains.log_w - log_w)) ** 2).sum()
            if is_tuning:
                miss = accepted.reshape(-1, n).mean(1) - kernel.acceptance
                size[:] = np.minimum(
                    size * np.exp(3 * miss / self.calls[name] ** 0.5), kernel.largest
                )

    def tuning(self) -> tuple[dict[str, Vector], dict[str, float]]:
        """Half of the work goes by how far a kernel moves the slow coordinates for its cost, and
        half by how far it moves log w, which is what lets points pass between levels."""
        worth = np.array([self.moved[name] / max(self.spent[name], 1) for name in self.kernels])
        shares = np.maximum((worth / (worth.sum(0) + 1e-300)).mean(1), _LEAST_SHARE)
        return self.sizes, dict(zip(self.kernels, shares.tolist(), strict=True))


class _Thinned:
    """Evenly spaced items of a series of unknown length: `n`, and fewer than twice that."""

    def __init__(self, n: int) -> None:
        self.n, self.kept, self._stride, self._seen = n, list[np.ndarray](), 1, 0

    def add(self, item: np.ndarray) -> None:
        self._seen += 1
        if self._seen % self._stride == 0:
            self.kept.append(item)
        if len(self.kept) == 2 * self.n:
            self.kept, self._stride = self.kept[1::2], 2 * self._stride


def _draws_of_q(scene: Scene, n: int) -> Particles:
    drawn = Particles.evaluate(scene.target, scene.reference.draw(_BANK * n, scene.rng), scene.rng)
    scene.charge(np.isfinite(drawn.log_prior).sum())
    return drawn


def _fresh_draws(
    scene: Scene, n: int, drawn: Particles | None
) -> Iterator[tuple[Chains, np.ndarray]]:
    """Draws of q at which the posterior is not zero, `n` at a time, and the tries each took."""
    bank, tries, n_missed = None, np.empty(0, int), 0
    while drawn and n_missed < _MOST_MISSES * _BANK * n:
        hits = np.flatnonzero(drawn.log_posterior > -np.inf)
        gaps = np.diff([-1 - n_missed, *hits, len(drawn)])
        tries, n_missed = np.r_[tries, gaps[:-1]], gaps[-1] - 1
        new = scene.place(drawn.x[hits], drawn.log_posterior[hits])
        bank = Chains(*map(np.concatenate, zip(bank, new, strict=True))) if bank else new
        while len(tries) >= n:
            yield bank.at(slice(n)), tries[:n]
            bank, tries = bank.at(slice(n, None)), tries[n:]
        drawn = _draws_of_q(scene, n)


def _swap(chains: Chains, powers: Vector, rng: np.random.Generator) -> Vector:
    """The even pairs of levels and then the odd. Returns each pair's chance of a rejection."""
    log_w, rises = chains.log_w, np.diff(powers)[:, None]
    order, rejections = np.arange(len(log_w)).reshape(len(powers), -1), np.empty(len(rises))
    for first in (0, 1):
        low, high = order[first:-1:2], order[first + 1 :: 2]
        chance = np.exp(np.minimum(0, rises[first::2] * (log_w[low] - log_w[high])))
        rejections[first::2], swapped = 1 - chance.mean(1), rng.random(chance.shape) < chance
        low[swapped], high[swapped] = high[swapped], low[swapped]
    for part in chains:
        part[:] = part[order.ravel()]
    return rejections


def _respaced(powers: Vector, rejections: Vector) -> Vector:
    """Powers between which all swaps would be rejected alike."""
    barrier = np.r_[0, np.cumsum(rejections + 1e-3)]
    n = int(np.clip(np.ceil(barrier[-1] / _REJECTION), 2, _MOST_LEVELS))
    return np.interp(np.linspace(0, barrier[-1], n + 1)[1:], barrier, powers)
