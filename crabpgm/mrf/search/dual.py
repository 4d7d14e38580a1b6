"""Sequential max-product on factors of any arity, plain or reweighted.

Each slot holds a shift, which is taken from its factor and added to its variable. That changes no
score, so whatever the shifts are, the sum of every table's maximum bounds the best score. A pass
visits the variables in order. Each collects from the factors that reach earlier variables, and
hands its belief on to those that reach later ones. If they share it, the bound never rises: this
is coordinate descent on the dual of the linear relaxation. If each gets all, it is max-product.

References:
    Kolmogorov, "A new look at reweighted message passing".
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.model.flat import start_offsets
from crabpgm.mrf.search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps
from crabpgm.mrf.search.wiring import Wiring, wire
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

_MAX_PRODUCT_PASSES, _PASSES_AT_ONCE = 30, 10
_STALLED = 1e-3
"""Of the gap to the best state: a fall of the bound that is not worth more passes."""
_ROUNDING = 1e-14
_LEAST_SHIFT = -1e12


class _Messages(NamedTuple):
    shift_start: Ints
    shifts: Floats
    spreads: Floats
    """Of each factor's table. A state that is further than this behind the best sends nothing."""
    peaks: Floats
    """After a pass, the maximum of each factor and then of each variable."""
    states: Ints
    digits: Ints
    rows: Floats


def descend(best: Incumbent) -> Steps:
    """Lower the bound until it stalls."""
    if not (passes := _Passes.within_memory(best)):
        return
    bound = np.inf
    while True:
        before = bound
        for _ in range(_PASSES_AT_ONCE):
            bound = yield from passes.run("dual", shared=True)
            best.answer.offer_upper(bound)
        gap = bound - best.answer.lower if best.answer.lower > -np.inf else 1.0
        if before - bound <= _STALLED * gap:
            return


def max_product(best: Incumbent) -> Steps:
    if passes := _Passes.within_memory(best):
        for _ in range(_MAX_PRODUCT_PASSES):
            yield from passes.run("max-product", shared=False)


class _Passes:
    def __init__(self, best: Incumbent, shift_start: Ints) -> None:
        graph = best.graph
        self.best, self.wiring, self.direction = best, wire(graph), 1
        self.messages = _Messages(
            shift_start,
            np.zeros(shift_start[-1]),
            np.where(best.has_zeros, np.inf, best.spreads)[graph.table_of],
            np.zeros(graph.factor_count + graph.variable_count),
            np.zeros(graph.variable_count, np.int64),
            np.zeros(len(graph.scope_variables), np.int64),
            np.empty((3, graph.sizes.max())),
        )

    @classmethod
    def within_memory(cls, best: Incumbent) -> "_Passes | None":
        shift_start = start_offsets(best.graph.sizes[best.graph.scope_variables])
        return cls(best, shift_start) if 32 * shift_start[-1] < best.budget.memory_bytes else None

    def run(self, method: str, shared: bool) -> Generator[float, None, float]:
        """One pass, the other way from the last. Proposes its state, and gives the bound."""
        graph, done = self.best.graph, 0
        while done < graph.variable_count:
            done, work = _pass(self.wiring, self.messages, done, self.direction, shared, STEP_WORK)
            yield work + CALL_WORK
        self.direction = -self.direction
        self.best.propose(self.messages.states, method)
        yield self.best.pass_work
        peaks = self.messages.peaks
        return graph.log_constant + float(peaks.sum() + _ROUNDING * np.abs(peaks).sum())


