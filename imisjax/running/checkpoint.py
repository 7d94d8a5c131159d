"""Checkpoints: the whole state of a run between two steps, in one NumPy archive.

The entry `header` is JSON. It holds the format version, the call's settings and the tree of the
state, in which each array is replaced by the name of its own entry. Nothing is pickled.
`schema.py` says what the tree holds.
"""

import contextlib
import json
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from imisjax.evaluation.target import Target
from imisjax.models.base import AbstractModel
from imisjax.results.files import atomic_write, require_writable
from imisjax.running.assembly import fingerprint, parameters_of
from imisjax.running.migrations import migrated
from imisjax.running.schema import FORMAT_VERSION, Snapshot, encode

_COST = 0.04
"""The share of the run's time that may go to writing."""


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], model: AbstractModel, call: dict[str, Any]
    ) -> None:
        self.path = Path(path)
        self.settings = call | parameters_of(model) | fingerprint(model.observations)
        self._due = 0.0
        self._written: Snapshot | None = None
        require_writable(self.path, "checkpoint")

    def read(self, target: Target) -> Snapshot | None:
        if not self.path.exists():
            return None
        with self._reading():
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            version = header["imisjax_checkpoint_version"]
            stored = header.get("settings", {})
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format version {version}, newer than this "
                f"imisjax can read ({FORMAT_VERSION}). Upgrade imisjax. The file is untouched."
            )
        for name, value in stored.items():
            if (own := self.settings.get(name)) != value:
                raise self.refusal(f"is from a run with other {name}: {value}, not {own}")
        with self._reading():
            self._written = migrated(header["snapshot"], arrays, version, target)
        return self._written

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (BlockingIOError, PermissionError) as error:
            raise type(error)(
                f"The checkpoint {self.path} cannot be opened: another program holds it, or you "
                "may not read it. Close it there, or pass a copy."
            ) from error
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise self.refusal("is cut off, damaged or not an imisjax checkpoint") from error

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It is untouched: pass another path, or "
            "delete it to start afresh."
        )

    def write_if_due(self, snapshot: Snapshot) -> None:
        if time.monotonic() >= self._due:
            self.write(snapshot)

    def write(self, snapshot: Snapshot) -> None:
        if snapshot is self._written or jax.process_index() != 0:
            return
        began = time.monotonic()
        arrays = dict[str, Any]()
        header = {
            "imisjax_checkpoint_version": FORMAT_VERSION,
            "settings": self.settings,
            "snapshot": encode(snapshot, arrays),
        }
        with atomic_write(self.path) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._written = snapshot
        self._due = began + (time.monotonic() - began) / _COST
