"""To and from networkx and pgmpy, and exact marginals."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import (
    CrabWarning,
    ImpossibleModelError,
    ModelError,
    PairwiseMRF,
    TooLargeError,
    belief_propagation,
    exact_marginals,
)
from tests.mrf.models import (
    assert_same_marginals,
    grid_edges,
    ising,
    possible_evidence,
    random_spec,
    seeds,
    spin_glass,
)

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
TABLE = np.array([[1.0, 2], [3, 5]])


def assert_equals_brute_force(mrf, spec):
    assert {name: mrf.states(name) for name in mrf.variables} == spec.states
    result = belief_propagation(mrf)
    assert_same_marginals(result.marginals, {name: spec.marginal(name) for name in spec.states})
    assert result.log_z == pytest.approx(spec.log_z(), abs=1e-9)


@given(seeds, st.sampled_from([1.0, 2000.0]))
def test_a_round_trip_through_networkx_changes_nothing(seed, scale):
    spec = random_spec(seed, scale=scale, zeros=0.2)
    spec.factors.append(((), np.array(1.5)))
    assert_equals_brute_force(PairwiseMRF.from_networkx(spec.build().to_networkx()), spec)


@pytest.mark.slow
@given(seeds, st.booleans())
def test_a_round_trip_through_pgmpy_changes_nothing(seed, factor_graph):
    spec = random_spec(seed, scale=20.0, zeros=0.2, larger=True)
    spec.factors.append(((), np.array(1.5)))
    theirs = spec.build().to_pgmpy(factor_graph=factor_graph)
    assert np.log(theirs.get_partition_function()) == pytest.approx(spec.log_z())
    assert_equals_brute_force(PairwiseMRF.from_pgmpy(theirs), spec)


@pytest.mark.parametrize(
    ("kind", "attributes", "rows"),
    [(nx.Graph, {}, "a"), (nx.Graph, {"rows": "b"}, "b"), (nx.DiGraph, {}, "b")],
)
def test_whose_states_a_graphs_rows_are(kind, attributes, rows):
    graph = kind()
    graph.add_node("a", states=2)
    graph.add_node("b", log_potential=[0, 1])
    graph.add_edge("b", "a", potential=TABLE, **attributes)
    mrf = PairwiseMRF.from_networkx(graph)
    assert mrf.potential(rows, "b" if rows == "a" else "a") == pytest.approx(TABLE)


def test_what_a_graph_lacks_or_cannot_hold_is_named():
    graph = nx.path_graph(2)
    with pytest.raises(ModelError, match="variable 0: needs a states"):
        PairwiseMRF.from_networkx(graph)
    nx.set_node_attributes(graph, 2, "states")
    with pytest.raises(ModelError, match=r"edge \(0, 1\): give either"):
        PairwiseMRF.from_networkx(graph)
    mrf = spin_glass()
    mrf.add_factor([0, 1, 2], np.ones((2, 2, 2)))
    with pytest.raises(ModelError, match=r"factor \(0, 1, 2\)"):
        mrf.to_networkx()


def test_each_pgmpy_factor_is_read_in_its_own_state_order():
    from pgmpy.factors.discrete import DiscreteFactor
    from pgmpy.models import DiscreteMarkovNetwork

    network = DiscreteMarkovNetwork([("a", "b")])
    network.add_factors(
        DiscreteFactor(["a"], [3], [1, 2, 3], {"a": ["x", "y", "z"]}),
        DiscreteFactor(["a"], [3], [1, 2, 3], {"a": ["x", "y", "z"]}),
        DiscreteFactor(["b", "a"], [2, 3], range(6), {"a": ["y", "z", "x"], "b": [1, 0]}),
    )
    mrf = PairwiseMRF.from_pgmpy(network)
    assert (mrf.states("a"), mrf.states("b")) == (["x", "y", "z"], [1, 0])
    assert mrf.potential("a") == pytest.approx([1, 4, 9])
    assert mrf.potential("b", "a") == pytest.approx(np.array([[2, 0, 1], [5, 3, 4]]))
    network.factors.insert(0, DiscreteFactor(["a"], [3], [5, 1, 1]))
    assert PairwiseMRF.from_pgmpy(network).potential("a") == pytest.approx([5, 4, 9])
    network.add_factors(DiscreteFactor(["a"], [3], [1, 1, 1], {"a": ["x", "y", "w"]}))
    with pytest.raises(ModelError, match="variable 'a': one factor calls its states"):
        PairwiseMRF.from_pgmpy(network)


def test_a_bayesian_network_follows_bayes_rule():
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    network = DiscreteBayesianNetwork([("ill", "test")])
    test = TabularCPD("test", 2, [[0.9, 0.2], [0.1, 0.8]], ["ill"], [2])
    network.add_cpds(TabularCPD("ill", 2, [[0.99], [0.01]]), test)
    result = belief_propagation(PairwiseMRF.from_pgmpy(network), evidence={"test": 1})
    assert result.marginals["ill"][1] == pytest.approx(0.008 / (0.008 + 0.099))


def test_tables_that_floats_cannot_hold_are_rescaled_with_a_warning():
    mrf = PairwiseMRF.from_arrays([[1000, 1002]], [], [])
    with pytest.warns(CrabWarning, match="log Z changes by -1001,"):
        assert mrf.to_pgmpy().factors[0].values == pytest.approx(np.exp([-1, 1]))


@pytest.mark.slow
@given(seeds, st.sampled_from([1.0, 690.0]), st.sampled_from([0.0, 0.4]))
def test_exact_marginals_equal_brute_force_with_loops(seed, scale, zeros):
    spec = random_spec(seed, loops=4, scale=scale, zeros=zeros, larger=True)
    evidence = possible_evidence(spec, seed)
    expected = {name: spec.marginal(name, evidence=evidence) for name in spec.states}
    assert_same_marginals(exact_marginals(spec.build(), evidence=evidence), expected)


@pytest.mark.slow
def test_exact_marginals_on_a_long_ring_follow_its_transfer_matrix():
    length, coupling = 1200, 3.0
    ring = ising(
        np.zeros(length), [(i, (i + 1) % length) for i in range(length)], [coupling] * length
    )
    decay = np.tanh(coupling)
    correlation = (decay**300 + decay**900) / (1 + decay**length)
    found = exact_marginals(ring, evidence={0: 1})[300]
    assert found[1] - found[0] == pytest.approx(correlation, abs=1e-9)


def test_exact_marginals_see_a_contradiction_around_a_loop():
    differ = np.broadcast_to([[-np.inf, 0], [0, -np.inf]], (3, 2, 2))
    with pytest.raises(ImpossibleModelError, match="no possible state"):
        exact_marginals(PairwiseMRF.from_arrays(np.zeros((3, 2)), [(0, 1), (1, 2), (2, 0)], differ))


@pytest.mark.slow
def test_exact_inference_that_cannot_fit_is_refused():
    edges = grid_edges(40)
    with pytest.raises(TooLargeError, match="would not fit"):
        exact_marginals(ising(np.zeros(1600), edges, np.ones(len(edges))))


def from_pgmpy_factors(*factors):
    from pgmpy.factors.discrete import DiscreteFactor
    from pgmpy.models import DiscreteMarkovNetwork

    network = DiscreteMarkovNetwork([("a", "b")])
    for scope, values, names in factors:
        network.add_factors(DiscreteFactor(list(scope), np.shape(values), values, names))
    return PairwiseMRF.from_pgmpy(network)


@pytest.mark.parametrize("labels", [[1, 0], [True, False], [1.0, 0.0], ["1", "0"], [1, 2]])
@pytest.mark.parametrize("order", [1, -1])
def test_numbered_states_that_could_be_matched_in_two_ways_are_refused(labels, order):
    factors = [("a", [1, 3], {"a": labels}), ("ab", TABLE, {})]
    with pytest.raises(ModelError, match=r"variable 'a'.*by label or by position"):
        from_pgmpy_factors(*factors[::order])


def test_state_names_may_be_partial_but_not_of_the_wrong_length():
    mrf = from_pgmpy_factors(("ab", TABLE, {"b": ["x", "y"]}), ("b", [1, 3], {}))
    assert (mrf.states("a"), mrf.states("b")) == ([0, 1], ["x", "y"])
    assert mrf.potential("a", "b") == pytest.approx(TABLE)
    with pytest.raises(ModelError, match="variable 'b': has 2 states"):
        from_pgmpy_factors(("ab", TABLE, {"b": ["x"]}))


@pytest.mark.parametrize(
    ("prior", "given", "cause"),
    [
        (None, True, "'a': has no CPD"),
        ([[0.5], [0.5]], False, r"'b': its parents are \['a'\]"),
        ([[5], [5]], True, "'a': .* do not sum to one"),
    ],
)
def test_a_bayesian_network_that_pgmpy_refuses_is_refused_by_name(prior, given, cause):
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    network = DiscreteBayesianNetwork([("a", "b")])
    network.add_cpds(
        TabularCPD("b", 2, np.eye(2), ["a"], [2]) if given else TabularCPD("b", 2, [[1], [0]])
    )
    if prior:
        network.add_cpds(TabularCPD("a", 2, prior))
    with pytest.raises(ValueError, match=r"CPD|Sum"):
        network.check_model()
    with pytest.raises(ModelError, match=cause):
        PairwiseMRF.from_pgmpy(network)
