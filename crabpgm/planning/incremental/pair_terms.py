"""This module computes the node and edge terms of the MRF over every gNB's candidate beams.

A *candidate* is a configuration that a gNB might change to. Its node term is the utility that it
adds alone. The edge term of two candidates is what they add together, beyond their two node terms.

With all other gNBs fixed, candidates a and b change the beam sums by Δa + Δb + C, where the
correction C comes from the few zones that both affect. With w for `beam_utility`, the edge term is

    Σ over servers T of  w(T + Δa + Δb + C) − w(T + Δa) − w(T + Δb) + w(T),

to which only the servers that both change, or that C touches, contribute. For a simple network this
is exact. For others, C takes each link's strongest path and one server, so it is an estimate.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_powers import RF_CHAIN, SIGNAL, TOTAL, compute_link_powers
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GNB,
    SCENARIO,
    VEHICLES,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    TIE,
    SearchState,
    beam_utility,
    cqi_index,
    most_links,
    noise_plus_interference,
    server_of,
    strongest_entry,
)
from crabpgm.planning.incremental.view import LOCAL_SERVERS, GnbView, mark_changes
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel
from crabpgm.support.jit.float32x16 import LANES, bits, load, lowest_bit, magnitude


class CandidateTables(NamedTuple):
    """Every gNB's candidates and their separate effects. Candidate 0 is the current
    configuration.
    """

    beams: Ints
    """Shape (gNBs, candidates, RF chains)."""
    counts: Ints
    gains: Floats
    """The utility that a candidate adds while all other gNBs stay fixed; −∞ past the last one."""
    link_powers: Singles
    """Three rows of link powers for each candidate, with a column for each link."""
    marks: Ints
    """By link: a bit for each candidate that could change the zone's outcome, even in a pair."""
    changed_servers: Ints
    """For each candidate, from its gNB's `first_delta` on: the servers that it changes, then -1."""
    deltas: Floats
    """The change in the beam sums of each of those servers."""
    negligible: float
    """A change in interference below this share of a zone's signal does not mark the link."""


def make_candidate_tables(tables: LinkTables, most: int, negligible: float) -> CandidateTables:
    """Allocate empty tables for up to `most` candidates per gNB."""
    gnbs, links = len(tables.gnb_start) - 1, len(tables.links)
    deltas = links * tables.servers + gnbs * (tables.rf_chains * tables.scenarios + 1)
    return CandidateTables(
        beams=np.zeros((gnbs, most, tables.rf_chains), np.int64),
        counts=np.zeros(gnbs, np.int64),
        gains=np.zeros((gnbs, most)),
        link_powers=np.zeros((3 * most, links), np.float32),
        marks=np.zeros(links, np.int64),
        changed_servers=np.zeros((most, deltas), np.int64),
        deltas=np.zeros((most, deltas, 3)),
        negligible=negligible,
    )


@lean_inline
def first_delta(tables: LinkTables, gnb: int) -> int:
    """Return the column at which a gNB's lists start in `changed_servers` and `deltas`."""
    return int(
        tables.gnb_start[gnb] * tables.servers + gnb * (tables.rf_chains * tables.scenarios + 1)
    )


@lean_helper
def clear_candidates(
    tables: LinkTables, state: SearchState, view: GnbView, candidates: CandidateTables, gnb: int
) -> None:
    """Reset a gNB's candidates to its current configuration alone. Its view must be newly
    opened.
    """
    first = tables.gnb_start[gnb]
    candidates.counts[gnb] = 1
    for index in range(candidates.gains.shape[1]):
        candidates.gains[gnb, index] = -np.inf if index else 0.0
    for rf_chain in range(tables.rf_chains):
        candidates.beams[gnb, 0, rf_chain] = view.beams[rf_chain]
    compute_link_powers(tables, gnb, view.beams, view.scratch, candidates.link_powers, 0, first)
    for link in range(first, tables.gnb_start[gnb + 1]):
        candidates.marks[link] = 0
        strength = state.strength[max(tables.links[link, ZONE], 0)]
        view.scratch[0, link - first] = candidates.negligible * max(strength, 1.0)


@lean_inline
def _is_listed(candidates: CandidateTables, gnb: int, beams: Ints) -> bool:
    """Return whether a gNB already has a candidate with these beams, on whichever RF chains."""
    for index in range(candidates.counts[gnb]):
        same = True
        for beam in beams:
            excess = 0
            for rf_chain in range(len(beams)):
                excess += int(beams[rf_chain] == beam) - int(
                    candidates.beams[gnb, index, rf_chain] == beam
                )
            same &= excess == 0
        if same:
            return True
    return False


