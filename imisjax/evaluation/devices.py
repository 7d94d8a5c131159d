"""The devices that a batch may run on.

Small batches stay on the CPU, which answers a few points in less time than a trip would take: see
`offloading`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from imisjax.numerics import threads
from imisjax.solving.cuda import card
from imisjax.solving.cuda.card import Card

_WIDENING = 32
"""How much wider a block is on an accelerator than on a CPU core."""


class Place(NamedTuple):
    devices: tuple[Any, ...]
    is_accelerator: bool

    @property
    def widening(self) -> int:
        """Blocks of a CPU core's size that one call takes."""
        return len(self.devices) * (_WIDENING if self.is_accelerator else 1)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("points",))


def default_place() -> Place:
    """All of JAX's devices, or the one that the user has made the default."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None:
        return Place(tuple(jax.devices()), jax.default_backend() != "cpu")
    devices = tuple(jax.devices(chosen)) if isinstance(chosen, str) else (chosen,)
    return Place(devices, devices[0].platform != "cpu")


def place_for_small_batches(default: Place) -> Place:
    if not default.is_accelerator or jax.process_count() > 1:
        return default
    try:
        return Place(tuple(jax.devices("cpu")[:1]), False)
    except RuntimeError:  # JAX was started without its CPU backend.
        return default


def has_cards() -> bool:
    """Whether JAX is set to compute on NVIDIA's. A user who keeps it off them means us too."""
    place = default_place()
    return place.is_accelerator and "cuda" in place.devices[0].client.platform_version


def cards() -> list[Card]:
    """JAX's, or else all that are visible. Raises `CardError` if there is none."""
    if has_cards():
        return [card.opened(device.local_hardware_id) for device in default_place().devices]
    return [card.opened(ordinal) for ordinal in range(card.n_visible())]


def as_configured(job: Callable[..., Any]) -> Callable[..., Any]:
    """`job` for another thread, which would not see the settings made in this one."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))
    errors: Any = np.geterr()

    def configured(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(**errors):
            return job(*arguments)

    return configured


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run jobs that share the cores among them. On several devices their order matters."""
    if len(default_place().devices) > 1 or threads.share_of_cores() == 1:
        return [job() for job in jobs]
    return threads.together([as_configured(job) for job in jobs])
