"""The `3gpp` channel: TR 38.901 UMi street canyon, as one path per cluster.

Reference: 3GPP TR 38.901, "Study on channel model for frequencies from 0.5 to 100 GHz", release 16
(2020). Steps and tables named here are those of its section 7.5. The file holds the standard's
parameters, then the kernels that draw clusters, then `UmiChannel`, which runs them.

Every random variable is a field over the plane, fixed by the seed and the gNB's id. So a link
depends on where its vehicle is and on nothing else: it changes gradually as the vehicle moves,
neighbours in a queue have much the same one, and no other vehicle or gNB has a say in it.
Clusters spread in azimuth alone: in three dimensions they have the elevation of the straight line.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import sin_pi
from crabpgm.radio.channels.direct import elevated, length_m, link_ends, path_loss_db
from crabpgm.radio.channels.random_fields import (
    WAVES,
    draw_waves,
    field_at,
    fields_at,
    to_uniform,
    uniform_field,
)
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.links import Links, group_starts
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Complexes, Floats, Ints
from crabpgm.support.jit.decorators import inline, kernel
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

LARGE_SCALE_PARAMETERS = 4
SHADOWING, K_FACTOR, DEPARTURE_SPREAD, ARRIVAL_SPREAD = range(LARGE_SCALE_PARAMETERS)
"""The large-scale parameters: the first two in dB, the spreads as log10 of degrees."""

MAX_CLUSTERS = 19
MAX_SPREAD_DEG = 104.0
CLUSTER_SHADOWING_DB = 3.0
WEAKEST_CLUSTER_DB = -25.0
SIGHT_CORRELATION_M = 50.0

RAY_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
"""Table 7.5-3: a cluster's 20 rays lie this many cluster spreads to either side of it."""


class PropagationCondition(NamedTuple):
    """The parameters of table 7.5-6 for one condition: line of sight (LOS) or not (NLOS).

    Its arrays are indexed by large-scale parameter.
    """

    in_sight: bool
    mean: Floats
    mixing: Floats
    """Turns independent unit normals into deviations with the table's sizes and correlations."""
    correlation_m: Floats
    clusters: int
    cluster_correlation_m: float
    """Table 7.6.3.1-2."""
    delay_scaling: float
    angle_scaling: float
    """C_φ of table 7.5-2, for this number of clusters."""
    cluster_arrival_spread_deg: float


def conditions(carrier_ghz: float) -> tuple[PropagationCondition, PropagationCondition]:
    """Return the NLOS and the LOS parameters at a carrier. Below 2 GHz, those of 2 GHz hold."""
    f = math.log10(1 + max(carrier_ghz, 2.0))
    blocked = PropagationCondition(
        in_sight=False,
        mean=np.array([0.0, 0.0, 1.53 - 0.23 * f, 1.81 - 0.08 * f]),
        mixing=_covariance_root(
            [7.82, 0.0, 0.33 + 0.11 * f, 0.3 + 0.05 * f],
            [[1, 0, 0, -0.4], [0, 1, 0, 0], [0, 0, 1, 0], [-0.4, 0, 0, 1]],
        ),
        correlation_m=np.array([13.0, math.inf, 10.0, 9.0]),
        clusters=MAX_CLUSTERS,
        cluster_correlation_m=15.0,
        delay_scaling=2.1,
        angle_scaling=1.273,
        cluster_arrival_spread_deg=22.0,
    )
    clear = PropagationCondition(
        in_sight=True,
        mean=np.array([0.0, 9.0, 1.21 - 0.05 * f, 1.73 - 0.08 * f]),
        mixing=_covariance_root(
            [4.0, 5.0, 0.41, 0.28 + 0.014 * f],
            [
                [1, 0.5, -0.5, -0.4],
                [0.5, 1, -0.2, -0.3],
                [-0.5, -0.2, 1, 0.4],
                [-0.4, -0.3, 0.4, 1],
            ],
        ),
        correlation_m=np.array([10.0, 15.0, 8.0, 8.0]),
        clusters=12,
        cluster_correlation_m=12.0,
        delay_scaling=3.0,
        angle_scaling=1.146,
        cluster_arrival_spread_deg=17.0,
    )
    return blocked, clear


