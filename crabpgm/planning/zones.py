"""How each zone fares under a plan or a schedule, and why those that get nothing do not."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crabpgm.planning.evaluation import PlanLike, encode_decision
from crabpgm.radio.channels.direct import link_ends
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.network import Network
from crabpgm.radio.rates import spectral_efficiency
from crabpgm.radio.reception import UNSERVED
from crabpgm.radio.scorer import IDLE, Scorer, sum_by_zone
from crabpgm.support.arrays import Bools, Floats, Ints

STATUSES = (
    "served",
    "out of range",
    "blocked",
    "outside every beam",
    "too weak",
    "drowned",
    "not scheduled",
)


class ZoneReport(NamedTuple):
    """Each zone's service, as the arrays that the zones' table and the maps use."""

    assignment: Ints
    """Each gNB's held beams, or for a schedule its distinct tracking beams, padded with `OFF`."""
    codebook: Codebook
    serving: Ints
    """Each zone's serving beams, as in `Reception`."""
    rate_mbps: Floats
    sinr_db: Floats
    """NaN where no beam holds the zone. For a schedule, the mean in dB over the zone's slots."""
    status: Ints
    """An index into `STATUSES`."""
    interferer: Ints
    """The gNB from which a zone hears the most interference, or -1."""
    out_of_sight: Bools
    """Whether a zone is served although a building stands between it and its gNB."""
    time_share: Floats | None
    """For a schedule, the share of the slots in which a zone has a beam. None for a plan."""


class _Service(NamedTuple):
    """What a plan and a schedule both give each zone, from which its status follows."""

    assignment: Ints
    serving: Ints
    served: Bools
    sinr_db: Floats
    snr: Floats
    """The best signal-to-noise ratio that the zone has, with no interference counted."""
    link_interference: Floats
    unscheduled: Bools
    time_share: Floats | None


