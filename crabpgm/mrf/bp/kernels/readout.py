"""What is read from the messages: probabilities, an assignment, its score, and the Bethe log Z."""

import math

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.messages import FRESH, UNDERFLOW_RISK, LogState, fill_cavity, log_dot
from crabpgm.mrf.bp.kernels.table_pass import pass_edge
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float64x4 import WIDTH, Quad, load, load_some, load_spaced, splat, store


@lean_kernel
def fill_shares(state_start: Ints, logs: Floats, shares: Floats) -> bool:
    """Each node's logs as probabilities. False if a node has only -inf."""
    for node in range(len(state_start) - 1):
        own = range(uint64(state_start[node]), uint64(state_start[node + 1]))
        top, total = -np.inf, 0.0
        for place in own:
            top = max(top, logs[place])
        if top == -np.inf:
            return False
        for place in own:
            shares[place] = 1.0 if logs[place] == top else math.exp(logs[place] - top)
            total += shares[place]
        for place in own:
            shares[place] /= total
    return True


@lean_kernel
def decode(wiring: Wiring, state: LogState, chosen: Ints, room: Floats) -> None:
    """Give each node in turn its best state, given the states of the neighbours before it.

    The later neighbours speak through their messages. On a forest this is backtracking, so ties
    are broken consistently and the result is a true maximum.
    """
    for node in wiring.order:
        _choose(wiring, state, chosen, node, wiring.rank[node], room)


@lean_kernel
def settle(wiring: Wiring, state: LogState, chosen: Ints, first: int, room: Floats) -> None:
    """Give each node from `first` on its best state, given the states of all its neighbours."""
    for node in range(first, len(chosen)):
        _choose(wiring, state, chosen, node, len(chosen), room)


@lean_kernel
def score(wiring: Wiring, state: LogState, chosen: Ints) -> float:
    """The sum of the log-potentials at a state for every node."""
    total = 0.0
    for node in range(len(chosen)):
        total += state.unary[wiring.state_start[node] + chosen[node]]
    for edge in range(len(wiring.edges)):
        row, column = wiring.receiver[2 * edge], wiring.receiver[2 * edge + 1]
        columns = wiring.state_start[column + 1] - wiring.state_start[column]
        table = wiring.table_start[wiring.table_of[edge]]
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
        terms[node] = state.unary[first + best] - state.beliefs[first + best]
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            terms[node] += state.messages[wiring.message_start[wiring.inbox[slot]] + best]
        degree = wiring.inbox_start[node + 1] - wiring.inbox_start[node]
        terms[node] += (1 - degree) * log_dot(state.beliefs[first:last], room[0], 0)
    for edge in range(len(wiring.edges)):
        terms[nodes + edge] = _edge_term(wiring, state, state.weights, edge, room)


@lean_inline
def _edge_term(
    wiring: Wiring, state: LogState, weights: Floats | None, edge: int, room: Floats
) -> float:
    """In plain numbers if there are `weights` and the sum cannot underflow, or else in logs."""
    table = wiring.table_of[edge]
    if weights is not None:
        total, shift = 0.0, state.peaks[table]
        for side in range(2):
            cavity = room[side][: fill_cavity(wiring, state, 2 * edge + side, room[side])]
            top = cavity[_first_largest(cavity)]
            for own in range(len(cavity)):
                cavity[own] = math.exp(cavity[own] - top)
            store(room[side], len(cavity), splat(0.0))
            shift += top
        pass_edge(wiring, weights, state.truncated, (2 * edge, 2 * edge), room, False)
        for row in range(locate(wiring, 2 * edge)[2]):
            total += room[0, row] * room[FRESH, row]
        if total > UNDERFLOW_RISK:
            return float(math.log(total) + shift)
    rows = room[0][: fill_cavity(wiring, state, 2 * edge, room[0])]
    columns = room[1][: fill_cavity(wiring, state, 2 * edge + 1, room[1])]
    logs = state.tables[wiring.table_start[table] :]
    for row in range(len(rows)):
        room[FRESH, row] = log_dot(columns, logs[row * len(columns) :], 1)
    return log_dot(rows, room[FRESH], 1)


@lean_inline
def _choose(
    wiring: Wiring, state: LogState, chosen: Ints, node: int, decided: int, room: Floats
) -> None:
    """Choose a node's state, when the nodes of a rank below `decided` have theirs."""
    first, last = wiring.state_start[node], wiring.state_start[node + 1]
    for own in range(0, last - first, WIDTH):
        total = load_some(state.unary, first + own, last - first - own, 0.0)
        for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            total = total + _heard(wiring, state, chosen, decided, wiring.inbox[uint64(slot)], own)
        store(room, own, total)
    best = _first_largest(room[: last - first])
    # Choices around a loop can leave no state. The belief at least respects the evidence.
    chosen[node] = best if room[best] > -np.inf else _first_largest(state.beliefs[first:last])


@lean_inline
def _heard(
    wiring: Wiring, state: LogState, chosen: Ints, decided: int, message: int, own: int
) -> Quad:
    """A neighbour's say on states from `own` on: a line of the table once it has chosen."""
    _, held, size = locate(wiring, message)
    sender = uint64(wiring.receiver[uint64(message ^ 1)])
    if wiring.rank[sender] >= decided:
        return load_some(state.messages, held + own, size - own, 0.0)
    table = wiring.table_start[uint64(wiring.table_of[uint64(message >> 1)])]
    if message & 1:
        return load(state.tables, table + chosen[sender] * size + own)
    columns = locate(wiring, message ^ 1)[2]
    return load_spaced(state.tables, table + chosen[sender] + own * columns, size - own, columns)


@lean_inline
def _first_largest(values: Floats) -> int:
    best = 0
    for index in range(len(values)):
        if values[index] > values[best]:
            best = index
    return best
