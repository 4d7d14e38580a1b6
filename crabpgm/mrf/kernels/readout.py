"""What is read from the messages: an assignment, its score, and the Bethe free energy."""

import numpy as np
from numpy import uint64

from crabpgm.mrf.kernels.messages import LogState, fill_cavity, log_dot
from crabpgm.mrf.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import lean_inline, lean_kernel


@lean_kernel
def decode(wiring: Wiring, state: LogState, chosen: Ints, room: Floats) -> None:
    """Give each node in turn its best state, given the states of the neighbours before it.

    The later neighbours speak through their messages. On a forest this is backtracking, so ties
    are broken consistently and the result is a true maximum.
    """
    for node in wiring.order:
        first, last = wiring.state_start[node], wiring.state_start[node + 1]
        size = last - first
        for own in range(size):
            room[own] = state.unary[uint64(first + own)]
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            message = wiring.inbox[slot]
            sender = wiring.receiver[message ^ 1]
            if wiring.rank[sender] > wiring.rank[node]:
                _add(room, size, state.messages, wiring.message_start[message], 1)
                continue
            table = wiring.table_start[wiring.edges[message >> 1]]
            if message & 1:
                _add(room, size, state.tables, table + chosen[sender] * size, 1)
            else:
                columns = wiring.state_start[sender + 1] - wiring.state_start[sender]
                _add(room, size, state.tables, table + chosen[sender], columns)
        best = _first_largest(room[:size])
        # A dead end can only arise around a loop. Evidence still has to hold.
        chosen[node] = best if room[best] > -np.inf else _first_largest(state.unary[first:last])


@lean_kernel
def score(wiring: Wiring, state: LogState, chosen: Ints) -> float:
    """The sum of the log-potentials at a state for every node."""
    total = 0.0
    for node in range(len(chosen)):
        total += state.unary[wiring.state_start[node] + chosen[node]]
    for edge in range(len(wiring.edges)):
        row, column = wiring.receiver[2 * edge], wiring.receiver[2 * edge + 1]
        columns = wiring.state_start[column + 1] - wiring.state_start[column]
        table = wiring.table_start[wiring.edges[edge]]
        total += state.tables[table + chosen[row] * columns + chosen[column]]
    return total


@lean_kernel
def bethe_terms(wiring: Wiring, state: LogState, terms: Floats, room: Floats) -> None:
    """Fill a term for each node, then one for each edge, which add up to the Bethe log Z.

    A node's is log Σ φ Π m. An edge's is log Σ ψ c c', where the cavities c and c' are those of
    normalised beliefs.
    """
    nodes = len(wiring.order)
    for node in range(nodes):
        first, last = wiring.state_start[node], wiring.state_start[node + 1]
        best = _first_largest(state.beliefs[first:last])
        terms[node] = state.unary[first + best]
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            terms[node] += state.messages[wiring.message_start[wiring.inbox[slot]] + best]
        degree = wiring.inbox_start[node + 1] - wiring.inbox_start[node]
        terms[node] += (1 - degree) * log_dot(state.beliefs[first:last], room[0], 0)
    for edge in range(len(wiring.edges)):
        rows = room[0][: fill_cavity(wiring, state, 2 * edge, room[0])]
        columns = room[1][: fill_cavity(wiring, state, 2 * edge + 1, room[1])]
        table = state.tables[wiring.table_start[wiring.edges[edge]] :]
        for row in range(len(rows)):
            room[2, row] = log_dot(columns, table[row * len(columns) :], 1)
        terms[nodes + edge] = log_dot(rows, room[2], 1)


@lean_inline
def _add(totals: Floats, count: int, values: Floats, first: int, step: int) -> None:
    for index in range(count):
        totals[index] += values[uint64(first + index * step)]


@lean_inline
def _first_largest(values: Floats) -> int:
    best = 0
    for index in range(len(values)):
        if values[index] > values[best]:
            best = index
    return best
