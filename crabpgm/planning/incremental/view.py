"""This module evaluates changes to one gNB's beams while all the other gNBs stay fixed.

A `GnbView` summarises the other gNBs, for each zone, as fixed interference and one *competitor*:
the beam that serves the zone unless this gNB's is stronger. Trying a beam is then one SIMD pass
over the zones that the gNB could serve or harm, and an update of the beam sums for those whose
server or CQI index changes. Callers use `open_view`, then `try_beam` and `keep_beam`, then
`commit_view`.

Under CoMP with c servers, the c − 1 strongest other gNBs stay whatever this gNB does, and the next
is the competitor.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_powers import (
    SIGNAL,
    TOTAL,
    association_power,
    beam_powers,
    compute_path_fields,
    field_row,
    received_power,
    steer,
)
from crabpgm.planning.incremental.link_tables import (
    BEAM_ELEMENTS,
    BEST_BEAM,
    COS,
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GAIN,
    LOG_RATES,
    RATES,
    SCENARIO,
    SERVED,
    SIN,
    VEHICLES,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    NO_SERVER,
    TIE,
    SearchState,
    associate_zone,
    beam_utility,
    cqi_index,
    joint_amplitude_and_noise,
    make_scratch,
    most_links,
    noise_plus_interference,
    rank_entries,
    server_of,
    set_beams,
    strongest_entry,
    vehicle_utility,
)
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import (
    LANES,
    Lanes,
    bits,
    load,
    lowest_bit,
    splat,
    square_root,
    store,
    where,
)

# The rows of `GnbView.zones`, which has a column for each zone in view. It begins with the three
# rows of `LinkTables.rays`. Servers are given by their rows in `GnbView.beam_sums`.
LINK = 3  # The gNB's link to the zone, counted from its first link.
ZONE_VEHICLES = 4
OWN_SERVER = 5  # The server of the gNB's first RF chain, in the zone's scenario.
OWN_NOISE = 6  # Noise plus the other gNBs' interference, at a vehicle that faces this gNB.
COMPETITOR = 7  # The association power that the gNB must beat to serve the zone.
COMPETITOR_SERVER = 8
COMPETITOR_NOISE = 9  # Noise plus all interference but this gNB's, while the competitor serves.
COMPETITOR_COUPLING = 10  # Single path only: the share of this gNB's power that then interferes.
# Multipath only. The *leader* is the strongest other gNB; without CoMP, it is the competitor.
LEADER = 11  # Its association power. The vehicle faces this gNB only if that is beaten.
LEADER_FACING = 12  # Its link, counted among the zone's entries.
OWN_AMPLITUDE = 13  # The amplitude of the servers that stay, at a vehicle that faces this gNB.
JOINT_AMPLITUDE, JOINT_NOISE = 14, 15  # The same facing the leader, with the competitor replaced.
COMPETITOR_AMPLITUDE = 16  # The amplitude of all the servers, while the competitor is one of them.
# The zone's *outcome* is its server (the gNB's or the competitor's) and its CQI index.
SERVER, CQI = 17, 18
CQI_MIN_SINR, CQI_MAX_SINR = 19, 20  # The SINRs between which the CQI index stays the same.
NEW_SERVER, NEW_CQI, NEW_SINR = 21, 22, 23  # The outcome with the beam on trial.
OPENING_SERVER, OPENING_CQI = 24, 25  # The outcome when the view was opened.
# Then come three rows for the beam on trial, and three for each RF chain: the beam's power at a
# vehicle that faces the gNB, its association power, and its power at one that faces the leader.
ON_TRIAL = 26
FACED, LOBE, TOWARD_LEADER = range(3)
BEAM_ROWS = 3

# Columns of `GnbView.beam_sums`: three sums and their utility, then the same for the trial.
UTILITY, TRIAL, TRIAL_UTILITY = 3, 4, 7

# Rows of `GnbView.lists`, with their lengths in `GnbView.sizes`.
TARGET_BEAMS = 0  # The beams that point at zones which the gNB could serve.
LOCAL_SERVERS = 1  # For each row of `GnbView.beam_sums`, its server in the state.
CHANGED = 2  # The zones whose outcome the trial changes.
TOUCHED = 3  # The servers whose beam sums the trial changes.
IS_TOUCHED = 4  # A flag for each server.
RANKED = 5  # Scratch space for one zone's strongest other entries.
IN_VIEW = 6  # Under CoMP, a flag for each zone of the network, while the view is being opened.
# Two more sizes: the gNB's own zones, padded to whole vectors; and those plus the zones that
# `_add_comp_neighbours` adds.
ZONES, ALL_ZONES = 7, 8


class GnbView(NamedTuple):
    """The working memory for changing one gNB's beams. Each thread reuses its own from
    gNB to gNB.
    """

    beams: Ints
    zones: Singles
    staying: Ints
    """Under CoMP, each zone's servers that stay whatever the gNB does."""
    beam_sums: Floats
    """Private copies of the beam sums of the servers involved, the gNB's own first."""
    lists: Ints
    sizes: Ints
    local: Ints
    """For each server of the state, its row in `beam_sums`, or -1."""
    scratch: Singles


