"""The search for a best fit: the shotgun and restarts, in two groups that share nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imisjax.climbing.climbs import quasi_newton
from imisjax.evaluation.devices import side_by_side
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


def start(objective: Objective, n_starts: int | None, rng: np.random.Generator) -> Race:
    if objective.rough.model.population:
        return _start_a_population(objective, n_starts or _POPULATION_STARTS, rng)
    shares = [None, None] if n_starts is None else [n_starts - n_starts // 2, n_starts // 2]
    with objective.rough.budget.up_to(_SEARCH_SHARE):
        groups = [first_group(objective, index, n, rng) for index, n in enumerate(shares) if n != 0]
    return Race(SEARCH, groups[0].done, tuple(groups))


def step(objective: Objective, race: Race, has_count: bool, rng: np.random.Generator) -> Race:
    """A round of both groups, or the finish. `has_count` says that the starts were counted out."""
    target, race = objective.rough, replace(race, n_steps=race.n_steps + 1)
    if target.model.population:
        return _finish_a_population(objective, race, rng)
    if race.stage == FINISH:
        return replace(_each(Climber.close, objective, race, rng), stage=DONE)
    with target.budget.up_to(_SEARCH_SHARE):
        if not target.budget.allows_more():
            return replace(race, stage=FINISH)
        race = _each(Climber.advance, objective, race, rng)
    if race.climbs.top > race.top + same_value(target):
        race = replace(race, top=race.climbs.top, n_at_the_top=len(race.climbs))
    # The shotgun's candidates are climbed from in the second round.
    is_settled = not has_count and race.groups[0].rounds > 1 and _is_settled(target, race)
    is_spent = all(group.is_spent for group in race.groups)
    return replace(race, stage=FINISH if is_settled or is_spent else SEARCH)


def _each(
    work: Callable[[Climber], Group], objective: Objective, race: Race, rng: np.random.Generator
) -> Race:
    target = objective.rough
    jobs = [
        partial(work, Climber(objective, group, own))
        for group, own in zip(race.groups, rng.spawn(len(race.groups)), strict=True)
    ]
    may_race = not target.model.python_likelihood and target.budget.max_evaluations is None
    first, *others = side_by_side(jobs) if may_race else [job() for job in jobs]
    climbs = sum((group.done for group in others), first.done)
    return replace(race, groups=(first, *others), climbs=climbs)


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
