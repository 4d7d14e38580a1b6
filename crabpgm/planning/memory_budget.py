"""This module estimates the memory of `crab` and `crab-plus`, and refuses what cannot fit."""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.graph import SPARSER, Edges, joined_pairs
from crabpgm.planning.options import CompileOptions, GraphOptions
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.geometry import pairs_in_range
from crabpgm.radio.network import Network, require_network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.memory import how_many_fit, require_memory

DEFAULT_STATES = 32

_BYTES_PER_STATE, _BYTES_PER_LINK_AND_STATE, _BYTES_PER_LINK_AND_CANDIDATE = 1000, 80, 48
_BYTES_PER_ENTRY = 40
"""An entry of an edge table is held three times: as computed, in the model and in the BP engine."""

_SAMPLED_GNBS, _SAMPLED_ZONES_PER_GNB = 128, 500
_TRUST = 0.7
"""An estimate is scaled by this factor, so that sampling error does not refuse what would fit."""


class ProblemSize(NamedTuple):
    """The counts of gNBs, links and interaction edges, which decide a method's memory."""

    gnbs: int
    links: int
    edges: int
    is_estimate: bool = False


def size_of(scorer: Scorer, edges: Edges) -> ProblemSize:
    """Return the exact problem size of a network and its interaction graph."""
    return ProblemSize(len(scorer.network.gnb_ids), len(scorer.links.zone), len(edges.pairs))


def wanted_states(codebook: Codebook, options: CompileOptions) -> int:
    """Return how many states `crab` draws for a gNB that has too many configurations to list."""
    return min(options.candidates or DEFAULT_STATES, int((codebook.size + 1) ** codebook.rf_chains))


def require_memory_for_chi(size: ProblemSize, states: int) -> None:
    """Raise `TooLargeError` if the χ tables for this many states per gNB would not fit."""
    each = size.edges * states * _BYTES_PER_ENTRY + size.links * _BYTES_PER_LINK_AND_STATE
    _require(size, states, each + size.gnbs * _BYTES_PER_STATE)


def fusers_that_fit(size: ProblemSize, candidates: int, wanted: int) -> int:
    """Return how many of `wanted` threads have the memory for fusion moves.

    Each gNB has `candidates` states in a move. Raises `TooLargeError` if not even one thread fits.
    """
    each = size.edges * candidates * _BYTES_PER_ENTRY + size.links * _BYTES_PER_LINK_AND_CANDIDATE
    _require(size, candidates, each)
    return how_many_fit(candidates * each, wanted)


def _require(size: ProblemSize, candidates: int, bytes_each: int) -> None:
    """Raise `TooLargeError` unless there is `bytes_each` of memory for each candidate."""
    edges = f"{'at least ' if size.is_estimate else ''}{size.edges:,} edges"
    what, needed = f"{edges} with {candidates:,} candidates a gNB", candidates * bytes_each
    require_memory(float(min(needed, 10**300)), what, f"lower candidates, or {SPARSER}")


def precheck_chi(network: Network, options: CompileOptions) -> None:
    """Raise `TooLargeError` if a sample of a large network shows that its χ tables cannot fit."""
    if size := low_estimate(network, options):
        require_memory_for_chi(size, wanted_states(Codebook(network), options))


def low_estimate(network: Network, options: GraphOptions) -> ProblemSize | None:
    """Return a low estimate of a large network's size from a sample, or None for a small one.

    Building all the links and the graph of a large network can take many seconds.
    """
    require_network(network)
    if len(network.gnb_ids) <= 2 * _SAMPLED_GNBS or network.channel.model == "paths":
        return None
    rng, count = np.random.default_rng(0), len(network.gnb_ids)
    gnb_xy = rng.choice(network.gnb_xy, _SAMPLED_GNBS, replace=False)
    few = gnb_xy[: _SAMPLED_GNBS // 8]
    zones_each = len(pairs_in_range(few, network.zone_xy, network.radio.range_m)[0]) / len(few)
    share = _SAMPLED_ZONES_PER_GNB / max(zones_each, _SAMPLED_ZONES_PER_GNB)
    zones = np.flatnonzero(rng.random(len(network.zone_ids)) < share)
    sample = Network(
        gnb_ids=tuple(map(str, range(len(gnb_xy)))),
        gnb_xy=gnb_xy,
        zone_ids=tuple(map(str, zones)),
        zone_xy=network.zone_xy[zones],
        vehicles=network.vehicles[zones],
        buildings=network.buildings,
        radio=network.radio,
    )
    scorer = Scorer(sample)
    found, scale = size_of(scorer, joined_pairs(scorer, options)), count / _SAMPLED_GNBS
    edges = max(found.edges - 3 * math.sqrt(found.edges), 0) * scale**2
    return ProblemSize(count, int(_TRUST * found.links * scale / share), int(_TRUST * edges), True)
