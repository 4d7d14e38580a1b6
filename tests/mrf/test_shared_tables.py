"""One table for many edges, and the linear-time messages of Potts and truncated-linear ones."""

import os
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import PairwiseMRF, belief_propagation
from crabpgm.mrf.bp import pruning
from crabpgm.mrf.model import tables
from crabpgm.mrf.pairwise import flat_form, graph_form
from tests.mrf.models import Spec, assert_same_marginals, grid_edges, seeds, textbook_beliefs

SIZE, EDGES = 33, grid_edges(3)


def distances(size=SIZE):
    return np.abs(np.arange(size)[:, None] - np.arange(size))


FORMS = {
    "Potts": lambda d: 1.5 * (d == 0),
    "repulsive": lambda d: 2 - 60.0 * (d == 0),
    "truncated": lambda d: 7 - 0.3 * np.minimum(d, 5),
    "cut between two states": lambda d: np.log(np.exp(-np.minimum(0.7 * d, 3))),
    "linear": lambda d: -0.1 * d,
    "colouring": lambda d: np.where(d, 0, -np.inf),
}
STEEP_FORMS = {
    "equal": lambda d: np.where(d, -np.inf, 0),
    "steep": lambda d: -40.0 * np.minimum(d, 25),
    "steep Potts": lambda d: -1e4 * (d > 0),
}


def everywhere(table, edges=EDGES):
    return np.array([table] * len(edges))


@pytest.mark.parametrize("mode", ["sum", pytest.param("max", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", FORMS)
def test_linear_time_messages_are_the_textbooks_and_never_read_the_table(form, mode):
    unary, table = np.random.default_rng(0).normal(0, 3, (9, SIZE)), FORMS[form](distances())
    factors = [*(((i,), unary[i]) for i in range(9)), *((tuple(e), table) for e in EDGES)]
    expected = textbook_beliefs(Spec(dict.fromkeys(range(9), range(SIZE)), factors), 5, 0.5, mode)
    mrf = PairwiseMRF.from_arrays(unary, EDGES, table)
    tables = flat_form(mrf).tables
    tables.weights[:], tables.logs[:] = 1, 0
    result = belief_propagation(mrf, mode=mode, max_iterations=5, tolerance=0)
    assert_same_marginals(result.marginals, expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sum", "max"])
@pytest.mark.parametrize("way", [{}, {"schedule": "sequential"}, {"protocol": "paper"}])
@given(seeds, st.sampled_from([1.0, 30.0, 600.0]), st.sampled_from([5, 6, 9]), st.booleans())
def test_every_way_agrees_with_a_pass_over_the_whole_table(mode, way, seed, scale, kinds, tree):
    rng, forms = np.random.default_rng(seed), [*FORMS.values(), *STEEP_FORMS.values()]
    size, edges = rng.integers(32, 38), EDGES[: 8 if tree else 12]
    tables = np.array([forms[i](distances(size)) for i in rng.integers(kinds, size=len(edges))])
    unary = rng.uniform(-scale, scale, (9, size))
    unary[:, 4:][rng.random((9, size - 4)) < 0.2] = -np.inf
    fast, plain = (PairwiseMRF.from_arrays(unary, edges, tables) for _ in range(2))
    assert flat_form(fast).tables.truncated is not None
    flat_form(plain).tables.truncated = None
    options = {"mode": mode, "max_iterations": 6, "tolerance": 0, **way}
    found, expected = (belief_propagation(mrf, **options) for mrf in (fast, plain))
    np.testing.assert_allclose(found.marginal_array, expected.marginal_array, 1e-8, 1e-290)
    if mode == "sum":
        assert found.log_z == pytest.approx(expected.log_z, abs=1e-8)
    else:
        assert found.log_score == pytest.approx(expected.log_score)


@pytest.mark.parametrize(
    "table",
    [
        np.zeros((SIZE, SIZE)),
        0.5 * np.minimum(distances(), 4),
        -0.5 * np.minimum(distances() ** 2, 9),
        np.where(distances() > 3, -np.inf, -distances()),
        np.where(distances() > 3, -9, -distances()),
        np.where(distances() == 1, -np.inf, 0),
        np.diag(np.arange(1.0, SIZE + 1)),
        np.eye(SIZE) + np.pad([[1e-10]], (SIZE - 1, 0)),
        np.eye(SIZE) + np.pad([[-np.inf]], ((5, SIZE - 6), (7, SIZE - 8))),
        np.where(np.eye(SIZE) + np.eye(SIZE, k=-9), 0, -np.inf),
    ],
    ids=range(10),
)
def test_no_other_table_is_taken_for_truncated_linear(table):
    assert tables.recognise_truncated_linear(table.ravel(), SIZE) is None


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("repeats", [[], [(1, 0), (0, 1), (4, 3), (4, 5)]])
def test_a_shared_table_is_the_same_model_as_a_table_for_each_edge(size, repeats):
    rng, edges = np.random.default_rng(0), [*EDGES, *repeats]
    unary, table = rng.normal(size=(9, size)), rng.normal(0, 0.4, (size, size))
    unary[4, 1] = -np.inf
    shared, apart = (
        PairwiseMRF.from_arrays(unary, edges, logs) for logs in (table, everywhere(table, edges))
    )
    found, expected = map(belief_propagation, (pickle.loads(pickle.dumps(shared)), apart))
    assert_same_marginals(found.marginals, expected.marginals)
    assert_same_marginals(found.edge_marginals, expected.edge_marginals)
    assert (found.log_z, found.log_score) == pytest.approx((expected.log_z, expected.log_score))
    assert shared.log_score(found.state_indices) == pytest.approx(found.log_score)
    assert shared.log_potential(1, 0) == pytest.approx(apart.log_potential(1, 0))
    spreads = [pruning.default_significance(flat_form(m), unary.ravel()) for m in (shared, apart)]
    assert spreads[0] == pytest.approx(spreads[1])
    assert graph_form(shared)[1].score(found.state_indices) == pytest.approx(found.log_score)


def test_a_shared_table_is_kept_once_however_it_is_given():
    table, edges = np.eye(256, dtype=int), grid_edges(8)
    tracemalloc.start()
    models = [
        PairwiseMRF.from_arrays(np.zeros((64, 256)), edges, logs)
        for logs in (table, np.broadcast_to(table, (len(edges), 256, 256)), table)
    ]
    models[2].add_factor([0], np.ones(256))
    models.append(PairwiseMRF.from_arrays(np.zeros((64, 256)), [], table))
    for edge in edges:
        models[3].add_edge(*edge, log_potential=table)
    stored = {(len(flat_form(m).tables.logs), len(graph_form(m)[1].logs)) for m in models}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stored == {(table.size, table.size)}
    assert peak < len(edges) * table.nbytes / 4
    assert all(flat_form(mrf).tables.truncated for mrf in models)


@pytest.mark.slow
def test_other_models_do_not_wait_for_these_kernels_to_compile(tmp_path):
    code = """
import numpy as np, crabpgm
from crabpgm.mrf.bp.kernels.table_pass import pass_table, pass_truncated
edges = [(0, 1), (1, 2), (2, 0)]
mrf = crabpgm.PairwiseMRF.from_arrays(np.eye(3, 64), edges, np.zeros((3, 64, 64)))
crabpgm.belief_propagation(mrf, mode="max")
assert pass_table.signatures and not pass_truncated.signatures
"""
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=cold, check=True)
