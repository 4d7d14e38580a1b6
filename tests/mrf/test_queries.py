"""Targets, soft evidence, factor marginals, rows and marginal MAP, against brute force."""

import io
import math
import pickle
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crabpgm
from crabpgm import (
    CrabWarning,
    ImpossibleModelError,
    InputError,
    ModelError,
    PairwiseMRF,
    TooLargeError,
    infer,
    infer_rows,
    sample,
)
from crabpgm.mrf import joint_marginals, row_inference
from crabpgm.mrf.bp_method import propagate
from crabpgm.mrf.exact import junction_tree, row_batches
from crabpgm.mrf.exact.by_target import eliminate_by_target
from crabpgm.mrf.inference import InferenceCall
from crabpgm.mrf.method import Answer, Budget, Query
from crabpgm.mrf.pairwise import from_graph, graph_form
from crabpgm.mrf.relevance import ROUNDED_TOLERANCE, Relevance
from tests.mrf.models import (
    Spec,
    assert_same_marginals,
    grid_edges,
    ising,
    possible_evidence,
    random_spec,
    seeds,
    spin_glass,
)

CASES = Path(__file__).parent / "cases"


def bayesian_spec(seed):
    """A Bayesian network of 8 variables with zeros, often in several components."""
    rng = np.random.default_rng(seed)
    spec = Spec({f"v{i}": list("abc"[: rng.integers(1, 4)]) for i in range(8)})
    names = list(spec.states)
    for place, child in enumerate(names):
        scope = (*(names[i] for i in rng.permutation(place)[: rng.integers(4)]), child)
        table = rng.random([len(spec.states[name]) for name in scope])
        table[(table < 0.25) & (table < table.max(axis=-1, keepdims=True))] = 0
        with np.errstate(divide="ignore"):
            spec.factors.append((scope, np.log(2 * table / table.sum(axis=-1, keepdims=True))))
    return spec


models = st.builds(bayesian_spec, seeds) | st.builds(
    random_spec,
    seeds,
    loops=st.sampled_from([0, 0, 3, 10]),
    scale=st.sampled_from([1.0, 30.0, 690.0]),
    zeros=st.sampled_from([0.0, 0.15, 0.4]),
    ties=st.booleans(),
    larger=st.booleans(),
)
methods = st.sampled_from(["exact", "auto"])


def some_variables(spec, seed):
    rng, names = np.random.default_rng([seed, 1]), list(spec.states)
    return [names[place] for place in rng.permutation(len(names))[: rng.integers(4)]]


def soften(spec, seed):
    """Return random soft evidence with zeros, and the spec that has it multiplied in."""
    rng, soft = np.random.default_rng([seed, 2]), {}
    possible = dict(zip(spec.states, np.argwhere(spec.joint() > -np.inf)[0], strict=True))
    for name in some_variables(spec, seed + 1):
        soft[name] = rng.choice([0, 0.3, 0.8, 5], len(spec.states[name]))
        soft[name][possible[name]] = 0.6
    with np.errstate(divide="ignore"):
        return soft, Spec(spec.states, spec.factors + [((v,), np.log(soft[v])) for v in soft])


def rain():
    return crabpgm.read_model(CASES / "soft.bif")


def beside_a_dense_component():
    """A lamp and its switch, beside 60 fully connected variables that no exact method can do."""
    mrf = spin_glass(size=60, strength=0.1)
    mrf.add_variable("switch", 2, [1, 3])
    mrf.add_variable("lamp", 2)
    mrf.add_edge("switch", "lamp", [[9, 1], [2, 8]])
    return mrf