def sight_probability(distance_m: Floats) -> Floats:
    """Return the probability of line of sight at each distance, by table 7.4.2-1."""
    near = 18.0 / np.maximum(distance_m, 18.0)
    return np.asarray(near + np.exp(-distance_m / 36.0) * (1 - near), np.float64)


def _covariance_root(deviations: list[float], correlations: list[list[float]]) -> Floats:
    """Return the Cholesky factor of the covariance with these deviations and correlations."""
    root = np.linalg.cholesky(np.array(correlations, np.float64))
    return np.ascontiguousarray(np.array(deviations)[:, None] * root, np.float64)


_NEPERS_PER_DB = math.log(10) / 10
_LOWEST_K_DB = -15.0
"""Nearly five deviations below the mean. Further down, the standard's fit for C_φ crosses zero."""


class ClusterDraws(NamedTuple):
    """The clusters of links, a row for each, strongest first, relative to path loss and bearing."""

    large_scale: Floats
    """Shape (rows, 4)."""
    paths: Ints
    """How many clusters are strong enough to be kept."""
    cluster: Ints
    """Shape (rows, MAX_CLUSTERS). A cluster keeps its number when its rank by power changes."""
    amplitude: Floats
    """Shape (rows, MAX_CLUSTERS), shadowing included."""
    turn: Complexes
    """Shape (rows, 2, MAX_CLUSTERS): exp(j × angle off the straight line), departure first."""
    direct_cluster: Ints
    """The number of the cluster that holds the direct ray, or −1 out of sight."""
    direct_share: Floats
    """The direct ray's share of that cluster's power."""


def blank_draws(rows: int) -> ClusterDraws:
    """Allocate zeroed `ClusterDraws` with so many rows."""
    return ClusterDraws(
        large_scale=np.zeros((rows, LARGE_SCALE_PARAMETERS)),
        paths=np.zeros(rows, np.int64),
        cluster=np.zeros((rows, MAX_CLUSTERS), np.int64),
        amplitude=np.zeros((rows, MAX_CLUSTERS)),
        turn=np.zeros((rows, 2, MAX_CLUSTERS), np.complex128),
        direct_cluster=np.zeros(rows, np.int64),
        direct_share=np.zeros(rows),
    )


@kernel
def draw_clusters(
    part: int,
    parts: int,
    condition: PropagationCondition,
    waves: Floats,
    signs: Floats,
    gnb: Ints,
    places: Floats,
    rows: Ints,
    draws: ClusterDraws,
) -> None:
    """Draw each link's clusters into its row of `draws`, from the random fields at its place.

    `waves` defines the fields, and `signs` says on which side of the straight line each gNB's
    clusters lie. This is thread `part` of `parts`.
    """
    normals, scratch = np.empty(WAVES), np.empty(WAVES)
    power, offset_deg = np.empty(MAX_CLUSTERS), np.empty((2, MAX_CLUSTERS))
    for link in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
        x, y, row = places[link, 0], places[link, 1], rows[link]
        # Step 4: shadowing, K-factor and angular spreads.
        large = draws.large_scale[row]
        _draw_large_scale(condition, waves, x, y, large)
        # Steps 5 and 6: cluster powers, with the direct ray if there is line of sight.
        unit_m = condition.cluster_correlation_m
        fields_at(waves[LARGE_SCALE_PARAMETERS], x / unit_m, y / unit_m, normals, scratch)
        direct = _scattered_powers(condition, normals, scratch, power)
        scaling, share = condition.angle_scaling, 0.0
        if direct >= 0:
            k_db = max(large[K_FACTOR], _LOWEST_K_DB)
            scaling *= 1.1035 - 0.028 * k_db - 0.002 * k_db**2 + 0.0001 * k_db**3
            share = _add_direct_ray(math.exp(k_db * _NEPERS_PER_DB), direct, scratch, power)
        draws.direct_cluster[row], draws.direct_share[row] = direct, share
        # Step 7: angles of departure and arrival.
        _draw_angle_offsets(large, scaling, direct, scratch, signs[gnb[link]], normals, offset_deg)
        _store_by_power(power, offset_deg, row, draws)


