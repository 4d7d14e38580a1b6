"""An iteration of the parallel schedule, on as many cores as pay off."""

from collections.abc import Callable
from typing import Any, NamedTuple

from crabpgm.mrf.kernels import plain, schedules
from crabpgm.mrf.kernels.messages import IMPOSSIBLE
from crabpgm.mrf.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats
from crabpgm.support.threads import in_parallel, thread_count

# Work is counted in table entries. Below this much, waking a thread costs more than it saves.
_WORK_PER_THREAD = 1_000_000


class Kernels(NamedTuple):
    """The two phases of an iteration, and what they cost beside the pass over the tables."""

    gather_nodes: Callable[..., bool]
    send_edges: Callable[..., float]
    work_per_edge: int
    work_per_value: int


BINARY_SUM = Kernels(plain.gather_binary_nodes, plain.send_binary_edges, 30, 0)
PLAIN_SUM = Kernels(plain.gather_nodes, plain.send_edges, 150, 8)
LOG_SUM = Kernels(schedules.gather_nodes, schedules.send_edges, 300, 100)
LOG_MAX = Kernels(schedules.gather_nodes, schedules.send_edges, 250, 10)


class ParallelStep:
    """All beliefs, then all messages. Each phase only reads what the other writes, so the number
    of threads changes nothing."""

    def __init__(
        self, kernels: Kernels, wiring: Wiring, state: Any, scratch: Callable[[], Floats]
    ) -> None:
        self._kernels, self._wiring, self._state = kernels, wiring, state
        work = (
            int(wiring.table_start[-1])
            + kernels.work_per_edge * len(wiring.edges)
            + kernels.work_per_value * int(wiring.message_start[-1])
        )
        self._parts = (
            min(thread_count(), work // _WORK_PER_THREAD) if work >= _WORK_PER_THREAD else 1
        )
        self._rooms = [scratch() for _ in range(self._parts)]
        self._possible, self._residuals = [True] * self._parts, [0.0] * self._parts

    def __call__(self) -> float:
        """Returns the largest change, or `IMPOSSIBLE`."""
        self._share(self._gather)
        if not all(self._possible):
            return IMPOSSIBLE
        self._share(self._send)
        return max(self._residuals)

    def _share(self, work: Callable[[int, int], None]) -> None:
        if self._parts == 1:
            work(0, 1)
        else:
            in_parallel(work, most=self._parts)

    def _gather(self, part: int, parts: int) -> None:
        nodes = _portion(len(self._wiring.order), part, parts)
        self._possible[part] = self._kernels.gather_nodes(self._wiring, self._state, *nodes)

    def _send(self, part: int, parts: int) -> None:
        edges, room = _portion(len(self._wiring.edges), part, parts), self._rooms[part]
        self._residuals[part] = self._kernels.send_edges(self._wiring, self._state, *edges, room)


def _portion(count: int, part: int, parts: int) -> tuple[int, int]:
    return count * part // parts, count * (part + 1) // parts
