"""Runs one junction tree for many rows of evidence, on all cores.

The elimination order and the memory layout are found once. A row's evidence only sets entries of
the unaries to zero, so a kernel can go from row to row without returning to Python. It keeps the
messages of the row before, and sends again only those whose subtree has different evidence.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.exact import tiles
from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.junction_tree import build_junction_tree, orders_within_budget
from crabpgm.mrf.exact.layout import lay_out_messages, parent_buckets
from crabpgm.mrf.exact.workspace import Workspace, bucket_work, overhead_entries
from crabpgm.mrf.method import Budget
from crabpgm.mrf.model.flat import concatenated_ranges, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel

_BLOCK_WORK = 2**23
"""A call of the kernel takes rows with about this much work, so that Ctrl-C is noticed soon."""
_SEARCH_PER_ROW = 0.05
"""Each row buys this share of the search for an order that a single query would get."""
_PARTIAL_SUMS = 16
"""Sums over rows are kept in this many parts, so that they do not depend on the thread count."""


class _Tree(NamedTuple):
    """The shape of the junction tree, and what the kernel reads out of it for each row."""

    forward: Ints
    """All buckets, children first."""
    backward: Ints
    """The buckets between the roots and the wanted marginals, parents first."""
    parent: Ints
    bucket_of: Ints
    state_start: Ints
    unary: Floats
    """The unaries as the arena holds them when nothing is observed."""
    outputs: Ints
    """The arena offset of each entry of the wanted marginals."""
    log_scale: float


class _Rows(NamedTuple):
    """The rows of evidence, and the arrays for their results."""

    observed: Ints
    """The variables that some row observes."""
    states: Ints
    weights: Floats
    sum_of_row: Ints
    """Each row's marginals are added, times its weight, to this row of `sums`."""
    sums: Floats
    log_z: Floats


