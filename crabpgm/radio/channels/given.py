"""The `paths` channel: the user's own paths, as a ray tracer gives them."""

import numpy as np

from crabpgm.errors import InputError
from crabpgm.radio.links import Links, group_starts, unit_vectors
from crabpgm.radio.network import Network


def given_links(network: Network) -> Links:
    """Return the links made of `network.paths`. A pair with no path, or out of range, has none."""
    paths = network.paths
    if paths is None:
        raise InputError("channel.model is 'paths', but the network lists no channel.paths")
    distance_m = np.hypot(*(network.zone_xy[paths.zone] - network.gnb_xy[paths.gnb]).T)
    order = np.lexsort((-paths.gain_db, paths.zone, paths.gnb))
    order = order[distance_m[order] <= network.radio.range_m]
    gnb, zone = paths.gnb[order], paths.zone[order]
    _, first = np.unique(gnb * len(network.zone_ids) + zone, return_index=True)
    magnitude = np.power(10.0, paths.gain_db[order] / 20)
    links = Links(
        gnb_start=group_starts(gnb[first], len(network.gnb_ids)),
        zone=zone[first],
        path_start=np.append(first, len(order)).astype(np.int64),
        amplitude=magnitude * np.exp(1j * np.radians(paths.phase_deg[order])),
        departure=unit_vectors(np.radians(paths.departure_deg[order])),
        arrival=unit_vectors(np.radians(paths.arrival_deg[order])),
        coherent=network.channel.coherent,
    )
    if not network.radio.spatial:
        return links
    departure, arrival = (
        unit_vectors(np.zeros(len(order)) if given is None else np.radians(given[order]))
        for given in (paths.departure_elevation_deg, paths.arrival_elevation_deg)
    )
    return links._replace(departure_elevation=departure, arrival_elevation=arrival)
