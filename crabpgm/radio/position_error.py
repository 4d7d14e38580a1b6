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

GROUP = 4
_QUARTERS, _GOLDEN_RATIO = np.array([0, 2, 1, 3]), (1 + math.sqrt(5)) / 2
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
        **vars(scorer.metrics(choice, fairness)),
        position_error_m=error_m,
        draws=draws,
        expected=Metrics(*scores.mean(axis=0).tolist()),
        spread=Metrics(*scores.std(axis=0, ddof=min(draws - 1, 1)).tolist()),
    )


def displaced(scorer: Scorer, errors_m: Floats) -> Scorer:
    """The same network, with the links of zones that are off by these errors."""
    network = scorer.network
    return Scorer(network, displaced_links(network, network.zone_xy + errors_m))


def interleaved(count: int) -> Ints:
    """The numbers below `count`, in an order in which each run of `GROUP` spans them evenly."""
    return np.argsort(np.argsort(np.arange(count) % GROUP, kind="stable"))


def stratified_errors(ids: Sequence[str], error_m: float, count: int, seed: int) -> Floats:
    """Shape (count, zones, 2): errors that cover each zone's Gaussian more evenly than draws would.

    There is one in each ring of equal probability, at the ring's root mean square radius. Each run
    of `GROUP` has near rings and far ones, a quarter turn apart, and so is a fair sample by itself.
    Where a zone's errors start, in ring and in angle, depends on the seed and its id alone.
    """
    outside = np.linspace(1, 0, count + 1)
    moment = outside * (1 - np.log(np.maximum(outside, 1e-300)))
    radius_m = error_m * np.sqrt(-2 * count * np.diff(moment))
    texts = (f"{seed} {name}".encode(errors="replace") for name in ids)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    first_ring, turn = np.frombuffer(digests, "<u4").reshape(-1, 2).T
    ring = (interleaved(count)[:, None] + first_ring) % count
    group, member = np.divmod(np.arange(count)[:, None], GROUP)
    angle = math.tau * (turn / 2.0**32 + (_QUARTERS[member] + _GOLDEN_RATIO * group) / GROUP)
    return np.asarray(radius_m[ring, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1))
