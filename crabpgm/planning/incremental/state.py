"""This module holds the assignment under search, with the link powers and beam sums it implies.

A beam's utility follows from its three beam sums alone, so a change is scored by moving the few
zones that it affects from one server's sums to another's.

Under CoMP a zone counts in the sums of each of its servers, but gets only the rate that the busiest
one gives it. The excess is its *overcount*, which is subtracted from the utility.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_powers import (
    FIELD_ROWS,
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
    FIRST_ENTRY,
    GNB,
    LOG_RATES,
    RATES,
    SCENARIO,
    SERVED,
    VEHICLES,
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
    """For each server: its vehicles, and the sums of their rates and log rates before sharing."""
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
        np.zeros((assignment.size * tables.scenarios, 3)),
        np.zeros(len(tables.zones), np.float32),
        np.tile(np.array([*[NO_SERVER] * tables.servers, 0], np.int64), (len(tables.zones), 1)),
    )


def make_scratch(tables: LinkTables) -> Singles:
    """Allocate scratch space for one gNB's link powers and the path fields of each of its beams."""
    paths = int(np.diff(tables.gnb_path_start).max(initial=0))
    rows = POWER_ROWS + (0 if tables.is_simple else FIELD_ROWS * tables.rf_chains)
    return np.zeros((rows, max(most_links(tables), paths) + LANES), np.float32)


def most_links(tables: LinkTables) -> int:
    """Return the largest number of links that any gNB has, including padding."""
    return int(np.diff(tables.gnb_start).max(initial=LANES))


@lean_helper
def set_beams(
    tables: LinkTables, state: SearchState, gnb: int, beams: Ints, scratch: Singles
) -> None:
    """Give a gNB new beams and update its link powers, but not the association or the beam sums."""
    same = True
    for rf_chain in range(tables.rf_chains):
        same &= state.assignment[gnb, rf_chain] == beams[rf_chain]
        state.assignment[gnb, rf_chain] = beams[rf_chain]
    if same:
        return
    compute_link_powers(tables, gnb, beams, scratch, scratch, 0, 0)
    first = tables.gnb_start[gnb]
    for link in range(first, tables.gnb_start[gnb + 1]):
        if tables.links[link, ENTRY] >= 0:
            for row in range(POWER_ROWS):
                state.link_powers[row, tables.links[link, ENTRY]] = scratch[row, link - first]
    if not tables.is_simple:
        store_received_powers(tables, gnb, beams, scratch, state.received)


@lean_inline
def cqi_index(tables: LinkTables, sinr: float) -> int:
    """Return the highest CQI index whose threshold the SINR reaches."""
    cqi = -1
    for at in range(0, len(tables.cqi_terms), LANES):
        cqi += count_bits(bits(load(tables.thresholds, 0, at) <= sinr))
    return max(cqi, 0)


@lean_inline
def beam_utility(tables: LinkTables, vehicles: float, rates: float, log_rates: float) -> float:
    """Return the utility of a beam from its beam sums, when its vehicles share its time equally.

    The utility's floor of 1 Mb/s is applied to the beam's vehicles as a whole.
    """
    if vehicles < 0.5:
        return 0.0
    count = int(vehicles + 0.5)
    log_count = tables.logs[count] if count < len(tables.logs) else math.log(vehicles)
    fair = max(log_rates - vehicles * log_count, 0.0)
    return float((rates / vehicles + tables.fairness * fair) * (1 / tables.scenarios))


@lean_inline
def vehicle_utility(tables: LinkTables, cqi: int, vehicles: float) -> float:
    """Return the utility of one vehicle with this CQI index, on a beam that serves `vehicles`."""
    rate, log_rate = tables.cqi_terms[cqi, RATES], tables.cqi_terms[cqi, LOG_RATES]
    return beam_utility(tables, vehicles, vehicles * rate, vehicles * log_rate) / max(vehicles, 1.0)


