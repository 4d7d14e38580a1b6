"""On a forest, everything that belief propagation reports is exact."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import PairwiseMRF, belief_propagation, exact_marginals
from tests.mrf.models import (
    Spec,
    assert_same_marginals,
    forests,
    possible_evidence,
    random_spec,
    seeds,
)

schedules = st.sampled_from(["parallel", "sequential", "residual"])


@given(forests, seeds, schedules, st.floats(0, 0.99))
def test_marginals_and_log_z_equal_brute_force_at_any_damping(spec, seed, schedule, damping):
    evidence = possible_evidence(spec, seed)
    result = belief_propagation(spec.build(), evidence=evidence, schedule=schedule, damping=damping)
    assert result.converged
    expected = {name: spec.marginal(name, evidence=evidence) for name in spec.states}
    assert_same_marginals(result.marginals, expected)
    assert result.log_z == pytest.approx(spec.log_z(evidence), abs=1e-9)


@pytest.mark.slow
@given(forests, seeds)
def test_marginals_equal_pgmpy(spec, seed):
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    found = belief_propagation(mrf, evidence=evidence).marginals
    assert_same_marginals(found, exact_marginals(mrf, evidence=evidence))


@given(forests, seeds)
def test_edge_marginals_equal_brute_force_either_way_round(spec, seed):
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    joints = belief_propagation(mrf, evidence=evidence).edge_marginals
    assert list(joints) == mrf.edges
    for edge in mrf.edges + [edge[::-1] for edge in mrf.edges]:
        np.testing.assert_allclose(joints[edge], spec.marginal(*edge, evidence=evidence), atol=1e-9)


@given(seeds, st.booleans(), st.booleans(), st.sampled_from([0.0, 0.4]))
def test_max_product_finds_a_true_map_even_with_ties(seed, ties, larger, zeros):
    spec = random_spec(seed, ties=ties, larger=larger, zeros=zeros)
    mrf, evidence = spec.build(), possible_evidence(spec, seed)
    result = belief_propagation(mrf, mode="max", evidence=evidence)
    best = pytest.approx(spec.joint(evidence).max(), abs=1e-9)
    assert list(result.assignment) == list(spec.states)
    assert evidence.items() <= result.assignment.items()
    assert spec.score(result.assignment) == best
    assert result.log_score == best
    assert mrf.log_score(result.assignment) == best


def test_a_chain_of_ties_is_decoded_consistently():
    differ = np.broadcast_to([[0.0, 1.0], [1.0, 0.0]], (9, 2, 2))
    chain = PairwiseMRF.from_arrays(np.zeros((10, 2)), [(i, i + 1) for i in range(9)], differ)
    result = belief_propagation(chain, mode="max")
    assert (result.marginal_array == 0.5).all()
    assert result.log_score == 9


@pytest.mark.slow
@given(forests)
def test_in_sum_mode_the_score_is_that_of_each_variables_likeliest_state(spec):
    result = belief_propagation(spec.build())
    assert result.state_indices.tolist() == [row.argmax() for row in result.marginals.values()]
    assert result.log_score == pytest.approx(spec.score(result.assignment))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["standard", "paper"])
def test_evidence_crosses_a_chain_of_any_depth(protocol):
    length, flip = 20_000, 1e-5
    table = np.log([[1 - flip, flip], [flip, 1 - flip]])
    edges = np.stack([np.arange(length), np.arange(1, length + 1)], axis=1)
    chain = PairwiseMRF.from_arrays(
        np.zeros((length + 1, 2)), edges, np.tile(table, (length, 1, 1))
    )
    result = belief_propagation(chain, evidence={length: 0}, protocol=protocol)
    assert result.converged
    assert result.marginals[0][0] == pytest.approx((1 + (1 - 2 * flip) ** length) / 2, abs=1e-9)
    assert result.log_z == pytest.approx(0, abs=1e-8)


def test_opposed_extremes_cancel_exactly():
    mrf = PairwiseMRF()
    mrf.add_variable("a", 2, [1e300, 1e-300])
    mrf.add_variable("b", 2, [1e-300, 3e300])
    mrf.add_edge("a", "b", [[1, 0], [0, 1]])
    result = belief_propagation(mrf)
    assert_same_marginals(result.marginals, {"a": [0.25, 0.75], "b": [0.25, 0.75]})
    assert result.log_z == pytest.approx(np.log(4))


def test_an_empty_model_has_one_joint_state():
    for mrf in (Spec({}).build(), PairwiseMRF.from_arrays(np.empty((0, 3)), [], [])):
        for options in ({}, {"protocol": "paper"}, {"mode": "max"}):
            result = belief_propagation(mrf, **options)
            assert (result.converged, result.assignment, result.log_score) == (True, {}, 0)
            assert dict(result.marginals) == exact_marginals(mrf) == {}
        assert belief_propagation(mrf).log_z == 0
