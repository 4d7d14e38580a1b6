"""The message-passing graph as arrays: which node sends which message to which.

Edge `e` carries two messages: number `2e` goes to the node of its table's rows, and `2e + 1` to the
node of its columns. So `m ^ 1` is the reply to `m`, and `m >> 1` is its edge.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from crabpgm.mrf.model.flat import FlatModel
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

Place = tuple[int, int, int]
"""The offset of a message's receiver in the beliefs, the message's own offset, and its length."""


class Wiring(NamedTuple):
    """The graph that messages travel on: every node of a model, and some or all of its edges."""

    state_start: Ints
    """Where each node's values begin in unaries and beliefs."""
    edges: Ints
    """The model's number for each edge here."""
    table_of: Ints
    """The table of each edge here."""
    table_start: Ints
    """Where each of the model's tables begins."""
    receiver: Ints
    """The node that each message goes to."""
    message_start: Ints
    """Where each message's values begin."""
    inbox_start: Ints
    """Where each node's messages begin in `inbox`."""
    inbox: Ints
    order: Ints
    """The nodes breadth first, one component after another."""
    rank: Ints
    """Each node's place in `order`."""


def wire(flat: FlatModel, edges: Ints | None = None) -> tuple[Wiring, bool]:
    """Build the wiring of some edges of a model, by default all, and say if they are a forest."""
    receiver = (flat.edges if edges is None else flat.edges[edges]).ravel()
    nodes, messages = len(flat.sizes), len(receiver)
    wiring = Wiring(
        state_start=flat.state_start,
        edges=np.arange(messages // 2, dtype=np.int64) if edges is None else edges,
        table_of=flat.table_of if edges is None else flat.table_of[edges],
        table_start=flat.tables.start,
        receiver=receiver,
        message_start=np.zeros(messages + 1, np.int64),
        inbox_start=np.zeros(nodes + 1, np.int64),
        inbox=np.empty(messages, np.int64),
        order=np.empty(nodes, np.int64),
        rank=np.full(nodes, -1, np.int64),
    )
    components = _fill_wiring(wiring)
    return wiring, messages // 2 == nodes - components


@lean_kernel
def _fill_wiring(wiring: Wiring) -> int:
    """Fill in a wiring's message offsets, inboxes and node order, and count its components."""
    optimise_for_size()
    state_start, _, _, _, receiver, message_start, inbox_start, inbox, order, rank = wiring
    # Lay the messages end to end, and sort them by receiver with a counting sort.
    for message in range(len(receiver)):
        node = receiver[message]
        size = state_start[node + 1] - state_start[node]
        message_start[message + 1] = message_start[message] + size
        inbox_start[node] += 1
    for node in range(len(order)):
        inbox_start[node + 1] += inbox_start[node]
    for message in range(len(receiver) - 1, -1, -1):
        node = receiver[message]
        inbox_start[node] -= 1
        inbox[inbox_start[node]] = message

    # Search each component breadth first, with `order` as the queue.
    components = found = root = 0
    for done in range(len(order)):
        if done == found:
            while rank[root] >= 0:
                root += 1
            order[found], rank[root] = root, found
            components, found = components + 1, found + 1
        for position in range(inbox_start[order[done]], inbox_start[order[done] + 1]):
            neighbour = receiver[inbox[position] ^ 1]
            if rank[neighbour] < 0:
                order[found], rank[neighbour] = neighbour, found
                found += 1
    return components


@lean_inline
def locate(wiring: Wiring, message: int) -> Place:
    """Return the offset of a message's receiver in the beliefs, its own offset, and its length."""
    first = wiring.message_start[uint64(message)]
    size = wiring.message_start[uint64(message + 1)] - first
    return wiring.state_start[uint64(wiring.receiver[uint64(message)])], first, size
