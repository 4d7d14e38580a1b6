"""Weighted mini-bucket elimination, and iterative join-graph propagation on the same mini-buckets.

A bucket that is too large to eliminate is split into mini-buckets. Each of them holds a *cost
shift*: a reparameterisation table on the variables that they share, through which they are brought
to agree. Two update rules for the shifts give two algorithms.

- Weights that sum to 1 and shifts that sum to 0 bound log Z from above, by Hölder's inequality,
  whatever their values. Moment matching tightens the bound. Weights of 0 bound the MAP score.
- Weights of 1, with each shift the product of the other mini-buckets' messages about the variable,
  are belief propagation on the join graph. That proves nothing, but its beliefs are often better.

References:
    Liu and Ihler, "Bounding the partition function using Hölder's inequality", ICML 2011.
    Mateescu, Kask, Gogate and Dechter, "Join-graph propagation algorithms", JAIR 2010.
"""

import numpy as np

from crabpgm.mrf.exact import tiles
from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.layout import padded_to_cache_lines
from crabpgm.mrf.exact.tiles import BACKWARD, BACKWARD_TO_REPARAMETERISATION, FORWARD
from crabpgm.mrf.exact.vector_ops import at, log_from_one
from crabpgm.mrf.exact.workspace import WorkCallback, Workspace, bucket_work, overhead_entries
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

_THREADED_WORK, _BATCH_WORK = 2**18, 2**21
_ROUNDING = 1e-13


def memory_bytes(graph: FactorGraph, buckets: Buckets) -> float:
    """Return the memory that a `MiniBuckets` would allocate for these buckets."""
    made = padded_to_cache_lines(buckets.entries[graph.variable_count + graph.factor_count :])
    matching = 4 * buckets.entries[buckets.reparameterisation[buckets.reparameterisation >= 0]].max(
        initial=0
    )
    return 8.0 * float(2 * made.sum() + matching + overhead_entries(graph, buckets))


def iteration_work(buckets: Buckets) -> float:
    """Return the work, in table entries, of one backward and one forward pass."""
    work, is_split = bucket_work(buckets), buckets.reparameterisation >= 0
    return float(2 * work.sum() + work[is_split].sum())


class MiniBuckets:
    """The messages and cost shifts of a partition into mini-buckets, all held as logs.

    Call `start`, and then alternate `beliefs` with either `tighten` or `propagate`.
    """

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
        self.uniform_weights = np.repeat(1.0 / counts, counts)
        """Equal Hölder weights for the mini-buckets of each variable, which sum to 1."""

    def start(self, weights: Floats | float, on_work: WorkCallback) -> float:
        """Reset the cost shifts to zero, run a forward pass, and return its total."""
        store, shifts = (
            self.space.store,
            self.buckets.reparameterisation[self.buckets.reparameterisation >= 0],
        )
        lengths = self.buckets.entries[shifts].astype(np.int64)
        ends = np.cumsum(lengths)
        places = np.repeat(store.value_at[shifts] - ends + lengths, lengths)
        store.arena[places + np.arange(len(places))] = 0.0
        return self.forward(weights, on_work)

    def forward(self, weights: Floats | float, on_work: WorkCallback) -> float:
        """Run a forward pass with the current cost shifts, and return the total.

        The total bounds log Z from above if each variable's weights sum to 1, and bounds the MAP
        score if they are all 0.
        """
        self.space.store.weight[:] = weights
        self.space.run(self._all, FORWARD, on_work)
        return self.space.log_total()

    def beliefs(self, on_work: WorkCallback) -> Floats:
        """Run the backward pass that each update needs, and return the variables' beliefs."""
        self.space.run(self._all[::-1], BACKWARD, on_work)
        return self.space.probabilities()

    def tighten(self, weights: Floats, step: float, on_work: WorkCallback) -> float:
        """Run a forward pass with moment matching at step size `step`, and return the new bound."""
        self._forward_updating_shifts(weights, step, True, on_work)
        return self.space.log_total()

    def propagate(self, step: float, on_work: WorkCallback) -> float:
        """Run a forward pass of join-graph propagation, and return its estimate of log Z.

        `step` is the step size of the update, where 1 is undamped.
        """
        overcount = self._forward_updating_shifts(np.ones(len(self._all)), step, False, on_work)
        return self.space.log_total() - overcount

    def _forward_updating_shifts(
        self, weights: Floats, step: float, is_bound: bool, on_work: WorkCallback
    ) -> float:
        """Run a forward pass that updates each variable's cost shifts just before eliminating it.

        A cost shift is a reparameterisation between a variable's mini-buckets. It moves with step
        size `step`, by moment matching if `is_bound` and otherwise by belief propagation.

        Returns:
            The amount by which join-graph propagation overcounts log Z, or 0 if `is_bound`.
        """
        space, overcount = self.space, 0.0
        for splits, work in self._batches:
            done, first, last = splits[0]
            # A large split has its passes run on several threads, outside the kernel.
            if not work:
                space.store.weight[done:first] = weights[done:first]
                space.run(self._all[done:first], FORWARD, on_work)
                space.run(self._all[first:last], BACKWARD_TO_REPARAMETERISATION, on_work)
            tables = self.buckets, space.store, space.scratch[0], self._all
            overcount += _update_shifts(*tables, splits, weights, float(step), is_bound, not work)
            on_work(work)
        done = self._batches[-1][0][-1, 1] if self._batches else 0
        space.store.weight[done:] = weights[done:]
        space.run(self._all[done:], FORWARD, on_work)
        return overcount

    def rounding_margin(self) -> float:
        """Return a margin that exceeds the floating-point error of the last forward total."""
        peaks = np.abs(self.space.store.peak[self.buckets.message]).sum()
        return _ROUNDING * float(peaks + abs(self.space.log_scale) + len(self._all))

    def draw(self, count: int, rng: np.random.Generator | None) -> tuple[Ints, Floats, Floats]:
        """Sample joint states from the mini-bucket proposal, or with no `rng` decode the best one.

        Returns:
            The states as rows, their log scores, and their log probabilities under the proposal.
        """
        states = np.zeros((count, self.space.graph.variable_count), np.int64)
        return states, *self.space.draw(self._all[::-1], states, rng)


