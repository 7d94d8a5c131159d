"""Fresh draws of the reference q, and the lowest level's choice among them.

Each chain is offered several draws in a sweep, and takes one by multiple-try Metropolis (Liu, Liang
and Wong, 2000). So the ladder needs no level that importance sampling can reach alone, and where q
is nearly the posterior it has only one.
"""

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels import Chains, Scene

_BANK = 16
"""Draws for each chain: about the fewest that are evaluated at once."""
_MOST_TRIES = 256
"""In a sweep."""


class MultipleTry:
    def __init__(self, scene: Scene, n_chains: int, betas: Vector) -> None:
        self.scene = scene
        self.n = n_chains
        self.n_tries = 1
        self.betas = np.r_[betas[0] / 1e6, betas]
        self.refusals = np.zeros(len(self.betas))
        """Summed over sweeps: the chance that a level would take none, from a beta of zero up."""
        self.tried: Particles | None = None
        self._bank: Chains | None = None
        self._work_of_each = np.inf

    def afford(self, work: float) -> None:
        """Spend about this much in each sweep from now on."""
        self.n_tries = int(
            np.clip(
                work / self._work_of_each / self.n,
                1,
                _MOST_TRIES if self.scene.target.tuning.multiple_try else 1,
            )
        )

    def next(self) -> Chains:
        """A sweep's draws, try by try and then chain by chain."""
        scene = self.scene
        size = self.n_tries * self.n
        if self._bank is None or len(self._bank.x) < size:
            work = scene.work
            n = size * max(_BANK // self.n_tries, 1)
            drawn = scene.assess(*scene.reference.draw(n, scene.rng))
            scene.charge(np.isfinite(drawn.assessed.log_prior).sum())
            scene.work += n * scene.reference.flow_cost
            self._bank = scene.chains_at(drawn)
            self.tried = self.tried or Particles(drawn.x, *drawn.assessed, np.full(n, -np.inf))
            self._work_of_each = (scene.work - work) / n
        fresh = self._bank.at(slice(size))
        self._bank = self._bank.at(slice(size, None))
        return fresh

    def offer(self, fresh: Chains, chains: Chains) -> None:
        """To the lowest level. What the others would do is only noted, to space the levels by."""
        n = self.n
        rng = self.scene.rng
        betas = self.betas[:, None]
        own = betas * np.r_[chains.log_w[:n], chains.log_w].reshape(-1, n)
        offered = betas[:, None] * fresh.log_w.reshape(-1, n)
        top = np.maximum(own, offered.max(1))
        own = np.exp(own - top)
        offered = np.exp(offered - top[:, None])
        totals = offered.cumsum(1)
        picks = (totals[:, :-1] < totals[:, -1:] * rng.random(n)).sum(1)
        rest = totals[:, -1] - np.take_along_axis(offered, picks[:, None], 1)[:, 0]
        chance = totals[:, -1] / np.maximum(rest + own, totals[:, -1])
        chains.at(slice(n)).take(fresh.at(n * picks[1] + np.arange(n)), rng.random(n) < chance[1])
        self.refusals += 1 - chance.mean(1)
