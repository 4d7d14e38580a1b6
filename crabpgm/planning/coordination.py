"""One step of `crab-plus`: max-product over every gNB's candidates, in the interaction form.

With all other gNBs held at the present plan, let u_g(a) be the utility that gNB g's candidate a
adds, and χ_gh(a, b) what two neighbours' candidates add together. The MRF has the log-potentials

    β u_g(a) on nodes,    β (χ_gh(a, b) − u_g(a) − u_h(b)) on edges,

so a joint state's log score is β times the utility that it adds, up to terms among three or more.
Those terms are mostly losses, as when two gNBs are each credited with the vehicles that a third
gives up. So gains on edges are discounted, and the answer is checked part by part.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import BPResult
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.incremental.candidates import make_candidate_tables
from crabpgm.planning.incremental.interaction import interactions, make_pair_workspace
from crabpgm.planning.mixtures import draw_mixtures
from crabpgm.planning.search import Search
from crabpgm.planning.walker import Walker
from crabpgm.support.arrays import Ints

_SHARPNESS = 10.0
"""β times what a beam is worth."""

_FAINT = 0.02
"""An edge whose log-potentials are all smaller than this is left out."""

_DISCOUNT = 0.3
"""What is taken off an edge's positive log-potentials."""

_BOND = 0.2
"""Two gNBs move together or not at all if the log-potential of their new states exceeds this."""

_NEGLIGIBLE_INTERFERENCE = 0.2
_DAMPING, _MAX_ITERATIONS, _TOLERANCE = 0.3, 30, 0.1


class Step(NamedTuple):
    """The candidates of one step, and what belief propagation made of them."""

    candidates: Ints
    counts: Ints
    result: BPResult


class Coordinator:
    """Working memory for steps, which one thread uses for any number of walkers."""

    def __init__(self, search: Search, pairs: Ints, most: int) -> None:
        self._pairs, self._beta = pairs, _SHARPNESS / (search.beam_worth or 1.0)
        self._candidates = make_candidate_tables(search.tables, most, _NEGLIGIBLE_INTERFERENCE)
        self._workspace = make_pair_workspace(search.tables, most)
        self._pair_terms = np.zeros((len(pairs), most, most))
        self._strengths = np.zeros(len(pairs))
        self.traffic: Counter[str] = Counter()

    def mix(self, walker: Walker, other: Ints) -> Step:
        """Move a walker to the best mixture of its plan with another, wherever that truly gains."""
        candidates, pair_terms, trial = (
            self._candidates,
            self._pair_terms,
            np.empty(other.shape[1], np.int64),
        )
        draw_mixtures(walker.tables, walker.state, walker.view, candidates, other.copy(), trial)
        work = self._pairs, self._workspace, pair_terms, self._strengths
        interactions(walker.tables, walker.state, candidates, *work)
        live, most = np.flatnonzero(self._beta * self._strengths > _FAINT), candidates.counts.max()
        pairs, logs = self._pairs[live], self._beta * pair_terms[live, :most, :most]
        logs -= np.clip(logs, 0, _DISCOUNT)
        mrf = PairwiseMRF.from_arrays(self._beta * candidates.gains[:, :most], pairs, logs)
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
        states = np.asarray(result.state_indices)
        bonds = pairs[logs[np.arange(len(pairs)), *states[pairs].T] > _BOND]
        walker.take_gains(
            candidates.beams[np.arange(len(states)), states], _groups(len(states), bonds)
        )
        return Step(candidates.beams.copy(), candidates.counts.copy(), result)


def _groups(gnbs: int, bonds: Ints) -> Ints:
    """For each gNB, the number of its connected component."""
    graph = sparse.coo_array((np.ones(len(bonds)), bonds.T), (gnbs, gnbs))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
