"""Checkpoints of earlier formats, brought to the present one as they are read."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.distributions import transforms
from scipy.stats import norm

from imisjax.evaluation.coordinates import Coordinates, Points
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.paper import PaperState
from imisjax.models.priors.charts import Chart, chart_for
from imisjax.models.priors.families import Ordered
from imisjax.models.priors.prior import Prior, Visit
from imisjax.numerics.mixture import Mixture
from imisjax.running.probes import best_of
from imisjax.running.schema import Snapshot, decode, encode
from imisjax.sampling.proposal import Archive
from imisjax.search.modes import Search
from imisjax.search.multistart import Multistart
from imisjax.search.table import Climbs

_VERSION_1_CLASSES = {
    "Archive": "archive",
    "AutoState": "auto",
    "Mixture": "mixture",
    "PaperState": "paper",
    "Particles": "draws",
    "Peaks": "peaks",
    "Probe": "probe",
    "Proposal": "proposal",
    "Search": "search",
    "Shots": "candidates",
    "Snapshot": "run",
}
_VERSION_3_RECORDS = {"half": "island", "candidates": "climbs", "ends": "optima", "bent": "flow"}
_VERSION_3_FIELDS = {
    "halves": "islands",
    "shots": "candidates",
    "ends": "optima",
    "bent": "flow",
    "powers": "betas",
}
_STEP = 1e-5
_NOISE = 3.0
"""Nats by which the highest of many estimates of a population's likelihood may be too high."""


def migrated(run: Any, arrays: dict[str, np.ndarray], version: int, target: Target) -> Snapshot:
    """`run` is the stored tree, of any version. It is changed in place."""
    if version < 2:
        run = _from_version_1(run)
    if version < 3:
        _from_version_2(run)
    if version < 4:
        _from_version_3(run, arrays)
    is_plain = run["fields"].pop("plain", version == 1)
    snapshot = decode(run, arrays)
    if version < 4 and target.model.population:
        return _with_a_present_probe(snapshot, target)
    return _in_present_coordinates(snapshot, target) if is_plain else snapshot


def _from_version_1(node: Any) -> Any:
    """Records went by the names of their classes."""
    if isinstance(node, list):
        return [_from_version_1(item) for item in node]
    if not isinstance(node, dict) or "fields" not in node:
        return node
    fields = {key: _from_version_1(item) for key, item in node["fields"].items()}
    if "class" not in node:
        return {"fields": fields}
    return {"record": _VERSION_1_CLASSES[node["class"]], "fields": fields}


def _from_version_2(run: Any) -> None:
    """Tempering has replaced the bridge, which was sequential Monte Carlo from the mixture.

    A run that stopped on the bridge goes on by tempering, from its search. One that had finished
    there does too, since the bridge's own verdict could miss most of a posterior.
    """
    for state in _records(run, "auto"):
        state.pop("walked", None)
        state.pop("tempered", None)
        if state.pop("bridge", None) is not None:
            state["stage"] = Stage.TEMPER
            state["final"] = None


def _from_version_3(run: Any, arrays: dict[str, np.ndarray]) -> None:
    """Islands have replaced the halves, and one search the several."""

    def stored(array: np.ndarray) -> dict[str, str]:
        arrays[path := f"migrated {len(arrays)}"] = array
        return {"array": path}

    _rename(run)
    for round_ in _records(run, "round"):
        round_.pop("n_sweeps", None)
    for trace in _records(run, "trace"):
        trace.pop("heights", None)
    for reference in _records(run, "reference"):
        boxed = arrays[reference.pop("boxed")["array"]]
        mixture = _in_normal_scores(decode(reference["mixture"], arrays), boxed)
        reference["mixture"] = encode(mixture, arrays, f"migrated {len(arrays)}")
    for tempered in _records(run, "tempered"):
        tempered["plans"] = ["keep" if plan == "settle" else plan for plan in tempered["plans"]]
    for climbs in _records(run, "climbs"):
        climbs["family"] = stored(np.arange(len(arrays[climbs["x"]["array"]])))
    for optima in _records(run, "optima"):
        for name in ("lanes", "n_climbs", "n_at_the_top"):  # Its restarts begin again.
            del optima[name]
        unknown = np.full_like(arrays[optima["height"]["array"]], -np.inf)
        optima["log_mass"] = optima.get("log_mass") or stored(unknown)
    for search in _records(run, "search"):
        ends = decode(search["candidates"], arrays).finite()
        n_quiet = search.pop("quiet_rounds")
        n_at_the_news = len(ends) // (1 + n_quiet)
        pool = Multistart(ends, ends[:0], ends[:0], None, n_at_the_news)
        search["pool"] = encode(pool, arrays, f"migrated {len(arrays)}")


def _with_a_present_probe(snapshot: Snapshot, target: Target) -> Snapshot:
    """A population was known by random estimates that cannot be made again, so new ones must come
    near those of its best draws. Its run goes on by importance sampling, as it began."""
    state = snapshot.state
    best = best_of(state.archive.particles if isinstance(state, AutoState) else state.particles)
    values = target.constrain(best.x).values
    seeds = np.arange(2 * len(best)).reshape(-1, 2)
    change = target.focused(best.x).likelihood(values, seeds)[0] - best.log_likelihood
    if abs(np.median(change)) > _NOISE:
        return snapshot  # Its old probe then has it refused.
    probe = snapshot.probe
    log_likelihood = target.likelihood.fingerprint(target.constrain(probe.x).values)
    return replace(snapshot, probe=replace(probe, log_likelihood=log_likelihood))


