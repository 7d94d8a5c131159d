"""Walk many profile likelihoods at once, each in both directions.

A walk holds its quantity g near a goal by a stiff spring, and climbs the likelihood less the
spring's energy. Wherever that ends, nothing with the same g is higher. So every point lies on the
profile, whether g is a parameter or any smooth function of them, and however far it lags its goal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from imisjax.climbing.climbs import Tether, climb
from imisjax.evaluation.target import Points, Target, Vector
from imisjax.numerics.rows import Rows
from imisjax.search.multistart import a_few_coordinates

_FIRST_STEP = 0.02
"""In units of the quantity's spread under the prior."""
_GROWTH = 2.0
_MOST_STEPS = 120
_FALL = 0.2
"""What a step aims to lose, as a share of the fall to the threshold."""
_SLACK = 0.1
"""The spring's width, as a share of the step."""
_NEAR = 2e-3
"""Nats from the threshold, within which a straight line finds the crossing."""
_STUCK = 4
"""Steps in a row that the quantity does not follow, after which the walk can go no farther."""
_AT_THE_END = 0.02
"""Of the prior's spread: a walk that is stuck so near the quantity's extreme has reached it."""
_LEAST_LEAP = 0.01
"""Of the way so far. Two walks that are stuck would otherwise pass each other for ever."""
_RESTARTS = 16
"""For each walk that has ended."""
_AT_ONCE = 8
"""Walks whose restarts make one batch."""
_AIM = 0.1
"""How far past its walk's end a restart is held, as a share of the way so far."""
_HALVINGS = 30
_FARTHEST = 1e5
"""In the prior's spreads, where a support without an end is given up."""
_FARTHEST_IN_LOGS = 25.0
"""The same in powers of e."""
BETTER = 0.05
"""Nats above the fit, from which a point counts as a better one."""
_BEYOND = 1.3
"""Of the fall to the threshold: how far a walk goes before it turns to find the crossing."""

Plan = tuple[float, float, Points, Points]
"""A walk's next goal, the step to it, and two points to start from."""


@dataclass(frozen=True)
class Quantities:
    """Scalars to profile, each on the scale on which it is walked."""

    at: Callable[[Points], np.ndarray]
    spread: Vector
    in_logs: np.ndarray
    integer: np.ndarray
    """For each, its coordinate if it is an integer parameter, or else -1."""
    extremes: Float[np.ndarray, "2 quantities"]
    """The least and the most that each can be, as far as a sample far beyond the prior shows."""


@dataclass(frozen=True)
class Visits(Rows):
    x: Points
    g: Float[np.ndarray, "n quantities"]
    value: Vector


