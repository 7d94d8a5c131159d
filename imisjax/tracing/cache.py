"""JAX's persistent compilation cache, switched on unless the user has decided about it."""

import functools
import os
import tempfile

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 256 * 2**20


@functools.cache
def enable_cache() -> None:
    """Keep compiled programs in the user's cache folder, or in `IMISJAX_CACHE`."""
    choice = os.environ.get("IMISJAX_CACHE", "")
    settings = jax.config.values
    if choice.lower() in ("0", "off", "false") or not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is not None:
        return
    folder = choice or platformdirs.user_cache_dir("imisjax")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    if settings["jax_compilation_cache_max_size"] == -1:
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    if settings["jax_persistent_cache_min_compile_time_secs"] == 1.0:  # JAX's default
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()
