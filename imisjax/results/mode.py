"""One basin of a posterior."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Mode:
    """A basin of the posterior in unconstrained space, shown on the user's scale.

    Attributes:
        location: The basin's top, by name; its best particle where it has no maximum.
        mass: Its share of the posterior.
        log_posterior: The log of prior times likelihood at `location`, on the user's scale.
        found_by: The strategies that led there. Empty if only the particles did.
    """

    location: dict[str, Any]
    mass: float
    log_posterior: float
    found_by: tuple[str, ...]
