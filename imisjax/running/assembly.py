"""From a method's outcome to a `Result` in the user's terms."""

import importlib.metadata
from typing import Any

import numpy as np
import pandas as pd

import imisjax
from imisjax.diagnostics import warnings
from imisjax.diagnostics.modes import find_basins
from imisjax.evaluation.blocks import run
from imisjax.methods.base import Context, Outcome
from imisjax.results import weights
from imisjax.results.result import Result


def assemble(
    context: Context, outcome: Outcome, settings: dict[str, Any], history: list[dict[str, Any]]
) -> Result:
    target, particles, rng = context.target, outcome.particles, context.rng
    log_weights = particles.log_weights
    if not np.isfinite(log_weights).any():
        raise ValueError(
            "The run ended before any draw had a finite likelihood. Raise max_evaluations or "
            "max_seconds, or move the prior toward the data."
        )
    chosen = weights.resample(log_weights, context.n_draws, rng)
    sample = weights.resample(log_weights, 4000, rng)
    basins = find_basins(target, particles, outcome.peaks, outcome.mixture, rng)

    serious, remarks = warnings.failures(
        target, particles, outcome.prior_draws, basins.mixture, rng
    )
    serious += warnings.single_precision(particles.log_posterior[sample[0]])
    remarks += warnings.simulation_noise(target, particles.x[sample], rng)
    remarks += warnings.prior_conflict(target, particles.x[sample])
    remarks += warnings.unidentified(target, particles.x[sample[basins.of_particle[sample] == 0]])

    remarks += target.model.remarks
    best = particles.x[[particles.log_posterior.argmax()]]
    remarks += target.model.remarks_at(target.constrain(best)[0][0], run)

    log_evidence, error = weights.log_evidence(log_weights)
    points = target.to_points(particles.x)
    return Result(
        draws={name: values[chosen] for name, values in points.items()},
        particles=points,
        log_weights=log_weights - log_evidence,
        log_evidence=log_evidence,
        log_evidence_se=error,
        modes=basins.modes,
        ess=weights.effective_sample_size(log_weights),
        pareto_k=weights.pareto_k(log_weights),
        converged=not outcome.doubts and not (outcome.strict and serious),
        warnings=outcome.doubts + serious + remarks + outcome.remarks,
        n_evaluations=target.budget.spent,
        n_failed=target.n_failed,
        first_traceback=target.likelihood.first_traceback,
        history=pd.DataFrame(history),
        candidates=outcome.shots.table(target),
        draw_modes=basins.of_particle[chosen],
        prior_draws=target.to_points(target.prior_sample[:2000]),
        method=settings["method"],
        seed=settings["seed"],
        settings=settings,
        versions=versions(),
        seconds=target.budget.seconds,
    )


def versions() -> dict[str, str]:
    others = ("jax", "numpyro", "diffrax", "numpy")
    return {"imisjax": imisjax.__version__} | {n: importlib.metadata.version(n) for n in others}
