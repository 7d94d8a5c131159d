"""Whether the islands of a tempered run agree, and what they say together: statistics alone.

Each island is compared with all the others together. The chains are the independent units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imisjax.evaluation.target import Vector
from imisjax.methods.island import Island, Trace
from imisjax.methods.mixing import Mixing
from imisjax.numerics.chains import Paths
from imisjax.sampling.spreading import FAR_BELOW
from imisjax.sampling.tempering import Round
from imisjax.tuning import Tuning

_POORER = 2.0
"""The ratio of two rounds' variances, for the same work, that is more than chance."""
APART = 1.0
"""Nats by which an island's evidence must be lower for its draws to be left out of the result."""
_AS_HEAVY = 2.0
"""Nats by which Laplace's approximation of a basin may fall short of the evidence, and it count."""
_KEPT = 20_000
"""Draws of all the islands."""
_KEPT_FOR_EACH = 4
"""The same, for each effective draw that is wanted."""
_SHORTEST_PATH = 16


@dataclass(frozen=True)
class Verdict:
    islands: tuple[Island, ...]
    wanted: int
    """The effective sample size."""
    tuning: Tuning = Tuning()

    # What the islands say

    @cached_property
    def evidences(self) -> list[Vector]:
        """For each island, a pseudo-value from each chain."""
        return [_evidence(island.rounds) for island in self.islands]

    @cached_property
    def used(self) -> list[int]:
        """The islands, less any that has clearly missed most of the mass."""
        means = [own.mean() for own in self.evidences]
        return [i for i, mean in enumerate(means) if mean > max(means) - APART]

    @property
    def log_evidence(self) -> float:
        return float(np.mean([self.evidences[i] for i in self.used]))

    @property
    def error(self) -> float:
        """From the chains' spread, or the islands' if that is wider; and from what may be left of
        a drift, since chains that are still spreading give too low an evidence."""
        means = np.mean(self.evidences, axis=1)
        between = means.std(ddof=1) / np.sqrt(len(means))
        return float(np.hypot(max(self._error_within, between), self.drift / 2))

    @property
    def _error_within(self) -> float:
        variances = [own.var(ddof=1) / len(own) for own in self.evidences]
        return float(np.sqrt(sum(variances)) / len(variances))

    @cached_property
    def drift(self) -> float:
        """How far the log evidence moves as the work doubles, less what noise alone would give."""
        slope, error = _trend([self.islands[i] for i in self.used])
        return float(np.copysign(np.sqrt(max(slope**2 - error**2, 0)), slope))

    @cached_property
    def paths(self) -> list[tuple[Paths, np.ndarray]]:
        """Each island's draws and their log posterior, at even intervals of work."""
        n_chains = sum(map(len, self.evidences))
        wanted = max(max(_KEPT, _KEPT_FOR_EACH * self.wanted) // n_chains, _SHORTEST_PATH)
        shortest = min(sum(len(own.x) for own in island.rounds) for island in self.islands)
        return [_path(island.rounds, min(wanted, shortest)) for island in self.islands]

    @cached_property
    def mixing(self) -> Mixing:
        return Mixing(np.concatenate([x for x, _ in self.paths], axis=1), len(self.islands))

    @property
    def shortfall(self) -> float:
        """How many times the present work it should take to be exact enough."""
        most = min(self.tuning.most_error, 2.5 / np.sqrt(self.wanted))
        return max(self.wanted / self.mixing.ess, (self._error_within / most) ** 2)

    # Whether they agree

    @cached_property
    def evidence_gaps(self) -> tuple[Vector, Vector]:
        """How far each island's log evidence lies below the others', and the standard error."""
        return _gaps(np.array(self.evidences))

    def _differ(self, gaps: np.ndarray, errors: np.ndarray, close: float) -> bool:
        """The more comparisons there are, the larger a gap may be by chance."""
        n_tests = gaps[1:].size
        by_chance = errors * np.sqrt(self.tuning.standard_errors**2 + 2 * np.log(n_tests))
        return bool((abs(gaps) > np.maximum(close, by_chance)).any())

    @cached_property
    def _masses(self) -> np.ndarray:
        """By island and chain, the share of draws nearest to each peak of any search."""
        searches = [island.search.peaks for island in self.islands]
        x = np.concatenate([peaks.x[peaks.substantial] for peaks in searches])
        spread = np.concatenate([own for own, _ in self.paths]).std((0, 1)) + 1e-12
        x = x[np.unique(np.round(4 * x / spread), return_index=True, axis=0)[1]] / spread
        cells = [(2 * own / spread @ x.T - (x * x).sum(1)).argmax(-1) for own, _ in self.paths]
        return np.array([(own[..., None] == np.arange(len(x))).mean(0) for own in cells])

    @cached_property
    def masses_differ(self) -> bool:
        return self._differ(*_gaps(self._masses), self.tuning.close_mass)

    @property
    def misses_a_mode(self) -> np.ndarray:
        """Whether each island has next to no draws at a peak where the others have some."""
        own = self._masses.mean(1)
        others = _of_the_others(own)
        return ((others > self.tuning.close_mass) & (own < others / 200)).any(1)

    @cached_property
    def strays(self) -> np.ndarray:
        """Whether some climb has ended far above where each island's chains are, in a basin that
        may be as heavy. Swaps drain such a basin if the reference covers only a little of it."""
        optima = [island.optima for island in self.islands if island.optima]

        def strays(island: Island, evidence: Vector) -> bool:
            ceiling = island.rounds[-1].top + FAR_BELOW
            floor = evidence.mean() - _AS_HEAVY
            return any(((own.height > ceiling) & (own.log_mass > floor)).any() for own in optima)

        return np.array(list(map(strays, self.islands, self.evidences)))

    def faults(self, labels: list[str]) -> list[str]:
        """What is not yet so, in clauses. With none, the run has converged."""
        faults = []
        if self._differ(*self.evidence_gaps, self.tuning.close_evidence):
            means = np.mean(self.evidences, axis=1)
            faults.append(f"they put the log evidence at {means.min():.2f} to {means.max():.2f}")
        if any(island.is_searching for island in self.islands):
            faults.append("their searches for a better fit are not over")
        if self.strays.any():
            faults.append("the chains stay away from a far better fit, which may hold more mass")
        if self.masses_differ:
            faults.append("they share the mass differently among the modes")
        faults += self.mixing.faults(labels, self.wanted, self.tuning.most_r_hat)
        if abs(self.drift) > self.tuning.close_evidence and self.error > self.tuning.close_evidence:
            faults.append(f"the log evidence still moves by {self.drift:+.2f} as the work doubles")
        if self.mixing.ess >= self.wanted and self.shortfall > 1:
            faults.append(f"the log evidence still has an error of {self.error:.2f}")
        if min(island.n_settled for island in self.islands) < self.tuning.fewest_rounds:
            return faults or ["too few rounds have been run since they came to agree"]
        return faults


def _evidence(rounds: tuple[Round, ...]) -> Vector:
    values = np.array([r.log_evidences for r in rounds])
    work = np.array([r.work for r in rounds])
    return np.average(values, axis=0, weights=work * _trust(values, work))


def _trust(values: np.ndarray, work: Vector) -> Vector:
    """Below 1 for a round whose reference was far poorer than the latest's, since that makes it
    biased as well as noisy. `values` has a row for each round."""
    noise = (values.var(1) + 1e-12) * work
    return np.minimum(_POORER * noise[-1] / noise, 1)


def _trend(islands: Sequence[Island]) -> tuple[float, float]:
    """The chains' mean slope for each doubling of the work, and its standard error."""

    def slopes(past: tuple[Trace, ...]) -> Vector:
        work = np.array([own.work for own in past])
        values = np.array([own.log_evidences for own in past])
        weights = _trust(values, work) / (values.var(1) + 1e-12)
        time = np.log2(work) - np.average(np.log2(work), weights=weights)
        return (weights * time) @ values / (weights @ time**2)

    if not (found := [slopes(own.past) for own in islands if len(own.past) > 1]):
        return 0.0, 0.0
    return float(np.mean(found)), float(np.std(found, ddof=1) / np.sqrt(np.size(found)))


def _path(rounds: tuple[Round, ...], length: int) -> tuple[Paths, np.ndarray]:
    ends = np.cumsum(np.concatenate([np.full(len(r.x), r.work / len(r.x)) for r in rounds]))
    rows = ends.searchsorted((np.arange(length) + 0.5) / length * ends[-1])
    x, log_posterior = ([getattr(r, name) for r in rounds] for name in ("x", "log_posterior"))
    return np.concatenate(x)[rows], np.concatenate(log_posterior)[rows]


def _of_the_others(own: np.ndarray) -> np.ndarray:
    """For each row, the mean of all the other rows."""
    return (own.sum(0) - own) / (len(own) - 1)


def _gaps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By island: the others' mean over chains less its own, and the standard error of that."""
    means = values.mean(1)
    variances = values.var(1, ddof=1) / values.shape[1]
    errors = np.sqrt(variances + _of_the_others(variances) / (len(values) - 1))
    return _of_the_others(means) - means, errors
