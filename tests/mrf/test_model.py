"""Building a model, and what is refused."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from crabpgm import InputError, ModelError, PairwiseMRF, TooLargeError, belief_propagation
from tests.mrf.models import assert_same_marginals

TABLE = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.fixture
def mrf():
    model = PairwiseMRF()
    model.add_variable("alpha", states=["off", "on"], potential=[1, 3])
    model.add_variable("b", states=3)
    model.add_edge("alpha", "b", TABLE)
    return model


def test_a_small_model_worked_by_hand(mrf):
    result = belief_propagation(mrf, damping=0.5, max_iterations=50, tolerance=1e-8)
    expected = {"alpha": np.array([6, 45]) / 51, "b": np.array([13, 17, 21]) / 51}
    assert_same_marginals(result.marginals, expected)
    assert result.marginal_array[0] == pytest.approx([6 / 51, 45 / 51, 0])
    assert (mrf.variables, mrf.edges, mrf.states("b")) == (
        ["alpha", "b"],
        [("alpha", "b")],
        [0, 1, 2],
    )


def test_a_second_factor_multiplies_in_whichever_way_round(mrf):
    mrf.add_edge("b", "alpha", log_potential=np.log(TABLE.T))
    mrf.add_factor(["alpha"], [2, 5])
    mrf.add_variable("c", 4)
    cube = np.arange(1, 25).reshape(2, 3, 4)
    mrf.add_factor(["alpha", "b", "c"], cube)
    mrf.add_factor(["c", "alpha", "b"], cube.transpose(2, 0, 1))
    assert mrf.edges == [("alpha", "b")]
    assert mrf.potential("b", "alpha") == pytest.approx(TABLE.T**2)
    assert mrf.potential("alpha") == pytest.approx([2, 15])
    assert mrf.potential("alpha", "b", "c") == pytest.approx(cube**2)


def test_repeated_edges_in_arrays_multiply_too():
    tables = np.random.default_rng(0).normal(size=(4, 2, 2))
    mrf = PairwiseMRF.from_arrays(np.zeros((3, 2)), [(2, 1), (0, 1), (1, 2), (2, 1)], tables)
    assert mrf.edges == [(2, 1), (0, 1)]
    assert mrf.log_potential(2, 1) == pytest.approx(tables[0] + tables[2].T + tables[3])
    assert mrf.log_potential(0, 1) == pytest.approx(tables[1])


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 1500])
def test_arrays_are_copied_whatever_their_size_and_layout(size):
    rng = np.random.default_rng(0)
    unary, tables = rng.normal(size=(size, 3)).T, rng.normal(size=(2, size, size))
    edges, original = np.array([[0, 1], [1, 2]]), tables.copy()
    mrf = PairwiseMRF.from_arrays(unary, edges, tables)
    fresh = PairwiseMRF.from_arrays(unary.copy(), edges.astype("i2"), np.asfortranarray(tables))
    unary[:], edges[:], tables[:] = 0, 0, 0
    assert_same_marginals(belief_propagation(mrf).marginals, belief_propagation(fresh).marginals)
    np.testing.assert_allclose(mrf.log_potential(1, 2), original[1], atol=1e-13)


def test_a_result_is_untouched_by_later_edits_and_evidence_leaves_the_model_alone(mrf):
    before = belief_propagation(mrf)
    assert belief_propagation(mrf, evidence={"alpha": "off"}).marginals["b"] == pytest.approx(
        TABLE[0] / 6
    )
    assert belief_propagation(mrf).log_z == pytest.approx(np.log(51))
    mrf.add_edge("alpha", "b", TABLE)
    mrf.log_potential("alpha")[:] = 9
    assert before.log_z == pytest.approx(np.log(51))
    assert belief_propagation(mrf).log_z == pytest.approx(np.log(14 + 3 * 77))


def test_a_model_from_arrays_can_be_extended_by_name():
    mrf = PairwiseMRF.from_arrays([[0, 0]], [], [])
    assert np.int64(0) in mrf
    assert "0" not in mrf
    mrf.add_variable(None, [None, (1, 2), "c"])
    mrf.add_edge(0, None, TABLE)
    assert belief_propagation(mrf, mode="max").assignment == {0: 1, None: "c"}


@pytest.mark.parametrize("number", [np.int64, np.uint8, np.array])
def test_numpys_numbers_and_arrays_stand_for_pythons(number):
    mrf, edge = PairwiseMRF(), np.array([0, 1])
    for name, size in [(0, 2), (1, 3)]:
        mrf.add_variable(number(name), number(size))
    mrf.add_factor(edge, TABLE)
    assert (
        json.dumps([mrf.variables, mrf.edges, mrf.states(number(0))])
        == "[[0, 1], [[0, 1]], [0, 1]]"
    )
    settings = dict.fromkeys(["damping", "tolerance", "seed", "prune"], number(0))
    result = belief_propagation(mrf, evidence={0: number(1)}, max_iterations=number(2), **settings)
    assert result.marginals[number(1)] == pytest.approx(TABLE[1] / 15)
    assert result.edge_marginals[edge][1] == pytest.approx(TABLE[1] / 15)
    assert mrf.log_score(result.state_indices) == pytest.approx(np.log(6))


def test_models_and_results_survive_copying(mrf):
    result = belief_propagation(mrf)
    for clone in (copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))):
        assert_same_marginals(belief_propagation(clone(mrf)).marginals, result.marginals)
        assert clone(result).log_z == result.log_z


def test_a_copy_is_edited_on_its_own(mrf):
    twin = copy.copy(mrf)
    twin.add_factor(["b"], [2, 2, 2])
    assert [belief_propagation(one).log_z for one in (mrf, twin)] == pytest.approx(
        np.log([51, 102])
    )


def test_a_result_can_be_pickled_whatever_its_callback(mrf):
    result = belief_propagation(mrf, callback=lambda *_: None)
    assert pickle.loads(pickle.dumps(result)).converged


EDGE = r"edge \('alpha', 'b'\)"


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: m.add_edge("alpha", "b", -TABLE), EDGE + ".*not negative"),
        (lambda m: m.add_edge("alpha", "b", TABLE * np.nan), EDGE + ".*nan"),
        (lambda m: m.add_edge("alpha", "b", TABLE * np.inf), EDGE + ".*inf"),
        (lambda m: m.add_edge("alpha", "b", log_potential=TABLE * np.inf), EDGE + ".*not inf"),
        (lambda m: m.add_edge("alpha", "b", TABLE.T), EDGE + r".*\(3, 2\).*rows are the first"),
        (lambda m: m.add_edge("alpha", "b", TABLE * 1j), EDGE + ".*real numbers"),
        (lambda m: m.add_edge("alpha", "b", [[1], [1, 2]]), EDGE + ".*rectangular"),
        (lambda m: m.add_edge("alpha", "b"), EDGE + ": give either"),
        (lambda m: m.add_edge("alpha", "b", TABLE, log_potential=TABLE), "give either"),
        (lambda m: m.add_edge("b", "b", np.eye(3)), r"edge \('b', 'b'\).*self-loop"),
        (lambda m: m.add_edge("alpah", "b", TABLE), "no variable 'alpah'; did you mean 'alpha'"),
        (lambda m: m.add_factor("ab", TABLE), "must be a list"),
        (lambda m: m.add_variable("b", 2), "variable 'b': is in the model already"),
        (lambda m: m.add_variable([1], 2), "hashable"),
        (lambda m: m.add_variable("c", 0), "variable 'c': needs at least one state"),
        (lambda m: m.add_variable("c", "xy"), "variable 'c': states must be"),
        (lambda m: m.add_variable("c", 2.5), "variable 'c': states must be"),
        (lambda m: m.add_variable("c", ["x", "x"]), "variable 'c': the state 'x' is listed twice"),
        (lambda m: m.add_variable("c", 2, [1, -1]), "variable 'c': a potential must"),
        (lambda m: m.log_score({"b": 0}), "no state to variable 'alpha'"),
        (lambda m: m.log_score([0, 3]), "'b' has no state 3.*0 to 2"),
        (lambda m: m.log_score([0]), r"shape \(1,\), not \(2,\)"),
        (lambda m: belief_propagation(m, evidence={"z": 0}), "no variable 'z'"),
        (lambda m: belief_propagation(m, evidence={"alpha": 0}), "'alpha' has no state 0.*'off'"),
        (lambda m: belief_propagation(m, evidence={"b": -1}), "'b' has no state -1.*0 to 2"),
        (lambda m: belief_propagation(m.to_networkx()), "from_networkx"),
    ],
)
def test_a_fault_is_named_and_leaves_the_model_as_it_was(mrf, action, message):
    with pytest.raises(ModelError, match=message):
        action(mrf)
    assert mrf.variables == ["alpha", "b"]
    assert belief_propagation(mrf).log_z == pytest.approx(np.log(51))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_unary": np.zeros(3)}, "log_unary has shape"),
        ({"log_unary": [[0, 0], [0, np.nan], [0, 0]]}, "variable 1: .*nan"),
        ({"edges": [(0, 1), (1, 3)]}, r"edge \(1, 3\).*0 to 2"),
        ({"edges": [(0, 1), (-1, 2)]}, r"edge \(-1, 2\)"),
        ({"edges": [(0, 1), (0.5, 2)]}, r"edge \(0.5, 2.0\)"),
        ({"edges": [(0, 1), (2, 2)]}, r"edge \(2, 2\).*self-loop"),
        ({"edges": [0, 1]}, "edges has shape"),
        ({"log_pairwise": np.zeros((2, 3))}, r"log_pairwise has shape.*\(2, 2\) for one"),
        ({"log_pairwise": [[0, np.nan], [0, 0]]}, r"edge \(0, 1\).*nan"),
        ({"log_pairwise": [np.eye(2), [[0, np.inf], [0, 0]]]}, r"edge \(1, 2\).*inf"),
    ],
)
def test_a_fault_in_arrays_is_named(change, message):
    good = {
        "log_unary": np.zeros((3, 2)),
        "edges": [(0, 1), (1, 2)],
        "log_pairwise": np.zeros((2, 2, 2)),
    }
    with pytest.raises(ModelError, match=message):
        PairwiseMRF.from_arrays(**good | change)


def test_what_cannot_fit_is_refused_before_it_is_allocated(mrf):
    with pytest.raises(TooLargeError, match="variable 'c'"):
        mrf.add_variable("c", 10**15)
    with pytest.raises(TooLargeError, match="fewer edges or states"):
        PairwiseMRF.from_arrays(
            np.zeros((2, 10**6)), [(0, 1)], np.broadcast_to(0.0, (1, 10**6, 10**6))
        )


def test_max_product_has_no_log_z(mrf):
    with pytest.raises(InputError, match="mode='sum'"):
        _ = belief_propagation(mrf, mode="max").log_z


@pytest.mark.slow
def test_the_toolkit_loads_no_other_library_until_it_is_needed():
    code = (
        "import sys\nfrom crabpgm import BPResult, exact_marginals, read_uai; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pgmpy", "matplotlib", "networkx", "crabpgm.radio"} & set(loaded)
