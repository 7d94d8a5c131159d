"""What a checkpoint holds, in names of its own.

The file knows *records* and their fields, and nothing of the classes behind them. To rename or
move a class or an attribute, change the right-hand sides of `RECORDS`. A new field needs a
default. Any other change needs a new format version and a step in `migrate`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.particles import Particles
from imisjax.methods.auto_state import AutoState, Tempered
from imisjax.methods.base import Estimate
from imisjax.methods.half import Half, Trace
from imisjax.methods.paper import PaperState
from imisjax.numerics.mixture import Mixture
from imisjax.numerics.network import Network
from imisjax.numerics.soap import Soap
from imisjax.sampling.bent import Bent
from imisjax.sampling.proposal import Archive, Proposal
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Ladder, Pool, Round
from imisjax.search.firing import Shots
from imisjax.search.peaks import Peaks
from imisjax.search.restarts import Ends
from imisjax.search.rounds import Search

FORMAT_VERSION = 3


@dataclasses.dataclass(frozen=True)
class Probe:
    """A few points and their values, by which a model and its data are known again."""

    x: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    noise: float
    """How far a repeated call of a black box differed."""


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
    plain: bool = False
    """Whether points are in the coordinates of `Prior.in_plain_coordinates`."""
    best: tuple[float, np.ndarray | None] = (-np.inf, None)


class Record(NamedTuple):
    kind: type
    attributes: dict[str, str]
    """From each stored field to the attribute that holds it."""


def _record(kind: type, same: str, **renamed: str) -> Record:
    return Record(kind, {name: name for name in same.split()} | renamed)


RECORDS = {
    "run": _record(
        Snapshot,
        "state probe history n_evaluations n_failed first_traceback refinements plain best",
    ),
    "probe": _record(Probe, "x log_prior log_likelihood noise"),
    "draws": _record(Particles, "x log_prior log_likelihood status log_cover"),
    "mixture": _record(Mixture, "shares means factors n_integers tail"),
    "proposal": _record(Proposal, "mixture"),
    "archive": _record(Archive, "particles proposals sizes log_densities"),
    "candidates": _record(Shots, "strategy start x log_posterior ended"),
    "peaks": _record(Peaks, "x height head covariance smooth hits found_by"),
    "search": _record(
        Search, "peaks shots rounds quiet_rounds n_scouted n_followed n_calls limited"
    ),
    "ends": _record(Ends, "x height lanes n_climbs n_at_the_top log_mass"),
    "reference": _record(Reference, "mixture boxed bent"),
    "bent": _record(Bent, "network boxed"),
    "network": _record(Network, "order mean factor walls weights"),
    "optimiser": _record(Soap, "mean square scatters axes n_steps"),
    "pool": _record(Pool, "x log_posterior"),
    "ladder": _record(Ladder, "powers x log_posterior sizes shares waits"),
    "round": _record(Round, "x log_posterior log_evidences pareto_k work tried n_sweeps"),
    "trace": _record(Trace, "work log_evidences heights"),
    "half": _record(
        Half,
        "search ends reference pool ladder rounds past n_rounds n_settled work known_top "
        "optimisers",
    ),
    "estimate": _record(
        Estimate, "particles n_components ess error pareto_k n_chains r_hat shortfall"
    ),
    "tempered": _record(Tempered, "estimate faults plans trail"),
    "paper": _record(PaperState, "stage particles n_initial components shots n_repaired iteration"),
    "auto": _record(
        AutoState,
        "stage prior_draws search archive proposal efficiencies pilot_draws adaptations freezes "
        "planned final halves tempered focus",
    ),
}
_NAMES = {record.kind: name for name, record in RECORDS.items()}


def encode(value: Any, arrays: dict[str, np.ndarray], path: str = "run") -> Any:
    """`value` as JSON. Each array goes into `arrays`, under its path."""
    if dataclasses.is_dataclass(value):
        name = _NAMES[type(value)]
        parts = {field: getattr(value, own) for field, own in RECORDS[name].attributes.items()}
        return {"record": name} | encode(parts, arrays, path)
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
    if "record" not in node:
        return fields
    kind, attributes = RECORDS[node["record"]]
    return kind(**{attributes[field]: value for field, value in fields.items()})


_VERSION_1_CLASSES = {
    "Archive": "archive", "AutoState": "auto", "Mixture": "mixture", "PaperState": "paper",
    "Particles": "draws", "Peaks": "peaks", "Probe": "probe", "Proposal": "proposal",
    "Search": "search", "Shots": "candidates", "Snapshot": "run",
}  # fmt: skip


def migrate(node: Any, version: int) -> Any:
    """A stored tree of any earlier version, as the present one would have written it."""
    node = _from_version_1(node) if version == 1 else node
    return _from_version_2(node) if version <= 2 else node


def _from_version_2(run: Any) -> Any:
    """Tempering has replaced the bridge, which was sequential Monte Carlo from the mixture.

    A run that stopped on the bridge goes on by tempering, from its search. One that had finished
    there does too, since the bridge's own verdict could miss most of a posterior.
    """
    if (state := run["fields"]["state"])["record"] != "auto":
        return run
    fields = state["fields"]
    bridge = fields.get("bridge")
    for gone in ("walked", "tempered", "bridge"):
        fields.pop(gone, None)
    if bridge is not None:
        fields["stage"], fields["final"] = "temper", None
    return run


def _from_version_1(node: Any) -> Any:
    if isinstance(node, list):
        return [_from_version_1(item) for item in node]
    if not isinstance(node, dict) or "fields" not in node:
        return node
    fields = {key: _from_version_1(item) for key, item in node["fields"].items()}
    if "class" not in node:
        return {"fields": fields}
    fields |= {"plain": True} if node["class"] == "Snapshot" else {}
    return {"record": _VERSION_1_CLASSES[node["class"]], "fields": fields}
