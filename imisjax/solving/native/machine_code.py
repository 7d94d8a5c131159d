"""From LLVM's text to a function for this processor, with a cache on disk."""

import ctypes
import ctypes.util
import functools
import threading
from collections.abc import Sequence
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from imisjax.numerics import threads
from imisjax.solving.native.emitting import BETWEEN_UNITS, Form
from imisjax.tracing import cache, news

# A routine's text suits any processor, since it may be sent to another machine. These complete it.
_ON_X86 = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define internal i32 @flush_denormals() {
%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%old = load i32, ptr %mode
%new = or i32 %old, 32832
call void @restore_mode(i32 %new)
ret i32 %old
}
define internal void @restore_mode(i32 %flags) {
%mode = alloca i32
store i32 %flags, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)
ret void
}"""
_ELSEWHERE = """
define internal i32 @flush_denormals() { ret i32 0 }
define internal void @restore_mode(i32 %flags) { ret void }"""


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def own_form() -> Form:
    """One register of lanes: two or four spill so much that they are no faster."""
    features = processor()[1].split(",")
    width = 8 if "+avx512f" in features else 4 if "+avx" in features else 2
    return Form(width, pitch=width)


def addresses(tables: Sequence[Any]) -> np.ndarray:
    """What a routine reads in `%links`, for arrays here or on a card."""
    return np.array(
        [(address_of(table), table.size - 1) for table in tables] or [(0, 0)], np.uint64
    )


def address_of(array: Any) -> int:
    return array.ctypes.data if isinstance(array, np.ndarray) else array.address


_loading = threading.Lock()


def function_from(text: str, name: str, n_pointers: int) -> Any:
    """A ctypes function, which frees the GIL while it runs."""
    with _loading:
        return _load(text, name, n_pointers)


@functools.lru_cache(maxsize=64)
def _load(text: str, name: str, n_pointers: int) -> Any:
    source = f"{llvmlite.__version__}{processor()}{text}"
    if (code := cache.read(source)) is None:
        code = _compile_units(text.split(BETWEEN_UNITS))
        cache.write(source, code)
    # In the global context, since the garbage collector could free any other before its engine.
    empty = llvm.parse_assembly("")
    # llvmlite's memory manager keeps code and constants near enough for short addresses.
    engine = llvm.create_mcjit_compiler(empty, _machine(), use_lmm=True)
    while code:
        size = int.from_bytes(code[-8:])
        engine.add_object_file(llvm.ObjectFileRef.from_data(code[-8 - size : -8]))
        code = code[: -8 - size]
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_pointers)
    function = signature(engine.get_function_address(name))
    function.owner = engine  # type: ignore[attr-defined]
    return function


def _machine() -> Any:
    cpu, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # Short addresses make quicker code, but cannot reach the C library, which rounds for an x86
    # without SSE4.1. Nor can LLVM link them from unit to unit on macOS on arm64, or on Windows.
    is_x86 = target.name == "x86-64"
    is_unix_x86 = is_x86 and "windows" not in target.triple and "+sse4.1" in features.split(",")
    if is_unix_x86 or (not is_x86 and "linux" in target.triple):
        return target.create_target_machine(cpu, features, 1, "pic", "small", jit=True)
    if "windows" in target.triple:
        target = llvm.Target.from_triple(f"{target.triple}-elf")
    return target.create_target_machine(cpu, features, 1, "static", "large", jit=True)


def _compile_units(units: list[str]) -> bytes:
    """On every core, while this thread stays free to hear Ctrl-C. Each ends with its length."""
    futures = [threads.pool("llvm").submit(_compile, unit) for unit in units]
    objects = []
    try:
        for future in futures:
            objects.append(future.result())
            threads.check_stop()
            news.tell(f"compiling, part {len(objects)} of {len(units)}")
    finally:
        for future in futures:
            future.cancel()
    return b"".join(code + len(code).to_bytes(8) for code in objects)


def _compile(text: str) -> bytes:
    is_x86 = llvm.get_process_triple().startswith(("x86_64", "amd64"))
    module = llvm.parse_assembly(text + (_ON_X86 if is_x86 else _ELSEWHERE), llvm.create_context())
    machine = _machine()
    module.triple = machine.triple
    return _emit(machine, module)


def _emit(machine: Any, module: Any) -> bytes:
    """`machine.emit_object`, without the lock by which llvmlite lets one thread in at a time.

    LLVM itself needs none, since each unit has a context and a machine of its own.
    """
    ffi = llvm.ffi
    if (emit := getattr(ffi.lib.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)) is None:
        return machine.emit_object(module)
    with ffi.OutputString() as error:
        if not (buffer := emit(machine, module, 1, error)):
            raise RuntimeError(str(error))
    try:
        start = ffi.lib.LLVMPY_GetBufferStart(buffer)
        size = ffi.lib.LLVMPY_GetBufferSize(buffer)
        return ctypes.string_at(start, size)
    finally:
        ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)
