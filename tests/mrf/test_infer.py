"""`infer` and `sample` against brute force."""

import doctest
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

import crabpgm
from benchmarks.inference import instances, load, mean_hellinger, published, published_marginals
from crabpgm import ImpossibleModelError, InputError, PairwiseMRF, TooLargeError, infer, sample
from crabpgm.mrf import inference, result
from crabpgm.mrf.exact import junction_tree, workspace
from crabpgm.mrf.reference import marginals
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

loopy = st.builds(
    random_spec,
    seeds,
    loops=st.integers(1, 12),
    scale=st.sampled_from([1.0, 30.0, 690.0]),
    zeros=st.sampled_from([0.0, 0.15, 0.4]),
    ties=st.booleans(),
    larger=st.booleans(),
)


def grid(side, strength=1.0):
    rng, edges = np.random.default_rng(0), grid_edges(side)
    return ising(rng.normal(0, 0.3, side**2), edges, rng.normal(0, strength, len(edges)))


@pytest.mark.parametrize(("name", "weight"), [("square", 400_000), ("ties", 64_000)])
def test_the_best_state_of_a_small_loop(name, weight):
    mrf = crabpgm.read_uai(CASES / f"{name}.uai")
    found = infer(mrf, "MAP")
    assert found.exact
    assert math.exp(mrf.log_score(found.assignment)) == pytest.approx(weight)


def test_a_tiny_model_needs_no_kernel(monkeypatch):
    monkeypatch.delattr(junction_tree, "orders_within_budget")
    assert infer(spin_glass()).exact


def test_a_factor_inside_another():
    found = infer(crabpgm.read_uai(CASES / "nested.uai"))
    assert (found.marginals[0][0], math.exp(found.log_z)) == pytest.approx((0.902913, 206), 1e-6)


@pytest.mark.parametrize("suffix", ["uai", "fg", pytest.param("bif", marks=pytest.mark.slow)])
def test_the_diamond_in_each_format(suffix):
    rows = list(infer(crabpgm.read_model(CASES / f"diamond.{suffix}")).marginals.values())
    assert rows[3][0] == pytest.approx(0.2139)


@settings(max_examples=150)
@given(loopy, seeds, st.sampled_from(["exact", "auto"]))
def test_every_task_equals_brute_force(spec, seed, method):
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    expected = {name: spec.marginal(name, evidence=evidence) for name in spec.states}
    names = list(spec.states)
    scope = [names[place] for place in np.random.default_rng(seed).permutation(len(names))[:3]]
    for task in ("MAR", "PR"):
        found = infer(mrf, task, evidence, method, seed=seed)
        assert (found.method, found.exact) == ("exact", True)
        assert found.lower_bound == found.log_z == found.upper_bound
        assert found.log_z == pytest.approx(spec.log_z(evidence), abs=1e-9)
        assert_same_marginals(found.marginals, expected)
    np.testing.assert_allclose(
        found.joint(scope), spec.marginal(*scope, evidence=evidence), atol=1e-9
    )
    best = infer(mrf, "MAP", evidence, method)
    assert best.exact
    assert evidence.items() <= best.assignment.items()
    top = pytest.approx(spec.joint(evidence).max(), abs=1e-9)
    assert (best.log_score, spec.score(best.assignment), best.upper_bound) == (top, top, top)


