"""The candidates of `crab-plus`: mixtures of a gNB's beams in two plans."""

from crabpgm.planning.incremental.candidates import CandidateTables, add_candidate, clear_candidates
from crabpgm.planning.incremental.link_tables import LinkTables
from crabpgm.planning.incremental.state import State
from crabpgm.planning.incremental.view import View, adopt, open_view
from crabpgm.planning.walk import apart_deg, feasible
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel


@lean_kernel
def draw_mixtures(
    tables: LinkTables,
    state: State,
    view: View,
    candidates: CandidateTables,
    other: Ints,
    trial: Ints,
) -> None:
    """Offer each way of trading some of a gNB's beams for those that it has in another plan.

    With n beams to trade there are 2ⁿ ways. Where they would not all fit, beams are traded in
    groups. They come in Gray code order, so that each is one step from the last.
    """
    most_groups = 0
    while 2 << most_groups <= candidates.gains.shape[1]:
        most_groups += 1
    for gnb in range(len(other)):
        open_view(tables, state, view, gnb)
        clear_candidates(tables, state, view, candidates, gnb)
        mine, theirs, gain = state.choice[gnb], other[gnb], 0.0
        groups = min(_align(tables, mine, theirs, trial), most_groups)
        for step in range(1, 1 << groups):
            traded, differing = step ^ (step >> 1), 0
            for slot in range(tables.slots):
                trial[slot] = theirs[slot] if traded >> (differing % groups) & 1 else mine[slot]
                differing += mine[slot] != theirs[slot]
            if feasible(tables, trial, gnb):
                gain += adopt(tables, view, gnb, trial)
                add_candidate(tables, state, view, candidates, gnb, gain)


@lean_inline
def _align(tables: LinkTables, mine: Ints, theirs: Ints, settled: Ints) -> int:
    """Reorder `theirs` so that like beams share a slot, and count the slots that then differ."""
    differing = 0
    for slot in range(len(mine)):
        settled[slot] = 0
    for _ in range(len(mine)):
        least, here, there = 1000.0, 0, 0
        for slot in range(len(mine)):
            for other in range(len(mine)):
                apart = _unlikeness(tables, mine[slot], theirs[other])
                if apart < least and not (settled[slot] or settled[other]):
                    least, here, there = apart, slot, other
        theirs[here], theirs[there] = theirs[there], theirs[here]
        settled[here] = 1
        differing += least > 0
    return differing


@lean_inline
def _unlikeness(tables: LinkTables, first: int, second: int) -> float:
    if first == second:
        return 0.0
    if first == OFF or second == OFF:
        return 360.0
    return 1 + apart_deg(tables, first, second)
