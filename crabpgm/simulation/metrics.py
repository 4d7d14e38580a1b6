"""Accumulates what one method delivers, by vehicle, gNB, beam, map square and period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.planning.plan import BYTES_PER_VALUE, Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network
from crabpgm.simulation.accumulators import KeyNumbering, MapSquares, add_to_rows, grow_rows
from crabpgm.simulation.environment import StepBatch
from crabpgm.simulation.results import MethodResult, Period, Table
from crabpgm.support.arrays import Floats, Ints


class BeamUse(NamedTuple):
    """A record of beam use has an entry for each beam that was on the air in each step."""

    gnb: Ints
    number: Ints
    """Each beam is given by its number in the codebook."""
    on_share: Floats
    """This is the fraction of the step for which the beam was emitted."""
    rate_gbps: Floats
    """This is the data that the beam carried, divided by the length of the step."""
    covered: Ints
    """This counts the vehicles that were in range and inside the beam's main lobe."""
    served: Ints


class Delivery(NamedTuple):
    """A delivery records what one method's beams achieved in a batch of steps.

    The first three fields have shape (steps, vehicles).
    """

    rate_gbps: Floats
    share: Floats
    """This is the fraction of the step for which the vehicle was scheduled."""
    gnb: Ints
    """This is the index of the gNB that served the vehicle, or -1 if none did."""
    beams: BeamUse
    beams_changed: Ints | None
    """This counts each gNB's new beams. It is None for a schedule, whose beams track vehicles."""


