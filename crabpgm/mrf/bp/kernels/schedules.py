"""One log-domain iteration of each message schedule: parallel, sequential, residual and CRAB's.

Each kernel returns the largest `message_residual` that it met, or `STUCK`.

References:
    Elidan, McGraw and Koller, "Residual belief propagation: informed scheduling for asynchronous
    message passing", UAI 2006.
"""

import math

import numpy as np
from numpy import uint64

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
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

_ROUNDING = 1e-13
_LARGEST_EXPONENT = 700.0


@lean_kernel
def gather_nodes(
    wiring: Wiring, unary: Floats, messages: Floats, beliefs: Floats, first: int, last: int
) -> bool:
    """Recompute the beliefs of the nodes `first:last`, and return False if one has no state."""
    optimise_for_size()
    possible = True
    for node in range(first, last):
        possible &= gather(wiring, unary, messages, beliefs, node)
    return possible


@lean_kernel
def send_in_turn(
    wiring: Wiring, state: LogState, is_sequential: bool, begin: int, end: int, scratch: Floats
) -> float:
    """Do the turns `begin:end` of an iteration of the parallel or the sequential schedule.

    A parallel turn sends both messages of one edge, from the beliefs as they stand. The sequential
    schedule has two turns for each node: one on the way in towards its component's root, and one on
    the way out. That sends every message once, and undamped it solves a forest. The two schedules
    share this kernel so that the message update is compiled only once. Returns the largest change
    of a log message, or `STUCK` if a node has no possible state.
    """
    optimise_for_size()
    largest, count = 0.0, len(wiring.order)
    for turn in range(begin, end):
        # A sequential turn refreshes a node's belief, and then goes through its neighbours.
        inward = turn < count
        rank = count - 1 - turn if inward else turn - count
        low, high = turn, turn + 1
        if is_sequential:
            node = wiring.order[uint64(rank)]
            if not gather(wiring, state.unary, state.messages, state.beliefs, node):
                return STUCK
            low, high = wiring.inbox_start[node], wiring.inbox_start[node + 1]
        for position in range(low, high):
            first, last = 2 * position, 2 * position + 1
            if is_sequential:
                first = last = wiring.inbox[uint64(position)] ^ 1
                if (wiring.rank[uint64(wiring.receiver[uint64(first)])] < rank) != inward:
                    continue
            # Compute the messages `first` to `last`, measure their change, and damp and store them.
            compute_messages(wiring, state, state.weights, first, last, scratch)
            for message in range(first, last + 1):
                place, fresh = locate(wiring, message), scratch[uint64(FRESH + (message & 1))]
                residual = message_residual(state.messages, state.beliefs, place, fresh)
                largest = residual if residual > largest else largest
                send(state.messages, place, fresh, state.damping, state.weights is not None)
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

    An iteration has as many sends as there are messages. `pending` holds their unsent values, and
    `traffic` counts their sends. `priorities` is a tournament tree: the messages' residuals fill
    its second half, and entry `i` is the larger of entries `2i` and `2i + 1`.
    """
    optimise_for_size()
    count = len(wiring.receiver)
    for message in range(count):
        residual = _compute_pending(wiring, state, message, pending, scratch)
        _set_priority(priorities, count + message, residual)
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
        if not gather(wiring, state.unary, state.messages, state.beliefs, node):
            return STUCK
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            # The reply does not depend on what was sent, but damping leaves that unfinished.
            incoming = wiring.inbox[position]
            stale = message if incoming == message else incoming ^ 1
            residual = _compute_pending(wiring, state, stale, pending, scratch)
            _set_priority(priorities, count + stale, residual)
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

    `pending` and `changes` receive each message's new values and change, and `traffic` its sends.
    """
    optimise_for_size()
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


@lean_helper
def _compute_pending(
    wiring: Wiring, state: LogState, message: int, pending: Floats, scratch: Floats
) -> float:
    """Compute a message into `pending` without sending it, and return its residual."""
    optimise_for_size()
    compute_messages(wiring, state, state.weights, message, message, scratch)
    fresh = scratch[FRESH + (message & 1)]
    _, first, size = place = locate(wiring, message)
    for own in range(size):
        pending[first + own] = fresh[own]
    return message_residual(state.messages, state.beliefs, place, fresh)


@lean_inline
def _protocol_change(held: Floats, fresh: Floats, log_floor: float) -> float:
    """Return a message's change from its old logs `held` to its new logs `fresh`, as CRAB does.

    That is max |exp(fresh) - exp(held)| / exp(log_floor), not counting rounding errors.
    """
    optimise_for_size()
    largest = 0.0
    for own in range(len(held)):
        top = max(held[own], fresh[own])
        gap = abs(held[own] - fresh[own]) if top > -np.inf else 0.0
        if gap > _ROUNDING * (1.0 + abs(top)):
            scale = math.exp(min(top - log_floor, _LARGEST_EXPONENT))
            largest = max(largest, -math.expm1(-gap) * scale)
    return largest


@lean_inline
def _set_priority(priorities: Floats, leaf: int, residual: float) -> None:
    """Store a residual at a leaf of the tournament tree `priorities`, and update its ancestors."""
    priorities[leaf] = residual
    while leaf > 1:
        leaf >>= 1
        priorities[leaf] = max(priorities[2 * leaf], priorities[2 * leaf + 1])


@lean_inline
def _send_pending(
    wiring: Wiring, state: LogState, message: int, pending: Floats, traffic: Ints
) -> None:
    """Send a message from its value in `pending`, and count the send in `traffic`."""
    optimise_for_size()
    place = locate(wiring, message)
    send(state.messages, place, pending[place[1] :], state.damping, state.weights is not None)
    traffic[message] += 1
