"""The anytime search for marginal MAP, and its bounds, against brute force."""

import itertools
import math

import numpy as np
import pytest

from crabpgm import PairwiseMRF, infer
from crabpgm.mrf import method
from crabpgm.mrf.conditioning import condition
from crabpgm.mrf.method import Answer, Budget, Query
from crabpgm.mrf.minibucket import marginal_map
from crabpgm.mrf.minibucket.marginal_map import _MarginalMapSearch, search_marginal_map
from crabpgm.mrf.pairwise import graph_form
from tests.mrf.models import grid_edges, random_spec
from tests.mrf.test_minibucket import tick


@pytest.fixture(autouse=True)
def steady_clock(monkeypatch):
    """Each reading of any clock takes 1 ms, so a run is the same on any machine."""
    tick(monkeypatch, 1e-3)
    monkeypatch.setattr(marginal_map, "now_s", method.now_s)


def sums_over_the_rest(graph, is_target):
    """The log sum at every joint state of the targets, with an axis of 1 for each other one."""
    states = itertools.product(*map(range, graph.sizes))
    scores = np.reshape([graph.score(np.array(each)) for each in states], graph.sizes)
    return np.logaddexp.reduce(scores, axis=tuple(np.flatnonzero(~is_target)), keepdims=True)


def random_problems(count):
    for seed in range(count):
        spec = random_spec(seed, loops=12, scale=2.0, zeros=0.3 * (seed % 2), sizes=(2, 3))
        graph = condition(graph_form(spec.build())[1]).graph
        if graph.variable_count:
            is_target = np.random.default_rng(seed).random(graph.variable_count) < 0.5
            yield graph, is_target, sums_over_the_rest(graph, is_target)


def searched(graph, is_target, memory_bytes=1e9, seconds=1.0):
    budget, answer = Budget(method.now_s() + seconds, memory_bytes), Answer(graph)
    rng = np.random.default_rng(0)
    search_marginal_map(Query.on_graph("MMAP", graph, budget, rng, is_target), answer)
    return answer


def test_with_room_it_finds_and_proves_the_best_targets():
    for graph, is_target, sums in random_problems(30):
        answer = searched(graph, is_target)
        assert answer.exact
        assert answer.lower == pytest.approx(sums.max())
        assert sums[tuple(answer.states * is_target)] == pytest.approx(sums.max())


@pytest.mark.parametrize(("memory_bytes", "seconds"), [(1.0, 0.1), (1e9, 0.0), (1e9, 0.03)])
def test_both_bounds_hold_when_it_is_starved(memory_bytes, seconds):
    for graph, is_target, sums in random_problems(15):
        answer = searched(graph, is_target, memory_bytes, seconds)
        assert answer.lower <= sums[tuple(answer.states * is_target)] + 1e-9
        assert sums.max() - 1e-9 <= answer.upper < math.inf
        assert not answer.exact or answer.lower == pytest.approx(sums.max())


@pytest.mark.parametrize("limit", [1, 9])
def test_split_mini_buckets_bound_it_in_any_order(limit):
    gaps = []
    for graph, is_target, sums in random_problems(30):
        rng, budget = np.random.default_rng(0), Budget(1e9, 1e9)
        query = Query.on_graph("MMAP", graph, budget, rng, is_target)
        search = _MarginalMapSearch(query, is_target, Answer(graph), lambda *_: None)
        buckets = marginal_map.build_buckets(graph, rng.permutation(graph.variable_count), limit)
        bound = search._run_minibuckets(buckets, 1e9)
        assert bound >= sums.max() - 1e-9
        gaps.append((bound - sums.max()) / (search._independent_bound() - sums.max() + 1e-9))
    assert np.median(gaps) < 0.5


def random_grid(side):
    rng, edges = np.random.default_rng(0), grid_edges(side)
    tables = rng.normal(size=(len(edges), 2, 2))
    return PairwiseMRF.from_arrays(0.3 * rng.normal(size=(side * side, 2)), edges, tables)


def test_neighbourhood_moves_alone_improve_on_the_map_and_reach_the_optimum(monkeypatch):
    mrf, is_target = random_grid(8), np.arange(64) % 3 == 1
    targets = np.flatnonzero(is_target).tolist()
    best, most_probable = infer(mrf, "MMAP", targets=targets), infer(mrf, "MAP").assignment
    assert infer(mrf, "PR", {v: most_probable[v] for v in targets}).log_z < best.log_score - 0.01
    monkeypatch.setattr(_MarginalMapSearch, "_tighten_bound", lambda *_: None)
    answer = searched(graph_form(mrf)[1], is_target)
    assert (answer.method, answer.lower) == ("neighbourhoods", pytest.approx(best.log_score))


@pytest.mark.parametrize("name", ["auto", "search"])
def test_infer_searches_where_the_constrained_order_is_too_wide(name):
    """Summing out the hub joins all 60 targets. Given the hub, each is a problem of its own."""
    rng = np.random.default_rng(0)
    log_unary, tables = rng.normal(size=(61, 2)), rng.normal(size=(60, 2, 2))
    star = PairwiseMRF.from_arrays(log_unary, [(60, leaf) for leaf in range(60)], tables)
    targets = list(range(60))
    found = infer(star, "MMAP", method=name, time_limit_s=0.5, targets=targets)
    assert found.log_score == pytest.approx(infer(star, "PR", found.assignment).log_z)
    assert infer(star, "MAP").log_score <= found.log_score <= found.upper_bound
    assert found.upper_bound < found.log_score + np.log(2)


def test_where_the_sum_does_not_fit_it_prefers_the_heavier_target_to_the_map(monkeypatch):
    """In state 0, the target ties the rest to one likely state. In state 1 they are free."""
    mrf = random_grid(4)
    mrf.add_variable("target", 2)
    for variable, state in infer(random_grid(4), "MAP").assignment.items():
        logs = np.array([np.where(np.arange(2) == state, 0.05, -9.0), [0.0, 0.0]])
        mrf.add_edge("target", variable, log_potential=logs)
    best = infer(mrf, "MMAP", targets=["target"])
    assert (infer(mrf, "MAP").assignment["target"], best.assignment["target"]) == (0, 1)
    monkeypatch.setattr(_MarginalMapSearch, "_plan_sum", lambda _: None)
    answer = searched(graph_form(mrf)[1], np.arange(17) == 16)
    assert answer.states[16] == 1
    assert answer.lower == pytest.approx(best.log_score)
