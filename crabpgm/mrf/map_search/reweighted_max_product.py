"""Sequential reweighted message passing (SRMP), which is TRW-S for factors of any arity.

Each factor holds a message to each of its variables, which is subtracted from the factor and added
to the variable. This reparameterisation changes no score, so whatever the messages are, the sum of
every table's maximum bounds the MAP score. A pass visits the variables in order. Each collects from
the factors that reach earlier variables, and hands its belief on to those that reach later ones. If
they share the belief, the bound never rises: this is block coordinate descent on the dual of the LP
relaxation. If each gets all of it, this is plain max-product.

References:
    Kolmogorov, "A new look at reweighted message passing", IEEE TPAMI 2015.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.map_search.factor_arrays import FactorArrays, factor_arrays
from crabpgm.mrf.map_search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps
from crabpgm.mrf.model.flat import start_offsets
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

_MAX_PRODUCT_PASSES, _PASSES_AT_ONCE = 30, 10
_STALLED = 1e-3
"""Descent stops once the bound falls by less than this share of its gap to the best state."""
_ROUNDING = 1e-14
_LEAST_MESSAGE = -1e12


class _PassBuffers(NamedTuple):
    """The messages of a run, and the arrays that its passes write to."""

    message_start: Ints
    messages: Floats
    spreads: Floats
    """The range of each factor's logs. A state further than this behind the best sends nothing."""
    peaks: Floats
    """After a pass, the maximum of each reparameterised factor, and then of each variable."""
    states: Ints
    """The joint state that the last pass decoded."""
    counter: Ints
    """Scratch space for enumerating a table's entries: a state for each axis."""
    rows: Floats


def descend_dual(best: Incumbent) -> Steps:
    """Lower the LP dual's upper bound on the MAP score by SRMP passes, until it stalls.

    This is a generator that yields the work done whenever it pauses. Each bound goes to
    `best.answer`.
    """
    if not (passes := _SequentialPasses.within_memory(best)):
        return
    bound = np.inf
    while True:
        before = bound
        for _ in range(_PASSES_AT_ONCE):
            bound = yield from passes.run("dual", reweighted=True)
            best.answer.offer_upper(bound)
        gap = bound - best.answer.lower if best.answer.lower > -np.inf else 1.0
        if before - bound <= _STALLED * gap:
            return


def max_product(best: Incumbent) -> Steps:
    """Run a fixed number of sequential max-product passes, decoding a joint state after each.

    `best` keeps a decoded state if it is the best so far.
    """
    if passes := _SequentialPasses.within_memory(best):
        for _ in range(_MAX_PRODUCT_PASSES):
            yield from passes.run("max-product", reweighted=False)


class _SequentialPasses:
    """One run of sequential message passing, whose passes alternate in direction."""

    def __init__(self, best: Incumbent, message_start: Ints) -> None:
        graph = best.graph
        self.best, self.arrays, self.direction = best, factor_arrays(graph), 1
        self.buffers = _PassBuffers(
            message_start,
            np.zeros(message_start[-1]),
            np.where(best.has_zeros, np.inf, best.spreads)[graph.table_of],
            np.zeros(graph.factor_count + graph.variable_count),
            np.zeros(graph.variable_count, np.int64),
            np.zeros(len(graph.scope_variables), np.int64),
            np.empty((3, graph.sizes.max())),
        )

    @classmethod
    def within_memory(cls, best: Incumbent) -> "_SequentialPasses | None":
        """Start a run with zero messages, or return None if they would not fit in memory."""
        message_start = start_offsets(best.graph.sizes[best.graph.scope_variables])
        return (
            cls(best, message_start) if 32 * message_start[-1] < best.budget.memory_bytes else None
        )

    def run(self, method: str, reweighted: bool) -> Generator[float, None, float]:
        """Make one pass of message passing, and submit its decoded joint state to the incumbent.

        `method` names the algorithm. The value returned bounds the MAP score only if `reweighted`.
        """
        graph, done = self.best.graph, 0
        while done < graph.variable_count:
            done, work = _sequential_pass(
                self.arrays, self.buffers, done, self.direction, reweighted, STEP_WORK
            )
            yield work + CALL_WORK
        self.direction = -self.direction
        self.best.propose(self.buffers.states, method)
        yield self.best.pass_work
        peaks = self.buffers.peaks
        return graph.log_constant + float(peaks.sum() + _ROUNDING * np.abs(peaks).sum())