@lean_kernel
def _pass(
    wiring: Wiring, messages: _Messages, done: int, direction: int, shared: bool, most_work: float
) -> tuple[int, float]:
    """Go on from `done` variables, choosing each one's state given those before it."""
    state_start, log_unary, scope_start, variables, axis_factor, _, start, incident, _, _ = wiring
    shift_start, shifts, _, peaks, states, _, rows = messages
    belief, given, row = rows[0], rows[1], rows[2]
    count, work = len(states), 0.0
    while done < count and work < most_work:
        variable = done if direction > 0 else count - 1 - done
        size, onward = state_start[variable + 1] - state_start[variable], 0
        for state in range(size):
            belief[state] = given[state] = log_unary[state_start[variable] + state]
        for place in range(start[variable], start[variable + 1]):
            slot = incident[place]
            factor, at = axis_factor[slot], shift_start[slot]
            onward += _reaches(scope_start, variables, factor, variable, direction)
            collects = _reaches(scope_start, variables, factor, variable, -direction)
            if collects:
                work += _max_marginal(wiring, messages, slot, 0, row)
                peaks[factor] = _highest(row, size)
                for state in range(size):
                    shifts[at + state] = max(row[state] - peaks[factor], _LEAST_SHIFT)
                work += _max_marginal(wiring, messages, slot, direction, row)
            for state in range(size):
                belief[state] += shifts[at + state]
                given[state] += row[state] if collects else shifts[at + state]

        states[variable] = 0
        for state in range(size):
            if given[state] > given[states[variable]]:
                states[variable] = state
        degree, top = start[variable + 1] - start[variable], _highest(belief, size)
        share = 1.0 / max(onward, degree - onward, 1) if shared else 1.0
        for place in range(start[variable], start[variable + 1]):
            slot = incident[place]
            if _reaches(scope_start, variables, axis_factor[slot], variable, direction):
                for state in range(size):
                    shifts[shift_start[slot] + state] -= share * (belief[state] - top)
        peaks[len(peaks) - count + variable] = top
        done, work = done + 1, work + (degree + 1) * (15 + 3 * size)
    return done, work


@lean_helper
def _reaches(scope_start: Ints, variables: Ints, factor: int, variable: int, way: int) -> bool:
    found = False
    for slot in range(scope_start[factor], scope_start[factor + 1]):
        found |= (variables[slot] - variable) * way > 0
    return found


@lean_helper
def _highest(values: Floats, size: int) -> float:
    top = -np.inf
    for state in range(size):
        top = max(top, values[state])
    return top


@lean_helper
def _max_marginal(wiring: Wiring, messages: _Messages, own: int, decoded: int, row: Floats) -> int:
    """Maximise a factor, less its other slots' shifts, onto one slot. Gives the work.

    With a direction as `decoded`, the variables that come earlier keep the states they were given.
    """
    state_start, _, scope_start, variables, axis_factor, stride, _, _, table_at, logs = wiring
    shift_start, shifts, spreads, _, states, digits, _ = messages
    factor, variable = axis_factor[own], variables[own]
    first, last = scope_start[factor], scope_start[factor + 1]
    size, step = state_start[variable + 1] - state_start[variable], stride[own]
    base, needed, work = table_at[factor], -spreads[factor], 20
    for slot in range(first, last):
        digits[slot] = -1
        if (variables[slot] - variable) * decoded < 0:
            base += stride[slot] * states[variables[slot]]
        elif slot != own:
            digits[slot], least = 0, np.inf
            for at in range(shift_start[slot], shift_start[slot + 1]):
                least = min(least, shifts[at])
            needed -= least
    for state in range(size):
        row[state] = -np.inf
    needed -= 1e-9 * (1.0 + abs(needed))
    slot = last
    while slot >= first:
        entry, rest = base, 0.0
        for slot in range(first, last):
            if digits[slot] >= 0:
                entry += stride[slot] * digits[slot]
                rest -= shifts[shift_start[slot] + digits[slot]]
        work += 4 * (last - first)
        if rest >= needed:
            work += size
            for state in range(size):
                value = logs[np.uint64(entry + step * state)] + rest
                row[state] = value if value > row[state] else row[state]
        slot = last - 1
        while slot >= first:
            if digits[slot] >= 0:
                digits[slot] += 1
                if shift_start[slot] + digits[slot] < shift_start[slot + 1]:
                    break
                digits[slot] = 0
            slot -= 1
    return work
