"""One gNB's view of the network while all the others hold still.

For each zone, the others come down to a *rival*, the beam that serves the zone unless this gNB
outshines it, and to fixed interference. Trying a beam is then one vector pass over the zones
that the gNB could serve or harm, and a little bookkeeping for those whose outcome changes.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_tables import (
    BEAM_ELEMENTS,
    COS,
    COUPLING,
    DIRECTION,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GAIN,
    INSTANT,
    SIN,
    VEHICLES,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    SIGNAL,
    TIE,
    TOTAL,
    State,
    foreign_noise,
    level_of,
    most_links,
    pattern,
    steer,
    strongest_entry,
    switch_on,
    tally_of,
    worth,
)
from crabpgm.radio.beams import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.compiled import lean_helper, lean_inline
from crabpgm.support.simd.float32 import LANES, bits, load, lowest_bit, splat, store, where

# Rows of `View.zones`, after the three of `LinkTables.rays`. Then come two rows per slot: the
# beam's power on each zone, and the same within its main lobe.
_NOISE, _OWN_TALLY, _RIVAL, _RIVAL_NOISE, _RIVAL_HEARS, _RIVAL_TALLY, _VEHICLES = range(3, 10)
_TALLY, _LEVEL, _FLOOR, _CEILING = range(10, 14)
_NEW_TALLY, _NEW_LEVEL, _NEW_SINR, _NEW_POWER, _NEW_LOBE = range(14, 19)
_LINK, _OPENING_TALLY, _OPENING_LEVEL = range(19, 22)
_SLOT_ROWS = 22

# Columns of `View.tallies`: three sums and their worth, then the same for the trial.
_WORTH, _TRIAL, _TRIAL_WORTH = 3, 4, 7

# Rows of `View.lists`, and positions in `View.sizes`.
AIMS, KNOWN, _CHANGED, _TOUCHED, _IS_TOUCHED, _ZONES = range(6)


class View(NamedTuple):
    """Working memory, reused from gNB to gNB. Each thread needs its own."""

    beams: Ints
    zones: Singles
    tallies: Floats
    """Private copies, the gNB's own first. `lists[KNOWN]` has their rows in the state."""
    lists: Ints
    """`lists[AIMS]` has the directions in which there is a zone that the gNB could serve."""
    sizes: Ints
    local: Ints
    """For each tally of the state, its row here, or -1."""
    scratch: Singles


def make_view(tables: LinkTables) -> View:
    links, own = most_links(tables), tables.slots * tables.instants
    return View(
        beams=np.full(tables.slots + 16, OFF, np.int64)[: tables.slots],
        zones=np.zeros((_SLOT_ROWS + 2 * tables.slots, links), np.float32),
        tallies=np.zeros((links + own, 8)),
        lists=np.zeros((5, links + own), np.int64),
        sizes=np.zeros(24, np.int64),
        local=np.full((len(tables.gnb_start) - 1) * own, -1, np.int64),
        scratch=np.zeros((3, links), np.float32),
    )


@lean_inline
def _know(tables: LinkTables, state: State, view: View, tally: int) -> int:
    """The row of a tally's private copy, which is made on first use."""
    if view.local[tally] < 0:
        row = view.sizes[KNOWN]
        view.sizes[KNOWN] += 1
        view.local[tally], view.lists[KNOWN, row] = row, tally
        sums = state.tallies[tally]
        for column in range(3):
            view.tallies[row, column] = sums[column]
        view.tallies[row, _WORTH] = worth(tables, sums[0], sums[1], sums[2])
    return int(view.local[tally])


@lean_helper
def open_view(tables: LinkTables, state: State, view: View, gnb: int) -> None:
    """Take up a gNB's view of the state."""
    for row in range(view.sizes[KNOWN]):
        view.local[view.lists[KNOWN, row]] = -1
    view.sizes[KNOWN] = view.sizes[AIMS] = view.sizes[_ZONES] = 0
    own = tables.slots * tables.instants
    for tally in range(gnb * own, (gnb + 1) * own):
        _know(tables, state, view, tally)
    for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
        if tables.links[link, ZONE] >= 0:
            _add_zone(tables, state, view, gnb, link)
    zones = view.zones
    while view.sizes[_ZONES] % LANES:
        for row in range(_SLOT_ROWS):
            zones[row, view.sizes[_ZONES]] = 0.0
        zones[_RIVAL_NOISE, view.sizes[_ZONES]] = zones[_CEILING, view.sizes[_ZONES]] = 1.0
        view.sizes[_ZONES] += 1
    for slot in range(tables.slots):
        view.beams[slot] = state.choice[gnb, slot]
        aim = steer(tables, gnb, max(view.beams[slot], 0))
        for at in range(0, view.sizes[_ZONES], LANES):
            power, lobe = pattern(zones, at, aim)
            store(zones, _SLOT_ROWS + 2 * slot, at, power * int(view.beams[slot] != OFF))
            store(zones, _SLOT_ROWS + 2 * slot + 1, at, lobe * int(view.beams[slot] != OFF))
    _sweep(tables, view, gnb, 0, view.beams[0])
    for zone in range(view.sizes[_ZONES]):
        zones[_NEW_LEVEL, zone] = level_of(tables, zones[_NEW_SINR, zone])
        _settle(tables, zones, zone)
        zones[_OPENING_TALLY, zone] = zones[_TALLY, zone]
        zones[_OPENING_LEVEL, zone] = zones[_LEVEL, zone]


