"""Holds the tables of an elimination in memory, and runs its buckets on several cores."""

import math
from collections.abc import Callable

import numpy as np

from crabpgm.mrf.conditioning import NoPossibleStateError
from crabpgm.mrf.exact import tiles
from crabpgm.mrf.exact.buckets import CACHE_LINE, TILE, Buckets, bucket_entries
from crabpgm.mrf.exact.tiles import RECORD_HEADER, TableStore
from crabpgm.mrf.exact.vector_ops import at
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.threads import in_parallel, thread_count

WorkCallback = Callable[[float], None]
"""Receives the size of each piece of work once it is done, and may raise to stop the rest."""

_THREADED_ENTRIES = 2**17
_PIECE_ENTRIES = 2**24
_BUCKET_OVERHEAD = 256
_DRAWS_AT_ONCE, _UNIFORMS_AT_ONCE = 256, 2**20


class UnderflowRiskError(Exception):
    """The linear domain might underflow, so the elimination has to be done in logs."""


def bucket_work(buckets: Buckets) -> Floats:
    """Estimate the cost of one pass over each bucket, in units of one entry of a large table."""
    return bucket_entries(buckets) + _BUCKET_OVERHEAD


def overhead_entries(graph: FactorGraph, buckets: Buckets) -> float:
    """Return how many floats a `Workspace` takes besides the tables that its buckets make."""
    lists = 12 * len(buckets.entries) + len(buckets.scopes)
    scratch = thread_count() * sum(_scratch_lengths(buckets))
    return float(3 * len(graph.log_unary) + 2 * len(graph.logs) + lists + scratch)


