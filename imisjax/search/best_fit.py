"""The search for a best fit, on islands that share nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.crew import Crew
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.search import populations
from imisjax.search.effort import Effort
from imisjax.search.firing import fire_all, given
from imisjax.search.modes import EARLIER
from imisjax.search.multistart import (
    N_LANES,
    PRIOR,
    STEPS,
    Multistart,
    climbs_in_lanes,
    fewest_climbs,
    stepped,
    usual_lanes,
)
from imisjax.search.objective import Objective
from imisjax.search.populations import Tops
from imisjax.search.starts import nothing_finite, spread_out, survey_prior
from imisjax.search.table import Climbs
from imisjax.strategies import Newton

SEARCH = "search"
FINISH = "finish"
DONE = "done"
_SURVEY = 256
_SEARCH_SHARE = 0.93
"""Of a limit. The rest is for finishing the best climbs."""
_FEWEST_CLIMBS = 24
"""Before a search may end, for a model without residuals."""
_MOST_WORK = 2e13
"""Operations after which a search with no limit has little patience: many minutes."""
_WIDE_LANES = 4096
"""On a card. Each lane also makes six plain solves a step."""
_WIDE_NUMBERS = 2**22
"""The entries of their Jacobians."""
_WORTH_FINISHING = 4.0
"""Nats below the best, within which a climb is taken to its very top."""


@dataclass(frozen=True)
class Group:
    """One island's climbs."""

    is_loose: bool
    """Whether it climbs the loose objective, as every other one does."""
    most: float
    """Starts in all."""
    good_draws: Points
    step_limit: int | None
    uses_derivatives: bool
    pool: Multistart
    rounds: int = 0
    n_finished: int = 0
    top_before_finishing: float = -np.inf

    @property
    def is_spent(self) -> bool:
        return len(self.pool.ends) >= self.most


@dataclass(frozen=True)
class Race:
    """Where the search stands between two steps."""

    stage: str
    pool: Multistart
    """The ends of all the islands."""
    groups: tuple[Group, ...] = ()
    top: float = -np.inf
    """At the last news."""
    n_steps: int = 1
    tops: Tops | None = None
    """Of a population: at each finite end, and in the end the best alone."""
    error: float = 0.0
    """Of the height of that."""


@dataclass(frozen=True)
class Course:
    """What a search is of, and who makes it."""

    plain: Target
    """The model's own posterior."""
    objective: str
    n_starts: int | None
    n_islands: int
    crew: Crew
    guesses: Points
    """The user's own starts."""


def same_value(target: Target) -> float:
    """Nats within which two climbs have reached one value."""
    return 1.0 if target.noisy else 0.1


def start(course: Course, rng: np.random.Generator) -> Race:
    plain = course.plain
    n_starts = course.n_starts
    if plain.model.population:
        return _start_a_population(course, rng)
    jobs = []
    for index, own in enumerate(rng.spawn(min(course.n_islands, n_starts or course.n_islands))):
        most = len(range(index, n_starts, course.n_islands)) if n_starts else np.inf
        jobs.append(partial(_founded, course.objective, index % 2 == 1, most, own))
    with plain.budget.up_to(_SEARCH_SHARE):
        groups = course.crew.map(plain, jobs)
    first = groups[0].pool.queued(given(plain, course.guesses, EARLIER, rng))
    groups[0] = replace(groups[0], pool=first)
    return Race(SEARCH, Multistart.none(plain.dimension), tuple(groups))


def step(course: Course, race: Race, rng: np.random.Generator) -> Race:
    """A round on every island, or the finish."""
    target = course.plain
    race = replace(race, n_steps=race.n_steps + 1)
    if target.model.population:
        return _finish_a_population(Objective.of(target, course.objective), race, rng)
    if race.stage == FINISH:
        return replace(_on_each(_Climber.closed, course, race, rng), stage=DONE)
    with target.budget.up_to(_SEARCH_SHARE):
        spent = target.budget.spent
        if target.budget.allows_more():
            race = _on_each(_Climber.advanced, course, race, rng)
    if race.pool.ends.top > race.top + same_value(target):
        race = replace(race, top=race.pool.ends.top, pool=race.pool.with_news())
    is_spent = all(group.is_spent for group in race.groups) or target.budget.spent == spent
    if is_spent or (course.n_starts is None and _is_quiet(target, race)):
        return replace(race, stage=FINISH)
    return race


