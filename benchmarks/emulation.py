"""A card's very code, built for the CPU and run through the same launcher on several threads.

Only NVIDIA's driver is replaced. Its memory starts as NaN and copies are checked against the
allocations, so that a routine cannot lean on zeros, or on an array that was never uploaded.
"""

import contextlib
import ctypes
import re
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import llvmlite.binding as llvm
import numpy as np

from imisjax.evaluation import devices
from imisjax.solving.cuda import ptx
from imisjax.solving.cuda.card import Card
from imisjax.solving.native import machine_code

N_THREADS = 3
SUCCESS, INVALID_VALUE = 0, 1
ENTRY = f"""
define void @{ptx.ENTRY}(i64 %id, i64 %count, ptr %arguments) {{
call void @thread(i64 %id, i64 %count, ptr %arguments)
ret void
}}"""


class Driver:
    """The part of `cuda.bindings.driver` that a `Card` calls, for a card of one multiprocessor."""

    CUdevice_attribute = SimpleNamespace(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT=16)

    def __init__(self, free_bytes):
        self.free_bytes, self.memory, self.depth, self.n_launches = free_bytes, {}, 0, 0

    def cuDeviceGet(self, ordinal):
        return SUCCESS, ordinal

    cuDevicePrimaryCtxRetain = cuDeviceGet

    def cuDeviceGetName(self, length, device):
        return SUCCESS, b"emulated".ljust(length, b"\0")

    def cuDeviceGetAttribute(self, attribute, device):
        return SUCCESS, 1

    def cuCtxPushCurrent(self, context):
        self.depth += 1
        return (SUCCESS,)

    def cuCtxPopCurrent(self):
        self.depth -= 1
        return SUCCESS, None

    def cuCtxSynchronize(self):
        return (SUCCESS if self.depth else INVALID_VALUE,)

    def cuMemGetInfo(self):
        return SUCCESS, self.free_bytes, self.free_bytes

    def cuMemAlloc(self, size):
        block = np.full(size // 8, np.nan)
        self.memory[block.ctypes.data] = block
        return SUCCESS, block.ctypes.data

    def cuMemcpyHtoD(self, there, here, size):
        return self._copy(there, here, size, there)

    def cuMemcpyDtoH(self, here, there, size):
        return self._copy(here, there, size, there)

    def _copy(self, goal, source, size, there):
        if not self.depth or size > self.memory[there].nbytes:
            return (INVALID_VALUE,)
        ctypes.memmove(goal, source, size)
        return (SUCCESS,)

    def cuModuleLoadData(self, image):
        def machine():  # With long addresses, since the optimiser may call the C library's memcpy.
            cpu, features = machine_code.processor()
            target = llvm.Target.from_default_triple()
            return target.create_target_machine(cpu, features, 1, "static", "large", jit=True)

        module = ptx.optimised(image.decode() + ENTRY, machine())
        engine = llvm.create_mcjit_compiler(module, machine())
        engine.finalize_object()
        return SUCCESS, engine

    def cuModuleGetFunction(self, engine, name):
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
        function = signature(engine.get_function_address(name.decode()))
        function.owner = engine
        return SUCCESS, function

    def cuLaunchKernel(self, function, blocks, _y, _z, in_a_block, *rest):
        (arguments,), count = rest[-2][0], blocks * in_a_block
        self.n_launches += 1
        with ThreadPoolExecutor(N_THREADS) as pool:
            shares = np.array_split(np.arange(count)[::-1], N_THREADS)
            list(
                pool.map(lambda ids: [function(i, count, arguments) for i in ids.tolist()], shares)
            )
        return (SUCCESS,)


class EmulatedCard(Card):
    """Attributes:
    texts: Of the routines that it has run.
    """

    def __init__(self, free_bytes=2**30):
        self.driver, self.texts = Driver(free_bytes), []
        super().__init__(self.driver, 0)

    def image(self, text):
        self.texts.append(text)
        return text.encode()


@contextlib.contextmanager
def emulated(*cards):
    """Within this, imisjax finds these cards, or else one new one."""
    cards = list(cards) or [EmulatedCard()]
    with mock.patch.multiple(devices, cards=lambda: cards, has_cards=lambda: True):
        yield cards[0]


def assembled(text):
    """What NVIDIA's assembler makes of a routine for an H100, and the seconds of both compilers."""
    ptxas = files("nvidia.cuda_nvcc") / "bin" / "ptxas"
    began = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("imisjax.tracing.cache.folder", lambda: None),
    ):
        Path(folder, "routine.ptx").write_text(ptx.ptx_of.__wrapped__(text))
        command = [ptxas, "-arch=sm_90", "-v", "routine.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr

    def most(what):
        return max(map(int, re.findall(rf"(\d+) {what}", said)))

    return {
        "registers": most("registers"),
        "stack bytes": most("bytes stack frame"),
        "spilled bytes": most("bytes spill stores"),
        "seconds": time.perf_counter() - began,
    }
