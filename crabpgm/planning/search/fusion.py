"""This module combines two beam assignments in a fusion move, which max-product solves.

Each gNB's candidates are the combinations of its beams in the two assignments. With all other gNBs
fixed, let u_g(a) be the utility that gNB g's candidate a adds, and χ_gh(a, b) what two neighbours'
candidates add together. The MRF has the log-potentials

    β u_g(a) on nodes,    β (χ_gh(a, b) − u_g(a) − u_h(b)) on edges,

so a joint state's log score is β times the utility that it adds, up to terms among three or more
gNBs. Those terms are mostly losses, as when two gNBs are each credited with the vehicles that a
third gives up. So positive edge terms are discounted, and the answer is checked group by group.

References:
    Lempitsky, Rother, Roth and Blake, "Fusion moves for Markov random field optimization", IEEE
    Transactions on Pattern Analysis and Machine Intelligence, 2010.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import BPResult
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.incremental.link_tables import LinkTables
from crabpgm.planning.incremental.pair_terms import (
    CandidateTables,
    add_candidate,
    clear_candidates,
    compute_pair_terms,
    make_candidate_tables,
    make_pair_workspace,
)
from crabpgm.planning.incremental.state import SearchState
from crabpgm.planning.incremental.view import GnbView, adopt_beams, open_view
from crabpgm.planning.search.annealing import AnnealingRun
from crabpgm.planning.search.metropolis import MetropolisChain, apart_deg, is_feasible
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel

_INVERSE_TEMPERATURE = 10.0
"""This is β times the mean utility of a beam."""

_NEGLIGIBLE_EDGE = 0.02
"""An edge whose log-potentials are all smaller than this is left out."""

_DISCOUNT = 0.3
"""This much is subtracted from an edge's positive log-potentials."""

_TIE_POTENTIAL = 0.2
"""Two gNBs move together or not at all if the log-potential of their new states exceeds this."""

_NEGLIGIBLE_INTERFERENCE = 0.2
_DAMPING, _MAX_ITERATIONS, _TOLERANCE = 0.3, 30, 0.1


class FusionResult(NamedTuple):
    """The candidates of one fusion move, and the result of max-product over them."""

    candidates: Ints
    counts: Ints
    result: BPResult


class Fuser:
    """One thread's working memory for fusion moves, and the count of the messages that
    they sent.
    """

    def __init__(self, search: AnnealingRun, pairs: Ints, most: int) -> None:
        self._pairs, self._beta = pairs, _INVERSE_TEMPERATURE / (search.mean_beam_utility or 1.0)
        self._candidates = make_candidate_tables(search.tables, most, _NEGLIGIBLE_INTERFERENCE)
        self._workspace = make_pair_workspace(search.tables, most)
        self._pair_terms = np.zeros((len(pairs), most, most))
        self._strengths = np.zeros(len(pairs))
        self.traffic: Counter[str] = Counter()

    def fuse(self, chain: MetropolisChain, other: Ints) -> FusionResult:
        """Move a chain to the best combination of its assignment with `other` that max-product
        finds.

        A group of gNBs moves only if that does not lower the chain's utility.
        """
        candidates, pair_terms, trial = (
            self._candidates,
            self._pair_terms,
            np.empty(other.shape[1], np.int64),
        )
        list_fusion_candidates(
            chain.tables, chain.state, chain.view, candidates, other.copy(), trial
        )
        work = self._pairs, self._workspace, pair_terms, self._strengths
        compute_pair_terms(chain.tables, chain.state, candidates, *work)
        # Build the MRF from the edges that matter, and run max-product on it.
        live, most = (
            np.flatnonzero(self._beta * self._strengths > _NEGLIGIBLE_EDGE),
            candidates.counts.max(),
        )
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
        # gNBs whose new candidates gain from each other move together or not at all.
        states = np.asarray(result.state_indices)
        ties = pairs[logs[np.arange(len(pairs)), *states[pairs].T] > _TIE_POTENTIAL]
        chain.accept_improving_groups(
            candidates.beams[np.arange(len(states)), states],
            _connected_components(len(states), ties),
        )
        return FusionResult(candidates.beams.copy(), candidates.counts.copy(), result)


def _connected_components(gnbs: int, ties: Ints) -> Ints:
    """Return the number of each gNB's connected component in the graph whose edges are `ties`."""
    graph = sparse.coo_array((np.ones(len(ties)), ties.T), (gnbs, gnbs))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


@lean_kernel
def list_fusion_candidates(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    candidates: CandidateTables,
    other: Ints,
    trial: Ints,
) -> None:
    """List as each gNB's candidates the ways of swapping some of its beams for those in `other`.

    With n differing beams there are 2ⁿ ways. Where they would not all fit, beams are swapped in
    groups. They come in Gray code order, so that each is one step from the last. `trial` is
    scratch.
    """
    most_groups = 0
    while 2 << most_groups <= candidates.gains.shape[1]:
        most_groups += 1
    for gnb in range(len(other)):
        open_view(tables, state, view, gnb)
        clear_candidates(tables, state, view, candidates, gnb)
        mine, theirs, gain = state.assignment[gnb], other[gnb], 0.0
        groups = min(_align_beams(tables, mine, theirs, trial), most_groups)
        for step in range(1, 1 << groups):
            traded, differing = step ^ (step >> 1), 0
            for rf_chain in range(tables.rf_chains):
                trial[rf_chain] = (
                    theirs[rf_chain] if traded >> (differing % groups) & 1 else mine[rf_chain]
                )
                differing += mine[rf_chain] != theirs[rf_chain]
            if is_feasible(tables, trial, gnb):
                gain += adopt_beams(tables, view, gnb, trial)
                add_candidate(tables, state, view, candidates, gnb, gain)


@lean_inline
def _align_beams(tables: LinkTables, mine: Ints, theirs: Ints, settled: Ints) -> int:
    """Reorder `theirs` so that similar beams share an RF chain with `mine`; return how
    many differ.
    """
    differing = 0
    for rf_chain in range(len(mine)):
        settled[rf_chain] = 0
    for _ in range(len(mine)):
        least, here, there = 1000.0, 0, 0
        for rf_chain in range(len(mine)):
            for other in range(len(mine)):
                apart = _beam_distance(tables, mine[rf_chain], theirs[other])
                if apart < least and not (settled[rf_chain] or settled[other]):
                    least, here, there = apart, rf_chain, other
        theirs[here], theirs[there] = theirs[there], theirs[here]
        settled[here] = 1
        differing += least > 0
    return differing


@lean_inline
def _beam_distance(tables: LinkTables, first: int, second: int) -> float:
    """Return how unlike two beams are: 0 if equal, most if one is `OFF`, and otherwise by angle."""
    if first == second:
        return 0.0
    if first == OFF or second == OFF:
        return 360.0
    return 1 + apart_deg(tables, first, second)
