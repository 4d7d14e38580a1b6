"""The Boykov-Kolmogorov algorithm for a maximum flow, and so for a minimum s-t cut.

Two search trees, rooted at the source and at the sink, *grow* along unsaturated arcs until they
touch. The path between the roots is then *augmented*. That saturates some tree arcs and leaves
orphans, which are *adopted* by new parents or set free. The trees are repaired instead of being
rebuilt, which makes the algorithm fast on the short paths of image grids.

Node and arc numbers are stored unsigned, which spares numba's test for negative indices.

References:
    Boykov and Kolmogorov, "An experimental comparison of min-cut/max-flow algorithms for energy
    minimization in vision", IEEE TPAMI 2004.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

Indices = NDArray[np.uint32]

BYTES_PER_NODE, BYTES_PER_EDGE = 48, 36

_SOURCE, _FREE, _SINK = 1, 0, -1
_TERMINAL, _ORPHAN = 2**32 - 1, 2**32 - 2
"""These stand in for the arc to a node's parent, if that is a terminal or has been lost."""
_UNREACHABLE = 2**31
_WORK_PER_CALL = 1_000_000
"""The kernel returns to Python after visiting about this many nodes, which takes some 10 ms."""


class _Trees(NamedTuple):
    """The two search trees, and the queues of nodes that wait to be grown from or adopted."""

    side: NDArray[np.int8]
    """Each node's tree: `_SOURCE`, `_SINK`, or `_FREE` for neither."""
    parent_arc: Indices
    depth: Indices
    """Each node's distance from its terminal, as it was at the time `checked_at`."""
    checked_at: Ints
    is_active: Bools
    active: Indices
    """A ring buffer of the nodes whose arcs may lead out of their tree."""
    orphans: Indices


