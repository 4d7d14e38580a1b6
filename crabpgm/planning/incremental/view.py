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
    FIELDS,
    IMAGINARY,
    LEADER_RX_GAINS,
    SIGNAL,
    TOTAL,
    beam_powers,
    compute_field,
    path_columns,
    powers_when_facing,
    received_powers,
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
    FIRST_RX_GAIN,
    GAIN,
    GNB,
    LOAD,
    SCENARIO,
    SIN,
    SUMS,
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
    shared_utility,
    strongest_entry,
    switch_cost,
    zone_sums,
)
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import (
    LANES,
    bits,
    load,
    lowest_bit,
    splat,
    square_root,
    store,
    where,
)
from crabpgm.support.jit.float64x4 import Quad
from crabpgm.support.jit.float64x4 import load as load_quad
from crabpgm.support.jit.float64x4 import splat as splat_quad
from crabpgm.support.jit.float64x4 import store as store_quad
from crabpgm.support.jit.hints import optimise_for_size

# The rows of `GnbView.zones`, which has a column for each zone in view. It begins with the three
# rows of `LinkTables.rays`. Servers are given by their rows in `GnbView.beam_sums`.
OWN_SERVER = 3  # The server of the gNB's first RF chain, in the zone's scenario.
OWN_NOISE = 4  # Noise plus the other gNBs' interference, at a vehicle that faces this gNB.
COMPETITOR = 5  # The association power that the gNB must beat to serve the zone.
COMPETITOR_SERVER = 6
COMPETITOR_NOISE = 7  # Noise plus all interference but this gNB's, while the competitor serves.
COMPETITOR_COUPLING = 8  # Single path only: the share of this gNB's power that then interferes.
# Multipath only. The *leader* is the strongest other gNB; without CoMP, it is the competitor.
LEADER = 9  # Its association power. The vehicle faces this gNB only if that is beaten.
OWN_AMPLITUDE = 10  # The amplitude of the servers that stay, at a vehicle that faces this gNB.
JOINT_AMPLITUDE, JOINT_NOISE = 11, 12  # The same facing the leader, with the competitor replaced.
COMPETITOR_AMPLITUDE = 13  # The amplitude of all the servers, while the competitor is one of them.
# The zone's *outcome* is its server (the gNB's or the competitor's) and its CQI index.
SERVER, CQI = 14, 15
CQI_MIN_SINR, CQI_MAX_SINR = 16, 17  # The SINRs between which the CQI index stays the same.
NEW_SERVER, NEW_CQI, NEW_SINR = 18, 19, 20  # The outcome with the beam on trial.
OPENING_SERVER, OPENING_CQI = 21, 22  # The outcome when the view was opened.
# Then come three rows for the beam on trial, and three for each RF chain: the beam's power at a
# vehicle that faces the gNB, its association power, and its power at one that faces the leader.
ON_TRIAL, RF_CHAINS = 23, 26
FACED, LOBE, ASIDE = range(3)
BEAM_ROWS = 3

# The columns of `GnbView.beam_sums`: the sums, how the trial changes them (zero between trials),
# the sums with that change, and the utility without and with it.
CHANGE, TRIAL, UTILITY, TRIAL_UTILITY = 4, 8, 12, 13
SERVER_COLUMNS = 16

# The rows of `GnbView.lists`, with their lengths in `GnbView.sizes`.
TARGET_BEAMS = 0  # The beams that point at zones which the gNB could serve.
LOCAL_SERVERS = 1  # For each row of `GnbView.beam_sums`, its server in the state.
CHANGED = 2  # The columns of the zones whose outcome the trial changes.
TOUCHED = 3  # The servers whose beam sums the trial changes.
ZONES = 4  # The zone of each column. The size includes padding to whole vectors, with zone -1.
LINKS = 5  # The gNB's link to the zone of each column.
IS_TOUCHED = 6  # A flag for each server.
RANKED = 7  # Scratch space for one zone's strongest other entries.
TARGET_CQIS = 8  # For each target beam, the best CQI index that its zone could get from the gNB.
IN_VIEW = 9  # Under CoMP, a flag for each zone of the network, while the view is being opened.
ALL_ZONES = 10  # Only a size: that of `ZONES` with the zones that `_add_comp_neighbours` adds.