def make_view(tables: LinkTables) -> GnbView:
    """Allocate a view that is large enough for any gNB of the network."""
    zones, own = most_links(tables), tables.rf_chains * tables.scenarios
    all_servers = (len(tables.gnb_start) - 1) * own
    servers = zones + own
    if tables.servers > 1:
        zones, servers = zones + len(tables.zones), all_servers
    # Small arrays are padded, so that two threads' never share a cache line.
    return GnbView(
        beams=np.full(tables.rf_chains + 16, OFF, np.int64)[: tables.rf_chains],
        zones=np.zeros((ON_TRIAL + BEAM_ROWS * (tables.rf_chains + 1), zones), np.float32),
        staying=np.zeros((zones, tables.servers - 1), np.int64),
        beam_sums=np.zeros((servers, 8)),
        lists=np.zeros((IN_VIEW + 1, max(zones, servers)), np.int64),
        sizes=np.zeros(24, np.int64),
        local=np.full(all_servers, -1, np.int64),
        scratch=make_scratch(tables),
    )


@lean_inline
def rf_chain_row(rf_chain: int) -> int:
    """Return the first of the rows of `GnbView.zones` that hold the powers of an RF
    chain's beam.
    """
    return ON_TRIAL + BEAM_ROWS * (rf_chain + 1)


@lean_inline
def _local_server(tables: LinkTables, state: SearchState, view: GnbView, server: int) -> int:
    """Return a server's row in the view's beam sums, copying them from the state on first use."""
    if view.local[server] < 0:
        row = view.sizes[LOCAL_SERVERS]
        view.sizes[LOCAL_SERVERS] += 1
        view.local[server], view.lists[LOCAL_SERVERS, row] = row, server
        sums = state.beam_sums[server]
        for column in range(3):
            view.beam_sums[row, column] = sums[column]
        view.beam_sums[row, UTILITY] = beam_utility(
            tables, sums[SERVED], sums[RATES], sums[LOG_RATES]
        )
    return int(view.local[server])


@lean_inline
def _add_target_beam(view: GnbView, steering: int) -> None:
    """List a beam that points at a zone which the gNB could serve, unless it was just listed."""
    count = view.sizes[TARGET_BEAMS]
    if count == 0 or view.lists[TARGET_BEAMS, count - 1] != steering:
        view.lists[TARGET_BEAMS, count] = steering
        view.sizes[TARGET_BEAMS] += 1


@lean_inline
def _list_changed_zones(view: GnbView, at: int, sinr: Lanes, server: Lanes, changed: int) -> int:
    """Store one SIMD vector of trial SINRs and servers, and list the zones whose outcome they
    change.

    `changed` is the length of that list so far, and the new length is returned.
    """
    zones = view.zones
    store(zones, NEW_SINR, at, sinr)
    store(zones, NEW_SERVER, at, server)
    moved = (sinr < load(zones, CQI_MIN_SINR, at)) | (sinr >= load(zones, CQI_MAX_SINR, at))
    flags = bits(moved | (server != load(zones, SERVER, at)))
    while flags:
        view.lists[CHANGED, changed] = at + lowest_bit(flags)
        changed += 1
        flags &= flags - 1
    return changed


