"""In the `dbscan` baseline, each gNB alone points its beams at its largest clusters of vehicles."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from crabpgm.planning.clustering import cluster
from crabpgm.planning.options import Options
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.planning.tilting import tilt_at_vehicles
from crabpgm.radio.codebook import ANGLE_SLACK_DEG, Codebook, angle_between_deg
from crabpgm.support.arrays import Bools, Floats, Ints

_NEAR_BEST = 0.1
"""A gNB whose links are all weak still covers the vehicles within 10 dB of its strongest link."""

_ANGLES_PER_BATCH = 2**21


class DbscanOptions(Options):
    eps_m: float = Field(default=12.0, gt=0)
    min_vehicles: int = Field(default=1, ge=1)
    width_deg: float = Field(default=10.0, gt=0, le=180)
    min_snr_db: float = Field(default=35.0, ge=-100, le=200)


@method(DbscanOptions, central=False)
def dbscan(task: PlanningTask, options: DbscanOptions) -> MethodOutput:
    """Cluster each gNB's vehicles, and give the largest clusters beams of about `width_deg`."""
    network, codebook, links = task.scorer.network, task.scorer.codebook, task.scorer.links
    width = int(np.abs(codebook.widths_deg - options.width_deg).argmin())
    strongest = links.path_start[:-1]
    gain = np.abs(links.amplitude[strongest]) ** 2
    gain *= float(codebook.elements[width] * network.radio.vehicle_array) ** 2
    snr = gain * network.radio.power_over_noise / codebook.rf_chains
    covered = _covered_links(
        links.gnb, snr * (network.vehicles[links.zone] > 0), options.min_snr_db
    )
    bearing_deg = np.degrees(np.arctan2(*links.departure[::-1, strongest]))
    assignment = codebook.empty_assignment()
    for gnb, (first, last) in enumerate(zip(links.gnb_start, links.gnb_start[1:], strict=False)):
        mine = first + np.flatnonzero(covered[first:last])
        if len(mine):
            vehicles = network.vehicles[links.zone[mine]]
            labels = cluster(
                network.zone_xy[links.zone[mine]], vehicles, options.eps_m, options.min_vehicles
            )
            clusters = (
                (bearing_deg[mine[labels == label]], vehicles[labels == label])
                for label in _largest_first(labels, vehicles, gain[mine])
            )
            _point_at_clusters(codebook, gnb, width, clusters, assignment[gnb])
    return MethodOutput(tilt_at_vehicles(task.scorer, assignment))


def _covered_links(gnb: Ints, snr: Floats, min_snr_db: float) -> Bools:
    """Return which links have an SNR above the threshold, or within 10 dB of their gNB's best."""
    best = np.zeros(gnb.max(initial=0) + 1)
    np.maximum.at(best, gnb, snr)
    return np.asarray(snr > np.minimum(10 ** (min_snr_db / 10), _NEAR_BEST * best[gnb]))


def _largest_first(labels: Ints, vehicles: Ints, gain: Floats) -> Ints:
    """Return the cluster labels by falling vehicle count, with ties broken by channel gain."""
    member = labels >= 0
    sizes, gains = (np.bincount(labels[member], values[member]) for values in (vehicles, gain))
    return np.lexsort((-gains, -sizes))


def _point_at_clusters(
    codebook: Codebook, gnb: int, width: int, clusters: Iterable[tuple[Floats, Ints]], beams: Ints
) -> None:
    """Fill `beams` with a beam for each cluster in turn, where one fits beside the others.

    `width` is an index into the codebook's widths, and a cluster is its zones' bearings and
    vehicles.
    """
    width_deg = codebook.widths_deg[width]
    most = min(codebook.rf_chains, codebook.element_budget // codebook.elements[width] ** 2)
    free, placed = codebook.can_point_at(gnb, codebook.directions_deg), 0
    for bearings_deg, vehicles in clusters:
        if placed == most:
            break
        held, spread = _vehicles_in_lobe(codebook.directions_deg, width_deg, bearings_deg, vehicles)
        held *= free
        if held.any():
            # Of the directions that hold the most vehicles, the one best centred on them.
            direction = np.lexsort((spread, -held))[0]
            beams[placed] = width * codebook.directions + direction
            placed += 1
            apart_deg = angle_between_deg(
                codebook.directions_deg, codebook.directions_deg[direction]
            )
            free = free & (apart_deg >= width_deg - ANGLE_SLACK_DEG)


def _vehicles_in_lobe(
    directions_deg: Floats, width_deg: float, bearings_deg: Floats, vehicles: Ints
) -> tuple[Floats, Floats]:
    """Return, for each beam direction, the vehicles in the lobe and their squared offsets."""
    held, spread = np.zeros((2, len(directions_deg)))
    step = _ANGLES_PER_BATCH // len(directions_deg)
    for first in range(0, len(vehicles), step):
        batch = slice(first, first + step)
        apart_deg = angle_between_deg(directions_deg[:, None], bearings_deg[batch])
        inside = apart_deg <= width_deg / 2
        held += inside @ vehicles[batch]
        spread += (inside * apart_deg**2) @ vehicles[batch]
    return held, spread
