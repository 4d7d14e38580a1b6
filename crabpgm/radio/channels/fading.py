"""Fast fading and Doppler on the `3gpp` channel.

A cluster that arrives from θ is the sum of the 20 rays of 3GPP TR 38.901, at θ ± α_m. When the
vehicle moves by Δ, a ray's phase gains 2π/λ times the part of Δ along the ray. With A and B the
distances covered so far along θ and across it, the cluster's coefficient is

    h = (2 / √20) Σ_{m<10} exp(j 2π A cos α_m / λ) cos(2π B sin α_m / λ),

which has unit mean power and is close to Rayleigh. A and B start at random, far enough out to give
the rays independent phases. The direct ray has the phase of its length.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from crabpgm.radio.antenna import sin_pi
from crabpgm.radio.channels.direct import length_m
from crabpgm.radio.channels.umi import (
    LINKS_PER_THREAD,
    MAX_CLUSTERS,
    RAY_OFFSETS,
    ClusterDraws,
    UmiChannel,
    blank_draws,
    conditions,
    phasor,
)
from crabpgm.radio.links import Links, unit_vectors
from crabpgm.radio.network import DEFAULT_ZONE_Z_M, Network
from crabpgm.support.arrays import Bools, Complexes, Floats, Ints
from crabpgm.support.jit.decorators import kernel
from crabpgm.support.threads import in_parallel

REDRAW_M = 0.5
"""How far a vehicle may drive on its last clusters: a sixteenth of the shortest correlation
distance. Path loss, bearing and phases follow it all the way."""

_LIGHT_M_PER_NS = 0.299792458
_START_HALF_WAVES = 1e7
_FADING_STREAM = 1
_LANES = 24
"""`MAX_CLUSTERS`, rounded up to whole vector registers."""


class _Phases(NamedTuple):
    """The fading state of links, with a row for each as in `ClusterDraws`."""

    xy: Floats
    drawn_xy: Floats
    covered: Floats
    """Shape (rows, 2, MAX_CLUSTERS): A and B in half waves, by cluster number."""
    fading: Complexes
    """Shape (rows, MAX_CLUSTERS): h, by rank."""


class FadingChannel:
    """Simulates fast fading on every link of the `3gpp` channel, from one time step to the next."""

    def __init__(self, network: Network) -> None:
        carrier_ghz = network.radio.carrier_ghz
        self._channel, self._network = UmiChannel(network), network
        self._half_wave_m = _LIGHT_M_PER_NS / carrier_ghz / 2
        spreads = [condition.cluster_arrival_spread_deg for condition in conditions(carrier_ghz)]
        self._rays = unit_vectors(np.radians(np.outer(spreads, RAY_OFFSETS)))
        self._rng = np.random.default_rng([network.channel.seed, _FADING_STREAM])
        self._keys: Ints = np.zeros(0, np.int64)
        self._rows: Ints = np.zeros(0, np.int64)
        self._draws = blank_draws(0)
        self._phases = _Phases(
            xy=np.zeros((0, 2)),
            drawn_xy=np.zeros((0, 2)),
            covered=np.zeros((0, 2, MAX_CLUSTERS)),
            fading=np.zeros((0, MAX_CLUSTERS), np.complex128),
        )

    def advance(self, vehicle: Ints, zone_xy: Floats, zone_z: Floats | None = None) -> Links:
        """Return the faded channel, now that the vehicles have reached `zone_xy`.

        `vehicle` gives each zone a number that it keeps from call to call, in rising order.
        With `channel.coherent` false there are no phases: each cluster has its mean power.
        """
        gnb, zone = self._channel.pairs(zone_xy)
        ends = places = zone_xy[zone]
        if self._network.radio.spatial:
            heights = np.full(len(zone), DEFAULT_ZONE_Z_M) if zone_z is None else zone_z[zone]
            places = np.column_stack([ends, heights])
        new = self._assign_rows((gnb << 40) + vehicle[zone])
        rows, draws, phases = self._rows, self._draws, self._phases
        phases.xy[rows[new]] = ends[new]
        starts = self._rng.uniform(0, _START_HALF_WAVES, (new.sum(), 2, MAX_CLUSTERS))
        phases.covered[rows[new]] = starts
        moved = (ends - phases.xy[rows]) / self._half_wave_m
        moving = moved.any(axis=1)
        phases.xy[rows] = ends

        drift_m = np.hypot(*(ends - phases.drawn_xy[rows]).T)
        stale = new | (drift_m > np.where(moving, REDRAW_M, 0.0))
        self._channel.draw(gnb[stale], places[stale], rows[stale], draws)
        phases.drawn_xy[rows[stale]] = ends[stale]

        links = self._channel.links(gnb, zone, places, rows, draws)
        if not self._network.channel.coherent:
            return links
        length = length_m(places - self._channel.gnb_places[gnb]) / self._half_wave_m
        given = (draws, self._rays, rows, moving | stale, moved, length)
        in_parallel(_fade, *given, phases, links, most=len(rows) // LINKS_PER_THREAD)
        return links._replace(coherent=True)

    def _assign_rows(self, keys: Ints) -> Bools:
        """Keep each known link's state row, give new links free rows, and return which are new."""
        place = np.searchsorted(self._keys, keys)
        new: Bools = np.append(self._keys, -1)[place] != keys
        if len(keys) > len(self._draws.paths):
            size = len(keys) + len(keys) // 8
            self._draws = ClusterDraws(*_grown(self._draws, size))
            self._phases = _Phases(*_grown(self._phases, size))
        rows = np.append(self._rows, -1)[place]
        free = np.ones(len(self._draws.paths), np.bool_)
        free[rows[~new]] = False
        rows[new] = np.flatnonzero(free)[: new.sum()]
        self._keys, self._rows = keys, rows
        return new


