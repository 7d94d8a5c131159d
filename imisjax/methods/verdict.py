"""Whether the two halves of a tempered run agree, and what they say together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.methods.half import FEWEST_ROUNDS, Half, Plan, Trace
from imisjax.numerics.chains import Paths, effective_sizes, least_size, nested_r_hat, normal_scores
from imisjax.sampling.spreading import FAR_BELOW
from imisjax.sampling.tempering import Round

_ROUNDS_TO_CATCH_UP, _ROUNDS_FOR_A_NECK = 4, 10
_NEARLY_MIXED = 1.05
"""The R-hat below which the halves may begin to exchange draws."""
_IN_SIGHT = 1.2
"""The shortfall below which a better reference would not repay its fitting."""
_STANDARD_ERRORS = 2.5
_CLOSE_EVIDENCE, _CLOSE_MASS = 0.05, 0.015
"""Differences that are too small to matter, however many standard errors they are."""
_MOST_ERROR, _MOST_WITH_DRIFT = 0.04, 0.05
"""Standard errors of the log evidence. The second is half of the 0.1 that we call right."""
_POORER = 2.0
"""The ratio of two rounds' variances, for the same work, that is more than chance."""
_APART = 1.0
"""Nats by which a half's evidence must be lower for its draws to be left out of the result."""
_AS_HEAVY = 2.0
"""Nats by which Laplace's approximation of a basin may fall short of the evidence, and it count."""
_KEPT, _KEPT_FOR_EACH = 20_000, 4
"""Draws of both halves, and for each effective one that is wanted."""


