"""A view's zones with several paths to a link, with heights, or with several servers.

With c servers to a zone, the c − 1 strongest of the other gNBs stay whatever this gNB does, and
the next is its rival.
"""

from crabpgm.planning.incremental.beam_patterns import heard_on, radiate, steer, strength_on
from crabpgm.planning.incremental.emission import SIGNAL, field_row
from crabpgm.planning.incremental.link_tables import (
    AIM,
    BEAM_ELEMENTS,
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GAIN,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    NOBODY,
    TIE,
    State,
    combine,
    level_of,
    rank_entries,
    tally_of,
)
from crabpgm.planning.incremental.view_memory import (
    ASIDE,
    CROWD,
    FACED,
    JOINT_AMPLITUDE,
    JOINT_NOISE,
    LEADER,
    LEADER_FACING,
    LINK,
    LOBE,
    ON_TRIAL,
    OWN_AMPLITUDE,
    OWN_NOISE,
    OWN_TALLY,
    RANKED,
    RIVAL,
    RIVAL_AMPLITUDE,
    RIVAL_NOISE,
    RIVAL_TALLY,
    ZONES,
    View,
    add_aim,
    know,
    note_outcomes,
    slot_row,
)
from crabpgm.radio.codebook import OFF
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import LANES, load, splat, square_root, where


@lean_inline
def _to_beat(state: State, other: int, entry: int) -> float:
    """On a tie the gNB that comes first serves."""
    return float(state.emission[SIGNAL, other] * (TIE if other < entry else 1 / TIE))


@lean_inline
def add_zone(tables: LinkTables, state: State, view: View, link: int) -> bool:
    """Fill the next column, unless nothing that the gNB does could change the zone's outcome."""
    zone, entry = tables.links[link, ZONE], tables.links[link, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    ranked, at, zones = view.lists[RANKED, : tables.servers], view.sizes[ZONES], view.zones
    count = rank_entries(state, first, last, entry, ranked)
    staying, leader = min(count, tables.servers - 1), ranked[0] if count else entry
    own, aside = tables.links[link, COUPLING], tables.links[tables.entry_link[leader], COUPLING]
    amplitude, noise = combine(state.heard, aside, first, last, entry, ranked[:count])
    rival = _to_beat(state, ranked[staying], entry) if count > staying else 0.0
    loudest = tables.rays[GAIN, link] * tables.beams[0, BEAM_ELEMENTS] ** 2 * TIE
    floor = tables.thresholds[0, level_of(tables, amplitude**2 / noise)]
    if loudest < rival and amplitude**2 > floor * (noise + loudest):
        return False
    zones[RIVAL_AMPLITUDE, at], zones[RIVAL_NOISE, at] = amplitude, noise
    if staying:
        amplitude, noise = combine(state.heard, aside, first, last, entry, ranked[:staying])
    zones[JOINT_AMPLITUDE, at], zones[JOINT_NOISE, at] = amplitude, noise
    amplitude, noise = combine(state.heard, own, first, last, entry, ranked[:staying])
    zones[OWN_AMPLITUDE, at], zones[OWN_NOISE, at] = amplitude, noise
    zones[LEADER, at] = _to_beat(state, leader, entry) if count else 0.0
    zones[LEADER_FACING, at], zones[RIVAL, at] = leader - first, rival
    for rank in range(tables.servers):
        tally = NOBODY
        if rank < count:
            tally = know(tables, state, view, tally_of(tables, state, ranked[rank], zone))
        if rank < tables.servers - 1:
            view.staying[at, rank] = tally
        else:
            zones[RIVAL_TALLY, at] = tally
    if loudest > zones[LEADER, at] and loudest >= tables.thresholds[0, 1] * noise:
        add_aim(view, tables.links[link, AIM])
    return True


@lean_helper
def shine(tables: LinkTables, view: View, gnb: int, beam: int, row: int) -> None:
    """Write a beam's rows."""
    zones, fields, field = view.zones, view.scratch, field_row(0)
    aim = steer(tables, gnb, max(beam, 0))
    if beam != OFF:
        radiate(tables, gnb, beam, fields, field)
    for at in range(view.sizes[ZONES]):
        faced = lobe = aside = 0.0
        if beam != OFF and zones[CROWD, at]:
            link = tables.gnb_start[gnb] + int(zones[LINK, at])
            lobe = strength_on(tables, gnb, link, aim, fields, field)
            facing = tables.links[link, ENTRY] - tables.zones[tables.links[link, ZONE], FIRST_ENTRY]
            faced = heard_on(tables, gnb, link, facing, fields, field)
            aside = heard_on(tables, gnb, link, int(zones[LEADER_FACING, at]), fields, field)
        zones[row + FACED, at], zones[row + LOBE, at], zones[row + ASIDE, at] = faced, lobe, aside


@lean_helper
def sweep(tables: LinkTables, view: View, gnb: int, slot: int, beam: int, share: float) -> int:
    """Every zone's server and SINR with `beam` in `slot`. Lists and counts the changed zones."""
    zones, changed = view.zones, 0
    shine(tables, view, gnb, beam, ON_TRIAL)
    for at in range(0, view.sizes[ZONES], LANES):
        strength, strongest = load(zones, ON_TRIAL + LOBE, at), splat(slot)
        faced, aside = load(zones, ON_TRIAL + FACED, at), load(zones, ON_TRIAL + ASIDE, at)
        rest_faced, rest_aside = splat(0.0), splat(0.0)
        for other in range(tables.slots):
            if other != slot:
                row = slot_row(other)
                lobe = load(zones, row + LOBE, at)
                its_faced, its_aside = load(zones, row + FACED, at), load(zones, row + ASIDE, at)
                more = lobe > strength
                rest_faced = rest_faced + where(more, faced, its_faced)
                rest_aside = rest_aside + where(more, aside, its_aside)
                faced, aside = where(more, its_faced, faced), where(more, its_aside, aside)
                strength, strongest = where(more, lobe, strength), where(more, other, strongest)
        leads = strength * share > load(zones, LEADER, at)
        serves = leads | (strength * share > load(zones, RIVAL, at))
        amplitude = square_root(where(leads, faced, aside) * share)
        staying = where(leads, load(zones, OWN_AMPLITUDE, at), load(zones, JOINT_AMPLITUDE, at))
        amplitude = where(serves, amplitude + staying, load(zones, RIVAL_AMPLITUDE, at))
        noise = load(zones, RIVAL_NOISE, at) + aside * share
        noise = where(serves, load(zones, JOINT_NOISE, at), noise) + rest_aside * share
        noise = where(leads, load(zones, OWN_NOISE, at) + rest_faced * share, noise)
        own_tally = strongest * tables.instants + load(zones, OWN_TALLY, at)
        tally = where(serves, own_tally, load(zones, RIVAL_TALLY, at))
        changed = note_outcomes(view, at, amplitude * amplitude / noise, tally, changed)
    return changed
