"""Each gNB's states: every feasible configuration where there are few, or a varied short list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.incremental.state import State, make_state
from crabpgm.planning.incremental.view import View, adopt, make_view, open_view
from crabpgm.planning.walk import place, random_bits, walk
from crabpgm.radio.codebook import OFF
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_kernel

_MOVES_PER_SLOT = 25
_DRAWS_PER_CANDIDATE = 2


class Candidates(NamedTuple):
    """Silence comes first in every list, and pads the shorter ones."""

    beams: Ints
    """Shape (gNBs, longest list, slots)."""
    counts: Ints


def list_candidates(
    instants: Sequence[Scorer], all_up_to: int, wanted: int, seed: int
) -> Candidates:
    """All of a gNB's configurations if there are at most `all_up_to`, or else up to `wanted`.

    A gNB with no vehicle in range has silence alone.
    """
    scorer, tables = instants[0], build_link_tables(instants, fairness=0.0)
    gnbs = len(scorer.network.gnb_ids)
    state, view = make_state(tables), make_view(tables)
    complete: dict[bytes, Ints | None] = {}
    lists = []
    for gnb in range(gnbs):
        panels = scorer.codebook.panels_deg[gnb].tobytes()
        if panels not in complete:
            complete[panels] = _every_configuration(tables, gnb, all_up_to)
        listed = complete[panels]
        if tables.gnb_start[gnb] == tables.gnb_start[gnb + 1]:
            listed = np.full((1, tables.slots), OFF)
        elif listed is None:
            draws = np.full((1 + _DRAWS_PER_CANDIDATE * wanted, tables.slots), OFF, np.int64)
            _search_alone(tables, state, view, gnb, seed, draws)
            listed = _distinct(draws)[:wanted]
        lists.append(listed)
    counts = np.array(list(map(len, lists)), np.int64)
    beams = np.full((gnbs, counts.max(initial=1), tables.slots), OFF, np.int64)
    for gnb, listed in enumerate(lists):
        beams[gnb, : len(listed)] = listed
    return Candidates(scorer.codebook.ordered(beams), counts)


def _every_configuration(tables: LinkTables, gnb: int, most: int) -> Ints | None:
    """Or None, as soon as there prove to be more than `most`."""
    listed = np.full((most + 1, tables.slots), OFF, np.int64)
    count = _extend(tables, gnb, listed)
    return listed[:count] if count <= most else None


@lean_kernel
def _extend(tables: LinkTables, gnb: int, listed: Ints) -> int:
    """Grow each listed configuration by every later beam that fits, until the list is full."""
    count, parent = 1, 0
    while parent < count and listed[parent, -1] == OFF:
        slot = 0
        while listed[parent, slot] != OFF:
            slot += 1
        for beam in range(listed[parent, slot - 1] + 1, len(tables.beams)):
            if count < len(listed) and place(tables, listed[parent], gnb, slot, beam) == slot:
                for kept in range(slot):
                    listed[count, kept] = listed[parent, kept]
                listed[count, slot] = beam
                count += 1
        parent += 1
    return count


@lean_kernel
def _search_alone(
    tables: LinkTables, state: State, view: View, gnb: int, seed: int, draws: Ints
) -> None:
    """Fill all rows but the first with the ends of short climbs from silence."""
    open_view(tables, state, view, gnb)
    key = random_bits(random_bits(seed) + gnb)
    for draw in range(1, len(draws)):
        adopt(tables, view, gnb, draws[0])
        walk(tables, view, gnb, _MOVES_PER_SLOT * tables.slots, 0.0, key + draw)
        for slot in range(tables.slots):
            draws[draw, slot] = view.beams[slot]


def _distinct(configurations: Ints) -> Ints:
    """In their first order, whichever slots the beams are in."""
    ordered = -np.sort(-configurations, axis=1)
    return np.asarray(ordered[np.sort(np.unique(ordered, axis=0, return_index=True)[1])])