@lean_helper
def open_view(tables: LinkTables, state: SearchState, view: GnbView, gnb: int) -> None:
    """Fill the view with one gNB's beams and the zones that it could serve or interfere with."""
    # Forget the last gNB, and copy this one's beam sums.
    for row in range(view.sizes[LOCAL_SERVERS]):
        view.local[view.lists[LOCAL_SERVERS, row]] = -1
    view.sizes[LOCAL_SERVERS] = view.sizes[TARGET_BEAMS] = view.sizes[ZONES] = 0
    zones, own = view.zones, tables.rf_chains * tables.scenarios
    for server in range(gnb * own, (gnb + 1) * own):
        _local_server(tables, state, view, server)
    # Add the zones that the gNB can affect, and pad them to whole vectors.
    for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
        zone, at = tables.links[link, ZONE], view.sizes[ZONES]
        if zone >= 0 and (
            _add_zone_single_path(tables, state, view, link)
            if tables.is_simple
            else _add_zone_multipath(tables, state, view, link)
        ):
            zones[LINK, at] = link - tables.gnb_start[gnb]
            zones[ZONE_VEHICLES, at] = tables.zones[zone, VEHICLES]
            zones[OWN_SERVER, at] = tables.zones[zone, SCENARIO]
            view.sizes[ZONES] += 1
    while view.sizes[ZONES] % LANES:
        for row in range(ON_TRIAL):
            zones[row, view.sizes[ZONES]] = 0.0
        zones[COMPETITOR_NOISE, view.sizes[ZONES]] = zones[CQI_MAX_SINR, view.sizes[ZONES]] = 1.0
        view.sizes[ZONES] += 1
    # Store the powers of the current beams, and each zone's current outcome.
    for rf_chain in range(tables.rf_chains):
        view.beams[rf_chain] = state.assignment[gnb, rf_chain]
        if tables.is_simple:
            _store_beam_single_path(tables, view, gnb, view.beams[rf_chain], rf_chain_row(rf_chain))
        else:
            _store_beam_multipath(tables, view, gnb, view.beams[rf_chain], rf_chain_row(rf_chain))
    _rescore_zones(tables, view, gnb, 0, view.beams[0])
    for zone in range(view.sizes[ZONES]):
        zones[NEW_CQI, zone] = cqi_index(tables, zones[NEW_SINR, zone])
        _accept_outcome(tables, zones, zone)
        zones[OPENING_SERVER, zone] = zones[SERVER, zone]
        zones[OPENING_CQI, zone] = zones[CQI, zone]
    view.sizes[CHANGED], view.sizes[ALL_ZONES] = 0, view.sizes[ZONES]
    if tables.servers > 1:
        _add_comp_neighbours(tables, state, view, gnb)


@lean_inline
def _accept_outcome(tables: LinkTables, zones: Singles, zone: int) -> None:
    """Make a zone's trial server and CQI index its current ones in the view."""
    cqi = int(zones[NEW_CQI, zone])
    zones[SERVER, zone], zones[CQI, zone] = zones[NEW_SERVER, zone], cqi
    zones[CQI_MIN_SINR, zone] = tables.thresholds[0, cqi]
    zones[CQI_MAX_SINR, zone] = tables.thresholds[0, cqi + 1]


@lean_inline
def _rescore_zones(tables: LinkTables, view: GnbView, gnb: int, rf_chain: int, beam: int) -> int:
    """Compute each zone's trial server and SINR with `beam` on `rf_chain`; return how
    many change.
    """
    active = 0
    for other in range(tables.rf_chains):
        active += (beam if other == rf_chain else view.beams[other]) != OFF
    if tables.is_simple:
        return _rescore_single_path(tables, view, gnb, rf_chain, beam, 1 / max(active, 1))
    return _rescore_multipath(tables, view, gnb, rf_chain, beam, 1 / max(active, 1))


