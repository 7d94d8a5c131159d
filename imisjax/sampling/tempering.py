"""One round of non-reversible parallel tempering, from a reference q to the posterior p.

Level by level, chains keep q^(1 - power) p^power. Neighbouring levels swap points, the even pairs
and the odd in turn (Syed and others, 2022), and the lowest level chooses among fresh draws of q.
A *chain* is one column of levels. Given q, the chains are independent.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Vector
from imisjax.numerics.chains import bennett
from imisjax.numerics.weights import pareto_k
from imisjax.sampling.feeding import Feed
from imisjax.sampling.kernels import Chains, Scene, kernels_for

_FEWEST_SWEEPS = 12
_MOVES_IN_A_SWEEP = 2
_SETTLING = 0.25
"""The first share of a round: sizes are tuned in it, and the evidence does not use it."""
_REJECTION, _MOST_LEVELS = 0.5, 32
"""Half of the swaps should fail: that gives the most round trips for the work."""
_REJECTION_ON_A_SHEET = 0.9
"""Only the posterior's level has a kernel that follows a sheet far, so other levels earn less."""
_FIRST_POWERS, _FIRST_SIZE, _FIRST_SHARE = (0.1, 0.3, 0.6, 1.0), 0.1, 0.3
_LEAST_SHARE = 0.05
"""Of the work, for a kernel that seems useless, since it may be what frees a stuck chain."""
_POOLED = 0.8
"""The share of a round that the next reference is fitted to, at the upper third of the levels.
One that was fitted to where the chains now stand would flatter them, and lower the evidence."""
_MOST_WEIGHTS = 25_600
"""Sweeps times chains, whose weights are kept for the evidence."""
_FEEDING = 2.0
"""The work of the fresh draws, in that of one level's kernels."""
_LEAN = 4
"""Sweeps in which a chain gives one independent weight, roughly. No mean depends on it."""


@dataclass(frozen=True)
class Ladder:
    """Where the chains stand at each level, and how they are moved."""

    powers: Vector
    x: Float[np.ndarray, "levels chains d"]
    log_posterior: Float[np.ndarray, "levels chains"]
    sizes: dict[str, Vector]
    """For each kernel, at each level."""
    shares: dict[str, float]
    """Of the work."""
    waits: dict[str, float] = field(default_factory=dict)
    """The work before each kernel's next turn. One call of a kernel may outlast a short round."""
    is_closed: bool = False
    """To fresh draws, so that each chain stays in its own basin."""

    @classmethod
    def at(cls, x: np.ndarray, log_posterior: Vector) -> "Ladder":
        """The posterior's level alone, closed."""
        return cls(np.ones(1), x[None], log_posterior[None], {}, {}, is_closed=True)

    def with_powers(self, powers: Vector | tuple[float, ...] = _FIRST_POWERS) -> "Ladder":
        """Each level takes over the chains of the old one nearest in rank."""
        rows = np.round(np.linspace(len(self.powers) - 1, 0, len(powers))).astype(int)[::-1]
        sizes = {name: size[rows] for name, size in self.sizes.items()}
        x, log_posterior = self.x[rows], self.log_posterior[rows]
        return Ladder(np.array(powers), x, log_posterior, sizes, self.shares, self.waits)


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
    swap_rates: Vector = field(default_factory=lambda: np.empty(0))
    """For each level, with the one below it. The lowest takes fresh draws of q."""
    acceptances: dict[str, float] = field(default_factory=dict)
    """Of each kernel, over the levels that it moves."""

    @property
    def top(self) -> float:
        """The height of the peak that these draws would surround, if it were a normal's."""
        return float(self.log_posterior.mean() + self.x.shape[2] / 2)


