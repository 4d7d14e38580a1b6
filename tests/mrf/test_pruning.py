"""Pruning, against reverse-delete done the slow way with networkx."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import ConvergenceWarning, ModelError, PairwiseMRF, belief_propagation
from tests.mrf.models import assert_same_marginals, ising, random_spec, seeds, spin_glass


def without(mrf, edges):
    graph = mrf.to_networkx()
    graph.remove_edges_from(edges)
    return PairwiseMRF.from_networkx(graph)


def reverse_delete(mrf, significance):
    graph, removed = mrf.to_networkx(), []
    for edge in sorted(mrf.edges, key=significance.get):
        graph.remove_edge(*edge)
        if nx.has_path(graph, *edge):
            removed.append(edge)
        else:
            graph.add_edge(*edge)
    return removed


@pytest.mark.slow
@given(
    seeds,
    st.sampled_from([True, "batch"]),
    st.sampled_from([{}, {"mode": "max"}, {"protocol": "paper"}, {"schedule": "residual"}]),
    st.sampled_from([1, 20]),
)
def test_pruning_keeps_the_components_and_ends_converged(seed, prune, way, iterations):
    spec = random_spec(seed, loops=6, scale=8.0, zeros=0.1)
    spec.states["alone"] = [0, 1]
    mrf = spec.build()
    result = belief_propagation(mrf, prune=prune, max_iterations=iterations, **way)
    assert result.converged
    assert nx.number_connected_components(without(mrf, result.pruned_edges).to_networkx()) == 2
    assert result.log_score == pytest.approx(spec.score(result.assignment))


@given(seeds)
def test_edges_go_in_reverse_delete_order(seed):
    mrf = spin_glass(seed)
    values = np.random.default_rng(seed).random(len(mrf.edges))
    turned = {edge[::-1]: value for edge, value in zip(mrf.edges, values, strict=True)}
    expected = reverse_delete(mrf, dict(zip(mrf.edges, values, strict=True)))
    for significance, prune in itertools.product((values, turned), (True, "batch")):
        result = belief_propagation(mrf, prune=prune, significance=significance, max_iterations=1)
        assert result.pruned_edges == expected


def test_a_model_that_oscillates_loses_its_weakest_edges_and_no_more():
    mrf = spin_glass()
    with pytest.warns(ConvergenceWarning):
        assert belief_propagation(mrf, max_iterations=5000).residuals[-500:].min() > 0.01
    result = belief_propagation(mrf, prune=True)
    couplings = {edge: abs(mrf.log_potential(*edge)[0, 0]) for edge in mrf.edges}
    order, count = reverse_delete(mrf, couplings), len(result.pruned_edges)
    assert 0 < count < len(order)
    assert result.pruned_edges == order[:count]
    assert result.total_iterations == 1000 * count + result.iterations
    assert len(mrf.edges) == 28
    rest = belief_propagation(without(mrf, order[:count]))
    assert_same_marginals(result.marginals, rest.marginals)
    assert result.log_z == pytest.approx(rest.log_z)
    assert_same_marginals(result.edge_marginals, rest.edge_marginals)
    with pytest.warns(ConvergenceWarning):
        belief_propagation(without(mrf, order[: count - 1]))


def test_batches_need_few_runs():
    result = belief_propagation(spin_glass(size=40), prune="batch", max_iterations=1)
    assert len(result.pruned_edges) == 780 - 39
    assert result.total_iterations <= 7


def test_a_model_that_converges_keeps_every_edge():
    assert belief_propagation(spin_glass(strength=0.1), prune=True).pruned_edges == []


def test_significance_ignores_scale_and_padding_and_spares_hard_constraints():
    tables = np.zeros((3, 3, 3))
    tables[0, 0, 1] = -np.inf
    tables[1, 0, 0] = 2.0
    tables[2] = [[501, 500, 900], [500, 500, -np.inf], [0, 0, 0]]
    mrf = PairwiseMRF.from_arrays([[0, 1, -np.inf]] * 3, [(0, 1), (1, 2), (2, 0)], tables)
    assert belief_propagation(mrf, prune=True, max_iterations=1).pruned_edges == [(2, 0)]


def test_a_larger_factor_lets_go_of_a_variable_by_name():
    mrf, table = PairwiseMRF(), np.arange(1, 9).reshape(2, 2, 2)
    for name in "abcd":
        mrf.add_variable(name, 2)
    mrf.add_factor(["a", "b", "c"], table)
    mrf.add_factor(["a", "b", "d"], table)
    result = belief_propagation(mrf, prune=True, max_iterations=1)
    assert (result.converged, result.pruned_edges) == (True, [(("a", "b", "c"), "a")])


def test_a_pruned_result_can_start_the_next_run():
    earlier = belief_propagation(spin_glass(), prune=True)
    mild = spin_glass(strength=0.1)
    warm = belief_propagation(mild, warm_start=earlier)
    assert_same_marginals(warm.marginals, belief_propagation(mild).marginals, 1e-7)


@pytest.mark.parametrize(
    ("significance", "message"),
    [({}, r"no value for edge \(0, 1\)"), ([1, 2], "one per edge"), ([np.nan], r"NaN for edge")],
)
def test_bad_significance_is_refused(significance, message):
    with pytest.raises(ModelError, match=message):
        belief_propagation(ising([0, 0], [(0, 1)], [1]), prune=True, significance=significance)
