"""The interaction graph, and the MRF that a network compiles into."""

import itertools
import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given, settings

import crabpgm
from crabpgm import InputError, TooLargeError, compile_mrf, evaluate, interaction_graph
from crabpgm.radio.settings import ChannelSettings
from tests.radio.layouts import FEATURES, TINY_CODEBOOK, configurations, scatter, searched, seeds


def criteria_of(network, g, h):
    near = [np.hypot(*(network.zone_xy - network.gnb_xy[gnb]).T) <= 400 for gnb in (g, h)]
    both, either = (network.vehicles[rule(*near)].sum() for rule in (np.minimum, np.maximum))
    segment = shapely.LineString(network.gnb_xy[[g, h]])
    walls = shapely.MultiLineString([[*ring, ring[0]] for ring in network.buildings.outlines()])
    return {
        "coverage": both > 0.3 * either,
        "distance": segment.length < 350,
        "los": segment.length <= 800 and not segment.intersects(walls),
    }


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("combine", [all, any])
@pytest.mark.parametrize(
    "criteria", [["coverage"], ["distance"], ["los"], ["los", "coverage"], ["los", "distance"]]
)
def test_edges_are_the_pairs_that_meet_the_criteria(criteria, combine):
    network = scatter(3, gnbs=12, zones=60, span_m=1000)
    options = {"combine": combine.__name__, "overlap": 0.3, "distance_m": 350}
    graph = interaction_graph(network, criteria=criteria, **options)
    expected = [
        (f"g{g}", f"g{h}")
        for g, h in itertools.combinations(range(12), 2)
        if combine(criteria_of(network, g, h)[name] for name in criteria)
    ]
    assert 0 < len(expected) < 66
    assert list(graph.nodes) == list(network.gnb_ids)
    assert nx.utils.edges_equal(graph.edges, expected)


def test_significance_is_the_overlap_or_else_the_inverse_distance():
    gnbs = [{"id": "a", "x": 0, "y": 0}, {"id": "b", "x": 300, "y": 0}]
    zones = [{"id": "1", "x": 150, "y": 0}, {"id": "2", "x": -200, "y": 0, "vehicles": 3}]
    network = crabpgm.load_network({"gnbs": gnbs, "zones": zones})
    assert interaction_graph(network).edges["a", "b"]["significance"] == 1 / 4
    assert not interaction_graph(network, overlap=1 / 4).edges
    by_distance = interaction_graph(network, criteria="distance")
    assert by_distance.edges["a", "b"]["significance"] == 1 / 300
    with pytest.warns(crabpgm.CrabWarning, match="distance_m has no effect"):
        interaction_graph(network, distance_m=10)
    with pytest.raises(InputError, match=r"criteria: .*'nearness'"):
        interaction_graph(network, criteria="nearness")


@pytest.mark.parametrize("feature", searched(*FEATURES, "3gpp"))
@settings(max_examples=4)
@given(seed=seeds)
def test_chi_is_the_rate_of_the_pair_with_all_others_silent(feature, seed):
    network = scatter(seed, feature, zones=25)
    if feature == "3gpp":
        network = replace(network, channel=ChannelSettings(model="3gpp"))
    mrf = compile_mrf(network, candidates=4, seed=seed)
    assert mrf.edges
    for g, h in mrf.edges:
        rates = [
            [evaluate(network, {g: first, h: second}).total_rate_gbps for second in mrf.states(h)]
            for first in mrf.states(g)
        ]
        assert np.exp(mrf.log_potential(g, h)) == pytest.approx(np.array(rates), abs=1e-9)


@pytest.mark.parametrize("feature", ["plain", "panels"])
@pytest.mark.parametrize(
    "radio",
    [
        TINY_CODEBOOK,
        {"max_beams": 3, "beamwidths_deg": [40, 100], "direction_step_deg": 60},
        {"max_beams": 4, "beamwidths_deg": [20, 50], "direction_step_deg": 90, "gnb_array": 6},
    ],
)
def test_a_small_codebook_is_listed_whole(feature, radio):
    network = scatter(1, feature, **radio)
    mrf = compile_mrf(network)
    for gnb, name in enumerate(network.gnb_ids):
        assert sorted(mrf.states(name)) == sorted(configurations(network, gnb))


def test_a_large_codebook_gives_a_varied_list_of_the_length_asked_for():
    network = crabpgm.generate_city(size=4)
    for length, mrf in ((32, compile_mrf(network)), (7, compile_mrf(network, candidates=7))):
        assert {len(set(mrf.states(name))) for name in network.gnb_ids} == {length}
    assert mrf.states("g0") != compile_mrf(network, candidates=7, seed=1).states("g0")


def test_a_gnb_with_no_neighbour_has_its_own_rate_as_potential():
    network = scatter(2, gnbs=1, **TINY_CODEBOOK)
    mrf = compile_mrf(network)
    rates = np.array([evaluate(network, {"g0": s}).total_rate_gbps for s in mrf.states("g0")])
    assert crabpgm.belief_propagation(mrf).marginals["g0"] == pytest.approx(rates / rates.sum())


def test_a_compiled_tree_matches_pgmpy():
    gnbs = [{"id": f"g{n}", "x": 500 * n, "y": 0} for n in range(5)]
    zones = [{"id": f"z{n}", "x": 50 * n, "y": 60 * math.sin(n) + 5} for n in range(41)]
    mrf = compile_mrf(crabpgm.load_network({"gnbs": gnbs, "zones": zones}), overlap=0.05)
    assert nx.is_tree(nx.Graph(mrf.edges))
    exact, result = crabpgm.exact_marginals(mrf), crabpgm.belief_propagation(mrf)
    for name in mrf.variables:
        assert result.marginals[name] == pytest.approx(exact[name], abs=1e-9)


@pytest.mark.parametrize("candidates", [10**6, 10**12, 10**400])
def test_a_huge_candidate_list_is_refused(candidates):
    with pytest.raises(TooLargeError, match="lower candidates"):
        compile_mrf(scatter(0), candidates=candidates)