class FlowNetwork:
    """A graph with a pair of opposite arcs for each edge, whose capacities can be set many times.

    Edge `e` joins the nodes `ends[2 * e]` and `ends[2 * e + 1]`. Before each `maximise_flow`, the
    caller fills `capacity` and `terminal`, which the flow then turns into residual capacities.
    """

    def __init__(self, node_count: int, ends: Ints) -> None:
        self.first_arc: Indices = np.zeros(node_count + 1, np.uint32)
        """Node `v` is the tail of the arcs `first_arc[v]:first_arc[v + 1]`."""
        self.head: Indices = np.empty(len(ends), np.uint32)
        self.reverse: Indices = np.empty(len(ends), np.uint32)
        """The opposite of each arc."""
        self.arc_of_edge: Indices = np.empty(len(ends) // 2, np.uint32)
        """The arc from each edge's first node to its second."""
        _sort_arcs(ends, self.first_arc, self.head, self.reverse, self.arc_of_edge)
        self.capacity = np.empty(len(ends))
        """Each arc's capacity, which may be infinite."""
        self.terminal = np.empty(node_count)
        """Each node's finite capacity from the source, or if negative, to the sink."""
        parent_arc, depth, active, orphans = np.empty((4, node_count), np.uint32)
        side, is_active = np.zeros(node_count, np.int8), np.empty(node_count, np.bool_)
        checked_at = np.empty(node_count, np.int64)
        self._trees = _Trees(side, parent_arc, depth, checked_at, is_active, active, orphans)

    def maximise_flow(self, on_pause: Callable[[float], None]) -> None:
        """Push a maximum flow from the source to the sink.

        Every so often `on_pause` is told the node visits so far, and may raise to stop the flow.
        """
        arrays = self.first_arc, self.head, self.reverse, self.capacity, self.terminal
        trees = self._trees
        _push_along_single_arcs(*arrays)
        np.sign(self.terminal, out=trees.side, casting="unsafe")
        np.not_equal(trees.side, _FREE, out=trees.is_active)
        trees.parent_arc[:], trees.depth[:], trees.checked_at[:] = _TERMINAL, 1, 0
        roots = np.flatnonzero(trees.is_active)
        trees.active[: len(roots)] = roots
        front, waiting, time, work = 0, len(roots), 0, 0
        while waiting:
            front, waiting, time = _grow_trees(*arrays, trees, front, waiting, time)
            if waiting:
                work += _WORK_PER_CALL
                on_pause(work)

    def sink_side(self) -> Bools:
        """Return a mask of the nodes in the sink's tree.

        After a maximum flow, that is the smallest sink side of any minimum cut.
        """
        on_sink_side: Bools = self._trees.side == _SINK
        return on_sink_side

    def unused_sink_capacity(self) -> float:
        """Return the total residual capacity of the arcs into the sink."""
        return -float(np.minimum(self.terminal, 0.0).sum())


@lean_kernel
def _sort_arcs(
    ends: Ints, first_arc: Indices, head: Indices, reverse: Indices, arc_of_edge: Indices
) -> None:
    """Number both arcs of every edge so that each node's arcs are together, by a counting sort.

    Edge `e` joins `ends[2 * e]` and `ends[2 * e + 1]`. The other arrays are outputs: each node's
    first arc, each arc's head node and opposite arc, and each edge's forward arc.
    """
    optimise_for_size()
    for node in ends:
        first_arc[node] += 1
    for node in range(1, len(first_arc)):
        first_arc[node] += first_arc[node - 1]
    for edge in range(len(arc_of_edge) - 1, -1, -1):
        first, second = ends[2 * edge], ends[2 * edge + 1]
        first_arc[first] -= 1
        first_arc[second] -= 1
        forward, backward = first_arc[first], first_arc[second]
        head[forward], reverse[forward] = second, backward
        head[backward], reverse[backward] = first, forward
        arc_of_edge[edge] = forward


@lean_kernel
def _push_along_single_arcs(
    first_arc: Indices, head: Indices, reverse: Indices, capacity: Floats, terminal: Floats
) -> None:
    """Saturate every path from the source to the sink that has only one arc between nodes.

    These are most of the augmenting paths of a noisy image, and they need no search trees. It
    updates the residual `capacity` of each arc, and `terminal`, each node's capacity from the
    source or, if negative, to the sink.
    """
    optimise_for_size()
    for node in range(len(terminal)):
        supply = terminal[node]
        if supply > 0.0:
            for arc in range(uint64(first_arc[node]), uint64(first_arc[node + 1])):
                flow = max(min(supply, capacity[arc], -terminal[head[arc]]), 0.0)
                capacity[arc] -= flow
                capacity[reverse[arc]] += flow
                terminal[head[arc]] += flow
                supply -= flow
            terminal[node] = supply


@lean_kernel
def _grow_trees(
    first_arc: Indices,
    head: Indices,
    reverse: Indices,
    capacity: Floats,
    terminal: Floats,
    trees: _Trees,
    front: int,
    waiting: int,
    time: int,
) -> tuple[int, int, int]:
    """Run the Boykov-Kolmogorov max-flow algorithm for a bounded amount of work.

    The queue of active nodes has `waiting` entries from `front` on, and `time` counts the
    augmentations. All three are returned for the next call. The flow is maximal once none waits.
    The residual capacities of the arcs (`capacity`) and of the source and sink (`terminal`) are
    updated in place.
    """
    optimise_for_size()
    side, parent_arc, depth, checked_at, is_active, active, orphans = trees
    count, work = len(side), 0
    while waiting and work < _WORK_PER_CALL:
        # Growth: the first active node claims its free neighbours, until it meets the other tree.
        node, bridge = active[front], np.int64(-1)
        tree, work = side[node], work + 1
        if tree != _FREE:
            for arc in range(uint64(first_arc[node]), uint64(first_arc[node + 1])):
                other = head[arc]
                along_flow = uint32(arc) if tree == _SOURCE else reverse[arc]
                if side[other] == tree or capacity[along_flow] <= 0.0:
                    continue
                if side[other] != _FREE:
                    bridge = np.int64(along_flow)
                    break
                side[other], parent_arc[other] = tree, reverse[arc]
                depth[other], checked_at[other] = depth[node] + 1, checked_at[node]
                waiting = _activate(is_active, active, front, waiting, other)
        if bridge < 0:
            is_active[node] = False
            front, waiting = front + 1 if front + 1 < count else 0, waiting - 1
            continue

        # Augmentation. The node stays at the front of the queue, as it may have more paths.
        time += 1
        orphan_count, length = _augment(
            head, reverse, capacity, terminal, parent_arc, orphans, bridge
        )
        work += length

        # Adoption: each orphan takes the neighbour in its tree that is nearest to the terminal.
        oldest = 0
        while orphan_count:
            node = orphans[oldest]
            oldest, orphan_count = oldest + 1 if oldest + 1 < count else 0, orphan_count - 1
            tree, least_depth, work = side[node], _UNREACHABLE, work + 4
            arcs = range(uint64(first_arc[node]), uint64(first_arc[node + 1]))
            best_arc = uint32(_ORPHAN)
            for arc in arcs:
                along_flow = reverse[arc] if tree == _SOURCE else uint32(arc)
                if side[head[arc]] == tree and capacity[along_flow] > 0.0:
                    found = _rooted_depth(head, parent_arc, depth, checked_at, head[arc], time)
                    if found < least_depth:
                        least_depth, best_arc = found, uint32(arc)
            if least_depth < _UNREACHABLE:
                parent_arc[node], depth[node], checked_at[node] = best_arc, least_depth + 1, time
                continue

            # With no parent it is set free. Its children are orphans, and the neighbours that
            # could claim it again become active.
            side[node] = _FREE
            for arc in arcs:
                other = head[arc]
                if side[other] == tree:
                    if capacity[reverse[arc] if tree == _SOURCE else uint32(arc)] > 0.0:
                        waiting = _activate(is_active, active, front, waiting, other)
                    if parent_arc[other] == reverse[arc]:
                        place = oldest + orphan_count
                        orphans[place if place < count else place - count] = other
                        parent_arc[other], orphan_count = _ORPHAN, orphan_count + 1
    return front, waiting, time


@lean_inline
def _activate(is_active: Bools, active: Indices, front: int, waiting: int, node: int) -> int:
    """Append a node to the ring buffer `active` unless it is there, and return the new length.

    The buffer has `waiting` entries, from index `front` on.
    """
    if is_active[node]:
        return waiting
    place = front + waiting
    active[place if place < len(active) else place - len(active)] = node
    is_active[node] = True
    return waiting + 1


@lean_inline
def _augment(
    head: Indices,
    reverse: Indices,
    capacity: Floats,
    terminal: Floats,
    parent_arc: Indices,
    orphans: Indices,
    bridge: np.int64,
) -> tuple[int, int]:
    """Push the bottleneck flow along the path that crosses between the trees by the arc `bridge`.

    Nodes whose arc to their parent saturates are written to `orphans`. Returns their number, and
    the length of the path. The residual `capacity` and `terminal` arrays are updated in place.
    """
    optimise_for_size()
    # Walk from each end of the bridge to its terminal, to find the bottleneck.
    flow, length = capacity[bridge], 1
    for tree in range(_SINK, _SOURCE + 1, 2):
        node = head[reverse[bridge]] if tree == _SOURCE else head[bridge]
        while parent_arc[node] != _TERMINAL:
            arc = parent_arc[node]
            flow = min(flow, capacity[reverse[arc] if tree == _SOURCE else arc])
            node, length = head[arc], length + 1
        flow = min(flow, abs(terminal[node]))

    # Walk again to push it. Subtracting the bottleneck from itself gives exactly zero.
    capacity[bridge] -= flow
    capacity[reverse[bridge]] += flow
    orphan_count = 0
    for tree in range(_SINK, _SOURCE + 1, 2):
        node = head[reverse[bridge]] if tree == _SOURCE else head[bridge]
        while parent_arc[node] != _TERMINAL:
            arc = parent_arc[node]
            along_flow = reverse[arc] if tree == _SOURCE else arc
            capacity[along_flow] -= flow
            capacity[reverse[along_flow]] += flow
            if capacity[along_flow] <= 0.0:
                parent_arc[node], orphans[orphan_count] = _ORPHAN, node
                orphan_count += 1
            node = head[arc]
        terminal[node] -= tree * flow
        if terminal[node] == 0.0:
            parent_arc[node], orphans[orphan_count] = _ORPHAN, node
            orphan_count += 1

    # Adopt the orphans nearest to the terminals first: those below may then keep their subtrees.
    for low in range(orphan_count // 2):
        high = orphan_count - 1 - low
        orphans[low], orphans[high] = orphans[high], orphans[low]
    return orphan_count, length


@lean_inline
def _rooted_depth(
    head: Indices, parent_arc: Indices, depth: Indices, checked_at: Ints, start: int, time: int
) -> int:
    """Return the distance from node `start` to the source or sink at the root of its search tree.

    The depths on the way are stamped with `time`, so that later walks can stop at them. The result
    is `_UNREACHABLE` if an ancestor has lost its parent.
    """
    optimise_for_size()
    node, steps = start, 0
    while checked_at[node] != time:
        arc = parent_arc[node]
        if arc == _ORPHAN:
            return _UNREACHABLE
        if arc == _TERMINAL:
            depth[node], checked_at[node] = 1, time
        else:
            node, steps = head[arc], steps + 1
    total, node = steps + depth[node], start
    for step in range(steps):
        depth[node], checked_at[node] = total - step, time
        node = head[parent_arc[node]]
    return int(total)
