"""Estimates and bounds, where elimination is denied the memory or the time."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crabpgm import PairwiseMRF, infer
from crabpgm.mrf import method, method_selection
from crabpgm.mrf.exact import junction_tree, ordering
from crabpgm.mrf.exact.buckets import bucket_entries, build_buckets
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.inference import InferenceCall
from crabpgm.mrf.minibucket import anytime
from crabpgm.mrf.minibucket.blocked_gibbs import BlockedGibbs
from crabpgm.mrf.minibucket.importance_sampling import ImportanceSamples, james_stein
from crabpgm.mrf.minibucket.weighted import MiniBuckets
from tests.mrf.models import possible_evidence, random_spec, seeds, spin_glass
from tests.mrf.test_infer import grid, loopy

ROUNDING = 1e-9


def ignore_work(work):
    """Lets the work go on."""


def graph_of(mrf):
    return InferenceCall(mrf, "MAR", None, None, 0).query.graph


def flat_marginals(mrf):
    return np.concatenate(list(infer(mrf).marginals.values()))


def tick(patch, seconds):
    """A clock that moves on at each reading, so that a run is the same on any machine."""
    readings = itertools.count()
    for module in ("inference", "map_search.minibucket_bound", "bp_method"):
        patch.setattr(
            f"crabpgm.mrf.{module}.now_s", lambda: seconds * next(readings), raising=False
        )
    for module in (method, anytime, junction_tree, ordering):
        patch.setattr(module, "now_s", lambda: seconds * next(readings))


def starved(mrf, memory_bytes, evidence=None, readings=400, seed=0):
    with pytest.MonkeyPatch.context() as patch:
        tick(patch, 1 / readings)
        patch.setattr(method_selection, "is_tiny", lambda _: False)
        patch.setattr(anytime, "_STATES_AT_ONCE", 4096)
        inference = InferenceCall(mrf, "MAR", evidence, 1.0, seed)
        budget = replace(inference.query.budget, memory_bytes=memory_bytes)
        inference.query = replace(inference.query, budget=budget)
        inference.run(method_selection.auto)
    return inference.result()


@settings(max_examples=60)
@given(loopy, st.sampled_from([1, 8, 40]), seeds)
def test_mini_buckets_of_any_size_bound_log_z_at_every_iteration(spec, limit, seed):
    graph = graph_of(spec.build())
    if graph.variable_count:
        order = np.random.default_rng(seed).permutation(graph.variable_count)
        minibuckets = MiniBuckets(graph, build_buckets(graph, order, limit))
        bounds = [minibuckets.start(minibuckets.uniform_weights, ignore_work)]
        for step in (0.5, 1.0, 2.0):
            minibuckets.beliefs(ignore_work)
            bounds.append(minibuckets.tighten(minibuckets.uniform_weights, step, ignore_work))
        assert min(bounds) + minibuckets.rounding_margin() >= spec.log_z() - 1e-11


@pytest.mark.slow
@settings(max_examples=60)
@given(loopy, st.sampled_from([1, 30, 300]), seeds)
def test_a_cutset_of_any_size_bounds_log_z_from_below(spec, entries, seed):
    graph, rng = graph_of(spec.build()), np.random.default_rng(seed)
    if graph.variable_count:
        states = junction_tree.draw_samples(graph, 1, method.Budget.unhurried(1e8), rng)[0]
        chain, even = (
            BlockedGibbs(graph, states, rng, ignore_work),
            1 / graph.sizes.repeat(graph.sizes),
        )
        bounds = [chain.lower_bound(even, entries, 1e8), chain.step(even, entries, 1e8)]
        assert max(bounds) <= spec.log_z() + ROUNDING
        assert all(bound >= graph.score(states) - ROUNDING for bound in bounds if bound > -math.inf)


@pytest.mark.filterwarnings("ignore::crabpgm.ConvergenceWarning")
@settings(max_examples=25)
@given(loopy, st.floats(3, 5.3), seeds)
def test_the_bounds_hold_at_any_memory_allowance(spec, log10_bytes, seed):
    evidence = possible_evidence(spec, seed)
    found = starved(spec.build(), 10**log10_bytes, evidence, 150, seed)
    assert found.lower_bound - ROUNDING <= spec.log_z(evidence) <= found.upper_bound + ROUNDING
    assert found.upper_bound < math.inf
    assert not found.exact or found.log_z == pytest.approx(spec.log_z(evidence), abs=1e-5)
    assert [row.sum() for row in found.marginals.values()] == pytest.approx([1] * len(spec.states))


@pytest.mark.filterwarnings("ignore::crabpgm.ConvergenceWarning")
def test_more_memory_gives_closer_bounds_and_both_beat_belief_propagation():
    mrf = spin_glass(size=18, strength=0.5)
    truth, exact = infer(mrf), flat_marginals(mrf)
    plain = infer(mrf, method="bp")
    errors, gaps = [], []
    for found in (starved(mrf, 2e5), starved(mrf, 8e5), plain):
        assert not found.exact
        assert found.lower_bound < truth.log_z < found.upper_bound
        errors.append(np.abs(np.concatenate(list(found.marginals.values())) - exact).mean())
        gaps.append(found.upper_bound - found.lower_bound)
    assert gaps[1] < gaps[0] < gaps[2] == math.inf
    assert max(errors[:2]) < errors[2] / 2


def test_tightening_lowers_the_bound():
    graph = graph_of(grid(8))
    minibuckets = MiniBuckets(graph, build_buckets(graph, np.arange(64), 16))
    first = last = minibuckets.start(minibuckets.uniform_weights, ignore_work)
    for _ in range(5):
        minibuckets.beliefs(ignore_work)
        last = minibuckets.tighten(minibuckets.uniform_weights, 0.7, ignore_work)
    truth = infer(grid(8)).log_z
    assert 0 < last - truth < 0.8 * (first - truth)


@pytest.mark.parametrize("threaded_work", [0, 2**18])
def test_propagation_between_the_least_mini_buckets_is_belief_propagation(
    monkeypatch, threaded_work
):
    monkeypatch.setattr("crabpgm.mrf.minibucket.weighted._THREADED_WORK", threaded_work)
    rng, edges = np.random.default_rng(0), [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]
    mrf = PairwiseMRF.from_arrays(rng.normal(size=(4, 3)), edges, rng.normal(0, 0.7, (6, 3, 3)))
    graph, plain = graph_of(mrf), infer(mrf, method="bp")
    minibuckets = MiniBuckets(graph, build_buckets(graph, np.arange(4), 1))
    minibuckets.start(1.0, ignore_work)
    for _ in range(100):
        beliefs, log_z = minibuckets.beliefs(ignore_work), minibuckets.propagate(0.7, ignore_work)
    assert beliefs == pytest.approx(np.concatenate(list(plain.marginals.values())), abs=1e-6)
    assert log_z == pytest.approx(plain.log_z, abs=1e-6)


def test_weighted_draws_correct_a_poor_proposal():
    mrf = spin_glass(strength=0.5)
    graph = graph_of(mrf)
    minibuckets, draws = (
        MiniBuckets(graph, build_buckets(graph, np.arange(8), 4)),
        ImportanceSamples(graph),
    )
    minibuckets.start(minibuckets.uniform_weights, ignore_work)
    states, scores, chances = minibuckets.draw(50_000, np.random.default_rng(0))
    draws.add(states, scores - chances)
    assert draws.log_z == pytest.approx(infer(mrf).log_z, abs=0.03)
    assert draws.marginals == pytest.approx(flat_marginals(mrf), abs=0.02)


def test_blocked_gibbs_tends_to_the_true_marginals():
    mrf = random_spec(5, loops=15, sizes=(2, 3)).build()
    graph = graph_of(mrf)
    even, states = 1 / graph.sizes.repeat(graph.sizes), np.zeros(graph.variable_count, np.int64)
    chain = BlockedGibbs(graph, states, np.random.default_rng(0), ignore_work)
    assert max(chain.step(even, 40, 1e8) for _ in range(400)) < infer(mrf).log_z - 0.05
    assert chain.estimates(even).mean(axis=0) == pytest.approx(flat_marginals(mrf), abs=0.05)


@given(loopy, st.sampled_from([4.0, 20.0, math.inf]))
def test_min_fill_counts_the_entries_of_its_order_and_keeps_to_a_limit(spec, limit):
    graph = graph_of(spec.build())
    if count := graph.variable_count:
        order, entries, _ = min_fill(graph, graph.sizes * 1.0, np.ones(count), 1e9, 1e9, limit)
        cut, kept = ~order[order < 0], order[order >= 0]
        assert sorted([*cut, *kept]) == list(range(count))
        buckets = build_buckets(graph, np.concatenate((kept, cut)))
        scopes = np.split(buckets.scopes, buckets.scope_start[1:-1])
        sizes, messages, own = graph.sizes.copy(), iter(buckets.message), []
        for variable in order:
            if variable < 0:  # It has one state from here on, and all of them in earlier buckets.
                sizes[~variable] = 1
            else:
                own.append(sizes[variable] * sizes[scopes[next(messages)]].prod())
        assert sum(own) == entries <= bucket_entries(buckets).sum()
        assert max(own) <= max(limit, graph.sizes.max())


def test_min_fill_has_room_for_a_complete_graph():
    order, entries, _ = min_fill(graph_of(spin_glass(size=18)), *np.ones((2, 18)), 1e9, 1e9)
    assert (len(order), entries) == (18, 2**19 - 2)


def test_samples_displace_beliefs_only_beyond_their_noise():
    sampled, beliefs = np.array([0.7, 0.3]), np.array([0.5, 0.5])
    assert james_stein(sampled, 0.1, beliefs) is beliefs
    assert james_stein(sampled, 0.02, beliefs) == pytest.approx([0.65, 0.35])


def test_with_no_useful_draws_gibbs_sampling_mends_wrong_beliefs(monkeypatch):
    mrf = spin_glass(size=18, strength=0.1)
    monkeypatch.setattr(ImportanceSamples, "effective_size", 0.0)
    monkeypatch.setattr(MiniBuckets, "beliefs", lambda *_: np.tile([0.9, 0.1], 18))
    monkeypatch.setattr(MiniBuckets, "tighten", lambda *_: math.inf)
    monkeypatch.setattr(MiniBuckets, "propagate", lambda *_: 0.0)
    walked = starved(mrf, 2e5, readings=2000)
    found = np.concatenate(list(walked.marginals.values()))
    assert found == pytest.approx(flat_marginals(mrf), abs=0.06)
    assert -math.inf < walked.lower_bound < infer(mrf).log_z