@lean_inline
def _add_zone(tables: LinkTables, state: State, view: View, gnb: int, link: int) -> None:
    """List a link's zone, unless nothing that the gNB does could change its outcome."""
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
        if loudest < signal and signal > floor * (rival_noise + hears * loudest + tables.crowding):
            return
        rival_tally = _know(tables, state, view, tally_of(tables, state, rival, zone))
    noise = foreign_noise(tables, state, link, first, last, -1, -1) if loudest >= signal else 1.0
    if loudest > signal and loudest >= tables.thresholds[0, 1] * noise:
        aims, direction = view.sizes[AIMS], tables.links[link, DIRECTION]
        if aims == 0 or view.lists[AIMS, aims - 1] != direction:
            view.lists[AIMS, aims] = direction
            view.sizes[AIMS] += 1
    at, zones = view.sizes[_ZONES], view.zones
    view.sizes[_ZONES] += 1
    for row in (GAIN, COS, SIN):
        zones[row, at] = tables.rays[row, link]
    # On a tie the gNB that comes first serves.
    lead = TIE if rival < entry else 1 / TIE
    zones[_RIVAL, at], zones[_RIVAL_NOISE, at] = signal * lead, rival_noise * lead
    zones[_RIVAL_HEARS, at], zones[_RIVAL_TALLY, at] = hears * lead, rival_tally
    zones[_NOISE, at], zones[_OWN_TALLY, at] = noise, tables.zones[zone, INSTANT]
    zones[_VEHICLES, at] = tables.zones[zone, VEHICLES]
    zones[_LINK, at] = link - tables.gnb_start[gnb]


@lean_inline
def _settle(tables: LinkTables, zones: Singles, zone: int) -> None:
    """Make a zone's trial outcome its present one."""
    level = int(zones[_NEW_LEVEL, zone])
    zones[_TALLY, zone], zones[_LEVEL, zone] = zones[_NEW_TALLY, zone], level
    zones[_FLOOR, zone] = tables.thresholds[0, level]
    zones[_CEILING, zone] = tables.thresholds[0, level + 1]


@lean_inline
def _sweep(tables: LinkTables, view: View, gnb: int, slot: int, beam: int) -> int:
    """Every zone's server and SINR with `beam` in `slot`. Lists and counts the changed zones."""
    zones, active, changed = view.zones, 0, 0
    for other in range(tables.slots):
        active += (beam if other == slot else view.beams[other]) != OFF
    share = 1 / max(active, 1)
    aim = steer(tables, gnb, max(beam, 0))
    for at in range(0, view.sizes[_ZONES], LANES):
        total, signal = pattern(zones, at, aim) if beam != OFF else (splat(0.0), splat(0.0))
        store(zones, _NEW_POWER, at, total)
        store(zones, _NEW_LOBE, at, signal)
        strongest = splat(slot)
        for other in range(tables.slots):
            if other != slot:
                lobe = load(zones, _SLOT_ROWS + 2 * other + 1, at)
                stronger = lobe > signal
                total = total + load(zones, _SLOT_ROWS + 2 * other, at)
                signal, strongest = where(stronger, lobe, signal), where(stronger, other, strongest)
        rival = load(zones, _RIVAL, at)
        wins = signal * share > rival
        own_noise = load(zones, _NOISE, at) + (total - signal) * share
        rival_noise = load(zones, _RIVAL_NOISE, at) + load(zones, _RIVAL_HEARS, at) * total * share
        rival_noise = rival_noise + where(signal > 0, tables.crowding, 0.0)
        sinr = where(wins, signal * share, rival) / where(wins, own_noise, rival_noise)
        own_tally = strongest * tables.instants + load(zones, _OWN_TALLY, at)
        tally = where(wins, own_tally, load(zones, _RIVAL_TALLY, at))
        store(zones, _NEW_SINR, at, sinr)
        store(zones, _NEW_TALLY, at, tally)
        moved = (sinr < load(zones, _FLOOR, at)) | (sinr >= load(zones, _CEILING, at))
        flags = bits(moved | (tally != load(zones, _TALLY, at)))
        while flags:
            view.lists[_CHANGED, changed] = at + lowest_bit(flags)
            changed += 1
            flags &= flags - 1
    return changed