class GnbView(NamedTuple):
    """The working memory for changing one gNB's beams, which a thread reuses from gNB to gNB."""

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
        zones=np.zeros((RF_CHAINS + BEAM_ROWS * tables.rf_chains, zones), np.float32),
        staying=np.zeros((zones, tables.servers - 1), np.int64),
        beam_sums=np.zeros((servers, SERVER_COLUMNS)),
        lists=np.zeros((IN_VIEW + 1, max(zones, servers) + 1), np.int64),
        sizes=np.zeros(24, np.int64),
        local=np.full(all_servers, -1, np.int64),
        scratch=make_scratch(tables),
    )


@lean_helper
def open_view(tables: LinkTables, state: SearchState, view: GnbView, gnb: int) -> None:
    """Fill the view with one gNB's beams and the zones that it could serve or interfere with."""
    optimise_for_size()
    # Forget the last gNB, and copy this one's beam sums.
    zones, lists, sizes = view.zones, view.lists, view.sizes
    for row in range(sizes[LOCAL_SERVERS]):
        view.local[lists[LOCAL_SERVERS, row]] = -1
    sizes[LOCAL_SERVERS] = sizes[TARGET_BEAMS] = sizes[CHANGED] = 0
    own, count = tables.rf_chains * tables.scenarios, 0
    for server in range(gnb * own, (gnb + 1) * own):
        _local_server(tables, state, view, server)
    # Add the zones, and pad them to whole vectors with columns whose outcome never changes.
    for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
        zone = tables.links[link, ZONE]
        if zone < 0:
            break
        lists[ZONES, count], lists[LINKS, count] = zone, link
        zones[OWN_SERVER, count] = tables.zones[zone, SCENARIO]
        if tables.is_simple:
            count += _add_zone_single_path(tables, state, view, link, count)
        else:
            _add_zone_multipath(tables, state, view, link, count)
            count += 1
    while count % LANES:
        for row in range(SERVER):
            zones[row, count] = 0.0
        zones[COMPETITOR_NOISE, count], lists[ZONES, count] = 1.0, -1
        count += 1
    sizes[ZONES] = sizes[ALL_ZONES] = count
    # Store the powers of the current beams, and each zone's current outcome.
    for rf_chain in range(tables.rf_chains):
        view.beams[rf_chain] = beam = state.assignment[gnb, rf_chain]
        _store_beam(tables, view, gnb, beam, RF_CHAINS + BEAM_ROWS * rf_chain)
    _rescore_zones(tables, view, -1, OFF)
    for at in range(count):
        zones[NEW_CQI, at] = zones[OPENING_CQI, at] = cqi_index(tables, zones[NEW_SINR, at])
        zones[OPENING_SERVER, at] = zones[NEW_SERVER, at]
        _accept_outcome(tables, zones, at)
    if tables.servers > 1:
        _add_comp_neighbours(tables, state, view)


