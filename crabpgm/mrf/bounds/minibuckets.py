"""Message passing between mini-buckets, each of which is small enough to eliminate.

The mini-buckets of one variable each hold a *shift*: a table on the variables that they share,
through which they are brought to agree. Two rules for it give two methods.

- Weights that sum to 1 and shifts that sum to 0 bound log Z from above, by Hölder's inequality,
  whatever their values. Matching the beliefs tightens the bound. Weights of 0 bound the best score.
- Weights of 1, with each shift the product of what the others say of the variable itself, are
  belief propagation on the join graph. That proves nothing, but its beliefs are often the better.

References:
    Liu and Ihler, "Bounding the partition function using Hölder's inequality".
    Mateescu, Kask, Gogate and Dechter, "Join-graph propagation algorithms".
"""

from collections.abc import Iterator

import numpy as np

from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.layout import padded
from crabpgm.mrf.exact.tiles import BACKWARD, BACKWARD_TO_SHIFT, FORWARD
from crabpgm.mrf.exact.workspace import Watch, Workspace, own_entries, work_of
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints

_LEAST_BELIEF, _LEAST_LOG_MESSAGE = 1e-30, -30.0
_MATCH_OVERHEAD = 30_000
_ROUNDING = 1e-13


def memory_bytes(graph: FactorGraph, buckets: Buckets) -> float:
    """What `MiniBuckets` would take."""
    made = padded(buckets.entries[graph.variable_count + graph.factor_count :])
    matching = 4 * buckets.entries[buckets.shift[buckets.shift >= 0]].max(initial=0)
    return 8.0 * float(2 * made.sum() + matching + own_entries(graph, buckets))


def iteration_work(buckets: Buckets) -> float:
    """What one iteration tells its watch."""
    work, is_split = work_of(buckets), buckets.shift >= 0
    splits = len(np.unique(buckets.variable[is_split]))
    return float(2 * work.sum() + work[is_split].sum() + splits * _MATCH_OVERHEAD)


class MiniBuckets:
    """All messages and shifts, as logs. Begin either method with `start`."""

    def __init__(self, graph: FactorGraph, buckets: Buckets) -> None:
        given = graph.variable_count + graph.factor_count
        lengths, made = padded(buckets.entries[given:]), np.arange(given, len(buckets.entries))
        places = np.cumsum(lengths) - lengths
        self.buckets, self.space = buckets, Workspace(graph, buckets, 2 * lengths.sum(), False)
        self.space.store.value_at[made] = self.space.free_at + places
        self.space.place_marginals(made, lengths.sum() + places)
        self._all = np.arange(len(buckets.variable))
        firsts = np.flatnonzero(np.diff(buckets.variable, prepend=-1))
        counts = np.diff(firsts, append=len(self._all))
        self._splits = np.column_stack((firsts, firsts + counts))[counts > 1]
        self._split_sizes = graph.sizes[buckets.variable[self._splits[:, 0]]]
        self.shares = np.repeat(1.0 / counts, counts)
        """Weights that sum to 1 for each variable."""

    def start(self, weights: Floats | float, watch: Watch) -> float:
        """Clear the shifts and go forward. Gives the total, which is a bound if the weights are."""
        store, shifts = self.space.store, self.buckets.shift[self.buckets.shift >= 0]
        lengths = self.buckets.entries[shifts].astype(np.int64)
        ends = np.cumsum(lengths)
        places = np.repeat(store.value_at[shifts] - ends + lengths, lengths)
        store.arena[places + np.arange(len(places))] = 0.0
        return self.forward(weights, watch)

    def forward(self, weights: Floats | float, watch: Watch) -> float:
        """Send the messages, with the shifts as they stand."""
        self.space.store.weight[:] = weights
        self.space.run(self._all, FORWARD, watch)
        return self.space.log_total()

    def beliefs(self, watch: Watch) -> Floats:
        """Go backward, which an update needs first. Gives the beliefs of the variables."""
        self.space.run(self._all[::-1], BACKWARD, watch)
        return self.space.probabilities()

    def tighten(self, weights: Floats, step: float, watch: Watch) -> float:
        """Move each belief towards their weighted geometric mean. Gives the new bound."""
        for shifts, beliefs, old in self._splits_in_turn(weights, watch):
            logs = np.log(np.maximum(beliefs, _LEAST_BELIEF))
            shifts += step * old[:, None] * (old @ logs / old.sum() - logs)
            shifts[-1] = -shifts[:-1].sum(axis=0)
        return self.space.log_total()

    def propagate(self, step: float, watch: Watch) -> float:
        """Tell each mini-bucket what the others say. Gives the join graph's estimate of log Z."""
        overcount = 0.0
        splits = self._splits_in_turn(np.ones(len(self._all)), watch)
        for (shifts, beliefs, _), size in zip(splits, self._split_sizes.tolist(), strict=True):
            shifts = shifts.reshape(len(shifts), size, -1)
            own = np.log(np.maximum(beliefs.reshape(shifts.shape).sum(axis=2), _LEAST_BELIEF))
            old = shifts[:, :, 0]
            told = (own - old).sum(axis=0) - (own - old)
            told = np.maximum(told - told.max(axis=1, keepdims=True), _LEAST_LOG_MESSAGE)
            shifts[:] = (old + step * (told - old))[:, :, None]
            others = len(shifts) - 1
            overcount += others * np.logaddexp.reduce(shifts[:, :, 0].sum(axis=0) / others)
        return self.space.log_total() - overcount

    def _splits_in_turn(
        self, weights: Floats, watch: Watch
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Go forward with new weights, pausing before each variable that is split.

        Yields its mini-buckets' shifts, to be changed in place, their beliefs, and old weights.
        """
        store, done = self.space.store, 0
        for first, last in self._splits.tolist():
            store.weight[done:first] = weights[done:first]
            self.space.run(self._all[done:first], FORWARD, watch)
            self.space.run(self._all[first:last], BACKWARD_TO_SHIFT, watch)
            beliefs = self._shift_rows(store.marginal_at, first, last)
            totals = beliefs.sum(axis=1, keepdims=True)
            beliefs = beliefs / totals if totals.min() > 0 else np.ones_like(beliefs)
            yield self._shift_rows(store.value_at, first, last), beliefs, store.weight[first:last]
            watch(_MATCH_OVERHEAD)
            done = first
        store.weight[done:] = weights[done:]
        self.space.run(self._all[done:], FORWARD, watch)

    def rounding(self) -> float:
        """More than the total can have lost to rounding."""
        peaks = np.abs(self.space.store.peak[self.buckets.message]).sum()
        return _ROUNDING * float(peaks + abs(self.space.log_scale) + len(self._all))

    def draw(self, count: int, rng: np.random.Generator | None) -> tuple[Ints, Floats, Floats]:
        """Joint states as rows, their scores, and the log of the chance of drawing each."""
        states = np.zeros((count, self.space.graph.variable_count), np.int64)
        return states, *self.space.draw(self._all[::-1], states, rng)

    def _shift_rows(self, places: Ints, first: int, last: int) -> Floats:
        """A view with a row for each mini-bucket of a variable, whose shifts lie side by side."""
        table = self.buckets.shift[first]
        begin, step = places[table], places[table + 1] - places[table]
        rows = self.space.store.arena[begin : begin + step * (last - first)].reshape(-1, step)
        return rows[:, : int(self.buckets.entries[table])]