@lean_kernel
def _sequential_pass(
    arrays: FactorArrays,
    buffers: _PassBuffers,
    done: int,
    direction: int,
    reweighted: bool,
    most_work: float,
) -> tuple[int, float]:
    """Continue a pass after `done` variables, updating messages and decoding each variable.

    `direction` is 1 or -1. The kernel pauses after `most_work`, and returns the number of variables
    done and its work.

    If `reweighted`, a belief is shared among the later factors, as in TRW-S.
    """
    optimise_for_size()
    state_start, log_unary, scope_start, variables, axis_factor, _, start, incident, _, _ = arrays
    message_start, messages, _, peaks, states, _, rows = buffers
    belief, conditional, row = rows[0], rows[1], rows[2]
    count, work = len(states), 0.0
    while done < count and work < most_work:
        variable = done if direction > 0 else count - 1 - done
        size, onward = state_start[variable + 1] - state_start[variable], 0
        for state in range(size):
            belief[state] = conditional[state] = log_unary[state_start[variable] + state]
        # Collect messages into `belief`. `conditional` is the same sum with the earlier variables
        # fixed at their decoded states.
        for place in range(start[variable], start[variable + 1]):
            axis = incident[place]
            factor, at = axis_factor[axis], message_start[axis]
            onward += _has_variable_beyond(scope_start, variables, factor, variable, direction)
            collects = _has_variable_beyond(scope_start, variables, factor, variable, -direction)
            # The plain max-marginal is the new message, and the second one serves for decoding.
            for is_decoding in range(2 if collects else 0):
                work += _max_marginal(arrays, buffers, axis, direction * is_decoding, row)
                if not is_decoding:
                    peaks[factor] = _highest(row, size)
                    for state in range(size):
                        messages[at + state] = max(row[state] - peaks[factor], _LEAST_MESSAGE)
            for state in range(size):
                belief[state] += messages[at + state]
                conditional[state] += row[state] if collects else messages[at + state]

        # Decode the variable, and hand its belief on to the factors that reach later variables.
        states[variable] = 0
        for state in range(size):
            if conditional[state] > conditional[states[variable]]:
                states[variable] = state
        degree, top = start[variable + 1] - start[variable], _highest(belief, size)
        share = 1.0 / max(onward, degree - onward, 1) if reweighted else 1.0
        for place in range(start[variable], start[variable + 1]):
            axis = incident[place]
            if _has_variable_beyond(scope_start, variables, axis_factor[axis], variable, direction):
                for state in range(size):
                    messages[message_start[axis] + state] -= share * (belief[state] - top)
        peaks[len(peaks) - count + variable] = top
        done, work = done + 1, work + (degree + 1) * (15 + 3 * size)
    return done, work


@lean_inline
def _has_variable_beyond(
    scope_start: Ints, variables: Ints, factor: int, variable: int, direction: int
) -> bool:
    """Return whether a factor has a variable after `variable`, in a pass of this `direction`."""
    optimise_for_size()
    found = False
    for axis in range(scope_start[factor], scope_start[factor + 1]):
        found |= (variables[axis] - variable) * direction > 0
    return found


@lean_inline
def _highest(values: Floats, size: int) -> float:
    """Return the maximum of the first `size` values."""
    optimise_for_size()
    top = -np.inf
    for state in range(size):
        top = max(top, values[state])
    return top


@lean_inline
def _max_marginal(
    arrays: FactorArrays, buffers: _PassBuffers, own: int, decoded: int, row: Floats
) -> int:
    """Write to `row` a factor's max-marginal on axis `own`, less its messages on the other axes.

    If `decoded` is the direction of a pass, and not 0, the variables that come earlier in that pass
    are fixed at their decoded states. Returns the work done.
    """
    optimise_for_size()
    state_start, _, scope_start, variables, axis_factor, stride, _, _, table_at, logs = arrays
    message_start, messages, spreads, _, states, counter, _ = buffers
    factor, variable = axis_factor[own], variables[own]
    first, last = scope_start[factor], scope_start[factor + 1]
    size, step = state_start[variable + 1] - state_start[variable], stride[own]
    base, needed, work = table_at[factor], -spreads[factor], 20
    # Fix the decoded axes, and find how high the other messages' sum must be to matter.
    for axis in range(first, last):
        counter[axis] = -1
        if (variables[axis] - variable) * decoded < 0:
            base += stride[axis] * states[variables[axis]]
        elif axis != own:
            counter[axis], least = 0, np.inf
            for at in range(message_start[axis], message_start[axis + 1]):
                least = min(least, messages[at])
            needed -= least
    for state in range(size):
        row[state] = -np.inf
    needed -= 1e-9 * (1.0 + abs(needed))
    # Enumerate the joint states of the free axes, like an odometer.
    axis = last
    while axis >= first:
        entry, rest = base, 0.0
        for axis in range(first, last):
            if counter[axis] >= 0:
                entry += stride[axis] * counter[axis]
                rest -= messages[message_start[axis] + counter[axis]]
        work += 4 * (last - first)
        if rest >= needed:
            work += size
            for state in range(size):
                value = logs[np.uint64(entry + step * state)] + rest
                row[state] = value if value > row[state] else row[state]
        axis = last - 1
        while axis >= first:
            if counter[axis] >= 0:
                counter[axis] += 1
                if message_start[axis] + counter[axis] < message_start[axis + 1]:
                    break
                counter[axis] = 0
            axis -= 1
    return work
