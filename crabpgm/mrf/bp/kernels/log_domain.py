"""Message updates in the log domain, which are right for zeros and for any range of potentials.

A node's belief is its unary plus its incoming messages. A message to a neighbour starts from the
*cavity*: the belief less that neighbour's message. Where that message is -inf the cavity is taken
as -inf too, which alters the reply only at states that the neighbour has already ruled out.

Indices in inner loops are unsigned, which spares numba's test for negative ones.
Helpers that are the same in both modes take arrays instead of a `LogState`, whose type depends on
the mode, so that they are compiled only once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.table_pass import pass_edge
from crabpgm.mrf.bp.kernels.wiring import Place, Wiring, locate
from crabpgm.mrf.model.tables import TruncatedLinear
from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import lean_inline
from crabpgm.support.jit.float64x4 import (
    WIDTH,
    first_lane,
    larger,
    load,
    load_some,
    maxima,
    splat,
    store,
    store_some,
    where_above,
)
from crabpgm.support.jit.hints import optimise_for_size

STUCK = -1.0
"""A kernel returns this in place of a residual when some node's belief cannot be computed."""

OLD_MESSAGE_CAP = 1e4
"""Sum-product damping counts an old value as at most this many times the new one.

Otherwise a value would need a thousand halvings to reach 1e-300, and would never reach zero.
"""

NEGLIGIBLE_LOG = -30.0
"""A state this far below its node's likeliest no longer holds up convergence by falling."""

SCRATCH_ROWS = 6
"""Scratch space: the four rows that `pass_table` uses, then the two cavities as logs."""
FRESH = 2

UNDERFLOW_RISK = 1e-200
"""A sum of plain numbers below this is redone in logarithms."""

LOG_CAVITY = 4


class LogState(NamedTuple):
    """The potentials of a run, and its messages and beliefs, as logarithms."""

    unary: Floats
    tables: Floats
    peaks: Floats
    weights: Floats | None
    """The tables as plain numbers for sum-product, and None for max-product."""
    truncated: TruncatedLinear | None
    """The tables' Potts or truncated-linear form, if any, in the same domain as `weights`."""
    messages: Floats
    beliefs: Floats
    """The log beliefs. `gather` normalises each node's so that the largest is 0."""
    damping: float


@lean_inline
def gather(wiring: Wiring, unary: Floats, messages: Floats, beliefs: Floats, node: int) -> bool:
    """Recompute a node's log belief from its messages, and return False if no state is possible."""
    first, last = wiring.state_start[node], wiring.state_start[node + 1]
    for own in range(first, last, WIDTH):
        total = load_some(unary, own, last - own, 0.0)
        for position in range(
            uint64(wiring.inbox_start[node]), uint64(wiring.inbox_start[node + 1])
        ):
            held = wiring.message_start[uint64(wiring.inbox[position])]
            total = total + load_some(messages, held + own - first, last - own, 0.0)
        store_some(beliefs, own, last - own, total)
    return _subtract_maximum(beliefs[first:last])


@lean_inline
def fill_cavity(messages: Floats, beliefs: Floats, place: Place, cavity: Floats) -> int:
    """Write the belief of a message's receiver, less that message, and return its length.

    The `cavity` is padded with -inf to whole SIMD vectors.
    """
    belief, held, size = place
    never = splat(-np.inf)
    for own in range(0, size, WIDTH):
        incoming = load_some(messages, held + own, size - own, -np.inf)
        rest = load_some(beliefs, belief + own, size - own, 0.0) - incoming
        store(cavity, own, where_above(incoming, never, rest, never))
    return size


@lean_inline
def compute_messages(
    wiring: Wiring, state: LogState, weights: Floats | None, first: int, last: int, scratch: Floats
) -> None:
    """Compute messages `first` to `last`, one or both of an edge, normalised and undamped.

    Message `m` is left in `scratch[FRESH + m % 2]`. `weights` is `state.weights`: as an argument,
    it lets the compiler drop the other mode's code unseen.
    """
    optimise_for_size()
    # Form each sender's cavity, as probabilities for sum-product.
    for message in range(first, last + 1):
        side = (message ^ 1) & 1
        size = fill_cavity(
            state.messages, state.beliefs, locate(wiring, message ^ 1), scratch[side]
        )
        if weights is not None:
            _exponentiate(scratch[side], scratch[LOG_CAVITY + side], size)
    table = wiring.table_of[uint64(first >> 1)]
    start = wiring.table_start[uint64(table)]
    rows, columns = locate(wiring, first & ~1)[2], locate(wiring, first | 1)[2]
    # Pass the cavities through the table, and then normalise the results as logs.
    if weights is None:
        pass_edge(wiring, state.tables, state.truncated, (first, last), scratch, True)
    else:
        pass_edge(wiring, weights, state.truncated, (first, last), scratch, False)
    for message in range(first, last + 1):
        fresh = scratch[FRESH + (message & 1)][: columns if message & 1 else rows]
        if weights is None:
            _subtract_maximum(fresh)
        else:
            cavity = scratch[LOG_CAVITY + 1 - (message & 1)][: rows if message & 1 else columns]
            steps = (columns, 1) if message & 1 else (1, columns)
            _to_logs(fresh, cavity, state.tables[start:], state.peaks[table], steps)


