"""Pools of threads, for work that frees the GIL."""

import functools
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def cores() -> int:
    """Those that this process may use: its affinity, or a container's quota if that is less."""
    from loky import cpu_count

    return cpu_count()


@functools.cache
def pool(purpose: str) -> ThreadPoolExecutor:
    """One for each purpose, so that a thread never waits for work queued behind itself."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=f"imisjax-{purpose}")