def _grown(columns: Iterable[Any], rows: int) -> list[Any]:
    """Return copies of the arrays, enlarged to so many rows."""
    return [np.resize(column, (rows, *column.shape[1:])) for column in columns]


@kernel
def _fade(
    part: int,
    parts: int,
    draws: ClusterDraws,
    rays: Floats,
    rows: Ints,
    changed: Bools,
    moved: Floats,
    length: Floats,
    phases: _Phases,
    links: Links,
) -> None:
    """Advance the phases of the `changed` links, and multiply every path by its fading coefficient.

    `rays` holds the cosines and sines of the rays' offsets within a cluster. `moved` is each
    vehicle's displacement and `length` each link's length, in half wavelengths.
    """
    along, across = np.zeros(_LANES), np.zeros(_LANES)
    real, imag = np.empty(_LANES), np.empty(_LANES)
    covered, fading = phases.covered, phases.fading
    for link in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
        row, first = rows[link], links.path_start[link]
        if changed[link]:
            # Add the vehicle's move to the distances along and across each cluster.
            for rank in range(draws.paths[row]):
                cos, sin = links.arrival[0, first + rank], links.arrival[1, first + rank]
                cluster = draws.cluster[row, rank]
                covered[row, 0, cluster] += moved[link, 0] * cos + moved[link, 1] * sin
                covered[row, 1, cluster] += moved[link, 1] * cos - moved[link, 0] * sin
                along[rank], across[rank] = covered[row, 0, cluster], covered[row, 1, cluster]
            # Sum each cluster's rays, and mix in the direct ray by its Rician share.
            in_sight = int(draws.direct_cluster[row] >= 0)
            _sum_rays(rays[0, in_sight], rays[1, in_sight], along, across, real, imag)
            for rank in range(draws.paths[row]):
                h = complex(real[rank], imag[rank])
                if draws.cluster[row, rank] == draws.direct_cluster[row]:
                    share = draws.direct_share[row]
                    h = math.sqrt(share) * phasor(-length[link]) + math.sqrt(1 - share) * h
                fading[row, rank] = h
        for rank in range(draws.paths[row]):
            links.amplitude[first + rank] *= fading[row, rank]


@kernel
def _sum_rays(
    cos: Floats, sin: Floats, along: Floats, across: Floats, real: Floats, imag: Floats
) -> None:
    """Write each cluster's fading coefficient h, the sum of its 20 rays, into `real` and `imag`.

    `cos` and `sin` are of the rays' offsets from the cluster's direction. `along` and `across` are
    the half wavelengths that the vehicle has covered along and across each cluster's direction.
    """
    scale = math.sqrt(2 / len(cos))
    for lane in range(len(real)):
        real[lane], imag[lane] = 0.0, 0.0
    for pair in range(len(cos)):
        pair_cos, pair_sin = cos[pair], sin[pair]
        for lane in range(len(real)):
            size = scale * sin_pi(across[lane] * pair_sin + 0.5)
            real[lane] += size * sin_pi(along[lane] * pair_cos + 0.5)
            imag[lane] += size * sin_pi(along[lane] * pair_cos)
