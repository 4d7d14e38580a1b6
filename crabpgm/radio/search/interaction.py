"""What two offers add together, beyond the sum of what each adds alone.

With all other gNBs held still, offers a and b shift the tallies by Δa + Δb + C, where the
correction C comes from the few zones that both have marked. The interaction is then

    Σ over tallies T of  w(T + Δa + Δb + C) − w(T + Δa) − w(T + Δb) + w(T),

in which only the tallies that both shift, or that C touches, contribute.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.radio.search.offers import Offers, first_shift
from crabpgm.radio.search.state import (
    SIGNAL,
    SLOT,
    TIE,
    TOTAL,
    State,
    foreign_noise,
    level_of,
    most_links,
    strongest_entry,
    tally_of,
    worth,
)
from crabpgm.radio.search.terrain import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GNB,
    INSTANT,
    VEHICLES,
    ZONE,
    Terrain,
)
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import lean_inline, lean_kernel
from crabpgm.support.simd import lowest_bit

_LEVELS = 128
"""A zone's outcome is `tally × _LEVELS + level`, or 0 if it is not served."""

# Columns of `Ledger.rows`: the tally, the offers of each side that shift it, and if C touches it.
_TALLY, _SHIFTERS, _CORRECTED = 0, 1, 3


class Ledger(NamedTuple):
    """Working memory for one pair at a time, with a row per tally involved. One for each thread."""

    rows: Ints
    size: Ints
    local: Ints
    """For each tally of the state, its row here, or -1."""
    shifts: Floats
    """Shape (rows, side, offer, 3)."""
    corrections: Floats
    """Shape (rows, offer, offer, 3)."""
    outcomes: Ints
    link_to: Ints
    """By zone: the link from the pair's first gNB, where it has one."""


def make_ledger(terrain: Terrain, offers: int) -> Ledger:
    own = terrain.slots * terrain.instants
    tallies = (len(terrain.gnb_start) - 1) * own
    rows = min(tallies, 3 * most_links(terrain) + 2 * own)
    return Ledger(
        rows=np.zeros((rows, 4), np.int64),
        size=np.zeros(16, np.int64),
        local=np.full(tallies, -1, np.int64),
        shifts=np.zeros((rows, 2, offers, 3)),
        corrections=np.zeros((rows, offers, offers, 3)),
        outcomes=np.zeros(offers + 16, np.int64),
        link_to=np.full(len(terrain.zones), -1, np.int64),
    )


@lean_kernel
def interactions(
    terrain: Terrain,
    state: State,
    offers: Offers,
    pairs: Ints,
    ledger: Ledger,
    tables: Floats,
    strengths: Floats,
) -> None:
    """Fill `tables`, shape (pairs, offers, offers), and each one's largest magnitude.

    Pairs are sorted, and each has its lower gNB first.
    """
    for pair in range(len(tables)):
        table, strengths[pair] = tables[pair], 0.0
        for a in range(len(table)):
            for b in range(len(table)):
                table[a, b] = 0.0
        g, h = pairs[pair, 0], pairs[pair, 1]
        begin, end = terrain.gnb_start[g], terrain.gnb_start[g + 1]
        if pair == 0 or g != pairs[pair - 1, 0]:
            for link in range(begin, end):
                if terrain.links[link, ZONE] >= 0:
                    ledger.link_to[terrain.links[link, ZONE]] = link
        if offers.counts[g] == 1 or offers.counts[h] == 1:
            continue
        for second in range(terrain.gnb_start[h], terrain.gnb_start[h + 1]):
            first = ledger.link_to[terrain.links[second, ZONE]] if offers.marks[second] else -1
            if begin <= first < end and offers.marks[first]:
                _correct(terrain, state, offers, ledger, first, second)
        for side in range(2):
            _enter_shifts(terrain, offers, ledger, side, h if side else g)
        for row in range(ledger.size[0]):
            _settle(terrain, state, ledger, row, table[: offers.counts[g]], offers.counts[h])
        ledger.size[0] = 0
        for a in range(1, offers.counts[g]):
            for b in range(1, offers.counts[h]):
                strengths[pair] = max(strengths[pair], abs(table[a, b]))


