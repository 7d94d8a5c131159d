"""The best point that a run saw."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Best:
    """The highest likelihood that a run saw, converged or not. `optimize` searches for longer.

    Attributes:
        point: The parameters there, by name.
        log_likelihood: With its full constants.
    """

    point: dict[str, Any]
    log_likelihood: float
