"""Parallel sum-product on plain numbers, with no `exp` or `log`: the fast path for mild tables.

It makes the same updates as `messages`. Mild tables keep every message above about 1e-70, so
messages can be divided out of beliefs, and whatever underflows in a belief is too small to matter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from crabpgm.mrf.kernels.messages import OLD_MESSAGE_CAP
from crabpgm.mrf.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats
from crabpgm.support.compiled import lean_inline, lean_kernel, vector_kernel

_FAINT = 1e-100


class PlainState(NamedTuple):
    """The potentials of a run, and its messages and beliefs, as plain numbers up to 1."""

    log_unary: Floats
    unary: Floats
    weights: Floats
    messages: Floats
    beliefs: Floats
    damping: float


@lean_kernel
def gather_nodes(wiring: Wiring, state: PlainState, first: int, last: int) -> bool:
    """Recompute the beliefs of a range of nodes. Positive messages rule no state out."""
    for node in range(first, last):
        begin, end = uint64(wiring.state_start[node]), uint64(wiring.state_start[node + 1])
        for own in range(begin, end):
            state.beliefs[own] = state.unary[own]
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            shift = uint64(wiring.message_start[wiring.inbox[slot]]) - begin
            for own in range(begin, end):
                state.beliefs[own] *= state.messages[own + shift]
        total = 0.0
        for own in range(begin, end):
            total += state.beliefs[own]
        if total < _FAINT:
            _gather_in_logs(wiring, state, node)
    return True


@lean_inline
def _gather_in_logs(wiring: Wiring, state: PlainState, node: int) -> None:
    """For a node whose many messages multiply to almost nothing."""
    begin, end = wiring.state_start[node], wiring.state_start[node + 1]
    top = -np.inf
    for own in range(begin, end):
        total = state.log_unary[own]
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            total += math.log(
                state.messages[wiring.message_start[wiring.inbox[slot]] + own - begin]
            )
        state.beliefs[own] = total
        top = max(top, total)
    for own in range(begin, end):
        state.beliefs[own] = math.exp(state.beliefs[own] - top)


@vector_kernel
def send_edges(wiring: Wiring, state: PlainState, first: int, last: int, room: Floats) -> float:
    """Both messages of a range of edges. Returns the largest relative change."""
    largest = 0.0
    for edge in range(first, last):
        a, b, c = (
            wiring.message_start[2 * edge],
            wiring.message_start[2 * edge + 1],
            wiring.message_start[2 * edge + 2],
        )
        rows, columns = b - a, c - b
        u, v = (
            wiring.state_start[wiring.receiver[2 * edge]],
            wiring.state_start[wiring.receiver[2 * edge + 1]],
        )
        t = wiring.table_start[wiring.edges[edge]]
        for j in range(columns):
            room[2, j] = state.beliefs[v + j] / state.messages[b + j]
            room[1, j] = 0.0
        for i in range(rows):
            share = state.beliefs[u + i] / state.messages[a + i]
            total = 0.0
            for j in range(columns):
                w = state.weights[uint64(t + i * columns + j)]
                total += w * room[2, j]
                room[1, j] += w * share
            room[0, i] = total
        for side in range(2):
            s, n = (b, columns) if side else (a, rows)
            total = 0.0
            for j in range(n):
                total += room[side, j]
            for j in range(n):
                new, old = room[side, j] / total, state.messages[s + j]
                largest = max(largest, abs(new - old) / max(new, old))
                state.messages[s + j] = (1 - state.damping) * new + state.damping * min(
                    old, OLD_MESSAGE_CAP * new
                )
    return largest