@lean_inline
def _shift(tables: LinkTables, view: View, tally: int, level: int, vehicles: float) -> None:
    """Add vehicles at some level to a tally's trial sums."""
    if not view.lists[_IS_TOUCHED, tally]:
        view.lists[_IS_TOUCHED, tally] = 1
        view.lists[_TOUCHED, view.sizes[_TOUCHED]] = tally
        view.sizes[_TOUCHED] += 1
        for column in range(3):
            view.tallies[tally, _TRIAL + column] = view.tallies[tally, column]
    for column in range(3):
        view.tallies[tally, _TRIAL + column] += vehicles * tables.earnings[level, column]


@lean_inline
def try_beam(tables: LinkTables, view: View, gnb: int, slot: int, beam: int) -> float:
    """The utility that putting `beam` (or `OFF`) in `slot` would add."""
    zones = view.zones
    view.sizes[_CHANGED], view.sizes[_TOUCHED] = _sweep(tables, view, gnb, slot, beam), 0
    for index in range(view.sizes[_CHANGED]):
        zone = view.lists[_CHANGED, index]
        level, vehicles = level_of(tables, zones[_NEW_SINR, zone]), zones[_VEHICLES, zone]
        zones[_NEW_LEVEL, zone] = level
        _shift(tables, view, int(zones[_TALLY, zone]), int(zones[_LEVEL, zone]), -vehicles)
        _shift(tables, view, int(zones[_NEW_TALLY, zone]), level, vehicles)
    gain = 0.0
    for index in range(view.sizes[_TOUCHED]):
        tally = view.lists[_TOUCHED, index]
        view.lists[_IS_TOUCHED, tally] = 0
        sums = view.tallies[tally]
        sums[_TRIAL_WORTH] = worth(tables, sums[_TRIAL], sums[_TRIAL + 1], sums[_TRIAL + 2])
        gain += sums[_TRIAL_WORTH] - sums[_WORTH]
    return gain


@lean_inline
def keep_beam(tables: LinkTables, view: View, slot: int, beam: int) -> None:
    """Adopt, within the view, the beam that was just tried."""
    zones = view.zones
    view.beams[slot] = beam
    for at in range(0, view.sizes[_ZONES], LANES):
        store(zones, _SLOT_ROWS + 2 * slot, at, load(zones, _NEW_POWER, at))
        store(zones, _SLOT_ROWS + 2 * slot + 1, at, load(zones, _NEW_LOBE, at))
    for index in range(view.sizes[_CHANGED]):
        _settle(tables, zones, view.lists[_CHANGED, index])
    for index in range(view.sizes[_TOUCHED]):
        sums = view.tallies[view.lists[_TOUCHED, index]]
        for column in range(_TRIAL):
            sums[column] = sums[_TRIAL + column]


@lean_helper
def adopt(tables: LinkTables, view: View, gnb: int, beams: Ints) -> float:
    """Move the view to a whole configuration, and return the utility that this adds."""
    gain = 0.0
    for slot in range(tables.slots):
        if beams[slot] != view.beams[slot]:
            gain += try_beam(tables, view, gnb, slot, beams[slot])
            keep_beam(tables, view, slot, beams[slot])
    return gain


@lean_inline
def mark_changes(view: View, marks: Ints, mark: int) -> None:
    """Mark the gNB's links to the zones whose outcome has changed since the view was opened."""
    zones = view.zones
    for at in range(0, view.sizes[_ZONES], LANES):
        moved = load(zones, _TALLY, at) != load(zones, _OPENING_TALLY, at)
        flags = bits(moved | (load(zones, _LEVEL, at) != load(zones, _OPENING_LEVEL, at)))
        while flags:
            marks[int(zones[_LINK, at + lowest_bit(flags)])] |= mark
            flags &= flags - 1


@lean_helper
def commit(tables: LinkTables, state: State, view: View, gnb: int) -> None:
    """Write the view's configuration to the state, which must not have changed meanwhile."""
    switch_on(tables, state, gnb, view.beams, view.scratch)
    for row in range(view.sizes[KNOWN]):
        for column in range(3):
            state.tallies[view.lists[KNOWN, row], column] = view.tallies[row, column]
