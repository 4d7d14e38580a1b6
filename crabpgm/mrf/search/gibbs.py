"""The moves of annealing: Gibbs draws, ejection chains past zeros, and hops between local optima.

Each state's score given its neighbours, its *field*, is kept up to date, so a variable that stays
as it is costs next to nothing. A draw is the best state after Gumbel noise: no exponentials.

References:
    Glover, "Ejection chains, reference structures and alternating path methods".
    Wales and Doye, "Global optimization by basin-hopping".
"""

from typing import NamedTuple

import numpy as np

from crabpgm.mrf.search.wiring import Wiring
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

NOISE, _APART = 2**15, 2**12 + 3
DRAW, EJECT, HOP = range(3)
_LONGEST_EJECTION = 12
_MOST_WORK = 2e7
"""A call that meets variables of very many neighbours gives up compound moves, to end soon."""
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
    """The variables of a compound move, their states before it, and a mark on each."""


def start_chain(wiring: Wiring, states: Ints) -> tuple[Chain, float]:
    """A chain at some states, and the work that it took."""
    fields, entries = wiring.log_unary.copy(), wiring.table_at.copy()
    undo = np.zeros((3, len(states)), np.int64)
    chain = Chain(states.copy(), fields, entries, states.copy(), np.zeros(2), undo)
    return chain, _start(wiring, states, entries, fields)


@lean_kernel
def _start(wiring: Wiring, states: Ints, entries: Ints, fields: Floats) -> float:
    """Move `entries` to each factor's present one, and add the factors to the `fields`."""
    state_start, _, _, variables, axis_factor, stride, _, _, _, logs = wiring
    work = 0
    for slot in range(len(variables)):
        entries[axis_factor[slot]] += stride[slot] * states[variables[slot]]
    for slot in range(len(variables)):
        variable = variables[slot]
        entry = entries[axis_factor[slot]] - stride[slot] * states[variable]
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
    move: int,
    seed: int,
    first: int,
    last: int,
    hot: float,
    cold: float,
) -> float:
    """Visit the variables in turn, from visit `first` to `last`, cooling evenly. Gives the work.

    A variable that a draw leaves as it is tries the compound `move`, unless that is `DRAW`. For
    `EJECT`, a zero must cost a `wall` that dwarfs all else.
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
        elif move == HOP and work < _MOST_WORK:
            work += _hop(wiring, chain, noise, (seed >> 24) & (NOISE - 1), temperature, variable)
        elif move == EJECT and work < _MOST_WORK:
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
    state_start, _, scope_start, variables, axis_factor, stride, start, incident, _, logs = wiring
    states, fields, entries, _, gains, undo = chain
    begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
    top, chosen, work = -np.inf, -1, 10 + 4 * size
    for state in range(size):
        gain = fields[begin + state] - fields[begin + states[variable]]
        zeros, luck = np.rint(-gain / wall), noise[at + state]
        promise = gain + zeros * wall + temperature * (_BOLD * luck - zeros + _SKIP)
        if zeros > 0 and promise > 0 and luck - zeros > top:
            top, chosen = luck - zeros, state
    before, length, mended = gains[0], 0, 0
    while chosen >= 0 and length < _LONGEST_EJECTION:
        undo[0, length], undo[1, length], length = variable, states[variable], length + 1
        work += _change(wiring, chain, variable, chosen)
        top, chosen, broken = -np.inf, -1, -1
        while broken < 0 and mended < length and gains[0] < before - wall / 2:
            for place in range(start[undo[0, mended]], start[undo[0, mended] + 1]):
                if logs[entries[axis_factor[incident[place]]]] < -wall / 2:
                    broken = axis_factor[incident[place]]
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
    return int(work) + _settle(wiring, chain, length, before, temperature, noise[at ^ _APART])


@lean_helper
def _hop(
    wiring: Wiring, chain: Chain, noise: Floats, at: int, temperature: float, variable: int
) -> int:
    """Force another state, and let each neighbour of a variable that moved take its best, once."""
    state_start, _, scope_start, variables, axis_factor, _, start, incident, _, _ = wiring
    states, fields, _, _, gains, undo = chain
    size, before = state_start[variable + 1] - state_start[variable], gains[0]
    undo[0, 0], undo[1, 0], undo[2, variable], length, done = variable, states[variable], 1, 1, 0
    work = _change(wiring, chain, variable, (states[variable] + 1 + at % (size - 1)) % size)
    while done < length:
        for place in range(start[undo[0, done]], start[undo[0, done] + 1]):
            factor = axis_factor[incident[place]]
            for slot in range(scope_start[factor], scope_start[factor + 1]):
                other = variables[slot]
                if undo[2, other]:
                    continue
                begin, chosen = state_start[other], states[other]
                top = fields[begin + chosen] + 1e-3 * temperature + 1e-9
                for state in range(state_start[other + 1] - begin):
                    if fields[np.uint64(begin + state)] > top:
                        top, chosen = fields[begin + state], state
                work += 8 + state_start[other + 1] - begin
                if chosen != states[other]:
                    undo[0, length], undo[1, length], undo[2, other] = other, states[other], 1
                    work, length = work + _change(wiring, chain, other, chosen), length + 1
        done += 1
    for done in range(length):
        undo[2, undo[0, done]] = 0
    return work + _settle(wiring, chain, length, before, temperature, noise[at ^ _APART])


@lean_helper
def _settle(
    wiring: Wiring, chain: Chain, length: int, before: float, temperature: float, gumbel: float
) -> int:
    """Keep or undo a compound move, by Metropolis's rule."""
    gains, undo, work = chain.gains, chain.undo, 0
    if gains[0] - before < -temperature * np.exp(-gumbel):
        for earlier in range(length - 1, -1, -1):
            work += _change(wiring, chain, undo[0, earlier], undo[1, earlier])
        gains[0] = before
    return work


@lean_helper
def _change(wiring: Wiring, chain: Chain, variable: int, state: int) -> int:
    state_start, _, scope_start, variables, axis_factor, stride, start, incident, _, logs = wiring
    states, fields, entries, _, gains, _ = chain
    begin, work = state_start[variable], 20
    gains[0] += fields[begin + state] - fields[begin + states[variable]]
    for place in range(start[variable], start[variable + 1]):
        own = incident[place]
        factor, shift = axis_factor[own], stride[own] * (state - states[variable])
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