@lean_helper
def add_candidate(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    candidates: CandidateTables,
    gnb: int,
    gain: float,
) -> None:
    """Add the view's beams as a candidate with utility gain `gain`, if they are new and there is
    room.
    """
    index = candidates.counts[gnb]
    if index == candidates.gains.shape[1] or _is_listed(candidates, gnb, view.beams):
        return
    candidates.counts[gnb] += 1
    candidates.gains[gnb, index] = gain
    for rf_chain in range(tables.rf_chains):
        candidates.beams[gnb, index, rf_chain] = view.beams[rf_chain]
    # Mark the links on which the candidate changes the outcome, the signal or much interference.
    first, rows, row = tables.gnb_start[gnb], candidates.link_powers, 3 * index
    compute_link_powers(tables, gnb, view.beams, view.scratch, rows, row, first)
    mark_changes(view, candidates.marks[first:], 1 << index)
    for at in range(first, tables.gnb_start[gnb + 1], LANES):
        power_change = magnitude(load(rows, row + TOTAL, at) - load(rows, TOTAL, at))
        served = load(rows, row + SIGNAL, at) != load(rows, SIGNAL, at)
        served = served | (load(rows, row + RF_CHAIN, at) != load(rows, RF_CHAIN, at))
        flags = bits(served | (power_change > load(view.scratch, 0, at - first)))
        while flags:
            candidates.marks[at + lowest_bit(flags)] |= 1 << index
            flags &= flags - 1
    # Record how it changes each server's beam sums.
    at = first_delta(tables, gnb)
    for known in range(view.sizes[LOCAL_SERVERS]):
        server, size = view.lists[LOCAL_SERVERS, known], 0.0
        for column in range(3):
            delta = view.beam_sums[known, column] - state.beam_sums[server, column]
            candidates.deltas[index, at, column] = delta
            size += abs(delta)
        candidates.changed_servers[index, at] = server
        at += size > 1e-9
    candidates.changed_servers[index, at] = -1


_CQI_STRIDE = 128
"""A zone's outcome is packed as `server × _CQI_STRIDE + CQI index`, or 0 if it is not served."""

# Columns of `PairWorkspace.rows`: the server, each side's candidates that change it (as bits),
# and whether C touches it.
_SERVER, _CHANGERS, _CORRECTED = 0, 1, 3


class PairWorkspace(NamedTuple):
    """One thread's working memory for one pair of gNBs, with a row for each server involved."""

    rows: Ints
    size: Ints
    local: Ints
    """For each server of the state, its row here, or -1."""
    deltas: Floats
    """Shape (rows, side, candidate, 3)."""
    corrections: Floats
    """Shape (rows, candidate, candidate, 3)."""
    outcomes: Ints
    link_to: Ints
    """By zone: the link from the pair's first gNB, where it has one."""


def make_pair_workspace(tables: LinkTables, most: int) -> PairWorkspace:
    """Allocate a workspace for pairs of gNBs with up to `most` candidates each."""
    own = tables.rf_chains * tables.scenarios
    servers = (len(tables.gnb_start) - 1) * own
    rows = min(servers, (2 + tables.servers) * most_links(tables) + 2 * own)
    return PairWorkspace(
        rows=np.zeros((rows, 4), np.int64),
        size=np.zeros(16, np.int64),
        local=np.full(servers, -1, np.int64),
        deltas=np.zeros((rows, 2, most, 3)),
        corrections=np.zeros((rows, most, most, 3)),
        outcomes=np.zeros(most + 16, np.int64),
        link_to=np.full(len(tables.zones), -1, np.int64),
    )


