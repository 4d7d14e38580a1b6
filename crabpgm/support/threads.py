"""Runs kernels on several cores.

Kernels release the GIL, so plain threads do. Unlike numba's `prange` they are safe both after a
fork and when the caller is itself threaded, and they cost no compile time.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any


def thread_count() -> int:
    """The cores this process may use, or `NUMBA_NUM_THREADS` where that is set."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(work: Callable[..., object], *arguments: Any, most: int | None = None) -> None:
    """Call `work(part, parts, *arguments)` once for each part, all at once, and wait.

    `parts` is the thread count, capped at `most`. The parts must write to separate places, and
    their combined result must not depend on `parts`. `work` must not call `in_parallel`.
    """
    parts = max(1, thread_count() if most is None else min(most, thread_count()))
    others = [_pool(os.getpid()).submit(work, part, parts, *arguments) for part in range(1, parts)]
    try:
        work(0, parts, *arguments)
    finally:
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(max(thread_count(), os.cpu_count() or 1), "crabpgm")
