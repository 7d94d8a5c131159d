"""Auto's way on when a mixture falls short: pilots that teach it, and then independent groups."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri

from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.methods.base import Context
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import log_sum, normalise, resample
from imisjax.sampling import annealing, tempering
from imisjax.sampling.annealing import Crossing, Schedule
from imisjax.sampling.boxes import Boxed, in_the_box, on_a_sheet
from imisjax.sampling.fitting import fit_for_a_bridge, fit_to_sample
from imisjax.sampling.students import Students

_GROUPS, _GROUP_SIZE = 32, 128
"""In one wave. With 32 groups, two standard errors cover 94.6% of a normal's errors."""
_PILOT_SIZE, _PILOT_SIZE_FOR_EACH_DIMENSION = 2048, 24
_SIZE_IN_PYTHON = 4
"""How many times smaller the populations are where every call is a call into Python."""
_MOST_PILOTS = 12
_STILL_LEARNING = 0.1
"""A pilot whose log evidence is this far above the last one's has found more of the posterior."""
_CREPT, _ESS_AFTER_CREEPING = 2.0, 10_000
"""Nats that later pilots added to the first. After that, an ESS of 2,700 measured 0.15 too low."""
_DRIFT = 0.07
"""In standard deviations of log w. With a tenth of the mass missing it measured 0.14."""
_STRAYED, _POOR = 0.7, 0.15
"""Refit after a wave that cuts the ESS to this share, or at this ESS for each particle."""
_MOST_BOXED = 30
"""In more dimensions the mass that spills over the walls, and the loss of gradients, cost more."""
_SWEEPS = 8
"""At each level of tempering. With two, the thin arms of a bent sheet came out light."""
_OF_WEIGHT = 3.0
"""Nats by which tempering's evidence may fall short of the mixture's, for its draws to be kept."""
_REMEMBERED = 8000
_SCORED, _RANKS = 4000, 64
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
    """The log evidence by the mixture alone, and then by each pilot."""
    sample: Particles | None = None
    """The groups' draws, one group after another; or until there are any, the last pilot's."""
    tried: Particles | None = None
    """Draws from the mixture, failures included."""
    lessons: Particles | None = None
    """Earlier draws, from tempering and the pilots, which a refit must not forget."""
    log_evidences: Vector = field(default_factory=lambda: np.empty(0))
    drifts: Vector = field(default_factory=lambda: np.empty(0))
    pareto_k: float = np.inf
    n_calls: int = 0
    boxed: np.ndarray | None = None
    """Any coordinates in which `mixture` and `schedule` are `Boxed`. The draws never are."""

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

    @cached_property
    def ess(self) -> float:
        """How many independent draws would estimate the mean ranks as well as the groups do.

        The least of many noisy estimates is too low, so the worst coordinate is given the
        benefit of that doubt.
        """
        if self.sample is None or (n := self.n_groups) < 2:
            return 0.0
        x, weights = self.sample.x, normalise(self.log_evidences)
        # By ranks, as for the bulk ESS of Vehtari et al. (2021), so that it speaks for quantiles.
        grid = np.sort(x[:: max(1, len(x) // _RANKS)], axis=0)
        x = np.stack([np.searchsorted(*pair) for pair in zip(grid.T, x.T, strict=True)], -1)
        x = x.reshape(n, -1, x.shape[1])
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

    def needed_ess(self, wanted: int) -> int:
        """Where pilots found the posterior only by creeping along it, they may not have come to
        its end. What is left shows only as rare strays, which a small sample will not have."""
        crept = max(self.pilots[1:], default=0) - sum(self.pilots[1:2]) > _CREPT
        return max(wanted, _ESS_AFTER_CREEPING * crept)

    def is_enough(self, wanted: int) -> bool:
        """Where moves are slow, rare strays decide the spread, and one wave may have had none."""
        quick = self.schedule is not None and self.schedule.mixes_quickly
        exact = self.ess >= self.needed_ess(wanted) and self.error <= _ERROR
        return exact and (quick or self.n_groups > _GROUPS)

    def doubts(self) -> list[str]:
        advice = "Reparameterise, narrow the prior, fit fewer parameters, or pass Auto(effort=4)."
        if self.schedule is None or not self.n_groups or self.ess < self.needed_ess(0):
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
    if len(bridge.pilots) == 1 and tempering.is_affordable(context.target):
        bridge = _with_tempering(context, bridge)
    target, rng = _view(context.target, bridge), context.rng
    size = max(_PILOT_SIZE // _thrift(target), _PILOT_SIZE_FOR_EACH_DIMENSION * target.dimension)
    if (found := annealing.pilot(target, bridge.mixture, size, rng)) is None:
        return None
    schedule, crossing = found
    evidence, noise = float(crossing.log_evidence[0]), 2 * np.sqrt(len(schedule.powers) / size)
    rise = evidence - max(bridge.pilots[1:][-2:], default=-np.inf)
    bridge = replace(
        bridge, pilots=(*bridge.pilots, evidence), sample=_as_particles(target, crossing),
        tried=_tried(target, crossing), pareto_k=crossing.pareto_k,
    )  # fmt: skip
    settled = rise < max(_STILL_LEARNING, noise) and abs(crossing.drift[0]) < _DRIFT + noise / 2
    if settled or len(bridge.pilots) >= _MOST_PILOTS:
        return replace(bridge, schedule=schedule)
    return _refitted(context, bridge)


def run_wave(context: Context, bridge: Bridge) -> Bridge | None:
    """More groups. If they show that the pilots missed something, go back to those."""
    target, schedule = _view(context.target, bridge), bridge.schedule
    assert schedule is not None and bridge.sample is not None
    crossing = annealing.cross(
        target, schedule, _GROUPS, _GROUP_SIZE // _thrift(target), context.rng
    )
    if crossing is None:
        return None
    fresh, is_first, ess = _as_particles(target, crossing), not bridge.n_groups, bridge.ess
    # Every wave estimates the same tail, so the largest of many estimates would be too high.
    earlier = 0 if is_first else bridge.n_groups * bridge.pareto_k
    k = (earlier + _GROUPS * crossing.pareto_k) / (bridge.n_groups + _GROUPS)
    bridge = replace(
        bridge,
        sample=fresh if is_first else bridge.sample + fresh,
        tried=_tried(target, crossing),
        log_evidences=np.r_[bridge.log_evidences, crossing.log_evidence],
        drifts=np.r_[bridge.drifts, crossing.drift],
        pareto_k=k,
    )
    # More groups lower the ESS only if a few have strayed where the mixture is thin.
    poor = bridge.ess < max(
        _STRAYED * ess, _POOR * bridge.n_groups / _GROUPS * len(crossing.first.x)
    )
    if not (bridge.drifted or poor) or len(bridge.pilots) >= _MOST_PILOTS:
        return bridge
    evidence = float(log_sum(bridge.log_evidences[:, None])[0] - np.log(bridge.n_groups))
    again = replace(
        bridge, schedule=None, sample=bridge.particles, pilots=(*bridge.pilots, evidence)
    )
    return _refitted(context, replace(again, log_evidences=np.empty(0), drifts=np.empty(0)))


def in_scores(context: Context, bridge: Bridge) -> Mixture:
    """A mixture that fits the draws, in the usual coordinates."""
    if bridge.boxed is None or bridge.sample is None:
        return bridge.mixture
    draws = bridge.particles[resample(bridge.particles.log_weights, 4000, context.rng)]
    mixture = Boxed(context.target.coordinates, bridge.boxed).mixture_outward(bridge.mixture)
    return fit_to_sample(mixture, draws.x, draws.log_posterior, context.rng, n_rounds=1)


def _with_tempering(context: Context, bridge: Bridge) -> Bridge:
    target, rng = context.target, context.rng
    found = tempering.cooled(
        target, _PILOT_SIZE // _thrift(target), _SWEEPS // _thrift(target), rng
    )
    if found is None or found.log_evidence < bridge.pilots[0] - _OF_WEIGHT:
        return bridge
    wider = tempering.covering(bridge.mixture, bridge.pilots[0], found, rng)
    lessons = _in_scores(target, found.x, found.log_posterior, Status.OK)
    return replace(bridge, mixture=wider or bridge.mixture, lessons=lessons)


def _refitted(context: Context, bridge: Bridge) -> Bridge:
    """The first refit also tries the prior's box, and keeps it if the mixture fits better there."""
    target, rng, latest = context.target, context.rng, bridge.particles
    draws = latest[resample(latest.log_weights, min(len(latest), 2 * _REMEMBERED), rng)]
    draws = draws + bridge.lessons if bridge.lessons else draws
    draws = draws[rng.permutation(len(draws))]

    def fitted(mixture: Mixture, boxed: np.ndarray | None) -> tuple[float, Bridge]:
        box = Boxed(
            target.coordinates, np.zeros(target.dimension, bool) if boxed is None else boxed
        )
        x, volume = box.inward(draws.x), box.log_volume(draws.x)
        mixture = fit_for_a_bridge(mixture, x, draws.log_posterior - volume, rng)
        score = log_sum(Students(mixture).log_joint(x[:_SCORED])) + volume[:_SCORED]
        return float(score.mean()), replace(bridge, mixture=mixture, boxed=boxed)

    options = [fitted(bridge.mixture, bridge.boxed)]
    tied = on_a_sheet(target, options[0][1].mixture)
    if len(bridge.pilots) == 2 and tied.any() and target.dimension <= _MOST_BOXED:
        options.append(fitted(Boxed(target.coordinates, tied).mixture_inward(bridge.mixture), tied))
    return replace(max(options, key=lambda option: option[0])[1], lessons=draws[: 2 * _REMEMBERED])


def _view(target: Target, bridge: Bridge) -> Target:
    return target if bridge.boxed is None else in_the_box(target, bridge.boxed)


def _thrift(target: Target) -> int:
    return _SIZE_IN_PYTHON if target.model.python_likelihood or target.noisy else 1


def _as_particles(target: Target, crossing: Crossing) -> Particles:
    """Each group's draws share its estimate of the evidence equally."""
    _, n_kept, d = crossing.x.shape
    draws = _in_scores(target, crossing.x.reshape(-1, d), crossing.log_posterior.ravel(), Status.OK)
    log_weights = (crossing.log_evidence - np.log(n_kept)).repeat(n_kept)
    with np.errstate(invalid="ignore"):
        cover = np.where(np.isfinite(log_weights), draws.log_posterior - log_weights, np.inf)
    return replace(draws, log_cover=cover)


def _tried(target: Target, crossing: Crossing) -> Particles:
    return _in_scores(target, crossing.first.x, crossing.first.log_posterior, crossing.first.status)


def _in_scores(target: Target, x: Points, log_posterior: Vector, status: Any) -> Particles:
    if isinstance(box := target.coordinates, Boxed):
        (x, log_volume), target = box.outward(x), replace(target, coordinates=box.scores)
        x, log_posterior = np.nan_to_num(x, posinf=40, neginf=-40), log_posterior + log_volume
    return Particles.of(target, x, log_posterior, np.broadcast_to(status, len(x)).astype(np.int8))