@lean_inline
def _row_of(ledger: Ledger, tally: int) -> int:
    if ledger.local[tally] < 0:
        row = ledger.size[0]
        ledger.size[0] += 1
        ledger.local[tally], ledger.rows[row, _TALLY] = row, tally
        ledger.rows[row, _SHIFTERS] = ledger.rows[row, _SHIFTERS + 1] = 0
        ledger.rows[row, _CORRECTED] = 0
    return int(ledger.local[tally])


@lean_inline
def _enter_shifts(terrain: Terrain, offers: Offers, ledger: Ledger, side: int, gnb: int) -> None:
    for index in range(1, offers.counts[gnb]):
        at = first_shift(terrain, gnb)
        while offers.shifted[index, at] >= 0:
            # What the second side alone shifts contributes nothing.
            if side == 0 or ledger.local[offers.shifted[index, at]] >= 0:
                row = _row_of(ledger, offers.shifted[index, at])
                ledger.rows[row, _SHIFTERS + side] |= 1 << index
                for column in range(3):
                    ledger.shifts[row, side, index, column] = offers.shifts[index, at, column]
            at += 1


@lean_inline
def _settle(
    terrain: Terrain, state: State, ledger: Ledger, row: int, table: Floats, columns: int
) -> None:
    """Add one tally's term to a table, and clear its row."""
    tally, corrected = ledger.rows[row, _TALLY], ledger.rows[row, _CORRECTED]
    first, second = ledger.rows[row, _SHIFTERS], ledger.rows[row, _SHIFTERS + 1]
    ledger.local[tally] = -1
    if not (corrected or (first and second)):
        return
    n, r, s = state.tallies[tally, 0], state.tallies[tally, 1], state.tallies[tally, 2]
    still = worth(terrain, n, r, s)
    for a in range(1, len(table)):
        if not (corrected or first >> a & 1):
            continue
        one, on = ledger.shifts[row, 0, a], first >> a & 1
        na, ra, sa = n + on * one[0], r + on * one[1], s + on * one[2]
        alone = worth(terrain, na, ra, sa) - still
        for b in range(1, columns):
            two, fix, on = ledger.shifts[row, 1, b], ledger.corrections[row, a, b], second >> b & 1
            nb, rb, sb = on * two[0], on * two[1], on * two[2]
            both = worth(terrain, na + nb + fix[0], ra + rb + fix[1], sa + sb + fix[2])
            table[a, b] += both - alone - (worth(terrain, n + nb, r + rb, s + sb) if on else still)
            fix[0] = fix[1] = fix[2] = 0.0


Side = tuple[int, float, float, int]
"""One of the pair at a zone: its link; for a vehicle that faces it, the noise from all others but
the pair, and how it hears the other of the pair; and the tally of its slot 0."""

Rival = tuple[float, float, float, float, int, int]
"""Who else would serve: signal, noise, how it hears each of the pair, tally, and entry."""


@lean_inline
def _side(terrain: Terrain, state: State, link: int, other: int, first: int, last: int) -> Side:
    noise = foreign_noise(terrain, state, link, first, last, other, other)
    hears = terrain.coupling[0, terrain.links[link, COUPLING] + other - first]
    tally = terrain.links[link, GNB] * terrain.slots * terrain.instants
    return link, noise, hears, tally + terrain.zones[terrain.links[link, ZONE], INSTANT]


