"""The plan under search, with what each link carries and each beam earns.

A *tally* sums, over the vehicles that one beam serves at one instant, the three columns of
`LinkTables.earnings`. The beam's utility follows from those sums alone, so a change is scored by
moving the few zones that it affects between tallies.

Under CoMP a zone is in the tally of each of its servers, but gets only what the busiest gives it.
What the others credit it with is its *surplus*, which is taken off.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.beam_patterns import FIELD_ROWS
from crabpgm.planning.incremental.emission import (
    EMISSION_ROWS,
    HOLDING,
    OTHERS,
    SIGNAL,
    SLOT,
    TOTAL,
    emit,
    spread,
)
from crabpgm.planning.incremental.link_tables import (
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    GNB,
    INSTANT,
    LOG_RATES,
    RATES,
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
NOBODY = -1


class State(NamedTuple):
    choice: Ints
    emission: Singles
    """By entry."""
    heard: Singles
    """Rows `HOLDING` and `OTHERS`, laid out as the coupling. Empty for a simple network."""
    tallies: Floats
    """Row `(gnb × slots + slot) × instants + instant`."""
    strength: Singles
    """The signal that serves each zone."""
    outcomes: Ints
    """By zone, as `serve` left it: its servers' tallies, padded with `NOBODY`, then its level."""


def make_state(tables: LinkTables) -> State:
    """With every gNB silent."""
    choice = np.full((len(tables.gnb_start) - 1, tables.slots), OFF, np.int64)
    return State(
        choice,
        np.zeros((EMISSION_ROWS, len(tables.entry_link) + LANES), np.float32),
        np.zeros((2, 0 if tables.is_simple else tables.coupling.size), np.float32),
        np.zeros((choice.size * tables.instants, 3)),
        np.zeros(len(tables.zones), np.float32),
        np.tile(np.array([*[NOBODY] * tables.servers, 0], np.int64), (len(tables.zones), 1)),
    )


def make_scratch(tables: LinkTables) -> Singles:
    """Room for one gNB's emission, and for the field of each of its beams."""
    paths = int(np.diff(tables.gnb_path_start).max(initial=0))
    rows = EMISSION_ROWS + (0 if tables.is_simple else FIELD_ROWS * tables.slots)
    return np.zeros((rows, max(most_links(tables), paths) + LANES), np.float32)


def most_links(tables: LinkTables) -> int:
    return int(np.diff(tables.gnb_start).max(initial=LANES))


@lean_helper
def switch_on(tables: LinkTables, state: State, gnb: int, beams: Ints, scratch: Singles) -> None:
    """Give a gNB a configuration, and its links their emission. Leaves the tallies alone."""
    same = True
    for slot in range(tables.slots):
        same &= state.choice[gnb, slot] == beams[slot]
        state.choice[gnb, slot] = beams[slot]
    if same:
        return
    emit(tables, gnb, beams, scratch, scratch, 0, 0)
    first = tables.gnb_start[gnb]
    for link in range(first, tables.gnb_start[gnb + 1]):
        if tables.links[link, ENTRY] >= 0:
            for row in range(EMISSION_ROWS):
                state.emission[row, tables.links[link, ENTRY]] = scratch[row, link - first]
    if not tables.is_simple:
        spread(tables, gnb, beams, scratch, state.heard)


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
def worth_each(tables: LinkTables, level: int, vehicles: float) -> float:
    """The utility of one vehicle at some level, on a beam that serves so many."""
    rate, log_rate = tables.earnings[level, RATES], tables.earnings[level, LOG_RATES]
    return worth(tables, vehicles, vehicles * rate, vehicles * log_rate) / max(vehicles, 1.0)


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
def rank_entries(state: State, first: int, last: int, skip: int, ranked: Ints) -> int:
    """List the strongest entries that hold a zone, but for one, and count them."""
    count, signals = 0, state.emission[SIGNAL]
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
def foreign_noise(
    tables: LinkTables, state: State, link: int, first: int, last: int, skip: int, skip_too: int
) -> float:
    """Noise plus the other gNBs' interference, but for two entries, at a vehicle facing a link.

    It takes all of a link's power to arrive by its strongest path.
    """
    noise, row = splat(0.0), tables.links[link, COUPLING] - first
    for at in range(first, last, LANES):
        heard = load(tables.coupling, 0, row + at) * load(state.emission, TOTAL, at)
        noise = noise + where(_counted(at, last, skip, skip_too), heard, 0.0)
    return float(1.0 + lane_sum(noise))


