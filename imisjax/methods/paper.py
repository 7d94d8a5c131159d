"""The paper's four methods: one algorithm, with stages left in or out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.climbing.curvature import negative_hessians
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Matrices, Points, Target
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.models.base import require_count
from imisjax.numerics.gaussian import cholesky, squared_distances
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.weights import expected_unique, normalise
from imisjax.search import firing
from imisjax.search.peaks import Peaks, absorb
from imisjax.search.starts import nothing_finite, survey_prior
from imisjax.search.table import Climbs
from imisjax.strategies.base import Candidates, Strategy, as_strategies
from imisjax.strategies.evolution import Evolution
from imisjax.strategies.gradient import Gradient


@dataclass(frozen=True)
class PaperState:
    stage: str
    particles: Particles
    n_initial: int
    components: Mixture
    """The normals so far. Their shares are the numbers of draws made from them."""
    candidates: Climbs
    n_repaired: int = 0
    iteration: int = 0


def initial_stage(context: Context, n_initial: int, n_starts: int, then: str) -> PaperState:
    """Draw from the prior, and weigh by the likelihood."""
    target = context.target
    d = context.target.dimension
    x, assessed = survey_prior(target, context.rng, n_initial, n_starts)
    if not np.isfinite(assessed.log_posterior).any():
        raise nothing_finite(target, x, assessed.status)
    none = Mixture(np.empty(0), np.empty((0, d)), np.empty((0, d, d)), target.n_integers, 0.0)
    return PaperState(then, Particles.from_prior(x, assessed), len(x), none, Climbs.none(d))


def optimisation_stage(
    context: Context, state: PaperState, strategies: Sequence[Strategy], n_starts: int, size: int
) -> PaperState:
    """Put a normal on every candidate, with the posterior's curvature there."""
    target = context.target
    prior_draws = state.particles
    rng = context.rng

    def hessians(x: Points) -> np.ndarray:
        return negative_hessians(target, x, rng)

    with target.budget.up_to(0.5):
        candidates, covariances, repaired = firing.fire_with_exclusion(
            target, strategies, prior_draws.x, prior_draws.log_likelihood, n_starts, rng, hessians
        )
    found = np.isfinite(candidates.log_posterior)
    state = replace(state, candidates=candidates, n_repaired=int(repaired.sum()))
    return _draw_from(context, state, candidates.x[found], covariances[found], size)


def importance_stage(context: Context, state: PaperState, size: int) -> PaperState:
    """Put a normal on the heaviest particle, with the covariance of its neighbours."""
    target = context.target
    x = state.particles.x
    m = context.target.n_integers
    weights = normalise(state.particles.log_weights)
    centre = x[weights.argmax()]

    # Clipping gives a prior with no variance, such as a Cauchy, a usable one.
    prior = np.clip(target.prior_sample - target.centre, -8 * target.scale, 8 * target.scale)
    metric = np.atleast_2d(np.cov(prior.T))[m:, m:]
    distance = squared_distances(x[:, m:], centre[m:], cholesky(metric))
    alike = (x[:, :m] == centre[:m]).all(1)
    if alike.sum() > 2 * target.dimension:
        distance[~alike] = np.inf
    count = min(max(size, target.dimension + 1), np.isfinite(distance).sum())
    near = np.argpartition(distance, count - 1)[:count]

    blend = weights[near] + 1 / len(x)
    offsets = x[near] - centre
    covariance = (offsets.T * blend) @ offsets / blend.sum()
    return _draw_from(context, state, centre[None], covariance[None], size)


def weights_are_even(particles: Particles, n_draws: int) -> bool:
    """The paper's stopping rule."""
    return expected_unique(particles.log_weights, n_draws) >= n_draws * (1 - np.exp(-1))


def _draw_from(
    context: Context, state: PaperState, means: Points, covariances: Matrices, size: int
) -> PaperState:
    """Draw `size` particles from each new normal, and bring every weight up to date."""
    if not len(means):
        return state
    target = context.target
    old = state.components
    m = context.target.n_integers
    factors = np.tile(np.eye(target.dimension), (len(means), 1, 1))
    factors[:, m:, m:] = [cholesky(covariance[m:, m:]) for covariance in covariances]
    new = replace(old, shares=np.ones(len(means)), means=means, factors=factors)

    # Components take turns, so that a batch cut short by the budget has some of each.
    x = new.sample(context.rng, np.full(len(new), size)).reshape(len(new), size, -1)
    fresh = Particles.evaluate(target, x.swapaxes(0, 1).reshape(-1, target.dimension), context.rng)
    new = replace(new, shares=np.bincount(np.arange(len(fresh)) % len(new), minlength=len(new)))
    every = old.extended(new.shares, means, factors)
    fresh = fresh.covered_by(np.log(state.n_initial) + fresh.log_prior)
    fresh = fresh.covered_by(every.log_density(fresh.x))
    earlier = state.particles.covered_by(new.log_density(state.particles.x))
    return replace(state, particles=earlier + fresh, components=every)


