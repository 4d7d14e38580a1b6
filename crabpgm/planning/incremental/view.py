"""One gNB's view of the network while all the others hold still.

For each zone, the others come down to a *rival*, the beam that serves the zone unless this gNB
outshines it, and to fixed interference. Trying a beam is then one vector pass over the zones
that the gNB could serve or harm, and a little bookkeeping for those whose outcome changes.
"""

from crabpgm.planning.incremental import all_paths, one_path
from crabpgm.planning.incremental.link_tables import (
    INSTANT,
    LOG_RATES,
    RATES,
    SERVED,
    VEHICLES,
    ZONE,
    LinkTables,
)
from crabpgm.planning.incremental.state import NOBODY, State, level_of, serve, switch_on, worth
from crabpgm.planning.incremental.surplus import add_sharers, added_surplus
from crabpgm.planning.incremental.view_memory import (
    AIMS,
    ALL_ZONES,
    BEAM_ROWS,
    CEILING,
    CHANGED,
    CROWD,
    FLOOR,
    IS_TOUCHED,
    KNOWN,
    LEVEL,
    LINK,
    NEW_LEVEL,
    NEW_SINR,
    NEW_TALLY,
    ON_TRIAL,
    OPENING_LEVEL,
    OPENING_TALLY,
    OWN_TALLY,
    RIVAL_NOISE,
    TALLY,
    TOUCHED,
    TRIAL,
    TRIAL_WORTH,
    WORTH,
    ZONES,
    know,
    slot_row,
)
from crabpgm.planning.incremental.view_memory import View as View
from crabpgm.planning.incremental.view_memory import make_view as make_view
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import LANES, bits, load, lowest_bit, store


@lean_helper
def open_view(tables: LinkTables, state: State, view: View, gnb: int) -> None:
    """Take up a gNB's view of the state."""
    for row in range(view.sizes[KNOWN]):
        view.local[view.lists[KNOWN, row]] = -1
    view.sizes[KNOWN] = view.sizes[AIMS] = view.sizes[ZONES] = 0
    zones, own = view.zones, tables.slots * tables.instants
    for tally in range(gnb * own, (gnb + 1) * own):
        know(tables, state, view, tally)
    for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
        zone, at = tables.links[link, ZONE], view.sizes[ZONES]
        if zone >= 0 and (
            one_path.add_zone(tables, state, view, link)
            if tables.is_simple
            else all_paths.add_zone(tables, state, view, link)
        ):
            zones[LINK, at] = link - tables.gnb_start[gnb]
            zones[CROWD, at] = tables.zones[zone, VEHICLES]
            zones[OWN_TALLY, at] = tables.zones[zone, INSTANT]
            view.sizes[ZONES] += 1
    while view.sizes[ZONES] % LANES:
        for row in range(ON_TRIAL):
            zones[row, view.sizes[ZONES]] = 0.0
        zones[RIVAL_NOISE, view.sizes[ZONES]] = zones[CEILING, view.sizes[ZONES]] = 1.0
        view.sizes[ZONES] += 1
    for slot in range(tables.slots):
        view.beams[slot] = state.choice[gnb, slot]
        if tables.is_simple:
            one_path.shine(tables, view, gnb, view.beams[slot], slot_row(slot))
        else:
            all_paths.shine(tables, view, gnb, view.beams[slot], slot_row(slot))
    _sweep(tables, view, gnb, 0, view.beams[0])
    for zone in range(view.sizes[ZONES]):
        zones[NEW_LEVEL, zone] = level_of(tables, zones[NEW_SINR, zone])
        _settle(tables, zones, zone)
        zones[OPENING_TALLY, zone] = zones[TALLY, zone]
        zones[OPENING_LEVEL, zone] = zones[LEVEL, zone]
    view.sizes[CHANGED], view.sizes[ALL_ZONES] = 0, view.sizes[ZONES]
    if tables.servers > 1:
        add_sharers(tables, state, view, gnb)


@lean_inline
def _settle(tables: LinkTables, zones: Singles, zone: int) -> None:
    """Make a zone's trial outcome its present one."""
    level = int(zones[NEW_LEVEL, zone])
    zones[TALLY, zone], zones[LEVEL, zone] = zones[NEW_TALLY, zone], level
    zones[FLOOR, zone] = tables.thresholds[0, level]
    zones[CEILING, zone] = tables.thresholds[0, level + 1]


@lean_inline
def _sweep(tables: LinkTables, view: View, gnb: int, slot: int, beam: int) -> int:
    active = 0
    for other in range(tables.slots):
        active += (beam if other == slot else view.beams[other]) != OFF
    if tables.is_simple:
        return one_path.sweep(tables, view, gnb, slot, beam, 1 / max(active, 1))
    return all_paths.sweep(tables, view, gnb, slot, beam, 1 / max(active, 1))


