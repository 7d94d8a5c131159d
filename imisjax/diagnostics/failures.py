"""Points at which the model failed. They get zero weight, which is right only if it was meant."""

import numpy as np

from imisjax.climbing.inner import inner_of
from imisjax.evaluation.likelihood import Likelihood, Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.evaluation.worker import is_slip
from imisjax.numerics.mixture import Mixture
from imisjax.search.starts import OUT_OF_STEPS_ADVICE

_MOST_LOOKED_AT = 20_000
_CALLED_AGAIN = 4
_NEGLIGIBLE = 0.002
"""A share of the posterior."""
_IF_IMPOSSIBLE = "Mend the function, or make it return -inf where the parameters are impossible."


def slip_in(likelihood: Likelihood) -> str | None:
    """Wherever it happened, a mode may lie behind it."""
    if not is_slip(traceback := likelihood.first_traceback):
        return None
    return (
        f"The function raised {_error(traceback)}. Nothing is known of the points where it did, "
        f"and they may hold the best fit. {_IF_IMPOSSIBLE}"
    )


def failures(
    target: Target,
    particles: Particles,
    draws: Points,
    prior_draws: Particles,
    mixture: Mixture,
) -> tuple[list[str], list[str]]:
    """Doubts and remarks."""
    if slip := slip_in(target.likelihood):
        return [slip], []
    if not (particles.failed.any() or prior_draws.failed.any()):
        return [], []
    near = _near(target, particles[-_MOST_LOOKED_AT:], draws, mixture)
    what = "solves" if target.model.time_courses else "evaluations"
    traceback = target.likelihood.first_traceback

    if (share := (near.status == Status.OUT_OF_STEPS).sum() / max(len(near), 1)) > _NEGLIGIBLE:
        return [
            f"The solver ran out of steps at {share:.1%} of the points near the posterior. They "
            f"got zero weight, which cuts part of the posterior off. {OUT_OF_STEPS_ADVICE}"
        ], []
    if (share := near.failed.sum() / max(len(near), 1)) > _NEGLIGIBLE:
        x = near.x[near.failed][:_CALLED_AGAIN]
        found = (
            f"{share:.1%} of the {what} near the posterior failed and got zero weight; one is at "
            f"{target.describe(x[0])}."
        )
        if raised := traceback and target.likelihood.traceback_at(target.constrain(x).values):
            return [f"{found} The function raised {_error(raised)}. {_IF_IMPOSSIBLE}"], []
        return [], [
            f"{found} The answer is for a model that is impossible there. If yours is not meant to "
            "be, mend it at that point."
        ]
    if not traceback:  # Failures far from the posterior need no action, and `n_failed` counts them.
        return [], []
    return [], [
        f"{prior_draws.failed.sum():,} of the {len(prior_draws):,} {what} at prior draws failed "
        "and got zero weight. They lie far from the posterior, but check that the error is "
        f"meant. The first error was: {_error(traceback)}"
    ]


def _near(target: Target, particles: Particles, draws: Points, mixture: Mixture) -> Particles:
    """In the coordinates that reach a solve. Where that fails, a flow cannot place the others."""
    outer = ~inner_of(target).coordinates
    if not outer.any():
        return particles
    mixture = mixture.marginal(outer)
    edge = np.quantile(mixture.log_density(draws[:1000, outer]), _NEGLIGIBLE)
    return particles[mixture.log_density(particles.x[:, outer]) >= edge]


def _error(traceback: str | None) -> str:
    return str(traceback).strip().splitlines()[-1]
