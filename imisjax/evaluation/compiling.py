"""From a lowered program to XLA's executable, by way of the cache on disk."""

import os
import zlib
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from imisjax.evaluation.devices import Place
from imisjax.solving.native.machine_code import processor
from imisjax.tracing import cache

CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "heavy": {"xla_cpu_prefer_vector_width": 512},
    # The older code generator compiles in about half the time, for somewhat slower code.
    "moderate": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False},
    # Blocks already run side by side, and sharing out a small one costs more than it does.
    "small": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    },
    "looped": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    },
    "light": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}


def executable(lowered: Any, use: str, place: Place) -> Any:
    """`use` is a key of `CPU_OPTIONS`."""
    options = {} if place.is_accelerator else dict(CPU_OPTIONS[use])
    if cache.folder() is None or len(place.devices) > 1:
        return _compiled(lowered, options)
    text = lowered.as_text()
    # One would call a Python object of this process. The other has numbers that its text lacks.
    if "callback" in text or "jax.const" in text:
        return _compiled(lowered, options)

    source = repr((_platform(place.devices[0]), options, _signature(lowered))) + text
    if (code := cache.read(source)) is not None:
        trees = lowered.in_tree, lowered.out_tree
        client = place.devices[0].client
        return serialize_executable.deserialize_and_load(
            zlib.decompress(code), *trees, client, place.devices
        )
    compiled = _compiled(lowered, options)
    try:
        code = serialize_executable.serialize(compiled)[0]
    except (NotImplementedError, ValueError, jax.errors.JaxRuntimeError):  # Not every one can be.
        return compiled
    cache.write(source, zlib.compress(code, 1))
    return compiled


def _signature(lowered: Any) -> list[str]:
    """The text leaves out arguments that are not used, and the executable must know of them."""
    return [f"{own.dtype}{own.shape}" for own in jax.tree.leaves(lowered.args_info)]


def _platform(device: Any) -> tuple[Any, ...]:
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return versions, device.device_kind, device.id, processor(), os.environ.get("XLA_FLAGS")


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go between releases.
            if not options or "option" not in str(error):
                raise
            del options[next((name for name in options if name in str(error)), min(options))]
