"""A few points and their values, by which a checkpoint knows its model again."""

from dataclasses import replace

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.running.schema import Probe, Snapshot

_ROUNDING = 1e-9


def probe(target: Target, draws: Particles, will_be_stored: bool) -> tuple[Probe, Target]:
    """The best few prior draws, and `target` as they show it to be: noisy, or not smooth."""
    best = draws[np.argsort(-draws.log_posterior, kind="stable")[:4]]
    if not target.model.python_likelihood or target.noisy:
        target = target.with_checked_derivatives(best.x)
        x = best.x if will_be_stored else best.x[:0]
        return Probe(x, *_values_at(target, x), 0.0), target
    again = target.assess(best.x)
    known = np.isfinite(again.log_posterior) & np.isfinite(best.log_posterior)
    noise = abs(again.log_posterior[known] - best.log_posterior[known]).max(initial=0)
    noise = float(noise) if noise > 1e-6 else 0.0
    return Probe(best.x, again.log_prior, again.log_likelihood, noise), replace(
        target, noisy=noise > 0
    )


def mismatch(target: Target, snapshot: Snapshot) -> str | None:
    then = snapshot.probe
    log_prior, log_likelihood = _values_at(target, then.x)
    if not np.allclose(log_prior, then.log_prior, _ROUNDING, _ROUNDING):
        return "is from a model with another prior"
    # Format 1 was written beside another solver, whose values agree only to its tolerance.
    allowed = 300 * target.model.settings().get("rtol", 0) * snapshot.plain + _ROUNDING
    if not np.allclose(
        log_likelihood, then.log_likelihood, allowed, 10 * allowed + 20 * then.noise
    ):
        return "is from another model or other data: the likelihood differs"
    return None


def _values_at(target: Target, x: Points) -> tuple[np.ndarray, np.ndarray]:
    values, log_prior, _ = target.constrain(x)
    return log_prior, target.likelihood(values, np.zeros((len(x), 2)))[0]