@settings(max_examples=200)
@given(models, seeds, methods)
def test_targets_and_soft_evidence_equal_brute_force(spec, seed, method):
    soft, softened = soften(spec, seed)
    evidence, targets = possible_evidence(softened, seed), some_variables(spec, seed)
    found = infer(spec.build(), "MAR", evidence, method, targets=targets, soft_evidence=soft)
    expected = {name: softened.marginal(name, evidence=evidence) for name in targets}
    assert_same_marginals(found.marginals, expected)
    assert found.exact
    assert found.lower_bound == found.log_z == found.upper_bound
    assert found.log_z == pytest.approx(softened.log_z(evidence), abs=1e-9)


@settings(max_examples=200)
@given(models, seeds, methods)
def test_marginal_map_equals_brute_force(spec, seed, method):
    soft, softened = soften(spec, seed)
    evidence, targets = possible_evidence(softened, seed), some_variables(spec, seed)
    found = infer(spec.build(), "MMAP", evidence, method, targets=targets, soft_evidence=soft)
    summed = tuple(axis for axis, name in enumerate(spec.states) if name not in targets)
    best = np.logaddexp.reduce(softened.joint(evidence), axis=summed).max()
    assert (found.exact, list(found.assignment)) == (True, targets)
    assert all(evidence.get(name, state) == state for name, state in found.assignment.items())
    scores = softened.log_z(evidence | found.assignment), found.log_score, found.upper_bound
    assert scores == pytest.approx([best] * 3, abs=1e-9)


@settings(max_examples=100)
@given(models, seeds, methods, st.booleans(), st.booleans())
def test_factor_marginals_equal_brute_force(spec, seed, method, has_targets, may_enumerate):
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    targets = some_variables(spec, seed) if has_targets else None
    found = infer(mrf, evidence=evidence, method=method, targets=targets)
    assert list(found.edge_marginals) == mrf.edges
    assert list(found.factor_marginals) == [scope for scope in mrf.scopes if len(scope) > 1]
    with pytest.MonkeyPatch.context() as patch:
        if not may_enumerate:
            patch.setattr(joint_marginals, "is_tiny", lambda _: False)
        for scope in found.factor_marginals:
            for order in (scope, scope[::-1]):
                mapping = found.edge_marginals if len(scope) == 2 else found.factor_marginals
                expected = spec.marginal(*order, evidence=evidence)
                np.testing.assert_allclose(mapping[order], expected, atol=1e-9)
        apart = some_variables(spec, seed + 1)
        expected = spec.marginal(*apart, evidence=evidence)
        np.testing.assert_allclose(found.joint(apart), expected, atol=1e-9)


def test_all_edges_of_a_grid_take_one_more_pass(monkeypatch):
    edges, passes = grid_edges(6), []
    found = infer(ising(np.linspace(-1, 1, 36), edges, np.linspace(-1, 1, len(edges))))
    forward = junction_tree.JunctionTree.forward
    monkeypatch.setattr(
        junction_tree.JunctionTree, "forward", lambda *given: passes.append(1) or forward(*given)
    )
    for row, column in edges:
        assert found.edge_marginals[row, column].sum(axis=1) == pytest.approx(found.marginals[row])
        assert found.joint([column, row]).sum(axis=1) == pytest.approx(found.marginals[column])
    assert len(passes) == 1
    for missing in ((0, 7), (0, 0), (0, 1, 1), (0, "x"), 0):
        assert missing not in found.edge_marginals


def test_inexact_edge_marginals_come_from_bp_or_are_refused():
    mrf = spin_glass(strength=0.1)
    beliefs = crabpgm.belief_propagation(mrf).edge_marginals[0, 1]
    assert infer(mrf, method="bp").edge_marginals[0, 1] == pytest.approx(beliefs)
    with pytest.raises(InputError, match="method='bp'"):
        _ = infer(mrf, method=lambda model, _: infer(model)).edge_marginals


@given(st.builds(bayesian_spec, seeds), seeds)
def test_only_the_ancestors_of_the_targets_are_kept(spec, seed):
    ancestors = set(some_variables(spec, seed))
    keep = np.array([name in ancestors for name in spec.states])
    for scope, _ in reversed(spec.factors):
        ancestors |= set(scope) if scope[-1] in ancestors else set()
    part = Relevance(graph_form(spec.build())[1]).without_barren(keep)
    assert {f"v{number}" for number in part.variables} <= ancestors
    assert infer(from_graph(part.graph)).log_z == pytest.approx(spec.log_z())