def _is_quiet(target: Target, race: Race) -> bool:
    tuning = target.tuning
    if race.groups[0].rounds < 2:  # The shotgun is yet to be fired.
        return False
    work = target.budget.spent * target.model.cost * (1 + target.dimension / 14)
    if target.budget.max_seconds is None and work > _MOST_WORK:
        return race.pool.is_quiet(1.5)
    fewest = _FEWEST_CLIMBS // 3 if target.noisy else _FEWEST_CLIMBS
    if target.least_squares:
        fewest = fewest_climbs(target)
    # Poor climbs end first, so a wide search waits until each lane may have ended one.
    fewest = max(fewest, sum(len(group.pool.under_way) for group in race.groups))
    is_rare = race.pool.ends.n_hits(same_value(target)) <= tuning.enough_hits
    patience = tuning.patience_if_rare if is_rare else tuning.patience
    return race.pool.is_quiet(patience, fewest * patience / tuning.patience)


def _founded(
    name: str, is_loose: bool, most: float, rng: np.random.Generator, plain: Target
) -> Group:
    objective = Objective.of(plain, name)
    target = objective.loose if is_loose else objective.rough
    x, assessed = survey_prior(target, rng, _SURVEY, 4)
    if not np.isfinite(assessed.log_posterior).any():
        raise nothing_finite(target, x, assessed.status)
    good = spread_out(target, x, assessed.log_likelihood, N_LANES)
    target = target.with_checked_derivatives(good).no_slower_than(good)
    pool = Multistart.none(target.dimension)
    return Group(is_loose, most, good, target.step_limit, target.uses_derivatives, pool)


def _on_each(
    work: Callable[["_Climber"], Group], course: Course, race: Race, rng: np.random.Generator
) -> Race:
    jobs = [
        partial(_job, work, course.objective, group, own)
        for group, own in zip(race.groups, rng.spawn(len(race.groups)), strict=True)
    ]
    groups = course.crew.map(course.plain, jobs)
    ends = sum((group.pool.ends for group in groups), race.pool.ends[:0])
    return replace(race, groups=tuple(groups), pool=replace(race.pool, ends=ends))


def _job(
    work: Callable[["_Climber"], Group],
    name: str,
    group: Group,
    rng: np.random.Generator,
    plain: Target,
) -> Group:
    return work(_Climber(Objective.of(plain, name), group, rng))


