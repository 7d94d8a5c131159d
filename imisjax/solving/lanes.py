"""A lane: one point on its way through one experiment, a step at a time and with no branches."""

import operator
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import reduce
from math import inf, nan
from typing import Any, NamedTuple

from imisjax.solving.equations import Control
from imisjax.solving.steps import Field, Linearisation, Method, Parts, Step


class Phase(IntEnum):
    RUNNING = 0
    ARRIVED = 1
    """At a stop or an event, with its changes yet to be made."""
    FRESH = 2
    DONE = 3
    FAILED = 4
    """NaN, a blow-up, or no steady state."""
    OUT_OF_STEPS = 5
    STIFF = 6
    """The explicit method has handed the point on."""


class Lane(NamedTuple):
    phase: Any
    leg: Any
    origin: Any
    """The last stop. Time is counted from here, so that short steps keep their digits."""
    stop: Any
    elapsed: Any
    y: Any
    peak: Any
    """The largest size that each state has had."""
    h: Any
    steps: Any
    stiffness: Any
    """A count that rises with each step that stability limits, and falls with each other."""
    least: Any
    """The size of the smallest initial state that is not zero."""
    clocks: Any
    """See `equations.on_time`."""
    levels: Any
    """For each event, a number that is negative while its condition is false."""
    aim: Any
    """The longest step allowed while closing in on an event."""
    span: Any
    margin: Any
    cutoff: Any
    """The latest time of a reading that is taken before the next stop: that, but for rounding."""
    rates: Any
    """Of the moving doses that are being infused, by state."""
    queue: Any
    cycle: Any
    """A `dosing.Queue` and a `cycles.Cycle`, each None in a model that has no use for it."""


class Advance(NamedTuple):
    lane: Lane
    reached: Any
    """The time up to which readings can now be taken; NaN if none can."""
    h: Any
    stages: list[Parts]


class Style(NamedTuple):
    """What is decided before compiling."""

    method: Method
    hands_on: bool
    """Whether a stiff method will take the points that this one finds stiff."""
    interpolates: bool
    """Whether steps pass over readings. Otherwise they end at each."""
    endless: bool
    has_roots: bool
    """Whether the field takes a root or a power, which a state below zero would make NaN."""


_MOST_GROWTH = 10.0
_MOST_SHRINKING = 0.1
_SAFETY = 0.9
_STIFF_RUN = 6
"""Steps limited by stability, net of the others, after which that is no passing phase."""
_IMPLICIT_COST = 300
"""What the stiff method needs for a typical solve, in steps of the explicit one."""
_AFTER_EMPTYING = 1e-6
"""In spans: the step with which to go on. A wrong guess costs one step for each power of ten."""
_REST = 1e-13
"""A slope this small beside the terms that make it up is round-off. This is free of units."""
_VAST = 1e150
"""Terms this large have overflowed, or are about to: the state has blown up, not come to rest."""
_FOREVER = 1e30
"""In spans. A state that is still moving by then has no steady state."""


