"""Compiled code, kept on disk between processes.

Only imisjax's own programs are kept, and only files that it wrote are ever deleted. JAX's cache is
the user's, and is left as it is.
"""

import contextlib
import functools
import hashlib
import os
import secrets
from pathlib import Path

import platformdirs

MAX_BYTES = 384 * 2**20
_SUFFIX = ".imisjax-code"
_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def folder() -> Path | None:
    """The user's cache folder, or `IMISJAX_CACHE`; None if that is off."""
    choice = os.environ.get("IMISJAX_CACHE", "")
    if choice.lower() in ("0", "off", "false"):
        return None
    return Path(choice or platformdirs.user_cache_dir("imisjax"))


def read(source: str) -> bytes | None:
    """The code that was kept for `source`, which is everything that the code depends on."""
    if (path := _path(source)) is None:
        return None
    try:
        stored = path.read_bytes()
        path.touch()
    except OSError:
        return None
    checksum = stored[:_CHECKSUM]
    code = stored[_CHECKSUM:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(source: str, code: bytes) -> None:
    """A folder that cannot be written only means that the next process compiles again."""
    if (path := _path(source)) is None:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        unfinished = path.with_name(secrets.token_hex(8) + _SUFFIX)
        unfinished.write_bytes(hashlib.sha256(code).digest() + code)
        unfinished.replace(path)
        _drop_the_least_used(path.parent)


def _path(source: str) -> Path | None:
    if (home := folder()) is None:
        return None
    return home / (hashlib.sha256(source.encode()).hexdigest() + _SUFFIX)


def _drop_the_least_used(home: Path) -> None:
    entries = [entry for entry in os.scandir(home) if entry.name.endswith(_SUFFIX)]
    entries.sort(key=lambda entry: -entry.stat().st_mtime)
    total = 0
    for entry in entries:
        total += entry.stat().st_size
        if total > MAX_BYTES:
            os.unlink(entry)
