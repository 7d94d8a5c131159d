"""Warnings: what happened, and what to do about it."""

import math

import jax
import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.keys import new_seeds

_LESS_LIKELY = 1.5
"""Nats by which the prior's density must have fallen from that at its centre."""
_SHORT_ARRAY = 3
_LOST = 0.005
"""The share of a prior that may round onto the edge of its support unremarked."""


class NotConvergedWarning(UserWarning):
    """`sample` or `optimize` returned something that has not converged. Its `warnings` say why."""


def prior_conflict(target: Target, draws: Points) -> list[str]:
    low, high = np.quantile(target.prior_sample, [0.002, 0.998], axis=0)
    outside = ((draws < low) | (draws > high)).mean(0) > 0.9
    # A tail that ends at a wall may be where the prior is highest, as it is for a half-normal.
    moved = np.where(np.eye(target.dimension, dtype=bool), np.median(draws, 0), target.centre)
    _, log_prior, log_jacobian = target.constrain(np.vstack([moved, target.centre]))
    density = log_prior - log_jacobian
    outside &= (density[:-1] < density[-1] - _LESS_LIKELY) & ~target.layout.marked("flat")
    if not outside.any():
        return []
    return [
        f"The posterior of {_listing(target, outside)} lies far in the prior's tail. The answer "
        "is right for this prior, but the prior and the data disagree, and the evidence pays for "
        "it: check the prior and its units."
    ]


def lost_prior_mass(target: Target, draws: Points) -> list[str]:
    """Prior mass that floats cannot hold, at an edge where the posterior has mass too."""
    x = target.coordinates.draw_unmended(np.random.default_rng(0), 2048)
    lost = target.constrain(x)[1] == -np.inf
    if lost.mean() <= _LOST or lost.all():
        return []
    edges = np.quantile(x[~lost], [0.01, 0.99], axis=0)
    at_risk = np.zeros(target.dimension, bool)
    for sign, edge in zip((-1, 1), edges, strict=True):
        beyond = (~(sign * x[lost] < sign * edge)).mean(0) * lost.mean() > _LOST / 2
        at_risk |= beyond & ((sign * draws > sign * edge).mean(0) > 0.002)
    if not at_risk.any():
        return []
    return [
        f"{lost.mean():.1%} of the prior of {_listing(target, at_risk)} is too near an edge for "
        "floating point to represent, and is lost to underflow or overflow, so the evidence is too "
        "low. Use a less extreme prior, or put it on the parameter's log."
    ]


def unidentified(target: Target, draws: Points) -> list[str]:
    """Directions in which the draws of one mode are nearly as spread out as the prior's."""
    if len(np.unique(draws, axis=0)) < 20 * target.dimension:
        return []

    def spread(x: Points) -> np.ndarray:
        return np.atleast_2d(np.cov(np.clip((x - np.median(x, 0)) / target.scale, -5, 5).T))

    posterior = spread(draws)
    prior = spread(target.prior_sample) + 1e-9 * np.eye(target.dimension)
    # The members of a long array are latent values, which are meant to lean on their prior.
    named = np.zeros(target.dimension, bool)
    for p in target.layout.parameters:
        named[target.layout.free_slices[p.name]] = math.prod(p.shape) <= _SHORT_ARRAY
    alone = named & (np.diag(posterior) > 0.8 * np.diag(prior))
    messages = []
    if alone.any():
        messages.append(
            f"The data leave {_listing(target, alone)} not identified: the posterior is about as "
            "wide as the prior. Conclusions about that rest on the prior; fix it or add data."
        )
    # Given the others, a parameter on a ridge is known far better than it is alone.
    inverse = np.linalg.inv(cholesky(posterior + 1e-18 * np.eye(target.dimension)))
    ridge = (np.diag(posterior) * (inverse**2).sum(0) > 10) & (
        np.diag(posterior) > 0.1 * np.diag(prior)
    )
    if (ridge := ridge & named).sum() > 1:
        messages.append(
            f"A direction is not identified: the data pin down only a combination of "
            f"{_listing(target, ridge)}. Fix one of them, or fit the combination."
        )
    return messages


def simulation_noise(target: Target, draws: Points, rng: np.random.Generator) -> list[str]:
    model = target.model
    if not model.n_summaries:
        return []
    n = model.n_simulations
    k = model.n_summaries
    if n < 2 * k + 2:
        return [
            f"n_simulations={n} is too few to estimate the covariance of {k} summaries well. "
            f"Raise n_simulations to {4 * k} or more, or drop some summaries."
        ]
    x = draws[:16].repeat(8, axis=0)
    values = target.log_posterior(x, new_seeds(rng, len(x))).reshape(-1, 8)
    values = values[np.isfinite(values).all(1)]
    if not len(values) or (sd := np.median(values.std(1, ddof=1))) < 3:
        return []
    return [
        f"The log synthetic likelihood is noisy (sd {sd:.1f} at one point), which makes the "
        f"weights collapse. Raise n_simulations from {n} to about {int(n * (sd / 1.5) ** 2)}."
    ]


def single_precision(log_posterior: float) -> list[str]:
    if jax.config.values["jax_enable_x64"] or abs(log_posterior) * np.finfo(np.float32).eps < 1e-3:
        return []
    return [
        "JAX is in 32-bit mode, where a log likelihood of this size has too few digits for "
        "accurate weights. Unset JAX_ENABLE_X64, or set it to 1."
    ]


def _listing(target: Target, chosen: np.ndarray) -> str:
    names = [name for name, flag in zip(target.layout.free_labels, chosen, strict=True) if flag]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
