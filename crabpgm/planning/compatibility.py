"""Compiles a network into the paper's MRF, whose edge factor is the compatibility χ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.candidates import Candidates, list_candidates
from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.graph import Edges, find_edges
from crabpgm.planning.memory_budget import (
    DEFAULT_STATES,
    precheck_chi,
    require_memory_for_chi,
    size_of,
    wanted_states,
)
from crabpgm.planning.options import CompileOptions, parse_options
from crabpgm.radio.network import Network
from crabpgm.radio.pair_rates import PairRates
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.progress import stage

_SMALL_CODEBOOK = 256
_AFFORDABLE_WORK = 2e8
"""Table entries times the links behind each: about a second's worth."""


class ChiOptions(CompileOptions):
    chi: Literal["cqi", "shannon"] | None = None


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
    chi: str | None = None,
    position_error_m: float = 0.0,
) -> PairwiseMRF:
    """The MRF that the method `crab` solves.

    Variables are gNB ids, and states are configurations: tuples of `Beam`. A gNB lists all its
    feasible configurations if there are at most `candidates`, and otherwise up to that many good
    ones, drawn with `seed`. By default a small network lists up to 256, and 32 are drawn.

    On each edge of the `interaction_graph`, χ is the total rate in Gb/s of the two gNBs with all
    the others silent. A gNB with no edge has its own rate as its potential. A table that would be
    all zero is all one instead, as it prefers nothing.

    >>> from crabpgm import generate_city
    >>> mrf = compile_mrf(generate_city(size=3), candidates=4)
    >>> len(mrf.states("g0")), mrf.states("g0")[0]
    (4, ())

    Args:
        network: the gNBs, the vehicles and the buildings.
        candidates: the most states for a gNB. The first is always silence.
        seed: for the candidates that are drawn.
        criteria: which gNBs are joined, as in `interaction_graph`.
        combine: whether they must meet "all" of the criteria, or "any".
        overlap: the threshold of the criterion "coverage".
        distance_m: the threshold of the criterion "distance".
        chi: the rates in χ: "cqi", or "shannon" as in the paper. By default `network.radio.rate`.
        position_error_m: χ is then the mean over this error in the zones' positions.

    Returns:
        The model, with its variables in the order of `network.gnb_ids`.

    Raises:
        InputError: `network` is not a `Network`, or a value is out of range.
        TooLargeError: the tables need more memory than there is.
    """
    given = {"criteria": criteria, "combine": combine, "overlap": overlap, "distance_m": distance_m}
    given |= {"candidates": candidates, "seed": seed, "chi": chi}
    given["position_error_m"] = position_error_m
    options = parse_options(ChiOptions, given, "compile_mrf")
    precheck_chi(network, options)
    return compile_network(Scorer(network), options).mrf


def list_states(scorer: Scorer, options: ChiOptions) -> tuple[Candidates, Edges, list[Scorer]]:
    """The MRF without its tables, and the instants over which they will be the mean."""
    edges = find_edges(scorer, options)
    wanted = wanted_states(scorer.codebook, options)
    all_up_to = wanted if options.candidates else _affordable_states(scorer, edges)
    require_memory_for_chi(size_of(scorer, edges), all_up_to)
    instants = forecast_scenarios(scorer, 0.0, options.position_error_m, options.seed)
    return list_candidates(instants, all_up_to, wanted, options.seed), edges, instants


def mean_rates(
    instants: Sequence[Scorer], options: ChiOptions, candidates: Candidates, pairs: Ints
) -> tuple[Floats, Floats]:
    """What χ is made of: each gNB's rate in each state, and each pair's in each two."""
    network, (gnbs, states, _) = instants[0].network, candidates.beams.shape
    radio = network.radio.model_copy(update={"rate": options.chi or network.radio.rate})
    own, joint = np.zeros((gnbs, states)), np.zeros((len(pairs), states, states))
    with stage("tabulating χ", len(instants)) as advance:
        for at in instants:
            rates = PairRates(Scorer(replace(network, radio=radio), at.links), candidates.beams)
            own += rates.single()
            joint += rates.joint(pairs)
            advance()
    joint /= len(instants)
    return own / len(instants), joint


def compile_network(scorer: Scorer, options: ChiOptions) -> Compiled:
    candidates, edges, instants = list_states(scorer, options)
    own, joint = mean_rates(instants, options, candidates, edges.pairs)
    names, counts = scorer.network.gnb_ids, candidates.counts
    alone = np.bincount(edges.pairs.ravel(), minlength=len(names)) == 0
    mrf = PairwiseMRF()
    for gnb, name in enumerate(names):
        states = list(map(scorer.codebook.configuration, candidates.beams[gnb, : counts[gnb]]))
        potential = own[gnb, : counts[gnb]] if alone[gnb] and own[gnb].any() else None
        mrf.add_variable(name, states=states, potential=potential)
    for (g, h), table in zip(edges.pairs.tolist(), joint, strict=True):
        chi = table[: counts[g], : counts[h]]
        mrf.add_edge(names[g], names[h], chi if chi.any() else np.ones_like(chi))
    return Compiled(mrf, candidates, edges)


def _affordable_states(scorer: Scorer, edges: Edges) -> int:
    links = np.diff(scorer.links.gnb_start)[edges.pairs].min(axis=1).sum()
    return int(np.clip(np.sqrt(_AFFORDABLE_WORK / (links + 1)), DEFAULT_STATES, _SMALL_CODEBOOK))