@lean_inline
def combine(
    heard: Singles, row: int, first: int, last: int, skip: int, servers: Ints
) -> tuple[float, float]:
    """The servers' joint amplitude, and noise plus all else but one entry, by every path.

    `row` is the `COUPLING` of the link that the vehicle faces.
    """
    amplitude, noise, row = 0.0, splat(0.0), row - first
    for entry in servers:
        amplitude += math.sqrt(heard[HOLDING, row + entry])
    for at in range(first, last, LANES):
        power = load(heard, HOLDING, row + at)
        for entry in servers:
            power = where(lane_numbers() != entry - at, power, 0.0)
        power = power + load(heard, OTHERS, row + at)
        noise = noise + where(_counted(at, last, skip, skip), power, 0.0)
    return amplitude, float(1.0 + lane_sum(noise))


@lean_inline
def tally_of(tables: LinkTables, state: State, entry: int, zone: int) -> int:
    beam = tables.links[tables.entry_link[entry], GNB] * tables.slots
    beam += int(state.emission[SLOT, entry])
    return int(beam * tables.instants + tables.zones[zone, INSTANT])


@lean_helper
def serve(tables: LinkTables, state: State, zone: int) -> int:
    """Work out a zone's row of `outcomes` from the emission, and return its level."""
    first = tables.zones[zone, FIRST_ENTRY]
    last = first + tables.zones[zone, ENTRIES]
    servers, sinr = state.outcomes[zone, : tables.servers], 0.0
    if tables.is_simple:
        servers[0] = strongest_entry(state, first, last, -1, -1)
        count = int(servers[0] >= 0)
    else:
        count = rank_entries(state, first, last, -1, servers)
    state.strength[zone] = signal = state.emission[SIGNAL, servers[0]] if count else np.float32(0)
    if count and tables.is_simple:
        noise = foreign_noise(tables, state, tables.entry_link[servers[0]], first, last, -1, -1)
        sinr = signal / (noise + (state.emission[TOTAL, servers[0]] - signal))
    elif count:
        row = tables.links[tables.entry_link[servers[0]], COUPLING]
        amplitude, noise = combine(state.heard, row, first, last, -1, servers[:count])
        sinr = amplitude**2 / noise
    for rank in range(len(servers)):
        servers[rank] = tally_of(tables, state, servers[rank], zone) if rank < count else NOBODY
    state.outcomes[zone, tables.servers] = level = level_of(tables, sinr)
    return level


@lean_kernel
def move_to(tables: LinkTables, state: State, choice: Ints, scratch: Singles) -> float:
    """Make `choice` the state's plan, and return its utility."""
    for gnb in range(len(choice)):
        switch_on(tables, state, gnb, choice[gnb], scratch)
    for sums in state.tallies:
        sums[SERVED] = sums[RATES] = sums[LOG_RATES] = 0
    for zone in range(len(tables.zones)):
        level = serve(tables, state, zone)
        for tally in state.outcomes[zone, : tables.servers]:
            for column in range(3 * (tally != NOBODY)):
                earned = tables.zones[zone, VEHICLES] * tables.earnings[level, column]
                state.tallies[tally, column] += earned
    total = 0.0
    for sums in state.tallies:
        total += worth(tables, sums[SERVED], sums[RATES], sums[LOG_RATES])
    if tables.servers == 1:
        return total
    for zone in range(len(tables.zones)):
        level, credited, least = state.outcomes[zone, tables.servers], 0.0, np.inf
        for tally in state.outcomes[zone, : tables.servers * (level > 0)]:
            if tally != NOBODY:
                each = worth_each(tables, level, state.tallies[tally, SERVED])
                credited, least = credited + each, min(least, each)
        total -= tables.zones[zone, VEHICLES] * max(credited - least, 0.0)
    return total
