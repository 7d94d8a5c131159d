"""An adaptive ODE loop built for `vmap`.

Time is cut into *legs*, each ending where something happens: an observation, a dose, a switch.
Steps never cross the end of a leg. Under `vmap` every lane works through the legs at its own
pace, so a block costs as many steps as its slowest lane needs in all, and not the sum over
legs of the slowest lane in each.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from imisjax.solving.runge_kutta import State, Stepper


class Solution(NamedTuple):
    states: State
    """The state at the end of each leg; NaN from the leg on which the solve failed."""
    out_of_steps: Bool[Array, ""]
    slack: State
    """The absolute tolerance that each state was held to."""


class _Carry(NamedTuple):
    leg: Int[Array, ""]
    elapsed: Float[Array, ""]
    frequency: Float[Array, ""]
    y: State
    peak: State
    saved: State
    steps: Int[Array, ""]


@custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    # With a predicate for each lane, vmap would copy the whole output buffer at every step.
    return any_lane(flags.any()), False


def integrate(
    stepper: Stepper,
    field: Callable[[Array, Array, State], State],
    arrive: Callable[[Array, State], State],
    y0: State,
    lengths: Float[Array, " legs"],
    *,
    rtol: ArrayLike,
    atol: ArrayLike | None,
    max_steps: ArrayLike,
) -> Solution:
    """Solve dy/dt = `field(leg, time into the leg, y)` over legs of the given lengths.

    `arrive(leg, y)` gives the state with which the next leg starts. Without `atol`, each
    state's absolute tolerance follows the largest size it has had, so units do not matter.
    """
    n_legs = len(lengths)
    finest = 64 * jnp.finfo(lengths.dtype).eps
    given_up = n_legs + 1

    def slack(peak: State) -> State:
        if atol is not None:
            return {name: jnp.full_like(size, atol) for name, size in peak.items()}
        largest = reduce(jnp.maximum, [size.max() for size in peak.values()])
        floor = 1e-12 * largest + jnp.finfo(lengths.dtype).tiny ** 0.5
        return {name: rtol * (1e-3 * size + floor) for name, size in peak.items()}

    def advance(now: _Carry) -> _Carry:
        leg = jnp.minimum(now.leg, n_legs - 1)
        length = take(lengths, leg)
        to_finish = 1 / jnp.maximum(length - now.elapsed, 0)
        frequency = jnp.maximum(now.frequency, to_finish)
        ahead, error = stepper.step(lambda t, y: field(leg, t, y), now.elapsed, frequency, now.y)

        before, after, error = jax.lax.stop_gradient((now.y, ahead, error))
        allowed = slack(now.peak)
        squares = [
            jnp.square(
                error[k] / (allowed[k] + rtol * jnp.maximum(abs(before[k]), abs(after[k])))
            ).sum()
            for k in error
        ]
        mean_square = reduce(jnp.add, squares) / sum(e.size for e in error.values())
        # A step size needs few digits, and XLA vectorises exp and log in single precision.
        shrink = jnp.exp(jnp.log(mean_square.astype("float32")) / (2 * stepper.error_order))
        shrink = shrink.astype(lengths.dtype)

        running = now.leg < n_legs
        cornered = now.frequency * length * finest > 1  # A jump in the field, or a blow-up.
        cornered &= now.frequency >= to_finish
        accepted = running & ((shrink <= 1) | (cornered & (shrink < jnp.inf)))
        arrived = accepted & (to_finish >= now.frequency)
        proposed = frequency * jnp.where(shrink < 9, jnp.maximum(shrink / 0.9, 0.1), 10)

        y = {k: jnp.where(accepted, ahead[k], now.y[k]) for k in ahead}
        onward = arrive(leg, y)
        return _Carry(
            leg=jnp.where(running & ~accepted & (cornered | (length == 0)), given_up, now.leg)
            + arrived,
            elapsed=jnp.where(arrived, 0, now.elapsed + jnp.where(accepted, 1 / frequency, 0)),
            # A step cut short by the end of a leg is no reason to slow down.
            frequency=jnp.where(arrived, jnp.minimum(proposed, now.frequency), proposed),
            y={k: jnp.where(arrived, onward[k], y[k]) for k in y},
            peak={k: jnp.maximum(now.peak[k], jnp.where(running, abs(before[k]), 0)) for k in y},
            saved={
                k: now.saved[k]
                .at[jnp.where(arrived, leg, n_legs)]
                .set(y[k], mode="promise_in_bounds", wrap_negative_indices=False)
                for k in y
            },
            steps=now.steps + 1,
        )

    start = _Carry(
        leg=jnp.zeros((), "int32"),
        elapsed=jnp.zeros((), lengths.dtype),
        frequency=100 / lengths.sum(),
        y=y0,
        peak=jax.lax.stop_gradient({k: abs(v) for k, v in y0.items()}),
        saved={k: jnp.full((n_legs + 1, *v.shape), jnp.nan, v.dtype) for k, v in y0.items()},
        steps=jnp.zeros((), "int32"),
    )
    end = jax.lax.while_loop(
        lambda now: any_lane(now.leg < n_legs) & (now.steps < max_steps), advance, start
    )
    return Solution({k: v[:-1] for k, v in end.saved.items()}, end.leg < n_legs, slack(end.peak))


def take(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]`, for an index known to be in bounds."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
