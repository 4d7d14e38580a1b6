"""What two candidates add together, beyond the sum of what each adds alone.

With all other gNBs held still, candidates a and b shift the tallies by Δa + Δb + C, where the
correction C comes from the few zones that both have marked. The interaction is then

    Σ over tallies T of  w(T + Δa + Δb + C) − w(T + Δa) − w(T + Δb) + w(T),

in which only the tallies that both shift, or that C touches, contribute. For a simple network
this is exact. For others C takes each link's strongest path and one server, so it is a guide.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.candidates import CandidateTables, first_shift
from crabpgm.planning.incremental.emission import SIGNAL, SLOT, TOTAL
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GNB,
    INSTANT,
    VEHICLES,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    TIE,
    State,
    foreign_noise,
    level_of,
    most_links,
    strongest_entry,
    tally_of,
    worth,
)
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float32x16 import lowest_bit

_LEVELS = 128
"""A zone's outcome is `tally × _LEVELS + level`, or 0 if it is not served."""

# Columns of `PairWorkspace.rows`: the tally, each side's candidates that shift it,
# and whether C touches it.
_TALLY, _SHIFTERS, _CORRECTED = 0, 1, 3


class PairWorkspace(NamedTuple):
    """Working memory for one pair at a time, with a row per tally involved. One for each thread."""

    rows: Ints
    size: Ints
    local: Ints
    """For each tally of the state, its row here, or -1."""
    shifts: Floats
    """Shape (rows, side, candidate, 3)."""
    corrections: Floats
    """Shape (rows, candidate, candidate, 3)."""
    outcomes: Ints
    link_to: Ints
    """By zone: the link from the pair's first gNB, where it has one."""


def make_pair_workspace(tables: LinkTables, most: int) -> PairWorkspace:
    own = tables.slots * tables.instants
    tallies = (len(tables.gnb_start) - 1) * own
    rows = min(tallies, (2 + tables.servers) * most_links(tables) + 2 * own)
    return PairWorkspace(
        rows=np.zeros((rows, 4), np.int64),
        size=np.zeros(16, np.int64),
        local=np.full(tallies, -1, np.int64),
        shifts=np.zeros((rows, 2, most, 3)),
        corrections=np.zeros((rows, most, most, 3)),
        outcomes=np.zeros(most + 16, np.int64),
        link_to=np.full(len(tables.zones), -1, np.int64),
    )


@lean_kernel
def interactions(
    tables: LinkTables,
    state: State,
    candidates: CandidateTables,
    pairs: Ints,
    workspace: PairWorkspace,
    pair_terms: Floats,
    strengths: Floats,
) -> None:
    """Fill `pair_terms`, shape (pairs, candidates, candidates), and each one's largest magnitude.

    Pairs are sorted, and each has its lower gNB first.
    """
    for pair in range(len(pair_terms)):
        table, strengths[pair] = pair_terms[pair], 0.0
        for a in range(len(table)):
            for b in range(len(table)):
                table[a, b] = 0.0
        g, h = pairs[pair, 0], pairs[pair, 1]
        begin, end = tables.gnb_start[g], tables.gnb_start[g + 1]
        if pair == 0 or g != pairs[pair - 1, 0]:
            for link in range(begin, end):
                if tables.links[link, ZONE] >= 0:
                    workspace.link_to[tables.links[link, ZONE]] = link
        if candidates.counts[g] == 1 or candidates.counts[h] == 1:
            continue
        for second in range(tables.gnb_start[h], tables.gnb_start[h + 1]):
            first = (
                workspace.link_to[tables.links[second, ZONE]] if candidates.marks[second] else -1
            )
            if begin <= first < end and candidates.marks[first]:
                _correct(tables, state, candidates, workspace, first, second)
        for side in range(2):
            _enter_shifts(tables, candidates, workspace, side, h if side else g)
        for row in range(workspace.size[0]):
            _settle(
                tables, state, workspace, row, table[: candidates.counts[g]], candidates.counts[h]
            )
        workspace.size[0] = 0
        for a in range(1, candidates.counts[g]):
            for b in range(1, candidates.counts[h]):
                strengths[pair] = max(strengths[pair], abs(table[a, b]))


