"""The loop around the kernels, in LLVM's language. In outline:

    while any lane is busy, for at most so many steps:
        each lane that has ended reports, and takes the next task from a shared counter
        begin;  arrive, while any lane has arrived;  prepare     (each only if it is needed)
        step
        while any lane's step has passed a reading: read, and those lanes write it out

A task is one point in one experiment, so a slow one holds up nothing but its own lane. All of the
loop's state is in memory, so calling it again goes on where it stopped.
"""

import contextlib
from collections.abc import Iterator
from enum import IntEnum
from math import inf, nan
from typing import Any

from imisjax.solving.lanes import Phase
from imisjax.solving.native.control import Code
from imisjax.solving.native.emitting import Module, literal
from imisjax.solving.native.kernels import Slots

PARAMETERS = (
    "work",
    "scratch",
    "links",
    "book",
    "tasks",
    "shared",
    "values",
    "due",
    "out",
    "seeds",
)
_IDLE = -1


class Task(IntEnum):
    """The columns of `%tasks`. A lane keeps a copy in its row of `%book`."""

    VALUES = 0
    """Where the point starts in `%values`."""
    OUT = 1
    LEG = 2
    ROW = 3
    """The next reading."""
    ENOUGH = 4
    PEAK = 5
    """The entry after the experiment's last reading."""
    SEEDS = 6
    """Where its experiment starts in `%seeds`, which names the parameter of each direction."""
    SETTLED = 7
    """Where `%values` has its steady state and peaks, laid out as readings; or 0 to find them."""
    OUTCOME = 8
    """In `%tasks`, where the last phase is written. In `%book`, the task's number plus one."""


class Shared(IntEnum):
    """The entries of `%shared`, which all threads see."""

    NEXT = 0
    COUNT = 1
    STEPS = 2
    """After so many the loop returns, so that Python can hear Ctrl-C."""
    DIRECTIONS = 3
    LAUNCHES = 4
    BUSY = 5
    """On a card: the launches so far, and the threads that the last one left with work."""


