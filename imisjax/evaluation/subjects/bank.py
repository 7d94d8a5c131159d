"""One store of solves that serves every point, where the shared parameters move no state.

The store is a few independent scramblings of Sobol's sequence, cut into blocks. A point is given
one block at random. So its estimate is unbiased for the whole store's, whose own error is measured
from the scramblings and added to the evidence's.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.stats import qmc

from imisjax.evaluation.blocks import Runner, run
from imisjax.evaluation.subjects.joint import Densities, Draws, Joint, Values
from imisjax.evaluation.subjects.proposals import Proposals
from imisjax.numerics.weights import log_sum

_SCRAMBLINGS, _FIRST, _MOST_NUMBERS = 4, 512, 2**25
"""The second is the draws in each, and the third bounds all that is stored: 256 MiB."""
_GOOD_ERROR, _MOST_ERROR = 0.008, 0.025
"""In the log likelihood, from the store's own finite size."""
_MOST_DRAWS = 2**13
_FEWEST_EFFECTIVE, _USUAL_SHARE = 3.0, 0.2
"""Of a block's draws: for each subject, and on average, at a point that the store can serve."""


@dataclass(frozen=True)
class Bank:
    u: Draws
    """By block."""
    log_proposal: Densities
    rescore: Runner[Any]
    error: float

    def log_weights(self, values: Values, block: np.ndarray) -> Densities:
        joint = self.rescore(values, block)[0]
        return np.where(np.isfinite(joint), joint, -np.inf) - self.log_proposal[block]

    def trial(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Whether it can serve each point, by a block kept for this; and a rough log likelihood."""
        log_weights = self.log_weights(values, np.zeros(len(values), int))
        top = log_weights.max(1)
        weights = np.exp(log_weights - top[:, None])
        effective = weights.sum(1) ** 2 / (weights**2).sum(1)
        serves = effective.min(1) >= _FEWEST_EFFECTIVE
        serves &= effective.mean(1) >= _USUAL_SHARE * weights.shape[1]
        return serves, (top + np.log(weights.mean(1))).sum(1)


def stock(
    joint: Joint, proposals: Proposals, typical: Values, n_draws: int, rng: np.random.Generator
) -> Bank | None:
    """With blocks of `n_draws`. None if it would not be exact enough at the `typical` points."""
    population = joint.population
    n, q = joint.shape
    assert population.solve is not None
    sequences = [qmc.Sobol(q, seed=own) for own in rng.spawn(_SCRAMBLINGS)]
    shift = rng.integers(2**30, size=(n, q))
    size = max(_FIRST, 2 * n_draws)
    parts = list[Any]()
    while joint.has_time():
        # Each subject gets its own digital shift, so that their errors do not add up in step.
        digits = (np.stack([own.random(size) for own in sequences]) * 2**30).astype(int)
        uniform = ((digits[:, :, None] ^ shift) + 0.5).reshape(1, -1, n, q) / 2**30
        u = proposals.place(uniform)
        states = run(population.solve, joint.place(typical[:1], u)[0][0])
        new = u[0], proposals.log_density(u)[0], states
        parts.append(
            jax.tree.map(lambda a: a.reshape(_SCRAMBLINGS, -1, n_draws, *a.shape[1:]), new)
        )
        stored = jax.tree.map(lambda *a: np.hstack(a).reshape(-1, *a[0].shape[2:]), *parts)
        bank = Bank(stored[0], stored[1], Runner(population.rescore(stored[0], stored[2])), 0.0)
        if not (served := typical[bank.trial(typical)[0]]).size or 2 * len(served) < len(typical):
            return None
        error = _error(bank, served[:6])
        size = len(bank.u) * n_draws // _SCRAMBLINGS
        n_numbers = sum(leaf.size for leaf in jax.tree.leaves(stored))
        if error < _GOOD_ERROR or 2 * n_numbers > _MOST_NUMBERS or size >= _MOST_DRAWS:
            return replace(bank, error=error) if error < _MOST_ERROR else None
    return None


def _error(bank: Bank, values: Values) -> float:
    variances = []
    for point in values:
        log_weights = bank.log_weights(np.tile(point, (len(bank.u), 1)), np.arange(len(bank.u)))
        each = log_sum(log_weights.reshape(_SCRAMBLINGS, -1, log_weights.shape[2]).swapaxes(0, 1))
        variances.append(each.var(0, ddof=1).sum() / _SCRAMBLINGS)
    return float(np.sqrt(np.mean(variances)))
