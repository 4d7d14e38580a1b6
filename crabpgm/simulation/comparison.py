"""What one method gains on another that met the same traffic and the same channel."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

Scores = Mapping[str, float | None]
"""A method's metrics, by name. None stands for one that does not apply to it."""


def gains(
    metrics: Scores, baseline: Scores, by_gnb: ArrayLike | None, baseline_by_gnb: ArrayLike | None
) -> dict[str, float | None]:
    """Fractions, as docs/simulation.md lists them. None where there is nothing to divide by.

    `by_gnb` is the data that each gNB delivered, where that is known.
    """

    def ratio(name: str) -> float | None:
        ours, theirs = metrics.get(name), baseline.get(name)
        return ours / theirs - 1 if ours is not None and theirs else None

    found = {
        "data_gain": ratio("data_gbit"),
        "coverage_gain": (metrics.get("coverage") or 0) - (baseline.get("coverage") or 0),
        "median_rate_gain": ratio("median_rate_mbps"),
    }
    if by_gnb is None or baseline_by_gnb is None:
        return found
    data, base = np.asarray(by_gnb, np.float64), np.asarray(baseline_by_gnb, np.float64)
    gain = data[base > 0] / base[base > 0] - 1
    # A gNB that only the method uses has no finite gain, but counts among those that gain.
    every = np.append(gain, np.full(np.count_nonzero((base == 0) & (data > 0)), np.inf))
    shares = {
        "gnbs_gaining": every > 0,
        "gnbs_gaining_half": every >= 0.5,
        "gnbs_doubling": every >= 1,
    }
    return found | {
        "mean_gnb_gain": float(gain.mean()) if len(gain) else None,
        "median_gnb_gain": float(np.median(gain)) if len(gain) else None,
        **{name: float(flags.mean()) if len(flags) else None for name, flags in shares.items()},
    }
