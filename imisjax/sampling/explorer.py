"""Applies each kernel for its share of the work, and notes how far it moves the chains."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.sampling.kernels import Chains, Kernel, Scene, kernels_for
from imisjax.sampling.ladder import Ladder

_MOVES_IN_A_SWEEP = 2
_FIRST_SIZE = 0.1
_FIRST_SHARE = 0.3
_LEAST_SHARE = 0.05
"""Of the work, for a kernel that seems useless, since it may be what frees a stuck chain."""


@dataclass
class _Account:
    """Of one kernel, in one round."""

    kernel: Kernel
    size: Vector
    share: float
    wait: float
    work: float = 0.0
    calls: int = 0
    accepted: float = 0.0
    distance: float = 0.0
    """That it has moved the slow coordinates."""
    reweighting: float = 0.0
    """How far it has moved log w, which is what lets points pass between levels."""

    @property
    def turn(self) -> float:
        return self.wait + self.work / self.share


class Explorer:
    def __init__(self, scene: Scene, ladder: Ladder, slowness: Vector) -> None:
        self._scene = scene
        self._n_chains = ladder.x.shape[1]
        self._beta = ladder.betas.repeat(self._n_chains)
        self._rises = np.diff(np.r_[0, ladder.betas]).repeat(self._n_chains)
        self._metric = slowness / np.maximum(scene.pool.var(0), 1e-300)
        first = np.full(len(ladder.betas), _FIRST_SIZE)
        self._accounts = {
            name: _Account(
                kernel,
                ladder.sizes.get(name, first).copy(),
                ladder.shares.get(name, _FIRST_SHARE),
                ladder.waits.get(name, 0.0),
            )
            for name, kernel in kernels_for(scene.target, scene.reference.flow is not None).items()
        }

    @property
    def acceptances(self) -> dict[str, float]:
        return {name: own.accepted / own.calls for name, own in self._accounts.items() if own.calls}

    @property
    def work_at_each_level(self) -> float:
        shared = (own for own in self._accounts.values() if not own.kernel.only_at_the_posterior)
        return sum(own.work for own in shared) * self._n_chains / len(self._beta)

    def sweep(self, chains: Chains, is_tuning: bool) -> None:
        n_moves = 0
        while n_moves < _MOVES_IN_A_SWEEP and not self._scene.target.budget.exhausted:
            account = min(self._accounts.values(), key=lambda own: own.turn)
            self._move(account, chains, is_tuning)
            n_moves += not account.kernel.only_at_the_posterior

    def _move(self, account: _Account, chains: Chains, is_tuning: bool) -> None:
        scene = self._scene
        kernel = account.kernel
        n = self._n_chains
        rows = slice(-n if kernel.only_at_the_posterior else 0, None)
        work = scene.work
        start = chains.x[-n:].copy()
        log_w = chains.log_w
        accepted = kernel(scene, chains.at(rows), self._beta[rows], account.size.repeat(n)[rows])

        account.work += scene.work - work
        account.calls += 1
        account.accepted += float(accepted.mean())
        # Swaps soon replace a point of low weight. Only a kernel can free one of high weight.
        stuck = np.argsort(log_w[-n:])[-n // 8 :]
        squared = (chains.x[-n:] - start)[stuck] ** 2 @ self._metric
        account.distance += squared.sum() * np.sqrt(len(accepted) / n)
        account.reweighting += np.tanh((self._rises * (chains.log_w - log_w)) ** 2).sum()
        if is_tuning:
            miss = accepted.reshape(-1, n).mean(1) - kernel.acceptance
            size = account.size * np.exp(3 * miss / account.calls**0.5)
            account.size = np.minimum(size, kernel.largest)

    def tuned(self, ladder: Ladder, unreached: float) -> Ladder:
        """Half of the work goes by a kernel's distance for its cost, and half by its reweighting.

        `unreached` is the share of the posterior's level that fresh draws do not replace.
        """
        accounts = self._accounts
        shares = {name: own.share for name, own in accounts.items()}
        used = {name: own for name, own in accounts.items() if own.calls}
        worth = np.array([np.r_[own.distance, own.reweighting] / own.work for own in used.values()])
        room = sum(own.share for own in used.values()) / sum(shares.values())
        earned = np.maximum(room * (worth / (worth.sum(0) + 1e-300)).mean(1), _LEAST_SHARE)
        shares |= dict(zip(used, earned.tolist(), strict=True))
        for name, own in accounts.items():
            least = own.kernel.claim * unreached**2
            others = sum(shares.values()) - shares[name]
            shares[name] = max(shares[name], others * least / (1 - least))
        now = min(own.turn for own in accounts.values())
        waits = {name: own.turn - now for name, own in accounts.items()}
        sizes = {name: own.size for name, own in accounts.items()}
        return replace(ladder, sizes=sizes, shares=shares, waits=waits)
