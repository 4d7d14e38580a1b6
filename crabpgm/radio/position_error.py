"""Position error: a zone's true position is its stated one plus Gaussian noise on each axis."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from crabpgm.radio.channels.select import displaced_links
from crabpgm.radio.rates import Metrics, VehicleRates, vehicle_rates, with_vehicle_rates
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.progress import stage

SCENARIO_GROUP = 4
"""So many consecutive scenarios of `stratified_errors` make a balanced sample."""
_QUARTERS, _GOLDEN_RATIO = np.array([0, 2, 1, 3]), (1 + math.sqrt(5)) / 2
_SCORING_STREAM = 2**33


@dataclass(frozen=True, repr=False)
class MetricsUnderError(Metrics):
    """The metrics at the stated positions, with their mean and spread under position error."""

    position_error_m: float
    draws: int
    expected: Metrics
    """The mean over the draws. Its own error is about `spread` / √`draws`."""
    spread: Metrics
    """The standard deviation from draw to draw."""

    def _table_rows(self) -> list[tuple[str, str]]:
        """Return the notebook table's rows: the nominal metrics, then their means under error."""
        suffix = f" at {self.position_error_m:g} m of error"
        return super()._table_rows() + [
            (label + suffix, text) for label, text in self.expected._table_rows()
        ]


def metrics_under_error(
    scorer: Scorer, decision: Ints, fairness: float, error_m: float, draws: int, seed: int
) -> MetricsUnderError:
    """Estimate the metrics of a beam assignment or slot table under position error, by sampling.

    The draws come from a random stream of their own, so no planner has seen them. `decision` is the
    assignment or the table, and `error_m` the error's standard deviation on each axis.
    """
    random, zone_xy = np.random.default_rng([seed, _SCORING_STREAM]), scorer.network.zone_xy

    def figures(metrics: Metrics) -> list[float]:
        """Return the total rate, coverage and utility, followed by the rate percentiles."""
        return [*astuple(metrics), *vehicle_rates(metrics).values()]

    nominal = figures(scorer.metrics(decision, fairness))
    scores = np.tile(nominal, (draws if error_m else 1, 1))
    if error_m:
        with stage("drawing positions", draws) as advance:
            for row in scores:
                moved = displaced(scorer, random.normal(0.0, error_m, zone_xy.shape))
                row[:] = figures(moved.metrics(decision, fairness))
                advance()
    expected, spread = (
        with_vehicle_rates(Metrics(*values[:3].tolist()), VehicleRates(*values[3:].tolist()))
        for values in (scores.mean(axis=0), scores.std(axis=0, ddof=min(len(scores) - 1, 1)))
    )
    rate_gbps, coverage, utility, *percentiles = nominal
    totals = MetricsUnderError(rate_gbps, coverage, utility, error_m, len(scores), expected, spread)
    return with_vehicle_rates(totals, VehicleRates(*percentiles))


def displaced(scorer: Scorer, errors_m: Floats) -> Scorer:
    """Return a scorer for the same network with each zone moved by its row of `errors_m`."""
    network = scorer.network
    return Scorer(network, displaced_links(network, network.zone_xy + errors_m))


def interleaved_order(count: int) -> Ints:
    """Return 0 to `count` − 1, ordered so that each run of `SCENARIO_GROUP` spans them evenly."""
    return np.argsort(np.argsort(np.arange(count) % SCENARIO_GROUP, kind="stable"))


def stratified_errors(ids: Sequence[str], error_m: float, count: int, seed: int) -> Floats:
    """Return `count` position errors for each zone, by stratified sampling of its Gaussian.

    The shape is (count, zones, 2). There is one error in each ring of equal probability, at the
    ring's root mean square radius. Each run of `SCENARIO_GROUP` has near rings and far ones, a
    quarter turn apart, and so is a fair sample by itself. Where a zone's errors start, in ring and
    in angle, depends on the seed and its id alone.
    """
    outside = np.linspace(1, 0, count + 1)
    moment = outside * (1 - np.log(np.maximum(outside, 1e-300)))
    radius_m = error_m * np.sqrt(-2 * count * np.diff(moment))
    texts = (f"{seed} {name}".encode(errors="replace") for name in ids)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    first_ring, turn = np.frombuffer(digests, "<u4").reshape(-1, 2).T
    ring = (interleaved_order(count)[:, None] + first_ring) % count
    group, member = np.divmod(np.arange(count)[:, None], SCENARIO_GROUP)
    angle = math.tau * (
        turn / 2.0**32 + (_QUARTERS[member] + _GOLDEN_RATIO * group) / SCENARIO_GROUP
    )
    return np.asarray(radius_m[ring, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1))