class Walk:
    """One direction of one quantity. Its points are in the order of their distance."""

    def __init__(self, index: int, sign: int, of: Quantities, x: Points, value: float) -> None:
        self.index = index
        self.sign = sign
        self.integer = of.integer[index]
        self.g = [float(of.at(x[None])[0, index])]
        self.x = [x]
        self.value = [value]
        self._first_step = 1.0 if self.integer >= 0 else _FIRST_STEP * of.spread[index]
        self._farthest = _FARTHEST_IN_LOGS if of.in_logs[index] else _FARTHEST * of.spread[index]
        self._wall = of.extremes[int(sign > 0), index] - sign * _AT_THE_END * of.spread[index]
        self._begin()

    def _begin(self) -> None:
        self.step = self._first_step
        self.is_open = False
        self.was_restarted = False
        self._n_stuck = 0
        self._n_steps = 0

    def reach(self, threshold: float) -> float:
        """Its end, or the farthest point inside if that is unknown."""
        end = self.end(threshold)
        return self.g[self.last_inside(threshold)] if np.isnan(end) else end

    def leap(self, inside: Visits, threshold: float) -> None:
        """Go on from the farthest of some points above the threshold, if that lies past the end."""
        if np.isinf(end := self.reach(threshold)):
            return
        g = inside.g[:, self.index]
        beyond = np.where(np.isfinite(g), self.sign * (g - end), 0)
        if beyond.max(initial=0) <= _LEAST_LEAP * abs(end - self.g[0]):
            return
        row = beyond.argmax()
        self._insert(g[row], inside.x[row], inside.value[row])
        self._begin()

    def _insert(self, g: float, x: Points, value: float) -> None:
        distances = self.sign * (np.array(self.g) - self.g[0])
        place = np.searchsorted(distances, self.sign * (g - self.g[0]))
        replaced = slice(place, place + self.g.count(g))
        self.g[replaced] = [g]
        self.x[replaced] = [x]
        self.value[replaced] = [value]

    def last_inside(self, threshold: float) -> int:
        return max(i for i, value in enumerate(self.value) if value >= threshold or not i)

    def plan(self, top: float, fall: float) -> Plan | None:
        """None when it is done."""
        if self._n_steps >= _MOST_STEPS:
            return None
        threshold = top - fall
        i = self.last_inside(threshold)
        has_crossed = i < len(self.g) - 1
        is_past = self.value[-1] < top - _BEYOND * fall or (self.integer >= 0 and has_crossed)
        if not (is_past or self.is_open or self._n_stuck >= _STUCK):
            ahead = self.x[-1]
            if len(self.g) > 1:
                stretch = min(self.step / abs(self.g[-1] - self.g[-2]), 2 * _GROWTH)
                ahead = self.x[-1] + stretch * (self.x[-1] - self.x[-2])
            return self.g[-1] + self.sign * self.step, self.step, self.x[-1], ahead
        if not has_crossed:
            return None
        gap = self.g[i + 1] - self.g[i]
        above = self.value[i] - threshold
        below = self.value[i + 1] - threshold
        if self.integer >= 0:
            share = round(abs(gap) / 2) / abs(gap) if abs(gap) > 1.5 else 0.0
        else:
            is_tight = min(above, -below) < _NEAR or abs(gap) < 1e-4 * abs(self.g[i] - self.g[0])
            if is_tight:
                return None
            share = np.clip(above / (above - below), 0.02, 0.98) if below > -np.inf else 0.5
        between = self.x[i] + share * (self.x[i + 1] - self.x[i])
        return (self.g[i] + share * gap, abs(gap) / 4, self.x[i], between) if share else None

    def take(self, goal: float, g: float, x: Points, value: float, fall: float) -> None:
        self._n_steps += 1
        is_onward = self.sign * (goal - self.g[-1]) > 0
        last = self.g[-1]
        if is_onward:
            lost = self.value[-1] - value
            is_hasty = fall < lost < np.inf and self._n_steps < _MOST_STEPS / 2
            if is_hasty and self.integer < 0:  # A long step can leave the valley.
                self.step /= 4
                return
            moved = self.sign * (g - last)
            if moved > 0.05 * self.step:
                self._n_stuck = 0
                self.step *= np.clip(_FALL * fall / max(lost, 1e-9), 0.5, _GROWTH)
            elif moved > 0 and lost > _NEAR:  # The likelihood is stiffer than the spring.
                self._n_stuck = 0
                self.step = 4 * moved
            else:
                self._n_stuck += 1
                self.step /= 2
            self.step = max(round(self.step), 1) if self.integer >= 0 else self.step
            at_the_wall = self._n_stuck >= _STUCK and self.sign * (g - self._wall) >= 0
            self.is_open = at_the_wall or abs(g - self.g[0]) > self._farthest
        if self.sign * (g - self.g[0]) > 0 and g not in self.g:
            self._insert(g, x, value)
        elif not is_onward:
            self._n_steps = _MOST_STEPS

    def end(self, threshold: float) -> float:
        """Where it last crosses the threshold; infinite if it never does, and NaN if unknown."""
        if (i := self.last_inside(threshold)) == len(self.g) - 1:
            return self.sign * np.inf if self.is_open else np.nan
        if self.integer >= 0:
            return self.g[i]
        share = max(self.value[i] - threshold, 0) / (self.value[i] - self.value[i + 1])
        return self.g[i] + share * (self.g[i + 1] - self.g[i])


def walk_profiles(
    target: Target,
    of: Quantities,
    x: Points,
    others: Points,
    fall: float,
    value_at: Callable[[Points], Vector],
    rng: np.random.Generator,
    tell: Callable[[str], None],
) -> tuple[list[Walk], Points, float]:
    """From the fit `x`, until each has fallen by `fall` below the highest value that any saw.

    A walk stops where its valley turns back. So each goes on from any point that is as good and
    lies farther out, be it one of the `others`, another walk's or a restart's. Also returns that
    highest point, and its value.
    """

    def visit(x: Points) -> Visits:
        return Visits(x, of.at(x), value_at(x))

    top = float(value_at(x[None])[0])
    walks = [Walk(i, sign, of, x, top) for i in range(len(of.spread)) for sign in (-1, 1)]
    inside = visit(others)
    while target.budget.allows_more():
        threshold = top - fall
        inside = inside[inside.value > threshold]
        for walk in walks:
            if walk.plan(top, fall) is None:
                walk.leap(inside, threshold)
        plans = {walk: plan for walk in walks if (plan := walk.plan(top, fall))}
        untried = [w for w in walks if not w.was_restarted and np.isfinite(w.reach(threshold))]
        if plans:
            tell(f"{len(walks) - len(plans)} of {len(walks)} sides are done")
            ends = visit(_stepped(target, of, plans, rng))
        elif untried:
            tell("looking past the ends")
            ends = visit(_restarted(target, of, untried[:_AT_ONCE], threshold, rng))
        else:
            break
        if target.budget.exhausted:
            break
        inside += ends
        if ends.value.max() > top:
            rivals = ends.x[[ends.value.argmax()]]
            if ends.value.max() > top + BETTER:  # Another optimum, whose top sets the threshold.
                rivals = np.r_[rivals, climb(target, rivals, rng).x]
            heights = np.r_[ends.value.max(), value_at(rivals[1:])]
            x = rivals[heights.argmax()]
            top = float(heights.max())
        is_outside = target.constrain(ends.x).log_prior == -np.inf
        for k, (walk, (goal, *_)) in enumerate(plans.items()):
            g = ends.g[k, walk.index]
            reached = walk.g[-1] if is_outside[k] else g if np.isfinite(g) else goal
            walk.take(goal, reached, ends.x[k], ends.value[k], fall)
    return walks, x, top


