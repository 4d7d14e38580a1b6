"""One step of `crab-plus`: max-product over every gNB's candidates, in the interaction form.

With all other gNBs held at the present plan, let u_g(a) be the utility that gNB g's candidate a
adds, and χ_gh(a, b) what two neighbours' candidates add together. The MRF has the log-potentials

    β u_g(a) on nodes,    β (χ_gh(a, b) − u_g(a) − u_h(b)) on edges,

so a joint state's log score is β times the utility that it adds, up to terms among three or more.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.inference import belief_propagation
from crabpgm.mrf.model import PairwiseMRF
from crabpgm.mrf.result import BPResult
from crabpgm.planning.graph import SPARSER, Edges
from crabpgm.planning.mixtures import draw_mixtures
from crabpgm.planning.search import Search, Walker
from crabpgm.radio.search.interaction import Neighbours, find_neighbours, interactions, make_ledger
from crabpgm.radio.search.offers import BYTES_PER_LINK, make_offers
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory

_SHARPNESS = 10.0
"""β times what a beam is worth."""

_FAINT = 0.02
"""An edge whose log-potentials are all smaller than this is left out."""

_NEGLIGIBLE_INTERFERENCE = 0.2
_DAMPING, _MAX_ITERATIONS, _TOLERANCE = 0.3, 30, 0.1


class Step(NamedTuple):
    """The candidates of one step, and what belief propagation made of them."""

    candidates: Ints
    counts: Ints
    result: BPResult


def make_coordinators(
    search: Search, edges: Edges, candidates: int, count: int
) -> list["Coordinator"]:
    terrain, pairs = search.terrain, edges.pairs
    each = BYTES_PER_LINK * candidates * len(terrain.links) + 40.0 * len(pairs) * candidates**2
    shared = 100.0 * np.diff(terrain.gnb_start)[pairs].sum()
    what = f"{len(pairs):,} edges with {candidates} candidates a gNB"
    require_memory(count * each + shared, what, f"lower candidates, or {SPARSER}")
    neighbours = find_neighbours(terrain, pairs)
    return [Coordinator(search, neighbours, candidates) for _ in range(count)]


class Coordinator:
    """Working memory for steps, which one thread uses for any number of walkers."""

    def __init__(self, search: Search, neighbours: Neighbours, candidates: int) -> None:
        self._neighbours, self._beta = neighbours, _SHARPNESS / (search.beam_worth or 1.0)
        self._offers = make_offers(search.terrain, candidates, _NEGLIGIBLE_INTERFERENCE)
        self._ledger = make_ledger(search.terrain, candidates)
        self._tables = np.zeros((len(neighbours.pairs), candidates, candidates))
        self._strengths = np.zeros(len(neighbours.pairs))
        self.traffic: Counter[str] = Counter()

    def mix(self, walker: Walker, other: Ints) -> Step:
        """Move a walker to the best mixture of its plan with another, unless its utility falls."""
        offers, tables, trial = self._offers, self._tables, np.empty(other.shape[1], np.int64)
        draw_mixtures(walker.terrain, walker.state, walker.view, offers, other.copy(), trial)
        terms = self._neighbours, self._ledger, tables, self._strengths
        interactions(walker.terrain, walker.state, offers, *terms)
        live, most = np.flatnonzero(self._beta * self._strengths > _FAINT), offers.counts.max()
        mrf = PairwiseMRF.from_arrays(
            self._beta * offers.gains[:, :most],
            self._neighbours.pairs[live],
            self._beta * tables[live, :most, :most],
        )
        result = belief_propagation(
            mrf,
            mode="max",
            damping=_DAMPING,
            max_iterations=_MAX_ITERATIONS,
            tolerance=_TOLERANCE,
            prune="batch",
            significance=self._strengths[live],
        )
        self.traffic.update(
            iterations=result.total_iterations,
            messages=result.messages_sent,
            values=result.values_sent,
        )
        before, utility = walker.choice, walker.utility
        walker.go_to(offers.beams[np.arange(len(before)), result.state_indices])
        if walker.utility < utility:
            walker.go_to(before)
        return Step(offers.beams.copy(), offers.counts.copy(), result)
