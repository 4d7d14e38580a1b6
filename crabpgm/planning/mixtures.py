"""The candidates of `crab-plus`: mixtures of a gNB's beams in two plans."""

from crabpgm.planning.walk import apart_deg, feasible
from crabpgm.radio.beams import OFF
from crabpgm.radio.search.offers import Offers, offer, withdraw
from crabpgm.radio.search.state import State
from crabpgm.radio.search.terrain import Terrain
from crabpgm.radio.search.view import View, adopt, open_view
from crabpgm.support.arrays import Ints
from crabpgm.support.compiled import lean_inline, lean_kernel


@lean_kernel
def draw_mixtures(
    terrain: Terrain, state: State, view: View, offers: Offers, other: Ints, trial: Ints
) -> None:
    """Offer each way of trading some of a gNB's beams for those that it has in another plan.

    With n beams to trade there are 2ⁿ ways. Where they would not all fit, beams are traded in
    groups. They come in Gray code order, so that each is one step from the last.
    """
    most_groups = 0
    while 2 << most_groups <= offers.gains.shape[1]:
        most_groups += 1
    for gnb in range(len(other)):
        open_view(terrain, state, view, gnb)
        withdraw(terrain, state, view, offers, gnb)
        mine, theirs, gain = state.choice[gnb], other[gnb], 0.0
        groups = min(_align(terrain, mine, theirs, trial), most_groups)
        for step in range(1, 1 << groups):
            traded, differing = step ^ (step >> 1), 0
            for slot in range(terrain.slots):
                trial[slot] = theirs[slot] if traded >> (differing % groups) & 1 else mine[slot]
                differing += mine[slot] != theirs[slot]
            if feasible(terrain, trial, gnb):
                gain += adopt(terrain, view, gnb, trial)
                offer(terrain, state, view, offers, gnb, gain)


@lean_inline
def _align(terrain: Terrain, mine: Ints, theirs: Ints, settled: Ints) -> int:
    """Reorder `theirs` so that like beams share a slot, and count the slots that then differ."""
    differing = 0
    for slot in range(len(mine)):
        settled[slot] = 0
    for _ in range(len(mine)):
        least, here, there = 1000.0, 0, 0
        for slot in range(len(mine)):
            for other in range(len(mine)):
                apart = _unlikeness(terrain, mine[slot], theirs[other])
                if apart < least and not (settled[slot] or settled[other]):
                    least, here, there = apart, slot, other
        theirs[here], theirs[there] = theirs[there], theirs[here]
        settled[here] = 1
        differing += least > 0
    return differing


@lean_inline
def _unlikeness(terrain: Terrain, first: int, second: int) -> float:
    if first == second:
        return 0.0
    if first == OFF or second == OFF:
        return 360.0
    return 1 + apart_deg(terrain, first, second)