@lean_kernel
def compute_pair_terms(
    tables: LinkTables,
    state: SearchState,
    candidates: CandidateTables,
    pairs: Ints,
    workspace: PairWorkspace,
    pair_terms: Floats,
    strengths: Floats,
) -> None:
    """Fill `pair_terms` with the edge term of every two candidates of each pair of gNBs.

    Its shape is (pairs, candidates, candidates), and `strengths` gets each table's largest
    magnitude. The pairs must be sorted, each with its lower gNB first.
    """
    for pair in range(len(pair_terms)):
        table, strengths[pair] = pair_terms[pair], 0.0
        for a in range(len(table)):
            for b in range(len(table)):
                table[a, b] = 0.0
        g, h = pairs[pair, 0], pairs[pair, 1]
        begin, end = tables.gnb_start[g], tables.gnb_start[g + 1]
        # Index the links of the first gNB by zone, once for all its pairs.
        if pair == 0 or g != pairs[pair - 1, 0]:
            for link in range(begin, end):
                if tables.links[link, ZONE] >= 0:
                    workspace.link_to[tables.links[link, ZONE]] = link
        if candidates.counts[g] == 1 or candidates.counts[h] == 1:
            continue
        # Collect the correction C from the zones that candidates of both gNBs affect.
        for second in range(tables.gnb_start[h], tables.gnb_start[h + 1]):
            first = (
                workspace.link_to[tables.links[second, ZONE]] if candidates.marks[second] else -1
            )
            if begin <= first < end and candidates.marks[first]:
                _add_zone_correction(tables, state, candidates, workspace, first, second)
        # Combine C with each side's own deltas, server by server.
        for side in range(2):
            _load_deltas(tables, candidates, workspace, side, h if side else g)
        for row in range(workspace.size[0]):
            _add_server_term(
                tables, state, workspace, row, table[: candidates.counts[g]], candidates.counts[h]
            )
        workspace.size[0] = 0
        for a in range(1, candidates.counts[g]):
            for b in range(1, candidates.counts[h]):
                strengths[pair] = max(strengths[pair], abs(table[a, b]))


@lean_inline
def _row_of(workspace: PairWorkspace, server: int) -> int:
    """Return a server's row in the workspace, starting an empty one on first use."""
    if workspace.local[server] < 0:
        row = workspace.size[0]
        workspace.size[0] += 1
        workspace.local[server], workspace.rows[row, _SERVER] = row, server
        workspace.rows[row, _CHANGERS] = workspace.rows[row, _CHANGERS + 1] = 0
        workspace.rows[row, _CORRECTED] = 0
    return int(workspace.local[server])


@lean_inline
def _load_deltas(
    tables: LinkTables, candidates: CandidateTables, workspace: PairWorkspace, side: int, gnb: int
) -> None:
    """Copy into the workspace how each candidate of one gNB of the pair changes the beam sums."""
    for index in range(1, candidates.counts[gnb]):
        at = first_delta(tables, gnb)
        while candidates.changed_servers[index, at] >= 0:
            # A server that only the second side changes contributes nothing.
            if side == 0 or workspace.local[candidates.changed_servers[index, at]] >= 0:
                row = _row_of(workspace, candidates.changed_servers[index, at])
                workspace.rows[row, _CHANGERS + side] |= 1 << index
                for column in range(3):
                    workspace.deltas[row, side, index, column] = candidates.deltas[
                        index, at, column
                    ]
            at += 1


@lean_inline
def _add_server_term(
    tables: LinkTables,
    state: SearchState,
    workspace: PairWorkspace,
    row: int,
    table: Floats,
    columns: int,
) -> None:
    """Add one server's contribution to a pair's table of edge terms, and clear its
    workspace row.
    """
    server, corrected = workspace.rows[row, _SERVER], workspace.rows[row, _CORRECTED]
    first, second = workspace.rows[row, _CHANGERS], workspace.rows[row, _CHANGERS + 1]
    workspace.local[server] = -1
    if not (corrected or (first and second)):
        return
    n, r, s = state.beam_sums[server, 0], state.beam_sums[server, 1], state.beam_sums[server, 2]
    unchanged = beam_utility(tables, n, r, s)
    for a in range(1, len(table)):
        if not (corrected or first >> a & 1):
            continue
        one, on = workspace.deltas[row, 0, a], first >> a & 1
        na, ra, sa = n + on * one[0], r + on * one[1], s + on * one[2]
        alone = beam_utility(tables, na, ra, sa) - unchanged
        for b in range(1, columns):
            two, correction, on = (
                workspace.deltas[row, 1, b],
                workspace.corrections[row, a, b],
                second >> b & 1,
            )
            nb, rb, sb = on * two[0], on * two[1], on * two[2]
            both = beam_utility(
                tables, na + nb + correction[0], ra + rb + correction[1], sa + sb + correction[2]
            )
            table[a, b] += (
                both - alone - (beam_utility(tables, n + nb, r + rb, s + sb) if on else unchanged)
            )
            correction[0] = correction[1] = correction[2] = 0.0


class PairSide(NamedTuple):
    """The link budget of a zone when one gNB of the pair serves it."""

    link: int
    noise: float
    """The noise plus the interference from all gNBs outside the pair."""
    coupling: float
    """The vehicle's relative receive gain towards the other gNB of the pair."""
    server: int
    """The server of the gNB's first RF chain."""


class Competitor(NamedTuple):
    """The link budget of a zone when the strongest gNB outside the pair serves it."""

    signal: float
    noise: float
    coupling_g: float
    coupling_h: float
    server: int
    entry: int