def evaluate_zones(network: Network, plan: PlanLike) -> dict[str, NDArray[Any]]:
    """Return each zone's result, as NumPy columns that `pandas.DataFrame` takes as they are.

    Args:
        network: the gNBs, the vehicles and the buildings.
        plan: a `Plan`, or beams by gNB id; or a `Schedule`, or its list of slots.

    Returns:
        A row for each zone, in the network's order: `id`, `x`, `y` and `vehicles`; the strongest
        beam that holds it, as `gnb`, `direction_deg`, `width_deg` and in three dimensions
        `elevation_deg`; `sinr_db`; `rate_mbps`, of one vehicle; `status`, which is "served", "out
        of range", "blocked", "outside every beam", "too weak", "drowned" or "not scheduled";
        `interferer`, the gNB that interferes the most; and `out_of_sight`, which is true if it is
        served although a building stands between it and its gNB. For a schedule, the beam is the
        one that tracks it, `sinr_db` is the mean over its slots, and `time_share` is its share of
        the slots. What does not apply is "" or NaN.

    Raises:
        InfeasiblePlanError: the gNBs cannot form the beams.
        InputError: an argument is of the wrong kind.

    Examples:
        >>> network = Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, [[50, 0], [0, 50]])
        >>> zones = evaluate_zones(network, {"g": [(0, 5)]})
        >>> zones["status"].tolist(), zones["rate_mbps"].round().tolist()
        (['served', 'outside every beam'], [2112.0, 0.0])
    """
    report, names = report_zones(network, plan), np.array([*network.gnb_ids, ""], object)
    codebook, server = report.codebook, report.serving[:, 0]
    tilt, width, direction = codebook.split(np.append(report.assignment, 0)[server])
    angles = {
        "direction_deg": codebook.directions_deg[direction],
        "width_deg": codebook.widths_deg[width],
    } | ({"elevation_deg": codebook.elevations_deg[tilt]} if network.radio.spatial else {})
    return {
        "id": np.array(network.zone_ids, object),
        "x": network.zone_xy[:, 0].copy(),
        "y": network.zone_xy[:, 1].copy(),
        "vehicles": network.vehicles.copy(),
        "gnb": names[server // report.assignment.shape[1]],
        **{name: np.where(server == UNSERVED, np.nan, angle) for name, angle in angles.items()},
        "sinr_db": report.sinr_db,
        "rate_mbps": report.rate_mbps,
        "status": np.array(STATUSES, object)[report.status],
        "interferer": names[report.interferer],
        "out_of_sight": report.out_of_sight,
    } | ({} if report.time_share is None else {"time_share": report.time_share})


def report_zones(network: Network, plan: PlanLike) -> ZoneReport:
    """Score a plan or a schedule zone by zone, and classify why each unserved zone gets nothing."""
    decision, scorer = encode_decision(network, plan), Scorer(network)
    service = (_scheduled_service if decision.ndim == 3 else _held_service)(scorer, decision)
    rate_mbps, server = scorer.rates_bps(decision) / 1e6, service.serving[:, 0]
    held, interference = server != UNSERVED, service.link_interference
    interferer = np.full(len(server), -1, np.int64)
    rising = np.argsort(interference, kind="stable")[np.count_nonzero(interference <= 0) :]
    interferer[scorer.links.zone[rising]] = scorer.links.gnb[rising]

    gnb, zone = pairs_in_range(network.gnb_xy, network.zone_xy, network.radio.range_m)
    clear = line_of_sight(network.buildings, *link_ends(network, gnb, zone, network.zone_xy))
    # A given path reaches its zone, whatever stands on the straight line.
    reached = scorer.links.zone if network.channel.model == "paths" else zone[clear]
    through_building = zone[~clear & (gnb == server[zone] // service.assignment.shape[1])]
    zones = np.arange(len(server))
    reasons = {
        "served": service.served,
        "drowned": held & (spectral_efficiency(service.snr, network.radio.rate) > 0),
        "out of range": ~np.isin(zones, zone),
        "blocked": ~np.isin(zones, reached),
        "too weak": held,
        "not scheduled": service.unscheduled,
        "outside every beam": ~held,
    }
    return ZoneReport(
        assignment=service.assignment,
        codebook=scorer.codebook,
        serving=service.serving,
        rate_mbps=rate_mbps,
        sinr_db=np.where(held, service.sinr_db, np.nan),
        status=np.select(list(reasons.values()), list(map(STATUSES.index, reasons))),
        interferer=interferer,
        out_of_sight=service.served & np.isin(zones, through_building),
        time_share=service.time_share,
    )


def _held_service(scorer: Scorer, assignment: Ints) -> _Service:
    """Return what each zone receives from the held beams of a beam assignment."""
    serving, sinr, efficiency = scorer.receive(assignment)
    signal, interference = scorer.link_powers(assignment)
    return _Service(
        assignment=assignment,
        serving=serving,
        served=efficiency > 0,
        sinr_db=_decibels(sinr),
        snr=np.bincount(scorer.links.zone, np.sqrt(signal), len(sinr)).astype(np.float64) ** 2,
        link_interference=interference,
        unscheduled=np.zeros(len(sinr), np.bool_),
        time_share=None,
    )


def _scheduled_service(scorer: Scorer, table: Ints) -> _Service:
    """Return what each zone receives from its tracking beam, over the slots of a slot table."""
    reception, zones = scorer.receive_slots(table), len(scorer.network.zone_ids)
    slots = sum_by_zone(table, table != IDLE, zones)
    snr = np.zeros(zones)
    np.maximum.at(snr, table[table != IDLE], reception.snr[table != IDLE])
    return _Service(
        assignment=reception.assignment,
        serving=reception.serving[:, None],
        served=sum_by_zone(table, reception.efficiency, zones) > 0,
        sinr_db=sum_by_zone(table, _decibels(reception.sinr), zones) / np.maximum(slots, 1),
        snr=snr,
        link_interference=reception.link_interference,
        unscheduled=slots == 0,
        time_share=np.where(reception.serving == UNSERVED, 0.0, slots / len(table)),
    )


def _decibels(ratio: Floats) -> Floats:
    """Return power ratios in dB, with a very low finite value in place of minus infinity."""
    return np.asarray(10 * np.log10(np.maximum(ratio, 1e-300)))
