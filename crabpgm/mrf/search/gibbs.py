"""The moves of annealing: Gibbs draws, and ejection chains for states that a zero bars.

Each state's score given its neighbours, its *field*, is kept up to date, so a variable that stays
as it is costs next to nothing. A draw is the best state after Gumbel noise: no exponentials.

References:
    Glover, "Ejection chains, reference structures and alternating path methods".
"""

from typing import NamedTuple

import numpy as np

from crabpgm.mrf.search.wiring import Wiring
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import lean_helper, lean_kernel

NOISE = 2**15
_LONGEST_EJECTION = 12
_BOLD, _SKIP = 2.0, 4.0
"""In temperatures: the noise on a barred state's gain, and the loss past which it is not tried."""


class Chain(NamedTuple):
    states: Ints
    fields: Floats
    entries: Ints
    """Where in `logs` each factor's present entry is."""
    best: Ints
    gains: Floats
    """Since the start: now, and at `best`."""
    undo: Ints
    """The variables of an ejection chain, and their states before it."""


def start_chain(wiring: Wiring, states: Ints) -> tuple[Chain, float]:
    """A chain at some states, and the work that it took."""
    fields, entries = wiring.log_unary.copy(), wiring.table_at.copy()
    undo = np.empty((2, _LONGEST_EJECTION), np.int64)
    chain = Chain(states.copy(), fields, entries, states.copy(), np.zeros(2), undo)
    return chain, _start(wiring, states, entries, fields)


@lean_kernel
def _start(wiring: Wiring, states: Ints, entries: Ints, fields: Floats) -> float:
    """Move `entries` to each factor's present one, and add the factors to the `fields`."""
    state_start, _, _, variables, slot_factor, stride, _, _, _, logs = wiring
    work = 0
    for slot in range(len(variables)):
        entries[slot_factor[slot]] += stride[slot] * states[variables[slot]]
    for slot in range(len(variables)):
        variable = variables[slot]
        entry = entries[slot_factor[slot]] - stride[slot] * states[variable]
        for state in range(state_start[variable], state_start[variable + 1]):
            fields[state] += logs[entry]
            entry, work = entry + stride[slot], work + 2
    return float(work)


@lean_kernel
def sample(
    wiring: Wiring,
    chain: Chain,
    noise: Floats,
    wall: float,
    seed: int,
    first: int,
    last: int,
    hot: float,
    cold: float,
) -> float:
    """Visit the variables in turn, from visit `first` to `last`, cooling evenly. Gives the work.

    If a zero costs a `wall` that dwarfs all else, ejection chains are tried too. Otherwise it is 0.
    """
    states, fields, _, best, gains, _ = chain
    state_start, count = wiring.state_start, len(states)
    variable, work, temperature, cooling = first % count, 0, hot, (hot - cold) / (last - first)
    for _ in range(first, last):
        seed = seed * 6364136223846793005 + 1442695040888963407
        begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
        at, top, drawn = (seed >> 40) & (NOISE - 1), -np.inf, 0
        for state in range(size):
            value = fields[np.uint64(begin + state)] + temperature * noise[np.uint64(at + state)]
            if value > top:
                top, drawn = value, state
        if drawn != states[variable]:
            work += _change(wiring, chain, variable, drawn)
        elif wall:
            at = (seed >> 24) & (NOISE - 1)
            work += _eject(wiring, chain, noise, at, wall, temperature, variable)
        variable, work, temperature = variable + 1, work + 5 + size, temperature - cooling
        if variable == count:
            variable = 0
            if gains[0] > gains[1]:
                gains[1] = gains[0]
                for other in range(count):
                    best[other] = states[other]
    return float(work)


@lean_helper
def _eject(
    wiring: Wiring,
    chain: Chain,
    noise: Floats,
    at: int,
    wall: float,
    temperature: float,
    variable: int,
) -> int:
    """Force a barred state, and mend each zero so met by moving a variable that has not moved.

    Metropolis's rule then keeps or undoes the whole.
    """
    state_start, _, scope_start, variables, slot_factor, stride, start, incident, _, logs = wiring
    states, fields, entries, _, gains, undo = chain
    begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
    top, chosen, work = -_SKIP * temperature, -1, 10 + 4 * size
    for state in range(size):
        gain = fields[begin + state] - fields[begin + states[variable]]
        zeros = np.rint(-gain / wall)
        value = gain + zeros * wall + temperature * (_BOLD * noise[at + state] - zeros)
        if zeros > 0 and value > top:
            top, chosen = value, state
    before, length, mended = gains[0], 0, 0
    while chosen >= 0 and length < _LONGEST_EJECTION:
        undo[0, length], undo[1, length], length = variable, states[variable], length + 1
        work += _change(wiring, chain, variable, chosen)
        top, chosen, broken = -np.inf, -1, -1
        while broken < 0 and mended < length and gains[0] < before - wall / 2:
            for place in range(start[undo[0, mended]], start[undo[0, mended] + 1]):
                if logs[entries[slot_factor[incident[place]]]] < -wall / 2:
                    broken = slot_factor[incident[place]]
                work += 3
            mended += broken < 0
        for slot in range(scope_start[max(broken, 0)], scope_start[broken + 1]):
            other, moved = variables[slot], False
            for earlier in range(length):
                moved |= undo[0, earlier] == other
            begin, held, at = state_start[other], states[other], (at + 97) & (NOISE - 1)
            for state in range(0 if moved else state_start[other + 1] - begin):
                value = (
                    fields[begin + state] - fields[begin + held] + temperature * noise[at + state]
                )
                if (
                    value > top
                    and logs[entries[broken] + stride[slot] * (state - held)] > -wall / 2
                ):
                    top, chosen, variable = value, state, other
                work += 3
    if gains[0] - before < -temperature * np.exp(-noise[(at + 4099) & (NOISE - 1)]):
        for earlier in range(length - 1, -1, -1):
            work += _change(wiring, chain, undo[0, earlier], undo[1, earlier])
        gains[0] = before
    return work


@lean_helper
def _change(wiring: Wiring, chain: Chain, variable: int, state: int) -> int:
    state_start, _, scope_start, variables, slot_factor, stride, start, incident, _, logs = wiring
    states, fields, entries, _, gains, _ = chain
    begin, work = state_start[variable], 20
    gains[0] += fields[begin + state] - fields[begin + states[variable]]
    for place in range(start[variable], start[variable + 1]):
        own = incident[place]
        factor, shift = slot_factor[own], stride[own] * (state - states[variable])
        for slot in range(scope_start[factor], scope_start[factor + 1]):
            if slot != own:
                other, step = variables[slot], stride[slot]
                entry = entries[factor] - step * states[other]
                for field in range(state_start[other], state_start[other + 1]):
                    change = logs[np.uint64(entry + shift)] - logs[np.uint64(entry)]
                    fields[np.uint64(field)] += change
                    entry += step
                work += 12 + 2 * (state_start[other + 1] - state_start[other])
        entries[factor] += shift
    states[variable] = state
    return work