def _stepped(
    target: Target, of: Quantities, plans: dict[Walk, Plan], rng: np.random.Generator
) -> Points:
    index = np.array([walk.index for walk in plans])
    goal, step, last, ahead = map(np.array, zip(*plans.values(), strict=True))
    ahead = _off_the_level(target, of, index, goal, ahead)
    return _climbed(target, of, index, goal, _SLACK * step, [last, ahead], rng)


def _restarted(
    target: Target, of: Quantities, walks: list[Walk], threshold: float, rng: np.random.Generator
) -> Points:
    """Climbs that are held just past each walk's end, which any valley that goes farther must
    cross. Each starts from its walk's last point inside, with a few coordinates drawn afresh."""
    for walk in walks:
        walk.was_restarted = True
    walks = walks * _RESTARTS
    index = np.array([walk.index for walk in walks])
    sign = np.array([walk.sign for walk in walks])
    end = np.array([walk.reach(threshold) for walk in walks])
    way = abs(end - [walk.g[0] for walk in walks])
    step = np.maximum(_AIM * way, [walk.step for walk in walks])
    step[of.integer[index] >= 0] = 1
    x = np.array([walk.x[walk.last_inside(threshold)] for walk in walks])
    # An integer would have to climb back one value at a time.
    is_redrawn = a_few_coordinates(len(x), target.dimension, rng) & target.continuous
    x = np.where(is_redrawn, target.draw_prior(rng, len(x)), x)
    return _climbed(target, of, index, end + sign * step, _SLACK * step, [x], rng)


def _off_the_level(
    target: Target, of: Quantities, index: np.ndarray, goal: Vector, x: Points
) -> Points:
    """A spring cannot pull where its quantity is level. Such a start moves toward the nearest prior
    draw that lies past the goal, until it meets the goal."""
    lanes = np.arange(len(x))
    x = x.copy()
    energy, force, _ = _spring(target, of, index, goal, of.spread[index])(x, lanes)
    for lane in lanes[(energy < 0) & ~force.any(1) & (of.integer[index] < 0)]:
        inside = x[lane]
        which = index[lane]
        sign = np.sign(goal[lane] - of.at(inside[None])[0, which])
        past = target.prior_sample[sign * (of.at(target.prior_sample)[:, which] - goal[lane]) >= 0]
        if not len(past):
            continue
        outside = past[(((past - inside) / target.scale) ** 2).sum(1).argmin()]
        for _ in range(_HALVINGS):
            middle = np.where(target.continuous, (inside + outside) / 2, outside)
            if sign * (of.at(middle[None])[0, which] - goal[lane]) >= 0:
                outside = middle
            else:
                inside = middle
        x[lane] = outside
    return x


def _climbed(
    target: Target,
    of: Quantities,
    index: np.ndarray,
    goal: Vector,
    width: Vector,
    starts: list[Points],
    rng: np.random.Generator,
) -> Points:
    """The best end for each goal, from each of its `starts` and from neighbouring integers."""
    m = target.n_integers
    held = of.integer[index]
    n = len(index)

    def best_of(x: np.ndarray) -> tuple[Points, Vector]:
        x[..., :m] = np.round(x[..., :m])
        x[:, np.flatnonzero(held >= 0), held[held >= 0]] = goal[held >= 0]
        tether = _spring(target, of, *(np.tile(part, len(x)) for part in (index, goal, width)))
        found = climb(target, x.reshape(-1, x.shape[2]), rng, max_iterations=40, tether=tether)
        rows = found.value.reshape(len(x), n).argmax(0) * n + np.arange(n)
        return found.x[rows], found.value[rows]

    x, value = best_of(np.stack(starts if target.has_curvature else starts[-1:]))
    moves = np.r_[np.eye(target.dimension)[:m], -np.eye(target.dimension)[:m]]
    while m and target.budget.left():
        moved, higher = best_of(x + moves[:, None])
        if not (rises := higher > value + 1e-3).any():
            break
        x[rises] = moved[rises]
        value[rises] = higher[rises]
    return x


def _spring(
    target: Target, of: Quantities, index: np.ndarray, goal: Vector, width: Vector
) -> Tether:
    nudges = 1e-5 * np.diag(target.scale * target.continuous)
    around = np.r_[nudges, -nudges, np.zeros((1, len(nudges)))]

    def tether(x: Points, lanes: np.ndarray) -> tuple[np.ndarray, ...]:
        g = of.at((x[:, None] + around).reshape(-1, x.shape[1])).reshape(len(x), len(around), -1)
        stretch = (g[np.arange(len(x)), :, index[lanes]] - goal[lanes, None]) / width[lanes, None]
        slope = (stretch[:, : x.shape[1]] - stretch[:, x.shape[1] : -1]) / (2e-5 * target.scale)
        here = stretch[:, -1:]
        return -(here[:, 0] ** 2) / 2, -here * slope, slope[:, :, None] * slope[:, None]

    return tether