def _batches(firsts: Ints, lasts: Ints, work: Floats) -> list[tuple[Ints, float]]:
    """Group the split buckets into batches, each for one call of `_update_shifts`.

    Split `i` has the mini-buckets `firsts[i]:lasts[i]`. Each batch comes with its work, which is 0
    for a single split that is large enough to need threads.
    """
    if not len(firsts):
        return []
    splits = np.column_stack((np.append(0, firsts[:-1]), firsts, lasts))
    before = np.append(0.0, np.cumsum(work))
    own = before[lasts] - before[splits[:, 0]]
    large, rounds = own > _THREADED_WORK, np.cumsum(own) // _BATCH_WORK
    cuts = np.flatnonzero(large[1:] | large[:-1] | (rounds[1:] > rounds[:-1])) + 1
    works = np.add.reduceat(own * ~large, np.append(0, cuts))
    return list(zip(np.split(splits, cuts), works.tolist(), strict=True))


_LEAST_BELIEF, _LEAST_LOG_MESSAGE = 1e-30, -30.0


@lean_kernel
def _update_shifts(
    buckets: Buckets,
    store: tiles.TableStore,
    scratch: tiles.TileScratch,
    numbers: Ints,
    splits: Ints,
    weights: Floats,
    step: float,
    is_bound: bool,
    is_ready: bool,
) -> float:
    """Update the cost shifts of each split bucket, by moment matching if `is_bound`, else by BP.

    A row `(done, first, last)` of `splits` says that the buckets before `done` have been
    eliminated, and that `first:last` are the mini-buckets of one variable. `is_ready` says that the
    caller has already computed their beliefs.

    `numbers` is the range of all bucket numbers, and `step` the step size of the update.

    Returns:
        The amount by which join-graph propagation overcounts log Z.
    """
    arena, overcount = store.arena, 0.0
    for split in range(len(splits)):
        done, first, last = splits[split, 0], splits[split, 1], splits[split, 2]
        # Eliminate the buckets up to this split with their new weights, and then compute the belief
        # of each of its mini-buckets on the shared variables.
        for bucket in range(done, first):
            store.weight[bucket] = weights[bucket]
        for turn in range(0 if is_ready else 2):
            some = numbers[first:last] if turn else numbers[done:first]
            mode = tiles.BACKWARD_TO_REPARAMETERISATION if turn else tiles.FORWARD
            tiles.run(buckets, store, scratch, some, mode, 0, 1, 0, 1)
        # The shifts of one variable lie side by side, and so do their beliefs.
        table, count = buckets.reparameterisation[first], last - first
        shifts, beliefs = store.value_at[table], store.marginal_at[table]
        row_stride, length = store.value_at[table + 1] - shifts, int(buckets.entries[table])
        # Moment matching works on all the shared variables, and BP on the eliminated one alone.
        block = 1 if is_bound else length // buckets.sizes[buckets.variable[first]]
        for row in range(beliefs, beliefs + count * row_stride, row_stride):
            _log_beliefs(arena, row, length // block, block)
        if is_bound:
            _match_moments(
                arena, shifts, beliefs, row_stride, length, store.weight[first:last], step
            )
        else:
            overcount += _propagate_shifts(
                arena, shifts, beliefs, row_stride, count, length // block, block, step
            )
    return overcount


@lean_helper
def _log_beliefs(arena: Floats, row: int, length: int, block: int) -> None:
    """Marginalise the belief at `arena[row:]` to `length` entries, and take their logs in place.

    Each entry is the sum of `block` neighbours. The logs are normalised up to a fixed constant, and
    floored so that they stay finite.
    """
    total = 0.0
    for place in range(length):
        part = 0.0
        for entry in range(row + place * block, row + (place + 1) * block):
            part += arena[at(entry)]
        arena[at(row + place)], total = part, total + part
    scale = 1 / (total * _LEAST_BELIEF) if _LEAST_BELIEF < total < np.inf else 0.0
    for j in range(at(length)):
        share = arena[at(row) + j] * scale
        arena[at(row) + j] = log_from_one(share if share > 1.0 else 1.0)


@lean_helper
def _match_moments(
    arena: Floats,
    shifts: int,
    logs: int,
    row_stride: int,
    length: int,
    weights: Floats,
    step: float,
) -> None:
    """Update the shifts so that each mini-bucket's belief nears their weighted geometric mean.

    `shifts` and `logs` are where the first mini-bucket's shift and log belief lie in `arena`. The
    last shift is minus the sum of the others, so that the model is unchanged. Each has `length`
    entries, the next mini-bucket's lie `row_stride` further on, and `step` is the step size.
    """
    total_weight, last = 0.0, len(weights) - 1
    for weight in weights:
        total_weight += weight
    for place in range(length):
        mean = others = 0.0
        for minibucket in range(last + 1):
            mean += weights[at(minibucket)] * arena[at(logs + minibucket * row_stride + place)]
        for minibucket in range(last):
            own = minibucket * row_stride + place
            gap = mean / total_weight - arena[at(logs + own)]
            arena[at(shifts + own)] += step * weights[at(minibucket)] * gap
            others += arena[at(shifts + own)]
        arena[at(shifts + last * row_stride + place)] = -others


@lean_helper
def _propagate_shifts(
    arena: Floats,
    shifts: int,
    logs: int,
    row_stride: int,
    count: int,
    size: int,
    block: int,
    step: float,
) -> float:
    """Move each mini-bucket's shift towards the product of the other mini-buckets' messages.

    `shifts` and `logs` are offsets into `arena`, with a row for each of the `count` mini-buckets. A
    shift has `block` entries for each of the variable's `size` states. `step` is the step size.

    Returns:
        The log normaliser of the variable's belief, times the `count - 1` extra times that the
        join graph counts it.
    """
    end = count * row_stride
    # A mini-bucket's outgoing message is its belief less its shift. Replace that by the sum of the
    # others' messages.
    for state in range(size):
        incoming = 0.0
        for row in range(0, end, row_stride):
            arena[at(logs + row + state)] -= arena[at(shifts + row + state * block)]
            incoming += arena[at(logs + row + state)]
        for row in range(logs + state, logs + end, row_stride):
            arena[at(row)] = incoming - arena[at(row)]
    # Normalise each incoming message, and damp the shift towards it.
    for row in range(0, end, row_stride):
        top = -np.inf
        for state in range(size):
            top = max(top, arena[at(logs + row + state)])
        for state in range(size):
            message = max(arena[at(logs + row + state)] - top, _LEAST_LOG_MESSAGE)
            first = shifts + row + state * block
            shift = arena[at(first)] + step * (message - arena[at(first)])
            for entry in range(first, first + block):
                arena[at(entry)] = shift
    # Each message appears in `count - 1` shifts, so their sum gives the variable's belief.
    total = 0.0
    for state in range(size):
        belief = 0.0
        for row in range(shifts + state * block, shifts + end, row_stride):
            belief += arena[at(row)]
        total += np.exp(belief / (count - 1))
    return float((count - 1) * np.log(total))