@given(st.builds(bayesian_spec, seeds), seeds)
def test_one_target_at_a_time_equals_brute_force(spec, seed):
    evidence = possible_evidence(spec, seed)
    query = InferenceCall(spec.build(), "MAR", evidence, None, 0).query
    answer = Answer(query.graph)
    if query.graph.variable_count and eliminate_by_target(query, answer):
        expected = np.concatenate([spec.marginal(v, evidence=evidence) for v in spec.states])
        assert query.conditioned.whole_marginals(answer.marginals) == pytest.approx(expected)
        assert answer.log_z == pytest.approx(spec.log_z(evidence))


def test_a_network_too_wide_for_one_tree_is_exact_one_target_at_a_time():
    mrf, right = crabpgm.read_uai(CASES / "barren.uai"), np.loadtxt(CASES / "barren.uai.right")
    found = infer(mrf)
    assert (found.exact, found.log_z) == (True, pytest.approx(0, abs=1e-9))
    assert [row[1] for row in found.marginals.values()] == pytest.approx(right, abs=1e-9)
    assert infer(mrf, targets=[359]).marginals[359][1] == pytest.approx(right[359], abs=1e-9)
    rows = infer_rows(mrf, {359: [1, None]}, targets=[0])
    assert np.exp(rows.log_z) == pytest.approx([right[359], 1])


def test_rounded_probabilities_are_pruned_too_but_the_answer_is_not_called_exact():
    mrf, right = crabpgm.read_uai(CASES / "barren.uai"), np.loadtxt(CASES / "barren.uai.right")
    rng, last_scope = np.random.default_rng(0), mrf.scopes[-1]
    for scope in mrf.scopes[:-1]:
        mrf.add_factor(scope, log_potential=rng.uniform(-1e-6, 1e-6, [2] * len(scope)))
    mrf.add_factor(last_scope, np.full([2] * len(last_scope), 2.0))
    found = infer(mrf)
    assert (found.method, found.exact) == ("by-target", False)
    assert math.log(2) - 1e-3 < found.lower_bound < found.upper_bound < math.log(2) + 1e-3
    assert [row[1] for row in found.marginals.values()] == pytest.approx(right, abs=1e-5)


@given(st.builds(bayesian_spec, seeds), seeds)
def test_the_bounds_hold_after_pruning_rounded_probabilities(spec, seed):
    rng = np.random.default_rng(seed)
    noisy = [(scope, logs + rng.uniform(0, 5e-4, logs.shape)) for scope, logs in spec.factors]
    spec = Spec(spec.states, noisy)
    query = InferenceCall(spec.build(), "PR", None, None, 0).query
    answer = Answer(query.graph)
    if query.graph.variable_count and eliminate_by_target(query, answer, ROUNDED_TOLERANCE):
        assert answer.lower <= spec.log_z() <= answer.upper


def test_another_component_costs_nothing_until_log_z_is_read():
    found = infer(beside_a_dense_component(), method="exact", targets=["lamp"])
    assert (found.exact, found.marginals["lamp"][0]) == (True, pytest.approx(0.375))
    assert "lamp ~ 0: 0.375" in repr(found)
    with pytest.raises(TooLargeError):
        _ = found.log_z
    found = infer(beside_a_dense_component(), targets=["lamp"], time_limit_s=0.2)
    with pytest.warns(CrabWarning, match="estimate"):
        assert found.lower_bound <= found.log_z < found.upper_bound


def test_impossible_evidence_in_another_component_is_still_an_error():
    mrf = spin_glass(size=14)
    for name in "abc":
        mrf.add_variable(name, 2)
    for pair in ("ab", "bc", "ca"):
        mrf.add_edge(*pair, 1 - np.eye(2))
    with pytest.raises(ImpossibleModelError):
        infer(mrf, targets=[0])