@lean_inline
def _add_to_trial_sums(
    tables: LinkTables, view: GnbView, server: int, cqi: int, vehicles: float
) -> None:
    """Add vehicles with a CQI index to a server's trial beam sums. A negative number
    removes them.
    """
    if server == NO_SERVER:
        return
    if not view.lists[IS_TOUCHED, server]:
        view.lists[IS_TOUCHED, server] = 1
        view.lists[TOUCHED, view.sizes[TOUCHED]] = server
        view.sizes[TOUCHED] += 1
        for column in range(3):
            view.beam_sums[server, TRIAL + column] = view.beam_sums[server, column]
    for column in range(3):
        view.beam_sums[server, TRIAL + column] += vehicles * tables.cqi_terms[cqi, column]


@lean_helper
def _update_comp_servers(tables: LinkTables, view: GnbView) -> float:
    """Update the trial sums of the CoMP servers that stay, and return the change in the
    overcount.
    """
    zones = view.zones
    for zone in view.lists[CHANGED, : view.sizes[CHANGED]]:
        for server in view.staying[zone]:
            _add_to_trial_sums(
                tables, view, server, int(zones[CQI, zone]), -zones[ZONE_VEHICLES, zone]
            )
            _add_to_trial_sums(
                tables, view, server, int(zones[NEW_CQI, zone]), zones[ZONE_VEHICLES, zone]
            )
    return _added_overcount(tables, view)


@lean_inline
def try_beam(tables: LinkTables, view: GnbView, gnb: int, rf_chain: int, beam: int) -> float:
    """Return the utility that putting `beam` (or `OFF`) on an RF chain would add, without keeping
    it.
    """
    zones = view.zones
    if tables.servers > 1:
        for zone in view.lists[CHANGED, : view.sizes[CHANGED]]:
            zones[NEW_CQI, zone] = zones[CQI, zone]
    view.sizes[CHANGED], view.sizes[TOUCHED] = _rescore_zones(tables, view, gnb, rf_chain, beam), 0
    for index in range(view.sizes[CHANGED]):
        zone = view.lists[CHANGED, index]
        cqi, vehicles = cqi_index(tables, zones[NEW_SINR, zone]), zones[ZONE_VEHICLES, zone]
        zones[NEW_CQI, zone] = cqi
        _add_to_trial_sums(tables, view, int(zones[SERVER, zone]), int(zones[CQI, zone]), -vehicles)
        _add_to_trial_sums(tables, view, int(zones[NEW_SERVER, zone]), cqi, vehicles)
    gain = -_update_comp_servers(tables, view) if tables.servers > 1 else 0.0
    # Sum the change in utility over the servers that the trial touches.
    for index in range(view.sizes[TOUCHED]):
        server = view.lists[TOUCHED, index]
        view.lists[IS_TOUCHED, server] = 0
        sums = view.beam_sums[server]
        trial = sums[TRIAL:]
        sums[TRIAL_UTILITY] = beam_utility(tables, trial[SERVED], trial[RATES], trial[LOG_RATES])
        gain += sums[TRIAL_UTILITY] - sums[UTILITY]
    return gain


@lean_inline
def keep_beam(tables: LinkTables, view: GnbView, rf_chain: int, beam: int) -> None:
    """Accept, within the view, the beam that `try_beam` has just evaluated."""
    zones = view.zones
    view.beams[rf_chain] = beam
    for row in range(BEAM_ROWS - tables.is_simple):
        for at in range(0, view.sizes[ZONES], LANES):
            store(zones, rf_chain_row(rf_chain) + row, at, load(zones, ON_TRIAL + row, at))
    for index in range(view.sizes[CHANGED]):
        _accept_outcome(tables, zones, view.lists[CHANGED, index])
    for index in range(view.sizes[TOUCHED]):
        sums = view.beam_sums[view.lists[TOUCHED, index]]
        for column in range(TRIAL):
            sums[column] = sums[TRIAL + column]


