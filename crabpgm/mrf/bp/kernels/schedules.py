"""One iteration of each order of sending messages, in logarithms.

Each returns the largest `distance` that it met, or `STUCK`. `room` is scratch space.
"""

import math

import numpy as np

from crabpgm.mrf.bp.kernels.messages import (
    FRESH,
    STUCK,
    LogState,
    compute,
    distance,
    gather,
    send,
)
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel

_ROUNDING = 1e-13
_LARGEST_EXPONENT = 700.0


@lean_kernel
def gather_nodes(wiring: Wiring, state: LogState, first: int, last: int) -> bool:
    """Recompute the beliefs of a range of nodes. False if one has no possible state."""
    possible = True
    for node in range(first, last):
        possible &= gather(wiring, state, node)
    return possible


@lean_kernel
def send_edges(wiring: Wiring, state: LogState, first: int, last: int, room: Floats) -> float:
    """Parallel schedule: both messages of a range of edges, from the beliefs as they stand."""
    largest = 0.0
    for edge in range(first, last):
        largest = max(largest, _update(wiring, state, 2 * edge, 2 * edge + 1, room))
    return largest


@lean_kernel
def sweep(wiring: Wiring, state: LogState, room: Floats) -> float:
    """Sequential schedule: in towards the root of each component, then out again.

    Every message is sent once. Undamped, that solves a forest.
    """
    largest = 0.0
    count = len(wiring.order)
    for turn in range(2 * count):
        inward = turn < count
        rank = count - 1 - turn if inward else turn - count
        node = wiring.order[rank]
        if not gather(wiring, state, node):
            return STUCK
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            message = wiring.inbox[slot] ^ 1
            if (wiring.rank[wiring.receiver[message]] < rank) == inward:
                largest = max(largest, _update(wiring, state, message, message, room))
    return largest


@lean_kernel
def send_largest_first(
    wiring: Wiring,
    state: LogState,
    tolerance: float,
    pending: Floats,
    urgency: Floats,
    traffic: Ints,
    room: Floats,
) -> float:
    """Residual schedule: as many sends as there are messages, always of the most changed one.

    `urgency` is a tournament tree: the messages' distances fill its second half, and entry `i`
    is the larger of entries `2i` and `2i + 1`. `traffic` counts each message's sends.
    """
    count = len(wiring.receiver)
    for message in range(count):
        _enqueue(wiring, state, message, pending, urgency, room)
    for _ in range(count):
        if urgency[1] <= tolerance:
            break
        place = 1
        while place < count:
            place = 2 * place + (urgency[2 * place + 1] > urgency[2 * place])
        message = place - count
        _send_pending(wiring, state, message, pending, traffic)
        node = wiring.receiver[message]
        if not gather(wiring, state, node):
            return STUCK
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            # The reply does not depend on what was sent, but damping leaves that unfinished.
            incoming = wiring.inbox[slot]
            stale = message if incoming == message else incoming ^ 1
            _enqueue(wiring, state, stale, pending, urgency, room)
    return float(urgency[1])


@lean_kernel
def send_changed(
    wiring: Wiring,
    state: LogState,
    tolerance: float,
    pending: Floats,
    changes: Floats,
    traffic: Ints,
    room: Floats,
) -> float:
    """The paper's protocol: a parallel iteration in which unchanged messages are not sent.

    A message's change is its largest difference, over the smallest non-zero value among its
    sender's messages. Returns the largest such change.
    """
    for node in range(len(wiring.order)):
        outbox = wiring.inbox[wiring.inbox_start[node] : wiring.inbox_start[node + 1]]
        floor = 0.0
        for reply in outbox:
            first, last = wiring.message_start[reply ^ 1], wiring.message_start[(reply ^ 1) + 1]
            _hold(wiring, state, reply ^ 1, pending, room)
            for value in pending[first:last]:
                floor = min(floor, value if value > -np.inf else 0.0)
        for reply in outbox:
            first, last = wiring.message_start[reply ^ 1], wiring.message_start[(reply ^ 1) + 1]
            changes[reply ^ 1] = _change(state.messages[first:last], pending[first:last], floor)
    largest = 0.0
    for message in range(len(wiring.receiver)):
        largest = max(largest, changes[message])
        if changes[message] > tolerance:
            _send_pending(wiring, state, message, pending, traffic)
    return largest


@lean_inline
def _update(wiring: Wiring, state: LogState, first: int, last: int, room: Floats) -> float:
    """Compute and send one or both messages of an edge."""
    compute(wiring, state, state.weights, first, last, room)
    largest = 0.0
    for message in range(first, last + 1):
        fresh = room[FRESH + (message & 1)]
        largest = max(largest, distance(wiring, state, message, fresh))
        send(wiring, state, message, fresh)
    return largest


@lean_kernel
def _hold(wiring: Wiring, state: LogState, message: int, pending: Floats, room: Floats) -> float:
    """Compute a message into `pending`, and say how far it is from the last one sent."""
    compute(wiring, state, state.weights, message, message, room)
    fresh = room[FRESH + (message & 1)]
    _, first, size = locate(wiring, message)
    for own in range(size):
        pending[first + own] = fresh[own]
    return distance(wiring, state, message, fresh)


@lean_inline
def _change(held: Floats, fresh: Floats, log_floor: float) -> float:
    """max |exp(fresh) - exp(held)| / exp(log_floor), not counting rounding errors."""
    largest = 0.0
    for own in range(len(held)):
        top = max(held[own], fresh[own])
        gap = abs(held[own] - fresh[own]) if top > -np.inf else 0.0
        if gap > _ROUNDING * (1.0 + abs(top)):
            scale = math.exp(min(top - log_floor, _LARGEST_EXPONENT))
            largest = max(largest, -math.expm1(-gap) * scale)
    return largest


@lean_inline
def _enqueue(
    wiring: Wiring, state: LogState, message: int, pending: Floats, urgency: Floats, room: Floats
) -> None:
    place = len(wiring.receiver) + message
    urgency[place] = _hold(wiring, state, message, pending, room)
    while place > 1:
        place >>= 1
        urgency[place] = max(urgency[2 * place], urgency[2 * place + 1])


@lean_inline
def _send_pending(
    wiring: Wiring, state: LogState, message: int, pending: Floats, traffic: Ints
) -> None:
    send(wiring, state, message, pending[wiring.message_start[message] :])
    traffic[message] += 1