@lean_inline
def try_beam(tables: LinkTables, view: GnbView, gnb: int, rf_chain: int, beam: int) -> float:
    """Return the utility that putting `beam` (or `OFF`) on an RF chain would add.

    The view keeps its beams unless `keep_beam` is called next.
    """
    zones, lists, sums = view.zones, view.lists, view.beam_sums
    if tables.servers > 1:
        for at in lists[CHANGED, : view.sizes[CHANGED]]:
            zones[NEW_CQI, at] = zones[CQI, at]
    _store_beam(tables, view, gnb, beam, ON_TRIAL)
    _rescore_zones(tables, view, rf_chain, beam)
    # Move each zone whose outcome changes from its old server's sums to its new server's.
    view.sizes[CHANGED], touched = _list_changed_zones(view), 0
    for index in range(view.sizes[CHANGED]):
        at = lists[CHANGED, index]
        zones[NEW_CQI, at] = cqi = cqi_index(tables, zones[NEW_SINR, at])
        before = zone_sums(tables, lists[ZONES, at], int(zones[CQI, at]))
        after = zone_sums(tables, lists[ZONES, at], cqi)
        touched = _change_sums(sums, lists, int(zones[SERVER, at]), before * -1.0, touched)
        touched = _change_sums(sums, lists, int(zones[NEW_SERVER, at]), after, touched)
        if tables.servers > 1:
            for server in view.staying[at]:
                touched = _change_sums(sums, lists, server, after - before, touched)
    view.sizes[TOUCHED] = touched
    gain = -_added_overcount(tables, view) if tables.servers > 1 else 0.0
    if tables.switch_cost > 0:
        gain += switch_cost(tables, gnb, view.beams[rf_chain]) - switch_cost(tables, gnb, beam)
    # Sum the change in utility over the servers that the trial touches.
    for index in range(touched):
        server = lists[TOUCHED, index]
        lists[IS_TOUCHED, server], at = 0, SERVER_COLUMNS * server
        trial = load_quad(sums, at) + load_quad(sums, at + CHANGE)
        store_quad(sums, at + CHANGE, splat_quad(0.0))
        store_quad(sums, at + TRIAL, trial)
        sums[server, TRIAL_UTILITY] = utility = beam_utility(tables, trial)
        gain += utility - sums[server, UTILITY]
    return gain


@lean_inline
def keep_beam(tables: LinkTables, view: GnbView, rf_chain: int, beam: int) -> None:
    """Accept, within the view, the beam that `try_beam` has just evaluated."""
    zones, sums = view.zones, view.beam_sums
    view.beams[rf_chain], first = beam, RF_CHAINS + BEAM_ROWS * rf_chain
    for row in range(BEAM_ROWS - tables.is_simple):
        for at in range(0, view.sizes[ZONES], LANES):
            store(zones, first + row, at, load(zones, ON_TRIAL + row, at))
    for index in range(view.sizes[CHANGED]):
        _accept_outcome(tables, zones, view.lists[CHANGED, index])
    for index in range(view.sizes[TOUCHED]):
        server = view.lists[TOUCHED, index]
        store_quad(sums, SERVER_COLUMNS * server, load_quad(sums, SERVER_COLUMNS * server + TRIAL))
        sums[server, UTILITY] = sums[server, TRIAL_UTILITY]


@lean_helper
def adopt_beams(tables: LinkTables, view: GnbView, gnb: int, beams: Ints) -> float:
    """Change all the gNB's beams in the view to `beams`, and return the utility that this adds."""
    optimise_for_size()
    gain = 0.0
    for rf_chain in range(tables.rf_chains):
        if beams[rf_chain] != view.beams[rf_chain]:
            gain += try_beam(tables, view, gnb, rf_chain, beams[rf_chain])
            keep_beam(tables, view, rf_chain, beams[rf_chain])
    return gain


@lean_inline
def commit_view(tables: LinkTables, state: SearchState, view: GnbView, gnb: int) -> None:
    """Write the view's beams and sums to the state, which must be as it was at `open_view`."""
    set_beams(tables, state, gnb, view.beams, view.scratch)
    for row in range(view.sizes[LOCAL_SERVERS]):
        sums = load_quad(view.beam_sums, SERVER_COLUMNS * row)
        store_quad(state.beam_sums, SUMS * view.lists[LOCAL_SERVERS, row], sums)
    if tables.servers > 1:
        for zone in view.lists[ZONES, : view.sizes[ZONES]]:
            if zone >= 0:
                associate_zone(tables, state, zone)


@lean_inline
def _local_server(tables: LinkTables, state: SearchState, view: GnbView, server: int) -> int:
    """Return a server's row in the view's beam sums, copying them from the state on first use.

    A server is one beam in one scenario, and its sums are its totals of load and rate.
    """
    if view.local[server] < 0:
        row, sums = view.sizes[LOCAL_SERVERS], load_quad(state.beam_sums, SUMS * server)
        view.sizes[LOCAL_SERVERS] = row + 1
        view.local[server], view.lists[LOCAL_SERVERS, row] = row, server
        store_quad(view.beam_sums, SERVER_COLUMNS * row, sums)
        view.beam_sums[row, UTILITY] = beam_utility(tables, sums)
    return int(view.local[server])