@lean_inline
def _outcome(
    terrain: Terrain, offers: Offers, g: Side, h: Side, rival: Rival, a: int, b: int
) -> int:
    rows = offers.emission
    signal_g, signal_h = rows[3 * a + SIGNAL, g[0]], rows[3 * b + SIGNAL, h[0]]
    total_g, total_h = rows[3 * a + TOTAL, g[0]], rows[3 * b + TOTAL, h[0]]
    second = signal_h > signal_g * TIE
    side, index, signal = (h, b, signal_h) if second else (g, a, signal_g)
    if signal > rival[0] * (TIE if rival[5] < terrain.links[side[0], ENTRY] else 1 / TIE):
        own, other = (total_h, total_g) if second else (total_g, total_h)
        crowding = terrain.crowding * (min(signal_g, signal_h) > 0)
        sinr = signal / (side[1] + (own - signal) + side[2] * other + crowding)
        tally = side[3] + int(rows[3 * index + SLOT, side[0]]) * terrain.instants
    elif rival[0] > 0:
        crowding = terrain.crowding * (int(signal_g > 0) + int(signal_h > 0))
        sinr = rival[0] / (rival[1] + rival[2] * total_g + rival[3] * total_h + crowding)
        tally = rival[4]
    else:
        return 0
    level = level_of(terrain, sinr)
    return tally * _LEVELS + level if level else 0


@lean_inline
def _correct(
    terrain: Terrain, state: State, offers: Offers, ledger: Ledger, link_g: int, link_h: int
) -> None:
    """Add a zone's part of C, for each two offers that have marked it."""
    zone = terrain.links[link_g, ZONE]
    entry_g, entry_h = terrain.links[link_g, ENTRY], terrain.links[link_h, ENTRY]
    first = terrain.zones[zone, FIRST_ENTRY]
    last = first + terrain.zones[zone, ENTRIES]
    g = _side(terrain, state, link_g, entry_h, first, last)
    h = _side(terrain, state, link_h, entry_g, first, last)
    entry = strongest_entry(state, first, last, entry_g, entry_h)
    rival = (0.0, 1.0, 0.0, 0.0, 0, 0)
    if entry >= 0:
        link, signal = terrain.entry_link[entry], np.float64(state.emission[SIGNAL, entry])
        noise = foreign_noise(terrain, state, link, first, last, entry_g, entry_h)
        row = terrain.links[link, COUPLING] - first
        rival = (
            signal,
            noise + (state.emission[TOTAL, entry] - signal),
            np.float64(terrain.coupling[0, row + entry_g]),
            np.float64(terrain.coupling[0, row + entry_h]),
            tally_of(terrain, state, entry, zone),
            entry,
        )
    # Offer 0 of each side is scored along with the marked ones.
    firsts, vehicles = offers.marks[link_g] | 1, terrain.zones[zone, VEHICLES]
    while firsts:
        a, seconds, alone = lowest_bit(firsts), offers.marks[link_h] | 1, 0
        firsts &= firsts - 1
        while seconds:
            b = lowest_bit(seconds)
            seconds &= seconds - 1
            both = _outcome(terrain, offers, g, h, rival, a, b)
            if a == 0:
                ledger.outcomes[b] = both
            elif b == 0:
                alone = both
            else:
                outcomes = (both, alone, ledger.outcomes[b], ledger.outcomes[0])
                _book(terrain, ledger, outcomes, a, b, vehicles)


@lean_inline
def _book(
    terrain: Terrain,
    ledger: Ledger,
    outcomes: tuple[int, int, int, int],
    a: int,
    b: int,
    vehicles: int,
) -> None:
    """`outcomes` are those with both offers, with a, with b, and with neither."""
    both, only_a, only_b, neither = outcomes
    if (both == only_a and only_b == neither) or (both == only_b and only_a == neither):
        return
    for index in range(4):
        if outcomes[index]:
            row, level = _row_of(ledger, outcomes[index] >> 7), outcomes[index] & (_LEVELS - 1)
            ledger.rows[row, _CORRECTED] = 1
            weight = vehicles if index in (0, 3) else -vehicles
            for column in range(3):
                ledger.corrections[row, a, b, column] += weight * terrain.earnings[level, column]
