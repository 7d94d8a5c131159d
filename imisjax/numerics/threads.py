"""Pools of threads, for work that frees the GIL."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool(purpose: str) -> ThreadPoolExecutor:
    """One for each purpose, so that a thread never waits for work queued behind itself."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=f"imisjax-{purpose}")
