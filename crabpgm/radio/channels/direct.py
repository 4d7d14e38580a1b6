"""The `direct` channel: one path along the straight line, with no randomness."""

import numpy as np

from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.links import Links, starts_of, unit_vectors
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Bools, Floats

MIN_DISTANCE_M = 10.0


def path_loss_db(distance_m: Floats, carrier_ghz: float, in_sight: Bools) -> Floats:
    """3GPP TR 38.901 UMi street canyon, below the breakpoint distance."""
    distance = np.log10(np.maximum(distance_m, MIN_DISTANCE_M))
    carrier = np.log10(carrier_ghz)
    clear = 32.4 + 21 * distance + 20 * carrier
    blocked = np.maximum(clear, 22.4 + 35.3 * distance + 21.3 * carrier)
    return np.asarray(np.where(in_sight, clear, blocked), np.float64)


def direct_links(network: Network) -> Links:
    gnb, zone = pairs_in_range(network.gnb_xy, network.zone_xy, network.radio.range_m)
    starts, ends = network.gnb_xy[gnb], network.zone_xy[zone]
    east, north = (ends - starts).T
    in_sight = line_of_sight(network.buildings, starts, ends)
    loss_db = path_loss_db(np.hypot(east, north), network.radio.carrier_ghz, in_sight)
    departure = unit_vectors(np.arctan2(north, east))
    return Links(
        gnb_start=starts_of(gnb, len(network.gnb_ids)),
        zone=zone,
        path_start=np.arange(len(zone) + 1),
        amplitude=np.power(10.0, -loss_db / 20).astype(np.complex128),
        departure=departure,
        arrival=-departure,
        coherent=False,
    )
