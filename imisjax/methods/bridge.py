"""Auto's way on when a mixture falls short: pilots that teach it, and then independent groups."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target, Vector
from imisjax.methods.base import Context
from imisjax.proposals import annealing
from imisjax.proposals.annealing import Crossing, Schedule
from imisjax.proposals.fitting import fit_to_sample
from imisjax.proposals.mixture import Mixture
from imisjax.results.weights import log_sum, normalise

_GROUPS, _GROUP_SIZE = 32, 128
"""In one wave. With 32 groups, two standard errors cover 94.6% of a normal's errors."""
_PILOT_SIZE, _PILOT_SIZE_FOR_EACH_DIMENSION = 2048, 24
_SIZE_IN_PYTHON = 4
"""How many times smaller the populations are where every call is a call into Python."""
_MOST_PILOTS = 12
_STILL_LEARNING = 0.1
"""A pilot whose log evidence is this far above the last one's has found more of the posterior."""
_DRIFT = 0.08
"""In standard deviations of log w: about what 4% of the mass, found late, would cause."""
_ERROR = 0.025
"""The standard error aimed at: a quarter of the 0.1 that we call right."""
_MOST_ERROR = 0.05
_STUCK = 0.8
"""Moves that leave log w this correlated with itself have not mixed."""


@dataclass(frozen=True)
class Bridge:
    mixture: Mixture
    schedule: Schedule | None = None
    """Set once the pilots are over."""
    pilots: tuple[float, ...] = ()
    """The log evidence of each."""
    sample: Particles | None = None
    """The groups' draws, one group after another; or until there are any, the last pilot's."""
    tried: Particles | None = None
    """Draws from the mixture, failures included."""
    log_evidences: Vector = field(default_factory=lambda: np.empty(0))
    drifts: Vector = field(default_factory=lambda: np.empty(0))
    pareto_k: float = np.inf
    n_calls: int = 0

    @property
    def n_groups(self) -> int:
        return len(self.log_evidences)

    @property
    def particles(self) -> Particles:
        assert self.sample is not None
        return replace(self.sample, log_cover=self.sample.log_cover + np.log(max(self.n_groups, 1)))

    @property
    def error(self) -> float:
        """Of the log evidence."""
        if self.n_groups < 2:
            return np.inf
        return float(np.sqrt(self.n_groups) * normalise(self.log_evidences).std(ddof=1))

    @property
    def ess(self) -> float:
        """How many independent draws would estimate the means as well as the groups do.

        The least of many noisy estimates is too low, so the worst coordinate is given the
        benefit of that doubt.
        """
        if self.sample is None or (n := self.n_groups) < 2:
            return 0.0
        x, weights = (
            self.sample.x.reshape(n, -1, self.sample.x.shape[1]),
            normalise(self.log_evidences),
        )
        x = x - weights @ x.mean(1)
        spread = weights @ (x * x).mean(1)
        errors = (weights**2 @ x.mean(1) ** 2 * n / (n - 1))[spread > 0] / spread[spread > 0]
        if not len(errors):
            return float(len(self.sample))
        luck = chdtri(n - 1, 0.5 / len(errors)) / (n - 1)
        most = x.shape[1] / (weights**2).sum()
        return float(min(1 / max(errors.mean(), errors.max() / luck), most))

    @property
    def drifted(self) -> bool:
        weights = normalise(self.log_evidences)
        mean = weights @ self.drifts
        return bool(abs(mean) > max(_DRIFT, 3 * np.sqrt(weights**2 @ (self.drifts - mean) ** 2)))

    def is_enough(self, wanted: int) -> bool:
        return self.ess >= wanted and self.error <= _ERROR

    def doubts(self) -> list[str]:
        advice = "Reparameterise, narrow the prior, fit fewer parameters, or pass Auto(effort=4)."
        if self.schedule is None or not self.n_groups:
            return [f"The bridge was still finding more of the posterior when it stopped. {advice}"]
        if self.schedule.memory > _STUCK or self.drifted:
            return [
                f"The bridge's moves did not mix, so part of the posterior may be missing. {advice}"
            ]
        if self.error > _MOST_ERROR:
            return [f"The bridge's independent groups disagree on the evidence. {advice}"]
        return []