@lean_inline
def _add_target(
    tables: LinkTables, view: GnbView, link: int, peak_snr: float, noise: float, competitor: float
) -> None:
    """Add the beam along a link to those that Metropolis moves may propose, if it could serve.

    `peak_snr` is the most that the link can deliver, `noise` includes other gNBs' interference, and
    `competitor` is the association power to beat.
    """
    if peak_snr <= competitor or peak_snr < tables.thresholds[0, 1] * noise:
        return
    count, beam, lists = view.sizes[TARGET_BEAMS], tables.links[link, BEST_BEAM], view.lists
    if count == 0 or lists[TARGET_BEAMS, count - 1] != beam:
        lists[TARGET_BEAMS, count], lists[TARGET_CQIS, count] = beam, 0
        view.sizes[TARGET_BEAMS] = count = count + 1
    snr = peak_snr / tables.rf_chains
    cqi = cqi_index(tables, snr / noise) if snr > competitor else 0
    if cqi > lists[TARGET_CQIS, count - 1]:
        lists[TARGET_CQIS, count - 1] = cqi


@lean_inline
def _accept_outcome(tables: LinkTables, zones: Singles, at: int) -> None:
    """Make the trial server and CQI index of the zone in column `at` its current ones."""
    cqi = int(zones[NEW_CQI, at])
    zones[SERVER, at], zones[CQI, at] = zones[NEW_SERVER, at], cqi
    zones[CQI_MIN_SINR, at] = tables.thresholds[0, cqi]
    zones[CQI_MAX_SINR, at] = tables.thresholds[0, cqi + 1]


@lean_inline
def _list_changed_zones(view: GnbView) -> int:
    """List the zones whose trial server or CQI index is not their current one; return how many."""
    zones, count, flags = view.zones, 0, 0
    for at in range(0, view.sizes[ZONES], LANES):
        sinr = load(zones, NEW_SINR, at)
        moved = (sinr < load(zones, CQI_MIN_SINR, at)) | (sinr >= load(zones, CQI_MAX_SINR, at))
        moved = moved | (load(zones, NEW_SERVER, at) != load(zones, SERVER, at))
        flags |= bits(moved) << (at & 63)
        # Emptying the flags once in 64 zones saves mispredicted branches.
        if at & 63 == 64 - LANES or at + LANES == view.sizes[ZONES]:
            while flags:
                view.lists[CHANGED, count] = (at & -64) + lowest_bit(flags)
                count, flags = count + 1, flags & (flags - 1)
    return count


@lean_inline
def _change_sums(sums: Floats, lists: Ints, server: int, change: Quad, touched: int) -> int:
    """Add `change` to one beam's pending load and rate sums, and list the beam as touched.

    `sums` and `lists` are those of a `GnbView`, and `server` is the beam's row, or negative for
    none. Returns the new length of that list, which was `touched`.
    """
    if server < 0:
        return touched
    at, was_touched = SERVER_COLUMNS * server + CHANGE, lists[IS_TOUCHED, server]
    store_quad(sums, at, load_quad(sums, at) + change)
    # The server is always written at the end of the list, and counted only if it is new.
    lists[TOUCHED, touched], lists[IS_TOUCHED, server] = server, 1
    return int(touched + 1 - was_touched)


@lean_inline
def _store_beam(tables: LinkTables, view: GnbView, gnb: int, beam: int, row: int) -> None:
    """Write a beam's powers at each zone of the view to `view.zones`, from `row` on."""
    zones = view.zones
    if beam == OFF:
        for at in range(0, view.sizes[ZONES], LANES):
            for part in range(BEAM_ROWS):
                store(zones, row + part, at, 0.0)
    elif tables.is_simple:
        steering = steer(tables, gnb, beam)
        for at in range(0, view.sizes[ZONES], LANES):
            power, lobe = beam_powers(zones, at, steering)
            store(zones, row + FACED, at, power)
            store(zones, row + LOBE, at, lobe)
    else:
        _store_beam_multipath(tables, view, gnb, beam, row)