@given(st.builds(random_spec, seeds, larger=st.booleans(), sizes=st.just((2, 4))), seeds)
def test_a_part_of_a_model_can_be_given_to_belief_propagation(spec, seed):
    evidence = dict(list(possible_evidence(spec, seed).items())[: len(spec.states) - 1])
    whole = InferenceCall(spec.build(), "MAR", evidence, None, 0).query
    answer = Answer(whole.graph)
    propagate(Query.on_graph("MAR", whole.graph, whole.budget, whole.rng), answer)
    expected = np.concatenate([spec.marginal(v, evidence=evidence) for v in spec.states])
    assert whole.conditioned.whole_marginals(answer.marginals) == pytest.approx(expected)
    assert answer.log_z == pytest.approx(spec.log_z(evidence))


@pytest.mark.parametrize("method", ["auto", "exact", "bp", "minibucket"])
def test_the_soft_evidence_case(method):
    mrf = rain()
    for likelihood in ([0.8, 0.2], {"no": 0.2, "yes": 0.8}):
        found = infer(mrf, method=method, soft_evidence={"Wet": likelihood})
        assert found.marginals["Rain"][0] == pytest.approx(0.497758, abs=1e-6)
    assert infer(mrf).marginals["Rain"][0] == pytest.approx(0.3)


def test_soft_evidence_reaches_samples_and_a_users_method():
    drawn = sample(rain(), 20_000, soft_evidence={"Wet": [0.8, 0.2]})
    assert np.mean(drawn[:, 0] == 0) == pytest.approx(0.497758, abs=0.015)
    mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[3, 1], [1, 3]]))
    found = infer(mrf, method=lambda model, _: infer(model), soft_evidence={1: [1, 0]})
    assert found.marginals[0] == pytest.approx([0.75, 0.25])
    assert infer(mrf).marginals[0] == pytest.approx([0.5, 0.5])


def test_marginal_map_too_wide_to_eliminate_has_true_bounds():
    """In a star, summing out the hub joins all 60 leaves, yet each of its two states is easy."""
    rng = np.random.default_rng(0)
    mrf = ising(
        rng.normal(0, 0.3, 61), [(0, leaf) for leaf in range(1, 61)], rng.normal(0, 0.3, 60)
    )
    with pytest.raises(TooLargeError):
        infer(mrf, "MMAP", method="exact", targets=range(1, 61))
    found = infer(mrf, "MMAP", targets=range(1, 61), time_limit_s=0.5)
    assert found.log_score == pytest.approx(infer(mrf, "PR", found.assignment).log_z)
    by_hub = [infer(mrf, "MAP", {0: state}).log_score for state in (0, 1)]
    assert max(found.log_score, *by_hub) <= found.upper_bound <= np.logaddexp(*by_hub) + 1e-6


def test_the_marginal_map_case_differs_from_the_map():
    mrf = crabpgm.read_uai(CASES / "query.uai")
    assert infer(mrf, "MAP").assignment[0] == 0
    assert infer(mrf, "MMAP", targets=[0]).assignment == {0: 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"targets": "Rain"}, "give a list"),
        ({"targets": ["Rains"]}, "did you mean 'Rain'"),
        ({"targets": ["Rain", "Rain"]}, "listed twice"),
        ({"task": "MMAP"}, "needs targets"),
        ({"task": "MAP", "targets": ["Rain"]}, "'MMAP' maximises"),
        ({"task": "MMAP", "targets": ["Rain"], "method": "bp"}, "does not do MMAP"),
        ({"evidence": pd.Series({"Wet": "yes"})}, "must be a mapping.*not this Series"),
        ({"soft_evidence": [0.8, 0.2]}, "must map"),
        ({"soft_evidence": {"Wet": [1, 2, 3]}}, "each of its 2 states"),
        ({"soft_evidence": {"Wet": {"yes": 1}}}, "each of its 2 states"),
        ({"soft_evidence": {"Wet": {"yes": 1, "nope": 1}}}, "no state 'nope'"),
        ({"soft_evidence": {"Wet": [1, -1]}}, "not negative"),
        ({"soft_evidence": {"Wet": [1, math.nan]}}, "finite"),
        ({"soft_evidence": {"Wet": [0, 0]}}, "evidence is impossible.*'Wet'"),
    ],
)
def test_a_wrong_query_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        infer(rain(), **arguments)


