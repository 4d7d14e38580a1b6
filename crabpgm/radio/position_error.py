"""Zones whose true positions are their stated ones plus a Gaussian error along each axis."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from crabpgm.radio.channels.select import displaced_links
from crabpgm.radio.rates import Metrics
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.progress import stage

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_SCORING_STREAM = 2**33


@dataclass(frozen=True)
class MetricsUnderError(Metrics):
    """The nominal metrics, and beside them those under position error."""

    position_error_m: float
    draws: int
    expected: Metrics
    """The mean over the draws. Its own error is about `spread` / √`draws`."""
    spread: Metrics
    """The standard deviation from draw to draw."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def metrics_under_error(
    scorer: Scorer, choice: Ints, fairness: float, error_m: float, draws: int, seed: int
) -> MetricsUnderError:
    """From independent draws, none of which a planner has seen."""
    random, zone_xy = np.random.default_rng([seed, _SCORING_STREAM]), scorer.network.zone_xy
    scores = np.empty((draws, 3))
    with stage("drawing positions", draws) as advance:
        for row in scores:
            moved = displaced(scorer, random.normal(0.0, error_m, zone_xy.shape))
            row[:] = astuple(moved.metrics(choice, fairness))
            advance()
    return MetricsUnderError(
        *astuple(scorer.metrics(choice, fairness)),
        position_error_m=error_m,
        draws=draws,
        expected=Metrics(*scores.mean(axis=0).tolist()),
        spread=Metrics(*scores.std(axis=0, ddof=min(draws - 1, 1)).tolist()),
    )


def displaced(scorer: Scorer, errors_m: Floats) -> Scorer:
    """The same network, with the links of zones that are off by these errors."""
    network = scorer.network
    return Scorer(network, displaced_links(network, network.zone_xy + errors_m))


def stratified_errors(ids: Sequence[str], error_m: float, count: int, seed: int) -> Floats:
    """Shape (count, zones, 2): errors that cover each zone's Gaussian more evenly than draws would.

    They lie on a sunflower spiral, one in each ring of equal probability, at the ring's root mean
    square radius. Each zone has the spiral turned, and in an order, by the seed and its id alone.
    """
    outside = np.linspace(1, 0, count + 1)
    moment = outside * (1 - np.log(np.maximum(outside, 1e-300)))
    radius_m = error_m * np.sqrt(-2 * count * np.diff(moment))
    texts = (f"{seed} {count} {name}".encode(errors="replace") for name in ids)
    noise = b"".join(hashlib.shake_128(text).digest(4 * (count + 1)) for text in texts)
    uniform = np.frombuffer(noise, "<u4").reshape(len(ids), count + 1).T / 2.0**32
    ring = np.argsort(uniform[1:], axis=0, kind="stable")
    angle = 2 * math.pi * uniform[0] + _GOLDEN_ANGLE * ring
    return np.asarray(radius_m[ring, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1))
