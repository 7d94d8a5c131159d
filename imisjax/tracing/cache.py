"""Where compiled programs are kept, unless the user has decided about it."""

import contextlib
import functools
import os
import tempfile
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 256 * 2**20
_COARSEST_CLOCK = 2.0
"""Seconds to which some file systems round a file's time."""


@functools.cache
def cache_folder() -> Path | None:
    """The user's cache folder, or `IMISJAX_CACHE`; None if that is off or cannot be written."""
    choice = os.environ.get("IMISJAX_CACHE", "")
    if choice.lower() in ("0", "off", "false"):
        return None
    folder = Path(choice or platformdirs.user_cache_dir("imisjax"))
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def enable_cache() -> None:
    """Switch on JAX's persistent compilation cache."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]:
        return
    if (folder := cache_folder()) is None:
        return
    _mend(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if settings["jax_compilation_cache_max_size"] == -1:
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    if settings["jax_persistent_cache_min_compile_time_secs"] == 1.0:  # JAX's default
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    compilation_cache.reset_cache()


def _mend(folder: Path) -> None:
    """Remove the entries that a killed job left unfinished.

    JAX writes an entry in place and never replaces it, so a cut-off one would warn in every run,
    and one with no time of last use would stop every later write. Each is checked only once.
    """
    stamp, names = folder / "checked", set(os.listdir(folder))
    with contextlib.suppress(OSError):
        checked = stamp.stat().st_mtime - _COARSEST_CLOCK if stamp.name in names else 0
        stamp.touch()
        for entry in (folder / name for name in names if name.endswith("-cache")):
            with contextlib.suppress(FileNotFoundError):  # Another process may be tidying too.
                has_time = entry.name.removesuffix("cache") + "atime" in names
                if not has_time or (entry.stat().st_mtime >= checked and not _is_whole(entry)):
                    entry.unlink()


def _is_whole(entry: Path) -> bool:
    from jax._src import compilation_cache as internals  # It picks the compression.

    try:
        getattr(internals, "decompress_executable", bytes)(entry.read_bytes())
    except Exception:  # Each compression has an error of its own.
        return False
    return True