@dataclass(frozen=True)
class Verdict:
    halves: tuple[Half, ...]
    wanted: int
    """The effective sample size."""

    # What the halves say

    @cached_property
    def evidences(self) -> list[Vector]:
        """For each half, a pseudo-value from each chain."""
        return [_evidence(half.rounds) for half in self.halves]

    @cached_property
    def used(self) -> list[int]:
        """The halves, less one that has clearly missed most of the mass."""
        means = [own.mean() for own in self.evidences]
        return [i for i, mean in enumerate(means) if mean > max(means) - _APART]

    @property
    def log_evidence(self) -> float:
        return float(np.mean([self.evidences[i] for i in self.used]))

    @property
    def error(self) -> float:
        """From the chains' spread, or the halves' if that is wider; and from what may be left of
        a drift, since chains that are still spreading give too low an evidence."""
        difference, error = _difference(*self.evidences)
        return float(np.hypot(max(error, abs(difference)), self.drift) / 2)

    @cached_property
    def drift(self) -> float:
        """How far the log evidence moves as the work doubles, less what noise alone would give."""
        slope, error = _trend([self.halves[i] for i in self.used], lambda own: own.log_evidences)
        return float(np.copysign(np.sqrt(max(slope**2 - error**2, 0)), slope))

    @property
    def _has_a_neck(self) -> bool:
        return any(half.has_a_neck for half in self.halves)

    @property
    def _fills_a_neck(self) -> bool:
        """The evidence can stand still meanwhile, and yet be too low."""
        slope, error = _trend(self.halves, lambda own: own.heights)
        return self._has_a_neck and slope > 2 * error

    @cached_property
    def paths(self) -> list[tuple[Paths, np.ndarray]]:
        """Each half's draws and their log posterior, at even intervals of work."""
        n_chains = sum(map(len, self.evidences))
        length = min(
            max(_KEPT, _KEPT_FOR_EACH * self.wanted) // n_chains,
            *(sum(len(own.x) for own in half.rounds) for half in self.halves),
        )
        return [_path(half.rounds, length) for half in self.halves]

    @cached_property
    def _scores(self) -> Paths:
        return normal_scores(np.concatenate([x for x, _ in self.paths], axis=1))

    @cached_property
    def _folded(self) -> Paths:
        return normal_scores(abs(self._scores))

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each coordinate's effective sample size, for its location and for its spread."""
        return np.array([effective_sizes(self._scores), effective_sizes(self._folded)])

    @cached_property
    def ess(self) -> float:
        return min(least_size(own, self._scores.shape[1]) for own in self.sizes)

    @cached_property
    def r_hats(self) -> Vector:
        """Between the earlier and the later draws of each half, in location and in spread."""

        def of(scores: Paths) -> Vector:
            halves = np.split(scores, 2, axis=1)
            return nested_r_hat([part for own in halves for part in np.array_split(own, 2)])

        return np.maximum(of(self._scores), of(self._folded))

    # Whether they agree

    @property
    def plans(self) -> tuple[str, ...]:
        """For each half's next round. Until they agree, this is all that one learns of the other.

        A reference that is fitted to its own chains frees those in thin arms at once, and the arms
        take long to fill again. So halves that agree are each fitted to the other's draws, and
        only rounds after that can converge.
        """
        (difference, error), first = _difference(*self.evidences), self.halves[0]
        behind = max(2 * _STANDARD_ERRORS * error, _APART / 2)
        have_met = any(half.n_settled for half in self.halves) or (
            self.r_hats.max() < _NEARLY_MIXED and not self._masses_differ
        )
        is_near = self.shortfall < _IN_SIGHT and first.n_rounds > 1 and not self._has_a_neck
        plan = Plan.KEEP if is_near else Plan.EXCHANGE
        if not have_met or abs(difference) > behind or any(self._strays):
            plan = Plan.REFIT
        is_due, top = first.n_rounds % _ROUNDS_TO_CATCH_UP == 0, max(h.top for h in self.halves)
        misses_modes = [False] * 2 if have_met else self._misses
        lags = [
            (half.top < top - _APART and gap > _APART)
            or (is_due and (gap > behind or (misses and gap > -behind) or strays))
            for gap, half, misses, strays in zip(
                (-difference, difference), self.halves, misses_modes, self._strays, strict=True
            )
        ]
        return tuple(Plan.EXPLORE if own else plan for own in lags)

    @cached_property
    def _masses(self) -> list[np.ndarray]:
        """For each half and chain, the share of draws nearest to each peak of either search."""
        both = [half.search.peaks for half in self.halves]
        x = np.concatenate([peaks.x[peaks.substantial] for peaks in both])
        spread = np.concatenate([own for own, _ in self.paths]).std((0, 1)) + 1e-12
        x = x[np.unique(np.round(4 * x / spread), return_index=True, axis=0)[1]] / spread
        cells = [(2 * own / spread @ x.T - (x * x).sum(1)).argmax(-1) for own, _ in self.paths]
        return [(own[..., None] == np.arange(len(x))).mean(0) for own in cells]

    @property
    def _masses_differ(self) -> bool:
        pairs = list(zip(*(own.T for own in self._masses), strict=True))
        return any(_differ(pair, _CLOSE_MASS, len(pairs)) for pair in pairs)

    @property
    def _misses(self) -> list[bool]:
        """Whether each half has next to no draws at a peak where the other has some."""
        one, other = (own.mean(0) for own in self._masses)
        pairs = (one, other), (other, one)
        return [bool(((b > _CLOSE_MASS) & (a < b / 200)).any()) for a, b in pairs]

    @cached_property
    def _strays(self) -> list[bool]:
        """Whether some climb has ended far above where each half's chains are, in a basin that may
        be as heavy. Swaps drain such a basin if the reference covers only a little of it."""

        def strays(latest: Round, evidence: Vector) -> bool:
            floor = evidence.mean() - _AS_HEAVY
            return any(
                ((ends.height > latest.top + FAR_BELOW) & (ends.log_mass > floor)).any()
                for ends in (half.ends for half in self.halves)
                if ends
            )

        return list(map(strays, (half.rounds[-1] for half in self.halves), self.evidences))

    @property
    def shortfall(self) -> float:
        """How many times the present work it should take to be exact enough."""
        most = min(_MOST_ERROR, 2.5 / np.sqrt(self.wanted))
        error = _difference(*self.evidences)[1] / 2
        return max(self.wanted / self.ess, (error / most) ** 2)

    def faults(self, labels: list[str]) -> list[str]:
        """What is not yet so, in clauses. With none, the run has converged."""

        def worst(badness: Vector, limit: float) -> str:
            order = np.argsort(-badness)[: max((badness > limit).sum(), 1)]
            more = f" and {len(order) - 4} more" if len(order) > 4 else ""
            return ", ".join(labels[i] for i in order[:4]) + more

        faults, (one, other) = [], (own.mean() for own in self.evidences)
        if _differ(self.evidences, _CLOSE_EVIDENCE):
            faults.append(f"they put the log evidence at {one:.2f} and {other:.2f}")
        if any(half.is_searching for half in self.halves):
            faults.append("their searches for a better fit are not over")
        if any(self._strays):
            faults.append("the chains stay away from a far better fit, which may hold more mass")
        if self._fills_a_neck:
            faults.append("the chains are still moving into a narrow neck, as of a funnel")
        if self._masses_differ:
            faults.append("they share the mass differently among the modes")
        limit = 1 + min(0.01, 10 / self.wanted)
        if self.r_hats.max() > limit:
            faults.append(
                f"R-hat is up to {self.r_hats.max():.3f}, for {worst(self.r_hats, limit)}"
            )
        if abs(self.drift) > _CLOSE_EVIDENCE and self.error > _MOST_WITH_DRIFT:
            faults.append(f"the log evidence still moves by {self.drift:+.2f} as the work doubles")
        if self.ess < self.wanted:
            slow = worst(-self.sizes.min(0), -self.wanted)
            faults.append(f"the ESS is {self.ess:,.0f}, short of {self.wanted:,}, for {slow}")
        elif self.shortfall > 1:
            faults.append(f"the log evidence still has an error of {self.error:.2f}")
        fewest = _ROUNDS_FOR_A_NECK if self._has_a_neck else FEWEST_ROUNDS
        if min(half.n_settled for half in self.halves) < fewest:
            return faults or ["too few rounds have been run since they came to agree"]
        return faults


