"""Checkpoints: the whole state of a run between two steps, in one NumPy archive.

The entry `header` is JSON. It holds the format version, the call's settings and the tree of the
state, in which each array is replaced by the name of its own entry. Nothing is pickled.
"""

import dataclasses
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from imisjax.results.files import atomic_write, require_writable
from imisjax.sampling.auto import AutoState
from imisjax.sampling.mixture import Mixture
from imisjax.sampling.paper import PaperState
from imisjax.sampling.particles import Particles
from imisjax.sampling.peaks import Peaks
from imisjax.sampling.proposal import Archive, Proposal
from imisjax.sampling.search import Search
from imisjax.strategies.firing import Shots

FORMAT_VERSION = 1
_COST = 0.04
"""The share of the run's time that may go to writing."""


@dataclasses.dataclass(frozen=True)
class Probe:
    """A few points and their values, by which a model and its data are known again."""

    x: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    noise: float
    """How far a repeated call of a black box strayed."""


@dataclasses.dataclass(frozen=True)
class Snapshot:
    state: Any
    probe: Probe
    history: tuple[dict[str, Any], ...]
    n_evaluations: int
    n_failed: int
    first_traceback: str | None


_CLASSES = {
    cls.__name__: cls
    for cls in (
        Archive,
        AutoState,
        Mixture,
        PaperState,
        Particles,
        Peaks,
        Probe,
        Proposal,
        Search,
        Shots,
        Snapshot,
    )
}


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.path, self.settings = Path(path), settings
        self._due = 0.0
        self._written: Snapshot | None = None
        require_writable(self.path, "checkpoint")

    def read(self) -> Snapshot | None:
        if not self.path.exists():
            return None
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            version = header["imisjax_checkpoint_version"]
            if version <= FORMAT_VERSION:
                stored, self._written = header["settings"], _decode(header["snapshot"], arrays)
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise self.refusal("is cut off, damaged or not an imisjax checkpoint") from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format version {version}, newer than this "
                f"imisjax can read ({FORMAT_VERSION}). Upgrade imisjax. The file is untouched."
            )
        for name, value in stored.items():
            if self.settings[name] != value:
                raise self.refusal(
                    f"is from a run with other {name}: {value}, not {self.settings[name]}"
                )
        return self._written

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It is untouched: pass another path, or "
            "delete it to start afresh."
        )

    def write_if_due(self, snapshot: Snapshot) -> None:
        if time.monotonic() >= self._due:
            self.write(snapshot)

    def write(self, snapshot: Snapshot) -> None:
        if snapshot is self._written:
            return
        began, arrays = time.monotonic(), dict[str, Any]()
        header = {
            "imisjax_checkpoint_version": FORMAT_VERSION,
            "settings": self.settings,
            "snapshot": _encode(snapshot, arrays),
        }
        with atomic_write(self.path) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._written, self._due = snapshot, began + (time.monotonic() - began) / _COST


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"fields": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    fields = {key: _decode(item, arrays) for key, item in node["fields"].items()}
    return _CLASSES[node["class"]](**fields) if "class" in node else fields