@kernel
def _draw_large_scale(
    condition: PropagationCondition, waves: Floats, x: float, y: float, large: Floats
) -> None:
    """Write into `large` the correlated large-scale parameters at the point (x, y).

    They are the shadowing, the K-factor and two angular spreads, each from a random field of
    `waves`.
    """
    for row in range(len(large)):
        large[row] = condition.mean[row]
    for column in range(len(large)):
        unit_m = condition.correlation_m[column]
        if unit_m < math.inf:
            normal = field_at(waves[column], x / unit_m, y / unit_m)
            for row in range(len(large)):
                large[row] += condition.mixing[row, column] * normal


@kernel
def _scattered_powers(
    condition: PropagationCondition, normals: Floats, log_power: Floats, power: Floats
) -> int:
    """Write each cluster's normalised power and its logarithm, as in TR 38.901, section 7.5.

    Returns the earliest cluster if there is line of sight, and otherwise −1. With delays τ = −r DS
    ln X, the powers exp(−τ (r − 1) / (r DS)) are X^(r − 1): the delay spread cancels, and a flat
    channel has no other use for it.
    """
    earliest, total, strongest = 0, 0.0, 0.0
    for cluster in range(MAX_CLUSTERS):
        log_power[cluster], power[cluster] = -math.inf, 0.0
    for cluster in range(condition.clusters):
        if normals[cluster] > normals[earliest]:
            earliest = cluster
        decay = (condition.delay_scaling - 1) * math.log(to_uniform(normals[cluster]))
        shadowing_db = CLUSTER_SHADOWING_DB * normals[MAX_CLUSTERS + cluster]
        log_power[cluster] = decay - shadowing_db * _NEPERS_PER_DB
        power[cluster] = math.exp(log_power[cluster])
        total += power[cluster]
        strongest = max(strongest, power[cluster])
    weakest, log_total = strongest * 10 ** (WEAKEST_CLUSTER_DB / 10), math.log(total)
    for cluster in range(condition.clusters):
        power[cluster] = power[cluster] / total if power[cluster] >= weakest else 0.0
        log_power[cluster] -= log_total
    return earliest if condition.in_sight else -1


@kernel
def _add_direct_ray(k_factor: float, direct: int, log_power: Floats, power: Floats) -> float:
    """Add the LOS ray, with K times the scattered power, and return its share of its cluster.

    It joins cluster number `direct`. `power` is renormalised in place, and that cluster's
    `log_power` updated.
    """
    power[direct] += k_factor
    log_power[direct] = math.log(power[direct])
    share = k_factor / float(power[direct])
    for cluster in range(MAX_CLUSTERS):
        power[cluster] /= k_factor + 1
    return share


@kernel
def _draw_angle_offsets(
    large: Floats,
    scaling: float,
    direct: int,
    log_power: Floats,
    signs: Floats,
    normals: Floats,
    offset_deg: Floats,
) -> None:
    """Write each cluster's departure and arrival angle off the straight line to `offset_deg`.

    This is step 7 of TR 38.901, section 7.5: the weaker a cluster, the further off it lies, on the
    side given by `signs`. `large` holds the large-scale parameters, `scaling` is C_φ, `direct` is
    the LOS cluster or -1, and `normals` gives the jitter.
    """
    top = -math.inf
    for cluster in range(MAX_CLUSTERS):
        top = max(top, log_power[cluster])
    for end in range(2):
        spread = min(10 ** large[ARRIVAL_SPREAD if end else DEPARTURE_SPREAD], MAX_SPREAD_DEG)
        for cluster in range(MAX_CLUSTERS):
            away = signs[end, cluster] * math.sqrt(top - log_power[cluster]) * (2 / (1.4 * scaling))
            jitter = normals[(2 + end) * MAX_CLUSTERS + cluster] / 7
            offset_deg[end, cluster] = spread * (away + jitter)
        centre = offset_deg[end, direct] if direct >= 0 else 0.0
        for cluster in range(MAX_CLUSTERS):
            offset_deg[end, cluster] -= centre