@lean_inline
def _rescore_zones(tables: LinkTables, view: GnbView, rf_chain: int, beam: int) -> None:
    """Compute each zone's serving beam and SINR in the view, were `beam` put on `rf_chain`.

    The beam's powers must be in the rows `ON_TRIAL`, and the results go to `NEW_SERVER` and
    `NEW_SINR`. With an `rf_chain` of -1, the view's beams are scored as they are.
    """
    zones, active = view.zones, 0
    for other in range(tables.rf_chains):
        active += (beam if other == rf_chain else view.beams[other]) != OFF
    share = 1 / active if active else 1.0
    for at in range(0, view.sizes[ZONES], LANES):
        # Find the gNB's strongest beam at each zone, and the summed power of the rest.
        strength = strongest = faced = aside = rest_faced = rest_aside = splat(0.0)
        for other in range(tables.rf_chains):
            row = ON_TRIAL if other == rf_chain else RF_CHAINS + BEAM_ROWS * other
            lobe, power = load(zones, row + LOBE, at), load(zones, row + FACED, at)
            stronger = lobe > strength
            strength, strongest = where(stronger, lobe, strength), where(stronger, other, strongest)
            rest_faced = rest_faced + where(stronger, faced, power)
            faced = where(stronger, power, faced)
            if not tables.is_simple:
                power = load(zones, row + ASIDE, at)
                rest_aside = rest_aside + where(stronger, aside, power)
                aside = where(stronger, power, aside)
        # The gNB serves the zones at which that beam beats the competitor.
        strength, competitor = strength * share, load(zones, COMPETITOR, at)
        serves, noise = strength > competitor, load(zones, COMPETITOR_NOISE, at)
        own_noise = load(zones, OWN_NOISE, at) + rest_faced * share
        if tables.is_simple:
            noise = noise + load(zones, COMPETITOR_COUPLING, at) * (faced + rest_faced) * share
            sinr = where(serves, strength, competitor) / where(serves, own_noise, noise)
        else:
            # The vehicle faces the gNB only if the beam beats the leader too.
            leads = strength > load(zones, LEADER, at)
            serves = serves | leads
            staying = where(leads, load(zones, OWN_AMPLITUDE, at), load(zones, JOINT_AMPLITUDE, at))
            amplitude = square_root(where(leads, faced, aside) * share) + staying
            amplitude = where(serves, amplitude, load(zones, COMPETITOR_AMPLITUDE, at))
            noise = where(serves, load(zones, JOINT_NOISE, at), noise + aside * share)
            sinr = amplitude * amplitude / where(leads, own_noise, noise + rest_aside * share)
        own_server = strongest * tables.scenarios + load(zones, OWN_SERVER, at)
        store(zones, NEW_SINR, at, sinr)
        store(zones, NEW_SERVER, at, where(serves, own_server, load(zones, COMPETITOR_SERVER, at)))


@lean_inline
def _add_zone_single_path(
    tables: LinkTables, state: SearchState, view: GnbView, link: int, at: int
) -> bool:
    """Fill the view's column `at` with a single-path link's competitor and interference.

    The competitor is the strongest other gNB's beam. Returns False, and adds nothing, if no beam of
    the gNB could change the zone's server or CQI index.
    """
    zone, entry, zones = tables.links[link, ZONE], tables.links[link, ENTRY], view.zones
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    elements = tables.beams[0, BEAM_ELEMENTS]
    peak_snr = tables.rays[GAIN, link] * elements * elements * TIE
    # Find the competitor's link budget.
    competitor = strongest_entry(state, first, last, entry, entry)
    signal, noise, coupling, server = 0.0, 1.0, 0.0, 0
    if competitor >= 0:
        faced, signal = tables.entry_link[competitor], state.link_powers[SIGNAL, competitor]
        noise = noise_plus_interference(tables, state, faced, first, last, entry, entry)
        noise += state.link_powers[TOTAL, competitor] - signal
        coupling = tables.coupling[0, tables.links[faced, COUPLING] + entry - first]
        threshold = tables.thresholds[0, cqi_index(tables, signal / noise)]
        if peak_snr < signal and signal > threshold * (noise + coupling * peak_snr):
            return False
        server = _local_server(tables, state, view, server_of(tables, state, competitor, zone))
    # On a tie the gNB that comes first serves. Scaling the whole budget leaves its SINR alone.
    scale = TIE if competitor < entry else 1 / TIE
    zones[COMPETITOR, at], zones[COMPETITOR_NOISE, at] = signal * scale, noise * scale
    zones[COMPETITOR_COUPLING, at], zones[COMPETITOR_SERVER, at] = coupling * scale, server
    # Find the gNB's own link budget, if it could ever serve.
    if peak_snr >= signal:
        noise = noise_plus_interference(tables, state, link, first, last, -1, -1)
        _add_target(tables, view, link, peak_snr, noise, signal)
    zones[OWN_NOISE, at], zones[GAIN, at] = noise, tables.rays[GAIN, link]
    zones[COS, at], zones[SIN, at] = tables.rays[COS, link], tables.rays[SIN, link]
    return True


