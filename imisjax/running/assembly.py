"""From a method's outcome to a `Result` in the user's terms."""

import importlib.metadata
import zlib
from typing import Any

import numpy as np
import pandas as pd

import imisjax
from imisjax.diagnostics.bounds import open_sides
from imisjax.diagnostics.filters import of_filter
from imisjax.diagnostics.modes import find_basins
from imisjax.diagnostics.review import review
from imisjax.diagnostics.subjects import of_subjects
from imisjax.evaluation.derived import derive
from imisjax.evaluation.target import Target
from imisjax.methods.base import Context, Estimate, Outcome
from imisjax.models.base import AbstractModel
from imisjax.numerics import weights
from imisjax.numerics.keys import new_seeds
from imisjax.results.best import Best
from imisjax.results.result import Result
from imisjax.running.shotgun import table_of

_REPEATS = 16
_SHORTEST_CHAIN = 4
"""Draws. ArviZ judges no shorter one."""


def assemble(
    context: Context,
    outcome: Outcome,
    settings: dict[str, Any],
    history: list[dict[str, Any]],
    stops: list[str],
) -> Result:
    """`stops` are the reasons why the run is not over, which explain any other doubt."""
    target = context.target
    particles = outcome.estimate.particles
    rng = context.rng
    log_weights = particles.log_weights
    if not np.isfinite(log_weights).any():
        raise ValueError(
            "The run ended before any draw had a finite likelihood. Raise max_evaluations or "
            "max_seconds, or move the prior toward the data."
        )
    chosen, n_chains = _chosen(outcome.estimate, context.n_draws, rng)
    sample = weights.resample(log_weights, 4000, rng)
    basins = outcome.basins or find_basins(target, particles, outcome.peaks, outcome.mixture, rng)

    draws = particles.x[sample]
    model = target.model
    tried = outcome.tried or particles
    serious, remarks = review(
        target,
        particles,
        sample,
        basins,
        tried,
        outcome.prior_draws,
        bool(stops or outcome.doubts),
        rng,
    )

    on_log_scale = [p.name for p in target.layout.parameters if p.logarithmic]

    log_evidence = weights.log_evidence(log_weights)[0]
    values = target.constrain(particles.x)[0]
    with np.errstate(invalid="ignore"):
        points = target.layout.unpack(values)
    u = None if outcome.effects is None else outcome.effects[chosen].astype(float)
    subjects = of_subjects(target.likelihood, values[chosen], rng, u)
    doubts, more = of_filter(target.likelihood, values[sample[:64]])
    doubts = [*stops, *doubts, *outcome.doubts]
    remarks += more
    notes = outcome.notes | target.likelihood.settings
    return Result(
        draws={name: column[chosen] for name, column in points.items()},
        particles=points,
        log_weights=log_weights - log_evidence,
        log_evidence=log_evidence,
        log_evidence_se=outcome.estimate.error,
        modes=basins.modes,
        ess=outcome.estimate.ess,
        pareto_k=outcome.estimate.pareto_k,
        converged=not (doubts or serious),
        warnings=doubts + serious + remarks + outcome.remarks,
        n_evaluations=target.budget.spent,
        n_failed=target.budget.n_failed,
        first_traceback=target.likelihood.first_traceback,
        history=_history(history),
        candidates=table_of(outcome.candidates, target),
        draw_modes=basins.of_particle[chosen],
        prior_draws=target.to_points(target.prior_sample[:2000]),
        method=settings["method"],
        seed=settings["seed"],
        settings=settings | model.settings() | notes | fingerprint(model.observations),
        versions=versions(),
        seconds=target.budget.seconds,
        derived=derive(model, values[chosen]),
        smallest_basin=outcome.smallest_basin,
        unbounded=open_sides(target, draws),
        log_scale=on_log_scale,
        n_chains=n_chains,
        r_hat=outcome.estimate.r_hat,
        best=_best(target, particles.log_likelihood, values, rng),
        **subjects,
    )


def _history(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Some steps report more than others."""
    words = {name: "" for row in rows for name, value in row.items() if isinstance(value, str)}
    return pd.DataFrame([row | {k: "" for k in words if k not in row} for row in rows])


def mean_effects(target: Target, values: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """At one point."""
    n_draws = 256 if target.budget.has_time() else 16
    found = of_subjects(target.likelihood, values.repeat(n_draws, 0), rng).get("effects", {})
    return {name: draws.mean(0) for name, draws in found.items()}


def _best(
    target: Target, log_likelihood: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> Best:
    """The highest of many random estimates is too high, so such a one is made again."""
    target.budget.note(log_likelihood, values)
    highest, point = target.budget.best
    assert point is not None
    if not target.model.python_likelihood:  # The solver may also have been refined since.
        n = _REPEATS if target.noisy else 1
        again = target.likelihood(np.tile(point, (n, 1)), new_seeds(rng.spawn(1)[0], n))[0]
        highest = float(weights.log_sum(again) - np.log(n)) if again.max() > -np.inf else highest
    return Best(target.layout.one(point), highest)


def _chosen(estimate: Estimate, n: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Rows for `n` equally weighted draws, and how many chains take turns among them."""
    n_chains = estimate.n_chains
    particles = estimate.particles
    if n_chains == 1 or n < _SHORTEST_CHAIN * n_chains:
        return weights.resample(particles.log_weights, n, rng), 1
    length = -(-n // n_chains)
    times = ((np.arange(length) + 0.5) / length * (len(particles) // n_chains)).astype(int)
    return (times[:, None] * n_chains + np.arange(n_chains)).ravel()[:n], n_chains


def parameters_of(model: AbstractModel) -> dict[str, Any]:
    return {"model parameters": [[p.name, list(p.shape)] for p in model.prior.layout.parameters]}


def fingerprint(observations: list[np.ndarray] | None) -> dict[str, Any]:
    """By which `compare` knows fits of the same data, whatever their names and order."""
    if observations is None:
        return {}
    cells = np.concatenate([np.ravel(part).astype(np.float32) + 0.0 for part in observations])
    cells = np.sort(cells[~np.isnan(cells)])
    return {"data": f"{len(cells):,} values, checksum {zlib.crc32(cells.tobytes()):08x}"}


def versions() -> dict[str, str]:
    others = ("jax", "numpyro", "diffrax", "numpy")
    return {"imisjax": imisjax.__version__} | {n: importlib.metadata.version(n) for n in others}
