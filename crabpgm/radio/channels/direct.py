"""The `direct` channel: one path along the straight line, with no randomness."""

import numpy as np

from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.links import Links, group_starts, unit_vectors
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Bools, Floats, Ints

MIN_DISTANCE_M = 10.0


def path_loss_db(distance_m: Floats, carrier_ghz: float, in_sight: Bools) -> Floats:
    """Return the UMi street canyon path loss of 3GPP TR 38.901, below the breakpoint distance."""
    distance = np.log10(np.maximum(distance_m, MIN_DISTANCE_M))
    carrier = np.log10(carrier_ghz)
    clear = 32.4 + 21 * distance + 20 * carrier
    blocked = np.maximum(clear, 22.4 + 35.3 * distance + 21.3 * carrier)
    return np.asarray(np.where(in_sight, clear, blocked), np.float64)


def direct_links(network: Network, zone_xy: Floats) -> Links:
    """Return the straight-line link of each gNB–zone pair in range, with zones at `zone_xy`."""
    gnb, zone = pairs_in_range(network.gnb_xy, zone_xy, network.radio.range_m)
    starts, ends = link_ends(network, gnb, zone, zone_xy)
    ray = ends - starts
    in_sight = line_of_sight(network.buildings, starts, ends)
    loss_db = path_loss_db(length_m(ray), network.radio.carrier_ghz, in_sight)
    departure = unit_vectors(np.arctan2(ray[:, 1], ray[:, 0]))
    links = Links(
        gnb_start=group_starts(gnb, len(network.gnb_ids)),
        zone=zone,
        path_start=np.arange(len(zone) + 1),
        amplitude=np.power(10.0, -loss_db / 20).astype(np.complex128),
        departure=departure,
        arrival=-departure,
        coherent=False,
    )
    return elevated(links, ray)


def link_ends(network: Network, gnb: Ints, zone: Ints, zone_xy: Floats) -> tuple[Floats, Floats]:
    """Return the positions of links' gNBs and zones: rows of x and y, and in three dimensions z."""
    starts, ends = network.gnb_xy, zone_xy
    if network.radio.spatial:
        starts = np.column_stack([starts, network.gnb_heights])
        ends = np.column_stack([ends, network.zone_heights])
    return np.take(starts, gnb, axis=0), np.take(ends, zone, axis=0)


def length_m(ray: Floats) -> Floats:
    """Return the length of each row vector, which has two or three coordinates."""
    level_m: Floats = np.hypot(ray[:, 0], ray[:, 1])
    return level_m if ray.shape[1] == 2 else np.hypot(level_m, ray[:, 2])


def elevated(links: Links, ray: Floats) -> Links:
    """Return the links with every path at the elevation of its link's `ray`, if that has a z.

    `ray` has a row for each link: the vector from its gNB to its zone.
    """
    if ray.shape[1] == 2:
        return links
    rise = unit_vectors(np.arctan2(ray[:, 2], length_m(ray[:, :2])))
    rise = np.repeat(rise, np.diff(links.path_start), axis=1)
    return links._replace(departure_elevation=rise, arrival_elevation=rise * [[1.0], [-1.0]])
