"""Runs kernels on several cores.

Kernels release the GIL, so plain threads do. Unlike numba's `prange` they are safe both after a
fork and when the caller is itself threaded, and they cost no compile time.
"""

import functools
import math
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

_here = threading.local()


def thread_count() -> int:
    """The cores this process may use, or `NUMBA_NUM_THREADS` where that is set."""
    if getattr(_here, "is_part", False):
        return 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota(os.getpid()))


@functools.cache
def _quota(process_id: int) -> int:
    """The cores' worth of time that a container or a batch job allows, rounded up."""
    import proclimits

    limit = proclimits.get_cpu_limit()
    return sys.maxsize if limit is None else max(1, math.ceil(limit))


def in_parallel(
    work: Callable[..., object],
    *arguments: Any,
    most: int | None = None,
    on_failure: Callable[[], None] = lambda: None,
) -> None:
    """Call `work(part, parts, *arguments)` once for each part, all at once, and wait.

    `parts` is the thread count, capped at `most`. The parts must write to separate places, and
    their combined result must not depend on `parts`. Within `work`, the thread count is 1.
    On an error or Ctrl-C, `on_failure` can tell the parts that are still running to stop early.
    """
    parts = max(1, thread_count() if most is None else min(most, thread_count()))
    if parts == 1:
        work(0, 1, *arguments)
        return
    pool = _pool(os.getpid())
    others = [pool.submit(_as_part, work, part, parts, *arguments) for part in range(1, parts)]
    try:
        _as_part(work, 0, parts, *arguments)
        for other in others:
            other.result()
    except BaseException:
        on_failure()
        wait(others)
        raise


def _as_part(work: Callable[..., object], *arguments: Any) -> None:
    _here.is_part = True
    try:
        work(*arguments)
    finally:
        _here.is_part = False


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(max(thread_count(), os.cpu_count() or 1), "crabpgm")
