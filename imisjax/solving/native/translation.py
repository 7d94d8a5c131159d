"""A model's equations as graphs: what is computed at every stage, and what only at a stop."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from imisjax.solving import stops
from imisjax.solving.equations import Control, Equations, on_time
from imisjax.solving.lanes import Lane
from imisjax.solving.native import sparse
from imisjax.solving.native.derivatives import forward
from imisjax.solving.native.exactness import decisive, with_exact_decisions
from imisjax.solving.native.graph import (
    Function,
    Graph,
    Node,
    as_number,
    depending_on,
    is_truth,
    make,
    where,
)
from imisjax.solving.native.indexing import Stored
from imisjax.solving.native.lowering import array_of, lower
from imisjax.tracing.traced import array_shape


class Translation:
    """Raises `Unsupported` if any part cannot be lowered. A lane is flat here, as in `flatten`.

    Attributes:
        begin: (values, leg) -> lane.
        arrive: (values, lane, rtol, max_steps) -> lane.
        constants: (values, leg, clocks, rates) -> all that is constant between two stops.
        slope: (t, y, constants) -> dy/dt.
        levels: (t, y, constants) -> the events' levels.
        linear: (t, y, constants) -> dy/dt, its derivative in time, and the Jacobian's entries.
        pattern: For each row of the Jacobian, the columns of those entries.
        sizes: For each field of a lane, how many numbers it has.
        stored: The tables, as the leaves of `Equations.legs`.
        changing: (values, leg, t, y) -> what doses, changes and events may do.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._graph = Graph()
        self.stored = [Stored.of(leaf) for leaf in jax.tree.leaves(equations.legs)]
        self.n_values = equations.layout.n_values
        y = equations.vector_field.shapes
        self.n_states = sum(state.size for state in y.values())
        values = array_shape(self.n_values)
        real = array_shape()
        whole = array_shape(dtype="int32")
        begun: list[Lane] = []

        def begin(*arguments: Any) -> Lane:
            begun.append(stops.begin(*arguments))
            return begun[0]

        self.begin = self._lowered(begin, values, whole)
        lane = jax.tree.map(lambda part: array_shape(*part.shape, dtype=part.dtype), begun[0])
        self.sizes = Lane._make(sum(leaf.size for leaf in jax.tree.leaves(part)) for part in lane)

        def arrive(equations: Equations, values: Any, lane: Lane, rtol: Any, steps: Any) -> Lane:
            return stops.arrive(equations, values, lane, Control(rtol, None, steps, None))

        def moving(
            equations: Equations, t: Any, y: Any, values: Any, leg: Any, clocks: Any, rates: Any
        ) -> Any:
            y = on_time(clocks, t, y)
            return equations.slope(t, y, values, leg, rates), equations.levels(t, y, values, leg)

        self._split(self._lowered(moving, real, y, values, whole, lane.clocks, lane.rates))
        self.arrive = self._lowered(arrive, values, lane, real, real)
        self._linearise()
        self.order = sparse.elimination_order(self.pattern)
        self.changing = self._lowered(_changing, values, whole, real, y)

    def _lowered(self, function: Callable[..., Any], *shapes: Any) -> Function:
        def with_legs(legs: Any, *arguments: Any) -> Any:
            return function(replace(self._equations, legs=legs), *arguments)

        legs = jax.tree.map(lambda a: array_shape(*a.shape, dtype=a.dtype), self._equations.legs)
        inputs = []
        arguments = []
        for shape in jax.tree.leaves(shapes):
            inputs += (nodes := self._graph.inputs(shape.size))
            typed = [make("ne", n, 0.0) for n in nodes] if shape.dtype == jnp.bool else nodes
            arguments.append(array_of(typed, shape.shape))
        outputs = lower(jax.make_jaxpr(with_legs)(legs, *shapes), [*self.stored, *arguments])
        flat = [as_number(value) for array in outputs for value in array.flat]
        return Function(inputs, with_exact_decisions(flat))

    def _split(self, whole: Function) -> None:
        """Take out of the stages whatever depends on neither the time nor the state."""
        moving = whole.inputs[: 1 + self.n_states]
        fixed = whole.inputs[1 + self.n_states :]
        with_state = depending_on(whole.nodes, moving[1:])
        varying = with_state | depending_on(whole.nodes, moving[:1])
        new: dict[Node, Any] = {node: node for node in moving}
        exact = decisive(whole.outputs)
        constants: dict[Node, Node] = {}

        def taken(value: Any) -> Any:
            if type(value) is not Node or value in varying:
                return new.get(value, value)
            if (number := as_number(value)) not in constants:
                constants[number] = self._graph.inputs(1)[0]
            return make("ne", constants[number], 0.0) if is_truth(value) else constants[number]

        for node in whole.nodes:
            if node in varying and node not in new:
                op = node.op
                args = node.args
                if (
                    op == "div"
                    and node in with_state
                    and args[1] not in varying
                    and node not in exact
                ):
                    op = "mul"
                    args = (args[0], make("div", 1.0, args[1]))
                new[node] = make(op, *map(taken, args))
        outputs = [taken(output) for output in whole.outputs]
        self.constants = Function(fixed, list(constants))
        inputs = [*moving, *constants.values()]
        self.slope = Function(inputs, outputs[: self.n_states])
        self.levels = Function(inputs, outputs[self.n_states :])

    def _linearise(self) -> None:
        slope = self.slope
        seeds = {node: {j: 1.0} for j, node in enumerate(slope.inputs[: 1 + self.n_states], -1)}
        rows = forward(slope.outputs, seeds)
        self.pattern = [sorted(set(row) - {-1}) for row in rows]
        entries = [row.get(-1, 0.0) for row in rows]
        entries += [
            row[j] for row, columns in zip(rows, self.pattern, strict=True) for j in columns
        ]
        if any(node.op in ("pow", "log") for node in slope.nodes):  # Such as (K / y)^n at y = 0.
            entries = [where(abs(entry) < math.inf, entry, 0.0) for entry in entries]
        self.linear = Function(slope.inputs, slope.outputs + entries)


def _changing(equations: Equations, values: Any, leg: Any, t: Any, y: Any) -> Any:
    if not (equations.changes or equations.effects or equations.dose_kinds or equations.has_resets):
        return []
    p = equations.inputs(values, leg, t)
    return (
        stops.changed(equations, values, leg, t, y),
        [effect.then(t, y, p) for effect in equations.effects],
        [function(p) for kind in equations.dose_kinds for function in kind.functions.values()],
        equations.initial(values, leg) if equations.has_resets else (),
    )


def flatten(lane: Lane) -> list[Any]:
    return [value for part in lane for value in (part if isinstance(part, list) else [part])]
