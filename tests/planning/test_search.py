"""The incremental kernels, against the reference scorer."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from crabpgm import evaluate, generate_city
from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.incremental.link_tables import build_link_tables
from crabpgm.planning.incremental.pair_terms import (
    compute_pair_terms,
    make_candidate_tables,
    make_pair_workspace,
    score_candidates,
)
from crabpgm.planning.search.fusion import fusion_candidates
from crabpgm.planning.search.metropolis import MetropolisChain
from crabpgm.radio.scorer import Scorer
from tests.radio.layouts import aimed_beams, scatter, searched, seeds


def chain_on(scenarios, seed, stream=0):
    tables = build_link_tables(scenarios, 0.1)
    return MetropolisChain(tables, scenarios[0].codebook.empty_assignment(), seed, stream)


@pytest.mark.parametrize(
    "feature",
    searched("plain", "panels", "comp", "paths", "powers", "3gpp", "3d", "3d paths comp panels"),
)
@pytest.mark.parametrize("gnbs", [3, 20])
@settings(max_examples=8)
@given(seed=seeds)
def test_a_chain_keeps_count_of_the_true_utility(feature, gnbs, seed):
    scorer = Scorer(scatter(seed, feature, gnbs=gnbs, zones=40))
    chain = chain_on([scorer], seed)
    for temperature in (2.0, 0.5, 0.0):
        chain.run_pass(temperature, 30)
        true = evaluate(scorer.network, scorer.codebook.decode(chain.assignment)).utility
        assert chain.utility == pytest.approx(true, abs=1e-6)


def test_over_a_horizon_the_utility_is_the_mean_over_the_moved_networks():
    network = generate_city(size=4)
    scenarios = forecast_scenarios(Scorer(network), 3.0)
    chain = chain_on(scenarios, 0)
    chain.run_pass(0.3, 40)
    beams = scenarios[0].codebook.decode(chain.assignment)
    moved = (network.zone_xy + network.velocity_mps * time_s for time_s in (0.5, 1.5, 2.5))
    utilities = [evaluate(replace(network, zone_xy=xy), beams).utility for xy in moved]
    assert chain.utility == pytest.approx(np.mean(utilities))


@settings(max_examples=12)
@given(seed=seeds)
def test_node_and_edge_terms_give_the_true_gain_of_any_two_changes(seed):
    network = scatter(seed, gnbs=4, zones=40, span_m=150)
    scorer = Scorer(network)
    here, other = (scorer.codebook.encode(aimed_beams(network, seed + n)) for n in (0, 1))
    chain = chain_on([scorer], seed)
    chain.reset_to(here)
    tables, pairs = chain.tables, np.array(list(itertools.combinations(range(4), 2)))
    candidates, pair_terms = make_candidate_tables(tables, 4, negligible=0.0), np.zeros((6, 4, 4))
    candidates.beams[:], candidates.counts[:] = fusion_candidates(tables, here, other, 4)
    score_candidates(tables, chain.state, chain.view, candidates)
    work = pairs, make_pair_workspace(tables, 4)
    compute_pair_terms(tables, chain.state, candidates, *work, pair_terms, np.zeros(6))
    for (g, h), table in zip(pairs, pair_terms, strict=True):
        for a, b in itertools.product(range(candidates.counts[g]), range(candidates.counts[h])):
            assignment = here.copy()
            assignment[g], assignment[h] = candidates.beams[g, a], candidates.beams[h, b]
            gain = evaluate(network, scorer.codebook.decode(assignment)).utility - chain.utility
            terms = candidates.gains[g, a] + candidates.gains[h, b] + table[a, b]
            assert terms == pytest.approx(gain, abs=1e-6)


def test_fusion_swaps_similar_beams_whatever_their_rf_chains():
    tables = build_link_tables([Scorer(scatter(0, gnbs=1))], 0.1)
    mine, theirs = np.array([[10, 100, 200, -1]]), np.array([[-1, 203, 12, 100]])
    [beams], [count] = fusion_candidates(tables, mine, theirs, 16)
    expected = [[first, 100, third, -1] for first in (10, 12) for third in (200, 203)]
    assert sorted(beams[:count].tolist()) == expected


@pytest.mark.parametrize("most", [2, 5, 16])
@given(seed=seeds)
def test_fusion_lists_only_feasible_and_distinct_candidates(most, seed):
    network = scatter(seed, gnbs=5, zones=40, gnb_array=30)
    scorer = Scorer(network)
    mine, theirs = (scorer.codebook.encode(aimed_beams(network, seed + n)) for n in (0, 1))
    beams, counts = fusion_candidates(build_link_tables([scorer], 0.1), mine, theirs, most)
    assert np.array_equal(beams[:, 0], mine)
    for gnb, count in enumerate(counts):
        listed = list(map(scorer.codebook.configuration, beams[gnb, :count]))
        assert len(set(listed)) == count
        assert scorer.codebook.configuration(theirs[gnb]) in listed
        assert not any(scorer.codebook.violation(gnb, one) for one in listed)


@pytest.mark.parametrize("feature", searched("plain", "comp", "paths", "3gpp", "3d powers comp"))
@pytest.mark.parametrize(
    "radio", [{"sidelobe_floor_db": 20}, {"rate": "cqi-256"}, {}], ids=["floor", "256", "weights"]
)
@settings(max_examples=4)
@given(seed=seeds)
def test_the_search_models_less_ideal_radios_and_weights(feature, radio, seed):
    network = scatter(seed, feature, gnbs=5, zones=40, **radio)
    if not radio:
        network = replace(network, utility_weight=np.random.default_rng(seed).uniform(0.3, 3, 40))
    scorer = Scorer(network)
    chain = chain_on([scorer], seed)
    for temperature in (1.0, 0.0):
        chain.run_pass(temperature, 30)
        true = evaluate(network, scorer.codebook.decode(chain.assignment)).utility
        assert chain.utility == pytest.approx(true, abs=1e-6)


@pytest.mark.parametrize("feature", searched("plain", "3d powers comp"))
@settings(max_examples=8)
@given(seed=seeds)
def test_each_group_moves_only_if_the_true_utility_does_not_fall(feature, seed):
    comp = {"comp_gnbs": 3} if "comp" in feature else {}
    network = scatter(seed, feature, gnbs=6, zones=60, span_m=600, **comp)
    scorer, groups = Scorer(network), np.array([2, 0, 2, 1, 0, 3])
    expected, other = (scorer.codebook.encode(aimed_beams(network, seed + n)) for n in (0, 1))
    chain = chain_on([scorer], seed)
    chain.reset_to(expected)
    chain.accept_improving_groups(other, groups)
    for group in range(4):
        trial = np.where((groups == group)[:, None], other, expected)
        expected = max(
            trial, expected, key=lambda assignment: scorer.metrics(assignment, 0.1).utility
        )
    assert chain.utility == pytest.approx(scorer.metrics(expected, 0.1).utility, abs=1e-6)
