"""Offers: the configurations that each gNB might move to, and what each would do by itself."""

from typing import NamedTuple

import numpy as np

from crabpgm.radio.search.state import SIGNAL, SLOT, TOTAL, State, emit
from crabpgm.radio.search.terrain import ZONE, Terrain
from crabpgm.radio.search.view import KNOWN, View, mark_changes
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.compiled import lean_helper, lean_inline
from crabpgm.support.simd import LANES, bits, load, lowest_bit, magnitude


class Offers(NamedTuple):
    """A gNB's offer 0 is its present configuration."""

    beams: Ints
    """Shape (gNBs, offers, slots)."""
    counts: Ints
    gains: Floats
    """The utility that an offer adds while all other gNBs hold still; −∞ past the last."""
    emission: Singles
    """Three rows for each offer, by link."""
    marks: Ints
    """By link: a bit for each offer that could change the zone's outcome, alone or with another."""
    shifted: Ints
    """For each offer, from the gNB's `first_shift`: the tallies that it changes, then -1."""
    shifts: Floats
    """By how much."""
    negligible: float
    """A change in interference below this share of a zone's signal does not mark the link."""


def make_offers(terrain: Terrain, most: int, negligible: float) -> Offers:
    gnbs, links = len(terrain.gnb_start) - 1, len(terrain.links)
    shifts = links + gnbs * (terrain.slots * terrain.instants + 1)
    return Offers(
        beams=np.zeros((gnbs, most, terrain.slots), np.int64),
        counts=np.zeros(gnbs, np.int64),
        gains=np.zeros((gnbs, most)),
        emission=np.zeros((3 * most, links), np.float32),
        marks=np.zeros(links, np.int64),
        shifted=np.zeros((most, shifts), np.int64),
        shifts=np.zeros((most, shifts, 3)),
        negligible=negligible,
    )


@lean_inline
def first_shift(terrain: Terrain, gnb: int) -> int:
    return int(terrain.gnb_start[gnb] + gnb * (terrain.slots * terrain.instants + 1))


@lean_helper
def withdraw(terrain: Terrain, state: State, view: View, offers: Offers, gnb: int) -> None:
    """Leave a gNB with offer 0 alone. Its view must be newly opened."""
    first = terrain.gnb_start[gnb]
    offers.counts[gnb] = 1
    for index in range(offers.gains.shape[1]):
        offers.gains[gnb, index] = -np.inf if index else 0.0
    for slot in range(terrain.slots):
        offers.beams[gnb, 0, slot] = view.beams[slot]
    emit(terrain, gnb, view.beams, offers.emission, 0, first)
    for link in range(first, terrain.gnb_start[gnb + 1]):
        offers.marks[link] = 0
        strength = state.strength[max(terrain.links[link, ZONE], 0)]
        view.scratch[0, link - first] = offers.negligible * max(strength, 1.0)


@lean_inline
def _is_offered(offers: Offers, gnb: int, beams: Ints) -> bool:
    """In whichever slots."""
    for index in range(offers.counts[gnb]):
        same = True
        for beam in beams:
            surplus = 0
            for slot in range(len(beams)):
                surplus += int(beams[slot] == beam) - int(offers.beams[gnb, index, slot] == beam)
            same &= surplus == 0
        if same:
            return True
    return False


@lean_helper
def offer(
    terrain: Terrain, state: State, view: View, offers: Offers, gnb: int, gain: float
) -> None:
    """Add the view's configuration, if it is new and there is room."""
    index = offers.counts[gnb]
    if index == offers.gains.shape[1] or _is_offered(offers, gnb, view.beams):
        return
    offers.counts[gnb] += 1
    offers.gains[gnb, index] = gain
    for slot in range(terrain.slots):
        offers.beams[gnb, index, slot] = view.beams[slot]
    first, rows, row = terrain.gnb_start[gnb], offers.emission, 3 * index
    emit(terrain, gnb, view.beams, rows, row, first)
    mark_changes(view, offers.marks[first:], 1 << index)
    for at in range(first, terrain.gnb_start[gnb + 1], LANES):
        louder = magnitude(load(rows, row + TOTAL, at) - load(rows, TOTAL, at))
        served = load(rows, row + SIGNAL, at) != load(rows, SIGNAL, at)
        served = served | (load(rows, row + SLOT, at) != load(rows, SLOT, at))
        flags = bits(served | (louder > load(view.scratch, 0, at - first)))
        while flags:
            offers.marks[at + lowest_bit(flags)] |= 1 << index
            flags &= flags - 1
    at = first_shift(terrain, gnb)
    for known in range(view.sizes[KNOWN]):
        tally, size = view.lists[KNOWN, known], 0.0
        for column in range(3):
            shift = view.tallies[known, column] - state.tallies[tally, column]
            offers.shifts[index, at, column] = shift
            size += abs(shift)
        offers.shifted[index, at] = tally
        at += size > 1e-9
    offers.shifted[index, at] = -1
