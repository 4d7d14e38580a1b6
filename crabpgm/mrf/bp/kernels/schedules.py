"""One log-domain iteration of each message schedule: parallel, sequential, residual and CRAB's.

Each kernel returns the largest `message_residual` that it met, or `STUCK`.

References:
    Elidan, McGraw and Koller, "Residual belief propagation: informed scheduling for asynchronous
    message passing", UAI 2006.
"""

import math

import numpy as np

from crabpgm.mrf.bp.kernels.log_domain import (
    FRESH,
    STUCK,
    LogState,
    compute_messages,
    gather,
    message_residual,
    send,
)
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel

_ROUNDING = 1e-13
_LARGEST_EXPONENT = 700.0


@lean_kernel
def gather_nodes(wiring: Wiring, state: LogState, first: int, last: int) -> bool:
    """Recompute the beliefs of the nodes `first:last`, and return False if one has no state."""
    possible = True
    for node in range(first, last):
        possible &= gather(wiring, state, node)
    return possible


@lean_kernel
def send_edges(wiring: Wiring, state: LogState, first: int, last: int, scratch: Floats) -> float:
    """Update both messages of the edges `first:last` from the current beliefs, in parallel BP."""
    largest = 0.0
    for edge in range(first, last):
        largest = max(largest, _update(wiring, state, 2 * edge, 2 * edge + 1, scratch))
    return largest


@lean_kernel
def sequential_pass(wiring: Wiring, state: LogState, scratch: Floats) -> float:
    """Run one iteration of the sequential schedule: towards each component's root, and back out.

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
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            message = wiring.inbox[position] ^ 1
            if (wiring.rank[wiring.receiver[message]] < rank) == inward:
                largest = max(largest, _update(wiring, state, message, message, scratch))
    return largest


@lean_kernel
def send_largest_first(
    wiring: Wiring,
    state: LogState,
    tolerance: float,
    pending: Floats,
    priorities: Floats,
    traffic: Ints,
    scratch: Floats,
) -> float:
    """Run one iteration of residual BP, which always sends the message that has changed most.

    An iteration has as many sends as there are messages. `priorities` is a tournament tree: the
    messages' residuals fill its second half, and entry `i` is the larger of entries `2i` and `2i +
    1`. `traffic` counts each message's sends.
    """
    count = len(wiring.receiver)
    for message in range(count):
        _enqueue(wiring, state, message, pending, priorities, scratch)
    for _ in range(count):
        if priorities[1] <= tolerance:
            break
        # Descend the tree to the message of largest residual, and send it.
        place = 1
        while place < count:
            place = 2 * place + (priorities[2 * place + 1] > priorities[2 * place])
        message = place - count
        _send_pending(wiring, state, message, pending, traffic)
        node = wiring.receiver[message]
        if not gather(wiring, state, node):
            return STUCK
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            # The reply does not depend on what was sent, but damping leaves that unfinished.
            incoming = wiring.inbox[position]
            stale = message if incoming == message else incoming ^ 1
            _enqueue(wiring, state, stale, pending, priorities, scratch)
    return float(priorities[1])


@lean_kernel
def send_changed(
    wiring: Wiring,
    state: LogState,
    tolerance: float,
    pending: Floats,
    changes: Floats,
    traffic: Ints,
    scratch: Floats,
) -> float:
    """Run one iteration of the CRAB paper's protocol, which sends only messages that have changed.

    A message's change is its largest difference, over the smallest non-zero value among its
    sender's messages. Returns the largest such change.
    """
    # Compute every message from the old beliefs, and measure its change, before any is sent.
    for node in range(len(wiring.order)):
        outbox = wiring.inbox[wiring.inbox_start[node] : wiring.inbox_start[node + 1]]
        floor = 0.0
        for reply in outbox:
            first, last = wiring.message_start[reply ^ 1], wiring.message_start[(reply ^ 1) + 1]
            _compute_pending(wiring, state, reply ^ 1, pending, scratch)
            for value in pending[first:last]:
                floor = min(floor, value if value > -np.inf else 0.0)
        for reply in outbox:
            first, last = wiring.message_start[reply ^ 1], wiring.message_start[(reply ^ 1) + 1]
            changes[reply ^ 1] = _protocol_change(
                state.messages[first:last], pending[first:last], floor
            )
    largest = 0.0
    for message in range(len(wiring.receiver)):
        largest = max(largest, changes[message])
        if changes[message] > tolerance:
            _send_pending(wiring, state, message, pending, traffic)
    return largest


@lean_inline
def _update(wiring: Wiring, state: LogState, first: int, last: int, scratch: Floats) -> float:
    """Compute and send messages `first` to `last` of an edge, and return the largest residual."""
    compute_messages(wiring, state, state.weights, first, last, scratch)
    largest = 0.0
    for message in range(first, last + 1):
        fresh = scratch[FRESH + (message & 1)]
        largest = max(largest, message_residual(wiring, state, message, fresh))
        send(wiring, state, message, fresh)
    return largest


@lean_kernel
def _compute_pending(
    wiring: Wiring, state: LogState, message: int, pending: Floats, scratch: Floats
) -> float:
    """Compute a message into `pending` without sending it, and return its residual."""
    compute_messages(wiring, state, state.weights, message, message, scratch)
    fresh = scratch[FRESH + (message & 1)]
    _, first, size = locate(wiring, message)
    for own in range(size):
        pending[first + own] = fresh[own]
    return message_residual(wiring, state, message, fresh)


@lean_inline
def _protocol_change(held: Floats, fresh: Floats, log_floor: float) -> float:
    """Return max |exp(fresh) - exp(held)| / exp(log_floor), not counting rounding errors."""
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
    wiring: Wiring,
    state: LogState,
    message: int,
    pending: Floats,
    priorities: Floats,
    scratch: Floats,
) -> None:
    """Recompute a pending message, and update its residual in the tournament tree `priorities`."""
    place = len(wiring.receiver) + message
    priorities[place] = _compute_pending(wiring, state, message, pending, scratch)
    while place > 1:
        place >>= 1
        priorities[place] = max(priorities[2 * place], priorities[2 * place + 1])


@lean_inline
def _send_pending(
    wiring: Wiring, state: LogState, message: int, pending: Floats, traffic: Ints
) -> None:
    """Send a message from its value in `pending`, and count the send in `traffic`."""
    send(wiring, state, message, pending[wiring.message_start[message] :])
    traffic[message] += 1