@settings(max_examples=12)
@given(seeds, st.sampled_from([1.0, 300.0]), st.booleans())
def test_tables_of_many_tiles_in_pieces_on_threads(seed, scale, binary):
    rng = np.random.default_rng(seed)
    sizes = [2] * 15 if binary else rng.permutation([2, 2, 2, 3, 3, 4, 5, 19])
    spec = Spec({name: list(range(size)) for name, size in enumerate(sizes)})
    for _ in range(5 * len(sizes)):
        scope = tuple(rng.permutation(len(sizes))[: rng.integers(2, 5)].tolist())
        logs = rng.uniform(-scale, scale, [sizes[name] for name in scope])
        logs.flat[rng.integers(1, logs.size)] = -np.inf if rng.random() < 0.2 else 0.0
        spec.factors.append((scope, logs))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_NUM_THREADS", "3")
        patch.setattr(workspace, "_THREADED_ENTRIES", 600)
        patch.setattr(workspace, "_PIECE_ENTRIES", 5000)
        found, best = infer(spec.build()), infer(spec.build(), "MAP")
        partial = infer(spec.build(), "MMAP", targets=[0, 1, 2])
        rows = crabpgm.infer_rows(spec.build(), [{}, {4: 0}, {}], targets=[0])
    by_targets = np.logaddexp.reduce(spec.joint(), axis=tuple(range(3, len(sizes))))
    scores = partial.log_score, by_targets[tuple(partial.state_indices)]
    assert scores == pytest.approx([by_targets.max()] * 2, abs=1e-8)
    assert rows.log_z[1] == pytest.approx(spec.log_z({4: 0}), abs=1e-8)
    assert rows.marginals[0][2] == pytest.approx(found.marginals[0], abs=1e-9)
    shares = np.exp(spec.joint() - (log_z := spec.log_z()))
    assert found.log_z == pytest.approx(log_z, abs=1e-8)
    axes = range(len(sizes))
    assert_same_marginals(found.marginals, {v: np.einsum(shares, axes, [v]) for v in axes})
    assert best.log_score == pytest.approx(spec.joint().max(), abs=1e-8)


@pytest.mark.parametrize("goal", ["MAR", "MAP"])
def test_with_less_memory_messages_are_made_twice_and_the_answer_is_the_same(goal):
    query = inference.InferenceCall(grid(13), goal, None, None, 0).query
    orders = junction_tree.orders_within_budget(query.graph, query.budget, query.rng)
    ample = junction_tree.build_junction_tree(query.graph, orders, goal, query.budget)
    budget = replace(query.budget, memory_bytes=0.75 * ample.memory_bytes)
    tight = junction_tree.build_junction_tree(query.graph, orders[:1], goal, budget)
    assert tight.work > ample.work
    answers = [inference.Answer(query.graph) for _ in range(2)]
    for run, answer in zip((ample, tight), answers, strict=True):
        junction_tree.eliminate(run, budget, answer)
    assert answers[0].lower == pytest.approx(answers[1].lower, abs=1e-10)
    assert answers[0].marginals == pytest.approx(answers[1].marginals, abs=1e-12)
    assert tight._space.store.arena.nbytes <= budget.memory_bytes


def test_a_grid_is_ordered_so_that_its_tables_are_as_wide_as_a_row():
    query = inference.InferenceCall(grid(20), "MAR", None, None, 0).query
    assert (
        junction_tree.orders_within_budget(query.graph, query.budget, query.rng)[0].entries
        < 400 * 2**20
    )


@settings(max_examples=20)
@given(seeds, st.sampled_from([0.0, 0.3]))
def test_samples_pass_a_chi_square_test(seed, zeros):
    spec = random_spec(seed, loops=4, zeros=zeros, larger=True, sizes=(2, 3))
    evidence, count = possible_evidence(spec, seed), 20_000
    shares = np.exp(spec.joint(evidence) - spec.log_z(evidence))
    drawn = sample(spec.build(), count, evidence, seed)
    seen = np.bincount(np.ravel_multi_index(drawn.T, shares.shape), minlength=shares.size)
    expected = count * shares.ravel()
    assert not seen[expected == 0].any()
    cells = np.where(expected >= 10, np.arange(shares.size), expected.argmax())
    seen, expected = (np.bincount(cells, each)[np.unique(cells)] for each in (seen, expected))
    assert len(seen) == 1 or chisquare(seen, expected).pvalue > 1e-4