def _in_normal_scores(mixture: Mixture, boxed: np.ndarray) -> Mixture:
    """It took these coordinates as shares of the way from wall to wall."""
    scores = norm.ppf(np.clip(mixture.means, 1e-4, 1 - 1e-4))
    slopes = np.where(boxed, 1 / norm.pdf(scores), 1)
    means = np.where(boxed, scores, mixture.means)
    return replace(mixture, means=means, factors=slopes[..., None] * mixture.factors)


def _rename(node: Any) -> None:
    if isinstance(node, dict) and "fields" in node:
        if "record" in node:
            node["record"] = _VERSION_3_RECORDS.get(node["record"], node["record"])
            node["fields"] = {_VERSION_3_FIELDS.get(k, k): v for k, v in node["fields"].items()}
        node = list(node["fields"].values())
    for item in node if isinstance(node, list) else ():
        _rename(item)


def _records(node: Any, name: str) -> Iterator[dict[str, Any]]:
    """The fields of every record of this name."""
    if isinstance(node, dict) and "fields" in node:
        if node.get("record") == name:
            yield node["fields"]
        node = list(node["fields"].values())
    if isinstance(node, list):
        for item in node:
            yield from _records(item, name)


# Format 1, and a run that was resumed from it, mapped each parameter by NumPyro's own transform.


def _in_present_coordinates(snapshot: Snapshot, target: Target) -> Snapshot:
    """Points carry over, and normal distributions do not. So unless the two maps are the same,
    the run keeps its prior draws and its search, and fits its mixture again."""
    change = _Change(target)
    state = snapshot.state
    is_auto = isinstance(state, AutoState)
    prior_draws = state.prior_draws if is_auto else state.particles[: state.n_initial]
    if np.allclose(change.points(prior_draws.x), prior_draws.x):
        return snapshot
    prior_draws = change.draws(prior_draws)
    probe = snapshot.probe
    if is_auto:
        search = change.search(state.search)
        state = AutoState(Stage.SEARCH, prior_draws, search, Archive.of_prior(prior_draws))
    else:
        stage = snapshot.history[1]["stage"] if len(snapshot.history) > 1 else state.stage
        none = state.components
        none = replace(none, shares=none.shares[:0], means=none.means[:0], factors=none.factors[:0])
        state = PaperState(
            stage, prior_draws, len(prior_draws), none, Climbs.none(target.dimension)
        )
    log_prior = probe.log_prior + change.log_jacobian(probe.x)
    probe = replace(probe, x=change.points(probe.x), log_prior=log_prior)
    return replace(snapshot, state=state, probe=probe)


class _Change:
    """From NumPyro's coordinates to ours."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.plain = Coordinates(_by_numpyro(target.model.prior))

    def points(self, x: Points) -> Points:
        values = self.plain.constrain(x).values
        with np.errstate(invalid="ignore"):
            return self.target.from_points(self.target.layout.unpack(values))

    def log_jacobian(self, x: Points) -> np.ndarray:
        """What a log density gains."""
        before = self.plain.constrain(x)
        after = self.target.constrain(self.points(x))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(after.log_prior - before.log_prior, nan=-np.inf, neginf=-np.inf)

    def draws(self, draws: Particles) -> Particles:
        gain = self.log_jacobian(draws.x)
        log_prior = draws.log_prior + gain
        log_cover = draws.log_cover + gain
        return replace(draws, x=self.points(draws.x), log_prior=log_prior, log_cover=log_cover)

    def search(self, search: Search) -> Search:
        peaks = search.peaks
        stretch = self._derivatives(peaks.x)
        peaks = replace(
            peaks,
            x=self.points(peaks.x),
            height=peaks.height + self.log_jacobian(peaks.x),
            covariance=stretch @ peaks.covariance @ stretch.mT,
        )
        pool = replace(search.pool, ends=self._climbs(search.pool.ends))
        return replace(search, peaks=peaks, candidates=self._climbs(search.candidates), pool=pool)

    def _climbs(self, climbs: Climbs) -> Climbs:
        log_posterior = climbs.log_posterior + self.log_jacobian(climbs.x)
        start = self.points(climbs.start)
        return replace(climbs, start=start, x=self.points(climbs.x), log_posterior=log_posterior)

    def _derivatives(self, x: Points) -> np.ndarray:
        steps = np.diag(np.where(self.target.continuous, _STEP, 1.0))
        columns = [(self.points(x + step) - self.points(x)) / step.max() for step in steps]
        return np.nan_to_num(np.stack(columns, axis=-1), nan=0.0)


def _by_numpyro(prior: Prior) -> Prior:
    def walk(visit: Visit) -> None:
        def plainly(name: str, chart: Chart, row: int | None = None) -> Any:
            if not (chart.d.support.is_discrete or isinstance(chart.d, Ordered)):
                chart = Chart(chart.d, transforms.biject_to(chart.d.support))
            return visit(name, chart, row)

        if not prior.distributions:
            prior.walk(plainly)
        for name, distribution in prior.distributions.items():
            plainly(name, chart_for(name, distribution))

    return Prior(walk, prior.fixed)
