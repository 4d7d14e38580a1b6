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

import numpy as np

from crabpgm.mrf.bounds.matching import match
from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.layout import padded_to_cache_lines
from crabpgm.mrf.exact.tiles import BACKWARD, BACKWARD_TO_REPARAMETERISATION, FORWARD
from crabpgm.mrf.exact.workspace import WorkCallback, Workspace, bucket_work, overhead_entries
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints

_THREADED_WORK, _BATCH_WORK = 2**18, 2**21
_ROUNDING = 1e-13


def memory_bytes(graph: FactorGraph, buckets: Buckets) -> float:
    """What `MiniBuckets` would take."""
    made = padded_to_cache_lines(buckets.entries[graph.variable_count + graph.factor_count :])
    matching = 4 * buckets.entries[buckets.reparameterisation[buckets.reparameterisation >= 0]].max(
        initial=0
    )
    return 8.0 * float(2 * made.sum() + matching + overhead_entries(graph, buckets))


def iteration_work(buckets: Buckets) -> float:
    """What one iteration tells its watch."""
    work, is_split = bucket_work(buckets), buckets.reparameterisation >= 0
    return float(2 * work.sum() + work[is_split].sum())


class MiniBuckets:
    """All messages and shifts, as logs. Begin either method with `start`."""

    def __init__(self, graph: FactorGraph, buckets: Buckets) -> None:
        given = graph.variable_count + graph.factor_count
        lengths, made = (
            padded_to_cache_lines(buckets.entries[given:]),
            np.arange(given, len(buckets.entries)),
        )
        places = np.cumsum(lengths) - lengths
        self.buckets, self.space = buckets, Workspace(graph, buckets, 2 * lengths.sum(), False)
        self.space.store.value_at[made] = self.space.free_at + places
        self.space.place_marginals(made, lengths.sum() + places)
        self._all = np.arange(len(buckets.variable))
        firsts = np.flatnonzero(np.diff(buckets.variable, prepend=-1))
        counts = np.diff(firsts, append=len(self._all))
        self._batches = _batches(firsts[counts > 1], (firsts + counts)[counts > 1], self.space.work)
        self.shares = np.repeat(1.0 / counts, counts)
        """Weights that sum to 1 for each variable."""

    def start(self, weights: Floats | float, watch: WorkCallback) -> float:
        """Clear the shifts and go forward. Gives the total, which is a bound if the weights are."""
        store, shifts = (
            self.space.store,
            self.buckets.reparameterisation[self.buckets.reparameterisation >= 0],
        )
        lengths = self.buckets.entries[shifts].astype(np.int64)
        ends = np.cumsum(lengths)
        places = np.repeat(store.value_at[shifts] - ends + lengths, lengths)
        store.arena[places + np.arange(len(places))] = 0.0
        return self.forward(weights, watch)

    def forward(self, weights: Floats | float, watch: WorkCallback) -> float:
        """Send the messages, with the shifts as they stand."""
        self.space.store.weight[:] = weights
        self.space.run(self._all, FORWARD, watch)
        return self.space.log_total()

    def beliefs(self, watch: WorkCallback) -> Floats:
        """Go backward, which an update needs first. Gives the beliefs of the variables."""
        self.space.run(self._all[::-1], BACKWARD, watch)
        return self.space.probabilities()

    def tighten(self, weights: Floats, step: float, watch: WorkCallback) -> float:
        """Move each belief towards their weighted geometric mean. Gives the new bound."""
        self._match(weights, step, True, watch)
        return self.space.log_total()

    def propagate(self, step: float, watch: WorkCallback) -> float:
        """Tell each mini-bucket what the others say. Gives the join graph's estimate of log Z."""
        overcount = self._match(np.ones(len(self._all)), step, False, watch)
        return self.space.log_total() - overcount

    def _match(self, weights: Floats, step: float, is_bound: bool, watch: WorkCallback) -> float:
        """Go forward with new weights, changing the shifts of each variable before it goes."""
        space, overcount = self.space, 0.0
        for splits, work in self._batches:
            done, first, last = splits[0]
            if not work:
                space.store.weight[done:first] = weights[done:first]
                space.run(self._all[done:first], FORWARD, watch)
                space.run(self._all[first:last], BACKWARD_TO_REPARAMETERISATION, watch)
            tables = self.buckets, space.store, space.scratch[0], self._all
            overcount += match(*tables, splits, weights, float(step), is_bound, not work)
            watch(work)
        done = self._batches[-1][0][-1, 1] if self._batches else 0
        space.store.weight[done:] = weights[done:]
        space.run(self._all[done:], FORWARD, watch)
        return overcount

    def rounding(self) -> float:
        """More than the total can have lost to rounding."""
        peaks = np.abs(self.space.store.peak[self.buckets.message]).sum()
        return _ROUNDING * float(peaks + abs(self.space.log_scale) + len(self._all))

    def draw(self, count: int, rng: np.random.Generator | None) -> tuple[Ints, Floats, Floats]:
        """Joint states as rows, their scores, and the log of the chance of drawing each."""
        states = np.zeros((count, self.space.graph.variable_count), np.int64)
        return states, *self.space.draw(self._all[::-1], states, rng)


def _batches(firsts: Ints, lasts: Ints, work: Floats) -> list[tuple[Ints, float]]:
    """Splits for `match`, many to a call, with their work. At 0 it is one that needs threads."""
    if not len(firsts):
        return []
    splits = np.column_stack((np.append(0, firsts[:-1]), firsts, lasts))
    before = np.append(0.0, np.cumsum(work))
    own = before[lasts] - before[splits[:, 0]]
    large, rounds = own > _THREADED_WORK, np.cumsum(own) // _BATCH_WORK
    cuts = np.flatnonzero(large[1:] | large[:-1] | (rounds[1:] > rounds[:-1])) + 1
    works = np.add.reduceat(own * ~large, np.append(0, cuts))
    return list(zip(np.split(splits, cuts), works.tolist(), strict=True))
