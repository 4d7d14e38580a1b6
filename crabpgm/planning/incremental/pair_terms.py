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

from crabpgm.planning.incremental.link_powers import (
    POWER_ROWS,
    RF_CHAIN,
    SIGNAL,
    TOTAL,
    compute_link_powers,
)
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GNB,
    SCENARIO,
    SUMS,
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
    zone_sums,
)
from crabpgm.planning.incremental.view import (
    CQI,
    LINKS,
    LOCAL_SERVERS,
    OPENING_CQI,
    OPENING_SERVER,
    SERVER,
    SERVER_COLUMNS,
    ZONES,
    GnbView,
    adopt_beams,
    open_view,
)
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float32x16 import LANES, bits, load, lowest_bit, magnitude
from crabpgm.support.jit.float64x4 import Quad, first_lane, pick
from crabpgm.support.jit.float64x4 import load as load_quad
from crabpgm.support.jit.float64x4 import splat as splat_quad
from crabpgm.support.jit.float64x4 import store as store_quad
from crabpgm.support.jit.hints import optimise_for_size


class CandidateTables(NamedTuple):
    """Every gNB's candidates and their separate effects. Candidate 0 is its current beams."""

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
    """For each candidate, the servers whose beam sums it changes, ending with -1.

    A gNB's list starts at its `first_delta`, and always begins with all its own servers.
    """
    deltas: Floats
    """The change in the beam sums of each of those servers."""
    negligible: float
    """A change in interference below this share of a zone's signal does not mark the link."""


def make_candidate_tables(tables: LinkTables, most: int, negligible: float) -> CandidateTables:
    """Allocate empty tables for up to `most` candidates per gNB.

    A change in interference below the share `negligible` of a zone's signal is ignored in edge
    terms.
    """
    gnbs, links = len(tables.gnb_start) - 1, len(tables.links)
    deltas = links * tables.servers + gnbs * (tables.rf_chains * tables.scenarios + 1)
    return CandidateTables(
        beams=np.zeros((gnbs, most, tables.rf_chains), np.int64),
        counts=np.zeros(gnbs, np.int64),
        gains=np.zeros((gnbs, most)),
        link_powers=np.zeros((POWER_ROWS * most, links), np.float32),
        marks=np.zeros(links, np.int64),
        changed_servers=np.zeros((most, deltas), np.int64),
        deltas=np.zeros((most, deltas, SUMS)),
        negligible=negligible,
    )


@lean_inline
def first_delta(tables: LinkTables, gnb: int) -> int:
    """Return the column at which a gNB's lists start in `changed_servers` and `deltas`."""
    return int(
        tables.gnb_start[gnb] * tables.servers + gnb * (tables.rf_chains * tables.scenarios + 1)
    )


def own_delta_columns(tables: LinkTables) -> Ints:
    """Return, for each gNB, the columns of `CandidateTables.deltas` that hold its own servers."""
    own, gnbs = tables.rf_chains * tables.scenarios, np.arange(len(tables.gnb_start) - 1)
    first = tables.gnb_start[:-1] * tables.servers + gnbs * (own + 1)
    return np.asarray(first[:, None] + np.arange(own))


@lean_kernel
def score_candidates(
    tables: LinkTables, state: SearchState, view: GnbView, candidates: CandidateTables
) -> None:
    """Compute the separate effect of every candidate, from the tables' `beams` and `counts`."""
    optimise_for_size()
    for gnb in range(len(candidates.counts)):
        candidates.gains[gnb, 0] = gain = 0.0
        for index in range(1, candidates.gains.shape[1]):
            candidates.gains[gnb, index] = -np.inf
        if candidates.counts[gnb] < 2:
            continue
        open_view(tables, state, view, gnb)
        first, rows = tables.gnb_start[gnb], candidates.link_powers
        for link in range(first, tables.gnb_start[gnb + 1]):
            candidates.marks[link] = 0
            strength = state.strength[tables.links[link, ZONE]]
            view.scratch[0, link - first] = candidates.negligible * (
                strength if strength > 1 else 1
            )
        for index in range(candidates.counts[gnb]):
            if index:
                gain += adopt_beams(tables, view, gnb, candidates.beams[gnb, index])
            candidates.gains[gnb, index] = gain
            compute_link_powers(
                tables, gnb, view.beams, view.scratch, rows, POWER_ROWS * index, first
            )
            _mark_links(tables, view, candidates, gnb, index)
            _record_deltas(tables, state, view, candidates, gnb, index)


