"""Candidates: the configurations that each gNB might move to, and what each would do by itself."""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.emission import SIGNAL, SLOT, TOTAL, emit
from crabpgm.planning.incremental.link_tables import ZONE, LinkTables
from crabpgm.planning.incremental.state import State
from crabpgm.planning.incremental.view import View, mark_changes
from crabpgm.planning.incremental.view_memory import KNOWN
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import LANES, bits, load, lowest_bit, magnitude


class CandidateTables(NamedTuple):
    """A gNB's candidate 0 is its present configuration."""

    beams: Ints
    """Shape (gNBs, candidates, slots)."""
    counts: Ints
    gains: Floats
    """The utility that a candidate adds while all other gNBs hold still; −∞ past the last."""
    emission: Singles
    """Three rows for each candidate, by link."""
    marks: Ints
    """By link: a bit for each candidate that could change the zone's outcome, even in a pair."""
    shifted: Ints
    """For each candidate, from the gNB's `first_shift`: the tallies that it changes, then -1."""
    shifts: Floats
    """By how much."""
    negligible: float
    """A change in interference below this share of a zone's signal does not mark the link."""


def make_candidate_tables(tables: LinkTables, most: int, negligible: float) -> CandidateTables:
    gnbs, links = len(tables.gnb_start) - 1, len(tables.links)
    shifts = links * tables.servers + gnbs * (tables.slots * tables.instants + 1)
    return CandidateTables(
        beams=np.zeros((gnbs, most, tables.slots), np.int64),
        counts=np.zeros(gnbs, np.int64),
        gains=np.zeros((gnbs, most)),
        emission=np.zeros((3 * most, links), np.float32),
        marks=np.zeros(links, np.int64),
        shifted=np.zeros((most, shifts), np.int64),
        shifts=np.zeros((most, shifts, 3)),
        negligible=negligible,
    )


@lean_inline
def first_shift(tables: LinkTables, gnb: int) -> int:
    return int(tables.gnb_start[gnb] * tables.servers + gnb * (tables.slots * tables.instants + 1))


@lean_helper
def clear_candidates(
    tables: LinkTables, state: State, view: View, candidates: CandidateTables, gnb: int
) -> None:
    """Leave a gNB with candidate 0 alone. Its view must be newly opened."""
    first = tables.gnb_start[gnb]
    candidates.counts[gnb] = 1
    for index in range(candidates.gains.shape[1]):
        candidates.gains[gnb, index] = -np.inf if index else 0.0
    for slot in range(tables.slots):
        candidates.beams[gnb, 0, slot] = view.beams[slot]
    emit(tables, gnb, view.beams, view.scratch, candidates.emission, 0, first)
    for link in range(first, tables.gnb_start[gnb + 1]):
        candidates.marks[link] = 0
        strength = state.strength[max(tables.links[link, ZONE], 0)]
        view.scratch[0, link - first] = candidates.negligible * max(strength, 1.0)


@lean_inline
def _is_listed(candidates: CandidateTables, gnb: int, beams: Ints) -> bool:
    """In whichever slots."""
    for index in range(candidates.counts[gnb]):
        same = True
        for beam in beams:
            surplus = 0
            for slot in range(len(beams)):
                surplus += int(beams[slot] == beam) - int(
                    candidates.beams[gnb, index, slot] == beam
                )
            same &= surplus == 0
        if same:
            return True
    return False


@lean_helper
def add_candidate(
    tables: LinkTables, state: State, view: View, candidates: CandidateTables, gnb: int, gain: float
) -> None:
    """Add the view's configuration, if it is new and there is room."""
    index = candidates.counts[gnb]
    if index == candidates.gains.shape[1] or _is_listed(candidates, gnb, view.beams):
        return
    candidates.counts[gnb] += 1
    candidates.gains[gnb, index] = gain
    for slot in range(tables.slots):
        candidates.beams[gnb, index, slot] = view.beams[slot]
    first, rows, row = tables.gnb_start[gnb], candidates.emission, 3 * index
    emit(tables, gnb, view.beams, view.scratch, rows, row, first)
    mark_changes(view, candidates.marks[first:], 1 << index)
    for at in range(first, tables.gnb_start[gnb + 1], LANES):
        louder = magnitude(load(rows, row + TOTAL, at) - load(rows, TOTAL, at))
        served = load(rows, row + SIGNAL, at) != load(rows, SIGNAL, at)
        served = served | (load(rows, row + SLOT, at) != load(rows, SLOT, at))
        flags = bits(served | (louder > load(view.scratch, 0, at - first)))
        while flags:
            candidates.marks[at + lowest_bit(flags)] |= 1 << index
            flags &= flags - 1
    at = first_shift(tables, gnb)
    for known in range(view.sizes[KNOWN]):
        tally, size = view.lists[KNOWN, known], 0.0
        for column in range(3):
            shift = view.tallies[known, column] - state.tallies[tally, column]
            candidates.shifts[index, at, column] = shift
            size += abs(shift)
        candidates.shifted[index, at] = tally
        at += size > 1e-9
    candidates.shifted[index, at] = -1
