"""Exact answers by elimination on a junction tree, which has a clique for each bucket.

Sums are done in plain numbers, with each message scaled by its peak, as long as the least entries
of a bucket's inputs prove that nothing can underflow. Where they do not, all is done in logs.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.layout import lay_out
from crabpgm.mrf.exact.tiles import BACKWARD, FORWARD
from crabpgm.mrf.exact.workspace import RangeError, Watch, Workspace, own_entries, work_of
from crabpgm.mrf.model.flat import starts
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints

Goal = Literal["PR", "MAR", "MAP", "samples"]

# Past this, doing the forward pass twice is quicker than having the system clear fresh memory.
_AMPLE_BYTES = 1e9
_DRAWN_AT_ONCE = 2**22


class Elimination:
    """One run towards a goal. `memory_bytes` and `work` are known before anything is allocated."""

    def __init__(
        self, graph: FactorGraph, buckets: Buckets, goal: Goal, allowed_bytes: float
    ) -> None:
        self.graph, self.buckets, self.goal = graph, buckets, goal
        own = own_entries(graph, buckets)
        room = min(allowed_bytes, _AMPLE_BYTES) / 8 - own
        self._layout = lay_out(buckets, goal != "PR", goal == "MAR", room)
        self.memory_bytes = 8 * (self._layout.entries + own)
        work = work_of(buckets)
        again = sum(float(work[segment].sum()) for segment in self._layout.segments[:-1])
        self.work = float(work.sum()) * (1 + (goal == "MAR")) + again
        """The sum of all that a run will tell its watch."""
        self._factor_start = starts([])

    def forward(self, watch: Watch, factors: Sequence[int] = ()) -> float:
        """log Z, or for MAP the best score. The way back will give the marginals of `factors`.

        Raises:
            NoPossibleStateError: it is -inf.
        """
        tables = self.graph.variable_count + np.asarray(factors, np.int64)
        self._factor_start = starts(self.buckets.entries[tables])
        if self.goal != "MAP":
            done: list[float] = []

            def count(work: float) -> None:
                done.append(work)
                watch(work)

            try:
                return self._forward(True, tables, count)
            except RangeError:
                del self._space
                self.work += sum(done)
        return self._forward(False, tables, watch)

    def marginals(self, watch: Watch) -> Floats:
        """After `forward`: those of the variables, laid out like `log_unary`."""
        for segment in self._way_back(watch):
            self._space.run(segment, BACKWARD, watch)
        return self._space.probabilities()

    def factor_marginals(self) -> list[Floats]:
        """After `marginals`: those of the factors that `forward` was given, each one flat."""
        first = self._space.free_at + int(self._layout.entries)
        found = self._space.store.arena[first : first + self._factor_start[-1]]
        return [each / each.sum() for each in np.split(found, self._factor_start[1:-1])]

    def draw(self, count: int, rng: np.random.Generator | None, watch: Watch) -> Ints:
        """After `forward`: joint states as rows, by chance, or with no `rng` the best."""
        states = np.zeros((count, self.graph.variable_count), np.int64)
        step = max(1, _DRAWN_AT_ONCE // max(1, self.graph.variable_count))
        for segment in self._way_back(watch):
            for first in range(0, count, step):
                self._space.draw(segment, states[first : first + step], rng)
        return states

    def _forward(self, plain: bool, tables: Ints, watch: Watch) -> float:
        layout, messages = self._layout, self.buckets.message
        entries = layout.entries + self._factor_start[-1]
        space = self._space = Workspace(self.graph, self.buckets, entries, plain)
        space.store.value_at[messages] = space.free_at + layout.value_at
        space.store.weight[:] = self.goal != "MAP"
        if layout.marginal_at is not None:
            space.place_marginals(messages, layout.marginal_at)
            space.place_marginals(tables, layout.entries + self._factor_start[:-1].astype(float))
        for segment in layout.segments:
            space.run(segment, FORWARD, watch)
        return space.log_total()

    def _way_back(self, watch: Watch) -> Iterator[Ints]:
        """Each segment, last bucket first, once its messages are in place."""
        for number, segment in enumerate(reversed(self._layout.segments)):
            if number:
                self._space.run(segment, FORWARD, watch)
            yield segment[::-1]
