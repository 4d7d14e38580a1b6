"""The `3gpp` channel: TR 38.901 UMi street canyon, as one path per cluster.

Every random variable is a field over the plane, fixed by the seed and the gNB's id. So a link
depends on where its vehicle is and on nothing else: it changes gradually as the vehicle moves,
neighbours in a queue have much the same one, and no other vehicle or gNB has a say in it.
Clusters spread in azimuth alone: in three dimensions they have the elevation of the straight line.
"""

import hashlib

import numpy as np

from crabpgm.radio.channels.direct import elevated, length_m, link_ends, path_loss_db
from crabpgm.radio.channels.umi_clusters import Draws, blank_draws, draw_clusters, list_paths
from crabpgm.radio.channels.umi_fields import draw_waves, uniform_field
from crabpgm.radio.channels.umi_parameters import (
    LARGE_SCALE_PARAMETERS,
    MAX_CLUSTERS,
    SIGHT_CORRELATION_M,
    conditions,
    sight_probability,
)
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.links import Links, starts_of
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

LINKS_PER_THREAD = 256

_BYTES_PER_LINK = 4000
"""Its draws and its paths, and their fading if it is simulated."""

_FIELD_SPAN_M = 1e7
"""Each gNB reads the shared fields at its own random shift, up to this far."""


def umi_links(network: Network, ahead_xy: Floats | None = None) -> Links:
    """The large-scale channel: clusters with their mean powers, strongest first.

    With `ahead_xy` it is a forecast for when the zones get there: the present clusters at the new
    bearings and distances. It knows nothing of the shadowing that awaits them.
    """
    channel, zone_xy = UmiChannel(network), network.zone_xy if ahead_xy is None else ahead_xy
    gnb, zone = channel.pairs(zone_xy)
    rows, draws = np.arange(len(zone)), blank_draws(len(zone))
    channel.draw(gnb, link_ends(network, gnb, zone, network.zone_xy)[1], rows, draws)
    return channel.links(gnb, zone, link_ends(network, gnb, zone, zone_xy)[1], rows, draws)


class UmiChannel:
    """The channel that a network's seed, gNBs and buildings define, for vehicles anywhere.

    A link runs from `gnb` to a vehicle at `ends`, and has one of the `rows` of the draws.
    In three dimensions `ends` has a column for z.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.gnb_places = network.gnb_xy
        if network.radio.spatial:
            self.gnb_places = np.column_stack([network.gnb_xy, network.gnb_heights])
        self._conditions = conditions(network.radio.carrier_ghz)
        rng = np.random.default_rng(network.channel.seed)
        self._sight_waves = draw_waves(rng)
        fields = LARGE_SCALE_PARAMETERS + 1  # The last is for the clusters.
        self._waves = np.array([[draw_waves(rng) for _ in range(fields)] for _ in self._conditions])
        uniform = _uniforms_by_name(network.channel.seed, network.gnb_ids, 2 + 2 * MAX_CLUSTERS)
        self._shift_m = _FIELD_SPAN_M * uniform[:, :2]
        self._signs = np.where(uniform[:, 2:] < 0.5, -1.0, 1.0).reshape(-1, 2, MAX_CLUSTERS)

    def pairs(self, zone_xy: Floats) -> tuple[Ints, Ints]:
        """The gNB and the zone of each link in range."""
        gnb, zone = pairs_in_range(self._network.gnb_xy, zone_xy, self._network.radio.range_m)
        require_memory(
            len(gnb) * _BYTES_PER_LINK,
            f"the 3gpp channel's {len(gnb):,} links",
            "lower radio.range_m, or use fewer vehicles",
        )
        return gnb, zone

    def draw(self, gnb: Ints, ends: Floats, rows: Ints, draws: Draws) -> None:
        """Settle the links' line of sight, and write their clusters into their rows."""
        starts, places = self.gnb_places[gnb], ends[:, :2] + self._shift_m[gnb]
        if len(self._network.buildings):
            in_sight = line_of_sight(self._network.buildings, starts, ends)
        else:
            chance = uniform_field(self._sight_waves, places / SIGHT_CORRELATION_M)
            in_sight = chance <= sight_probability(length_m((ends - starts)[:, :2]))
        for condition, waves in zip(self._conditions, self._waves, strict=True):
            chosen = np.flatnonzero(in_sight == condition.in_sight)
            given = (condition, waves, self._signs, gnb[chosen], places[chosen], rows[chosen])
            in_parallel(draw_clusters, *given, draws, most=len(chosen) // LINKS_PER_THREAD)

    def links(self, gnb: Ints, zone: Ints, ends: Floats, rows: Ints, draws: Draws) -> Links:
        """The drawn clusters, with the path loss and the bearing that hold at `ends`."""
        network = self._network
        ray = ends - self.gnb_places[gnb]
        in_sight = draws.direct_cluster[rows] >= 0
        loss_db = path_loss_db(length_m(ray), network.radio.carrier_ghz, in_sight)
        path_start = np.concatenate([[0], np.cumsum(draws.paths[rows])]).astype(np.int64)
        links = Links(
            gnb_start=starts_of(gnb, len(network.gnb_ids)),
            zone=zone,
            path_start=path_start,
            amplitude=np.empty(path_start[-1], np.complex128),
            departure=np.empty((2, path_start[-1])),
            arrival=np.empty((2, path_start[-1])),
            coherent=False,
        )
        gain, bearing = np.power(10.0, -loss_db / 20), np.exp(1j * np.arctan2(ray[:, 1], ray[:, 0]))
        most = len(rows) // LINKS_PER_THREAD
        in_parallel(list_paths, draws, rows, gain, bearing, links, most=most)
        return elevated(links, ray)


def _uniforms_by_name(seed: int, names: tuple[str, ...], count: int) -> Floats:
    """`count` numbers in [0, 1) for each name, whatever other names there are."""
    keys = (f"{seed}:{name}".encode(errors="surrogatepass") for name in names)
    digests = b"".join(hashlib.shake_128(key).digest(4 * count) for key in keys)
    return np.asarray(np.frombuffer(digests, "<u4").reshape(-1, count) / 2**32, np.float64)