@lean_inline
def _row_of(workspace: PairWorkspace, tally: int) -> int:
    if workspace.local[tally] < 0:
        row = workspace.size[0]
        workspace.size[0] += 1
        workspace.local[tally], workspace.rows[row, _TALLY] = row, tally
        workspace.rows[row, _SHIFTERS] = workspace.rows[row, _SHIFTERS + 1] = 0
        workspace.rows[row, _CORRECTED] = 0
    return int(workspace.local[tally])


@lean_inline
def _enter_shifts(
    tables: LinkTables, candidates: CandidateTables, workspace: PairWorkspace, side: int, gnb: int
) -> None:
    for index in range(1, candidates.counts[gnb]):
        at = first_shift(tables, gnb)
        while candidates.shifted[index, at] >= 0:
            # What the second side alone shifts contributes nothing.
            if side == 0 or workspace.local[candidates.shifted[index, at]] >= 0:
                row = _row_of(workspace, candidates.shifted[index, at])
                workspace.rows[row, _SHIFTERS + side] |= 1 << index
                for column in range(3):
                    workspace.shifts[row, side, index, column] = candidates.shifts[
                        index, at, column
                    ]
            at += 1


@lean_inline
def _settle(
    tables: LinkTables,
    state: State,
    workspace: PairWorkspace,
    row: int,
    table: Floats,
    columns: int,
) -> None:
    """Add one tally's term to a table, and clear its row."""
    tally, corrected = workspace.rows[row, _TALLY], workspace.rows[row, _CORRECTED]
    first, second = workspace.rows[row, _SHIFTERS], workspace.rows[row, _SHIFTERS + 1]
    workspace.local[tally] = -1
    if not (corrected or (first and second)):
        return
    n, r, s = state.tallies[tally, 0], state.tallies[tally, 1], state.tallies[tally, 2]
    still = worth(tables, n, r, s)
    for a in range(1, len(table)):
        if not (corrected or first >> a & 1):
            continue
        one, on = workspace.shifts[row, 0, a], first >> a & 1
        na, ra, sa = n + on * one[0], r + on * one[1], s + on * one[2]
        alone = worth(tables, na, ra, sa) - still
        for b in range(1, columns):
            two, fix, on = (
                workspace.shifts[row, 1, b],
                workspace.corrections[row, a, b],
                second >> b & 1,
            )
            nb, rb, sb = on * two[0], on * two[1], on * two[2]
            both = worth(tables, na + nb + fix[0], ra + rb + fix[1], sa + sb + fix[2])
            table[a, b] += both - alone - (worth(tables, n + nb, r + rb, s + sb) if on else still)
            fix[0] = fix[1] = fix[2] = 0.0


class Side(NamedTuple):
    """One of the pair, at a zone whose vehicles face it."""

    link: int
    noise: float
    """From all others but the pair."""
    hears: float
    """The share of the other's power that is heard."""
    tally: int
    """That of its slot 0."""


class Rival(NamedTuple):
    """Who else would serve the zone."""

    signal: float
    noise: float
    hears_g: float
    hears_h: float
    tally: int
    entry: int


@lean_inline
def _side(tables: LinkTables, state: State, link: int, other: int, first: int, last: int) -> Side:
    noise = foreign_noise(tables, state, link, first, last, other, other)
    hears = tables.coupling[0, tables.links[link, COUPLING] + other - first]
    tally = tables.links[link, GNB] * tables.slots * tables.instants
    return Side(link, noise, hears, tally + tables.zones[tables.links[link, ZONE], INSTANT])