class Workspace:
    """The memory of one elimination, and the means to run its buckets.

    One array, the arena, holds the model's tables, the marginals of its variables, and from
    `free_at` on `entries` more floats. The owner says in `store` which messages lie where in those.
    """

    def __init__(self, graph: FactorGraph, buckets: Buckets, entries: float, linear: bool) -> None:
        self.graph, self.buckets, self.work = graph, buckets, bucket_work(buckets)
        self.model_tables = graph.variable_count + graph.factor_count
        states, own = len(graph.log_unary), len(graph.log_unary) + len(graph.logs)
        rows, records, indices = _scratch_lengths(buckets)
        threads = thread_count() if self.work.max(initial=0) >= _THREADED_ENTRIES else 1
        rows_at = _aligned(own + states + 1)
        self.free_at = rows_at + threads * rows
        arena = np.empty(self.free_at + int(entries) + CACHE_LINE)
        arena = arena[-arena.ctypes.data // 8 % CACHE_LINE :]
        self.scratch = [
            tiles.TileScratch(
                rows_at + thread * rows,
                np.empty(records, np.int64),
                np.empty(indices, np.uint32),
                np.empty(graph.variable_count, np.int64),
                np.empty(2),
            )
            for thread in range(threads)
        ]
        tables = len(buckets.entries)
        peak, least = np.full(tables, float(linear)), np.ones(tables)
        value_at, marginal_at = np.empty(tables, np.int64), np.full(tables, -1)
        weight = np.ones(len(buckets.variable))
        self.store = tiles.TableStore(arena, value_at, marginal_at, peak, least, weight, linear)
        self.log_scale = self._load_model()
        self.marginals, self._one_at = arena[own : own + states], own + states
        marginal_at[: graph.variable_count] = own + graph.state_start[:-1]
        arena[self._one_at] = 1.0

    def place_marginals(self, tables: Ints, places: Floats) -> None:
        """Request the marginals of some tables, at the given offsets past `free_at`.

        A table of no variables has the constant marginal 1.
        """
        constant = self.buckets.entries[tables] == 1
        self.store.marginal_at[tables] = np.where(constant, self._one_at, self.free_at + places)

    def log_total(self) -> float:
        """Return log Z after a forward pass, or its bound if the buckets are split or maximise."""
        peaks = self.store.peak[self.buckets.message]
        if peaks.min(initial=1.0) <= (0.0 if self.store.linear else -math.inf):
            raise NoPossibleStateError
        return self.log_scale + float((np.log(peaks) if self.store.linear else peaks).sum())

    def probabilities(self) -> Floats:
        """Return the variables' normalised marginals after a backward pass, like `log_unary`."""
        sizes = self.graph.sizes
        totals = np.repeat(np.add.reduceat(self.marginals, self.graph.state_start[:-1]), sizes)
        # Under weights near zero, rounding can take all of a variable's belief.
        is_usable = (totals > 0) & (totals < np.inf)
        probabilities: Floats = np.repeat(1 / sizes, sizes)
        np.divide(self.marginals, totals, out=probabilities, where=is_usable)
        return probabilities

    def run(self, sequence: Ints, mode: int, on_work: WorkCallback) -> None:
        """Run the buckets numbered in `sequence`: small ones in batches, large ones on threads.

        `mode` is `tiles.FORWARD` to compute messages, or a backward mode to compute marginals.
        """
        work = self.work[sequence]
        done = np.cumsum(work)
        large = work >= _THREADED_ENTRIES
        cuts = large[1:] | large[:-1] | (done[1:] // _PIECE_ENTRIES > done[:-1] // _PIECE_ENTRIES)
        first = 0
        for last in [*(np.flatnonzero(cuts) + 1).tolist(), len(sequence)] * bool(len(sequence)):
            some = np.ascontiguousarray(sequence[first:last])
            if large[first]:
                self._run_large(some, mode, on_work)
            else:
                self._call(0, some, mode, 0, 1, 0, 1)
                on_work(done[last - 1] - done[first] + work[first])
            first = last

    def draw(
        self, sequence: Ints, states: Ints, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Sample the variables of the buckets in `sequence` into `states[draw, variable]`.

        With no `rng`, each variable takes its best state instead.

        Returns:
            In the log domain and with all buckets, each draw's log score and the log of the
                probability with which it was drawn.
        """
        count, variables = states.shape
        batch = max(1, min(_DRAWS_AT_ONCE, _UNIFORMS_AT_ONCE // max(len(self.marginals), 1)))
        firsts = range(0, count, batch)
        seeds = None if rng is None else rng.integers(2**63, size=len(firsts))
        log_score, log_proposal = np.full(count, self.log_scale), np.zeros(count)
        sequence = np.ascontiguousarray(sequence)

        def some_batches(part: int, parts: int) -> None:
            """Draw the batches of samples that fall to thread `part` of `parts`."""
            for number in range(part, len(firsts), parts):
                span = slice(firsts[number], firsts[number] + batch)
                own = np.ascontiguousarray(states[span].T)
                shape = (min(len(sequence), variables), own.shape[1])
                if seeds is None:
                    uniforms = np.full(shape, -1.0)
                else:
                    uniforms = np.random.default_rng(seeds[number]).random(shape)
                places = np.empty(shape[1], np.int64)
                odds = np.empty((2, self.graph.sizes.max(initial=1), shape[1]))
                sums = log_score[span], log_proposal[span]
                sample_backward(
                    self.buckets,
                    self.store,
                    sequence,
                    self.model_tables,
                    uniforms,
                    own,
                    places,
                    odds,
                    *sums,
                )
                states[span] = own.T

        in_parallel(some_batches, most=len(firsts))
        return log_score, log_proposal

    def _run_large(self, one: Ints, mode: int, on_work: WorkCallback) -> None:
        """Process one large bucket on several threads, in rounds that each report their work.

        Forwards the threads share out the tiles. Backwards those would collide, so they share out
        the states of the bucket's variable. `one` holds the bucket's number, and `mode` is the
        direction of the pass.
        """
        work, message = float(self.work[one[0]]), self.buckets.message[one[0]]
        rounds, highs, lows = math.ceil(work / _PIECE_ENTRIES), [], []

        def forward(part: int, parts: int, turn: int) -> None:
            """Compute one thread's tiles of the message in round `turn`, noting their extremes."""
            self._call(part, one, mode, turn * parts + part, rounds * parts, 0, 1)
            highs.append(self.scratch[part].extremes[0])
            lows.append(self.scratch[part].extremes[1])

        def backward(part: int, parts: int, turn: int) -> None:
            """Compute the input marginals at one thread's share of states, in round `turn`."""
            self._call(part, one, mode, turn, rounds, part, parts)

        for turn in range(rounds):
            in_parallel(
                forward if mode == tiles.FORWARD else backward, turn, most=len(self.scratch)
            )
            on_work(work / rounds)
        if highs:
            self.store.peak[message], self.store.least[message] = max(highs), min(lows)

    def _call(self, thread: int, sequence: Ints, mode: int, *share: int) -> None:
        """Run the elimination kernel on the buckets in `sequence`, with one thread's scratch.

        `mode` is the direction of the pass. `share` is `(piece, pieces, part, parts)`: which share
        of each bucket's tiles, and of its variable's states, to do. Raises `UnderflowRiskError` if
        the linear domain might underflow.
        """
        if not tiles.run(self.buckets, self.store, self.scratch[thread], sequence, mode, *share):
            raise UnderflowRiskError

    def _load_model(self) -> float:
        """Copy each table into the arena, divided by its peak, and return the total log scale."""
        graph, store = self.graph, self.store
        states, count = len(graph.log_unary), graph.variable_count
        firsts = np.concatenate((graph.state_start[:-1], states + graph.table_start[:-1]))
        stored = np.concatenate((np.arange(count), count + graph.table_of))
        values = store.arena[: states + len(graph.logs)]
        values[:states], values[states:] = graph.log_unary, graph.logs
        peaks = np.maximum.reduceat(values, firsts)
        if peaks.min(initial=0.0) == -math.inf:
            raise NoPossibleStateError
        values -= np.repeat(peaks, np.diff(firsts, append=len(values)))
        store.value_at[: self.model_tables] = firsts[stored]
        if store.linear:
            lows = np.minimum.reduceat(np.where(values > -np.inf, values, 0.0), firsts)
            with np.errstate(under="ignore"):
                store.least[: self.model_tables] = np.exp(lows)[stored]
                np.exp(values, out=values)
        return graph.log_constant + float(peaks[stored].sum())


def _scratch_lengths(buckets: Buckets) -> tuple[int, int, int]:
    """Return the lengths of the rows, records and indices that one thread needs for any bucket."""
    longest = max(TILE, tiles.SHORTEST_TILE * int(buckets.sizes.max(initial=1)))
    tile = np.minimum(buckets.entries[buckets.message], longest)
    inputs = np.diff(buckets.input_start)
    axes = buckets.scope_start[buckets.message + 1] - buckets.scope_start[buckets.message]
    rows = tile * (tiles.SCRATCH_ROWS + 2 * buckets.sizes[buckets.variable])
    records = (inputs + 1) * (RECORD_HEADER + axes)
    return (
        _aligned(int(rows.max(initial=0)) + CACHE_LINE),
        int(records.max(initial=0)) + CACHE_LINE,
        int((2 * inputs * tile).max(initial=0)),
    )


def _aligned(place: int) -> int:
    """Round an offset up to the start of a cache line."""
    return -(-place // CACHE_LINE) * CACHE_LINE


@lean_kernel
def sample_backward(
    buckets: Buckets,
    store: TableStore,
    sequence: Ints,
    model_tables: int,
    uniforms: Floats,
    states: Ints,
    places: Ints,
    odds: Floats,
    log_score: Floats,
    log_proposal: Floats,
) -> None:
    """Sample each variable given those drawn before it, in reverse elimination order.

    It fills in `states[variable, draw]`, in proportion to the product of the variable's buckets.
    `uniforms` has a row for each variable, and a value under 0 asks for the most probable state. In
    the log domain, `log_score` accumulates the model's own tables, and `log_proposal` the
    probability of the draw. `odds[0, state, draw]` is scratch for the model's tables, and `odds[1]`
    for the messages. `sequence` lists the buckets to visit, tables numbered below `model_tables`
    are the model's own, and `places` is scratch.
    """
    arena, value_at, _, peak, _, _, linear = store
    variables, input_start, inputs, _, reparameterisations, scope_start, scopes, _, sizes = buckets
    draws, drawn = at(len(places)), 0
    for turn in range(len(sequence)):
        bucket = sequence[turn]
        variable = variables[bucket]
        size = at(sizes[variable])
        if not turn or variables[sequence[turn - 1]] != variable:
            for state in range(size):
                for draw in range(draws):
                    odds[0, state, draw] = odds[1, state, draw] = 1.0 if linear else 0.0
        # Multiply in each input of the bucket, read at the states that are already drawn.
        for position in range(
            input_start[bucket], input_start[bucket + 1] - (reparameterisations[bucket] >= 0)
        ):
            table, stride, step = inputs[position], 1, 0
            for draw in range(draws):
                places[draw] = value_at[table]
            for axis in range(scope_start[table + 1] - 1, scope_start[table] - 1, -1):
                other = at(scopes[axis])
                if scopes[axis] == variable:
                    step = stride
                else:
                    for draw in range(draws):
                        places[draw] += stride * states[other, draw]
                stride *= sizes[other]
            kind, scale = at(table >= model_tables), 1.0 / peak[table]
            for state in range(size):
                for draw in range(draws):
                    value, so_far = (
                        arena[at(places[draw]) + state * at(step)],
                        odds[kind, state, draw],
                    )
                    odds[kind, state, draw] = so_far * (value * scale) if linear else so_far + value
        if turn + 1 < len(sequence) and variables[sequence[turn + 1]] == variable:
            continue

        for draw in range(draws):
            # After the variable's last mini-bucket, choose its state in each draw.
            best, top, total = at(0), -np.inf, 0.0
            for state in range(size):
                own, sent = odds[0, state, draw], odds[1, state, draw]
                value = odds[1, state, draw] = own * sent if linear else own + sent
                if value > top:
                    best, top = state, value
            if uniforms[drawn, draw] >= 0.0 and top > -np.inf:
                for state in range(size):
                    if not linear:
                        gap = odds[1, state, draw] - top
                        odds[1, state, draw] = np.exp(gap) if gap else 1.0
                    total += odds[1, state, draw]
                left = uniforms[drawn, draw] * total
                for state in range(size):
                    best = state if left >= 0.0 and odds[1, state, draw] > 0.0 else best
                    left -= odds[1, state, draw]
                log_proposal[draw] += 0.0 if linear else np.log(odds[1, best, draw] / total)
            states[at(variable), draw] = best
            log_score[draw] += odds[0, best, draw]
        drawn += 1
