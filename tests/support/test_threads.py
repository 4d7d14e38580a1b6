"""Work shared among threads."""

import threading

import pytest

from crabpgm.support.threads import in_parallel, thread_count


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


def test_each_part_runs_once_and_nested_work_stays_on_its_thread():
    calls = []
    in_parallel(lambda part, parts: in_parallel(lambda *inner: calls.append((part, parts, inner))))
    assert sorted(calls) == [(part, 3, (0, 1)) for part in range(3)]
    assert thread_count() == 3


def test_an_interruption_can_stop_the_other_parts():
    stop, stopped = threading.Event(), []

    def work(part, parts):
        if part == 0:
            raise KeyboardInterrupt
        stopped.append(stop.wait(60))

    with pytest.raises(KeyboardInterrupt):
        in_parallel(work, on_failure=stop.set)
    assert stopped == [True, True]
