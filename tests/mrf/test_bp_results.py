"""Soft evidence in belief propagation, and its results as tables and as text."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

from crabpgm import ImpossibleModelError, ModelError, PairwiseMRF, belief_propagation
from tests.mrf.models import Spec, forests, possible_evidence, seeds, spin_glass


@pytest.fixture
def lamp():
    mrf = PairwiseMRF()
    mrf.add_variable("switch", ["off", "on"], [1, 3])
    mrf.add_variable("lamp", ["dark", "dim", "lit"])
    mrf.add_edge("switch", "lamp", [[1, 0, 0], [0.2, 0.2, 0.6]])
    return mrf


@settings(max_examples=30)
@given(forests, seeds)
def test_soft_evidence_on_a_forest_matches_brute_force(spec, seed):
    rng, evidence = np.random.default_rng(seed), possible_evidence(spec, seed)
    soft = {
        v: rng.uniform(0.1, 3, len(own)) for v, own in spec.states.items() if rng.random() < 0.6
    }
    seen = Spec(spec.states, spec.factors + [((v,), np.log(row)) for v, row in soft.items()])
    mrf = spec.build()
    found = belief_propagation(mrf, evidence=evidence, soft_evidence=soft)
    assert found.log_z == pytest.approx(seen.log_z(evidence))
    for variable in spec.states:
        expected = seen.marginal(variable, evidence=evidence)
        assert found.marginals[variable] == pytest.approx(expected, abs=1e-9)
    best = belief_propagation(mrf, mode="max", evidence=evidence, soft_evidence=soft)
    assert best.log_score == pytest.approx(seen.joint(evidence).max())


def test_with_loops_soft_evidence_acts_as_a_unary_factor():
    mrf, changed = spin_glass(strength=0.3), spin_glass(strength=0.3)
    changed.add_factor([2], [0.9, 0.1])
    found = belief_propagation(mrf, soft_evidence={2: [0.9, 0.1]})
    assert found.marginal_array == pytest.approx(belief_propagation(changed).marginal_array)
    assert found.marginals[2][0] > belief_propagation(mrf).marginals[2][0] + 0.1


def test_soft_evidence_that_cannot_hold_is_refused(lamp):
    with pytest.raises(ImpossibleModelError, match="evidence"):
        belief_propagation(lamp, soft_evidence={"switch": [1, 0], "lamp": [0, 1, 1]})
    with pytest.raises(ModelError, match="lamp"):
        belief_propagation(lamp, soft_evidence={"lamp": [1, 1]})


def test_a_result_becomes_a_frame_and_its_marginals_refuse_to(lamp):
    lamp.add_variable("fuse", 2)
    lamp.add_factor(["switch", "lamp", "fuse"], np.ones((2, 3, 2)))
    result = belief_propagation(lamp)
    frame = result.to_frame().set_index(["variable", "state"])
    assert len(frame) == 7
    assert frame.loc[("lamp", "lit"), "probability"] == pytest.approx(0.45)
    best = belief_propagation(lamp, mode="max", evidence={"fuse": 1}).to_frame()
    assert best.to_numpy().tolist() == [["switch", "on"], ["lamp", "lit"], ["fuse", 1]]
    with pytest.raises(TypeError, match="to_frame"):
        pd.DataFrame(result.marginals)


def test_printing_a_result_shows_its_answer_briefly(lamp):
    assert "lamp ~ dark: 0.4, dim: 0.15, lit: 0.45" in repr(belief_propagation(lamp))
    assert "switch = on, lamp = lit" in repr(belief_propagation(lamp, mode="max"))
    assert len(repr(belief_propagation(spin_glass(size=40, strength=0.05)))) < 500
