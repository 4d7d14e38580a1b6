"""This module holds the assignment under search, with the link powers and beam sums it implies.

A beam's utility follows from its four beam sums alone, so a change is scored by moving the few
zones that it affects from one server's sums to another's.

Under CoMP a zone counts in the sums of each of its servers, but gets only the rate that the busiest
one gives it. The excess is its *overcount*, which is subtracted from the utility.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_powers import (
    FIELD_ROWS,
    FIELDS,
    OTHER_BEAMS,
    POWER_ROWS,
    RF_CHAIN,
    SERVING_BEAM,
    SIGNAL,
    TOTAL,
    compute_link_powers,
    store_received_powers,
)
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FACINGS,
    FIRST_ENTRY,
    GNB,
    LOAD,
    LOG_RATES,
    LOG_WEIGHTS,
    PATH_COLUMNS,
    RATES,
    SCENARIO,
    SUMS,
    LinkTables,
)
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel
from crabpgm.support.jit.float32x16 import (
    LANES,
    Mask,
    bits,
    count_bits,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    lowest_bit,
    splat,
    where,
)
from crabpgm.support.jit.float64x4 import Quad, first_lane, pick
from crabpgm.support.jit.float64x4 import load as load_quad
from crabpgm.support.jit.float64x4 import splat as splat_quad
from crabpgm.support.jit.float64x4 import store as store_quad
from crabpgm.support.jit.hints import optimise_for_size

TIE = 1 + 2e-6
"""Powers within this ratio are tied in single precision, and the gNB that comes first serves."""
NO_SERVER = -1


class SearchState(NamedTuple):
    """A beam assignment, and the cached quantities from which its utility follows."""

    assignment: Ints
    link_powers: Singles
    """The rows `TOTAL`, `SIGNAL` and `RF_CHAIN`, with a column for each entry."""
    received: Singles
    """The rows `SERVING_BEAM` and `OTHER_BEAMS`, laid out as the coupling. Multipath only."""
    beam_sums: Floats
    """For each server, the sum of `zone_sums` over the zones that it serves."""
    strength: Singles
    """The association power of the beam that serves each zone."""
    outcomes: Ints
    """For each zone: its servers, padded with `NO_SERVER`, and then its CQI index."""


def make_state(tables: LinkTables) -> SearchState:
    """Return the search state in which every gNB is silent."""
    assignment = np.full((len(tables.gnb_start) - 1, tables.rf_chains), OFF, np.int64)
    return SearchState(
        assignment,
        np.zeros((POWER_ROWS, len(tables.entry_link) + LANES), np.float32),
        np.zeros((2, 0 if tables.is_simple else tables.coupling.size), np.float32),
        np.zeros((assignment.size * tables.scenarios, SUMS)),
        np.zeros(len(tables.zones), np.float32),
        np.tile(np.array([*[NO_SERVER] * tables.servers, 0], np.int64), (len(tables.zones), 1)),
    )


def make_scratch(tables: LinkTables) -> Singles:
    """Allocate the scratch table that `link_powers` describes, wide enough for any gNB."""
    if tables.is_simple:
        return np.zeros((POWER_ROWS, most_links(tables) + LANES), np.float32)
    blocks = tables.links[::LANES]
    paths = np.bincount(blocks[:, GNB], blocks[:, PATH_COLUMNS]).max(initial=0)
    columns = max(int(paths), LANES * int(blocks[:, FACINGS].max(initial=0))) + LANES
    return np.zeros((FIELDS + FIELD_ROWS * tables.rf_chains, columns), np.float32)


def most_links(tables: LinkTables) -> int:
    """Return the largest number of links that any gNB has, including padding."""
    return int(np.diff(tables.gnb_start).max(initial=LANES))


@lean_helper
def set_beams(
    tables: LinkTables, state: SearchState, gnb: int, beams: Ints, scratch: Singles
) -> None:
    """Give a gNB new beams in `state`, and update the powers that they deliver over its links.

    The zones' servers and CQI indices, and the beams' loads, are not updated. `scratch` is working
    memory.
    """
    optimise_for_size()
    same = True
    for rf_chain in range(tables.rf_chains):
        same &= state.assignment[gnb, rf_chain] == beams[rf_chain]
        state.assignment[gnb, rf_chain] = beams[rf_chain]
    if same:
        return
    compute_link_powers(tables, gnb, beams, scratch, scratch, 0, 0)
    first = tables.gnb_start[gnb]
    for link in range(first, tables.gnb_start[gnb + 1]):
        entry = tables.links[link, ENTRY]
        if entry >= 0:
            state.link_powers[TOTAL, entry] = scratch[TOTAL, link - first]
            state.link_powers[SIGNAL, entry] = scratch[SIGNAL, link - first]
            state.link_powers[RF_CHAIN, entry] = scratch[RF_CHAIN, link - first]
    if not tables.is_simple:
        store_received_powers(tables, gnb, beams, scratch, state.received)


@lean_inline
def cqi_index(tables: LinkTables, sinr: float) -> int:
    """Return the highest CQI index whose threshold the SINR reaches."""
    cqi = -1
    for at in range(0, len(tables.cqi_terms), LANES):
        cqi += count_bits(bits(load(tables.thresholds, 0, at) <= sinr))
    return cqi if cqi > 0 else 0


@lean_inline
def zone_sums(tables: LinkTables, zone: int, cqi: int) -> Quad:
    """Return what a zone with this CQI index adds to the beam sums of its server.

    The beam sums are a beam's weighted totals of vehicles, rates, log rates and log weights.
    """
    return load_quad(tables.weights, SUMS * zone) * load_quad(tables.cqi_terms, SUMS * cqi)


@lean_inline
def beam_utility(tables: LinkTables, sums: Quad) -> float:
    """Return the utility of all the vehicles of a beam, from its beam sums.

    The beam sums are the beam's weighted totals of vehicles, rates, log rates and log weights.
    """
    return shared_utility(tables, sums, first_lane(sums))


@lean_inline
def shared_utility(tables: LinkTables, sums: Quad, beam_load: float) -> float:
    """Return the utility of the vehicles in `sums`, on a beam whose total weight is `beam_load`.

    A vehicle's share of the time is its weight over the load. The utility's floor of 1 Mb/s is
    applied to these vehicles as a whole.
    """
    if beam_load < tables.least_load:
        return 0.0
    whole = int(beam_load)
    is_listed = whole == beam_load and whole < len(tables.logs)
    log_load = tables.logs[whole] if is_listed else math.log(beam_load)
    log_rates = first_lane(pick(sums, (LOG_RATES, 0, 0, 0)) + pick(sums, (LOG_WEIGHTS, 0, 0, 0)))
    log_rates -= first_lane(sums) * log_load
    rates = first_lane(pick(sums, (RATES, 0, 0, 0))) / beam_load
    fair = tables.fairness * log_rates if log_rates > 0 else 0.0
    return float((rates + fair) * (1 / tables.scenarios))


@lean_inline
def switch_cost(tables: LinkTables, gnb: int, beam: int) -> float:
    """Return the cost of switching a gNB to `beam`: 0 for `OFF` or a beam of the starting plan."""
    is_free = beam == OFF
    for rf_chain in range(tables.rf_chains):
        is_free |= beam == tables.start_beams[gnb, rf_chain]
    return 0.0 if is_free else tables.switch_cost


@lean_inline
def _entry_mask(at: int, last: int, skip: int, skip_too: int) -> Mask:
    """Return the SIMD mask of the entries from `at` that are before `last` and are not skipped."""
    lane = lane_numbers()
    return (lane < last - at) & (lane != skip - at) & (lane != skip_too - at)


@lean_inline
def strongest_entry(state: SearchState, first: int, last: int, skip: int, skip_too: int) -> int:
    """Return a zone's entry, from `first` to `last`, with the strongest beam, or -1 for none.

    An entry is a link's position in the list of links by zone. The entries `skip` and `skip_too`
    are left out.
    """
    best, strongest = 0.0, -1
    for at in range(first, last, LANES):
        signals = where(
            _entry_mask(at, last, skip, skip_too), load(state.link_powers, SIGNAL, at), 0.0
        )
        top = lane_max(signals)
        entry = at + lowest_bit(bits(signals * TIE >= top))
        best, strongest = (top * TIE, entry) if top > best else (best, strongest)
    return strongest


@lean_inline
def rank_entries(state: SearchState, first: int, last: int, skip: int, ranked: Ints) -> int:
    """Fill `ranked` with a zone's links of strongest signal, in order, and return how many.

    The links are the entries `first:last` of the list by zone, except `skip`. Those with no signal
    are left out.
    """
    count, signals = 0, state.link_powers[SIGNAL]
    for entry in range(first, last):
        if entry != skip and signals[entry] > 0:
            rank, count = count, min(count + 1, len(ranked))
            while rank > 0 and signals[entry] > signals[ranked[rank - 1]] * TIE:
                if rank < len(ranked):
                    ranked[rank] = ranked[rank - 1]
                rank -= 1
            if rank < len(ranked):
                ranked[rank] = entry
    return count


@lean_inline
def noise_plus_interference(
    tables: LinkTables,
    state: SearchState,
    link: int,
    first: int,
    last: int,
    skip: int,
    skip_too: int,
) -> float:
    """Return the noise plus other gNBs' interference at a vehicle that faces `link`.

    The zone's entries run from `first` to `last`, and two may be skipped. All of a link's power is
    taken to arrive along its strongest path.
    """
    noise, row = splat(0.0), tables.links[link, COUPLING] - first
    for at in range(first, last, LANES):
        received = load(tables.coupling, 0, row + at) * load(state.link_powers, TOTAL, at)
        noise = noise + where(_entry_mask(at, last, skip, skip_too), received, 0.0)
    return float(1.0 + lane_sum(noise))


@lean_inline
def joint_amplitude_and_noise(
    received: Singles, row: int, first: int, last: int, skip: int, servers: Ints
) -> tuple[float, float]:
    """Return the summed amplitude of a multipath zone's servers, and its noise plus interference.

    The zone's links are the entries `first:last`, of which `servers` serve it and `skip` is left
    out. `received` is `SearchState.received`. `row` is the `COUPLING` of the link that the vehicle
    faces.
    """
    amplitude, noise, row = 0.0, splat(0.0), row - first
    for entry in servers:
        amplitude += math.sqrt(received[SERVING_BEAM, row + entry])
    for at in range(first, last, LANES):
        power = load(received, SERVING_BEAM, row + at)
        for entry in servers:
            power = where(lane_numbers() != entry - at, power, 0.0)
        power = power + load(received, OTHER_BEAMS, row + at)
        noise = noise + where(_entry_mask(at, last, skip, skip), power, 0.0)
    return amplitude, float(1.0 + lane_sum(noise))


@lean_inline
def server_of(tables: LinkTables, state: SearchState, entry: int, zone: int) -> int:
    """Return the number of the server with which an entry's gNB would serve its zone.

    A server is one RF chain's beam in one scenario, and an entry is a link's position in the list
    of links by zone.
    """
    beam = tables.links[tables.entry_link[entry], GNB] * tables.rf_chains
    beam += int(state.link_powers[RF_CHAIN, entry])
    return int(beam * tables.scenarios + tables.zones[zone, SCENARIO])


@lean_helper
def associate_zone(tables: LinkTables, state: SearchState, zone: int) -> int:
    """Choose a zone's serving beams, store them in `state`, and return its CQI index."""
    optimise_for_size()
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    signal, sinr = 0.0, 0.0
    if tables.is_simple:
        entry, server = strongest_entry(state, first, last, -1, -1), NO_SERVER
        if entry >= 0:
            signal, server = state.link_powers[SIGNAL, entry], server_of(tables, state, entry, zone)
            link = tables.entry_link[entry]
            noise = noise_plus_interference(tables, state, link, first, last, -1, -1)
            sinr = signal / (noise + (state.link_powers[TOTAL, entry] - signal))
        state.outcomes[zone, 0] = server
    else:
        # The row first holds the serving entries, which are then replaced by their servers.
        row = state.outcomes[zone, : tables.servers]
        count = rank_entries(state, first, last, -1, row)
        if count:
            signal = state.link_powers[SIGNAL, row[0]]
            faced = tables.links[tables.entry_link[row[0]], COUPLING]
            amplitude, noise = joint_amplitude_and_noise(
                state.received, faced, first, last, -1, row[:count]
            )
            sinr = amplitude * amplitude / noise
        for rank in range(len(row)):
            row[rank] = server_of(tables, state, row[rank], zone) if rank < count else NO_SERVER
    state.strength[zone] = signal
    state.outcomes[zone, tables.servers] = cqi = cqi_index(tables, sinr)
    return cqi