def advance(
    xp: Any,
    style: Style,
    field: Field,
    levels: Callable[[Any, Parts], Parts],
    lane: Lane,
    due: Any,
    control: Control,
) -> Advance:
    """Try one step toward the next stop. `due` is the time of the leg's next reading, or NaN."""
    method = style.method
    origin = xp.frozen(lane.origin)
    stop = xp.frozen(lane.stop)
    goal = stop if style.interpolates else xp.where(due < xp.minimum(stop, lane.cutoff), due, stop)
    left = xp.maximum(goal - origin - lane.elapsed, 0.0)
    unbounded = stop >= inf if style.endless else False
    wanted = xp.minimum(lane.h, xp.where(unbounded, inf, control.longest * lane.span))
    if method.is_exact:  # `stiffness` then says whether a step has been refused.
        wanted = xp.where(lane.stiffness > 0, lane.h, inf)
    wanted = xp.minimum(wanted, lane.aim) if lane.levels else wanted
    h = xp.minimum(wanted, left)

    def time(share: float) -> Any:
        return inside(xp, lane, origin + (lane.elapsed + share * h))

    step = method.step(xp, field, time, h, lane.y)
    # With this step's sizes in it, so that states which all start at zero have a scale.
    peak = [xp.maximum(a, abs(b)) for a, b in zip(lane.peak, xp.frozen(step.y), strict=True)]
    floors = slack(xp, peak, lane.least, control)
    allowed = [
        1 / (floor + control.rtol * _magnitude(xp, before, after))
        for floor, before, after in zip(floors, xp.frozen(lane.y), xp.frozen(step.y), strict=True)
    ]

    def size(parts: Parts) -> Any:
        """The mean square, in units of the tolerance."""
        scaled = [a * part for a, part in zip(allowed, xp.frozen(parts), strict=True)]
        return total(xp.sum(part * part) for part in scaled) * (1 / sum(map(xp.size, scaled)))

    error = xp.where(step.sound, size(step.error), nan)
    if style.endless and step.at_start:
        # A long implicit step damps a growing mode, and would settle on an unstable state.
        is_still = _is_still(xp, lane, step.at_start)
        error = xp.where(unbounded & step.overshoots & ~is_still, nan, error)
    if style.interpolates and step.midway_error:
        passes = due - origin < lane.elapsed + 0.999 * h
        error = error + xp.where(passes, size(step.midway_error()), 0.0)
    growth = _SAFETY * xp.rough_power(error, -0.5 / method.error_order)
    growth = xp.where(error < inf, xp.maximum(growth, _MOST_SHRINKING), _MOST_SHRINKING)
    proposed = h * xp.minimum(growth, _MOST_GROWTH)

    # Time cannot resolve a shorter step: this is a jump in the field, or a blow-up. An implicit
    # method could step through the pole of a blow-up, so it presses on only at a stretch's start,
    # where a root of a state that is zero has no bounded derivatives.
    cornered = lane.h <= 64 * xp.eps * (lane.elapsed + xp.eps * lane.span)
    presses = True if step.at_start is None else lane.elapsed < xp.eps * lane.span
    accurate = (error <= 1.0) | (cornered & (error < inf) & presses)

    crossed = False
    accepted = accurate
    aim = lane.aim
    now = lane.levels
    if lane.levels:
        middle = levels(time(0.5), method.within(0.5, lane.y, step.stages))
        ends = xp.frozen(levels(time(1), step.y))
        crossed, fine, aim, now = watch(xp, lane, xp.frozen(middle), ends, h, control)
        accepted = accurate & fine
        aim = xp.where(accurate, aim, lane.aim)

    lands = accepted & (wanted >= left)
    if style.endless:
        lands = lands | (accepted & unbounded & _at_rest(xp, lane, step, h, size))
    elapsed = lane.elapsed + xp.where(accepted, h, 0.0)
    at_stop = lands & (goal >= stop)
    steps = lane.steps + 1
    stiffness = lane.stiffness

    phase = xp.where(steps >= control.max_steps, Phase.OUT_OF_STEPS, Phase.RUNNING)
    if style.hands_on and step.last_two:
        # Two increments at one time differ by about h times the largest eigenvalue.
        limited = size(step.last_two[1]) > size(step.last_two[0])
        stiffness = xp.where(limited, stiffness + 1, xp.maximum(stiffness - 1, 0.0))
        slow = lane.span - lane.elapsed > lane.h * (_IMPLICIT_COST + 4 * steps)
        phase = xp.where((stiffness >= _STIFF_RUN) & slow, Phase.STIFF, phase)
    if method.is_exact:
        stiffness = xp.where(accepted, stiffness, 1.0)
    phase = xp.where(at_stop | (accepted & crossed), Phase.ARRIVED, phase)
    failed = xp.where(accurate, False, cornered | (left <= 0))
    y = lane.y
    if style.has_roots:
        # A store that drains at a root of itself empties in finite time, and is NaN just beyond.
        floors = slack(xp, lane.peak, lane.least, control)
        spent = [failed & (abs(a) < f) for a, f in zip(xp.frozen(y), floors, strict=True)]
        dregs = total(
            xp.sum(xp.where(s, abs(a), 0.0)) for s, a in zip(spent, xp.frozen(y), strict=True)
        )
        y = [xp.where(s, 0.0, a) for s, a in zip(spent, y, strict=True)]
        failed = failed & (dregs <= 0)
        proposed = xp.where(dregs > 0, _AFTER_EMPTYING * lane.span, proposed)
    if style.endless:
        restless = (steps >= control.max_steps) | (elapsed > _FOREVER * lane.span)
        failed = failed | (unbounded & restless)

    def kept(new: Parts, old: Parts) -> Parts:
        return [xp.where(accepted, a, b) for a, b in zip(new, old, strict=True)]

    after = lane._replace(
        phase=xp.where(failed, Phase.FAILED, phase),
        elapsed=xp.where(at_stop, stop - origin, elapsed),
        y=kept(step.y, y),
        peak=kept(peak, lane.peak),
        # A step that something else cut short is no reason to slow down.
        h=xp.where(accurate & (h < lane.h), xp.maximum(proposed, lane.h), proposed),
        steps=steps,
        stiffness=stiffness,
        levels=kept(now, lane.levels),
        aim=aim,
    )
    reached = xp.where(lands, xp.where(at_stop, lane.cutoff, goal), origin + elapsed)
    return Advance(after, xp.where(accepted, reached, nan), h, step.stages)


