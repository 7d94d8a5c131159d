"""How a checkpoint knows its model again: by the values that it has stored."""

from dataclasses import dataclass, replace

import numpy as np

from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.tracing.traced import array_shape

_ROUNDING = 1e-9
_SOLVER_ERROR = 300
"""Times `rtol`: two engines, or two programs of one, take different steps."""
POINTS = 4
_MOST_DRAWS = 4096
"""Of one kind, that are evaluated again."""
_MOST_PYTHON_DRAWS = 32
_MOST_WORK = 2e9
"""The operations that they may take."""
_ERRATIC = 0.005
"""The share of solves that may differ more, as they do at the edge of blowing up."""
_DIFFERS = "is from another model or other data: the likelihood differs"


@dataclass(frozen=True)
class Probe:
    """A few points and their values, with fixed random numbers if the likelihood draws any."""

    x: Points
    log_prior: Vector
    log_likelihood: Vector
    noise: float
    """How far a repeated call of a black box differed."""

    def joined(self, target: Target, x: Points) -> "Probe":
        log_prior, log_likelihood = _values_at(target, x)
        return replace(
            self,
            x=np.concatenate([self.x, x]),
            log_prior=np.concatenate([self.log_prior, log_prior]),
            log_likelihood=np.concatenate([self.log_likelihood, log_likelihood]),
        )


def best_of(draws: Particles) -> Particles:
    return draws[np.argsort(-draws.log_posterior, kind="stable")[:POINTS]]


def first(target: Target, draws: Particles, *, will_be_stored: bool) -> Probe:
    """At the best few draws."""
    draws = best_of(draws)
    if target.model.python_likelihood and not target.noisy:
        return _of_a_black_box(target, draws)
    if will_be_stored:
        return Probe(draws.x, *_values_at(target, draws.x), 0.0)
    return Probe(draws.x, draws.log_prior, draws.log_likelihood, 0.0)


def _of_a_black_box(target: Target, draws: Particles) -> Probe:
    """Calling it again shows whether it draws random numbers of its own."""
    again = target.assess(draws.x)
    known = np.isfinite(again.log_posterior) & np.isfinite(draws.log_posterior)
    noise = abs(again.log_likelihood[known] - draws.log_likelihood[known]).max(initial=0)
    return Probe(draws.x, again.log_prior, again.log_likelihood, float(noise) * (noise > 1e-6))


def mismatch(target: Target, probe: Probe) -> str | None:
    log_prior, log_likelihood = _values_at(target, probe.x)
    if not np.allclose(log_prior, probe.log_prior, _ROUNDING, _ROUNDING):
        return "is from a model with another prior"
    agrees = _agree(target, log_likelihood, probe.log_likelihood, probe.noise)
    return None if agrees.all() else _DIFFERS


def mismatch_of_draws(target: Target, draws: Particles, noise: float) -> str | None:
    """Two models may differ only in a small part of the prior, such as the posterior."""
    model = target.model
    draws = draws[draws.status < Status.OUT_OF_STEPS]
    if model.random_likelihood or not len(draws):
        return None
    most = int(np.clip(_MOST_WORK / model.cost, _MOST_PYTHON_DRAWS, _MOST_DRAWS))
    most = _MOST_PYTHON_DRAWS if model.python_likelihood else most
    draws = draws[np.unique(np.linspace(0, len(draws) - 1, most).astype(int))]
    values = target.constrain(draws.x).values
    log_likelihood, status = target.likelihood(values, np.zeros((len(draws), 2)))

    # A black box may fail now and then by chance, but as often now as it did.
    failed = draws.status != Status.OK
    fails = status != Status.OK
    mended = (failed & ~fails).sum()
    broken = (fails & ~failed).sum()
    erratic = _ERRATIC * len(draws) * ("rtol" in model.settings())
    by_chance = 3 * np.sqrt(mended + broken) if model.python_likelihood else erratic
    differs = ~(failed | fails | _agree(target, log_likelihood, draws.log_likelihood, noise))
    return _DIFFERS if differs.sum() > erratic or abs(mended - broken) > by_chance else None


def _agree(target: Target, now: Vector, then: Vector, noise: float) -> np.ndarray:
    rounding = max(_ROUNDING, 100 * float(np.finfo(array_shape().dtype).eps))
    allowed = rounding + _SOLVER_ERROR * target.model.settings().get("rtol", 0)
    return np.isclose(now, then, allowed, 10 * allowed + 20 * noise)


def _values_at(target: Target, x: Points) -> tuple[Vector, Vector]:
    values, log_prior, _ = target.constrain(x)
    return log_prior, target.likelihood.fingerprint(values)
