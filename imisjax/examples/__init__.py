"""The paper's problems and one more, written as a user would write them.

Each ships with data that this project simulated, and takes the real data in their place.
"""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Example:
    name: str
    module: str
    description: str
    data: str | None = None
    """The module whose data it shares."""

    @property
    def simulated_data(self) -> Path:
        return Path(__file__).parent / "data" / f"{self.data or self.module}.csv"

    def model(self, data: Any = None) -> Any:
        """The model, for a table or a file's path. By default, for the simulated data."""
        from imisjax.tables import read_table

        data = self.simulated_data if data is None else data
        return self._source().model(read_table(data) if isinstance(data, str | Path) else data)

    def method(self, name: str) -> Any:
        """`"imis"`, `"opt"` or `"shopt"` at the paper's settings; None if it gives none."""
        return getattr(self._source(), "PAPER_METHODS", {}).get(name)

    def _source(self) -> Any:
        return importlib.import_module(f"{__name__}.{self.module}")


EXAMPLES = {
    example.name: example
    for example in (
        Example(
            "fhn-one", "fhn_one", "FitzHugh-Nagumo, one parameter whose prior misses the truth"
        ),
        Example("fhn-full", "fhn_full", "FitzHugh-Nagumo, all seven parameters"),
        Example("eyam", "eyam", "The plague at Eyam: an SIR model with an integer parameter"),
        Example("theta-ricker", "theta_ricker", "A chaotic population, by synthetic likelihood"),
        Example(
            "theta-ricker-exact",
            "theta_ricker_exact",
            "The same population and data, by particle filter",
            "theta_ricker",
        ),
        Example("lynx-hare", "lynx_hare", "Lotka-Volterra predators and prey"),
    )
}
