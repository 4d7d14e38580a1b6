"""How `crab` decides, and what it counts."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import compile_mrf, evaluate, solve
from tests.radio.layouts import TINY_CODEBOOK, scatter


def corner():
    """One configuration of five serves anyone."""
    gnbs = [{"id": "a", "x": 0, "y": 0}]
    zones = [{"id": "1", "x": 50, "y": 0}]
    radio = {"max_beams": 1, "beamwidths_deg": [10], "direction_step_deg": 90}
    return crabpgm.load_network({"gnbs": gnbs, "zones": zones, "radio": radio})


def test_it_draws_as_often_as_its_marginals_say():
    network = scatter(5, **TINY_CODEBOOK)
    plans = [solve(network, "crab", seed=seed) for seed in range(120)]
    seen, by_marginals, by_uniform = 0.0, 0.0, 0.0
    for plan in plans:
        for name, ranks in plan.marginals.items():
            chance = {beams: probability for probability, beams in ranks}
            seen += chance[plan.beams[name]]
            by_marginals += sum(probability**2 for probability in chance.values())
            by_uniform += 1 / len(chance)
    assert abs(seen - by_marginals) < 0.4 * (by_marginals - by_uniform)


def test_only_the_uniform_control_draws_what_the_marginal_rules_out():
    def draws(**options):
        return Counter(solve(corner(), "crab", seed=n, **options).beams["a"] for n in range(40))

    assert list(draws()) == [(crabpgm.Beam(0, 10),)]
    assert len(draws(decision="uniform")) == 5


@pytest.mark.parametrize("decision", ["uniform", "own-best"])
def test_the_controls_have_the_same_candidates_and_send_nothing(decision):
    network = scatter(3)
    plan = solve(network, "crab", decision=decision, candidates=6)
    mrf = compile_mrf(network, candidates=6)
    assert plan.inference.messages_sent == plan.inference.iterations == 0
    for name, ranks in plan.marginals.items():
        assert {beams for _, beams in ranks} == set(mrf.states(name))
        alone = {beams: evaluate(network, {name: beams}).total_rate_gbps for _, beams in ranks}
        if decision == "own-best":
            assert alone[plan.beams[name]] == pytest.approx(max(alone.values()))
        else:
            assert {probability for probability, _ in ranks} == {1 / len(ranks)}


def test_chi_can_be_on_shannon_rates_while_the_network_has_cqi():
    network = scatter(1, zones=25)
    shannon = replace(network, radio=network.radio.model_copy(update={"rate": "shannon"}))
    mrf = compile_mrf(network, candidates=3, chi="shannon")
    g, h = mrf.edges[0]
    rates = [
        [evaluate(shannon, {g: first, h: second}).total_rate_gbps for second in mrf.states(h)]
        for first in mrf.states(g)
    ]
    assert np.exp(mrf.log_potential(g, h)) == pytest.approx(np.array(rates), abs=1e-9)
    plan = solve(network, "crab", candidates=3, chi="shannon")
    assert plan.metrics == evaluate(network, plan)
    assert plan.marginals != solve(network, "crab", candidates=3).marginals


def test_the_iterations_of_every_run_are_counted():
    inference = solve(scatter(0, gnbs=5, zones=40, span_m=500), "crab", max_iterations=2).inference
    assert inference.iterations > 2 * len(inference.pruned_edges) > 0


def test_the_hub_of_a_star_is_its_busiest_gnb():
    gnbs = {"id": ["west", "hub", "east"], "x": [-150, 0, 150], "y": [0, 0, 0]}
    network = crabpgm.Network.from_tables(gnbs, [(-75, 9), (75, 9)], radio={"range_m": 100})
    run = solve(network, "crab", candidates=2).inference
    assert (run.busiest_gnb, run.busiest_bytes) == ("hub", 8 * 2 * run.busiest_messages)
    assert run.messages_sent / 3 < run.busiest_messages < run.messages_sent
