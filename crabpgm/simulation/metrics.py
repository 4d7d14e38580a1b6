"""Accumulates what one method delivers, by vehicle, gNB, beam, map square and period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.planning.plan import BYTES_PER_VALUE, Plan
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.network import Network
from crabpgm.simulation.accumulators import KeyNumbering, MapSquares, add_to_rows
from crabpgm.simulation.results import MethodResult, Period, Table
from crabpgm.support.arrays import Floats, Ints


class StepRecord(NamedTuple):
    """A step record says what one method transmitted and delivered in one step.

    A beam position is numbered `gnb × rf_chains + position`.
    """

    length_s: float
    vehicle: Ints
    """Each vehicle on the road is given by its number, as in `Fleet.number`."""
    square: Ints
    """Each vehicle's map square is given by its number in `MapSquares`."""
    assignment: Ints
    covered: Ints
    """This counts, for each beam position, the vehicles in range and inside its main lobe."""
    serving: Ints
    """Each vehicle has a row of the beam positions that serve it, padded with -1."""
    rate_gbps: Floats
    """This is the rate that each vehicle would get with all of its beam's time."""
    share: Floats
    """This is the fraction of the step for which each vehicle is scheduled."""


class MetricsAccumulator:
    """This accumulator sums one method's step records into the tables and metrics of its result.

    Its memory grows with the vehicles, beams and squares that occur, and not with the steps.
    """

    def __init__(self, network: Network, codebook: Codebook) -> None:
        self._network, self._codebook = network, codebook
        self._beam_numbering = KeyNumbering(np.int64)
        self._vehicles: Floats = np.zeros((0, 4))
        self._beams: Floats = np.zeros((0, 4))
        self._squares: Floats = np.zeros((0, 2))
        self._covered_s: Floats = np.zeros(0)
        self._served_s: Floats = np.zeros(0)
        self._periods: list[Period] = []
        self._by_period: list[Floats] = []

    def start_period(self, time_s: float, plan: Plan, planning_s: float) -> None:
        """Begin a new decision period, and record its planning time and inference statistics."""
        period = Period(len(self._periods), time_s, planning_s)
        if inference := plan.inference:
            period = period._replace(
                converged=inference.converged,
                iterations=inference.iterations,
                mean_degree=2 * len(inference.edges) / max(len(self._network.gnb_ids), 1),
                pruned_edges=len(inference.pruned_edges),
                messages=inference.messages_sent,
                message_bytes=inference.bytes_sent or BYTES_PER_VALUE * inference.values_sent,
                busiest_gnb_bytes=inference.busiest_bytes or None,
            )
        self._periods.append(period)
        self._by_period.append(np.zeros(3))

    def record(self, step: StepRecord) -> None:
        """Add one step's time and data to the sums by vehicle, square, period and beam."""
        served, rate_gbps = step.rate_gbps > 0, step.rate_gbps * step.share
        flows = step.length_s * np.column_stack(
            [np.ones(len(served)), rate_gbps, served, step.share]
        )
        self._vehicles = add_to_rows(self._vehicles, step.vehicle, flows)
        self._squares = add_to_rows(self._squares, step.square, flows[:, :2])
        self._by_period[-1] += flows[:, :3].sum(axis=0)

        # With CoMP a vehicle counts for each of its beams, and they split its data equally.
        used = (step.serving >= 0) & served[:, None]
        vehicle, position, positions = np.nonzero(used)[0], step.serving[used], step.assignment.size
        active = np.flatnonzero(step.assignment.ravel() != OFF)
        load = np.bincount(position, minlength=positions)[active]
        carried_gbps = np.bincount(
            position, rate_gbps[vehicle] / used.sum(axis=1)[vehicle], positions
        )
        covered, gnb = step.covered[active], active // step.assignment.shape[1]
        beam = self._beam_numbering.of(gnb * self._codebook.size + step.assignment.ravel()[active])
        columns = [np.ones(len(active)), carried_gbps[active], covered, load]
        self._beams = add_to_rows(self._beams, beam, step.length_s * np.column_stack(columns))
        self._covered_s = add_to_rows(self._covered_s, covered, step.length_s)
        self._served_s = add_to_rows(self._served_s, load, step.length_s)

    def result(
        self, ids: Sequence[str], squares: MapSquares, plans: Sequence[Plan]
    ) -> MethodResult:
        """Return the method's final metrics and tables. `ids` lists the vehicles by number."""
        vehicles, (beams, gnbs) = self._vehicle_table(ids), self._beam_tables()
        periods = [
            period._replace(data_gbit=data_gbit, coverage=served_s / (present_s or 1))
            for period, (present_s, data_gbit, served_s) in zip(
                self._periods, np.array(self._by_period).tolist(), strict=True
            )
        ]
        centres = squares.centres()
        vehicle_s, data_gbit = self._squares[: len(centres)].T
        zones = {"x": centres[:, 0], "y": centres[:, 1], "vehicle_s": vehicle_s}
        columns = map(np.array, zip(*periods, strict=True))
        return MethodResult(
            metrics=_service_metrics(vehicles, beams) | _planning_metrics(periods),
            vehicles=vehicles,
            gnbs=gnbs,
            beams=beams,
            zones=zones | {"data_gbit": data_gbit},
            periods=dict(zip(Period._fields, columns, strict=True)),
            covered_per_beam=np.trim_zeros(self._covered_s, "b"),
            served_per_beam=np.trim_zeros(self._served_s, "b"),
            plans=tuple(plans),
        )

    def _vehicle_table(self, ids: Sequence[str]) -> Table:
        """Return a table of time, data and mean rate, with a row for each vehicle seen."""
        seen = np.flatnonzero(self._vehicles[:, 0])
        present_s, data_gbit, served_s, airtime_s = self._vehicles[seen].T
        return {
            "vehicle": np.array(ids, object)[seen],
            "present_s": present_s,
            "served_s": served_s,
            "airtime_s": airtime_s,
            "data_gbit": data_gbit,
            "rate_mbps": 1e3 * data_gbit / present_s,
        }

    def _beam_tables(self) -> tuple[Table, Table]:
        """Return a table of the beams that were ever on, and one of their sums by gNB."""
        codebook, order = self._codebook, np.argsort(self._beam_numbering.keys)
        gnb, number = np.divmod(self._beam_numbering.keys[order].astype(np.int64), codebook.size)
        tilt, width, direction = codebook.split(number)
        ids, sums = np.array(self._network.gnb_ids, object), self._beams[order]
        active_s, data_gbit, covered_s, served_s = sums.T
        tilts = {"elevation_deg": codebook.elevations_deg[tilt]}
        beams = {
            "gnb": ids[gnb],
            "direction_deg": codebook.directions_deg[direction],
            "width_deg": codebook.widths_deg[width],
            **(tilts if self._network.radio.spatial else {}),
            "active_s": active_s,
            "vehicles_covered": covered_s / active_s,
            "vehicles_served": served_s / active_s,
            "data_gbit": data_gbit,
        }
        beam_s, data_gbit, _, served_s = add_to_rows(np.zeros((len(ids), 4)), gnb, sums).T
        x, y = self._network.gnb_xy.T
        totals = {"beam_s": beam_s, "served_vehicle_s": served_s, "data_gbit": data_gbit}
        return beams, {"gnb": ids, "x": x, "y": y, **totals}