class _PaperMethod(Method):
    def prepare(self, target: Target) -> None:
        firing.prepare(target, ())

    def step(self, context: Context, state: PaperState) -> PaperState:
        return replace(state, stage=DONE)

    def progress(self, state: PaperState) -> Estimate:
        return Estimate.of(state.particles, len(state.components))

    def evaluated(self, state: PaperState) -> tuple[Particles, ...]:
        return state.particles[: state.n_initial], state.particles[state.n_initial :]

    def conclude(self, context: Context, state: PaperState) -> Outcome:
        target = context.target
        candidates = state.candidates
        rng = context.rng
        peaks = Peaks.none(target.dimension)
        if len(candidates.x):
            found = polish(target, candidates.x, rng, -np.inf)
            peaks, _ = absorb(target, peaks, found, candidates.strategy, rng)
        doubts = []
        if not weights_are_even(state.particles, context.n_draws):
            unique = expected_unique(state.particles.log_weights, context.n_draws)
            setting = "max_iterations" if isinstance(self, IMIS) else "n_initial"
            doubts.append(
                f"The stopping rule was not met: only about {unique:,.0f} of the "
                f"{context.n_draws:,} draws are distinct. Raise {setting}, or use Auto."
            )
        notes = {"Hessians repaired": state.n_repaired} if len(candidates.x) else {}
        prior_draws = state.particles[: state.n_initial]
        return Outcome(
            self.progress(state), candidates, peaks, None, prior_draws, doubts, notes=notes
        )


@dataclass(frozen=True)
class Resampling(_PaperMethod):
    """Sampling importance resampling: prior draws, weighted by their likelihood.

    Attributes:
        n_initial: Prior draws.
    """

    n_initial: int = 10_000

    def __post_init__(self) -> None:
        require_count(n_initial=self.n_initial)

    def start(self, context: Context) -> PaperState:
        return initial_stage(context, self.n_initial, 1, then=DONE)


@dataclass(frozen=True)
class IMIS(_PaperMethod):
    """Incremental mixture importance sampling (Raftery and Bao, 2010).

    Attributes:
        n_initial: Prior draws. Defaults to ten batches.
        batch_size: Draws from each new component.
        max_iterations: Iterations after which the run ends, converged or not.
    """

    n_initial: int | None = None
    batch_size: int = 1000
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        require_count(batch_size=self.batch_size, max_iterations=self.max_iterations)
        if self.n_initial is None:
            object.__setattr__(self, "n_initial", 10 * self.batch_size)
        require_count(n_initial=self.n_initial)

    def start(self, context: Context) -> PaperState:
        assert self.n_initial is not None
        state = initial_stage(context, self.n_initial, 1, then="importance")
        return (
            replace(state, stage=DONE)
            if weights_are_even(state.particles, context.n_draws)
            else state
        )

    def step(self, context: Context, state: PaperState) -> PaperState:
        return self._count(context, importance_stage(context, state, self.batch_size))

    def _count(self, context: Context, state: PaperState) -> PaperState:
        iteration = state.iteration + 1
        over = iteration >= self.max_iterations or weights_are_even(
            state.particles, context.n_draws
        )
        return replace(state, iteration=iteration, stage=DONE if over else "importance")


@dataclass(frozen=True)
class Opt(IMIS):
    """IMIS-Opt: climb the posterior from the best prior draws, then go on as `IMIS`.

    It climbs with L-BFGS, or without derivatives where there are none. With integer parameters,
    each start keeps the best of ten fits, one for each of the prior's likeliest values.

    Attributes:
        n_starts: Starts for the optimiser.
    """

    n_starts: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(n_starts=self.n_starts)

    def prepare(self, target: Target) -> None:
        firing.prepare(target, self._strategies(target))

    def start(self, context: Context) -> PaperState:
        assert self.n_initial is not None
        return initial_stage(context, self.n_initial, self.n_starts, then="optimisation")

    def step(self, context: Context, state: PaperState) -> PaperState:
        if state.stage == "importance":
            return super().step(context, state)
        strategies = self._strategies(context.target)
        state = optimisation_stage(context, state, strategies, self.n_starts, self.batch_size)
        return self._count(context, state)

    def _strategies(self, target: Target) -> Sequence[Strategy]:
        climber = Gradient() if target.differentiable else Evolution(spread=0.3)
        return [
            _BestConditional(climber) if target.n_integers and target.differentiable else climber
        ]


@dataclass(frozen=True)
class ShOpt(Opt):
    """IMIS-ShOpt: give each start to several strategies, then go on as `IMIS`.

    Attributes:
        strategies: Defaults to those of the paper that fit the model.
    """

    n_starts: int = 10
    strategies: Sequence[Strategy] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strategies", as_strategies(self.strategies))

    def _strategies(self, target: Target) -> Sequence[Strategy]:
        return self.strategies or firing.paper_strategies(target.model)


@dataclass(frozen=True)
class _BestConditional(Strategy):
    climber: Strategy

    @property
    def name(self) -> str:
        return self.climber.name

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        m = target.n_integers
        values, counts = np.unique(target.prior_sample[:, :m], axis=0, return_counts=True)
        values = values[np.argsort(-counts, kind="stable")[:10]]
        x = starts.repeat(len(values), axis=0)
        x[:, :m] = np.tile(values, (len(starts), 1))
        # Each start is fitted apart, so that none gives up for lagging behind another.
        fits = [self.climber.propose(target, part, rng) for part in np.split(x, len(starts))]
        best = [target.log_posterior(fit.x).argmax() for fit in fits]
        kept = [(fit.x[i], fit.ended[i]) for fit, i in zip(fits, best, strict=True)]
        return Candidates(*map(np.array, zip(*kept, strict=True)))
