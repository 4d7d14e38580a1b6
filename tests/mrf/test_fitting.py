"""`fit` against brute force, and against models whose parameters are known."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from crabpgm import (
    ConvergenceWarning,
    CrabWarning,
    InputError,
    PairwiseMRF,
    TooLargeError,
    fit,
    infer,
    read_model,
    sample,
)
from crabpgm.support import progress
from tests.mrf.models import Spec, grid_edges, ising, random_spec, seeds, spin_glass

CASES = Path(__file__).parent / "cases"

pytestmark = pytest.mark.filterwarnings("error::crabpgm.CrabWarning")


def as_spec(mrf):
    """The same model in the form whose probabilities come by brute force."""
    spec = Spec({name: mrf.states(name) for name in mrf.variables})
    spec.factors += [(scope, mrf.log_potential(*scope)) for scope in mrf.scopes]
    return spec


def distribution(spec):
    return np.exp(spec.joint() - spec.log_z())


def table_of(spec, states, weights):
    """A table with a column of counts, from state indices in which -1 is a gap."""
    columns = zip(spec.states.items(), states.T, strict=True)
    table = {name: [None if s < 0 else labels[s] for s in own] for (name, labels), own in columns}
    return table | {"count": weights}


def every_state(spec):
    return np.argwhere(np.ones(spec.joint().shape))


def small_spec(seed):
    return random_spec(seed, loops=3, larger=True, sizes=(1, 3))


def pair():
    mrf = PairwiseMRF()
    mrf.add_variable("a", 2)
    mrf.add_variable("b", 2)
    mrf.add_edge("a", "b", np.eye(2))
    return mrf


def couplings(mrf, edges):
    return np.array([mrf.log_potential(*edge)[0, 0] for edge in edges.tolist()])


@settings(max_examples=25)
@given(seeds)
def test_the_factor_marginals_equal_the_datas(seed):
    spec, rng = small_spec(seed), np.random.default_rng(seed)
    states = every_state(spec)
    counts = rng.integers(1, 9, len(states))
    fitted = fit(spec.build(), table_of(spec, states, counts), l2=0)
    assert (fitted.method, fitted.converged) == ("maximum-likelihood", True)
    found, names = distribution(as_spec(fitted.model)), list(spec.states)
    empirical = (counts / counts.sum()).reshape(found.shape)
    for scope in [*spec.build().scopes, *zip(names)]:
        axes = range(len(names)), [names.index(name) for name in scope]
        assert np.einsum(found, *axes) == pytest.approx(np.einsum(empirical, *axes), abs=1e-5)
    assert fitted.log_likelihood == pytest.approx(counts @ np.log(found).ravel())


@pytest.mark.parametrize("method", ["maximum-likelihood", "pseudo-likelihood"])
@settings(max_examples=15)
@given(seeds)
def test_endless_data_with_gaps_gives_the_true_distribution(method, seed):
    spec, rng = small_spec(seed), np.random.default_rng(seed)
    states, truth = every_state(spec), distribution(spec)
    hidden = rng.random((4, len(spec.states))) < [[0], [0.3], [0.3], [0.6]]
    gappy = np.concatenate([np.where(mask, -1, states) for mask in hidden])
    table = table_of(spec, gappy, np.tile(truth.ravel(), 4))
    fitted = fit(spec.build(), table, l2=0, method=method)
    assert (fitted.method, fitted.converged) == (method, True)
    assert distribution(as_spec(fitted.model)) == pytest.approx(truth, abs=1e-4)


def test_rows_with_gaps_count_even_if_none_is_complete():
    rng, edges = np.random.default_rng(0), grid_edges(3)
    truth = rng.uniform(-0.8, 0.8, len(edges))
    mrf = ising(rng.normal(0, 0.3, 9), edges, truth)
    data = sample(mrf, 8000).astype(float)
    data[rng.random(data.shape) < 0.2] = np.nan
    data[np.arange(len(data)), rng.integers(9, size=len(data))] = np.nan
    fitted = fit(mrf, dict(enumerate(data.T)))
    assert couplings(fitted.model, edges) == pytest.approx(truth, abs=0.08)


def test_both_likelihoods_are_those_of_the_fitted_model():
    table = {"a": [0, 0, 1, 1, None, 1], "b": [0, 1, 0, 1, 1, 1]}
    exact, pseudo = (fit(pair(), table, method=m) for m in ("auto", "pseudo-likelihood"))
    p = distribution(as_spec(exact.model))
    assert exact.log_likelihood == pytest.approx(np.log(p.prod() * p[1, 1] * p[:, 1].sum()))
    p = distribution(as_spec(pseudo.model))
    terms = np.log(p / p.sum(0)) + np.log(p / p.sum(1, keepdims=True))
    assert pseudo.log_likelihood == pytest.approx(terms.sum() + terms[1, 1])


def gibbs_samples(fields, edges, strengths, side, count, rng):
    """Run many chains on an Ising grid, updating the two colours of a chequerboard in turn."""
    weights = np.zeros((side * side,) * 2, np.float32)
    weights[tuple(edges.T)] = weights[tuple(edges.T[::-1])] = strengths
    spins = rng.choice(np.float32([-1, 1]), (count, side * side))
    colour = np.add(*np.divmod(np.arange(side * side), side)) % 2
    for step in range(40):
        nodes = np.flatnonzero(colour == step % 2)
        local = fields[nodes] + spins @ weights[:, nodes]
        spins[:, nodes] = np.where(rng.uniform(-1, 1, local.shape) < np.tanh(local), 1, -1)
    return (spins > 0).astype(int)


@pytest.mark.parametrize("shared", [False, True])
def test_pseudo_likelihood_recovers_a_grid_that_is_too_wide_for_elimination(shared):
    rng, edges = np.random.default_rng(0), grid_edges(30)
    fields, truth = rng.normal(0, 0.3, 900), rng.uniform(-0.4, 0.4, 1 if shared else len(edges))
    data = gibbs_samples(fields, edges, truth, 30, 1500, rng).astype(float)
    data[rng.random(data.shape) < 0.02] = np.nan
    blank = ising(0 * fields, edges, np.zeros(len(edges)))
    fitted = fit(blank, dict(enumerate(data.T)), share_edges=shared)
    assert (fitted.method, fitted.converged) == ("pseudo-likelihood", True)
    errors = couplings(fitted.model, edges) - truth
    assert np.abs(errors).mean() < (0.003 if shared else 0.035)
    assert (np.ptp(errors) == 0) == shared
    found = np.array([fitted.model.log_potential(node)[1] for node in range(900)])
    assert np.abs(found - fields).mean() < 0.05


def test_a_shared_table_matches_the_datas_counts_over_all_edges():
    rng, edges = np.random.default_rng(0), grid_edges(2)
    data, blank = rng.integers(3, size=(50, 4)), np.zeros((3, 3))
    mrf = PairwiseMRF.from_arrays(np.zeros((4, 3)), edges, blank)
    found = as_spec(fit(mrf, dict(enumerate(data.T)), l2=0, share_edges=True).model)
    np.add.at(blank, (data[:, edges[:, 0]], data[:, edges[:, 1]]), 1 / 50)
    assert sum(found.marginal(*edge) for edge in edges.tolist()) == pytest.approx(blank, abs=1e-4)


def test_the_penalty_is_a_gaussian_prior_on_each_log_potential():
    mrf = PairwiseMRF()
    mrf.add_variable("a", 2)
    logs = fit(mrf, [{"a": 1}] * 3, l2=2).model.log_potential("a")
    # At the optimum, the gradient of the log-likelihood equals that of the penalty.
    assert 3 * (1 - np.exp(logs[1]) / np.exp(logs).sum()) == pytest.approx(2 * logs[1], abs=1e-5)


def test_a_state_that_is_never_seen_fades_with_no_penalty_and_stays_possible_by_default():
    table = {"a": [0, 1] * 5, "b": [0, 1] * 5}
    plain, penalised = (fit(pair(), table, **options) for options in ({"l2": 0}, {}))
    assert plain.converged
    assert distribution(as_spec(plain.model))[0, 1] < 1e-5
    assert 1e-3 < distribution(as_spec(penalised.model))[0, 1] < 0.05


def test_a_hidden_variable_explains_a_correlation():
    mrf = PairwiseMRF()
    for name in "hab":
        mrf.add_variable(name, 2)
    for name in "ab":
        mrf.add_edge("h", name, np.ones((2, 2)))
    table = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [45, 5, 5, 45]}
    with pytest.warns(CrabWarning, match="'h' is never observed"):
        fitted = fit(mrf, table, l2=0, counts="n")
    assert as_spec(fitted.model).marginal("a", "b")[0] == pytest.approx([0.45, 0.05], abs=1e-4)
    with pytest.raises(InputError, match="pseudo-likelihood has no terms"):
        fit(mrf, table, counts="n", method="pseudo-likelihood")


def test_a_variable_called_count_is_not_taken_for_the_counts():
    mrf = PairwiseMRF()
    mrf.add_variable("count", [1, 5])
    fitted = fit(mrf, {"count": [1, 5, 5, 5]}, l2=0)
    assert (fitted.observations, *infer(fitted.model).marginals["count"]) == pytest.approx(
        (4, 0.25, 0.75), abs=1e-5
    )


def test_the_structure_is_untouched_and_progress_is_reported(monkeypatch):
    mrf, labels = pair(), []

    class Recording(list):
        def remove(self, stage):
            labels.append(stage.label)
            super().remove(stage)

    monkeypatch.setattr(progress, "_open", Recording())
    with pytest.warns(ConvergenceWarning, match="raise max_iterations"):
        assert not fit(mrf, {"a": [0, 0, 1], "b": [0, 1, 1]}, max_iterations=1).converged
    assert mrf.potential("a", "b").tolist() == [[1, 0], [0, 1]]
    assert labels[-1].startswith("fitting: gradient")


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ({"a": [0], "c": [0]}, {}, "no variable 'c'"),
        ({"a": [0, 2]}, {}, "row 1: variable 'a' has no state 2"),
        ({"a": [None], "b": [""]}, {}, "no observation"),
        ({"a": [], "b": []}, {}, "no observation"),
        ({"count": [3]}, {}, "no observation"),
        ({"a": [0], "count": [0]}, {}, "no observation"),
        ({"a": [0, 1], "count": [1, -1]}, {}, "row 1: a count must be"),
        ({"a": [0], "count": [None]}, {}, "row 0: a count must be"),
        ({"a": [0]}, {"counts": "n"}, "no column 'n'"),
        ({"a": [1], "b": [0]}, {"counts": "a"}, "is a variable of the model"),
        ({"a": [0]}, {"counts": [1]}, "the name of a column"),
        ({"a": [0]}, {"l2": -1}, "l2 must be"),
        ({"a": [0]}, {"tolerance": float("nan")}, "tolerance must be"),
        ({"a": [0]}, {"method": "pseudolikelihood"}, "did you mean 'pseudo-likelihood'"),
    ],
)
def test_wrong_input_is_named(table, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(pair(), table, **options)


def test_what_cannot_be_done_as_asked_is_refused():
    mrf = pair()
    mrf.add_variable("c", 3)
    mrf.add_edge("b", "c", np.ones((2, 3)))
    with pytest.raises(InputError, match=r"cannot share a table.*\('b', 'c'\) has \(2, 3\)"):
        fit(mrf, {"a": [0]}, share_edges=True)
    with pytest.raises(TooLargeError, match="'pseudo-likelihood' needs no inference"):
        fit(spin_glass(size=50), {0: [0]}, method="maximum-likelihood")


def test_the_command_fits_the_worked_case(cli, tmp_path):
    (tmp_path / "m.net").write_text(
        'node a { states = ("0" "1"); } node b { states = ("0" "1"); }'
        "potential (a) { data = (1 1); } potential (b | a) { data = (1 1 1 1); }"
    )
    done = cli("fit", "m.net", CASES / "fit.csv", "-o", "fitted.LG", "--l2", 0, "--json")
    assert json.loads(done.stdout)["observations"] == 100
    assert done.stderr.endswith("in the order of m.net\n")
    found = distribution(as_spec(read_model(tmp_path / "fitted.LG")))
    assert found.ravel() == pytest.approx([0.4, 0.1, 0.2, 0.3], abs=1e-5)
    done = cli("fit", "fitted.LG", CASES / "fit.csv", "-o", "again.uai", "--l2", 0)
    assert "taken as 0, 1, ... in order" in done.stderr
    again = distribution(as_spec(read_model(tmp_path / "again.uai")))
    assert again == pytest.approx(found, abs=1e-5)
    (tmp_path / "bad.csv").write_text("a,b\n0,1\n0,7\n")
    assert "bad.csv, line 3" in cli("fit", "m.net", "bad.csv", "-o", "x.uai").stderr
    for output in ("x.bif", "x.wcsp"):
        assert "use .uai or .LG" in cli("fit", "m.net", "bad.csv", "-o", output).stderr


def test_the_example_learns_a_grid_and_denoises(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_and_denoise.py"))
    printed = capsys.readouterr().out
    assert float(re.search(r"agreement: ([\d.]+)", printed)[1]) == pytest.approx(0.9, abs=0.02)
    before, after = map(float, re.findall(r"([\d.]+)%", printed))
    assert after < 0.65 * before


def test_the_guides_own_assertions_hold():
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})


@pytest.mark.parametrize("method", ["maximum-likelihood", "pseudo-likelihood"])
def test_rare_states_do_not_slow_an_unpenalised_fit(method):
    rng, edges = np.random.default_rng(0), grid_edges(3)
    mrf = PairwiseMRF.from_arrays(rng.normal(0, 2, (9, 4)), edges, rng.normal(size=(12, 4, 4)))
    fitted = fit(mrf, dict(enumerate(sample(mrf, 3000).T)), l2=0, method=method)
    assert fitted.iterations < 100
