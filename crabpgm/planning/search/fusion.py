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

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import BPResult
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.incremental.link_tables import (
    BEAM_DIRECTION_DEG,
    BEAM_ELEMENTS,
    BEAM_WIDTH_DEG,
    LinkTables,
)
from crabpgm.planning.incremental.pair_terms import (
    compute_pair_terms,
    make_candidate_tables,
    make_pair_workspace,
    score_candidates,
)
from crabpgm.planning.search.annealing import AnnealingRun
from crabpgm.planning.search.metropolis import MetropolisChain
from crabpgm.radio.codebook import ANGLE_SLACK_DEG, OFF
from crabpgm.support.arrays import Floats, Ints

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
    """One thread's working memory for fusion moves, and its count of max-product messages."""

    def __init__(self, search: AnnealingRun, pairs: Ints, most: int) -> None:
        self._pairs, self._beta = pairs, _INVERSE_TEMPERATURE / (search.mean_beam_utility or 1.0)
        self._numpy_lock = search.numpy_lock
        self._candidates = make_candidate_tables(search.tables, most, _NEGLIGIBLE_INTERFERENCE)
        self._workspace = make_pair_workspace(search.tables, most)
        self._pair_terms = np.zeros((len(pairs), most, most))
        self._strengths = np.zeros(len(pairs))
        self.traffic: Counter[str] = Counter()

    def fuse(self, chain: MetropolisChain, other: Ints) -> FusionResult:
        """Move a chain to max-product's best combination of its assignment with `other`.

        A group of gNBs moves only if that does not lower the chain's utility.
        """
        candidates, pair_terms = self._candidates, self._pair_terms
        with self._numpy_lock:
            listed = fusion_candidates(chain.tables, chain.assignment, other, pair_terms.shape[1])
        candidates.beams[:], candidates.counts[:] = listed
        score_candidates(chain.tables, chain.state, chain.view, candidates)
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
    """Return for each gNB the lowest gNB of its component, in the graph whose edges are `ties`."""
    lowest = np.arange(gnbs)
    while (lowest[ties[:, 0]] != lowest[ties[:, 1]]).any():
        np.minimum.at(lowest, ties, lowest[ties[:, ::-1]])
        lowest = lowest[lowest]
    return lowest


def fusion_candidates(tables: LinkTables, mine: Ints, theirs: Ints, most: int) -> tuple[Ints, Ints]:
    """Return the feasible ways of swapping some beams of each row of `mine` for those of `theirs`.

    The results are the candidates, in shape (rows, `most`, RF chains), and their counts. The first
    candidate swaps nothing. With n differing beams there are 2ⁿ ways, and where they would not all
    fit, beams are swapped in groups. They come in Gray code order, each one swap from the last.
    """
    theirs = _aligned(tables, mine, theirs)
    differs, steps = mine != theirs, np.arange(most)
    groups = np.minimum(differs.sum(axis=1, keepdims=True), most.bit_length() - 1)
    group = (differs.cumsum(axis=1) - 1) % np.maximum(groups, 1)
    swapped = (steps ^ steps >> 1)[:, None] >> group[:, None] & 1
    beams = np.where(swapped, theirs[:, None], mine[:, None])
    # Two beams can overlap only if one of them is swapped and the other is not.
    needed = (
        tables.beams[mine, BEAM_WIDTH_DEG, None] + tables.beams[theirs[:, None], BEAM_WIDTH_DEG]
    ) / 2
    overlap = _apart_deg(tables, mine, theirs) < needed - ANGLE_SLACK_DEG
    clashes = ((1 - swapped) @ overlap * swapped).any(axis=2)
    used = np.where(beams == OFF, 0, tables.beams[beams, BEAM_ELEMENTS] ** 2).sum(axis=2)
    kept = (steps < 1 << groups) & ~clashes & (used <= tables.element_budget)
    order = np.argsort(~kept, axis=1, kind="stable")
    return beams[np.arange(len(beams))[:, None], order], kept.sum(axis=1)


def _aligned(tables: LinkTables, mine: Ints, theirs: Ints) -> Ints:
    """Return `theirs` with each row reordered so that similar beams share an RF chain with `mine`.

    The matching is greedy: equal beams first, then those nearest in direction.
    """
    distance = np.where(mine[:, :, None] == theirs[:, None], -1, _apart_deg(tables, mine, theirs))
    aligned, rows = np.empty_like(theirs), np.arange(len(mine))
    for _ in range(tables.rf_chains):
        nearest = distance.reshape(-1, tables.rf_chains**2).argmin(axis=1)
        here, there = np.divmod(nearest, tables.rf_chains)
        aligned[rows, here] = theirs[rows, there]
        distance[rows, here] = distance[rows, :, there] = np.inf
    return aligned


def _apart_deg(tables: LinkTables, mine: Ints, theirs: Ints) -> Floats:
    """Return the angle from each beam of a row of `mine` to each of `theirs`, or 360 with `OFF`."""
    first, second = mine[:, :, None], theirs[:, None]
    direction_deg = tables.beams[:, BEAM_DIRECTION_DEG]
    turn_deg = np.abs(direction_deg[first] - direction_deg[second])
    return np.where((first == OFF) | (second == OFF), 360.0, np.minimum(turn_deg, 360 - turn_deg))