@dataclass(frozen=True)
class Pool:
    """Points to fit a reference to."""

    x: Points
    log_posterior: Vector

    @classmethod
    def of(cls, found: Round, chains: slice | np.ndarray) -> "Pool":
        x = found.x[:, chains]
        return cls(x.reshape(-1, x.shape[2]), found.log_posterior[:, chains].ravel())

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
    """Sweep until `work` is done, and respace the levels.

    Kernels are judged by the distance that they move, with each coordinate's `slowness` as weight.
    None is returned if a limit left too few sweeps, or if the posterior is zero at every draw of q.
    """
    (n_levels, n, d), powers = ladder.x.shape, ladder.powers
    chains = scene.place(ladder.x.reshape(-1, d).copy(), ladder.log_posterior.flatten())
    explorer, feed = _Explorer(scene, ladder, slowness), Feed(scene, n, powers)
    path, weights, n_sweeps = _Thinned(n_kept), _Thinned(max(_MOST_WEIGHTS // n, 32)), 0
    upper, rejections = slice(-n * -(-n_levels // 3), None), np.zeros(n_levels - 1)
    fewest = _FEWEST_SWEEPS
    while scene.work < work or n_sweeps < fewest:
        is_settling = scene.work < _SETTLING * work or n_sweeps < _SETTLING * _FEWEST_SWEEPS
        if is_settling and not ladder.is_closed:  # One costly kernel may use up the rest.
            fewest = max(fewest, n_sweeps + 1 + int((1 - _SETTLING) * _FEWEST_SWEEPS))
        before = chains.x.copy(), chains.log_posterior.copy()
        explorer.sweep(chains, is_settling or ladder.is_closed)
        if is_settling:
            feed.afford(_FEEDING * explorer.work_at_each_level / (n_sweeps + 1))
        fresh = None if ladder.is_closed else feed.next()
        if scene.target.budget.exhausted:  # A refused call is no rejection.
            chains.x[:], chains.log_posterior[:] = before
            break
        if fresh:
            if not is_settling:
                weights.add(np.r_[fresh.log_w, chains.log_w].reshape(-1, n))
            feed.offer(fresh, chains)
            rejections += _swap(chains, powers, scene.rng)
        path.add(np.column_stack([chains.x[upper], chains.log_posterior[upper]]))
        n_sweeps += 1
    if n_sweeps < _FEWEST_SWEEPS:
        return None

    x, log_posterior = chains.x.reshape(ladder.x.shape), chains.log_posterior.reshape(-1, n)
    unreached = 1.0 if ladder.is_closed else float(feed.refusals[-1]) / n_sweeps
    ladder = Ladder(powers, x, log_posterior, *explorer.tuning(unreached), ladder.is_closed)
    kept = np.array(path.kept)
    top, early = kept[:, -n:].copy(), kept[: int(_POOLED * len(kept))].reshape(-1, d + 1)
    found = Round(top[..., :d], top[..., d], np.full(n, np.nan), np.nan, scene.work, feed.tried)
    pool = Pool(early[:, :d], early[:, d])
    if ladder.is_closed:
        return ladder, found, pool
    if not any(np.isfinite(own[:-n_levels]).any() for own in weights.kept):
        return None
    log_evidences, k = _evidence(np.array(weights.kept), powers)
    found = replace(found, log_evidences=log_evidences, pareto_k=k)
    swap_rates = 1 - np.r_[feed.refusals[1], rejections] / n_sweeps
    found = replace(found, swap_rates=swap_rates, acceptances=explorer.acceptances)
    if respace:
        aim = _REJECTION_ON_A_SHEET if scene.target.least_squares else _REJECTION
        powers = _respaced(powers, feed.refusals / n_sweeps, rejections / n_sweeps, aim)
    return ladder.with_powers(powers), found, pool


def _evidence(log_w: Float[np.ndarray, "time rows chains"], powers: Vector) -> tuple[Vector, float]:
    """A round's pseudo-values and Pareto k. The rows are the fresh draws, and then the levels."""
    fresh, levels = log_w[:, : -len(powers)], log_w[:, -len(powers) :].swapaxes(0, 1)
    below, rises = [fresh.reshape(-1, log_w.shape[2]), *levels[:-1]], np.diff(np.r_[0, powers])
    leans = [_LEAN * fresh.shape[1], *np.ones(len(powers) - 1)]
    steps = [bennett(rise * below[i], rise * levels[i], leans[i]) for i, rise in enumerate(rises)]
    k = np.median([pareto_k(rise * below[i].ravel()) for i, rise in enumerate(rises)])
    return np.sum(steps, axis=0), float(k)


class _Explorer:
    """Applies each kernel for its share of the work, and notes how far it moves the chains."""

    def __init__(self, scene: Scene, ladder: Ladder, slowness: Vector) -> None:
        self.scene, self.n = scene, ladder.x.shape[1]
        self.kernels = kernels_for(scene.target, scene.reference.bent is not None)
        first = np.full(len(ladder.powers), _FIRST_SIZE)
        self.sizes = {name: ladder.sizes.get(name, first).copy() for name in self.kernels}
        self.shares = {name: ladder.shares.get(name, _FIRST_SHARE) for name in self.kernels}
        self.waits = {name: ladder.waits.get(name, 0.0) for name in self.kernels}
        self.power = ladder.powers.repeat(self.n)
        self.metric = slowness / np.maximum(scene.pool.var(0), 1e-300)
        self.rises = np.diff(np.r_[0, ladder.powers]).repeat(self.n)
        self.spent, self.calls = (dict.fromkeys(self.kernels, 0.0) for _ in range(2))
        self._accepted = dict.fromkeys(self.kernels, 0.0)
        self.moved = {name: np.zeros(2) for name in self.kernels}

    @property
    def acceptances(self) -> dict[str, float]:
        return {name: self._accepted[name] / calls for name, calls in self.calls.items() if calls}

    @property
    def work_at_each_level(self) -> float:
        shared = (name for name, kernel in self.kernels.items() if not kernel.only_at_the_posterior)
        return sum(self.spent[name] for name in shared) * self.n / len(self.power)

    def sweep(self, chains: Chains, is_tuning: bool) -> None:
        n, n_moves = self.n, 0
        while n_moves < _MOVES_IN_A_SWEEP and not self.scene.target.budget.exhausted:
            name = min(self.kernels, key=self._turn)
            kernel, size = self.kernels[name], self.sizes[name]
            rows = slice(-n if kernel.only_at_the_posterior else 0, None)
            work, start, log_w = self.scene.work, chains.x[-n:].copy(), chains.log_w
            accepted = kernel(self.scene, chains.at(rows), self.power[rows], size.repeat(n)[rows])
            n_moves += not kernel.only_at_the_posterior
            self.spent[name] += self.scene.work - work
            self.calls[name] += 1
            self._accepted[name] += float(accepted.mean())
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

    def tuning(
        self, unreached: float
    ) -> tuple[dict[str, Vector], dict[str, float], dict[str, float]]:
        """Half of the work goes by how far a kernel moves the slow coordinates for its cost, and
        half by how far it moves log w, which is what lets points pass between levels.

        `unreached` is the share of the posterior's level that fresh draws do not replace.
        """
        used = [name for name in self.kernels if self.calls[name]]
        worth = np.array([self.moved[name] / self.spent[name] for name in used])
        room = sum(self.shares[name] for name in used) / sum(self.shares.values())
        shares = np.maximum(room * (worth / (worth.sum(0) + 1e-300)).mean(1), _LEAST_SHARE)
        now = min(map(self._turn, self.kernels))
        waits = {name: self._turn(name) - now for name in self.kernels}
        new = self.shares | dict(zip(used, shares.tolist(), strict=True))
        for name, kernel in self.kernels.items():
            least, others = kernel.claim * unreached**2, sum(new.values()) - new[name]
            new[name] = max(new[name], others * least / (1 - least))
        return self.sizes, new, waits

    def _turn(self, name: str) -> float:
        return self.waits[name] + self.spent[name] / self.shares[name]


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


def _respaced(powers: Vector, refusals: Vector, rejections: Vector, aim: float) -> Vector:
    """From the highest power that fresh draws reach, with all swaps rejected alike."""
    powers, refusals = np.r_[0, powers], np.maximum.accumulate(refusals)
    rarity = -np.log(np.maximum(1 - refusals, 1e-4))  # This grows about as the power does.
    lowest = np.interp(rarity[0] - np.log(1 - aim), rarity, powers)
    barrier = np.cumsum(np.r_[0, 2 * refusals[1], rejections] + 1e-3)  # One try fails more often.
    begin = np.interp(lowest, powers, barrier)
    n = int(min(np.ceil((barrier[-1] - begin) / aim - 0.2), _MOST_LEVELS - 1))
    return np.interp(np.linspace(barrier[-1], begin, n + 1)[::-1], barrier, powers)