@lean_inline
def _mark_links(
    tables: LinkTables, view: GnbView, candidates: CandidateTables, gnb: int, index: int
) -> None:
    """Set bit `index` in the marks of each link that a gNB's candidate `index` affects.

    That is, it changes the zone's server, CQI index or signal, or much of its interference. The
    first row of the view's scratch table holds each link's negligible change in interference.
    """
    zones, first = view.zones, tables.gnb_start[gnb]
    for at in range(0, view.sizes[ZONES], LANES):
        moved = load(zones, SERVER, at) != load(zones, OPENING_SERVER, at)
        flags = bits(moved | (load(zones, CQI, at) != load(zones, OPENING_CQI, at)))
        while flags:
            candidates.marks[view.lists[LINKS, at + lowest_bit(flags)]] |= 1 << index
            flags &= flags - 1
    rows, row = candidates.link_powers, POWER_ROWS * index
    for at in range(first, tables.gnb_start[gnb + 1], LANES):
        power_change = magnitude(load(rows, row + TOTAL, at) - load(rows, TOTAL, at))
        served = load(rows, row + SIGNAL, at) != load(rows, SIGNAL, at)
        served = served | (load(rows, row + RF_CHAIN, at) != load(rows, RF_CHAIN, at))
        flags = bits(served | (power_change > load(view.scratch, 0, at - first)))
        while flags:
            candidates.marks[at + lowest_bit(flags)] |= 1 << index
            flags &= flags - 1


@lean_inline
def _record_deltas(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    candidates: CandidateTables,
    gnb: int,
    index: int,
) -> None:
    """List how the view's beam sums differ from the state's, as the deltas of a candidate.

    The beam sums are each beam's totals of load and rate. The candidate is the gNB's configuration
    number `index`, which the view must hold.
    """
    at, deltas = first_delta(tables, gnb), candidates.deltas[index]
    for row in range(view.sizes[LOCAL_SERVERS]):
        server = view.lists[LOCAL_SERVERS, row]
        sums = load_quad(view.beam_sums, SERVER_COLUMNS * row)
        delta = sums - load_quad(state.beam_sums, SUMS * server)
        store_quad(deltas, SUMS * at, delta)
        candidates.changed_servers[index, at] = server
        at += row < tables.rf_chains * tables.scenarios or _is_change(delta)
    candidates.changed_servers[index, at] = -1


@lean_inline
def _is_change(delta: Quad) -> bool:
    """Return whether a change in beam sums alters the load or the rates by more than rounding."""
    square = delta * delta
    return bool(first_lane(square + pick(square, (1, 0, 0, 0))) > 1e-18)


_CQI_STRIDE = 128
"""A zone's outcome is packed as `server × _CQI_STRIDE + CQI index`, or 0 if it is not served."""

# Columns of `PairWorkspace.rows`: the server, each side's candidates that change it (as bits),
# and the first side's candidates for which C touches it.
_SERVER, _CHANGERS, _CORRECTED = 0, 1, 3