@lean_kernel
def set_assignment(
    tables: LinkTables, state: SearchState, assignment: Ints, scratch: Singles
) -> float:
    """Give the state an assignment, recompute all that follows from it, and return its utility."""
    sums, total = state.beam_sums, 0.0
    for gnb in range(len(assignment)):
        set_beams(tables, state, gnb, assignment[gnb], scratch)
        for rf_chain in range(tables.rf_chains):
            total -= switch_cost(tables, gnb, assignment[gnb, rf_chain])
    # Associate every zone, and add it to the sums of its servers.
    for server in range(len(sums)):
        store_quad(sums, SUMS * server, splat_quad(0.0))
    for zone in range(len(tables.zones)):
        added = zone_sums(tables, zone, associate_zone(tables, state, zone))
        for rank in range(tables.servers):
            at = SUMS * state.outcomes[zone, rank]
            if at >= 0:
                store_quad(sums, at, load_quad(sums, at) + added)
    for server in range(len(sums)):
        total += beam_utility(tables, load_quad(sums, SUMS * server))
    if tables.servers == 1:
        return total
    # Under CoMP, subtract each zone's overcount.
    for zone in range(len(tables.zones)):
        added = zone_sums(tables, zone, state.outcomes[zone, tables.servers])
        credited, least = 0.0, np.inf
        for server in state.outcomes[zone, : tables.servers]:
            if server != NO_SERVER:
                utility = shared_utility(tables, added, sums[server, LOAD])
                credited, least = credited + utility, min(least, utility)
        total -= max(credited - least, 0.0)
    return total
