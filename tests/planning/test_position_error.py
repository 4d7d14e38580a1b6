"""Scores and plans for zones that are not quite where they are said to be."""

import math
from dataclasses import replace

import numpy as np
import pytest

from crabpgm import CrabWarning, InputError, Network, compile_mrf, evaluate, generate_city, solve
from crabpgm.radio.position_error import stratified_errors
from tests.radio.layouts import TINY_CODEBOOK, aimed_beams, scatter

CITY = generate_city(size=4, seed=2)


def expected(plan, error_m):
    return evaluate(CITY, plan, position_error_m=error_m, draws=60).expected.utility


def test_coverage_is_the_chance_of_lying_in_the_lobe():
    network = Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, [[100, 0]] * 50)
    metrics = evaluate(network, {"g": [(0, 5)]}, position_error_m=4, draws=200)
    chance = math.erf(100 * math.sin(math.radians(2.5)) / 4 / math.sqrt(2))
    assert metrics.coverage == 1
    assert metrics.expected.coverage == pytest.approx(chance, abs=0.015)
    assert metrics.spread.coverage == pytest.approx(math.sqrt(chance * (1 - chance) / 50), rel=0.2)


@pytest.mark.parametrize("feature", ["plain", "3d"])
def test_the_expectation_is_the_mean_over_moved_networks(feature):
    network, rng = scatter(4, feature, zones=40), np.random.default_rng(0)
    beams = aimed_beams(network, 1)
    moved = (network.zone_xy + rng.normal(0, 6, (40, 2)) for _ in range(150))
    scores = [evaluate(replace(network, zone_xy=xy), beams).utility for xy in moved]
    metrics = evaluate(network, beams, position_error_m=6, draws=150)
    assert metrics.expected.utility == pytest.approx(np.mean(scores), abs=0.4 * np.std(scores))
    assert metrics.spread.utility == pytest.approx(np.std(scores), rel=0.25)


@pytest.mark.parametrize("count", [1, 6, 16])
def test_the_planners_errors_are_gaussian_and_a_zones_own(count):
    ids = [f"z{number}" for number in range(4000)]
    errors = stratified_errors(ids, 2.0, count, seed=3)
    assert np.cov(errors.reshape(-1, 2).T) == pytest.approx(4 * np.eye(2), abs=0.2)
    assert np.array_equal(stratified_errors(ids[7:9], 2.0, count, seed=3), errors[:, 7:9])


@pytest.mark.parametrize(
    ("method", "options"),
    [("crab-plus", {}), ("anneal", {}), ("crab-plus", {"horizon_s": 0.1, "copies": 5})],
)
def test_a_plan_for_the_error_is_worth_more_under_it(method, options):
    careful = solve(CITY, method, position_error_m=2, **options)
    assert expected(careful, 2) > 1.03 * expected(solve(CITY, method), 2)


def test_chi_is_the_mean_over_the_displaced_networks():
    network = scatter(5, gnbs=1, **TINY_CODEBOOK)
    mrf = compile_mrf(network, position_error_m=15)
    errors = stratified_errors(network.zone_ids, 15, 8, seed=0)
    moved = [replace(network, zone_xy=network.zone_xy + error) for error in errors]
    rates = np.array(
        [
            [evaluate(one, {"g0": state}).total_rate_gbps for one in moved]
            for state in mrf.states("g0")
        ]
    ).sum(axis=1)
    marginal = dict(map(reversed, solve(network, "crab", position_error_m=15).marginals["g0"]))
    assert [marginal[state] for state in mrf.states("g0")] == pytest.approx(rates / rates.sum())


def test_where_it_has_no_meaning_or_no_effect_that_is_said():
    for call in (solve, lambda network, **error: evaluate(network, {}, **error)):
        with pytest.raises(InputError, match="paths channel does not support position_error_m"):
            call(scatter(0, "paths"), position_error_m=1)
        with pytest.raises(InputError, match="position_error_m"):
            call(CITY, position_error_m=-1)
    with pytest.warns(CrabWarning, match="dbscan does not plan for position_error_m"):
        solve(CITY, "dbscan", position_error_m=1)
