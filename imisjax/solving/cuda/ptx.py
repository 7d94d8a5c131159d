"""From LLVM's text for one thread to PTX, which the card's own driver compiles further."""

import functools
import re
import threading

import llvmlite
import llvmlite.binding as llvm

from imisjax.solving.native.graph import Unsupported
from imisjax.tracing import cache

ENTRY = "entry"
_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST = "sm_60", "+ptx60"
"""Pascal, of 2016. A driver compiles older PTX for any newer card."""
_KERNEL = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
define ptx_kernel void @{ENTRY}(ptr %arguments) {{
%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%in_a_block = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%blocks = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
%before = mul i32 %block, %in_a_block
%id32 = add i32 %before, %within
%count32 = mul i32 %blocks, %in_a_block
%id = zext i32 %id32 to i64
%count = zext i32 %count32 to i64
call void @thread(i64 %id, i64 %count, ptr %arguments)
ret void
}}"""
_LOWERABLE = re.compile(
    r"llvm\.(abs|assume|ceil|copysign|cttz|experimental|fabs|floor|fmuladd|fshl|lifetime|maxnum"
    r"|memcpy|memmove|memset|minnum|nvvm|rint|smax|smin|sqrt|trunc|umax|umin|usub)\b"
)
"""Intrinsics that NVPTX can lower. On meeting another, LLVM would end the process."""
_compiling = threading.Lock()


@functools.lru_cache(maxsize=64)
def ptx_of(text: str) -> str:
    """`text` defines `@thread(id, count, arguments)`."""
    source = f"{llvmlite.__version__}{_OLDEST}{_KERNEL}{text}"
    if (code := cache.read(source)) is None:
        with _compiling:
            code = _compiled(text).encode()
        cache.write(source, code)
    return code.decode()


def _compiled(text: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(*_OLDEST, opt=2)
    except RuntimeError:
        raise Unsupported("this build of llvmlite cannot write code for NVIDIA's cards") from None
    module = optimised(text + _KERNEL, machine)
    for function in module.functions:
        if function.is_declaration and not _LOWERABLE.match(function.name):
            raise Unsupported(f"its code calls {function.name}, which a card does not have")
    return machine.emit_assembly(module)


def optimised(text: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """Inlining lets a small model's slots live in registers. No rounding is changed."""
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    for function in module.functions:
        if not function.is_declaration and function.name != ENTRY:
            function.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module
