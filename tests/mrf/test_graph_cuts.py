"""Minimum cuts against networkx, and MAP by graph cuts against brute force."""

import itertools

import networkx as nx
import numpy as np
import pytest

from crabpgm import ImpossibleModelError, InputError, PairwiseMRF, infer
from crabpgm.mrf import method, method_selection
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.map_search.max_flow import FlowNetwork
from tests.mrf.models import Spec, grid_edges, ising, possible_evidence, spin_glass

LABELS = np.arange(4)
DISTANCE = np.abs(LABELS[:, None] - LABELS)
METRICS = [1.0 * (DISTANCE > 0), np.minimum(DISTANCE, 2.0), np.sqrt(DISTANCE)]


def random_pairs(rng, count):
    pairs = [pair for pair in itertools.combinations(range(count), 2) if rng.random() < 0.6]
    return [pair[:: rng.choice([1, -1])] for pair in pairs]


def submodular_spec(seed, zeros):
    """Per-edge tables, with the states of random variables swapped. Even seeds have ties."""
    rng, count = np.random.default_rng(seed), 9

    def draw(*shape):
        return rng.normal(size=shape) if seed % 2 else 1.0 * rng.integers(-2, 3, shape)

    steps = rng.choice([1, -1], count)
    factors = [((variable,), 2 * draw(2)) for variable in range(count)]
    for first, second in random_pairs(rng, count):
        unequal = np.where(rng.random((2, 2)) < zeros, np.inf, np.abs(draw(2, 2)) / 2)
        logs = draw(2, 1) + draw(1, 2) - np.where(np.eye(2), 0.0, unequal)
        factors.append(((first, second), logs[:: steps[first], :: steps[second]]))
    return Spec({variable: [0, 1] for variable in range(count)}, factors)


