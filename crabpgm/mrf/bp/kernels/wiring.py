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
    _fill_inboxes(wiring)
    components = _order_breadth_first(wiring)
    return wiring, messages // 2 == nodes - components


@lean_kernel
def _fill_inboxes(wiring: Wiring) -> None:
    """Lay the messages end to end, and sort them by receiver with a counting sort."""
    for message in range(len(wiring.receiver)):
        node = wiring.receiver[message]
        size = wiring.state_start[node + 1] - wiring.state_start[node]
        wiring.message_start[message + 1] = wiring.message_start[message] + size
        wiring.inbox_start[node] += 1
    for node in range(len(wiring.order)):
        wiring.inbox_start[node + 1] += wiring.inbox_start[node]
    for message in range(len(wiring.receiver) - 1, -1, -1):
        node = wiring.receiver[message]
        wiring.inbox_start[node] -= 1
        wiring.inbox[wiring.inbox_start[node]] = message


@lean_kernel
def _order_breadth_first(wiring: Wiring) -> int:
    """Fill the wiring's `order` and `rank` breadth first, and return the number of components."""
    components = done = found = 0
    for root in range(len(wiring.order)):
        if wiring.rank[root] >= 0:
            continue
        components += 1
        wiring.order[found], wiring.rank[root] = root, found
        found += 1
        while done < found:
            node = wiring.order[done]
            done += 1
            for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
                neighbour = wiring.receiver[wiring.inbox[position] ^ 1]
                if wiring.rank[neighbour] < 0:
                    wiring.order[found], wiring.rank[neighbour] = neighbour, found
                    found += 1
    return components


@lean_inline
def locate(wiring: Wiring, message: int) -> tuple[int, int, int]:
    """Return the offset of a message's receiver in the beliefs, its own offset, and its length."""
    first = wiring.message_start[uint64(message)]
    size = wiring.message_start[uint64(message + 1)] - first
    return wiring.state_start[uint64(wiring.receiver[uint64(message)])], first, size
