"""Tempering from the prior: a second search, for mass that climbs rank last.

A wide branch with a low peak can hold much of a posterior. No optimiser prefers it, and a mixture
that starts elsewhere never draws there. A population that cools slowly from the prior follows mass
and not height. It only shows the mixture where else to look.
"""

from typing import NamedTuple

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import log_evidence, resample
from imisjax.sampling.boxes import Boxed, in_the_box
from imisjax.sampling.fitting import fit_to_sample, temper
from imisjax.sampling.moves import Kind, Mover
from imisjax.sampling.proposal import TAIL
from imisjax.sampling.students import Students

_KEPT_BY_A_LEVEL = 0.5
_MOVES = (Kind.JUMP, Kind.DIFFERENCE, Kind.LOCAL, Kind.DIFFERENCE)
_MOST_LEVELS, _N_KEPT = 120, 4
_SHARE_OF_A_LIMIT = 0.7
_MOST_COST, _MOST_DIMENSIONS = 3e7, 30
"""Beyond this cost times dimension it takes minutes, and beyond this dimension it gets lost."""
_UNCOVERED = np.log(30)
"""A draw whose weight would be this many times the mean lies where the mixture is thin."""
_WORTH_ADDING = 0.02
"""The share of such draws that earns them components of their own."""
_FIRST_COMPONENTS = 4


class Cooled(NamedTuple):
    x: Points
    log_posterior: Vector
    mixture: Mixture
    log_evidence: float
    """Rough: enough to tell whether it ended in a mode that matters."""


def is_affordable(target: Target) -> bool:
    return (
        target.dimension <= _MOST_DIMENSIONS and target.model.cost * target.dimension <= _MOST_COST
    )


def cooled(target: Target, n: int, n_sweeps: int, rng: np.random.Generator) -> Cooled | None:
    """Draws near the posterior, from `n` particles. None if a limit or the levels ran out."""
    box = Boxed(target.coordinates, target.layout.marked("flat"))
    with target.budget.up_to(_SHARE_OF_A_LIMIT):
        found = _cooled(in_the_box(target, box.flat), n, n_sweeps, rng)
    if found is None:
        return None
    x, log_volume = box.outward(found.x)
    return Cooled(
        x, found.log_posterior + log_volume, box.mixture_outward(found.mixture), found.log_evidence
    )


def _cooled(target: Target, n: int, n_sweeps: int, rng: np.random.Generator) -> Cooled | None:
    x = target.draw_prior(rng, n)
    mixture = _seeded(target, x)
    mover = Mover(target, Students(mixture), x, rng, from_prior=True)
    now, power, sizes = mover.evaluate(x), 0.0, mover.first_sizes()
    evidence = 0.0
    for _ in range(_MOST_LEVELS):
        rise = (1 - power) * np.where(
            np.isfinite(now.log_posterior), now.log_posterior - now.log_base, -np.inf
        )
        if not (n_alive := np.isfinite(rise).sum()):
            break
        log_weights, share = temper(rise, _KEPT_BY_A_LEVEL * n_alive)
        power = 1.0 if share == 1 else power + share * (1 - power)
        evidence += log_evidence(log_weights)[0] - np.log(n)
        now = now.at(resample(log_weights, n, rng))
        height = now.log_base + power * (now.log_posterior - now.log_base)
        mixture = fit_to_sample(
            mixture, now.x, height, rng, n_rounds=1, each=_draws_for_a_component(target)
        )
        mover, path = Mover(target, Students(mixture), now.x, rng, from_prior=True), []
        now = mover.reframed(now)
        for kind in _MOVES * (max(n_sweeps, _N_KEPT) if power == 1 else n_sweeps):
            if kind in mover.kinds:
                now, accepted = mover.move(now, kind, power, sizes[kind])
                sizes[kind] = mover.retuned(kind, sizes[kind], accepted)
                path.append(now)
        if not target.budget.allows_more():
            break
        if power == 1:
            kept = path[:: -(len(path) // _N_KEPT)]
            x, values = (
                np.concatenate([p.x for p in kept]),
                np.concatenate([p.log_posterior for p in kept]),
            )
            return Cooled(x, values, mixture, evidence)
    return None


def covering(
    mixture: Mixture,
    evidence: float,
    found: Cooled,
    rng: np.random.Generator,
) -> Mixture | None:
    """`mixture`, joined by components for what was `found`; None if it covers that already."""
    x, log_posterior, other, _ = found
    thin = log_posterior - mixture.log_density(x) - evidence > _UNCOVERED
    if thin.mean() < _WORTH_ADDING:
        return None
    other = fit_to_sample(other, x, log_posterior, rng)
    return mixture.extended(other.shares, other.means, other.factors).subset(slice(None))


def _draws_for_a_component(target: Target) -> int:
    """Far fewer than a final mixture needs, since this one only steers moves."""
    return 10 * target.dimension + 20


def _seeded(target: Target, x: Points) -> Mixture:
    factors = np.tile(cholesky(np.diag(target.scale**2)), (_FIRST_COMPONENTS, 1, 1))
    shares = np.full(_FIRST_COMPONENTS, 1 / _FIRST_COMPONENTS)
    means = (x[:_FIRST_COMPONENTS] + target.centre) / 2
    return Mixture(shares, means, factors, target.n_integers, TAIL)