def random_rows(spec, seed, count=12):
    """Rows of evidence drawn blindly, so that some are impossible, and with repeats."""
    rng = np.random.default_rng([seed, 3])
    columns = [name for name in spec.states if rng.random() < 0.6]
    rows = [
        {
            v: spec.states[v][rng.integers(len(spec.states[v]))]
            for v in columns
            if rng.random() < 0.6
        }
        for _ in range(count)
    ]
    return rows + rows[:2]


@settings(max_examples=200)
@given(models, seeds, st.booleans(), st.sampled_from(["tree"] * 4 + ["one by one"]))
def test_rows_equal_brute_force(spec, seed, has_targets, way):
    rows, targets = random_rows(spec, seed), some_variables(spec, seed) if has_targets else None
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if way != "tree":
            patch.setattr(row_inference, "BatchJunctionTree", Mock(side_effect=TooLargeError))
        found = infer_rows(spec.build(), rows, targets)
    log_z = [spec.log_z(row) for row in rows]
    assert found.log_z == pytest.approx(log_z, abs=1e-9)
    assert [warning.category for warning in caught] == [CrabWarning] * (-math.inf in log_z)
    assert list(found.marginals) == (list(spec.states) if targets is None else targets)
    for name, table in found.marginals.items():
        for row, total, marginal in zip(rows, log_z, table, strict=True):
            expected = spec.marginal(name, evidence=row) if total > -math.inf else np.nan
            np.testing.assert_allclose(marginal, expected, atol=1e-9)


@settings(max_examples=60)
@given(models, seeds)
def test_expected_counts_equal_brute_force_on_any_number_of_threads(spec, seed):
    names, graph = graph_form(spec.build())
    rows, results = random_rows(spec, seed, 20), []
    states = np.array(
        [[own.index(row[v]) if v in row else -1 for v, own in spec.states.items()] for row in rows]
    )
    weights = np.random.default_rng(seed).random(len(rows))
    blank = replace(graph, logs=np.zeros_like(graph.logs))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_batches, "_BLOCK_WORK", 8000)
        for threads in "13":
            patch.setenv("NUMBA_NUM_THREADS", threads)
            budget, rng = Budget.unhurried(1e9), np.random.default_rng(0)
            tree = row_batches.BatchJunctionTree(blank, budget, rng)
            results.append(tree.expected_counts(graph.log_unary, graph.logs, states, weights))
    np.testing.assert_equal(*results)

    def counts(*scope):
        possible = [
            (w, row) for w, row in zip(weights, rows, strict=True) if spec.log_z(row) > -np.inf
        ]
        zeros = np.zeros([len(spec.states[name]) for name in scope])
        return sum((w * spec.marginal(*scope, evidence=row) for w, row in possible), zeros).ravel()

    _, by_state, by_entry = results[0]
    assert by_state == pytest.approx(np.concatenate([counts(v) for v in spec.states]), abs=1e-8)
    for factor, table in enumerate(graph.table_of):
        scope = [names.variables[node] for node in graph.scope(factor)]
        own = by_entry[graph.table_start[table] : graph.table_start[table + 1]]
        assert own == pytest.approx(counts(*scope), abs=1e-8)