def metric_spec(seed, metrics=METRICS):
    """Per-edge weights, variables of 3 or 4 labels, and zeros among the unaries."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, 5, 7)
    factors = []
    for variable, size in enumerate(sizes):
        ruled_out = np.arange(size) == rng.integers(8)
        factors.append(((variable,), np.where(ruled_out, -np.inf, rng.normal(size=size))))
    for first, second in random_pairs(rng, 7):
        costs = rng.random() * metrics[rng.integers(len(metrics))]
        factors.append(((first, second), -costs[: sizes[first], : sizes[second]]))
    return Spec({variable: list(range(size)) for variable, size in enumerate(sizes)}, factors)


def noisy_image(side, labels, seed=0):
    """A Potts model with one shared table."""
    rng, stripes = np.random.default_rng(seed), np.arange(side * side) // (7 * side) % labels
    log_unary = 1.0 * (stripes[:, None] == np.arange(labels)) + rng.normal(size=(side**2, labels))
    return PairwiseMRF.from_arrays(log_unary, grid_edges(side), 0.9 * np.eye(labels))


@pytest.mark.parametrize("seed", range(8))
def test_the_flow_and_the_cut_match_networkx(seed):
    rng, edges = np.random.default_rng(seed), grid_edges(12)
    capacities, terminal = rng.integers(0, 9, (len(edges), 2)), rng.integers(-6, 7, 144)
    network = FlowNetwork(144, edges.ravel())
    network.capacity[network.arc_of_edge] = capacities[:, 0]
    network.capacity[network.reverse[network.arc_of_edge]] = capacities[:, 1]
    network.terminal[:] = terminal
    network.maximise_flow(lambda _: None)
    graph = nx.DiGraph()
    for (first, second), (forward, backward) in zip(edges, capacities, strict=True):
        graph.add_edge(first, second, capacity=forward)
        graph.add_edge(second, first, capacity=backward)
    for node, supply in enumerate(terminal):
        graph.add_edge(*(("s", node) if supply > 0 else (node, "t")), capacity=abs(supply))
    flow = nx.maximum_flow_value(graph, "s", "t")
    assert -terminal[terminal < 0].sum() - network.unused_sink_capacity() == flow
    sink_side = {"t", *np.flatnonzero(network.sink_side())}
    crossing = nx.edge_boundary(graph, set(graph) - sink_side, data="capacity")
    assert sum(capacity for *_, capacity in crossing) == flow


@pytest.mark.parametrize("zeros", [0.0, 0.15])
def test_a_minimum_cut_finds_and_proves_the_best_state(zeros):
    for seed in range(60):
        spec = submodular_spec(seed, zeros)
        evidence = possible_evidence(spec, seed) if seed % 3 else None
        found = infer(spec.build(), "MAP", evidence, method="graph-cut")
        assert found.exact
        best = pytest.approx(spec.joint(evidence).max())
        assert spec.joint(evidence)[tuple(found.state_indices)] == best
        assert found.log_score == found.upper_bound == best


def test_a_minimum_cut_finds_the_largest_independent_set_of_a_bipartite_graph():
    graph = nx.bipartite.random_graph(40, 50, 0.05, seed=1)
    apart = np.array([[0.0, 0.0], [0.0, -np.inf]])
    mrf = PairwiseMRF.from_arrays(np.tile([0.0, 1.0], (90, 1)), list(graph.edges), apart)
    matching = nx.bipartite.maximum_matching(graph, range(40))
    found = infer(mrf, "MAP", method="graph-cut")
    assert (found.log_score, found.exact) == (90 - len(matching) / 2, True)


def test_evidence_can_make_a_model_submodular():
    frustrated = ising([0.1, -0.2, 0.3], [(0, 1), (1, 2), (2, 0)], [1.0, 1.0, -1.0])
    with pytest.raises(InputError, match="binary and submodular"):
        infer(frustrated, "MAP", method="graph-cut")
    found = infer(frustrated, "MAP", {0: 1}, method="graph-cut")
    assert found.exact
    assert found.log_score == pytest.approx(infer(frustrated, "MAP", {0: 1}).log_score)


def test_contradictory_evidence_is_refused():
    equal = np.where(np.eye(2), 0.0, -np.inf)
    chain = PairwiseMRF.from_arrays(np.zeros((3, 2)), [(0, 1), (1, 2)], equal)
    with pytest.raises(ImpossibleModelError):
        infer(chain, "MAP", {0: 0, 2: 1}, method="graph-cut")


def test_no_expansion_move_improves_the_result_on_a_metric():
    for seed in range(40):
        spec = metric_spec(seed)
        evidence = possible_evidence(spec, seed) if seed % 2 else None
        found, joint = infer(spec.build(), "MAP", evidence, "graph-cut"), spec.joint(evidence)
        assert found.log_score == pytest.approx(joint[tuple(found.state_indices)])
        assert found.upper_bound >= joint.max() - 1e-9
        for label in LABELS:
            offers = zip(found.state_indices, joint.shape, strict=True)
            move = np.ix_(*([state, label if label < size else state] for state, size in offers))
            assert joint[move].max() <= found.log_score + 1e-9


@pytest.mark.parametrize("costs", [DISTANCE**2.0, np.where(DISTANCE > 2, np.inf, DISTANCE)])
def test_on_a_semimetric_expansion_improves_on_its_start(costs):
    gains = []
    for seed in range(20):
        spec = metric_spec(seed, [costs])
        start = spec.score({v: logs.argmax() for (v, *more), logs in spec.factors if not more})
        found = infer(spec.build(), "MAP", method="graph-cut")
        assert found.log_score == pytest.approx(spec.score(found.assignment))
        assert found.log_score > -np.inf
        gains.append(found.log_score - start)
    assert min(gains) > -1e-9
    assert np.median(gains) > 1


@pytest.mark.parametrize("labels", [2, 3])
def test_a_model_without_edges_is_solved(labels):
    mrf = PairwiseMRF.from_arrays(np.eye(labels), np.empty((0, 2), int), np.eye(labels))
    found = infer(mrf, "MAP", method="graph-cut")
    assert (found.log_score, found.exact) == (labels, True)


def test_other_models_and_tasks_are_refused():
    repulsive = PairwiseMRF.from_arrays(np.zeros((4, 3)), grid_edges(2), -np.eye(3))
    ternary = noisy_image(2, 2)
    ternary.add_factor([0, 1, 2], np.arange(1.0, 9).reshape(2, 2, 2))
    for mrf in (repulsive, ternary, spin_glass()):
        with pytest.raises(InputError, match="use 'auto'"):
            infer(mrf, "MAP", method="graph-cut")
    with pytest.raises(InputError, match="is for MAP"):
        infer(repulsive, "MAR", method="graph-cut")


def test_auto_proves_a_binary_image_without_an_elimination_order(monkeypatch):
    mrf = noisy_image(12, 2)
    eliminated = infer(mrf, "MAP", method="exact")
    monkeypatch.setattr(junction_tree, "find_orders", None)
    found = infer(mrf, "MAP")
    assert (found.method, found.exact) == ("graph-cut", True)
    assert found.assignment == eliminated.assignment


def test_the_general_search_starts_from_alpha_expansion(monkeypatch):
    mrf, starts = noisy_image(40, 5), []
    expanded = infer(mrf, "MAP", method="graph-cut")
    monkeypatch.setattr(
        method_selection.portfolio, "search", lambda _, answer: starts.append(answer.lower)
    )
    assert infer(mrf, "MAP", time_limit_s=5).method == "alpha-expansion"
    assert starts == [expanded.log_score]


@pytest.mark.parametrize("labels", [2, 4])
def test_auto_leaves_a_strongly_coupled_chain_to_elimination(labels):
    """Each augmenting path runs far along the chain, so a flow would take quadratic time."""
    count = 20_000
    log_unary = np.outer(np.linspace(-1, 1.1, count), np.arange(labels))
    edges = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    found = infer(PairwiseMRF.from_arrays(log_unary, edges, 1e5 * np.eye(labels)), "MAP")
    assert (found.method, found.exact) == ("exact", True)
    assert (found.state_indices == labels - 1).all()


def stop_after_the_first_paths(monkeypatch):
    """Make a flow pause once the paths of a single arc are saturated and the trees are planted."""
    monkeypatch.setattr("crabpgm.mrf.map_search.max_flow._grow_trees", lambda *_: (0, 1, 0))


@pytest.mark.parametrize("labels", [2, 5])
def test_at_the_deadline_there_is_a_state_and_a_true_bound(labels, monkeypatch):
    mrf = noisy_image(30, labels)
    finished = infer(mrf, "MAP", method="graph-cut")
    stop_after_the_first_paths(monkeypatch)
    monkeypatch.setattr(method.Budget, "spent", True)
    hurried = infer(mrf, "MAP", method="graph-cut", time_limit_s=1)
    assert not hurried.exact
    assert hurried.log_score == pytest.approx(mrf.log_score(hurried.state_indices))
    assert hurried.log_score < finished.log_score < hurried.upper_bound < np.inf
