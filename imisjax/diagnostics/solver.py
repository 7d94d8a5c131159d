"""Check the solver on the answer: solve some of its points again, far more exactly."""

import numpy as np

from imisjax.evaluation.likelihood import Likelihood, Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.weights import log_evidence, resample
from imisjax.search.starts import OUT_OF_STEPS_ADVICE

MOST_REFINEMENTS = 2
"""How often a fit may start again with a more exact solver."""
_POINTS = 32
_TOLERATED = 0.03
"""The change in the weights, as a share of their sum: well within the 0.1 that we call right."""
_GROSS = 0.3
"""The same for the few points taken regardless of weight, which measure it only roughly."""
_NO_WEIGHT = -8.0
"""The log of a multiple of the mean weight."""
_SOME_WEIGHT = -2.0
_OUTLINE = 512
"""Draws, enough for some to come near any cliff."""
_BEYOND = 0.2
"""In sds, a step past the draws that a bent ridge forgives."""
_CLIFF = 3.0
"""A fall in log density that leaves a region almost without draws."""


def solver_error(target: Target, particles: Particles, rng: np.random.Generator) -> str | None:
    """What is wrong, if the log likelihood moves enough to matter."""
    if not np.isfinite(particles.log_weights).any() or (finer := target.model.refined()) is None:
        return None
    exact = Likelihood(finer)
    if finer.population:
        largest = _error_of_subjects(target, exact, particles, rng)
    elif (largest := _error_within(target, exact, particles, rng)) is None:
        largest = _error_beyond(target, exact, particles, rng, out_of_steps=False)
    if largest is None:
        return None
    return (
        "The solver is not exact enough here: with a far tighter tolerance and shorter steps, the "
        f"log likelihood in or beside the posterior moves by up to {largest:.2g}. Lower rtol, and "
        "declare switches= at any brief input."
    )


def was_refined(model: AbstractModel) -> str:
    return (
        "The solver was not exact enough at its tolerance, so the fit was made again at "
        f"rtol={model.settings()['rtol']:g} with shorter steps. To spare that, lower rtol or "
        "declare switches= at any brief input."
    )


def cut_by_max_steps(target: Target, particles: Particles, rng: np.random.Generator) -> list[str]:
    """A mixture that has learnt such a cut draws too little beyond it for a count to show it."""
    if not target.budget.n_failed or (finer := target.model.refined()) is None:
        return []
    if _error_beyond(target, Likelihood(finer), particles, rng, out_of_steps=True) is None:
        return []
    return [
        "The solver ran out of steps just past the edge of the sample, which cuts part of the "
        f"posterior off. {OUT_OF_STEPS_ADVICE}"
    ]


def _error_of_subjects(
    target: Target, finer: Likelihood, particles: Particles, rng: np.random.Generator
) -> float | None:
    """At some draws of the effects, since two estimates would differ by their noise."""
    values = target.constrain(particles.x[resample(particles.log_weights, _POINTS, rng)]).values
    u = target.likelihood.integral.estimates(values, new_seeds(rng, _POINTS)).u[:, None]
    exact, rough = (own.integral.joint(values, u) for own in (finer, target.likelihood))
    change = abs(np.where(np.isfinite(exact - rough), exact - rough, 0).sum((1, 2)))
    return float(change.max()) if np.minimum(change, 1).mean() > _TOLERATED else None


def _error_within(
    target: Target, finer: Likelihood, particles: Particles, rng: np.random.Generator
) -> float | None:
    """The largest change at the sample's own points, if their weights move enough to matter."""
    # Where the solver missed a pulse, the weights are low, so those points are looked at too.
    solved = np.flatnonzero(np.isfinite(particles.log_posterior))
    rows = np.r_[resample(particles.log_weights, _POINTS, rng), rng.choice(solved, _POINTS)]
    # And where it goes grossly wrong, the proposal expected weight and found none.
    log_weights = particles.log_weights  # As logs of multiples of their mean:
    relative = log_weights - log_evidence(log_weights)[0] + np.log(len(solved))
    void = solved[relative[solved] < _NO_WEIGHT]
    rows = np.r_[rows, void[np.argsort(-particles.log_cover[void], kind="stable")[:_POINTS]]]
    values = target.constrain(particles.x[rows])[0]
    exact, status = finer(values, np.zeros((len(rows), 2)))
    change = np.where(status == Status.OUT_OF_STEPS, 0, exact - particles.log_likelihood[rows])
    typical = change[:_POINTS]
    gain = change[_POINTS:]
    before = relative[rows[_POINTS:]]
    moved = abs(np.exp(np.minimum(before + gain, 50)) - np.exp(before))[:_POINTS].mean()
    revived = ((before + gain)[_POINTS:] > _SOME_WEIGHT).any()
    if np.minimum(abs(typical), 1).mean() <= _TOLERATED and moved <= _GROSS and not revived:
        return None
    of_weight = before + np.maximum(gain, 0) > -3
    return float(abs(np.r_[typical, gain[of_weight]]).max())


def _error_beyond(
    target: Target,
    finer: Likelihood,
    particles: Particles,
    rng: np.random.Generator,
    *,
    out_of_steps: bool,
) -> float | None:
    """The height of a cliff at which the sample ends, if it is the solver's and not the model's.

    Tempering keeps no point where the density is low, so its sample cannot show this by itself.
    A cliff from running out of steps has another cure than the rest, so each kind is sought alone.
    """
    draws = particles[resample(particles.log_weights, _OUTLINE, rng)]
    edges, x = _past_the_edges(draws.x, target.continuous)
    if not len(x):
        return None
    values, log_prior, _ = target.constrain(x)
    seeds = np.zeros((len(x), 2))
    rough, status = target.likelihood(values, seeds)
    fallen = (rough < draws.log_likelihood[edges] - _CLIFF) & np.isfinite(log_prior)
    fallen &= (status == Status.OUT_OF_STEPS) == out_of_steps
    if not fallen.any():
        return None
    exact = finer(values[fallen], seeds[fallen])[0]
    belongs = log_prior[fallen] + exact > draws.log_posterior.min()
    height = (exact[belongs] - rough[fallen][belongs]).max(initial=0)
    return height if height > _CLIFF else None


def _past_the_edges(x: Points, continuous: np.ndarray) -> tuple[np.ndarray, Points]:
    """The outermost rows in each coordinate, and each a little farther out along the ridge."""
    centred = (x - x.mean(0)) * continuous
    axes = np.flatnonzero(centred.std(0) > 0)
    steps = _BEYOND * (centred[:, axes] / centred[:, axes].std(0)).T @ centred / len(x)
    order = np.argsort(x[:, axes], axis=0)
    depth = -(-_POINTS // max(len(axes), 1))
    low = order[:depth]
    high = order[-depth:]
    beyond = np.concatenate([x[low] - steps, x[high] + steps])
    return np.r_[low.ravel(), high.ravel()], beyond.reshape(-1, x.shape[1])
