"""A population's chains in one basin of the shared parameters, and what an island does with them.

`settle` and `walk` are pure functions, so any process can run them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imisjax.evaluation.subjects.guide import adapted
from imisjax.evaluation.subjects.integral import FEWEST_DRAWS, Integral, draws_for
from imisjax.evaluation.target import Target
from imisjax.methods.mixing import Mixing
from imisjax.numerics.gaussian import cholesky
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.mixture import Mixture
from imisjax.sampling.correction import Correction
from imisjax.sampling.gibbs import Path, Sweeper, Walkers
from imisjax.sampling.nested import Weighed
from imisjax.sampling.reference import Reference
from imisjax.search.populations import Tops

_LEARNT_FROM = 1500
"""Draws of each subject's effects in a round."""
LEARNING = 200
"""Sweeps, after which a round no longer changes the guide, so that its correction can settle."""
_POOL = 4000
"""Draws of the shared parameters that a reference is fitted to."""


@dataclass(frozen=True)
class Basin:
    top: Tops
    islands: tuple[Walkers, ...]
    path: Path
    """The later part, with all the islands' chains side by side."""
    weighed: Weighed | None = None
    acceptances: dict[str, float] | None = None

    @property
    def n_sweeps(self) -> int:
        return int(self.path.sweep[-1])

    @property
    def log_evidence(self) -> float:
        if self.weighed and np.isfinite(self.weighed.log_evidence):
            return self.weighed.log_evidence
        return float(self.top.log_mass[0])

    @property
    def n_draws(self) -> int:
        """Of each subject's effects, for a variance of about one in the log likelihood. More would
        cost more than the points that they save."""
        return draws_for(self.weighed.variances.sum()) if self.weighed else 2 * FEWEST_DRAWS

    @cached_property
    def mixing(self) -> Mixing:
        return Mixing(self.path.x, len(self.islands))


def settle(
    target: Target, top: Tops, n_chains: int, rng: np.random.Generator
) -> tuple[Walkers, Path]:
    """Chains about a top, whose effects are drawn by their weights."""
    joint = target.likelihood.integral.joint
    values = target.constrain(top.x).values
    guide = adapted(joint, top.x, rng)
    # A flat direction is no wider than the prior.
    precision = np.linalg.inv(top.covariance[0]) + np.diag(target.scale**-2.0)
    factor = cholesky(np.linalg.inv(precision))
    reference = Reference.of(Mixture(np.ones(1), top.x, factor[None], target.n_integers, 0))
    pool = reference.mixture.draw(50 * n_chains, rng)
    walkers = Walkers(
        top.x, values, guide, reference, pool, Correction.none(pool, 1e-9 * target.scale), {}
    )

    heights = walkers.surrogate(target, pool[: 2 * n_chains])
    rows = np.argsort(-heights, kind="stable")[:n_chains]
    x = np.where(np.isfinite(heights[rows, None]), pool[rows], top.x)
    integral = Integral(joint, (guide,), FEWEST_DRAWS if joint.budget.has_time() else 1)
    u = integral.estimates(target.constrain(x).values, new_seeds(rng, n_chains), x).u
    path = Path(
        np.zeros(1, int), x[None], u[None].astype(np.float32), walkers.surrogate(target, x)[None]
    )
    return replace(walkers, x=x, u=u), path


def walk(
    target: Target, walkers: Walkers, sweeps: range, stride: int, rng: np.random.Generator
) -> tuple[Walkers, Path, dict[str, float]]:
    """A round, after which the reference is fitted to its draws, and at first the guide too."""
    sweeper = Sweeper(target, walkers, rng)
    n_chains = len(walkers.x)
    gap = max(len(sweeps) * n_chains // _LEARNT_FROM, 1)
    kept = [sweeper.row(0)[:0]]
    for_the_guide = []
    pool = []
    for number in sweeps:
        if target.budget.spend(n_chains) < n_chains:
            return sweeper.walkers(), Path.joined(kept), sweeper.acceptances
        sweeper.sweep(number)
        if number % stride == 0:
            kept.append(sweeper.row(number))
        if number % gap == 0 and sweeps.start < LEARNING:
            for_the_guide.append(sweeper.row(number))
        if number % 4 == 0:
            pool.append(sweeper.x.copy())

    walkers = sweeper.walkers()
    x = np.concatenate([sweeper.x, *pool])
    x = rng.permutation(np.r_[walkers.pool[: 2 * len(x)], x])[:_POOL]
    reference = walkers.reference.fitted(x, walkers.surrogate(target, x), rng)
    walkers = replace(walkers, reference=reference, pool=x)
    if for_the_guide:
        walkers = _with_a_new_guide(target, walkers, Path.joined(for_the_guide), rng)
    return walkers, Path.joined(kept), sweeper.acceptances


def _with_a_new_guide(
    target: Target, walkers: Walkers, sample: Path, rng: np.random.Generator
) -> Walkers:
    joint = target.likelihood.integral.joint
    u = sample.u.reshape(-1, joint.n_subjects, joint.n_effects).astype(float)
    x = sample.x.reshape(-1, target.dimension)
    guide = walkers.guide.learnt(joint, x, u, np.ones(u.shape[:2]), rng)
    return replace(
        walkers, guide=guide, correction=Correction.none(walkers.pool, 1e-9 * target.scale)
    )
