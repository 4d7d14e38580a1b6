"""The anytime search for MAP, and each of its parts alone, against brute force."""

import functools
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import crabpgm
from crabpgm.cli.app import app
from crabpgm.mrf import method
from crabpgm.mrf.conditioning import NoPossibleStateError, condition
from crabpgm.mrf.map_search import annealing, portfolio, reweighted_max_product
from crabpgm.mrf.map_search.annealing import anneal
from crabpgm.mrf.map_search.backtracking import backtrack
from crabpgm.mrf.map_search.incumbent import Incumbent
from crabpgm.mrf.map_search.large_neighbourhoods import search_neighbourhoods
from crabpgm.mrf.map_search.minibucket_bound import bound_by_minibuckets
from crabpgm.mrf.map_search.portfolio import search
from crabpgm.mrf.map_search.reweighted_max_product import descend_dual, max_product
from crabpgm.mrf.method import Answer, Budget, Query
from crabpgm.mrf.model.flat import start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.progress import stages


def graph_of(unaries, factors):
    return FactorGraph(
        start_offsets([len(unary) for unary in unaries]),
        np.concatenate(unaries).astype(float),
        start_offsets([len(scope) for scope, _ in factors]),
        np.array([variable for scope, _ in factors for variable in scope], np.int64),
        np.arange(len(factors)),
        start_offsets([table.size for _, table in factors]),
        np.concatenate([np.empty(0)] + [table.ravel() for _, table in factors]),
    )


