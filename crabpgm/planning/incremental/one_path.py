"""A view's zones in a simple network, where a vehicle hears a fixed share of each link's power."""

from crabpgm.planning.incremental.beam_patterns import pattern, steer
from crabpgm.planning.incremental.emission import SIGNAL, TOTAL
from crabpgm.planning.incremental.link_tables import (
    AIM,
    BEAM_ELEMENTS,
    COS,
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GAIN,
    SIN,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    TIE,
    State,
    foreign_noise,
    level_of,
    strongest_entry,
    tally_of,
)
from crabpgm.planning.incremental.view_memory import (
    FACED,
    LOBE,
    ON_TRIAL,
    OWN_NOISE,
    OWN_TALLY,
    RIVAL,
    RIVAL_HEARS,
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
from crabpgm.support.jit.decorators import lean_inline
from crabpgm.support.jit.float32x16 import LANES, load, splat, store, where


@lean_inline
def add_zone(tables: LinkTables, state: State, view: View, link: int) -> bool:
    """Fill the next column, unless nothing that the gNB does could change the zone's outcome."""
    zone, entry = tables.links[link, ZONE], tables.links[link, ENTRY]
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    loudest = tables.rays[GAIN, link] * tables.beams[0, BEAM_ELEMENTS] ** 2 * TIE
    rival = strongest_entry(state, first, last, entry, entry)
    signal, rival_noise, hears, rival_tally = 0.0, 1.0, 0.0, 0
    if rival >= 0:
        rival_link = tables.entry_link[rival]
        signal = state.emission[SIGNAL, rival]
        rival_noise = foreign_noise(tables, state, rival_link, first, last, entry, entry)
        rival_noise += state.emission[TOTAL, rival] - signal
        hears = tables.coupling[0, tables.links[rival_link, COUPLING] + entry - first]
        floor = tables.thresholds[0, level_of(tables, signal / rival_noise)]
        if loudest < signal and signal > floor * (rival_noise + hears * loudest):
            return False
        rival_tally = know(tables, state, view, tally_of(tables, state, rival, zone))
    noise = foreign_noise(tables, state, link, first, last, -1, -1) if loudest >= signal else 1.0
    if loudest > signal and loudest >= tables.thresholds[0, 1] * noise:
        add_aim(view, tables.links[link, AIM])
    at, zones = view.sizes[ZONES], view.zones
    for row in (GAIN, COS, SIN):
        zones[row, at] = tables.rays[row, link]
    # On a tie the gNB that comes first serves.
    lead = TIE if rival < entry else 1 / TIE
    zones[RIVAL, at], zones[RIVAL_NOISE, at] = signal * lead, rival_noise * lead
    zones[RIVAL_HEARS, at], zones[RIVAL_TALLY, at] = hears * lead, rival_tally
    zones[OWN_NOISE, at] = noise
    return True


@lean_inline
def shine(tables: LinkTables, view: View, gnb: int, beam: int, row: int) -> None:
    """Write a beam's rows."""
    aim = steer(tables, gnb, max(beam, 0))
    for at in range(0, view.sizes[ZONES], LANES):
        power, lobe = pattern(view.zones, at, aim)
        store(view.zones, row + FACED, at, power * int(beam != OFF))
        store(view.zones, row + LOBE, at, lobe * int(beam != OFF))


@lean_inline
def sweep(tables: LinkTables, view: View, gnb: int, slot: int, beam: int, share: float) -> int:
    """Every zone's server and SINR with `beam` in `slot`. Lists and counts the changed zones."""
    zones, changed, aim = view.zones, 0, steer(tables, gnb, max(beam, 0))
    for at in range(0, view.sizes[ZONES], LANES):
        total, signal = pattern(zones, at, aim) if beam != OFF else (splat(0.0), splat(0.0))
        store(zones, ON_TRIAL + FACED, at, total)
        store(zones, ON_TRIAL + LOBE, at, signal)
        strongest = splat(slot)
        for other in range(tables.slots):
            if other != slot:
                lobe = load(zones, slot_row(other) + LOBE, at)
                stronger = lobe > signal
                total = total + load(zones, slot_row(other) + FACED, at)
                signal, strongest = where(stronger, lobe, signal), where(stronger, other, strongest)
        rival = load(zones, RIVAL, at)
        wins = signal * share > rival
        own_noise = load(zones, OWN_NOISE, at) + (total - signal) * share
        rival_noise = load(zones, RIVAL_NOISE, at) + load(zones, RIVAL_HEARS, at) * total * share
        sinr = where(wins, signal * share, rival) / where(wins, own_noise, rival_noise)
        own_tally = strongest * tables.instants + load(zones, OWN_TALLY, at)
        tally = where(wins, own_tally, load(zones, RIVAL_TALLY, at))
        changed = note_outcomes(view, at, sinr, tally, changed)
    return changed