@lean_helper
def adopt_beams(tables: LinkTables, view: GnbView, gnb: int, beams: Ints) -> float:
    """Change all the gNB's beams in the view to `beams`, and return the utility that this adds."""
    gain = 0.0
    for rf_chain in range(tables.rf_chains):
        if beams[rf_chain] != view.beams[rf_chain]:
            gain += try_beam(tables, view, gnb, rf_chain, beams[rf_chain])
            keep_beam(tables, view, rf_chain, beams[rf_chain])
    return gain


@lean_inline
def mark_changes(view: GnbView, marks: Ints, mark: int) -> None:
    """Set the bit `mark` on each link whose zone has changed server or CQI index since
    `open_view`.
    """
    zones = view.zones
    for at in range(0, view.sizes[ZONES], LANES):
        moved = load(zones, SERVER, at) != load(zones, OPENING_SERVER, at)
        flags = bits(moved | (load(zones, CQI, at) != load(zones, OPENING_CQI, at)))
        while flags:
            marks[int(zones[LINK, at + lowest_bit(flags)])] |= mark
            flags &= flags - 1


@lean_helper
def commit_view(tables: LinkTables, state: SearchState, view: GnbView, gnb: int) -> None:
    """Write the view's beams and beam sums to the state, which must be as it was at `open_view`."""
    set_beams(tables, state, gnb, view.beams, view.scratch)
    for row in range(view.sizes[LOCAL_SERVERS]):
        for column in range(3):
            state.beam_sums[view.lists[LOCAL_SERVERS, row], column] = view.beam_sums[row, column]
    if tables.servers > 1:
        for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
            if tables.links[link, ZONE] >= 0:
                associate_zone(tables, state, tables.links[link, ZONE])