def random_graph(seed, zeros=0.25, largest=3):
    """Even seeds have whole numbers, and so ties."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, largest + 1, rng.integers(3, 8))

    def table(shape, zeros):
        logs = rng.normal(size=shape) * 3 if seed % 2 else rng.integers(-1, 2, shape)
        return np.where(rng.random(shape) < zeros, -np.inf, logs)

    scopes = [rng.permutation(len(sizes))[: rng.integers(2, 5)] for _ in range(rng.integers(12))]
    factors = [(scope, table(sizes[scope], zeros * (seed % 3))) for scope in scopes]
    return graph_of([table(size, 0) for size in sizes], factors)


def brute_force(graph):
    grids = np.indices(graph.sizes, sparse=True)
    total = sum(
        graph.log_unary[at + grid] for at, grid in zip(graph.state_start, grids, strict=False)
    )
    for factor in range(graph.factor_count):
        total = total + graph.table(factor)[tuple(grids[each] for each in graph.scope(factor))]
    return total.max() + graph.log_constant


def asked(graph, seconds=600.0, memory=1e9, is_limit=False):
    budget = replace(Budget.unhurried(memory), is_limit=is_limit).share(seconds / 1e9)
    query = Query("MAP", None, None, condition(graph), budget, np.random.default_rng(0))
    return query, Answer(query.graph)


def alone(part, graph, steps=100, proposals=()):
    query, answer = asked(graph)
    best = Incumbent(query, answer)
    for states in proposals:
        best.propose(states, "given")
    list(itertools.islice(part(best), steps))
    return answer


def spin_glass(side, seed=0):
    rng, agree = np.random.default_rng(seed), np.array([[1.0, -1], [-1, 1]])
    nodes = np.arange(side * side).reshape(side, side)
    edges = [*zip(nodes[1:].flat, nodes[:-1].flat, strict=True)]
    edges += zip(nodes[:, 1:].flat, nodes[:, :-1].flat, strict=True)
    return graph_of(
        rng.normal(size=(side * side, 2)), [(e, 3 * rng.normal() * agree) for e in edges]
    )


def all_different(count, states, edges=None):
    unequal = np.where(np.eye(states), -np.inf, 0.0)
    edges = edges or itertools.combinations(range(count), 2)
    return graph_of([np.zeros(states)] * count, [(edge, unequal) for edge in edges])


@functools.cache
def possible_graphs():
    graphs = [random_graph(seed, 0.1, 7 if seed < 8 else 3) for seed in range(30)]
    return [(graph, top) for graph in graphs if (top := brute_force(graph)) > -np.inf]


@pytest.mark.parametrize("memory", [1e9, 1.0])
def test_the_search_agrees_with_brute_force(memory, monkeypatch):
    monkeypatch.setattr(portfolio, "_PATIENCE_WORK", 3e9 if memory > 1 else 3e7)
    monkeypatch.setattr(portfolio, "_PATIENCE_PASSES", 0)
    for seed in range(60 if memory > 1 else 15):
        graph = random_graph(seed)
        if (top := brute_force(graph)) == -np.inf:
            with pytest.raises(NoPossibleStateError):
                search(*asked(graph, memory=memory))
            continue
        query, answer = asked(graph, memory=memory)
        search(query, answer)
        assert graph.score(query.conditioned.whole_states(answer.states)) == pytest.approx(top)
        assert answer.lower == pytest.approx(top)
        assert answer.upper >= top - 1e-9
        assert answer.exact or memory == 1


@pytest.mark.parametrize("part", [anneal, search_neighbourhoods])
def test_a_local_search_alone_finds_the_best_state(part):
    for graph, top in possible_graphs():
        answer = alone(part, graph, 40)
        assert answer.lower == pytest.approx(top)


def test_the_dual_bound_never_rises_and_never_passes_the_best_score():
    for graph, top in possible_graphs():
        passes = reweighted_max_product._SequentialPasses.within_memory(Incumbent(*asked(graph)))

        def bounds(found, passes=passes):
            for _ in range(12):
                found.append((yield from passes.run("dual", reweighted=True)))

        list(bounds(found := []))
        assert np.diff(found).max() < 1e-9
        assert found[-1] >= top - 1e-9


def test_the_dual_proves_a_grid_of_attractions():
    graph = spin_glass(4)
    graph = replace(graph, logs=np.tile([0.7, 0, 0, 0.7], graph.factor_count))
    answer = alone(descend_dual, graph, 1000)
    assert answer.exact
    assert answer.lower == pytest.approx(brute_force(graph))


def test_max_product_solves_a_tree_of_larger_factors():
    rng = np.random.default_rng(1)
    scopes = [(4, 0, 7), (7, 2), (2, 5, 1, 8), (3, 0, 6)]
    factors = [(scope, 4 * rng.normal(size=[3] * len(scope))) for scope in scopes]
    graph = graph_of(rng.normal(size=(9, 3)), factors)
    assert alone(max_product, graph).lower == pytest.approx(brute_force(graph))


def test_mini_buckets_close_the_gap_that_frustrated_loops_leave():
    graph = spin_glass(12)
    loose, split, whole = (
        alone(descend_dual, graph, 999),
        alone(bound_by_minibuckets, graph, 12),
        alone(bound_by_minibuckets, graph),
    )
    assert whole.exact
    assert not loose.exact
    assert whole.lower <= split.upper < whole.lower + 0.1 * (loose.upper - whole.lower)


def test_fusion_takes_the_better_half_of_each_state():
    """Two cliques, too large to eliminate whole, each of which moves only as one."""
    pairs = [
        pair for pair in itertools.combinations(range(80), 2) if pair[0] // 40 == pair[1] // 40
    ]
    unaries = np.tile([0.01, 0.0], (80, 1))
    unaries[[0, 40], 1] = 1.0
    graph = graph_of(unaries, [(pair, np.eye(2)) for pair in pairs])
    halves = np.repeat([0, 1], 40), np.repeat([1, 0], 40)
    assert not alone(search_neighbourhoods, graph, 40).states.any()
    assert alone(search_neighbourhoods, graph, 40, halves).states.all()


def without(move, monkeypatch):
    """Annealing takes plain draws in place of a compound move."""
    monkeypatch.setattr(annealing, move, annealing.GIBBS)


def test_hops_open_the_best_warehouses(monkeypatch):
    rng, count = np.random.default_rng(0), 14
    opening, serving = rng.uniform(30, 50, count), rng.uniform(2, 20, (40, count))
    unless_open = np.zeros((count, 2, count))
    unless_open[range(count), 0, range(count)] = -np.inf
    factors = [((h, count + s), unless_open[h]) for h in range(count) for s in range(40)]
    graph = graph_of([*(-opening[:, None] * [0, 1]), *-serving], factors)
    opened = np.array(list(itertools.product([False, True], repeat=count)))
    top = -min(opening @ each + serving[:, each].min(axis=1).sum() for each in opened[1:])
    assert alone(anneal, graph, 200).lower == pytest.approx(top)
    without("BASIN_HOP", monkeypatch)
    assert alone(anneal, graph, 200).lower < top - 1


def test_ejection_chains_solve_an_assignment_problem(monkeypatch):
    """Each change of one variable meets a zero. SciPy has the answer."""
    from scipy.optimize import linear_sum_assignment

    rng = np.random.default_rng(0)
    benefit = rng.random((14, 14)) + 3 * rng.random(14)
    graph = replace(all_different(14, 14), log_unary=benefit.ravel())
    top = benefit[linear_sum_assignment(benefit, maximize=True)].sum()
    without("BASIN_HOP", monkeypatch)
    assert alone(anneal, graph, 200).lower == pytest.approx(top)
    without("EJECTION", monkeypatch)
    assert alone(anneal, graph, 200).lower < top - 0.01


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_bounds_hold_at_any_scale(scale):
    for graph, top in possible_graphs()[::2]:
        scaled = replace(graph, logs=scale * graph.logs, log_unary=scale * graph.log_unary)
        for part in (descend_dual, bound_by_minibuckets):
            answer = alone(part, scaled, 30)
            assert answer.lower / scale - 1e-9 <= top <= answer.upper / scale + 1e-9


def test_backtracking_solves_a_hard_sudoku():
    clues = "800000000003600000070090200050007000000045700000100030001000068008500010090000400"
    places = [(cell // 9, cell % 9, (cell // 27, cell % 9 // 3)) for cell in range(81)]
    pairs = itertools.combinations(range(81), 2)
    edges = [(a, b) for a, b in pairs if any(map(lambda x, y: x == y, places[a], places[b]))]
    allowed = [clue in ("0", digit) for clue in clues for digit in "123456789"]
    graph = replace(all_different(81, 9, edges), log_unary=np.where(allowed, 0.0, -np.inf))
    assert alone(backtrack, graph, 2000).lower == 0


def test_backtracking_proves_that_seven_pigeons_do_not_fit_six_holes():
    with pytest.raises(NoPossibleStateError):
        alone(backtrack, all_different(7, 6), 2000)


def test_with_no_limit_it_stalls_and_a_seed_fixes_the_result(monkeypatch):
    monkeypatch.setattr(portfolio, "_PATIENCE_WORK", 2e7)
    monkeypatch.setattr(portfolio, "_PATIENCE_PASSES", 0)
    found = []
    for threads in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        query, answer = asked(spin_glass(12))
        search(query, answer, {anneal: 1.0, search_neighbourhoods: 1.0})
        found.append(answer.states)
        assert not query.budget.spent
    assert np.array_equal(*found)


def test_with_no_time_there_is_still_a_state_and_a_bound():
    query, answer = asked(spin_glass(4), seconds=0.0, is_limit=True)
    search(query, answer)
    assert answer.lower == query.graph.score(answer.states)
    assert answer.lower <= brute_force(query.graph) < answer.upper < np.inf


def crowded(count, states, clash):
    """More variables than states, and a factor that sets each pair apart."""
    mrf = crabpgm.PairwiseMRF()
    for variable in range(count):
        mrf.add_variable(variable, states)
    for pair in itertools.combinations(range(count), 2):
        mrf.add_edge(*pair, np.where(np.eye(states), clash, 1.0))
    return mrf


@pytest.fixture
def ticks(monkeypatch):
    """A clock that gains 10 ms each time that a budget reads it. Lists the progress at each."""
    seen = []

    def now_s():
        seen.append([(stage.label, stage.done) for stage in stages()])
        return len(seen) / 100

    for module in ("method", "map_search.annealing", "map_search.minibucket_bound"):
        monkeypatch.setattr(f"crabpgm.mrf.{module}.now_s", now_s)
    return seen


def test_it_shows_progress_and_ends_at_the_limit(ticks):
    result = crabpgm.infer(crowded(30, 5, 0.1), "MAP", method="search", time_limit_s=3)
    assert 300 <= len(ticks) < 310
    assert result.log_score == pytest.approx(5 * 15 * np.log(0.1))
    assert not result.exact
    label, done = next(each[0] for each in reversed(ticks) if each)
    assert label.startswith("Searching: log10 score -75, at most")
    assert 2.8 < done <= 3


def test_a_state_of_probability_zero_comes_with_a_warning(ticks):
    with pytest.warns(crabpgm.CrabWarning, match="probability zero"):
        result = crabpgm.infer(crowded(16, 15, 0.0), "MAP", method="search", time_limit_s=0.5)
    assert result.log_score == -np.inf
    assert not result.exact


def test_every_part_takes_its_turn(monkeypatch):
    heard, offer = set(), Incumbent.offer

    def listen(best, states, method):
        heard.add(method)
        return offer(best, states, method)

    monkeypatch.setattr(Incumbent, "offer", listen)
    with pytest.raises(NoPossibleStateError):
        search(*asked(all_different(7, 6), memory=1.0))
    search(*asked(spin_glass(8)))
    assert heard >= {"annealing", "dual", "max-product", "mini-buckets", "neighbourhoods"}


def test_ctrl_c_prints_the_best_so_far(tmp_path, monkeypatch):
    mrf, looks = crowded(30, 5, 0.1), itertools.count()
    crabpgm.write_uai(mrf, tmp_path / "model.uai")

    def spent(budget):
        if next(looks) == 100:
            raise KeyboardInterrupt

    monkeypatch.setattr(method.Budget, "spent", property(spent))
    arguments = ["--task", "MAP", "--method", "search", "--json"]
    done = CliRunner().invoke(app, ["infer", str(tmp_path / "model.uai"), *arguments])
    found = json.loads(done.stdout)
    assert (done.exit_code, found["exact"]) == (130, False)
    assert "interrupted" in done.stderr
    assert found["log10_score"] == pytest.approx(-75)
    assert mrf.log_score(dict(enumerate(found["assignment"]))) == pytest.approx(-75 * np.log(10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "known"),
    [
        ("ProteinFolding_11.uai", 1961.845),
        ("map/Grids_19.uai.gz", 1179.231),
        ("map/ObjectDetection_14.uai.gz", 9093.704),
        ("map/Segmentation_11.uai.gz", -135.831),
        ("map/wcsp_15.uai.gz", -76.001),
    ],
)
def test_competition_models(name, known, data_dir):
    path = data_dir / "uai" / name
    result = crabpgm.infer(crabpgm.read_uai(path), "MAP", method="search")
    assert result.log_score / np.log(10) >= known - 0.002 * abs(known)
    assert result.upper_bound / np.log(10) >= known
