"""The plan under search, with what each link carries and each beam earns.

A *tally* sums, over the vehicles that one beam serves at one instant, the three columns of
`LinkTables.earnings`. The beam's utility follows from those sums alone, so a change is scored by
moving the few zones that it affects between tallies.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_tables import (
    BEAM_COS,
    BEAM_ELEMENTS,
    BEAM_HALF_SIN,
    BEAM_SIN,
    COS,
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GAIN,
    GNB,
    INSTANT,
    SIN,
    VEHICLES,
    LinkTables,
)
from crabpgm.radio.antenna import BACK_LOBE
from crabpgm.radio.beams import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.compiled import lean_helper, lean_inline, lean_kernel
from crabpgm.support.simd.float32 import (
    LANES,
    Lanes,
    Mask,
    bits,
    count_bits,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    lowest_bit,
    magnitude,
    nearest,
    splat,
    store,
    where,
)

# What a gNB puts on a link: the power of all its beams, that of the strongest beam whose main
# lobe holds the zone, and that beam's slot.
TOTAL, SIGNAL, SLOT = range(3)

TIE = 1 + 2e-6
_EDGE_SLACK = 2e-7


class State(NamedTuple):
    choice: Ints
    emission: Singles
    """Rows `TOTAL`, `SIGNAL` and `SLOT`, by entry."""
    tallies: Floats
    """Row `(gnb × slots + slot) × instants + instant`."""
    strength: Singles
    """The signal that serves each zone."""


def make_state(tables: LinkTables) -> State:
    """With every gNB silent."""
    choice = np.full((len(tables.gnb_start) - 1, tables.slots), OFF, np.int64)
    return State(
        choice,
        np.zeros((3, len(tables.entry_link) + LANES), np.float32),
        np.zeros((choice.size * tables.instants, 3)),
        np.zeros(len(tables.zones), np.float32),
    )


def most_links(tables: LinkTables) -> int:
    return int(np.diff(tables.gnb_start).max(initial=LANES))


@lean_inline
def steer(tables: LinkTables, gnb: int, beam: int) -> tuple[float, float, float, float, float]:
    """A steering row, as in `antenna`. Its element count is 0 if no panel faces the beam."""
    cos, sin = tables.beams[beam, BEAM_COS], tables.beams[beam, BEAM_SIN]
    normal_cos, normal_sin, elements = cos, sin, tables.beams[beam, BEAM_ELEMENTS]
    if tables.panels.shape[1] and not math.isnan(tables.panels[gnb, 0, 0]):
        best = 0.0
        for panel in range(tables.panels.shape[1]):
            facing = cos * tables.panels[gnb, panel, 0] + sin * tables.panels[gnb, panel, 1]
            if facing > best + 1e-10:
                best = facing
                normal_cos, normal_sin = (
                    tables.panels[gnb, panel, 0],
                    tables.panels[gnb, panel, 1],
                )
        if best == 0:
            elements = 0.0
    offset = sin * normal_cos - cos * normal_sin
    return normal_cos, normal_sin, offset, tables.beams[beam, BEAM_HALF_SIN], elements


@lean_inline
def _sine(x: Lanes) -> Lanes:
    """sin(πx) for |x| ≤ 1/2, to single precision."""
    square = x * x
    tail = -0.5992645293 + square * (0.0821458866 + square * (-0.0073704309 + square * 0.00045))
    return x * (math.pi + square * (-5.16771278 + square * (2.5501640399 + square * tail)))


@lean_inline
def pattern(
    rays: Singles, at: int, aim: tuple[float, float, float, float, float]
) -> tuple[Lanes, Lanes]:
    """What a beam at full power puts on a vector of links, and the same within its main lobe."""
    normal_cos, normal_sin, offset, half_sin, elements = aim
    cos, sin = load(rays, COS, at), load(rays, SIN, at)
    u = sin * normal_cos - cos * normal_sin - offset
    ahead = cos * normal_cos + sin * normal_sin >= -_EDGE_SLACK
    half = magnitude(0.5 * u - nearest(0.5 * u)) + 1e-12
    turns = half * elements
    ratio = _sine(turns - nearest(turns)) / _sine(half)
    power = load(rays, GAIN, at) * ratio * ratio
    inside = ahead & (magnitude(u) <= half_sin + _EDGE_SLACK)
    return where(ahead, power, power * BACK_LOBE), where(inside, power, 0.0)


@lean_helper
def emit(tables: LinkTables, gnb: int, beams: Ints, out: Singles, row: int, column: int) -> None:
    """What a configuration puts on each of a gNB's links: three rows of `out`, from that corner."""
    first, count = tables.gnb_start[gnb], tables.gnb_start[gnb + 1] - tables.gnb_start[gnb]
    active = 0
    for slot in range(len(beams)):
        active += beams[slot] != OFF
    for at in range(0, count, LANES):
        total, signal, strongest = splat(0.0), splat(0.0), splat(0.0)
        for slot in range(len(beams)):
            if beams[slot] != OFF:
                power, lobe = pattern(tables.rays, first + at, steer(tables, gnb, beams[slot]))
                stronger = lobe > signal
                total = total + power
                signal, strongest = where(stronger, lobe, signal), where(stronger, slot, strongest)
        store(out, row + TOTAL, column + at, total * (1 / max(active, 1)))
        store(out, row + SIGNAL, column + at, signal * (1 / max(active, 1)))
        store(out, row + SLOT, column + at, strongest)