def inside(xp: Any, lane: Lane, t: Any) -> Any:
    """`t`, kept off both ends of the stretch, so that a stage sees its own side of a jump."""
    earliest, latest = xp.frozen([lane.origin + lane.margin, lane.stop - lane.margin])
    # In this order, a stretch of no length never looks back before the start, as t**0.5 needs.
    return xp.maximum(xp.minimum(t, latest), earliest)


def slack(xp: Any, peak: Parts, least: Any, control: Control) -> Parts:
    """Each state's absolute tolerance."""
    if control.atol is not None:
        return [control.atol + 0 * size for size in peak]
    # A state that is still zero borrows a scale, which must not swamp one in far smaller units.
    floor = xp.minimum(1e-12 * reduce(xp.maximum, map(xp.max, peak)), 1e-3 * least) + xp.tiny**0.5
    return [control.rtol * (1e-3 * size + floor) for size in peak]


def _magnitude(xp: Any, before: Any, after: Any) -> Any:
    """What a state's relative tolerance is a share of: nothing, if it falls through zero.

    A long step could otherwise pass the pole of x / (K + x), which its stages barely feel, and go
    on draining what is empty.
    """
    return xp.where((before > 0) & (after < 0), 0.0, xp.maximum(abs(before), abs(after)))


def watch(
    xp: Any, lane: Lane, middle: Parts, ends: Parts, h: Any, control: Control
) -> tuple[Any, Any, Any, Parts]:
    """Judge a step by the events' levels at its middle and end.

    A step may cross a level only if it is very short. A longer one is tried again, aimed just
    before the crossing, which closes in on it by about two digits in two steps.

    Returns whether it crosses, whether it may stand, the next aim, and the levels to keep.
    """
    resolution = 1e-3 * control.rtol * xp.minimum(lane.h, lane.span) + lane.margin
    resolution = resolution + 64 * xp.eps * lane.elapsed
    crossed = False
    share = inf
    kept = []
    for before, half, after in zip(lane.levels, middle, ends, strict=True):
        rises = (before < 0) & (after >= 0)
        early = 0.5 * before / (before - half)
        late = 0.5 + 0.5 * half / (half - after)
        guess = xp.where(half >= 0, early, late)
        guess = xp.where(guess >= 0, xp.minimum(0.99 * guess, 0.9), 0.5)
        # A level may also cross and come back. The parabola through the three values shows it.
        bend = 2 * (before + after) - 4 * half
        turn = (before - after + bend) / (2 * bend)
        furthest = before + 0.5 * turn * (after - before - bend)
        dips = (before >= 0) & (after >= 0) & (furthest < 0)
        returns = (turn > 0) & (turn < 1) & (dips | ((before < 0) & (after < 0) & (furthest >= 0)))
        retry = xp.where(returns, xp.minimum(xp.maximum(turn, 0.1), 0.9), inf)
        crossed = crossed | rises
        share = xp.minimum(share, xp.where(rises, guess, retry))
        kept.append(xp.where(rises, before, after))
    fine = (share > 1) | (h <= 4 * resolution)
    return crossed, fine, xp.where(fine, 2 * lane.aim, xp.maximum(share * h, resolution)), kept


def total(terms: Iterable[Any]) -> Any:
    """A sum by halves, whose additions need not wait for one another."""
    parts = list(terms)
    half = len(parts) // 2
    return total(parts[:half]) + total(parts[half:]) if half else parts[0]


def _is_still(xp: Any, lane: Lane, linear: Linearisation) -> Any:
    sizes = [abs(y) + 1e-3 * peak for y, peak in zip(xp.frozen(lane.y), lane.peak, strict=True)]
    slope, drift, flux = xp.frozen([linear.slope, linear.drift, linear.flux(sizes)])
    tests = (
        xp.all((abs(f) + abs(d) * lane.span <= _REST * gross) & (gross < _VAST))
        for f, d, gross in zip(slope, drift, flux, strict=True)
    )
    return reduce(operator.and_, tests)


def _at_rest(xp: Any, lane: Lane, step: Step, h: Any, size: Callable[[Parts], Any]) -> Any:
    still = step.at_start is not None and _is_still(xp, lane, step.at_start)
    still = still & (lane.elapsed >= lane.span)
    # Terms that cancel need not show in the Jacobian. Then a vast step that changes nothing serves.
    change = [after - before for after, before in zip(step.y, lane.y, strict=True)]
    return still | ((h > 1e12 * lane.span) & (size(change) < 1e-6))
