"""What happens to a lane between steps: it begins, and it arrives at stops and events."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.solving import cycles, dosing
from imisjax.solving.choosing import State, choose, earliest, select, take
from imisjax.solving.equations import Control, Equations, Restart, on_time
from imisjax.solving.jumps import next_jump
from imisjax.solving.lanes import Lane, Phase

_FIRST_STEP = 1e-3
"""In spans. A wrong guess costs one step for each power of ten."""
_FIRST_TIMED_STEP = 1e-7
"""The same for a field that reads the clock. An explicit step would pass unawares over an input
that rises from zero at the start and is soon gone."""


def begin(equations: Equations, values: Array, leg: Any) -> Lane:
    """A lane on the first leg of an experiment."""
    legs = equations.legs
    zero = jnp.zeros(())
    t0 = take(legs.start, leg)
    span = take(legs.span, leg)
    y = equations.initial(values, leg)
    levels = stop_gradient(equations.levels(t0, y, values, leg))
    sizes = stop_gradient({name: abs(state) for name, state in y.items()})
    zeros = jax.tree.map(jnp.zeros_like, y)
    kinds = zip(equations.dose_kinds, legs.moving, strict=True)
    infused = [
        k.state for k, table in kinds if {"duration", "rate"} & {*k.functions, *table.numbers}
    ]
    first_doses = [take(column, leg) for column in legs.first_doses]
    may_miss_a_pulse = equations.vector_field.reads(0) and not equations.endless
    return Lane(
        phase=jnp.asarray(Phase.RUNNING.value, "int32"),
        leg=leg,
        origin=t0,
        stop=take(legs.end, leg),
        elapsed=zero,
        y=y,
        peak=sizes,
        h=(_FIRST_TIMED_STEP if may_miss_a_pulse else _FIRST_STEP) * span,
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
        cutoff=take(legs.end, leg) + take(legs.margin, leg),
        rates={name: zeros[name] for name in y if name in infused},
        queue=dosing.first_queue(first_doses) if first_doses else None,
        cycle=cycles.begin(y, zeros) if equations.has_cycles else None,
    )


def arrive(equations: Equations, values: Array, lane: Lane, control: Control) -> Lane:
    """Make the changes of this moment, and find the next stop.

    The lane arrives once more if further doses are under way, or if an event fires, since one
    event can set off another.
    """
    legs = equations.legs
    margin = lane.margin
    at_stop = (lane.elapsed >= lane.stop - lane.origin) & (lane.aim > 0)
    ends_leg = at_stop & (lane.stop >= take(legs.end, lane.leg))
    repeats = ends_leg & equations.is_cycle(lane.leg)
    if lane.cycle:
        repeats &= ~cycles.is_settled(lane.cycle, lane.y, lane.peak, control.rtol)
    moves_on = ends_leg & ~repeats
    leg = lane.leg + moves_on
    t = jnp.where(at_stop, lane.stop, lane.origin + lane.elapsed)
    t = jnp.where(ends_leg, take(legs.start, leg), t)
    now = stop_gradient(t)

    def slope(y: State, leg: Any, at: Any, rates: State) -> State:
        y = y | {k: y[k] + (at - now) * speed for k, (_, speed) in lane.clocks.items()}
        return stop_gradient(equations.slope(at, y, values, leg, rates))

    def jump_after(start: State, speeds: State) -> Array | None:
        def moving(t: Array, y: State) -> tuple[State, list[Array]]:
            y = y | {name: start[name] + speed * (t - now) for name, speed in speeds.items()}
            return equations.slope(t, y, values, leg, {}), equations.levels(t, y, values, leg)

        return next_jump(moving, now + margin, start, lane.span)

    jump = None if equations.clocks else jump_after(lane.y, {})
    may_move = jump is not None or lane.queue or equations.triggers or equations.clocks
    lane = lane._replace(y=on_time(lane.clocks, stop_gradient(lane.origin + lane.elapsed), lane.y))

    # Where the parameters move this moment, go along with it under the old field, make the
    # changes there, and come back under the new. That changes derivatives only.
    y = lane.y
    if may_move:
        before = slope(y, lane.leg, jnp.where(at_stop, now - margin, now + margin), lane.rates)
        if equations.triggers:
            crossing = _time_of_event(equations, values, lane, now, before)
            t = jnp.where(at_stop | (lane.aim <= 0), t, crossing)
        y = _carried(y, before, t)

    y, cycle = _restarted(equations, values, lane, y, moves_on, repeats)
    y = select(moves_on, changed(equations, values, lane.leg, t, y), y)
    is_possible = ~cycles.is_hopeless(cycle) if cycle else jnp.ones((), bool)
    stops = [take(legs.end, leg)]
    queue = lane.queue
    rates = lane.rates
    has_more_doses = jnp.zeros((), bool)
    if lane.queue:
        given = _dosed(equations, values, lane, now, leg, ends_leg)
        y = y | {name: y[name] + amount for name, amount in given.added.items()}
        queue = given.queue
        rates = given.rates
        has_more_doses = given.queue.is_reading
        is_possible &= given.is_possible
        stops.append(given.next_time)
    after_events = _fire(equations, values, lane._replace(leg=leg), t, y)
    y, levels, fired = select(has_more_doses, (y, lane.levels, False), after_events)
    if may_move:
        y = _carried(y, jax.tree.map(jnp.negative, slope(y, leg, now + margin, rates)), t)

    clocks = {}
    if equations.clocks:
        slopes = equations.slope(now + margin, y, values, leg, rates)
        speeds = {name: slopes[name] for name in equations.clocks}
        clocks = {k: stop_gradient(jnp.stack([y[k] - v * now, v])) for k, v in speeds.items()}
        jump = jump_after(y, speeds)
    if jump is not None:
        is_held = equations.holds_time & take(legs.hidden, leg)
        stops.append(jnp.where(is_held, jnp.inf, jump))
    stop = earliest(jnp.stack(stops))
    is_within_leg = stop < stops[0] - margin
    stop = jnp.where(is_within_leg, stop, stops[0])
    reads_after = is_within_leg & take(legs.reads_after, leg)

    steps = lane.steps + fired
    h = jnp.minimum(lane.h, lane.span)
    if cycle:  # It must take the same steps from the same state, to settle.
        h = jnp.where(ends_leg & equations.is_cycle(leg), (stops[0] - now) / 16, h)
    arrives_again = fired | has_more_doses
    phase = jnp.where(arrives_again, Phase.ARRIVED.value, Phase.RUNNING.value)
    phase = jnp.where(steps >= control.max_steps, Phase.OUT_OF_STEPS.value, phase)
    phase = jnp.where(is_possible, phase, Phase.FAILED.value)
    return lane._replace(
        phase=phase.astype("int32"),
        leg=leg,
        origin=t,
        stop=stop,
        elapsed=jnp.zeros(()),
        y=y,
        peak={name: jnp.maximum(lane.peak[name], abs(stop_gradient(y[name]))) for name in y},
        h=h,
        steps=steps,
        clocks=clocks,
        levels=levels,
        aim=jnp.where(arrives_again, 0.0, jnp.inf),  # Zero marks a second arrival at one moment.
        cutoff=stop_gradient(stop) + jnp.where(reads_after, -margin, margin),
        rates=rates,
        queue=queue,
        cycle=cycle,
    )


def _restarted(
    equations: Equations, values: Array, lane: Lane, y: State, moves_on: Array, repeats: Array
) -> tuple[State, cycles.Cycle | None]:
    """The states after a reset, or as a cycle begins, goes round again or ends."""
    kind = jnp.where(moves_on, take(equations.legs.restart, lane.leg), Restart.NONE.value)
    if equations.has_resets:
        y = select(kind == Restart.RESET.value, equations.initial(values, lane.leg), y)
    if lane.cycle is None:
        return y, None
    zeros = jax.tree.map(jnp.zeros_like, y)
    replaces = kind == Restart.REPLACE.value
    adds = kind == Restart.ADD.value
    cycle = select(repeats, cycles.again(lane.cycle, y, lane.peak), lane.cycle)
    cycle = select(replaces, cycles.begin(y, zeros), cycle)
    cycle = select(adds, cycles.begin(zeros, y), cycle)
    y = select(repeats | adds, cycle.start, y)
    return select(kind == Restart.CYCLE.value, jax.tree.map(jnp.add, y, cycle.base), y), cycle


def _dosed(
    equations: Equations, values: Array, lane: Lane, now: Array, leg: Array, ends_leg: Array
) -> dosing.Given:
    """What the moving doses do at this stop, as far as this arrival goes through them."""
    legs = equations.legs
    queue = lane.queue

    def due_until(leg: Array) -> Array:
        return now + jnp.where(take(legs.holds_doses, leg), -lane.margin, lane.margin)

    # The time has gone back for a cycle, so the doses that waited for it go on from the leg before.
    leaves_cycle = ends_leg & equations.is_cycle(lane.leg)
    lower = jnp.where(leaves_cycle, due_until(jnp.maximum(lane.leg - 1, 0)), queue.upper)
    fresh = queue._replace(has_entered=ends_leg, lower=lower, upper=due_until(leg))
    stop = dosing.Stop(
        now=now,
        leg=leg,
        leg_start=take(legs.start, leg),
        margin=lane.margin,
        is_cycle=equations.is_cycle(leg),
        inputs=lambda source: equations.inputs(values, source, take(legs.start, source)),
    )
    given = dosing.give(
        equations.dose_kinds, legs.moving, select(queue.is_reading, queue, fresh), stop
    )
    rates = {k: v + jnp.where(queue.is_reading, lane.rates[k], 0.0) for k, v in given.rates.items()}
    earlier = jnp.where(queue.is_reading, lane.stop, jnp.inf)
    return given._replace(rates=rates, next_time=earliest(jnp.stack([earlier, given.next_time])))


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

    p = equations.inputs(values, lane.leg, t)
    levels = levels_at(y)
    at_trigger = y
    any_fired = jnp.zeros((), bool)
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