@lean_inline
def _add_zone_single_path(tables: LinkTables, state: SearchState, view: GnbView, link: int) -> bool:
    """Fill the view's next column with a single-path link's competitor and interference.

    Returns False, and adds nothing, if no beam of the gNB could change the zone's outcome.
    """
    zone, entry = tables.links[link, ZONE], tables.links[link, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    peak_snr = tables.rays[GAIN, link] * tables.beams[0, BEAM_ELEMENTS] ** 2 * TIE
    competitor = strongest_entry(state, first, last, entry, entry)
    signal, competitor_noise, coupling, competitor_server = 0.0, 1.0, 0.0, 0
    if competitor >= 0:
        competitor_link = tables.entry_link[competitor]
        signal = state.link_powers[SIGNAL, competitor]
        competitor_noise = noise_plus_interference(
            tables, state, competitor_link, first, last, entry, entry
        )
        competitor_noise += state.link_powers[TOTAL, competitor] - signal
        coupling = tables.coupling[0, tables.links[competitor_link, COUPLING] + entry - first]
        floor = tables.thresholds[0, cqi_index(tables, signal / competitor_noise)]
        if peak_snr < signal and signal > floor * (competitor_noise + coupling * peak_snr):
            return False
        competitor_server = _local_server(
            tables, state, view, server_of(tables, state, competitor, zone)
        )
    noise = (
        noise_plus_interference(tables, state, link, first, last, -1, -1)
        if peak_snr >= signal
        else 1.0
    )
    if peak_snr > signal and peak_snr >= tables.thresholds[0, 1] * noise:
        _add_target_beam(view, tables.links[link, BEST_BEAM])
    at, zones = view.sizes[ZONES], view.zones
    for row in (GAIN, COS, SIN):
        zones[row, at] = tables.rays[row, link]
    # On a tie the gNB that comes first serves.
    tie_break = TIE if competitor < entry else 1 / TIE
    zones[COMPETITOR, at], zones[COMPETITOR_NOISE, at] = (
        signal * tie_break,
        competitor_noise * tie_break,
    )
    zones[COMPETITOR_COUPLING, at], zones[COMPETITOR_SERVER, at] = (
        coupling * tie_break,
        competitor_server,
    )
    zones[OWN_NOISE, at] = noise
    return True


@lean_inline
def _store_beam_single_path(
    tables: LinkTables, view: GnbView, gnb: int, beam: int, row: int
) -> None:
    """Write a beam's power at each single-path zone of the view to the rows from `row` on."""
    steering = steer(tables, gnb, max(beam, 0))
    for at in range(0, view.sizes[ZONES], LANES):
        power, lobe = beam_powers(view.zones, at, steering)
        store(view.zones, row + FACED, at, power * int(beam != OFF))
        store(view.zones, row + LOBE, at, lobe * int(beam != OFF))


@lean_inline
def _rescore_single_path(
    tables: LinkTables, view: GnbView, gnb: int, rf_chain: int, beam: int, share: float
) -> int:
    """Do the work of `_rescore_zones` for a simple network. Each beam gets `share` of the power."""
    zones, changed, steering = view.zones, 0, steer(tables, gnb, max(beam, 0))
    for at in range(0, view.sizes[ZONES], LANES):
        total, signal = (
            beam_powers(zones, at, steering) if beam != OFF else (splat(0.0), splat(0.0))
        )
        store(zones, ON_TRIAL + FACED, at, total)
        store(zones, ON_TRIAL + LOBE, at, signal)
        strongest = splat(rf_chain)
        for other in range(tables.rf_chains):
            if other != rf_chain:
                lobe = load(zones, rf_chain_row(other) + LOBE, at)
                stronger = lobe > signal
                total = total + load(zones, rf_chain_row(other) + FACED, at)
                signal, strongest = where(stronger, lobe, signal), where(stronger, other, strongest)
        competitor = load(zones, COMPETITOR, at)
        # The gNB serves the zones in which its strongest beam beats the competitor.
        wins = signal * share > competitor
        own_noise = load(zones, OWN_NOISE, at) + (total - signal) * share
        competitor_noise = (
            load(zones, COMPETITOR_NOISE, at) + load(zones, COMPETITOR_COUPLING, at) * total * share
        )
        sinr = where(wins, signal * share, competitor) / where(wins, own_noise, competitor_noise)
        own_server = strongest * tables.scenarios + load(zones, OWN_SERVER, at)
        server = where(wins, own_server, load(zones, COMPETITOR_SERVER, at))
        changed = _list_changed_zones(view, at, sinr, server, changed)
    return changed


@lean_inline
def _power_to_beat(state: SearchState, other: int, entry: int) -> float:
    """Return the power that `entry` must exceed to serve instead of `other`; the first gNB wins
    ties.
    """
    return float(state.link_powers[SIGNAL, other] * (TIE if other < entry else 1 / TIE))


@lean_inline
def _add_zone_multipath(tables: LinkTables, state: SearchState, view: GnbView, link: int) -> bool:
    """Fill the view's next column with a multipath link's competitor, leader and interference.

    Returns False, and adds nothing, if no beam of the gNB could change the zone's outcome.
    """
    zone, entry = tables.links[link, ZONE], tables.links[link, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    ranked, at, zones = view.lists[RANKED, : tables.servers], view.sizes[ZONES], view.zones
    count = rank_entries(state, first, last, entry, ranked)
    staying, leader = min(count, tables.servers - 1), ranked[0] if count else entry
    own, toward_leader = (
        tables.links[link, COUPLING],
        tables.links[tables.entry_link[leader], COUPLING],
    )
    amplitude, noise = joint_amplitude_and_noise(
        state.received, toward_leader, first, last, entry, ranked[:count]
    )
    competitor = _power_to_beat(state, ranked[staying], entry) if count > staying else 0.0
    peak_snr = tables.rays[GAIN, link] * tables.beams[0, BEAM_ELEMENTS] ** 2 * TIE
    floor = tables.thresholds[0, cqi_index(tables, amplitude**2 / noise)]
    if peak_snr < competitor and amplitude**2 > floor * (noise + peak_snr):
        return False
    # Store the zone's signal and noise with the competitor serving, with this gNB in its place, and
    # with the vehicle facing this gNB.
    zones[COMPETITOR_AMPLITUDE, at], zones[COMPETITOR_NOISE, at] = amplitude, noise
    if staying:
        amplitude, noise = joint_amplitude_and_noise(
            state.received, toward_leader, first, last, entry, ranked[:staying]
        )
    zones[JOINT_AMPLITUDE, at], zones[JOINT_NOISE, at] = amplitude, noise
    amplitude, noise = joint_amplitude_and_noise(
        state.received, own, first, last, entry, ranked[:staying]
    )
    zones[OWN_AMPLITUDE, at], zones[OWN_NOISE, at] = amplitude, noise
    zones[LEADER, at] = _power_to_beat(state, leader, entry) if count else 0.0
    zones[LEADER_FACING, at], zones[COMPETITOR, at] = leader - first, competitor
    for rank in range(tables.servers):
        server = NO_SERVER
        if rank < count:
            server = _local_server(
                tables, state, view, server_of(tables, state, ranked[rank], zone)
            )
        if rank < tables.servers - 1:
            view.staying[at, rank] = server
        else:
            zones[COMPETITOR_SERVER, at] = server
    if peak_snr > zones[LEADER, at] and peak_snr >= tables.thresholds[0, 1] * noise:
        _add_target_beam(view, tables.links[link, BEST_BEAM])
    return True


@lean_helper
def _store_beam_multipath(tables: LinkTables, view: GnbView, gnb: int, beam: int, row: int) -> None:
    """Write a beam's powers at each multipath zone of the view to the rows from `row` on."""
    zones, fields, field = view.zones, view.scratch, field_row(0)
    steering = steer(tables, gnb, max(beam, 0))
    if beam != OFF:
        compute_path_fields(tables, gnb, beam, fields, field)
    for at in range(view.sizes[ZONES]):
        faced = lobe = toward_leader = 0.0
        if beam != OFF and zones[ZONE_VEHICLES, at]:
            link = tables.gnb_start[gnb] + int(zones[LINK, at])
            lobe = association_power(tables, gnb, link, steering, fields, field)
            facing = tables.links[link, ENTRY] - tables.zones[tables.links[link, ZONE], FIRST_ENTRY]
            faced = received_power(tables, gnb, link, facing, fields, field)
            toward_leader = received_power(
                tables, gnb, link, int(zones[LEADER_FACING, at]), fields, field
            )
        zones[row + FACED, at], zones[row + LOBE, at], zones[row + TOWARD_LEADER, at] = (
            faced,
            lobe,
            toward_leader,
        )


@lean_helper
def _rescore_multipath(
    tables: LinkTables, view: GnbView, gnb: int, rf_chain: int, beam: int, share: float
) -> int:
    """Do the work of `_rescore_zones` with several paths or servers. Each beam gets `share` of the
    power.
    """
    zones, changed = view.zones, 0
    _store_beam_multipath(tables, view, gnb, beam, ON_TRIAL)
    for at in range(0, view.sizes[ZONES], LANES):
        strength, strongest = load(zones, ON_TRIAL + LOBE, at), splat(rf_chain)
        faced, toward_leader = (
            load(zones, ON_TRIAL + FACED, at),
            load(zones, ON_TRIAL + TOWARD_LEADER, at),
        )
        rest_faced, rest_toward_leader = splat(0.0), splat(0.0)
        for other in range(tables.rf_chains):
            if other != rf_chain:
                row = rf_chain_row(other)
                lobe = load(zones, row + LOBE, at)
                its_faced, its_toward_leader = (
                    load(zones, row + FACED, at),
                    load(zones, row + TOWARD_LEADER, at),
                )
                more = lobe > strength
                rest_faced = rest_faced + where(more, faced, its_faced)
                rest_toward_leader = rest_toward_leader + where(
                    more, toward_leader, its_toward_leader
                )
                faced, toward_leader = (
                    where(more, its_faced, faced),
                    where(more, its_toward_leader, toward_leader),
                )
                strength, strongest = where(more, lobe, strength), where(more, other, strongest)
        # The vehicle faces this gNB if it beats the leader, and is served if it beats the
        # competitor.
        leads = strength * share > load(zones, LEADER, at)
        serves = leads | (strength * share > load(zones, COMPETITOR, at))
        amplitude = square_root(where(leads, faced, toward_leader) * share)
        staying = where(leads, load(zones, OWN_AMPLITUDE, at), load(zones, JOINT_AMPLITUDE, at))
        amplitude = where(serves, amplitude + staying, load(zones, COMPETITOR_AMPLITUDE, at))
        noise = load(zones, COMPETITOR_NOISE, at) + toward_leader * share
        noise = where(serves, load(zones, JOINT_NOISE, at), noise) + rest_toward_leader * share
        noise = where(leads, load(zones, OWN_NOISE, at) + rest_faced * share, noise)
        own_server = strongest * tables.scenarios + load(zones, OWN_SERVER, at)
        server = where(serves, own_server, load(zones, COMPETITOR_SERVER, at))
        changed = _list_changed_zones(view, at, amplitude * amplitude / noise, server, changed)
    return changed


@lean_helper
def _add_comp_neighbours(tables: LinkTables, state: SearchState, view: GnbView, gnb: int) -> None:
    """Add to the view the CoMP zones outside it that share a server with a zone inside it.

    Their overcount changes with that server's load, although their SINR does not.
    """
    zones, affected, cqis = view.zones, view.sizes[LOCAL_SERVERS], state.outcomes[:, tables.servers]
    for at in range(view.sizes[ZONES]):
        if zones[ZONE_VEHICLES, at]:
            link = tables.gnb_start[gnb] + int(zones[LINK, at])
            view.lists[IN_VIEW, tables.links[link, ZONE]] = 1
    for zone in range(len(tables.zones)):
        in_view, view.lists[IN_VIEW, zone] = view.lists[IN_VIEW, zone], 0
        if in_view or cqis[zone] == 0 or state.outcomes[zone, 1] == NO_SERVER:
            continue
        servers, shares, at = state.outcomes[zone, : tables.servers], False, view.sizes[ALL_ZONES]
        for server in servers:
            shares |= server != NO_SERVER and 0 <= view.local[server] < affected
        if shares:
            view.sizes[ALL_ZONES] += 1
            zones[ZONE_VEHICLES, at] = tables.zones[zone, VEHICLES]
            zones[CQI, at] = zones[NEW_CQI, at] = cqis[zone]
            zones[SERVER, at] = zones[NEW_SERVER, at] = _local_server(
                tables, state, view, servers[0]
            )
            for rank in range(1, len(servers)):
                view.staying[at, rank - 1] = NO_SERVER
                if servers[rank] != NO_SERVER:
                    view.staying[at, rank - 1] = _local_server(tables, state, view, servers[rank])


@lean_inline
def _is_touched(view: GnbView, server: int) -> bool:
    """Return whether the beam on trial changes a server's beam sums."""
    return server != NO_SERVER and view.lists[IS_TOUCHED, server] != 0


@lean_inline
def _overcount(tables: LinkTables, view: GnbView, zone: int, on_trial: bool) -> float:
    """Return the utility that a CoMP zone's servers credit it beyond what the busiest one
    gives it.
    """
    cqi = int(view.zones[NEW_CQI if on_trial else CQI, zone])
    credited, least = 0.0, np.inf
    for rank in range(tables.servers * (cqi > 0)):
        server = int(view.zones[NEW_SERVER if on_trial else SERVER, zone])
        server = view.staying[zone, rank - 1] if rank else server
        if server != NO_SERVER:
            column = SERVED + TRIAL * (on_trial and _is_touched(view, server))
            each = vehicle_utility(tables, cqi, view.beam_sums[server, column])
            credited, least = credited + each, min(least, each)
    return float(view.zones[ZONE_VEHICLES, zone] * max(credited - least, 0.0))


@lean_helper
def _added_overcount(tables: LinkTables, view: GnbView) -> float:
    """Return how much the beam on trial raises the total overcount of the view's CoMP zones."""
    added = 0.0
    for zone in range(view.sizes[ALL_ZONES]):
        if view.staying[zone, 0] == NO_SERVER or not view.zones[ZONE_VEHICLES, zone]:
            continue
        touched = _is_touched(view, int(view.zones[SERVER, zone]))
        for server in view.staying[zone]:
            touched |= _is_touched(view, server)
        if touched:
            added += _overcount(tables, view, zone, True) - _overcount(tables, view, zone, False)
    return added