@lean_inline
def _power_to_beat(state: SearchState, other: int, entry: int) -> float:
    """Return the power that `entry` must exceed to serve instead of `other`, allowing for ties."""
    return float(state.link_powers[SIGNAL, other] * (TIE if other < entry else 1 / TIE))


@lean_inline
def _add_zone_multipath(
    tables: LinkTables, state: SearchState, view: GnbView, link: int, at: int
) -> None:
    """Fill the view's column `at` with a multipath link's competitor, leader and interference.

    The leader is the strongest other gNB. The competitor is the one that this gNB must beat to
    serve the zone, which differs from the leader only under CoMP.
    """
    optimise_for_size()
    zone, entry, zones = tables.links[link, ZONE], tables.links[link, ENTRY], view.zones
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    # Rank the other gNBs, and note their servers.
    ranked, received = view.lists[RANKED, : tables.servers], state.received
    count = rank_entries(state, first, last, entry, ranked)
    staying, leader = min(count, tables.servers - 1), ranked[0] if count else entry
    zones[LEADER, at] = _power_to_beat(state, leader, entry) if count else 0.0
    zones[COMPETITOR, at] = _power_to_beat(state, ranked[staying], entry) if count > staying else 0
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
    # Store the signal and noise with the competitor serving, with this gNB in its place, and with
    # the vehicle facing this gNB.
    row = tables.links[tables.entry_link[leader], COUPLING]
    amplitude, noise = joint_amplitude_and_noise(received, row, first, last, entry, ranked[:count])
    zones[COMPETITOR_AMPLITUDE, at], zones[COMPETITOR_NOISE, at] = amplitude, noise
    ranked = ranked[:staying]
    if staying:
        amplitude, noise = joint_amplitude_and_noise(received, row, first, last, entry, ranked)
    zones[JOINT_AMPLITUDE, at], zones[JOINT_NOISE, at] = amplitude, noise
    row = tables.links[link, COUPLING]
    amplitude, noise = joint_amplitude_and_noise(received, row, first, last, entry, ranked)
    zones[OWN_AMPLITUDE, at], zones[OWN_NOISE, at] = amplitude, noise
    elements = tables.beams[0, BEAM_ELEMENTS]
    peak_snr = tables.rays[GAIN, link] * elements * elements * TIE
    _add_target(tables, view, link, peak_snr, noise, zones[LEADER, at])
    # Gather the paths' receive gains at a vehicle that faces the leader, for all trials to use.
    column, width = path_columns(tables, tables.links[link, GNB], link)
    source = tables.links[link, FIRST_RX_GAIN] + (1 + leader - first) * width
    for part in range(len(tables.rx_gains)):
        gains, gathered = (
            tables.rx_gains[part, source:],
            view.scratch[LEADER_RX_GAINS + part, column:],
        )
        for path in range(link % LANES, width, LANES):
            gathered[path] = gains[path]


