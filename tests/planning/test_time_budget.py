"""What a time limit does to a crowded network. `benchmarks/limits.py` shows that it is kept."""

import itertools

import numpy as np
import pytest

from crabpgm import CrabWarning, generate_city, solve
from crabpgm.planning import solver
from crabpgm.planning.incremental.link_tables import build_link_tables
from crabpgm.planning.search import annealing, metropolis
from crabpgm.planning.search.annealing import without_weak_links, without_weak_paths
from crabpgm.radio.scorer import Scorer
from tests.radio.layouts import scatter

CROWDED = scatter(0, gnbs=120, zones=200, span_m=250)


def test_a_zone_keeps_its_strongest_links_only_if_time_is_short():
    full = Scorer(CROWDED)
    assert without_weak_links(full, 1000.0) is full
    few = without_weak_links(full, 0.01).links
    assert set(np.bincount(few.zone)) == {12}
    for zone in (0, 77):
        own = full.links.zone == zone
        strongest = full.links.gnb[own][np.argsort(-np.abs(full.links.amplitude[own]))[:12]]
        assert set(few.gnb[few.zone == zone]) == set(strongest)


def test_the_links_left_out_are_heard_as_noise():
    full = Scorer(CROWDED)
    assignment = full.codebook.encode(solve(CROWDED, "anneal", sweeps=5).beams)
    modelled = without_weak_links(full, 0.01).metrics(assignment, 0.1).total_rate_gbps
    assert 0.5 < modelled / full.metrics(assignment, 0.1).total_rate_gbps < 1


@pytest.mark.parametrize("method", ["crab-plus", "anneal"])
def test_a_search_models_less_and_warns_when_its_first_plan_is_late(method, monkeypatch):
    clock, built = itertools.count(0.0, 10.0), []
    for module in (annealing, solver):
        monkeypatch.setattr(module, "now_s", lambda: next(clock))
    monkeypatch.setattr(
        annealing,
        "build_link_tables",
        lambda *given: built.append(given) or build_link_tables(*given),
    )
    with pytest.warns(CrabWarning, match=f"{method} overran the time limit of 0.05 s"):
        assert solve(CROWDED, method, time_limit_s=0.05).metrics.coverage > 0.9
    assert len(built[0][0][0].links.zone) == 12 * 200


def test_a_long_sweep_can_be_stopped_and_is_the_same_in_pieces(monkeypatch):
    scorer = Scorer(CROWDED)
    start = build_link_tables([scorer], 0.1), scorer.codebook.empty_assignment(), 0, 0
    whole, pieces = metropolis.MetropolisChain(*start), metropolis.MetropolisChain(*start)
    whole.run_pass(0.0, 10)
    monkeypatch.setattr(metropolis, "_LINKS_PER_PIECE", 2000)
    pieces.run_pass(0.0, 10)
    stopped = metropolis.MetropolisChain(*start, lambda: True)
    stopped.run_pass(0.0, 10)
    assert np.array_equal(whole.assignment, pieces.assignment)
    assert np.array_equal(stopped.assignment[:5], whole.assignment[:5])
    assert (stopped.assignment[20:] < 0).all()


def test_leaving_out_weak_paths_barely_changes_a_plans_utility():
    network = generate_city(size=5).with_settings(model="3gpp")
    full = Scorer(network)
    few, assignment = without_weak_paths(full), full.codebook.encode(solve(network, "cawbm").beams)
    assert len(few.links.amplitude) < 0.9 * len(full.links.amplitude)
    assert set(few.links.zone) == set(full.links.zone)
    true = full.metrics(assignment, 0.1).utility
    assert few.metrics(assignment, 0.1).utility == pytest.approx(true, rel=2e-3)
