"""How many particles a filter needs. Each number is compiled, so all are powers of two."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import run
from imisjax.evaluation.budget import Budget
from imisjax.models.base import AbstractModel
from imisjax.models.capabilities import Filtered, ParticleFilter

Values = Float[np.ndarray, "n values"]

_FEWEST = 64
"""Particles."""
_MOST = 2**15
_MOST_STEPS = 2**24
"""Particles times steps."""
_VARIANCE = 0.9
"""Of the log likelihood. About 1 gives the most effective draws for the work (Tran and others)."""
HOPELESS = 6.0
"""A variance at which one draw in hundreds carries all the weight."""
_POINTS = 24
_REPEATS = 4
_PRIOR_DRAWS = 128
_SURVIVING = 3


def for_a_search(model: AbstractModel) -> AbstractModel:
    """The cheapest form of any model that can guide one: for a filter, one that ever survives."""
    if (of := model.particle_filter) is None:
        return model.coarsened()
    values = model.prior.some_values(_PRIOR_DRAWS)
    n = _FEWEST
    while 8 * n <= _most(of) and np.isfinite(_estimates(of, n, values)).sum() < _SURVIVING:
        n *= 8
    return of.resized(n)


def particles_for(of: ParticleFilter, typical: Values, budget: Budget) -> tuple[int, float]:
    """How many, and the variance with them. If no number would serve, few."""
    if of.n_particles is not None:
        return of.n_particles, _variance(of, of.n_particles, typical)
    n = _FEWEST
    most = _most(of)
    while (variance := _variance(of, n, typical)) > 3 * _VARIANCE and 4 * n <= most:
        if not budget.has_time():
            return n, variance
        if variance * n / most > 2 * HOPELESS and n > _FEWEST:
            break
        n *= 4
    if variance * n / most > HOPELESS or (variance > HOPELESS and 4 * n > most):
        return min(n, 4 * _FEWEST), variance
    chosen = 2 ** round(np.log2(np.clip(n * variance / _VARIANCE, _FEWEST, most)))
    return chosen, variance * n / chosen


def row_by_row(model: AbstractModel, n: int, values: Values) -> Filtered:
    """For a few points."""
    assert model.particle_filter is not None
    return run(replace(model.particle_filter.by_row(n), use="light"), values, _seeds(0, values))


def _most(of: ParticleFilter) -> int:
    return max(min(_MOST, _MOST_STEPS // of.n_steps), _FEWEST) if of.n_particles is None else 0


def _seeds(stream: int, values: Values) -> np.ndarray:
    return np.random.default_rng(stream).integers(2**32, size=(len(values), 2), dtype=np.uint32)


def _estimates(of: ParticleFilter, n: int, values: Values) -> np.ndarray:
    return run(of.resized(n).likelihood(), values, _seeds(n, values))


def _variance(of: ParticleFilter, n: int, values: Values) -> float:
    """Of the log likelihood, with a term for the estimates that are zero."""
    values = np.resize(values, (_POINTS, values.shape[1])).repeat(_REPEATS, 0)
    logs = _estimates(of, n, values).reshape(_POINTS, _REPEATS)
    is_alive = np.isfinite(logs)
    each = [
        own[alive].var(ddof=1) if alive.sum() > 1 else 2 * HOPELESS
        for own, alive in zip(logs, is_alive, strict=True)
    ]
    # This quantile is the mean of such estimates of one variance, and a few wild ones spare it.
    return float(np.quantile(each, 0.62) - np.log(max(is_alive.mean(), 1e-3)))
