"""This module builds the interaction graph, which joins the gNBs whose beams may conflict."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.planning.options import GraphOptions, parse_options
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.links import concatenate_ranges, group_starts
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory

if TYPE_CHECKING:
    import networkx

SPARSER = "thin the graph: raise overlap, or lower distance_m or radio.range_m"


class Edges(NamedTuple):
    """The edges of the interaction graph, with the significance by which pruning ranks them."""

    pairs: Ints
    """Shape (edges, 2): positions of gNBs, the lower first, sorted."""
    significance: Floats

    def named(self, network: Network) -> tuple[tuple[str, str], ...]:
        """Return the edges as pairs of gNB ids."""
        return tuple((network.gnb_ids[g], network.gnb_ids[h]) for g, h in self.pairs.tolist())


def interaction_graph(
    network: Network,
    *,
    criteria: str | Sequence[str] = "coverage",
    combine: str = "all",
    overlap: float = 0.15,
    distance_m: float = 400.0,
) -> "networkx.Graph":
    """Return the graph that joins the gNBs which meet all of the criteria, or any of them.

    - `coverage`: of the vehicles in range of either, more than `overlap` are in range of both.
    - `distance`: they are less than `distance_m` apart.
    - `los`: they see each other, and are near enough to reach a common point.

    A node has its `pos`. An edge has its `significance`, by which pruning ranks it: the overlap
    where coverage is a criterion, and otherwise the inverse of the distance.

    Args:
        network: the gNBs, the vehicles and the buildings.
        criteria: one or more of "coverage", "distance" and "los".
        combine: "all" or "any".
        overlap: the threshold of "coverage".
        distance_m: the threshold of "distance".

    Returns:
        A networkx graph with a node for every gNB.

    Raises:
        InputError: `network` is not a `Network`, or a value is out of range.
        TooLargeError: the graph needs more memory than there is.

    Examples:
        >>> network = Network.from_tables([[0, 0], [300, 0], [900, 0]], [[150, 0]])
        >>> interaction_graph(network).number_of_edges()
        1
    """
    import networkx

    given = {"criteria": criteria, "combine": combine, "overlap": overlap, "distance_m": distance_m}
    edges = find_edges(Scorer(network), parse_options(GraphOptions, given, "the graph"))
    graph = networkx.Graph()
    for name, position in zip(network.gnb_ids, network.gnb_xy.tolist(), strict=True):
        graph.add_node(name, pos=tuple(position))
    for pair, significance in zip(edges.named(network), edges.significance.tolist(), strict=True):
        graph.add_edge(*pair, significance=significance)
    return graph


def find_edges(scorer: Scorer, options: GraphOptions) -> Edges:
    """Return the interaction graph's edges, and warn of any threshold that has no effect."""
    _warn_of_idle_thresholds(options)
    return joined_pairs(scorer, options)


def joined_pairs(scorer: Scorer, options: GraphOptions) -> Edges:
    """Return the pairs of gNBs that meet the criteria of the interaction graph.

    A pair is handled as the key `g × gNBs + h`, so that criteria combine as sets.
    """
    network, gnbs = scorer.network, len(scorer.network.gnb_ids)
    found = []
    if "coverage" in options.criteria:
        sharing, overlaps = _overlaps(scorer)
        found.append(sharing[overlaps > options.overlap])
    if "distance" in options.criteria:
        keys = _nearby(network, options.distance_m)
        found.append(keys[_distances_m(network, keys) < options.distance_m])
    if "los" in options.criteria:
        keys = _nearby(network, 2 * network.radio.range_m)
        ends = network.gnb_xy[keys // gnbs], network.gnb_xy[keys % gnbs]
        found.append(keys[line_of_sight(network.buildings, *ends)])
    keys, votes = np.unique(np.concatenate(found), return_counts=True)
    keys = keys[votes == len(found)] if options.combine == "all" else keys
    if "coverage" in options.criteria:
        significance = np.zeros(len(keys))
        _, here, there = np.intersect1d(keys, sharing, assume_unique=True, return_indices=True)
        significance[here] = overlaps[there]
    else:
        significance = 1 / np.maximum(_distances_m(network, keys), 1e-3)
    return Edges(np.column_stack(np.divmod(keys, max(gnbs, 1))), significance)


def _warn_of_idle_thresholds(options: GraphOptions) -> None:
    """Warn if `overlap` or `distance_m` was changed although its criterion is not selected."""
    for criterion, threshold in (("coverage", "overlap"), ("distance", "distance_m")):
        changed = getattr(options, threshold) != GraphOptions.model_fields[threshold].default
        if changed and criterion not in options.criteria:
            message = f"{threshold} has no effect, since {criterion} is not among the criteria"
            warnings.warn(message, CrabWarning, stacklevel=2)


def _overlaps(scorer: Scorer) -> tuple[Ints, Floats]:
    """Return the keys of the gNB pairs that share vehicles, and their Jaccard overlaps.

    A pair's key is `g × gNBs + h`, with g < h.
    """
    links, network = scorer.links, scorer.network
    gnbs, vehicles = len(network.gnb_ids), network.vehicles[links.zone].astype(np.float64)
    most_pairs = min(float(np.square(np.bincount(links.zone)).sum()), float(gnbs) ** 2)
    require_memory(40 * most_pairs, "the interaction graph", "lower radio.range_m")
    by_zone = np.argsort(links.zone, kind="stable")
    zone_start = group_starts(links.zone[by_zone], len(network.zone_ids))
    gnb_by_zone, vehicles_by_zone = links.gnb[by_zone], vehicles[by_zone]
    covered, entry = np.bincount(links.gnb, vehicles, gnbs), np.argsort(by_zone)
    keys, overlaps = [np.zeros(0, np.int64)], [np.zeros(0)]
    for g in range(gnbs):
        # In each zone's list, the links of later gNBs follow that of g.
        own = slice(links.gnb_start[g], links.gnb_start[g + 1])
        later, _ = concatenate_ranges(entry[own] + 1, zone_start[links.zone[own] + 1])
        shared = np.bincount(gnb_by_zone[later], vehicles_by_zone[later])
        h = np.flatnonzero(shared)
        keys.append(g * gnbs + h)
        overlaps.append(shared[h] / (covered[g] + covered[h] - shared[h]))
    return np.concatenate(keys), np.concatenate(overlaps)


def _nearby(network: Network, reach_m: float) -> Ints:
    """Return the gNB pairs within `reach_m` of each other, each as `g × gNBs + h` with g < h."""
    g, h = pairs_in_range(network.gnb_xy, network.gnb_xy, reach_m, SPARSER)
    return np.asarray((g * len(network.gnb_ids) + h)[g < h])


def _distances_m(network: Network, keys: Ints) -> Floats:
    """Return the distance between the gNBs g and h of each key `g × gNBs + h`."""
    g, h = np.divmod(keys, max(len(network.gnb_ids), 1))
    return np.asarray(np.hypot(*(network.gnb_xy[g] - network.gnb_xy[h]).T))