def test_a_seed_fixes_the_samples():
    first, again, other = (sample(spin_glass(strength=0.2), 50, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize(
    ("task", "method"),
    [("MAR", "auto"), ("PR", "exact"), ("MAR", "minibucket"), ("MAP", "auto"), ("MAP", "exact")],
)
def test_evidence_that_only_a_loop_rules_out_is_a_named_error(task, method):
    mrf = PairwiseMRF()
    for name in "abcd":
        mrf.add_variable(name, 3)
    for pair in ("ab", "bc", "ca", "ad", "bd", "cd"):
        mrf.add_edge(*pair, 1 - np.eye(3))
    with pytest.raises(ImpossibleModelError, match="evidence is impossible"):
        infer(mrf, task, {"d": 0}, method)
    with pytest.raises(ImpossibleModelError, match="no possible state"):
        sample(mrf, 1)
    with pytest.raises(ImpossibleModelError, match=r"evidence.*'[ab]'|'[ab]'.*evidence"):
        infer(mrf, task, {"a": 0, "b": 0}, method)


def test_exact_refuses_what_would_not_fit_and_says_what_would():
    with pytest.raises(TooLargeError, match=r"GB of memory.*'auto'"):
        infer(spin_glass(size=50), method="exact")


@pytest.mark.parametrize(
    "wrong",
    [{"task": "MPE"}, {"method": "gibbs"}, {"time_limit_s": 0}, {"seed": -1}, {"method": 3}],
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        infer(spin_glass(), **wrong)


def test_a_users_method_is_given_the_query_and_is_never_called_exact():
    mrf = spin_glass()

    def mine(model, context):
        assert (model, context.evidence) == (mrf, {0: 1})
        assert 0 < context.time_limit_s <= 5
        return {"MAR": dict.fromkeys(range(8), (1, 3)), "PR": 2.5}.get(
            context.task, dict.fromkeys(range(1, 8), 0)
        )

    shares, total, best = (infer(mrf, task, {0: 1}, mine, 5) for task in ("MAR", "PR", "MAP"))
    assert [list(shares.marginals[name]) for name in (0, 1)] == [[0, 1], [0.25, 0.75]]
    assert (total.method, total.exact, total.log_z, total.upper_bound) == ("mine", 0, 2.5, math.inf)
    assert best.log_score == pytest.approx(mrf.log_score({0: 1} | dict.fromkeys(range(1, 8), 0)))
    wrapped = infer(mrf, method=lambda model, _: infer(model))
    assert (wrapped.log_z, wrapped.exact) == (infer(mrf).log_z, False)


@pytest.mark.parametrize(
    ("task", "reply", "message"),
    [
        ("MAR", None, "return each variable's probabilities"),
        ("MAR", {1: [1, 2, 3]}, "no 2 probabilities for variable 1"),
        ("MAP", {1: 0}, "no state for variable 2"),
        ("MAP", dict.fromkeys(range(8), 0), "variable 0 a state that is impossible"),
    ],
)
def test_a_users_wrong_reply_is_named(task, reply, message):
    with pytest.raises(InputError, match=message):
        infer(spin_glass(), task, {0: 1}, lambda *_: reply)


@pytest.mark.parametrize(
    "module", [inference, result, pytest.param(marginals, marks=pytest.mark.slow)]
)
def test_the_docstrings_examples(module):
    failed, tried = doctest.testmod(module)
    assert (failed, tried > 0) == (0, True)


@pytest.mark.slow
def test_the_competitions_answers(data_dir):
    paths = [path for path in instances(data_dir / "uai") if path.stem != "linkage_15"]
    assert paths
    for path in paths:
        mrf, evidence = load(path)
        found = infer(mrf, evidence=evidence)
        assert found.exact
        assert mean_hellinger(found, published_marginals(path)) < 1e-5
        assert float(f"{found.log_z / math.log(10):.6g}") == published(path, "PR")[0]
