"""Adds up what one method delivers, step by step, by vehicle, gNB, beam, square and period."""

import math
from collections.abc import Sequence

import numpy as np

from crabpgm.planning.plan import BYTES_PER_VALUE, Plan
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.network import Network
from crabpgm.simulation.accumulators import Numbering, Squares, added
from crabpgm.simulation.results import MethodResult, Period, Table
from crabpgm.simulation.step import Step
from crabpgm.support.arrays import Floats


class Ledger:
    """Its size grows with the vehicles, beams and squares that occur, and not with the steps."""

    def __init__(self, network: Network, codebook: Codebook) -> None:
        self._network, self._codebook = network, codebook
        self._beam_numbering = Numbering(np.int64)
        self._vehicles: Floats = np.zeros((0, 4))
        self._beams: Floats = np.zeros((0, 4))
        self._squares: Floats = np.zeros((0, 2))
        self._covered_s: Floats = np.zeros(0)
        self._served_s: Floats = np.zeros(0)
        self._periods: list[Period] = []
        self._by_period: list[Floats] = []

    def open_period(self, time_s: float, plan: Plan, planning_s: float) -> None:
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

    def record(self, step: Step) -> None:
        served, rate_gbps = step.rate_gbps > 0, step.rate_gbps * step.share
        flows = step.length_s * np.column_stack(
            [np.ones(len(served)), rate_gbps, served, step.share]
        )
        self._vehicles = added(self._vehicles, step.vehicle, flows)
        self._squares = added(self._squares, step.square, flows[:, :2])
        self._by_period[-1] += flows[:, :3].sum(axis=0)

        # With CoMP a vehicle counts for each of its beams, and they split its data equally.
        used = (step.serving >= 0) & served[:, None]
        vehicle, slot, slots = np.nonzero(used)[0], step.serving[used], step.choice.size
        active = np.flatnonzero(step.choice.ravel() != OFF)
        load = np.bincount(slot, minlength=slots)[active]
        carried_gbps = np.bincount(slot, rate_gbps[vehicle] / used.sum(axis=1)[vehicle], slots)
        covered, gnb = step.covered[active], active // step.choice.shape[1]
        beam = self._beam_numbering.of(gnb * self._codebook.size + step.choice.ravel()[active])
        columns = [np.ones(len(active)), carried_gbps[active], covered, load]
        self._beams = added(self._beams, beam, step.length_s * np.column_stack(columns))
        self._covered_s = added(self._covered_s, covered, step.length_s)
        self._served_s = added(self._served_s, load, step.length_s)

    def close(self, ids: Sequence[str], squares: Squares, plans: Sequence[Plan]) -> MethodResult:
        vehicles, (beams, gnbs) = self._vehicle_table(ids), self._beam_tables()
        periods = [
            period._replace(data_gbit=data_gbit, coverage=served_s / (present_s or 1))
            for period, (present_s, data_gbit, served_s) in zip(
                self._periods, np.array(self._by_period).tolist(), strict=True
            )
        ]
        middles = squares.middles()
        vehicle_s, data_gbit = self._squares[: len(middles)].T
        zones = {"x": middles[:, 0], "y": middles[:, 1], "vehicle_s": vehicle_s}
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
        """A row for each beam that was ever on, and those rows summed by gNB."""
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
        beam_s, data_gbit, _, served_s = added(np.zeros((len(ids), 4)), gnb, sums).T
        x, y = self._network.gnb_xy.T
        totals = {"beam_s": beam_s, "served_vehicle_s": served_s, "data_gbit": data_gbit}
        return beams, {"gnb": ids, "x": x, "y": y, **totals}


def _service_metrics(vehicles: Table, beams: Table) -> dict[str, float | None]:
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
