"""This module implements DBSCAN in the plane, in memory proportional to the number of points.

scikit-learn's version lists every point's neighbours, which in a crowd is every pair. This one
gives the same labels from a grid whose cells are so small that the core points in one are all
neighbours, so one edge to each nearby cell is enough.

References:
    Ester, Kriegel, Sander and Xu, "A density-based algorithm for discovering clusters in large
    spatial databases with noise", KDD, 1996.
    Gunawan, "A faster algorithm for DBSCAN", master's thesis, TU Eindhoven, 2013.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from crabpgm.support.arrays import Bools, Floats, Ints

NOISE = -1

_COLOURS_ALONG = 4
"""Cells this many apart share a colour. No point is within reach of two such cells."""

_NEIGHBOURS_PER_BATCH = 2**21
_SMALLEST_EPS_M = 1e-6


def cluster(xy: Floats, weights: Ints, eps_m: float, min_weight: int) -> Ints:
    """Return each point's DBSCAN cluster, or `NOISE`. Weights must be at least 1.

    Clusters are numbered in the order of their first core points.
    """
    reach_m = max(eps_m, _SMALLEST_EPS_M) * (1 + 1e-12)
    core = np.flatnonzero(_is_core(xy, weights, reach_m, min_weight))
    cell = np.floor((xy[core] - xy.min(axis=0)) / (0.7 * reach_m))
    colour = (cell % _COLOURS_ALONG) @ [1, _COLOURS_ALONG]
    edges = [np.zeros((2, 0), np.int64)]
    for value in np.unique(colour):
        members = core[colour == value]
        nearest = KDTree(xy[members]).query(xy, distance_upper_bound=reach_m)[1]
        near = np.flatnonzero(nearest < len(members))
        edges.append(np.stack([near, members[nearest[near]]]))
    # A core point's nearest in its own cell is itself, so the cells need edges of their own.
    _, first, member = np.unique(cell @ [1, 1j], return_index=True, return_inverse=True)
    point, neighbour = np.hstack([*edges, np.stack([core, core[first[member]]])])
    inner = np.isin(point, core)
    graph = sparse.coo_array(
        (np.ones(inner.sum()), (point[inner], neighbour[inner])), 2 * xy.shape[:1]
    )
    component = connected_components(graph, directed=False)[1]
    earliest = np.full(len(xy), len(xy))
    np.minimum.at(earliest, component[core], core)
    # A border point goes to the first cluster that reaches it.
    owner = np.full(len(xy), len(xy))
    np.minimum.at(owner, point, earliest[component[neighbour]])
    return np.where(owner < len(xy), np.unique(owner, return_inverse=True)[1], NOISE)


def _is_core(xy: Floats, weights: Ints, reach_m: float, min_weight: int) -> Bools:
    """Return which points are core points: those with at least `min_weight` within `reach_m`.

    Only the `min_weight` nearest points matter, since each weighs at least one.
    """
    core = weights >= min_weight
    if core.all() or weights.sum() < min_weight:
        return core
    tree, padded, most = KDTree(xy), np.append(weights, 0), min(min_weight, len(xy))
    for batch in np.array_split(np.arange(len(xy)), 1 + len(xy) * most // _NEIGHBOURS_PER_BATCH):
        nearest = tree.query(xy[batch], most, distance_upper_bound=reach_m)[1]
        core[batch] = padded[nearest].reshape(len(batch), most).sum(axis=1) >= min_weight
    return core
