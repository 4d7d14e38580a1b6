"""The constants of 3GPP TR 38.901 (release 16) for an urban microcell in a street canyon."""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.support.arrays import Floats

LARGE_SCALE_PARAMETERS = 4
SHADOWING, K_FACTOR, DEPARTURE_SPREAD, ARRIVAL_SPREAD = range(LARGE_SCALE_PARAMETERS)
"""The large-scale parameters: the first two in dB, the spreads as log10 of degrees."""

MAX_CLUSTERS = 19
MAX_SPREAD_DEG = 104.0
CLUSTER_SHADOWING_DB = 3.0
WEAKEST_CLUSTER_DB = -25.0
SIGHT_CORRELATION_M = 50.0

RAY_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
"""Table 7.5-3: a cluster's 20 rays lie this many cluster spreads to either side of it."""


class Condition(NamedTuple):
    """One column of table 7.5-6: in line of sight, or not. Arrays go by large-scale parameter."""

    in_sight: bool
    mean: Floats
    mixing: Floats
    """Turns independent unit normals into deviations with the table's sizes and correlations."""
    correlation_m: Floats
    clusters: int
    cluster_correlation_m: float
    """Table 7.6.3.1-2."""
    delay_scaling: float
    angle_scaling: float
    """C_φ of table 7.5-2, for this number of clusters."""
    cluster_arrival_spread_deg: float


def conditions(carrier_ghz: float) -> tuple[Condition, Condition]:
    """The parameters out of sight, then in sight. The table holds those of 2 GHz below it."""
    f = math.log10(1 + max(carrier_ghz, 2.0))
    blocked = Condition(
        in_sight=False,
        mean=np.array([0.0, 0.0, 1.53 - 0.23 * f, 1.81 - 0.08 * f]),
        mixing=_mixing(
            [7.82, 0.0, 0.33 + 0.11 * f, 0.3 + 0.05 * f],
            [[1, 0, 0, -0.4], [0, 1, 0, 0], [0, 0, 1, 0], [-0.4, 0, 0, 1]],
        ),
        correlation_m=np.array([13.0, math.inf, 10.0, 9.0]),
        clusters=MAX_CLUSTERS,
        cluster_correlation_m=15.0,
        delay_scaling=2.1,
        angle_scaling=1.273,
        cluster_arrival_spread_deg=22.0,
    )
    clear = Condition(
        in_sight=True,
        mean=np.array([0.0, 9.0, 1.21 - 0.05 * f, 1.73 - 0.08 * f]),
        mixing=_mixing(
            [4.0, 5.0, 0.41, 0.28 + 0.014 * f],
            [
                [1, 0.5, -0.5, -0.4],
                [0.5, 1, -0.2, -0.3],
                [-0.5, -0.2, 1, 0.4],
                [-0.4, -0.3, 0.4, 1],
            ],
        ),
        correlation_m=np.array([10.0, 15.0, 8.0, 8.0]),
        clusters=12,
        cluster_correlation_m=12.0,
        delay_scaling=3.0,
        angle_scaling=1.146,
        cluster_arrival_spread_deg=17.0,
    )
    return blocked, clear


def sight_probability(distance_m: Floats) -> Floats:
    """Table 7.4.2-1."""
    near = 18.0 / np.maximum(distance_m, 18.0)
    return np.asarray(near + np.exp(-distance_m / 36.0) * (1 - near), np.float64)


def _mixing(deviations: list[float], correlations: list[list[float]]) -> Floats:
    root = np.linalg.cholesky(np.array(correlations, np.float64))
    return np.ascontiguousarray(np.array(deviations)[:, None] * root, np.float64)
