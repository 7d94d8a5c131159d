"""What happens to a lane between steps: it begins, and it arrives at stops and events."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.solving.equations import (
    BASE,
    LAST,
    Control,
    Equations,
    Restart,
    State,
    choose,
    on_time,
    select,
    take,
)
from imisjax.solving.jumps import earliest, next_jump
from imisjax.solving.lanes import Lane, Phase

_FIRST_STEP = 1e-3
"""In spans. A wrong guess costs one step for each power of ten."""


def begin(equations: Equations, values: Array, leg: Any) -> Lane:
    """A lane on the first leg of an experiment."""
    legs, zero = equations.legs, jnp.zeros(())
    t0, span, y = take(legs.start, leg), take(legs.span, leg), equations.initial(values, leg)
    levels = stop_gradient(equations.levels(t0, y, values, leg))
    sizes = stop_gradient({name: abs(state) for name, state in y.items()})
    phase = jnp.asarray(Phase.RUNNING.value, "int32")
    if equations.dosing:  # A dose before the start cannot be given, and must not be left out.
        times = equations.dosing(t0, equations.inputs(values, leg, t0)).times
        phase = jnp.where((times >= t0).all(), phase, Phase.FAILED.value)
    return Lane(
        phase=phase,
        leg=leg,
        origin=t0,
        stop=take(legs.end, leg),
        elapsed=zero,
        y=y,
        peak=sizes,
        h=_FIRST_STEP * span,
        steps=zero,
        stiffness=zero,
        least=reduce(
            jnp.minimum, (jnp.where(s > 0, s, jnp.inf).min(initial=jnp.inf) for s in sizes.values())
        ),
        clocks={
            k: stop_gradient(jnp.stack([y[k], jnp.zeros_like(y[k])])) for k in equations.clocks
        },
        levels=[
            zero - 1 if effect.at_start else level
            for effect, level in zip(equations.effects, levels, strict=False)
        ]
        + levels[len(equations.effects) :],
        aim=zero + jnp.inf,
        span=span,
        margin=take(legs.margin, leg),
        hidden=take(legs.hidden, leg),
    )


def arrive(equations: Equations, values: Array, lane: Lane, control: Control) -> Lane:
    """Make the changes of this moment, and find the next stop.

    If an event fires, the lane arrives once more, since one event can set off another.
    """
    legs, margin = equations.legs, lane.margin
    at_stop = (lane.elapsed >= lane.stop - lane.origin) & (lane.aim > 0)
    ends_leg = at_stop & (lane.stop >= take(legs.end, lane.leg))
    repeats = _is_unsettled(equations, lane, control.rtol)
    leg = lane.leg + (ends_leg & ~repeats)
    t = jnp.where(at_stop, lane.stop, lane.origin + lane.elapsed)
    t = jnp.where(ends_leg, take(legs.start, leg), t)
    now = stop_gradient(t)

    def slope(y: State, leg: Any, since: Any) -> State:
        y = y | {k: y[k] + (since - now) * rate for k, (_, rate) in lane.clocks.items()}
        return stop_gradient(equations.slope(since, y, values, leg, since))

    def jump_after(start: State, rates: State) -> Array | None:
        def moving(t: Array, y: State) -> tuple[State, list[Array]]:
            y = y | {name: start[name] + rate * (t - now) for name, rate in rates.items()}
            return equations.slope(t, y, values, leg, now + margin), equations.levels(
                t, y, values, leg
            )

        return next_jump(moving, now + margin, start, lane.span)

    jump = None if equations.clocks else jump_after(lane.y, {})
    may_move = jump is not None or equations.dosing or equations.triggers or equations.clocks
    lane = lane._replace(y=on_time(lane.clocks, stop_gradient(lane.origin + lane.elapsed), lane.y))

    # Where the parameters move this moment, go along with it under the old field, make the
    # changes there, and come back under the new. That changes derivatives only.
    y = lane.y
    if may_move:
        before = slope(y, lane.leg, jnp.where(at_stop, now - margin, now + margin))
        if equations.triggers:
            crossing = _time_of_event(equations, values, lane, now, before)
            t = jnp.where(at_stop | (lane.aim <= 0), t, crossing)
        y = _carried(y, before, t)

    if equations.restarts:
        y = select(ends_leg, restarted(equations, values, lane.leg, y, repeats), y)
    y = select(ends_leg, changed(equations, values, lane.leg, t, y), y)
    stops = [take(legs.end, leg)[None]]
    if equations.dosing:
        times, added, _ = equations.dosing(now, equations.inputs(values, leg, now))
        given = at_stop & ~(lane.hidden & ~take(legs.hidden, leg))  # A leg of no length follows.
        y = y | {name: y[name] + jnp.where(given, amount, 0) for name, amount in added.items()}
        stops.append(jnp.where(times > now, times, jnp.inf))
    y, levels, fired = _fire(equations, values, lane._replace(leg=leg), t, y)
    if may_move:
        y = _carried(y, jax.tree.map(jnp.negative, slope(y, leg, now + margin)), t)

    clocks = {}
    if equations.clocks:
        slopes = equations.slope(now + margin, y, values, leg, now + margin)
        rates = {name: slopes[name] for name in equations.clocks}
        clocks = {k: stop_gradient(jnp.stack([y[k] - r * now, r])) for k, r in rates.items()}
        jump = jump_after(y, rates)
    if jump is not None:
        is_held = equations.holds_time & take(legs.hidden, leg)
        stops.append(jnp.where(is_held, jnp.inf, jump)[None])

    steps, h = lane.steps + fired, jnp.minimum(lane.h, lane.span)
    if equations.restarts:  # A cycle must take the same steps from the same state, to settle.
        h = jnp.where(ends_leg & repeats, (take(legs.end, leg) - now) / 16, h)
    phase = jnp.where(fired, Phase.ARRIVED.value, Phase.RUNNING.value)
    phase = jnp.where(steps >= control.max_steps, Phase.OUT_OF_STEPS.value, phase)
    return lane._replace(
        phase=phase.astype("int32"),
        leg=leg,
        origin=t,
        stop=earliest(jnp.concatenate(stops)),
        elapsed=jnp.zeros(()),
        y=y,
        peak={name: jnp.maximum(lane.peak[name], abs(stop_gradient(y[name]))) for name in y},
        h=h,
        steps=steps,
        clocks=clocks,
        levels=levels,
        aim=jnp.where(fired, 0.0, jnp.inf),  # Zero marks a second arrival at the same moment.
        hidden=take(legs.hidden, leg),
    )


def _is_unsettled(equations: Equations, lane: Lane, rtol: Any) -> Any:
    y, names = stop_gradient(lane.y), [name for name in lane.y if LAST + name in lane.y]
    if not names:
        return np.False_
    moved = (abs(y[k] - y[LAST + k]) > rtol * (abs(y[k]) + 1e-3 * lane.peak[k]) for k in names)
    is_cycle = take(equations.legs.restart, lane.leg) == Restart.CYCLE.value
    return is_cycle & reduce(jnp.logical_or, map(jnp.any, moved))


def restarted(equations: Equations, values: Array, leg: Any, y: State, repeats: Any) -> State:
    kind = take(equations.legs.restart, leg)
    y = select(kind == Restart.RESET.value, equations.initial(values, leg), y)
    adds, is_done = kind == Restart.ADD.value, (kind == Restart.CYCLE.value) & ~repeats
    for name in [name for name in y if LAST + name in y]:
        base = y[BASE + name]
        y[BASE + name] = jnp.where(adds, y[name], jnp.where(repeats, base, 0))
        y[name] = y[LAST + name] = jnp.where(adds, 0, y[name] + jnp.where(is_done, base, 0))
    return y


def changed(equations: Equations, values: Array, leg: Any, t: Array, y: State) -> State:
    """`y` after what the tables do at the end of `leg`."""
    if equations.changes:
        p = equations.inputs(values, leg, t)
        options = [y | change(t, y, p) for change in equations.changes]
        y = choose(take(equations.legs.change, leg), options, y)
    return y | {name: y[name] + take(added, leg) for name, added in equations.legs.doses.items()}


def _fire(
    equations: Equations, values: Array, lane: Lane, t: Array, y: State
) -> tuple[State, list[Array], Any]:
    """The state after the events whose conditions have just turned true, in their order."""

    def levels_at(y: State) -> list[Array]:
        y = y | {name: y[name] + lane.margin * slope for name, (_, slope) in lane.clocks.items()}
        return stop_gradient(equations.levels(t + lane.margin, y, values, lane.leg))

    p, levels = equations.inputs(values, lane.leg, t), levels_at(y)
    at_trigger, any_fired = y, jnp.zeros((), bool)
    for i, effect in enumerate(equations.effects):
        fires = (lane.levels[i] < 0) & (levels[i] >= 0)
        fires &= effect.persistent or levels_at(y)[i] >= 0
        y = select(fires, y | effect.then(t, at_trigger if effect.values_from_trigger else y, p), y)
        any_fired |= fires
    return y, levels, any_fired


def _time_of_event(equations: Equations, values: Array, lane: Lane, t: Array, slope: State) -> Any:
    """`t`, with the derivative that keeps the first level that has just risen at zero."""

    def levels(t: Array, y: State) -> list[Array]:
        y = y | {name: y[name] + lane.margin * rate for name, (_, rate) in lane.clocks.items()}
        return equations.levels(t + lane.margin, y, values, lane.leg)

    now, rates = jax.jvp(levels, (t, lane.y), (jnp.ones_like(t), slope))
    moved = t
    for before, level, rate in list(zip(lane.levels, now, stop_gradient(rates), strict=True))[::-1]:
        moved = jnp.where((before < 0) & (level >= 0), _carried(t, -1 / rate, level), moved)
    return moved


@jax.custom_jvp
def _carried(y: Any, slope: Any, along: Array) -> Any:
    """`y`, whose derivative gains `slope` times that of `along`."""
    return y


@_carried.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    def gain(tangent: Array, slope: Array) -> Array:
        return tangent + jnp.where(abs(slope) < jnp.inf, slope, 0) * tangents[2]

    return _carried(*primals), jax.tree.map(gain, tangents[0], primals[1])
