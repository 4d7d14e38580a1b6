"""Parallel sum-product in the linear domain, with no `exp` or `log`: the fast path.

It makes the same updates as `log_domain`, for tables whose logs span at most `MILD_RANGE`. Without
zeros, such tables keep every message above about 1e-70, and whatever underflows in a belief is too
small to matter. A zero can rule out all the likely states, so with zeros nothing may underflow: the
gathering kernels return False when something comes close, and the run goes on in logarithms.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.log_domain import NEGLIGIBLE_LOG, OLD_MESSAGE_CAP
from crabpgm.mrf.bp.kernels.table_pass import pass_edge
from crabpgm.mrf.bp.kernels.wiring import Place, Wiring, locate
from crabpgm.mrf.model.tables import TruncatedLinear
from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float64x4 import (
    WIDTH,
    Quad,
    first_lane,
    larger,
    load,
    load_pairs,
    load_some,
    maxima,
    pick,
    splat,
    store,
    store_some,
    sums,
    where_above,
)
from crabpgm.support.jit.hints import optimise_for_size

_UNDERFLOW_THRESHOLD = 1e-100
_NEGLIGIBLE = math.exp(NEGLIGIBLE_LOG)


class LinearState(NamedTuple):
    """The potentials of a run, and its messages and beliefs, as plain numbers up to 1."""

    log_unary: Floats
    unary: Floats
    weights: Floats
    truncated: TruncatedLinear | None
    has_zeros: bool
    messages: Floats
    beliefs: Floats
    damping: float


@lean_kernel
def gather_nodes(wiring: Wiring, state: LinearState, first: int, last: int) -> bool:
    """Recompute the beliefs of the nodes `first:last`, and return False if one nears underflow."""
    for node in range(first, last):
        begin, end = wiring.state_start[node], wiring.state_start[node + 1]
        inbox = wiring.inbox[wiring.inbox_start[node] : wiring.inbox_start[node + 1]]
        total = splat(0.0)
        for own in range(begin, end, WIDTH):
            product = load_some(state.unary, own, end - own, 0.0)
            for message in inbox:
                held = wiring.message_start[uint64(message)] + own - begin
                product = product * load_some(state.messages, held, end - own, 0.0)
            store_some(state.beliefs, own, end - own, product)
            total = total + product
        if not _guard_underflow(wiring, state, node, first_lane(sums(total, total, total, total))):
            return False
    return True


@lean_kernel
def send_edges(wiring: Wiring, state: LinearState, first: int, last: int, scratch: Floats) -> float:
    """Update both messages of the edges `first:last`, and return the largest relative change."""
    largest = splat(0.0)
    for edge in range(first, last):
        # Each end's cavity is its belief divided by the message that it got along this edge.
        for side in range(2):
            belief, held, size = locate(wiring, 2 * edge + side)
            for own in range(0, size, WIDTH):
                message = _or_one(load_some(state.messages, held + own, size - own, 0.0))
                store(
                    scratch[side],
                    own,
                    load_some(state.beliefs, belief + own, size - own, 0.0) / message,
                )
        pass_edge(wiring, state.weights, state.truncated, (2 * edge, 2 * edge + 1), scratch, False)
        for side in range(2):
            largest = larger(
                _send(state, locate(wiring, 2 * edge + side), scratch[2 + side]), largest
            )
    return float(first_lane(maxima(largest, largest, largest, largest)))


@lean_inline
def _send(state: LinearState, place: Place, fresh: Floats) -> Quad:
    """Normalise, damp and store a message, and return each SIMD lane's largest relative change.

    `fresh` holds the newly computed values, and `place` is what `locate` gives for the message.
    """
    belief, held, size = place
    total = largest = splat(0.0)
    for own in range(0, size, WIDTH):
        total = total + load_some(fresh, own, size - own, 0.0)
    scale = splat(1.0) / _or_one(sums(total, total, total, total))
    for own in range(0, size, WIDTH):
        # Lanes past the end give 0 / 0, which `larger` passes over.
        new = load_some(fresh, own, size - own, 0.0) * scale
        old = load_some(state.messages, held + own, size - own, 0.0)
        belief_values = load_some(state.beliefs, belief + own, size - own, 0.0)
        largest = larger(_relative_change(new, old, belief_values, state.has_zeros), largest)
        store_some(state.messages, held + own, size - own, _damped(new, old, state.damping))
    return largest


@lean_kernel
def gather_binary_nodes(wiring: Wiring, state: LinearState, first: int, last: int) -> bool:
    """Recompute the beliefs of binary nodes `first:last`; return False if one nears underflow."""
    optimise_for_size()
    for node in range(first, last):
        off, on = state.unary[uint64(2 * node)], state.unary[uint64(2 * node + 1)]
        begin, end = wiring.inbox_start[uint64(node)], wiring.inbox_start[uint64(node + 1)]
        for position in range(uint64(begin), uint64(end)):
            held = 2 * wiring.inbox[position]
            off, on = off * state.messages[uint64(held)], on * state.messages[uint64(held + 1)]
        state.beliefs[uint64(2 * node)], state.beliefs[uint64(2 * node + 1)] = off, on
        if not _guard_underflow(wiring, state, node, off + on):
            return False
    return True


@lean_kernel
def send_binary_edges(
    wiring: Wiring, state: LinearState, first: int, last: int, _scratch: Floats
) -> float:
    """Update both messages of the edges `first:last` of a binary model, a SIMD vector an edge.

    Returns the largest relative change of a message.
    """
    largest = splat(0.0)
    for edge in range(first, last):
        row, column = wiring.receiver[uint64(2 * edge)], wiring.receiver[uint64(2 * edge + 1)]
        old = load(state.messages, 4 * edge)
        table = load(state.weights, 4 * wiring.table_of[uint64(edge)])
        belief_values = load_pairs(state.beliefs, 2 * row, 2 * column)
        # A cavity is in proportion to each state's belief times the other state's message.
        cavities = belief_values * pick(_or_one(old), (1, 0, 3, 2))
        from_off = pick(table, (0, 2, 0, 1)) * pick(cavities, (2, 2, 0, 0))
        new = from_off + pick(table, (1, 3, 2, 3)) * pick(cavities, (3, 3, 1, 1))
        new = new / _or_one(new + pick(new, (1, 0, 3, 2)))
        largest = larger(_relative_change(new, old, belief_values, state.has_zeros), largest)
        store(state.messages, 4 * edge, _damped(new, old, state.damping))
    return float(first_lane(maxima(largest, largest, largest, largest)))


@lean_inline
def _relative_change(new: Quad, old: Quad, belief_values: Quad, has_zeros: bool) -> Quad:
    """Return the relative change of four message values, ignoring falls at negligible states.

    This is the rule of `log_domain.message_residual`. Without zeros nothing can fall for ever, so
    every change counts.
    """
    rise, fall, zero = new - old, old - new, splat(0.0)
    if has_zeros:
        fall = where_above(
            belief_values, splat(_NEGLIGIBLE), fall, where_above(new, zero, zero, fall)
        )
        return where_above(belief_values, zero, larger(rise, fall) / larger(new, old), zero)
    return larger(rise, fall) / larger(new, old)


@lean_inline
def _or_one(divisor: Quad) -> Quad:
    """Replace a divisor's zeros by ones. What they divide is zero too, and should stay zero."""
    return where_above(divisor, splat(0.0), divisor, splat(1.0))


