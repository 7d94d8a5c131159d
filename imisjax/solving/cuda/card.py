"""One GPU, through NVIDIA's own bindings to its driver: memory, modules and launches."""

import contextlib
import ctypes
import functools
import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from imisjax.solving.cuda import ptx

BLOCK = 64
"""Threads that are scheduled together. Few, since each may need all 255 registers."""
_RESIDENT = 512
"""Threads for each multiprocessor, which is as many as its registers can hold, or more."""
_MOST_BYTES = 2**30


class CardError(Exception):
    """The card cannot be used. The message says why, and the CPU takes over."""


class CardArray:
    """Memory on a card, which goes back to that card's pool when this is dropped."""

    def __init__(self, card: "Card", address: int, shape: tuple[int, ...], dtype: Any) -> None:
        self.card = card
        self.address = address
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.size = math.prod(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.card.download(self), dtype)


class Card:
    """Its methods may be called from any thread. `driver` is `cuda.bindings.driver`.

    Attributes:
        most_threads: That are worth launching at once.
        most_bytes: For one array. JAX takes most of a card's memory, so this is a part of the rest.
    """

    def __init__(self, driver: Any, ordinal: int) -> None:
        self._driver = driver
        self._lock = threading.RLock()
        self._spare: defaultdict[int, list[int]] = defaultdict(list)
        self._kernels: dict[str, Any] = {}
        device = self._call("cuDeviceGet", ordinal)
        self._context = self._call("cuDevicePrimaryCtxRetain", device)
        self.name = self._call("cuDeviceGetName", 128, device).split(b"\0")[0].decode()
        count = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT
        self.most_threads = _RESIDENT * self._call("cuDeviceGetAttribute", count, device)
        with self._current():
            self.most_bytes = min(self._call("cuMemGetInfo") // 16, _MOST_BYTES)

    def empty(self, shape: tuple[int, ...], dtype: Any = float) -> CardArray:
        """Allocating is slow, so sizes are powers of two, and are used again."""
        size = 1 << max(math.prod(shape) * np.dtype(dtype).itemsize - 1, 255).bit_length()
        with self._current():
            spare = self._spare[size]
            address = spare.pop() if spare else int(self._call("cuMemAlloc", size))
        array = CardArray(self, address, shape, dtype)
        weakref.finalize(array, spare.append, address)
        return array

    def upload(self, array: np.ndarray) -> CardArray:
        array = np.ascontiguousarray(array)
        there = self.empty(array.shape, array.dtype)
        if array.size:
            with self._current():
                self._call("cuMemcpyHtoD", there.address, array.ctypes.data, array.nbytes)
        return there

    def download(self, there: CardArray) -> np.ndarray:
        array = np.empty(there.shape, there.dtype)
        if array.size:
            with self._current():
                self._call("cuMemcpyDtoH", array.ctypes.data, there.address, array.nbytes)
        return array

    def launch(self, text: str, n_threads: int, arguments: Sequence[int | CardArray]) -> None:
        """Run `@thread` of `text` on a whole number of blocks, and wait for it."""
        words = self.upload(np.array([getattr(a, "address", a) for a in arguments], np.uint64))
        parameters = (words.address,), (ctypes.c_void_p,)
        grid = (n_threads // BLOCK, 1, 1)
        block = (BLOCK, 1, 1)
        with self._current():
            self._call("cuLaunchKernel", self._kernel(text), *grid, *block, 0, 0, parameters, 0)
            self._call("cuCtxSynchronize")

    def threads_for(self, n_tasks: int, doubles_each: int) -> int:
        most = min(self.most_threads, self.most_bytes // (8 * doubles_each))
        return BLOCK * max(min(math.ceil(n_tasks / BLOCK), most // BLOCK), 1)

    def image(self, text: str) -> bytes:
        """What the driver loads."""
        return ptx.ptx_of(text).encode() + b"\0"

    def _kernel(self, text: str) -> Any:
        if text not in self._kernels:
            module = self._call("cuModuleLoadData", self.image(text))
            self._kernels[text] = self._call("cuModuleGetFunction", module, ptx.ENTRY.encode())
        return self._kernels[text]

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """JAX shares this context, and finds its thread's as it left it."""
        with self._lock:
            self._call("cuCtxPushCurrent", self._context)
            try:
                yield
            finally:
                self._driver.cuCtxPopCurrent()

    def _call(self, name: str, *arguments: Any) -> Any:
        return _checked(self._driver, name, *arguments)


def _checked(driver: Any, name: str, *arguments: Any) -> Any:
    """The first of the driver's answers, if it gives any."""
    try:
        status, *answers = getattr(driver, name)(*arguments)
    except Exception as error:  # The bindings raise their own kinds if there is no driver.
        raise CardError(
            f"NVIDIA's driver could not be called ({str(error).strip()[:120]})"
        ) from error
    if int(status):
        raise CardError(f"{name} gave {getattr(status, 'name', status)}")
    return answers[0] if answers else None


def bindings() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError:
        raise CardError('NVIDIA\'s bindings are missing: pip install "imisjax[cuda]"') from None
    return driver


@functools.cache
def n_visible() -> int:
    _checked(bindings(), "cuInit", 0)
    if not (count := _checked(bindings(), "cuDeviceGetCount")):
        raise CardError("no card is visible")
    return count


@functools.cache
def opened(ordinal: int) -> Card:
    n_visible()
    return Card(bindings(), ordinal)