class PairWorkspace(NamedTuple):
    """One thread's working memory for one pair of gNBs, with a row for each server involved."""

    rows: Ints
    size: Ints
    local: Ints
    """For each server of the state, its row here, or -1."""
    deltas: Floats
    """Shape (rows, side, candidate, 4)."""
    corrections: Floats
    """Shape (rows, candidate, candidate, 4)."""
    outcomes: Ints
    alone: Floats
    """For one server, the utility that each candidate of the second gNB adds by itself."""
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
        deltas=np.zeros((rows, 2, most, SUMS)),
        corrections=np.zeros((rows, most, most, SUMS)),
        outcomes=np.zeros(most + 16, np.int64),
        alone=np.zeros(most + 16),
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
    optimise_for_size()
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
                if abs(table[a, b]) > strengths[pair]:
                    strengths[pair] = abs(table[a, b])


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
    """Copy into the workspace how each candidate of a gNB changes the beam sums.

    `side` is 0 for the first gNB of the pair, and 1 for the second.
    """
    most = candidates.gains.shape[1]
    for index in range(1, candidates.counts[gnb]):
        at, deltas = first_delta(tables, gnb), candidates.deltas[index]
        while candidates.changed_servers[index, at] >= 0:
            server, delta = candidates.changed_servers[index, at], load_quad(deltas, SUMS * at)
            # A server that only the second side changes contributes nothing.
            if (side == 0 or workspace.local[server] >= 0) and _is_change(delta):
                row = _row_of(workspace, server)
                workspace.rows[row, _CHANGERS + side] |= 1 << index
                store_quad(workspace.deltas, SUMS * ((2 * row + side) * most + index), delta)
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
    """Add one server's part to a gNB pair's table of edge terms, and clear its workspace row.

    A server is one beam in one scenario, here the one in `row`. `columns` counts the second gNB's
    candidates.
    """
    server, corrected = workspace.rows[row, _SERVER], workspace.rows[row, _CORRECTED]
    first, second = workspace.rows[row, _CHANGERS], workspace.rows[row, _CHANGERS + 1]
    workspace.local[server] = -1
    if not (corrected or (first and second)):
        return
    sums, most, zero = load_quad(state.beam_sums, SUMS * server), table.shape[1], splat_quad(0.0)
    deltas, corrections = workspace.deltas[row], workspace.corrections[row]
    unchanged = beam_utility(tables, sums)
    # Note what each of the second gNB's candidates adds alone, then combine it with the first's.
    for b in range(1, columns):
        workspace.alone[b] = 0.0
        if second >> b & 1:
            with_b = sums + load_quad(deltas, SUMS * (most + b))
            workspace.alone[b] = beam_utility(tables, with_b) - unchanged
    for a in range(1, len(table)):
        if not (corrected >> a & 1 or (first >> a & 1 and second)):
            continue
        with_a = sums + load_quad(deltas, SUMS * a) if first >> a & 1 else sums
        alone = beam_utility(tables, with_a)
        for b in range(1, columns):
            both = with_a + load_quad(corrections, SUMS * (a * most + b))
            store_quad(corrections, SUMS * (a * most + b), zero)
            if second >> b & 1:
                both = both + load_quad(deltas, SUMS * (most + b))
            table[a, b] += beam_utility(tables, both) - alone - workspace.alone[b]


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
    """Return the noise, coupling and server of a zone that one gNB of a pair serves over `link`.

    The zone's list of links is the entries `first:last`, among which `other` is the pair's other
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
    """Return a zone's packed server and CQI index when the pair's gNBs take candidates a and b.

    `competitor` is the strongest gNB outside the pair. The result is
    `server × _CQI_STRIDE + CQI index`, or 0 if the zone is not served.
    """
    rows = candidates.link_powers
    signal_g, signal_h = (
        rows[POWER_ROWS * a + SIGNAL, g.link],
        rows[POWER_ROWS * b + SIGNAL, h.link],
    )
    total_g, total_h = rows[POWER_ROWS * a + TOTAL, g.link], rows[POWER_ROWS * b + TOTAL, h.link]
    second = signal_h > signal_g * TIE
    side, index, signal = (h, b, signal_h) if second else (g, a, signal_g)
    if signal > competitor.signal * (
        TIE if competitor.entry < tables.links[side.link, ENTRY] else 1 / TIE
    ):
        own, other = (total_h, total_g) if second else (total_g, total_h)
        sinr = signal / (side.noise + (own - signal) + side.coupling * other)
        server = (
            side.server + int(rows[POWER_ROWS * index + RF_CHAIN, side.link]) * tables.scenarios
        )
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
    """Accumulate in `workspace` how two gNBs' candidates interact at one zone that both reach.

    `link_g` and `link_h` are their links to the zone. The interaction is the change in the beams'
    loads and rates that the two candidates do not explain separately.
    """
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
    firsts = candidates.marks[link_g] | 1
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
                _record_correction(tables, workspace, outcomes, a, b, zone)


@lean_inline
def _record_correction(
    tables: LinkTables,
    workspace: PairWorkspace,
    outcomes: tuple[int, int, int, int],
    a: int,
    b: int,
    zone: int,
) -> None:
    """Add to `workspace.corrections` the joint effect of candidates `a` and `b` on one zone.

    That is the part which the two do not explain separately. `outcomes` are the zone's packed
    server and CQI index with both candidates, with a, with b, and with neither.
    """
    both, only_a, only_b, neither = outcomes
    if (both == only_a and only_b == neither) or (both == only_b and only_a == neither):
        return
    most = workspace.corrections.shape[1]
    for index in range(4):
        if outcomes[index]:
            row, cqi = _row_of(workspace, outcomes[index] >> 7), outcomes[index] & (_CQI_STRIDE - 1)
            workspace.rows[row, _CORRECTED] |= 1 << a
            change = zone_sums(tables, zone, cqi) * (-1.0 if 0 < index < 3 else 1.0)
            at = SUMS * ((row * most + a) * most + b)
            store_quad(workspace.corrections, at, load_quad(workspace.corrections, at) + change)
