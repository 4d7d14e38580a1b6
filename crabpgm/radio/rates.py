"""Link adaptation and time sharing: from SINR to rates, and from rates to a plan's metrics."""

import copy
import math
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

import numpy as np

from crabpgm.errors import InputError
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.notebook import html_table

DEFAULT_FAIRNESS = 0.1

SHANNON_GAP = -math.log(5 * 0.00005) / 1.5
"""Γ: how far practical modulation falls short of capacity, at a bit error rate of 0.00005."""

CQI_INDICES = 16
_CQI_EFFICIENCIES = {
    "cqi": (
        *(0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766),
        *(1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),
    ),
    "cqi-256": (
        *(0.0, 0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305),
        *(3.3223, 3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063),
    ),
}
"""Bits per second per hertz by CQI index: tables 5.2.2.1-2 and 5.2.2.1-3 of 3GPP TS 38.214."""


def cqi_table(rate: str) -> tuple[Floats, Floats]:
    """Return the lowest SINR and the spectral efficiency of each CQI index under a `rate`."""
    efficiency = np.array(_CQI_EFFICIENCIES[rate])
    return SHANNON_GAP * (2**efficiency - 1), efficiency


@dataclass(frozen=True)
class VehicleRates:
    """The 5th percentile and the median of the vehicles' rates, unserved vehicles included."""

    p5_rate_mbps: float
    median_rate_mbps: float


