"""The search for a best fit: the shotgun and restarts, in two groups that share nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from imisjax.climbing.climbs import polish, quasi_newton
from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.devices import side_by_side
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.optimum import CONVERGED, FAILED, INTERRUPTED
from imisjax.search.effort import Effort
from imisjax.search.objective import Objective
from imisjax.search.populations import STRATEGY, climb_population, good_starts
from imisjax.search.restarts import CLIMBS_EACH, LANES, QUIET, restarts
from imisjax.search.rounds import fire_all
from imisjax.search.starts import nothing_finite, spread_out, survey_prior
from imisjax.strategies import Newton

_SURVEY = 256
_STEPS, _STEPS_BETWEEN_RECORDS = 40, 8
"""Of the lanes: in a round, and before their ends are valued, which is best done in a batch."""
_LANE_WORK, _FEWEST_LANES = 5e8, 8
"""Operations in one step of all lanes, beyond which there are fewer of them."""
_WORTH_FINISHING = 4.0
"""Nats below the best, within which a climb is taken to its very top."""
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


@dataclass(frozen=True)
class Climbs:
    start: Points
    x: Points
    strategy: np.ndarray
    family: np.ndarray
    """A number for each independent start, which a restart takes from the end that it came from."""
    ended: np.ndarray
    log_likelihood: Vector
    value: Vector
    """Of the objective."""

    @classmethod
    def at(cls, x: Points, strategy: np.ndarray, family: np.ndarray) -> "Climbs":
        unknown, ended = np.full(len(x), -np.inf), np.full(len(x), INTERRUPTED, "U32")
        return cls(
            x.copy(), x.copy(), strategy.astype("U32"), family, ended, unknown, unknown.copy()
        )

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | np.ndarray) -> "Climbs":
        return Climbs(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __setitem__(self, rows: np.ndarray, other: "Climbs") -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)

    def __add__(self, other: "Climbs") -> "Climbs":
        names = [part.name for part in fields(self)]
        return Climbs(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    @property
    def top(self) -> float:
        return float(self.value.max(initial=-np.inf))

    def n_hits(self, tolerance: float) -> int:
        """Independent starts that led to the best value."""
        return len(np.unique(self.family[self.value >= self.top - tolerance]))


def same_value(target: Target) -> float:
    """Nats within which two climbs have reached one value."""
    return 1.0 if target.noisy else 0.1


def multistart(
    objective: Objective, n_starts: int | None, rng: np.random.Generator
) -> Iterator[Climbs]:
    """Gives all the climbs so far after each round, and last with those that a limit stopped."""
    target, budget = objective.rough, objective.rough.budget
    if target.model.population:
        yield _of_a_population(objective, n_starts or _POPULATION_STARTS, rng)
        return
    shares = [None, None] if n_starts is None else [n_starts - n_starts // 2, n_starts // 2]
    with budget.up_to(_SEARCH_SHARE):
        groups = [
            _Group(objective, own, n, index)
            for index, (n, own) in enumerate(zip(shares, rng.spawn(2), strict=True))
            if n != 0
        ]
        may_race = not target.model.python_likelihood and budget.max_evaluations is None

        def each(method: Callable[["_Group"], None]) -> Climbs:
            jobs = [partial(method, group) for group in groups]
            side_by_side(jobs) if may_race else [job() for job in jobs]
            return sum((group.done for group in groups[1:]), groups[0].done)

        top, n_at_the_top, n_rounds = -np.inf, 0, 0
        while budget.allows_more() and not all(group.is_spent for group in groups):
            yield (climbs := each(_Group.advance))
            if climbs.top > top + same_value(target):
                top, n_at_the_top = climbs.top, len(climbs)
            n_rounds += 1  # The shotgun's candidates are climbed from in the second.
            if n_starts is None and n_rounds > 1 and _is_settled(target, climbs, n_at_the_top):
                break
    yield each(_Group.close)


def _of_a_population(objective: Objective, n: int, rng: np.random.Generator) -> Climbs:
    """Climbs on the stand-in, and from the best end one on the estimate with its draws held."""
    exact, starts = objective.exact, good_starts(objective.rough, n, rng)
    with exact.budget.up_to(_SEARCH_SHARE / 2):
        ends = climb_population(exact, climb_population(objective.rough, starts, rng)[0].x, rng)[0]
    best, x = ends.x[[ends.value.argmax()]], ends.x.copy()
    near = best + 0.02 * exact.scale * exact.continuous * rng.standard_normal((32, exact.dimension))
    focused = exact.focused(near)
    with exact.budget.up_to(_SEARCH_SHARE):
        top = quasi_newton(focused, best, exact.scale * exact.continuous, None, 20)
    if np.isfinite(top.value[0]):
        x[ends.value > ends.value.max() - 0.1] = top.x
    values = replace(objective, exact=focused).values(x, rng)
    return Climbs(starts, x, np.full(n, STRATEGY), np.arange(n), ends.ended, *values)


def _is_settled(target: Target, climbs: Climbs, n_at_the_top: int) -> bool:
    fewest = CLIMBS_EACH * target.dimension if target.least_squares else _FEWEST_CLIMBS
    fewest //= 3 if target.noisy else 1
    work = target.budget.spent * target.model.cost * (1 + target.dimension / 14)
    if target.budget.max_seconds is None and work > _MOST_WORK:
        return len(climbs) > 1.5 * n_at_the_top
    patience = 1 if climbs.n_hits(same_value(target)) >= _ENOUGH_HITS else _TIRED
    return len(climbs) >= patience * max(fewest, QUIET * n_at_the_top)


class _Group:
    def __init__(
        self, objective: Objective, rng: np.random.Generator, n_starts: int | None, index: int
    ) -> None:
        self.objective, self.rng, self.left = objective, rng, n_starts or np.inf
        self._index, self._families, self._rounds = index, index, 0
        target = objective.loose if index else objective.rough
        x, assessed = survey_prior(target, rng, _SURVEY, 4)
        if not np.isfinite(assessed.log_posterior).any():
            raise nothing_finite(target, x, assessed.status)
        self._best = spread_out(target, x, assessed.log_likelihood, LANES)
        self.target = target.with_checked_derivatives(self._best[:8]).no_slower_than(self._best)
        self.done = self._waiting = self._under_way = self._new(x[:0], np.empty(0, str))
        self._lanes: Lanes | None = None
        self._finished, self._top_height, self._top_before_finishing = 0, -np.inf, -np.inf
        self._held = 0 if n_starts is None else n_starts // 3
        """Starts that restarts must leave for the shotgun."""
        self._fallback = self._new(x[[assessed.log_posterior.argmax()]], np.array(["prior"]))

    @property
    def is_spent(self) -> bool:
        is_busy = self._lanes is not None and self._lanes.going.any()
        return not (self.left or len(self._waiting) or is_busy)

    def advance(self) -> None:
        in_lanes = self.target.least_squares is not None and not self.target.n_integers
        # The shotgun costs more than restarts, so it is fired ever more rarely.
        if self.left and (not in_lanes or self._rounds in (1, 4) or self._rounds % 12 == 11):
            self._fire(in_lanes)
        self._in_lanes() if in_lanes else self._at_once()
        self._rounds += 1
        self._finish()

    def close(self) -> None:
        """Climbs that were under way count if they have come near the best."""
        if (lanes := self._lanes) is not None and len(rows := np.flatnonzero(lanes.going)):
            floor = self._top_height - _WORTH_FINISHING
            self._record(replace(self._under_way, x=lanes.x)[rows[lanes.height[rows] > floor]])
        if not np.isfinite(self.done.top):
            self._record(self._fallback)
        self._finish()

    def _new(self, x: Points, strategy: np.ndarray) -> Climbs:
        self._families += 2 * len(x)
        return Climbs.at(x, strategy, self._families - 2 * np.arange(len(x), 0, -1))

    def _fire(self, in_lanes: bool) -> None:
        target, effort = self.target, Effort(self.target, None, 0.5)
        is_first = self._rounds <= in_lanes and not (in_lanes and self._index)
        offers = effort.plan(not is_first, 1)
        offers = [(s, n) for s, n in offers if not (in_lanes and isinstance(s, Newton))]
        share, self._held = min(1.0, (self._held or self.left) / sum(n for _, n in offers)), 0
        offers = [(s, max(int(n * share), 1)) for s, n in offers]
        shots = fire_all(target, offers, self._best, self.done.x[:0], is_first, self.rng)[0]
        order = np.argsort(-shots.log_posterior, kind="stable")
        rows = order[: int(min(np.isfinite(shots.log_posterior).sum(), self.left))]
        new = self._new(shots.start[rows], shots.strategy[rows])
        self._waiting += replace(new, x=shots.x[rows])
        self.left -= len(new)

    def _next(self, n: int) -> Climbs:
        """The shotgun's candidates first, and then restarts."""
        taken, self._waiting = self._waiting[:n], self._waiting[n:]
        if (n := int(min(n - len(taken), self.left - self._held))) <= 0:
            return taken
        x, parent = restarts(self.target, self.done.x, self.done.value, n, self.rng)
        new, self.left = self._new(x, np.where(parent < 0, "prior", "restart")), self.left - n
        new.family[parent >= 0] = self.done.family[parent[parent >= 0]]
        return taken + new

    def _in_lanes(self) -> None:
        if self._lanes is None:
            each = self.target.model.cost * self.target.dimension
            self._under_way = self._next(int(np.clip(_LANE_WORK / each, _FEWEST_LANES, LANES)))
            self._lanes = Lanes(self.target, self._under_way.x)
        lanes, ended = self._lanes, self.done[:0]
        for step in range(1, _STEPS + 1):
            if len(new := self._next(len(idle := np.flatnonzero(~lanes.going)))):
                self._under_way[idle[: len(new)]] = new
                lanes.fill(idle[: len(new)], new.x)
            if not (lanes.going.any() and self.target.budget.allows_more()):
                break
            over = lanes.step(max(self._top_height, lanes.height.max()))
            self._top_height = max(self._top_height, lanes.height[over].max(initial=-np.inf))
            how = np.where(np.isfinite(lanes.height), CONVERGED, FAILED)
            ended += replace(self._under_way, x=lanes.x, ended=how)[over]
            if step % _STEPS_BETWEEN_RECORDS == 0:
                self._record(ended)
                ended = ended[:0]
        self._record(ended)

    def _at_once(self) -> None:
        n = 8 if self.target.has_curvature else 2
        if len(new := self._next(len(self._waiting) + n)):
            found = polish(self.target, new.x, self.rng, -np.inf)
            x = np.where(np.isfinite(found.value)[:, None], found.x, new.x)
            self._record(replace(new, x=x, ended=found.ended))

    def _record(self, climbs: Climbs) -> None:
        with self.target.budget.in_full():
            log_likelihood, value = self.objective.values(climbs.x, self.rng)
        self.done += replace(climbs, log_likelihood=log_likelihood, value=value)
        self._top_before_finishing = value.max(initial=self._top_before_finishing)

    def _finish(self) -> None:
        """Take the new climbs that are near the best to the top of the objective itself."""
        done, exact = self.done, self.objective.exact
        is_near = done.value > self._top_before_finishing - _WORTH_FINISHING
        if not len(rows := np.flatnonzero(is_near[self._finished :]) + self._finished):
            return
        exact = replace(exact, uses_derivatives=self.target.uses_derivatives)
        if self._lanes is not None:
            x = (
                Lanes(exact, done.x[rows], 1e-3, near_a_top=True)
                .run(done.top + _WORTH_FINISHING / 10)
                .x
            )
        else:
            x = polish(exact, done.x[rows], self.rng, -np.inf).x
        with exact.budget.in_full():
            log_likelihood, value = self.objective.values(x, self.rng)
        higher = replace(done[rows], x=x, log_likelihood=log_likelihood, value=value)
        done[rows[value > done.value[rows]]] = higher[value > done.value[rows]]
        if exact.budget.left():  # Or else they are taken up again with the limit's last share.
            self._finished = len(done)
