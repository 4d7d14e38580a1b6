"""One message at a time, in logarithms: right for zeros and for any range of potentials.

A node's belief is its unary plus its inbox. What it tells a neighbour starts from its cavity, the
belief less that neighbour's message. Where that message is -inf the cavity is taken as -inf too,
which alters the reply only at states that the neighbour has already ruled out.

Indices in inner loops are unsigned, which spares numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from crabpgm.mrf.kernels.wiring import Wiring
from crabpgm.support.arrays import Floats
from crabpgm.support.compiled import lean_inline

IMPOSSIBLE = -1.0
"""Stands in for a residual when some node has no possible state."""

OLD_MESSAGE_CAP = 1e4
"""Sum-product damping counts an old value as at most this many times the new one.

Otherwise a value would need a thousand halvings to reach 1e-300, and would never reach zero.
"""

_NEGLIGIBLE_LOG = -30.0
_UNDERFLOW_RISK = 1e-200


class LogState(NamedTuple):
    """The potentials of a run, and its messages and beliefs, as logarithms."""

    unary: Floats
    tables: Floats
    peaks: Floats
    weights: Floats
    """Sum-product only: the tables as plain numbers."""
    messages: Floats
    beliefs: Floats
    """Each node's largest is 0."""
    maximise: bool
    damping: float


@lean_inline
def gather(wiring: Wiring, state: LogState, node: int) -> bool:
    """Recompute a node's belief. False if it has no possible state."""
    first, last = uint64(wiring.state_start[node]), uint64(wiring.state_start[node + 1])
    for own in range(first, last):
        state.beliefs[own] = state.unary[own]
    for slot in range(wiring.inbox_start[node], wiring.inbox_start[node + 1]):
        shift = uint64(wiring.message_start[wiring.inbox[slot]]) - first
        for own in range(first, last):
            state.beliefs[own] += state.messages[own + shift]
    return _lift(state.beliefs[first:last])


@lean_inline
def fill_cavity(wiring: Wiring, state: LogState, message: int, room: Floats) -> int:
    """Write a receiver's belief without one message at the front of `room`. Returns its size."""
    node = wiring.receiver[message]
    belief = state.beliefs[wiring.state_start[node] : wiring.state_start[node + 1]]
    held = state.messages[wiring.message_start[message] :]
    for own in range(len(belief)):
        room[own] = belief[own] - held[own] if held[own] > -np.inf else -np.inf
    return len(belief)


@lean_inline
def compute(wiring: Wiring, state: LogState, message: int, fresh: Floats, room: Floats) -> None:
    """Write the normalised, undamped value of a message at the front of `fresh`.

    `room` must hold twice the sender's states.
    """
    cavity = room[: fill_cavity(wiring, state, message ^ 1, room)]
    fresh = fresh[: wiring.message_start[message + 1] - wiring.message_start[message]]
    edge = wiring.edges[message >> 1]
    first = wiring.table_start[edge]
    table, peak = state.tables[first:], state.peaks[edge]
    steps = (len(fresh), 1) if message & 1 else (1, len(cavity))
    if state.maximise:
        _max_product(table, peak, steps, cavity, fresh)
        _lift(fresh)
    else:
        _sum_product(table, peak, state.weights[first:], steps, cavity, fresh, room[len(cavity) :])


@lean_inline
def distance(wiring: Wiring, state: LogState, message: int, fresh: Floats) -> float:
    """The largest change of a logarithm from a message to its `fresh` value.

    A fall at a state that is already negligible does not count: around a loop of hard
    constraints, such values fall for ever while every belief stands still.
    """
    held = state.messages[wiring.message_start[message] : wiring.message_start[message + 1]]
    belief = state.beliefs[wiring.state_start[wiring.receiver[message]] :]
    largest = 0.0
    for own in range(len(held)):
        change = fresh[own] - held[own] if belief[own] > -np.inf else 0.0
        counts = (belief[own] > _NEGLIGIBLE_LOG) | (fresh[own] == -np.inf)
        largest = max(largest, abs(change) if counts else change)
    return largest


@lean_inline
def send(wiring: Wiring, state: LogState, message: int, fresh: Floats) -> None:
    """Replace a message by its damped `fresh` value."""
    held = state.messages[wiring.message_start[message] : wiring.message_start[message + 1]]
    old, new = state.damping, 1.0 - state.damping
    if old == 0.0:
        for own in range(len(held)):
            held[own] = fresh[own]
    elif state.maximise:
        for own in range(len(held)):
            held[own] = old * held[own] + new * fresh[own]
    else:
        for own in range(len(held)):
            ratio = math.exp(held[own] - fresh[own]) if fresh[own] > -np.inf else 1.0
            held[own] = fresh[own] + math.log(new + old * min(ratio, OLD_MESSAGE_CAP))


@lean_inline
def _max_product(
    table: Floats, peak: float, steps: tuple[int, int], cavity: Floats, fresh: Floats
) -> None:
    """`fresh[r]` = max over s of `cavity[s] + table[s * steps[0] + r * steps[1]]`.

    Starts from the sender's best state, and skips those too far behind it to win anywhere.
    """
    best = 0
    for sent in range(len(cavity)):
        if cavity[sent] > cavity[best]:
            best = sent
    lowest = np.inf
    for own in range(len(fresh)):
        fresh[own] = cavity[best] + table[uint64(best * steps[0] + own * steps[1])]
        lowest = min(lowest, fresh[own])
    for sent in range(len(cavity)):
        lead = cavity[sent]
        if lead + peak > lowest and sent != best:
            for own in range(len(fresh)):
                fresh[own] = max(fresh[own], lead + table[uint64(sent * steps[0] + own * steps[1])])


@lean_inline
def _sum_product(
    table: Floats,
    peak: float,
    weights: Floats,
    steps: tuple[int, int],
    cavity: Floats,
    fresh: Floats,
    shares: Floats,
) -> None:
    """Like `_max_product` with sums, normalised.

    Sums plain numbers, at one `exp` per state, and redoes in logs any sum that may underflow.
    """
    _lift(cavity)
    for sent in range(len(cavity)):
        shares[sent] = math.exp(cavity[sent])
    whole = 0.0
    for own in range(len(fresh)):
        total = 0.0
        for sent in range(len(cavity)):
            total += shares[sent] * weights[uint64(sent * steps[0] + own * steps[1])]
        whole += total
        if total > _UNDERFLOW_RISK:
            fresh[own] = math.log(total)
        else:
            fresh[own] = log_dot(cavity, table[own * steps[1] :], steps[0]) - peak
    scale = math.log(whole) if whole > math.sqrt(_UNDERFLOW_RISK) else log_dot(fresh, fresh, 0)
    if scale > -np.inf:
        for own in range(len(fresh)):
            fresh[own] -= scale


@lean_inline
def log_dot(logs: Floats, others: Floats, step: int) -> float:
    """log Σ exp(`logs[i] + others[i * step]`). A step of 0 leaves `others` out."""
    top, total = -np.inf, 0.0
    for index in range(len(logs)):
        term = logs[index] + (others[uint64(index * step)] if step else 0.0)
        if term > top:
            top, total = term, total * math.exp(top - term) + 1.0
        elif term > -np.inf:
            total += math.exp(term - top)
    return top + math.log(total) if total else -np.inf


@lean_inline
def _lift(logs: Floats) -> bool:
    """Shift logarithms so that the largest is 0. False if all are -inf."""
    top = -np.inf
    for index in range(len(logs)):
        top = max(top, logs[index])
    if top == -np.inf:
        return False
    for index in range(len(logs)):
        logs[index] -= top
    return True
