"""Computes what both maps show of a plan or a schedule: zones by service, and beams by load."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabpgm.planning.evaluation import PlanLike
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.planning.zones import ZoneReport, report_zones
from crabpgm.radio.beam import Beam
from crabpgm.radio.codebook import OFF
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS, metrics_from_rates
from crabpgm.support.arrays import Floats, Ints

BUILDING_COLOUR, BEAM_COLOUR = "#dcdcdc", "#E69F00"
EDGE_COLOUR, PRUNED_COLOUR = "#6f9fd0", "#CC2299"
OUT_OF_SIGHT_COLOUR = "#5c2e00"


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
    "not scheduled": Style("D", "#0060df", "a gNB is in range, but gives it no slot"),
}
"""The maps draw each status of a zone in this style."""


@dataclass(frozen=True)
class Overlay:
    """An overlay holds what the maps draw over a network, with an entry for each active beam.

    The beams of a schedule are those that track its zones, each active in only some of the slots.
    """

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
    time_share: Floats | None
    """For a schedule, this is the share of the slots in which each beam is active."""
    edges: Ints
    """These are the kept edges of the plan's interaction graph, as rows of two gNB indices."""
    pruned_edges: Ints
    centre: Floats
    size_m: Floats
    """This is the width and the height of the area to show."""
    rate_range_mbps: tuple[float, float]
    """These rates are the two ends of the colour scale."""
    method: str | None
    summary: str

    @property
    def beam_opacity(self) -> Floats:
        """How dark to fill each beam: all alike for a plan, and by time share for a schedule."""
        if self.time_share is None:
            return np.full(len(self.beams), 0.22)
        return 0.04 + 0.5 * self.time_share


def overlay(network: Network, plan: PlanLike) -> Overlay:
    """Score a plan or a schedule and return what the maps draw. Its stored metrics are ignored."""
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
    result = plan if isinstance(plan, Plan | Schedule) else None
    fairness = result and result.settings.get("fairness")
    fairness = fairness if isinstance(fairness, int | float) else DEFAULT_FAIRNESS
    metrics = metrics_from_rates(
        1e6 * zones.rate_mbps, network.vehicles, fairness, network.utility_weight
    )
    share = None if zones.time_share is None else by_beam(zones.time_share[zone]).clip(max=1)
    edges, pruned_edges = _interaction_edges(network, plan)
    return Overlay(
        zones=zones,
        beams=[zones.codebook.beam(int(number)) for number in zones.assignment.flat[position]],
        position=position,
        gnb=position // rf_chains,
        reach_m=reach_m[position],
        vehicles=by_beam(vehicles),
        rate_gbps=by_beam((rank == 0) * vehicles * zones.rate_mbps[zone]) / 1e3,
        time_share=share,
        edges=edges,
        pruned_edges=pruned_edges,
        centre=(points.min(axis=0) + points.max(axis=0)) / 2,
        size_m=np.maximum(np.ptp(points, axis=0), 0.4 * span_m) + 0.08 * span_m,
        rate_range_mbps=(min(np.quantile(rates, 0.01), rates.max() / 10), rates.max()),
        method=result.method if result else None,
        summary=f"{metrics.total_rate_gbps:,.1f} Gb/s, {metrics.coverage:.1%} of vehicles served, "
        f"utility {metrics.utility:,.1f}",
    )


def _interaction_edges(network: Network, plan: PlanLike) -> tuple[Ints, Ints]:
    """Return the kept and the pruned edges that a plan records, between the network's gNBs."""
    report = plan.inference if isinstance(plan, Plan) else None
    index = {name: gnb for gnb, name in enumerate(network.gnb_ids)}

    def numbered(edges: Iterable[Sequence[str]]) -> set[tuple[int, ...]]:
        """Return edges of gNB ids as sorted pairs of indices, without those of unknown gNBs."""
        known = (edge for edge in edges if index.keys() >= set(edge))
        return {tuple(sorted(index[name] for name in edge)) for edge in known}

    pruned = numbered(report.pruned_edges if report else ())
    kept = numbered(report.edges if report else ()) - pruned
    first, second = (np.array(sorted(edges), np.int64).reshape(-1, 2) for edges in (kept, pruned))
    return first, second