@lean_helper
def _store_beam_multipath(tables: LinkTables, view: GnbView, gnb: int, beam: int, row: int) -> None:
    """Write a beam's powers at each multipath zone of the view to the rows from `row` on."""
    optimise_for_size()
    zones, scratch, coherent = view.zones, view.scratch, len(tables.rx_gains) > IMAGINARY
    for at in range(0, view.sizes[ZONES], LANES):
        block = tables.gnb_start[gnb] + at
        store(zones, row + LOBE, at, compute_field(tables, gnb, block, beam, scratch, FIELDS))
        store(zones, row + FACED, at, powers_when_facing(tables, gnb, block, scratch, FIELDS, 0))
        column, width = path_columns(tables, gnb, block)
        field, gains = (FIELDS, column), (LEADER_RX_GAINS, column)
        aside = received_powers(scratch, field, scratch, gains, width, coherent)
        # The padding holds the receive gains of some earlier gNB.
        store(zones, row + ASIDE, at, where(load(tables.rays, GAIN, block) > 0.0, aside, 0.0))


@lean_helper
def _add_comp_neighbours(tables: LinkTables, state: SearchState, view: GnbView) -> None:
    """Add to the view the CoMP zones outside it that share a server with a zone inside it.

    A server is one beam in one scenario. Their utility changes with its load, although their SINR
    does not.
    """
    optimise_for_size()
    zones, lists, affected = view.zones, view.lists, view.sizes[LOCAL_SERVERS]
    for zone in lists[ZONES, : view.sizes[ZONES]]:
        if zone >= 0:
            lists[IN_VIEW, zone] = 1
    for zone in range(len(tables.zones)):
        in_view, lists[IN_VIEW, zone] = lists[IN_VIEW, zone], 0
        servers, cqi = state.outcomes[zone, : tables.servers], state.outcomes[zone, tables.servers]
        if in_view or cqi == 0 or servers[1] == NO_SERVER:
            continue
        shares, at = False, view.sizes[ALL_ZONES]
        for server in servers:
            shares |= server != NO_SERVER and 0 <= view.local[server] < affected
        if not shares:
            continue
        view.sizes[ALL_ZONES], lists[ZONES, at] = at + 1, zone
        zones[CQI, at] = zones[NEW_CQI, at] = cqi
        for rank in range(len(servers)):
            server = servers[rank]
            row = NO_SERVER if server == NO_SERVER else _local_server(tables, state, view, server)
            if rank:
                view.staying[at, rank - 1] = row
            else:
                zones[SERVER, at] = zones[NEW_SERVER, at] = row


@lean_inline
def _overcount(tables: LinkTables, view: GnbView, at: int, on_trial: bool) -> float:
    """Return the utility that a CoMP zone's servers credit it beyond what the busiest gives it.

    `at` is the zone's column in the view. With `on_trial`, the beam that is being tried counts as
    adopted.
    """
    cqi = int(view.zones[NEW_CQI if on_trial else CQI, at])
    added, credited, least = zone_sums(tables, view.lists[ZONES, at], cqi), 0.0, np.inf
    for rank in range(tables.servers * (cqi > 0)):
        server = int(view.zones[NEW_SERVER if on_trial else SERVER, at])
        server = view.staying[at, rank - 1] if rank else server
        if server != NO_SERVER:
            change = view.beam_sums[server, CHANGE + LOAD] if on_trial else 0.0
            utility = shared_utility(tables, added, view.beam_sums[server, LOAD] + change)
            credited, least = credited + utility, min(least, utility)
    return float(max(credited - least, 0.0))


@lean_helper
def _added_overcount(tables: LinkTables, view: GnbView) -> float:
    """Return how much the beam on trial raises the total overcount of the view's CoMP zones.

    A CoMP zone is credited a rate by each of its beams, but gets only the busiest one's. The excess
    utility is its overcount.
    """
    optimise_for_size()
    added, is_touched = 0.0, view.lists[IS_TOUCHED]
    for at in range(view.sizes[ALL_ZONES]):
        if view.staying[at, 0] == NO_SERVER or view.lists[ZONES, at] < 0:
            continue
        server = int(view.zones[SERVER, at])
        touched = server != NO_SERVER and is_touched[server] != 0
        for server in view.staying[at]:
            touched |= server != NO_SERVER and is_touched[server] != 0
        if touched:
            added += _overcount(tables, view, at, True) - _overcount(tables, view, at, False)
    return added
