"""The memory that the CRAB methods need, and their refusal of what would not fit."""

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
"""A table, the model's copy and the engine's."""

_SAMPLED_GNBS, _SAMPLED_ZONES_PER_GNB = 128, 500
_TRUST = 0.7
"""This much of an estimate counts, so that a sample does not refuse what would fit."""


class Size(NamedTuple):
    gnbs: int
    links: int
    edges: int
    is_estimate: bool = False


def size_of(scorer: Scorer, edges: Edges) -> Size:
    return Size(len(scorer.network.gnb_ids), len(scorer.links.zone), len(edges.pairs))


def wanted_states(codebook: Codebook, options: CompileOptions) -> int:
    """How many states `crab` draws for a gNB whose configurations it cannot list."""
    return min(options.candidates or DEFAULT_STATES, int((codebook.size + 1) ** codebook.rf_chains))


def require_memory_for_chi(size: Size, states: int) -> None:
    each = size.edges * states * _BYTES_PER_ENTRY + size.links * _BYTES_PER_LINK_AND_STATE
    _require(size, states, each + size.gnbs * _BYTES_PER_STATE)


def coordinators_that_fit(size: Size, candidates: int, wanted: int) -> int:
    """How many threads of `crab-plus` may mix at once. Refuses only where not even one fits."""
    each = size.edges * candidates * _BYTES_PER_ENTRY + size.links * _BYTES_PER_LINK_AND_CANDIDATE
    _require(size, candidates, each)
    return how_many_fit(candidates * each, wanted)


def _require(size: Size, candidates: int, bytes_each: int) -> None:
    edges = f"{'at least ' if size.is_estimate else ''}{size.edges:,} edges"
    what, needed = f"{edges} with {candidates:,} candidates a gNB", candidates * bytes_each
    require_memory(float(min(needed, 10**300)), what, f"lower candidates, or {SPARSER}")


def precheck_chi(network: Network, options: CompileOptions) -> None:
    if size := low_estimate(network, options):
        require_memory_for_chi(size, wanted_states(Codebook(network), options))


def low_estimate(network: Network, options: GraphOptions) -> Size | None:
    """The size of a large network, whose links and graph can take many seconds; else None.

    It comes from the graph among some of the gNBs, with the zones thinned where each has very many.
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
    return Size(count, int(_TRUST * found.links * scale / share), int(_TRUST * edges), True)
