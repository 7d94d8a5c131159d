"""What one thread of a card does around a routine: `@thread(id, count, arguments)`.

A thread's memory lies among that of its warp, slot by slot, so that the warp reads it together.
A small routine copies it into memory of the thread's own, which the compiler turns into registers.
"""

from collections.abc import Iterable

from imisjax.solving.native.control import Code
from imisjax.solving.native.driver import PARAMETERS, Shared, Task
from imisjax.solving.native.emitting import Form, Module, literal
from imisjax.solving.native.graph import in_order
from imisjax.solving.native.kernels import Kernel

WARP = 32
_MOST_OWN_SLOTS = 512
"""The driver reserves a thread's own memory for every thread that could be resident."""
_MOST_INLINED = 12_000
"""Beyond so many operations, it takes too long to compile them as one function."""
SOLVE_ARGUMENTS = "memory", "idle", "links", "tasks", "shared", "values", "due", "out", "seeds"
SWEEP_ARGUMENTS = "memory", "links", "sizes", "points", "records", "tables"


def form_for(n_slots: int, kernels: Iterable[Kernel]) -> Form:
    stores = (value for kernel in kernels for own in kernel for value in own.values())
    if n_slots <= _MOST_OWN_SLOTS and len(in_order(stores)) <= _MOST_INLINED:
        return Form(width=1, pitch=1, on_card=True, inlined=True)
    return Form(width=1, pitch=WARP, on_card=True)


def around_solve(module: Module, n_slots: int, phase: int) -> tuple[str, int]:
    """Its text, and the doubles that it keeps for each thread: the book, slots and scratch.

    All of it is saved after a launch, so that the next can go on. `idle` is what it starts as.
    """
    code = _with_arguments(SOLVE_ARGUMENTS)
    n_kept = len(Task) + n_slots
    size = n_kept + (0 if module.form.inlined else module.n_scratch)
    saved = _of_this_thread(code, size)
    own = {"%book": range(len(Task))}
    code.do(f"%book = alloca i64, i64 {len(Task)}")
    _work_and_scratch(code, module, n_slots, code.at(saved, WARP * len(Task)))
    if module.form.inlined:
        own["%work"] = range(len(Task), n_kept)

    is_first = code(f"icmp eq i64 {code.get('i64', '%shared', Shared.LAUNCHES)}, 0")
    with code.when(is_first), code.each(n_kept) as k:
        code.put("i64", saved, code.affine(k, WARP, 0), code.get("i64", "%idle", k))
    kinds = {"%book": "i64", "%work": "double"}
    for base, places in own.items():
        for i, place in enumerate(places):
            code.put(kinds[base], base, i, code.get(kinds[base], saved, WARP * place))
    code.do(f"call void @solve({', '.join(f'ptr %{name}' for name in PARAMETERS)})")
    for base, places in own.items():
        for i, place in enumerate(places):
            code.put(kinds[base], saved, WARP * place, code.get(kinds[base], base, i))

    state = code.get("double", "%work", phase * module.form.pitch)
    with code.when(code(f"fcmp oge double {state}, {literal(0.0)}")):
        code(f"atomicrmw add ptr {code.at('%shared', Shared.BUSY)}, i64 1 monotonic")
    return _text(code), size


def around_sweep(module: Module, n_slots: int) -> tuple[str, int]:
    """The same for a sweep, which keeps nothing between launches."""
    code = _with_arguments(SWEEP_ARGUMENTS)
    size = 1 if module.form.inlined else n_slots + module.n_scratch
    _work_and_scratch(code, module, n_slots, _of_this_thread(code, size))
    pointers = ", ".join(f"ptr %{name}" for name in ("work", "scratch", *SWEEP_ARGUMENTS[1:]))
    code.do(f"call void @sweep({pointers}, i64 %id, i64 %count)")
    return _text(code), size


def _with_arguments(names: tuple[str, ...]) -> Code:
    code = Code()
    for i, name in enumerate(names):
        code.do(f"%{name} = load ptr, ptr {code.at('%arguments', i)}")
    return code


def _of_this_thread(code: Code, size: int) -> str:
    warp = code(f"udiv i64 %id, {WARP}")
    lane = code(f"urem i64 %id, {WARP}")
    return code.at("%memory", code.affine(warp, WARP * size, lane))


def _work_and_scratch(code: Code, module: Module, n_slots: int, shared: str) -> None:
    if module.form.inlined:
        code.do(f"%work = alloca double, i64 {n_slots}")
        code.do(f"%scratch = alloca double, i64 {module.n_scratch + 1}")
    else:
        code.do(f"%work = getelementptr double, ptr {shared}, i64 0")
        code.do(f"%scratch = getelementptr double, ptr {shared}, i64 {WARP * n_slots}")


def _text(code: Code) -> str:
    body = "\n".join(code.lines)
    return f"\ndefine void @thread(i64 %id, i64 %count, ptr %arguments) {{\n{body}\nret void\n}}\n"
