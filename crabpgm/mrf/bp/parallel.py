"""An iteration of the parallel schedule, on as many cores as pay off."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from crabpgm.mrf.bp.kernels import linear, schedules
from crabpgm.mrf.bp.kernels.messages import STUCK
from crabpgm.mrf.bp.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats
from crabpgm.support.threads import in_parallel, thread_count

# Work is counted in table entries. Below this much, waking a thread costs more than it saves.
_WORK_PER_THREAD = 2_000_000
_GATHER_WORK_PER_VALUE = 3
_TRUNCATED_WORK_PER_VALUE = 4
# Threads take pieces as they come free, since tables and cores both differ.
_PIECES_PER_THREAD = 3


class Kernels(NamedTuple):
    """The two phases of an iteration, and what sending costs beside the pass over the tables."""

    gather_nodes: Callable[..., bool]
    send_edges: Callable[..., float]
    work_per_edge: int
    work_per_value: int


BINARY_SUM = Kernels(linear.gather_binary_nodes, linear.send_binary_edges, 10, 0)
PLAIN_SUM = Kernels(linear.gather_nodes, linear.send_edges, 100, 4)
LOG_SUM = Kernels(schedules.gather_nodes, schedules.send_edges, 200, 60)
LOG_MAX = Kernels(schedules.gather_nodes, schedules.send_edges, 150, 6)


class ParallelStep:
    """All beliefs, then all messages.

    Within a phase no node or edge reads what another writes, so threads change nothing.
    """

    def __init__(
        self, kernels: Kernels, wiring: Wiring, state: Any, scratch: Callable[[], Floats]
    ) -> None:
        self._kernels, self._wiring, self._state = kernels, wiring, state
        edges, values = len(wiring.edges), int(wiring.message_start[-1])
        work = kernels.work_per_edge * edges + kernels.work_per_value * values
        if state.truncated is not None:
            work += _TRUNCATED_WORK_PER_VALUE * values
        elif edges > (tables := len(wiring.table_start) - 1):
            work += int(wiring.table_start[-1]) * edges // tables
        else:
            work += int(wiring.table_start[-1])
        self._send_threads = _threads_for(work)
        self._gather_threads = _threads_for(_GATHER_WORK_PER_VALUE * values)
        self._rooms = [scratch() for _ in range(self._send_threads)]

    def __call__(self) -> float:
        """Returns the largest change, or `STUCK`."""
        if not all(_share(self._gather, len(self._wiring.order), self._gather_threads)):
            return STUCK
        return float(max(_share(self._send, len(self._wiring.edges), self._send_threads)))

    def _gather(self, first: int, last: int, _thread: int) -> bool:
        return self._kernels.gather_nodes(self._wiring, self._state, first, last)

    def _send(self, first: int, last: int, thread: int) -> float:
        return self._kernels.send_edges(self._wiring, self._state, first, last, self._rooms[thread])


def _threads_for(work: int) -> int:
    worthwhile = work // _WORK_PER_THREAD
    return min(worthwhile, thread_count()) if worthwhile > 1 else 1


def _share(work: Callable[[int, int, int], float], count: int, threads: int) -> list[float]:
    """The results of `work(first, last, thread)` over pieces of `range(count)`, in no order."""
    if threads == 1:
        return [work(0, count, 0)]
    pieces = threads * _PIECES_PER_THREAD
    waiting = iter(list(itertools.pairwise(count * n // pieces for n in range(pieces + 1))))
    results = []

    def take_pieces(thread: int, _threads: int) -> None:
        for first, last in waiting:
            results.append(work(first, last, thread))

    in_parallel(take_pieces, most=threads)
    return results
