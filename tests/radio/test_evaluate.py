"""The score of a plan, against worked cases and against the paper's matrices."""

import json
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given, settings

import crabpgm
from crabpgm import InfeasiblePlanError, InputError, evaluate, load_network, load_plan
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.geometry import line_of_sight, pairs_in_range
from crabpgm.radio.network import GivenPaths
from crabpgm.radio.pair_rates import PairRates
from crabpgm.radio.scorer import Scorer
from tests.radio import matrices
from tests.radio.layouts import FEATURES, LESS_IDEAL, aimed_beams, scatter, seeds

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())


def one_gnb(zones=((100, 0),), gnb=None, **radio):
    zones = [{"id": f"z{number}", "x": x, "y": y} for number, (x, y) in enumerate(zones)]
    gnbs = [{"id": "g0", "x": 0, "y": 0} | (gnb or {})]
    return load_network({"radio": radio, "gnbs": gnbs, "zones": zones})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_worked_cases(case):
    metrics = evaluate(load_network(case["network"]), load_plan(case["plan"]))
    assert metrics.to_dict() == pytest.approx(case["expected"], rel=1e-6)


def test_the_published_plan_for_luxembourg(data_dir):
    network = load_network(data_dir / "luxembourg" / "centre.json")
    metrics = evaluate(network, load_plan(data_dir / "luxembourg" / "centre.plan.json"))
    expected = {"total_rate_gbps": 410.317634, "coverage": 0.954276, "utility": 971.221670}
    assert metrics.to_dict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("geometry", "expected"),
    [("planar", (123.629804, 0.776667, 259.606038)), ("3d", (132.001554, 0.813333, 276.786378))],
)
def test_the_published_plans_for_munich(data_dir, geometry, expected):
    network = load_network(data_dir / "munich" / "network.json")
    network = replace(
        network,
        radio=network.radio.model_copy(update={"geometry": geometry}),
        channel=network.channel.model_copy(update={"coherent": False}),
    )
    metrics = evaluate(network, load_plan(data_dir / "munich" / f"plan-{geometry}.json"))
    assert astuple(metrics) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("feature", ["plain", "panels comp", "paths", "powers", "3gpp"])
@settings(max_examples=8)
@given(seed=seeds)
def test_three_dimensions_with_no_elevation_are_the_plane(feature, seed):
    flat = scatter(seed, feature)
    level = replace(
        flat,
        radio=flat.radio.model_copy(update={"geometry": "3d"}),
        gnb_z=np.full(len(flat.gnb_ids), 3.0),
        zone_z=np.full(len(flat.zone_ids), 3.0),
        paths=flat.paths and GivenPaths(*flat.paths[:6]),
    )
    beams = aimed_beams(flat, seed)
    assert evaluate(level, beams).to_dict() == pytest.approx(evaluate(flat, beams).to_dict())


@pytest.mark.parametrize("feature", FEATURES + LESS_IDEAL)
@settings(max_examples=12)
@given(seed=seeds)
def test_gains_and_metrics_follow_from_the_papers_matrices(feature, seed):
    network = scatter(seed, feature, span_m=450)
    beams, scorer = aimed_beams(network, seed), Scorer(network)
    expected = [sinr for _, sinr in matrices.sinrs(network, beams)]
    assert scorer.receive(scorer.codebook.encode(beams)).sinr == pytest.approx(expected, rel=1e-8)
    assert matrices.figures(evaluate(network, beams)) == pytest.approx(
        matrices.metrics(network, beams)
    )


def test_a_satisfied_vehicle_leaves_its_time_to_the_others_by_weight():
    network = replace(
        one_gnb([(100, 0), (101, 0), (102, 0)]),
        demand_mbps=[111.674752, None, None],
        utility_weight=[5, 1, 3],
    )
    rates = crabpgm.evaluate_zones(network, {"g0": [(0, 5)]})["rate_mbps"]
    assert rates == pytest.approx([111.674752, 500, 1500])


def test_a_beam_broadens_off_its_panels_normal():
    zones, beams = [(100 * np.cos(1.117), 100 * np.sin(1.117))], {"g0": [(60, 5)]}  # At 64°.
    assert evaluate(one_gnb(zones), beams).coverage == 0
    assert evaluate(one_gnb(zones, {"panels_deg": [0]}), beams).coverage == 1


def test_the_edges_of_the_lobe_and_of_the_range_are_inside():
    assert evaluate(one_gnb([(100, 100)]), {"g0": [(40, 10)]}).coverage == 1
    assert evaluate(one_gnb([(240, 320)]), {"g0": [(53, 5)]}).coverage == 1
    assert evaluate(one_gnb([(240, 320.01)]), {"g0": [(53, 5)]}).coverage == 0


