"""How many particles a filter needs."""

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import run
from imisjax.models.capabilities import ParticleFilter

_TRIAL, _FEWEST = 128, 32
_VARIANCE = 0.9
"""Of the log likelihood. About 1 gives the most effective draws for the work (Tran and others)."""
_MOST, _MOST_STEPS = 2**15, 2**24
"""Particles, and particles times steps."""
HOPELESS = 6.0
"""A variance at which one draw in hundreds carries all the weight."""
_POINTS, _REPEATS = 24, 4


def variance_at(of: ParticleFilter, n: int, values: Float[np.ndarray, "n values"]) -> float:
    """Of the log likelihood, with a term for the estimates that are zero."""
    values = np.resize(values, (_POINTS, values.shape[1])).repeat(_REPEATS, 0)
    seeds = np.random.default_rng(n).integers(2**32, size=(len(values), 2), dtype=np.uint32)
    logs = run(of.likelihood(n), values, seeds).reshape(_POINTS, _REPEATS)
    is_alive, each = np.isfinite(logs), []
    for own, alive in zip(logs, is_alive, strict=True):
        each.append(own[alive].var(ddof=1) if alive.sum() > 1 else 2 * HOPELESS)
    return float(np.quantile(each, 0.65) - np.log(max(is_alive.mean(), 1e-3)))


def particles_for(of: ParticleFilter, typical: Float[np.ndarray, "n values"]) -> tuple[int, float]:
    """How many, and the variance with them. If no number would serve, a modest one."""
    if of.n_particles is not None:
        return of.n_particles, variance_at(of, of.n_particles, typical)
    most, n = max(min(_MOST, _MOST_STEPS // of.n_steps), _TRIAL), _TRIAL
    while (variance := variance_at(of, n, typical)) > 3 * _VARIANCE and 4 * n <= most:
        if variance * n / most > 2 * HOPELESS and n > _TRIAL:
            break
        n *= 4
    wanted = np.clip(n * variance / _VARIANCE, _FEWEST, most)
    if variance * n / most > HOPELESS or (variance > HOPELESS and 4 * n > most):
        return _TRIAL, variance
    # Only a few sizes, since each is compiled.
    sizes = np.outer(2 ** np.arange(5, 16), [2, 3]).ravel() // 2
    chosen = int(sizes[abs(np.log(sizes / wanted)).argmin()])
    return chosen, variance * n / chosen