@lean_inline
def _shift(tables: LinkTables, view: View, tally: int, level: int, vehicles: float) -> None:
    """Add vehicles at some level to a tally's trial sums."""
    if tally == NOBODY:
        return
    if not view.lists[IS_TOUCHED, tally]:
        view.lists[IS_TOUCHED, tally] = 1
        view.lists[TOUCHED, view.sizes[TOUCHED]] = tally
        view.sizes[TOUCHED] += 1
        for column in range(3):
            view.tallies[tally, TRIAL + column] = view.tallies[tally, column]
    for column in range(3):
        view.tallies[tally, TRIAL + column] += vehicles * tables.earnings[level, column]


@lean_helper
def _shift_shared(tables: LinkTables, view: View) -> float:
    """Under CoMP, change the levels in the tallies that stay, and return the surplus added."""
    zones = view.zones
    for zone in view.lists[CHANGED, : view.sizes[CHANGED]]:
        for tally in view.staying[zone]:
            _shift(tables, view, tally, int(zones[LEVEL, zone]), -zones[CROWD, zone])
            _shift(tables, view, tally, int(zones[NEW_LEVEL, zone]), zones[CROWD, zone])
    return added_surplus(tables, view)


@lean_inline
def try_beam(tables: LinkTables, view: View, gnb: int, slot: int, beam: int) -> float:
    """The utility that putting `beam` (or `OFF`) in `slot` would add."""
    zones = view.zones
    if tables.servers > 1:
        for zone in view.lists[CHANGED, : view.sizes[CHANGED]]:
            zones[NEW_LEVEL, zone] = zones[LEVEL, zone]
    view.sizes[CHANGED], view.sizes[TOUCHED] = _sweep(tables, view, gnb, slot, beam), 0
    for index in range(view.sizes[CHANGED]):
        zone = view.lists[CHANGED, index]
        level, vehicles = level_of(tables, zones[NEW_SINR, zone]), zones[CROWD, zone]
        zones[NEW_LEVEL, zone] = level
        _shift(tables, view, int(zones[TALLY, zone]), int(zones[LEVEL, zone]), -vehicles)
        _shift(tables, view, int(zones[NEW_TALLY, zone]), level, vehicles)
    gain = -_shift_shared(tables, view) if tables.servers > 1 else 0.0
    for index in range(view.sizes[TOUCHED]):
        tally = view.lists[TOUCHED, index]
        view.lists[IS_TOUCHED, tally] = 0
        sums = view.tallies[tally]
        trial = sums[TRIAL:]
        sums[TRIAL_WORTH] = worth(tables, trial[SERVED], trial[RATES], trial[LOG_RATES])
        gain += sums[TRIAL_WORTH] - sums[WORTH]
    return gain


@lean_inline
def keep_beam(tables: LinkTables, view: View, slot: int, beam: int) -> None:
    """Adopt, within the view, the beam that was just tried."""
    zones = view.zones
    view.beams[slot] = beam
    for row in range(BEAM_ROWS - tables.is_simple):
        for at in range(0, view.sizes[ZONES], LANES):
            store(zones, slot_row(slot) + row, at, load(zones, ON_TRIAL + row, at))
    for index in range(view.sizes[CHANGED]):
        _settle(tables, zones, view.lists[CHANGED, index])
    for index in range(view.sizes[TOUCHED]):
        sums = view.tallies[view.lists[TOUCHED, index]]
        for column in range(TRIAL):
            sums[column] = sums[TRIAL + column]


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
    for at in range(0, view.sizes[ZONES], LANES):
        moved = load(zones, TALLY, at) != load(zones, OPENING_TALLY, at)
        flags = bits(moved | (load(zones, LEVEL, at) != load(zones, OPENING_LEVEL, at)))
        while flags:
            marks[int(zones[LINK, at + lowest_bit(flags)])] |= mark
            flags &= flags - 1


@lean_helper
def commit(tables: LinkTables, state: State, view: View, gnb: int) -> None:
    """Write the view's configuration to the state, which must not have changed meanwhile."""
    switch_on(tables, state, gnb, view.beams, view.scratch)
    for row in range(view.sizes[KNOWN]):
        for column in range(3):
            state.tallies[view.lists[KNOWN, row], column] = view.tallies[row, column]
    if tables.servers > 1:
        for link in range(tables.gnb_start[gnb], tables.gnb_start[gnb + 1]):
            if tables.links[link, ZONE] >= 0:
                serve(tables, state, tables.links[link, ZONE])