class Driver:
    def __init__(
        self, module: Module, calls: dict[str, Any], slots: Slots, n_directions: Any = None
    ) -> None:
        """Without `n_directions`, the code serves any number."""
        self.module = module
        self.calls = calls
        self.slots = slots
        self.code = Code()
        self.width = module.width
        self.n_states = len(slots.lane.y)
        self.pitch = module.form.pitch
        if n_directions is None:
            n_directions = self.code.get("i64", "%shared", Shared.DIRECTIONS)
        self.n_copies = self.code(f"add i64 {n_directions}, 1")
        """Of the slots: one for the values, and one for each direction."""
        self.row_size = self.code(f"mul i64 {self.n_copies}, {self.n_states}")

    def text(self) -> str:
        c = self.code
        phase = self.slots.lane.phase
        with self._without_denormals(), c.loop() as (n_steps, go_on_if):
            with c.when(self._any(self._mask("oge", phase, Phase.ARRIVED))):
                self._between_steps()
            go_on_if(c(f"icmp slt i64 {n_steps}, {c.get('i64', '%shared', Shared.STEPS)}"))
            go_on_if(self._any(self._mask("oge", phase, Phase.RUNNING)))
            self._call("step")
            with c.loop() as (_, read_on_if):
                in_time = self._not_above(self.slots.due, self.slots.reached)
                in_turn = self._not_above(self.slots.due_leg, self.slots.lane.leg)
                passed = c(f"and i64 {in_time}, {in_turn}")
                read_on_if(self._any(passed))
                self._call("read")
                with c.each_bit(passed, self.width) as lane:
                    self._take_reading(lane)
        parameters = ", ".join(f"ptr %{name}" for name in PARAMETERS)
        return self.module.text(f"define void @solve({parameters}) #0", c.lines)

    def _between_steps(self) -> None:
        c = self.code
        phase = self.slots.lane.phase
        ended = self._mask("oge", phase, Phase.DONE)
        with c.when(self._any(ended)):
            with c.each_bit(ended, self.width) as lane:
                with c.when(c(f"icmp ne i64 {self._book(lane, Task.OUTCOME)}, 0")):
                    self._report(lane)
                self._refill(lane)
            self._call("begin")
            with c.each_bit(ended, self.width) as lane:
                is_settled = c(f"icmp ne i64 {self._book(lane, Task.SETTLED)}, 0")
                with c.when(is_settled):
                    self._skip_settling(lane)
        with c.loop() as (_, go_on_if):
            go_on_if(self._any(self._mask("oeq", phase, Phase.ARRIVED)))
            self._call("arrive")
        self._call("prepare")

    def _report(self, lane: str) -> None:
        c = self.code
        slots = self.slots
        size = self.row_size
        row, peak = (self._out(lane, self._book(lane, k)) for k in (Task.ROW, Task.PEAK))
        with c.each(c(f"add i64 {peak}, {size}"), row) as index:
            c.put("double", "%out", index, literal(nan))
        with c.each(self.n_states) as i:
            value = self._scalar(c(f"add i64 {i}, {slots.lane.peak[0]}"), lane)
            c.put("double", "%out", c(f"add i64 {peak}, {i}"), value)
        phase = c(f"fptosi double {self._scalar(slots.lane.phase, lane)} to i64")
        place = c.affine(self._book(lane, Task.OUTCOME), len(Task), Task.OUTCOME - len(Task))
        c.put("i64", "%tasks", place, phase)

    def _refill(self, lane: str) -> None:
        c = self.code
        slots = self.slots
        self._set(slots.lane.phase, lane, literal(_IDLE))
        task = c(f"atomicrmw add ptr {c.at('%shared', Shared.NEXT)}, i64 1 monotonic")
        with c.when(c(f"icmp slt i64 {task}, {c.get('i64', '%shared', Shared.COUNT)}")):
            for column in Task:
                given = c.get("i64", "%tasks", c.affine(task, len(Task), column))
                self._note(
                    lane, column, c(f"add i64 {task}, 1") if column == Task.OUTCOME else given
                )
            with c.each(len(slots.values)) as k:
                place = c(f"add i64 {self._book(lane, Task.VALUES)}, {k}")
                self._set(
                    c(f"add i64 {k}, {slots.values[0]}"), lane, c.get("double", "%values", place)
                )
            with c.each(self.n_copies, 1) as direction:
                entry = c(f"add i64 {self._book(lane, Task.SEEDS)}, {direction}")
                seeded = c.get("i64", "%seeds", c(f"sub i64 {entry}, 1"))
                first = c.affine(direction, slots.size, slots.values[0])
                with c.each(len(slots.values)) as k:
                    seed = c(f"uitofp i1 {c(f'icmp eq i64 {k}, {seeded}')} to double")
                    self._set(c(f"add i64 {first}, {k}"), lane, seed)
            self._set(slots.lane.leg, lane, c(f"sitofp i64 {self._book(lane, Task.LEG)} to double"))
            self._await(lane, self._book(lane, Task.ROW))
            self._set(slots.lane.phase, lane, literal(Phase.FRESH))

    def _skip_settling(self, lane: str) -> None:
        """To the end of the endless leg, which is its second."""
        c = self.code
        own = self.slots.lane
        start = self._book(lane, Task.SETTLED)
        with c.each(self.n_states) as i:
            place = c(f"add i64 {start}, {i}")
            with c.each(self.n_copies) as direction:
                value = c.get("double", "%values", c.affine(direction, self.n_states, place))
                state = c(f"add i64 {i}, {own.y[0]}")
                self._set(c.affine(direction, self.slots.size, state), lane, value)
            peak = c.get("double", "%values", c(f"add i64 {place}, {self.row_size}"))
            self._set(c(f"add i64 {i}, {own.peak[0]}"), lane, peak)
        self._set(own.leg, lane, c(f"fadd double {self._scalar(own.leg, lane)}, {literal(1.0)}"))
        self._set(own.stop, lane, literal(inf))
        self._set(own.elapsed, lane, literal(inf))
        self._set(own.phase, lane, literal(Phase.ARRIVED))
        self._note(lane, Task.SETTLED, "0")

    def _take_reading(self, lane: str) -> None:
        c = self.code
        slots = self.slots
        row = self._book(lane, Task.ROW)
        start = self._out(lane, row)
        with c.each(self.n_copies) as direction:
            source = c.affine(direction, slots.size, slots.reading[0])
            goal = c.affine(direction, self.n_states, start)
            for i in range(self.n_states):
                value = self._scalar(c(f"add i64 {source}, {i}"), lane)
                c.put("double", "%out", c(f"add i64 {goal}, {i}"), value)
        self._note(lane, Task.ROW, row := c(f"add i64 {row}, 1"))
        self._await(lane, row)
        with c.when(c(f"icmp sge i64 {row}, {self._book(lane, Task.ENOUGH)}")):
            self._set(slots.lane.phase, lane, literal(Phase.DONE))

    def _await(self, lane: str, row: str) -> None:
        """`%due` has each reading's time and leg."""
        for column, slot in enumerate((self.slots.due, self.slots.due_leg)):
            self._set(slot, lane, self.code.get("double", "%due", self.code.affine(row, 2, column)))

    def _call(self, kernel: str) -> None:
        c = self.code
        first, each, last = self.calls[kernel]

        def call(names: list[str], tangents: str = "null") -> None:
            for name in names:
                c.do(f"call void @{name}(ptr %work, ptr {tangents}, ptr %scratch, ptr %links)")

        call(first)
        if each:
            with c.each(self.n_copies, 1) as direction:
                call(each, c.at("%work", c.affine(direction, self.slots.size * self.pitch, 0)))
        call(last)

    @contextlib.contextmanager
    def _without_denormals(self) -> Iterator[None]:
        """As XLA does. A state that decays for long enough would otherwise slow every lane."""
        if self.module.form.on_card:  # It computes with them at full speed.
            yield
            return
        c = self.code
        old = c("call i32 @flush_denormals()")
        yield
        c.do(f"call void @restore_mode(i32 {old})")

    def _out(self, lane: str, row: str) -> str:
        return self.code.affine(row, self.row_size, self._book(lane, Task.OUT))

    def _book(self, lane: str, column: Task) -> str:
        return self.code.get("i64", "%book", self.code.affine(lane, len(Task), column))

    def _note(self, lane: str, column: Task, value: str) -> None:
        self.code.put("i64", "%book", self.code.affine(lane, len(Task), column), value)

    def _scalar(self, slot: Any, lane: str) -> str:
        return self.code.get("double", "%work", self.code.affine(slot, self.pitch, lane))

    def _set(self, slot: Any, lane: str, value: str) -> None:
        self.code.put("double", "%work", self.code.affine(slot, self.pitch, lane), value)

    def _vector(self, slot: int) -> str:
        address = self.code.at("%work", slot * self.pitch)
        return self.code(f"load {self.module.vector}, ptr {address}, align 8")

    def _mask(self, test: str, slot: int, phase: Phase) -> str:
        value = f"splat (double {literal(phase)})"
        return self._bits(f"fcmp {test} {self.module.vector} {self._vector(slot)}, {value}")

    def _not_above(self, slot: int, other: int) -> str:
        one = self._vector(slot)
        two = self._vector(other)
        return self._bits(f"fcmp ole {self.module.vector} {one}, {two}")

    def _bits(self, comparison: str) -> str:
        bits = self.code(f"bitcast <{self.width} x i1> {self.code(comparison)} to i{self.width}")
        return self.code(f"zext i{self.width} {bits} to i64")

    def _any(self, mask: str) -> str:
        return self.code(f"icmp ne i64 {mask}, 0")