@kernel
def _store_by_power(power: Floats, offset_deg: Floats, row: int, draws: ClusterDraws) -> None:
    """Store a link's clusters in its row of `draws`, strongest first, with shadowing applied."""
    shadowing = math.exp(draws.large_scale[row, SHADOWING] * _NEPERS_PER_DB)
    draws.paths[row] = 0
    for cluster in range(MAX_CLUSTERS):
        if power[cluster] > 0:
            rank = 0
            for other in range(MAX_CLUSTERS):
                tied = (power[other] == power[cluster]) & (other < cluster)
                rank += (power[other] > power[cluster]) | tied
            draws.paths[row] += 1
            draws.cluster[row, rank] = cluster
            draws.amplitude[row, rank] = math.sqrt(shadowing * power[cluster])
            for end in range(2):
                draws.turn[row, end, rank] = phasor(offset_deg[end, cluster] / 180)


@inline
def phasor(half_turns: float) -> complex:
    """Return exp(jπ × `half_turns`)."""
    return complex(sin_pi(half_turns + 0.5), sin_pi(half_turns))


@kernel
def list_paths(
    part: int,
    parts: int,
    draws: ClusterDraws,
    rows: Ints,
    gain: Floats,
    bearing: Complexes,
    links: Links,
) -> None:
    """Fill the paths of `links` with the clusters, scaled by `gain` and turned to `bearing`."""
    for link in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
        row, first = rows[link], links.path_start[link]
        for rank in range(draws.paths[row]):
            path = first + rank
            leaves = bearing[link] * draws.turn[row, 0, rank]
            arrives = -bearing[link] * draws.turn[row, 1, rank]
            links.amplitude[path] = gain[link] * draws.amplitude[row, rank]
            links.departure[0, path], links.departure[1, path] = leaves.real, leaves.imag
            links.arrival[0, path], links.arrival[1, path] = arrives.real, arrives.imag


LINKS_PER_THREAD = 256

_BYTES_PER_LINK = 4000
"""Its draws and its paths, and their fading if it is simulated."""

_FIELD_SPAN_M = 1e7
"""Each gNB reads the shared fields at its own random shift, up to this far."""


def umi_links(network: Network, ahead_xy: Floats | None = None) -> Links:
    """Return the network's large-scale `3gpp` channel: clusters at their mean powers.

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
        """Return the gNB index and the zone index of each link in range.

        Raises `TooLargeError` if their clusters would not fit in memory.
        """
        gnb, zone = pairs_in_range(self._network.gnb_xy, zone_xy, self._network.radio.range_m)
        require_memory(
            len(gnb) * _BYTES_PER_LINK,
            f"the 3gpp channel's {len(gnb):,} links",
            "lower radio.range_m, or use fewer vehicles",
        )
        return gnb, zone

    def draw(self, gnb: Ints, ends: Floats, rows: Ints, draws: ClusterDraws) -> None:
        """Decide which links have line of sight, and draw their clusters into their rows.

        Each link runs from its `gnb` to a vehicle at its row of `ends`, and is written to its row
        of `draws` in `rows`.
        """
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

    def links(self, gnb: Ints, zone: Ints, ends: Floats, rows: Ints, draws: ClusterDraws) -> Links:
        """Return `Links` of the drawn clusters, with the path loss and bearing at `ends`."""
        network = self._network
        ray = ends - self.gnb_places[gnb]
        in_sight = draws.direct_cluster[rows] >= 0
        loss_db = path_loss_db(length_m(ray), network.radio.carrier_ghz, in_sight)
        path_start = np.concatenate([[0], np.cumsum(draws.paths[rows])]).astype(np.int64)
        links = Links(
            gnb_start=group_starts(gnb, len(network.gnb_ids)),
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
    """Return `count` numbers in [0, 1) for each name, which depend on it and the seed alone."""
    keys = (f"{seed}:{name}".encode(errors="surrogatepass") for name in names)
    digests = b"".join(hashlib.shake_128(key).digest(4 * count) for key in keys)
    return np.asarray(np.frombuffer(digests, "<u4").reshape(-1, count) / 2**32, np.float64)