class MetricsAccumulator:
    """This accumulator sums one method's deliveries into the tables and metrics of its result.

    Its memory grows with the vehicles, beams and squares that occur, and not with the steps.
    """

    def __init__(self, network: Network, central: bool) -> None:
        self._network, self._codebook, self._central = network, Codebook(network), central
        self._beam_numbering = KeyNumbering(np.int64)
        self._vehicles: Floats = np.zeros((0, 5))
        self._last_gnb: Floats = np.zeros(0)
        """Each vehicle's latest serving gNB, counted from 1, or 0 if it has had none."""
        self._beams_changed = np.zeros(len(network.gnb_ids), np.int64)
        self._beams: Floats = np.zeros((0, 4))
        self._squares: Floats = np.zeros((0, 2))
        self._covered_s: Floats = np.zeros(0)
        self._served_s: Floats = np.zeros(0)
        self._periods: list[Period] = []
        self._by_period: list[Floats] = []

    def start_period(self, time_s: float, plan: Plan | Schedule, planning_s: float) -> None:
        """Begin a new decision period, and record its planning time and inference statistics."""
        period = Period(len(self._periods), time_s, planning_s)
        inference = plan.inference if isinstance(plan, Plan) else None
        if inference:
            period = period._replace(
                converged=inference.converged,
                iterations=inference.iterations,
                mean_degree=2 * len(inference.edges) / max(len(self._network.gnb_ids), 1),
                pruned_edges=len(inference.pruned_edges),
            )
        # A central method's messages stay inside its one process, and no gNB sends them.
        if inference and not self._central:
            period = period._replace(
                messages=inference.messages_sent,
                message_bytes=inference.bytes_sent or BYTES_PER_VALUE * inference.values_sent,
                busiest_gnb_bytes=inference.busiest_bytes or None,
            )
        self._periods.append(period)
        self._by_period.append(np.zeros(5))

    def record(self, batch: StepBatch, delivery: Delivery) -> None:
        """Add a batch's time and data to the sums by vehicle, square, period and beam."""
        vehicle, length_s, beams = batch.fleet.number, batch.length_s, delivery.beams
        in_steps = np.ones(delivery.gnb.shape), delivery.rate_gbps, delivery.gnb >= 0
        totals = [length_s * each.sum(axis=0) for each in (*in_steps, delivery.share)]
        by_vehicle = np.column_stack([*totals, self._count_handovers(vehicle, delivery.gnb)])
        self._vehicles = add_to_rows(self._vehicles, vehicle, by_vehicle)
        self._by_period[-1] += by_vehicle.sum(axis=0)
        by_square = length_s * np.column_stack([each.ravel() for each in in_steps[:2]])
        self._squares = add_to_rows(self._squares, batch.square.ravel(), by_square)

        on_s = length_s * beams.on_share
        row = self._beam_numbering.of(beams.gnb * self._codebook.size + beams.number)
        columns = [on_s, length_s * beams.rate_gbps, on_s * beams.covered, on_s * beams.served]
        self._beams = add_to_rows(self._beams, row, np.column_stack(columns))
        self._covered_s = add_to_rows(self._covered_s, beams.covered, on_s)
        self._served_s = add_to_rows(self._served_s, beams.served, on_s)
        if delivery.beams_changed is not None:
            self._beams_changed += delivery.beams_changed
            changed = (self._periods[-1].beams_changed or 0) + int(delivery.beams_changed.sum())
            self._periods[-1] = self._periods[-1]._replace(beams_changed=changed)

    def _count_handovers(self, vehicle: Ints, gnb: Ints) -> Ints:
        """Count the steps in which each vehicle is served by another gNB than when it last was.

        `gnb` has shape (steps, vehicles), and is -1 where a vehicle is not served.
        """
        self._last_gnb = grow_rows(self._last_gnb, vehicle)
        history = np.vstack([self._last_gnb[vehicle], gnb + 1])
        # Carry each vehicle's gNB forward over the steps in which it has none.
        latest = np.maximum.accumulate(np.arange(len(history))[:, None] * (history > 0))
        history = history[latest, np.arange(len(vehicle))]
        self._last_gnb[vehicle] = history[-1]
        return np.asarray(((history[1:] != history[:-1]) & (history[:-1] > 0)).sum(axis=0))

    def result(
        self, ids: Sequence[str], squares: MapSquares, plans: Sequence[Plan | Schedule]
    ) -> MethodResult:
        """Return the method's final metrics and tables. `ids` lists the vehicles by number."""
        vehicles, (beams, gnbs) = self._vehicle_table(ids), self._beam_tables()
        periods = [
            period._replace(
                data_gbit=data_gbit, coverage=served_s / (present_s or 1), handovers=int(handovers)
            )
            for period, (present_s, data_gbit, served_s, _, handovers) in zip(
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
        present_s, data_gbit, served_s, airtime_s, handovers = self._vehicles[seen].T
        return {
            "vehicle": np.array(ids, object)[seen],
            "present_s": present_s,
            "served_s": served_s,
            "airtime_s": airtime_s,
            "data_gbit": data_gbit,
            "rate_mbps": 1e3 * data_gbit / present_s,
            "handovers": handovers.astype(np.int64),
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
        return beams, {"gnb": ids, "x": x, "y": y, **totals, "beams_changed": self._beams_changed}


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
        "p5_rate_mbps": float(np.percentile(rate, 5)) if count else 0.0,
        "over_500_mbps": ratio((rate > 500).sum(), (rate > 0).sum()),
        "service_time_s": ratio(vehicles["served_s"].sum(), count),
        "covered_per_beam": per_beam("vehicles_covered"),
        "served_per_beam": per_beam("vehicles_served"),
        "handovers": int(vehicles["handovers"].sum()),
    }


def _planning_metrics(periods: Sequence[Period]) -> dict[str, float | None]:
    """Return the summary metrics of planning, such as time and messages, over all periods."""

    def mean(name: str) -> float | None:
        values = [value for period in periods if (value := getattr(period, name)) is not None]
        return math.fsum(values) / len(values) if values else None

    changes = [period.beams_changed for period in periods if period.beams_changed is not None]
    means = ("converged", "iterations", "mean_degree", "pruned_edges", "busiest_gnb_bytes")
    return {
        "beams_changed": sum(changes) if changes else None,
        **{name: mean(name) for name in means},
        "messages": sum(period.messages for period in periods),
        "message_bytes": sum(period.message_bytes for period in periods),
        "planning_s": float(np.median([period.planning_s for period in periods])),
        "longest_planning_s": max(period.planning_s for period in periods),
    }
