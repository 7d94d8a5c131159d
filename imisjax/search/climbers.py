"""One group of climbs toward a best fit: where it stands, and how it goes on."""

import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from imisjax.climbing.climbs import polish
from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.optimum import CONVERGED, FAILED, INTERRUPTED
from imisjax.search.effort import Effort
from imisjax.search.objective import Objective
from imisjax.search.restarts import LANES, restarts
from imisjax.search.rounds import fire_all
from imisjax.search.starts import nothing_finite, spread_out, survey_prior
from imisjax.strategies import Newton

_SURVEY = 256
_STEPS, _STEPS_BETWEEN_RECORDS = 40, 8
"""Of the lanes: in a round, and before their ends are valued, which is best done in a batch."""
_LANE_WORK, _FEWEST_LANES = 5e8, 8
"""Operations in one step of all lanes, beyond which there are fewer of them."""
_WIDE_LANES, _WIDE_NUMBERS = 4096, 2**22
"""On a card; and the entries of their Jacobians. Each lane also makes six plain solves a step."""
_WORTH_FINISHING = 4.0
"""Nats below the best, within which a climb is taken to its very top."""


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

    def best_first(self) -> "Climbs":
        return self[np.argsort(-self.value, kind="stable")]

    def n_hits(self, tolerance: float) -> int:
        """Independent starts that led to the best value."""
        return len(np.unique(self.family[self.value >= self.top - tolerance]))


@dataclass
class Group:
    index: int
    """Every other group climbs the loose objective."""
    left: float
    """Starts that it may still make."""
    held: int
    """Starts that restarts must leave for the shotgun."""
    good_draws: Points
    effort: int | None
    uses_derivatives: bool
    fallback: Climbs
    """The best prior draw, in case no climb ends."""
    done: Climbs
    waiting: Climbs
    under_way: Climbs
    lanes: dict[str, np.ndarray] | None = None
    n_families: int = 1
    rounds: int = 0
    n_finished: int = 0
    top_height: float = -np.inf
    top_before_finishing: float = -np.inf

    @property
    def is_spent(self) -> bool:
        is_busy = self.lanes is not None and self.lanes["going"].any()
        return not (self.left or len(self.waiting) or is_busy)

    def new_climbs(self, x: Points, strategy: np.ndarray) -> Climbs:
        families = self.n_families + np.arange(len(x))
        self.n_families += len(x)
        return Climbs.at(x, strategy, families)


def first_group(
    objective: Objective, index: int, n_starts: int | None, rng: np.random.Generator
) -> Group:
    target = _surface(objective, index)
    x, assessed = survey_prior(target, rng, _SURVEY, 4)
    if not np.isfinite(assessed.log_posterior).any():
        raise nothing_finite(target, x, assessed.status)
    good = spread_out(target, x, assessed.log_likelihood, LANES)
    target = target.with_checked_derivatives(good[:8]).no_slower_than(good)
    best = x[[assessed.log_posterior.argmax()]]
    fallback = Climbs.at(best, np.array(["prior"]), np.zeros(1, int))
    return Group(
        index,
        left=n_starts or np.inf,
        held=(n_starts or 0) // 3,
        good_draws=good,
        effort=target.effort,
        uses_derivatives=target.uses_derivatives,
        fallback=fallback,
        done=fallback[:0],
        waiting=fallback[:0],
        under_way=fallback[:0],
    )


def _surface(objective: Objective, index: int) -> Target:
    return objective.loose if index % 2 else objective.rough