@dataclass(frozen=True, repr=False)
class Metrics:
    """What a plan or a schedule delivers. `evaluate` returns it.

    Attributes:
        total_rate_gbps: the sum of all vehicles' rates.
        coverage: the share of all vehicles that are served.
        utility: the sum over vehicles of weight × (rate in Gb/s + fairness × ln(max(rate in
            Mb/s, 1))), where the weight is 1 unless the zone has a `utility_weight`.

    Examples:
        >>> Metrics(410.317634, 0.954276, 971.22167)
        Metrics(total_rate_gbps=410.32, coverage=0.95428, utility=971.22)
    """

    total_rate_gbps: float
    coverage: float
    utility: float

    @property
    def p5_rate_mbps(self) -> float | None:
        """The 5th percentile of all vehicles' rates; None if a stored plan does not record it."""
        return vehicle_rates(self).get("p5_rate_mbps")

    @property
    def median_rate_mbps(self) -> float | None:
        """The median of all vehicles' rates; None if a stored plan does not record it."""
        return vehicle_rates(self).get("median_rate_mbps")

    def to_dict(self) -> dict[str, Any]:
        """Return the metrics as the `metrics` of a plan or schedule file, without percentiles."""
        return asdict(self)

    def __repr__(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        shown = (
            f"{name}={float(f'{value:.5g}') if isinstance(value, float) else value}"
            for name, value in (values | vehicle_rates(self)).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _table_rows(self) -> list[tuple[str, str]]:
        """Return a label and a rounded value for each metric, for a notebook's table."""
        rows = [
            ("total rate", f"{self.total_rate_gbps:,.2f} Gb/s"),
            ("coverage", f"{self.coverage:.1%}"),
            ("utility", f"{self.utility:,.2f}"),
        ]
        rates = {"5th percentile rate": self.p5_rate_mbps, "median rate": self.median_rate_mbps}
        return rows + [
            (name, f"{rate:,.1f} Mb/s") for name, rate in rates.items() if rate is not None
        ]

    def _repr_html_(self) -> str:
        return html_table("Metrics", self._table_rows())


MetricsT = TypeVar("MetricsT", bound=Metrics)


def with_vehicle_rates(metrics: MetricsT, rates: VehicleRates) -> MetricsT:
    """Return a copy of the metrics that also holds the percentiles of the vehicles' rates.

    They are not dataclass fields, because programs rely on `to_dict` and `astuple` of the metrics
    having three entries.
    """
    extended = copy.copy(metrics)
    vars(extended)["_vehicle_rates"] = rates
    return extended


def vehicle_rates(metrics: Metrics) -> dict[str, float]:
    """Return the metrics' percentiles of the vehicles' rates by name, if they hold any."""
    rates = vars(metrics).get("_vehicle_rates")
    return asdict(rates) if rates else {}


def check_fairness(fairness: float) -> float:
    """Return the fairness weight as a float, or raise `InputError` if it is out of range."""
    if not 0 <= fairness <= 1e6:
        raise InputError(f"fairness must be between 0 and 1e6, not {fairness}")
    return float(fairness)


def spectral_efficiency(sinr: Floats, rate: str) -> Floats:
    """Return the bits per second per hertz at each SINR, under a network's `rate` setting."""
    if rate == "shannon":
        return np.asarray(np.log1p(sinr) / math.log(2), np.float64)
    lowest_sinr, efficiency = cqi_table(rate)
    return np.asarray(efficiency[np.searchsorted(lowest_sinr, sinr, "right") - 1], np.float64)


def time_shares(
    serving: Ints,
    efficiency: Floats,
    vehicles: Ints,
    weights: Floats | None = None,
    needed: Floats | None = None,
) -> Floats:
    """Return the share of its held beam's time that one vehicle of each zone gets.

    `serving` and `efficiency` are each zone's serving beams and spectral efficiency.

    A beam shares its time in proportion to the `weights`, by water-filling: a vehicle gets no more
    than the share `needed` for its demand, and what it leaves goes to the others. With CoMP a
    vehicle needs all its beams at once, so the busiest of them sets its share.
    """
    used = (serving >= 0) & (efficiency > 0)[:, None]
    zone, beam = np.nonzero(used)[0], serving[used]
    count = vehicles[zone]
    weight = np.ones(len(zone)) if weights is None else weights[zone]
    need = np.full(len(zone), np.inf) if needed is None else needed[zone]
    # The time per unit of weight only rises as vehicles are satisfied, so they stay satisfied.
    satisfied = np.zeros(len(zone), np.bool_)
    while True:
        spare = 1 - np.bincount(beam, count * np.where(satisfied, need, 0.0))[beam]
        load = np.bincount(beam, count * weight * ~satisfied)[beam]
        offer = np.divide(weight * spare, load, out=np.zeros(len(zone)), where=load > 0)
        newly_satisfied = ~satisfied & (need <= offer)
        if not newly_satisfied.any():
            break
        satisfied |= newly_satisfied
    granted = np.full(serving.shape, np.inf)
    granted[used] = np.where(satisfied, need, offer)
    return np.asarray(np.where(used.any(axis=1), granted.min(axis=1, initial=1.0), 0.0))


def metrics_from_rates(
    rate_bps: Floats, vehicles: Ints, fairness: float, weights: Floats | None = None
) -> Metrics:
    """Return the metrics, given the rate of one vehicle in each zone and the zones' weights."""
    weighted = vehicles if weights is None else vehicles * weights
    log_rates = float((weighted * np.log(np.maximum(rate_bps / 1e6, 1.0))).sum())
    p5_bps, median_bps = _quantiles(rate_bps, vehicles, np.array([0.05, 0.5])).tolist()
    totals = Metrics(
        total_rate_gbps=float((vehicles * rate_bps).sum()) / 1e9,
        coverage=int(vehicles[rate_bps > 0].sum()) / max(int(vehicles.sum()), 1),
        utility=float((weighted * rate_bps).sum()) / 1e9 + fairness * log_rates,
    )
    return with_vehicle_rates(totals, VehicleRates(p5_bps / 1e6, median_bps / 1e6))


def _quantiles(values: Floats, counts: Ints, shares: Floats) -> Floats:
    """Return `np.quantile(np.repeat(values, counts), shares)` without repeating, or 0 if empty."""
    if not counts.any():
        return np.zeros(len(shares))
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    rank = shares * (ends[-1] - 1)
    low, high = values[order[np.searchsorted(ends, [np.floor(rank), np.ceil(rank)], "right")]]
    return np.asarray(low + (high - low) * (rank % 1))
