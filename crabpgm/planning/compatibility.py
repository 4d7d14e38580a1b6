"""This module compiles a network into the CRAB paper's MRF, whose edge factors are called χ.

A gNB's states are all its feasible configurations where there are few, or else a varied short list.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.graph import Edges, find_edges
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.memory_budget import (
    DEFAULT_STATES,
    precheck_chi,
    require_memory_for_chi,
    size_of,
    wanted_states,
)
from crabpgm.planning.options import CompileOptions, parse_options
from crabpgm.planning.search.metropolis import (
    MetropolisChain,
    rf_chain_for,
)
from crabpgm.radio.codebook import OFF
from crabpgm.radio.network import Network
from crabpgm.radio.pair_rates import PairRates
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.progress import stage

_SMALL_CODEBOOK = 256
_AFFORDABLE_WORK = 2e8
"""This many table entries, times the links behind each, take about a second to compute."""


class ChiOptions(CompileOptions):
    """The options for building the paper's MRF, with the rate rule that χ uses."""

    chi: Literal["cqi", "cqi-256", "shannon"] | None = None


class CandidateLists(NamedTuple):
    """Each gNB's states, as configurations. Silence comes first, and pads shorter lists."""

    beams: Ints
    """Shape (gNBs, longest list, RF chains)."""
    counts: Ints


class CompiledNetwork(NamedTuple):
    """A network's MRF, with the configurations behind its states and its interaction graph."""

    mrf: PairwiseMRF
    candidates: CandidateLists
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
    """Build the MRF that the method `crab` solves.

    Variables are gNB ids, and states are configurations: tuples of `Beam`. A gNB lists all its
    feasible configurations if there are at most `candidates`, and otherwise up to that many good
    ones, drawn with `seed`. By default a small network lists up to 256, and 32 are drawn.

    On each edge of the `interaction_graph`, χ is the total rate in Gb/s of the two gNBs with all
    the others silent. A gNB with no edge has its own rate as its potential. A table that would be
    all zero is all one instead, as it prefers nothing.

    Args:
        network: the gNBs, the vehicles and the buildings.
        candidates: the most states for a gNB. The first is always silence.
        seed: for the candidates that are drawn.
        criteria: which gNBs are joined, as in `interaction_graph`.
        combine: whether they must meet "all" of the criteria, or "any".
        overlap: the threshold of the criterion "coverage".
        distance_m: the threshold of the criterion "distance".
        chi: the rate rule of χ: "cqi", "cqi-256", or "shannon" as in the paper. By default it is
            `network.radio.rate`.
        position_error_m: χ is then the mean over this error in the zones' positions.

    Returns:
        The model, with its variables in the order of `network.gnb_ids`.

    Raises:
        InputError: `network` is not a `Network`, or a value is out of range.
        TooLargeError: the tables need more memory than there is.

    Examples:
        >>> from crabpgm import generate_city
        >>> mrf = compile_mrf(generate_city(size=3), candidates=4)
        >>> len(mrf.states("g0")), mrf.states("g0")[0]
        (4, ())
    """
    given = {"criteria": criteria, "combine": combine, "overlap": overlap, "distance_m": distance_m}
    given |= {"candidates": candidates, "seed": seed, "chi": chi}
    given["position_error_m"] = position_error_m
    options = parse_options(ChiOptions, given, "compile_mrf")
    precheck_chi(network, options)
    return compile_network(Scorer(network), options).mrf


def list_states(scorer: Scorer, options: ChiOptions) -> tuple[CandidateLists, Edges, list[Scorer]]:
    """Return the MRF's states and edges, and the scenarios over which χ is averaged."""
    edges = find_edges(scorer, options)
    wanted = wanted_states(scorer.codebook, options)
    all_up_to = wanted if options.candidates else _affordable_states(scorer, edges)
    require_memory_for_chi(size_of(scorer, edges), all_up_to)
    scenarios = forecast_scenarios(scorer, 0.0, options.position_error_m, options.seed)
    return list_candidates(scenarios, all_up_to, wanted, options.seed), edges, scenarios


def mean_rates(
    scenarios: Sequence[Scorer], options: ChiOptions, candidates: CandidateLists, pairs: Ints
) -> tuple[Floats, Floats]:
    """Return the total rate of each gNB in each state, and of each pair in each two states (χ).

    All other gNBs are silent, and the rates are averaged over the scenarios. The rates are in Gb/s,
    and `pairs` has a row of two gNB indices for each edge.
    """
    network, (gnbs, states, _) = scenarios[0].network, candidates.beams.shape
    radio = network.radio.model_copy(update={"rate": options.chi or network.radio.rate})
    own, joint = np.zeros((gnbs, states)), np.zeros((len(pairs), states, states))
    with stage("tabulating χ", len(scenarios)) as advance:
        for at in scenarios:
            rates = PairRates(Scorer(replace(network, radio=radio), at.links), candidates.beams)
            own += rates.single()
            joint += rates.joint(pairs)
            advance()
    joint /= len(scenarios)
    return own / len(scenarios), joint