def _service_metrics(vehicles: Table, beams: Table) -> dict[str, float | None]:
    """Return the metrics of service, such as data, coverage and fairness, from the tables."""
    rate, count = vehicles["rate_mbps"], len(vehicles["rate_mbps"])

    def ratio(part: float, whole: float) -> float:
        return float(part / whole) if whole else 0.0

    def per_beam(column: str) -> float:
        return ratio((beams[column] * beams["active_s"]).sum(), beams["active_s"].sum())

    return {
        "data_gbit": float(vehicles["data_gbit"].sum()),
        "coverage": ratio(vehicles["served_s"].sum(), vehicles["present_s"].sum()),
        "ever_served": ratio((vehicles["data_gbit"] > 0).sum(), count),
        "jain_index": ratio(rate.sum() ** 2, count * np.square(rate).sum()),
        "median_rate_mbps": float(np.median(rate)) if count else 0.0,
        "over_500_mbps": ratio((rate > 500).sum(), (rate > 0).sum()),
        "service_time_s": ratio(vehicles["served_s"].sum(), count),
        "covered_per_beam": per_beam("vehicles_covered"),
        "served_per_beam": per_beam("vehicles_served"),
    }


def _planning_metrics(periods: Sequence[Period]) -> dict[str, float | None]:
    """Return the summary metrics of planning, such as time and messages, over all periods."""

    def mean(name: str) -> float | None:
        values = [value for period in periods if (value := getattr(period, name)) is not None]
        return math.fsum(values) / len(values) if values else None

    means = ("converged", "iterations", "mean_degree", "pruned_edges", "busiest_gnb_bytes")
    return {
        **{name: mean(name) for name in means},
        "messages": sum(period.messages for period in periods),
        "message_bytes": sum(period.message_bytes for period in periods),
        "planning_s": float(np.median([period.planning_s for period in periods])),
        "longest_planning_s": max(period.planning_s for period in periods),
    }
