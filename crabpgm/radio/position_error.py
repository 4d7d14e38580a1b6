"""Zones whose true positions are their stated ones plus a Gaussian error along each axis."""

import math
from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from crabpgm.radio.channels.select import displaced_links
from crabpgm.radio.rates import Metrics
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.progress import stage

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_SCORING_STREAM, _PLANNING_STREAM = 2**33, 2**33 + 1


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


def stratified_errors(zones: int, error_m: float, count: int, seed: int) -> Iterator[Floats]:
    """`count` errors for every zone, which cover its Gaussian more evenly than independent draws.

    They lie on a sunflower spiral, one in each ring of equal probability, at the ring's root mean
    square radius. Each zone has the spiral turned by an angle of its own, in an order of its own.
    """
    random = np.random.default_rng([seed, _PLANNING_STREAM, count])
    outside = np.linspace(1, 0, count + 1)
    moment = outside * (1 - np.log(np.maximum(outside, 1e-300)))
    radius_m = error_m * np.sqrt(-2 * count * np.diff(moment))
    turn = random.uniform(0, 2 * math.pi, zones)
    for ring in random.permuted(np.tile(np.arange(count), (zones, 1)), axis=1).T:
        angle = turn + _GOLDEN_ANGLE * ring
        yield radius_m[ring, None] * np.column_stack([np.cos(angle), np.sin(angle)])
