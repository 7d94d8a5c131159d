"""Choose the engine that solves a model, and make programs that run on it."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from imisjax.models.base import block_for
from imisjax.models.capabilities import Host, Program
from imisjax.models.ode.timetable import passes_over_readings
from imisjax.solving import mapped
from imisjax.solving.choosing import State
from imisjax.solving.cuda.card import Card
from imisjax.solving.equations import Control, Equations, Restart
from imisjax.solving.lanes import Style
from imisjax.solving.native.batches import Job
from imisjax.solving.native.engine import Engine
from imisjax.solving.native.graph import Unsupported
from imisjax.solving.native.linear import EXACT
from imisjax.solving.steps import RODAS, TSITOURAS, Method
from imisjax.tracing.dependence import reaching
from imisjax.tracing.traced import array_shape

ENGINES = ("auto", "native", "cuda", "jax", "diffrax")
_NO_CARD = "The GPU is not used, since"
_CARDS: dict[str, Any] = {"auto": "if quicker", "cuda": "always", "native": "never"}
_DEFAULT_STEPS = 20_000
_CYCLES = 500
"""Stops that are allowed for, where doses must be repeated until they reach a steady state."""


@dataclass(frozen=True)
class Options:
    engine: str
    solver: Any
    controller: Any
    rtol: float
    atol: float | None
    max_steps: int | None
    longest: float = np.inf

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}.")
        if not (self.rtol > 0 and (self.atol is None or self.atol > 0)):
            raise ValueError(f"rtol and atol must be positive, not {self.rtol} and {self.atol}.")
        if self.solver is None and self.controller is None:
            return
        import diffrax

        if not isinstance(self.solver, diffrax.AbstractSolver | None):
            raise TypeError(
                f"solver must be a diffrax solver, such as diffrax.Kvaerno5(), not {self.solver!r}."
            )
        if not isinstance(self.controller, diffrax.AbstractStepSizeController | None):
            raise TypeError(
                "stepsize_controller must be one of diffrax's, such as "
                f"diffrax.PIDController(1e-6, 1e-9), not {self.controller!r}."
            )
        if isinstance(self.controller, diffrax.StepTo):
            raise ValueError(
                "StepTo cannot be used, since a solve is cut at rows, doses and events. Use "
                "diffrax.ConstantStepSize(), or step_ts= of a PIDController."
            )
        if self.engine in ("native", "cuda", "jax") and self.methods(False) is None:
            raise ValueError('Only diffrax runs that solver or controller. Pass engine="auto".')

    def methods(self, endless: bool) -> tuple[Method, ...] | None:
        """Our own methods that serve, in the order to try them; None if only diffrax's do."""
        if self.engine == "diffrax" or self.controller is not None:
            return None
        if self.solver is None:  # An explicit method never comes to rest.
            return (RODAS,) if endless else (TSITOURAS, RODAS)
        import diffrax

        if type(self.solver) in (diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5):
            return (RODAS,)
        if type(self.solver) is diffrax.Tsit5:
            return (RODAS,) if endless else (TSITOURAS,)
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inside:
    """States that a program solves for itself."""

    equations: Equations
    control: Control
    move: Any = field(metadata={"static": True})

    def states(self, values: Array) -> tuple[State, Array]:
        return mapped.solve(self.move, self.equations, self.control, values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Outside:
    """States that the native engine has solved before the program starts."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    directions: Any
    """For each reading, the parameter of each of its tangents. A spare tangent is zero."""

    def states(self, values: Array, solved: Array, phase: Array) -> tuple[State, Array]:
        flat = (
            _with_tangents(values[self.directions], solved)
            if self.directions.size
            else solved[:, 0]
        )
        states = {}
        start = 0
        for name, shape in self.shapes:
            size = int(np.prod(shape))
            states[name] = flat[:, start : start + size].reshape(len(flat), *shape)
            start += size
        return states, phase


@jax.custom_jvp
def _with_tangents(values: Array, solved: Array) -> Array:
    return solved[:, 0]


@_with_tangents.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solved = primals[1]
    return solved[:, 0], jax.numpy.einsum("rks,rk->rs", solved[:, 1:], tangents[0])


def _most_stops(equations: Equations) -> int:
    """In one experiment."""
    legs = equations.legs
    first_legs = equations.readings.first_leg
    stops = np.where(legs.restart == Restart.CYCLE, _CYCLES, 1)
    for table in legs.moving:
        is_given = table.end > 0
        np.add.at(stops, table.leg[is_given], 2 * table.end[is_given].astype(int))
    return int(np.add.reduceat(stops, first_legs).max())


class Solver:
    """`remarks` are the model's. They gain one if the native engine or a card cannot run it."""

    def __init__(self, equations: Equations, options: Options, remarks: list[str]) -> None:
        self.equations = equations
        self.options = options
        self.interpolates = passes_over_readings(
            equations.readings, equations.vector_field.reads(0)
        )
        self.methods = options.methods(equations.endless)
        self._jobs = dict[Any, Job]()
        self._remarks = remarks
        stops = equations.most_readings + _most_stops(equations)
        limit = stops + (options.max_steps or _DEFAULT_STEPS + 20 * stops)
        short = [8**k * (512 + 3 * stops) for k in range(8)]
        self.allowances = [steps for steps in short if 2 * steps < limit] + [limit]
        """Steps under each `step_limit`. A search, and the first try of a block, allow few."""

    def of_others(self, equations: Equations, options: Options) -> "Solver":
        return Solver(equations, options, self._remarks)

    @cached_property
    def _native(self) -> Engine | str:
        """The native engine, or why it does not run."""
        engine = self.options.engine
        methods = self.methods
        if engine in ("jax", "diffrax"):
            return "it was asked for"
        if methods is None:
            return "the solver or its controller is one that only diffrax has"
        if engine == "auto" and jax.process_count() > 1:
            return "JAX has several hosts"
        styles = tuple(
            Style(
                method,
                method is not methods[-1],
                self.interpolates,
                self.equations.endless,
                self.equations.has_roots,
            )
            for method in methods
        )
        try:
            return Engine(self.equations, styles, may_be_exact=self.options.solver is None)
        except Unsupported as reason:
            if engine != "auto":
                raise ValueError(
                    f'The {engine} engine cannot run this model: {reason}. Pass engine="auto".'
                ) from None
            self._tell(
                f"The native engine cannot run this model, since {reason}. The JAX engine gives "
                'the same answers, often ten times more slowly. Pass engine="jax" to accept that.'
            )
            return f"the model cannot be lowered to vector code: {reason}"

    def _tell(self, remark: str) -> None:
        if remark not in self._remarks:
            self._remarks.append(remark)
            warnings.warn(remark, stacklevel=2)

    def _give_up_cards(self, reason: str) -> None:
        self._tell(f"{_NO_CARD} {reason}. The CPU gives the same answers.")

    @property
    def is_native(self) -> bool:
        return isinstance(self._native, Engine)

    @property
    def is_exact(self) -> bool:
        return isinstance(self._native, Engine) and self._native.styles[0].method is EXACT

    def reach(self) -> np.ndarray:
        """For each experiment, which of the parameters' values may reach its solve."""
        equations = self.equations
        if isinstance(self._native, Engine):
            return self._native.reach
        # Without a graph of scalars, an array counts as a whole, and so do all the experiments.
        layout = equations.layout
        names = {k: k for k in (*equations.layout.shapes, *equations.legs.inputs)}
        moving = "", dict.fromkeys(equations.state_shapes, ""), names
        of_states = equations.vector_field, equations.triggers, *equations.changes
        found = [
            reaching(f, *moving) for f in (*of_states, *(e.then for e in equations.effects)) if f
        ]
        of_doses = (f for kind in equations.dose_kinds for f in kind.functions.values())
        found += [
            reaching(f, names) for f in (*equations.initial_states, *equations.computed, *of_doses)
        ]
        reach = np.zeros((len(equations.readings.first), layout.n_values), bool)
        for name in layout.value_slices.keys() & set().union(*jax.tree.leaves(found)):
            reach[:, layout.value_slices[name]] = True
        return reach

    def directions(self, tangents: bool) -> np.ndarray:
        """For each experiment, the parameters whose tangents the native engine carries."""
        assert isinstance(self._native, Engine)
        return (
            self._native.directions
            if tangents
            else np.empty((len(self.equations.readings.first), 0), int)
        )

    def stopping_after(self, share: float) -> "Solver":
        """The same solver, for only this first share of each experiment's readings."""
        self._native  # noqa: B018 - built now, so that the twin shares it
        readings = self.equations.readings
        twin = copy.copy(self)
        twin._jobs = {}
        readings = readings._replace(wanted=np.ceil(share * readings.count).astype(np.int32))
        twin.equations = replace(self.equations, readings=readings)
        return twin

    def settings(self) -> dict[str, Any]:
        native = self._native
        options = self.options
        named = self.methods or self._diffrax_solvers()
        if isinstance(native, Engine):
            named = [style.method for style in native.styles]
        engine = "native" if self.is_native else "jax" if self.methods else "diffrax"
        reason = native if isinstance(native, str) else "the model lowers to vector code"
        if options.engine == "cuda":
            trouble = [remark for remark in self._remarks if remark.startswith(_NO_CARD)]
            engine, reason = ("native", trouble[0]) if trouble else ("cuda", "it was asked for")
        return {
            "engine": engine,
            "engine reason": reason,
            "solver": ", then ".join(getattr(m, "name", type(m).__name__) for m in named),
            "rtol": options.rtol,
            "atol": options.atol,
        } | ({"longest step": options.longest} if options.longest < np.inf else {})

    def program(
        self,
        function: Callable[..., Any],
        shared: Any,
        widths: tuple[Any, ...],
        n_tangents: int = 0,
        without_xla: Callable[[], Any] = lambda: None,
    ) -> Program:
        """For `function((shared, source), *point, *solved)`, with tangents for so many inputs."""
        if not isinstance(native := self._native, Engine):
            return self._inside(function, shared, widths, n_tangents)
        equations = self.equations
        directions = self.directions(bool(n_tangents))
        by_reading = directions.repeat(equations.readings.count + 1, axis=0)
        source = Outside(tuple(equations.state_shapes.items()), np.maximum(by_reading, 0))
        solved = array_shape(len(by_reading), 1 + directions.shape[1], native.model.n_states)
        size = len(by_reading) * native.model.n_states * max(n_tangents, 1)
        job = partial(self._job, native, bool(directions.size))
        n_solves = len(equations.readings.first)
        cards = _CARDS[self.options.engine]
        return Program(
            function,
            ((shared, source),),
            (*widths, solved, array_shape(*widths[0].shape[:-1], dtype="int32")),
            block_for(32 if n_tangents else 256, size),
            "small",
            host=Host(job, n_solves, cards, self._give_up_cards),
            n_step_limits=len(self.allowances),
            without_xla=without_xla,
        )

    def _inside(
        self, function: Callable[..., Any], shared: Any, widths: tuple[Any, ...], n_tangents: int
    ) -> Program:
        equations = self.equations
        n_states = sum(y.size for y in equations.vector_field.shapes.values())
        # The stiff method holds a matrix and its inverse for each lane.
        size = (
            max(len(equations.readings.due), 2 * n_states * len(equations.readings.first))
            * n_states
        )
        block = block_for(16 if n_tangents else 256, size * max(n_tangents, 1))
        # Every method at a small allowance first, so a stiff point is soon tried implicitly.
        tries = [
            (step_limit, Inside(equations, self._control(steps), move))
            for step_limit, steps in enumerate(self.allowances)
            for move in self._movers()
            if self.methods or steps == self.allowances[-1]
        ]
        return Program(
            function, tuple((shared, source) for _, source in tries), widths, block,
            "moderate" if n_tangents else "heavy",
            step_limits=tuple(step_limit if self.methods else 0 for step_limit, _ in tries),
            n_step_limits=len(self.allowances) if self.methods else 1,
        )  # fmt: skip

    def _job(
        self,
        engine: Engine,
        tangents: bool,
        step_limit: int | None,
        to_send: bool = False,
        card: Card | None = None,
    ) -> Job:
        if (key := (tangents, step_limit, to_send, card)) not in self._jobs:
            control = self._control(self.allowances[-1 if step_limit is None else step_limit])
            job = engine.job(
                control, tangents=tangents, persist=step_limit is None, to_send=to_send, card=card
            )
            self._jobs[key] = replace(job, readings=self.equations.readings)
        return self._jobs[key]

    def _control(self, steps: int) -> Control:
        options = self.options
        atol = None if options.atol is None else np.float64(options.atol)
        return Control(
            np.float64(options.rtol), atol, np.float64(steps), np.float64(options.longest)
        )

    def _movers(self) -> list[Any]:
        if self.methods:
            return [mapped.Stepper(m, m is not self.methods[-1]) for m in self.methods]
        from imisjax.solving.by_diffrax import Diffrax

        controller = self.options.controller
        limit = self.allowances[-1]
        return [Diffrax(solver, controller, limit) for solver in self._diffrax_solvers()]

    def _diffrax_solvers(self) -> list[Any]:
        import diffrax

        if self.options.solver is not None:
            return [self.options.solver]
        return [diffrax.Tsit5()] * (not self.equations.endless) + [diffrax.Kvaerno5()]
