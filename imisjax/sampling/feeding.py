"""Fresh draws of the reference q, and the lowest level's choice among them.

Each chain is offered several draws in a sweep, and takes one by multiple-try Metropolis (Liu, Liang
and Wong, 2000). So the ladder needs no level that importance sampling can reach alone, and where q
is nearly the posterior it has only one.
"""

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels import Chains, Scene

_BANK, _MOST_TRIES = 16, 256
"""Draws for each chain: about the fewest that are evaluated at once, and the most in a sweep."""


class Feed:
    def __init__(self, scene: Scene, n_chains: int, powers: Vector) -> None:
        self.scene, self.n, self.n_tries = scene, n_chains, 1
        self.powers = np.r_[powers[0] / 1e6, powers]
        self.refusals = np.zeros(len(self.powers))
        """Summed over sweeps: the chance that a level would take none, from a power of zero up."""
        self.tried: Particles | None = None
        self._bank: Chains | None = None
        self._work_of_each = np.inf

    def afford(self, work: float) -> None:
        """Spend about this much in each sweep from now on."""
        self.n_tries = int(np.clip(work / self._work_of_each / self.n, 1, _MOST_TRIES))

    def next(self) -> Chains:
        """A sweep's draws, try by try and then chain by chain."""
        scene, size = self.scene, self.n_tries * self.n
        if self._bank is None or len(self._bank.x) < size:
            work, n = scene.work, size * max(_BANK // self.n_tries, 1)
            drawn = Particles.evaluate(scene.target, scene.reference.draw(n, scene.rng), scene.rng)
            scene.charge(np.isfinite(drawn.log_prior).sum())
            scene.work += n * scene.reference.network_cost
            self._bank, self.tried = scene.place(drawn.x, drawn.log_posterior), self.tried or drawn
            self._work_of_each = (scene.work - work) / n
        fresh, self._bank = self._bank.at(slice(size)), self._bank.at(slice(size, None))
        return fresh

    def offer(self, fresh: Chains, chains: Chains) -> None:
        """To the lowest level. What the others would do is only noted, to space the levels by."""
        n, rng, powers = self.n, self.scene.rng, self.powers[:, None]
        own = powers * np.r_[chains.log_w[:n], chains.log_w].reshape(-1, n)
        offered = powers[:, None] * fresh.log_w.reshape(-1, n)
        top = np.maximum(own, offered.max(1))
        own, offered = np.exp(own - top), np.exp(offered - top[:, None])
        totals = offered.cumsum(1)
        picks = (totals[:, :-1] < totals[:, -1:] * rng.random(n)).sum(1)
        rest = totals[:, -1] - np.take_along_axis(offered, picks[:, None], 1)[:, 0]
        chance = totals[:, -1] / np.maximum(rest + own, totals[:, -1])
        chains.at(slice(n)).take(fresh.at(n * picks[1] + np.arange(n)), rng.random(n) < chance[1])
        self.refusals += 1 - chance.mean(1)