def run_pilot(context: Context, bridge: Bridge) -> Bridge | None:
    """Cross once. Fix the schedule if that showed nothing new, or else refit the mixture."""
    target, rng = context.target, context.rng
    size = max(_PILOT_SIZE // _thrift(target), _PILOT_SIZE_FOR_EACH_DIMENSION * target.dimension)
    if (found := annealing.pilot(target, bridge.mixture, size, rng)) is None:
        return None
    schedule, crossing = found
    sample, evidence = _as_particles(target, crossing), float(crossing.log_evidence[0])
    noise = 2 / np.sqrt(size)
    settled = (
        len(bridge.pilots) > 0
        and evidence < bridge.pilots[-1] + max(_STILL_LEARNING, noise * len(schedule.powers) ** 0.5)
        and abs(crossing.drift[0]) < max(_DRIFT, 1.5 * noise)
    )
    pilots = (*bridge.pilots, evidence)
    after = Bridge(
        bridge.mixture, None, pilots, sample, _tried(target, crossing), pareto_k=crossing.pareto_k
    )
    if settled or len(pilots) >= _MOST_PILOTS:
        return replace(after, schedule=schedule)
    return replace(
        after, mixture=fit_to_sample(bridge.mixture, sample.x, sample.log_posterior, rng)
    )


def run_wave(context: Context, bridge: Bridge) -> Bridge | None:
    """More groups. If they show that the pilots missed something, go back to those."""
    target, schedule = context.target, bridge.schedule
    assert schedule is not None and bridge.sample is not None
    crossing = annealing.cross(
        target, schedule, _GROUPS, _GROUP_SIZE // _thrift(target), context.rng
    )
    if crossing is None:
        return None
    fresh, is_first = _as_particles(target, crossing), not bridge.n_groups
    bridge = replace(
        bridge,
        sample=fresh if is_first else bridge.sample + fresh,
        tried=_tried(target, crossing),
        log_evidences=np.r_[bridge.log_evidences, crossing.log_evidence],
        drifts=np.r_[bridge.drifts, crossing.drift],
        pareto_k=crossing.pareto_k if is_first else max(bridge.pareto_k, crossing.pareto_k),
    )
    if not bridge.drifted or len(bridge.pilots) >= _MOST_PILOTS:
        return bridge
    fresh = fresh[np.isfinite(fresh.log_posterior)]
    mixture = fit_to_sample(bridge.mixture, fresh.x, fresh.log_posterior, context.rng)
    evidence = float(log_sum(bridge.log_evidences[:, None])[0] - np.log(bridge.n_groups))
    return Bridge(mixture, None, (*bridge.pilots, evidence), bridge.particles, bridge.tried)


def _thrift(target: Target) -> int:
    return _SIZE_IN_PYTHON if target.model.python_likelihood or target.noisy else 1


def _as_particles(target: Target, crossing: Crossing) -> Particles:
    """Each group's draws share its estimate of the evidence equally."""
    _, n_kept, d = crossing.x.shape
    x, log_posterior = crossing.x.reshape(-1, d), crossing.log_posterior.ravel()
    log_weights = (crossing.log_evidence - np.log(n_kept)).repeat(n_kept)
    with np.errstate(invalid="ignore"):
        cover = np.where(np.isfinite(log_weights), log_posterior - log_weights, np.inf)
    return Particles.of(target, x, log_posterior, np.zeros(len(x), np.int8), cover)


def _tried(target: Target, crossing: Crossing) -> Particles:
    first = crossing.first
    return Particles.of(target, first.x, first.log_posterior, first.status, first.log_q)