class Climber:
    """Takes a copy of a group one step further."""

    def __init__(self, objective: Objective, group: Group, rng: np.random.Generator) -> None:
        self.objective, self.group, self.rng = objective, copy.deepcopy(group), rng
        surface = _surface(objective, group.index)
        self.target = replace(surface, effort=group.effort, uses_derivatives=group.uses_derivatives)
        self.in_lanes = self.target.least_squares is not None and not self.target.n_integers

    def advance(self) -> Group:
        group = self.group
        # The shotgun costs more than restarts, so it is fired ever more rarely.
        is_due = not self.in_lanes or group.rounds in (1, 4) or group.rounds % 12 == 11
        if group.left and is_due:
            self._fire()
        if self.in_lanes:
            self._climb_in_lanes()
        else:
            self._climb_at_once()
        group.rounds += 1
        self._finish()
        return group

    def close(self) -> Group:
        """Climbs that were under way count if they have come near the best."""
        group = self.group
        if (lanes := group.lanes) is not None and lanes["going"].any():
            is_near = lanes["height"] > group.top_height - _WORTH_FINISHING
            self._record(replace(group.under_way, x=lanes["x"])[lanes["going"] & is_near])
        if not np.isfinite(group.done.top):
            self._record(group.fallback)
        self._finish()
        return group

    def _fire(self) -> None:
        group, effort = self.group, Effort(self.target, None, 0.5)
        is_first = group.rounds <= self.in_lanes and not (self.in_lanes and group.index % 2)
        offers = effort.plan(not is_first, 1)
        offers = [(s, n) for s, n in offers if not (self.in_lanes and isinstance(s, Newton))]
        share = min(1.0, (group.held or group.left) / sum(n for _, n in offers))
        offers = [(s, max(int(n * share), 1)) for s, n in offers]
        none = group.done.x[:0]
        shots = fire_all(self.target, offers, group.good_draws, none, is_first, self.rng)[0]
        order = np.argsort(-shots.log_posterior, kind="stable")
        rows = order[: int(min(np.isfinite(shots.log_posterior).sum(), group.left))]
        new = group.new_climbs(shots.start[rows], shots.strategy[rows])
        group.waiting += replace(new, x=shots.x[rows])
        group.left -= len(new)
        group.held = 0

    def _next(self, n: int) -> Climbs:
        """The shotgun's candidates first, and then restarts."""
        group = self.group
        taken, group.waiting = group.waiting[:n], group.waiting[n:]
        if (n := int(min(n - len(taken), group.left - group.held))) <= 0:
            return taken
        x, parent = restarts(self.target, group.done.x, group.done.value, n, self.rng)
        new = group.new_climbs(x, np.where(parent < 0, "prior", "restart"))
        new.family[parent >= 0] = group.done.family[parent[parent >= 0]]
        group.left -= n
        return taken + new

    def _climb_in_lanes(self) -> None:
        group = self.group
        if group.lanes is None:
            group.under_way = self._next(self._n_lanes())
            group.lanes = Lanes(self.target, group.under_way.x).arrays
        lanes, ended = Lanes.going_on(self.target, group.lanes), group.done[:0]
        for step in range(1, _STEPS + 1):
            idle = np.flatnonzero(~lanes.going)
            if len(new := self._next(len(idle))):
                group.under_way[idle[: len(new)]] = new
                lanes.fill(idle[: len(new)], new.x)
            if not (lanes.going.any() and self.target.budget.allows_more()):
                break
            over = lanes.step(max(group.top_height, lanes.height.max()))
            group.top_height = lanes.height[over].max(initial=group.top_height)
            how = np.where(np.isfinite(lanes.height), CONVERGED, FAILED)
            ended += replace(group.under_way, x=lanes.x, ended=how)[over]
            if step % _STEPS_BETWEEN_RECORDS == 0:
                self._record(ended)
                ended = ended[:0]
        self._record(ended)
        group.lanes = lanes.arrays

    def _n_lanes(self) -> int:
        """Thousands, if a card takes that many in less time than the CPU."""
        target, x = self.target, self.group.good_draws
        assert target.least_squares
        jacobian = len(target.least_squares.weight) * target.dimension
        wide = min(_WIDE_LANES, _WIDE_NUMBERS // jacobian)
        runner = target.prepare(target.least_squares.linearisation)
        if wide > LANES and runner.crossover(x, target.constrain(x).values) <= wide / 4:
            return wide
        each = target.model.cost * target.dimension
        return int(np.clip(_LANE_WORK / each, _FEWEST_LANES, LANES))

    def _climb_at_once(self) -> None:
        n = 8 if self.target.has_curvature else 2
        if len(new := self._next(len(self.group.waiting) + n)):
            found = polish(self.target, new.x, self.rng, -np.inf)
            x = np.where(np.isfinite(found.value)[:, None], found.x, new.x)
            self._record(replace(new, x=x, ended=found.ended))

    def _record(self, climbs: Climbs) -> None:
        group = self.group
        with self.target.budget.in_full():
            log_likelihood, value = self.objective.values(climbs.x, self.rng)
        group.done += replace(climbs, log_likelihood=log_likelihood, value=value)
        group.top_before_finishing = value.max(initial=group.top_before_finishing)

    def _finish(self) -> None:
        """Take the new climbs that are near the best to the top of the objective itself."""
        group, done = self.group, self.group.done
        is_near = done.value > group.top_before_finishing - _WORTH_FINISHING
        rows = np.flatnonzero(is_near[group.n_finished :]) + group.n_finished
        if not len(rows):
            return
        exact = replace(self.objective.exact, uses_derivatives=group.uses_derivatives)
        if self.in_lanes:
            lanes = Lanes(exact, done.x[rows], 1e-3, near_a_top=True)
            x = lanes.run(done.top + _WORTH_FINISHING / 10).x
        else:
            x = polish(exact, done.x[rows], self.rng, -np.inf).x
        with exact.budget.in_full():
            log_likelihood, value = self.objective.values(x, self.rng)
        is_higher = value > done.value[rows]
        finished = replace(done[rows], x=x, log_likelihood=log_likelihood, value=value)
        done[rows[is_higher]] = finished[is_higher]
        if exact.budget.left():  # Or else they are taken up again with the limit's last share.
            group.n_finished = len(done)
