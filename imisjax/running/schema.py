"""What a checkpoint holds.

The file knows *records* and their fields. Each is a dataclass in `RECORDS`, which may be renamed or
moved. A new field needs a default. Any other change to the fields needs a new format version, and a
step in `migrations.py`.
"""

import dataclasses
from typing import Any

import numpy as np

from imisjax.climbing.marquardt import Lanes
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.subjects.guide import Guide
from imisjax.evaluation.subjects.sites import Sites
from imisjax.evaluation.target import Target
from imisjax.methods.auto_state import AutoState, Tempered
from imisjax.methods.base import Estimate
from imisjax.methods.basins import Basin
from imisjax.methods.island import Island, Trace
from imisjax.methods.paper import PaperState
from imisjax.methods.population import PopulationState
from imisjax.models.priors.centring import Centring
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.network import Network
from imisjax.numerics.soap import Soap
from imisjax.running.probes import Probe
from imisjax.sampling.correction import Correction
from imisjax.sampling.flow import Flow
from imisjax.sampling.gibbs import Path, Walkers
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.landmarks import Landmarks
from imisjax.sampling.nested import Weighed
from imisjax.sampling.proposal import Archive, Proposal
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Pool, Round
from imisjax.search.best_fit import Group, Race
from imisjax.search.modes import Search
from imisjax.search.multistart import Multistart
from imisjax.search.optima import Optima
from imisjax.search.peaks import Peaks
from imisjax.search.populations import Tops
from imisjax.search.table import Climbs

FORMAT_VERSION = 4


@dataclasses.dataclass(frozen=True)
class Snapshot:
    state: Any
    probe: Probe
    history: tuple[dict[str, Any], ...]
    n_evaluations: int
    n_failed: int
    first_traceback: str | None
    refinements: int = 0
    """How often the run has started again with a more exact solver."""
    best: tuple[float, np.ndarray | None] = (-np.inf, None)
    centrings: tuple[Centring, ...] = ()

    @classmethod
    def of(
        cls, target: Target, state: Any, probe: Probe, history: tuple[Any, ...], refinements: int
    ) -> "Snapshot":
        budget = target.budget
        counts = budget.spent, budget.n_failed, target.likelihood.first_traceback
        return cls(
            state, probe, history, *counts, refinements, budget.best, target.model.prior.centrings
        )

    def restore_counts(self, target: Target) -> None:
        target.budget.spent = self.n_evaluations
        target.budget.n_failed = self.n_failed
        target.budget.best = self.best
        target.likelihood.first_traceback = self.first_traceback


RECORDS: dict[str, type] = {
    "run": Snapshot,
    "probe": Probe,
    "centring": Centring,
    "draws": Particles,
    "mixture": Mixture,
    "proposal": Proposal,
    "archive": Archive,
    "multistart": Multistart,
    "lanes": Lanes,
    "peaks": Peaks,
    "search": Search,
    "optima": Optima,
    "reference": Reference,
    "flow": Flow,
    "network": Network,
    "optimiser": Soap,
    "pool": Pool,
    "landmarks": Landmarks,
    "ladder": Ladder,
    "round": Round,
    "trace": Trace,
    "island": Island,
    "estimate": Estimate,
    "tempered": Tempered,
    "paper": PaperState,
    "auto": AutoState,
    "race": Race,
    "group": Group,
    "climbs": Climbs,
    "population": PopulationState,
    "basin": Basin,
    "tops": Tops,
    "walkers": Walkers,
    "correction": Correction,
    "path": Path,
    "weighed": Weighed,
    "guide": Guide,
    "sites": Sites,
}
_NAMES = {kind: name for name, kind in RECORDS.items()}


def encode(value: Any, arrays: dict[str, np.ndarray], path: str = "run") -> Any:
    """`value` as JSON. Each array goes into `arrays`, under its path."""
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"record": _NAMES[type(value)]} | encode(parts, arrays, path)
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, dict):
        return {"fields": {k: encode(item, arrays, f"{path}.{k}") for k, item in value.items()}}
    if isinstance(value, tuple):
        return [encode(item, arrays, f"{path}.{i}") for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    fields = {key: decode(item, arrays) for key, item in node["fields"].items()}
    return RECORDS[node["record"]](**fields) if "record" in node else fields
