"""Kernels for steps 4 to 7 of section 7.5 of TR 38.901: from fields to clusters."""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import sin_pi
from crabpgm.radio.channels.umi_fields import WAVES, field_at, fields_at, to_uniform
from crabpgm.radio.channels.umi_parameters import (
    ARRIVAL_SPREAD,
    CLUSTER_SHADOWING_DB,
    DEPARTURE_SPREAD,
    K_FACTOR,
    LARGE_SCALE_PARAMETERS,
    MAX_CLUSTERS,
    MAX_SPREAD_DEG,
    SHADOWING,
    WEAKEST_CLUSTER_DB,
    Condition,
)
from crabpgm.radio.links import Links
from crabpgm.support.arrays import Complexes, Floats, Ints
from crabpgm.support.compiled import inline, kernel

_NEPERS_PER_DB = math.log(10) / 10
_LOWEST_K_DB = -15.0
"""Nearly five deviations below the mean. Further down, the standard's fit for C_φ crosses zero."""


class Draws(NamedTuple):
    """A row per link: its clusters, strongest first, relative to its path loss and its bearing."""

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


def blank_draws(rows: int) -> Draws:
    return Draws(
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
    condition: Condition,
    waves: Floats,
    signs: Floats,
    gnb: Ints,
    places: Floats,
    rows: Ints,
    draws: Draws,
) -> None:
    """Fill each link's row of `draws` from the fields at its place."""
    normals, scratch = np.empty(WAVES), np.empty(WAVES)
    power, offset_deg = np.empty(MAX_CLUSTERS), np.empty((2, MAX_CLUSTERS))
    for link in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
        x, y, row = places[link, 0], places[link, 1], rows[link]
        large = draws.large_scale[row]
        _large_scale(condition, waves, x, y, large)
        unit_m = condition.cluster_correlation_m
        fields_at(waves[LARGE_SCALE_PARAMETERS], x / unit_m, y / unit_m, normals, scratch)
        direct = _scattered_powers(condition, normals, scratch, power)
        scaling, share = condition.angle_scaling, 0.0
        if direct >= 0:
            k_db = max(large[K_FACTOR], _LOWEST_K_DB)
            scaling *= 1.1035 - 0.028 * k_db - 0.002 * k_db**2 + 0.0001 * k_db**3
            share = _add_direct_ray(math.exp(k_db * _NEPERS_PER_DB), direct, scratch, power)
        draws.direct_cluster[row], draws.direct_share[row] = direct, share
        _offsets(large, scaling, direct, scratch, signs[gnb[link]], normals, offset_deg)
        _store_by_power(power, offset_deg, row, draws)


@kernel
def _large_scale(condition: Condition, waves: Floats, x: float, y: float, large: Floats) -> None:
    for row in range(len(large)):
        large[row] = condition.mean[row]
    for column in range(len(large)):
        unit_m = condition.correlation_m[column]
        if unit_m < math.inf:
            normal = field_at(waves[column], x / unit_m, y / unit_m)
            for row in range(len(large)):
                large[row] += condition.mixing[row, column] * normal


@kernel
def _scattered_powers(condition: Condition, normals: Floats, level: Floats, power: Floats) -> int:
    """Steps 5 and 6. `level` gets ln `power`. Returns the earliest cluster in sight, else −1.

    With delays τ = −r DS ln X, the powers exp(−τ (r − 1) / (r DS)) are X^(r − 1): the delay spread
    cancels, and a flat channel has no other use for it.
    """
    earliest, total, strongest = 0, 0.0, 0.0
    for cluster in range(MAX_CLUSTERS):
        level[cluster], power[cluster] = -math.inf, 0.0
    for cluster in range(condition.clusters):
        if normals[cluster] > normals[earliest]:
            earliest = cluster
        decay = (condition.delay_scaling - 1) * math.log(to_uniform(normals[cluster]))
        shadowing_db = CLUSTER_SHADOWING_DB * normals[MAX_CLUSTERS + cluster]
        level[cluster] = decay - shadowing_db * _NEPERS_PER_DB
        power[cluster] = math.exp(level[cluster])
        total += power[cluster]
        strongest = max(strongest, power[cluster])
    weakest, log_total = strongest * 10 ** (WEAKEST_CLUSTER_DB / 10), math.log(total)
    for cluster in range(condition.clusters):
        power[cluster] = power[cluster] / total if power[cluster] >= weakest else 0.0
        level[cluster] -= log_total
    return earliest if condition.in_sight else -1


@kernel
def _add_direct_ray(k_factor: float, direct: int, level: Floats, power: Floats) -> float:
    """Give the direct ray K times the scattered power. Returns its share of its cluster."""
    power[direct] += k_factor
    level[direct] = math.log(power[direct])
    share = k_factor / float(power[direct])
    for cluster in range(MAX_CLUSTERS):
        power[cluster] /= k_factor + 1
    return share


@kernel
def _offsets(
    large: Floats,
    scaling: float,
    direct: int,
    level: Floats,
    signs: Floats,
    normals: Floats,
    offset_deg: Floats,
) -> None:
    """Step 7: the weaker a cluster, the further it lies from the straight line."""
    top = -math.inf
    for cluster in range(MAX_CLUSTERS):
        top = max(top, level[cluster])
    for end in range(2):
        spread = min(10 ** large[ARRIVAL_SPREAD if end else DEPARTURE_SPREAD], MAX_SPREAD_DEG)
        for cluster in range(MAX_CLUSTERS):
            away = signs[end, cluster] * math.sqrt(top - level[cluster]) * (2 / (1.4 * scaling))
            jitter = normals[(2 + end) * MAX_CLUSTERS + cluster] / 7
            offset_deg[end, cluster] = spread * (away + jitter)
        centre = offset_deg[end, direct] if direct >= 0 else 0.0
        for cluster in range(MAX_CLUSTERS):
            offset_deg[end, cluster] -= centre


@kernel
def _store_by_power(power: Floats, offset_deg: Floats, row: int, draws: Draws) -> None:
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
    """exp(jπ × half_turns)."""
    return complex(sin_pi(half_turns + 0.5), sin_pi(half_turns))


@kernel
def list_paths(
    part: int, parts: int, draws: Draws, rows: Ints, gain: Floats, bearing: Complexes, links: Links
) -> None:
    """Fill the paths of `links`: each row's clusters, scaled and turned to its link."""
    for link in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
        row, first = rows[link], links.path_start[link]
        for rank in range(draws.paths[row]):
            path = first + rank
            leaves = bearing[link] * draws.turn[row, 0, rank]
            arrives = -bearing[link] * draws.turn[row, 1, rank]
            links.amplitude[path] = gain[link] * draws.amplitude[row, rank]
            links.departure[0, path], links.departure[1, path] = leaves.real, leaves.imag
            links.arrival[0, path], links.arrival[1, path] = arrives.real, arrives.imag
