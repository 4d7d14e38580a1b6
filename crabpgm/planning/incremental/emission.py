"""What a gNB's whole configuration puts on each of its links."""

from crabpgm.planning.incremental.beam_patterns import (
    FIELD_ROWS,
    heard_on,
    pattern,
    radiate,
    steer,
    strength_on,
)
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    ZONE,
    LinkTables,
)
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import LANES, splat, store, where

# The rows of an *emission*: the power of all the beams, that of the strongest beam whose main lobe
# holds the zone, and that beam's slot. With several paths, `SIGNAL` is what association compares,
# and `TOTAL` is that plus what a vehicle that faces the link hears of the other beams.
TOTAL, SIGNAL, SLOT = range(3)
EMISSION_ROWS = 3

# The rows of `State.heard`: the power of the beam in `SLOT`, and that of all the others.
HOLDING, OTHERS = range(2)


@lean_inline
def _share(beams: Ints) -> float:
    active = 0
    for slot in range(len(beams)):
        active += beams[slot] != OFF
    return 1 / max(active, 1)


@lean_inline
def field_row(slot: int) -> int:
    """Where the scratch table keeps a slot's field: below the rows of one emission."""
    return EMISSION_ROWS + FIELD_ROWS * slot


@lean_helper
def emit(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, out: Singles, row: int, column: int
) -> None:
    """Write a configuration's emission to `out`, from that corner."""
    first, count = tables.gnb_start[gnb], tables.gnb_start[gnb + 1] - tables.gnb_start[gnb]
    share = _share(beams)
    for at in range(0, count, LANES):
        total, signal, strongest = splat(0.0), splat(0.0), splat(0.0)
        for slot in range(len(beams) * tables.is_simple):
            if beams[slot] != OFF:
                power, lobe = pattern(tables.rays, first + at, steer(tables, gnb, beams[slot]))
                stronger = lobe > signal
                total = total + power
                signal, strongest = where(stronger, lobe, signal), where(stronger, slot, strongest)
        store(out, row + TOTAL, column + at, total * share)
        store(out, row + SIGNAL, column + at, signal * share)
        store(out, row + SLOT, column + at, strongest)
    if not tables.is_simple:
        _emit_on_paths(tables, gnb, beams, scratch, out, row, column)


@lean_inline
def _emit_on_paths(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, out: Singles, row: int, column: int
) -> None:
    """Onto an emission of zeros."""
    first, last, share = tables.gnb_start[gnb], tables.gnb_start[gnb + 1], _share(beams)
    total, signal = out[row + TOTAL, column:], out[row + SIGNAL, column:]
    strongest = out[row + SLOT, column:]
    for slot in range(len(beams)):
        if beams[slot] != OFF:
            radiate(tables, gnb, beams[slot], scratch, field_row(slot))
            aim = steer(tables, gnb, beams[slot])
            for link in range(first, last):
                strength = share * strength_on(tables, gnb, link, aim, scratch, field_row(slot))
                if strength > signal[link - first]:
                    signal[link - first], strongest[link - first] = strength, slot
    for link in range(first, last):
        zone, at = tables.links[link, ZONE], link - first
        if zone >= 0:
            holding = int(strongest[at]) if signal[at] > 0 else -1
            facing = tables.links[link, ENTRY] - tables.zones[zone, FIRST_ENTRY]
            others = _others(tables, gnb, link, facing, beams, holding, scratch)
            total[at] = signal[at] + share * others


@lean_inline
def _others(
    tables: LinkTables, gnb: int, link: int, facing: int, beams: Ints, but: int, scratch: Singles
) -> float:
    total = 0.0
    for slot in range(len(beams)):
        if beams[slot] != OFF and slot != but:
            total += heard_on(tables, gnb, link, facing, scratch, field_row(slot))
    return total


@lean_helper
def spread(tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, heard: Singles) -> None:
    """Write what each zone hears of a gNB, whichever link it faces. `emit` has filled `scratch`."""
    first, share = tables.gnb_start[gnb], _share(beams)
    for link in range(first, tables.gnb_start[gnb + 1]):
        zone = tables.links[link, ZONE]
        if zone < 0:
            continue
        entry = tables.zones[zone, FIRST_ENTRY]
        slot = int(scratch[SLOT, link - first]) if scratch[SIGNAL, link - first] > 0 else -1
        for facing in range(tables.zones[zone, ENTRIES]):
            at = tables.links[tables.entry_link[entry + facing], COUPLING]
            at += tables.links[link, ENTRY] - entry
            heard[HOLDING, at] = 0.0
            if slot >= 0:
                power = heard_on(tables, gnb, link, facing, scratch, field_row(slot))
                heard[HOLDING, at] = share * power
            heard[OTHERS, at] = share * _others(tables, gnb, link, facing, beams, slot, scratch)