@lean_inline
def message_residual(messages: Floats, beliefs: Floats, place: Place, fresh: Floats) -> float:
    """Return the largest change of a log value from a stored message to its `fresh` version.

    A fall at a state that is already negligible does not count, unless it is to zero: around a loop
    of hard constraints, such values fall for ever while every belief stands still.
    """
    belief, held, size = place
    never, zero, largest = splat(-np.inf), splat(0.0), splat(0.0)
    for own in range(0, size, WIDTH):
        new, old = load(fresh, own), load_some(messages, held + own, size - own, 0.0)
        belief_values = load_some(beliefs, belief + own, size - own, -np.inf)
        to_zero = where_above(new, never, zero, old - new)
        fall = where_above(belief_values, splat(NEGLIGIBLE_LOG), old - new, to_zero)
        largest = larger(where_above(belief_values, never, larger(new - old, fall), zero), largest)
    return float(first_lane(maxima(largest, largest, largest, largest)))


@lean_inline
def send(messages: Floats, place: Place, fresh: Floats, damping: float, is_sum: bool) -> None:
    """Overwrite the log message at `place` with its newly computed value `fresh`, after damping.

    With `is_sum` (sum-product), damping mixes probabilities; otherwise it mixes logs.
    """
    _, held, size = place
    if damping and is_sum:
        for own in range(size):
            entry, new = uint64(held + own), fresh[own]
            ratio = math.exp(messages[entry] - new) if new > -np.inf else 1.0
            mixed = 1.0 - damping + damping * min(ratio, OLD_MESSAGE_CAP)
            messages[entry] = new + math.log(mixed)
        return
    for own in range(0, size, WIDTH):
        quad = load_some(fresh, own, size - own, 0.0)
        if damping:
            old = load_some(messages, held + own, size - own, 0.0)
            quad = splat(damping) * old + splat(1.0 - damping) * quad
        store_some(messages, held + own, size - own, quad)


@lean_inline
def _exponentiate(cavity: Floats, logs: Floats, size: int) -> None:
    """Turn a padded log cavity into probabilities with a maximum of 1, and keep its `logs`.

    `size` is the number of states, before padding.
    """
    _subtract_maximum(cavity[:size])
    for own in range(size):
        logs[own] = cavity[own]
        cavity[own] = math.exp(cavity[own])
    store(cavity, size, splat(0.0))


@lean_inline
def _to_logs(
    sums: Floats, cavity: Floats, table: Floats, peak: float, steps: tuple[int, int]
) -> None:
    """Turn a message's linear-domain `sums` into normalised logs, in place.

    A sum that may have underflowed is recomputed from the sender's log `cavity` and the log
    `table`, whose largest entry is `peak`. `steps` are the table's strides for the sender's states
    and for the receiver's.
    """
    optimise_for_size()
    whole = 0.0
    for own in range(len(sums)):
        whole += sums[own]
        if sums[own] > UNDERFLOW_RISK:
            sums[own] = math.log(sums[own])
        else:
            sums[own] = log_dot(cavity, table[own * steps[1] :], steps[0]) - peak
    scale = math.log(whole) if whole > math.sqrt(UNDERFLOW_RISK) else log_dot(sums, sums, 0)
    if scale > -np.inf:
        for own in range(len(sums)):
            sums[own] -= scale


@lean_inline
def log_dot(logs: Floats, others: Floats, step: int) -> float:
    """Return log Σ exp(`logs[i] + others[i * step]`). A step of 0 leaves `others` out."""
    optimise_for_size()
    top, total = -np.inf, 0.0
    for index in range(len(logs)):
        term = logs[index] + (others[uint64(index * step)] if step else 0.0)
        if term > top:
            top, total = term, total * math.exp(top - term) + 1.0
        elif term > -np.inf:
            total += math.exp(term - top)
    return top + math.log(total) if total else -np.inf


@lean_inline
def _subtract_maximum(logs: Floats) -> bool:
    """Normalise logs in place so that the largest is 0, and return False if all are -inf."""
    top, size = splat(-np.inf), len(logs)
    for own in range(0, size, WIDTH):
        top = larger(load_some(logs, own, size - own, -np.inf), top)
    top = maxima(top, top, top, top)
    if first_lane(top) == -np.inf:
        return False
    for own in range(0, size, WIDTH):
        store_some(logs, own, size - own, load_some(logs, own, size - own, 0.0) - top)
    return True
