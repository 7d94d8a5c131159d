"""One round of non-reversible parallel tempering, from a reference q to the posterior p.

Level by level, chains keep q^(1 - beta) p^beta. Neighbouring levels swap points, the even pairs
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
from imisjax.sampling.explorer import Explorer
from imisjax.sampling.kernels import Scene
from imisjax.sampling.ladder import Ladder, respaced, swap
from imisjax.sampling.multiple_try import MultipleTry

_FEWEST_SWEEPS = 12
_SETTLING = 0.25
"""The first share of a round: sizes are tuned in it, and the evidence does not use it."""
_POOLED = 0.8
"""The share of a round that the next reference is fitted to, at the upper third of the levels.
One that was fitted to where the chains now stand would flatter them, and lower the evidence."""
_MOST_WEIGHTS = 25_600
"""Sweeps times chains, whose weights are kept for the evidence."""
_LEAN = 4
"""Sweeps in which a chain gives one independent weight, roughly. No mean depends on it."""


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
    n_levels, n, d = ladder.x.shape
    betas = ladder.betas
    is_open = not ladder.is_closed
    chains = scene.place(ladder.x.reshape(-1, d).copy(), ladder.log_posterior.flatten())
    explorer = Explorer(scene, ladder, slowness)
    tries = MultipleTry(scene, n, betas)
    path = _Thinned(n_kept)
    weights = _Thinned(max(_MOST_WEIGHTS // n, 32))
    upper_third = slice(-n * -(-n_levels // 3), None)
    rejections = np.zeros(n_levels - 1)
    n_sweeps = 0
    fewest = _FEWEST_SWEEPS
    while scene.work < work or n_sweeps < fewest:
        is_settling = scene.work < _SETTLING * work or n_sweeps < _SETTLING * _FEWEST_SWEEPS
        x = chains.x.copy()
        log_posterior = chains.log_posterior.copy()
        explorer.sweep(chains, is_settling or not is_open)
        if is_settling and is_open:
            # One costly kernel may use up the rest of the work.
            fewest = max(fewest, n_sweeps + 1 + int((1 - _SETTLING) * _FEWEST_SWEEPS))
            tries.afford(2 * explorer.work_at_each_level / (n_sweeps + 1))
        fresh = tries.next() if is_open else None
        if scene.target.budget.exhausted:  # A refused call is no rejection.
            chains.x[:] = x
            chains.log_posterior[:] = log_posterior
            break
        if fresh:
            if not is_settling:
                weights.add(np.r_[fresh.log_w, chains.log_w].reshape(-1, n))
            tries.offer(fresh, chains)
            rejections += swap(chains, betas, scene.rng)
        path.add(np.column_stack([chains.x[upper_third], chains.log_posterior[upper_third]]))
        n_sweeps += 1
    if n_sweeps < _FEWEST_SWEEPS:
        return None

    refusals = tries.refusals / n_sweeps
    rejections /= n_sweeps
    ladder = explorer.tuned(ladder, float(refusals[-1]) if is_open else 1.0)
    ladder = replace(
        ladder,
        x=chains.x.reshape(ladder.x.shape),
        log_posterior=chains.log_posterior.reshape(-1, n),
    )
    kept = np.array(path.kept)
    top = kept[:, -n:].copy()
    early = kept[: int(_POOLED * len(kept))].reshape(-1, d + 1)
    found = Round(top[..., :d], top[..., d], np.full(n, np.nan), np.nan, scene.work, tries.tried)
    pool = Pool(early[:, :d], early[:, d])
    if not is_open:
        return ladder, found, pool
    if not any(np.isfinite(own[:-n_levels]).any() for own in weights.kept):
        return None

    log_evidences, k = _evidence(np.array(weights.kept), betas)
    found = replace(
        found,
        log_evidences=log_evidences,
        pareto_k=k,
        swap_rates=1 - np.r_[refusals[1], rejections],
        acceptances=explorer.acceptances,
    )
    if respace:
        tuning = scene.target.tuning
        is_sheet = scene.target.least_squares is not None
        aim = tuning.swap_rejection_on_a_sheet if is_sheet else tuning.swap_rejection
        ladder = ladder.with_betas(respaced(betas, refusals, rejections, aim))
    return ladder, found, pool


def _evidence(log_w: Float[np.ndarray, "time rows chains"], betas: Vector) -> tuple[Vector, float]:
    """A round's pseudo-values and Pareto k. The rows are the fresh draws, and then the levels."""
    fresh = log_w[:, : -len(betas)]
    levels = log_w[:, -len(betas) :].swapaxes(0, 1)
    below = [fresh.reshape(-1, log_w.shape[2]), *levels[:-1]]
    rises = np.diff(np.r_[0, betas])
    leans = [_LEAN * fresh.shape[1], *np.ones(len(betas) - 1)]
    steps = [bennett(rise * below[i], rise * levels[i], leans[i]) for i, rise in enumerate(rises)]
    k = np.median([pareto_k(rise * below[i].ravel()) for i, rise in enumerate(rises)])
    return np.sum(steps, axis=0), float(k)


class _Thinned:
    """Evenly spaced items of a series of unknown length: `n`, and fewer than twice that."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.kept = list[np.ndarray]()
        self._stride = 1
        self._seen = 0

    def add(self, item: np.ndarray) -> None:
        self._seen += 1
        if self._seen % self._stride == 0:
            self.kept.append(item)
        if len(self.kept) == 2 * self.n:
            self.kept = self.kept[1::2]
            self._stride = 2 * self._stride