@pytest.mark.parametrize(
    "table",
    [
        {"Wet": ["yes", "no", None]},
        {"Wet": np.array(["yes", " no", ""])},
        {"Wet": ("yes", "no", math.nan), "Rain": [None] * 3},
        {"Wet": ["yes", "no", "NA"], "Rain": ["nan", "#N/A", "NULL"]},
        [{"Wet": "yes"}, {"Wet": "no"}, {}],
        pd.read_csv(CASES / "rows.csv", skip_blank_lines=False),
        pd.DataFrame({"Wet": ["yes", "no", pd.NA]}, dtype="string"),
        pd.DataFrame({"Wet": ["yes", "no", None]}, dtype="category"),
    ],
)
def test_the_rows_case_in_each_form_of_table(table):
    found = infer_rows(rain(), table)
    assert found.marginals["Rain"][:, 0] == pytest.approx([0.658537, 0.050847, 0.3], abs=1e-6)


def test_a_state_that_pandas_read_as_nan_is_reported():
    mrf, text = PairwiseMRF(), "pain,test\nNone,NA\nMild,\n"
    mrf.add_variable("pain", ["None", "Mild"], [1, 2])
    mrf.add_variable("test", ["NA", "done"], [3, 4])
    with pytest.warns(CrabWarning, match="'pain' has the state 'None'.*keep_default_na"):
        infer_rows(mrf, pd.read_csv(io.StringIO(text)))
    whole = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    with warnings.catch_warnings(action="error"):
        assert np.exp(infer_rows(mrf, whole).log_z) == pytest.approx([1 * 3, 2 * 7])


def test_a_series_of_likelihoods_is_matched_by_label():
    found = infer(rain(), soft_evidence={"Wet": pd.Series({"no": 0.2, "yes": 0.8})})
    assert found.marginals["Rain"][0] == pytest.approx(0.497758, abs=1e-6)


def test_a_set_of_targets_takes_the_order_of_the_model():
    mrf = PairwiseMRF.from_arrays(np.zeros((10, 2)), [], [])
    assert list(infer(mrf, targets={9, 2}).marginals) == [2, 9]
    assert list(infer_rows(mrf, [{}], targets={9, 2}).marginals) == [2, 9]


def test_cells_that_pandas_retyped_still_name_their_states():
    mrf = PairwiseMRF()
    for name, labels in {0: 3, "text": ["0", "1"], "flag": ["TRUE", "FALSE"]}.items():
        mrf.add_variable(name, labels)
    table = pd.DataFrame({"0": [2.0, np.nan], "text": [1.0, np.nan], "flag": [False, None]})
    found = infer_rows(mrf, table)
    assert [rows[0].argmax() for rows in found.marginals.values()] == [2, 1, 1]
    assert np.exp(found.log_z) == pytest.approx([1, 12])


@pytest.mark.parametrize(("table", "count"), [([], 0), ({"Wet": []}, 0), ([{}, {}], 2)])
def test_a_table_without_evidence(table, count):
    assert infer_rows(rain(), table).marginals["Rain"].shape == (count, 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"Wet": ["yes", "damp", "no"]}, "row 1: variable 'Wet' has no state 'damp'"),
        ({"Wet": [["yes"]]}, "row 0: variable 'Wet' has no state"),
        ({"Wett": ["yes"]}, "did you mean 'Wet'"),
        ({"Wet": "yes"}, "put a single row in a list"),
        ({"Wet": ["yes"], "Rain": []}, "differ in length"),
        (pd.DataFrame([["yes", "no"]], columns=["Wet", "Wet"]), "2 columns called 'Wet'"),
        ("rows.csv", "must be a DataFrame"),
        (np.zeros((2, 2)), "must be a DataFrame.*name its columns"),
    ],
)
def test_a_wrong_table_is_named(table, message):
    with pytest.raises(InputError, match=message):
        infer_rows(rain(), table)


