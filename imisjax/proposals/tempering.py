"""Tempering from the prior: a second search, for mass that climbs rank last.

A wide branch with a low peak can hold much of a posterior. No optimiser prefers it, and a mixture
that starts elsewhere never draws there. A population that cools slowly from the prior follows mass
and not height. Its evidence is not used: it only shows the mixture where else to look.
"""

import numpy as np

from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.gaussian import cholesky
from imisjax.proposals.boxes import Boxed
from imisjax.proposals.fitting import fit_to_sample, temper
from imisjax.proposals.mixture import Mixture
from imisjax.proposals.moves import Kind, Mover
from imisjax.proposals.proposal import TAIL
from imisjax.proposals.students import Students
from imisjax.results.weights import resample

_KEPT_BY_A_LEVEL = 0.5
_MOVES = (Kind.JUMP, Kind.DIFFERENCE, Kind.LOCAL, Kind.DIFFERENCE) * 2
_MOST_LEVELS = 120
_ACCEPTANCE = 0.3
_UNCOVERED = np.log(30)
"""A draw whose weight would be this many times the mean lies where the mixture is thin."""
_WORTH_ADDING = 0.02
"""The share of such draws that earns them components of their own."""
_FIRST_COMPONENTS = 4


def cooled(
    target: Target, n: int, rng: np.random.Generator
) -> tuple[Points, Vector, Mixture] | None:
    """Draws near the posterior, their log densities, and a mixture fitted to them."""
    box = Boxed(target)
    if (found := _cooled(box, n, rng)) is None:
        return None
    x, log_volume = box.outward(found[0])
    return x, found[1] + log_volume, box.mixture_outward(found[2])


def _cooled(
    target: Target, n: int, rng: np.random.Generator
) -> tuple[Points, Vector, Mixture] | None:
    x = target.draw_prior(rng, n)
    mixture = _seeded(target, x)
    now = Mover(target, Students(mixture), x, rng, from_prior=True).evaluate(x)
    power, sizes = 0.0, {Kind.JUMP: 0.0, Kind.LOCAL: 0.6, Kind.DIFFERENCE: 0.3}
    for _ in range(_MOST_LEVELS):
        rise = (1 - power) * np.where(
            np.isfinite(now.log_posterior), now.log_posterior - now.log_base, -np.inf
        )
        if not (n_alive := np.isfinite(rise).sum()):
            break
        log_weights, share = temper(rise, _KEPT_BY_A_LEVEL * n_alive)
        power = 1.0 if share == 1 else power + share * (1 - power)
        now = now.at(resample(log_weights, n, rng))
        height = now.log_base + power * (now.log_posterior - now.log_base)
        mixture = fit_to_sample(
            mixture, now.x, height, rng, n_rounds=1, each=_draws_for_a_component(target)
        )
        mover, path = Mover(target, Students(mixture), now.x, rng, from_prior=True), []
        now = mover.reframed(now)
        for kind in _MOVES * (2 if power == 1 else 1):
            if kind in mover.kinds:
                now, accepted = mover.move(now, kind, power, sizes[kind])
                sizes[kind] = min(sizes[kind] * np.exp(2 * (accepted - _ACCEPTANCE)), np.pi / 2)
                path.append(now)
        if not target.budget.allows_more():
            break
        if power == 1:
            x = np.concatenate([state.x for state in path[3::4]])
            return x, np.concatenate([state.log_posterior for state in path[3::4]]), mixture
    return None


def covering(
    mixture: Mixture,
    log_evidence: float,
    x: Points,
    log_posterior: Vector,
    other: Mixture,
    rng: np.random.Generator,
) -> Mixture | None:
    """`mixture`, joined by `other` refitted to the draws `x`; None if it covers them already."""
    thin = log_posterior - mixture.log_density(x) - log_evidence > _UNCOVERED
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
