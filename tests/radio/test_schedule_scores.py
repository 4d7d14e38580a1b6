"""The score of a schedule, against worked cases and against the paper's matrices."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from crabpgm import Network, Schedule, evaluate, evaluate_zones, load_network
from crabpgm.radio.codebook import OFF
from crabpgm.radio.network import GivenPaths
from crabpgm.radio.scorer import Scorer
from tests.radio import matrices
from tests.radio.layouts import FEATURES, LESS_IDEAL, random_slots, scatter, seeds

CASES = json.loads((Path(__file__).parent / "schedule_cases.json").read_text())
WITHOUT_COMP = [
    feature.replace(" comp", "") for feature in FEATURES + LESS_IDEAL if feature != "comp"
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_worked_cases(case):
    metrics = evaluate(load_network(case["network"]), Schedule(case["slots"]))
    assert metrics.to_dict() == pytest.approx(case["expected"], rel=1e-6)


@pytest.mark.parametrize("feature", sorted(set(WITHOUT_COMP)))
@settings(max_examples=6)
@given(seed=seeds)
def test_metrics_follow_from_the_papers_matrices(feature, seed):
    # A step of 7° leaves a short gap before 0°, and Shannon rates show any error in the SINR.
    radio = {"tracking_overhead": 0.15, "direction_step_deg": [1, 7][seed % 2]}
    radio |= {} if seed % 3 or "256" in feature else {"rate": "shannon"}
    network = scatter(seed, feature, span_m=450, **radio)
    slots = random_slots(network, seed)
    expected = matrices.schedule_metrics(network, slots)
    assert matrices.figures(evaluate(network, slots)) == pytest.approx(expected, rel=1e-8)


def test_the_3gpp_channel_scores_as_its_clusters_do_when_given_as_paths():
    network = scatter(3, "3gpp floor", rate="shannon")
    links, slots = Scorer(network).links, random_slots(network, 3)
    ends = (np.repeat(end, np.diff(links.path_start)) for end in (links.gnb, links.zone))
    angles = (np.degrees(np.arctan2(*end[::-1])) for end in (links.departure, links.arrival))
    gain_db = 20 * np.log10(np.abs(links.amplitude))
    level = np.zeros(len(gain_db))
    paths = GivenPaths(*ends, gain_db, level, *angles, level, level)
    as_paths = replace(network, paths=paths).with_settings(model="paths", coherent=False)
    expected = matrices.schedule_metrics(as_paths, slots)
    assert matrices.figures(evaluate(network, slots)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("feature", ["plain", "floor 3d panels paths"])
def test_the_coupling_of_links_follows_from_the_papers_matrices(feature):
    network = scatter(5, feature)
    scorer, noise_mw = Scorer(network), matrices.noise_mw(network.radio)
    links, tracking, snr = scorer.links, scorer.tracking_beams(), scorer.tracking_snr()
    own = np.flatnonzero((links.gnb == 1) & (tracking != OFF))
    facing, via = np.nonzero((links.zone[:, None] == links.zone) & (links.gnb == 1))
    coupling = scorer.coupling(1, tracking[own], facing, via)
    assert coupling.size > 50
    for column, link in enumerate(own[:3]):
        emitter = matrices.Emitter(
            network, 1, matrices.tracking_beam(network, 1, links.zone[link]), 1
        )
        for row, zone in enumerate(links.zone[via]):
            towards = matrices.paths_of(network, links.gnb[facing[row]], zone)[0][2]
            power_mw = emitter.received_mw(matrices.paths_of(network, 1, zone), 8, towards)
            assert coupling[row, column] == pytest.approx(power_mw / noise_mw, rel=1e-8)
            if facing[row] == link:
                assert snr[link] == pytest.approx(power_mw / noise_mw, rel=1e-8)
    assert not snr[tracking == OFF].any()


def test_beams_track_the_true_position_so_error_costs_a_schedule_little():
    network = Network.from_tables([[0, 0]], [[50, 0]])
    held, tracked = (
        evaluate(network, one, position_error_m=5, draws=50)
        for one in ({"g0": [(0, 5)]}, [{"g0": ["z0"]}])
    )
    assert held.expected.coverage < 0.5
    assert tracked.expected.total_rate_gbps == pytest.approx(tracked.total_rate_gbps)


def test_each_zone_of_a_schedule_has_its_beam_its_share_and_its_status():
    gnbs = {"id": ["g0"], "x": [0], "y": [0], "panels_deg": ["45"]}
    places = [[50, 0], [0, 50], [30, 30], [-50, -50], [900, 0]]
    network = Network.from_tables(gnbs, places, buildings=[[[-3, 20], [3, 20], [0, 25]]])
    slots = [{"g0": ["z0", "z3", "z4"]}, {"g0": ["z0"]}, {"g0": ["z1"]}, {}]
    zones = evaluate_zones(network, slots)
    reasons = ["not scheduled", "outside every beam", "out of range"]
    assert zones["status"].tolist() == ["served", "served", *reasons]
    assert zones["gnb"].tolist() == ["g0", "g0", "", "", ""]
    assert zones["direction_deg"][:2].tolist() == [0, 90]
    assert zones["time_share"].tolist() == [0.5, 0.25, 0, 0, 0]
    assert zones["out_of_sight"].tolist() == [False, True, False, False, False]
    assert zones["rate_mbps"].sum() == pytest.approx(1e3 * evaluate(network, slots).total_rate_gbps)
    # The beams that cannot be formed take none of the power.
    alone = evaluate_zones(network, {"g0": [(0, 5)]})
    assert zones["sinr_db"][0] == pytest.approx(alone["sinr_db"][0])


def test_two_zones_in_one_direction_drown_each_other():
    network = Network.from_tables([[0, 0]], [[50, 0], [60, 0], [70, 0]])
    zones = evaluate_zones(network, [{"g0": ["z0", "z1", "z2"]}])
    assert set(zones["status"]) == {"drowned"}
    assert set(zones["interferer"]) == {"g0"}