@lean_inline
def _outcome(
    tables: LinkTables, candidates: CandidateTables, g: Side, h: Side, rival: Rival, a: int, b: int
) -> int:
    rows = candidates.emission
    signal_g, signal_h = rows[3 * a + SIGNAL, g.link], rows[3 * b + SIGNAL, h.link]
    total_g, total_h = rows[3 * a + TOTAL, g.link], rows[3 * b + TOTAL, h.link]
    second = signal_h > signal_g * TIE
    side, index, signal = (h, b, signal_h) if second else (g, a, signal_g)
    if signal > rival.signal * (TIE if rival.entry < tables.links[side.link, ENTRY] else 1 / TIE):
        own, other = (total_h, total_g) if second else (total_g, total_h)
        sinr = signal / (side.noise + (own - signal) + side.hears * other)
        tally = side.tally + int(rows[3 * index + SLOT, side.link]) * tables.instants
    elif rival.signal > 0:
        sinr = rival.signal / (rival.noise + rival.hears_g * total_g + rival.hears_h * total_h)
        tally = rival.tally
    else:
        return 0
    level = level_of(tables, sinr)
    return tally * _LEVELS + level if level else 0


@lean_inline
def _correct(
    tables: LinkTables,
    state: State,
    candidates: CandidateTables,
    workspace: PairWorkspace,
    link_g: int,
    link_h: int,
) -> None:
    """Add a zone's part of C, for each two candidates that have marked it."""
    zone = tables.links[link_g, ZONE]
    entry_g, entry_h = tables.links[link_g, ENTRY], tables.links[link_h, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    g = _side(tables, state, link_g, entry_h, first, last)
    h = _side(tables, state, link_h, entry_g, first, last)
    entry = strongest_entry(state, first, last, entry_g, entry_h)
    rival = Rival(0.0, 1.0, 0.0, 0.0, 0, 0)
    if entry >= 0:
        link, signal = tables.entry_link[entry], np.float64(state.emission[SIGNAL, entry])
        noise = foreign_noise(tables, state, link, first, last, entry_g, entry_h)
        row = tables.links[link, COUPLING] - first
        rival = Rival(
            signal,
            noise + (state.emission[TOTAL, entry] - signal),
            np.float64(tables.coupling[0, row + entry_g]),
            np.float64(tables.coupling[0, row + entry_h]),
            tally_of(tables, state, entry, zone),
            entry,
        )
    # Candidate 0 of each side is scored along with the marked ones.
    firsts, vehicles = candidates.marks[link_g] | 1, tables.zones[zone, VEHICLES]
    while firsts:
        a, seconds, alone = lowest_bit(firsts), candidates.marks[link_h] | 1, 0
        firsts &= firsts - 1
        while seconds:
            b = lowest_bit(seconds)
            seconds &= seconds - 1
            both = _outcome(tables, candidates, g, h, rival, a, b)
            if a == 0:
                workspace.outcomes[b] = both
            elif b == 0:
                alone = both
            else:
                outcomes = (both, alone, workspace.outcomes[b], workspace.outcomes[0])
                _book(tables, workspace, outcomes, a, b, vehicles)


@lean_inline
def _book(
    tables: LinkTables,
    workspace: PairWorkspace,
    outcomes: tuple[int, int, int, int],
    a: int,
    b: int,
    vehicles: int,
) -> None:
    """`outcomes` are those with both candidates, with a, with b, and with neither."""
    both, only_a, only_b, neither = outcomes
    if (both == only_a and only_b == neither) or (both == only_b and only_a == neither):
        return
    for index in range(4):
        if outcomes[index]:
            row, level = _row_of(workspace, outcomes[index] >> 7), outcomes[index] & (_LEVELS - 1)
            workspace.rows[row, _CORRECTED] = 1
            weight = vehicles if index in (0, 3) else -vehicles
            for column in range(3):
                workspace.corrections[row, a, b, column] += weight * tables.earnings[level, column]
