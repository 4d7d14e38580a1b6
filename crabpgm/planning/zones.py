"""How each zone fares under a plan, and why those that get nothing do not."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crabpgm.planning.evaluation import PlanLike, assignment_of
from crabpgm.radio.channels.direct import link_ends
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.network import Network
from crabpgm.radio.rates import spectral_efficiency
from crabpgm.radio.reception import UNSERVED
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Bools, Floats, Ints

STATUSES = ("served", "out of range", "blocked", "outside every beam", "too weak", "drowned")


class ZoneReport(NamedTuple):
    """Each zone's service under a plan, as the arrays that the zones' table and the maps use."""

    assignment: Ints
    codebook: Codebook
    serving: Ints
    """Each zone's serving beams, as in `Reception`."""
    rate_mbps: Floats
    sinr_db: Floats
    """NaN where no beam holds the zone."""
    status: Ints
    """An index into `STATUSES`."""
    interferer: Ints
    """The gNB from which a zone hears the most interference, or -1."""


def evaluate_zones(network: Network, plan: PlanLike) -> dict[str, NDArray[Any]]:
    """Return each zone's result, as NumPy columns that `pandas.DataFrame` takes as they are.

    >>> network = Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, [[50, 0], [0, 50]])
    >>> zones = evaluate_zones(network, {"g": [(0, 5)]})
    >>> zones["status"].tolist(), zones["rate_mbps"].round().tolist()
    (['served', 'outside every beam'], [2112.0, 0.0])

    Args:
        network: the gNBs, the vehicles and the buildings.
        plan: a `Plan`, or beams by gNB id.

    Returns:
        A row for each zone, in the network's order: `id`, `x`, `y` and `vehicles`; the strongest
        beam that holds it, as `gnb`, `direction_deg`, `width_deg` and in three dimensions
        `elevation_deg`; `sinr_db`; `rate_mbps`, of one vehicle; `status`, which is "served", "out
        of range", "blocked", "outside every beam", "too weak" or "drowned"; and `interferer`, the
        gNB that interferes the most. What does not apply is "" or NaN.

    Raises:
        InfeasiblePlanError: the gNBs cannot form the beams.
        InputError: an argument is of the wrong kind.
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
        "gnb": names[server // codebook.rf_chains],
        **{name: np.where(server == UNSERVED, np.nan, angle) for name, angle in angles.items()},
        "sinr_db": report.sinr_db,
        "rate_mbps": report.rate_mbps,
        "status": np.array(STATUSES, object)[report.status],
        "interferer": names[report.interferer],
    }


def report_zones(network: Network, plan: PlanLike) -> ZoneReport:
    """Score a plan zone by zone, and classify why each unserved zone gets nothing."""
    assignment, scorer, count = assignment_of(network, plan), Scorer(network), len(network.zone_ids)
    serving, sinr, efficiency = scorer.receive(assignment)
    held, zone = serving[:, 0] != UNSERVED, scorer.links.zone
    signal, interference = scorer.link_powers(assignment)
    snr = np.bincount(zone, np.sqrt(signal), count).astype(np.float64) ** 2
    interferer = np.full(count, -1, np.int64)
    rising = np.argsort(interference, kind="stable")[np.count_nonzero(interference <= 0) :]
    interferer[zone[rising]] = scorer.links.gnb[rising]
    in_range, in_sight = _in_range_and_in_sight(scorer)
    reasons = {
        "served": efficiency > 0,
        "drowned": held & (spectral_efficiency(snr, network.radio.rate) > 0),
        "out of range": ~in_range,
        "blocked": ~in_sight,
        "too weak": held,
        "outside every beam": ~held,
    }
    return ZoneReport(
        assignment=assignment,
        codebook=scorer.codebook,
        serving=serving,
        rate_mbps=scorer.rates_bps(assignment) / 1e6,
        sinr_db=np.where(held, 10 * np.log10(np.maximum(sinr, 1e-300)), np.nan),
        status=np.select(list(reasons.values()), list(map(STATUSES.index, reasons))),
        interferer=interferer,
    )


def _in_range_and_in_sight(scorer: Scorer) -> tuple[Bools, Bools]:
    """Return whether each zone has a gNB in range, and one in sight (or a given path)."""
    network = scorer.network
    gnb, zone = pairs_in_range(network.gnb_xy, network.zone_xy, network.radio.range_m)
    seen = scorer.links.zone
    if network.channel.model != "paths":
        ends = link_ends(network, gnb, zone, network.zone_xy)
        seen = zone[line_of_sight(network.buildings, *ends)]
    zones = np.arange(len(network.zone_ids))
    return np.isin(zones, zone), np.isin(zones, seen)
