"""Link adaptation and time sharing: from SINR to rates, and from rates to a plan's metrics."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from crabpgm.errors import InputError
from crabpgm.support.arrays import Floats, Ints

DEFAULT_FAIRNESS = 0.1

CQI_EFFICIENCY = np.array(
    [
        *(0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766),
        *(1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),
    ]
)
"""Bits per second per hertz by CQI: table 5.2.2.1-2 (CQI table 1) of 3GPP TS 38.214."""

SHANNON_GAP = -math.log(5 * 0.00005) / 1.5
"""Γ: how far practical modulation falls short of capacity, at a bit error rate of 0.00005."""

CQI_SINR = SHANNON_GAP * (2**CQI_EFFICIENCY - 1)
"""The lowest SINR of each CQI."""


@dataclass(frozen=True)
class Metrics:
    """The total rate, the coverage and the utility that a plan delivers.

    `coverage` is the share of all vehicles that are served, and `utility` is
    `total_rate_gbps` + fairness × Σ over vehicles of ln(max(rate in Mb/s, 1)).
    """

    total_rate_gbps: float
    coverage: float
    utility: float

    def to_dict(self) -> dict[str, float]:
        return asdict(self)


def check_fairness(fairness: float) -> float:
    """Return the fairness weight as a float, or raise `InputError` if it is out of range."""
    if not 0 <= fairness <= 1e6:
        raise InputError(f"fairness must be between 0 and 1e6, not {fairness}")
    return float(fairness)


def spectral_efficiency(sinr: Floats, rate: str) -> Floats:
    """Return the bits per second per hertz at each SINR, under the `cqi` or `shannon` rule."""
    if rate == "shannon":
        return np.asarray(np.log1p(sinr) / math.log(2), np.float64)
    return np.asarray(CQI_EFFICIENCY[np.searchsorted(CQI_SINR, sinr, "right") - 1], np.float64)


def time_shares(serving: Ints, efficiency: Floats, vehicles: Ints) -> Floats:
    """Return the share of its beam's time that one vehicle of each zone gets, if shared equally.

    With CoMP a vehicle needs all its beams at once, so the busiest of them sets its share.
    """
    used = (serving >= 0) & (efficiency > 0)[:, None]
    weights = np.broadcast_to(vehicles[:, None], serving.shape)
    load = np.zeros(serving.shape)
    load[used] = np.bincount(serving[used], weights[used])[serving[used]]
    busiest = load.max(axis=1)
    return np.asarray(np.divide(1.0, busiest, out=np.zeros(len(busiest)), where=busiest > 0))


def metrics_from_rates(rate_bps: Floats, vehicles: Ints, fairness: float) -> Metrics:
    """Return the total rate, coverage and utility, given the rate of one vehicle in each zone."""
    total_gbps = float((vehicles * rate_bps).sum()) / 1e9
    log_rates = float((vehicles * np.log(np.maximum(rate_bps / 1e6, 1.0))).sum())
    coverage = int(vehicles[rate_bps > 0].sum()) / max(int(vehicles.sum()), 1)
    return Metrics(total_gbps, coverage, total_gbps + fairness * log_rates)