@lean_helper
def switch_on(tables: LinkTables, state: State, gnb: int, beams: Ints, scratch: Singles) -> None:
    """Give a gNB a configuration, and its links their emission. Leaves the tallies alone."""
    same = True
    for slot in range(tables.slots):
        same &= state.choice[gnb, slot] == beams[slot]
        state.choice[gnb, slot] = beams[slot]
    if same:
        return
    emit(tables, gnb, beams, scratch, 0, 0)
    first = tables.gnb_start[gnb]
    for link in range(first, tables.gnb_start[gnb + 1]):
        if tables.links[link, ENTRY] >= 0:
            for row in range(3):
                state.emission[row, tables.links[link, ENTRY]] = scratch[row, link - first]


@lean_inline
def level_of(tables: LinkTables, sinr: float) -> int:
    level = -1
    for at in range(0, len(tables.earnings), LANES):
        level += count_bits(bits(load(tables.thresholds, 0, at) <= sinr))
    return max(level, 0)


@lean_inline
def worth(tables: LinkTables, vehicles: float, rates: float, log_rates: float) -> float:
    """A tally's utility. The floor of 1 Mb/s applies to the beam's vehicles as a whole."""
    if vehicles < 0.5:
        return 0.0
    count = int(vehicles + 0.5)
    log_count = tables.logs[count] if count < len(tables.logs) else math.log(vehicles)
    fair = max(log_rates - vehicles * log_count, 0.0)
    return float((rates / vehicles + tables.fairness * fair) * (1 / tables.instants))


@lean_inline
def _counted(at: int, last: int, skip: int, skip_too: int) -> Mask:
    """Of a vector of entries from `at`, those before `last` that are not skipped."""
    lane = lane_numbers()
    return (lane < last - at) & (lane != skip - at) & (lane != skip_too - at)


@lean_inline
def strongest_entry(state: State, first: int, last: int, skip: int, skip_too: int) -> int:
    """The entry that would serve a zone without the two skipped, or -1."""
    best, strongest = 0.0, -1
    for at in range(first, last, LANES):
        signals = where(_counted(at, last, skip, skip_too), load(state.emission, SIGNAL, at), 0.0)
        top = lane_max(signals)
        entry = at + lowest_bit(bits(signals * TIE >= top))
        best, strongest = (top * TIE, entry) if top > best else (best, strongest)
    return strongest


@lean_inline
def foreign_noise(
    tables: LinkTables, state: State, link: int, first: int, last: int, skip: int, skip_too: int
) -> float:
    """Noise plus the other gNBs' interference, but for two entries, at a vehicle facing a link."""
    noise, row = splat(0.0), tables.links[link, COUPLING] - first
    for at in range(first, last, LANES):
        coupling = load(tables.coupling, 0, row + at)
        crowds = (coupling > 0) & (load(state.emission, SIGNAL, at) > 0)
        heard = coupling * load(state.emission, TOTAL, at) + where(crowds, tables.crowding, 0.0)
        noise = noise + where(_counted(at, last, skip, skip_too), heard, 0.0)
    return float(1.0 + lane_sum(noise))


@lean_inline
def tally_of(tables: LinkTables, state: State, entry: int, zone: int) -> int:
    beam = tables.links[tables.entry_link[entry], GNB] * tables.slots
    beam += int(state.emission[SLOT, entry])
    return int(beam * tables.instants + tables.zones[zone, INSTANT])


@lean_helper
def _recount(tables: LinkTables, state: State) -> None:
    """Work out the tallies afresh from the emission."""
    for tally in range(len(state.tallies)):
        for column in range(3):
            state.tallies[tally, column] = 0
    for zone in range(len(tables.zones)):
        first = tables.zones[zone, FIRST_ENTRY]
        last = first + tables.zones[zone, ENTRIES]
        entry = strongest_entry(state, first, last, -1, -1)
        state.strength[zone] = state.emission[SIGNAL, entry] if entry >= 0 else 0.0
        if entry >= 0:
            noise = foreign_noise(tables, state, tables.entry_link[entry], first, last, -1, -1)
            signal = state.emission[SIGNAL, entry]
            level = level_of(tables, signal / (noise + (state.emission[TOTAL, entry] - signal)))
            tally = tally_of(tables, state, entry, zone)
            for column in range(3):
                earned = tables.zones[zone, VEHICLES] * tables.earnings[level, column]
                state.tallies[tally, column] += earned


@lean_kernel
def move_to(tables: LinkTables, state: State, choice: Ints, scratch: Singles) -> float:
    """Make `choice` the state's plan, and return its utility."""
    for gnb in range(len(choice)):
        switch_on(tables, state, gnb, choice[gnb], scratch)
    _recount(tables, state)
    total = 0.0
    for tally in state.tallies:
        total += worth(tables, tally[0], tally[1], tally[2])
    return total
