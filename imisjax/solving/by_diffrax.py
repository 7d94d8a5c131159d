"""The diffrax engine: `diffeqsolve` itself takes a lane from one stop to the next."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import diffrax
import equinox
import jax
import jax.numpy as jnp
import optimistix
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Array

from imisjax.solving import lanes
from imisjax.solving.choosing import State, select
from imisjax.solving.equations import Control, Equations, on_time
from imisjax.solving.lanes import Lane, Phase
from imisjax.solving.mapped import Arrays, Due, slope_of
from imisjax.tracing.traced import errors_as_nan

_FIXED_STEPS = 1000
"""In an experiment, for a controller that does not choose its own."""
_LOOKS = 64
"""How often in an experiment, at least, events are looked for."""
_SETTLING = 64
"""In spans. From then on, a state that holds still while the time doubles is at rest."""


class _Halved(diffrax.HalfSolver):
    """diffrax's forward mode looks for a Runge-Kutta solver's `scan_kind` on its wrapper."""

    scan_kind: ClassVar[str] = "lax"

    @classmethod
    def of(cls, solver: Any) -> "_Halved":
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = equinox.tree_at(
                lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None
            )
        return cls(solver)


@dataclass(frozen=True)
class Diffrax:
    solver: Any
    controller: Any
    """None for diffrax's PID controller, at the model's tolerances."""
    max_steps: int

    def __call__(
        self,
        equations: Equations,
        values: Array,
        lane: Lane,
        readings: Due,
        control: Control,
        saved: State,
        n_read: Array,
    ) -> tuple[Lane, State, Array]:
        xp = Arrays()
        running = lane.phase == Phase.RUNNING.value
        due = readings.on(lane.leg)
        origin, length = stop_gradient((lane.origin, lane.stop - lane.origin))
        unbounded = length == jnp.inf
        t0 = lane.elapsed
        reach = jnp.minimum(lane.aim, lane.span / _LOOKS) if lane.levels else jnp.inf
        reach = jnp.where(unbounded, jnp.minimum(lane.aim, t0 + lane.span), reach)
        t1 = jnp.where(running, jnp.minimum(length, t0 + reach), 0.0)
        t0 = jnp.where(running, t0, 0.0)
        still_here = t1 <= t0  # Some solvers fail on an empty interval.

        flat, unravel = ravel_pytree(lane.y)

        def field(t: Any, y: Array, _: None) -> Array:
            at = lanes.inside(xp, lane, origin + t)
            return ravel_pytree(slope_of(equations, values, lane, at, unravel(y)))[0]

        times = jnp.clip(jnp.nan_to_num(readings.time - origin, nan=jnp.inf), t0, t1)
        wanted = [diffrax.SubSaveAt(ts=ts) for ts in (times, jnp.stack([(t0 + t1) / 2, t1]))]
        size = stop_gradient(self._size(ravel_pytree(lane.peak)[0], field(t0, flat, None), lane))
        solver, controller, dt0 = self._parts(control, size, lane.span + t0 * unbounded)
        with errors_as_nan():
            solution = diffrax.diffeqsolve(
                self._terms(field), solver, t0, t1, dt0, flat,
                saveat=diffrax.SaveAt(subs=wanted), stepsize_controller=_from(origin, controller),
                adjoint=diffrax.ForwardMode(), max_steps=self.max_steps, throw=False,
            )  # fmt: skip
        path, (middle, end) = (jnp.where(still_here, flat, ys) for ys in solution.ys)
        has_arrived = (solution.result == diffrax.RESULTS.successful) | still_here
        solved = has_arrived & jnp.isfinite(end).all()

        crossed = False
        accepted = solved
        aim = lane.aim
        levels = lane.levels
        if lane.levels:

            def levels_at(t: Array, y: Array) -> list[Array]:
                t = lanes.inside(xp, lane, origin + t)
                named = on_time(lane.clocks, t, unravel(y))
                return stop_gradient(equations.levels(t, named, values, lane.leg))

            half = levels_at((t0 + t1) / 2, middle)
            last = levels_at(t1, end)
            crossed, fine, aim, levels = lanes.watch(xp, lane, half, last, t1 - t0, control)
            accepted &= fine
        still = (abs(end - flat) <= control.rtol * (abs(end) + 1e-6 * size)).all()
        rests = unbounded & still & (t0 > _SETTLING * lane.span) & (t1 > 1.9 * t0)
        lands = accepted & ((t1 >= length) | rests)

        reached = jnp.where(lands, lane.cutoff, origin + t1)
        reads = (due <= reached) & (jnp.arange(len(due)) >= n_read)
        reads &= running & accepted
        saved = jax.vmap(select)(reads, jax.vmap(unravel)(path), saved)

        steps = lane.steps + jnp.maximum(solution.stats["num_steps"], 1)
        tired = (solution.result == diffrax.RESULTS.max_steps_reached) | (steps > control.max_steps)
        phase = xp.where(solved, Phase.RUNNING, Phase.FAILED)
        phase = xp.where(lands | (accepted & crossed), Phase.ARRIVED, phase)
        phase = xp.where(tired, xp.where(unbounded, Phase.FAILED, Phase.OUT_OF_STEPS), phase)
        peak = jnp.maximum(ravel_pytree(lane.peak)[0], abs(stop_gradient(path)).max(0))
        moved = lane._replace(
            elapsed=jnp.where(lands, length, t1), y=unravel(end), peak=unravel(peak), levels=levels
        )
        after = select(accepted, moved, lane)._replace(phase=phase, steps=steps, aim=aim)
        return after, saved, n_read + reads.sum(dtype="int32")

    @staticmethod
    def _size(peak: Array, slope: Array, lane: Lane) -> Array:
        """One size for all the states, since diffrax takes one absolute tolerance."""
        size = jnp.where(peak.max() > 0, peak.max(), abs(slope).max() * lane.span)
        return jnp.where(size > 0, size, 1e-6)

    def _parts(self, control: Control, size: Array, span: Array) -> tuple[Any, Any, Any]:
        solver = self.solver
        controller = self.controller
        if controller is None:
            atol = 1e-6 * control.rtol * size if control.atol is None else control.atol
            controller = diffrax.PIDController(control.rtol, atol, dtmax=control.longest * span)
        adapts = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        if _is_split(solver) and isinstance(solver.root_finder, diffrax.VeryChord):
            # With these solvers it reports divergence on a linear field, and the steps collapse.
            own = solver.root_finder
            solver = replace(solver, root_finder=optimistix.Chord(own.rtol, own.atol))
        if type(solver) is diffrax.HalfSolver:
            solver = _Halved.of(solver.solver)
        elif adapts and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = _Halved.of(solver)
        return solver, controller, None if adapts else span / _FIXED_STEPS

    def _terms(self, field: Any) -> Any:
        solver = self.solver
        while isinstance(solver, diffrax.AbstractWrappedSolver):
            solver = solver.solver
        if not _is_split(solver):
            return diffrax.ODETerm(field)
        # An implicit-explicit method gets the whole field as its implicit part.
        nothing = diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y))
        return diffrax.MultiTerm(nothing, diffrax.ODETerm(field))


def _from(origin: Array, controller: Any) -> Any:
    """`controller`, with the times that it names counted from `origin`, as the lane's are."""
    if not isinstance(controller, diffrax.ClipStepSizeController):
        return controller
    times = [ts if ts is None else ts - origin for ts in (controller.step_ts, controller.jump_ts)]
    return equinox.tree_at(
        lambda c: (c.step_ts, c.jump_ts, c.controller),
        controller,
        (*times, _from(origin, controller.controller)),
        is_leaf=lambda part: part is None,
    )


def _is_split(solver: Any) -> bool:
    return isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau)