def compile_network(scorer: Scorer, options: ChiOptions) -> CompiledNetwork:
    """Build the paper's MRF for a network: choose the states, tabulate χ and add the edges."""
    candidates, edges, scenarios = list_states(scorer, options)
    own, joint = mean_rates(scenarios, options, candidates, edges.pairs)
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
    return CompiledNetwork(mrf, candidates, edges)


def _affordable_states(scorer: Scorer, edges: Edges) -> int:
    """Return how many states per gNB allow the pairwise rate tables to be built in about 1 s."""
    links = np.diff(scorer.links.gnb_start)[edges.pairs].min(axis=1).sum()
    return int(np.clip(np.sqrt(_AFFORDABLE_WORK / (links + 1)), DEFAULT_STATES, _SMALL_CODEBOOK))


_MOVES_PER_RF_CHAIN = 25
_DRAWS_PER_CANDIDATE = 2


def list_candidates(
    scenarios: Sequence[Scorer], all_up_to: int, wanted: int, seed: int
) -> CandidateLists:
    """List each gNB's configurations: all if at most `all_up_to`, or else `wanted` good ones.

    A gNB with no vehicle in range has only silence.
    """
    scorer, tables = scenarios[0], build_link_tables(scenarios, fairness=0.0, weighted=False)
    gnbs = len(scorer.network.gnb_ids)
    chain = MetropolisChain(tables, scorer.codebook.empty_assignment(), seed, 0)
    complete: dict[bytes, Ints | None] = {}
    lists = []
    for gnb in range(gnbs):
        panels = scorer.codebook.panels_deg[gnb].tobytes()
        if panels not in complete:
            complete[panels] = _every_configuration(tables, gnb, all_up_to)
        listed = complete[panels]
        if tables.gnb_start[gnb] == tables.gnb_start[gnb + 1]:
            listed = np.full((1, tables.rf_chains), OFF)
        elif listed is None:
            draws = _hill_climb_alone(chain, gnb, _DRAWS_PER_CANDIDATE * wanted)
            listed = _distinct_configurations(draws)[:wanted]
        lists.append(listed)
    counts = np.array(list(map(len, lists)), np.int64)
    beams = np.full((gnbs, counts.max(initial=1), tables.rf_chains), OFF, np.int64)
    for gnb, listed in enumerate(lists):
        beams[gnb, : len(listed)] = listed
    return CandidateLists(scorer.codebook.ordered(beams), counts)


def _every_configuration(tables: LinkTables, gnb: int, most: int) -> Ints | None:
    """Return every feasible configuration of a gNB, or None if there are more than `most`."""
    listed = np.full((most + 1, tables.rf_chains), OFF, np.int64)
    count = _enumerate_configurations(tables, gnb, listed)
    return listed[:count] if count <= most else None


@lean_kernel
def _enumerate_configurations(tables: LinkTables, gnb: int, listed: Ints) -> int:
    """Fill `listed` with a gNB's feasible configurations, and return how many it holds."""
    count, parent = 1, 0
    while parent < count and listed[parent, -1] == OFF:
        rf_chain = 0
        while listed[parent, rf_chain] != OFF:
            rf_chain += 1
        for beam in range(listed[parent, rf_chain - 1] + 1, len(tables.beams)):
            if (
                count < len(listed)
                and rf_chain_for(tables, listed[parent], gnb, rf_chain, beam) == rf_chain
            ):
                for kept in range(rf_chain):
                    listed[count, kept] = listed[parent, kept]
                listed[count, rf_chain] = beam
                count += 1
        parent += 1
    return count


def _hill_climb_alone(chain: MetropolisChain, gnb: int, count: int) -> Ints:
    """Return silence, then the results of `count` short greedy searches from it by one gNB.

    All gNBs of the chain must be silent, and are so again afterwards.
    """
    tables, gnbs = chain.tables, np.full(count, gnb)
    draws = np.full((1 + count, tables.rf_chains), OFF, np.int64)
    chain.visit(gnbs, draws[1:], _MOVES_PER_RF_CHAIN * tables.rf_chains, 0.0, chain.key())
    chain.visit(gnbs[:1], draws[:1], 0, 0.0, 0)
    return draws


def _distinct_configurations(configurations: Ints) -> Ints:
    """Return the configurations without repeats, ignoring which RF chain has which beam."""
    ordered = -np.sort(-configurations, axis=1)
    return np.asarray(ordered[np.sort(np.unique(ordered, axis=0, return_index=True)[1])])
