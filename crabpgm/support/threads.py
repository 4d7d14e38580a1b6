"""Runs kernels on several cores.

Kernels release the GIL, so plain threads do. Unlike numba's `prange` they are safe both after a
fork and when the caller is itself threaded, and they cost no compile time.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from crabpgm.support.quotas import cpu_quota

_this_thread = threading.local()


def thread_count() -> int:
    """Return how many threads to use: `NUMBA_NUM_THREADS`, or else the cores that we may use.

    Inside the work of `in_parallel` it is 1, so that parallel loops do not nest.
    """
    if getattr(_this_thread, "is_part", False):
        return 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota(os.getpid()))


@functools.cache
def _quota(process_id: int) -> int:
    """Return the cores that this process's CPU quota allows. It is read once for each process."""
    return cpu_quota() or sys.maxsize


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
    others = [pool.submit(_run_part, work, part, parts, *arguments) for part in range(1, parts)]
    try:
        _run_part(work, 0, parts, *arguments)
        for other in others:
            other.result()
    except BaseException:
        on_failure()
        wait(others)
        raise


def _run_part(work: Callable[..., object], *arguments: Any) -> None:
    """Call `work` with this thread marked as one part of a parallel loop."""
    _this_thread.is_part = True
    try:
        work(*arguments)
    finally:
        _this_thread.is_part = False


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. A forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(max(thread_count(), os.cpu_count() or 1), "crabpgm")
