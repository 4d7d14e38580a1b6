"""With loops: the kernels against the textbook, and what must hold of any approximation."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import (
    ConvergenceWarning,
    ImpossibleModelError,
    InputError,
    PairwiseMRF,
    belief_propagation,
)
from crabpgm.mrf.bp import parallel
from tests.mrf.models import (
    Spec,
    assert_same_marginals,
    grid_edges,
    ising,
    random_spec,
    seeds,
    spin_glass,
    textbook_beliefs,
)

WAYS = [{}, {"schedule": "sequential"}, {"schedule": "residual"}, {"protocol": "paper"}]
ways, modes = st.sampled_from(WAYS), st.sampled_from(["sum", "max"])
# Each further way compiles kernels of its own.
EACH_WAY = [*WAYS[:2], *(pytest.param(way, marks=pytest.mark.slow) for way in WAYS[2:])]
TRIANGLE = [(0, 1), (1, 2), (2, 0)]


def quietly(mrf, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return belief_propagation(mrf, **options)


def with_a_steep_table(spec):
    """One steep table sends the whole model through the log-domain kernels."""
    table = np.array([[0.0, -1000.0]])
    return Spec({**spec.states, "p": [0], "q": [0, 1]}, [*spec.factors, (("p", "q"), table)])


@given(seeds, modes, st.sampled_from([0.0, 0.5, 0.8]), st.integers(1, 6), st.booleans())
def test_each_parallel_iteration_is_the_textbooks(seed, mode, damping, iterations, in_logs):
    spec = random_spec(seed, loops=3, sizes=(1, 14))
    mrf = (with_a_steep_table(spec) if in_logs else spec).build()
    result = quietly(mrf, mode=mode, damping=damping, max_iterations=iterations, tolerance=0)
    found = {name: result.marginals[name] for name in spec.states}
    assert_same_marginals(found, textbook_beliefs(spec, iterations, damping, mode), 1e-12)


@given(seeds, st.sampled_from([1.0, 70.0]), st.sampled_from([0.0, 0.3]), st.booleans())
def test_plain_numbers_agree_with_logarithms_even_when_they_have_to_hand_over(
    seed, scale, zeros, binary
):
    spec = random_spec(seed, loops=6, scale=scale, zeros=zeros, sizes=(2, 2) if binary else (1, 6))
    plain = quietly(spec.build(), max_iterations=12, tolerance=0)
    logs = quietly(with_a_steep_table(spec).build(), max_iterations=12, tolerance=0)
    assert_same_marginals(plain.marginals, {name: logs.marginals[name] for name in spec.states})
    assert plain.log_z == pytest.approx(logs.log_z, abs=1e-7)
    assert (plain.iterations, plain.messages_sent) == (12, 24 * len(spec.build().edges))


@pytest.mark.parametrize("mode", ["sum", "max"])
@pytest.mark.parametrize("size", [2, 3, 16])
def test_a_grid_from_arrays_follows_the_textbook(size, mode):
    rng, edges = np.random.default_rng(size), grid_edges(3)
    unary, tables = rng.normal(size=(9, size)), rng.normal(size=(12, size, size))
    unary[4, 0] = -np.inf
    factors = [*(((i,), unary[i]) for i in range(9)), *zip(map(tuple, edges), tables, strict=True)]
    expected = textbook_beliefs(Spec(dict.fromkeys(range(9), range(size)), factors), 7, 0.5, mode)
    mrf = PairwiseMRF.from_arrays(unary, edges, tables)
    result = belief_propagation(mrf, mode=mode, max_iterations=7, tolerance=0)
    assert_same_marginals(result.marginals, expected, 1e-12)


@pytest.mark.slow
@given(seeds, ways)
def test_every_schedule_reaches_the_one_fixed_point_of_a_weak_model(seed, way):
    spec = random_spec(seed, loops=3, scale=0.4)
    result = belief_propagation(spec.build(), **way)
    assert result.converged
    assert_same_marginals(
        result.marginals, textbook_beliefs(spec, 40, 0.0), 1e-4 if "protocol" in way else 1e-7
    )


@given(seeds)
def test_log_z_is_the_bethe_free_energy_of_consistent_marginals(seed):
    mrf = random_spec(seed, loops=3, scale=0.7).build()
    result = belief_propagation(mrf, tolerance=1e-12)
    total = sum(p @ (mrf.log_potential(v) - np.log(p)) for v, p in result.marginals.items())
    for (first, second), joint in result.edge_marginals.items():
        rows, columns = result.marginals[first], result.marginals[second]
        np.testing.assert_allclose(joint.sum(axis=1), rows, atol=1e-10)
        information = np.log(joint / np.outer(rows, columns))
        total += (joint * (mrf.log_potential(first, second) - information)).sum()
    assert result.log_z == pytest.approx(total, abs=1e-9)


@pytest.mark.slow
@given(seeds, ways, modes, st.sampled_from([1.0, 60.0, 690.0]), st.sampled_from([0.0, 0.5]))
def test_marginals_are_finite_sum_to_one_and_keep_what_is_possible(seed, way, mode, scale, zeros):
    spec = random_spec(seed, loops=4, scale=scale, zeros=zeros, larger=True)
    result = quietly(spec.build(), mode=mode, max_iterations=50, **way)
    for row in [*result.marginals.values(), *result.edge_marginals.values()]:
        assert row.min() >= 0
        assert row.sum() == pytest.approx(1)
    assert np.isfinite(result.residuals).all()
    assert result.log_score == pytest.approx(spec.score(result.assignment))
    assert mode == "max" or np.isfinite(result.log_z)
    for name in spec.states if scale == 1 else ():
        assert (result.marginals[name][spec.marginal(name) > 0.1] > 0).all()


@pytest.mark.slow
@given(seeds, st.integers(0, 3))
def test_rescaling_relabelling_and_reordering_change_nothing(seed, loops):
    spec, rng = random_spec(seed, loops=loops, scale=0.7), np.random.default_rng(seed)
    orders = {name: rng.permutation(len(labels)) for name, labels in spec.states.items()}
    other = Spec({("new", name): list(orders[name]) for name in reversed(spec.states)})
    shifts = rng.uniform(-690, 690, len(spec.factors))
    for (scope, logs), shift in zip(spec.factors[::-1], shifts, strict=True):
        shuffled = logs[np.ix_(*(orders[name] for name in scope))]
        other.factors.append(([("new", name) for name in scope[::-1]], shuffled.T + shift))
    before, after = belief_propagation(spec.build()), belief_propagation(other.build())
    for name, order in orders.items():
        assert after.marginals["new", name] == pytest.approx(
            before.marginals[name][order], abs=1e-9
        )
    assert after.log_z - shifts.sum() == pytest.approx(before.log_z, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("strength", [5.0, 600.0])
def test_a_hub_whose_thousand_neighbours_cancel_keeps_its_own_potential(way, size, strength):
    unary, tables = np.zeros((1003, size)), np.zeros((1003, size, size))
    unary[0] = np.log([1, 3, 0.0001][:size])
    tables[:500, 0] = tables[500:1000, 1] = strength
    edges = [(0, leaf) for leaf in range(3, 1003)] + TRIANGLE
    result = belief_propagation(PairwiseMRF.from_arrays(unary, edges, tables), damping=0, **way)
    assert result.marginals[0][:2] == pytest.approx([0.25, 0.75], abs=1e-8)


@pytest.mark.parametrize("way", EACH_WAY[:3])
def test_damping_does_not_hide_extreme_potentials(way):
    mrf = ising([0, 0, 0], TRIANGLE, [0.1, 0.1, 0.1])
    mrf.add_factor([0], [1e300, 1e-300])
    mrf.add_variable("pull", 2, [1e-300, 3e300])
    mrf.add_edge(0, "pull", np.eye(2))
    assert belief_propagation(mrf, **way).marginals[0] == pytest.approx([0.25, 0.75], abs=1e-3)


@pytest.mark.parametrize("mode", ["sum", "max"])
def test_a_loop_of_hard_constraints_converges(mode):
    equal = np.broadcast_to([[0, -np.inf], [-np.inf, 0]], (3, 2, 2))
    mrf = PairwiseMRF.from_arrays([[0, 1], [0, 0], [0, 0]], TRIANGLE, equal)
    assert belief_propagation(mrf, mode=mode).assignment == {0: 1, 1: 1, 2: 1}


@pytest.mark.parametrize("way", EACH_WAY)
@pytest.mark.parametrize("mode", ["sum", "max"])
@pytest.mark.parametrize("edges", [TRIANGLE, TRIANGLE[:2]])
def test_a_contradiction_is_a_named_error(way, mode, edges):
    equal = np.broadcast_to([[0, -np.inf], [-np.inf, 0]], (len(edges), 2, 2))
    mrf = PairwiseMRF.from_arrays(np.zeros((3, 2)), edges, equal)
    with pytest.raises(ImpossibleModelError, match=r"evidence is impossible.* variable \d"):
        belief_propagation(mrf, mode=mode, evidence={0: 0, 2: 1}, **way)
    mrf.add_edge(0, 1, np.zeros((2, 2)))
    with pytest.raises(ImpossibleModelError, match=r"no possible state.* variable \d"):
        belief_propagation(mrf, mode=mode, **way)


def test_a_variable_with_only_zeros_is_named():
    mrf = ising([0, 0, 0], TRIANGLE, [1, 1, 1])
    mrf.add_variable("void", 2, [0, 0])
    with pytest.raises(ImpossibleModelError, match="variable 'void'"):
        belief_propagation(mrf)


def test_not_converging_is_flagged_and_warned_of():
    with pytest.warns(ConvergenceWarning, match="did not converge in 60 iterations"):
        result = belief_propagation(spin_glass(), max_iterations=60)
    assert (result.converged, result.iterations, result.pruned_edges) == (False, 60, [])


def test_heavy_damping_is_not_taken_for_convergence():
    assert not quietly(spin_glass(), damping=1 - 1e-12, max_iterations=5).converged


@pytest.mark.parametrize("edges", [TRIANGLE, TRIANGLE[:2]])
def test_zero_tolerance_runs_every_iteration_and_the_callback_sees_each(edges):
    seen, mrf = [], ising([1, 0, 0], edges, np.ones(len(edges)))
    result = belief_propagation(
        mrf, max_iterations=300, tolerance=0, callback=lambda *x: seen.append(x)
    )
    assert seen == list(enumerate(result.residuals, start=1))
    assert result.iterations == 300
    assert (result.messages_sent, result.values_sent) == (600 * len(edges), 1200 * len(edges))


@pytest.mark.slow
@given(seeds, ways, modes)
def test_a_warm_start_resumes_at_the_fixed_point(seed, way, mode):
    mrf = random_spec(seed, loops=2, scale=0.4).build()
    cold = quietly(mrf, mode=mode, **way)
    warm = quietly(mrf, mode=mode, warm_start=cold, **way)
    assert warm.iterations == 1 or not cold.converged


def test_a_warm_start_forgets_states_that_old_evidence_ruled_out():
    mrf = ising([0.1, 0.2, 0.3], TRIANGLE, [0.2, 0.2, 0.2])
    mrf.add_variable("copy", 2)
    mrf.add_edge("copy", 0, np.eye(2))
    earlier = belief_propagation(mrf, evidence={"copy": 0})
    for evidence in ({"copy": 1}, {}):
        warm = belief_propagation(mrf, evidence=evidence, warm_start=earlier)
        cold = belief_propagation(mrf, evidence=evidence)
        assert_same_marginals(warm.marginals, cold.marginals, 1e-7)
    with pytest.raises(InputError, match="same variables"):
        belief_propagation(spin_glass(), warm_start=earlier)


def test_max_product_never_returns_a_worse_state_for_running_longer():
    scores = [quietly(spin_glass(), mode="max", max_iterations=n).log_score for n in range(1, 30)]
    assert all(later >= earlier for earlier, later in itertools.pairwise(scores))


@pytest.mark.parametrize("mode", ["sum", "max"])
def test_the_number_of_threads_changes_nothing(mode, monkeypatch):
    monkeypatch.setattr(parallel, "_WORK_PER_THREAD", 100)
    rng, edges = np.random.default_rng(0), grid_edges(50)
    mrf = PairwiseMRF.from_arrays(rng.normal(size=(2500, 5)), edges, rng.normal(size=(4900, 5, 5)))
    results = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(belief_propagation(mrf, mode=mode, max_iterations=4, tolerance=0))
    assert np.array_equal(results[0].marginal_array, results[1].marginal_array)
    assert np.array_equal(results[0].residuals, results[1].residuals)


@pytest.mark.parametrize(
    "setting",
    [
        {"damping": 1},
        {"damping": -0.1},
        {"damping": "0.5"},
        {"tolerance": float("nan")},
        {"max_iterations": 0},
        {"max_iterations": 2.5},
        {"mode": "min"},
        {"protocol": "book"},
        {"schedule": "random"},
        {"schedule": "residual", "protocol": "paper"},
        {"seed": -1, "protocol": "paper"},
        {"prune": "all"},
        {"callback": 3},
        {"warm_start": {}},
        {"evidence": [0]},
    ],
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))} must be"):
        belief_propagation(spin_glass(), **setting)
