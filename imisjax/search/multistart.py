"""The search for a best fit: the shotgun and restarts, on islands that share nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imisjax.climbing.climbs import quasi_newton
from imisjax.evaluation.crew import Crew
from imisjax.evaluation.target import Target
from imisjax.search.climbers import Climber, Climbs, Group, first_group
from imisjax.search.objective import Objective
from imisjax.search.populations import STRATEGY, climb_population, good_starts
from imisjax.search.restarts import CLIMBS_EACH, QUIET

_POPULATION_STARTS = 6
_SEARCH_SHARE = 0.93
"""Of a limit. The rest is for finishing the best climbs."""
_FEWEST_CLIMBS = 24
"""Before a search may end, for a model without residuals."""
_ENOUGH_HITS, _TIRED = 4, 4.0
"""A search ends when it is quiet, and so many independent starts have reached the best value.
Without those, it goes on for `_TIRED` times as long."""
_MOST_WORK = 2e13
"""Operations after which a search with no limit ends as soon as it is quiet: many minutes."""
SEARCH, FINISH, DONE = "search", "finish", "done"


@dataclass(frozen=True)
class Race:
    """Where the search stands between two steps."""

    stage: str
    climbs: Climbs
    groups: tuple[Group, ...] = ()
    top: float = -np.inf
    n_at_the_top: int = 0
    """The climbs that had ended when `top` was reached."""
    n_steps: int = 1


def same_value(target: Target) -> float:
    """Nats within which two climbs have reached one value."""
    return 1.0 if target.noisy else 0.1


@dataclass(frozen=True)
class Course:
    """What a search is of, and who makes it."""

    plain: Target
    """The model's own posterior."""
    objective: str
    n_starts: int | None
    n_islands: int
    crew: Crew


def start(course: Course, rng: np.random.Generator) -> Race:
    plain, n_starts, n_islands = course.plain, course.n_starts, course.n_islands
    if plain.model.population:
        objective = Objective.of(plain, course.objective)
        return _start_a_population(objective, n_starts or _POPULATION_STARTS, rng)
    jobs = []
    for index, own in enumerate(rng.spawn(min(n_islands, n_starts or n_islands))):
        share = n_starts and len(range(index, n_starts, n_islands))
        jobs.append(partial(_founded, course.objective, index, share, own))
    with plain.budget.up_to(_SEARCH_SHARE):
        groups = course.crew.map(plain, jobs)
    return Race(SEARCH, groups[0].done, tuple(groups))


def step(course: Course, race: Race, rng: np.random.Generator) -> Race:
    """A round on every island, or the finish."""
    objective = Objective.of(course.plain, course.objective)
    target = objective.rough
    race = replace(race, n_steps=race.n_steps + 1)
    if target.model.population:
        return _finish_a_population(objective, race, rng)
    if race.stage == FINISH:
        return replace(_on_each(Climber.close, course, race, rng), stage=DONE)
    with target.budget.up_to(_SEARCH_SHARE):
        if not target.budget.allows_more():
            return replace(race, stage=FINISH)
        spent = target.budget.spent
        race = _on_each(Climber.advance, course, race, rng)
    if race.climbs.top > race.top + same_value(target):
        race = replace(race, top=race.climbs.top, n_at_the_top=len(race.climbs))
    # The shotgun's candidates are climbed from in the second round.
    may_settle = course.n_starts is None and race.groups[0].rounds > 1
    is_spent = all(group.is_spent for group in race.groups) or target.budget.spent == spent
    is_over = is_spent or (may_settle and _is_settled(target, race))
    return replace(race, stage=FINISH if is_over else SEARCH)


def _founded(
    objective: str, index: int, n_starts: int | None, rng: np.random.Generator, plain: Target
) -> Group:
    return first_group(Objective.of(plain, objective), index, n_starts, rng)


def _advanced(
    work: Callable[[Climber], Group],
    objective: str,
    group: Group,
    rng: np.random.Generator,
    plain: Target,
) -> Group:
    return work(Climber(Objective.of(plain, objective), group, rng))


def _on_each(
    work: Callable[[Climber], Group], course: Course, race: Race, rng: np.random.Generator
) -> Race:
    jobs = [
        partial(_advanced, work, course.objective, group, own)
        for group, own in zip(race.groups, rng.spawn(len(race.groups)), strict=True)
    ]
    groups = course.crew.map(course.plain, jobs)
    # Each group numbers its own families.
    first, *others = (
        replace(own.done, family=own.done.family * len(groups) + own.index) for own in groups
    )
    return replace(race, groups=tuple(groups), climbs=sum(others, first))


def _is_settled(target: Target, race: Race) -> bool:
    climbs = race.climbs
    fewest = CLIMBS_EACH * target.dimension if target.least_squares else _FEWEST_CLIMBS
    fewest //= 3 if target.noisy else 1
    # Poor climbs end first, so a wide search waits until each lane may have ended one.
    fewest = max(fewest, sum(len(group.under_way) for group in race.groups))
    work = target.budget.spent * target.model.cost * (1 + target.dimension / 14)
    if target.budget.max_seconds is None and work > _MOST_WORK:
        return len(climbs) > 1.5 * race.n_at_the_top
    patience = 1 if climbs.n_hits(same_value(target)) >= _ENOUGH_HITS else _TIRED
    return len(climbs) >= patience * max(fewest, QUIET * race.n_at_the_top)


def _start_a_population(objective: Objective, n: int, rng: np.random.Generator) -> Race:
    """Climbs on the stand-in for the likelihood."""
    exact = objective.exact
    with exact.budget.up_to(_SEARCH_SHARE / 2):
        starts = good_starts(objective.rough, n, rng)
        rough_ends = climb_population(objective.rough, starts, rng)[0]
        ends = climb_population(exact, rough_ends.x, rng)[0]
    n, values = len(starts), objective.split(ends.x, ends.value)
    climbs = Climbs(starts, ends.x, np.full(n, STRATEGY), np.arange(n), ends.ended, *values)
    return Race(FINISH, climbs)


def _finish_a_population(objective: Objective, race: Race, rng: np.random.Generator) -> Race:
    """From the best end, a climb on the estimate itself, with its draws held."""
    exact, climbs = objective.exact, race.climbs
    if not np.isfinite(climbs.top):
        return replace(race, stage=DONE)
    best, x = climbs.x[[climbs.value.argmax()]], climbs.x.copy()
    near = best + 0.02 * exact.scale * exact.continuous * rng.standard_normal((32, exact.dimension))
    with exact.budget.up_to(_SEARCH_SHARE):
        focused = exact.focused(near)
        top = quasi_newton(focused, best, exact.scale * exact.continuous, None, 20)
    if np.isfinite(top.value[0]):
        x[climbs.value > climbs.top - 0.1] = top.x
    log_likelihood, value = replace(objective, exact=focused).values(x, rng)
    if np.isfinite(value).any():  # Or else a limit has left no time for it.
        climbs = replace(climbs, x=x, log_likelihood=log_likelihood, value=value)
    return replace(race, stage=DONE, climbs=climbs)
