"""Kernels that read probabilities, a joint state and the Bethe log Z from the messages."""

import math

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.log_domain import FRESH, UNDERFLOW_RISK, LogState, fill_cavity, log_dot
from crabpgm.mrf.bp.kernels.table_pass import pass_edge
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float64x4 import WIDTH, Quad, load, load_some, load_spaced, splat, store


@lean_kernel
def fill_probabilities(state_start: Ints, logs: Floats, probabilities: Floats) -> bool:
    """Write the softmax of each node's `logs`, and return False if a node has only -inf."""
    for node in range(len(state_start) - 1):
        own = range(uint64(state_start[node]), uint64(state_start[node + 1]))
        top, total = -np.inf, 0.0
        for place in own:
            top = max(top, logs[place])
        if top == -np.inf:
            return False
        for place in own:
            probabilities[place] = 1.0 if logs[place] == top else math.exp(logs[place] - top)
            total += probabilities[place]
        for place in own:
            probabilities[place] /= total
    return True


@lean_kernel
def decode(wiring: Wiring, state: LogState, chosen: Ints, scratch: Floats) -> None:
    """Give each node in turn its best state, given the states of the neighbours before it.

    The later neighbours speak through their messages. On a forest this is backtracking, so ties
    are broken consistently and the result is a true maximum.
    """
    for node in wiring.order:
        _decode_node(wiring, state, chosen, node, wiring.rank[node], scratch)


@lean_kernel
def decode_auxiliaries(
    wiring: Wiring, state: LogState, chosen: Ints, first: int, scratch: Floats
) -> None:
    """Give each node from `first` on its best state, given its neighbours' `chosen` states."""
    for node in range(first, len(chosen)):
        _decode_node(wiring, state, chosen, node, len(chosen), scratch)


@lean_kernel
def score(wiring: Wiring, state: LogState, chosen: Ints) -> float:
    """Return the sum of the log-potentials at the `chosen` state of every node."""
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
def bethe_terms(wiring: Wiring, state: LogState, terms: Floats, scratch: Floats) -> None:
    """Fill a term for each node, then one for each edge, which add up to the Bethe log Z.

    A node's is log Σ φ Π m. An edge's is log Σ ψ c c', where the cavities c and c' are those of
    normalised beliefs.
    """
    nodes = len(wiring.order)
    for node in range(nodes):
        first, last = wiring.state_start[node], wiring.state_start[node + 1]
        best = _first_largest(state.beliefs[first:last])
        terms[node] = state.unary[first + best] - state.beliefs[first + best]
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            terms[node] += state.messages[wiring.message_start[wiring.inbox[position]] + best]
        degree = wiring.inbox_start[node + 1] - wiring.inbox_start[node]
        terms[node] += (1 - degree) * log_dot(state.beliefs[first:last], scratch[0], 0)
    for edge in range(len(wiring.edges)):
        terms[nodes + edge] = _edge_term(wiring, state, state.weights, edge, scratch)


@lean_inline
def _edge_term(
    wiring: Wiring, state: LogState, weights: Floats | None, edge: int, scratch: Floats
) -> float:
    """Return one edge's term of the Bethe log Z: the log sum of its table times both cavities.

    The sum is taken over `weights` if there are any and it cannot underflow, or else in logs.
    """
    table = wiring.table_of[edge]
    if weights is not None:
        total, shift = 0.0, state.peaks[table]
        for side in range(2):
            cavity = scratch[side][: fill_cavity(wiring, state, 2 * edge + side, scratch[side])]
            top = cavity[_first_largest(cavity)]
            for own in range(len(cavity)):
                cavity[own] = math.exp(cavity[own] - top)
            store(scratch[side], len(cavity), splat(0.0))
            shift += top
        pass_edge(wiring, weights, state.truncated, (2 * edge, 2 * edge), scratch, False)
        for row in range(locate(wiring, 2 * edge)[2]):
            total += scratch[0, row] * scratch[FRESH, row]
        if total > UNDERFLOW_RISK:
            return float(math.log(total) + shift)
    rows = scratch[0][: fill_cavity(wiring, state, 2 * edge, scratch[0])]
    columns = scratch[1][: fill_cavity(wiring, state, 2 * edge + 1, scratch[1])]
    logs = state.tables[wiring.table_start[table] :]
    for row in range(len(rows)):
        scratch[FRESH, row] = log_dot(columns, logs[row * len(columns) :], 1)
    return log_dot(rows, scratch[FRESH], 1)


@lean_inline
def _decode_node(
    wiring: Wiring, state: LogState, chosen: Ints, node: int, decided: int, scratch: Floats
) -> None:
    """Write a node's best state to `chosen`, given the states of nodes ranked below `decided`."""
    first, last = wiring.state_start[node], wiring.state_start[node + 1]
    for own in range(0, last - first, WIDTH):
        total = load_some(state.unary, first + own, last - first - own, 0.0)
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            total = total + _neighbour_term(
                wiring, state, chosen, decided, wiring.inbox[uint64(position)], own
            )
        store(scratch, own, total)
    best = _first_largest(scratch[: last - first])
    # Choices around a loop can leave no state. The belief at least respects the evidence.
    chosen[node] = best if scratch[best] > -np.inf else _first_largest(state.beliefs[first:last])


@lean_inline
def _neighbour_term(
    wiring: Wiring, state: LogState, chosen: Ints, decided: int, message: int, own: int
) -> Quad:
    """Return a neighbour's log contribution to four of a node's states, from state `own` on.

    That is a line of their table if the neighbour has been decoded, and otherwise its `message`.
    """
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
    """Return the index of the first maximum of `values`."""
    best = 0
    for index in range(len(values)):
        if values[index] > values[best]:
            best = index
    return best