def test_rows_whose_evidence_cuts_a_model_too_wide_are_still_answered():
    mrf = spin_glass(size=60, strength=0.1)
    rows = [dict.fromkeys(range(5, 60), state) for state in (0, 1)]
    expected = [infer(mrf, evidence=row).marginals[0] for row in rows]
    np.testing.assert_allclose(infer_rows(mrf, rows).marginals[0], expected)
    with pytest.raises(TooLargeError, match="one of the rows"):
        infer_rows(mrf, [{0: 1}])


@pytest.mark.parametrize(("trial_s", "calls"), [(0.0, 5 + 14), (1e3, 5)])
def test_a_trial_decides_between_a_slow_shared_tree_and_each_row_alone(monkeypatch, trial_s, calls):
    mrf, rows = spin_glass(size=14), [{variable: 1} for variable in range(14)]
    expected, spy = infer_rows(mrf, rows).marginals[0], Mock(wraps=infer)
    monkeypatch.setattr(row_inference, "ELIMINATION_ENTRIES_PER_S", 1e4)
    monkeypatch.setattr(row_inference, "now_s", Mock(side_effect=[0.0, trial_s]))
    monkeypatch.setattr(row_inference, "time", Mock(process_time=Mock(side_effect=[0.0, trial_s])))
    monkeypatch.setattr(row_inference, "infer", spy)
    np.testing.assert_allclose(infer_rows(mrf, rows).marginals[0], expected, atol=1e-12)
    assert spy.call_count == calls


def test_results_become_frames():
    found = infer(rain(), targets=["Wet"])
    assert found.to_frame().to_numpy().tolist() == [
        ["Wet", "yes", pytest.approx(0.41)],
        ["Wet", "no", pytest.approx(0.59)],
    ]
    best = infer(rain(), "MAP").to_frame()
    assert best.to_dict("list") == {"variable": ["Rain", "Wet"], "state": ["no", "no"]}
    rows = infer_rows(rain(), pd.DataFrame({"Wet": ["yes", "no"]}, index=["mon", "tue"]))
    assert rows.to_frame().loc["tue", ("Rain", "yes")] == pytest.approx(0.050847, abs=1e-6)
    for mapping in (found.marginals, found.edge_marginals, rows.marginals):
        with pytest.raises(TypeError, match="to_frame"):
            pd.DataFrame(mapping)


def test_printing_shows_the_answer_briefly():
    assert str(infer(rain())).endswith("\n  Rain ~ yes: 0.3, no: 0.7\n  Wet ~ yes: 0.41, no: 0.59")
    assert "log_z 0, exact" in str(infer(rain()))
    assert str(infer(rain(), "MAP")).endswith("\n  Rain = no, Wet = no")
    large = PairwiseMRF.from_arrays(np.tile(np.arange(50.0), (1000, 1)), [], [])
    shown = [infer(large), infer(large, "MAP"), infer_rows(large, {0: range(50)})]
    assert "49: 0.6321" in str(shown[0])
    assert all(len(str(result)) < 1500 for result in shown)


@pytest.mark.parametrize("method", ["exact", "bp"])
def test_a_result_can_be_pickled(method):
    found = pickle.loads(pickle.dumps(infer(rain(), method=method, targets=["Wet"])))
    assert found.marginals["Wet"][0] == pytest.approx(0.41)


@pytest.mark.parametrize("value", [1, 1.0])
def test_a_table_too_large_to_hold_is_refused_at_once(value):
    mrf = PairwiseMRF()
    for name in range(41):
        mrf.add_variable(name, 2)
    view = np.broadcast_to(value, [2] * 41)
    for table in ({"potential": view}, {"log_potential": view}):
        with pytest.raises(TooLargeError, match="GB of memory"):
            mrf.add_factor(range(41), **table)
    with pytest.raises(TooLargeError, match="log_unary"):
        PairwiseMRF.from_arrays(np.broadcast_to(value, (2**40, 2)), [], [])
    with pytest.raises(ModelError, match="shape"):
        mrf.add_factor(range(41), [1, 2])
