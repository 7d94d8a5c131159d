"""Auto for a population: search; walk until the chains have mixed; and then weigh.

Chains seldom pass between modes of the shared parameters, since every subject would have to follow.
So each mode that may matter has chains of its own, and the evidence gives it its share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from imisjax.diagnostics.modes import Basins
from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.subjects.integral import Integral
from imisjax.evaluation.target import Points, Target
from imisjax.methods.base import DONE, Context, Estimate, Method, Outcome
from imisjax.methods.basins import LEARNING, Basin, settle, walk
from imisjax.numerics.keys import new_seeds
from imisjax.numerics.weights import K_LIMIT, log_sum, normalise, pareto_k
from imisjax.results.mode import Mode
from imisjax.sampling.gibbs import Path
from imisjax.sampling.nested import Weighed, weighed
from imisjax.search import populations
from imisjax.search.peaks import Peaks
from imisjax.search.populations import N_STARTS, STRATEGY, Tops
from imisjax.search.starts import nothing_finite
from imisjax.search.table import Climbs

WALK = "walk"
WEIGH = "weigh"
_FIRST_SWEEPS = 16
_GROWTH_WHILE_LEARNING = 0.7
"""The longest round, as a share of the sweeps before it."""
_LATER_GROWTH = 0.25
"""The same once the guide is fixed, since the last round overshoots by up to so much."""
_LIGHT = 10.0
"""Nats below the heaviest basin, where one is given up. Laplace's approximation gets more room."""
_FIRST_POINTS = 48
"""Of each island, that are weighed for a first evidence."""
_MOST_ERROR = 0.08
"""Of the log evidence."""
_MOST_SWEEPS = 2000
"""Before chains that are far from mixed are given up."""
_MOST_POINTS = 200
"""That are weighed, for each effective one that is wanted."""


@dataclass(frozen=True)
class PopulationState:
    stage: str
    candidates: Climbs
    basins: tuple[Basin, ...]
    estimate: Estimate
    doubts: tuple[str, ...]
    """Of the search."""
    faults: tuple[str, ...] = ()
    reason: str = ""


