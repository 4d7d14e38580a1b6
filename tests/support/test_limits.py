"""The memory and the cores that a container or a batch job leaves us."""

import os
import sys
from types import SimpleNamespace

import proclimits
import pytest

from crabpgm import TooLargeError
from crabpgm.support import memory, threads
from crabpgm.support.quotas import cpu_quota, memory_budget_bytes


def test_what_a_job_already_uses_is_not_free(monkeypatch):
    budget = proclimits.MemoryBudget(limit=10**9, used=8 * 10**8, available=2 * 10**8)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    memory.require_memory(1e8, "this", "")
    with pytest.raises(TooLargeError, match=r"0\.2 GB is free"):
        memory.require_memory(5e8, "this", "")
    assert [memory.how_many_fit(each, 16) for each in (1e6, 5e7, 1e9)] == [16, 3, 1]


@pytest.mark.parametrize(("quota", "cores"), [(None, 64), (0.2, 1), (2.5, 3), (100, 64)])
def test_a_cpu_quota_caps_the_threads(monkeypatch, request, quota, cores):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(proclimits, "get_cpu_limit", lambda: quota)
    threads._quota.cache_clear()
    request.addfinalizer(threads._quota.cache_clear)
    assert threads.thread_count() == cores


@pytest.mark.parametrize(
    "changed",
    [
        None,
        SimpleNamespace(),
        SimpleNamespace(get_cpu_limit=lambda: 1 / 0, get_memory_budget=lambda: 1 / 0),
        SimpleNamespace(get_cpu_limit=lambda: "2", get_memory_budget=lambda: 2**30),
        SimpleNamespace(
            get_cpu_limit=lambda: -1, get_memory_budget=lambda: SimpleNamespace(available=-1)
        ),
    ],
    ids=["does not import", "renamed", "raises", "other types", "-1 for no limit"],
)
def test_a_changed_proclimits_only_loses_the_quotas(monkeypatch, changed):
    monkeypatch.setitem(sys.modules, "proclimits", changed)
    assert (cpu_quota(), memory_budget_bytes()) == (None, None)
    assert memory.available_bytes() > 0
