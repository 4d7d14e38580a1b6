"""Given paths in a simulation: they hold for vehicles that stand where the paths were traced."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.radio.links import concatenate_ranges, group_starts
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats, Ints

_SAME_PLACE_M = 0.05
"""Allows for files that round positions."""


class Standing:
    """Finds the zone at which each vehicle stands: by its id, or else by its place."""

    def __init__(self, network: Network) -> None:
        from scipy.spatial import KDTree

        if network.paths is None:
            raise InputError("channel: 'paths' needs a network that lists channel.paths")
        self._network, self._paths = network, network.paths
        self._zone_of = {name: zone for zone, name in enumerate(network.zone_ids)}
        self._tree = KDTree(network.zone_xy)
        self._order = np.argsort(network.paths.zone, kind="stable")
        self._start = group_starts(network.paths.zone[self._order], len(network.zone_ids))

    def zones(self, time_s: float, ids: Sequence[str], xy: Floats) -> Ints:
        """Raises `InputError` for a vehicle that is anywhere else."""
        xy = np.asarray(xy, np.float64).reshape(-1, 2)
        zone = np.array([self._zone_of.get(name, -1) for name in ids], np.int64)
        named, off_m = zone >= 0, np.zeros(len(zone))
        off_m[named] = np.hypot(*(xy[named] - self._network.zone_xy[zone[named]]).T)
        off_m[~named], zone[~named] = self._tree.query(xy[~named])
        for place in np.flatnonzero(off_m > _SAME_PLACE_M)[:1]:
            where = "where its paths were traced" if named[place] else "the nearest zone"
            raise InputError(
                f"the paths channel holds only for vehicles that stand still, and at {time_s:g} s "
                f"{ids[place]!r} is {off_m[place]:.3g} m from {where}; choose the direct or the "
                "3gpp channel"
            )
        return zone

    def network(self, ids: tuple[str, ...], zone: Ints) -> Network:
        """The network with a zone for each vehicle, which has the paths of the one it stands at."""
        whole = self._network
        picked, start = concatenate_ranges(self._start[zone], self._start[zone + 1])
        paths = self._paths.take(self._order[picked])
        return replace(
            whole,
            zone_ids=ids,
            zone_xy=whole.zone_xy[zone],
            zone_z=None if whole.zone_z is None else whole.zone_z[zone],
            vehicles=np.ones(len(ids), np.int64),
            velocity_mps=None,
            paths=paths._replace(zone=np.repeat(np.arange(len(ids)), np.diff(start))),
        )