class BatchJunctionTree:
    """A junction tree that is set up once from a graph's structure, and run for many rows.

    Evidence is an array `states[row, variable]` of state indices, with -1 where a variable is not
    observed. An impossible row has a log Z of minus infinity.

    The more rows are expected, `row_count`, the longer the search for an elimination order. A
    `root` variable is eliminated last, so that its marginal needs almost no backward pass.

    Raises:
        TooLargeError: the tree does not fit the budget.
    """

    def __init__(
        self,
        graph: FactorGraph,
        budget: Budget,
        rng: np.random.Generator,
        row_count: int = 1,
        root: int | None = None,
    ) -> None:
        # The elimination kernel needs axes of two or more states. Leaving out the others does not
        # change how a table lies in memory.
        varies = graph.sizes[graph.scope_variables] > 1
        arity = np.bincount(graph.axis_factor[varies], minlength=graph.factor_count)
        self._graph = graph = replace(
            graph, scope_start=start_offsets(arity), scope_variables=graph.scope_variables[varies]
        )
        last = None if root is None else np.arange(graph.variable_count) == root
        uses = max(1.0, _SEARCH_PER_ROW * row_count)
        orders = orders_within_budget(graph, budget, rng, last, uses)
        self._buckets = buckets = build_junction_tree(graph, orders, "MAR", budget).buckets
        self._layout = lay_out_messages(buckets, True, True, math.inf)
        self._factor_entries = np.diff(graph.table_start)[graph.table_of]
        entries = self._layout.entries + self._factor_entries.sum()
        needed_bytes = 8 * (entries + overhead_entries(graph, buckets))
        self._max_threads = int(budget.memory_bytes // needed_bytes)
        if not self._max_threads:
            raise TooLargeError(
                f"exact inference on rows would need about {needed_bytes / 1e9:.3g} GB of memory"
            )
        self.work = 2 * float(bucket_work(buckets).sum())
        """The most table entries that the two passes process for one row."""

    def marginals(self, states: Ints, targets: Ints) -> tuple[Floats, Floats]:
        """Return each row's log Z, and the marginals of the targets side by side in each row.

        The marginals of an impossible row are zeros.

        Raises:
            NoPossibleStateError: one of the model's tables is all zeros.
        """
        count = len(states)
        sums = np.zeros((count, self._graph.sizes[targets].sum()))
        rows = _rows_of(states, np.ones(count), np.arange(count), sums)
        with stage("answering the rows", count) as advance:
            self._run(self._graph, rows, targets, advance=advance)
        return rows.log_z, sums

    def expected_counts(
        self, log_unary: Floats, logs: Floats, states: Ints, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Run the tree with new tables, and sum the marginals of all rows by their weights.

        Returns:
            Each row's log Z; the expected count of each state, laid out like `log_unary`; and that
            of each table entry, laid out like `logs`. An impossible row adds nothing to the counts.

        Raises:
            NoPossibleStateError: one of the tables is all zeros.
        """
        graph = replace(self._graph, log_unary=log_unary, logs=logs)
        part_of_row = np.arange(len(states)) // self._block_rows(len(states)) % _PARTIAL_SUMS
        width = len(log_unary) + self._factor_entries.sum()
        sums = np.zeros((part_of_row.max(initial=0) + 1, width))
        rows = _rows_of(states, weights, part_of_row, sums)
        self._run(graph, rows, None)
        by_state, by_factor = np.split(sums.sum(axis=0), [len(log_unary)])
        entries = concatenated_ranges(graph.table_start[graph.table_of], self._factor_entries)
        return rows.log_z, by_state, np.bincount(entries, by_factor, len(logs)).astype(np.float64)

    def _block_rows(self, count: int) -> int:
        """Return how many of `count` rows one call of the kernel takes."""
        rows = _BLOCK_WORK / self.work
        return math.ceil(min(rows, max(count / _PARTIAL_SUMS, rows / 32)))

    def _run(
        self,
        graph: FactorGraph,
        rows: _Rows,
        targets: Ints | None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> None:
        """Write each evidence row's log Z and marginals into `rows`, on several threads.

        Each row is done in the linear domain, or in logs if that might underflow. With no
        `targets`, the marginals are of every variable and factor. `advance` is told the number of
        rows in each block.
        """
        count, stop = len(rows.states), threading.Event()
        step = self._block_rows(count)
        blocks = math.ceil(count / step)

        def some_blocks(part: int, parts: int) -> None:
            """Answer the blocks of rows that fall to thread `part` of `parts`."""
            prepared = functools.cache(lambda linear: self._prepare(graph, targets, linear))
            is_stale = np.empty(graph.variable_count + 1, np.bool_)
            stale = np.empty(graph.variable_count, np.int64)
            for block in range(blocks):
                if block % _PARTIAL_SUMS % parts != part or stop.is_set():
                    continue
                todo = np.arange(block * step, min((block + 1) * step, count))
                advance(len(todo))
                for linear in (True, False):
                    if len(todo):
                        space, tree = prepared(linear)
                        tables = self._buckets, space.store, space.scratch[0]
                        todo = todo[: _answer_rows(*tables, tree, rows, todo, is_stale, stale)]

        most = min(blocks, self._max_threads, _PARTIAL_SUMS)
        in_parallel(some_blocks, most=most, on_failure=stop.set)

    def _prepare(
        self, graph: FactorGraph, targets: Ints | None, linear: bool
    ) -> tuple[Workspace, _Tree]:
        """Allocate one thread's tables, and ask for only the marginals that lead to the targets.

        `linear` chooses the linear domain over logs. Returns the workspace and the tree's
        traversal.
        """
        buckets, layout, count = self._buckets, self._layout, graph.variable_count
        factor_entries = self._factor_entries if targets is None else np.empty(0, np.int64)
        factors = count + np.arange(len(factor_entries))
        space = Workspace(graph, buckets, layout.entries + factor_entries.sum(), linear)
        space.store.value_at[buckets.message] = space.free_at + layout.value_at
        offsets = start_offsets(factor_entries)[:-1].astype(np.float64)
        space.place_marginals(factors, layout.entries + offsets)

        targets = np.arange(count) if targets is None else targets
        parent, bucket_of = parent_buckets(buckets), np.argsort(buckets.variable)
        is_needed = np.zeros(count + 1, np.bool_)
        is_needed[bucket_of[targets]] = True
        for bucket, above in enumerate(parent.tolist() if len(targets) < count else ()):
            is_needed[above] |= is_needed[bucket]
        is_needed = is_needed[:count]
        assert layout.marginal_at is not None
        space.place_marginals(buckets.message[is_needed], layout.marginal_at[is_needed])

        wanted = np.concatenate((targets, factors))
        lengths = buckets.entries[wanted].astype(np.int64)
        outputs = concatenated_ranges(space.store.marginal_at[wanted], lengths)
        forward = layout.segments[0]
        backward = forward[is_needed[forward]][::-1].copy()
        unary = space.store.arena[: len(graph.log_unary)].copy()
        shape = forward, backward, parent, bucket_of, graph.state_start
        return space, _Tree(*shape, unary, outputs, space.log_scale)


def _rows_of(states: Ints, weights: Floats, sum_of_row: Ints, sums: Floats) -> _Rows:
    """Bundle rows of evidence and their output arrays, in the types that the kernel takes.

    Row `r`'s marginals will be added, times `weights[r]`, to row `sum_of_row[r]` of `sums`.
    """
    states = np.require(states, np.int64, ["C", "W"])
    observed = np.flatnonzero(states.max(axis=0, initial=-1) >= 0)
    weights = np.require(weights, np.float64, ["C", "W"])
    return _Rows(observed, states, weights, sum_of_row, sums, np.empty(len(states)))


@lean_kernel
def _answer_rows(
    buckets: Buckets,
    store: tiles.TableStore,
    scratch: tiles.TileScratch,
    tree: _Tree,
    rows: _Rows,
    todo: Ints,
    is_stale: Bools,
    stale: Ints,
) -> int:
    """Compute the log Z and the marginals of each row in `todo`, and add them to `rows`.

    Rows that might underflow in the linear domain are moved to the front of `todo`, and their
    number is returned. `is_stale` and `stale` are scratch for the buckets that must be run again.
    """
    arena, zero = store.arena, 0.0 if store.linear else -np.inf
    failed, before = 0, -1
    for row in todo:
        # Enter the evidence that differs from the row before.
        for bucket in range(len(is_stale)):
            is_stale[bucket] = before < 0
        for variable in rows.observed:
            state, first = rows.states[row, variable], tree.state_start[variable]
            if before < 0 or state != rows.states[before, variable]:
                is_stale[tree.bucket_of[variable]] = True
                for place in range(first, tree.state_start[variable + 1]):
                    arena[place] = (
                        tree.unary[place] if state < 0 or place == first + state else zero
                    )

        # Send again the messages on the paths from there to the roots.
        count = 0
        for bucket in tree.forward:
            if is_stale[bucket]:
                is_stale[tree.parent[bucket]], stale[count] = True, bucket
                count += 1
        if not tiles.run(buckets, store, scratch, stale[:count], tiles.FORWARD, 0, 1, 0, 1):
            todo[failed], before = row, -1
            failed += 1
            continue
        log_z, before = tree.log_scale, row
        for message in buckets.message:
            peak = store.peak[message]
            log_z += math.log(peak) if store.linear else peak
        rows.log_z[row] = log_z

        # Pass back towards the wanted marginals, and add them to the row's sum.
        if log_z > -np.inf:
            tiles.run(buckets, store, scratch, tree.backward, tiles.BACKWARD, 0, 1, 0, 1)
            total, weight = rows.sum_of_row[row], rows.weights[row]
            for column in range(len(tree.outputs)):
                rows.sums[total, column] += weight * arena[tree.outputs[column]]
    return failed
