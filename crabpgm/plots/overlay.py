"""Computes what both maps show of a plan: each zone's service, and each beam's reach and load."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabpgm.planning.evaluation import PlanLike
from crabpgm.planning.plan import Plan
from crabpgm.planning.zones import ZoneReport, report_zones
from crabpgm.radio.beam import Beam
from crabpgm.radio.codebook import OFF
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS, metrics_from_rates
from crabpgm.support.arrays import Floats, Ints

BUILDING_COLOUR, BEAM_COLOUR = "#dcdcdc", "#E69F00"


class Style(NamedTuple):
    """A style gives the marker, the colour and the legend's explanation of one zone status."""

    marker: str
    colour: str
    meaning: str


STYLES = {
    "served": Style("o", "#21918c", "the colour gives its rate"),
    "out of range": Style("s", "#999999", "no gNB is within range"),
    "blocked": Style("s", "#5c2e00", "buildings hide every gNB in range"),
    "outside every beam": Style("+", "#d400d4", "a gNB could reach it, but none points at it"),
    "too weak": Style("v", "#ff6a00", "its beam would be too faint even with no interference"),
    "drowned": Style("x", "#d00000", "its beam would do, but for the interference"),
}
"""The maps draw each status of a zone in this style."""


@dataclass(frozen=True)
class Overlay:
    """An overlay holds what the maps draw over a network, with an entry for each active beam."""

    zones: ZoneReport
    beams: list[Beam]
    position: Ints
    """This is each beam's position, numbered as in `zones.serving`."""
    gnb: Ints
    reach_m: Floats
    """This is the distance from each beam's gNB to the farthest vehicle that it serves."""
    vehicles: Floats
    rate_gbps: Floats
    """Under CoMP, a vehicle's rate counts for its strongest beam."""
    centre: Floats
    size_m: Floats
    """This is the width and the height of the area to show."""
    rate_range_mbps: tuple[float, float]
    """These rates are the two ends of the colour scale."""
    method: str | None
    summary: str


def overlay(network: Network, plan: PlanLike) -> Overlay:
    """Score a plan on a network and return what the maps draw. Metrics stored in it are ignored."""
    zones = report_zones(network, plan)
    points = np.concatenate([network.gnb_xy, network.zone_xy[network.vehicles > 0]])
    span_m = max(float(np.ptp(points, axis=0).max()), 100.0)
    rf_chains, position = zones.assignment.shape[1], np.flatnonzero(zones.assignment != OFF)
    served = (zones.rate_mbps > 0) & (network.vehicles > 0)
    zone, rank = np.nonzero((zones.serving >= 0) & served[:, None])
    serving, vehicles = zones.serving[zone, rank], network.vehicles[zone]
    reach_m = np.full(zones.assignment.size, 0.015 * span_m)
    distance_m = np.hypot(*(network.zone_xy[zone] - network.gnb_xy[serving // rf_chains]).T)
    np.maximum.at(reach_m, serving, distance_m + 0.004 * span_m)

    def by_beam(values: Floats | Ints) -> Floats:
        """Sum a value over the zones that each active beam serves."""
        return np.bincount(serving, values, zones.assignment.size).astype(np.float64)[position]

    rates = zones.rate_mbps[served] if served.any() else np.ones(1)
    fairness = plan.settings.get("fairness") if isinstance(plan, Plan) else None
    fairness = fairness if isinstance(fairness, int | float) else DEFAULT_FAIRNESS
    metrics = metrics_from_rates(1e6 * zones.rate_mbps, network.vehicles, fairness)
    return Overlay(
        zones=zones,
        beams=[zones.codebook.beam(int(number)) for number in zones.assignment.flat[position]],
        position=position,
        gnb=position // rf_chains,
        reach_m=reach_m[position],
        vehicles=by_beam(vehicles),
        rate_gbps=by_beam((rank == 0) * vehicles * zones.rate_mbps[zone]) / 1e3,
        centre=(points.min(axis=0) + points.max(axis=0)) / 2,
        size_m=np.maximum(np.ptp(points, axis=0), 0.4 * span_m) + 0.08 * span_m,
        rate_range_mbps=(min(np.quantile(rates, 0.01), rates.max() / 10), rates.max()),
        method=plan.method if isinstance(plan, Plan) else None,
        summary=f"{metrics.total_rate_gbps:,.1f} Gb/s, {metrics.coverage:.1%} of vehicles served, "
        f"utility {metrics.utility:,.1f}",
    )