@pytest.mark.parametrize(
    ("radio", "beams", "rule"),
    [
        ({}, [(direction, 5) for direction in range(0, 50, 10)], "max_beams is 4"),
        ({}, [(358, 5), (2, 5)], "overlap"),
        ({}, [(0, 7)], "width 7° is not in the codebook"),
        ({}, [(0.5, 5)], "direction 0.5° is not in the codebook"),
        ({}, [(float("nan"), 5)], "not in the codebook"),
        ({"gnb_array": 25}, [(0, 5), (90, 5)], "800 antenna elements"),
    ],
)
def test_an_infeasible_plan_names_the_gnb_and_the_rule(radio, beams, rule):
    with pytest.raises(InfeasiblePlanError, match=f"gNB 'g0': .*{rule}"):
        evaluate(one_gnb(**radio), {"g0": beams})


def test_beams_may_touch_and_directions_may_wrap():
    touching = evaluate(one_gnb(), {"g0": [(0, 5), (355, 5)]})
    assert evaluate(one_gnb(), {"g0": [(360, 5), (-5, 5)]}) == touching


def test_other_refusals():
    with pytest.raises(InfeasiblePlanError, match="'g9' is not in the network"):
        evaluate(one_gnb(), {"g9": []})
    with pytest.raises(InfeasiblePlanError, match="none of its panels"):
        evaluate(one_gnb(gnb={"panels_deg": [0]}), {"g0": [(180, 5)]})
    with pytest.raises(InputError, match="fairness"):
        evaluate(one_gnb(), {}, fairness=-1)
    with pytest.raises(InputError, match="load_network"):
        evaluate("network.json", {})
    with pytest.raises(InputError, match="load_plan"):
        evaluate(one_gnb(), {"gnbs": []})
    with pytest.raises(InputError, match=r"'g0': beams must be \(direction, width\) pairs"):
        evaluate(one_gnb(), {"g0": [{"direction": 0, "width": 5}]})


@given(seed=seeds)
def test_sight_agrees_with_shapely_even_where_segments_only_touch(seed):
    rng = np.random.default_rng(seed)
    outlines = rng.integers(0, 40, (6, 1, 2)) + np.array([[0, 0], [4, 0], [6, 3], [0, 5]])
    starts, ends = rng.integers(-5, 50, (2, 200, 2)).astype(float)
    ends[(starts == ends).all(axis=1)] += 1
    walls = shapely.union_all(shapely.linearrings(outlines))
    blocked = shapely.intersects(shapely.linestrings(np.stack([starts, ends], axis=1)), walls)
    assert (line_of_sight(Buildings.from_outlines(outlines), starts, ends) == ~blocked).all()


@given(seed=seeds)
def test_pairs_in_range_are_those_of_the_distance_matrix(seed):
    origins, targets = np.split(np.random.default_rng(seed).integers(0, 30, (70, 2)) * 1.0, [20])
    expected = np.nonzero(((origins[:, None] - targets) ** 2).sum(axis=2) <= 100)
    assert np.array_equal(pairs_in_range(origins, targets, 10.0), expected)


def test_grouping_puts_a_zone_at_the_centre_of_its_vehicles():
    grouped = one_gnb([(101, 1), (103, 5), (-3, 1)]).grouped(10)
    assert grouped.vehicles.tolist() == [1, 2]
    assert grouped.zone_xy.tolist() == [[-3, 1], [102, 3]]
    with pytest.raises(InputError, match="paths channel does not support grouping"):
        scatter(0, "paths").grouped(10)


def test_in_the_plane_tilt_is_ignored_with_a_warning():
    network = crabpgm.Network.from_tables([[0, 0]], [[50, 0]])
    with pytest.warns(crabpgm.CrabWarning, match="tilt is ignored"):
        tilted = evaluate(network, {"g0": [crabpgm.Beam(0, 5, -20)]})
    assert tilted == evaluate(network, {"g0": [(0, 5)]})


@pytest.mark.parametrize("feature", ["floor 256", "floor 256 3d paths comp"])
def test_the_rates_of_a_pair_of_gnbs_follow_the_floor_and_the_cqi_table(feature):
    network = scatter(2, feature, gnbs=2, zones=40)
    scorer = Scorer(network)
    plans = [scorer.codebook.encode(aimed_beams(network, seed)) for seed in range(4)]
    expected = [
        [scorer.metrics(np.stack([first[0], second[1]]), 0).total_rate_gbps for second in plans]
        for first in plans
    ]
    joint = PairRates(scorer, np.stack(plans, axis=1)).joint(np.array([[0, 1]]))
    assert joint[0] == pytest.approx(np.array(expected))
