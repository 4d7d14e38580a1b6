"""Finds the gNBs and vehicles that stand within a building's outline, as rooftop sites do."""

import numpy as np

from crabpgm.formats.messages import counted, quoted, warn
from crabpgm.radio.network import Buildings, Network
from crabpgm.support.arrays import Bools, Floats


def warn_of_walled_in(network: Network) -> None:
    spatial = network.radio.spatial
    advice = (
        "give each a height above its roof"
        if spatial
        else "for sites on roofs, give heights and add --set geometry=3d"
    )
    groups = (
        ("gNB", network.gnb_ids, network.gnb_xy, network.gnb_heights, advice),
        ("zone", network.zone_ids, network.zone_xy, network.zone_heights, "check their positions"),
    )
    for noun, ids, xy, z, remedy in groups:
        inside = np.flatnonzero(walled_in(network.buildings, xy, z if spatial else None))
        if len(inside):
            names = ", ".join(quoted(ids[at]) for at in inside[:3]) + ", ..." * (len(inside) > 3)
            warn(f"walls enclose {counted(len(inside), noun)} ({names}); {remedy}")


def walled_in(buildings: Buildings, xy: Floats, z: Floats | None) -> Bools:
    """Whether each point lies within an outline, and if it has a height, below that roof."""
    inside = np.zeros(len(xy), bool)
    if not len(buildings) or not len(xy):
        return inside
    from matplotlib.path import Path

    order = np.argsort(xy[:, 0])
    low, high = (
        f.reduceat(buildings.corners, buildings.start[:-1]) for f in (np.minimum, np.maximum)
    )
    first, last = (np.searchsorted(xy[order, 0], bound[:, 0]) for bound in (low, high))
    for outline in np.flatnonzero(first < last):
        near = order[first[outline] : last[outline]]
        near = near[(low[outline, 1] < xy[near, 1]) & (xy[near, 1] < high[outline, 1])]
        if z is not None and buildings.height is not None:
            near = near[~(z[near] >= buildings.height[outline])]
        if len(near):
            ring = buildings.corners[buildings.start[outline] : buildings.start[outline + 1]]
            inside[near] |= Path(ring).contains_points(xy[near])
    return inside
