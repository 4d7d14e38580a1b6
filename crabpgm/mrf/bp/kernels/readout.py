"""Kernels that read probabilities, a joint state and the Bethe log Z from the messages."""

import math

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.log_domain import (
    FRESH,
    LOG_CAVITY,
    UNDERFLOW_RISK,
    LogState,
    fill_cavity,
    log_dot,
)
from crabpgm.mrf.bp.kernels.table_pass import pass_edge
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float64x4 import WIDTH, load, load_some, load_spaced, splat, store
from crabpgm.support.jit.hints import optimise_for_size


@lean_kernel
def fill_probabilities(state_start: Ints, logs: Floats, probabilities: Floats) -> bool:
    """Write the softmax of each node's `logs`, and return False if a node has only -inf."""
    optimise_for_size()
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
def decode(
    wiring: Wiring,
    unary: Floats,
    tables: Floats,
    messages: Floats,
    beliefs: Floats,
    nodes: Ints,
    in_rank_order: bool,
    chosen: Ints,
    totals: Floats,
) -> None:
    """Write to `chosen` the best state of each of `nodes`, given its decoded neighbours' states.

    If `in_rank_order`, only the neighbours of lower rank count as decoded, and the others speak
    through their messages. On a forest that is backtracking, so ties are broken consistently and
    the result is a true maximum. Otherwise every neighbour has its state in `chosen` already.

    `unary`, `tables`, `messages` and `beliefs` are logs, and `totals` is scratch space.
    """
    state_start, _, table_of, table_start, receiver, message_start, inbox_start, inbox, _, rank = (
        wiring
    )
    for node in nodes:
        first, size = state_start[node], state_start[node + 1] - state_start[node]
        decoded_below = rank[node] if in_rank_order else len(rank)
        # Add up, four states at a time, each neighbour's message or the line of their table.
        for own in range(0, size, WIDTH):
            total = load_some(unary, first + own, size - own, 0.0)
            for position in range(uint64(inbox_start[node]), uint64(inbox_start[node + 1])):
                message = inbox[position]
                sender = uint64(receiver[uint64(message ^ 1)])
                if rank[sender] >= decoded_below:
                    term = load_some(
                        messages, message_start[uint64(message)] + own, size - own, 0.0
                    )
                else:
                    table = table_start[uint64(table_of[uint64(message >> 1)])]
                    if message & 1:
                        term = load(tables, table + chosen[sender] * size + own)
                    else:
                        width = state_start[sender + uint64(1)] - state_start[sender]
                        term = load_spaced(
                            tables, table + chosen[sender] + own * width, size - own, width
                        )
                total = total + term
            store(totals, own, total)
        best = _first_largest(totals, 0, size)
        # Choices around a loop can leave no state. The belief at least respects the evidence.
        chosen[node] = best if totals[best] > -np.inf else _first_largest(beliefs, first, size)


@lean_kernel
def score(
    state_start: Ints,
    unary: Floats,
    ends: Ints,
    table_of: Ints,
    table_start: Ints,
    tables: Floats,
    chosen: Ints,
) -> float:
    """Return the sum of the log-potentials at the `chosen` state of every node.

    Edge `e` joins the nodes `ends[2 * e]` and `ends[2 * e + 1]`.
    """
    optimise_for_size()
    total = 0.0
    for node in range(len(chosen)):
        total += unary[state_start[node] + chosen[node]]
    for edge in range(len(table_of)):
        row, column = ends[2 * edge], ends[2 * edge + 1]
        columns = state_start[column + 1] - state_start[column]
        total += tables[table_start[table_of[edge]] + chosen[row] * columns + chosen[column]]
    return total


@lean_kernel
def bethe_terms(
    wiring: Wiring, state: LogState, weights: Floats, terms: Floats, scratch: Floats
) -> None:
    """Fill a term for each node, then one for each edge, which add up to the Bethe log Z.

    A node's is log Σ φ Π m. An edge's is log Σ ψ c c', where the cavities c and c' are those of
    normalised beliefs. `weights` is `state.weights`, which a sum-product run always has.
    """
    nodes = len(wiring.order)
    for node in range(nodes):
        first, last = wiring.state_start[node], wiring.state_start[node + 1]
        best = _first_largest(state.beliefs, first, last - first)
        terms[node] = state.unary[first + best] - state.beliefs[first + best]
        for position in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
            terms[node] += state.messages[wiring.message_start[wiring.inbox[position]] + best]
        degree = wiring.inbox_start[node + 1] - wiring.inbox_start[node]
        terms[node] += (1 - degree) * log_dot(state.beliefs[first:last], scratch[0], 0)
    for edge in range(len(wiring.edges)):
        # Sum the table against both cavities as probabilities, each scaled by its largest.
        table = wiring.table_of[edge]
        total, log_scale = 0.0, state.peaks[table]
        for side in range(2):
            cavity, place = scratch[side], locate(wiring, 2 * edge + side)
            size = fill_cavity(state.messages, state.beliefs, place, cavity)
            top = cavity[_first_largest(cavity, 0, size)]
            for own in range(size):
                scratch[LOG_CAVITY + side, own] = cavity[own]
                cavity[own] = math.exp(cavity[own] - top)
            store(cavity, size, splat(0.0))
            log_scale += top
        pass_edge(wiring, weights, state.truncated, (2 * edge, 2 * edge), scratch, False)
        rows, columns = locate(wiring, 2 * edge)[2], size
        for row in range(rows):
            total += scratch[0, row] * scratch[FRESH, row]
        if total > UNDERFLOW_RISK:
            terms[nodes + edge] = math.log(total) + log_scale
            continue

        # That may have underflowed, so sum again in logs.
        for row in range(rows):
            logs = state.tables[wiring.table_start[table] + row * columns :]
            scratch[FRESH, row] = log_dot(scratch[LOG_CAVITY + 1][:columns], logs, 1)
        terms[nodes + edge] = log_dot(scratch[LOG_CAVITY][:rows], scratch[FRESH], 1)


@lean_inline
def _first_largest(values: Floats, first: int, size: int) -> int:
    """Return the index of the first maximum of `values[first : first + size]`, within that."""
    optimise_for_size()
    best, top = 0, values[uint64(first)]
    for index in range(1, size):
        if values[uint64(first + index)] > top:
            best, top = index, values[uint64(first + index)]
    return best