@dataclass(frozen=True)
class OfAPopulation(Method):
    n_islands: int
    n_chains: int | None
    effort: float

    has_islands = True

    def prepare(self, target: Target) -> None:
        target.likelihood.integral.joint.prepare()

    def progress(self, state: PopulationState) -> Estimate:
        return state.estimate

    def evaluated(self, state: PopulationState) -> tuple[Particles, ...]:
        return ()

    def aim(self, target: Target, state: PopulationState) -> Target:
        guides = tuple(basin.islands[0].guide for basin in state.basins)
        integral = Integral(
            target.likelihood.integral.joint, guides, min(state.basins[0].n_draws, 32)
        )
        return replace(target, likelihood=target.likelihood.by(integral))

    def start(self, context: Context) -> PopulationState:
        target = context.target
        guesses = context.start.modes if context.start else np.empty((0, target.dimension))
        job = partial(_climbs, n=int(np.ceil(self.effort * N_STARTS)), guesses=guesses[:N_STARTS])
        with target.budget.up_to(0.5):
            ends, tops = populations.search_population(
                target, context.crew, job, self.n_islands, context.rng
            )
        if not len(tops):
            raise nothing_finite(target, ends.start, np.zeros(len(ends), int))

        heads, hits = np.unique(tops.heads(), return_counts=True)
        doubts: tuple[str, ...] = ()
        if hits[tops.height[heads].argmax()] < 2:
            doubts = (
                "Only one climb reached the highest mode, so others may be missing. Pass "
                "Auto(effort=4), narrow the prior, or compare seeds.",
            )
        room = _LIGHT + target.likelihood.integral.joint.n_subjects / 20
        mass = tops.log_mass[heads]
        heads = heads[np.argsort(-mass, kind="stable")][: (mass > mass.max() - room).sum()]
        heads = heads if target.budget.left() else heads[:1]
        jobs = []
        for row, share in zip(heads, normalise(tops.log_mass[heads]), strict=True):
            n_chains = self.n_chains or 20 * int(
                np.clip(np.ceil(share * _wanted(context) / 1000), 1, 10)
            )
            jobs.append([partial(settle, top=tops[[row]], n_chains=n_chains)] * self.n_islands)
        basins = []
        for row, found in zip(heads, _map(context, jobs), strict=True):
            islands, paths = zip(*found, strict=True)
            basins.append(Basin(tops[[row]], islands, _side_by_side(paths)))
        return PopulationState(WALK, ends, tuple(basins), _estimate(target, basins), doubts)

    def step(self, context: Context, state: PopulationState) -> PopulationState:
        step = self._walk if state.stage == WALK else _weigh
        state = step(context, state)
        return replace(state, estimate=_estimate(context.target, state.basins, _wanted(context)))

    def _walk(self, context: Context, state: PopulationState) -> PopulationState:
        target = context.target
        wanted = _wanted_in(context, state.basins)
        basins = list(state.basins)
        going = [i for i, basin in enumerate(basins) if _faults(target, basin, wanted[i])]
        plans = [_next_round(basins[i], wanted[i]) for i in going]
        jobs = [
            [partial(walk, walkers=own, sweeps=sweeps, stride=stride) for own in basins[i].islands]
            for i, (sweeps, stride) in zip(going, plans, strict=True)
        ]
        for i, (_, stride), found in zip(going, plans, _map(context, jobs), strict=True):
            islands, paths, acceptances = zip(*found, strict=True)
            path = basins[i].path + _side_by_side(paths)
            is_kept = (path.sweep % stride == 0) & (path.sweep >= path.sweep[-1] // 4)
            basins[i] = replace(
                basins[i], islands=islands, path=path[is_kept], acceptances=acceptances[0]
            )
        basins = _distinct(basins)
        if basins[0].n_sweeps > 2 * _FIRST_SWEEPS and not basins[0].weighed:
            basins = _weighed(context, basins, np.full(len(basins), _FIRST_POINTS))
            heaviest = max(basin.log_evidence for basin in basins)
            basins = [basin for basin in basins if basin.log_evidence > heaviest - _LIGHT]

        wanted = _wanted_in(context, basins)
        faults = [
            f for basin, n in zip(basins, wanted, strict=True) for f in _faults(target, basin, n)
        ]
        state = replace(state, basins=tuple(basins), faults=tuple(dict.fromkeys(faults)))
        if not faults:
            return replace(state, stage=WEIGH, reason="the chains have mixed")
        for basin, n in zip(basins, wanted, strict=True):
            sweeps_needed = basin.n_sweeps * max(n / basin.mixing.ess, 1)
            if (
                basin.n_sweeps > self.effort * _MOST_SWEEPS
                and sweeps_needed > 10 * self.effort * _MOST_SWEEPS
            ):
                return replace(state, stage=DONE, reason="the chains mix too slowly")
        return state

    def report(self, before: PopulationState | None, after: PopulationState) -> dict[str, Any]:
        has_moved_on = before is not None and after.stage != before.stage
        basin = _heaviest(after.basins)
        row = {
            "reason": after.reason if has_moved_on else "",
            "faults": "; ".join(after.faults),
            "n_sweeps": basin.n_sweeps,
            "r_hat": after.estimate.r_hat,
        }
        return row | {f"acceptance of {k}": v for k, v in (basin.acceptances or {}).items()}

    def conclude(self, context: Context, state: PopulationState) -> Outcome:
        target = context.target
        basins = state.basins
        doubts = list(state.doubts)
        if state.faults:
            doubts.insert(
                0, f"The run has not settled: {'; '.join(state.faults)}. {_advice(target, basins)}"
            )
        particles = state.estimate.particles
        sizes = [basin.path.height.size for basin in basins]
        of_particle = np.repeat(np.arange(len(basins)), sizes)
        masses = _masses(basins)
        order = np.argsort(-masses, kind="stable")
        modes = [_mode(context, particles[of_particle == i], masses[i]) for i in order]
        mixture = basins[order[0]].islands[0].reference.mixture
        return Outcome(
            state.estimate,
            state.candidates,
            Peaks.none(target.dimension),
            mixture,
            particles[:0],
            doubts,
            basins=Basins(modes, np.argsort(order)[of_particle], mixture),
            effects=np.concatenate([b.path.u.reshape(-1, *b.path.u.shape[2:]) for b in basins]),
        )


def _masses(basins: Sequence[Basin]) -> np.ndarray:
    return normalise(np.array([basin.log_evidence for basin in basins]))


def _heaviest(basins: Sequence[Basin]) -> Basin:
    return max(basins, key=lambda basin: basin.log_evidence)


def _wanted(context: Context) -> int:
    return max(context.n_draws, context.target.tuning.least_ess)


def _wanted_in(context: Context, basins: Sequence[Basin]) -> np.ndarray:
    """A light basin needs only enough draws to show that its chains have mixed."""
    masses = _masses(basins)
    return np.maximum(masses, 0.03) * _wanted(context)


def _climbs(
    target: Target, n: int, guesses: Points, is_first: bool, rng: np.random.Generator
) -> tuple[Climbs, Tops]:
    return populations.climbs(target, n, guesses if is_first else guesses[:0], rng)


def _map(context: Context, jobs: Sequence[Sequence[Callable[..., Any]]]) -> list[list[Any]]:
    """Each basin's jobs, all at once."""
    flat = [partial(job, rng=context.rng.spawn(1)[0]) for own in jobs for job in own]
    found = iter(context.crew.map(context.target, flat) if flat else [])
    return [[next(found) for _ in own] for own in jobs]


def _side_by_side(paths: Sequence[Path]) -> Path:
    """A limit may have stopped some sooner than others."""
    n = min(map(len, paths))
    parts = ([getattr(path, name)[:n] for path in paths] for name in ("x", "u", "height"))
    return Path(paths[0].sweep[:n], *map(np.hstack, parts))


def _faults(target: Target, basin: Basin, wanted: float) -> list[str]:
    if basin.n_sweeps < 4 * _FIRST_SWEEPS:
        return ["too few sweeps have been made"]
    slack = max(target.tuning.least_ess / wanted, 1)
    most_r_hat = 1 + slack * (target.tuning.most_r_hat - 1)
    return basin.mixing.faults(target.layout.free_labels, wanted, most_r_hat)


def _next_round(basin: Basin, wanted: float) -> tuple[range, int]:
    """Its sweeps, and the stride at which the path then holds a few draws for each wanted one."""
    done = basin.n_sweeps
    shortfall = wanted / basin.mixing.ess if done >= 4 * _FIRST_SWEEPS else np.inf
    most_growth = _GROWTH_WHILE_LEARNING if done < LEARNING else _LATER_GROWTH
    n = max(int(done * np.clip(1.1 * shortfall - 1, 0.2, most_growth)), _FIRST_SWEEPS)
    length = max(3 * wanted / basin.path.x.shape[1], _FIRST_SWEEPS)
    stride = 2 ** int(np.log2(max(0.75 * (done + n) / length, 1)))
    return range(done + 1, (done + n) // stride * stride + 1), stride


def _distinct(basins: list[Basin]) -> list[Basin]:
    """Without those whose chains have run into another's."""
    kept: list[Basin] = []
    for basin in basins:
        centre = np.median(basin.path.x[-1], 0)[None]
        pools = (other.islands[0].pool for other in kept)
        if not any(
            populations.is_within(centre, x.mean(0), np.atleast_2d(np.cov(x.T))) for x in pools
        ):
            kept.append(basin)
    return kept


def _weighed(
    context: Context, basins: Sequence[Basin], sizes: np.ndarray, adds: bool = False
) -> list[Basin]:
    """With fresh points. Each counts only in the basin whose chains it lies nearest to."""
    jobs = [
        [partial(weighed, walkers=own, n=int(n), n_draws=basin.n_draws) for own in basin.islands]
        for basin, n in zip(basins, sizes, strict=True)
    ]
    mixtures = [basin.islands[0].reference.mixture for basin in basins]
    found = []
    for i, (first, *others) in enumerate(_map(context, jobs)):
        own: Weighed = sum(others, first)
        nearest = np.argmax([mixture.log_density(own.x) for mixture in mixtures], 0)
        own = replace(own, log_weights=np.where(nearest == i, own.log_weights, -np.inf))
        old = basins[i].weighed
        found.append(replace(basins[i], weighed=old + own if adds and old else own or old))
    return found


def _weigh(context: Context, state: PopulationState) -> PopulationState:
    """The first points of the last guides only set the number of draws, and are then dropped."""
    basins = state.basins
    n_islands = len(basins[0].islands)
    aim = min(2 / np.sqrt(_wanted(context)), _MOST_ERROR)
    masses = _masses(basins)
    if not state.faults:
        basins = tuple(_weighed(context, basins, np.full(len(basins), _FIRST_POINTS // 2)))
        sizes = np.maximum(masses * 1.5 / aim**2 / n_islands, _FIRST_POINTS)
        basins = tuple(_weighed(context, basins, sizes))
    else:
        more = np.clip(1.1 * (_error(basins) / aim) ** 2 - 1, 0.2, 1) / n_islands
        sizes = np.ceil(more * np.array([len(basin.weighed or ()) for basin in basins]))
        basins = tuple(_weighed(context, basins, sizes, adds=True))

    error = _error(basins)
    n_points = sum(len(basin.weighed) for basin in basins if basin.weighed)
    faults = []
    # Its precision beyond the least is worth only so much.
    if error > (aim if n_points < 8 / aim**2 else _MOST_ERROR):
        faults.append(f"the log evidence still has an error of {error:.2f}")
    elif (k := _pareto_k(basins)) > K_LIMIT:
        faults.append(f"Pareto k is {k:.2f}, so a few points carry too much of the evidence")
    state = replace(state, basins=basins, faults=tuple(faults))
    if not faults:
        return replace(state, stage=DONE, reason="the evidence is exact enough")
    if n_points > _MOST_POINTS / _MOST_ERROR**2 or _variance(basins) > 8:
        return replace(state, stage=DONE, reason="the weights stay poor")
    return state


def _variance(basins: Sequence[Basin]) -> float:
    """Of the log likelihood in the heaviest basin."""
    basin = _heaviest(basins)
    return basin.weighed.variances.sum() / basin.n_draws if basin.weighed else 0.0


def _error(basins: Sequence[Basin]) -> float:
    masses = _masses(basins)
    errors = [basin.weighed.error if basin.weighed else np.inf for basin in basins]
    return float(np.linalg.norm(np.where(masses > 1e-3, masses * errors, 0)))


def _pareto_k(basins: Sequence[Basin]) -> float:
    basin = _heaviest(basins)
    return pareto_k(basin.weighed.log_weights) if basin.weighed else np.nan


def _estimate(target: Target, basins: Sequence[Basin], wanted: int = 1) -> Estimate:
    """Each basin's draws weigh alike, and together as much as its evidence."""
    parts = []
    for basin in basins:
        height = basin.path.height.ravel()
        status = np.full(len(height), Status.OK, np.int8)
        own = Particles.of(target, basin.path.x.reshape(len(height), -1), height, status)
        log_cover = own.log_posterior - basin.log_evidence + np.log(len(height))
        parts.append(replace(own, log_cover=log_cover))
    masses = _masses(basins)
    has_paths = min(len(basin.path) for basin in basins) > 3
    ess = 1 / (masses**2 / [basin.mixing.ess for basin in basins]).sum() if has_paths else 1.0
    return Estimate(
        Particles.joined(parts),
        sum(len(own.reference.mixture) for basin in basins for own in basin.islands),
        float(ess),
        _error(basins),
        _pareto_k(basins),
        n_chains=basins[0].path.x.shape[1] if len(basins) == 1 else 1,
        r_hat=max(basin.mixing.r_hats.max() for basin in basins) if has_paths else np.nan,
        shortfall=wanted / ess,
    )


def _mode(context: Context, draws: Particles, mass: float) -> Mode:
    """At the draw that the surrogate finds highest."""
    target = context.target
    values, log_prior, log_jacobian = target.constrain(draws.x[[draws.log_posterior.argmax()]])
    fit = log_sum(target.likelihood(values.repeat(4, 0), new_seeds(context.rng, 4))[0]) - np.log(4)
    height = float((fit + log_prior - log_jacobian)[0])
    return Mode(target.layout.one(values[0]), float(mass), height, (STRATEGY,))


def _advice(target: Target, basins: Sequence[Basin]) -> str:
    """A subject whose guide is poor slows the chains and the weights alike."""
    basin = _heaviest(basins)
    assert target.model.population is not None
    if basin.weighed is None or not (is_poor := basin.weighed.variances > basin.n_draws / 4).any():
        return "Allow it longer, narrow those priors, or fix parameters."
    names = target.model.population.table["name"].to_numpy()[is_poor]
    listed = ", ".join(f'"{name}"' for name in names[:5]) + (" and more" if len(names) > 5 else "")
    return (
        f"The effects of subject {listed} could not be integrated out: a few draws carry all the "
        "weight. Check that subject's data and doses, or allow the noise heavier tails."
    )
