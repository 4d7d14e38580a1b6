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
)
from crabpgm.planning.search.fusion import list_fusion_candidates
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
def test_a_walk_keeps_count_of_the_true_utility(feature, gnbs, seed):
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
    list_fusion_candidates(
        tables, chain.state, chain.view, candidates, other, np.empty(4, np.int64)
    )
    work = pairs, make_pair_workspace(tables, 4)
    compute_pair_terms(tables, chain.state, candidates, *work, pair_terms, np.zeros(6))
    for (g, h), table in zip(pairs, pair_terms, strict=True):
        for a, b in itertools.product(range(candidates.counts[g]), range(candidates.counts[h])):
            assignment = here.copy()
            assignment[g], assignment[h] = candidates.beams[g, a], candidates.beams[h, b]
            gain = evaluate(network, scorer.codebook.decode(assignment)).utility - chain.utility
            terms = candidates.gains[g, a] + candidates.gains[h, b] + table[a, b]
            assert terms == pytest.approx(gain, abs=1e-6)


def test_mixtures_trade_like_beams_whatever_their_slots():
    scorer = Scorer(scatter(0, gnbs=1))
    chain = chain_on([scorer], 0)
    chain.reset_to(np.array([[10, 100, 200, -1]]))
    candidates, other = (
        make_candidate_tables(chain.tables, 16, 0.0),
        np.array([[-1, 203, 12, 100]]),
    )
    list_fusion_candidates(
        chain.tables, chain.state, chain.view, candidates, other, np.empty(4, np.int64)
    )
    drawn = sorted(candidates.beams[0, : candidates.counts[0]].tolist())
    assert drawn == [[first, 100, third, -1] for first in (10, 12) for third in (200, 203)]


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