def _evidence(rounds: tuple[Round, ...]) -> Vector:
    values, work = np.array([r.log_evidences for r in rounds]), np.array([r.work for r in rounds])
    return np.average(values, axis=0, weights=work * _trust(values, work))


def _trust(values: np.ndarray, work: Vector) -> Vector:
    """Below 1 for a round whose reference was far poorer than the latest's, since that makes it
    biased as well as noisy. `values` has a row for each round."""
    noise = (values.var(1) + 1e-12) * work
    return np.minimum(_POORER * noise[-1] / noise, 1)


def _trend(halves: Sequence[Half], of: Callable[[Trace], Vector]) -> tuple[float, float]:
    """The chains' mean slope for each doubling of the work, and its standard error."""

    def slopes(past: tuple[Trace, ...]) -> Vector:
        work, values = np.array([own.work for own in past]), np.array(list(map(of, past)))
        weights = _trust(values, work) / (values.var(1) + 1e-12)
        time = np.log2(work) - np.average(np.log2(work), weights=weights)
        return (weights * time) @ values / (weights @ time**2)

    if not (found := [slopes(half.past) for half in halves if len(half.past) > 1]):
        return 0.0, 0.0
    return float(np.mean(found)), float(np.std(found, ddof=1) / np.sqrt(np.size(found)))


def _path(rounds: tuple[Round, ...], length: int) -> tuple[Paths, np.ndarray]:
    ends = np.cumsum(np.concatenate([np.full(len(r.x), r.work / len(r.x)) for r in rounds]))
    rows = ends.searchsorted((np.arange(length) + 0.5) / length * ends[-1])
    x, log_posterior = ([getattr(r, name) for r in rounds] for name in ("x", "log_posterior"))
    return np.concatenate(x)[rows], np.concatenate(log_posterior)[rows]


def _difference(one: Vector, other: Vector) -> tuple[float, float]:
    """Of two means over chains, and its standard error."""
    error = np.sqrt(one.var(ddof=1) / len(one) + other.var(ddof=1) / len(other))
    return float(one.mean() - other.mean()), float(error)


def _differ(pair: Sequence[Vector], close: float, n_tests: int = 1) -> bool:
    difference, error = _difference(*pair)
    return abs(difference) > max(close, error * np.sqrt(_STANDARD_ERRORS**2 + 2 * np.log(n_tests)))
