"""The parallel (flooding) schedule of belief propagation, on as many threads as pay off."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from crabpgm.mrf.bp.kernels import linear_domain, schedules
from crabpgm.mrf.bp.kernels.log_domain import STUCK, LogState
from crabpgm.mrf.bp.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats
from crabpgm.support.threads import in_parallel, thread_count

# Work is counted in table entries. Below this much, waking a thread costs more than it saves.
_WORK_PER_THREAD = 2_000_000
_GATHER_WORK_PER_VALUE = 3
_TRUNCATED_WORK_PER_VALUE = 4
# Threads take pieces as they come free, since tables and cores both differ.
_PIECES_PER_THREAD = 3


class ParallelKernels(NamedTuple):
    """The kernels for the two phases of an iteration, and their cost apart from the tables."""

    gather_nodes: Callable[..., bool]
    send_edges: Callable[..., float]
    work_per_edge: int
    work_per_value: int


def gather_log_nodes(wiring: Wiring, state: LogState, first: int, last: int) -> bool:
    """Recompute the log beliefs of the nodes `first:last`, by a kernel that serves every mode."""
    return schedules.gather_nodes(wiring, state.unary, state.messages, state.beliefs, first, last)


def _send_log_edges(
    wiring: Wiring, state: LogState, first: int, last: int, scratch: Floats
) -> float:
    """Update both log messages of the edges `first:last`, and return their largest change."""
    return schedules.send_in_turn(wiring, state, False, first, last, scratch)


BINARY_SUM = ParallelKernels(
    linear_domain.gather_binary_nodes, linear_domain.send_binary_edges, 10, 0
)
LINEAR_SUM = ParallelKernels(linear_domain.gather_nodes, linear_domain.send_edges, 100, 4)
LOG_SUM = ParallelKernels(gather_log_nodes, _send_log_edges, 200, 60)
LOG_MAX = ParallelKernels(gather_log_nodes, _send_log_edges, 150, 6)


class ParallelStep:
    """A callable that does one parallel iteration: it updates all beliefs, then all messages.

    Within a phase no node or edge reads what another writes, so threads do not change the result.
    """

    def __init__(
        self, kernels: ParallelKernels, wiring: Wiring, state: Any, scratch: Callable[[], Floats]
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
        self._scratches = [scratch() for _ in range(self._send_threads)]

    def __call__(self) -> float:
        """Do one iteration, and return the largest change of a message, or `STUCK`."""
        if not all(_map_ranges(self._gather, len(self._wiring.order), self._gather_threads)):
            return STUCK
        return float(max(_map_ranges(self._send, len(self._wiring.edges), self._send_threads)))

    def _gather(self, first: int, last: int, _thread: int) -> bool:
        """Update the beliefs of the nodes `first:last`, and return whether that succeeded."""
        return self._kernels.gather_nodes(self._wiring, self._state, first, last)

    def _send(self, first: int, last: int, thread: int) -> float:
        """Update the messages of the edges `first:last`, and return their largest change."""
        return self._kernels.send_edges(
            self._wiring, self._state, first, last, self._scratches[thread]
        )


def _threads_for(work: int) -> int:
    """Return how many threads are worth waking for `work`, which is counted in table entries."""
    worthwhile = work // _WORK_PER_THREAD
    return min(worthwhile, thread_count()) if worthwhile > 1 else 1


def _map_ranges(work: Callable[[int, int, int], float], count: int, threads: int) -> list[float]:
    """Call `work(first, last, thread)` on pieces of `range(count)`, and list the results."""
    if threads == 1:
        return [work(0, count, 0)]
    pieces = threads * _PIECES_PER_THREAD
    waiting = iter(list(itertools.pairwise(count * n // pieces for n in range(pieces + 1))))
    results = []

    def take_pieces(thread: int, _threads: int) -> None:
        """Work through the waiting ranges on this thread, until none is left."""
        for first, last in waiting:
            results.append(work(first, last, thread))

    in_parallel(take_pieces, most=threads)
    return results
