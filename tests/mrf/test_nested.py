"""A factor whose variables lie inside another's makes no loop."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from crabpgm import belief_propagation, read_model
from tests.mrf.models import assert_same_marginals, possible_evidence, random_spec, seeds

NESTED = Path(__file__).parent / "cases" / "nested.uai"


def test_the_worked_case():
    mrf = read_model(NESTED)
    result = belief_propagation(mrf)
    assert (result.marginals[0][0], np.exp(result.log_z)) == pytest.approx((186 / 206, 206))
    assert result.edge_marginals[1, 0] == pytest.approx(np.array([[36, 0], [150, 20]]) / 206)
    assert repr(mrf) == "<PairwiseMRF: 3 variables, 1 edges, 1 larger factors>"


@given(seeds)
def test_a_forest_with_factors_inside_its_factors_is_solved_exactly(seed):
    spec, rng = random_spec(seed, larger=True, zeros=0.2), np.random.default_rng(seed)
    best = np.unravel_index(spec.joint().argmax(), spec.joint().shape)
    possible = dict(zip(spec.states, best, strict=True))
    for scope, _ in spec.factors * 3:
        inner = [scope[i] for i in rng.permutation(len(scope))[: rng.integers(2, 4)]]
        logs = rng.normal(size=[len(spec.states[name]) for name in inner])
        logs[logs < -1] = -np.inf
        logs[tuple(possible[name] for name in inner)] = 0
        spec.factors.insert(rng.integers(len(spec.factors)), (inner, logs))
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    result = belief_propagation(mrf, evidence=evidence)
    expected = {name: spec.marginal(name, evidence=evidence) for name in spec.states}
    assert_same_marginals(result.marginals, expected)
    assert result.log_z == pytest.approx(spec.log_z(evidence))
    assert set(result.edge_marginals) == set(mrf.edges)
    for edge, joint in result.edge_marginals.items():
        assert joint == pytest.approx(spec.marginal(*edge, evidence=evidence))
    found = belief_propagation(mrf, mode="max", evidence=evidence)
    assert found.log_score == pytest.approx(spec.joint(evidence).max())


def test_significance_still_has_a_value_for_every_edge():
    mrf = read_model(NESTED)
    mrf.add_variable(3, 2)
    mrf.add_edge(3, 0, [[1, 2], [3, 1]])
    mrf.add_edge(3, 1, [[1, 2], [3, 1]])
    for significance in ([0, 2, 1], {(0, 1): 0, (3, 0): 2, (3, 1): 1}):
        result = belief_propagation(mrf, prune=True, significance=significance, max_iterations=1)
        assert result.pruned_edges == [(3, 1)]


def test_a_warm_start_survives_a_new_zero_in_an_inner_factor():
    mrf = read_model(NESTED)
    earlier = belief_propagation(mrf)
    mrf.add_edge(0, 1, [[0, 1], [1, 1]])
    assert belief_propagation(mrf, warm_start=earlier).log_z == pytest.approx(np.log(170))