@lean_inline
def _entry_mask(at: int, last: int, skip: int, skip_too: int) -> Mask:
    """Return the SIMD mask of the entries from `at` that are before `last` and are not skipped."""
    lane = lane_numbers()
    return (lane < last - at) & (lane != skip - at) & (lane != skip_too - at)


@lean_inline
def strongest_entry(state: SearchState, first: int, last: int, skip: int, skip_too: int) -> int:
    """Return the entry whose beam would serve a zone if two entries were skipped, or -1
    for none.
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
    """Fill `ranked` with the strongest entries that could serve a zone, but `skip`; return how
    many.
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
    """Return the summed amplitude of a multipath zone's serving entries, and its noise plus
    interference.

    `row` is the `COUPLING` of the link that the vehicle faces. The entry `skip` is left out.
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
    """Return the number of the server with which an entry's gNB would serve its zone."""
    beam = tables.links[tables.entry_link[entry], GNB] * tables.rf_chains
    beam += int(state.link_powers[RF_CHAIN, entry])
    return int(beam * tables.scenarios + tables.zones[zone, SCENARIO])


@lean_helper
def associate_zone(tables: LinkTables, state: SearchState, zone: int) -> int:
    """Choose a zone's servers from the link powers, record its outcome, and return its
    CQI index.
    """
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    servers, sinr = state.outcomes[zone, : tables.servers], 0.0
    if tables.is_simple:
        servers[0] = strongest_entry(state, first, last, -1, -1)
        count = int(servers[0] >= 0)
    else:
        count = rank_entries(state, first, last, -1, servers)
    state.strength[zone] = signal = (
        state.link_powers[SIGNAL, servers[0]] if count else np.float32(0)
    )
    if count and tables.is_simple:
        noise = noise_plus_interference(
            tables, state, tables.entry_link[servers[0]], first, last, -1, -1
        )
        sinr = signal / (noise + (state.link_powers[TOTAL, servers[0]] - signal))
    elif count:
        row = tables.links[tables.entry_link[servers[0]], COUPLING]
        amplitude, noise = joint_amplitude_and_noise(
            state.received, row, first, last, -1, servers[:count]
        )
        sinr = amplitude**2 / noise
    for rank in range(len(servers)):
        servers[rank] = server_of(tables, state, servers[rank], zone) if rank < count else NO_SERVER
    state.outcomes[zone, tables.servers] = cqi = cqi_index(tables, sinr)
    return cqi


@lean_kernel
def set_assignment(
    tables: LinkTables, state: SearchState, assignment: Ints, scratch: Singles
) -> float:
    """Make `assignment` the state's own, recompute every zone and beam sum, and return
    the utility.
    """
    # Update the link powers, then associate every zone and add it to the sums of its servers.
    for gnb in range(len(assignment)):
        set_beams(tables, state, gnb, assignment[gnb], scratch)
    for sums in state.beam_sums:
        sums[SERVED] = sums[RATES] = sums[LOG_RATES] = 0
    for zone in range(len(tables.zones)):
        cqi = associate_zone(tables, state, zone)
        for server in state.outcomes[zone, : tables.servers]:
            for column in range(3 * (server != NO_SERVER)):
                term = tables.zones[zone, VEHICLES] * tables.cqi_terms[cqi, column]
                state.beam_sums[server, column] += term
    total = 0.0
    for sums in state.beam_sums:
        total += beam_utility(tables, sums[SERVED], sums[RATES], sums[LOG_RATES])
    # Under CoMP, subtract each zone's overcount.
    if tables.servers == 1:
        return total
    for zone in range(len(tables.zones)):
        cqi, credited, least = state.outcomes[zone, tables.servers], 0.0, np.inf
        for server in state.outcomes[zone, : tables.servers * (cqi > 0)]:
            if server != NO_SERVER:
                each = vehicle_utility(tables, cqi, state.beam_sums[server, SERVED])
                credited, least = credited + each, min(least, each)
        total -= tables.zones[zone, VEHICLES] * max(credited - least, 0.0)
    return total