@lean_inline
def _damped(new: Quad, old: Quad, damping: float) -> Quad:
    """Mix new message values with old ones, which count as at most `OLD_MESSAGE_CAP` times new."""
    cap = new * splat(OLD_MESSAGE_CAP)
    return splat(1.0 - damping) * new + splat(damping) * where_above(old, cap, cap, old)


@lean_inline
def _guard_underflow(wiring: Wiring, state: LinearState, node: int, total: float) -> bool:
    """Rescale or recompute a node's belief, whose sum is `total`, so that it does not underflow.

    Returns False if a state that is still possible has become too small for the linear domain.
    """
    optimise_for_size()
    if not state.has_zeros:
        if total < _UNDERFLOW_THRESHOLD:
            _gather_in_logs(wiring, state, node)
        return True
    begin = wiring.state_start[node]
    belief = state.beliefs[begin : wiring.state_start[node + 1]]
    for own in range(len(belief)):
        if belief[own] < _UNDERFLOW_THRESHOLD:
            ruled_out = state.log_unary[begin + own] == -np.inf
            for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
                ruled_out |= (
                    state.messages[wiring.message_start[wiring.inbox[position]] + own] == 0.0
                )
            if not ruled_out:
                return False
        belief[own] *= 1.0 / total
    return total > 0.0


@lean_inline
def _gather_in_logs(wiring: Wiring, state: LinearState, node: int) -> None:
    """Recompute one node's belief through logs, because the product of its messages underflows."""
    optimise_for_size()
    begin, end = wiring.state_start[node], wiring.state_start[node + 1]
    top = -np.inf
    for own in range(begin, end):
        total = state.log_unary[own]
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            total += math.log(
                state.messages[wiring.message_start[wiring.inbox[position]] + own - begin]
            )
        state.beliefs[own] = total
        top = max(top, total)
    for own in range(begin, end):
        state.beliefs[own] = math.exp(state.beliefs[own] - top)