@lean_inline
def _pair_side(
    tables: LinkTables, state: SearchState, link: int, other: int, first: int, last: int
) -> PairSide:
    """Return the link budget of a zone served over `link`; `other` is the entry of the pair's other
    gNB.
    """
    noise = noise_plus_interference(tables, state, link, first, last, other, other)
    coupling = tables.coupling[0, tables.links[link, COUPLING] + other - first]
    server = tables.links[link, GNB] * tables.rf_chains * tables.scenarios
    return PairSide(
        link, noise, coupling, server + tables.zones[tables.links[link, ZONE], SCENARIO]
    )


@lean_inline
def _pair_outcome(
    tables: LinkTables,
    candidates: CandidateTables,
    g: PairSide,
    h: PairSide,
    competitor: Competitor,
    a: int,
    b: int,
) -> int:
    """Return a zone's packed server and CQI index when the pair's gNBs take candidates a and b."""
    rows = candidates.link_powers
    signal_g, signal_h = rows[3 * a + SIGNAL, g.link], rows[3 * b + SIGNAL, h.link]
    total_g, total_h = rows[3 * a + TOTAL, g.link], rows[3 * b + TOTAL, h.link]
    second = signal_h > signal_g * TIE
    side, index, signal = (h, b, signal_h) if second else (g, a, signal_g)
    if signal > competitor.signal * (
        TIE if competitor.entry < tables.links[side.link, ENTRY] else 1 / TIE
    ):
        own, other = (total_h, total_g) if second else (total_g, total_h)
        sinr = signal / (side.noise + (own - signal) + side.coupling * other)
        server = side.server + int(rows[3 * index + RF_CHAIN, side.link]) * tables.scenarios
    elif competitor.signal > 0:
        sinr = competitor.signal / (
            competitor.noise + competitor.coupling_g * total_g + competitor.coupling_h * total_h
        )
        server = competitor.server
    else:
        return 0
    cqi = cqi_index(tables, sinr)
    return server * _CQI_STRIDE + cqi if cqi else 0


@lean_inline
def _add_zone_correction(
    tables: LinkTables,
    state: SearchState,
    candidates: CandidateTables,
    workspace: PairWorkspace,
    link_g: int,
    link_h: int,
) -> None:
    """Add one shared zone's part of the correction C, for every two candidates that affect it."""
    zone = tables.links[link_g, ZONE]
    entry_g, entry_h = tables.links[link_g, ENTRY], tables.links[link_h, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    g = _pair_side(tables, state, link_g, entry_h, first, last)
    h = _pair_side(tables, state, link_h, entry_g, first, last)
    entry = strongest_entry(state, first, last, entry_g, entry_h)
    competitor = Competitor(0.0, 1.0, 0.0, 0.0, 0, 0)
    if entry >= 0:
        link, signal = tables.entry_link[entry], np.float64(state.link_powers[SIGNAL, entry])
        noise = noise_plus_interference(tables, state, link, first, last, entry_g, entry_h)
        row = tables.links[link, COUPLING] - first
        competitor = Competitor(
            signal,
            noise + (state.link_powers[TOTAL, entry] - signal),
            np.float64(tables.coupling[0, row + entry_g]),
            np.float64(tables.coupling[0, row + entry_h]),
            server_of(tables, state, entry, zone),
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
            both = _pair_outcome(tables, candidates, g, h, competitor, a, b)
            if a == 0:
                workspace.outcomes[b] = both
            elif b == 0:
                alone = both
            else:
                outcomes = (both, alone, workspace.outcomes[b], workspace.outcomes[0])
                _record_correction(tables, workspace, outcomes, a, b, vehicles)


@lean_inline
def _record_correction(
    tables: LinkTables,
    workspace: PairWorkspace,
    outcomes: tuple[int, int, int, int],
    a: int,
    b: int,
    vehicles: int,
) -> None:
    """Add to C the part of a zone's change that candidates a and b do not explain separately.

    `outcomes` are the zone's packed outcomes with both candidates, with a, with b, and with
    neither.
    """
    both, only_a, only_b, neither = outcomes
    if (both == only_a and only_b == neither) or (both == only_b and only_a == neither):
        return
    for index in range(4):
        if outcomes[index]:
            row, cqi = _row_of(workspace, outcomes[index] >> 7), outcomes[index] & (_CQI_STRIDE - 1)
            workspace.rows[row, _CORRECTED] = 1
            weight = vehicles if index in (0, 3) else -vehicles
            for column in range(3):
                workspace.corrections[row, a, b, column] += weight * tables.cqi_terms[cqi, column]
