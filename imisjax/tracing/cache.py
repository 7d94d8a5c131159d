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
    """Give each entry its time of last use. Without one, every later write would fail."""
    names = set(os.listdir(folder))
    for name in names:
        if name.endswith("-cache") and (twin := name.removesuffix("cache") + "atime") not in names:
            with contextlib.suppress(OSError):
                (folder / twin).write_bytes(bytes(8))