class _Climber:
    """Takes a group one step further."""

    def __init__(self, objective: Objective, group: Group, rng: np.random.Generator) -> None:
        self.objective = objective
        self.group = group
        self.rng = rng
        surface = objective.loose if group.is_loose else objective.rough
        self.target = replace(
            surface, step_limit=group.step_limit, uses_derivatives=group.uses_derivatives
        )
        self.in_lanes = climbs_in_lanes(self.target)

    def advanced(self) -> Group:
        group = self.group
        pool = group.pool
        # The shotgun costs more than restarts, so it is fired ever more rarely. A search that is
        # short of time does best to begin with restarts.
        first = int(self.in_lanes and group.most == np.inf)
        is_due = group.rounds in (first, 4) or group.rounds % 12 == 11
        if pool.n_started < group.most and (is_due or not self.in_lanes):
            pool = pool.queued(self._fired(is_first=group.rounds == first))
        if self.in_lanes:
            n_lanes = None if pool.lanes else self._n_lanes()
            for _ in range(5):
                pool = stepped(self.target, pool, self._value, group.most, self.rng, n_lanes)
        else:
            n = len(pool.waiting) + (STEPS if self.target.has_curvature else 2)
            starts, pool = pool.next_starts(self.target, n, group.most, self.rng)
            ends = starts.ending_at(polish(self.target, starts.x, self.rng, -np.inf))
            pool = pool.with_ends(replace(ends, log_posterior=self._value(ends.x)))
        return replace(self._finished(pool), rounds=group.rounds + 1)

    def closed(self) -> Group:
        """Climbs under way count if they are near the best. With no end, a prior draw does."""
        pool = self.group.pool
        stopped = pool.stopped(self._value)
        best = max(pool.ends.top, stopped.top)
        pool = pool.with_ends(stopped[stopped.log_posterior > best - _WORTH_FINISHING])
        if best == -np.inf:
            draw = Climbs.at(self.group.good_draws[:1], PRIOR, self.rng)
            pool = pool.with_ends(replace(draw, log_posterior=self._value(draw.x)))
        return self._finished(pool)

    def _value(self, x: Points) -> Vector:
        with self.target.budget.in_full():
            return self.objective.value(x, self.rng)

    def _fired(self, is_first: bool) -> Climbs:
        """Where the starts are counted and restarts are cheap, they keep two thirds."""
        group = self.group
        is_first &= not (self.in_lanes and group.is_loose)
        room = group.most - group.pool.n_started
        room = np.ceil(room / 3) if self.in_lanes else room
        # A costly model has few lanes, and a whole shotgun would outlast many of its rounds.
        width = usual_lanes(self.target) / N_LANES if self.in_lanes else 1
        plan = Effort(self.target, None, width / 2).plan(int(not is_first))
        if self.in_lanes:  # They do Newton's work better.
            plan = [(strategy, n) for strategy, n in plan if not isinstance(strategy, Newton)]
        share = min(1.0, room / sum(n for _, n in plan))
        plan = [(strategy, max(int(n * share), 1)) for strategy, n in plan]
        good = group.good_draws
        fired = fire_all(self.target, plan, good, good[:0], is_first, self.rng)[0]
        return fired.finite().best_first()[: int(min(room, len(fired)))]

    def _n_lanes(self) -> int:
        """Thousands, if a card takes that many in less time than the CPU."""
        target = self.target
        x = self.group.good_draws
        assert target.least_squares
        jacobian = len(target.least_squares.weight) * target.dimension
        wide = min(_WIDE_LANES, _WIDE_NUMBERS // jacobian)
        runner = target.prepare(target.least_squares.linearisation)
        if wide > N_LANES and runner.crossover(x, target.constrain(x).values) <= wide / 4:
            return wide
        return usual_lanes(target)

    def _finished(self, pool: Multistart) -> Group:
        """With the new ends that are near the best taken to the top of the objective itself."""
        group = self.group
        ends = pool.ends[np.arange(len(pool.ends))]
        exact = replace(self.objective.exact, uses_derivatives=group.uses_derivatives)
        new = ends.log_posterior[group.n_finished :]
        top = new.max(initial=group.top_before_finishing)
        rows = np.flatnonzero(new > top - _WORTH_FINISHING) + group.n_finished
        if self.in_lanes:
            lanes = Lanes.near_tops(ends.x[rows], ends.top + _WORTH_FINISHING / 10)
            x = lanes.run(exact).x
        else:
            x = polish(exact, ends.x[rows], self.rng, -np.inf).x
        finished = replace(ends[rows], x=x, log_posterior=self._value(x))
        is_higher = finished.log_posterior > ends.log_posterior[rows]
        ends[rows[is_higher]] = finished[is_higher]
        pool = replace(pool, ends=ends)
        if not exact.budget.left():  # They are taken up again with the limit's last share.
            return replace(group, pool=pool)
        return replace(group, pool=pool, n_finished=len(ends), top_before_finishing=top)


def _start_a_population(course: Course, rng: np.random.Generator) -> Race:
    n = populations.N_STARTS
    if course.n_starts:
        n = -(-course.n_starts // course.n_islands)
    job = partial(_population_climbs, course.objective, n, course.guesses)
    with course.plain.budget.up_to(_SEARCH_SHARE / 2):
        ends, tops = populations.search_population(
            course.plain, course.crew, job, course.n_islands, rng, 1 if course.n_starts else 3
        )
    objective = Objective.of(course.plain, course.objective)
    ends = replace(ends, log_posterior=objective.from_height(ends.x, ends.log_posterior))
    return Race(FINISH, Multistart.none(course.plain.dimension).with_ends(ends), tops=tops)


def _population_climbs(
    name: str, n: int, guesses: Points, plain: Target, is_first: bool, rng: np.random.Generator
) -> tuple[Climbs, Tops]:
    """The prior keeps the first climb off plateaus, and the second goes on without it."""
    objective = Objective.of(plain, name)
    rough = populations.climbs(objective.rough, n, guesses if is_first else guesses[:0], rng)[0]
    ends, tops = populations.climbs(objective.exact, 0, rough.x, rng)
    return replace(ends, strategy=rough.strategy, start=rough.start), tops


def _finish_a_population(objective: Objective, race: Race, rng: np.random.Generator) -> Race:
    """The best few tops are taken to those of the likelihood itself, with the climbs that led
    there. The other ends keep their approximate distance below the best."""
    tops = race.tops
    if not tops:
        return replace(race, stage=DONE)
    ends = race.pool.ends[np.arange(len(race.pool.ends))]
    rows = np.flatnonzero(np.isfinite(ends.log_posterior))
    head = tops.heads()
    leading = [
        row for row in np.unique(head) if tops.height[row] > tops.height.max() - _WORTH_FINISHING
    ]
    with objective.exact.budget.up_to(_SEARCH_SHARE):
        found = [populations.exact_top(objective.exact, tops[[row]], rng) for row in leading]
    best, error = max(found, key=lambda pair: pair[0].height[0])
    ends.log_posterior[:] += best.height[0] - tops.height.max()
    for row, (top, _) in zip(leading, found, strict=True):
        ends.x[rows[head == row]] = top.x
        ends.log_posterior[rows[head == row]] = objective.from_height(top.x, top.height)
    return replace(race, stage=DONE, pool=replace(race.pool, ends=ends), tops=best, error=error)
