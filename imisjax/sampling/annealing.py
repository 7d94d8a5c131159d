"""An annealed bridge from a mixture q to the posterior p: sequential Monte Carlo along q w^power.

A pilot chooses the powers and the moves as it goes. Independent groups then follow that fixed
schedule, so each group's estimate of the evidence is unbiased, and their spread is its error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import log_sum, pareto_k, resample
from imisjax.sampling.fitting import temper
from imisjax.sampling.moves import Kind, Mover, Population
from imisjax.sampling.students import Students

_KEPT_BY_A_LEVEL = 0.6
"""The share of the effective sample that one rise in power may leave."""
_LONGEST_RISE = 0.3
"""The effective sample cannot see a small region of great weight, which would take over a group."""
_FORGOTTEN = 0.5
"""A level's moves go on until log w is correlated with its value before them by less than this."""
_FORGOTTEN_AT_THE_END = 0.25
"""The same at the posterior, where it must hold for every coordinate too."""
_MOST_MOVES, _MOST_MOVES_AT_THE_END, _MOST_LEVELS = 12, 36, 200
_USELESS = 0.01
"""Jumps that are accepted less often are left out of that level."""
_N_KEPT = 6
"""States kept of each particle at the posterior."""
_ARCHIVE = 512


@dataclass(frozen=True)
class Schedule:
    mixture: Mixture
    moves: Float[np.ndarray, "moves 3"]
    """Each move's power, kind and size, in order."""
    archive: Points
    memory: float
    """How far log w at the end of the last level is still correlated with that at its start."""

    @property
    def mixes_quickly(self) -> bool:
        return bool((self.moves[:, 0] == 1).sum() <= _MOST_MOVES)

    @property
    def powers(self) -> Vector:
        return np.unique(self.moves[:, 0])


class Crossing(NamedTuple):
    """Arrays with a row for each group."""

    x: Float[np.ndarray, "groups kept dimension"]
    log_posterior: Float[np.ndarray, "groups kept"]
    log_evidence: Vector
    drift: Vector
    """How far the moves at the posterior shifted the mean of log w, in its standard deviations.
    They shift nothing unless the particles arrived there with part of it missing."""
    pareto_k: float
    """The largest, over the levels' weights."""
    first: Population
    """The draws from the mixture."""


def pilot(
    target: Target, mixture: Mixture, n: int, rng: np.random.Generator
) -> tuple[Schedule, Crossing] | None:
    """One group, which adapts. None if a limit cut it short, or it never found its way."""
    q = Students(mixture)
    mover, plan = Mover(target, q, q.sample(_ARCHIVE, rng), rng), list[tuple[float, int, float]]()
    walk = _Walk(mover, 1, n)
    sizes = mover.first_sizes()
    for _ in range(_MOST_LEVELS):
        log_w = walk.now.log_w
        if not (n_alive := np.isfinite(log_w).sum()):
            break
        share = temper((1 - walk.power) * log_w, _KEPT_BY_A_LEVEL * n_alive)[1]
        walk.rise(
            min(
                1.0 if share == 1 else walk.power + share * (1 - walk.power),
                walk.power + _LONGEST_RISE,
            )
        )
        mover.archive, before = walk.now.x[rng.integers(n, size=_ARCHIVE)], walk.now
        is_last, kinds, path = walk.power == 1, mover.kinds, list[Population]()
        while len(path) < (_MOST_MOVES_AT_THE_END if is_last else _MOST_MOVES):
            kind = kinds.pop(0)
            accepted = walk.move(kind, sizes[kind])
            if target.budget.exhausted:
                return None
            if kind == Kind.JUMP and accepted < _USELESS and kinds:
                continue
            plan.append((walk.power, kind, sizes[kind]))
            path.append(walk.now._replace(owned=np.empty(0), pull=np.empty(0)))
            sizes[kind] = mover.retuned(kind, sizes[kind], accepted)
            kinds.append(kind)
            memory = _correlation(before.log_w, walk.now.log_w)
            if not is_last and memory < _FORGOTTEN:
                break
            ready = is_last and len(path) >= _N_KEPT and memory < _FORGOTTEN_AT_THE_END
            if ready and _correlation(before.x, walk.now.x) < _FORGOTTEN_AT_THE_END:
                break
        if is_last:
            archive = walk.now.x[rng.integers(n, size=_ARCHIVE)]
            return Schedule(mixture, np.array(plan), archive, memory), walk.crossing(before, path)
    return None


def cross(
    target: Target, schedule: Schedule, n_groups: int, size: int, rng: np.random.Generator
) -> Crossing | None:
    """Independent groups of `size` particles. None if a limit cut them short."""
    walk = _Walk(Mover(target, Students(schedule.mixture), schedule.archive, rng), n_groups, size)
    for power in schedule.powers:
        walk.rise(power)
        before, path = walk.now, []
        for _, kind, step in schedule.moves[schedule.moves[:, 0] == power]:
            walk.move(Kind(int(kind)), step)
            if target.budget.exhausted:
                return None
            path.append(walk.now._replace(owned=np.empty(0), pull=np.empty(0)))
    return walk.crossing(before, path)


class _Walk:
    def __init__(self, mover: Mover, n_groups: int, size: int) -> None:
        self.mover, self.shape = mover, (n_groups, size)
        self.now = self.first = mover.evaluate(mover.q.sample(n_groups * size, mover.rng))
        self.power, self.log_evidence, self.pareto_k = 0.0, np.zeros(n_groups), -np.inf

    def rise(self, power: float) -> None:
        """Reweigh, and resample within each group."""
        n_groups, size = self.shape
        log_weights = (power - self.power) * self.now.log_w.reshape(self.shape)
        self.power, self.pareto_k = power, max(self.pareto_k, pareto_k(log_weights.ravel()))
        self.log_evidence += log_sum(log_weights.T) - np.log(size)
        log_weights[self.log_evidence == -np.inf] = (
            0  # Such a group counts for nothing from now on.
        )
        rows = [g * size + resample(log_weights[g], size, self.mover.rng) for g in range(n_groups)]
        self.now = self.now.at(np.concatenate(rows))

    def move(self, kind: Kind, size: float) -> float:
        self.now, accepted = self.mover.move(self.now, kind, self.power, size)
        return accepted

    def crossing(self, before: Population, path: list[Population]) -> Crossing:
        kept = _evenly(path)
        x = np.hstack([p.x.reshape(*self.shape, -1) for p in kept])
        log_posterior = np.hstack([p.log_posterior.reshape(self.shape) for p in kept])
        alive = np.isfinite(before.log_w)
        shift = np.subtract(self.now.log_w, before.log_w, out=np.zeros(len(alive)), where=alive)
        drift = shift.reshape(self.shape).mean(1) / max(before.log_w[alive].std(), 0.5)
        return Crossing(x, log_posterior, self.log_evidence, drift, self.pareto_k, self.first)


def _evenly(path: list[Population]) -> list[Population]:
    return [path[-(-i * len(path) // _N_KEPT) - 1] for i in range(1, _N_KEPT + 1)]


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """The largest, over the columns that vary."""
    a, b = (np.nan_to_num(v - v.mean(0)) for v in (before, after))
    spread = np.sqrt((a * a).sum(0) * (b * b).sum(0))
    return float(np.max((a * b).sum(0) / np.where(spread > 1e-12 * len(a), spread, np.inf)))
