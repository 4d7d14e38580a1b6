"""Compiles a network into the paper's MRF, whose edge factor is the compatibility χ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.model import PairwiseMRF
from crabpgm.planning.candidates import Candidates, list_candidates
from crabpgm.planning.graph import SPARSER, Edges, find_edges
from crabpgm.planning.options import CrabOptions, parse_options
from crabpgm.radio.network import Network
from crabpgm.radio.pairs import PairRates
from crabpgm.radio.scorer import Scorer
from crabpgm.support.memory import require_memory

_DEFAULT_LENGTH, _SMALL_CODEBOOK = 32, 256
_AFFORDABLE_WORK = 2e8
"""Table entries times the links behind each: about a second's worth."""

_BYTES_PER_STATE = 1000
_BYTES_PER_ENTRY = 40
"""χ, the model's copy and the engine's."""
_BYTES_PER_LINK_AND_STATE = 80


class Compiled(NamedTuple):
    mrf: PairwiseMRF
    candidates: Candidates
    edges: Edges


def compile_mrf(
    network: Network,
    *,
    candidates: int | None = None,
    seed: int = 0,
    criteria: str | Sequence[str] = "coverage",
    combine: str = "all",
    overlap: float = 0.15,
    distance_m: float = 400.0,
) -> PairwiseMRF:
    """The MRF that the method `crab` solves.

    Variables are gNB ids, and states are configurations: tuples of `Beam`. A gNB lists all its
    feasible configurations if there are at most `candidates`, and otherwise up to that many good
    ones, drawn with `seed`. By default a small network lists up to 256, and 32 are drawn.

    On each edge of the `interaction_graph`, χ is the total rate in Gb/s of the two gNBs with all
    the others silent. A gNB with no edge has its own rate as its potential. A table that would be
    all zero is all one instead, as it prefers nothing.
    """
    given = {"criteria": criteria, "combine": combine, "overlap": overlap, "distance_m": distance_m}
    given |= {"candidates": candidates, "seed": seed}
    return compile_network(Scorer(network), parse_options(CrabOptions, given, "compile_mrf")).mrf


def compile_network(scorer: Scorer, options: CrabOptions) -> Compiled:
    edges, names = find_edges(scorer, options), scorer.network.gnb_ids
    wanted = min(options.candidates or _DEFAULT_LENGTH, _most_states(scorer))
    all_up_to = wanted if options.candidates else _affordable_states(scorer, edges)
    _require_room(scorer, edges, all_up_to)
    candidates = list_candidates(scorer, all_up_to, wanted, options.seed)
    rates = PairRates(scorer, candidates.beams)
    own, counts = rates.single(), candidates.counts
    alone = np.bincount(edges.pairs.ravel(), minlength=len(names)) == 0
    mrf = PairwiseMRF()
    for gnb, name in enumerate(names):
        states = list(map(scorer.codebook.configuration, candidates.beams[gnb, : counts[gnb]]))
        potential = own[gnb, : counts[gnb]] if alone[gnb] and own[gnb].any() else None
        mrf.add_variable(name, states=states, potential=potential)
    for (g, h), table in zip(edges.pairs.tolist(), rates.joint(edges.pairs), strict=True):
        chi = table[: counts[g], : counts[h]]
        mrf.add_edge(names[g], names[h], chi if chi.any() else np.ones_like(chi))
    return Compiled(mrf, candidates, edges)


def _affordable_states(scorer: Scorer, edges: Edges) -> int:
    links = np.diff(scorer.links.gnb_start)[edges.pairs].min(axis=1).sum()
    return int(np.clip(np.sqrt(_AFFORDABLE_WORK / (links + 1)), _DEFAULT_LENGTH, _SMALL_CODEBOOK))


def _most_states(scorer: Scorer) -> int:
    return int((scorer.codebook.size + 1) ** scorer.codebook.slots)


def _require_room(scorer: Scorer, edges: Edges, states: int) -> None:
    count = len(edges.pairs)
    needed = count * states**2 * _BYTES_PER_ENTRY
    needed += len(scorer.links.zone) * states * _BYTES_PER_LINK_AND_STATE
    needed += len(scorer.network.gnb_ids) * states * _BYTES_PER_STATE
    what = f"{count:,} edges with {states:,} states a gNB"
    require_memory(float(min(needed, 10**300)), what, f"lower candidates, or {SPARSER}")
